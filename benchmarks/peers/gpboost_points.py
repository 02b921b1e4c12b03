"""Fit scattered points with GPBoost, predict, and print the time that took.

Usage: python gpboost_points.py TASK.npz OUT.npy
"""

import sys
import time

import gpboost
import numpy as np

DENSE_POINTS = 3000

task = np.load(sys.argv[1])
start, count = time.perf_counter(), len(task["values"])
approximation = "none" if count <= DENSE_POINTS else "vecchia"
model = gpboost.GPModel(
    gp_coords=task["places"], cov_function="exponential", gp_approx=approximation
)
model.fit(y=task["values"], X=np.ones((count, 1)))
found = model.predict(
    gp_coords_pred=task["targets"], X_pred=np.ones((len(task["targets"]), 1)), predict_var=True
)
np.save(sys.argv[2], [found["mu"], np.sqrt(found["var"])])
print(time.perf_counter() - start)
