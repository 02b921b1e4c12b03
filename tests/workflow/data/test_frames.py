import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from jaxce.workflow.data.frames import frame_to_array
from jaxce.workflow.data.reading import read

GRID = xr.DataArray(
    np.random.default_rng(0).normal(size=(3, 4)),
    coords={"y": [10, 20, 30], "x": [0.5, 1.0, 1.5, 2.0]},
    name="value",
)
GRID[1, 2] = np.nan
POINTS = GRID.to_dataframe().reset_index().dropna().sample(frac=1, random_state=0)
DAYS = pd.to_datetime(["2024-01-01", "2024-01-02", "2024-01-04"])


@pytest.mark.parametrize(
    "frame",
    [
        POINTS,
        POINTS[["value", "x", "y"]].assign(note="fine"),
        POINTS.rename(columns={"x": "Lon", "y": "Lat", "value": "depth (m)"}),
        POINTS.convert_dtypes(),
        pd.DataFrame({"when": DAYS, "value": [1.0, 2, 3]}),
        pd.DataFrame({"km": [0, 2, 4], "value": [5, 6.5, 4]}),
    ],
)
def test_a_frame_is_read_as_its_file_is(tmp_path, frame):
    frame.to_csv(tmp_path / "table.csv", index=False)
    xr.testing.assert_identical(frame_to_array(frame), read(tmp_path / "table.csv"))


def test_an_index_holds_coordinates():
    series = POINTS.set_index(["x", "y"])["value"]
    xr.testing.assert_identical(frame_to_array(series), GRID)
    assert frame_to_array(series.rename_axis(["across", "up"])).dims == ("across", "up")
    assert_array_equal(frame_to_array(series.rename_axis([None, None]).rename(None)), GRID.T)
    assert_array_equal(frame_to_array(pd.DataFrame({"v": [1, 2, 3]}, DAYS)), [1, 2, np.nan, 3])


def test_single_precision_values_are_unchanged():
    assert_array_equal(frame_to_array(POINTS.astype("f4")), GRID.astype("f4"))


@pytest.mark.parametrize("columns", [None, list("abcd"), ["oak", "ash", "elm", "yew"], GRID.x])
def test_a_matrix_stays_a_matrix(columns):
    frame = pd.DataFrame(GRID.values, index=DAYS, columns=columns)
    xr.testing.assert_identical(frame_to_array(frame), xr.DataArray(GRID.values))


def test_errors_speak_of_rows_and_not_of_flags():
    for frame, message in [
        (pd.concat([POINTS, POINTS[:1]]), "Rows 0 and 11 repeat"),
        (POINTS.assign(other=1.0), r"several variables \(value, other\)"),
        (POINTS.assign(value=np.nan), "'value' is empty"),
    ]:
        with pytest.raises(ValueError, match=message) as caught:
            frame_to_array(frame)
        assert "--" not in str(caught.value)
