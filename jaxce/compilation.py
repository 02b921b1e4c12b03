"""Compilation for work that runs once, where the compiler's time counts as much as the code's."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])

# On the CPU these take about 40% off the compiler's time, but make the Vecchia products
# slower, which outweighs that on a large grid.
QUICK_CELLS = 2**17
QUICK_OPTIONS = {"xla_cpu_use_fusion_emitters": False, "xla_llvm_disable_expensive_passes": True}

outermost = contextvars.ContextVar("outermost", default=False)


@contextlib.contextmanager
def everyday(cells: int) -> Iterator[None]:
    """Double precision, and quick compilation of a small job. Not for traced callers."""
    token = outermost.set(cells <= QUICK_CELLS)
    try:
        with jax.enable_x64(True):
            yield
    finally:
        outermost.reset(token)


@functools.cache
def quick_options() -> dict[str, Any]:
    """Those of the options that this backend and this version of XLA know."""

    def known(options: dict[str, Any]) -> bool:
        try:
            jax.jit(lambda x: x).lower(np.float32(0)).compile(options)
        except jax.errors.JaxRuntimeError:
            return False
        return True

    cpu = jax.default_backend() == "cpu"
    return {name: on for name, on in QUICK_OPTIONS.items() if cpu and known({name: on})}


def compiled(function: Function) -> Function:
    """``filter_jit``, with the quick options inside ``everyday``. JAX refuses them when nested."""
    plain = eqx.filter_jit(function)
    jit: Any = eqx.filter_jit  # It passes further options on, though its signature omits them.
    quick = functools.cache(lambda: jit(function, compiler_options=quick_options()))

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        if not outermost.get():
            return plain(*args, **kwargs)
        token = outermost.set(False)
        try:
            return quick()(*args, **kwargs)
        finally:
            outermost.reset(token)

    return cast(Function, call)
