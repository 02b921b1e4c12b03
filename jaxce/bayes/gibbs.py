"""The sweep that both kernels share: impute every grid, then update all other sites."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.infer import init_to_median
from numpyro.infer.mcmc import MCMCKernel

from jaxce.arrays import concrete
from jaxce.bayes.completion import Completed, Directions, count_directions
from jaxce.bayes.imputation import Solver, impute, seam_correlation, when
from jaxce.bayes.moments import Moments
from jaxce.bayes.statements import Statement
from jaxce.bayes.target import Target, unconstrained
from jaxce.bayes.tuning import MEASURING_SHARE, Tuner, Tuning
from jaxce.sampling.simulation import checked_count
from jaxce.solve.preconditioners import choose_neighbours

START_ATTEMPTS = 100


class Move(NamedTuple):
    """How one update of the parameters went."""

    accept_prob: Any
    num_steps: Any
    diverging: Any
    invalid_embedding: Any


class GridState(NamedTuple):
    """What the chain carries for one ``observe``. The imputed field is not part of it."""

    solver: Solver
    directions: Directions
    moments: Moments


class GibbsState(NamedTuple):
    """A chain after ``i`` sweeps. The fields from ``accept_prob`` on describe the last one."""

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


STATISTICS = GibbsState._fields[GibbsState._fields.index("accept_prob") :]


class ImputationKernel(MCMCKernel):
    """A kernel for NumPyro's ``MCMC``. Subclasses write the update of the parameters."""

    sample_field = "z"
    default_fields = ("z", *STATISTICS)

    def __init__(
        self,
        model: Callable,
        target_accept_prob: float,
        init_strategy: Callable = init_to_median,
        ensemble: int = 0,
        ensemble_thinning: int = 10,
    ) -> None:
        if not 0 < target_accept_prob < 1:
            raise ValueError(f"target_accept_prob lies in (0, 1), not at {target_accept_prob!r}.")
        self.model, self.init_strategy = model, init_strategy
        self.target_accept_prob = target_accept_prob
        self.ensemble = checked_count(ensemble, "ensemble", 0)
        self.ensemble_thinning = checked_count(ensemble_thinning, "ensemble_thinning")
        self.num_warmup = 0

    def tuner(self, target: Target) -> Tuner:
        """The warm-up of the update."""
        return Tuner(target.size, self.num_warmup, self.target_accept_prob)

    def update(
        self, key: Array, target: Target, state: GibbsState, completed: Mapping[str, Completed]
    ) -> tuple[Array, Tuning, Move]:
        """A new position given the completed grids."""
        raise NotImplementedError

    def requirements(self, target: Target, position: Array) -> dict[str, Array]:
        """What must hold at the start, by the message to give if it does not."""
        message = (
            "No starting point has a finite density and a valid embedding. Pass init_strategy="
            "init_to_value(...) with a shorter range, or a larger embedding, and check that the "
            "mean is finite at the observed cells."
        )
        return {message: is_possible(target, position)}

    def init(
        self,
        rng_key: Array,
        num_warmup: int,
        init_params: Mapping[str, Any] | None,
        model_args: tuple = (),
        model_kwargs: Mapping[str, Any] | None = None,
    ) -> GibbsState:
        """The state before the first sweep. ``init_params`` are unconstrained, as for NUTS."""
        if rng_key.ndim > (0 if jnp.issubdtype(rng_key.dtype, jax.dtypes.prng_key) else 1):
            raise ValueError('For vectorised chains pass chain_method=jax.vmap, not "vectorized".')
        # NumPyro calls ``init`` again on resuming unless it finds ``_sample_fn``.
        self.num_warmup, self._sample_fn = num_warmup, self.sample
        target = Target(self.model, model_args, model_kwargs)
        unknown = set(init_params or ()) - set(target.shapes)
        if unknown:
            raise ValueError(f"init_params names {sorted(unknown)}, which the model lacks.")
        state, requirements = jax.jit(functools.partial(self.start, target))(rng_key, init_params)
        for message, holds in (concrete(requirements) or {}).items():
            if not holds:
                raise ValueError(message)
        return state

    def start(
        self, target: Target, key: Array, given: Mapping[str, Any] | None
    ) -> tuple[GibbsState, dict[str, Array]]:
        """``init`` as one program. Where it cannot raise, a start that fails gives NaN draws."""
        key, start_key = jax.random.split(key)

        def attempt(carry: tuple) -> tuple:
            trace = target.trace(jax.random.fold_in(start_key, carry[0]), self.init_strategy)
            position = target.flatten({**unconstrained(trace), **(given or {})})
            return carry[0] + 1, position, self.requirements(target, position)

        def failed(requirements: Mapping[str, Array]) -> Array:
            return ~jnp.stack(list(requirements.values())).all()

        zeros = jnp.zeros(target.size)
        unmet = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: attempt((0, zeros))[2]))
        _, position, requirements = jax.lax.while_loop(
            lambda carry: failed(carry[2]) & (carry[0] < START_ATTEMPTS), attempt, (0, zeros, unmet)
        )
        position = jnp.where(failed(requirements), jnp.nan, position)
        run = target(position)
        grids = {name: self.grid_state(target, name, s) for name, s in run.statements.items()}
        tuning = self.tuner(target).initial()
        statistics = typed_statistics(Move(0, 0, False, False), 0, 0, 0)
        state = GibbsState(jnp.int32(0), run.values, position, key, tuning, grids, *statistics)
        return strongly_typed(state), requirements

    def grid_state(self, target: Target, name: str, statement: Statement) -> GridState:
        """The start for one grid."""
        grid, data = statement.grid, target.known_data.get(name, statement.data)
        neighbours = choose_neighbours(
            grid, data, statement.cov, statement.embedding, "vecchia", statement.neighbours
        )
        assert neighbours is not None
        return GridState(
            Solver.empty(statement, neighbours.table),
            Directions.empty(statement, count_directions(target, name)),
            Moments.empty(grid.shape, self.ensemble),
        )

    def sample(
        self, state: GibbsState, model_args: tuple, model_kwargs: Mapping[str, Any] | None
    ) -> GibbsState:
        """One sweep."""
        target = Target(self.model, model_args, model_kwargs)
        key, update_key, *grid_keys = jax.random.split(state.rng_key, 2 + len(state.grids))
        grids, completed, reports = {}, {}, []
        for name, grid_key in zip(sorted(state.grids), grid_keys, strict=True):
            grids[name], completed[name], report = self.complete(grid_key, target, state, name)
            reports.append(report)
        iterations, failures, seams = map(jnp.stack, zip(*reports, strict=True))
        position, tuning, move = state.position, state.tuning, Move(1, 0, False, False)
        if target.size:
            position, tuning, move = self.update(update_key, target, state, completed)
        statistics = typed_statistics(move, iterations.sum(), failures.sum(), seams.max())
        values = target(position).values
        return strongly_typed(
            GibbsState(state.i + 1, values, position, key, tuning, grids, *statistics)
        )

    def complete(
        self, key: Array, target: Target, state: GibbsState, name: str
    ) -> tuple[GridState, Completed, tuple[Array, Array, Array]]:
        """Impute one grid; also report the iterations, a failure and the seam's correlation."""
        solver, directions, moments = state.grids[name]
        statement, i = target(state.position).statements[name], state.i
        circulant = statement.circulant()
        # The directions shape the update itself, so they must stop changing with the warm-up.
        settling = (i & (i - 1) == 0) & (i <= MEASURING_SHARE * self.num_warmup)
        solver = solver.prepared(statement, circulant, settling & (i >= 8))
        if len(directions.basis):
            directions = when(
                settling,
                lambda old: old.probed(target, name, state.position, circulant, solver),
                directions,
            )
        field, info = impute(key, statement, circulant, solver)
        filled = statement.mean + statement.crop(field)
        moments = moments.including(
            jnp.where(statement.observed, statement.data, filled),
            info.converged & (i >= self.num_warmup),
            self.ensemble_thinning,
        )
        return (
            GridState(solver.after(info.iterations), directions, moments),
            Completed.of(statement, field, directions),
            (info.iterations, ~info.converged, seam_correlation(statement, circulant)),
        )

    def get_diagnostics_str(self, state: GibbsState) -> str:
        """The text beside NumPyro's progress bar."""
        return f"{state.solver_iterations} solver iterations, {state.num_steps} steps"


def is_possible(target: Target, position: Array) -> Array:
    """Whether the density is positive at this position."""
    run = target(position)
    possible = jnp.isfinite(run.log_prior)
    for statement in run.statements.values():
        possible &= jnp.isfinite(statement.circulant().logdet() + statement.residual.sum())
    return possible


def typed_statistics(move: Move, iterations: Any, failures: Any, seam: Any) -> list[Array]:
    """The last fields of a state."""
    dtypes = (float, np.int32, bool, bool, np.int32, np.int32, float)
    values = (*move, iterations, failures, seam)
    return [jnp.asarray(value, dtype) for value, dtype in zip(values, dtypes, strict=True)]


def strongly_typed(state: GibbsState) -> GibbsState:
    """Without JAX's weak types, whose change after the first sweep would compile it twice."""
    return jax.tree.map(lambda x: x.astype(x.dtype) if jax.typeof(x).weak_type else x, state)
