"""Running chains in short stretches, which can show progress, stop on Ctrl-C and be saved."""

import os
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxce.bayes.gibbs import STATISTICS, GibbsState
from jaxce.bayes.target import Target
from jaxce.compilation import compiled
from jaxce.workflow.posterior_model import VALUES, SceneModel

LONGEST_STRETCH = 256
STRETCH_SECONDS = 1.0


class Sampling(NamedTuple):
    """The settings that are compiled into a sweep."""

    method: str
    num_warmup: int
    target_accept_prob: float | None


class Chains(NamedTuple):
    """Each chain's state, and by name what each sweep so far recorded, ``(chain, sweep, ...)``."""

    states: list[GibbsState]
    history: dict[str, np.ndarray]

    @property
    def sweeps(self) -> int:
        """How many each chain has made, with the warm-up."""
        return int(self.states[0].i)


@compiled
def first_state(model: SceneModel, sampling: Sampling, key: Array) -> GibbsState:
    """A chain at its start; its position is NaN if there is no possible one."""
    kernel = model.kernel(sampling.method, sampling.target_accept_prob)
    kernel.num_warmup = sampling.num_warmup
    return kernel.start(Target(model, (), {}), key, None)[0]


def record(state: GibbsState) -> dict[str, Array]:
    """What is kept of every sweep."""
    return {"values": state.z[VALUES]} | {name: getattr(state, name) for name in STATISTICS}


@eqx.filter_jit
def stretch(
    model: SceneModel, sampling: Sampling, state: GibbsState, count: np.ndarray
) -> tuple[GibbsState, dict[str, Array]]:
    """``count`` sweeps, whose records fill the first rows."""
    kernel = model.kernel(sampling.method, sampling.target_accept_prob)
    kernel.num_warmup = sampling.num_warmup

    def sweep(number: Array, carry: tuple) -> tuple:
        state = kernel.sample(carry[0], (), {})
        return state, jax.tree.map(lambda rows, x: rows.at[number].set(x), carry[1], record(state))

    rows = jax.tree.map(lambda x: jnp.zeros((LONGEST_STRETCH, *x.shape), x.dtype), record(state))
    return jax.lax.fori_loop(0, count, sweep, (state, rows))


def started(model: SceneModel, sampling: Sampling, key: Array, num_chains: int) -> Chains:
    """Chains before their first sweep."""
    states = [first_state(model, sampling, jax.random.fold_in(key, n)) for n in range(num_chains)]
    if any(np.isnan(state.position).any() for state in states):
        raise ValueError(
            f"The embedding {model.embedding!r} is not valid, or the priors are zero, near the "
            "starting values. Leave embedding= out, pass a larger one, or give the covariance "
            "an init= with a shorter range."
        )
    shapes = record(states[0]).items()
    return Chains(states, {n: np.zeros((num_chains, 0, *x.shape), x.dtype) for n, x in shapes})


class Runner:
    """Advances chains side by side, one to a core. The draws do not depend on the stretches."""

    def __init__(self, model: SceneModel, sampling: Sampling) -> None:
        self.model, self.sampling, self.count = jax.device_put(model), sampling, 0

    def advance(self, chains: Chains, until: int) -> Chains:
        """One stretch of about a second, which goes no further than sweep ``until``."""
        count = min(max(self.count, 1), until - chains.sweeps)

        def run(state: GibbsState, count: int = count) -> Any:
            with jax.enable_x64(True):
                state, rows = stretch(self.model, self.sampling, state, np.asarray(count))
                return state, {name: np.asarray(x)[:count] for name, x in rows.items()}

        with ThreadPoolExecutor(min(len(chains.states), os.cpu_count() or 1)) as pool:
            if not self.count:  # NumPyro's handlers are global, so only one thread may trace.
                pool.submit(run, chains.states[0], 0).result()
            begun = time.perf_counter()
            states, records = zip(*pool.map(run, chains.states), strict=True)
        pace = count * STRETCH_SECONDS / (time.perf_counter() - begun)
        self.count = int(np.clip(pace, 1, LONGEST_STRETCH))
        history = {
            name: np.concatenate([past, [each[name] for each in records]], axis=1)
            for name, past in chains.history.items()
        }
        return Chains(list(states), history)
