"""The log-likelihood of the observed cells: exact, and the classical approximations."""
