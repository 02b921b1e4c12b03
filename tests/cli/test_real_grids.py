"""The command on real grids with no model given, scored on cells that were hidden from it."""

import numpy as np
import pytest
import scipy.ndimage
import xarray as xr

import jaxce

# By file name: its variable, and the part that is used.
SCENES = {
    "modis_par_baja.nc": ("par", {}),
    "MWsstd1day.nc": (
        None,
        {"time": slice(4, 12), "latitude": slice(20, 52), "longitude": slice(20, 52)},
    ),
    "oisst_reduced.nc": ("sst", {}),
    "elev.tif": (None, {}),
    "volcano.csv": (None, {}),
    "mercer.wheat.uniformity.txt": ("grain", {}),
    "co2.csv": (None, {}),
}


def blocks(shape):
    """About 15% of a grid, in blocks that are three cells long on each axis."""
    chosen = np.random.default_rng(0).random([size // 3 + 1 for size in shape]) < 0.15
    return chosen[np.ix_(*(np.arange(size) // 3 for size in shape))]


def nearest_neighbour_fill(values):
    cells = scipy.ndimage.distance_transform_edt(np.isnan(values), return_indices=True)[1]
    return values[tuple(cells)]


def root_mean_square(errors):
    return np.sqrt(np.mean(errors**2))


@pytest.mark.long
@pytest.mark.parametrize("name", SCENES)
def test_real_grids_are_filled_better_than_from_the_nearest_cell(run, real_data, name):
    variable, part = SCENES[name]
    truth = jaxce.read(real_data(name), variable=variable).isel(part).drop_encoding()
    given = truth.where(~blocks(truth.shape))
    dataset, flags, land = given.to_dataset(name="value"), "", np.zeros(truth.shape, bool)
    if name == "modis_par_baja.nc":
        land = xr.load_dataset(real_data(name)).land.values != 0
        dataset, flags = dataset.assign(land=(truth.dims, land.astype(np.int8))), "--mask land"
    if name == "MWsstd1day.nc":  # A stack's sites that no date has seen are taken for land.
        land |= given.isnull().all("time").values
    dataset.to_netcdf("given.nc")
    run(f"fill given.nc --variable value {flags} -o out.nc --plot out.png")

    out = xr.load_dataset("out.nc")
    filled, sd, seen = out.filled.values, out.sd.values, given.notnull().values & ~land
    assert (np.isnan(filled) == land).all() and ((sd > 0) == (~seen & ~land)).all()
    np.testing.assert_allclose(filled[seen], truth.values[seen], rtol=1e-6)
    hidden = truth.notnull().values & ~seen & ~land
    errors = (filled - truth.values)[hidden]
    baseline = (nearest_neighbour_fill(given.values) - truth.values)[hidden]
    assert root_mean_square(errors) < 0.9 * root_mean_square(baseline)
    assert 2 / 3 < root_mean_square(errors / sd[hidden]) < 3 / 2
