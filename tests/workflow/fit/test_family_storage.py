"""Saved fits of data with a family or bounds, and their summaries."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scenes import scene

import jaxce
from jaxce.families import Bernoulli, Binomial, Poisson, Student
from jaxce.workflow.data.readings import APPROXIMATION

FIXTURES = Path(__file__).parents[2] / "fixtures"
FIXTURE = FIXTURES / "fit-version-3-family.json"


class Gamma(jaxce.Family):
    shape: float | None = None
    ceiling: float = np.inf


def with_setting(**changes):
    """A Gaussian fit of the automatic model, as if its data had been of another kind."""
    fit = jaxce.load(FIXTURES / "fit-version-1.json")
    return replace(fit, _setting=fit._setting._replace(transform=None, embedding=None, **changes))


def reloaded(fit, folder, **options):
    fit.save(folder / "model.json")
    return jaxce.load(folder / "model.json", **options)


def test_a_loaded_fit_keeps_the_fitted_scale_and_fills_alike(tmp_path):
    fit = jaxce.fit(scene(), jaxce.Exponential(4.0, 3.0), family="student", progress=False)
    loaded = reloaded(fit, tmp_path)
    assert loaded.family.scale == fit.family.scale > 0 and loaded.summary() == fit.summary()
    ours, theirs = (each.fill(scene(1), quantiles=[0.9], progress=False) for each in (loaded, fit))
    xr.testing.assert_identical(ours, theirs)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"family": Poisson(), "has_exposure": True}, "Poisson, with exposure"),
        ({"family": Binomial(), "has_exposure": True}, "Binomial, with trials"),
        ({"family": Bernoulli()}, "Bernoulli"),
        ({"family": Student(3.0, 0.25)}, "Student(degrees_of_freedom=3, scale=0.25)"),
        ({"bounds": (-np.inf, 0.0)}, "Gaussian, censored at 0"),
        ({"bounds": (-1.5, 1 / 3), "has_errors": True}, "Gaussian, censored at -1.5 and 0.333333"),
    ],
)
def test_each_kind_comes_back_and_its_summary_names_it(changes, words, tmp_path):
    fit = with_setting(**changes)
    loaded = reloaded(fit, tmp_path)
    assert loaded._setting == fit._setting
    assert json.loads((tmp_path / "model.json").read_text())["format_version"] == 3
    summary = loaded.summary()
    assert summary.splitlines()[0].split(None, 1) == ["Family", words] and APPROXIMATION in summary
    assert ("each with a nugget" in summary) == (words != "Bernoulli")


def test_gaussian_data_are_not_called_approximate():
    assert "approximate" not in with_setting().summary()


def test_a_user_family_is_supplied_by_the_caller(tmp_path):
    assert reloaded(with_setting(family=Gamma(2.5)), tmp_path, families=[Gamma]).family == Gamma(
        2.5
    )
    with pytest.raises(ValueError, match=r"families=\[Gamma\]"):
        jaxce.load(tmp_path / "model.json")


def test_the_fixture_opens_whole(tmp_path):
    fit = jaxce.load(FIXTURE)
    fit.save(tmp_path / "model.json")
    stored, again = (json.loads(each.read_text()) for each in (FIXTURE, tmp_path / "model.json"))
    assert again | {"jaxce_version": None} == stored | {"jaxce_version": None}
    assert fit.family == Poisson()
    with pytest.raises(ValueError, match="made with exposure"):
        fit.fill(scene().round())


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"family": "poisson"}, "damaged: its family is 'poisson'"),
        ({"family": {"class": "Nugget", "variance": 1}}, "damaged: its family is"),
        ({"family": {"class": "Tweedie"}}, "release lacks"),
        ({"family": {"class": "Poisson", "rate": 1}}, "damaged.*no field 'rate'"),
        ({"family": {"class": "Student"}, "has_exposure": False}, "damaged: it lacks 'scale'"),
        ({"family": {"class": "Student", "scale": -1}}, "damaged: scale must be positive"),
        ({"family": {"class": "Student", "scale": "a"}, "has_exposure": False}, "damaged"),
        ({"family": None}, "damaged: its has_exposure"),
        ({"has_exposure": 1}, "damaged: its has_exposure is 1"),
        ({"bounds": [0, 1]}, "damaged: it has both a family and bounds"),
        ({"transform": "log"}, "damaged: it has both a family and transform"),
        *(
            ({"family": None, "has_exposure": False, "bounds": bounds}, "damaged: its bounds are")
            for bounds in ([1, 0], [0], 0, [None, 1])
        ),
    ],
)
def test_a_damaged_entry_is_refused(change, cause, tmp_path):
    document = json.loads(FIXTURE.read_text())
    document["setting"] |= change
    (tmp_path / "model.json").write_text(json.dumps(document))
    with pytest.raises(ValueError, match=cause):
        jaxce.load(tmp_path / "model.json")
