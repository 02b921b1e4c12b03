"""A family or bounds in ``observe``, against NUTS with a dense Cholesky factor."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import scipy
from family_posterior_oracle import (
    BOUNDS,
    DATA,
    EXACT,
    EXPOSURE,
    GAPS,
    GRID,
    PRIORS,
    SCALE_PRIOR,
    assert_same_law,
    dense_draws,
)
from numpyro import handlers
from numpyro.infer import MCMC, Predictive
from numpyro.infer.util import log_density

import jaxce
from jaxce.bayes import ImputationMetropolis, ImputationNUTS, filled_map, observe
from jaxce.bayes.joint_move import white_noise
from jaxce.bayes.target import Target
from jaxce.families import Student
from jaxce.layered.torus import torus_matrix

KEY, COV, COUNTS = jax.random.key(0), jaxce.Exponential(0.5, 1.0), DATA["poisson"]
# The far tail of the range's prior is beyond any exact embedding of this size.
RARELY_INVALID = pytest.mark.filterwarnings("ignore:.*the embedding is invalid")


def counted(data):
    observe("y", COV, GRID, data, 0.2, family="poisson", exposure=EXPOSURE, embedding=EXACT)


@pytest.mark.parametrize(
    ("data", "keywords", "message"),
    [
        (-COUNTS, {"family": "poisson"}, "negative counts"),
        (COUNTS, {"family": "poisson", "exposure": np.nan}, "exposure is missing"),
        (COUNTS, {"family": "poisson", "exposure": np.ones(7)}, r"exposure has shape \(7,\)"),
        (COUNTS, {"family": "binomial", "trials": 2}, "more successes than trials"),
        (COUNTS, {"family": "student"}, "no value for scale"),
        (COUNTS, {"bounds": (0, 1)}, "above the bound"),
        (COUNTS, {"exposure": 2.0}, "applies only to"),
    ],
)
def test_unsuitable_data_are_refused(data, keywords, message):
    with pytest.raises(ValueError, match=message):
        Target(lambda: observe("y", COV, GRID, data, **keywords), (), {})


def test_counts_are_never_taken_as_gaussian():
    with pytest.raises(ValueError, match="ImputationNUTS"):
        log_density(counted, (COUNTS,), {}, {})
    with pytest.raises(ValueError, match="filled_map"):
        Predictive(counted, num_samples=1)(KEY, COUNTS)


@pytest.mark.parametrize(
    ("kind", "law"),
    [
        ("poisson", {"family": "poisson", "exposure": EXPOSURE}),
        ("bounds", {"bounds": BOUNDS, "error_sd": 0.2}),
    ],
)
def test_the_marginal_density_is_the_approximate_likelihood(kind, law):
    def model():
        observe("y", COV, GRID, DATA[kind], 0.2, marginal=True, **law)

    expected = jaxce.log_likelihood(KEY, COV, GRID, DATA[kind], 0.2, **law)
    np.testing.assert_allclose(log_density(model, (), {}, {})[0], expected)


def test_bounds_that_depend_on_sites_are_refused():
    def model():
        upper = numpyro.sample("upper", dist.Uniform(50, 60))
        observe("y", COV, GRID, COUNTS, bounds=(None, upper))

    with pytest.raises(ValueError, match=r"depend on the sites \['upper'\]"):
        jax.eval_shape(lambda: ImputationNUTS(model).start(Target(model, (), {}), KEY, None))


def test_new_data_are_counts_with_their_exposure():
    counts = np.asarray(Predictive(counted, num_samples=2000, parallel=True)(KEY, None)["y"])
    assert (counts == counts.round()).all()
    error = counts.std(axis=0) / np.sqrt(len(counts))
    assert (abs(counts.mean(axis=0) - EXPOSURE * np.exp(0.2 + 0.5 / 2)) < 4 * error).all()


def test_each_scene_of_a_plate_has_its_own_family_and_a_masked_one_does_not_count():
    data, scales = np.stack([DATA["student"] + shift for shift in range(3)]), np.array([1.0, 2, 3])

    def model():
        with numpyro.plate("days", 3), handlers.mask(mask=np.array([True, False, True])):
            observe("y", COV, GRID, data, family=Student(4.0, 1.0).with_values({"scale": scales}))

    given = Target(model, (), {}).given_latent({"y": np.ones(data.shape)})
    expected = np.nansum(scipy.stats.t.logpdf(data[::2], 4, 1, scales[::2, None, None]))
    np.testing.assert_allclose(jax.jit(lambda: given(np.zeros(0)).log_prior)(), expected)


def test_the_noise_of_a_stack_is_white_and_drives_its_field():
    cov = jaxce.Separable(jaxce.Exponential(1.0, 2.0), COV) + jaxce.Nugget(0.3)

    def draw(key):
        torus = torus_matrix(cov, jaxce.Grid((3, 4)), jaxce.Wrapped(2))
        field = torus.sample(key)
        noise = white_noise(None, torus, field, jax.random.fold_in(key, 1))
        return noise.ravel(), torus.color(noise) - field

    noise, misfit = jax.jit(lambda keys: jax.lax.map(draw, keys))(jax.random.split(KEY, 4000))
    np.testing.assert_allclose(misfit, 0, atol=1e-9)
    np.testing.assert_allclose(np.cov(noise.T), np.eye(noise.shape[1]), atol=5 / np.sqrt(2000))


@pytest.mark.long
@RARELY_INVALID
@pytest.mark.parametrize(
    ("kind", "kernel"), [("bounds", ImputationMetropolis), ("student", ImputationNUTS)]
)
def test_the_posterior_is_that_of_dense_nuts(kind, kernel):
    def model():
        variance, scale, mean = (numpyro.sample(*site) for site in PRIORS.items())
        law = {"bounds": BOUNDS}
        if kind == "student":
            law = {"family": Student(4.0, numpyro.sample("scale", SCALE_PRIOR))}
        cov = jaxce.Exponential(variance, scale)
        observe("y", cov, GRID, DATA[kind], mean, embedding=EXACT, **law)

    sweeps = 10000 if kind == "bounds" else 5000
    sampler = kernel(model, ensemble=sweeps // 5, ensemble_thinning=5)
    mcmc = MCMC(sampler, num_warmup=300, num_samples=sweeps, progress_bar=False)
    mcmc.run(KEY)
    reference, filled = dense_draws(kind), filled_map(mcmc)
    for name, draws in mcmc.get_samples(group_by_chain=True).items():
        assert_same_law(draws, reference[name], least=100)
    gaps = reference["field"][:, GAPS]
    if kind == "student":
        gaps += reference["scale"][:, None] * np.random.default_rng(0).standard_t(4, gaps.shape)
    assert_same_law(filled.draws[None, :, GAPS], gaps.clip(*BOUNDS) if kind == "bounds" else gaps)
    np.testing.assert_array_equal(filled.mean[~GAPS], DATA[kind][~GAPS])
