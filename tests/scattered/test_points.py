"""``fit``, ``fill``, ``predict`` and ``validate`` on scattered points, against dense algebra."""

import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import oracles
import pandas as pd
import point_oracle as oracle
import pytest
import scipy
import xarray as xr

import jaxce
from jaxce import Coregional, Exponential, Nugget, Points, Separable, thresholds
from jaxce.workflow.fit.point_validation import blocks_to_hide
from jaxce.workflow.fit.posing import pose_for

MODEL = Exponential(2.0, 0.3) + Nugget(0.1)
PLACES, TARGETS = oracle.clustered(60), oracle.clustered(20, seed=5)
ERRORS = np.where(np.arange(60) % 3, 10.0 ** np.linspace(-3, 2, 60), 0)
VALUES = 5 + oracle.draw(oracle.exponential(PLACES, PLACES) + np.diag(0.1 + ERRORS**2))
POINTS = Points(PLACES, VALUES, ERRORS)
TABLE = pd.DataFrame({"x": PLACES[:, 0], "y": PLACES[:, 1], "rain": VALUES, "error": ERRORS})
FIXTURE = Path(__file__).parents[1] / "fixtures" / "fit-version-3-points.json"


def fit(data, model=MODEL, **keywords):
    return jaxce.fit(data, model, progress=False, **keywords)


def cells_of(out, dims):
    return np.stack(np.meshgrid(*(out[dim] for dim in dims), indexing="ij"), -1).reshape(
        -1, len(dims)
    )


def test_points_with_errors_are_kriged_exactly():
    fitted = fit(POINTS)
    found = fitted.predict(TARGETS)
    assert found["mean"].dims == ("point",) and found.jaxce_approximation_error == 0
    oracle.assert_near(
        found["mean"], found.sd, *oracle.krige_exponential(PLACES, VALUES, TARGETS, ERRORS**2), 1e-8
    )
    clean = fitted.predict(TARGETS, denoise=True)
    np.testing.assert_allclose(clean.sd**2, found.sd**2 - 0.1)
    matrix = oracle.exponential(PLACES, PLACES) + np.diag(0.1 + ERRORS**2)
    density = scipy.stats.multivariate_normal(np.full(60, fitted.params["mean"]), matrix)
    assert fitted.log_likelihood == pytest.approx(density.logpdf(VALUES))


def test_a_table_with_a_covariate_is_mapped_like_a_raster():
    axes = {"y": np.linspace(1, 0, 5), "x": np.linspace(0, 1, 4)}
    height = xr.DataArray(np.add.outer(axes["y"], 3 * axes["x"]), axes, ("y", "x"), name="height")
    out = jaxce.fill(
        Points(TABLE, "rain", "error"), MODEL, like=height, trend=height, progress=False
    )
    assert out.filled.dims == ("y", "x") and not out.observed.any()
    cells = cells_of(out, "yx")[:, ::-1]
    designs = (np.column_stack([np.ones(len(own)), own @ [3, 1]]) for own in (PLACES, cells))
    oracle.assert_near(
        out.filled,
        out.sd,
        *oracle.krige_exponential(PLACES, VALUES, cells, ERRORS**2, 0.1, *designs),
        1e-8,
    )
    fitted = fit(Points(TABLE, "rain", "error"), trend={"height": PLACES @ [3, 1]})
    with pytest.raises(ValueError, match="covariate height is needed"):
        fitted.fill(resolution=0.5)
    sites = height.to_dataframe().reset_index()
    sites.loc[0, "height"] = sites.loc[1, "x"] = np.nan
    found = fitted.predict(sites)["mean"]
    assert found[:2].isnull().all()
    np.testing.assert_allclose(found[2:], out.filled.values.ravel()[2:])


def test_no_places_give_an_empty_table():
    out = fit(POINTS).predict(np.zeros((0, 2)), draws=2, quantiles=[0.1, 0.5, 0.9])
    assert (out.sd.shape, out.draws.shape, out.quantiles.shape) == ((0,), (2, 0), (3, 0))


def test_a_map_covers_the_points_at_multiples_of_its_resolution():
    out = jaxce.fill(POINTS, MODEL, resolution=0.25, max_distance=0.1, progress=False)
    np.testing.assert_array_equal(out.dim_0, [0, 0.25, 0.5, 0.75, 1])
    distances = scipy.spatial.distance.cdist(cells_of(out, out.filled.dims), PLACES).min(axis=1)
    np.testing.assert_array_equal(out.filled.notnull().values.ravel(), distances <= 0.1)


@pytest.mark.long
@pytest.mark.parametrize("on_map", [False, True])
def test_many_points_stay_near_dense_kriging_also_in_a_cluster(monkeypatch, on_map):
    monkeypatch.setattr(thresholds, "DENSE_POINTS", 500)
    monkeypatch.setattr(thresholds, "DENSE_ROOTS", 100)
    places = oracle.clustered(1500)
    values = oracle.draw(oracle.exponential(places, places) + 0.01 * np.eye(1500))
    model, points = Exponential(2.0, 0.3) + Nugget(0.01), Points(places, values)
    if on_map:
        out = jaxce.fill(points, model, resolution=0.05, draws=400, sd_error=0.02, progress=False)
        targets, mean = cells_of(out, out.filled.dims), out.filled
    else:
        targets = oracle.clustered(200, seed=5)
        out = fit(points, model).predict(targets, sd_error=0.02)
        mean = out["mean"]
    expected = oracle.krige_exponential(places, values, targets, 0, 0.01)
    oracle.assert_near(mean, out.sd, *expected, 0.1)
    error = np.sqrt(np.mean((np.ravel(mean) - expected[0]) ** 2 / np.diag(expected[1])))
    assert error < out.jaxce_approximation_error < 0.1
    if on_map:
        oracles.assert_sample_covariance(
            (out.draws - out.filled).values.reshape(400, -1)[:, :40], expected[1][:40, :40]
        )


@pytest.mark.long
def test_the_fit_is_the_dense_maximum_and_is_saved(tmp_path):
    def matrix(params):
        return oracle.exponential(PLACES, PLACES, *params) + np.diag(0.1 + ERRORS**2)

    fitted = fit(POINTS, Exponential() + Nugget(0.1))
    best, _, errors = oracles.dense_maximum(matrix, np.array([2.0, 0.3]), VALUES, np.ones((60, 1)))
    found = np.array([fitted.params["variance"], fitted.params["range"]])
    assert fitted.method == "dense" and np.all(abs(found - best) < 0.02 * errors)
    np.testing.assert_allclose(
        [fitted.stderr["variance"], fitted.stderr["range"]], errors, rtol=0.1
    )
    fitted.save(tmp_path / "fit.json")
    loaded = jaxce.load(tmp_path / "fit.json")
    assert loaded.summary() == fitted.summary() and "60 values" in fitted.summary()
    expected = fitted.predict(TARGETS)
    xr.testing.assert_allclose(loaded.predict(TARGETS, data=POINTS), expected)
    xr.testing.assert_allclose(pickle.loads(pickle.dumps(fitted)).predict(TARGETS), expected)


def test_a_saved_fit_to_points_opens_and_takes_only_points():
    loaded = jaxce.load(FIXTURE)
    assert "Points" in loaded.summary() and repr(loaded.covariance) == repr(MODEL)
    expected = oracle.krige_exponential(PLACES, VALUES, TARGETS, ERRORS**2)[0]
    np.testing.assert_allclose(
        loaded.predict(TARGETS, data=POINTS, progress=False)["mean"], expected
    )
    with pytest.raises(ValueError, match="must be Points too"):
        loaded.fill(np.zeros((3, 3)))


@pytest.mark.long
def test_variables_at_different_sites_and_dates_are_cokriged():
    among, days = np.array([[4.0, -1.5], [-1.5, 1.0]]), np.arange(60) % 4 * 2.0
    table = TABLE[["x", "y"]].assign(date=np.datetime64("2020-01-01") + days.astype("m8[D]"))
    values = pd.DataFrame({"a": np.where(np.arange(60) % 2, VALUES, np.nan), "b": 100 - VALUES})
    model = Separable(
        Exponential(1.0, 3.0), Separable(Coregional(among), Exponential(2.0, 0.3))
    ) + Nugget(0.1)
    out = jaxce.fill(
        Points(table, values), model, resolution=0.5, dates="2020-01-04", progress=False
    )
    assert out.filled.dims == ("date", "band", "x", "y") and out.band.values.tolist() == ["a", "b"]
    rows, bands = np.nonzero(values.notna().values)
    every_band = np.append(bands, np.repeat([0, 1], 9))
    places, times = (
        np.vstack([PLACES[rows], *[cells_of(out, "xy")] * 2]),
        np.append(days[rows], [3.0] * 18),
    )
    matrix = among[np.ix_(every_band, every_band)] * oracle.exponential(places, places)
    matrix = matrix * np.exp(-abs(np.subtract.outer(times, times)) / 3) + 0.1 * np.eye(108)
    design = np.eye(2)[every_band]
    expected = oracle.krige(
        matrix[:90, :90],
        matrix[:90, 90:],
        matrix[90:, 90:],
        values.values[rows, bands],
        design[:90],
        design[90:],
    )
    oracle.assert_near(out.filled, out.sd, *expected, 1e-8)


def scene():
    axes = {"y": np.linspace(1, 0, 6), "x": np.linspace(0, 1, 7)}
    values = np.random.default_rng(2).normal(size=(6, 7))
    values[2:4, 2:5] = np.nan
    return xr.DataArray(values, axes, ("y", "x"))


@pytest.mark.long
@pytest.mark.parametrize("dense_points", [3000, 10])
def test_a_fit_to_a_grid_predicts_between_its_cells(monkeypatch, dense_points):
    monkeypatch.setattr(thresholds, "DENSE_POINTS", dense_points)
    data, seen = scene(), scene().notnull().values.ravel()
    found = fit(data).predict({"x": TARGETS[:, 1], "y": TARGETS[:, 0]}, sd_error=0.02)
    expected = oracle.krige_exponential(
        cells_of(data, "yx")[seen], data.values.ravel()[seen], TARGETS, 0
    )
    oracle.assert_near(found["mean"], found.sd, *expected, 0.05 if dense_points == 10 else 1e-8)


def test_stations_go_with_a_scene_of_the_same_field():
    data, seen = scene(), scene().notnull().values.ravel()
    out = jaxce.fill([data, Points(TABLE, "rain", "error")], MODEL, error_sd=0.5, progress=False)
    cells = cells_of(data, "yx")
    places, values = (
        np.vstack([cells[seen], PLACES[:, ::-1]]),
        np.append(data.values.ravel()[seen], VALUES),
    )
    noise = np.append(np.full(seen.sum(), 0.25), ERRORS**2)
    oracle.assert_near(
        out.filled, out.sd, *oracle.krige_exponential(places, values, cells, noise), 1e-8
    )


def test_stations_leave_a_scene_its_angle_and_its_degrees():
    data = scene().assign_coords(
        y=scene().y.assign_attrs(units="degrees_north"),
        x=scene().x.assign_attrs(units="degrees_east"),
    )
    turned, stations = (
        Exponential(1.0, (80.0, 10.0), angle=0.6),
        Points({"lon": [0.5], "lat": [0.5]}, [0.0], 1e6),
    )
    alone, both = (fit(each, turned).predict([[0.45, 0.6]]) for each in (data, [data, stations]))
    np.testing.assert_allclose(both["mean"], alone["mean"], atol=1e-8)


def test_leave_one_out_is_sixty_refills_and_blocks_are_whole():
    each = [
        oracle.krige_exponential(
            np.delete(PLACES, n, 0), np.delete(VALUES, n), PLACES[[n]], np.delete(ERRORS, n) ** 2
        )
        for n in range(60)
    ]
    means, variances = (np.ravel(own) for own in zip(*each, strict=True))
    expected = jaxce.scores(VALUES, means, np.sqrt(variances + ERRORS**2))
    assert jaxce.validate(POINTS, MODEL, scheme="leave-one-out", progress=False) == pytest.approx(
        expected
    )
    problem = pose_for(
        Points(np.random.default_rng(0).random((4000, 2)), np.arange(4000)), None, None
    )
    hidden = blocks_to_hide(problem, 0.2, np.random.default_rng(0))
    nearest = scipy.spatial.cKDTree(problem.positions).query(problem.positions[hidden], [2])[1]
    assert abs(hidden.mean() - 0.2) < 0.01 and hidden[nearest].mean() > 0.85


def test_longitudes_cross_the_date_line_and_go_round_the_globe():
    def predicted(longitudes, shift):
        turned = {"lon": (longitudes + shift + 180) % 360 - 180, "lat": 10 * PLACES[:, 1]}
        fitted = fit(Points(turned, VALUES), Exponential(2.0, 2000.0) + Nugget(0.1))
        assert "km" in fitted.summary()
        return fitted.predict([[shift + 1.0, 5.0], [shift - 361.0, 5.0]])["mean"]

    for longitudes in 20 * PLACES[:, 0] - 10, 360 * PLACES[:, 0]:
        np.testing.assert_allclose(predicted(longitudes, 180), predicted(longitudes, 0))


def test_a_geodataframe_gives_its_crs_to_the_map_and_to_other_sites():
    geopandas = pytest.importorskip("geopandas")
    shapes = geopandas.points_from_xy(*(5e5 + 1000 * PLACES.T), crs=32632)
    stations = geopandas.GeoDataFrame({"rain": VALUES}, geometry=shapes)
    fitted = fit(Points(stations, "rain"), Exponential(2.0, 300.0) + Nugget(0.1))
    out = fitted.fill(resolution=500)
    assert "UTM zone 32N" in out.spatial_ref.crs_wkt and out.filled.dims == ("y", "x")
    found = fitted.predict(stations.to_crs(4326))["mean"]
    np.testing.assert_allclose(
        found, oracle.krige_exponential(PLACES, VALUES, PLACES, 0)[0], atol=1e-6
    )


def test_rows_without_a_position_or_a_value_are_counted_and_copies_left_out():
    table = pd.concat([TABLE[:40], TABLE[:2]], ignore_index=True)
    table.loc[5, "x"] = table.loc[6, "rain"] = np.nan
    with pytest.warns(UserWarning, match="2 of 42 rows are left out: 1 without a position and 1"):
        points = Points(table, "rain")
    with pytest.warns(UserWarning, match=r"2 value\(s\) repeat"):
        assert pose_for(points, None, None).values.size == 38
    fixed = fit(points)
    assert "40 values (2 rows left out)" in fixed.summary()
    with pytest.warns(UserWarning, match="copies"):
        assert replace(fixed, mc_error={"nugget": 0.0})._points(points).values.size == 38


def test_points_that_would_fit_if_swapped_get_a_warning():
    fitted = fit(Points({"lat": 47 + PLACES[:, 0], "lon": 8 + PLACES[:, 1]}, VALUES))
    with pytest.warns(UserWarning, match="swapped"):
        fitted.predict([[8.5, 47.5]])
    with pytest.warns(UserWarning, match="their units"):
        fitted.predict([[-47.5, 8.5]])
    with pytest.warns(UserWarning, match="by their order"):
        fit(POINTS).predict(TABLE[["y", "x"]])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit(Points({"lat": 120 + PLACES[:, 0], "lon": PLACES[:, 1]}, VALUES)), "swapped"),
        (lambda: fit(Points(PLACES, VALUES), Exponential()), "two values.*no nugget"),
        (lambda: Points(PLACES, VALUES, -ERRORS), "error_sd is negative"),
        (lambda: fit(Points(PLACES[-3:], VALUES[-3:]), None), r"3 point\(s\) are too few"),
        (lambda: jaxce.fill(POINTS, resolution=1e-6), "resolution=1e-06 is too fine"),
        (lambda: jaxce.fill(POINTS, resolution=0), "one positive number"),
        (lambda: jaxce.fill(scene(), resolution=1.0), "lay out a map of Points"),
        (lambda: Points(PLACES, VALUES[1:]), "60 positions, but"),
        (lambda: Points(PLACES.T, VALUES), "a row for each point"),
        (lambda: Points(PLACES, VALUES, crs=4326), "name two coordinates"),
        (lambda: Points(TABLE.assign(date=20200100 + TABLE.index), "rain"), "dates as numbers"),
        (lambda: Points(TABLE, "snow"), "no column 'snow'"),
        (lambda: Points(TABLE.assign(x="east"), "rain"), "not a number"),
        (lambda: fit(Points(TABLE, ["rain", "error"])), "Several need a model"),
        (lambda: fit(POINTS, method="em"), "fitted by scoring"),
        (lambda: fit(POINTS, mask=PLACES[:, 0] > 0), "mask does not apply"),
        (lambda: fit(POINTS).predict(np.zeros((4, 3))), "a column for each"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((ValueError, MemoryError), match=message):
        call()
