"""The potential energy of the sites given the completed scenes, and its gradient."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
from jax import Array

from jaxce.bayes.completion import Completed
from jaxce.bayes.imputation import when
from jaxce.bayes.scenes import Scene
from jaxce.bayes.target import Target
from jaxce.operators.torus import TorusMatrix


def scene_density(
    scene: Scene, circulant: TorusMatrix, completed: Completed, residual: Array | None
) -> tuple[Array, Array]:
    """Return the log density of a completed torus, and whether its embedding is invalid."""
    return circulant.density(completed.statistic(scene, circulant, residual))


def potential_and_gradient(
    target: Target, completed: Mapping[str, Completed], position: Array
) -> tuple[tuple[Array, Array], Array]:
    """Return ``((energy, invalid), gradient)`` at this position.

    ``invalid`` says whether the embedding of any scene is invalid.
    """

    def residuals_at(position: Array) -> dict[str, Array]:
        scenes = target(position).scenes
        return {
            n: scenes[n].residual for n, each in completed.items() if each.directions.basis.size
        }

    def potential(position: Array, residuals: dict[str, Array]) -> tuple[Array, Array]:
        run = target(position)
        density, invalid = run.log_prior, jnp.asarray(False)
        for name, scenes in run.scenes.items():
            arguments = scenes.circulants(), completed[name], residuals.get(name)
            densities, flags = map(scenes.where_included, scenes.map(scene_density, *arguments))
            density, invalid = density + densities.sum(), invalid | flags.any()
        return -density, invalid

    if not any(each.directions.basis.size for each in completed.values()):
        return jax.value_and_grad(potential, has_aux=True)(position, {})
    residuals, pull_back = jax.vjp(residuals_at, position)
    both = jax.value_and_grad(potential, (0, 1), has_aux=True)
    (energy, invalid), (slope, sensitivities) = both(position, residuals)

    def forward_slope(entry: Array) -> Array:
        unit = jnp.zeros_like(position).at[entry].set(1)
        changes = jax.jvp(residuals_at, (position,), (unit,))[1]
        return sum((jnp.vdot(x, sensitivities[n]) for n, x in changes.items()), jnp.zeros(()))

    # If a covariate is NaN in the gaps, reverse mode multiplies it by 0 and gets NaN. Forward
    # mode drops those cells, at the cost of a pass for each entry of the position.
    (through_mean,) = pull_back(sensitivities)
    through_mean = when(
        jnp.isfinite(energy) & jnp.isnan(through_mean).any(),
        lambda _: jax.lax.map(forward_slope, jnp.arange(len(position))),
        through_mean,
    )
    return (energy, invalid), slope + through_mean
