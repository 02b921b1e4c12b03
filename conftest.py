"""Settings shared by the tests and the docstring examples."""

import gc
import os
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
from real_scenes import data_file

import jaxce
from jaxce import thresholds

# The suite's time goes to compilation, and its small problems gain nothing from optimised code.
quick = " --xla_cpu_use_fusion_emitters=false" * (jax.__version_info__ < (0, 11))
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=1" + quick)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
matplotlib.use("Agg")
MOST_MAPPINGS = 55_000


@pytest.fixture(autouse=True)
def _example_names(doctest_namespace: dict) -> None:
    doctest_namespace.update(jax=jax, jnp=jnp, np=np, jaxce=jaxce)


@pytest.fixture(autouse=True)
def _release_compiled_programs() -> None:
    """Drop the compiled programs before they use up the process's memory mappings.

    Linux allows 65,530, one test can add thousands, and at the limit XLA crashes the process.
    """
    mappings = Path("/proc/self/maps")
    if mappings.exists() and mappings.read_bytes().count(b"\n") > MOST_MAPPINGS:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def without_profiles(monkeypatch: pytest.MonkeyPatch) -> None:
    """Keep Wald's intervals, in a test of something else that would wait for many profiles."""
    monkeypatch.setattr(thresholds, "PROFILED_PARAMETERS", 0)


@pytest.fixture(scope="session")
def real_data() -> Callable[[str], Path]:
    """The path of a real grid by its file name. The test is skipped if there is none."""

    def find(name: str) -> Path:
        try:
            return data_file(name)
        except FileNotFoundError as error:
            pytest.skip(str(error))

    return find
