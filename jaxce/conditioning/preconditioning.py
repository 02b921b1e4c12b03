"""The choice of kriging's preconditioner.

A plan is what the host decides and prepares, and it builds the preconditioner under ``jit``. A new
preconditioner is a class in ``solve/``, a plan here, and an entry in ``PLANS``.
"""

from typing import Protocol, Self

import equinox as eqx
import jax
from jax import Array

from jaxce import thresholds
from jaxce.arrays import concrete
from jaxce.covariance import Covariance
from jaxce.embedding import Embedding, Standard, Wrapped
from jaxce.grid import Grid
from jaxce.measurement.data_covariance import DataCovariance, reads_cells_exactly
from jaxce.measurement.neighbours import Neighbours, given_or_found
from jaxce.protocols import Measurement, Preconditioner
from jaxce.solve.precision import Precision
from jaxce.solve.vecchia import Vecchia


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

    table: Array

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
        return cls(given_or_found(neighbours, grid, measurement, cov, embedding).table)

    def build(self, matrix: DataCovariance, cov: Covariance, grid: Grid) -> Preconditioner:
        """Compute the Vecchia factor, with local predictors of the gaps."""
        return Vecchia.of(matrix, matrix.measurement.observed, self.table, predictors=True)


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
        wrapped = Wrapped(shape=self.torus).circulant(jax.lax.stop_gradient(cov), grid)
        return Precision.of(wrapped, grid, matrix.measurement.observed)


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
