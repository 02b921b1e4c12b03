"""Maps from a posed problem and a covariance."""
