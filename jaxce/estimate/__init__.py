"""Estimators: starting values, Monte Carlo EM, scoring, and the classical baselines."""
