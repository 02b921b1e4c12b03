"""Fit counts or flags with GPBoost, predict the gaps, and print the time that took.

Usage: python gpboost_family.py TASK.npz OUT.npy

It has its defaults for large data: Vecchia's and Laplace's approximations, on every core. It saves
the mean and the sd of the field at the gaps, on the scale of the logarithm or of the logit.
"""

import sys
import time

import gpboost
import numpy as np

task = np.load(sys.argv[1])
values, start = task["values"], time.perf_counter()
seen, wanted = np.isfinite(values), task["hidden"]
model = gpboost.GPModel(
    gp_coords=np.argwhere(seen).astype(float),
    cov_function="exponential",
    gp_approx="vecchia",
    likelihood={"poisson": "poisson", "bernoulli": "bernoulli_logit"}[str(task["family"])],
)
model.fit(y=values[seen], X=np.ones((seen.sum(), 1)))
found = model.predict(
    gp_coords_pred=np.argwhere(wanted).astype(float),
    X_pred=np.ones((wanted.sum(), 1)),
    predict_var=True,
    predict_response=False,
)
np.save(sys.argv[2], [found["mu"], np.sqrt(found["var"])])
print(time.perf_counter() - start)
