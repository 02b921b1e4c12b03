import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxce.workflow.data.reading import read

MATRIX = np.array([[1.5, 2.25, -3.0], [1200.5, np.nan, 6.0], [7.0, 8.5, 9.0]])
ROWS = "1.5,2.25,-3\n1200.5,,6\n7,8.5,9\n"
POINTS = (
    "x,y,value\n1.5,30,9\n0.5,10,1.5\n1,10,2.25\n1.5,10,-3\n"
    "0.5,20,1200.5\n1.5,20,6\n0.5,30,7\n1,30,8.5\n"
)
SAVED_AS = {
    "clean": lambda text: text,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.replace(",", "\t").encode("utf-16"),
    "unmarked UTF-16": lambda text: text.encode("utf-16-be"),
    "code page": lambda text: ("Température\n" + text).encode("cp1252"),
    "old line ends": lambda text: text.replace("\n", "\r"),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "spaces": lambda text: text.replace(",,", ",NA,").replace(",", "  "),
    "spaces and commas": lambda text: (
        text.replace(",,", ",NA,").replace(",", " ").replace(".", ",")
    ),
    "thousands": lambda text: text.replace("1200.5", '"1,200.5"'),
    "capitals": lambda text: text.upper(),
    "title": lambda text: "Survey of plots, 2024\n\n" + text,
    "padded title": lambda text: "Survey,,\n,,\n" + text + ",,\n\n",
    "empty lines": lambda text: text.replace("\n", "\n\n"),
    "trailing separator": lambda text: text.replace("\n", ",\n"),
    "declared separator": lambda text: "sep=|\n" + text.replace(",", "|"),
    "comments": lambda text: "# by hand\n" + text.replace(",,", ",#N/A,"),
    "total": lambda text: text + "Total,1,2\n",
}

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture
def table(tmp_path):
    def load(content, name="table.csv", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read(tmp_path / name, **options)

    return load


@pytest.mark.parametrize("form", SAVED_AS)
@pytest.mark.parametrize("text", [ROWS, "V1,V2,V3\n" + ROWS, POINTS], ids=["bare", "named", "xyz"])
def test_a_table_as_people_save_it_reads_as_the_clean_one(table, text, form):
    data = table(SAVED_AS[form](text))
    assert_array_equal(data, MATRIX)
    assert data.dims == (("y", "x") if text == POINTS else ("dim_0", "dim_1"))


@pytest.mark.parametrize(
    "text",
    [
        pd.DataFrame(MATRIX).to_csv(),
        pd.DataFrame(MATRIX).to_csv(index=False),
        '"","V1","V2","V3"\n"1",1.5,2.25,-3\n"2",1200.5,NA,6\n"3",7,8.5,9\n',
        '"V1" "V2" "V3"\n"1" 1.5 2.25 -3\n"2" 1200.5 NA 6\n"3" 7 8.5 9\n',
        "y\\x,0.5,1,1.5\n10,1.5,2.25,-3\n20,1200.5,,6\n30,7,8.5,9\n",
        "V1,V2,V3\n-,-,-\n" + ROWS,
        "V1,V2,V3,Remarks\n" + ROWS.replace("\n", ",fine\n"),
        "V3,V2,V1\n-3,2.25,1.5\n6,,1200.5\n9,8.5,7\n",
        "# " + POINTS,
        POINTS.replace("value\n", "value\nm,m,K\n"),
    ],
)
def test_labels_are_not_taken_for_data(table, text):
    assert_array_equal(table(text), MATRIX)


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("1,2,3\n4,5,6\n7,8,9\n", [[1, 2, 3], [4, 5, 6], [7, 8, 9]]),
        (",2,3\n4,5,9\n7,8,1\n1,1,2\n", [[np.nan, 2, 3], [4, 5, 9], [7, 8, 1], [1, 1, 2]]),
        ("5,2,3\n,,\n7,8,1\n", [[5, 2, 3], [np.nan] * 3, [7, 8, 1]]),
        ("level\n1.5\n\n2.5\n3.5\n4\n", [1.5, np.nan, 2.5, 3.5, 4]),
        ("year,month,v\n2000,11,1\n2000,12,2\n2001,2,3\n", [1, 2, np.nan, 3]),
        ("km,v\n0,5\n2,6.5\n4,4\n", [5, 6.5, 4]),
        ("x,y\n0,5\n1,6.5\n3,4\n", [5, 6.5, np.nan, 4]),
        ("x,y,z\n0,0,1\n1,0,2\n0,1,3\n", [[1, 2], [3, np.nan]]),
        ("x,y,z,v\n0,0,0,1\n0,0,1,2\n1,0,0,3\n1,0,1,4\n", [[[1, 3]], [[2, 4]]]),
        ("lon,lat,v\n179,0,1\n-180,0,2\n-179,0,3\n", [[1, 2, 3]]),
        ("x,v\n0.1,1\n0.2,2\n0.30000000000000004,3\n0.5,4\n", [1, 2, 3, np.nan, 4]),
    ],
)
def test_small_tables(table, text, values):
    assert_array_equal(table(text), values)


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d",
        "%Y%m%d",
        "%Y%m%d.0",
        "%d/%m/%Y",
        "%m/%d/%Y",
        "%d.%m.%Y",
        "%d %b %Y",
        "%Y-%m-%dT%H:%MZ",
    ],
)
def test_dates_in_any_spelling(table, form):
    days = pd.date_range("2024-01-04", periods=5, freq="7D")
    data = table("Date,v\n" + "".join(f"{days[day]:{form}},{day}\n" for day in (4, 0, 1, 2)))
    assert_array_equal(data, [0, 1, 2, np.nan, 4])
    assert_array_equal(data.date, days)


def test_options_settle_what_is_ambiguous(table):
    dated = "date,v\n01/02/2024,1\n01/03/2024,2\n"
    assert table(dated, day_first=True).date[0] == np.datetime64("2024-02-01")
    assert table(dated, day_first=False).date[0] == np.datetime64("2024-01-02")
    assert_array_equal(table("x\tv\n0\t1,234\n1\t2,500\n", decimal="."), [1234, 2500])
    assert_array_equal(table("x\tv\n0\t1,234\n1\t2,500\n", decimal=","), [1.234, 2.5])
    assert table("x,поле\n0,1.5\n1,2\n".encode("cp1251"), encoding="cp1251").name == "поле"
    bare = POINTS.partition("\n")[2]
    assert_array_equal(table(bare, coords="2,1"), MATRIX)
    assert_array_equal(table(bare, "table.xyz"), MATRIX)
    assert table(bare, coords="none").shape == (8, 3)
    named = table(POINTS.replace("x,y", "Across (m),Up"), coords=["up", "across"], variable="VALUE")
    assert_array_equal(named, MATRIX)
    assert named.across.attrs == {"units": "m"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (POINTS + "1,10,5\n", "Lines 4 and 10 repeat"),
        (POINTS + "0.8,10,5\n", "'x' are not evenly"),
        (POINTS + "1,15,5\n", "15 is off the regular grid"),
        (POINTS + "1,20", "Line 10 .* truncated"),
        (POINTS + "1,20,5,5\n", "Line 10 has 4 fields"),
        (POINTS + ",20,5\n", "Line 10 has no value"),
        (POINTS.replace("2.25", "2.25\0"), "Line 4 holds the control character"),
        (POINTS.replace("30,9", "30,about 9"), "Line 2: 'about 9'"),
        (POINTS.partition("\n")[2], "--coords 1,2"),
        (ROWS.replace("2.25", "2.2o"), "Line 1: '2.2o'"),
        (ROWS.replace(",,", ","), "Line 2"),
        ("x,y,a,b\n0,0,1,2\n1,0,2,3\n", r"\(a, b\).*--variable"),
        ("a,b,c,v\n0,0,1,2\n1,0,2,3\n", "--coords"),
        ("date,v\n01/02/2024,1\n01/03/2024,2\n", "--day-first"),
        ("date,v\n2024-13-01,1\n2024-01-14,2\n", "not a date"),
        ("x\tv\n0\t1,234\n1\t2,500\n", "--decimal"),
        ("v\n1,5\n2,5\n", "--decimal"),
        ("x,y,v\n0.11,0.52,1\n0.12,0.93,2\n0.57,0.53,3\n0.94,0.07,4\n", "scattered.*jaxce.Points"),
        ("My title\n1.5 2.5\n3.5 9.5\n1 2\n", "--coords"),
        ("x,y,value\n", "no rows"),
        ("<html><p>404</p></html>", "HTML"),
    ],
)
def test_faulty_or_ambiguous_tables_name_the_cause(table, text, message):
    with pytest.raises(ValueError, match=message):
        table(text)


def test_rounded_coordinates_are_accepted_aloud(table):
    cells = [0, 1, 2, 3, 4, 5, 6, 7, 9, 10, 11]
    with pytest.warns(UserWarning, match="rounding"):
        data = table("x,v\n" + "".join(f"{cell / 12:.2f},{cell}\n" for cell in cells))
    assert_allclose(data[cells], cells)


def test_three_points_cannot_claim_a_huge_grid(table):
    with pytest.raises(MemoryError, match="200,000 x 200,000"):
        table("x,y,v\n0,0,1\n1,1,2\n199999,199999,3\n")


def test_an_undeclared_sentinel_warns_and_nodata_removes_it(table):
    text = ROWS.replace(",,", ",-9999,")
    with pytest.warns(UserWarning, match="--nodata=-9999$"):
        table(text)
    assert_array_equal(table(text, nodata=-9999), MATRIX)
