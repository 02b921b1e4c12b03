"""A rehearsal compiles what the real call will use, and changes no result."""

import threading

import jax
import numpy as np
import pytest

import jaxce
from jaxce.compilation import compiled, rehearse, staged, staging, workflow_settings


@pytest.fixture
def compilations():
    seen = []

    def listen(event, duration, fun_name="", **_):
        if event.endswith("backend_compile_duration"):
            seen.append((fun_name, threading.current_thread() is threading.main_thread()))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


def test_only_staged_functions_give_placeholders_and_none_is_compiled_twice(compilations):
    @staged
    def later(x):
        return x + 2

    @compiled
    def needed(x):
        return x + 3

    x, results = np.arange(3.0), []
    with workflow_settings(1):
        rehearse(lambda: results.extend([later(x).tolist(), needed(x).tolist()]), later)
        staging.stage.get()[0].submit(int).result()
        assert results == [[1, 1, 1], [3, 4, 5]]
        assert later(x).tolist() == [2, 3, 4]
    assert [on_main for name, on_main in compilations if "later" in name] == [False]


def test_a_fill_compiles_each_solver_once_and_a_similar_shape_none(compilations):
    jax.clear_caches()
    staging.rehearsed.clear()
    random = np.random.default_rng(0)
    data = np.where(
        random.random(83) < 0.2, np.nan, np.convolve(random.normal(size=85), [1, 1, 1], "valid")
    )
    first = jaxce.fill(data, jaxce.Exponential(), progress=False)
    for function in ("solve_group", "derivatives", "factorise", "predict"):
        assert sum(function in name for name, _ in compilations) == 1
    assert first.identical(jaxce.fill(data, jaxce.Exponential(), progress=False))

    compilations.clear()
    jaxce.fill(data[:71], jaxce.Exponential(), trend="linear", progress=False)
    for function in ("row_terms", "solve_group", "derivatives", "factorise"):
        assert not any(function in name for name, _ in compilations)
