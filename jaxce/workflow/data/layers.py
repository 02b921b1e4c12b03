"""Decide which dimensions of the user's data are layers: dates, bands, or both."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr

from jaxce.covariance import Covariance
from jaxce.io import cf
from jaxce.layered.coregional import is_band_model
from jaxce.workflow.data.input_types import Data
from jaxce.workflow.data.labelled import as_labelled, only_variable

TIME, BAND = "time", "band"
BAND_NAMES = ("band", "bands")
Dimension = str | int | None


class Roles(NamedTuple):
    """What the dimensions of some data are.

    Attributes:
        layers: The dimension of each kind of layer, with the dates before the bands.
        stack: The dimension that indexes independent scenes, if one does.
    """

    layers: dict[str, Hashable]
    stack: Hashable | None


def find_dimension(data: xr.DataArray, wanted: Dimension) -> Hashable | None:
    """Return the dimension of this name or number, or None for None."""
    if wanted is None or wanted in data.dims:
        return wanted
    is_number = isinstance(wanted, int | np.integer) and not isinstance(wanted, bool)
    if is_number and -data.ndim <= int(wanted) < data.ndim:
        return data.dims[int(wanted)]
    raise ValueError(f"The data have no dimension {wanted!r}; they have {data.dims}.")


def variables_as_bands(
    dataset: xr.Dataset, decode: Callable[[Data], xr.DataArray] = as_labelled
) -> xr.DataArray:
    """Decode each field of a Dataset, and join them along a first dimension "band"."""
    if BAND in dataset.coords and dataset[BAND].size == 1:  # Each raster's own band number.
        dataset = dataset.isel({BAND: 0}, missing_dims="ignore").drop_vars(BAND)
    names = cf.candidate_variables(dataset)
    if BAND in dataset.variables or BAND in dataset.dims:
        raise ValueError(f"The Dataset has the variables {names} and a {BAND!r} too; pass one.")
    if len({frozenset(dataset[name].dims) for name in names}) > 1:
        listed = ", ".join(f"{name} {dataset[name].dims}" for name in names)
        raise ValueError(
            f"The Dataset's variables differ in their dimensions: {listed}. Pass one, as "
            "data[name], or those that are bands of one stack, as data[[name, other]]."
        )
    fields = [decode(only_variable(dataset.drop_vars(set(names) - {name}))) for name in names]
    first = fields[0]
    values = np.stack([field.transpose(*first.dims).data for field in fields])
    shared = {
        key: value
        for key, value in first.attrs.items()
        if all(key in field.attrs and np.array_equal(field.attrs[key], value) for field in fields)
    }
    joined = xr.DataArray(values, {**first.coords, BAND: names}, (BAND, *first.dims), attrs=shared)
    units = [str(field.attrs.get("units", "")) for field in fields]
    if len(set(units)) > 1:
        joined = joined.assign_coords(band_units=(BAND, units))
    if "grid_mapping" in first.encoding:
        joined.encoding["grid_mapping"] = first.encoding["grid_mapping"]
    return joined


@dataclass(frozen=True)
class LayerRequest:
    """What the user said about layers. By default there are none.

    Attributes:
        time, bands: The dimensions that the user named.
        covariance: One that the user gave. Only if it is layered do the data have layers.
        automatic: Whether, without a covariance, layers are found by their names and dates.
    """

    time: Dimension = None
    bands: Dimension = None
    covariance: Covariance | None = None
    automatic: bool = False

    @property
    def allows_layers(self) -> bool:
        """Whether any dimension may be taken as layers."""
        if self.covariance is not None:
            return isinstance(self.covariance, Covariance) and self.covariance.layer_axes > 0
        return self.automatic or self.time is not None or self.bands is not None

    def labelled(self, data: Data) -> xr.DataArray:
        """Return the data as one labelled array, in which a Dataset's variables may be bands."""
        several = isinstance(data, xr.Dataset) and len(cf.candidate_variables(data)) > 1
        if not several or not self.allows_layers:
            return as_labelled(data)
        assert isinstance(data, xr.Dataset)
        if self.bands not in (None, BAND) or isinstance(self.time, int | np.integer):
            raise ValueError(
                "The variables of a Dataset are its bands. Leave out bands=, and give time= a name."
            )
        return variables_as_bands(data)

    def roles(self, data: xr.DataArray, replicates: Dimension) -> Roles:
        """Decide which dimensions are layers, and which indexes independent scenes."""
        stack = find_dimension(data, replicates)
        named = {TIME: find_dimension(data, self.time), BAND: find_dimension(data, self.bands)}
        given = [dim for dim in (*named.values(), stack) if dim is not None]
        if len(set(given)) < len(given):
            raise ValueError("time, bands and replicates must name different dimensions.")
        if not self.allows_layers:
            return Roles({}, stack)
        # A single date is a layer only for a model that needs one.
        least = 2 if self.covariance is None else 1
        free = [dim for dim in data.dims if dim not in given and data.sizes[dim] >= least]
        dates = sorted(
            (dim for dim in free if cf.is_time(data, dim)), key=lambda dim: data.sizes[dim] == 1
        )
        bands = [dim for dim in free if str(dim).lower() in BAND_NAMES and dim not in dates]
        layers = {
            kind: dims[0]
            for kind, found in ((TIME, dates), (BAND, bands))
            if (dims := found if named[kind] is None else [named[kind]])
            and data.sizes[dims[0]] >= least
        }
        others = [d for d in data.dims if d not in (stack, *layers.values()) and data.sizes[d] > 1]
        if not others and layers:  # Series without a map: their one axis is the lattice.
            others = [layers.pop(next(iter(layers)))]
        if self.covariance is None:
            return Roles(layers, stack)
        free_matrix = self.covariance.layer_axes == 1 and is_band_model(self.covariance)
        if free_matrix and list(layers) == [TIME] and self.time is None and len(others) > 2:
            raise ValueError(
                f"Say with bands= which of the dimensions {others} the Coregional goes across."
            )
        return roles_for_model(self.covariance, data, Roles(layers, stack), others)


def roles_for_model(
    cov: Covariance, data: xr.DataArray, found: Roles, others: list[Hashable]
) -> Roles:
    """Give a layered covariance just as many layer axes as it has.

    Layers that were not ``found`` are the first of the ``others``. Any that the covariance leaves
    over index independent scenes.
    """
    layers, stack = dict(found.layers), found.stack
    across = {is_band_model(part) for part in outermost_across(cov)}
    if cov.layer_axes == 1 and len(layers) == 2:
        spare = TIME if across == {True} else BAND
        single = [kind for kind, dim in layers.items() if data.sizes[dim] == 1]
        if single:
            layers.pop(spare if spare in single else single[0])
        elif len(across) > 1 or stack is not None:
            raise ValueError(
                "The data have both dates and bands, but the covariance has one axis of layers. "
                "Write Separable(in time, Separable(Coregional(), in space))."
            )
        else:
            stack = layers.pop(spare)
    kinds = (TIME, BAND) if cov.layer_axes == 2 else (BAND if across == {True} else TIME,)
    for kind in kinds:
        if len(layers) < cov.layer_axes and kind not in layers:
            if len(others) < 2:
                raise ValueError(
                    f"The covariance needs {cov.layer_axes} dimension(s) of layers and at least "
                    f"one of space, but the data have {dict(data.sizes)}."
                )
            layers[kind], others = others[0], others[1:]
    return Roles({kind: layers[kind] for kind in (TIME, BAND) if kind in layers}, stack)


def outermost_across(cov: Covariance) -> list[Covariance]:
    """Return the covariance across layers of each layered term of a model."""
    if cov.is_product:
        return list(cov.inner()[:1]) * bool(cov.layer_axes)
    return [across for part in cov.inner() for across in outermost_across(part)]


def check_same_bands(fitted: tuple[str, ...], given: tuple[str, ...]) -> None:
    """Refuse bands with other labels than a fit's. Bands that are only counted match any."""
    counted = tuple(map(str, range(len(fitted))))
    if fitted != given and (len(fitted) != len(given) or counted not in (fitted, given)):
        raise ValueError(
            f"The fit has the bands {list(fitted)}, but these data have {list(given)}. Select "
            "and order them as the fit's, or rename them if they are the same."
        )
