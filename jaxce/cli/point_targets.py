"""Where ``jaxce fill`` predicts from points: on a map, or at the sites of a table."""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import click
import numpy as np
import xarray as xr

from jaxce.cli.family_flags import KNOWN_FLAGS
from jaxce.cli.inputs import read_map, split_source
from jaxce.cli.outputs import Drawing, Outputs
from jaxce.cli.point_inputs import Data, open_table, refuse_rotated
from jaxce.io import cf
from jaxce.io.bands import BAND, Band
from jaxce.io.options import find_name
from jaxce.io.sites_output import write_sites
from jaxce.io.table import Table
from jaxce.workflow.data.input_types import Spacing
from jaxce.workflow.data.placing import cell_coordinates, map_dims, placed_dims
from jaxce.workflow.data.point_problem import PointProblem, known_at
from jaxce.workflow.data.points import Coordinates
from jaxce.workflow.data.problem import Problem
from jaxce.workflow.data.reading import naming_file
from jaxce.workflow.data.table_points import PointTable
from jaxce.workflow.data.targets import Targets, map_frame, targets_at, within_reach
from jaxce.workflow.fill.point_results import MapRequest


@dataclass(frozen=True)
class Layout:
    """The flags that say where to predict. ``text`` holds those for reading a text file."""

    resolution: Spacing | None
    like: str | None
    at: str | None
    dates: list[str] | None
    max_distance: float | None
    crs: str | None
    text: dict[str, Any]

    def check(self, output: str) -> None:
        """Refuse flags that are at odds."""
        if sum(each is not None for each in (self.resolution, self.like, self.at)) > 1:
            raise click.UsageError("Give only one of --resolution, --like and --at.")
        if self.at is not None and self.dates is not None:
            raise click.UsageError("--dates does not go with --at; give the sites their dates.")
        if self.at is not None and Path(output).suffix.lower() != ".csv":
            raise ValueError(f"Cannot write {output}: predictions at sites need the ending .csv.")


@dataclass(frozen=True, eq=False)
class OnMap:
    """A map to be made.

    Attributes:
        keywords: Those that ask a posterior's ``fill`` for it.
        model: An array that is laid out as the output is to be.
    """

    request: MapRequest
    problem: PointProblem
    keywords: dict[str, Any]
    model: xr.DataArray

    @classmethod
    def of(
        cls, layout: Layout, data: Data, problem: PointProblem, outputs: Outputs, draws: int
    ) -> "OnMap":
        """Lay out the map, and check that it can be written."""
        files, like = list(data.files), None
        if layout.like is not None:
            like = read_map("--like", layout.like, files, **layout.text)[1]
            refuse_rotated(like, "--like")
        trend: dict[str, Any] = {}
        for name, raster in data.columns.items():
            trend[name] = (
                like if raster is None and like is not None and like.name == name else raster
            )
            if trend[name] is None:
                raise ValueError(
                    f"The covariate {name} is a column, but the map needs it in every cell. Give "
                    f"its raster too, as --covariate {name}=FILE, or predict --at sites."
                )
        if data.polynomial is not None:
            frame = map_frame(problem, layout.resolution, like, layout.dates)
            terms = data.polynomial.at(cell_coordinates(frame))
            trend |= {name: term.reshape(frame.shape) for name, term in terms.items()}
        keywords: dict[str, Any] = {"resolution": layout.resolution, "like": like}
        keywords |= {"dates": layout.dates, "max_distance": layout.max_distance}
        keywords = {
            n: own for n, own in (keywords | {"trend": trend or None}).items() if own is not None
        }
        request = MapRequest.of(problem, **keywords)
        knowns = _knowns_at(request.targets.coordinates, data)
        request = replace(request, targets=request.targets.with_known(problem, **knowns))
        model = _output_model(request.frame, data.units)
        outputs.check(model, files, draws)
        return cls(request, problem, keywords | knowns, model)

    @property
    def targets(self) -> Targets:
        """The map's cells."""
        return self.request.targets

    def from_table(self, table: xr.Dataset) -> xr.Dataset:
        """Give predictions at the targets the layout of the map."""
        return self.request.as_map(table, self.problem)

    def from_posterior(self, posterior: Any, **options: Any) -> xr.Dataset:
        """Make the map from a posterior."""
        return posterior.fill(**self.keywords, **options)

    def write(self, result: xr.Dataset, outputs: Outputs, draw: Drawing) -> None:
        """Count the cells, and write the map and the figure."""
        outputs.say(_counts("Cells", result.filled))
        laid_out = result.transpose("draw", "quantile", *self.model.dims, missing_dims="ignore")
        outputs.write(laid_out, draw, like=self.model)


@dataclass(frozen=True, eq=False)
class AtSites:
    """Predictions to be made at the rows of a table.

    Attributes:
        keywords: Those that give a posterior's ``predict`` the covariates there, as far as no
            raster of the data has them, and the exposure or the trials.
        wanted: True at the sites that are to get a value.
    """

    sites: Table
    targets: Targets
    keywords: dict[str, Any]
    wanted: np.ndarray

    @classmethod
    def of(cls, layout: Layout, data: Data, problem: Problem, outputs: Outputs) -> "AtSites":
        """Read and place the sites."""
        assert layout.at is not None
        path, sheet = split_source(layout.at)
        path, sheet = (layout.at, None) if path is None else (path, sheet)
        outputs.check(inputs=[*data.files, path])
        try:
            table = open_table(path, sheet=sheet, **layout.text)
        except ValueError as error:
            raise ValueError(str(error).replace("--sheet", "--at FILE:SHEET")) from error
        if table is None:
            raise ValueError(f"--at takes a table of sites, and {path} is not one.")
        own = {str(dim): str(dim) for dim in placed_dims(problem.geometry)}
        with naming_file(path):
            axes = table.site_axes(data.headings or own)
            # Degrees are known by their names, whatever the data's CRS is.
            in_degrees = data.points is not None and any(map(cf.angle_of_name, axes))
            coordinates = table.coordinates(axes, None if in_degrees else layout.crs)
            trend: dict[str, Any] = {}
            for name, raster in data.columns.items():
                column = find_name(name, table.names)
                if column is None and raster is None:
                    raise ValueError(f"It has no column for the covariate {name}.")
                trend[name] = raster if column is None else table.values(column)
            trend |= {} if data.polynomial is None else data.polynomial.at(coordinates)
            knowns = _knowns_at(coordinates, data, table)
            targets = targets_at(problem, coordinates, trend or None).with_known(problem, **knowns)
        wanted = targets.usable
        if layout.max_distance is not None:
            assert isinstance(problem, PointProblem)
            wanted = within_reach(problem, targets, layout.max_distance)
        return cls(table.table, targets, ({"trend": trend} if trend else {}) | knowns, wanted)

    def from_table(self, table: xr.Dataset) -> xr.Dataset:
        """Blank the predictions that are not wanted."""
        return table.where(xr.DataArray(self.wanted, dims="point"))

    def from_posterior(self, posterior: Any, **options: Any) -> xr.Dataset:
        """Predict from a posterior."""
        options |= self.keywords
        return self.from_table(posterior.predict(self.targets.coordinates, **options))

    def write(self, result: xr.Dataset, outputs: Outputs, draw: Drawing) -> None:
        """Count the sites, and write their table and the figure."""
        others = {dim: 0 for dim in result["mean"].dims if dim != "point"}
        outputs.say(_counts("Sites", result["mean"].isel(others)))
        outputs.write(result, draw, writer=partial(write_sites, sites=self.sites))


def _knowns_at(
    coordinates: Coordinates, data: Data, sites: PointTable | None = None
) -> dict[str, np.ndarray]:
    """Return the exposure or the trials at the targets, from a column of the sites or a raster.

    The result is empty if neither has them.
    """
    for name in (name for name in KNOWN_FLAGS if name in data.keywords):
        for heading in filter(None, [data.known_column, name]):
            if sites is not None and (column := find_name(heading, sites.names)) is not None:
                return {name: sites.values(column)}
        if data.known_raster is not None:
            values = known_at(data.known_raster, name, coordinates)
            return {name: np.round(values) if name == "trials" else values}
    return {}


def _output_model(frame: xr.DataArray, units: dict[str, str]) -> xr.DataArray:
    """Lay out the output of these variables as other programs expect a map: y and x come last."""
    x, y = map_dims(frame)
    model = xr.DataArray(frame.data, frame.coords, frame.dims)
    if len(units) > 1:
        dated = cf.is_time(frame, frame.dims[0])
        model = model.expand_dims({BAND: list(units)}, axis=int(dated))
    model = cf.link_crs(model.transpose(..., y, x) if x and y else model)
    if len(units) > 1:
        bands = {name: Band(name, {"units": unit} if unit else {}) for name, unit in units.items()}
        model.encoding["bands"] = bands
    return model


def _counts(what: str, predicted: xr.DataArray) -> str:
    left = int(predicted.isnull().sum())
    return f"{what}: {predicted.size - left:,} predicted{f', {left:,} left empty' * bool(left)}."
