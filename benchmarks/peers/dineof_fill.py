"""Fill a stack with pydineof, and store the result.

Usage: python dineof_fill.py STACK.nc FILLED.npy
"""

import sys

import numpy as np
import pydineof
import xarray as xr

MOST_MODES = 20

data = xr.load_dataset(sys.argv[1])["observed"]
# It works on the logarithm, so the values are moved to where that is nearly linear.
shift = float(100 * data.std() - data.mean())
times = data["time"].values if "time" in data.dims else np.arange(len(data)).astype("M8[D]")
cube = xr.DataArray(
    data.values.astype(float) + shift,
    {"time": times, "y": np.arange(data.shape[1]), "x": np.arange(data.shape[2])},
)
# Its own cross-validation chooses among as many modes as the number of layers allows.
modes = min(MOST_MODES, len(cube) - 7)
smoothing = {} if "time" in data.dims else {"alpha": 0.0}
filled = pydineof.run_2D(cube, nev=modes, ncv=modes + 6, rec=False, seed=0, **smoothing)
np.save(sys.argv[2], filled.transpose("time", "y", "x").values - shift)
