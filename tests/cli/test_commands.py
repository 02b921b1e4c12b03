import json
import os
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scenes import KNOWN, MODEL, SHAPE, kriged, scene

import jaxce

FIT = f"--covariance {MODEL} --quiet"
FILL = f"--covariance '{KNOWN}' --quiet"


def strict(text):
    return json.loads(text, parse_constant=pytest.fail)


def test_fill_writes_maps_a_record_and_a_figure(run):
    result = run(f"fill scene.nc -o out.nc --covariance {MODEL} --draws 2 --seed 7 --plot out.png")
    assert "108 observed, 12 filled" in result.stdout and "Log-likelihood" in result.stdout
    out = xr.load_dataset("out.nc")
    used = map(float, re.findall(r"=([\d.]+)", out.jaxce_covariance))
    np.testing.assert_allclose(out.filled, kriged(scene(), *used), atol=1e-4)
    fit = jaxce.fit(scene(), jaxce.Exponential(), seed=7, progress=False)
    at_maximum = kriged(scene(), fit.params["variance"], fit.params["range"])
    assert (((out.filled - at_maximum) / out.sd.where(out.sd > 0)) ** 2).mean() < 0.02**2
    assert out.draws.shape == (2, *SHAPE) and out.y.equals(scene().y) and out.sd.units == "m"
    assert (out.jaxce_seed, out.jaxce_converged, out.input_source) == (7, 1, "simulated")
    in_python = jaxce.fill(scene(), jaxce.Exponential(), seed=7, progress=False)
    assert out.jaxce_covariance == in_python.jaxce_covariance and out.jaxce_map_movement <= 0.02
    assert Path("out.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.usefixtures("without_profiles")
def test_a_saved_model_fills_as_the_fit_does(run):
    printed = run(f"fit scene.nc --json -o model.json --seed 3 {FIT}").stdout
    assert strict(printed) == strict(Path("model.json").read_text())
    assert run("fill scene.nc -o saved.nc --model model.json --draws 2 --denoise -q").output == ""
    # A fill that denoises does not stop early, so it too is at the maximum.
    run(f"fill scene.nc -o direct.nc --seed 3 --draws 2 --denoise {FIT}")
    saved, direct = xr.load_dataset("saved.nc"), xr.load_dataset("direct.nc")
    np.testing.assert_allclose(saved.draws, direct.draws, atol=1e-4)
    assert saved.attrs == direct.attrs


def test_a_fit_that_did_not_converge_says_so_everywhere(run):
    stalled = f"{FIT} --max-iterations 1"
    result = run(f"fit scene.nc --json -o model.json {stalled}", 3)
    assert strict(result.stdout)["converged"] is False
    assert "did not converge" in result.stderr and "--max-iterations" in result.stderr
    assert all(line.startswith("Warning: ") for line in result.stderr.splitlines())
    run("fill scene.nc -o out.nc --model model.json -q", 3)
    out = xr.load_dataset("out.nc")
    assert out.jaxce_converged == 0 and "did not converge" in out.jaxce_warnings
    assert strict(run(f"validate scene.nc --json {stalled}", 3).stdout)["converged"] is False


def test_validate_gives_the_scores_of_the_function(run):
    scores = jaxce.validate(scene(), jaxce.Exponential(), progress=False)
    assert strict(run(f"validate scene.nc --json {FIT}").stdout) == scores | {"converged": True}
    assert f"{scores['rmse']:.4g}" in run(f"validate scene.nc {FIT}").stdout


@pytest.mark.parametrize("source", ["land", "land.npy", "both.nc:land"])
def test_a_mask_comes_from_a_variable_or_a_file(run, source):
    land = xr.zeros_like(scene(), "int8").where(scene().x < 7, 1)
    xr.Dataset({"height": scene(), "land": land}).to_netcdf("both.nc")
    np.save("land.npy", land.values)
    run(f"fill both.nc --variable height --mask {source} -o out.nc {FILL}")
    expected = np.where(land, np.nan, kriged(scene().where(land == 0)))
    np.testing.assert_allclose(xr.load_dataset("out.nc").filled, expected, atol=1e-4)


@pytest.mark.long
def test_covariates_go_beside_a_polynomial_and_are_asked_for_again(run, refused):
    slope = xr.zeros_like(scene().fillna(0)) + np.random.default_rng(1).normal(size=SHAPE)
    slope.sortby("y").to_netcdf("slope.nc")
    trend = "--trend linear --covariate slope.nc"
    run(f"fit scene.nc -o model.json {trend} {FILL}")
    assert "--covariate" in refused("fill scene.nc -o out.nc --model model.json")
    run(f"fill scene.nc -o out.nc --model model.json {trend} --plot out.png")
    expected = kriged(scene(), covariates=[slope, *np.indices(SHAPE)])
    np.testing.assert_allclose(xr.load_dataset("out.nc").filled, expected, atol=1e-4)


@pytest.mark.parametrize("flag", ["--slices", "--replicates"])
def test_a_stack_is_filled_scene_by_scene(run, flag):
    xr.concat([scene(0), scene(1)], "time").to_netcdf("stack.nc")
    run(f"fill stack.nc {flag} TIME -o out.csv {FILL}")
    filled = pd.read_csv("out.csv").filled.to_numpy().reshape(2, *SHAPE)
    np.testing.assert_allclose(filled, [kriged(scene(0)), kriged(scene(1))], atol=1e-4)


def test_a_transform_reaches_the_fill(run):
    run(f"fill scene.nc --transform sqrt -o out.nc {FILL}")
    expected = jaxce.fill(scene(), jaxce.Exponential(4, 3), transform="sqrt", progress=False)
    np.testing.assert_allclose(xr.load_dataset("out.nc").filled, expected.filled)


@pytest.mark.long
def test_spacing_and_denoise_reach_the_fill(run):
    model = "exponential(4, 6) + nugget(1)"
    run(f"fill scene.nc --spacing 2,1 --denoise --covariance '{model}' -o out.nc")
    known = jaxce.Exponential(4, 6) + jaxce.Nugget(1)
    expected = jaxce.fill(scene(), known, spacing=(2, 1), denoise=True, progress=False)
    np.testing.assert_allclose(xr.load_dataset("out.nc").filled, expected.filled)


def test_simulate_has_the_covariance_and_follows_its_seed(run):
    line = f"simulate --shape 10,12 --spacing 2,0.5 --covariance '{KNOWN}' --num 400"
    run(f"{line} --seed 1 -o first.nc --plot first.png")
    run(f"{line} --seed 1 -o again.nc")
    run(f"{line} --seed 2 -o other.nc")
    first, again, other = (xr.load_dataset(f"{n}.nc").draws for n in ("first", "again", "other"))
    assert first.equals(again) and not first.equals(other) and first.dtype == np.float64
    for dim, step in ("y", 2.0), ("x", 0.5):
        each = (first.diff(dim) ** 2 / 2).mean(("y", "x"))
        assert abs(each.mean() - 4 * (1 - np.exp(-step / 3))) < 4 * each.std() / 20
        assert first[dim][1] == step


def test_an_earlier_output_can_be_an_input(run):
    xr.concat([scene(0), scene(1)], "draw").to_netcdf("draws.nc")
    run(f"fill draws.nc --replicates draw --draws 2 -o out.nc {FILL}")
    assert xr.load_dataset("out.nc").draws.dims == ("draw", "input_draw", "y", "x")


@pytest.mark.long
def test_mcmc_too_short_to_mix_does_not_pass(run):
    line = f"--method mcmc --max-iterations 30 {FIT}"
    result = run(f"fill scene.nc -o out.nc --draws 1 --plot out.png {line}", 3)
    assert "Raise --max-iterations" in result.stderr
    out = xr.load_dataset("out.nc")
    assert out.jaxce_method == "mcmc" and not out.jaxce_converged and out.filled.notnull().all()
    assert "range" in strict(run(f"fit scene.nc --json {line}", 3).stdout)["r_hat"]


@pytest.mark.long
def test_the_demo_scores_what_it_hid(run, refused):
    printed = run("demo").stdout
    out = xr.load_dataset("jaxce-demo.nc")
    scores = jaxce.scores(out.truth, out.filled, out.sd)
    assert scores["cells"] == out.truth.size // 4 and f"{scores['rmse']:.4g}" in printed
    assert scores["rmse"] < out.truth.std() / 2 and 0.9 < scores["coverage"] < 0.99
    assert os.path.getsize("jaxce-demo.png") and "--overwrite" in refused("demo")


@pytest.mark.long
def test_a_fill_can_have_the_uncertainty_of_the_parameters(run):
    printed = run("fill scene.nc -o out.nc --parameter-uncertainty --covariance exponential").stdout
    assert xr.load_dataset("out.nc").attrs["jaxce_mixed_covariances"] == 8
    assert "Use fit for profile intervals" in printed
