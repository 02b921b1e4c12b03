"""Which gaps are filled, constant scenes, checked options, and results that travel."""

import copy
import functools
import pickle

import jax
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scenes import SHAPE, kriged, scene

import jaxce
from jaxce.workflow.data.grid_posing import pose
from jaxce.workflow.fill import scene as one_scene
from jaxce.workflow.report import progress

fill = functools.partial(jaxce.fill, progress=False)
KNOWN = jaxce.Exponential(4.0, 3.0)


def with_open_corner():
    data = scene()
    data[:2, :3] = np.nan
    return data


def distance_to_data(data, spacing):
    cells = np.indices(data.shape).reshape(data.ndim, -1).T * spacing
    seen = cells[np.isfinite(data).ravel()]
    return np.linalg.norm(cells[:, None] - seen, axis=-1).min(1).reshape(data.shape)


@pytest.mark.parametrize("limit", [0, 0.5, 1.0, 1.2, np.inf])
def test_max_distance_is_in_the_units_of_the_grid(limit):
    data = with_open_corner().values
    problem = pose(data, spacing=(2, 0.5)).limited_to(limit)
    assert_array_equal(problem.unwanted[0], distance_to_data(data, (2, 0.5)) > limit)


def test_limits_leave_cells_out_and_change_no_others():
    data = with_open_corner()
    left = distance_to_data(data.values, 1) > 1
    left[:2, :3] = True
    out = fill(data, KNOWN, max_distance=1, holes_only=True, draws=2)
    assert_allclose(out.filled, np.where(left, np.nan, kriged(data)), atol=1e-4)
    assert_array_equal(out.sd.isnull(), left)
    assert_array_equal(out.draws.isnull(), [left, left])


def test_a_periodic_axis_has_no_border_and_distances_cross_its_seam():
    values = np.random.default_rng(0).normal(size=(5, 12))
    values[2, :3] = values[1:4, :2] = values[0, 6] = np.nan
    latitude, longitude = np.arange(-2, 3), np.arange(0, 360, 30)
    coords = [
        ("lat", latitude, {"units": "degrees_north"}),
        ("lon", longitude, {"units": "degrees_east"}),
    ]
    problem = pose(xr.DataArray(values, coords))
    assert np.argwhere(problem.limited_to(holes_only=True).unwanted[0]).tolist() == [[0, 6]]
    values[:, :4] = np.nan
    far = pose(xr.DataArray(values, coords)).limited_to(3400).unwanted[0]
    assert far[2].tolist() == [False, True, True] + [False] * 9


def test_in_a_stack_the_limits_hold_within_each_map():
    stack = xr.concat([with_open_corner(), scene()], "time").assign_coords(time=[0, 1])
    each = [pose(layer).limited_to(1, True).unwanted[0] for layer in stack]
    assert_array_equal(pose(stack).limited_to(1, True).unwanted[0], each)
    out = jaxce.fill_slices(stack, "time", KNOWN, max_distance=1, holes_only=True, progress=False)
    assert_array_equal(out.filled.isnull(), each)


def test_cells_that_are_left_out_are_not_solved_for(monkeypatch):
    shapes, krige = [], one_scene.krige_scene
    monkeypatch.setattr(
        one_scene, "krige_scene", lambda *args: shapes.append(args[0].grid.shape) or krige(*args)
    )
    core = scene().values[2:-2, 2:-2]
    core[:, -2:] = core[-2:] = 20.0
    wide = np.pad(core, [(102, 300), (52, 200)], constant_values=np.nan)
    wide[102, 52:60] = wide[102:108, 52] = 21.0
    out = fill(wide, jaxce.Exponential(), method="dense", holes_only=True, trend="linear")
    assert set(shapes) == {SHAPE}
    small = fill(wide[100:110, 50:62], jaxce.Exponential(), method="dense", trend="linear")
    assert_allclose(out.filled[102:108, 52:60], small.filled[2:-2, 2:-2])
    assert int(out.filled.notnull().sum()) == core.size
    shapes.clear()
    assert_array_equal(fill(scene(), KNOWN, max_distance=0).filled, scene())
    assert not shapes


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "nonsense"}, "method is one of"),
        ({"max_iterations": -3}, "max_iterations"),
        ({"probes": "x"}, "probes"),
        ({"tolerance": "x"}, "tolerance"),
        ({"taper": 0.1}, "does not apply"),
        ({"max_distance": -1}, "max_distance"),
        ({"max_distance": np.nan}, "max_distance"),
        ({"holes_only": "no"}, "holes_only"),
    ],
)
def test_a_fixed_covariance_has_its_options_checked_too(options, message):
    with pytest.raises(ValueError, match=message):
        fill(scene(), KNOWN, **options)


def test_a_fixed_covariance_counts_as_converged():
    assert fill(scene(), KNOWN).attrs["jaxce_converged"] == 1


@pytest.mark.parametrize("value", [0.0, 0.1, -273.15])
@pytest.mark.parametrize("options", [{}, {"covariance": jaxce.Matern(), "trend": "linear"}])
def test_a_constant_scene_is_filled_with_its_constant(value, options):
    with pytest.warns(UserWarning, match="constant"):
        out = fill(0 * scene() + value, draws=2, **options)
    assert (out.filled == value).all() and (out.sd == 0).all() and (out.draws == value).all()


def test_the_fit_of_a_plane_is_saved_and_refuses_other_data(tmp_path):
    plane = 3 + 2 * scene().x + 0 * scene().fillna(0)
    with pytest.warns(UserWarning, match="exactly on the trend"):
        fit = jaxce.fit((plane + 0 * scene()).T, trend="linear", progress=False)
    assert_allclose(fit.fill().filled, plane.T)
    assert fit.params["slope_1"] == pytest.approx(2) and "constant" in fit.summary()
    fit.save(tmp_path / "a.json")
    with pytest.raises(ValueError, match="were constant"):
        jaxce.load(tmp_path / "a.json").fill(scene())


def test_a_dry_day_among_slices_stays_dry():
    stack = xr.concat([scene(), 0 * scene()], "day")
    mesh = jax.make_mesh((1,), ("devices",))
    with pytest.warns(UserWarning, match=r"\(1\): The observed values are constant") as caught:
        out = jaxce.fill_slices(
            stack, 0, jaxce.Exponential(), method="dense", mesh=mesh, draws=1, progress=False
        )
    assert (out.filled[1] == 0).all() and (out.sd[1] == 0).all() and out.sd[0].max() > 0.5
    assert out.status.values.tolist() == ["ok", "ok"] and len(caught) == 1


@pytest.mark.parametrize("method", ["dense", "vecchia"])
@pytest.mark.usefixtures("without_profiles")
def test_a_fit_pickles_and_copies_and_stays_silent(method, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(progress, "DELAY", 0)
    fit = jaxce.fit(scene(), jaxce.Exponential(), method=method, progress=False)
    with jax.enable_x64(False):
        twins = [pickle.loads(pickle.dumps(fit)), copy.deepcopy(fit)]
    for twin in twins:
        assert twin.summary() == fit.summary()
        xr.testing.assert_identical(pickle.loads(pickle.dumps(twin.fill())), fit.fill())
    assert not capsys.readouterr().err
    fit.save(tmp_path / "a.json")
    assert pickle.loads(pickle.dumps(jaxce.load(tmp_path / "a.json"))).summary() == fit.summary()


def test_the_results_of_the_core_pickle():
    given = jaxce.condition(KNOWN, jaxce.Grid(SHAPE), scene().values, 20.0)
    circulant, key = jaxce.embed(KNOWN, jaxce.Grid(SHAPE)), jax.random.key(0)
    for twin in pickle.loads(pickle.dumps((given, circulant))), copy.deepcopy((given, circulant)):
        assert_array_equal(twin[0].sample(key), given.sample(key))
        assert_array_equal(twin[1].eigenvalues, circulant.eigenvalues)


def test_the_limits_use_both_axes_of_a_map_whose_units_differ():
    data = with_open_corner()
    expected = pose(data).limited_to(1, True).unwanted
    assert_array_equal(pose(data.drop_vars("y")).limited_to(1, True).unwanted, expected)
    data.y.attrs["units"], data.x.attrs["units"] = "m", "km"
    assert pose(data).limited_to(holes_only=True).unwanted.sum() == 6
    with pytest.raises(ValueError, match="km and m"):
        pose(data).limited_to(1)


@pytest.mark.long
def test_the_tiny_sds_of_a_smooth_field_are_right():
    model, grid = jaxce.Matern(1.0, 30.0, 2.5), jaxce.Grid((30, 32))
    gaps = np.random.default_rng(0).random(grid.shape) < 0.05
    out = jaxce.fill(np.where(gaps, np.nan, 0.0), model, mean=0.0, progress=False)
    precision = np.linalg.inv(jaxce.dense_covariance(model, grid))
    exact = np.sqrt(np.diag(np.linalg.inv(precision[np.ix_(gaps.ravel(), gaps.ravel())])))
    assert np.mean(out.sd.values[gaps] / exact) == pytest.approx(1, abs=0.03)
