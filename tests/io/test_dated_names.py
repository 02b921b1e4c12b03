import numpy as np
import pytest

from jaxce.io.dated_names import find_date, find_dates, name_for_date

NAMES = {
    "ndvi_2020-01-05.tif": "2020-01-05",
    "20200105.tif": "2020-01-05",
    "b4_2020_01_05_v2.tif": "2020-01-05",
    "X2020.01.05": "2020-01-05",
    "sst_2020-01-05T10:30.nc": "2020-01-05T10:30",
    "sst_2020-01-05T10-30-15Z.nc": "2020-01-05T10:30:15",
    "rain_20200105T06.nc": "2020-01-05T06",
    "S2A_MSIL2A_20200105T101411_N0213_R022_T33UUP_20200106T112233.tif": "2020-01-05T10:14:11",
    "20200105090000-JPL-L4_GHRSST-v02.0-fv04.1.nc": "2020-01-05T09",
    "LC08_L2SP_190012_20200105_20200823_02_T1_B4.TIF": "2020-01-05",
    "MOD13Q1.A2020036.h12v10.061.2020328123456.tif": "2020-02-05",
    "MOD13Q1.061__250m_16_days_NDVI_doy2020005_aid0001.tif": "2020-01-05",
    "MOD13Q1.061_NDVI_doy2020005000000_aid0001.tif": "2020-01-05",
    "A20200052020012.L3m_8D_CHL.nc": "2020-01-05",
    "lai_2020_366.tif": "2020-12-31",
    "lai_2020_250m.tif": None,
    "chirps-v2.0.2020.03.tif": "2020-03",
    "temperature_202003.tif": "2020-03",
    "cover_2019.tif": "2019",
    "ndvi_2020-02-31.tif": None,
    "A2021366.tif": None,
    "scene_12.tif": None,
}


@pytest.mark.parametrize("name", NAMES)
def test_the_date_in_a_name(name):
    found = find_date(name)
    assert (found and found.date) == (NAMES[name] and np.datetime64(NAMES[name]))


def test_digits_after_a_date_are_a_time_only_if_the_days_repeat():
    def hours(*names):
        return [str(each.date)[11:16] for each in find_dates(names)]

    assert hours("a_20200105_0600.tif", "a_20200105_1230.tif") == ["06:00", "12:30"]
    assert hours("MOD.A2020005.0600.tif", "MOD.A2020005.1230.tif") == ["06:00", "12:30"]
    assert hours("a_20200105_1000.tif", "a_20200106_1000.tif") == ["00:00", "00:00"]


@pytest.mark.parametrize(
    ("stem", "date", "name"),
    [
        ("MOD.A2020005.h12", "2021-02-01", "MOD.A2021032.h12"),
        ("t_2020-01", "2020-05-01", "t_2020-05"),
        ("t_2020-01", "2020-05-17", "t_2020-05-17"),
        ("t_20200105_v2", "2020-05-17T06:30", "t_2020-05-17T063000_v2"),
        ("first", "2020-05-17", "first_2020-05-17"),
    ],
)
def test_a_new_date_is_spelt_as_the_old_one_if_it_can_be(stem, date, name):
    assert name_for_date(stem, np.datetime64(date, "ns")) == name
