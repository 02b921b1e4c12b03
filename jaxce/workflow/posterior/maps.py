"""Filled maps that include the uncertainty of the parameters."""

import jax
import numpy as np

from jaxce.bayes.results import FilledMap
from jaxce.conditioning.kriging import condition
from jaxce.embedding import Wrapped
from jaxce.workflow.fill.maps import TOLERANCE, Maps
from jaxce.workflow.posterior.model import SceneModel
from jaxce.workflow.report.progress import Progress

DENOISING_DRAWS = 100
MEMBER_SD_ERROR = 0.25  # Over that many draws it averages out to 2.5% or less.


def thinned(values: np.ndarray, count: int) -> np.ndarray:
    """``count`` evenly spaced rows of draws ``(chain, draw, values)``, from all chains."""
    rows = values.reshape(-1, values.shape[-1])
    return rows[((np.arange(count) + 0.5) * len(rows) / max(count, 1)).astype(int)]


def posterior_maps(
    model: SceneModel,
    values: np.ndarray,
    running: FilledMap,
    key: jax.Array,
    progress: Progress,
    *,
    draws: int,
    denoise: bool,
) -> Maps:
    """The chains' own moments unless denoised, and draws that each have their own parameters."""
    # Without its nugget, a covariance may need another exact embedding.
    embedding = None if denoise and not isinstance(model.embedding, Wrapped) else model.embedding

    def conditioned(row: np.ndarray) -> tuple:
        nonlocal key
        key, own = jax.random.split(key)
        progress.bar.update()
        return own, condition(
            model.covariance(row),
            model.grid,
            model.data,
            model.mean(row),
            embedding=embedding,
            denoise=denoise,
            tolerance=TOLERANCE,
            neighbours=model.neighbours,
        )

    mean, sd = running.mean, running.sd
    if denoise:
        progress.stage("Denoising")
        change, square = np.zeros((2, *model.grid.shape))
        for own, given in map(conditioned, thinned(values, DENOISING_DRAWS)):
            departure = np.asarray(given.mean) - mean
            change += departure / DENOISING_DRAWS
            variance = np.asarray(given.sd(own, error=MEMBER_SD_ERROR)) ** 2
            square += (departure**2 + variance) / DENOISING_DRAWS
        mean, sd = mean + change, np.sqrt(np.maximum(square - change**2, 0))
    progress.stage("Conditional draws")
    fields = np.empty((draws, 1, *model.grid.shape))
    for number, (own, given) in enumerate(map(conditioned, thinned(values, draws))):
        fields[number] = given.sample(own)
    if np.isnan(sd).any() or np.isnan(fields).any():
        raise RuntimeError(
            "The solver did not converge for a draw of the parameters, whose matrix is nearly "
            "singular; add a small Nugget."
        )
    return Maps(mean[None], sd[None], fields)
