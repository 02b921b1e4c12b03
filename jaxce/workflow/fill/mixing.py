"""Maps with the uncertainty of the covariance's parameters, mixed over a few covariances."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from jaxce.covariance import Covariance
from jaxce.workflow.fill.options import FillOptions

Found = TypeVar("Found", bound=Any)  # A named tuple with ``mean``, ``sd`` and ``draws``.
ROUGHEST_SD_ERROR = 0.3


def mixture_attributes(options: FillOptions) -> dict[str, object]:
    """Return the attribute that says over how many covariances a result is mixed, if it is."""
    return {"jaxce_mixed_covariances": len(options.alternatives)} if options.alternatives else {}


def mixed_maps(
    maps_for: Callable[..., Found],
    cov: Covariance | None,
    options: FillOptions,
    seed: int,
) -> Found:
    """Return ``maps_for(cov=, options=, seed=)``, or its mixture over any ``alternatives``.

    The variance is the mean of their variances plus the variance of their means. Each draw comes
    from one of them, and they take turns in a random order. Any other field is the first one's.
    """
    count = len(options.alternatives)
    if cov is None or not count:
        return maps_for(cov=cov, options=options, seed=seed)
    random = np.random.default_rng(seed)
    sources = np.resize(random.permutation(count), options.draws)
    # The Monte Carlo errors of their sds are independent, and average out.
    sd_error = max(min(options.sd_error * math.sqrt(count), ROUGHEST_SD_ERROR), options.sd_error)
    # The same number of draws from each lets them share one compiled program.
    share = math.ceil(options.draws / count)
    for number, own in enumerate(options.alternatives):
        wanted = np.flatnonzero(sources == number)
        each = replace(options, draws=share * bool(len(wanted)), sd_error=sd_error)
        found = maps_for(cov=own, options=each, seed=int(random.integers(2**31)))
        if not number:
            first, draws = found, np.empty((options.draws, *found.mean.shape))
            change, square = np.zeros((2, *found.mean.shape))
        departure = found.mean - first.mean
        change += departure / count
        square += (departure**2 + found.sd**2) / count
        draws[wanted] = found.draws[: len(wanted)]
    sd = np.sqrt(np.maximum(square - change**2, 0))
    return first._replace(mean=first.mean + change, sd=sd, draws=draws)
