import numpy as np
import pytest

import jaxce
from jaxce.cli.expression import FAMILIES, parse_covariance

MODELS = [
    jaxce.Matern(),
    jaxce.Matern(smoothness=1.5, range=(None, None), angle=None) + jaxce.Nugget(),
    jaxce.Exponential(2.5e-7, (3e8, None), angle=-0.25),
    jaxce.Gaussian(1.0, ((2.0, 0.0), (-0.5, 3.0))) * (jaxce.Spherical(1, 4) + jaxce.Nugget(0.5)),
    jaxce.Cauchy(1, 2, 0.5, 3) + jaxce.PoweredExponential(power=1.5) + jaxce.QuasiMatern(range=3),
    jaxce.Matern(range=((None, 0.0), (None, None))),
    jaxce.Separable(jaxce.Constant(2.0) + jaxce.Periodic(1, 365.25, 40), jaxce.Matern())
    + jaxce.Separable(jaxce.Coregional([[1, -0.5], [-0.5, 2]]), jaxce.Nugget(1.0)),
    jaxce.Separable(jaxce.Cauchy(), jaxce.Separable(jaxce.Coregional(rank=2), jaxce.Matern())),
]


@pytest.mark.parametrize("model", MODELS, ids=repr)
@pytest.mark.parametrize("spell", [str, str.upper, str.lower])
def test_reads_repr_back(model, spell):
    parsed = parse_covariance(spell(repr(model)))
    assert repr(parsed) == repr(model)
    np.testing.assert_equal(parsed.params, model.params)


@pytest.mark.parametrize(
    ("text", "model"),
    [
        (" exponential+nugget ", jaxce.Exponential() + jaxce.Nugget()),
        ("Matérn(1, 2, .5)", jaxce.Matern(1, 2, 0.5)),
        ("powered-exponential*quasi_matern", jaxce.PoweredExponential() * jaxce.QuasiMatern()),
        (
            "separable(coregional, within=matern)",
            jaxce.Separable(jaxce.Coregional(), jaxce.Matern()),
        ),
        ("matern(range=[1e-3, +2])", jaxce.Matern(range=(0.001, 2))),
    ],
)
def test_short_spellings(text, model):
    assert repr(parse_covariance(text)) == repr(model)


def test_auto_and_starting_values():
    assert parse_covariance("Auto") is None
    assert parse_covariance("matern(init={'range': 5})").init == (("range", 5.0),)


def test_every_public_family_has_a_name():
    public = {getattr(jaxce, name) for name in ("Matern", "Cauchy", "QuasiMatern", "Nugget")}
    public |= {jaxce.Separable, jaxce.Constant, jaxce.Periodic, jaxce.Coregional}
    radial = {f for f in vars(jaxce.covariance).values() if isinstance(f, type)}
    radial = {f for f in radial if issubclass(f, jaxce.Radial) and f is not jaxce.Radial}
    assert public | radial == set(FAMILIES.values())


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "Cannot read"),
        ("matern(", "Cannot read"),
        ("matren", "no family 'matren'; there are matern"),
        ("matern(rnage=3)", "no 'rnage'; it has variance, range"),
        ("matern(range=-3)", "must be positive"),
        ("matern(range=1e999)", "must be finite"),
        ("matern(range=1, range=2)", "twice"),
        ("matern(1, variance=2)", "multiple values"),
        ("nugget(1, 2)", "too many"),
        ("matern(range='3')", "not a number"),
        ("matern(range=2**8)", "not a number"),
        ("matern(range=((1, 2), 3))", "rows"),
        ("matern(**{})", "has no None"),
        ("separable(matern)", "two covariances"),
        ("separable(1, matern)", "'1' is no covariance"),
        ("coregional(rank=1.5)", "whole number"),
        ("matern(range=matern)", "not a number"),
        ("2 * matern", "no covariance"),
        ("matern - nugget", "no covariance"),
        ("auto + nugget", "no family 'auto'"),
        ("matern.variance", "no covariance"),
        ("(" * 300 + "matern" + ")" * 300, "Cannot read"),
    ],
    ids=lambda text: text[:30],
)
def test_bad_text_names_its_cause(text, cause):
    with pytest.raises(ValueError, match=cause):
        parse_covariance(text)


def test_nothing_is_evaluated(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for text in "open('made', 'w')", "matern(range=open('made', 'w').write('x'))":
        with pytest.raises(ValueError):
            parse_covariance(text)
    assert not list(tmp_path.iterdir())
