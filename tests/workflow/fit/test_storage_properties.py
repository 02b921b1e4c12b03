"""What we save loads the same, and a damaged file gives our own error."""

import json
from dataclasses import replace
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxce

FIXTURE = Path(__file__).parents[2] / "fixtures" / "fit-version-1.json"
quick = settings(derandomize=True, max_examples=150, deadline=None, database=None)
POSITIVE = st.floats(1e-30, 1e30)
RANGES = POSITIVE | st.tuples(POSITIVE, POSITIVE)
FAMILIES = (
    st.builds(jaxce.Exponential, POSITIVE, RANGES, angle=st.floats(-3, 3))
    | st.builds(jaxce.Matern, POSITIVE, RANGES, st.floats(0.1, 10))
    | st.builds(jaxce.Nugget, POSITIVE)
)
MODELS = st.recursive(
    FAMILIES,
    lambda parts: st.builds(lambda a, b, add: a + b if add else a * b, parts, parts, st.booleans()),
    max_leaves=4,
)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("fits") / "fit.json"


@quick
@given(model=MODELS, text=st.text(), error=st.floats())
def test_what_is_saved_loads_the_same(path, model, text, error):
    params = {name: value + 0.0 for name, value in model.params.items()} | {f"_{text}": 1.0}
    fit = replace(
        jaxce.load(FIXTURE),
        covariance=model,
        params=params,
        stderr={f"_{text}": error},
        intervals={f"_{text}": (-error, error)},
        mc_error={},
        remarks={},
        warnings=[text],
    )
    fit.save(path, overwrite=True)
    loaded = jaxce.load(path)
    assert loaded.summary() == fit.summary() and loaded.warnings == [text]
    for name, value in model.params.items():
        assert (loaded.covariance.params[name] == value).all()


def assert_loads_or_names_the_file(path):
    try:
        fit = jaxce.load(path)
    except ValueError as error:
        assert str(error).startswith(str(path))
    else:
        assert fit.summary().startswith("Covariance")


@quick
@given(st.integers(0, FIXTURE.stat().st_size), st.integers(0, 5000), st.binary(max_size=4))
def test_damaged_bytes(path, start, length, inserted):
    content = FIXTURE.read_bytes()
    path.write_bytes(content[:start] + inserted + content[start + length :])
    assert_loads_or_names_the_file(path)


JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=3),
    lambda parts: st.lists(parts, max_size=2) | st.dictionaries(st.text(max_size=3), parts),
    max_leaves=3,
)


def places(value):
    keys = (
        range(len(value)) if isinstance(value, list) else value if isinstance(value, dict) else ()
    )
    for key in keys:
        yield value, key
        yield from places(value[key])


@settings(quick, max_examples=400)
@given(st.data(), JSON)
def test_any_entry_replaced(path, data, value):
    document = json.loads(FIXTURE.read_text())
    every = list(places(document))
    holder, key = every[data.draw(st.integers(0, len(every) - 1))]
    holder[key] = value
    path.write_text(json.dumps(document))
    assert_loads_or_names_the_file(path)
