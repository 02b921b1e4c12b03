"""Checkpoints of running chains. docs/bayes.md describes the format."""

import os
import time
from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions.transforms import biject_to

from jaxce.bayes.state import GibbsState
from jaxce.covariance import Covariance
from jaxce.embedding import Embedding
from jaxce.io.checkpoint import Archive, digest
from jaxce.io.run_identity import covariance_identity, version_1_identity
from jaxce.workflow.data.problem import Problem
from jaxce.workflow.posterior.chains import Chains
from jaxce.workflow.posterior.model import SITE, DataModel

FORMAT, VERSION = "jaxce-checkpoint", 3
INTERVAL = 30.0  # seconds


def state_entries(state: GibbsState) -> dict[str, Array]:
    """Return the arrays of a chain that are saved, by their names in the file.

    The next sweep computes all the others.
    """
    tuning, adapter = state.tuning, state.tuning.adapter
    entries = {
        "state/i": state.i,
        "state/position": state.position,
        "state/rng_key": state.rng_key,
        "state/tuning/hessian": tuning.hessian,
        "state/tuning/measurements": tuning.measurements,
        "state/tuning/adapter/step_size": adapter.step_size,
        "state/tuning/adapter/inverse_mass_matrix": adapter.inverse_mass_matrix,
        "state/tuning/adapter/mass_matrix_sqrt": adapter.mass_matrix_sqrt,
        "state/tuning/adapter/mass_matrix_sqrt_inv": adapter.mass_matrix_sqrt_inv,
        "state/tuning/adapter/window_idx": adapter.window_idx,
        **{f"state/tuning/adapter/ss_state/{n}": x for n, x in enumerate(adapter.ss_state)},
        **{f"state/tuning/adapter/mm_state/{n}": x for n, x in enumerate(adapter.mm_state)},
    }
    if not state.grids:  # Nothing is imputed.
        return entries
    if (latents := state.latents) is not None and state.kept is not None:
        cells = latents.cells[SITE]
        entries |= {
            "state/latents/step_size": latents.step_size,
            "state/latents/squared_slopes": latents.squared_slopes,
            "state/latents/cells/scene/values": cells.values,
            "state/latents/cells/scene/curvature": cells.curvature,
            "state/latents/cells/scene/step_size": cells.step_size,
            "state/kept/fields": state.kept.fields,
            "state/kept/values": state.kept.values,
        }
    solver, directions, moments = state.grids[SITE]
    return entries | {
        "state/grids/scene/solver/anchor": solver.anchor,
        "state/grids/scene/solver/fresh_iterations": solver.fresh_iterations,
        "state/grids/scene/solver/waste": solver.waste,
        "state/grids/scene/directions/basis": directions.basis,
        "state/grids/scene/directions/continued": directions.continued,
        "state/grids/scene/moments/maps": moments.maps,
        "state/grids/scene/moments/mean": moments.mean,
        "state/grids/scene/moments/squares": moments.squares,
        "state/grids/scene/moments/ensemble": moments.ensemble,
    }


def run_identity(
    problem: Problem, cov: Covariance, embedding: Embedding | None
) -> dict[str, object]:
    """Describe the data and the model, so that a checkpoint of another run is recognised.

    Only what the user gave is hashed. The last bits of a computed number depend on the processor.
    """
    covariates = problem.trend.values() if isinstance(problem.trend, dict) else ()
    grid = problem.grid
    times = {} if grid.times is None else {"times": list(grid.times)}
    errors = () if problem.error_sd is None else (problem.error_sd,)
    return {
        "data": digest(np.where(problem.observed, problem.given_values, np.nan), *errors),
        "transform": problem.transform,
        "family": family_identity(problem),
        "replicates": problem.geometry.stack is not None,
        "grid": {"spacing": list(grid.spacing), "periodic": list(grid.periodic)} | times,
        "trend": [*problem.terms(), digest(problem.mean, *covariates)],
        "covariance": covariance_identity(cov),
        "embedding": repr(embedding),
    }


def family_identity(problem: Problem) -> dict[str, object] | None:
    """Describe the family or the bounds as they were given, or return None for Gaussian data."""
    if (readings := problem.readings) is None:
        return None
    if readings.bounds is not None:
        return {"bounds": list(map(repr, readings.bounds))}
    own = {name: repr(np.asarray(x).tolist()) for name, x in vars(readings.family).items()}
    known = digest(np.where(problem.observed, readings.known, np.nan))
    return {"name": type(readings.family).__name__, "parameters": own, "known": known}


def prior_marks(model: DataModel) -> list[float]:
    """Return three points of each prior and their log densities, to tell it from other priors."""
    marks = []
    for _, prior in sorted(model.priors.items()):
        points = biject_to(prior.support)(np.array([-1.0, 0.25, 2.0]))
        densities = [np.ravel(prior.log_prob(point)) for point in points]
        marks += np.concatenate([points, *densities]).tolist()
    return marks


def is_key(leaf: Array) -> bool:
    """Return whether this is a random key."""
    return jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


class Checkpoint(Archive):
    """The file of a run of ``sample_posterior``."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        super().__init__(path, FORMAT, VERSION)
        self.written = time.monotonic()

    def check_run(self, run: Mapping[str, object], problem: Problem, cov: Covariance) -> None:
        """Refuse a file from another run. Version 1 described a run in other terms."""
        if self.header["version"] == 1:
            if problem.error_sd is not None:
                raise self.refusal("is from a run without error_sd")
            terms, grid, stored = problem.terms(), problem.grid, self.header["run"]
            run = {name: value for name, value in run.items() if name != "transform"} | {
                "data": stored.get("data") if self.holds(problem) else digest(problem.values),
                "replicates": run["replicates"] or None,
                "grid": digest(grid.spacing, grid.periodic),
                "trend": [*terms, digest(problem.mean, *terms.values())],
                "covariance": version_1_identity(cov),
            }
        self.check(run)

    def holds(self, problem: Problem) -> bool:
        """Return whether the stored map has these data, up to the rounding of their transform.

        Version 1 hashed the transformed values. But a map, once it has two draws, equals those
        values where they are observed and varies everywhere else.
        """
        try:
            maps, mean, squares = (
                self.arrays[f"state/grids/scene/moments/{name}"][:1]
                for name in ("maps", "mean", "squares")
            )
        except (KeyError, IndexError):
            return False
        if problem.transform is None or maps.min() < 2 or mean.shape != problem.values.shape:
            return False
        stored = np.where(squares == 0, mean, np.nan)
        return np.allclose(stored, problem.values, rtol=1e-14, atol=0, equal_nan=True)

    def restore(self, model: DataModel, fresh: Chains, total: int) -> Chains:
        """Return the stored chains, with the structure and types of the ``fresh`` ones.

        They must not have made more than ``total`` sweeps.
        """
        marks, stored = prior_marks(model), self.header["priors"]
        if len(marks) != len(stored) or not np.allclose(marks, stored, rtol=1e-9, atol=1e-9):
            raise self.refusal("is from a run that differs in its priors")

        def entry(name: str, chain: int, new: Array) -> Array:
            value = self.arrays[name][chain]
            if is_key(new):
                return jax.random.wrap_key_data(value, impl=jax.random.key_impl(new))
            return jnp.asarray(value.reshape(new.shape), new.dtype)

        def restored_state(chain: int, state: GibbsState) -> GibbsState:
            values = [entry(name, chain, new) for name, new in state_entries(state).items()]
            return eqx.tree_at(lambda each: list(state_entries(each).values()), state, values)

        try:
            states = [restored_state(*each) for each in enumerate(fresh.states)]
            chains = Chains(
                states, {name: self.arrays[f"history/{name}"] for name in fresh.history}
            )
        except (KeyError, IndexError, ValueError):
            raise self.refusal("is damaged") from None
        if chains.sweeps > total:
            draws = chains.sweeps - self.header["run"]["num_warmup"]
            raise ValueError(
                f"{self.path} already holds {draws} draws per chain. Pass at least that many as "
                "num_samples."
            )
        return chains

    def save(self, header: Mapping[str, object], chains: Chains, *, now: bool = False) -> None:
        """Write the chains, if ``now`` or if the last writing is long enough ago."""
        if not now and time.monotonic() - self.written < INTERVAL:
            return
        arrays = {f"history/{name}": rows for name, rows in chains.history.items()}
        entries = [state_entries(state) for state in chains.states]
        for name in entries[0]:
            leaves = (each[name] for each in entries)
            arrays[name] = np.stack([jax.random.key_data(x) if is_key(x) else x for x in leaves])
        self.write(header, arrays)
        self.written = time.monotonic()
