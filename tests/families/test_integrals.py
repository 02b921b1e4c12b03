"""Each family's integrals over a normal field, against adaptive quadrature of SciPy's laws."""

import itertools
import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import integrate, optimize, special, stats

from jaxce.families import Bernoulli, Binomial, Censored, Family, Poisson, Student


class Gamma(Family):
    shape: float | None = None

    def distribution(self, field, known):
        return dist.Gamma(self.shape, self.shape * jnp.exp(-field) / known)


class NegativeBinomial(Family):
    size: float | None = None

    def distribution(self, field, known):
        return dist.NegativeBinomial2(known * jnp.exp(field), self.size)


def log_poisson(y, f, known):
    return y * (f + math.log(known)) - known * math.exp(min(f, 600)) - math.lgamma(y + 1)


def log_binomial(y, f, n):
    ways = -math.log(n + 1) - special.betaln(y + 1, n - y + 1)
    return ways + y * special.log_expit(f) + (n - y) * special.log_expit(-f)


def log_student(y, f, _):
    return math.log(3 / 8 / 0.1) - 2.5 * math.log1p(((y - f) / 0.1) ** 2 / 4)


def log_censored(y, f, error):
    return special.log_ndtr((f - y if y else y - f) / error)


def log_gamma(y, f, _):
    return 3 * (math.log(3) - f) + 2 * math.log(y) - 3 * y * math.exp(min(-f, 600)) - math.log(2)


def log_negative_binomial(y, f, _):
    odds = f - math.log(2)
    return math.log(y + 1) + y * special.log_expit(odds) + 2 * special.log_expit(-odds)


# A family, its log density, and rows of a datum, its known number and a mean of the field.
TILTS = {
    "poisson": (Poisson(), log_poisson, [(0, 1, 0), (3, 0.01, 1), (1e6, 1, 13), (0, 50, 6)]),
    "bernoulli": (Bernoulli(), log_binomial, [(1, 1, 0), (0, 1, 3), (1, 1, -30), (1, 1, 8)]),
    "binomial": (Binomial(), log_binomial, [(3, 10, 0), (0, 1000, 1), (400, 1000, -2)]),
    "student": (Student(4, 0.1), log_student, [(0, 1, 0), (0.5, 1, 0), (5, 1, 0), (1e4, 1, 0)]),
    "censored": (Censored(0, 1), log_censored, [(0, 0.1, 0), (1, 0.01, 0), (0, 0.1, 40)]),
    "gamma": (Gamma(3.0), log_gamma, [(1, 1, 0), (1e-4, 1, 0), (300, 1, 1)]),
    "negative binomial": (
        NegativeBinomial(2.0),
        log_negative_binomial,
        [(0, 1, 0), (7, 1, 1), (5000, 1, 0)],
    ),
}
VARIANCES = 1e-4, 0.05, 1.0, 400.0


def exact_tilt(log_density, datum, known, mean, variance):
    """The log evidence, and the mean and the sd of the field given the datum."""

    def log_product(f):
        return log_density(datum, f, known) - (f - mean) ** 2 / (2 * variance)

    mode = optimize.minimize_scalar(lambda f: -log_product(f), (mean - 0.01, mean)).x
    reach = 12 * math.sqrt(variance)
    near = np.outer([-1, 1], 10.0 ** np.arange(-3, 2)).ravel()
    points = [x for x in (*near, datum - mode, -mode) if abs(x) < reach]
    top = log_product(mode)

    def moment(power, floor=0.0):
        def integrand(x):
            return x**power * math.exp(log_product(mode + x) - top)

        return integrate.quad(integrand, -reach, reach, points=points, epsabs=floor, epsrel=1e-6)[0]

    total, second = moment(0), moment(2)
    first = moment(1, 1e-6 * math.sqrt(total * second))  # It may be 0.
    evidence = top + math.log(total / math.sqrt(2 * math.pi * variance))
    return evidence, mode + first / total, math.sqrt(second / total - (first / total) ** 2)


def tilt_errors(name, dtype):
    """The errors of the log evidence, and of the new mean and sd in units of that sd."""
    family, log_density, rows = TILTS[name]
    cases = np.array([(*row, v) for row, v in itertools.product(rows, VARIANCES)], dtype)
    evidence, mean, sd = np.array([exact_tilt(log_density, *row) for row in cases.tolist()]).T
    tilt = eqx.filter_jit(family.tilt)(*cases.T)
    assert all(part.dtype == dtype for part in tilt)
    found, shift, shrinkage = np.array(tilt, float)
    new_mean, new_sd = cases[:, 2] + shift * cases[:, 3] ** 0.5, (shrinkage * cases[:, 3]) ** 0.5
    return np.abs([found - evidence, (new_mean - mean) / sd, new_sd / sd - 1])


@pytest.mark.parametrize("name", TILTS)
def test_a_tilt_matches_quadrature(name):
    assert tilt_errors(name, np.float64).max() < 1e-3


def test_a_count_of_a_million_keeps_its_shape_in_single_precision():
    assert tilt_errors("poisson", np.float32)[1:].max() < 0.01


def expectation(function, mean, sd, steep):
    """The mean of a function of a normal field, which may change fast near the ``steep`` place."""
    points = (steep + np.array([-3, -0.3, -0.01, 0, 0.01, 0.3, 3]) - mean) / sd

    def integrand(z):
        return function(mean + sd * z) * math.exp(-z * z / 2) / math.sqrt(2 * math.pi)

    return integrate.quad(
        integrand, -10, 16, points=points[np.abs(points) < 10], epsabs=0, epsrel=1e-6
    )[0]


def exponential_mean(variance_of):
    return lambda f, known: (known * math.exp(f), variance_of(known * math.exp(f)))


def binomial_moments(f, n):
    return n * special.expit(f), n * special.expit(f) * special.expit(-f)


def binomial_cdf(y, f, n):
    return special.bdtr(y, int(n), special.expit(f))


# A family, a datum's moments and distribution function given the field, and rows of a value, its
# known number, the field's mean and sd, and the field at which that function falls fastest.
PREDICTIONS = {
    "poisson": (
        Poisson(),
        exponential_mean(lambda mean: mean),
        lambda y, f, known: special.pdtr(y, known * math.exp(f)),
        [(0, 2, -1, 0.01, 0), (4, 1, 1, 2, 1.5), (1e6, 1, 13, 1, math.log(1e6))],
    ),
    "bernoulli": (
        Bernoulli(),
        binomial_moments,
        binomial_cdf,
        [(0, 1, 0.5, 0.01, 0), (0, 1, 3, 20, 0), (0, 1, -9, 1, 0), (0, 1, -25, 1, 0)],
    ),
    "binomial": (
        Binomial(),
        binomial_moments,
        binomial_cdf,
        [(3, 10, 0, 1, -0.6), (500, 1000, 2, 20, 0), (10, 10, 1, 0.01, 0)],
    ),
    "student": (
        Student(4, 0.1),
        lambda f, _: (f, stats.t.var(4, scale=0.1)),
        lambda y, f, _: special.stdtr(4, (y - f) / 0.1),
        [(0.3, 1, 0.1, 0.01, 0.3), (-3, 1, 1, 20, -3), (-5, 1, 0.5, 0.3, -5)],
    ),
    "gamma": (
        Gamma(3.0),
        exponential_mean(lambda mean: mean**2 / 3),
        lambda y, f, known: special.gammainc(3, 3 * y * math.exp(-f) / known),
        [(1, 1, 0, 0.01, 0), (40, 2, 1, 2, 3)],
    ),
    "negative binomial": (
        NegativeBinomial(2.0),
        exponential_mean(lambda mean: mean + mean**2 / 2),
        lambda y, f, known: special.nbdtr(int(y), 2, 2 / (2 + known * math.exp(f))),
        [(0, 1, 0, 0.01, 0), (40, 2, 1, 2, 3)],
    ),
}


def exact_prediction(moments, cdf, value, known, *field):
    mean = expectation(lambda f: moments(f, known)[0], *field)
    spread = expectation(lambda f: (moments(f, known)[0] - mean) ** 2, *field)
    own = expectation(lambda f: moments(f, known)[1], *field)
    return mean, spread, spread + own, expectation(lambda f: cdf(value, f, known), *field)


@pytest.mark.parametrize("name", PREDICTIONS)
def test_the_predictive_law_matches_quadrature(name):
    family, moments, cdf, rows = PREDICTIONS[name]
    expected = np.array([exact_prediction(moments, cdf, *row) for row in rows]).T
    value, known, mean, sd, _ = np.array(rows, float).T
    np.testing.assert_allclose(family.predictive_moments(mean, sd, known), expected[:3], rtol=1e-3)
    np.testing.assert_allclose(
        family.predictive_cdf(value, mean, sd, known), expected[3], atol=1e-4
    )


def test_a_family_of_your_own_learns_its_support_from_its_distribution():
    assert NegativeBinomial(2.0).is_discrete and not Gamma(1.0).is_discrete
    with pytest.raises(ValueError, match=r"1 value.* family Gamma, such as -2"):
        Gamma(1.0).check(np.array([1.0, -2.0]), np.ones(2))
