"""GPBoost's side of the fitting benchmarks. Runs in the peers' environment.

Usage: gpboost_fit.py INPUT.npz OUTPUT.npz {exponential,matern}

GPBoost gets its own defaults for large data: the Vecchia approximation, with its default number
of neighbours, optimiser and tolerance, on every core.
"""

import sys
import time

import gpboost
import numpy as np

source, target, family = sys.argv[1:]
values = np.load(source)["values"]
start = time.perf_counter()
cells = np.indices(values.shape).reshape(2, -1).T.astype(float)
observed = np.isfinite(values).ravel()

model = gpboost.GPModel(
    gp_coords=cells[observed],
    cov_function={"exponential": "exponential", "matern": "matern_estimate_shape"}[family],
    gp_approx="vecchia",
)
maps = {}
if family == "exponential":
    design = np.column_stack([np.ones(len(cells)), cells / values.shape - 0.5])
    model.fit(y=values.ravel()[observed], X=design[observed])
    prediction = model.predict(
        gp_coords_pred=cells[~observed], X_pred=design[~observed], predict_var=True
    )
    filled, sd = values.ravel().copy(), np.zeros(values.size)
    filled[~observed], sd[~observed] = prediction["mu"], np.sqrt(prediction["var"])
    maps = {"filled": filled.reshape(values.shape), "sd": sd.reshape(values.shape)}
else:
    model.fit(y=values.ravel()[observed], X=np.ones((observed.sum(), 1)))
np.savez(target, seconds=time.perf_counter() - start, **maps)
print(model.get_cov_pars())
