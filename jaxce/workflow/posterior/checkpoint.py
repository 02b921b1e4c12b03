"""Checkpoints of running chains. docs/bayes.md describes the format."""

import os
import time
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions.transforms import biject_to

from jaxce.io.checkpoint import Archive
from jaxce.workflow.posterior.chains import Chains
from jaxce.workflow.posterior.model import SceneModel

FORMAT, VERSION = "jaxce-checkpoint", 1
INTERVAL = 30.0  # seconds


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


class Checkpoint(Archive):
    """The file of a run of ``sample_posterior``."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        super().__init__(path, FORMAT, VERSION)
        self.written = time.monotonic()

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
        arrays = {f"history/{name}": rows for name, rows in chains.history.items()}
        for leaves in zip(*map(jax.tree.leaves_with_path, chains.states), strict=True):
            if name := stored_name(leaves[0][0]):
                arrays[name] = np.stack(
                    [jax.random.key_data(x) if is_key(x) else x for _, x in leaves]
                )
        self.write(header, arrays)
        self.written = time.monotonic()
