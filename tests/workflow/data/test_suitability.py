import warnings

import numpy as np
import pytest
import scipy
from matplotlib import cbook

import jaxce
from jaxce.workflow.data.grid_posing import pose

Y, X = np.indices((40, 50))
Z = np.sin(Y / 5) * np.cos(X / 7) + 0.05 * np.random.default_rng(0).normal(size=(40, 50))
STRIPES = Y % 10 < 4
TERRAIN = cbook.get_sample_data("jacksboro_fault_dem.npz")["elevation"][100:140, 100:150]
CELLS = ([5, 16, 27], [8, 30, 44])


def changed(field, values):
    field = field.astype(float)
    field[CELLS] = values
    return field


def messages(data, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        pose(data, **options)
    return [str(each.message) for each in caught]


TROUBLES = {
    "a sentinel": (changed(Z, -9999), None, r"^3 cell.* -9999.*NaN.*--nodata=-9999$"),
    "two sentinels": (changed(Z, [-9999, -999, -999]), None, "-9999 or -999"),
    "a huge sentinel": (changed(Z, 9.96921e36), None, "9.96921e"),
    "zeros among kelvins": (np.where(X == 3, 0, 290 + 5 * Z), None, "hold 0, far from"),
    "spikes": (changed(TERRAIN, TERRAIN[CELLS] + 300), None, r"^3 cell.*\(16, 30\)"),
    "pits": (changed(100 * Z, [-400, -900, 500]), None, r"^3 cell.*spikes"),
    "a spike in a series": (np.where(X[0] == 9, 9, Z[6]), None, r"spikes.*\(9,\)"),
    "two bounds": (np.clip(50 + 150 * Z, 0, 100), None, "pile up.*least value, 0.*greatest.*100"),
    "dry cells": (np.maximum(Z, 0), None, "pile up.*least value, 0"),
    "four classes": (np.digitize(Z, [-0.4, 0, 0.4]) * 10, None, "only 4 distinct"),
    "many classes": ((Y // 9 * 5 + X // 10) * 7 % 23, None, "class codes"),
    "degrees": (60 * Z % 360, None, "directions that wrap at 360"),
    "signed degrees": (60 * Z % 360 - 180, None, "directions that wrap at 360"),
    "radians": (np.arctan2(Z, -0.5), None, "directions that wrap at 6.283"),
    "an offset": (np.maximum(10 * Z, 0) + 1e-6, "log", 'offset.*transform="sqrt"'),
    "an offset on few cells": (np.maximum(10 * Z + 9, 0) + 1e-6, "log", "offset"),
}


@pytest.mark.parametrize(("field", "transform", "words"), TROUBLES.values(), ids=list(TROUBLES))
def test_each_trouble_gets_one_warning(field, transform, words):
    data = np.where(STRIPES, np.nan, field) if field.ndim == 2 else field
    with pytest.warns(UserWarning, match=words) as caught:
        pose(data, transform=transform)
    assert len(caught) == 1


def test_a_fill_warns_once_and_not_of_masked_cells():
    data = changed(Z, -9999)[:10, :12]
    with pytest.warns(UserWarning, match="-9999") as caught:
        jaxce.fill(data, jaxce.Exponential(), method="dense", progress=False)
    assert len(caught) == 1 and not messages(data, mask=data == -9999)
    assert messages(Z, trend={"height": changed(Z, -9999)})[0].startswith("height: 3 cell(s)")


def test_the_error_for_zeros_names_a_better_way_than_an_offset():
    with pytest.raises(ValueError, match='use transform="sqrt"'):
        pose(np.maximum(Z, 0), transform="log")
    assert not messages(np.maximum(Z, 0), transform="sqrt")


def test_ordinary_fields_get_no_warning():
    random = np.random.default_rng(0)
    fields = [TERRAIN, np.round(8 * Z), np.exp(3 * Z), Z + 9 * (X > 20), 180 * (Z + 1.1) / 1.1]
    for shape in [(10, 12), (30, 40), (200,), (4, 9, 9)] * 20:
        fields.append(
            scipy.ndimage.gaussian_filter(random.normal(size=shape), random.uniform(0, 4))
        )
    assert not [message for field in fields for message in messages(field)]


SCENES = ["heaton_satellite", "large_goes", "bands_olinda", "bounded_ice", "counts_trees"]
SCENES += ["stack_pacific", "stack_cerrado", "stack_alaska"]
REAL = [(f"{name}.nc", variable) for name in SCENES for variable in ("observed", "truth")]
REAL += [("oisst_reduced.nc", variable) for variable in ("sst", "anom", "err", "ice")]
REAL += [("modis_par_baja.nc", "par"), ("mercer.wheat.uniformity.txt", "grain")]
REAL += [(name, None) for name in ("MWsstd1day.nc", "elev.tif", "volcano.csv", "co2.csv")]


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(("name", "variable"), REAL)
def test_real_scenes_warn_only_of_their_own_trouble(real_data, name, variable):
    found = messages(jaxce.read(real_data(name), variable=variable).values)
    piled_up = name in ("bounded_ice.nc", "counts_trees.nc")
    assert [message[:16] for message in found] == ["The data pile up"] * piled_up


def test_spikes_are_found_in_rough_real_terrain(real_data):
    heights = jaxce.read(real_data("elev.tif")).values
    heights[[40, 55, 70], [30, 50, 35]] += 300
    (message,) = messages(heights)
    assert message.startswith("3 cell(s) are spikes") and "(55, 50)" in message
