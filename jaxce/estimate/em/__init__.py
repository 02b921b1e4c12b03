"""Monte Carlo EM on a torus."""
