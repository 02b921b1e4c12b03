"""Compilation for work that runs once, where the compiler's time counts as much as the code's.

The everyday layer calls a chain of programs, each of which keeps about one core busy. So while the
first ones run, a second thread rehearses the rest: it goes through the same calls, in which a
``staged`` function is only compiled, and returns placeholders.
"""

import contextlib
import functools
import threading
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import numpy as np
from jax.tree_util import PyTreeDef

from jaxce import thresholds

Function = TypeVar("Function", bound=Callable[..., Any])

# On the CPU these take about 40% off the compiler's time, but make the Vecchia products
# slower, which outweighs that on a large grid.
QUICK_OPTIONS: dict[str, str | bool] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_llvm_disable_expensive_passes": True,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}

outermost = ContextVar("outermost", default=False)
stage: ContextVar[tuple[ThreadPoolExecutor, threading.Event] | None] = ContextVar(
    "stage", default=None
)
rehearsing: ContextVar[threading.Event | None] = ContextVar("rehearsing", default=None)
rehearsed: set[Hashable] = set()


@contextlib.contextmanager
def setting(variable: ContextVar, value: object) -> Iterator[None]:
    """Set a context variable for the length of a ``with`` block."""
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


@contextlib.contextmanager
def background_compilation() -> Iterator[None]:
    """Open a block in which ``rehearse`` has a thread to work on.

    Nested blocks share the thread of the outermost one.
    """
    if stage.get() is not None:
        yield
        return
    pool, over = ThreadPoolExecutor(1), threading.Event()
    try:
        with setting(stage, (pool, over)):
            yield
    finally:
        over.set()
        pool.shutdown(cancel_futures=True)


@contextlib.contextmanager
def workflow_settings(cells: int) -> Iterator[None]:
    """Compute in double precision, and compile a small job quickly. Do not use it under ``jit``."""
    with (
        setting(outermost, cells <= thresholds.QUICK_COMPILATION_CELLS),
        background_compilation(),
        jax.enable_x64(True),
    ):
        yield


def rehearse(work: Callable[[], object], like: object) -> None:
    """Compile the staged functions of ``work`` in the background, once per shape of ``like``.

    Its result and its errors mean nothing and are dropped: the real call meets any real error.
    """
    leaves, structure = jax.tree.flatten(like)
    form = structure, *(np.shape(x) if eqx.is_array(x) else x for x in leaves)
    if (shared := stage.get()) is None or not outermost.get() or form in rehearsed:
        return
    rehearsed.add(form)

    def run() -> None:
        with setting(outermost, True), setting(rehearsing, shared[1]), jax.enable_x64(True):
            np.errstate(all="ignore")(work)()

    shared[0].submit(run)


@functools.cache
def quick_options() -> dict[str, str | bool]:
    """The options for quick compilation that this backend and this version of XLA accept."""

    def known(options: dict[str, str | bool]) -> bool:
        try:
            jax.jit(lambda x: x).lower(np.float32(0)).compile(options)
        except jax.errors.JaxRuntimeError:
            return False
        return True

    cpu = jax.default_backend() == "cpu"
    return {name: on for name, on in QUICK_OPTIONS.items() if cpu and known({name: on})}


def compiled(function: Function, *, may_rehearse: bool = False) -> Function:
    """Compile a function that returns a pytree of arrays, as ``eqx.filter_jit`` does.

    Inside ``workflow_settings``, a small job gets the options for quick compilation. Only the
    outermost call gets them, since JAX refuses them in a nested call.
    """
    plain, lock = eqx.filter_jit(function), threading.RLock()

    @functools.wraps(function, assigned=("__name__",))
    def flat(arrays: list, others: tuple, structure: PyTreeDef) -> object:
        args, kwargs = structure.unflatten(eqx.combine(arrays, list(others)))
        return function(*args, **kwargs)

    del flat.__wrapped__  # JAX would check the arguments against that signature.
    quick = functools.cache(
        lambda: jax.jit(flat, static_argnums=(1, 2), compiler_options=quick_options())
    )

    @functools.wraps(function)
    def call(*args: object, **kwargs: object) -> object:
        # With the lock, a thread waits for a compilation that another has begun.
        if not outermost.get():
            with lock:
                return plain(*args, **kwargs)
        leaves, structure = jax.tree.flatten((args, kwargs))
        arrays, others = eqx.partition(leaves, eqx.is_array)
        with setting(outermost, False), lock:
            if not may_rehearse or (over := rehearsing.get()) is None:
                return quick()(arrays, tuple(others), structure)
            if over.is_set():
                raise InterruptedError
            program = quick().lower(arrays, tuple(others), structure)
            program.compile()
        return jax.tree.map(
            lambda x: np.broadcast_to(np.ones((), x.dtype), x.shape), program.out_info
        )

    return cast(Function, call)


def staged(function: Function) -> Function:
    """Compile a function as ``compiled`` does, and let a rehearsal compile it without running it.

    Never cache its results, since in a rehearsal they are placeholders.
    """
    return compiled(function, may_rehearse=True)
