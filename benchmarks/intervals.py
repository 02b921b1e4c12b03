"""How often the 95% intervals of ``jaxce.fit`` hold the truth."""

import warnings
from collections.abc import Iterator

import jax
import numpy as np
from harness import row

import jaxce
from jaxce.studies.gaps import observed_cells

FIELDS = 300
SPARSE_FIELDS, SPARSE_POINTS = 50, 30
NAMES = ("variance", "range", "nugget", "mean", "slope_0")
# The side of the grid, the range, and whether the fit is by REML.
DESIGNS = ((96, 2.0, False), (48, 2.0, False), (48, 2.0, True), (16, 5.0, False), (16, 5.0, True))


def shares(side: int, scale: float, reml: bool) -> Iterator[str]:
    """Of each parameter, with a quarter of the cells missing at random and a linear trend."""
    grid, random = jaxce.Grid((side, side)), np.random.default_rng(0)
    cov = jaxce.Exponential(2.0, scale) + jaxce.Nugget(0.5)
    truth, hits = {"mean": 0.0, "slope_0": 0.0, **cov.params}, []
    for seed, field in enumerate(np.array(jaxce.simulate(jax.random.key(0), cov, grid, FIELDS))):
        data = np.where(observed_cells("random", 0.25, grid, random), field, np.nan)
        model = jaxce.Exponential() + jaxce.Nugget()
        with warnings.catch_warnings(action="ignore"):
            fit = jaxce.fit(data, model, trend="linear", reml=reml, seed=seed, progress=False)
        inside = [fit.intervals[n][0] <= truth[n] <= fit.intervals[n][1] for n in NAMES]
        hits.append([*inside, fit.intervals["range"][1] == np.inf, fit.converged])
    return (f"{share:.1%}" for share in np.mean(hits, axis=0))


def table() -> Iterator[str]:
    """A range that is short beside the grid, and one that is not."""
    yield row("Grid", "True range", "Fit", *NAMES, "Open range", "Converged", header=True)
    for side, scale, reml in DESIGNS:
        names = f"{side} x {side}", f"{scale:g}", "REML" if reml else "ML"
        yield row(*names, *shares(side, scale, reml))


def predictions() -> Iterator[str]:
    """The intervals of predictions from few points, with and without ``parameter_uncertainty``."""
    cov, random = jaxce.Exponential(2.0, 5.0) + jaxce.Nugget(0.5), np.random.default_rng(0)
    grid, scores = jaxce.Grid((16, 16)), []
    places = np.indices(grid.shape, float).reshape(2, -1).T
    for field in np.array(jaxce.simulate(jax.random.key(0), cov, grid, SPARSE_FIELDS)):
        seen, hidden = np.split(random.permutation(grid.size), [SPARSE_POINTS])
        points, truth = jaxce.Points(places[seen], field.ravel()[seen]), field.ravel()[hidden]
        with warnings.catch_warnings(action="ignore"):
            fit = jaxce.fit(points, jaxce.Exponential() + jaxce.Nugget(), progress=False)
        outs = (fit.predict(places[hidden], parameter_uncertainty=own) for own in (False, True))
        scores.append([jaxce.scores(truth, out["mean"].values, out["sd"].values) for out in outs])
    yield row("`parameter_uncertainty`", "Coverage", "Interval score", "CRPS", header=True)
    for own, each in zip((False, True), zip(*scores, strict=True), strict=True):
        share, width, crps = (
            np.mean([one[name] for one in each]) for name in ("coverage", "interval_score", "crps")
        )
        yield row(own, f"{share:.1%}", f"{width:.2f}", f"{crps:.3f}")
