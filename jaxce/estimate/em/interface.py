"""Monte Carlo EM as one compiled function of the data."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.typing import ArrayLike

from jaxce.arrays import AnyArray, cast, concrete, namespace
from jaxce.covariance import Covariance
from jaxce.derivatives import held_constant, refuse_derivatives
from jaxce.embedding import Embedding
from jaxce.embedding.choice import check_model
from jaxce.embedding.wrapped import default_embedding
from jaxce.estimate.ascent import trend_errors
from jaxce.estimate.em.loop import run_em
from jaxce.estimate.start import starting_point
from jaxce.estimate.task import Task
from jaxce.grid import Grid
from jaxce.layered.band_trend import band_axis_of, by_term, terms_by_band
from jaxce.layered.torus import fitted_to
from jaxce.measurement.neighbours import Neighbours, stack_neighbours
from jaxce.measurement.observations import Trend, checked_data, observe_stack
from jaxce.sampling.simulation import checked_count

EM_HAS_NO_DERIVATIVE = (
    "em has no derivative, since it iterates until a random stopping rule is met. Differentiate "
    "jaxce.log_likelihood instead, or put the result of em under jax.lax.stop_gradient."
)


class EMResult(eqx.Module):
    """What ``jaxce.em`` returns.

    Attributes:
        params: By name: the covariance's parameters, and the trend's coefficients.
        stderr, mc_error: The standard error and the Monte Carlo error of those estimated.
        covariance: The fitted model.
        converged: Whether the stopping rule was met. If not, do not use the estimates.
        trace: By name, the start and then the value after each iteration; the last one repeats
            up to ``max_iterations``.
        invalid_steps: Steps that were backed off, for an invalid embedding or a failed solve.
    """

    params: dict[str, Array]
    stderr: dict[str, Array]
    mc_error: dict[str, Array]
    covariance: Covariance
    converged: Array
    trace: dict[str, Array]
    iterations: Array
    invalid_steps: Array
    solver_iterations: Array


def em(
    key: Array,
    cov: Covariance,
    grid: Grid,
    data: ArrayLike,
    *,
    trend: Trend = "constant",
    mean: ArrayLike | None = None,
    embedding: Embedding | None = None,
    optimizer: optax.GradientTransformation | None = None,
    draws: int = 8,
    mc_error: float = 0.2,
    max_iterations: int = 100,
    neighbours: Neighbours | int = 20,
) -> EMResult:
    """Maximum likelihood by Monte Carlo EM. It compiles whole, and can be vmapped over data sets.

    Each iteration completes the torus by conditional simulation, and maximises
    ``-sum(log eigenvalue + mean periodogram / eigenvalue) / 2``. The trend is found by generalised
    least squares. The result has no derivative.

    Args:
        cov: Its parameters that are None are estimated. Of a stack with ``Separable`` terms only
            space is put on a torus, and the cost grows with the cube of the layers.
        data: The grid's shape with NaN for gaps, or independent scenes along one more first axis.
        trend: "constant", "linear", "quadratic" or covariate arrays. Each band of a ``Coregional``
            has its own coefficients, along their last axis.
        mean: A known mean, instead of a trend.
        embedding: By default ``Wrapped(1.25)``, wider on a small grid. Unlike ``jaxce.fit``, this
            function does not check the padding against the fitted range.
        optimizer: Any of optax's optimisers, for the M-step. By default it is L-BFGS.
        draws: The number of conditional draws in each iteration.
        mc_error: Stop when the Monte Carlo error is at most this many standard errors.

    Example:
        >>> key, grid = jax.random.key(0), jaxce.Grid(200)
        >>> data = jaxce.simulate(key, jaxce.Exponential(1.0, 3.0), grid)
        >>> result = em(key, jaxce.Exponential(), grid, data, neighbours=4)
        >>> sorted(result.params), bool(result.converged)
        (['mean', 'range', 'variance'], True)
    """
    check_model(cov, grid, embedding, complete=False)
    cov.require_torus("EM", grid)
    cov = cov.with_starting_resolution(grid)
    inputs = cov, data, trend, mean, mc_error
    cov, data, mean, mc_error = held_constant((cov, data, mean, mc_error))
    values = checked_data(data, grid, stack=True)
    if mean is not None and not (isinstance(trend, str) and trend == "constant"):
        raise ValueError("Give either a trend to estimate or a known mean, not both.")
    band_axis = band_axis_of(cov, grid.ndim)
    terms = terms_by_band(trend if mean is None else None, grid, band_axis)
    terms = {name: held_constant(term) for name, term in terms.items()}
    scenes = observe_stack(values, grid, 0.0 if mean is None else mean, terms)
    unknowns, start = starting_point(cov, grid, scenes)
    if not unknowns.slots:
        raise ValueError("Every parameter of the covariance is fixed; leave some as None.")
    known_error = concrete(mc_error)
    if known_error is not None and not known_error > 0:
        raise ValueError(f"mc_error must be positive, not {mc_error!r}.")
    embedding = fitted_to(cov, grid, embedding or default_embedding(grid, cov.layer_axes))
    found = stack_neighbours(grid, values, unknowns.covariance(start), embedding, neighbours)
    result = compiled_em(
        Task(unknowns, scenes, found, grid, embedding),
        start,
        key,
        namespace(mc_error).asarray(mc_error, values.dtype),
        tuple(terms),
        0 if band_axis is None else grid.shape[band_axis],
        np.ndim(data) > grid.ndim,
        draws=checked_count(draws, "draws", 2),
        max_iterations=checked_count(max_iterations, "max_iterations"),
        optimizer=optimizer,
    )
    return refuse_derivatives(result, inputs, EM_HAS_NO_DERIVATIVE)


@eqx.filter_jit
def compiled_em(
    task: Task,
    start: AnyArray,
    key: Array,
    mc_error: ArrayLike,
    names: tuple[str, ...],
    bands: int,
    stacked: bool,
    **options: Any,
) -> EMResult:
    """Run EM and name its results. This is the compiled part of ``em``, after its checks."""
    state = run_em(task, start, key, mc_error=mc_error, **options)
    estimate, unknowns = state.estimate(), task.unknowns
    cov = cast(unknowns.covariance(estimate.x), start.dtype)

    def of_trend(values: AnyArray) -> dict[str, Array]:
        return by_term(names, bands, jnp.asarray(values if stacked else values[0]))

    def errors(covariance: AnyArray) -> dict[str, Array]:
        return unknowns.parameter_errors(estimate.x, covariance)

    return EMResult(
        params=cov.params | of_trend(estimate.coefficients),
        stderr=errors(estimate.covariance) | of_trend(trend_errors(estimate.spread)),
        mc_error=errors(estimate.noise),
        covariance=cov,
        converged=jnp.asarray(state.converged),
        trace=jax.vmap(unknowns.params)(state.trace),
        iterations=jnp.asarray(state.iterations),
        invalid_steps=jnp.asarray(state.invalid_steps),
        solver_iterations=jnp.asarray(state.solver_iterations),
    )
