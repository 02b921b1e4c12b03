"""What a user writes inside a NumPyro model: an observed grid, or a latent one."""

import contextvars
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike

from jaxce.arrays import cast, is_traced
from jaxce.bayes.distribution import TorusNormal
from jaxce.covariance import Covariance
from jaxce.covariance.base import summands
from jaxce.covariance.nonstationary import check_stationary, is_stationary
from jaxce.embedding import Circulant, Embedding, Wrapped, embed
from jaxce.embedding.choice import check_model
from jaxce.grid import Grid
from jaxce.measurement.observations import checked_data, checked_mean
from jaxce.sampling.simulation import field_from_noise
from jaxce.solve.preconditioners import Neighbours

DEFAULT_EMBEDDING = Wrapped(1.5)
NEIGHBOURS = 16

# True while one of this package's kernels runs the model, and takes the likelihood upon itself.
IMPUTING = contextvars.ContextVar("imputing", default=False)


class Statement(eqx.Module):
    """The arguments of one ``observe``. Data that were concrete are a NumPy array."""

    cov: Covariance
    data: Any
    mean: Any
    neighbours: Neighbours | int
    grid: Grid = eqx.field(static=True)
    embedding: Embedding = eqx.field(static=True)

    @property
    def torus(self) -> tuple[int, ...]:
        """The shape of the torus."""
        return self.embedding.torus(self.grid)

    @property
    def observed(self) -> Array:
        """The mask of the observed cells."""
        return ~jnp.isnan(self.data)

    @property
    def residual(self) -> Array:
        """The data less the mean, and 0 in the gaps."""
        return jnp.where(self.observed, jnp.subtract(self.data, self.mean), 0)

    def circulant(self) -> Circulant:
        """The covariance matrix on the torus."""
        return self.embedding.circulant(cast(self.cov, self.data.dtype), self.grid)

    def crop(self, field: Array) -> Array:
        """The grid's part of a field on the torus."""
        return field[tuple(slice(size) for size in self.grid.shape)]

    def pad(self, field: Array) -> Array:
        """A field on the grid, with zeros on the rest of the torus."""
        return jnp.pad(field, [(0, m - n) for m, n in zip(self.torus, field.shape, strict=True)])


def observe(
    name: str,
    cov: Covariance,
    grid: Grid,
    data: ArrayLike | None,
    mean: ArrayLike = 0.0,
    *,
    embedding: Embedding = DEFAULT_EMBEDDING,
    neighbours: Neighbours | int = NEIGHBOURS,
) -> None:
    """State in a NumPyro model that a grid with gaps is ``Normal(mean, cov)``.

    ``ImputationNUTS`` and ``ImputationMetropolis`` find the statement and impute the torus's
    unobserved cells. For any other kernel, and for SVI, those cells are one latent site, called
    ``name + "_unobserved"``: the same posterior, far more slowly.

    Args:
        cov: Any covariance, with the model's sites as its parameters.
        data: The grid's shape, with NaN for a gap. With None, as under ``Predictive``, a field is
            simulated and recorded as ``name``.
        mean: A number, or an array that broadcasts to the grid, computed in any way.
        embedding: The torus must hold the ranges that the chain visits; ``filled_map`` warns if a
            ``Wrapped`` one did not.
        neighbours: How many the preconditioner has per cell, or ``jaxce.find_neighbours``.

    Example:
        >>> def model(data):
        ...     scale = numpyro.sample("range", dist.LogNormal(1.0, 1.0))
        ...     observe("scene", jaxce.Exponential(1.0, scale), jaxce.Grid((8, 8)), data)
        >>> predictive = numpyro.infer.Predictive(model, num_samples=3)
        >>> jax.eval_shape(predictive, jax.random.key(0), None)["scene"].shape
        (3, 8, 8)
    """
    check_model(cov, grid, embedding)
    embedding = embedding or DEFAULT_EMBEDDING
    check_stationary(cov, "observe")
    values = checked_data(np.zeros(grid.shape) if data is None else data, grid)
    values = values.astype(jnp.result_type(float))
    statement = Statement(cov, values, checked_mean(mean, values), neighbours, grid, embedding)
    if data is None:
        field = numpyro.sample(f"{name}_torus", TorusNormal(0.0, embed(cov, grid, embedding)))
        numpyro.deterministic(name, statement.mean + statement.crop(field))
    elif IMPUTING.get():
        numpyro.sample(name, dist.Unit(0.0), obs=np.empty(0), infer={"statement": statement})
    else:
        observe_with_latent_cells(name, statement)


class UnobservedCells(dist.ImproperUniform):
    """A flat density: the field's own is added as a factor."""

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        raise NotImplementedError(
            "jaxce.bayes.observe was given data, and cannot simulate its gaps here. Pass data=None "
            "to simulate whole fields, or read the gaps' posterior from jaxce.bayes.filled_map."
        )


def observe_with_latent_cells(name: str, statement: Statement) -> None:
    """The joint density of the data and of a site that holds every other cell of the torus."""
    if is_traced(statement.data):
        raise ValueError(
            f"The gaps of {name!r} are hidden by a JAX transformation, so they cannot be a site. "
            "Pass the data as a NumPy array, or use jaxce.bayes.ImputationNUTS."
        )
    unobserved = np.ones(statement.torus, bool)
    unobserved[tuple(map(slice, statement.grid.shape))] = np.isnan(statement.data)
    field = statement.pad(statement.residual)
    if unobserved.any():
        flat = UnobservedCells(dist.constraints.real, (), (int(unobserved.sum()),))
        # Given cells that include a constant mean, that mean is far freer to move.
        level = statement.mean if statement.mean.ndim == 0 else 0
        cells = numpyro.sample(f"{name}_unobserved", flat) - level
        field = field.at[np.nonzero(unobserved)].set(cells, unique_indices=True)
    numpyro.factor(name, statement.circulant().log_prob(field))


def latent_field(
    name: str, cov: Covariance, grid: Grid, *, embedding: Embedding = DEFAULT_EMBEDDING
) -> Array:
    """A zero-mean field ``C^(1/2) noise`` on the grid, for a model of non-Gaussian data.

    The site ``name`` is the white noise on the torus, which suits NUTS and SVI when the data say
    little about each cell. Inside plates, their axes come before the grid's. In a sum with a
    ``Nonstationary``, each term has a site of its own: ``name + "_1"`` and so on.

    Example:
        >>> def model(counts=None):
        ...     field = latent_field("noise", jaxce.Exponential(1.0, 3.0), jaxce.Grid((8, 8)))
        ...     numpyro.sample("counts", dist.Poisson(jnp.exp(field)).to_event(2), obs=counts)
        >>> predictive = numpyro.infer.Predictive(model, num_samples=3)
        >>> jax.eval_shape(predictive, jax.random.key(0))["counts"].shape
        (3, 8, 8)
    """
    check_model(cov, grid, embedding)
    embedding = embedding or DEFAULT_EMBEDDING
    if len(terms := summands(cov)) > 1 and not is_stationary(cov):
        sites = {f"{name}_{number}": term for number, term in enumerate(terms, 1)}
        first, *others = (latent_field(*site, grid, embedding=embedding) for site in sites.items())
        return sum(others, first)
    white = dist.Normal().expand(embedding.torus(grid)).to_event(grid.ndim)
    return field_from_noise(numpyro.sample(name, white), cov, grid, embedding=embedding)
