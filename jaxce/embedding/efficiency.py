"""How much of a torus an embedding can use."""

import bisect
from collections.abc import Sequence

from jaxce.covariance import Covariance
from jaxce.embedding.base import Embedding
from jaxce.embedding.choice import embed
from jaxce.embedding.cutoff import JointError
from jaxce.grid import Grid


def efficiency(
    cov: Covariance, embedding: Embedding, *, spacing: float | Sequence[float] = 1.0
) -> float:
    """Return ``(2 N - 1) / M``, where N is the largest valid side of a grid on a torus of side M.

    This is equation 4.1 of Helgason, Pipiras and Abry. ``embedding`` must have an explicit
    ``shape`` with equal sides. N is found by bisection; the result is 0 if no N above 1 is valid.

    Example:
        >>> efficiency(jaxce.Exponential(1.0, 2.0), jaxce.Standard(shape=(31, 31)))
        1.0
    """
    if embedding.shape is None or len(set(embedding.shape)) > 1:
        raise ValueError("efficiency needs an embedding with a shape of equal sides.")
    length, ndim = embedding.shape[0], len(embedding.shape)

    def invalid(side: int) -> bool:
        try:
            return not embed(cov, Grid((side,) * ndim, spacing), embedding).valid
        except JointError:
            return True

    count = bisect.bisect_left(range(2, (length + 1) // 2 + 1), True, key=invalid)
    return (2 * count + 1) / length if count else 0.0
