"""What goes into the figure of a fit."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from jaxce.covariance import Covariance
from jaxce.embedding.host import HostModel
from jaxce.estimate.moments import axis_variogram
from jaxce.plot import Variogram, fill_figure
from jaxce.workflow.problem import Problem


def variograms(problem: Problem, cov: Covariance) -> list[Variogram]:
    """Along each axis, that of the data less their least squares trend, and the model's."""
    grid, scenes = problem.grid, problem.scenes()[1]
    reach = tuple(size - 1 for size in grid.shape)
    model = HostModel(cov, grid)
    table = model.within(reach)
    origin = [-int(lags[0]) for lags in model.lags(reach)]
    residuals, observed = (
        x.reshape(-1, *grid.shape) for x in (scenes.columns[..., 0], scenes.observed)
    )
    curves = []
    for axis, size in enumerate(grid.shape):
        empirical, pairs = axis_variogram(residuals, observed, axis + 1)
        line = table[tuple(slice(at, None) if a == axis else at for a, at in enumerate(origin))]
        lags = np.arange(1, size // 2 + 1)
        curves.append(
            Variogram(
                name=str(problem.geometry.dims[axis]),
                unit=problem.geometry.units[axis],
                distance=lags * grid.spacing[axis],
                empirical=np.where(pairs > 0, empirical, np.nan)[lags],
                fitted=line[0] - line[lags],
            )
        )
    return curves


def draw_fit(problem: Problem, cov: Covariance, result: xr.Dataset) -> Figure:
    """The maps of a fill of this problem, beside the variograms."""
    data = problem.geometry.wrap(np.where(problem.observed, problem.geometry.values, np.nan))
    return fill_figure(data, result, variograms(problem, cov))
