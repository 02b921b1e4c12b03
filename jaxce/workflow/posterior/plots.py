"""Trace and pair plots of named parameters, each with draws of shape ``(chain, draw)``."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

BINS = 40


def trace_figure(scalars: dict[str, np.ndarray], troubled: np.ndarray) -> Figure:
    """Draw each chain's trace and histogram. Red ticks mark the ``troubled`` draws."""
    size = (10, 0.4 + 1.6 * len(scalars))
    figure, grid = plt.subplots(
        len(scalars), 2, figsize=size, width_ratios=(4, 1), sharey="row", squeeze=False
    )
    for (trace, histogram), (name, chains) in zip(grid, scalars.items(), strict=True):
        edges = np.histogram_bin_edges(chains, BINS)
        for number, chain in enumerate(chains):
            trace.plot(chain, linewidth=0.5, alpha=0.8)
            histogram.hist(
                chain, edges, orientation="horizontal", histtype="step", label=f"chain {number}"
            )
        marks = np.flatnonzero(troubled.any(axis=0))
        trace.vlines(marks, 0, 0.06, color="red", transform=trace.get_xaxis_transform())
        trace.set(ylabel=name, xlim=(0, chains.shape[1]))
        histogram.set(xticks=[])
    grid[-1, 0].set(xlabel="draw")
    grid[0, 1].legend(fontsize="x-small", frameon=False)
    figure.set_layout_engine("constrained")
    return figure


def pair_figure(scalars: dict[str, np.ndarray], troubled: np.ndarray) -> Figure:
    """Draw histograms on the diagonal, and a scatter plot of each pair below it.

    The ``troubled`` draws are red.
    """
    names, count = list(scalars), len(scalars)
    size = (1 + 1.9 * count,) * 2
    figure, grid = plt.subplots(count, count, figsize=size, sharex="col", squeeze=False)
    for (row, column), axes in np.ndenumerate(grid):
        x, y = scalars[names[column]], scalars[names[row]]
        if column > row:
            axes.set_axis_off()
        elif column == row:
            axes.hist(x.ravel(), BINS)
            axes.set(yticks=[])
        else:
            axes.plot(x.ravel(), y.ravel(), ".", markersize=2, alpha=0.3, rasterized=True)
            axes.plot(x[troubled], y[troubled], ".", markersize=4, color="red")
            axes.set(ylabel="" if column else names[row])
            axes.tick_params(labelleft=not column)
        if row == count - 1:
            axes.set(xlabel=names[column])
            axes.locator_params(axis="x", nbins=4)
    figure.set_layout_engine("constrained")
    return figure
