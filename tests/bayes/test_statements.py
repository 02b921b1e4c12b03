"""``observe`` as an ordinary site under NumPyro's handlers, against dense normals."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import oracles
import pytest
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.infer import SVI, Predictive, Trace_ELBO, autoguide, log_likelihood
from numpyro.infer.util import log_density
from posterior_oracle import dense_densities, scenes_of

import jaxce
from jaxce import thresholds
from jaxce.bayes import latent_field, observe

KEY, GRID, EXACT = jax.random.key(0), jaxce.Grid((4, 5)), jaxce.Standard(3)
SCENES, COV = scenes_of(GRID, 6), jaxce.Exponential(1.0, 1.5)
THREE, RANGES, LEVELS = SCENES[:3], np.array([0.7, 1.0, 1.6]), np.array([0.3, -0.2, 0.1])
EXPECTED = dense_densities(GRID, THREE, 1.3, RANGES, LEVELS[:, None, None])
SITES = {"variance": 1.3, "range": RANGES, "level": LEVELS}


def hierarchy(data, **options):
    variance = numpyro.sample("variance", dist.LogNormal().mask(False))
    with numpyro.plate("days", 3):
        scale = numpyro.sample("range", dist.LogNormal(0, 0.2).mask(False))
        level = numpyro.sample("level", dist.Normal().mask(False))
        cov = jaxce.Exponential(variance, scale)
        observe("scene", cov, GRID, data, level[..., None, None], **options)


def density(model, *args, sites=SITES):
    return jax.jit(lambda sites: log_density(model, args, {}, sites)[0])(sites)


@pytest.mark.parametrize("options", [{"marginal": True}, {"embedding": EXACT}])
def test_handlers_do_what_they_do_for_any_observed_site(options):
    def model(data):
        hierarchy(data, **options)

    kept, weights = np.array([True, False, True]), np.array([0.5, 2.0, 1.0])
    np.testing.assert_allclose(density(handlers.scale(model, weights), THREE), weights @ EXPECTED)
    np.testing.assert_allclose(density(handlers.mask(model, kept), THREE), EXPECTED[kept].sum())
    inner = handlers.scope(model, "a")
    sites = {f"a/{name}": value for name, value in SITES.items()}
    conditioned = handlers.condition(inner, {"a/scene": THREE})
    np.testing.assert_allclose(density(conditioned, None, sites=sites), EXPECTED.sum())


def test_the_latent_cells_of_a_batch_have_the_joint_density_but_not_the_log_likelihood():
    embedding, torus = jaxce.Standard(2), jaxce.Standard(2).torus(GRID)
    fields = np.random.default_rng(0).normal(size=(3, *torus))
    seen = np.zeros(fields.shape, bool)
    seen[:, :4, :5] = ~np.isnan(THREE)
    fields[seen] = THREE[~np.isnan(THREE)]
    sites = SITES | {"scene_unobserved": fields[~seen]}
    expected = 0
    for field, scale, level in zip(fields, RANGES, LEVELS, strict=True):
        lags = np.minimum(oracles.points(torus), torus - oracles.points(torus))
        base = 1.3 * np.exp(-np.linalg.norm(lags, axis=1) / scale).reshape(torus)
        expected += oracles.log_likelihood(oracles.circulant_matrix(base), field - level)

    def model():
        hierarchy(THREE, embedding=embedding)

    np.testing.assert_allclose(density(model, sites=sites), expected)
    samples = jax.tree.map(lambda x: np.stack([x, x]), sites)
    np.testing.assert_allclose(log_likelihood(model, samples)["scene"], [EXPECTED] * 2)


def test_nested_plates_with_parameters_at_each_level():
    data, variances = SCENES.reshape(2, 3, *GRID.shape), np.array([[0.5], [2.0]])

    def model():
        with numpyro.plate("sites", 2, dim=-2):
            variance = numpyro.sample("variance", dist.LogNormal().mask(False))
        with numpyro.plate("days", 3):
            scale = numpyro.sample("range", dist.LogNormal().mask(False))
            with numpyro.plate("again", 2, dim=-2):
                observe("scene", jaxce.Exponential(variance, scale), GRID, data, marginal=True)

    samples = {"variance": np.stack([variances] * 2), "range": np.stack([RANGES] * 2)}
    expected = dense_densities(GRID, data, variances, np.tile(RANGES, (2, 1)))
    np.testing.assert_allclose(log_likelihood(model, samples)["scene"][0], expected)


def test_sites_in_a_plate_make_a_covariance_also_when_they_are_concrete():
    def model():
        with numpyro.plate("days", 3):
            variance = numpyro.sample("variance", dist.LogNormal().mask(False))
            scale = numpyro.sample("range", dist.LogNormal().expand([2]).to_event(1).mask(False))
            cov = jaxce.Exponential(variance, scale) + jaxce.Nugget(0.1)
            observe("scene", cov, GRID, THREE, marginal=True)

    ranges = np.c_[RANGES, RANGES[::-1]]
    sites = {"variance": jnp.asarray(RANGES), "range": jnp.asarray(ranges)}
    expected = dense_densities(GRID, THREE, RANGES, ranges, nugget=0.1).sum()
    np.testing.assert_allclose(log_density(model, (), {}, sites)[0], expected)
    with pytest.raises(ValueError, match="takes a batch"):
        jaxce.embed(jaxce.Exponential(sites["variance"], 1.0), GRID)


def test_two_ranges_for_two_scenes_on_two_axes_are_never_guessed_at():
    two, ranges = SCENES[:2], RANGES[::2]

    def model(change=lambda x: x, event=False):
        prior = dist.LogNormal().expand([2]).mask(False)
        scale = numpyro.sample("range", prior.to_event(1)) if event else None
        with numpyro.plate("days", 2):
            scale = scale if event else numpyro.sample("range", prior)
            observe("scene", jaxce.Exponential(1.0, change(scale)), GRID, two, marginal=True)

    by_scene, by_axis = (dense_densities(GRID, two, 1.0, x).sum() for x in (ranges, ranges[None]))
    for arguments, expected in [
        ((), by_scene),
        ((lambda x: x[..., None],), by_scene),
        ((lambda x: x, True), by_axis),
        ((lambda x: x[None],), by_axis),
    ]:
        np.testing.assert_allclose(density(model, *arguments, sites={"range": ranges}), expected)
    with pytest.raises(ValueError, match="can be read in two ways"):
        density(model, lambda x: 2 * x, sites={"range": ranges})


def test_a_scan_of_scenes_and_a_subsample():
    def series():
        def step(before, data):
            with numpyro.plate("sites", 2):
                observe("scene", COV, GRID, data, before, marginal=True)
            return before + 0.1, None

        scan(step, 0.0, SCENES.reshape(3, 2, *GRID.shape))

    means = np.repeat([0, 0.1, 0.2], 2)[:, None, None]
    expected = dense_densities(GRID, SCENES, 1.0, 1.5, means).sum()
    np.testing.assert_allclose(density(series, sites={}), expected)

    def some():
        with numpyro.plate("days", 6, subsample_size=3) as days:
            observe("scene", COV, GRID, jnp.asarray(SCENES)[days], marginal=True)

    expected = 2 * dense_densities(GRID, SCENES[1::2], 1.0, 1.5).sum()
    np.testing.assert_allclose(density(some, sites={"days": np.array([1, 3, 5])}), expected)


@pytest.mark.long
def test_the_likelihood_of_a_large_grid_and_its_gradient_are_near_the_dense_ones(monkeypatch):
    grid = jaxce.Grid((10, 13))
    data = scenes_of(grid, 3)
    monkeypatch.setattr(thresholds, "QUICK_CHOLESKY_CELLS", 0)

    def total(ranges):
        def model():
            observe("scene", jaxce.Exponential(1.3, ranges), grid, data, marginal=True)

        return log_density(model, (), {}, {})[0]

    def dense(ranges):
        return dense_densities(grid, data, 1.3, ranges).sum()

    value, slope = jax.jit(jax.value_and_grad(total))(RANGES)
    assert 0 < abs(value - dense(RANGES)) < 0.05
    np.testing.assert_allclose(slope, oracles.finite_gradient(dense, RANGES), atol=0.05)


@pytest.mark.parametrize(
    "options", [{"embedding": EXACT}, pytest.param({"marginal": True}, marks=pytest.mark.long)]
)
def test_predictive_gives_conditional_fills_or_whole_fields(options):
    samples = jax.tree.map(lambda x: np.broadcast_to(x, (2000, *np.shape(x))), SITES)
    predictive = Predictive(lambda data: hierarchy(data, **options), samples)
    fills, wholes = (np.asarray(predictive(KEY, data)["scene"]) for data in (THREE, None))
    assert fills.shape == wholes.shape == (2000, 3, *GRID.shape)
    assert (fills[:, ~np.isnan(THREE)] == THREE[~np.isnan(THREE)]).all()
    for scene, level in enumerate(LEVELS):
        matrix = oracles.matern_matrix(GRID, 1.3, RANGES[scene])
        mean, spread = oracles.kriging(matrix, THREE[scene] - level)
        oracles.assert_sample_covariance(fills[:, scene] - level - mean.reshape(4, 5), spread)
        oracles.assert_sample_covariance(wholes[:, scene] - level, matrix)
    assert abs(np.corrcoef(wholes[:, 0, 0, 0], wholes[:, 1, 0, 0])[0, 1]) < 4 / np.sqrt(2000)


def test_a_latent_field_has_a_range_per_scene():
    def model():
        with numpyro.plate("days", 3):
            field = latent_field("noise", jaxce.Exponential(1.0, RANGES), GRID, embedding=EXACT)
        numpyro.deterministic("field", field)

    fields = Predictive(model, num_samples=2000)(KEY)["field"]
    for scene, scale in enumerate(RANGES):
        oracles.assert_sample_covariance(fields[:, scene], oracles.matern_matrix(GRID, 1.0, scale))


@pytest.mark.filterwarnings("error")
def test_svi_on_latent_cells_warns_and_names_the_remedy():
    def model(**options):
        level = numpyro.sample("level", dist.Normal())
        observe("scene", COV, GRID, THREE[0], level, **options)

    def start(**options):
        svi = SVI(model, autoguide.AutoNormal(model), numpyro.optim.Adam(0.1), Trace_ELBO())
        jax.eval_shape(lambda: svi.init(KEY, **options).rng_key)

    with pytest.warns(UserWarning, match="badly biased. Pass marginal=True"):
        start()
    start(marginal=True)


def test_a_gradient_through_a_missing_covariate_is_explained():
    def total(slope):
        mean = slope * np.where(np.isnan(THREE[0]), np.nan, 1.0)
        return log_density(
            lambda: observe("a", COV, GRID, THREE[0], mean, marginal=True), (), {}, {}
        )

    with pytest.warns(UserWarning, match="nan_to_num"):
        jax.grad(lambda slope: total(slope)[0])(0.5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((COV, GRID, SCENES), "the plates have shape"),
        ((COV, GRID, THREE, LEVELS), "needs 2 more axes of length 1"),
        ((jaxce.Exponential(1.0, np.ones(4)), GRID, THREE), "does not fit a batch of scenes"),
        ((jaxce.Exponential(1.0), GRID, THREE), "no value for range"),
        ((COV, GRID, THREE[..., :3]), "but the grid has"),
    ],
)
def test_shapes_that_do_not_fit_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message), numpyro.plate("days", 3):
        observe("scene", *arguments)
