"""Posteriors under a family or bounds, by NumPyro's own NUTS with a dense Cholesky factor."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import oracles
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS

import jaxce

GRID = jaxce.Grid((5, 6))
EXACT = jaxce.Standard(shape=(12, 12))
PRIORS = {
    "variance": dist.LogNormal(0.0, 0.6),
    "range": dist.LogNormal(0.0, 0.3),
    "mean": dist.Normal(0.0, 1.0),
}
SCALE_PRIOR = dist.LogNormal(-1.0, 0.4)
BOUNDS = (-0.2, 1.3)

# The data are rounded, since a stored checkpoint needs the same bits on every platform.
FIELD = (0.3 + oracles.draw(oracles.matern_matrix(GRID, 1.0, 1.2), GRID.shape, 3, 0.2)).round(2)
GAPS = np.isnan(FIELD)
EXPOSURE = 1.0 + np.arange(GRID.size).reshape(GRID.shape) % 3
DATA = {
    "poisson": np.floor(EXPOSURE * np.exp(FIELD)),
    "bounds": np.clip(FIELD, *BOUNDS),
    "student": FIELD + 6 * (np.arange(GRID.size) == np.flatnonzero(~GAPS)[9]).reshape(GRID.shape),
}


def dense_model(kind):
    """The sites of ``PRIORS``, the "field" at all cells, and the data of the "gaps"."""
    variance, scale, mean = (numpyro.sample(*site) for site in PRIORS.items())
    cells = np.indices(GRID.shape).reshape(2, -1).T
    matrix = variance * jnp.exp(-np.linalg.norm(cells[:, None] - cells[None], axis=-1) / scale)
    data, gaps = DATA[kind].ravel(), GAPS.ravel()
    if kind == "bounds":
        field = jnp.asarray(data)
        for name, where, support in (
            ("missing", gaps, dist.constraints.real),
            ("below", data == BOUNDS[0], dist.constraints.less_than(BOUNDS[0])),
            ("above", data == BOUNDS[1], dist.constraints.greater_than(BOUNDS[1])),
        ):
            flat = dist.ImproperUniform(support, (int(where.sum()),), ())
            field = field.at[np.flatnonzero(where)].set(numpyro.sample(name, flat))
        numpyro.sample(
            "data", dist.MultivariateNormal(jnp.full(len(data), mean), matrix), obs=field
        )
    else:
        noise = numpyro.sample("noise", dist.Normal().expand([GRID.size]))
        field = mean + jnp.linalg.cholesky(matrix) @ noise
        if kind == "poisson":
            law = dist.Poisson((EXPOSURE.ravel() * jnp.exp(field))[~gaps])
        else:
            law = dist.StudentT(4.0, field[~gaps], numpyro.sample("scale", SCALE_PRIOR))
        numpyro.sample("data", law, obs=data[~gaps])
    numpyro.deterministic("field", field.reshape(GRID.shape))


@functools.cache
def dense_draws(kind):
    """Draws of the sites by name, each ``(draw, ...)``."""
    mcmc = MCMC(NUTS(dense_model), num_warmup=300, num_samples=2500, progress_bar=False)
    mcmc.run(jax.random.key(1), kind)
    return jax.tree.map(np.asarray, mcmc.get_samples())


def assert_same_law(draws, reference, *, least=150):
    """Chains ``(chain, draw, ...)`` have the reference's mean and spread, to 4 standard errors."""
    pair = np.asarray(draws), np.asarray(reference)[None]
    centre = reference.mean(axis=0)
    for ours, theirs in pair, [np.abs(each - centre) for each in pair]:
        effective = [effective_sample_size(each) for each in (ours, theirs)]
        assert np.min(effective) > least, "Too few effective draws for a comparison."
        error = np.sqrt(sum(theirs.var(axis=(0, 1)) / count for count in effective))
        assert (np.abs(ours.mean(axis=(0, 1)) - theirs.mean(axis=(0, 1))) < 4 * error).all()
