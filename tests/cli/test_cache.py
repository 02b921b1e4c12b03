"""The command's cache of compiled programs."""

import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import pytest
import xarray as xr
from scenes import scene

import jaxce
from jaxce.cli import setup


@pytest.mark.filterwarnings("default")
def test_the_cache_is_on_unless_the_user_chose_otherwise(tmp_path, monkeypatch):
    folders = []
    monkeypatch.setattr(jax.config, "update", lambda *_: None)
    monkeypatch.setattr(setup, "keep_programs_in", folders.append)
    monkeypatch.setattr("platformdirs.user_cache_path", lambda *_, **__: tmp_path)
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "")
    setup.use_compilation_cache()
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    setup.use_compilation_cache()
    monkeypatch.setattr(type(jax.config), "jax_enable_compilation_cache", False)
    setup.use_compilation_cache()
    assert folders == [tmp_path]


def test_a_folder_that_cannot_be_made_is_no_error(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setattr("platformdirs.user_cache_path", lambda *_, **__: tmp_path / "file" / "x")
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    setup.use_compilation_cache()
    assert sys.modules["jaxce.compilation.programs"].active is None


@pytest.mark.long
@pytest.mark.skipif(sys.platform != "linux", reason="moves the cache by XDG_CACHE_HOME")
def test_runs_share_programs_and_survive_damage(tmp_path):
    variables = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    variables |= {
        "XDG_CACHE_HOME": str(tmp_path),
        "JAX_LOG_COMPILES": "1",
        "JAX_NUM_CPU_DEVICES": "2",
    }
    for number in (0, 1):
        scene(number).to_netcdf(tmp_path / f"{number}.nc")

    def fill(*numbers):
        """Fill these scenes at once. Return the last one's maps, and what it traced."""
        runs = []
        for number in numbers:
            output = tmp_path / f"out{number}.nc"
            line = [sys.executable, "-m", "jaxce", "fill", tmp_path / f"{number}.nc", "-o", output]
            line += [
                "--covariance",
                "exponential+nugget",
                "--draws",
                "40",
                "--overwrite",
                "--quiet",
            ]
            with output.with_suffix(".log").open("w") as log:
                root = Path(jaxce.__file__).parent.parent
                runs.append(subprocess.Popen(line, env=variables, stderr=log, cwd=root))
        assert not any([run.wait() for run in runs])  # noqa: C419
        log = output.with_suffix(".log").read_text()
        assert "Error" not in log
        return xr.load_dataset(output), set(re.findall(r"Compiling jit\((\w+)\)", log))

    fill(0, 1)
    for path in (tmp_path / "jaxce").iterdir():
        path.write_bytes(path.read_bytes()[:-1])
    fresh, traced = fill(1)
    loaded, traced_again = fill(1)
    xr.testing.assert_equal(loaded, fresh)
    assert len(traced) > 8 and traced_again <= {"stage", "_threefry_seed"}, traced_again
