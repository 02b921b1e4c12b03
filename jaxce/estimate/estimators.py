"""The estimators, in the one table that ``fit`` and ``study`` share.

A new estimator is a subclass of ``Estimator`` and an entry in ``ESTIMATORS``.
"""

import functools
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxce import thresholds
from jaxce.arrays import AnyArray, Loop, is_traced
from jaxce.covariance import Covariance
from jaxce.embedding import Embedding
from jaxce.embedding.padding import torus_with_room
from jaxce.estimate.ascent import SMALLEST_RADIUS, Ascent
from jaxce.estimate.baselines import maximise_dense, maximise_whittle, whittle_variability
from jaxce.estimate.composite import maximise_composite
from jaxce.estimate.curvature import observed_information
from jaxce.estimate.sample import sampled_rows
from jaxce.estimate.scoring import maximise_exactly, solve_scenes
from jaxce.estimate.task import Estimate, Task, canvas_for, on_canvas
from jaxce.grid import Grid
from jaxce.layered.torus import fitted_to
from jaxce.likelihood.vecchia import Rows
from jaxce.measurement.observations import Observations
from jaxce.sampling.builder import prior_sampler
from jaxce.sampling.dense import check_dense
from jaxce.solve.factorisation import factors_of

Point = AnyArray  # Coordinates of the unknowns: traced, or on the host.


@dataclass(frozen=True)
class Outcome:
    """What one run of an estimator found.

    Attributes:
        failed: Whether the objective could not be computed even at the start.
        stuck: Whether the run ended because no step, however short, succeeded.
        likelihood: The exact log-likelihood and its error, if the method came by them.
        ascent: The last state of an estimator that climbs its objective.
        details: Counts that are particular to the method.
        warnings: Reasons to doubt the estimate, beside its not having converged.
        map_movement: If the run stopped for a map, how far that may lie from the map at the
            maximum, over its sd.
        correction: What the data's log-likelihood has beyond that of their Gaussian stand-ins.
    """

    estimate: Estimate
    failed: AnyArray | bool = False
    stuck: AnyArray | bool = False
    likelihood: tuple[AnyArray | float, AnyArray | float] | None = None
    ascent: Ascent | None = None
    details: dict[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    map_movement: float | None = None
    correction: float = 0.0


class Estimator:
    """A way to estimate a covariance.

    Attributes:
        options: The keywords of ``fit`` that it takes, beside ``max_iterations``.
        needs_spectrum: Whether it works on the spectrum, which only a stationary model has.
        needs_products: Whether it multiplies with the matrix, and not only reads its entries.
        worth_rehearsing: Whether its programs take long enough to compile ahead of the run.
        stops_for_maps: Whether it takes a ``goal``, a map for which it may stop short.
        works_on_torus: Whether it runs on a torus that is chosen from the estimates. It then also
            finds its own way from a start where nothing can be solved.
    """

    options: ClassVar[frozenset[str]]
    needs_spectrum: ClassVar[bool] = False
    needs_products: ClassVar[bool] = False
    worth_rehearsing: ClassVar[bool] = False
    stops_for_maps: ClassVar[bool] = False
    works_on_torus: ClassVar[bool] = False

    def choose_options(
        self, cov: Covariance, grid: Grid, embedding: Embedding | None
    ) -> dict[str, Any]:
        """The options of ``run`` that must be chosen on the host, for a model near ``cov``."""
        return {}

    def run(self, task: Task, start: Point, key: Array, loop: Loop, **options: Any) -> Outcome:
        """Estimate from ``start``. With ``lax.while_loop`` as the ``loop`` it can be traced."""
        raise NotImplementedError

    def refine_errors(
        self, task: Task, outcome: Outcome, key: Array, loop: Loop, **options: Any
    ) -> Outcome:
        """Add to the outcome those standard errors and warnings that need the host."""
        return outcome

    def run_in_study(self, task: Task, start: Point, key: Array, **options: Any) -> Estimate:
        """The estimate inside a study's compiled program, where nothing can be refined."""
        return self.run(task, start, key, jax.lax.while_loop, **options).estimate


class Climber(Estimator):
    """An estimator that climbs an objective by Newton-type steps.

    Attributes:
        exact: Whether that objective is the exact likelihood.
    """

    exact: ClassVar[bool] = True

    def ascend(self, task: Task, start: Point, key: Array, **options: Any) -> Ascent:
        """Climb the objective from ``start``, and return the state in which the ascent ended."""
        raise NotImplementedError

    def run(self, task: Task, start: Point, key: Array, loop: Loop, **options: Any) -> Outcome:
        # What the ascent carried along, such as a Vecchia factor, is large and no longer needed.
        state = self.ascend(task, start, key, loop=loop, **options)._replace(carry=None)
        value = state.best.value
        return Outcome(
            Estimate.of(state),
            failed=value != value,
            stuck=(state.radius <= SMALLEST_RADIUS) & ~state.converged & self.exact,
            likelihood=(value, state.best.error) if self.exact else None,
            ascent=state,
        )

    def refine_errors(
        self, task: Task, outcome: Outcome, key: Array, loop: Loop, **options: Any
    ) -> Outcome:
        """Take the observed information along the directions where the ascent's own is poor."""
        state = outcome.ascent
        assert state is not None
        if not state.converged or task.scenes.observed.size > thresholds.HESSIAN_CELLS:
            return outcome

        def score_at(point: Point) -> AnyArray:
            best = self.ascend(task, point, key, loop=loop, **options | {"max_iterations": 1}).best
            return best.score + 0 * best.value

        information = observed_information(score_at, state.x, state.best.information, task.unknowns)
        state = state._replace(best=state.best._replace(information=information))
        return replace(outcome, estimate=Estimate.of(state))


class Scoring(Climber):
    """The exact maximum, from products by FFT and random probes."""

    options = frozenset({"probes", "tolerance", "reml", "embedding"})
    needs_products = worth_rehearsing = stops_for_maps = True

    def ascend(self, task: Task, start: Point, key: Array, **options: Any) -> Ascent:
        signs = random_signs(task, key, options.pop("probes", None))
        return maximise_exactly(task, start, signs, **options)


class Dense(Climber):
    """The exact maximum, by Cholesky factors."""

    options = frozenset({"tolerance", "reml", "embedding"})

    def choose_options(
        self, cov: Covariance, grid: Grid, embedding: Embedding | None
    ) -> dict[str, Any]:
        check_dense(grid)
        return {}

    def ascend(self, task: Task, start: Point, key: Array, **options: Any) -> Ascent:
        return maximise_dense(task, start, **options)


class Composite(Climber):
    """The maximum of Vecchia's composite likelihood over all cells, or a sample of ``rows``."""

    options = frozenset({"tolerance", "reml"})
    exact = False

    def ascend(self, task: Task, start: Point, key: Array, **options: Any) -> Ascent:
        if count := options.pop("rows", None):
            sample = sampled_rows(task, count)
            linearise = functools.partial(sample.linearise, task)
            data = sample.data(task)
            return maximise_composite(task, start, *data, linearise, reports_noise=True, **options)
        rows = Rows.all(task.scenes, task.neighbours.table)
        return maximise_composite(task, start, task.scenes, rows, task.linearise, **options)

    def refine_errors(
        self, task: Task, outcome: Outcome, key: Array, loop: Loop, **options: Any
    ) -> Outcome:
        """Keep the rows' own information for a sample, whose model may have dozens of ridges."""
        if "rows" in options:
            return outcome
        return super().refine_errors(task, outcome, key, loop, **options)


@dataclass(frozen=True)
class Whittle(Climber):
    """The maximum of Whittle's likelihood; if ``debiased``, with the expected periodogram."""

    debiased: bool
    options = frozenset({"taper", "tolerance"})
    needs_spectrum = True
    exact = False

    def ascend(self, task: Task, start: Point, key: Array, **options: Any) -> Ascent:
        return maximise_whittle(task, start, debiased=self.debiased, **options)

    def refine_errors(
        self, task: Task, outcome: Outcome, key: Array, loop: Loop, **options: Any
    ) -> Outcome:
        """Find sandwich standard errors by simulation, and warn if gaps bias the estimate."""
        estimate, taper = outcome.estimate, options.get("taper", 0.0)
        sampler = prior_sampler(task.unknowns.covariance(estimate.x), task.grid, None)
        middle, spread = whittle_variability(task, estimate.x, sampler, key, taper, self.debiased)
        sandwich = estimate.covariance @ np.asarray(middle) @ estimate.covariance
        biased = not self.debiased and not np.all(task.scenes.observed)
        warning = (
            "Gaps bias Whittle's estimate, which its standard errors do not show; "
            'method="debiased" corrects for them.'
        )
        estimate = replace(estimate, covariance=sandwich, spread=np.asarray(spread))
        return replace(outcome, estimate=estimate, warnings=(warning,) * biased)

    def run_in_study(self, task: Task, start: Point, key: Array, **options: Any) -> Estimate:
        """Leave the standard errors NaN, since they would need a simulation per replicate."""
        found = super().run_in_study(task, start, key, **options)
        return replace(found, covariance=found.covariance * jnp.nan, spread=found.spread * jnp.nan)


class MonteCarloEM(Estimator):
    """The maximum of the likelihood on a torus, by completing it with conditional draws."""

    options = frozenset({"mc_error", "optimizer", "reml", "embedding"})
    worth_rehearsing = works_on_torus = True

    def choose_options(
        self, cov: Covariance, grid: Grid, embedding: Embedding | None
    ) -> dict[str, Any]:
        cov.require_torus("method='em'", grid)
        return {"torus": fitted_to(cov, grid, embedding or torus_with_room(cov, grid))}

    def run(self, task: Task, start: Point, key: Array, loop: Loop, **options: Any) -> Outcome:
        from jaxce.estimate.em.loop import run_em  # It loads optax, which no other method needs.

        torus = options.pop("torus")
        state = run_em(replace(task, embedding=torus), start, key, loop=loop, **options)
        details = {
            "torus": list(torus.torus(task.grid)),
            "invalid_steps": state.invalid_steps,
            "solver_iterations": state.solver_iterations,
        }
        return Outcome(state.estimate(), state.invalid_steps == state.iterations, details=details)

    def refine_errors(
        self, task: Task, outcome: Outcome, key: Array, loop: Loop, **options: Any
    ) -> Outcome:
        invalid = int(outcome.details["invalid_steps"])
        warning = (
            f"{invalid} step(s) were backed off, because the embedding was invalid or a solve "
            "failed there. A larger embedding or a Nugget() avoids that."
        )
        return replace(outcome, warnings=(warning,) * bool(invalid))

    def run_in_study(self, task: Task, start: Point, key: Array, **options: Any) -> Estimate:
        if task.grid.size <= thresholds.SMALL_STUDY_CELLS:
            nearest = task.neighbours.table[..., : thresholds.SMALL_STUDY_NEIGHBOURS]
            task = replace(task, neighbours=replace(task.neighbours, table=nearest))
        return super().run_in_study(task, start, key, **options)


ESTIMATORS: dict[str, Estimator] = {
    "scoring": Scoring(),
    "em": MonteCarloEM(),
    "vecchia": Composite(),
    "dense": Dense(),
    "whittle": Whittle(debiased=False),
    "debiased": Whittle(debiased=True),
}


def choose_method(method: str | None, given: Collection[str]) -> str:
    """Return the estimator's name, and refuse any option in ``given`` that it does not take."""
    if method is None:
        method = "em" if {"embedding", "mc_error", "optimizer"} & set(given) else "scoring"
    if method not in ESTIMATORS:
        hint = " For a posterior, use jaxce.sample_posterior." * (method == "mcmc")
        raise ValueError(f"method is one of {', '.join(ESTIMATORS)}, not {method!r}.{hint}")
    for option in sorted(set(given) - ESTIMATORS[method].options - {"max_iterations"}):
        takers = [name for name, estimator in ESTIMATORS.items() if option in estimator.options]
        raise ValueError(
            f"{option} does not apply to method={method!r}, but to {', '.join(takers)}."
        )
    return method


def random_signs(task: Task, key: Array, probes: int | None = None) -> Array:
    """Draw the random signs that probe the log-determinant, ``(scenes, cells, probes)``."""
    shape = (*task.scenes.observed.shape, probes or thresholds.probe_count(task.grid.size))
    if is_traced(key):
        return jax.random.rademacher(key, shape, jnp.int8)
    # On the host, JAX's generator would take longer to compile than NumPy's takes to run.
    random = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    if shape[-1] == 8:
        # Each cell would take the very 64 bits that ``default_rng(seed).random(shape)`` gives it.
        # Gaps that the user made from those would leave one probe with a single sign.
        random = random.spawn(1)[0]
    return jax.device_put(2 * random.integers(2, size=shape, dtype=np.int8) - 1)


def evaluate_at(task: Task, x: AnyArray, key: Array) -> Outcome:
    """Compute the exact likelihood and the trend at ``x``, without taking a step from it."""
    signs = random_signs(task, key)
    task, signs = on_canvas(canvas_for(task, signs), task, signs)
    operator = task.operator(x)
    factors = factors_of(operator, task.scenes.measurement, task.neighbours)
    solved, value, error = solve_scenes(operator, factors, task.scenes, signs, task.reml)
    trend = jax.jit(jax.vmap(Observations.coefficients))(task.scenes, solved.regression)
    nothing = np.zeros((len(x), len(x)))
    estimate = Estimate(x, nothing, nothing, np.asarray(trend[0]), np.asarray(trend[1]), 0, True)
    return Outcome(estimate, not np.isfinite(value), likelihood=(float(value), float(error)))
