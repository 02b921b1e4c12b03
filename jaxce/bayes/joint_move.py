"""A Hamiltonian move of the sites together with the white noise that drives the latent fields.

Weak data, such as flags, leave most of a field undetermined. Given that field the covariance can
hardly move, but given its white noise it can, and the field follows. This move also renews the
field's broad features, for which the move of single cells is slow.
"""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxce.arrays import select
from jaxce.bayes.batches import member_keys
from jaxce.bayes.hamiltonian import adapted_step, hamiltonian_move
from jaxce.bayes.latent import Latents, averaged
from jaxce.bayes.scenes import Scene, Scenes
from jaxce.bayes.target import Target
from jaxce.embedding.circulant import normal
from jaxce.layered.torus import LayeredTorus

DURATION = 2.0  # Noise that the data say nothing about is fresh after pi / 2.
MOST_STEPS = 64
# A site's step, in its sds given the noise: at most this, and at most so many times the noise's.
SITE_STEP, SITE_SPEED = 0.7, 20.0
WAITING_SHARE = 0.1  # For this share of the warm-up the sites wait for the field to reach the data.


def white_noise(scene: Scene, circulant: Any, field: Array, key: Array) -> Array:
    """Draw white noise from its law given that it drives this field.

    A stack has noise for each of its terms, and so more of it than the field determines.
    """
    terms = (len(circulant.terms),) if isinstance(circulant, LayeredTorus) else ()
    fresh = normal(key, (*terms, *circulant.shape), field.dtype)
    colored, transpose = jax.vjp(circulant.color, fresh)
    return jnp.nan_to_num(fresh + transpose(jax.grad(circulant.log_prob)(colored - field))[0])


def driven(scene: Scene, circulant: Any, noise: Array) -> tuple[Array, Array]:
    """Return the residual that this noise drives, and the log density of the data given it."""
    assert scene.law is not None
    field = circulant.color(noise)
    return field, scene.law.log_density(scene.mean + scene.crop(field), scene.observed)


def follows_noise(scenes: Scenes) -> bool:
    """Return whether the whole field of these scenes is latent, so that it can follow its noise."""
    return scenes.stacked.law is not None and not scenes.stacked.law.has_bounds


def move_jointly(
    key: Array,
    target: Target,
    position: Array,
    fields: Mapping[str, Array],
    latents: Latents,
    i: Array,
    num_warmup: int,
) -> tuple[Array, dict[str, Array], Latents]:
    """Move the position and the residual ``fields`` of the statements, in sweep ``i``.

    The ``target`` has the data as they were given. Fields that data fix at some cells are held, and
    so are the sites on which they depend.
    """
    present = target(position).scenes
    names = sorted(name for name, scenes in present.items() if follows_noise(scenes))
    if not names:
        return position, dict(fields), latents
    held = target.sites_behind(lambda run: [x for n, x in run.scenes.items() if n not in names])
    free = ~target.entries(held) & (latents.squared_slopes > 0) & (i > WAITING_SHARE * num_warmup)
    move_key, *keys = jax.random.split(key, 1 + len(names))
    noises = {
        name: own.map(white_noise, own.circulants(), fields[name], member_keys(key, own.shape))
        for name, key in zip(names, keys, strict=True)
        for own in [present[name]]
    }

    def energy(point: tuple[Array, dict[str, Array]]) -> Array:
        run = target(point[0])
        density = run.log_prior
        for name, noise in point[1].items():
            scenes = run.scenes[name]
            fits = scenes.map(driven, scenes.circulants(), noise)[1]
            density += scenes.where_included(fits).sum() - jnp.sum(noise**2) / 2
        return -density

    step_size = latents.step_size
    site_step = jnp.minimum(SITE_STEP / max(target.size, 1) ** 0.5, SITE_SPEED * step_size)
    site_steps = jnp.where(free, site_step * jax.lax.rsqrt(latents.squared_slopes), 0)
    sizes = site_steps, dict.fromkeys(names, step_size)
    steps = jnp.minimum(jnp.ceil(DURATION / step_size), MOST_STEPS)
    end, acceptance, slopes = hamiltonian_move(move_key, energy, (position, noises), sizes, steps)

    moved, cells, possible = dict(fields), dict(latents.cells), jnp.asarray(True)
    run = target(end[0])
    for name in names:
        scenes, circulants = run.scenes[name], run.scenes[name].circulants()
        moved[name] = scenes.map(driven, circulants, end[1][name])[0]
        values = scenes.map(lambda scene, field: scene.mean + scene.crop(field), moved[name])
        cells[name] = cells[name]._replace(values=jnp.nan_to_num(values))
        # Noise can drive a field under a singular matrix, which the other moves cut from the prior.
        logdets = scenes.map(lambda _, own: own.logdet(), circulants)
        possible &= jnp.isfinite(scenes.where_included(logdets)).all()
    position, moved, cells = select(
        possible, (end[0], moved, cells), (position, dict(fields), latents.cells)
    )
    squares = averaged(latents.squared_slopes, slopes[0] ** 2, i, num_warmup)
    step_size = adapted_step(step_size, acceptance, i, num_warmup)
    return position, moved, Latents(cells, step_size, squares)
