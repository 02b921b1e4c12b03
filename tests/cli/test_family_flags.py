"""The flags ``--family``, ``--exposure``, ``--trials``, ``--bounds`` and ``--quantiles``."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scenes import KNOWN, scene

import jaxce
from jaxce.cli.reporting import report
from jaxce.workflow.data.suitability import describe_pile_up

FIXTURE = Path(__file__).parents[1] / "fixtures" / "fit-version-3-family.json"
FIXED, COVARIANCE = "--covariance 'exponential(variance=0.25, range=3)'", jaxce.Exponential(0.25, 3)
AREA = (1 + scene().x % 3 + 0 * scene().y).transpose("y", "x").rename("area")
COUNTS = (AREA * np.exp(scene() / 4 - 5)).round().rename("trees")


@pytest.fixture
def files(run):
    packing = {"trees": {"dtype": "uint8", "_FillValue": 255}}
    xr.merge([COUNTS, AREA]).to_netcdf("both.nc", encoding=packing)
    AREA.to_netcdf("area.nc")
    xr.merge([COUNTS, AREA]).to_dataframe().dropna().to_csv("plots.csv")
    shutil.copy(FIXTURE, "model.json")


def filled_in_python(data=COUNTS, covariance=COVARIANCE, **keywords):
    return jaxce.fill(data, covariance, progress=False, **keywords)


@pytest.mark.parametrize(
    ("flags", "keywords"),
    [
        ("--family Poisson --exposure area", {"family": "poisson", "exposure": AREA}),
        ("--family poisson --exposure area.nc", {"family": "poisson", "exposure": AREA}),
        ("--family binomial --trials 30", {"family": "binomial", "trials": 30}),
    ],
)
def test_bytes_are_filled_as_in_python(flags, keywords, run, files):
    run(f"fill both.nc --variable trees {FIXED} {flags} --quantiles 0.1,0.9 -o out.nc")
    expected = filled_in_python(quantiles=(0.1, 0.9), **keywords)
    xr.testing.assert_allclose(xr.load_dataset("out.nc"), expected)


@pytest.mark.parametrize(("text", "bounds"), [("-2,", (-2, None)), ("-2,1", (-2, 1))])
def test_bounds_may_be_negative_or_open(text, bounds, run):
    (data := (scene() - 20).clip(*bounds)).to_netcdf("cut.nc")
    run(f"fill cut.nc {FIXED} --bounds {text} -o out.nc")
    assert_allclose(xr.load_dataset("out.nc").filled, filled_in_python(data, bounds=bounds).filled)


def test_slices_have_quantiles(run):
    xr.concat([COUNTS, COUNTS + 1], "day").to_netcdf("days.nc")
    run(f"fill days.nc {FIXED} --family poisson --slices day --quantiles 0.5 -o out.nc")
    assert xr.load_dataset("out.nc").quantiles.shape == (1, 2, *COUNTS.shape)


@pytest.mark.long
def test_the_quantiles_for_the_figure_are_not_written(run):
    COUNTS.values[4].tofile("row.txt", "\n")
    run(f"fill row.txt {FIXED} --family poisson --quantiles 0.5 -o out.csv --plot out.png")
    assert list(pd.read_csv("out.csv"))[-2:] == ["observed", "quantile_0.5"]


def test_a_saved_fit_brings_its_family(run, files):
    expected = jaxce.load(FIXTURE).fill(COUNTS, exposure=AREA, progress=False)
    for name, flag in ("plain", ""), ("same", "--family poisson"):
        run(f"fill both.nc --variable trees --model model.json --exposure area {flag} -o {name}.nc")
        assert_allclose(xr.load_dataset(f"{name}.nc").filled, expected.filled)


def test_fit_takes_a_family_with_fixed_parameters(run):
    family = "student(degrees_of_freedom=3, scale=0.5)"
    printed = run(f"fit scene.nc --covariance '{KNOWN}' --family '{family}' --json").stdout
    stored = json.loads(printed)["setting"]["family"]
    assert stored == {"class": "Student", "degrees_of_freedom": 3, "scale": 0.5}


def test_sites_and_maps_get_their_own_exposure_or_else_one(run, files):
    start = f"fill plots.csv --points {FIXED} --family poisson --quantiles 0.9"
    Path("sites.csv").write_text("y,x,area\n5.5,5.5,1\n5.5,5.5,10\n")
    run(f"{start} --exposure area --at sites.csv -o out.csv")
    table = pd.read_csv("out.csv")
    assert list(table)[-3:] == ["mean", "sd", "quantile_0.9"]
    assert_allclose(table["mean"][1], 10 * table["mean"][0])
    said = run(f"{start} --exposure area --like area.nc -o one.nc").stdout
    assert "takes its exposure as 1." in said
    run(f"{start} --exposure area=area.nc --like area.nc -o own.nc")
    one, own = xr.load_dataset("one.nc"), xr.load_dataset("own.nc")
    assert_allclose(own.filled, one.filled * AREA)
    assert_allclose(one.filled.sel(y=5.5, x=5.5), table["mean"][0], rtol=0.02)
    assert own.quantiles.dims == ("quantile", "y", "x")


@pytest.mark.parametrize(
    ("flags", "cause", "status"),
    [
        ("--family gamma", "'gamma' is not one of gaussian, poisson", 2),
        ("--family 'student(nu=3)'", "no parameter 'nu'", 2),
        ("--family 'student(3)'", "is not like 'student(degrees_of_freedom=3)'", 2),
        ("--family 'student(scale=0)'", "scale must be positive", 2),
        ("--bounds 0", "is not LOWER,UPPER", 2),
        ("--bounds 1,0", "no lower bound that lies below", 2),
        ("--quantiles 5,95", "between 0 and 1", 2),
        ("--exposure 2", "--exposure applies only to --family poisson.", 1),
        ("--family binomial", "binomial needs --trials. For flags, use --family bernoulli.", 1),
        ("--family poisson --bounds 0,", "--bounds apply to Gaussian data, and not to --family", 1),
        ("--family poisson --exposure -1", "--exposure is negative", 1),
        ("--family poisson --exposure absent", "--exposure absent is neither a file nor", 1),
        ("--model model.json", "pass these data's with --exposure.", 1),
        ("--model model.json --family gaussian", "--family contradicts --model", 2),
        ("--model model.json --bounds 0,", "--bounds contradicts --model", 2),
        ("--model model.json --trials 9", "--trials applies only to --family binomial.", 1),
    ],
)
def test_refusals_name_the_flag(flags, cause, status, refused, files):
    assert cause in refused(f"fill both.nc --variable trees {flags} -o out.nc", status)


def test_the_warning_of_a_pile_up_names_the_flag(capsys):
    report("Warning", describe_pile_up(np.arange(5) - 0.5, np.array([50, 1, 1, 1, 1]), None))
    assert "--bounds -0.5,None or, for counts, --family poisson." in capsys.readouterr().err
