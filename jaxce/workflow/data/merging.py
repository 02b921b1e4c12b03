"""Join stations and a scene of the same field into one set of points."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from jaxce.workflow.data.error_sd import aligned_errors
from jaxce.workflow.data.geometry import locate
from jaxce.workflow.data.input_types import Layer
from jaxce.workflow.data.layers import LayerRequest
from jaxce.workflow.data.placing import cell_coordinates, columns_for
from jaxce.workflow.data.points import Points
from jaxce.workflow.data.projection import crs_units_per_unit


def merged(parts: Sequence[Any], error_sd: Layer | None) -> tuple[Points, xr.DataArray]:
    """Return the scene's data and the stations as one set of points, and the scene itself.

    ``error_sd`` is that of the scene.
    """
    sets = [part for part in parts if isinstance(part, Points)]
    if len(parts) != 2 or len(sets) != 1 or len(sets[0].variables) > 1:
        raise ValueError("A list of data holds one scene, and one Points of the same variable.")
    (stations,), (given,) = sets, [part for part in parts if not isinstance(part, Points)]
    geometry = locate(given, layers=LayerRequest(automatic=True))
    if geometry.band_axis is not None:
        raise ValueError("A scene that goes with stations has one band; select it.")
    scene, errors = (
        geometry.template.squeeze(),
        aligned_errors(error_sd, geometry, geometry.values, None),
    )
    errors = np.zeros(scene.size) if errors is None else geometry.wrap(errors).values.ravel()
    seen, rows = scene.notnull().values.ravel(), ~np.isnan(stations.values[:, 0])
    cells = cell_coordinates(scene).take(seen)
    own = columns_for(stations.coordinates.take(rows), scene, scene.dims)
    columns = {}
    for (name, of_cells), (dim, of_stations) in zip(
        cells.columns.items(), own.items(), strict=True
    ):
        if name in (cells.along("x"), cells.along("y")):
            of_stations = of_stations * crs_units_per_unit(scene[dim], cells.crs)
        columns[name] = np.concatenate([of_cells, of_stations])
    own_errors = np.zeros(rows.sum()) if stations.error_sd is None else stations.error_sd[rows, 0]
    values = np.concatenate([scene.values.ravel()[seen], stations.values[rows, 0]])
    name = str(scene.name or stations.variables[0])
    points = Points(
        replace(cells, columns=columns), {name: values}, np.append(errors[seen], own_errors)
    )
    return points, scene
