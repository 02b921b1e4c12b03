"""Compiled programs on disk, found by their function and arguments, and so without tracing.

JAX's own persistent cache finds a program by its lowered text, so it saves compiling only. Here it
serves the programs that cannot be found sooner, and keeps them in the same checked store.
"""

import atexit
import contextlib
import hashlib
import importlib
import operator
import pickle
import re
from collections.abc import Callable, Hashable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from threading import local
from typing import Any, NamedTuple, cast

import jax
import jax.extend.core
import numpy as np
from jax.experimental import serialize_executable
from jax.stages import Compiled, Lowered
from jax.tree_util import PyTreeDef

from jaxce.compilation import keys
from jaxce.compilation.store import Store
from jaxce.devices import cores

MOST_EARLY_LOADS = 48  # Each takes a few hundredths of a second, and may not be needed.


def prepare_lapack() -> None:
    """Look up LAPACK's routines. A program that calls one before that ends the process."""
    importlib.import_module("jaxlib.lapack").prepare_lapack_call("potrf_ffi", np.dtype(float))


# JAX sets up a native routine while it lowers a call to it, which a loaded program skips. These
# are the routines that can be set up here, by the start of their names. A program that calls any
# other, such as a callback to Python, is not stored.
NATIVE_ROUTINES: dict[str, Callable[[], object]] = {
    "lapack_": prepare_lapack,
    "cpu_csr_sparse_dense": lambda: importlib.import_module("jax.experimental.sparse"),
    "mhlo.topk": lambda: None,
}


class NotStorableError(Exception):
    """Raised while tracing, to leave a call to ``jit``."""


class Entry(NamedTuple):
    """A stored program, with its precision, devices, native routines and pytree structures."""

    executable: bytes
    double: bool
    devices: list[int]
    routines: list[str]
    arguments: bytes
    results: bytes


class Thread(local):
    """What is known about the program that a thread is building."""

    warned = False
    will_store = False


this_thread = Thread()


class Programs:
    """The programs that a folder holds for this source, these libraries and this machine."""

    def __init__(self, folder: Path) -> None:
        self.store, self.source = Store(folder), keys.source_digest()
        self.environment = repr(keys.environment()).encode()
        self.loaded: dict[Hashable, Compiled | None] = {}
        self.early: dict[str, Future[Compiled | None]] = {}
        self.used: list[str] = []
        self.last_run = (
            f"last-{hashlib.sha256(self.environment + self.source.encode()).hexdigest()}"
        )
        # The options that a ``with`` block may change, such as ``jax_enable_x64``.
        names = [name for name in sorted(jax.config.values) if hasattr(type(jax.config), name)]
        self.options = operator.attrgetter(*names)
        with jax.core.eval_context():
            self.untraced = jax.extend.core.get_opaque_trace_state()

    def find(
        self, function: Callable, static: Hashable, arrays: list, lower: Callable[[], Lowered]
    ) -> Compiled | None:
        """Return the program for this call, from memory, from disk, or compiled and stored.

        Args:
            function: What is called. It is identified by its module and name.
            static: Everything else that decides the program, apart from the arrays.
            arrays: The program's one argument. Entries that are None are left out.
            lower: Traces and lowers the call. It may raise ``NotStorableError``.

        Returns:
            None for a call that cannot be stored, which the caller then leaves to ``jit``.
        """
        if jax.extend.core.get_opaque_trace_state() != self.untraced:
            return None
        # An array that was placed on a device by hand decides where the program runs.
        if any(getattr(array, "committed", False) for array in arrays):
            return None
        if not jax.sharding.get_abstract_mesh().empty:
            return None
        types = tuple(None if array is None else array_type(array) for array in arrays)
        call = function, static, types, self.options(jax.config)
        try:
            return self.loaded[call]
        except KeyError:
            pass
        program = None
        if name := self._name(function, static, types):
            program = self._load(name) or self._build(name, lower)
            self.used += [name] if program else []
        self.loaded[call] = program
        return program

    def _name(self, function: Callable, static: Hashable, types: tuple) -> str | None:
        written = keys.to_bytes((function, static))
        if written is None:
            return None
        settings = repr((types, self.options(jax.config), keys.current_thresholds(), self.source))
        digest = hashlib.sha256(self.environment + settings.encode() + written).hexdigest()
        return f"{function.__name__}-{digest}"

    def remember_run(self) -> None:
        """Record which programs this process used, for ``load_last_run`` in the next."""
        if self.used:
            self.store.put(self.last_run, " ".join(self.used[:MOST_EARLY_LOADS]).encode())

    def load_last_run(self) -> None:
        """Start loading the last run's programs on a spare core, while this run imports."""
        pool = ThreadPoolExecutor(1)
        for name in (self.store.get(self.last_run) or b"").decode().split():
            # Reading may import modules, which two threads must not do at once.
            if read := self._read(name):
                self.early[name] = pool.submit(self._link, *read)
        pool.shutdown(wait=False)

    def _load(self, name: str) -> Compiled | None:
        if (early := self.early.pop(name, None)) and not early.cancel():
            return early.result()
        return self._link(*read) if (read := self._read(name)) else None

    def _read(self, name: str) -> tuple[Entry, PyTreeDef] | None:
        if (content := self.store.get(name)) is not None:
            # Here and below, whatever fails, compiling is the cure.
            with contextlib.suppress(Exception):
                entry = Entry(*pickle.loads(content))
                for kind in entry.routines:
                    NATIVE_ROUTINES[kind]()
                return entry, keys.from_bytes(entry.results)
        return None

    def _link(self, entry: Entry, results: PyTreeDef) -> Compiled | None:
        with contextlib.suppress(Exception), jax.enable_x64(entry.double):
            devices = [jax.devices()[number] for number in entry.devices]
            return serialize_executable.deserialize_and_load(
                entry.executable, keys.from_bytes(entry.arguments), results, None, devices
            )
        return None

    def _build(self, name: str, lower: Callable[[], Lowered]) -> Compiled | None:
        this_thread.warned = False
        try:
            lowered = lower()
        except NotStorableError:
            return None
        if this_thread.warned:  # Later runs would trace nothing, and so lose the warning.
            return None
        arguments, results = keys.to_bytes(lowered.in_tree), keys.to_bytes(lowered.out_tree)
        routines = routine_kinds(re.findall(r'custom_call @"?([\w.$]+)', lowered.as_text()))
        if routines is None or arguments is None or results is None:
            return None
        this_thread.will_store = True
        try:
            program = lowered.compile()
        finally:
            this_thread.will_store = False
        with contextlib.suppress(Exception):
            # Modules are imported as they are needed, so an edit during the run may be in it.
            if keys.source_digest() == self.source:
                executable = serialize_executable.serialize(program)[0]
                used = cast(Any, program.runtime_executable()).local_devices()
                devices = list(map(jax.devices().index, used))
                double = jax.config.jax_enable_x64  # type: ignore[attr-defined]
                entry = Entry(executable, double, devices, routines, arguments, results)
                self.store.put(name, pickle.dumps(tuple(entry)))
        return program


class LoweredPrograms:
    """Stands in for JAX's file cache, which neither checks, replaces nor limits its entries."""

    def __init__(self, programs: Programs) -> None:
        self.store, self._path = programs.store, programs.store.folder
        self.suffix = hashlib.sha256(programs.environment).hexdigest()[:16]

    def get(self, key: str) -> bytes | None:
        """Return an entry, unless it would be stored again: XLA cannot write what it loaded."""
        return None if this_thread.will_store else self.store.get(key[-128:] + self.suffix)

    def put(self, key: str, value: bytes) -> None:
        """Store an entry, unless ``Programs`` is about to."""
        if not this_thread.will_store:
            self.store.put(key[-128:] + self.suffix, value)


active: Programs | None = None


def keep_programs_in(folder: Path) -> None:
    """Keep all programs of this process in a folder. JAX's devices and options must be final.

    Raises:
        OSError: If the folder cannot be used.
    """
    global active
    programs = Programs(folder)
    # JAX has no public way to replace its file cache.
    files: Any = importlib.import_module("jax._src.compilation_cache")
    if hasattr(files, "_cache"):
        files._cache = LoweredPrograms(programs)
        jax.config.update("jax_compilation_cache_dir", str(folder))
    one_computer = jax.default_backend() == "cpu" and jax.process_count() == 1
    if one_computer and not jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        active = programs
        if cores() > 1:
            atexit.register(programs.remember_run)
            programs.load_last_run()


def note_warning() -> None:
    """Keep the program that this thread is tracing, if any, from being stored."""
    this_thread.warned = True


def array_type(array: Any) -> tuple:
    """Return all that a program knows about an argument."""
    return array.shape, array.dtype, getattr(array, "weak_type", False)


def routine_kinds(called: Iterable[str]) -> list[str] | None:
    """Return the entries of ``NATIVE_ROUTINES`` for these routines, or None if one has none."""
    kinds = {next(filter(name.startswith, NATIVE_ROUTINES), "") for name in called}
    return None if "" in kinds else sorted(kinds)
