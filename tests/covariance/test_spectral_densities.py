"""Each family's spectrum, against a numerical Fourier transform of its covariance."""

import jax
import numpy as np
import oracles
import pytest
import scipy.integrate
import scipy.special

import jaxce
from jaxce import Cauchy, Exponential, Gaussian, Grid, Matern, PoweredExponential, Spherical

# A family from its variance, range and angle, and its correlation at scaled distances.
WITH_DENSITY = {
    "rough matern": (lambda *p, **k: Matern(*p, 0.3, **k), lambda u: oracles.matern(u, 0.3)),
    "smooth matern": (lambda *p, **k: Matern(*p, 2.2, **k), lambda u: oracles.matern(u, 2.2)),
    "exponential": (Exponential, lambda u: np.exp(-u)),
    "gaussian": (Gaussian, lambda u: np.exp(-(u**2))),
}
WITHOUT_DENSITY = {
    "spherical": (Spherical, lambda u: (u < 1) * (1 - 1.5 * u + 0.5 * u**3)),
    "powered": (lambda *p, **k: PoweredExponential(*p, 1.3, **k), lambda u: np.exp(-(u**1.3))),
    "cauchy": (lambda *p, **k: Cauchy(*p, 1.5, 9.0, **k), lambda u: (1 + u**1.5) ** -6.0),
}


def radial_transform(function, frequency, ndim):
    """The Fourier transform of a function of distance, as a Hankel integral."""

    def integrand(r):
        return function(r) * r ** (ndim / 2) * scipy.special.jv(ndim / 2 - 1, frequency * r)

    integral = scipy.integrate.quad(integrand, 0, 100, limit=400, points=[1, 5, 20])[0]
    return (2 * np.pi) ** (ndim / 2) * frequency ** (1 - ndim / 2) * integral


@pytest.mark.parametrize("ndim", [1, 2, 3, 4])
@pytest.mark.parametrize("name", WITH_DENSITY)
def test_density_is_the_transform_of_the_covariance(name, ndim):
    family, correlation = WITH_DENSITY[name]
    sizes = np.array([0.01, 0.4, 1.5, 3.0])
    frequencies = sizes[:, None] * np.ones(ndim) / np.sqrt(ndim)
    expected = [radial_transform(lambda r: 2 * correlation(r / 1.7), w, ndim) for w in sizes]
    density = jax.jit(lambda w: family(2.0, 1.7).spectral_density(w))(frequencies)
    np.testing.assert_allclose(density, expected, rtol=1e-6)


@pytest.mark.parametrize("name", WITH_DENSITY)
def test_density_of_a_turned_ellipse(name):
    family, correlation = WITH_DENSITY[name]
    frequencies = np.array([[0.0, 0.0], [0.5, 0.3], [0.5, -0.3], [0.0, 1.0]])
    # In polar coordinates the cusp at lag 0 is at the end of the interval, where it does no harm.
    nodes, weights = np.polynomial.legendre.leggauss(200)
    radii, turns = 25 * (nodes + 1), np.arange(120) * 2 * np.pi / 120
    lags = radii[:, None, None] * np.c_[np.cos(turns), np.sin(turns)]
    values = 2 * correlation(oracles.distance(lags, (2.0, 0.8), 0.6))
    areas = 25 * weights * radii * 2 * np.pi / 120
    expected = np.einsum("r,rt,rtw->w", areas, values, np.cos(lags @ frequencies.T))
    density = jax.jit(lambda w: family(2.0, (2.0, 0.8), angle=0.6).spectral_density(w))
    np.testing.assert_allclose(density(frequencies), expected, rtol=1e-5)


@pytest.mark.parametrize("name", WITH_DENSITY | WITHOUT_DENSITY)
def test_eigenvalues_on_a_torus_are_the_transform_of_the_wrapped_covariance(name):
    family, correlation = (WITH_DENSITY | WITHOUT_DENSITY)[name]
    grid = Grid((8, 9), (1.0, 0.7), periodic=True)
    base = oracles.wrapped_base(
        lambda lags: 2 * correlation(oracles.distance(lags, (3.0, 1.5), 0.6)),
        grid.shape,
        grid.spacing,
    )
    circulant = jaxce.embed(family(2.0, (3.0, 1.5), angle=0.6), grid, jaxce.Wrapped(1))
    np.testing.assert_allclose(circulant.eigenvalues, np.fft.rfftn(base).real, atol=1e-5)


@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_the_quasi_matern_spectrum_has_its_formula_and_averages_to_the_variance(ndim):
    ranges, spacing = np.array([3.0, 1.0, 2.0])[:ndim], (1.0, 0.5, 2.0)[:ndim]
    frequencies = oracles.points((32,) * ndim, 2 * np.pi / 32)
    shape = (1 + np.sum((ranges / spacing * np.sin(frequencies / 2)) ** 2, 1)) ** -(0.7 + ndim / 2)
    cov = jaxce.QuasiMatern(2.0, tuple(ranges), 0.7)
    spectrum = jax.jit(lambda w: cov.lattice_spectrum(w, spacing))(frequencies)
    np.testing.assert_allclose(spectrum, 2 * shape / shape.mean(), rtol=1e-6)


class GaussianByDensity(jaxce.Covariance):
    length: float = jaxce.parameter(1.0)

    def spectral_density(self, frequencies):
        squared = ((self.length * frequencies) ** 2).sum(axis=-1)
        return (np.sqrt(np.pi) * self.length) ** frequencies.shape[-1] * np.e ** (-squared / 4)


def test_a_users_density_gives_the_covariance_in_the_grids_units():
    grid = Grid((5, 4), (1.0, 0.4))
    cells = oracles.points(grid.shape, grid.spacing)
    expected = np.exp(-(oracles.distance(cells[:, None] - cells, 0.9) ** 2))
    matrix = jax.jit(jaxce.dense_covariance)(GaussianByDensity(0.9), grid)
    np.testing.assert_allclose(matrix, expected, atol=1e-6)
