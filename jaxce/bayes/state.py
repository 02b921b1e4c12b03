"""What a chain carries from one sweep to the next."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from numpyro.infer.hmc_util import HMCAdaptState

from jaxce.bayes.completion import Directions
from jaxce.bayes.imputation import Solver
from jaxce.bayes.latent import Latents
from jaxce.bayes.moments import Moments
from jaxce.bayes.reservoir import Reservoir
from jaxce.bayes.tuning import Tuning

# What is collected of every sweep, with its type.
STATISTICS = {
    "accept_prob": float,
    "num_steps": jnp.int32,
    "diverging": bool,
    "invalid_embedding": bool,
    "solver_iterations": jnp.int32,
    "failed_solves": jnp.int32,
    "seam_correlation": float,
}
# What ``extra_fields`` may ask for besides.
EXTRA_FIELDS = {"potential_energy": float, "energy": float, "mean_accept_prob": float}


class GridState(NamedTuple):
    """What the chain carries for one ``observe``, with its batch axes in front of every array.

    The imputed field is not part of it.
    """

    solver: Solver
    directions: Directions
    moments: Moments

    def for_new_run(self) -> "GridState":
        """Return a copy with an empty map, and a preconditioner that is due for renewal."""
        solver = self.solver._replace(waste=jnp.full_like(self.solver.waste, jnp.inf))
        return GridState(solver, self.directions, jax.tree.map(jnp.zeros_like, self.moments))


class GibbsFields(NamedTuple):
    """The fields of ``GibbsState``."""

    i: Array
    z: dict[str, Array]
    position: Array
    rng_key: Array
    tuning: Tuning
    grids: dict[str, GridState]
    accept_prob: Array
    num_steps: Array
    diverging: Array
    invalid_embedding: Array
    solver_iterations: Array
    failed_solves: Array
    seam_correlation: Array
    potential_energy: Array
    energy: Array
    mean_accept_prob: Array
    latents: Latents | None = None
    kept: Reservoir | None = None


class GibbsState(GibbsFields):
    """A chain after ``i`` sweeps. Its statistics, from ``accept_prob`` on, describe the last one.

    ``latents`` is None unless some data have a family or bounds. Then ``sample_posterior``, but
    no kernel, fills ``kept`` with the fields for its maps.
    """

    __slots__ = ()

    @property
    def adapt_state(self) -> HMCAdaptState:
        """The step size and the metric, under the name that NumPyro's NUTS gives them."""
        return self.tuning.adapter

    def _replace(self, **changes: Any) -> Self:  # type: ignore[misc, override]
        """Replace fields as any named tuple does, but start a new map if the key is replaced.

        Replacing the key is all that ``MCMC.run`` does to ``post_warmup_state``, so it is the only
        sign that a new run begins, perhaps on other data.
        """
        if "rng_key" in changes:
            changes = {"grids": {n: grid.for_new_run() for n, grid in self.grids.items()}} | changes
        return super()._replace(**changes)

    def __getitem__(self, index: Any) -> Any:
        """Index the tuple, but refuse a name with a message that lists the extra fields.

        NumPyro tries the name of an extra field as an index if it is not an attribute.
        """
        if isinstance(index, str):
            known = ", ".join([*STATISTICS, *EXTRA_FIELDS, "adapt_state.step_size"])
            raise ValueError(f"This kernel has no extra field {index!r}. It has {known}.")
        return super().__getitem__(index)


def typed_statistics(**values: ArrayLike) -> dict[str, Any]:
    """Convert the statistics of a sweep to their types. Those that are not given are 0."""
    dtypes = STATISTICS | EXTRA_FIELDS
    return {name: jnp.asarray(values.get(name, 0), dtype) for name, dtype in dtypes.items()}


def strongly_typed(state: GibbsState) -> GibbsState:
    """Remove JAX's weak types, whose change after the first sweep would compile it twice."""
    return jax.tree.map(lambda x: x.astype(x.dtype) if jax.typeof(x).weak_type else x, state)
