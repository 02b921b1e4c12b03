"""Fit scattered points with GPBoost, predict, and print the time that took.

Usage: python gpboost_points.py TASK.npz OUT.npy SECONDS, where it stops after SECONDS unless 0.
"""

import os
import sys
import threading
import time

import gpboost
import numpy as np

DENSE_POINTS = 3000

task = np.load(sys.argv[1])
if allowed := float(sys.argv[3]):
    timer = threading.Timer(allowed, os._exit, [0])
    timer.daemon = True
    timer.start()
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
