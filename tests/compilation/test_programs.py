"""A stored program is used for the call that it was made for, and for no other."""

import os
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import sparse

import jaxce
from jaxce import thresholds
from jaxce.compilation import compiled, keys, programs, rehearse, staged, staging, workflow_settings

X = np.arange(3.0)
traces = []


def scale(x, factor=2):
    traces.append(factor)
    return x * (factor(1) if callable(factor) else factor)


def model_with(x):
    traces.append(x)
    return jaxce.Exponential(x[1], x[2]), {"grid": jaxce.Grid((3, 4)), "key": jax.random.key(7)}


def with_label(x):
    return x + 1, 5


def with_callback(x):
    return jax.pure_callback(np.square, x, x)


def with_warning(x):
    programs.note_warning()
    return x * x


def native(x):
    matrix = sparse.BCSR((x + 1, jnp.arange(3), jnp.arange(4)), shape=(3, 3))
    return jnp.linalg.cholesky(matrix @ jnp.diag(x + 1))


class Foreign(eqx.Module):
    def __call__(self, x):
        return 3 * x


@pytest.fixture
def restart(tmp_path, monkeypatch):
    """Forgets all that a process knows, and returns a function compiled anew."""
    monkeypatch.setattr(keys, "KNOWN_CODE", keys.KNOWN_CODE | {__name__.partition(".")[0]})
    monkeypatch.setattr(keys, "PACKAGE", tmp_path / "source")
    keys.PACKAGE.mkdir()
    (keys.PACKAGE / "module.py").write_text("one = 1")

    def restart(function=scale, wrap=compiled):
        monkeypatch.setattr(programs, "active", programs.Programs(tmp_path / "cache"))
        traces.clear()
        return wrap(function)

    # XLA cannot write a program that it loaded from JAX's own cache.
    monkeypatch.setattr("jax._src.compilation_cache._get_cache", lambda _: None)
    return restart


def stored():
    return list(programs.active.store.folder.iterdir())


@pytest.mark.parametrize("cells", [1, 2**30])
def test_a_later_process_traces_nothing_and_gets_the_same_structure(restart, cells):
    with workflow_settings(cells):
        restart(model_with)(X)
        assert traces
        model, rest = restart(model_with)(X + 1)
    assert not traces
    assert jax.tree.structure(model) == jax.tree.structure(jaxce.Exponential(X[1], X[2]))
    assert (model.variance, model.range, rest["grid"]) == (2, 3, jaxce.Grid((3, 4)))
    assert rest["key"] == jax.random.key(7)


def test_a_rehearsal_loads_without_running(restart):
    results = []
    with workflow_settings(1):
        restart()(X)
        function = restart(wrap=staged)
        rehearse(lambda: results.append(function(X).tolist()), function)
        staging.stage.get()[0].submit(int).result()
        assert [*results, function(X).tolist()] == [[1, 1, 1], [0, 2, 4]]
    assert not traces


def test_the_last_runs_programs_are_loaded_early_and_only_for_their_own_calls(restart):
    function = restart()
    function(X, 2), function(X, 3)
    programs.active.remember_run()
    function = restart()
    programs.active.load_last_run()
    assert [bool(early.result()) for early in programs.active.early.values()] == [True, True]
    for path in stored():
        path.unlink()
    assert [function(X, factor)[1] for factor in (3, 4, 2)] == [3, 4, 2] and traces == [4]


def test_other_arguments_get_other_programs(restart):
    whole, single = np.arange(3), np.float32(2)
    calls = [(X, 2), (X, 3), (X[:2], 2), (whole, 2), (whole, 2.0), (whole, True)]
    calls += [(single, jnp.asarray(2.0)), (single, jnp.asarray(2.0, float))]
    for x, factor in calls:
        result, expected = restart()(x, factor), jnp.asarray(x) * factor
        assert traces and result.dtype == expected.dtype and (result == expected).all()
    assert len(stored()) == len(calls)


CHANGES = {
    "source": lambda patch: (keys.PACKAGE / "module.py").write_text("one = 2"),
    "threshold": lambda patch: patch.setattr(thresholds, "TINY_GRID_CELLS", 1),
    "flags": lambda patch: patch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true"),
    "version": lambda patch: patch.setattr(keys, "version_of", lambda _: "0"),
    "python": lambda patch: patch.setattr(sys, "version", "4"),
    "processor": lambda patch: patch.setattr(keys, "processor", lambda: ["other"]),
    "cores": lambda patch: patch.setattr(keys, "cores", lambda: 1000),
}


@pytest.mark.parametrize("change", CHANGES)
def test_another_environment_gets_another_program(restart, monkeypatch, change):
    restart()(X)
    CHANGES[change](monkeypatch)
    restart()(X)
    assert traces and len(stored()) == 2


def test_options_that_change_within_a_process_get_other_programs(restart):
    function = restart()
    assert function(X).dtype == np.float64
    with jax.enable_x64(False):
        assert function(X).dtype == np.float32
    with workflow_settings(1):
        function(X)
    assert len(stored()) == 3


def test_nothing_is_stored_after_the_source_was_edited(restart, monkeypatch):
    function = restart()
    CHANGES["source"](monkeypatch)
    assert function(X).tolist() == [0, 2, 4] and not stored()


def test_what_cannot_be_keyed_or_loaded_is_computed_but_not_stored(restart):
    for factor in (2, 3):
        assert restart(lambda x, factor=factor: x * factor)(X)[1] == factor
        assert restart()(X, lambda _, factor=factor: factor)[1] == factor
    assert restart(jax.vmap(scale))(X)[1] == 2  # It has the name of another function.
    assert restart(with_callback)(X)[2] == restart(with_warning)(X)[2] == 4
    assert type(restart(with_label)(X)[1]) is int
    function = restart()
    assert jax.grad(function)(1.0) == jax.jit(lambda: function(X))()[1] == 2
    assert function(jax.device_put(X, jax.devices()[0]))[1] == 2
    assert not stored()


def test_only_known_code_is_keyed():
    assert keys.to_bytes(jax.tree.structure(jaxce.Matern() + jaxce.Nugget()))
    for foreign in (Foreign(), jax.tree.structure(Foreign()), scale, os.getcwd, object()):
        assert keys.to_bytes((1, foreign)) is None


def test_a_program_that_is_damaged_or_refused_is_built_again(restart):
    restart()(X)
    (path,) = stored()
    name = path.name.removesuffix("-cache")
    for damage in (lambda: path.write_bytes(b""), lambda: programs.active.store.put(name, b"?")):
        damage()
        assert restart()(X).tolist() == [0, 2, 4] and traces
        assert restart()(X).tolist() == [0, 2, 4] and not traces


def test_native_routines_work_in_a_process_that_never_lowered_them(restart):
    restart(native)(X)
    (path,) = stored()
    script = f"""
import pathlib, numpy, jax
from jaxce.compilation.programs import Programs
jax.config.update("jax_enable_x64", True)
x, programs = numpy.arange(3.0), Programs(pathlib.Path({str(path.parent)!r}))
print(programs._load({path.name.removesuffix("-cache")!r})([x]).tolist())
"""
    root = Path(jaxce.__file__).parent.parent
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd=root)
    assert done.stdout.strip() == str(np.diag([1.0, 2.0, 3.0]).tolist()), done.stderr
