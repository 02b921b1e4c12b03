"""Expectation propagation as one compiled loop, and the derivative of its fixed point.

``families/stand_ins.py`` explains the method. A sweep renews all cavities and then all stand-ins.
"""

import operator
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxce import thresholds
from jaxce.arrays import AnyArray, namespace, safe_sqrt, select
from jaxce.conditioning.cavities import cavities_from_posterior, cavities_of_matrix
from jaxce.conditioning.kriging import Kriging
from jaxce.conditioning.preconditioning import VecchiaPlan
from jaxce.conditioning.readings import Readings
from jaxce.conditioning.variance import kriging_variance
from jaxce.covariance import Covariance
from jaxce.derivatives import held_constant, is_floating, refuse_derivatives
from jaxce.embedding import Embedding
from jaxce.families import Family
from jaxce.families.stand_ins import Cavities, StandIns
from jaxce.grid import Grid
from jaxce.measurement.data_covariance import DataCovariance
from jaxce.measurement.neighbours import Neighbours, stack_neighbours
from jaxce.measurement.observations import Regression
from jaxce.operators.builder import grid_operator
from jaxce.operators.sums import diagonal
from jaxce.protocols import Operator, Sampler
from jaxce.sampling.builder import conditioning_sampler
from jaxce.solve.conjugate_gradient import SolveInfo, checked_limits, default_tolerance
from jaxce.solve.first_derivative import first_derivative_only, guarded_one
from jaxce.solve.relaxation import Limits, fixed_point_change, relax

# Limits of the RMS ``disagreement``: by dense algebra in each precision, and with iterative solves.
DOUBLE_LIMITS, SINGLE_LIMITS, ROUGH_LIMITS = (
    Limits(1e-8, 1e-3),
    Limits(1e-5, 1e-2),
    Limits(1e-3, 1e-2),
)
CAVITY_DRAWS = 16
SINGLE_ROUND_OFF = 1e-2  # The residual that rounding may leave in the solves of a sweep.
NO_SECOND_DERIVATIVE = (
    "With a family or bounds there is no second derivative. Take differences of the gradient."
)
NO_DERIVATIVE = (
    "With a family or bounds, condition has a derivative only on grids of up to {:,} cells. "
    "Differentiate log_likelihood instead, or put the result under jax.lax.stop_gradient."
)


class Settled(NamedTuple):
    """The stand-ins, their cavities, and the report of the sweeps."""

    stand_ins: StandIns
    cavities: Cavities
    info: SolveInfo


class DenseField(eqx.Module):
    """The field's whole covariance matrix, which gives exact cavities."""

    matrix: Array

    @classmethod
    def of(cls, cov: Covariance, grid: Grid, embedding: Embedding | None) -> "DenseField":
        """Look up all entries."""
        return cls(
            grid_operator(cov, grid, embedding).block(jnp.arange(grid.size, dtype=jnp.int32))
        )

    @property
    def limits(self) -> Limits:
        """How well the sweeps can settle."""
        return DOUBLE_LIMITS if self.matrix.dtype == "float64" else SINGLE_LIMITS

    def variances(self) -> Array:
        """Return the field's variance at each cell."""
        return jnp.diag(self.matrix)

    def cavities(self, scene: Readings, stand_ins: StandIns, level: Array) -> Cavities:
        """Return the cavities of these stand-ins, computed about a ``Readings.level``."""
        centred = stand_ins._replace(values=stand_ins.values - level)
        mean, variance = cavities_of_matrix(self.matrix, scene.observed, centred, scene.basis)
        return Cavities(mean + level, variance)


class IterativeField(eqx.Module):
    """The field's operator and sampler, which give cavities with variances from ``draws`` draws.

    Every sweep uses the same random numbers, or the sweeps could not settle.
    """

    cov: Covariance
    operator: Operator
    sampler: Sampler
    neighbours: Neighbours
    key: Array
    solver_limits: tuple[Array, Array]
    grid: Grid = eqx.field(static=True)
    draws: int = eqx.field(static=True)

    @property
    def limits(self) -> Limits:
        """How well the sweeps can settle."""
        return ROUGH_LIMITS

    def variances(self) -> Array:
        """Return the field's variance at each cell."""
        return diagonal(self.operator, self.grid.size)

    def kriging(self, scene: Readings, stand_ins: StandIns) -> Kriging:
        """Return the solver for these stand-ins."""
        matrix = DataCovariance(self.operator, scene.measurement(stand_ins))
        preconditioner = VecchiaPlan(self.neighbours).build(matrix, self.cov, self.grid)
        round_off = SINGLE_ROUND_OFF if scene.data.dtype == "float32" else 0.0
        return Kriging(matrix, preconditioner, *self.solver_limits, round_off, None)

    def outlier_probes(self, family: Family, scene: Readings, settled: Settled) -> Array:
        """Return columns ``w`` whose sum of ``w' dC w`` is a part of the likelihood's slope.

        An outlier widens its cavity, which its stand-in cannot. So the correction still changes
        with that cavity's variance ``v``, at a rate ``g``. With ``P`` the stand-ins' precision
        matrix, ``dv = (P dC P)_ii / P_ii^2``, and random signs add up these terms in one solve.
        """
        stand_ins, cavities, _ = settled
        rates = jax.grad(lambda own: scene.correction(family, stand_ins, own))(cavities).variance
        sizes = safe_sqrt(rates / self.draws) * (cavities.variance + stand_ins.variances)
        shape = self.grid.size, self.draws
        signs = jax.random.rademacher(jax.random.fold_in(self.key, 1), shape, sizes.dtype)
        _, weights, info = self.kriging(scene, stand_ins).predict(sizes[:, None] * signs)
        return weights * jnp.where(info.converged.all(), 1, jnp.nan)

    def cavities(self, scene: Readings, stand_ins: StandIns, level: Array) -> Cavities:
        """Return the cavities of these stand-ins, or NaN if a solve fails."""
        errors, data = jnp.asarray(stand_ins.variances), scene.observations(stand_ins, level)
        kriging = self.kriging(scene, stand_ins)
        # Any error is accepted, since a number of draws that adapts would jump between sweeps.
        aim = jnp.ones((), errors.dtype), scene.observed
        loop = jax.lax.while_loop
        variance = kriging_variance(kriging, self.sampler, self.key, *aim, self.draws, loop)
        fitted, weights, info = kriging.predict(data.columns)
        contrast = Regression.of(data.columns.T @ weights).contrast
        # These are equal but for the residual of the solve. The one that it harms less is taken.
        mean = jnp.where(
            errors < 2 * variance,
            stand_ins.values - errors * (weights @ contrast),
            level + fitted @ contrast - scene.basis @ contrast[1:],
        )
        mean = jnp.where(info.converged.all(), mean, jnp.nan)
        return cavities_from_posterior(mean, variance, self.variances(), stand_ins)


def is_small(grid: Grid) -> bool:
    """Whether the sweeps on this grid use dense algebra."""
    return grid.size <= thresholds.QUICK_CHOLESKY_CELLS


def disagreement(old: StandIns, new: StandIns, cavities: Cavities) -> Array:
    """Return how differently two sets of stand-ins move and narrow the cavities, ``(2, cells)``.

    A weak stand-in is judged by its own small effect, since many of them act together.
    """

    def effect(own: StandIns) -> tuple[AnyArray, AnyArray, AnyArray]:
        total = jnp.asarray(cavities.variance + own.variances)
        move = jnp.sqrt(cavities.variance) * (own.values - cavities.mean) / total
        return move, own.variances / total, cavities.variance / total

    (old_move, old_kept, _), (move, kept, taken) = effect(old), effect(new)
    changes = (move - old_move) / jnp.sqrt(kept), (kept - old_kept) / jnp.maximum(kept, old_kept)
    return jnp.stack(changes) / jnp.sqrt(taken)[None]


def settle(field: DenseField | IterativeField, family: Family, scene: Readings) -> Settled:
    """Sweep until the stand-ins agree with their cavities. The result has no derivative."""
    field, family, scene = held_constant((field, family, scene))
    uncertain = scene.uncertain(family)
    root_count = jnp.sqrt(jnp.maximum(uncertain.sum(), 1).astype(scene.data.dtype))

    def sweep(state: tuple, share: Array) -> tuple[tuple, Array]:
        stand_ins, cavities, proposal = state
        stand_ins = scene.complete(family, stand_ins.towards(proposal, share))
        cavities = field.cavities(scene, stand_ins, scene.level(cavities))
        proposal = scene.match(family, cavities)[0]
        residual = jnp.where(uncertain[None], disagreement(stand_ins, proposal, cavities), 0)
        return (stand_ins, cavities, proposal), residual / root_count

    cavities = scene.first_cavities(family, field.variances())
    first = scene.match(family, cavities)[0]
    state, info = relax(sweep, (first, cavities, first), jnp.stack(first), field.limits)
    stand_ins, cavities, _ = state
    # NaN would pass for a gap in what follows, so a failure is carried by the flag alone.
    converged = info.converged & jnp.isfinite(jnp.stack([*stand_ins, *cavities])).all()
    ones = jnp.ones_like(scene.data)
    found = select(converged, (stand_ins, cavities), (StandIns(ones, ones), Cavities(ones, ones)))
    return Settled(*found, info._replace(converged=converged))


@eqx.filter_custom_jvp
def moving_stand_ins(model: tuple[DenseField, Family, Readings], settled: Settled) -> StandIns:
    """Return the settled stand-ins, with the first derivative that keeps them settled.

    Pass the result through ``Readings.complete``, for the derivative of the Gaussian data.
    """
    # JAX may drop the rule below from a loop that it has differentiated once. This 1 then refuses.
    total = sum(leaf.sum() for leaf in jax.tree.leaves(model) if is_floating(leaf))
    one = guarded_one.bind(total, message=NO_SECOND_DERIVATIVE)
    return jax.tree.map(lambda x: x * one.astype(x.dtype), settled.stand_ins)


@moving_stand_ins.def_jvp
def moving_stand_ins_jvp(primals: tuple, tangents: tuple) -> tuple[StandIns, StandIns]:
    """Differentiate ``s = sweep(s, model)`` implicitly, with each stand-in in its own units."""
    model, (stand_ins, cavities, _) = primals
    field, family, scene = model
    variances = jnp.where(scene.uncertain(family), stand_ins.variances, 1)
    point, units = jnp.stack(stand_ins), jnp.stack([jnp.sqrt(variances), variances])

    def sweep(point: Array, model: tuple[DenseField, Family, Readings]) -> Array:
        field, family, scene = model
        own = field.cavities(scene, scene.complete(family, StandIns(*point)), scene.level(cavities))
        return jnp.stack(scene.match(family, own)[0])

    push = eqx.filter_jvp(lambda model: sweep(point, model), (model,), (tangents[0],))[1]
    slope = jax.linearize(lambda point: sweep(point, model), point)[1]
    change = fixed_point_change(lambda x: slope(x * units) / units, push / units, field.limits)
    return moving_stand_ins(*primals), StandIns(*(change * units))


@eqx.filter_jit
def settle_small(
    cov: Covariance, grid: Grid, embedding: Embedding | None, family: Family, scene: Readings
) -> tuple[StandIns, SolveInfo]:
    """Find the stand-ins of one scene on a small grid, with their first derivative."""
    model = DenseField.of(cov, grid, embedding), family, scene
    settled = settle(*model)
    stand_ins = scene.complete(family, moving_stand_ins(model, settled))
    return first_derivative_only(stand_ins, NO_SECOND_DERIVATIVE), settled.info


def settle_large(
    key: Array,
    cov: Covariance,
    grid: Grid,
    embedding: Embedding | None,
    family: Family,
    scenes: Readings,
    neighbours: Neighbours,
    draws: int,
    max_iterations: int,
    *,
    with_probes: bool = False,
) -> tuple[Settled, Array | None]:
    """Find the stand-ins of a stack of scenes by iterative solves. They have no derivative.

    The second result is each scene's ``outlier_probes``, if they are asked for.
    """
    dtype = scenes.data.dtype
    cov = in_precision(held_constant(cov), dtype)
    # The sampler is chosen before the program, where concrete parameters can choose its torus.
    sampler = conditioning_sampler(cov, grid, embedding)
    limits = checked_limits(default_tolerance(dtype), max_iterations, dtype)
    each = held_constant(scenes), neighbours, jax.random.split(key, len(scenes.data))
    model = cov, grid, embedding, sampler, held_constant(family)
    return settle_each(*model, each, limits, draws, with_probes)


@eqx.filter_jit
def settle_each(
    cov: Covariance,
    grid: Grid,
    embedding: Embedding | None,
    sampler: Sampler,
    family: Family,
    scenes: tuple[Readings, Neighbours, Array],
    limits: tuple[Array, Array],
    draws: int,
    with_probes: bool,
) -> tuple[Settled, Array | None]:
    """Run the sweeps of ``settle_large`` for each scene, with its neighbours and its key."""
    matrix = grid_operator(cov, grid, embedding)

    def one(each: tuple[Readings, Neighbours, Array]) -> tuple[Settled, Array | None]:
        scene, neighbours, key = each
        field = IterativeField(cov, matrix, sampler, neighbours, key, limits, grid, draws)
        settled = settle(field, family, scene)
        return settled, field.outlier_probes(family, scene, settled) if with_probes else None

    return jax.lax.map(one, scenes)


def in_precision(cov: Covariance, dtype: np.dtype) -> Covariance:
    """Convert the parameters. Concrete ones stay so, and an embedding can be chosen from them."""
    return jax.tree.map(lambda leaf: namespace(cov).asarray(leaf, dtype), cov)


def settle_scene(
    cov: Covariance,
    grid: Grid,
    embedding: Embedding | None,
    family: Family,
    data: AnyArray,
    scenes: Readings,
    neighbours: Neighbours | int,
    max_iterations: int,
) -> tuple[StandIns, SolveInfo]:
    """Find the stand-ins for a stack of one scene, with a derivative that is right or refused."""
    first = operator.itemgetter(0)
    if is_small(grid):
        scene = jax.tree.map(first, scenes)
        return settle_small(in_precision(cov, data.dtype), grid, embedding, family, scene)
    found = stack_neighbours(grid, data, cov, embedding, neighbours)
    model = cov, grid, embedding, family, scenes
    settled = settle_large(jax.random.key(0), *model, found, CAVITY_DRAWS, max_iterations)[0]
    stand_ins, _, info = jax.tree.map(first, settled)
    message = NO_DERIVATIVE.format(thresholds.QUICK_CHOLESKY_CELLS)
    return refuse_derivatives(stand_ins, (cov, family, scenes), message), info
