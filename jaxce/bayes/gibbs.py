"""The sweep that both kernels share: impute every grid, then update all other sites.

If data have a family or bounds, the latent field moves in between.
"""

import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from numpyro.infer import init_to_median
from numpyro.infer.mcmc import MCMCKernel

from jaxce.arrays import concrete, select
from jaxce.bayes.batches import member_keys
from jaxce.bayes.completion import Completed, Directions, count_directions, residual_changes
from jaxce.bayes.imputation import Solver, impute, seam_correlation, when
from jaxce.bayes.latent_sweep import first_latents, given_latents, move_latents
from jaxce.bayes.moments import Moments
from jaxce.bayes.scenes import Scene, Scenes
from jaxce.bayes.state import STATISTICS, GibbsState, GridState, strongly_typed, typed_statistics
from jaxce.bayes.target import Target, unconstrained
from jaxce.bayes.tuning import MEASURING_SHARE, Tuner, Tuning
from jaxce.measurement.data_covariance import NOISE_STREAM
from jaxce.measurement.neighbours import Neighbours
from jaxce.operators.torus import TorusMatrix
from jaxce.sampling.simulation import checked_count

START_ATTEMPTS = 100
DATA_STREAM = NOISE_STREAM + 1  # Keeps the drawn data apart from the field drawn with their key.


class Move(NamedTuple):
    """How one update of the parameters went."""

    accept_prob: ArrayLike
    num_steps: ArrayLike
    diverging: ArrayLike
    invalid_embedding: ArrayLike
    potential_energy: ArrayLike
    energy: ArrayLike


class SolveReport(NamedTuple):
    """How the imputation of each scene went."""

    iterations: Array
    failed: Array
    seam_correlation: Array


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
        """Return the tuner that adapts the update's step size and metric during the warm-up."""
        return Tuner(target.size, self.num_warmup, self.target_accept_prob)

    def update(
        self, key: Array, target: Target, state: GibbsState, completed: Mapping[str, Completed]
    ) -> tuple[Array, Tuning, Move]:
        """Update the position given the completed grids.

        Return the new position, the new tuning, and how the move went.
        """
        raise NotImplementedError

    def requirements(self, target: Target, position: Array) -> dict[str, Array]:
        """Test what must hold at the start.

        Each result is keyed by the message to give if it is false.
        """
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
        init_params: Mapping[str, ArrayLike] | None,
        model_args: tuple = (),
        model_kwargs: Mapping[str, object] | None = None,
    ) -> GibbsState:
        """Return the state before the first sweep.

        ``init_params`` are unconstrained, as for NUTS.
        """
        # NumPyro calls ``init`` again on resuming unless it finds ``_sample_fn``.
        self.num_warmup, self._sample_fn = num_warmup, self.sample
        target = Target(self.model, model_args, model_kwargs)
        unknown = set(init_params or ()) - set(target.shapes)
        if unknown:
            raise ValueError(f"init_params names {sorted(unknown)}, which the model lacks.")
        start = functools.partial(self.start, target)
        # With chain_method="vectorized" there is a key for each chain.
        if rng_key.ndim > (0 if jnp.issubdtype(rng_key.dtype, jax.dtypes.prng_key) else 1):
            start = jax.vmap(start)  # type: ignore[assignment]
        state, requirements = jax.jit(start)(rng_key, init_params)
        for message, holds in (concrete(requirements) or {}).items():
            if not holds.all():
                raise ValueError(message)
        return state

    def start(
        self, target: Target, key: Array, given: Mapping[str, ArrayLike] | None
    ) -> tuple[GibbsState, dict[str, Array]]:
        """Do the work of ``init`` as one traceable program.

        Return the state and the results of ``requirements``. Traced code cannot raise, so a start
        that fails gives NaN draws.
        """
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
        grids = {name: self.grid_state(target, name, each) for name, each in run.scenes.items()}
        tuning = self.tuner(target).initial()
        state = GibbsState(
            jnp.int32(0), run.values, position, key, tuning, grids, **typed_statistics()
        )
        latents = first_latents(jax.random.fold_in(start_key, START_ATTEMPTS), target, run)
        return strongly_typed(state._replace(latents=latents)), requirements

    def grid_state(self, target: Target, name: str, scenes: Scenes) -> GridState:
        """Return the starting state for one ``observe`` statement."""
        count = count_directions(target, name)
        if scenes.stacked.error_sd is not None and (
            sites := target.sites_behind(lambda run: run.scenes[name].stacked.error_sd)
        ):
            raise ValueError(
                f"The error_sd of {name!r} depends on the sites {sorted(sites)}, but the gaps can "
                "be imputed only for known errors. Pass marginal=True to observe."
            )

        def start(scene: Scene, neighbours: Neighbours) -> GridState:
            return GridState(
                Solver.empty(scene, neighbours.table),
                Directions.empty(scene, count),
                Moments.empty(scene.grid.shape, self.ensemble),
            )

        return scenes.map(start, scenes.neighbours(target.known_data.get(name)))

    def sample(
        self, state: GibbsState, model_args: tuple, model_kwargs: Mapping[str, object] | None
    ) -> GibbsState:
        """Run one sweep of a chain, or of vectorised chains."""
        sweep = functools.partial(self.sweep, Target(self.model, model_args, model_kwargs))
        return jax.vmap(sweep)(state) if state.i.ndim else sweep(state)

    def sweep(self, target: Target, state: GibbsState) -> GibbsState:
        """Impute every scene, then update the other sites."""
        key, update_key, *grid_keys = jax.random.split(state.rng_key, 2 + len(state.grids))
        grids, completed, reports = {}, {}, []
        given = given_latents(target, state.latents)
        for name, grid_key in zip(sorted(state.grids), grid_keys, strict=True):
            grids[name], completed[name], report = self.complete(grid_key, given, state, name)
            reports.append(report)
        if state.latents is not None:
            latent_key, update_key = jax.random.split(update_key)
            moved = move_latents(latent_key, target, state, completed, self.num_warmup)
            # What a failed solve has imputed must not enter the latent field, where it would stay.
            failed = jnp.stack([report.failed.any() for report in reports]).any()
            before = state.position, state.latents, completed
            position, latents, completed = select(failed, before, moved)
            state = state._replace(position=position, latents=latents)
            given = given_latents(target, state.latents)
        position, tuning, move = state.position, state.tuning, Move(1, 0, False, False, 0, 0)
        if target.size:
            position, tuning, move = self.update(update_key, given, state, completed)
        # As in NumPyro, the mean acceptance starts again after the warm-up.
        count = state.i + 1 - jnp.where(state.i < self.num_warmup, 0, self.num_warmup)
        seams = [report.seam_correlation.max() for report in reports]
        statistics = typed_statistics(
            **move._asdict(),
            solver_iterations=sum(report.iterations.sum() for report in reports),
            failed_solves=sum(report.failed.sum() for report in reports),
            seam_correlation=functools.reduce(jnp.maximum, seams, jnp.zeros(())),
            mean_accept_prob=(state.mean_accept_prob * (count - 1) + move.accept_prob) / count,
        )
        values = target(position).values
        new = GibbsState(state.i + 1, values, position, key, tuning, grids, **statistics)
        return strongly_typed(new._replace(latents=state.latents))

    def complete(
        self, key: Array, target: Target, state: GibbsState, name: str
    ) -> tuple[GridState, Completed, SolveReport]:
        """Impute the scenes of one ``observe``."""
        solvers, directions, moments = state.grids[name]
        scenes, i = target(state.position).scenes[name], state.i
        circulants, count = scenes.circulants(), directions.basis.shape[len(scenes.shape)]
        # The directions shape the update itself, so they must stop changing with the warm-up.
        settling = (i & (i - 1) == 0) & (i <= MEASURING_SHARE * self.num_warmup)

        def prepare(scene: Scene, circulant: TorusMatrix, solver: Solver) -> Solver:
            return solver.prepared(scene, circulant, settling & (i >= 8))

        def find_directions(_: Directions) -> Directions:
            changes = residual_changes(target, name, state.position, count)
            return scenes.map(Directions.spanning, changes, circulants, solvers, in_turn=True)

        def draw(scene: Scene, circulant: TorusMatrix, own: GridState, key: Array) -> tuple:
            field, info = impute(key, scene, circulant, own.solver)
            moments = own.moments.including(
                filled_data(key, scene, field),
                info.converged & (i >= self.num_warmup),
                self.ensemble_thinning,
            )
            return (
                GridState(own.solver.after(info.iterations), own.directions, moments),
                Completed.of(scene, circulant, field, own.directions),
                SolveReport(info.iterations, ~info.converged, seam_correlation(scene, circulant)),
            )

        solvers = scenes.map(prepare, circulants, solvers, in_turn=True)
        if count:
            directions = when(settling, find_directions, directions)
        grid = GridState(solvers, directions, moments)
        return scenes.map(draw, circulants, grid, member_keys(key, scenes.shape), in_turn=True)

    def get_diagnostics_str(self, state: GibbsState) -> str:
        """Return the text beside NumPyro's progress bar."""
        return f"{state.solver_iterations} solver iterations, {state.num_steps} steps"


def filled_data(key: Array, scene: Scene, field: Array) -> Array:
    """Return the data, with those in the gaps that belong to this residual on the torus."""
    values = scene.mean + scene.crop(field)
    if scene.law is None:
        return jnp.where(scene.observed, scene.data, values)
    drawn = scene.law.sample(jax.random.fold_in(key, DATA_STREAM), values)
    return jnp.where(scene.observed, scene.law.data, drawn)


def is_possible(target: Target, position: Array) -> Array:
    """Return whether the density is positive at this position."""
    run = target(position)
    possible = jnp.isfinite(run.log_prior)
    for scenes in run.scenes.values():
        values = scenes.map(lambda s, own: own.logdet() + s.residual.sum(), scenes.circulants())
        possible &= jnp.isfinite(scenes.where_included(values)).all()
    return possible
