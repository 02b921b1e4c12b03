import datetime

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxce

openpyxl = pytest.importorskip("openpyxl")


@pytest.fixture
def workbook(tmp_path):
    def workbook(**sheets):
        book = openpyxl.Workbook()
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return workbook


@pytest.mark.parametrize("decimal", [None, ","])
def test_the_only_sheet_with_numbers_is_read_as_a_table(workbook, decimal):
    days = [datetime.datetime(2020, 1, day) for day in (1, 2, 3)]
    rows = zip(days, [1.234, "#N/A", 1e-20], ['a "b', "c\td\ne", None], strict=True)
    path = workbook(Notes=[["Read me"]], Data=[["Title"], [], ["date", "flow (l)", "note"], *rows])
    data = jaxce.read(path, decimal=decimal)
    assert_array_equal(data, [1.234, np.nan, 1e-20])
    assert data.units == "l" and data.date.dt.day.values.tolist() == [1, 2, 3]


def test_a_sheet_is_chosen_by_name_or_number(workbook):
    path = workbook(A=[[1.5, 7], [None, 3.5]], B=[[9.5, 2], [4, None]])
    assert_array_equal(jaxce.read(path, sheet="a"), [[1.5, 7], [np.nan, 3.5]])
    assert_array_equal(jaxce.read(path, sheet=3), [[9.5, 2], [4, np.nan]])
    for sheet, message in (None, "several sheets"), ("C", "no sheet 'C'"), (1, "is empty"):
        with pytest.raises(ValueError, match=message):
            jaxce.read(path, sheet=sheet)


def test_a_formula_without_a_result_is_a_gap_aloud(workbook):
    with pytest.warns(UserWarning, match="first in B2"):
        data = jaxce.read(workbook(A=[[1.5, 7], [2.5, "=A1+1"]]))
    assert np.isnan(data[1, 1])


def test_a_damaged_workbook_says_so(workbook):
    path = workbook(A=[[1.5]])
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(ValueError, match="cannot be read as a workbook"):
        jaxce.read(path)
