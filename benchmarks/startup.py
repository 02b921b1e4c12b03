"""Where a first and a second run of the command spend their time before they compute."""

import json
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

EVENTS = {
    "jaxpr_trace_duration": "tracing",
    "jaxpr_to_mlir_module_duration": "tracing",
    "backend_compile_duration": "compiling",
}


def covered(spans: list[tuple[float, float]]) -> float:
    """The length of the union, since traces nest and two threads compile."""
    total = reached = 0.0
    for start, end in sorted(spans):
        total, reached = total + max(end - max(start, reached), 0), max(end, reached)
    return total


def work(arguments: list[str]) -> None:
    """The command, in its own process."""
    start = time.perf_counter()
    import jax.monitoring

    parts, spans = {"JAX": time.perf_counter() - start}, defaultdict(list)
    import jaxce.cli.filling

    parts["others"] = time.perf_counter() - start - parts["JAX"]

    def listen(event: str, start: float, end: float, **_: object) -> None:
        spans[EVENTS.get(event.split("/")[-1])].append((start, end))

    jax.monitoring.register_event_time_span_listener(listen)
    try:
        jaxce.cli.main(arguments)
    except SystemExit as stop:
        assert not stop.code
    parts["tracing"] = covered(spans["tracing"])
    parts["compiling"] = covered(spans["tracing"] + spans["compiling"]) - parts["tracing"]
    print(json.dumps(parts))


def table() -> Iterator[str]:
    """The Heaton scene with an empty cache, and then the same scene upside down."""
    import numpy as np
    from harness import row, run, scene

    parts = "Importing JAX", "Other imports", "Tracing", "Compiling or loading", "Sum"
    yield row("Run", *parts, "Whole run", header=True)
    values = scene("heaton_satellite.nc", "observed")
    with tempfile.TemporaryDirectory() as folder:
        for name, data in (("First", values), ("Second", values[::-1])):
            source, target = Path(folder, f"{name}.npy"), Path(folder, f"{name}.nc")
            np.save(source, data)
            flags = "--covariance", "exponential+nugget", "--trend", "linear", "--quiet"
            result = run(__file__, "fill", source, "-o", target, *flags, XDG_CACHE_HOME=folder)
            times = list(json.loads(result.output).values())
            yield row(name, *(f"{each:.1f} s" for each in (*times, sum(times), result.seconds)))


if __name__ == "__main__":
    work(sys.argv[1:])
