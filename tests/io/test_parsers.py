"""The parsers of tables and GSLIB files, on generated and on damaged input."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from numpy.testing import assert_array_equal

from jaxce.workflow.data.reading import read
from jaxce.workflow.data.writing import write

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
seeded = settings(derandomize=True, deadline=None, database=None, max_examples=40)
GRIDS = arrays(
    float,
    array_shapes(min_dims=2, max_dims=2, min_side=2, max_side=4),
    elements=st.floats(-1e12, 1e12) | st.just(np.nan),
).filter(lambda values: np.isfinite(values).any())
CELLS = "v\n1\n2\n3\n4\n5\n6\n"
HEADERS = [
    "title\n1 3 2 1 100 200 0 2 5 1\n",
    "title\ngrid\n3 2\n100 200\n2 5\n1\n",
    "title\t3\t2\t1\t100\t200\t0\t2\t5\t1\n1\n",
    "3 2 1 2 5 1 100 200 0\n1\n",
]
SAMPLES = [header + CELLS for header in HEADERS]
SAMPLES += ["x,y,v\n0,0,1.5\n1,0,2\n0,1,3\n1,1,4\n", "1.5;2;3\n4;NA;6\n7;8;1\n"]
SAMPLES += ["date,v\n2024-01-01,1\n2024-01-02,2\n2024-01-04,3\n"]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("parsers") / "grid.csv"


@seeded
@given(GRIDS, st.sampled_from([0.1, 1, 250.5]))
def test_a_table_reads_back_the_same(path, values, step):
    coords = {dim: step * np.arange(size) for dim, size in zip("yx", values.shape, strict=True)}
    data = xr.DataArray(values, coords)
    write(xr.Dataset({"filled": data}), path, overwrite=True)
    xr.testing.assert_equal(read(path), data)


@seeded
@given(GRIDS, st.integers(1, 3))
def test_gslib_reads_back_the_same(path, values, count):
    rows = "".join(f"{value!r}\n" for value in values.ravel().tolist())
    path.write_text(f"title\n1 {values.shape[1]} {values.shape[0]} 1\nv\n" + rows * count)
    assert_array_equal(read(path), np.squeeze([values] * count), strict=True)


@settings(seeded, max_examples=400)
@given(
    st.sampled_from(SAMPLES),
    st.integers(0, 60),
    st.sampled_from([0, 1, 3, 100]),
    st.binary(max_size=3) | st.text('019-.,;e \n\t"#x', max_size=4).map(str.encode),
)
def test_damage_gives_a_grid_or_one_line_that_names_the_file(path, sample, start, lost, noise):
    path.write_bytes(sample[:start].encode() + noise + sample[start + lost :].encode())
    try:
        assert read(path, max_cells=1e5).dtype == np.float64
    except (ValueError, MemoryError) as error:
        assert str(error).startswith(str(path)) and "\n" not in str(error)


@pytest.mark.parametrize("header", HEADERS)
def test_gslib_headers(path, header):
    path.write_text(header + CELLS)
    expected = xr.DataArray([[1.0, 2, 3], [4, 5, 6]], {"y": [200, 205], "x": [100, 102, 104]})
    xr.testing.assert_equal(read(path), expected)


def test_a_title_that_can_be_read_either_way_warns(path):
    path.write_text("3 2 1 2 5 1 100 200 7\n1\n" + CELLS)
    with pytest.warns(UserWarning, match="ambiguous"):
        read(path)


@pytest.mark.parametrize("names", ["x,y,value", "lon,lat,value"])
def test_an_empty_value_column_is_named(path, names):
    path.write_text(names + "\n0,0,\n1,0,\n0,1,NA\n")
    for options in {}, {"variable": "value"}, {"coords": "2,1"}:
        with pytest.raises(ValueError, match="'value' is empty"):
            read(path, **options)


def test_a_title_with_no_spacing_in_depth_has_its_spacing_first(path):
    path.write_text("3 2 1 5 5 1 10 10 0\n1\n" + CELLS)
    with pytest.warns(UserWarning, match="ambiguous"):
        assert read(path).x.values.tolist() == [10, 15, 20]
