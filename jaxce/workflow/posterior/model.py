"""The NumPyro model behind ``sample_posterior``, as a pytree: other data do not recompile it."""

import functools
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions.transforms import ExpTransform, IdentityTransform, biject_to

from jaxce.arrays import Tree
from jaxce.bayes import ImputationMetropolis, ImputationNUTS, observe
from jaxce.bayes.gibbs import ImputationKernel
from jaxce.bayes.statements import NEIGHBOURS
from jaxce.bayes.target import is_latent
from jaxce.covariance import Covariance, Product
from jaxce.covariance.base import summands
from jaxce.embedding import Embedding
from jaxce.estimate.unknowns import Unknowns
from jaxce.grid import Grid
from jaxce.measurement.observations import Observations, design_matrix
from jaxce.solve.preconditioners import Neighbours, find_neighbours
from jaxce.workflow.data.problem import Problem
from jaxce.workflow.posterior.priors import (
    RATIO,
    TREND_WIDTH,
    angle_prior,
    default_prior,
)

METHODS = ("nuts", "metropolis")
VALUES = "all values"
JITTER = 0.3  # Chains start this far apart, on the unconstrained scale.


class SceneModel(eqx.Module):
    """One scene with unknown covariance parameters and trend coefficients.

    Attributes:
        priors, starts, jitters: By site.
        labels: The numbers that a draw consists of: the covariance's, then the trend's.
        roots: The nuggets whose site is their square root, with either sign. The logarithm of a
            nugget that may be 0 has a long flat tail beside a wall, on which NUTS diverges.
    """

    unknowns: Unknowns
    priors: dict[str, dist.Distribution]
    starts: dict[str, Any]
    jitters: dict[str, Any]
    data: Any
    design: Any
    known_mean: Any
    neighbours: Neighbours
    grid: Grid = eqx.field(static=True)
    embedding: Embedding = eqx.field(static=True)
    labels: tuple[str, ...] = eqx.field(static=True)
    roots: tuple[str, ...] = eqx.field(static=True)

    def __call__(self) -> None:
        sites = {name: numpyro.sample(name, prior) for name, prior in sorted(self.priors.items())}
        sites |= {name: sites[name] ** 2 for name in self.roots}
        if RATIO in sites:
            sites["nugget"] = sites[RATIO] * sites["variance"]
        count, values = len(self.unknowns.slots), [sites[label] for label in self.labels]
        numpyro.deterministic(VALUES, jnp.stack(values))
        # Each is built from its own sites alone, so that the kernel can tell what the mean needs.
        cov, mean = self.covariance(jnp.array(values[:count])), self.mean(jnp.array(values[count:]))
        options = {"embedding": self.embedding, "neighbours": self.neighbours}
        observe("scene", cov, self.grid, self.data, mean, **options)  # type: ignore[arg-type]

    def covariance(self, values: Any) -> Covariance:
        """The covariance of a draw."""
        return covariance_at(self.unknowns, values)

    def mean(self, values: Any) -> Any:
        """The mean of a draw: one number if it is constant."""
        terms = self.design.shape[1]
        if terms <= 1:
            return values[-1] if terms else self.known_mean
        return (self.design @ values[-terms:]).reshape(self.grid.shape)

    def start(self, site: Mapping[str, Any]) -> Array | None:
        """An init strategy: near the estimate, or in the middle of a prior that excludes it."""
        if not is_latent(site):
            return None
        name, transform = site["name"], biject_to(site["fn"].support)
        free = transform.inv(self.starts[name])
        free = jnp.where(jnp.isfinite(free) & site["fn"].support(self.starts[name]), free, 0)
        spread = self.jitters[name] if isinstance(transform, IdentityTransform) else JITTER
        return transform(free + spread * jax.random.normal(site["kwargs"]["rng_key"]))

    def kernel(self, method: str, acceptance: float | None) -> ImputationKernel:
        """The sampler."""
        options: dict[str, Any] = {"init_strategy": functools.partial(self.start)}
        options |= {} if acceptance is None else {"target_accept_prob": acceptance}
        if method == "nuts":
            return ImputationNUTS(self, **options)
        maps = {name: type(biject_to(prior.support)) for name, prior in self.priors.items()}
        template = self.unknowns.template
        scales = [
            name
            for name, entry in template.entries().items()
            if entry.declaration.kind in ("variance", "nugget")
            and not (name == "nugget" and RATIO in maps)
        ]
        proportional = all(maps.get(name) is ExpTransform for name in scales) and not any(
            isinstance(term, Product) for term in summands(template)
        )
        return ImputationMetropolis(
            self,
            mean="mean" if maps.get("mean") is IdentityTransform else None,
            variance=scales if proportional else None,
            **options,
        )


def check_sampler(method: str, terms: list[str]) -> None:
    """Refuse a sampler that is unknown, or cannot serve this trend."""
    if method not in METHODS:
        raise ValueError(f"The sampling method is {' or '.join(METHODS)}, not {method!r}.")
    if method == "metropolis" and len(terms) > 1:
        raise ValueError('The papers\' sampler needs a constant or known mean. Use method="nuts".')


def traceable(tree: Tree) -> Tree:
    """The tree with arrays for its numbers, so that other values need no new compilation."""
    return jax.tree.map(lambda leaf: np.asarray(leaf, float), tree)


def covariance_at(unknowns: Unknowns, values: Any) -> Covariance:
    """The covariance whose slots have the first of these values."""
    return unknowns.template.with_params(unknowns.grouped(values[: len(unknowns.slots)]))


def scene_model(
    problem: Problem,
    scenes: Observations,
    unknowns: Unknowns,
    start: np.ndarray,
    given: Mapping[str, dist.Distribution],
    embedding: Embedding,
    method: str,
) -> SceneModel:
    """The model, with default priors beside the given ones. ``start`` has a value per slot."""
    grid, slots, cov = problem.grid, unknowns.slots, covariance_at(unknowns, start)
    count = max(int(scenes.observed.sum()), 1)
    variance = float(np.sum(scenes.columns[..., 0] ** 2)) / count
    priors, starts, jitters, roots = {}, {}, {}, []
    for position, (slot, value) in enumerate(zip(slots, start.tolist(), strict=True)):
        name = slot.label
        if name == "nugget" and RATIO in given:
            name, value = RATIO, value / float(cov.params["variance"])
        if name in given:
            priors[name] = given[name]
        elif slot.kind == "angle":
            priors[name] = angle_prior(position, slots, given, value)
        elif slot.kind == "nugget" and method == "nuts":
            priors[name], value = dist.Normal(0.0, variance**0.5), value**0.5
            roots.append(name)
        else:
            priors[name] = default_prior(slot, unknowns.template, grid, variance)
        starts[name], jitters[name] = value, JITTER * abs(value)

    terms = {name: term[0] for name, term in problem.terms().items()}
    scales = [
        e.value for e in cov.entries().values() if e.declaration.kind in ("variance", "nugget")
    ]
    # With a fixed covariance the data need not vary at all.
    spread = np.sqrt(count * (variance if slots else variance + sum(scales) or 1.0))
    for name, row in zip(terms, scenes.unmixing[0], strict=True):
        starts[name], error = row @ scenes.ordinary[0], spread * np.linalg.norm(row)
        priors[name] = given.get(name, dist.Normal(starts[name], TREND_WIDTH * error))
        jitters[name] = JITTER * spread / np.linalg.norm(terms[name][problem.observed[0]])
    return SceneModel(
        unknowns,
        traceable(priors),
        traceable(starts),
        traceable(jitters),
        problem.values[0],
        design_matrix(terms, grid, np.dtype(float)),
        problem.mean[0] if problem.mean.ndim else problem.mean,
        find_neighbours(grid, problem.values[0], cov, count=NEIGHBOURS, embedding=embedding),
        grid,
        embedding,
        (*(slot.label for slot in slots), *terms),
        tuple(roots),
    )
