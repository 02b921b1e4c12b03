"""Tied parameters and matrices, against dense algebra that knows nothing of either."""

import copy
import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy

import jaxce
from jaxce import Exponential, Gaussian, Matern, Nugget
from jaxce.cli.expression import parse_covariance
from jaxce.estimate.start import starting_point
from jaxce.estimate.unknowns import ellipses, slots_of, without_redundant_variances
from jaxce.measurement.observations import observe_stack
from jaxce.workflow.fit.codec import BUILT_IN
from jaxce.workflow.posterior.priors import default_prior, given_priors

GRID = jaxce.Grid(60)
LAGS = abs(np.subtract.outer(np.arange(60.0), np.arange(60.0)))
TIED = Exponential(tie="range") + Gaussian(tie="range") + Nugget(0.1)
LENGTHS = np.array([0.7, 4.0, 12.0])


class Mixed(jaxce.Covariance):
    """One noise through several Gaussian filters, whose amplitudes have this covariance."""

    matrix: float = jaxce.parameter(kind="matrix")

    def covariance(self, lags):
        return mixed(jnp, self.matrix, (lags**2).sum(-1))


def mixed(xp, matrix, squared):
    own = LENGTHS[: len(matrix)]
    widths = own[:, None] ** 2 + own**2
    shapes = xp.exp(-xp.tensordot(squared, 1 / widths, 0))
    return xp.tensordot(shapes, matrix * (2 * np.outer(own, own) / widths) ** 0.5, 2)


def tied_matrix(first, length, second):
    return first * np.exp(-LAGS / length) + second * np.exp(-((LAGS / length) ** 2))


def mixed_matrix(first, cross, second):
    return mixed(np, np.array([[first, cross], [cross, second]]), LAGS**2)


def scenes_of(matrix):
    noise = np.random.default_rng(0).normal(size=(30, 60))
    return noise @ np.linalg.cholesky(matrix + 0.1 * np.eye(60)).T


def dense_fit(cov, data):
    options = {"method": "dense", "replicates": 0, "mean": 0.0, "tolerance": 1e-7}
    return jaxce.fit(data, cov, progress=False, **options)


def assert_is_the_maximum(fit, build, data, values, errors):
    """The likelihood, its vanishing slope, and the errors from Fisher's information."""

    def likelihood(at):
        normal = scipy.stats.multivariate_normal(cov=build(*at) + 0.1 * np.eye(60))
        return normal.logpdf(data).sum()

    steps = 1e-5 * np.eye(len(values))
    slopes = np.array([likelihood(values + h) - likelihood(values - h) for h in steps]) / 2e-5
    inverse = np.linalg.inv(build(*values) + 0.1 * np.eye(60))
    parts = [inverse @ (build(*values + h) - build(*values - h)) / 2e-5 for h in steps]
    information = len(data) / 2 * np.einsum("aij,bji->ab", parts, parts)
    assert fit.converged and fit.num_parameters == len(values)
    assert fit.aic == pytest.approx(2 * len(values) - 2 * likelihood(values), abs=1e-5)
    assert slopes @ np.linalg.solve(information, slopes) < 1e-3
    np.testing.assert_allclose(errors, np.diag(np.linalg.inv(information)) ** 0.5, rtol=0.15)


def assert_reloads(fit, path):
    fit.save(path / "fit.json")
    loaded = jaxce.load(path / "fit.json", families=[Mixed])
    assert loaded.summary() == fit.summary()
    assert jax.tree.structure(loaded.covariance) == jax.tree.structure(fit.covariance)


def test_a_tied_range_is_estimated_once(tmp_path):
    data = scenes_of(tied_matrix(1.0, 4.0, 2.0))
    fit, names = dense_fit(TIED, data), ["variance_1", "range_1", "variance_2"]
    assert list(fit.stderr) == names and fit.params["range_2"] == fit.params["range_1"]
    values, errors = (np.array([each[n] for n in names]) for each in (fit.params, fit.stderr))
    assert_is_the_maximum(fit, tied_matrix, data, values, errors)
    assert "tied to range_1" in fit.summary()
    assert_reloads(fit, tmp_path)


def test_a_matrix_is_estimated_with_an_error_for_each_entry(tmp_path):
    data = scenes_of(mixed_matrix(1.0, -0.5, 2.0))
    fit, lower = dense_fit(Mixed([[None] * 2] * 2) + Nugget(0.1), data), np.tril_indices(2)
    matrix, errors, (low, high) = (x["matrix"] for x in (fit.params, fit.stderr, fit.intervals))
    assert_is_the_maximum(fit, mixed_matrix, data, matrix[lower], errors[lower])
    assert (low < matrix).all() and (matrix < high).all() and (errors == errors.T).all()
    assert "matrix[1, 0]" in fit.summary() and "matrix[0, 1]" not in fit.summary()
    assert_reloads(fit, tmp_path)


@pytest.mark.parametrize(("rank", "count"), [(1, 3), (2, 5), (3, 6)])
def test_a_matrix_keeps_its_rank_its_start_and_a_wishart_prior(rank, count):
    factor = np.array([[1.0, 0, 0], [-2, 0.5, 0], [3, 1, 2]])[:, :rank]
    cov = Mixed([[None] * rank] * 3, init={"matrix": factor @ factor.T})
    scenes = observe_stack(scenes_of(np.eye(60))[:1], GRID, 0.0, {})
    unknowns, x = starting_point(cov, GRID, scenes)
    assert len(x) == count
    np.testing.assert_allclose(unknowns.covariance(x).matrix, factor @ factor.T, rtol=1e-5)
    assert np.linalg.matrix_rank(unknowns.covariance(x + 0.3).matrix, rtol=1e-5) == rank
    draws = np.zeros((4000, 3, rank))
    for n, slot in enumerate(unknowns.slots):
        prior = default_prior(slot, cov, GRID, 2.0)
        draws[:, *slot.index] = prior.sample(jax.random.key(n), (4000,))
    matrices = draws @ draws.mT
    assert (abs(matrices.mean(0) - 2 * np.eye(3)) < 4 * matrices.std(0) / 4000**0.5).all()


def test_a_matrix_takes_the_scale_of_a_product():
    cov = without_redundant_variances(Exponential(range=2.0) * Mixed([[None]] * 2))
    assert [slot.label for slot in slots_of(cov)] == [f"matrix_2_factor[{i}, 0]" for i in (0, 1)]


def test_ranges_and_an_angle_are_an_ellipse_only_if_tied_alike():
    def count(first, second):
        return len(ellipses(slots_of(first + second)))

    both = Exponential(range=(None, None), angle=None, tie=["range", "angle"])
    assert count(both, both) == 1
    assert count(both, Gaussian(range=(None, None), tie="range")) == 0


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Matern(tie="rnage"), "tie names 'rnage'"),
        (lambda: Matern(tie="angle"), "Pass angle=None"),
        (lambda: Matern(range=2.0, tie="range") + Gaussian(tie="range"), "the same value"),
        (lambda: TIED.with_params({"range_1": 1.0, "range_2": 2.0}), "the same value"),
        (lambda: Matern(tie={"range": "a", "variance": "a"}), "differ in kind"),
        (lambda: Mixed(), "unknown size"),
        (lambda: Mixed([[1.0, None], [None, None]]), "given whole"),
        (lambda: Mixed([[1.0, 0.5], [0.2, 1.0]]), "symmetric"),
        (lambda: Mixed([[1e8, 2.0], [2.0, 1e-8]]), "semidefinite"),
        (lambda: jaxce.parameter(kind="postive"), "kind is one of"),
        (lambda: given_priors({"range_2": None}, TIED, slots_of(TIED), []), "tied to range_1"),
    ],
)
def test_bad_ties_and_matrices_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make().check(2, complete=False)


@pytest.mark.parametrize(
    "cov",
    [TIED, Mixed(np.eye(2)) * Matern(init={"range": 2}), jaxce.Nonstationary([TIED], [[1.0, 2.0]])],
)
def test_covariances_pickle_and_deep_copy(cov):
    for again in (pickle.loads(pickle.dumps(cov)), copy.deepcopy(cov)):
        assert repr(again) == repr(cov) and jax.tree.structure(again) == jax.tree.structure(cov)


def test_the_command_reads_ties():
    for text in (repr(TIED), "exponential(tie=range) + gaussian(tie=[range]) + nugget(0.1)"):
        assert repr(parse_covariance(text)) == repr(TIED)


def test_the_file_format_names_every_field_of_the_built_in_models():
    for kind, entries in BUILT_IN.values():
        fields = {field.name for field in dataclasses.fields(kind) if field.init}
        assert set(entries.values()) == fields - {"init", "tie"}, kind


@pytest.mark.long
def test_em_finds_the_maximum_of_a_tied_model():
    data = scenes_of(tied_matrix(1.0, 4.0, 2.0))
    dense = dense_fit(TIED, data)
    with jax.enable_x64(True):
        found = jaxce.em(jax.random.key(0), TIED, GRID, data, mean=0.0, embedding=jaxce.Wrapped(2))
    assert found.converged and found.params["range_2"] == found.params["range_1"]
    for name, error in dense.stderr.items():
        assert abs(float(found.params[name]) - dense.params[name]) < 0.8 * error


BOTH = Mixed([[None] * 2] * 2) + Exponential(0.3, tie="range") + Gaussian(0.3, tie="range")
TRUTH = BOTH.with_params({"matrix_1": [[4.0, -1.0], [-1.0, 1.25]], "range_2": 2.0})
LABELS = ["matrix_1_factor[0, 0]", "matrix_1_factor[1, 0]", "matrix_1_factor[1, 1]", "range_2"]


@pytest.mark.long
def test_a_study_has_one_row_for_each_free_number():
    table = jaxce.study(TRUTH, GRID, "dense", replicates=4, model=BOTH, trend=None, progress=False)
    assert table.parameter.values.tolist() == LABELS
    np.testing.assert_allclose(table.truth, [2.0, -0.5, 1.0, 2.0])
    assert abs(table.bias.values[0, 0]) < 4 * table.stderr.values[:, 0, 0].mean()


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::jaxce.ConvergenceWarning")
def test_the_posterior_has_one_site_for_each_free_number():
    data = scenes_of(mixed_matrix(4.0, -1.0, 1.25) + tied_matrix(0.3, 2.0, 0.3))[0]
    options = {"num_warmup": 15, "num_samples": 20, "num_chains": 1, "progress": False}
    posterior = jaxce.sample_posterior(data, BOTH, mean=0.0, **options)
    factors = posterior.samples["matrix_1_factor"][0]
    assert list(posterior.ess) == LABELS and (factors[:, 0, 1] == 0).all()
    members = posterior.averaged_covariance(20).terms
    np.testing.assert_allclose(members[0].members.matrix, factors @ factors.mT)
    for member in members[1:]:
        np.testing.assert_array_equal(member.members.range, posterior.samples["range_2"][0])
