"""The memory guard asks for what the job at hand needs, and no more."""

import numpy as np
import pytest

import jaxce
from jaxce import thresholds

KNOWN, FREE = jaxce.Exponential(1.0, 3.0), jaxce.Exponential()
DATA = np.random.default_rng(0).normal(size=(10, 12))
DATA[4:6, 5:8] = np.nan


@pytest.fixture
def memory(monkeypatch):
    return lambda size: monkeypatch.setattr("jaxce.io.limits.machine_memory", lambda: size)


def test_a_known_covariance_needs_less_than_a_fit(memory):
    memory(DATA.size * thresholds.KRIGING_BYTES_PER_CELL)
    assert jaxce.fill(DATA, KNOWN, progress=False).filled.notnull().all()
    for job in (jaxce.fit, jaxce.fill):
        with pytest.raises(MemoryError, match="10 x 12 cells"):
            job(DATA, FREE, progress=False)


def test_only_the_part_that_is_worked_on_counts(memory):
    wide = np.pad(DATA, ((0, 30), (0, 36)), constant_values=np.nan)
    memory(wide.size * thresholds.DATA_BYTES_PER_CELL)
    assert jaxce.fill(wide, KNOWN, holes_only=True, progress=False).filled.count() == DATA.size
    for model in (KNOWN, FREE):
        with pytest.raises(MemoryError, match="40 x 48 cells"):
            jaxce.fill(wide, model, max_distance=100, progress=False)


def test_replicates_are_filled_one_at_a_time_but_fitted_together(memory):
    stack = np.stack([DATA, DATA[::-1]])
    memory(DATA.size * thresholds.FIT_BYTES_PER_CELL)
    assert jaxce.fill(stack, KNOWN, replicates=0, progress=False).filled.notnull().all()
    with pytest.raises(MemoryError, match="2 x 10 x 12 cells"):
        jaxce.fill(stack, FREE, replicates=0, progress=False)
