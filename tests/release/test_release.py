"""What the first release computed, saved and accepted still holds."""

import json

import numpy as np
import pytest
from release import calls

import jaxce

CHEAP = ("models", "simulate", "condition", "dense", "transform")
SAVED = sorted(path.stem for path in (calls.HERE / "fits").glob("*.json"))
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
# These ask for the same result, with a smaller Monte Carlo error.
SHARPER_DEFAULTS = {("sd_error", "0.07"): "0.03", ("error", "0.07"): "0.03"}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=() if n in CHEAP else pytest.mark.long) for n in calls.CALLS]
)
def test_results_are_those_of_the_release(name):
    found = calls.run(name)
    for key, expected in calls.recorded("results")[name].items():
        if isinstance(expected, str):
            assert found[key] == expected, key
        else:
            value, (released, allowed) = np.asarray(found[key][0]), expected
            assert value.shape == np.shape(released), key
            assert np.all(abs(value - released) <= np.add(allowed, 1e-12)), (key, value, released)


def assert_holds(document, released, path="fit"):
    """Every entry of the released document is there, with its value."""
    if isinstance(released, dict):
        for key in released.keys() - {"format_version", "jaxce_version"}:
            assert_holds(document[key], released[key], f"{path}.{key}")
    else:
        assert document == (pytest.approx(released) if type(released) is float else released), path


@pytest.mark.parametrize("name", SAVED)
def test_a_released_fit_loads_whole(name, tmp_path):
    path = calls.HERE / "fits" / f"{name}.json"
    fit = jaxce.load(path, families=[calls.EveryKind])
    lines = [line.split() for line in fit.summary().splitlines()]
    for line in path.with_suffix(".txt").read_text().splitlines():
        assert line.split() in lines
    fit.save(tmp_path / "again.json")
    assert_holds(json.loads((tmp_path / "again.json").read_text()), json.loads(path.read_text()))


def test_every_released_argument_is_accepted_in_its_position():
    present = calls.interface()
    for path, released in calls.recorded("interface").items():
        assert path in present
        if released is None:
            continue
        now = {name: (n, kind, default) for n, (name, kind, default) in enumerate(present[path])}
        for position, (name, kind, default) in enumerate(released):
            if kind.startswith("VAR_"):
                assert kind in [each[1] for each in now.values()], path
                continue
            assert name in now, (path, name)
            if kind in POSITIONAL:
                assert now[name][:2] == (position, kind), (path, name)
            # None may stand in for a default, so that two spellings can be told apart.
            allowed = default, "None", SHARPER_DEFAULTS.get((name, default))
            assert default == "required" or now[name][2] in allowed, (path, name)
        for name in now.keys() - {each[0] for each in released}:
            assert now[name][2] != "required" or now[name][1].startswith("VAR_"), (path, name)


def test_every_released_flag_is_accepted():
    present = calls.flags()
    for command, released in calls.recorded("flags").items():
        assert len(present[command]["arguments"]) == len(released["arguments"]), command
        assert set(released["options"]) <= set(present[command]["options"]), command
