"""The NumPyro model behind ``sample_posterior`` for scattered points, which imputes nothing."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import equinox as eqx
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike

from jaxce import thresholds
from jaxce.arrays import with_rank
from jaxce.bayes.grid_normal import GridNormal, Options
from jaxce.bayes.statements import PROBES
from jaxce.estimate.unknowns import Unknowns
from jaxce.likelihood.vecchia import vecchia_log_likelihood
from jaxce.measurement.neighbours import NEIGHBOURS, Neighbours, find_neighbours
from jaxce.scattered import AtPoints
from jaxce.scattered.sites import Sites
from jaxce.workflow.data.point_problem import PointProblem
from jaxce.workflow.posterior.maps import thin_draws
from jaxce.workflow.posterior.model import DataModel, covariance_at, model_fields

JUDGED_DRAWS = 24


class VecchiaNormal(GridNormal):
    """The distribution of one set of data, whose density is Vecchia's."""

    def log_prob(self, value: ArrayLike, intermediates: Sequence[Array] | None = None) -> Array:
        assert self.neighbours is not None
        arguments = self.cov, self.options.grid, value, self.loc
        return vecchia_log_likelihood(
            *arguments, error_sd=self.error_sd, neighbours=self.neighbours
        )


class PointModel(DataModel):
    """Data at scattered points. Its covariances are along the axes of the ``sites``.

    Attributes:
        neighbours: Those of Vecchia's likelihood, or None for the exact one.
    """

    sites: Sites
    neighbours: Neighbours | None

    def field(self, parameters: Array, coefficients: Array) -> GridNormal:
        return (GridNormal if self.neighbours is None else VecchiaNormal)(
            AtPoints(self.covariance(parameters), self.sites),
            with_rank(self.mean(coefficients), 1),
            self.neighbours,
            Options(self.grid, None, True, NEIGHBOURS, PROBES),
            (),
            self.error_sd,
        )

    def why_no_start(self) -> str:
        return (
            f"The matrix of {self.unknowns.template!r} is numerically singular at these points, or "
            "the priors are zero, near the starting values. Add a Nugget, or use a rougher family."
        )

    def with_neighbours(self, values: np.ndarray, count: int) -> "PointModel":
        """Return the model with Vecchia's likelihood, on the neighbours that suit this draw."""
        placed = AtPoints(self.covariance(values), self.sites)
        return replace(self, neighbours=find_neighbours(self.grid, None, placed, count=count))


def neighbour_count(problem: PointProblem) -> int | None:
    """Return the number of neighbours in the likelihood of these points, or None if it is exact."""
    return None if problem.values.size <= thresholds.EXACT_POSTERIOR_POINTS else NEIGHBOURS


def point_model(
    problem: PointProblem,
    unknowns: Unknowns,
    start: np.ndarray,
    given: Mapping[str, dist.Distribution],
) -> PointModel:
    """Build the model of scattered data. ``start`` has one value per slot."""
    shared = model_fields(problem, problem.scenes(), unknowns, start, given, "nuts")
    sites, count = problem.placed(covariance_at(unknowns, start)).sites, neighbour_count(problem)
    model = PointModel(**shared, sites=sites, neighbours=None)
    return model if count is None else model.with_neighbours(start, count)


@eqx.filter_jit
def log_likelihood_at(model: PointModel, values: Array) -> Array:
    """Return the model's log-likelihood at one draw."""
    return model.field(values, values).log_prob(model.data)


def vecchia_shift(model: PointModel, values: np.ndarray) -> float:
    """Estimate how far twice the neighbours would move the posterior, in its own sds.

    Adding a linear function to a normal log density moves it by as many sds as that function's own
    sd over the draws. ``values`` has the shape ``(chain, draw, values)``.
    """
    sharper = model.with_neighbours(np.median(values, axis=(0, 1)), 2 * NEIGHBOURS)
    changes = [
        float(log_likelihood_at(sharper, row)) - float(log_likelihood_at(model, row))
        for row in thin_draws(values, JUDGED_DRAWS)
    ]
    return float(np.std(changes, ddof=1))
