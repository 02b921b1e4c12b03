import dataclasses
import json
from pathlib import Path

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from scenes import kriged, scene

import jaxce
from jaxce.workflow.fit.codec import decode_model, encode_model
from jaxce.workflow.fit.saving import as_document, as_text

FIXTURE = Path(__file__).parents[2] / "fixtures" / "fit-version-1.json"


class Damped(jaxce.Radial):
    rate: float = jaxce.parameter(1.0)
    order: int = eqx.field(default=1, static=True)

    def correlation(self, u):
        return (1 + self.rate * u) ** self.order * jnp.exp(-u)


@pytest.fixture(scope="module")
def fitted():
    return jaxce.fit(scene(), jaxce.Exponential(), progress=False)


def reloaded(fit, folder, **options):
    fit.save(folder / "model.json", overwrite=True)
    return jaxce.load(folder / "model.json", **options)


def assert_whole(loaded, fit):
    left_out = {"_evaluate", "_problem", "_neighbours", "_progress", "_uncertainty"}
    for name in {field.name for field in dataclasses.fields(fit)} - left_out:
        if name == "covariance":
            assert eqx.tree_equal(loaded.covariance, fit.covariance)
        else:
            np.testing.assert_equal(getattr(loaded, name), getattr(fit, name), err_msg=name)
    assert (loaded.log_likelihood, loaded.bic) == (fit.log_likelihood, fit.bic)
    assert loaded.summary() == fit.summary()


def test_a_loaded_fit_is_whole_and_fills_alike(fitted, tmp_path):
    loaded = reloaded(fitted, tmp_path)
    assert_whole(loaded, fitted)
    ours, theirs = (
        loaded.fill(scene(), draws=2, progress=False),
        fitted.fill(draws=2, progress=False),
    )
    assert ours.attrs == theirs.attrs
    xr.testing.assert_allclose(ours.drop_vars("sd"), theirs.drop_vars("sd"), atol=1e-4)
    np.testing.assert_allclose(ours.sd, theirs.sd, rtol=0.3)


def test_numbers_that_json_lacks_and_text_like_json_survive(fitted, tmp_path):
    odd = dataclasses.replace(
        fitted,
        params=fitted.params | {"mean": np.array([0.1 + 0.2, np.nan])},
        stderr=fitted.stderr | {"range": np.inf, "mean": np.array([5e-324, np.nan])},
        intervals=fitted.intervals | {"mean": (np.full(2, -np.inf), np.array([1.0, np.nan]))},
        warnings=["Größe [\n  1,\n  2\n]"],
        converged=False,
    )
    assert_whole(reloaded(odd, tmp_path), odd)
    json.loads((tmp_path / "model.json").read_text(), parse_constant=pytest.fail)


@pytest.mark.parametrize(
    "model",
    [
        jaxce.Matern(1 / 3, (2.0, np.pi), 0.7, angle=0.3) + jaxce.Nugget(0.0),
        jaxce.Exponential(1.0, (2.0, 3.0), angle=np.array(0.0)),
        jaxce.Gaussian(1.0, ((2.0, 0.0), (-0.5, 3.0))) * (jaxce.Spherical(1, 4) + jaxce.Nugget(1)),
        jaxce.Cauchy(1, 2, 0.5, 3) + jaxce.PoweredExponential(1, 2, 1) + jaxce.QuasiMatern(1, 3, 1),
        jaxce.Wrapped((1.25, 2.0), route="alias"),
        jaxce.Standard(shape=(40, 48)),
        jaxce.Window(2.5, overlap=False, separable=True),
        jaxce.Cutoff(kind="sqrt"),
    ],
    ids=lambda model: type(model).__name__,
)
def test_every_model_comes_back_exactly(model):
    assert eqx.tree_equal(decode_model(json.loads(as_text(encode_model(model)))), model)


def test_a_model_made_of_models_and_arrays_needs_no_code_of_its_own():
    class Blend(eqx.Module):
        components: tuple
        weights: np.ndarray

    model = Blend((jaxce.Nugget(1.0), jaxce.Exponential(1.0, 2.0)), np.eye(3) / 3)
    assert eqx.tree_equal(decode_model(json.loads(as_text(encode_model(model))), [Blend]), model)


def test_a_user_family_is_supplied_by_the_caller(fitted, tmp_path):
    model = Damped(1.0, 2.0, 0.5, order=2)
    own = dataclasses.replace(fitted, covariance=model, params=fitted.params | model.params)
    assert_whole(reloaded(own, tmp_path, families=[Damped]), own)
    with pytest.raises(ValueError, match=r"families=\[Damped\]"):
        jaxce.load(tmp_path / "model.json")


def test_a_family_that_cannot_come_back_is_refused_and_leaves_no_file(fitted, tmp_path):
    class Formula(jaxce.Radial):
        formula: object = eqx.field(default=abs, static=True)

    with pytest.raises(ValueError, match="Cannot save"):
        dataclasses.replace(fitted, covariance=Formula(1.0, 2.0)).save(tmp_path / "model.json")
    assert not list(tmp_path.iterdir())


def test_an_existing_file_is_kept(fitted, tmp_path):
    (tmp_path / "model.json").write_text("mine")
    with pytest.raises(FileExistsError):
        fitted.save(tmp_path / "model.json")
    assert (tmp_path / "model.json").read_text() == "mine"


def test_version_1_opens_whole():
    fit, stored = jaxce.load(FIXTURE), json.loads(FIXTURE.read_text())
    again = json.loads(as_text(as_document(fit)))
    for name in stored.keys() - {"format_version", "jaxce_version", "covariance", "setting"}:
        assert again[name] == stored[name], name
    assert stored["setting"].items() <= again["setting"].items()
    assert fit._setting.embedding == jaxce.Standard(3.0) and fit.comparison and fit.converged
    assert fit.covariance.params["nugget"] == stored["params"]["nugget"]
    assert "chosen" in fit.summary()


def test_a_loaded_fit_fills_other_data(fitted, tmp_path):
    out = reloaded(fitted, tmp_path).fill(scene(1), progress=False)
    expected = kriged(scene(1), fitted.params["variance"], fitted.params["range"])
    np.testing.assert_allclose(out.filled, expected, atol=1e-4)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"format_version": 4}, "version 4.*upgrade"),
        ({"format_version": "1"}, "damaged"),
        ({"format": "other"}, "not a saved fit"),
        ({"converged": "no"}, "damaged: its converged"),
        ({"details": {}}, "damaged: it lacks 'iterations'"),
        ({"log_likelihood": "high"}, "damaged: 'high' is not a number"),
        ({"model": {"class": "os.getcwd"}}, "release lacks"),
        ({"model": {"class": "Nugget", "variance": -1}}, "damaged.*negative"),
        ({"model": {"class": "Nugget", "variance": 77}}, "disagree on nugget"),
        ({"model": {"class": "Nugget", "sill": 1}}, "no field 'sill'"),
        ({"model": {"class": "Sum", "terms": [1]}}, "damaged"),
        ({"model": None}, "damaged"),
    ],
)
def test_a_changed_file_is_refused(change, cause, tmp_path):
    (tmp_path / "model.json").write_text(json.dumps(json.loads(FIXTURE.read_text()) | change))
    with pytest.raises(ValueError, match=cause):
        jaxce.load(tmp_path / "model.json")


def test_no_entry_that_is_read_may_be_absent(tmp_path):
    stored = json.loads(FIXTURE.read_text())
    for name in stored.keys() - {"jaxce_version", "covariance", "aic", "bic"}:
        (tmp_path / "model.json").write_text(
            json.dumps({k: stored[k] for k in stored if k != name})
        )
        with pytest.raises(ValueError, match=r"damaged|not a saved fit"):
            jaxce.load(tmp_path / "model.json")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "is empty"),
        (b'{"format": "jaxce-fit", "for', "truncated"),
        (b"[1, 2]", "not a saved fit"),
        (b"\x89HDF\r\n", "not a saved fit"),
        (b'{"a": "\xff"}', "not valid JSON"),
    ],
)
def test_a_foreign_file_is_refused(content, cause, tmp_path):
    (tmp_path / "model.json").write_bytes(content)
    with pytest.raises(ValueError, match=cause):
        jaxce.load(tmp_path / "model.json")


def test_version_2_opens_whole_and_is_written_only_for_ties(fitted, tmp_path):
    path = FIXTURE.with_name("fit-version-2.json")
    loaded = jaxce.load(path)
    assert loaded.covariance.entries()["range_2"].leader == "range_1"
    loaded.save(tmp_path / "tied.json")
    fitted.save(tmp_path / "plain.json")
    stored, tied, plain = (
        json.loads(each.read_text()) | {"jaxce_version": None}
        for each in (path, tmp_path / "tied.json", tmp_path / "plain.json")
    )
    assert tied == stored and (tied["format_version"], plain["format_version"]) == (2, 1)
