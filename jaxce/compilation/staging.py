"""Compilation for work that runs once, where the compiler's time counts as much as the code's.

The everyday layer calls a chain of programs, each of which keeps about one core busy. So while the
first ones run, a second thread rehearses the rest: it goes through the same calls, in which a
``staged`` function is only compiled, and returns placeholders.
"""

import contextlib
import functools
import sys
import threading
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from typing import Any, Literal, TypeVar, cast

import equinox as eqx
import jax
import numpy as np
from jax.stages import Compiled
from jax.tree_util import PyTreeDef

from jaxce import thresholds
from jaxce.arrays import is_tracing
from jaxce.compilation import programs

Function = TypeVar("Function", bound=Callable[..., Any])

# The CPU compiler's options, by the size of the job. Its older emitters halve its time, and their
# code is as fast here. The small job's options save a further 20%.
Size = Literal["large", "small", "brief"]
LARGE: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
SMALL: dict[str, Any] = LARGE | {
    "xla_llvm_disable_expensive_passes": True,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,tree_reduction_rewriter",
    "xla_backend_optimization_level": 1,
}
# Without any optimisation, compiling is three times faster again, and running three times slower.
OPTIONS: dict[Size, dict[str, Any]] = {
    "large": LARGE,
    "small": SMALL,
    "brief": SMALL | {"xla_backend_optimization_level": 0},
}

# The size of the job whose host code is running. It is None inside a traced function.
job: ContextVar[Size | None] = ContextVar("job", default=None)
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
        setting(job, "small" if cells <= thresholds.QUICK_COMPILATION_CELLS else "large"),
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
    if (shared := stage.get()) is None or job.get() != "small" or form in rehearsed:
        return
    rehearsed.add(form)

    def run() -> None:
        with setting(job, "small"), setting(rehearsing, shared[1]), jax.enable_x64(True):
            np.errstate(all="ignore")(work)()

    shared[0].submit(run)


@functools.cache
def accepts(*options: tuple[str, Any]) -> bool:
    """Whether this version of XLA knows all of these options."""
    try:
        jax.jit(lambda x: x).lower(np.float32(0)).compile(dict(options))
    except jax.errors.JaxRuntimeError:
        return False
    return True


def options_for(size: Size) -> dict[str, Any]:
    """The options for a job of this size, as far as the backend takes them."""
    if jax.default_backend() != "cpu":
        return {}
    if accepts(*OPTIONS["brief"].items()):
        return OPTIONS[size]
    return {name: value for name, value in OPTIONS[size].items() if accepts((name, value))}


def split_arguments(args: tuple, kwargs: dict) -> tuple[list, tuple, PyTreeDef]:
    """Return the leaves that are arrays, the other leaves, and the structure.

    The first two have None where the other has the leaf.
    """
    leaves, structure = jax.tree.flatten((args, kwargs))
    arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
    others = tuple(leaf if x is None else None for leaf, x in zip(leaves, arrays, strict=True))
    return arrays, others, structure


def compiled(function: Function, *, may_rehearse: bool = False, brief: bool = False) -> Function:
    """Compile a function that returns a pytree of arrays, as ``eqx.filter_jit`` does.

    Inside ``workflow_settings``, it gets the compiler's options for the job's size, and a ``brief``
    one is not optimised in a small job. Only the outermost call gets options, since JAX refuses
    them in a nested call.

    The command keeps the program on disk. So the function must depend on nothing but its
    arguments, ``thresholds`` and JAX's options, and tracing it must have no other effect.
    """
    plain, lock = eqx.filter_jit(function), threading.RLock()

    @functools.wraps(function, assigned=("__name__",))
    def flat(arrays: list, others: tuple, structure: PyTreeDef) -> object:
        leaves = [other if x is None else x for x, other in zip(arrays, others, strict=True)]
        args, kwargs = structure.unflatten(leaves)
        return function(*args, **kwargs)

    @functools.wraps(function, assigned=("__name__",))
    def flat_like_plain(*parts: Any) -> object:
        results = flat(*parts)
        if not all(map(eqx.is_array, jax.tree.leaves(results))):
            raise programs.NotStorableError  # ``plain`` returns such leaves as they are.
        return results

    # JAX would check the arguments against that signature.
    del flat.__wrapped__, flat_like_plain.__wrapped__
    built: set[Hashable] = set()

    @functools.cache
    def for_job(size: Size | None) -> Any:
        if size is None:
            return jax.jit(flat_like_plain, static_argnums=(1, 2))
        return jax.jit(flat, static_argnums=(1, 2), compiler_options=options_for(size))

    def stored(size: Size | None, arrays: list, *static: Hashable) -> Compiled | None:
        if programs.active is None:
            return None
        # A decorated function goes by the name of its wrapper.
        decorated = getattr(sys.modules.get(call.__module__), call.__name__, None) is call
        return programs.active.find(
            call if decorated else function,
            (size, *static),
            arrays,
            lambda: for_job(size).lower(arrays, *static),
        )

    def call_outside_jobs(args: tuple, kwargs: dict) -> object:
        if programs.active is not None:
            arrays, *static = split_arguments(args, kwargs)
            if program := stored(None, arrays, *static):
                return jax.block_until_ready(program(arrays))
        return plain(*args, **kwargs)

    @functools.wraps(function)
    def call(*args: object, **kwargs: object) -> object:
        if (size := job.get()) is None or is_tracing():
            return call_outside_jobs(args, kwargs)
        size = "brief" if brief and size == "small" else size
        arrays, *static = split_arguments(args, kwargs)
        over = rehearsing.get() if may_rehearse else None
        form = size, *static, *(x is None or (x.shape, x.dtype) for x in arrays)
        with setting(job, None):
            # With the lock, a thread waits for a compilation that another has begun. The call
            # itself is made without it, so that threads can run one program side by side.
            with lock:
                if over is not None and over.is_set():
                    raise InterruptedError
                program = stored(size, arrays, *static)
                if over is not None or (program is None and form not in built):
                    ready = program or for_job(size).lower(arrays, *static).compile()
                    built.add(form)
            if over is None:
                return program(arrays) if program else for_job(size)(arrays, *static)
        return jax.tree.map(
            lambda x: np.broadcast_to(np.ones((), x.dtype), x.shape), ready.out_info
        )

    return cast(Function, call)


def staged(function: Function) -> Function:
    """Compile a function as ``compiled`` does, and let a rehearsal compile it without running it.

    Never cache its results, since in a rehearsal they are placeholders.
    """
    return compiled(function, may_rehearse=True)


def staged_briefly(function: Function) -> Function:
    """Stage a function that takes longer to optimise than to run on a small grid."""
    return compiled(function, may_rehearse=True, brief=True)
