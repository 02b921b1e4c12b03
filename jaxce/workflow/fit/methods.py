"""Each estimator run from a screened start, with the remedies that need the host."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np

from jaxce.compilation import everyday, rehearse
from jaxce.covariance.nonstationary import is_stationary
from jaxce.embedding import Embedding, Wrapped
from jaxce.estimate.ascent import SMALLEST_RADIUS, Ascent
from jaxce.estimate.baselines import maximise_dense, maximise_whittle, whittle_variability
from jaxce.estimate.composite import maximise_composite
from jaxce.estimate.curvature import observed_information
from jaxce.estimate.scene_solves import factorise
from jaxce.estimate.scoring import default_probes, maximise_exactly, solve_scenes
from jaxce.estimate.task import Estimate, Task
from jaxce.likelihood.vecchia import Rows
from jaxce.measurement.observations import Observations
from jaxce.sampling.simulation import prior_sampler
from jaxce.workflow.fit.padding import is_padded_enough, padded_for
from jaxce.workflow.report.progress import Progress

RETREATS = 8
SAFE_NUGGET = 0.01  # In its coordinate: 0.0005 of the data's roughness from cell to cell.
ENLARGEMENTS = 3
HESSIAN_CELLS = 2**16  # On a larger grid the Hessian would cost as much as the fit.


class SingularError(ValueError):
    """Nothing could be solved at a model."""


@dataclass
class Outcome:
    """What an estimator found.

    Attributes:
        likelihood: The exact log-likelihood and its error, if the method came by them.
        warnings: Reasons to doubt the estimate, beside its not having converged.
        details: Counts that are particular to the method.
        stuck: Whether an ascent ended because no step, however short, succeeded.
    """

    estimate: Estimate
    likelihood: tuple[float, float] | None = None
    warnings: list[str] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)
    stuck: bool = False


def has_tiny_nugget(task: Task, x: np.ndarray) -> bool:
    """Whether there are free nuggets, and all are below ``SAFE_NUGGET``."""
    nuggets = x[[slot.rule.is_noise for slot in task.unknowns.slots]]
    return bool(len(nuggets) and nuggets.max() < SAFE_NUGGET)


def ascend_or_retreat(
    maximise: Callable[[np.ndarray], Ascent], task: Task, x: np.ndarray
) -> Ascent:
    """Ascend from ``x`` or, if the likelihood cannot be computed there, from a rougher model."""
    rougher = np.array([slot.rule.rougher for slot in task.unknowns.slots])
    # A nugget at its floor is better raised, which ``with_solvable_nugget`` does.
    for _ in range(1 if has_tiny_nugget(task, x) else RETREATS):
        state = maximise(x)
        if np.isfinite(state.best.value):
            return state
        tried, x = x, np.clip(x + rougher, task.unknowns.lower, task.unknowns.upper)
    raise singular_error(task, tried)


def ascend_with_curvature(maximise: Callable[..., Ascent], task: Task, x: np.ndarray) -> Ascent:
    """``ascend_or_retreat``, with the observed information at the maximum where that matters."""
    state = ascend_or_retreat(maximise, task, x)
    if not state.converged or task.scenes.observed.size > HESSIAN_CELLS:
        return state

    def score_at(point: np.ndarray) -> np.ndarray:
        best = maximise(point, max_iterations=1).best
        return best.score + 0 * best.value

    information = observed_information(score_at, state.x, state.best.information, task.unknowns)
    return state._replace(best=state.best._replace(information=information))


def singular_error(task: Task, x: np.ndarray) -> SingularError:
    """The error for a model at which nothing could be solved."""
    cause = "" if task.embedding is None else f", or {task.embedding!r} is not valid for it"
    return SingularError(
        f"The matrix of {task.unknowns.covariance(x)!r} is numerically singular on these "
        f"data{cause}. Add a Nugget(), or use a rougher family or a larger embedding."
    )


def random_signs(task: Task, key: jax.Array, probes: int | None = None) -> jax.Array:
    """The probes, drawn on the host: JAX's generator would take longer to compile than to run."""
    random = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    shape = (*task.scenes.observed.shape, probes or default_probes(task.grid.size))
    return jax.device_put(2 * random.integers(2, size=shape, dtype=np.int8) - 1)


def with_likelihood(state: Ascent) -> Outcome:
    """The outcome of an ascent of the exact likelihood."""
    likelihood = float(state.best.value), float(state.best.error)
    stuck = bool(state.radius <= SMALLEST_RADIUS and not state.converged)
    return Outcome(Estimate.of(state), likelihood, stuck=stuck)


def by_scoring(
    task: Task, x: np.ndarray, key: jax.Array, progress: Progress, **options: Any
) -> Outcome:
    """The exact maximum."""
    signs = random_signs(task, key, options.pop("probes", None))
    maximise = functools.partial(maximise_exactly, task, signs=signs, loop=progress.loop, **options)
    return with_likelihood(ascend_with_curvature(maximise, task, x))


def by_dense(
    task: Task, x: np.ndarray, key: jax.Array, progress: Progress, **options: Any
) -> Outcome:
    """The exact maximum, by Cholesky factors."""
    maximise = functools.partial(maximise_dense, task, loop=progress.loop, **options)
    return with_likelihood(ascend_with_curvature(maximise, task, x))


def by_vecchia(
    task: Task, x: np.ndarray, key: jax.Array, progress: Progress, **options: Any
) -> Outcome:
    """The maximum of the composite likelihood over all rows."""
    rows = Rows.all(task.scenes, task.neighbours.table)
    maximise = functools.partial(maximise_composite, task, rows=rows, loop=progress.loop, **options)
    return Outcome(Estimate.of(ascend_with_curvature(maximise, task, x)))


def by_whittle(
    task: Task,
    x: np.ndarray,
    key: jax.Array,
    progress: Progress,
    *,
    debiased: bool,
    taper: float = 0.0,
    **options: Any,
) -> Outcome:
    """Whittle's estimate, with sandwich standard errors."""
    maximise = functools.partial(
        maximise_whittle, task, taper=taper, debiased=debiased, loop=progress.loop, **options
    )
    estimate = Estimate.of(ascend_or_retreat(maximise, task, x))
    sampler = prior_sampler(task.unknowns.covariance(estimate.x), task.grid, None)
    middle, spread = whittle_variability(task, estimate.x, sampler, key, taper, debiased)
    sandwich = estimate.covariance @ np.asarray(middle) @ estimate.covariance
    outcome = Outcome(replace(estimate, covariance=sandwich, spread=np.asarray(spread)))
    if not debiased and not np.all(task.scenes.observed):
        outcome.warnings.append(
            "Gaps bias Whittle's estimate, which its standard errors do not show; "
            'method="debiased" corrects for them.'
        )
    return outcome


def by_em(task: Task, x: np.ndarray, key: jax.Array, progress: Progress, **options: Any) -> Outcome:
    """Monte Carlo EM. Unless it is pinned, the torus grows until it holds the fitted range."""
    from jaxce.estimate.em.loop import run_em  # It loads optax, which no other method needs.

    grid, pinned, cov = task.grid, task.embedding, task.unknowns.covariance(x)
    embedding: Embedding = pinned or padded_for(cov, grid)
    for _ in range(ENLARGEMENTS):
        task = replace(task, embedding=embedding)
        state = run_em(task, x, key, loop=progress.loop, **options)
        if state.invalid_steps == state.iterations:
            raise singular_error(task, x)
        x, cov = state.x, task.unknowns.covariance(state.x)
        enough = not isinstance(embedding, Wrapped) or is_padded_enough(cov, grid, embedding)
        if enough or pinned or (embedding := padded_for(cov, grid)) == task.embedding:
            break
    assert task.embedding is not None
    outcome = Outcome(state.estimate())
    outcome.details = {
        "torus": list(task.embedding.torus(grid)),
        "invalid_steps": int(state.invalid_steps),
        "solver_iterations": int(state.solver_iterations),
    }
    if not enough:
        outcome.warnings.append(
            f"The fitted range spans the padding of the torus {task.embedding.torus(grid)}, "
            'which biases the estimate. method="scoring" without embedding= needs no torus.'
        )
    if state.invalid_steps:
        outcome.warnings.append(
            f"{state.invalid_steps} step(s) were backed off, because the embedding was invalid or "
            "a solve failed there. A larger embedding or a Nugget() avoids that."
        )
    return outcome


def evaluate_only(task: Task, x: np.ndarray, key: jax.Array) -> Outcome:
    """The exact likelihood and the trend at a point, with no step from it."""
    with everyday(task.scenes.observed.size):
        operator, signs = task.operator(x), random_signs(task, key)
        factors = factorise(operator, task.scenes.observed, task.neighbours.table)
        solved, value, error = solve_scenes(operator, factors, task.scenes, signs, task.restricted)
        trend = jax.jit(jax.vmap(Observations.coefficients))(task.scenes, solved.regression)
    if not np.isfinite(value):
        raise singular_error(task, x)
    nothing = np.zeros((len(x), len(x)))
    estimate = Estimate(x, nothing, nothing, np.asarray(trend[0]), np.asarray(trend[1]), 0, True)
    return Outcome(estimate, (float(value), float(error)))


METHODS: dict[str, tuple[Callable[..., Outcome], set[str]]] = {
    "scoring": (by_scoring, {"probes", "tolerance", "reml", "embedding"}),
    "em": (by_em, {"mc_error", "optimizer", "reml", "embedding"}),
    "vecchia": (by_vecchia, {"tolerance", "reml"}),
    "dense": (by_dense, {"tolerance", "reml", "embedding"}),
    "whittle": (functools.partial(by_whittle, debiased=False), {"taper", "tolerance"}),
    "debiased": (functools.partial(by_whittle, debiased=True), {"taper", "tolerance"}),
}


def rehearse_method(method: str, task: Task, x: np.ndarray, options: dict[str, Any]) -> None:
    """Have the programs of one step compiled in the background."""
    if method in ("scoring", "em") and len(x) and is_stationary(task.unknowns.template):
        one_step = options | {"max_iterations": 1}
        rehearse(
            lambda: METHODS[method][0](task, x, jax.random.key(0), Progress(False), **one_step),
            (method, task),
        )


def choose_method(method: str | None, given: set[str]) -> str:
    """The method's name, if it takes all the options that were given."""
    if method is None:
        method = "em" if given & {"embedding", "mc_error", "optimizer"} else "scoring"
    if method not in METHODS:
        hint = " For a posterior, use jaxce.sample_posterior." * (method == "mcmc")
        raise ValueError(f"method is one of {', '.join(METHODS)}, not {method!r}.{hint}")
    for option in sorted(given - METHODS[method][1] - {"max_iterations"}):
        takers = [name for name, (_, options) in METHODS.items() if option in options]
        raise ValueError(
            f"{option} does not apply to method={method!r}, but to {', '.join(takers)}."
        )
    return method
