"""Reading a finished run: the filled map, and what went wrong."""

import warnings
from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np
from numpyro.infer import MCMC

from jaxce.bayes.gibbs import ImputationKernel
from jaxce.bayes.moments import Moments

# A torus holds the ranges if the correlation across its padding is below this limit in all but
# this share of the draws.
SEAM_LIMIT = 0.05
SEAM_SHARE = 0.05


class FilledMap(NamedTuple):
    """The posterior of a grid's cells, over all chains. At observed cells it is the data.

    Attributes:
        mean: The mean, ``(*batch, *grid.shape)``, where the batch is that of the scenes in a plate.
        sd: The standard deviation, which includes the nugget and the uncertainty of all parameters.
        draws: The thinned ensembles, ``(draws, *batch, *grid.shape)``.
        num_maps: How many maps went into ``mean`` and ``sd``; the fewest of any scene.
    """

    mean: np.ndarray
    sd: np.ndarray
    draws: np.ndarray
    num_maps: int


def pooled(moments: Moments, thinning: int) -> FilledMap:
    """Pool the moments of several chains, whose axes are ``(chain, *batch, ...)``, into maps."""
    arrays = [np.asarray(each) for each in moments]
    batch = arrays[0].shape[1:]
    maps = [
        pooled_scene(Moments._make(x[:, *index] for x in arrays), thinning)
        for index in np.ndindex(batch)
    ]
    shape, kept = batch + maps[0].mean.shape, min(len(each.draws) for each in maps)
    return FilledMap(
        np.reshape([each.mean for each in maps], shape),
        np.reshape([each.sd for each in maps], shape),
        np.stack([each.draws[:kept] for each in maps], axis=1).reshape(kept, *shape),
        min(each.num_maps for each in maps),
    )


def pooled_scene(moments: Moments, thinning: int) -> FilledMap:
    """Pool one scene's moments from several chains, which lie along the first axis."""
    counts, means, squares, ensembles = map(np.asarray, moments)
    total = int(counts.sum())
    if total < 2:
        raise ValueError("There is no map: fewer than two solves converged after the warm-up.")
    # Departures from one chain are exactly 0 at the observed cells, so the data stay as they are.
    reference = means[counts.argmax()]
    mean = reference + np.tensordot(counts / total, means - reference, 1)
    between = np.tensordot(counts, (means - mean) ** 2, 1)
    kept = [ring[: -(-count // thinning)] for ring, count in zip(ensembles, counts, strict=True)]
    sd = np.sqrt((squares.sum(axis=0) + between) / (total - 1))
    return FilledMap(mean, sd, np.concatenate(kept), total)


def torus_is_short(seam_correlation: np.ndarray) -> bool:
    """Return whether too many draws have a range that reaches across the padding."""
    return bool(np.mean(np.asarray(seam_correlation) > SEAM_LIMIT) > SEAM_SHARE)


def troubles(statistics: Mapping[str, np.ndarray], larger: str) -> list[str]:
    """Return the warnings that the statistics of the draws call for.

    ``larger`` is the advice to give if the torus is too small.
    """
    total = np.size(statistics["diverging"])
    messages = {
        "failed_solves": "had a solve that did not converge, so the posterior is not reliable. "
        "A very smooth field needs a Nugget, and double precision.",
        "invalid_embedding": "met parameters for which the embedding is invalid. They were "
        f"rejected, which cuts them from the prior. {larger}",
        "diverging": "diverged, so part of the posterior may be missed. Raise target_accept_prob, "
        "or use tighter priors or a simpler model.",
    }
    counts = {name: np.count_nonzero(statistics[name]) for name in messages}
    found = [f"{counts[k]} of {total} draws {text}" for k, text in messages.items() if counts[k]]
    if torus_is_short(statistics["seam_correlation"]):
        share = np.mean(np.asarray(statistics["seam_correlation"]) > SEAM_LIMIT)
        found.append(
            f"The torus does not hold the ranges that the chain visits: in {share:.0%} of the "
            f"draws the correlation across its padding exceeds {SEAM_LIMIT}, which bends the "
            f"posterior of the range and the variance. {larger}"
        )
    return found


def filled_map(mcmc: MCMC, name: str | None = None) -> FilledMap:
    """Return the posterior map of the statement ``name``.

    The name may be left out if there is only one statement.

    It is the map of the last ``mcmc.run``.
    It warns of failed solves, invalid embeddings, divergences and too small a torus.

    Example:
        >>> mcmc.run(jax.random.key(0), data)  # doctest: +SKIP
        >>> mean, sd, draws, _ = filled_map(mcmc, "scene")  # doctest: +SKIP
    """
    if not isinstance(mcmc.sampler, ImputationKernel) or mcmc.last_state is None:
        raise ValueError("filled_map needs an MCMC that has run with a kernel from jaxce.bayes.")
    grids = mcmc.last_state.grids
    if not grids:
        raise ValueError(
            "With marginal=True nothing is imputed, nor at scattered points. Draw the gaps with "
            "numpyro.infer.Predictive."
        )
    if name is None and len(grids) == 1:
        (name,) = grids
    if name not in grids:
        raise ValueError(f"Name one of the observed grids, {', '.join(grids)}; not {name!r}.")
    advice = "Pass observe a larger embedding, with twice the padding or more."
    for message in troubles(mcmc.get_extra_fields(), advice):
        warnings.warn(message, stacklevel=2)
    moments = grids[name].moments
    if mcmc.num_chains == 1:
        moments = jax.tree.map(lambda leaf: np.asarray(leaf)[None], moments)
    return pooled(moments, mcmc.sampler.ensemble_thinning)
