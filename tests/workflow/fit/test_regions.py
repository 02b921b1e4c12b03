"""Fits with regions: given, proposed, saved, drawn, and on the command line."""

import json

import jax
import nonstationary_oracle as quadrature
import numpy as np
import oracles
import pytest
import xarray as xr
from click.testing import CliRunner

import jaxce
from jaxce import Exponential, Grid, Matern, Nonstationary, Nugget
from jaxce.cli import main
from jaxce.workflow.data.grid_posing import pose
from jaxce.workflow.fit.region_fits import with_short_ranges
from jaxce.workflow.fit.region_labels import propose_labels
from jaxce.workflow.fit.regions import regional_families
from jaxce.workflow.fit.screening import starting_model

GRID = Grid(80)
LABELS = np.arange(80) >= 35


def matrix_at(params):
    return quadrature.matrix(GRID, [~LABELS, LABELS], np.reshape(params, (2, 2)))


@pytest.fixture(scope="module")
def series():
    return oracles.draw(matrix_at([1.0, 3.0, 9.0, 1.5]), GRID.shape, 1, missing=0.15)


@pytest.fixture(scope="module")
def fitted(series):
    model = Nonstationary.from_labels(Exponential(), LABELS)
    return jaxce.fit(series, model, mean=0.0, method="dense", progress=False)


@pytest.mark.long
def test_the_fit_is_the_dense_maximum(series, fitted):
    best, value, errors = oracles.dense_maximum(matrix_at, [1.0, 3.0, 9.0, 1.5], series)
    assert list(fitted.params) == ["variance_1", "range_1", "variance_2", "range_2"]
    assert np.all(abs(list(fitted.params.values()) - best) < 0.02 * errors)
    np.testing.assert_allclose(list(fitted.stderr.values()), errors, rtol=0.05)
    assert fitted.log_likelihood == pytest.approx(value, abs=1e-3)


def test_a_fit_is_saved_whole(fitted, tmp_path):
    fitted.save(tmp_path / "fit.json")
    loaded = jaxce.load(tmp_path / "fit.json")
    assert loaded.summary() == fitted.summary()
    assert loaded.covariance.oversampling == fitted.covariance.oversampling
    np.testing.assert_array_equal(loaded.covariance.weights, [~LABELS, LABELS])
    for local in loaded.local_params(), fitted.local_params():
        np.testing.assert_array_equal(local.region, LABELS + 1)
        expected = np.where(LABELS, fitted.params["range_2"], fitted.params["range_1"])
        np.testing.assert_allclose(local["range"], expected)
    with pytest.raises(ValueError, match=r"cover \(80,\) cells"):
        loaded.fill(np.arange(50.0))


@pytest.mark.long
def test_fill_and_plot(series, fitted):
    out = fitted.fill(draws=1, sd_error=0.03, progress=False)
    mean, covariance = oracles.kriging(matrix_at(list(fitted.params.values())), series)
    np.testing.assert_allclose(out.filled, mean, atol=1e-3)
    np.testing.assert_allclose(out.sd, np.sqrt(abs(np.diag(covariance))), rtol=0.1, atol=1e-5)
    assert "Local range" in [axes.get_title() for axes in fitted.plot(out).axes]


def test_bad_regions_are_refused(series):
    emptied = np.where(LABELS, np.nan, series)
    partition = Nonstationary.from_labels(Exponential(), LABELS)
    noisy = Nonstationary.from_labels(Exponential() + Nugget(), LABELS)
    for message, data, options in [
        ("Region 2 has no observed cell", emptied, {"covariance": partition}),
        (r"Region 2 \(label 7\) has no observed cell", emptied, {"regions": 7 * LABELS}),
        (r"regions has shape \(79,\)", series, {"regions": LABELS[1:]}),
        (r"cover \(80,\) cells", series[1:], {"covariance": partition}),
        ("every cell needs a label", series, {"regions": np.where(LABELS, np.nan, 1)}),
        ('or "auto", not 2', series, {"regions": 2}),
        ("not both", series, {"covariance": partition, "regions": LABELS}),
        ("parameters are fixed", series, {"covariance": Exponential(1.0, 2.0), "regions": LABELS}),
        ("Add it outside", series, {"covariance": noisy, "denoise": True}),
    ]:
        with pytest.raises(ValueError, match=message):
            jaxce.fill(data, **options)


def halves(seed, scale):
    """A 48 x 48 exponential field whose right part is scaled, with a fifth missing."""
    grid, labels = Grid((48, 48)), np.indices((48, 48))[1] >= 20
    field = oracles.draw(oracles.matern_matrix(grid, 1.0, 3.0), grid.shape, seed, missing=0.2)
    return field * np.where(labels, scale, 1), labels


def test_the_proposal_finds_a_border_at_any_scale():
    data, labels = halves(0, 3.0)
    data[10:25, 30:] = np.nan
    proposed = propose_labels(data[None], Grid(data.shape), 2)
    assert np.mean(proposed == labels) > 0.88
    assert (propose_labels(1e-6 * data[None] + 3, Grid(data.shape), 2) == proposed).all()


@pytest.mark.long
@pytest.mark.parametrize(("seed", "scale"), [(0, 3.0), (1, 1.0), (2, 1.0), (3, 1.0)])
def test_proposed_regions_are_kept_only_where_there_are_some(seed, scale):
    data, labels = halves(seed, scale)
    method = "vecchia" if scale == 1 else None  # Without regions the default is the slower scoring.
    fit = jaxce.fit(data, Exponential(), regions="auto", method=method, progress=False)
    assert fit.method == "vecchia" and fit.converged
    print(fit.comparison)
    assert isinstance(fit.covariance, Nonstationary) == (scale != 1)
    assert len(fit.comparison) > 1 and sum(row.chosen for row in fit.comparison) == 1
    if scale != 1:
        variance = fit.local_params().variance.values
        assert 4 < np.median(variance[labels]) / np.median(variance[~labels]) < 20


@pytest.mark.long
def test_the_command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", jax.config.jax_compilation_cache_dir or "")
    data, labels = halves(0, 3.0)
    lake = np.indices(data.shape).sum(0) < 6
    layers = {"z": data, "soil": np.where(lake, np.nan, labels), "lake": lake.astype("i1")}
    coords = {"y": np.arange(48.0)[::-1], "x": np.arange(48.0)}
    xr.Dataset({name: (("y", "x"), a) for name, a in layers.items()}, coords).to_netcdf("in.nc")

    def run(line, status=0):
        result = CliRunner().invoke(main, f"{line} in.nc --variable z --mask lake".split())
        assert result.exit_code == status, result.output
        return result

    found = run("fit --covariance exponential --regions soil --method vecchia --json -o fit.json")
    params = json.loads(found.stdout)["params"]
    assert 6 < params["variance_2"] / params["variance_1"] < 13
    run("fill --model fit.json -o out.nc --plot out.png")
    sd = xr.load_dataset("out.nc").sd.values
    gaps = np.isnan(data) & ~lake
    assert 2.5 < sd[gaps & labels].mean() / sd[gaps & ~labels].mean() < 3.5
    assert "holds its own" in run("fill --model fit.json --regions auto -o no.nc", 2).stderr
    assert "not mcmc" in run("fit --regions auto --method mcmc", 2).stderr


@pytest.mark.long
def test_two_regions_are_recovered_and_covered():
    grid, (rows, columns) = Grid((128, 128)), np.indices((128, 128))
    labels = columns + 20 * np.sin(rows / 20) > 64
    truth = Nonstationary.from_labels([Matern(1.0, 5.0, 1.0), Matern(4.0, 3.0, 0.6)], labels)
    field = np.asarray(jaxce.simulate(jax.random.key(0), truth, grid))
    blocks = (rows % 32 < 8) & (columns % 32 < 8)
    data = np.where(blocks | (np.random.default_rng(0).random(grid.shape) < 0.25), np.nan, field)
    fit = jaxce.fit(data, Nonstationary.from_labels(Matern(), labels), progress=False)
    for name, value in truth.params.items():
        assert fit.intervals[name][0] < value < fit.intervals[name][1]
    outs = fit.fill(progress=False), jaxce.fill(data, Matern(), progress=False)
    for out, covers in zip(outs, (True, False), strict=True):
        for region in labels, ~labels:
            scores = jaxce.scores(np.where(region, field, np.nan), out.filled, out.sd)
            assert (0.92 <= scores["coverage"] <= 0.98) == covers


def test_only_the_regional_ranges_are_kept_short():
    data, _ = halves(0, 1.0)
    long = {"range": (40.0, 20.0), "angle": 0.3}
    cov = (
        Nugget()
        + Exponential(range=(None, None), angle=None, init=long)
        + Exponential(init={"range": 90.0})
    )
    model = starting_model(cov, Grid(data.shape), pose(data).scenes(), False)
    _, first, second = with_short_ranges(model, regional_families(cov)).covariance.families()
    np.testing.assert_allclose(first.range, [12 * 2**0.5, 12 / 2**0.5])
    np.testing.assert_allclose([first.angle, second.range], [0.3, 90.0])


def test_regions_share_no_rows_of_the_factor():
    grid, labels = Grid((66, 66)), np.indices((66, 66))[1] >= 33
    scenes = pose(np.random.default_rng(0).normal(size=grid.shape)).scenes()
    stationary = starting_model(Exponential(), grid, scenes, False)
    assert stationary.task.neighbours.twins is not None
    cov = Nonstationary.from_labels(Exponential(), labels)
    regional = starting_model(cov, grid, scenes, False, stationary.search)
    assert regional.task.neighbours.twins is None
    assert regional.with_suitable_neighbours().task.neighbours.twins is None
