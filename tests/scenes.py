"""One tiny scene and one model, so that the tests of files and commands share compilations."""

import numpy as np
import xarray as xr

SHAPE = (10, 12)
MODEL = "exponential"
KNOWN = "exponential(variance=4, range=3)"


def distances():
    cells = np.indices(SHAPE).reshape(2, -1).T
    return np.linalg.norm(cells[:, None] - cells, axis=-1)


def scene(seed=0):
    """An exponential field of variance 4, range 3 and mean 20, with a block of 12 cells missing."""
    noise = np.random.default_rng(seed).normal(size=np.prod(SHAPE))
    values = 20 + (np.linalg.cholesky(4 * np.exp(-distances() / 3)) @ noise).reshape(SHAPE)
    values[3:6, 4:8] = np.nan
    coords = {"y": np.arange(SHAPE[0])[::-1] + 0.5, "x": np.arange(SHAPE[1]) + 0.5}
    return xr.DataArray(values.round(3), coords, ("y", "x"), "height", {"units": "m"})


def kriged(data, variance=4.0, range=3.0, covariates=()):
    """Universal kriging by dense algebra."""
    values, matrix = np.ravel(data), variance * np.exp(-distances() / range)
    seen = np.isfinite(values)
    design = np.column_stack([np.ones(values.size), *map(np.ravel, covariates)])
    inverse = np.linalg.inv(matrix[np.ix_(seen, seen)])
    weighted = design[seen].T @ inverse
    trend = design @ np.linalg.solve(weighted @ design[seen], weighted @ values[seen])
    return (trend + matrix[:, seen] @ inverse @ (values - trend)[seen]).reshape(SHAPE)
