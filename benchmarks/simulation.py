"""Speed of a float64 1024 x 1024 exponential field beside the peers', and memory at 4096 x 4096."""

import json
import math
import time

from harness import HERE, run

SCRIPT = HERE / "peers" / "simulate.py"
SIDE, RANGE = 1024, 50
PEERS = ("parafields", "gaussianfft")
CALLS = {"parafields": 7, "gaussianfft": 7, "jaxce": 7, "jaxce-batch": 3}


def measure(package: str) -> tuple[float, float]:
    """Seconds per draw, and from the start of a process to the end of its first call."""
    start = time.time()
    result = json.loads(
        run(SCRIPT, package, SIDE, RANGE, CALLS[package], peer=package in PEERS).output
    )
    # A peer with another convention for the range would be drawing other fields.
    for lag, along_axes in result["semivariogram"]:
        expected = 1 - math.exp(-lag / RANGE)
        if any(abs(value / expected - 1) > 0.01 + lag / 1000 for value in along_axes):
            raise SystemExit(f"{package}: semivariogram {along_axes} at lag {lag}, not {expected}.")
    return result["seconds"], result["first"] - start


def main() -> None:
    results = {package: measure(package) for package in CALLS}
    best = min(results[peer][0] for peer in PEERS)
    print(f"{'':20}{'ms per draw':>12}{'speed-up':>10}{'cold start, s':>15}")
    for package, (seconds, cold) in results.items():
        print(f"{package:20}{1e3 * seconds:12.0f}{best / seconds:10.1f}{cold:15.1f}")
    large = run(SCRIPT, "jaxce", 4096, RANGE, 0)
    print(f"4096 x 4096: {large.gigabytes:.2f} GB at the peak, {large.seconds:.1f} s in all")
    if best < 2 * max(results["jaxce"][0], results["jaxce-batch"][0]) or large.gigabytes > 4:
        raise SystemExit("Missed a target: twice the faster peer's speed, and at most 4 GB.")


if __name__ == "__main__":
    main()
