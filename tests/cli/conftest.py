import os
import shlex

import pytest
from click.testing import CliRunner
from scenes import scene

from jaxce.cli import main


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs a command in this process, in a folder that holds scene.nc, and checks its status."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("JAXCE_TRACEBACK", raising=False)
    # This keeps the command from turning on the user's own cache for all later tests.
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", os.environ.get("JAX_COMPILATION_CACHE_DIR", ""))
    scene().to_dataset().assign_attrs(source="simulated").to_netcdf("scene.nc")

    def run(line, status=0):
        result = CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result

    return run


@pytest.fixture
def refused(run):
    """The one line with which a command fails. It must leave the folder as it was."""

    def refused(line, status=1):
        before = {name: os.stat(name).st_mtime_ns for name in os.listdir()}
        result = run(line, status)
        assert {name: os.stat(name).st_mtime_ns for name in os.listdir()} == before
        (message,) = result.stderr.splitlines()
        assert message.startswith("Error: ") and "fault in jaxce" not in message
        assert not result.stdout
        return message

    return refused
