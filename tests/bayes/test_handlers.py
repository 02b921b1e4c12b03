"""Idioms of NumPyro that could count a scene twice, misread a range or leave stray sites."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import oracles
import pytest
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.infer import SVI, Predictive, Trace_ELBO, autoguide
from numpyro.infer.inspect import get_model_relations
from numpyro.infer.util import log_density
from posterior_oracle import dense_densities, scenes_of

import jaxce
from jaxce.bayes import ImputationNUTS, TorusNormal, latent_field, observe

KEY, GRID, EXACT = jax.random.key(0), jaxce.Grid((4, 5)), jaxce.Standard(3)
SCENES, COV = scenes_of(GRID, 6), jaxce.Exponential(1.0, 1.5)
SCENE, PAIR = SCENES[0], np.array([1.0, 2.0])


def density(model, *args, **sites):
    return jax.jit(lambda sites: log_density(model, args, {}, sites)[0])(sites)


def one(data=SCENE, **options):
    level = numpyro.sample("level", dist.Normal().mask(False))
    return observe("y", COV, GRID, data, level, **options)


def series():
    level = numpyro.sample("level", dist.Normal().mask(False))

    def step(_, data):
        observe("y", COV, GRID, data, level, embedding=EXACT)
        return None, None

    scan(step, None, SCENES[:3])


@pytest.mark.parametrize("handler", [handlers.mask, handlers.scale])
@pytest.mark.parametrize(
    "model",
    [one, lambda: one(marginal=True), handlers.condition(lambda: one(None), {"y": SCENE}), series],
)
def test_a_mask_or_a_scale_of_cells_is_refused(handler, model):
    weighted = handler(model, np.ones(GRID.shape, bool))
    with pytest.raises(ValueError, match="NaN"):
        density(weighted, level=0.0)
    with pytest.raises(ValueError, match="NaN"):
        ImputationNUTS(weighted).init(KEY, 1, None, (), {})


def test_a_scan_has_no_stray_site_and_takes_a_mask_of_its_steps():
    kept = np.array([True, False, True])
    expected = dense_densities(GRID, SCENES[:3], 1.0, 1.5)[kept].sum()
    np.testing.assert_allclose(density(handlers.mask(series, kept), level=0.0), expected)
    assert set(jax.eval_shape(Predictive(series, num_samples=2), KEY)) == {"level", "y"}
    svi = SVI(series, autoguide.AutoDelta(series), numpyro.optim.Adam(0.1), Trace_ELBO())
    fitted = jax.eval_shape(lambda: svi.get_params(svi.update(svi.init(KEY))[0]))
    assert set(fitted) == {"level_auto_loc"}


def test_a_plate_repeats_data_only_on_purpose():
    def model(data, size, dim):
        with numpyro.plate("p", size, dim=dim):
            observe("y", COV, GRID, data, marginal=True)

    for arguments in [(SCENES[:3], 3, -3), (SCENE, 5, -1), (SCENE, 4, -2)]:
        with pytest.raises(ValueError, match="would count every scene"):
            model(*arguments)
    with pytest.raises(ValueError, match="would count every scene"):
        density(handlers.condition(model, {"y": SCENES[:3]}), None, 3, -3)
    expected = dense_densities(GRID, SCENES[:1], 1.0, 1.5).sum()
    np.testing.assert_allclose(density(model, SCENE, 3, -1), 3 * expected)


def test_the_advice_for_a_range_in_nested_plates_is_right():
    def model(scale):
        with numpyro.plate("a", 3, dim=-2), numpyro.plate("b", 2, dim=-1):
            cov = jaxce.Exponential(1.0, jnp.asarray(scale))
            observe("y", cov, GRID, SCENES.reshape(3, 2, 4, 5), marginal=True)

    with pytest.raises(ValueError, match=r"\[None, \.\.\., None\] for one .*\[None, None\] for"):
        density(model, PAIR)
    with pytest.raises(ValueError, match="two ways"):
        density(model, PAIR[None])
    for scale, meaning in [(PAIR[None, None], PAIR[None]), (PAIR[None, :, None], np.tile(PAIR, 3))]:
        expected = dense_densities(GRID, SCENES, 1.0, meaning).sum()
        np.testing.assert_allclose(density(model, scale), expected)


def test_only_a_site_of_the_open_plates_is_read_per_scene():
    def model(plate):
        with numpyro.plate(plate, 2):
            scale = numpyro.sample("range", dist.LogNormal().mask(False))
        with numpyro.plate("scenes", 2):
            observe("y", jaxce.Exponential(1.0, scale), GRID, SCENES[:2], marginal=True)

    with pytest.raises(ValueError, match="two ways"):
        density(model, "axes", range=PAIR)
    value = density(handlers.scope(model, "a"), "scenes", **{"a/range": PAIR})
    np.testing.assert_allclose(value, dense_densities(GRID, SCENES[:2], 1.0, PAIR).sum())


def test_a_latent_field_in_a_plate_of_two_shares_a_range_per_axis():
    def model(scale):
        with numpyro.plate("p", 2):
            return latent_field("noise", jaxce.Exponential(1.0, jnp.asarray(scale)), GRID)

    with pytest.warns(UserWarning, match="taken to be shared"):
        field = jax.jit(handlers.seed(model, 0))(PAIR)
    np.testing.assert_allclose(field, jax.jit(handlers.seed(model, 0))(PAIR[None]))


def test_predictive_fills_conditioned_data_and_takes_a_blocked_site():
    conditioned = handlers.condition(lambda: one(None, embedding=EXACT), {"y": SCENE})
    fills = np.asarray(Predictive(conditioned, {"level": np.zeros(2000)})(KEY)["y"])
    mean, spread = oracles.kriging(oracles.matern_matrix(GRID, 1.0, 1.5), SCENE)
    oracles.assert_sample_covariance(fills - mean.reshape(1, 4, 5), spread)
    blocked = handlers.block(one, hide=["y"])
    assert set(jax.eval_shape(Predictive(blocked, num_samples=2), KEY)) == {"level"}


def test_a_simulated_field_is_cut_from_a_site_on_the_torus():
    shapes = jax.eval_shape(Predictive(one, num_samples=2), KEY, None)
    assert shapes["y"].shape == (2, 4, 5)
    torus = np.random.default_rng(0).normal(size=shapes["y_torus"].shape)
    fields = Predictive(one, {"level": PAIR, "y_torus": torus})(KEY, None)["y"]
    np.testing.assert_allclose(fields, PAIR[:, None, None] + torus[:, :4, :5])


def test_the_graph_of_a_model_needs_no_gaps_but_latent_cells_do():
    assert get_model_relations(one, (SCENE,))["sample_sample"]["y"] == ["level"]
    sites = {"level": 0.0, "y_unobserved": np.zeros(30)}
    with pytest.raises(ValueError, match="hidden by a JAX transformation"):
        jax.eval_shape(lambda data: log_density(one, (data,), {}, sites)[0], SCENE)


def test_no_draws_of_a_torus():
    def draws():
        return TorusNormal(0.0, jaxce.embed(COV, GRID, jaxce.Wrapped(1))).sample(KEY, (0,))

    assert jax.jit(draws)().shape == (0, 4, 5)


def test_a_covariate_that_is_missing_in_the_gaps_of_a_marginal_site_is_explained():
    def model():
        slope = numpyro.sample("slope", dist.Normal())
        observe("y", COV, GRID, SCENE, slope * SCENE, marginal=True)

    def guide():
        numpyro.sample("slope", dist.Delta(numpyro.param("estimate", jnp.zeros(()))))

    with pytest.warns(UserWarning, match="nan_to_num"):
        SVI(model, guide, numpyro.optim.Adam(0.1), Trace_ELBO()).init(KEY)
    with pytest.raises(ValueError, match="nan_to_num"):
        ImputationNUTS(model).init(KEY, 1, None, (), {})
