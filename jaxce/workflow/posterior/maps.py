"""Filled maps that include the uncertainty of the parameters."""

import math
import operator

import jax
import numpy as np

from jaxce.bayes.batches import with_more_axes
from jaxce.bayes.results import FilledMap
from jaxce.conditioning.condition import condition
from jaxce.conditioning.conditional import Conditional
from jaxce.embedding import Wrapped
from jaxce.workflow.data.problem import Problem
from jaxce.workflow.fill.results import Maps
from jaxce.workflow.fill.scene import TOLERANCE
from jaxce.workflow.posterior.model import SceneModel
from jaxce.workflow.report.progress import Progress

DENOISING_DRAWS = 100
MEMBER_SD_ERROR = 0.25  # Over DENOISING_DRAWS draws this error averages out to 2.5% or less.


def thin_draws(values: np.ndarray, count: int) -> np.ndarray:
    """Pick ``count`` evenly spaced draws from all chains, out of ``(chain, draw, values)``."""
    rows = values.reshape(-1, values.shape[-1])
    return rows[((np.arange(count) + 0.5) * len(rows) / max(count, 1)).astype(int)]


def conditional_given(
    model: SceneModel, values: np.ndarray, number: int, data: np.ndarray, denoise: bool
) -> Conditional:
    """Condition the usable scene of this number on ``data``, for one draw of the parameters."""
    # Without its nugget, a covariance may need another exact embedding.
    embedding = None if denoise and not isinstance(model.embedding, Wrapped) else model.embedding
    neighbours = with_more_axes(model.neighbours, 1 - len(model.batch))
    shape = math.prod(model.batch), *model.grid.shape
    return condition(
        model.covariance(values),
        model.grid,
        data,
        np.broadcast_to(model.mean(values), shape)[number],
        error_sd=None if model.error_sd is None else model.error_sd.reshape(shape)[number],
        embedding=embedding,
        denoise=denoise,
        tolerance=TOLERANCE,
        neighbours=jax.tree.map(operator.itemgetter(number), neighbours),
    )


def check_solved(*maps: np.ndarray) -> None:
    """Raise if a solve has failed, and so left NaN in one of these maps."""
    if any(np.isnan(each).any() for each in maps):
        raise RuntimeError(
            "The solver did not converge for a draw of the parameters, whose matrix is nearly "
            "singular; add a small Nugget."
        )


def posterior_maps(
    problem: Problem,
    model: SceneModel,
    values: np.ndarray,
    running: FilledMap,
    key: jax.Array,
    progress: Progress,
    *,
    draws: int,
    denoise: bool,
) -> Maps:
    """Return the posterior's mean and sd maps, and draws that each have their own parameters.

    The mean and sd are the chains' ``running`` moments, unless they are to be denoised.

    A replicate that has too few data for its trend is NaN.
    """
    shape, usable = problem.values.shape, problem.usable()
    maps = Maps(np.full(shape, np.nan), np.full(shape, np.nan), np.full((draws, *shape), np.nan))
    maps.mean[usable], maps.sd[usable] = running.mean, running.sd

    def conditional(number: int, row: np.ndarray) -> tuple[jax.Array, Conditional]:
        nonlocal key
        key, own = jax.random.split(key)
        progress.bar.update()
        return own, conditional_given(model, row, number, problem.values[usable[number]], denoise)

    for number, scene in enumerate(usable):
        if denoise:
            progress.stage("Denoising")
            change, square = np.zeros((2, *model.grid.shape))
            for row in thin_draws(values, DENOISING_DRAWS):
                own, given = conditional(number, row)
                departure = np.asarray(given.mean) - maps.mean[scene]
                change += departure / DENOISING_DRAWS
                variance = np.asarray(given.sd(own, error=MEMBER_SD_ERROR)) ** 2
                square += (departure**2 + variance) / DENOISING_DRAWS
            maps.mean[scene] += change
            maps.sd[scene] = np.sqrt(np.maximum(square - change**2, 0))
        progress.stage("Conditional draws")
        for draw, row in enumerate(thin_draws(values, draws)):
            own, given = conditional(number, row)
            maps.draws[draw, scene] = given.sample(own)
    check_solved(maps.sd[usable], maps.draws[:, usable])
    return maps
