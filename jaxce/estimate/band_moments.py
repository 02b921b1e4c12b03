"""The covariances among bands that have different gaps, by EM on the host."""

import numpy as np

MOST_SITES, MOST_ENTRIES = 4000, 10**7  # The sample of sites, and of their matrices' entries.
STEPS = 30
RIDGE = 0.1  # In sites' worth of each band's variance. It keeps the matrix definite.


def covariances_of_bands(values: np.ndarray) -> np.ndarray:
    """Estimate the matrix ``(bands, bands)`` from values ``(sites, bands)`` with NaN for gaps.

    The sites are taken as independent and normal. Plain products would lose the correlation of a
    band with many gaps, and those of each pair's shared sites need not make a covariance matrix.
    Every band must have a value other than 0.
    """
    bands, sizes = values.shape[1], np.sqrt(np.nanmean(values**2, axis=0))
    values = values[np.isfinite(values).any(axis=1)] / sizes
    count = max(min(MOST_SITES, MOST_ENTRIES // bands**2), 2 * bands)
    values = values[np.random.default_rng(0).permutation(len(values))[:count]]
    seen, identity = np.isfinite(values), np.eye(bands)
    patterns, kinds, counts = np.unique(seen, axis=0, return_inverse=True, return_counts=True)
    mean, matrix = np.zeros(bands), identity
    for _ in range(STEPS):
        blocks = np.where(patterns[:, :, None] & patterns[:, None], matrix, identity)
        gains = np.linalg.solve(blocks, matrix * patterns[:, :, None])
        filled = mean + np.einsum("si,sij->sj", np.where(seen, values - mean, 0), gains[kinds])
        unknown = len(values) * matrix - matrix @ np.tensordot(counts, gains, 1)
        mean = filled.mean(axis=0)
        matrix = ((filled - mean).T @ (filled - mean) + unknown + RIDGE * identity) / len(values)
    return (matrix + matrix.T) / 2 * np.outer(sizes, sizes)
