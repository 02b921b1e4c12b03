"""Draws, a study and chains, on the devices that the arguments name. Run by test_devices.py.

Usage: on_devices.py OUT.npz WORK,... LOCAL_DEVICES [PORT PROCESS]
"""

import sys
import warnings

import jax
import numpy as np


def results(work, mesh):
    import jaxce

    cov, grid, found = jaxce.Exponential(2.0, 3.0), jaxce.Grid(40), {}
    data = np.where(np.arange(40) % 7 < 2, np.nan, np.sin(np.arange(40.0)))
    if "draws" in work:
        found["draws"] = jaxce.fill(data, cov, draws=40, mesh=mesh, progress=False).draws
    if "study" in work:
        table = jaxce.study(cov, grid, "dense", replicates=5, gaps="random", mesh=mesh)
        found["study"] = table.estimate
    if "chains" in work:
        with warnings.catch_warnings(action="ignore"):
            model = jaxce.Exponential(2.0, init={"range": 2.0})
            lengths = {"num_warmup": 5, "num_samples": 5, "num_chains": 3}
            post = jaxce.sample_posterior(data, model, mean=0.0, mesh=mesh, **lengths)
            found["chains"], found["map"] = post.samples["range"], post.fill().filled
    return found


if __name__ == "__main__":
    target, work, local, *cluster = sys.argv[1:]
    jax.config.update("jax_num_cpu_devices", int(local))
    if cluster:
        address = f"127.0.0.1:{cluster[0]}"
        jax.distributed.initialize(
            address,
            num_processes=2,
            process_id=int(cluster[1]),
            coordinator_bind_address=address,
            cluster_detection_method="deactivate",
        )
    assert jax.device_count() == 2
    # In one process the default must find both devices.
    np.savez(target, **results(work, jax.make_mesh((2,), ("any",)) if cluster else None))
