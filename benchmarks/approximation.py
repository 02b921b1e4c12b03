"""How far expectation propagation and Laplace's approximation lie from long runs of NUTS."""

from collections.abc import Callable, Iterator

import numpy as np
import scipy
from harness import row

import jaxce

SHAPE, RANGE, DRAWS = (14, 14), 4.0, 10_000
# The family, the field's mean and variance.
DESIGNS = {
    "Flags": ("bernoulli", 0.0, 9.0),
    "Small counts": ("poisson", -1.5, 2.0),
    "Large counts": ("poisson", 3.0, 1.0),
}


def laplace(
    matrix: np.ndarray, level: float, log_density: Callable
) -> tuple[np.ndarray, np.ndarray]:
    """The field's mode, and the sd that the curvature there gives."""
    import jax

    slope, precision = jax.jit(jax.grad(log_density)), np.linalg.inv(matrix)
    curvature, field = jax.jit(jax.hessian(log_density)), np.full(len(matrix), level)
    for _ in range(50):
        covariance = np.linalg.inv(precision - curvature(field))
        field = field + np.clip(covariance @ (slope(field) - precision @ (field - level)), -1, 1)
    return field, np.sqrt(np.diag(covariance))


def compared(label: str, family: str, level: float, variance: float) -> Iterator[str]:
    """Rows for one design, whose covariance and mean are known."""
    import jax
    import jax.numpy as jnp
    import numpyro.distributions as dist
    from numpyro.infer import MCMC, NUTS

    cov, random = jaxce.Exponential(variance, RANGE), np.random.default_rng(0)
    matrix = np.asarray(jaxce.dense_covariance(cov, jaxce.Grid(SHAPE)))
    root, is_flags = np.linalg.cholesky(matrix), family == "bernoulli"
    link = scipy.special.expit if is_flags else np.exp
    law = dist.BernoulliLogits if is_flags else lambda field: dist.Poisson(jnp.exp(field))
    data = law(level + root @ random.normal(size=len(root))).sample(jax.random.key(0))
    seen = random.random(len(root)) < 0.75

    def log_density(field: jax.Array) -> jax.Array:
        return jnp.sum(seen * law(field).log_prob(data))

    kernel = NUTS(potential_fn=lambda z: z @ z / 2 - log_density(level + root @ z))
    chain = MCMC(kernel, num_warmup=1000, num_samples=DRAWS, progress_bar=False)
    chain.run(jax.random.key(1), init_params=jnp.zeros(len(root)))
    fields = level + np.asarray(chain.get_samples()) @ root.T
    normals = scipy.special.ndtri((np.arange(2000) + 0.5) / 2000)[:, None]
    values, levels = np.where(seen, data, np.nan).reshape(SHAPE), scipy.special.ndtr([-1.0, 1.0])
    options = {"denoise": True, "quantiles": levels, "sd_error": 0.005, "progress": False}
    out = jaxce.fill(values, cov, mean=level, family=family, **options)
    low, high = (scipy.special.logit if is_flags else np.log)(out.quantiles.values.reshape(2, -1))
    methods = {
        "jaxce": ((low + high) / 2, (high - low) / 2),
        "Laplace": laplace(matrix, level, log_density),
    }
    for name, (mean, sd) in methods.items():
        errors = (
            (mean - fields.mean(0)) / fields.std(0),
            sd / fields.std(0) - 1,
            (link(mean + sd * normals).mean(0) - link(fields).mean(0)) / link(fields).std(0),
        )
        yield row(label, name, *(f"{np.sqrt(np.mean(own**2)):.3f}" for own in errors))
        label = ""


def table() -> Iterator[str]:
    """RMS errors over all cells, in sds of the exact posterior."""
    import jax

    yield row("Data", "Method", "Field", "Its sd", "Probability or intensity", header=True)
    with jax.enable_x64(True):
        for label, design in DESIGNS.items():
            yield from compared(label, *design)
