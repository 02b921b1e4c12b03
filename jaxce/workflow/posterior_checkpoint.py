"""Checkpoints of running chains. docs/bayes.md describes the format."""

import hashlib
import json
import os
import time
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions.transforms import biject_to

from jaxce.io.atomic import atomic_path, check_target
from jaxce.version import __version__
from jaxce.workflow.posterior_chains import Chains
from jaxce.workflow.posterior_model import SceneModel

FORMAT, VERSION = "jaxce-checkpoint", 1
INTERVAL = 30.0  # seconds


def digest(*arrays: Any) -> str:
    """A hash of the shapes and values, in which all NaNs are alike."""
    found = hashlib.sha256()
    for array in map(np.asarray, arrays):
        found.update(repr(array.shape).encode())
        found.update(np.where(np.isnan(array), np.inf, array).astype("<f8").tobytes())
    return found.hexdigest()


def prior_marks(model: SceneModel) -> list[float]:
    """Three points of each prior with their log densities, which tell it from another."""
    marks = []
    for _, prior in sorted(model.priors.items()):
        points = biject_to(prior.support)(np.array([-1.0, 0.25, 2.0]))
        marks += np.concatenate([points, prior.log_prob(points)]).tolist()
    return marks


def stored_name(path: tuple) -> str | None:
    """A leaf's name in the file; None for a solver's cache, which is computed again."""
    name = "state/" + jax.tree_util.keystr(path, simple=True, separator="/")
    return None if "/solver/cache/" in name else name


def is_key(leaf: Any) -> bool:
    """Whether this is a random key."""
    return jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


class Checkpoint:
    """A file that is read if it exists, and replaced whole as the chains go on.

    Attributes:
        header: What the file said of its run; empty if there was no file.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path, self.written = Path(path).expanduser(), time.monotonic()
        self.header: dict[str, Any] = {}
        self.arrays: dict[str, np.ndarray] = {}
        check_target(self.path, overwrite=True)
        if not self.path.exists():
            return
        try:
            with self.path.open("rb") as file, np.lib.npyio.NpzFile(file) as archive:
                self.arrays = dict(archive)
            self.header = json.loads(self.arrays["header"].item())
            newer = self.header["version"] > VERSION
            if self.header["format"] != FORMAT:
                raise KeyError(FORMAT)
        except (zipfile.BadZipFile, KeyError, TypeError, ValueError, EOFError, AttributeError):
            raise self.refusal("is damaged, or is no checkpoint of jaxce") from None
        if newer:
            raise self.refusal("was written by a later release of jaxce")

    def refusal(self, reason: str) -> ValueError:
        """The error for a file that cannot be resumed. The file is left as it is."""
        return ValueError(f"{self.path} {reason}. Pass another path as checkpoint=, or delete it.")

    def check(self, run: Mapping[str, Any]) -> None:
        """Refuse a file from another run."""
        differing = [name for name, value in run.items() if self.header["run"].get(name) != value]
        if differing:
            raise self.refusal(f"is from a run that differs in its {' and '.join(differing)}")

    def restore(self, model: SceneModel, fresh: Chains) -> Chains:
        """The stored chains, in the form of these new ones."""
        marks, stored = prior_marks(model), self.header["priors"]
        if len(marks) != len(stored) or not np.allclose(marks, stored, rtol=1e-9, atol=1e-9):
            raise self.refusal("is from a run that differs in its priors")

        def leaf(chain: int, path: tuple, new: Any) -> Any:
            name = stored_name(path)
            if name is None:
                return new
            value = self.arrays[name][chain]
            if is_key(new):
                return jax.random.wrap_key_data(value, impl=jax.random.key_impl(new))
            return jnp.asarray(value.reshape(new.shape), new.dtype)

        try:
            states = [
                jax.tree.map_with_path(lambda *at, chain=chain: leaf(chain, *at), state)
                for chain, state in enumerate(fresh.states)
            ]
            return Chains(states, {name: self.arrays[f"history/{name}"] for name in fresh.history})
        except (KeyError, IndexError, ValueError):
            raise self.refusal("is damaged") from None

    def save(self, header: Mapping[str, Any], chains: Chains, *, now: bool = False) -> None:
        """Write the chains, if ``now`` or if the last writing is long enough ago."""
        if not now and time.monotonic() - self.written < INTERVAL:
            return
        header = {"format": FORMAT, "version": VERSION, "jaxce": __version__, **header}
        arrays: dict[str, Any] = {"header": np.array(json.dumps(header))}
        arrays |= {f"history/{name}": rows for name, rows in chains.history.items()}
        for leaves in zip(*map(jax.tree.leaves_with_path, chains.states), strict=True):
            if name := stored_name(leaves[0][0]):
                arrays[name] = np.stack(
                    [jax.random.key_data(x) if is_key(x) else x for _, x in leaves]
                )
        with atomic_path(self.path, overwrite=True) as temporary, temporary.open("wb") as file:
            np.savez(file, **arrays)
        self.written = time.monotonic()
