"""The time and the memory of 2,500 sweeps on a 512 x 512 grid with a tenth missing in a disk."""

import resource
import time

import jax
import numpy as np

import jaxce

SIDE = 512


def main() -> None:
    with jax.enable_x64(True):
        truth = jaxce.Matern(4.0, range=12.0, smoothness=1.0)
        field = 10 + np.array(jaxce.simulate(jax.random.key(0), truth, jaxce.Grid((SIDE, SIDE))))
    radius = np.hypot(*(np.indices(field.shape) - (SIDE - 1) / 2))
    field[radius < SIDE * np.sqrt(0.1 / np.pi)] = np.nan
    begun, used = time.perf_counter(), time.process_time()
    posterior = jaxce.sample_posterior(
        field, jaxce.Matern(), num_warmup=500, num_samples=2000, num_chains=1
    )
    print(posterior.summary())
    print(f"{time.perf_counter() - begun:.0f} s, of which {time.process_time() - used:.0f} s CPU")
    print(f"Peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9:.2f} GB")


if __name__ == "__main__":
    main()
