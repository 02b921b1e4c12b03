"""The NumPyro model behind ``sample_posterior``, as a pytree: other data do not recompile it."""

import abc
import functools
import itertools
import math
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

from jaxce.arrays import Tree, with_rank
from jaxce.bayes import ImputationMetropolis, ImputationNUTS
from jaxce.bayes.batches import Shape, with_more_axes
from jaxce.bayes.gibbs import ImputationKernel
from jaxce.bayes.grid_family import GridFamily
from jaxce.bayes.grid_normal import GridNormal, Options
from jaxce.bayes.handlers import Site
from jaxce.bayes.law import Law
from jaxce.bayes.statements import NEIGHBOURS, PROBES, observe_field
from jaxce.bayes.target import is_latent
from jaxce.covariance import Covariance
from jaxce.covariance.base import summands
from jaxce.embedding import Embedding
from jaxce.estimate.start import variance_units
from jaxce.estimate.unknowns import Unknowns
from jaxce.families import Family
from jaxce.grid import Grid
from jaxce.measurement.neighbours import Neighbours, stack_neighbours
from jaxce.measurement.observations import Observations, design_matrix
from jaxce.measurement.precise_data import precise_data
from jaxce.workflow.data.problem import Problem
from jaxce.workflow.posterior.priors import (
    RATIO,
    TREND_WIDTH,
    angle_prior,
    default_prior,
    family_prior,
)

METHODS = ("nuts", "metropolis")
SITE, VALUES = "scene", "all values"
JITTER = 0.3  # Chains start this far apart, on the unconstrained scale.


class DataModel(eqx.Module):
    """Data, perhaps in replicates, with unknown covariance parameters and trend coefficients.

    Attributes:
        priors, starts, jitters: Each site's prior, starting value and spread of starting values.
        data: The values, ``(*batch, *grid.shape)``. The batch is ``()``, or that of the replicates.
        design: The trend's design matrix, ``(*batch, cells, terms)``.
        terms: The names of the trend's coefficients. Each replicate has its own.
        free: The names of the family's unknown parameters.
        labels: The names of the numbers in a draw: the covariance's, the family's, and then the
            trend's by term.
        roots: The nuggets whose site is their square root, with either sign. The logarithm of a
            nugget that may be 0 has a long flat tail beside a wall, on which NUTS diverges.
        error_sd: The sd of the data's own errors, in their shape, or None.
    """

    unknowns: Unknowns
    priors: dict[str, dist.Distribution]
    starts: dict[str, np.ndarray]
    jitters: dict[str, np.ndarray]
    data: Array | np.ndarray
    design: np.ndarray
    known_mean: np.ndarray
    grid: Grid = eqx.field(static=True)
    terms: tuple[str, ...] = eqx.field(static=True)
    free: tuple[str, ...] = eqx.field(static=True)
    labels: tuple[str, ...] = eqx.field(static=True)
    roots: tuple[str, ...] = eqx.field(static=True)
    error_sd: Array | np.ndarray | None

    @property
    def batch(self) -> Shape:
        """The batch shape: ``()`` for one scene, or ``(replicates,)``."""
        return self.data.shape[: -self.grid.ndim]

    @property
    def first_coefficient(self) -> int:
        """Where the trend's coefficients begin among the numbers of a draw."""
        return len(self.unknowns.slots) + len(self.free)

    def __call__(self) -> None:
        sites = {
            name: numpyro.sample(name, prior.expand(self.batch if name in self.terms else ()))
            for name, prior in sorted(self.priors.items())
        }
        sites |= {name: sites[name] ** 2 for name in self.roots}
        if RATIO in sites:
            sites["nugget"] = sites[RATIO] * sites["variance"]
        parameters = jnp.array([sites[name] for name in self.labels[: self.first_coefficient]])
        coefficients = jnp.array([sites[term] for term in self.terms]).ravel()
        numpyro.deterministic(VALUES, jnp.concatenate([parameters, coefficients]))
        # Each is built from its own sites alone, so that the kernel can tell what the mean needs.
        observe_field(SITE, self.field(parameters, coefficients), self.data)

    @abc.abstractmethod
    def field(self, parameters: Array, coefficients: Array) -> GridNormal:
        """Return the data's distribution. Either argument may be the whole vector of a draw."""

    @abc.abstractmethod
    def why_no_start(self) -> str:
        """Return the message for chains that find no starting point with a positive density."""

    def covariance(self, values: Array | np.ndarray) -> Covariance:
        """Return the covariance of a draw."""
        return covariance_at(self.unknowns, values)

    def mean(self, values: Array | np.ndarray) -> Array | np.ndarray:
        """Return the mean of a draw, in a shape that broadcasts against the data.

        A constant mean is not repeated over the cells.
        """
        terms = len(self.terms)
        if not terms:
            return self.known_mean
        coefficients = values[-terms * math.prod(self.batch) :].reshape(terms, *self.batch)
        if terms == 1:
            return coefficients.reshape(self.batch + (1,) * self.grid.ndim)
        if not self.batch:
            return (self.design @ coefficients).reshape(self.grid.shape)
        return (self.design @ coefficients.T[..., None]).reshape(self.data.shape)

    def start(self, site: Site) -> Array | None:
        """Choose a site's starting value, as an init strategy of NumPyro does.

        It lies near the estimate, or in the middle of a prior that excludes the estimate.
        """
        if not is_latent(site):
            return None
        name, transform = site["name"], biject_to(site["fn"].support)
        free = transform.inv(self.starts[name])
        free = jnp.where(jnp.isfinite(free) & site["fn"].support(self.starts[name]), free, 0)
        spread = self.jitters[name] if isinstance(transform, IdentityTransform) else JITTER
        return transform(free + spread * jax.random.normal(site["kwargs"]["rng_key"], free.shape))

    def kernel(self, method: str, acceptance: float | None) -> ImputationKernel:
        """Build the NumPyro kernel that samples this model by the given method."""
        options: dict[str, Any] = {"init_strategy": functools.partial(self.start)}
        options |= {} if acceptance is None else {"target_accept_prob": acceptance}
        if method == "nuts":
            return ImputationNUTS(self, **options)
        maps = {name: type(biject_to(prior.support)) for name, prior in self.priors.items()}
        template = self.unknowns.template
        scales = [
            name
            for name, entry in template.entries().items()
            if entry.declaration.is_amplitude and not (name == "nugget" and RATIO in maps)
        ]
        # A matrix has no prior under its own name, so a model with one is not proportional.
        proportional = all(maps.get(name) is ExpTransform for name in scales) and not any(
            term.is_product for term in summands(template)
        )
        return ImputationMetropolis(
            self,
            mean="mean" if maps.get("mean") is IdentityTransform else None,
            variance=scales if proportional else None,
            **options,
        )


class SceneModel(DataModel):
    """Data on a grid, whose gaps are imputed on a torus.

    Attributes:
        family, known: Those of the data's ``Readings``, or None for plain Gaussian data.
    """

    neighbours: Neighbours
    embedding: Embedding = eqx.field(static=True)
    family: Family | None = None
    known: Array | np.ndarray | None = None

    def family_at(self, values: Array | np.ndarray) -> Family:
        """Return the family of a draw."""
        assert self.family is not None
        own = values[len(self.unknowns.slots) : self.first_coefficient]
        return self.family.with_values(dict(zip(self.free, own, strict=True)))

    def field(self, parameters: Array, coefficients: Array) -> GridNormal:
        grid, rank = self.grid, len(self.batch)
        field = GridNormal(
            with_more_axes(self.covariance(parameters), rank),
            with_rank(self.mean(coefficients), rank + grid.ndim),
            self.neighbours,
            Options(grid, self.embedding, False, NEIGHBOURS, PROBES),
            self.batch,
            self.error_sd,
        )
        if self.family is None:
            return field
        law = Law.of(self.family_at(parameters), self.known, self.batch, grid.shape)
        return GridFamily(field, law)

    def why_no_start(self) -> str:
        return (
            f"The embedding {self.embedding!r} is not valid, or the priors are zero, near the "
            "starting values. Leave embedding= out, pass a larger one, or give the covariance "
            "an init= with a shorter range."
        )


def check_sampler(method: str, problem: Problem) -> None:
    """Refuse a sampler that is unknown, or cannot serve this problem."""
    if method not in METHODS:
        raise ValueError(f"The sampling method is {' or '.join(METHODS)}, not {method!r}.")
    if method == "metropolis" and (len(problem.terms()) > 1 or problem.geometry.stack is not None):
        raise ValueError(
            'The papers\' sampler needs one scene with a constant or known mean. Use method="nuts".'
        )


def numbers_as_arrays(tree: Tree) -> Tree:
    """Convert the tree's numbers to arrays, so that other values need no new compilation."""
    return jax.tree.map(lambda leaf: np.asarray(leaf, float), tree)


def covariance_at(unknowns: Unknowns, values: Array | np.ndarray) -> Covariance:
    """Return the covariance whose unknowns take the leading entries of ``values``."""
    return unknowns.template.with_params(unknowns.by_parameter(values[: len(unknowns.slots)]))


def slot_variance(unknowns: Unknowns, position: int, variance: float) -> float:
    """Return the variance that sets the scale of a slot's prior, for data of this ``variance``."""
    slot, template = unknowns.slots[position], unknowns.template
    if template.layer_axes and slot.declaration.suffix:  # Its unit is the sd of its own band.
        return float(unknowns.units[position]) ** 2
    return float(variance_units(template, np.asarray(variance))[slot.families[0]])


def band_variances(problem: Problem, scenes: Observations) -> np.ndarray:
    """Return each band's variance about its trend, or none if there are no bands."""
    bands, shape = problem.bands, (-1, *problem.grid.shape)
    if bands is None:
        return np.zeros(0)
    residuals, precise = precise_data(scenes, problem.grid, bands)
    if isinstance(bands, np.ndarray):
        return np.bincount(bands, residuals[0] ** 2) / np.bincount(bands, precise[0]).clip(min=1)
    others = tuple(n for n in range(len(shape)) if n != 1 + bands)
    squares = np.reshape(residuals**2, shape).sum(others)
    return squares / np.reshape(precise, shape).sum(others).clip(min=1)


def scene_model(
    problem: Problem,
    scenes: Observations,
    unknowns: Unknowns,
    start: np.ndarray,
    given: Mapping[str, dist.Distribution],
    embedding: Embedding,
    method: str,
) -> SceneModel:
    """Build the model of gridded data. ``start`` has one value per slot.

    The data of a family have stand-ins, which set the scale of the default priors.
    """
    values, cov = problem.values[problem.usable()], covariance_at(unknowns, start)
    neighbours = stack_neighbours(problem.grid, values, cov, embedding, NEIGHBOURS)
    if problem.geometry.stack is None:
        neighbours = jax.tree.map(lambda array: array[0], neighbours)
    shared = model_fields(problem, scenes, unknowns, start, given, method)
    if (readings := problem.readings) is not None:
        own = problem.usable() if problem.geometry.stack is not None else problem.usable()[0]
        errors, data = problem.own_errors, np.where(problem.observed, readings.values, np.nan)
        shared |= {"data": data[own], "error_sd": None if errors is None else errors[own]}
        shared |= {"family": readings.family, "known": readings.known[own]}
    return SceneModel(**shared, neighbours=neighbours, embedding=embedding)


def model_fields(
    problem: Problem,
    scenes: Observations,
    unknowns: Unknowns,
    start: np.ndarray,
    given: Mapping[str, dist.Distribution],
    method: str,
) -> dict[str, Any]:
    """Return the fields of a ``DataModel``, with default priors where there is no ``given`` one."""
    grid, slots, cov = problem.grid, unknowns.slots, covariance_at(unknowns, start)
    residuals, precise = precise_data(scenes, grid, problem.bands)
    variance = float(np.sum(residuals**2)) / max(int(precise.sum()), 1)
    priors, starts, jitters, roots = {}, {}, {}, []
    for position, (slot, value) in enumerate(zip(slots, start.tolist(), strict=True)):
        name, own = slot.label, slot_variance(unknowns, position, variance)
        if name == "nugget" and RATIO in given:
            name, value = RATIO, value / float(cov.params["variance"])
        if name in given:
            priors[name] = given[name]
        elif np.isfinite(slot.rule.period):
            priors[name] = angle_prior(position, slots, given, value)
        elif slot.rule.is_noise and method == "nuts":
            priors[name], value = dist.Normal(0.0, own**0.5), value**0.5
            roots.append(name)
        else:
            priors[name] = default_prior(slot, unknowns.template, problem.geometry.grid, own)
        starts[name], jitters[name] = value, JITTER * abs(value)
    free = problem.readings.free if problem.readings else ()
    for name in free:
        limits = problem.readings.family.search_range(name, variance**0.5)  # type: ignore[union-attr]
        priors[name] = given.get(name, family_prior(*limits))
        starts[name], jitters[name] = limits[1], JITTER * limits[1]

    usable, replicated = problem.usable(), problem.geometry.stack is not None
    terms = {name: term[usable] for name, term in problem.terms().items()}
    values, observed = problem.values[usable], problem.observed[usable]

    def by_scene(array: np.ndarray) -> np.ndarray:
        """Keep an array's row for each scene or, without replicates, take its only row."""
        return array if replicated else array[0]

    scales = [
        e.value
        for e in cov.entries().values()
        if e.declaration.is_amplitude and not np.ndim(e.value)
    ]
    # With a fixed covariance the data need not vary at all.
    scale = variance if slots else variance + sum(scales) or 1.0
    # A replicate without any precise datum knows its trend no better than its errors allow.
    error_sd = None if problem.error_sd is None else problem.error_sd[usable]
    least_error = np.zeros(len(usable))
    for scene in np.flatnonzero(~precise.any(axis=1) & scenes.observed.any(axis=1)):
        least_error[scene] = error_sd[scene][observed[scene]].min()  # type: ignore[index]
    # The terms run through the bands in turn, and each takes the scale of its own.
    by_band = itertools.cycle([own or scale for own in band_variances(problem, scenes)] or [scale])
    for name, rows in zip(terms, np.swapaxes(scenes.unmixing, 0, 1), strict=True):
        of_one_datum = next(by_band) + least_error**2
        spreads = np.sqrt(np.maximum(scenes.observed.sum(axis=1), 1) * of_one_datum)
        starts[name] = by_scene(np.array(list(map(np.dot, rows, scenes.ordinary))))
        errors = by_scene(spreads * [np.linalg.norm(row) for row in rows])
        priors[name] = given.get(name, dist.Normal(starts[name], TREND_WIDTH * errors))
        norms = [np.linalg.norm(x[seen]) for x, seen in zip(terms[name], observed, strict=True)]
        jitters[name] = by_scene(JITTER * spreads / norms)
    designs = [
        design_matrix({name: term[scene] for name, term in terms.items()}, grid, np.dtype(float))
        for scene in range(len(usable))
    ]
    suffixes = [f"[{scene}]" for scene in usable] if replicated else [""]
    coefficients = (name + end for name in terms for end in suffixes)
    labels = *(slot.label for slot in slots), *free, *coefficients
    return {
        "unknowns": unknowns,
        "priors": numbers_as_arrays(priors),
        "starts": numbers_as_arrays(starts),
        "jitters": numbers_as_arrays(jitters),
        "data": by_scene(values),
        "design": by_scene(np.stack(designs)),
        "known_mean": by_scene(problem.mean[usable]) if problem.mean.ndim else problem.mean,
        "grid": grid,
        "terms": tuple(terms),
        "free": free,
        "labels": labels,
        "roots": tuple(roots),
        "error_sd": None if error_sd is None else by_scene(error_sd),
    }
