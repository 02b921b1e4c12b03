import numpy as np
import pandas as pd
import pytest

import jaxce
from jaxce.io.options import Options
from jaxce.io.table import split_table
from jaxce.workflow.data.table_grid import ScatteredError, UnevenGridError
from jaxce.workflow.data.table_points import PointTable, with_usual_names

STATIONS = pd.DataFrame(np.random.default_rng(0).uniform(0, 3e5, (20, 3)), columns=["x", "y", "v"])


@pytest.mark.parametrize(
    "frame",
    [
        STATIONS,
        STATIONS.round(),
        pd.concat([STATIONS.round(-3)] * 2),
        STATIONS.assign(x=STATIONS.x.where(STATIONS.index != 3)),
        pd.concat([STATIONS.round().assign(date=f"2020-01-0{day}") for day in (1, 2)]),
    ],
    ids=["plain", "rounded", "repeated", "unplaced", "dated"],
)
def test_scattered_tables_are_sent_to_points(frame, tmp_path):
    frame.to_csv(tmp_path / "table.csv", index=False)
    with pytest.raises(ScatteredError, match=r"jaxce\.Points") as caught:
        jaxce.read(tmp_path / "table.csv")
    assert not isinstance(caught.value, UnevenGridError)
    with pytest.raises(ValueError, match=r"jaxce\.Points\. "):
        jaxce.fit(frame)


@pytest.mark.parametrize(
    ("names", "usual"),
    [
        ("Xloc Yloc Cd", "x y Cd"),
        ("POINT_Y POINT_X", "y x"),
        ("decimalLatitude decimalLongitude", "lat lon"),
        ("UTM_E UTM_N", "x y"),
        ("Xloc Yloc Long lat", "Xloc Yloc long lat"),
        ("x_old x_new y_old", "x_old x_new y_old"),
    ],
)
def test_headings_tell_the_axes(names, usual):
    assert with_usual_names(names.split()) == usual.split()


@pytest.mark.parametrize(
    "text",
    [
        "date,x,v\n2020-03-01,1,2\nNA,2,3",
        "time,x,v\n20200301,1,2\n,2,3",
        "year,month,x,v\n2020,3,1,2\n2020,,2,3",
    ],
)
def test_dates_may_be_missing(text):
    table = PointTable.of(split_table(text.split("\n"), Options()), Options())
    coordinates = table.coordinates(table.axes(None, []), None)
    assert coordinates.known.tolist() == [True, False]
    assert next(iter(coordinates.columns.values()))[0] == np.datetime64("2020-03-01")
