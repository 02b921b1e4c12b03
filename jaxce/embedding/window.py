"""The smoothing-window embedding of Helgason, Pipiras and Abry."""

from collections.abc import Sequence

import equinox as eqx
import numpy as np

from jaxce.arrays import along, open_mesh
from jaxce.embedding.base import lags_within, too_short
from jaxce.embedding.standard import TaperedEmbedding, halfway_shares
from jaxce.grid import Grid


class Window(TaperedEmbedding):
    """The covariance times a window that is 1 at the grid's lags and then falls smoothly to 0.

    Exact when ``valid``. The default factor is 2.25.

    Args:
        overlap: Let the window's periodic images overlap, which is valid far more often. Without
            it the window ends half way round the torus.
        separable: Use a product of one-dimensional windows in place of the paper's box convolved
            with a radial bump. It is cheaper, and with overlap its images add up to exactly 1,
            which suits long ranges.

    Example:
        >>> cov, grid = jaxce.Exponential(1.0, 32.0), jaxce.Grid((32, 32))
        >>> bool(jaxce.embed(cov, grid, Window(4.0, separable=True)).valid)
        True
    """

    overlap: bool = eqx.field(default=True, static=True, kw_only=True)
    separable: bool = eqx.field(default=False, static=True, kw_only=True)

    def default_factor(self) -> float:
        return 2.25

    def lags(self, grid: Grid) -> list[np.ndarray]:
        halfway = [length // 2 for length in self.torus(grid)]
        return lags_within(self.reach(grid) if self.overlap else halfway, grid)

    def weights(self, grid: Grid) -> list[np.ndarray]:
        torus, lags = self.torus(grid), self.lags(grid)
        short = too_short(torus, grid)
        factors = [halfway_shares(lags, axis, m) for axis, m in enumerate(torus) if short[axis]]
        axes = [axis for axis in range(grid.ndim) if not (grid.periodic[axis] or short[axis])]
        for group in [[axis] for axis in axes] if self.separable or not axes else [axes]:
            edges = [self.edges(grid.shape[axis], torus[axis]) for axis in group]
            window = smoothed_box([lags[axis] for axis in group], edges)
            factors.append(np.expand_dims(window, [a for a in range(grid.ndim) if a not in group]))
        return factors

    def edges(self, size: int, length: int) -> tuple[int, int]:
        """The last lag at which the window is 1, and the first at which it is 0."""
        last = length - size + 1 if self.overlap else (length + 1) // 2
        return (size - 1 if self.separable or last == size else size), last


def smoothed_box(lags: Sequence[np.ndarray], edges: Sequence[tuple[int, int]]) -> np.ndarray:
    """A box convolved with the bump ``exp(-1 / (1 - |x|^2))``, which spans the transition."""
    widths = [last - flat for flat, last in edges]
    centres = open_mesh([(2 * np.arange(width) + 1) / width - 1 for width in widths])
    inside = np.maximum(1 - sum(centre**2 for centre in centres), 1e-9)
    window = np.exp(-1 / inside)
    window /= window.sum()
    for axis, (lag, (_, last)) in enumerate(zip(lags, edges, strict=True)):
        # The box is wider than the bump, so only its nearer side ever cuts it.
        covered = np.clip(last - np.abs(lag), 0, widths[axis])
        window = np.take(np.cumsum(window, axis), np.maximum(covered - 1, 0), axis)
        window *= along(covered > 0, axis, len(lags))
    return window
