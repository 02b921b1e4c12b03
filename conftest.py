"""Settings shared by the tests and the docstring examples."""

import os
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest

import jaxce

# The suite's time goes to compilation, and its small problems gain nothing from optimised code.
quick = " --xla_cpu_use_fusion_emitters=false" * (jax.__version_info__ < (0, 11))
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=1" + quick)
jax.config.update("jax_enable_x64", True)
matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def _example_names(doctest_namespace: dict) -> None:
    doctest_namespace.update(jax=jax, jnp=jnp, np=np, jaxce=jaxce)


@pytest.fixture(scope="session")
def real_data() -> Callable[[str], Path]:
    """The path of a real grid by its file name. The test is skipped if there is none."""

    def find(name: str) -> Path:
        path = Path(os.environ.get("JAXCE_DATA", "")) / name
        if not path.is_file():
            pytest.skip(f"Set JAXCE_DATA to a folder that holds {name}; see docs/benchmarks.md.")
        return path

    return find
