"""A Hamiltonian move of the completed torus, in which each cell has a mass of its own.

It renews the fine detail of the field, however sharp the data are and however they differ in that.
Censored cells move too, but stay beyond their bound. The other data of a scene with bounds are the
field itself, and are held.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxce.arrays import with_rank
from jaxce.bayes.hamiltonian import adapted_step, hamiltonian_move
from jaxce.bayes.latent import FIRST_STEP, LatentCells, averaged
from jaxce.bayes.scenes import Scene
from jaxce.embedding.circulant import normal
from jaxce.operators.torus import TorusMatrix

STEPS = 32
LEAST_MARGIN = 1e-12  # In a cell's sds. Rounding can put a censored value on its bound.


def cell_precision(circulant: TorusMatrix) -> Array:
    """Estimate the precision of a cell given all others, to broadcast against the torus."""
    dtype, shape = jnp.result_type(float), circulant.shape
    units = with_rank(jnp.asarray(circulant.units(), dtype), len(shape))
    probe = units * normal(jax.random.key(0), shape, dtype)
    return -jnp.vdot(probe, jax.grad(circulant.log_prob)(probe)) / math.prod(shape) / units**2


def first_cells(scene: Scene, key: Array) -> LatentCells:
    """Start at the data if they are on the field's scale, and else at a draw from the prior."""
    law, circulant = scene.law, scene.circulant()
    assert law is not None
    values = scene.mean + scene.crop(circulant.sample(key))
    if law.family.nugget_is_noise:
        beyond = law.sides(scene.observed) / jnp.sqrt(cell_precision(circulant))
        values = jnp.where(scene.observed, scene.data + beyond, values)
    return LatentCells(jnp.nan_to_num(values), jnp.zeros_like(values), jnp.full((), FIRST_STEP))


def move_cells(
    scene: Scene,
    circulant: TorusMatrix,
    field: Array,
    cells: LatentCells,
    key: Array,
    i: Array,
    num_warmup: int,
) -> tuple[Array, LatentCells]:
    """Move the residual ``field`` of a scene whose data are its latent values, in sweep ``i``.

    Any errors of the data stay as they were drawn.
    """
    law, observed = scene.law, scene.observed
    assert law is not None
    values = jnp.where(observed, scene.data, jnp.nan_to_num(scene.mean + scene.crop(field)))
    slope = jax.grad(lambda own: law.log_density(own, observed))
    bend = jnp.abs(jax.jvp(slope, (values,), (jnp.ones_like(values),))[1])
    curvature = averaged(cells.curvature, bend, i, num_warmup)
    sd = jax.lax.rsqrt(cell_precision(circulant) + scene.pad(curvature))

    # A censored cell's distance from its bound is the softplus of a free number. Bouncing off the
    # bound instead would need far shorter steps on a large grid.
    sides = scene.pad(law.sides(observed)).astype(field.dtype)
    censored, held = sides != 0, scene.pad(observed & law.has_bounds) & (sides == 0)
    margin = sides * scene.pad(jnp.where(observed, values - law.data, 0)) / sd
    margin = jnp.maximum(margin, LEAST_MARGIN)
    start = jnp.where(censored, margin + jnp.log(-jnp.expm1(-margin)), 0)

    def change(free: Array) -> Array:
        return sd * jnp.where(censored, sides * (jax.nn.softplus(free) - margin), free)

    def energy(free: Array) -> Array:
        moved, jacobian = change(free), jnp.where(censored, jax.nn.log_sigmoid(free), 0).sum()
        fit = law.log_density(values + scene.crop(moved), observed)
        return -(circulant.log_prob(field + moved) + fit + jacobian)

    sizes = jnp.where(held, 0, cells.step_size)
    end, acceptance, _ = hamiltonian_move(key, energy, start, sizes, jnp.int32(STEPS))
    moved = jnp.nan_to_num(change(end))
    step_size = adapted_step(cells.step_size, acceptance, i, num_warmup)
    return field + moved, LatentCells(values + scene.crop(moved), curvature, step_size)
