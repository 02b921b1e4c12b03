"""The types of what a user passes to ``fit``, ``fill`` and the other everyday functions."""

from collections.abc import Sequence

import numpy.typing as npt
import xarray as xr

from jaxce.workflow.data.points import Points

# The values, with NaN or a mask at the gaps. A pandas table counts as array-like.
Data = xr.DataArray | xr.Dataset | npt.ArrayLike | Points
# A map that goes with the data, such as a covariate. It is matched by coordinates or by shape.
Layer = xr.DataArray | npt.ArrayLike
# A layer of booleans that marks cells.
Mask = Layer
# A layer of region labels, or "auto" to have them proposed.
Regions = Layer | str
# The distance between neighbouring cells: one for all axes, or one per axis.
Spacing = float | Sequence[float]
