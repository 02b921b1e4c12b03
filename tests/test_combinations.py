"""Each cell of the table in docs/combinations.md: the pair works, or is refused in plain words.

One call with many features tries all their pairs. The data are made so that a result which ignores
one of the features is far from that of dense kriging, or fails that feature's own check.
"""

import functools
import itertools
import re
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxce
from jaxce.workflow.report.progress import Progress

TESTS = Path(__file__).parent
PAGE = (TESTS.parent / "docs" / "combinations.md").read_text(encoding="utf-8")
ROWS = [line.strip("| ").split(" | ") for line in re.findall(r"^\| \d+ .*", PAGE, re.MULTILINE)]
FEATURES = [re.search(r"[A-Za-z_]+", row[0])[0].lower() for row in ROWS]
CELLS = {
    (FEATURES[column], feature): mark
    for feature, row in zip(FEATURES, ROWS, strict=True)
    for column, mark in enumerate(row[1:])
}
REFUSED = [pair for pair, mark in CELLS.items() if mark != "✓"]

STACK = "dates bands "
GAUSSIAN = "error_sd transform covariates "
MAPS = "max_distance holes_only draws "
CALLS = {
    "bounded stack": STACK + GAUSSIAN + MAPS + "bounds local_scale saved",
    "scores of a stack": STACK + GAUSSIAN + "bounds local_scale validate",
    "stack of counts": STACK + MAPS + "family covariates local_scale saved",
    "tiles": STACK + MAPS + "tiles bounds error_sd transform local_scale saved",
    "stations": STACK + GAUSSIAN + "points bounds local_scale max_distance draws saved",
    "uncertain stations": STACK + "points parameter_uncertainty",
    "counts at stations": "points family validate",
    "regions": GAUSSIAN + MAPS + "regions local_scale parameter_uncertainty",
    "saved regions": GAUSSIAN + "regions saved",
    "scores of regions": GAUSSIAN + "regions validate",
    "posterior of a stack": STACK + GAUSSIAN + MAPS + "bounds sample_posterior",
    "posterior of counts": "family sample_posterior",
    "posterior of stations": "points sample_posterior",
}

SHAPE = 2, 2, 8, 36  # Just wider than the smallest tile.
COORDS = {
    "time": pd.to_datetime(["2024-03-01", "2024-03-03"]),
    "band": ["red", "green"],
    "y": np.arange(8.0),
    "x": np.arange(36.0),
}
Y, X = np.indices(SHAPE[2:])
WIDE_HOLE, CENTRE = (abs(Y - 3) <= 2) & (abs(X - 17) <= 2), (Y == 3) & (X == 17)
AT_BORDER, SINGLES = (Y == 7) & (X % 4 == 0), (Y % 4 == 2) & (X % 4 == 2) & (abs(X - 17) > 3)
BESIDE_SINGLES, ROUGH = np.roll(SINGLES & (Y == 6), 1, axis=1), X >= 18

SD, LEVEL = 0.4, 7.0
RANGE, DAYS, BANDS = 2.0, 40.0, np.array([[1.0, -0.95], [-0.95, 1.0]])
DISTANCES = np.hypot(*(np.subtract.outer(own.ravel(), own.ravel()) for own in (Y, X)))
FACTORS = np.exp(-2 * (1 - np.eye(2)) / DAYS), BANDS, np.exp(-DISTANCES / RANGE)


def labelled(values):
    """Give an array with the last dimensions of the stack their coordinates."""
    dims = list(COORDS)[-np.ndim(values) :]
    return xr.DataArray(values, {dim: COORDS[dim] for dim in dims}, dims)


class Case:
    """Data that call for some features, and the call that uses them."""

    def __init__(self, features):
        self.features, random = set(features), np.random.default_rng(0)
        roots, noise = map(np.linalg.cholesky, FACTORS), random.normal(size=(2, 2, X.size))
        field = SD * np.einsum("ai,bj,ck,ijk->abc", *roots, noise).reshape(SHAPE)
        varies = "regions" in self or "local_scale" in self
        self.amplitude = np.where(ROUGH, 1.4, 0.4) if varies else 1
        # Only large counts show the field's roughness through their own noise.
        self.exposure = 30.0 if varies else 0.3
        self.height = random.uniform(-1, 1, X.shape) * ("covariates" in self)
        # These data are far off, as their error_sd says.
        self.errors = np.broadcast_to(2.5 * BESIDE_SINGLES * ("error_sd" in self), SHAPE)
        self.field = LEVEL + self.amplitude * field + 1.5 * self.height - self.errors

        self.gaps = np.broadcast_to(WIDE_HOLE | AT_BORDER | SINGLES, SHAPE).copy()
        # Only the other date, or the other band, can tell what lies in these holes.
        self.gaps[0, :, 1:4, 24:28] |= "dates" in self
        self.gaps[:, 0, 1:4, 30:34] |= "bands" in self
        values = self.on_data_scale(self.field)
        self.bound = np.quantile(values, 0.85) if "bounds" in self else np.inf
        values = random.poisson(values) if "family" in self else np.minimum(values, self.bound)
        self.values = np.where(self.gaps, np.nan, values)

    def __contains__(self, feature):
        return feature in self.features

    def on_data_scale(self, field):
        if "family" in self:
            return self.exposure * np.exp(field)
        return field**2 if "transform" in self else field

    def layers_of(self, values):
        """Label an array of the stack's shape, and keep the layers that are used."""
        unused = [dim for dim, name in (("time", "dates"), ("band", "bands")) if name not in self]
        return labelled(values).isel(dict.fromkeys(unused, 0), drop=True)

    def used(self, **keywords):
        return {name: value for name, value in keywords.items() if name in self}

    def error_sd(self):
        return self.layers_of(self.errors * (2 * self.field if "transform" in self else 1))

    def data(self):
        if "points" not in self:
            return self.layers_of(self.values)
        values, errors = (
            own.to_dataset("band").to_dataframe() if "bands" in self else own.to_dataframe("value")
            for own in (self.layers_of(self.values), self.error_sd())
        )
        seen = values.notna().any(axis=1)
        errors = errors[seen].to_numpy() if "error_sd" in self else None
        return jaxce.Points(values[seen].index.to_frame(False), values[seen], errors)

    def covariance(self):
        is_estimated = "regions" in self or "parameter_uncertainty" in self
        cov = jaxce.Exponential(None if is_estimated else SD**2, RANGE)
        cov = jaxce.Separable(jaxce.Coregional(BANDS), cov) if "bands" in self else cov
        return jaxce.Separable(jaxce.Exponential(1.0, DAYS), cov) if "dates" in self else cov

    def data_keywords(self):
        keywords = {"trend": {"height": labelled(self.height)}} if "covariates" in self else {}
        keywords |= {"exposure": self.exposure} if "family" in self else {}
        keywords |= {} if "points" in self else self.used(error_sd=self.error_sd())
        return keywords | {"progress": False}

    def fit_keywords(self):
        law = self.used(family="poisson", bounds=(None, self.bound), transform="sqrt")
        return law | self.used(regions=labelled(ROUGH), local_scale=True) | self.data_keywords()

    def map_keywords(self):
        keywords = self.used(
            max_distance=2.5, holes_only=True, draws=4, parameter_uncertainty=True, tiles=32
        )
        keywords |= {"quantiles": (0.1, 0.9)} if "draws" in self else {}
        if "points" in self and "tiles" not in self:
            return keywords | {"like": labelled(1.0 * X)}
        return keywords | ({"fill_unseen": True} if "dates" in self else {})

    def saved_and_loaded(self, path):
        jaxce.fit(self.data(), self.covariance(), method="dense", **self.fit_keywords()).save(path)
        return jaxce.load(path)

    def run(self, loaded=None, **changes):
        data, model = self.data(), loaded or self.covariance()
        keywords, maps = self.fit_keywords() | changes, self.map_keywords()
        if "validate" in self:
            method = "mcmc" if "sample_posterior" in self else "dense"
            return jaxce.validate(data, model, method=method, **keywords, **self.used(**maps))
        if "sample_posterior" in self:
            chains = {"num_warmup": 15, "num_samples": 60, "num_chains": 1}
            chains |= self.used(parameter_uncertainty=True, tiles=32)
            return jaxce.sample_posterior(data, model, **keywords, **chains).fill(**maps)
        if loaded:
            return loaded.fill(data, sd_error=0.15, **self.data_keywords(), **maps)
        return jaxce.fill(data, model, method="dense", sd_error=0.15, **keywords, **maps)

    def kriged(self):
        """Return about the right mean and sd, from dense kriging of the field behind the data."""
        matrix = SD**2 * functools.reduce(np.kron, FACTORS)
        numbers = np.arange(self.field.size).reshape(SHAPE)
        cells = self.layers_of(numbers).values.ravel()
        seen, bands = cells[~self.gaps.flat[cells]], [numbers // X.size % 2 == n for n in (0, 1)]
        design = np.column_stack([(b * term).ravel() for b in bands for term in (1, self.height)])
        counting = ("family" in self) / self.on_data_scale(self.field)
        noise, data = (self.errors**2 + counting).flat[seen], self.field.flat[seen]
        inverse = np.linalg.inv(matrix[np.ix_(seen, seen)] + np.diag(noise))
        weighted, weights = design[seen].T @ inverse, matrix[:, seen] @ inverse
        trend = design @ np.linalg.pinv(weighted @ design[seen]) @ weighted @ data
        mean = (trend + weights @ (data - trend[seen])).reshape(SHAPE)
        variance = np.abs(SD**2 - np.sum(weights * matrix[:, seen], axis=1)).reshape(SHAPE)
        sd = np.sqrt(self.amplitude**2 * variance + counting)
        low, middle, high = (self.on_data_scale(mean + z * sd) for z in (-1, 0, 1))
        return self.layers_of(np.minimum(middle, self.bound)), self.layers_of((high - low) / 2)


def root_mean_square(values):
    return np.sqrt((values**2).mean())


def check_map(case, out):
    mean, sd = case.kriged()
    assert out.filled.dims == out.sd.dims == mean.dims
    assert bool(out.filled.chunks) == ("tiles" in case)
    assert ("scale" in out) == ("local_scale" in case)
    assert ("Nonstationary" in out.jaxce_covariance) == ("regions" in case)
    assert ("jaxce_mixed_covariances" in out.attrs) == ("parameter_uncertainty" in case)
    out = out.compute()
    left = labelled(CENTRE * ("max_distance" in case) | AT_BORDER * ("holes_only" in case))
    for name in out.keys() & {"filled", "sd", "draws", "quantiles"}:
        assert (np.isfinite(out[name]) != left).all() and out[name].max() <= case.bound

    # The dense result knows what a bound hides, which matters most in a site's other layers.
    censored = labelled((case.values == case.bound).any(axis=(0, 1)))
    out = out.where(case.layers_of(case.gaps) & ~censored)
    assert root_mean_square((out.filled - mean) / sd) < 0.3
    # A bound narrows the law near it, and no scale can know where the wide hole turns rough.
    ratios = (out.sd / sd).where((mean + 2 * sd < case.bound) & ~labelled(WIDE_HOLE))
    for side in ROUGH, ~ROUGH:
        assert 0.75 < ratios.where(labelled(side)).median() < 1.3
    if "draws" in case:
        assert out.draws.shape == (4, *mean.shape)
        assert 0.7 < root_mean_square(out.draws - out.filled) / root_mean_square(out.sd) < 1.3
        low, high = out.quantiles
        assert 0.65 < ((low <= out.draws) & (out.draws <= high)).sum() / out.draws.count() < 0.95
        assert "family" not in case or not (out.draws % 1 > 0).any()


def check_scores(case, scores):
    assert scores["crps"] < root_mean_square(case.kriged()[1].where(labelled(WIDE_HOLE)))
    assert 0.88 < scores["coverage"] < 0.99
    for name in case.features & {"error_sd", "bounds", "regions", "local_scale"}:
        assert scores["crps"] < case.run(**{name: None})["crps"], name


def test_the_table_has_every_pair_and_the_calls_try_those_that_work():
    assert set(CELLS) == set(itertools.combinations(FEATURES, 2))
    in_order = (sorted(call.split(), key=FEATURES.index) for call in CALLS.values())
    tried = {pair for call in in_order for pair in itertools.combinations(call, 2)}
    assert tried == set(CELLS) - set(REFUSED)
    assert {CELLS[pair] for pair in REFUSED} == set(re.findall(r"^\| (\w) \|", PAGE, re.MULTILINE))


@pytest.mark.parametrize("pair", REFUSED, ids="-".join)
def test_a_refusal_names_both_features_before_any_work(pair, monkeypatch):
    monkeypatch.setattr(Progress, "stage", lambda *_: pytest.fail("The work has begun."))
    loaded = jaxce.load(TESTS / "fixtures" / "fit-version-1.json") if "saved" in pair else None
    with pytest.raises((ValueError, TypeError)) as caught:
        Case(pair).run(loaded)
    assert all(feature in str(caught.value).lower() for feature in pair), caught.value


@pytest.mark.parametrize(
    ("features", "changes", "words"),
    [
        ("sample_posterior points family", {}, "family or bounds only on a grid"),
        ("sample_posterior points bounds", {}, "family or bounds only on a grid"),
        ("bands", {"transform": "log", "bounds": (0, None)}, "zeros of all bands"),
        ("tiles", {"transform": "log", "bounds": (0, None)}, "with bounds does not go with tiles"),
        ("bands", {"family": "student"}, "bands would share one scale"),
    ],
)
def test_some_larger_groups_are_refused(features, changes, words):
    case = Case(features.split())
    case.values[..., 0, 0] = 0  # Without a zero, a logarithm needs no limit.
    with pytest.raises(ValueError, match=words):
        case.run(**changes)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:.*(chains|effective draws|pile up)")
@pytest.mark.parametrize("name", CALLS)
def test_features_work_together(name, tmp_path):
    case = Case(CALLS[name].split())
    with dask.config.set(scheduler="synchronous"):
        result = case.run(case.saved_and_loaded(tmp_path / "fit.json") if "saved" in case else None)
        (check_scores if "validate" in case else check_map)(case, result)


@pytest.mark.long
def test_the_automatic_model_of_a_stack_with_bounds_settles_in_a_few_rounds():
    case = Case((STACK + GAUSSIAN + "bounds local_scale").split())
    fit = jaxce.fit(case.data(), max_iterations=6, **case.fit_keywords())
    assert fit.converged
    check_map(case, fit.fill(sd_error=0.15, **case.map_keywords()))
