"""Where a first and a later run of the command spend their time, apart from computing.

Every import counts, however late it comes, and so does all the work of the cache: opening it,
making keys, and reading, checking and loading programs. A moment in which two threads are
busy counts once, in the earlier column.
"""

import importlib._bootstrap
import json
import sys
import time
from collections import defaultdict
from collections.abc import Callable, Iterator

ROUNDS = 3
EVENTS = {
    "jaxpr_trace_duration": "tracing",
    "jaxpr_to_mlir_module_duration": "tracing",
    "backend_compile_duration": "compiling",
}
BARE = "import time; start = time.perf_counter(); import jax; print(time.perf_counter() - start)"
MODELS = {
    "exponential and nugget": ("--covariance", "exponential+nugget", "--trend", "linear"),
    "the default": (),
}


def covered(spans: list[tuple[float, float]]) -> float:
    """The length of the union, since imports and traces nest and two threads compile."""
    total = reached = 0.0
    for start, end in sorted(spans):
        total, reached = total + max(end - max(start, reached), 0), max(end, reached)
    return total


def work(arguments: list[str]) -> None:
    """The command, in its own process."""
    spans = defaultdict(list)

    def timed(part: str, function: Callable) -> Callable:
        def run(*args: object, **kwargs: object) -> object:
            start = time.time()
            try:
                return function(*args, **kwargs)
            finally:
                spans[part].append((start, time.time()))

        return run

    def listen(event: str, start: float, end: float, **_: object) -> None:
        spans[EVENTS.get(event.split("/")[-1])].append((start, end))

    find_and_load = importlib._bootstrap._find_and_load

    def load(name: str, *rest: object) -> object:
        """Import a module. The clocks go in when the command itself has imported their place."""
        new = name not in sys.modules
        module = timed("JAX" if name == "jax" else "imports", find_and_load)(name, *rest)
        if new and name == "jax":
            module.monitoring.register_event_time_span_listener(listen)
        if new and name == "jaxce.compilation.programs":
            for method in ("__init__", "load_last_run", "_link", "find"):
                original = getattr(module.Programs, method)
                setattr(module.Programs, method, timed("compiling", original))
        return module

    importlib._bootstrap._find_and_load = load
    from jaxce.cli import main

    try:
        main(arguments)
    except SystemExit as stop:
        assert not stop.code
    parts, so_far = [], []
    for part in ("JAX", "imports", "tracing", "compiling"):
        so_far += spans[part]
        parts.append(covered(so_far) - sum(parts))
    print(json.dumps(parts))


def table() -> Iterator[str]:
    """The Heaton scene with an empty cache, and then the same scene upside down."""
    import compileall
    import shutil
    import tempfile
    from pathlib import Path

    import numpy as np
    from harness import HERE, row, run, scene

    def measure(source: Path, flags: tuple[str, ...]) -> list[float]:
        """The parts of one run, their sum, the whole run, and a bare import just before it."""
        bare, folder = float(run("-c", BARE).output), source.parent
        flags = "-o", folder / "out.nc", "--overwrite", "--quiet", *flags
        result = run(__file__, "fill", source, *flags, XDG_CACHE_HOME=str(folder))
        parts = json.loads(result.output)
        return [*parts, sum(parts), result.seconds, bare]

    # pip gives bytecode to JAX and to any other installed package, but not to a checkout.
    compileall.compile_dir(HERE.parent / "jaxce", quiet=1)
    parts = "Importing JAX", "Other imports", "Tracing", "Compiling or loading", "Sum", "Whole run"
    yield row("Run", *parts, "Bare `import jax`", "Sum over that", header=True)
    values = scene("heaton_satellite.nc", "observed")
    for model, flags in MODELS.items():
        with tempfile.TemporaryDirectory() as folder:
            source, cache = Path(folder, "scene.npy"), Path(folder, "jaxce")
            np.save(source, values)
            first, later = measure(source, flags), []
            shutil.copytree(cache, Path(folder, "after the first"))
            np.save(source, values[::-1])
            for _ in range(ROUNDS):
                later.append(measure(source, flags))
                shutil.rmtree(cache)  # Each round is a second run.
                shutil.copytree(Path(folder, "after the first"), cache)
        for name, times in (("First", first), ("Second", np.median(later, axis=0))):
            seconds = (f"{each:.2f} s" for each in times)
            yield row(f"{name}, {model}", *seconds, f"{times[4] / times[-1]:.1f}")


if __name__ == "__main__":
    work(sys.argv[1:])
