"""The choice of kriging's preconditioner.

A plan is what the host decides and prepares, and from which the preconditioner is built. A new
preconditioner is a class in ``solve/``, a plan here, and an entry in ``PLANS``.
"""

import functools
from typing import Protocol, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxce import thresholds
from jaxce.arrays import AnyArray, cast, concrete, float_dtype, is_traced, namespace
from jaxce.compilation import compiled, staged
from jaxce.covariance import Covariance, Nugget
from jaxce.covariance.base import summands
from jaxce.embedding import Embedding, Standard, Wrapped
from jaxce.grid import Grid
from jaxce.measurement.coarse_levels import CoarseLevel, coarse_levels
from jaxce.measurement.data_covariance import DataCovariance, reads_cells_exactly
from jaxce.measurement.neighbours import Neighbours, given_or_found, metric_positions
from jaxce.protocols import Measurement, Preconditioner
from jaxce.solve.averaged import Averaged, noise_share
from jaxce.solve.factorisation import predicting_factor
from jaxce.solve.precision import Precision

TELLING_NOISE_SHARE = 0.7  # Below it, Vecchia's factor alone takes about as few iterations.


class Plan(Protocol):
    """A pytree from which a preconditioner is built."""

    @classmethod
    def for_data(
        cls,
        cov: Covariance,
        grid: Grid,
        measurement: Measurement,
        embedding: Embedding | None,
        neighbours: Neighbours | int,
    ) -> Self:
        """Make the plan for these data, which includes all work that needs the host."""
        ...

    def build(self, matrix: DataCovariance, cov: Covariance, grid: Grid) -> Preconditioner:
        """The preconditioner of this matrix."""
        ...


class VecchiaPlan(eqx.Module):
    """A plan to regress each datum on its neighbours.

    It serves every covariance and measurement.
    """

    neighbours: Neighbours

    @classmethod
    def for_data(
        cls,
        cov: Covariance,
        grid: Grid,
        measurement: Measurement,
        embedding: Embedding | None,
        neighbours: Neighbours | int,
    ) -> Self:
        """Find the neighbours, unless they are given."""
        return cls(given_or_found(neighbours, grid, measurement, cov, embedding))

    def build(self, matrix: DataCovariance, cov: Covariance, grid: Grid) -> Preconditioner:
        """Compute the Vecchia factor with local predictors of the gaps, and more if noise asks."""
        measurement, neighbours = matrix.measurement, self.neighbours
        # The coarse levels below go by distance, which says little across layers.
        noise = None if cov.layer_axes else white_noise(matrix, cov, grid)
        if noise is None or len(noise) <= thresholds.NOISY_FACTOR_CELLS:
            return predicting_factor(matrix, neighbours)
        share = share_of_noise(matrix, noise, neighbours)
        if (known := concrete(share)) is not None and not known > TELLING_NOISE_SHARE:
            return predicting_factor(matrix, neighbours)
        levels: tuple[CoarseLevel, ...] = ()
        observed: AnyArray | None = concrete(measurement.observed)
        if observed is None and measurement.reads_cells:
            observed = np.ones(grid.size, bool)
        if observed is not None and not is_traced(neighbours):
            levels = coarse_levels(
                neighbours, np.asarray(observed), metric_positions(measurement, grid, cov)
            )
        return averaged_factor(matrix, noise, share, neighbours, levels)


def white_noise(matrix: DataCovariance, cov: Covariance, grid: Grid) -> AnyArray | None:
    """Return the variance of each slot's independent noise, or None if the model has none."""
    parts = [matrix.measurement.noise_variances()]
    if matrix.measurement.reads_cells:
        parts += [term.variance for term in summands(cov.unplaced()) if type(term) is Nugget]
    known = [part for part in parts if part is not None]
    if not known:
        return None
    xp, slots = namespace(known), len(matrix.measurement.observed)
    return xp.broadcast_to(sum(xp.asarray(part, float_dtype(matrix)) for part in known), (slots,))


@functools.partial(compiled, brief=True)
def share_of_noise(matrix: DataCovariance, noise: AnyArray, neighbours: Neighbours) -> Array:
    """Compute ``noise_share``, also in a rehearsal, which must choose as the real call does."""
    return noise_share(matrix, jnp.asarray(noise), matrix.measurement.observed, neighbours)


@staged
def averaged_factor(
    matrix: DataCovariance,
    noise: AnyArray,
    share: Array,
    neighbours: Neighbours,
    levels: tuple[CoarseLevel, ...],
) -> Averaged:
    """Compute the preconditioner of ``VecchiaPlan`` for noisy data."""
    observed = matrix.measurement.observed
    return Averaged.of(matrix, jnp.asarray(noise), share, observed, neighbours, levels)


class PrecisionPlan(eqx.Module):
    """A plan to invert the wrapped covariance on a torus.

    It needs a model with a spectrum, and data that are cells.
    """

    torus: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def for_data(
        cls,
        cov: Covariance,
        grid: Grid,
        measurement: Measurement,
        embedding: Embedding | None,
        neighbours: Neighbours | int,
    ) -> Self:
        """Choose the torus on which the operator computes its own products."""
        if not cov.has_spectrum:
            raise ValueError(f'A {cov.kind_name} needs preconditioner="vecchia", not "precision".')
        return cls((embedding or Standard(2.0)).torus(grid))

    def build(self, matrix: DataCovariance, cov: Covariance, grid: Grid) -> Preconditioner:
        """Invert the wrapped covariance, and take the block of the observed cells."""
        return wrapped_precision(matrix, cov, grid, self.torus)


@staged
def wrapped_precision(
    matrix: DataCovariance, cov: Covariance, grid: Grid, torus: tuple[int, ...]
) -> Precision:
    """Compute the preconditioner of ``PrecisionPlan``, in the matrix's precision."""
    fixed = cast(jax.lax.stop_gradient(cov), float_dtype(matrix))
    return Precision.of(
        Wrapped(shape=torus).circulant(fixed, grid), grid, matrix.measurement.observed
    )


class Ready(eqx.Module):
    """A plan to use again the preconditioner that was built for a similar matrix."""

    preconditioner: Preconditioner

    def build(self, matrix: DataCovariance, cov: Covariance, grid: Grid) -> Preconditioner:
        """Return that preconditioner."""
        return self.preconditioner


PLANS: dict[str, type[Plan]] = {"vecchia": VecchiaPlan, "precision": PrecisionPlan}


def choose_plan(
    name: str,
    cov: Covariance,
    grid: Grid,
    measurement: Measurement,
    embedding: Embedding | None,
    neighbours: Neighbours | int,
) -> Plan:
    """Make the plan of this name or, for "auto", the one that should be faster.

    The precision is the exact inverse on a torus without gaps, and cheapest on a tiny grid.
    Everywhere else Vecchia wins, even with the complete grid's neighbours for traced gaps.
    """
    if name == "auto":
        known = concrete(measurement.observed)
        unpadded = embedding is not None and embedding.torus(grid) == grid.shape
        exact = unpadded and known is not None and known.all()
        plain = cov.has_spectrum and reads_cells_exactly(measurement)
        possible = plain and not isinstance(neighbours, Neighbours)
        suits = exact or grid.size <= thresholds.TINY_GRID_CELLS
        name = "precision" if possible and suits else "vecchia"
    if name not in PLANS:
        raise ValueError(f"preconditioner is auto, {' or '.join(PLANS)}, not {name!r}.")
    return PLANS[name].for_data(cov, grid, measurement, embedding, neighbours)
