"""The part of a sweep that renews the latent field under data with a family or bounds."""

import functools
from collections.abc import Mapping

import jax
import jax.numpy as jnp
from jax import Array

from jaxce.bayes.batches import member_keys
from jaxce.bayes.cell_move import first_cells, move_cells
from jaxce.bayes.completion import Completed
from jaxce.bayes.joint_move import follows_noise, move_jointly
from jaxce.bayes.latent import FIRST_STEP, Latents
from jaxce.bayes.state import GibbsState
from jaxce.bayes.target import Evaluation, Target


def first_latents(key: Array, target: Target, run: Evaluation) -> Latents | None:
    """Return the latent state at the starting ``run``, or None if all data are plainly Gaussian."""
    cells = {}
    for number, (name, scenes) in enumerate(run.scenes.items()):
        if scenes.stacked.law is None:
            continue
        if not follows_noise(scenes):
            check_fixed_bounds(target, name)
        keys = member_keys(jax.random.fold_in(key, number), scenes.shape)
        cells[name] = scenes.map(first_cells, keys, in_turn=True)
    return Latents(cells, jnp.full((), FIRST_STEP), jnp.zeros(target.size)) if cells else None


def check_fixed_bounds(target: Target, name: str) -> None:
    """Refuse bounds, or data with bounds, that move with the sites."""
    if sites := target.sites_behind(lambda run: run.scenes[name].stacked.law):
        raise ValueError(
            f"The bounds or the data of {name!r} depend on the sites {sorted(sites)}, but censored "
            "values can be imputed only if both are known."
        )


def given_latents(target: Target, latents: Latents | None) -> Target:
    """Return the model whose data are the latent values, if there are any."""
    if latents is None:
        return target
    return target.given_latent({name: cells.values for name, cells in latents.cells.items()})


def move_latents(
    key: Array,
    target: Target,
    state: GibbsState,
    completed: Mapping[str, Completed],
    num_warmup: int,
) -> tuple[Array, Latents, dict[str, Completed]]:
    """Move the latent fields of the completed scenes, cell by cell and then with the sites.

    Return the new position, the new latent state, and the scenes as they are now completed.
    """
    latents, fields, cells = state.latents, {}, {}
    assert latents is not None
    joint_key, *keys = jax.random.split(key, 1 + len(latents.cells))
    present = given_latents(target, latents)(state.position).scenes
    move = functools.partial(move_cells, i=state.i, num_warmup=num_warmup)
    for name, own_key in zip(sorted(latents.cells), keys, strict=True):
        scenes = present[name]
        arguments = completed[name].field, latents.cells[name], member_keys(own_key, scenes.shape)
        fields[name], cells[name] = scenes.map(move, scenes.circulants(), *arguments, in_turn=True)
    latents = latents._replace(cells=cells)
    position, fields, latents = move_jointly(
        joint_key, target, state.position, fields, latents, state.i, num_warmup
    )
    moved, renewed = given_latents(target, latents)(position).scenes, dict(completed)
    for name, field in fields.items():
        scenes, directions = moved[name], completed[name].directions
        renewed[name] = scenes.map(Completed.of, scenes.circulants(), field, directions)
    return position, latents, renewed
