import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scenes import KNOWN, scene

import jaxce
from jaxce.cli.flags import METHODS
from jaxce.estimate.estimators import ESTIMATORS
from jaxce.thresholds import KRIGING_BYTES_PER_CELL

FILL = "fill scene.nc -o out.nc"
SIMULATE = f"simulate -o out.nc --covariance '{KNOWN}'"


@pytest.fixture
def no_fit(monkeypatch):
    monkeypatch.setattr(jaxce, "fit", lambda *_, **__: pytest.fail("The fit began."), raising=False)


@pytest.mark.parametrize(
    ("line", "status", "cause"),
    [
        ("fill absent.nc -o out.nc", 1, "Cannot read absent.nc"),
        ("fill scene.nc", 2, "--output"),
        ("fill scene.nc -o out.xlsx", 1, ".nc, .tif or .csv"),
        ("fill scene.nc -o absent/out.nc", 1, "no folder"),
        ("fill scene.nc -o ./scene.nc --overwrite", 1, "is an input"),
        (f"{FILL} --plot absent/out.png", 1, "no folder"),
        (f"{FILL} --plot out.doc", 1, ".png"),
        (f"{FILL} --drawz 3", 2, "--draws"),
        (f"{FILL} --draws -1", 2, "--draws"),
        (f"{FILL} --draws 9999999999999", 1, "GB"),
        (f"{FILL} --covariance matren", 2, "no family 'matren'"),
        (f"{FILL} --variable depth", 1, "height"),
        (f"{FILL} --mask land", 1, "neither a file nor a variable"),
        (f"{FILL} --mask scene.nc:land", 1, "no single variable 'land'"),
        (f"{FILL} --covariate height", 1, "missing or infinite"),
        (f"{FILL} --spacing 1,2,3", 1, "3 entries"),
        (f"{FILL} --spacing 0", 2, "positive"),
        (f"{FILL} --slices time", 1, "no dimension 'time'"),
        (f"{FILL} --slices y --replicates x", 2, "not both"),
        (f"{FILL} --model scene.nc", 1, "not a saved fit"),
        (f"{FILL} --model model.json --covariance matern", 2, "does not go with --model"),
        (f"{FILL} --max-cells 100", 1, "--max-cells"),
        (f"{FILL} --method mcmc --replicates y", 2, "mcmc"),
        ("fit scene.nc --json -o model.nc", 1, ".json"),
        ("fit scene.nc -o model.json --method mcmc", 2, "posterior"),
        (f"{SIMULATE} --shape 200000,200000", 1, "200,000 x 200,000"),
        (f"{SIMULATE} --shape 99999999999999999999999", 1, "beyond the limit"),
        (f"{SIMULATE} --shape 8.5", 2, "whole numbers"),
        (f"{SIMULATE} --shape 2,2,2,2,2", 1, "1 to 4"),
        (f"{SIMULATE} --shape 4,4,4 -o out.tif", 1, "two axes"),
        (f"{SIMULATE} --shape 8 --covariance matern", 1, "no value for variance"),
        (f"{SIMULATE} --shape 8 --covariance auto", 2, "needs data"),
        ("fil", 2, "No such command"),
    ],
)
def test_bad_input_is_one_line_before_any_fit(refused, no_fit, line, status, cause):
    assert cause in refused(line, status)
    assert not os.environ.get("JAXCE_MAX_CELLS")


@pytest.mark.parametrize("name", ["out.nc", "out.png"])
def test_a_file_is_replaced_only_when_asked(run, refused, name):
    Path(name).write_text("mine")
    line = f"{FILL} --covariance '{KNOWN}'" + " --plot out.png" * (name == "out.png")
    assert "--overwrite" in refused(line)
    run(f"{line} --overwrite")
    assert Path(name).stat().st_size > 1000


def test_grids_that_only_claim_to_be_huge_are_refused(refused):
    Path("huge.asc").write_text(
        "ncols 200000\nnrows 200000\nxllcorner 0\nyllcorner 0\ncellsize 1\n1\n"
    )
    Path("huge.csv").write_text("x,y,value\n0,0,1\n1,1,2\n199999,199999,3\n")
    with open("huge.npy", "wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (200_000, 200_000)}
        np.lib.format.write_array_header_1_0(file, header)
    for name in "huge.asc", "huge.csv", "huge.npy":
        assert "200,000 x 200,000 cells needs about" in refused(f"fill {name} -o out.nc")


def test_ctrl_c_while_writing_leaves_the_old_file(refused, monkeypatch):
    def interrupted(dataset, path, **_):
        Path(path).write_text("half")
        raise KeyboardInterrupt

    scene().to_netcdf("out.nc")
    monkeypatch.setattr(xr.Dataset, "to_netcdf", interrupted)
    assert "Interrupted" in refused(f"{FILL} --covariance '{KNOWN}' --overwrite --quiet", 130)


def test_a_fault_of_ours_is_one_line_too(run, monkeypatch):
    monkeypatch.setattr("jaxce.cli.filling.fit_and_fill", lambda *_: {}["key"])
    (line,) = run(FILL, 1).stderr.splitlines()
    assert "KeyError" in line and "JAXCE_TRACEBACK" in line


def test_the_methods_offered_are_those_that_exist():
    assert set(METHODS) == set(ESTIMATORS)


def test_help_loads_no_large_library():
    command = [sys.executable, "-X", "importtime", "-m", "jaxce", "fill", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.split("|")[-1].strip() for line in result.stderr.splitlines()}
    assert "Usage: jaxce fill" in result.stdout and "click" in loaded
    assert not loaded & {"jax", "xarray", "pandas", "matplotlib", "numpyro", "optax"}


def test_memory_for_the_fit_is_checked_at_the_header_and_slices_need_less(
    run, refused, monkeypatch
):
    xr.concat([scene(0), scene(1)], "time").to_netcdf("stack.nc")
    monkeypatch.setattr(
        "jaxce.io.limits.machine_memory", lambda: 1.5 * scene().size * KRIGING_BYTES_PER_CELL
    )
    line = f"fill stack.nc -o out.nc --covariance '{KNOWN}'"
    # Only the reader puts the file's name first.
    assert refused(line).startswith("Error: stack.nc: A grid of 2 x 10 x 12 cells")
    run(f"{line} --slices time")
