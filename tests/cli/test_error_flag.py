"""The flag ``--error-sd``."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from error_oracle import DATA, ERRORS, assert_is_kriged, kriged
from scenes import KNOWN, scene

FIXTURE = Path(__file__).parents[1] / "fixtures" / "fit-version-3-errors.json"


@pytest.fixture
def files(run):
    data, errors = scene().copy(data=DATA), scene().copy(data=ERRORS).rename("error")
    xr.merge([data, errors]).to_netcdf("both.nc")
    errors.to_netcdf("errors.nc")
    shutil.copy(FIXTURE, "model.json")


@pytest.mark.parametrize("source", ["error", "errors.nc", "both.nc:error", "0.5"])
def test_errors_are_a_variable_a_file_or_a_number(source, run, files):
    run(f"fill both.nc --variable height --covariance '{KNOWN}' --error-sd {source} -o out.nc")
    out = xr.load_dataset("out.nc")
    errors = np.full(DATA.shape, 0.5) if source == "0.5" else ERRORS
    assert_is_kriged(out.filled, out.sd, kriged(errors=errors))


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--error-sd=-1", "--error-sd is negative"),
        ("--error-sd nan", "--error-sd is missing"),
        ("--error-sd absent", "--error-sd absent is neither a file nor a variable"),
        ("--error-sd 1 --method whittle", "--method whittle works on a spectrum"),
        ("--model model.json", "Pass these data's with --error-sd"),
    ],
)
def test_refusals_name_the_flag(flags, cause, refused, files):
    assert cause in refused(f"fill scene.nc {flags} -o out.nc")
