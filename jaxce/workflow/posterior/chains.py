"""Running chains in short stretches, which can show progress, stop on Ctrl-C and be saved."""

import operator
import time
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxce.bayes.gibbs import ImputationKernel
from jaxce.bayes.reservoir import Reservoir
from jaxce.bayes.state import STATISTICS, GibbsState
from jaxce.bayes.target import Target
from jaxce.compilation import compiled
from jaxce.devices import gather_results, is_default, map_over_devices, padded_numbers, side_by_side
from jaxce.workflow.posterior.model import SITE, VALUES, DataModel
from jaxce.workflow.report.progress import Progress

LONGEST_STRETCH = 256
STRETCH_SECONDS = 1.0
SHARED_STRETCH = 32  # Several processes must agree on its length, so no clock may choose it.
# Each chain keeps as many latent fields as hold so many values, but within these limits.
KEPT_VALUES, KEPT_FIELDS = 4_000_000, (25, 500)


class Sampling(NamedTuple):
    """The settings that are compiled into a sweep."""

    method: str
    num_warmup: int
    target_accept_prob: float | None

    def kernel(self, model: DataModel) -> ImputationKernel:
        """Return the model's sampler with these settings."""
        kernel = model.kernel(self.method, self.target_accept_prob)
        kernel.num_warmup = self.num_warmup
        return kernel


class Chains(NamedTuple):
    """Each chain's state, and by name what each sweep so far recorded, ``(chain, sweep, ...)``."""

    states: list[GibbsState]
    history: dict[str, np.ndarray]

    @property
    def sweeps(self) -> int:
        """The number of sweeps that each chain has made, including those of the warm-up."""
        return int(self.states[0].i)


@compiled
def first_state(model: DataModel, sampling: Sampling, key: Array) -> GibbsState:
    """Return a chain's starting state. Its position is NaN if no possible start was found."""
    state = sampling.kernel(model).start(Target(model, (), {}), key, None)[0]
    if state.latents is None:
        return state
    count = int(np.clip(KEPT_VALUES // model.data.size, *KEPT_FIELDS))
    kept = Reservoir.empty(count, state.latents.cells[SITE].values, state.z[VALUES])
    return state._replace(kept=kept)


def record(state: GibbsState) -> dict[str, Array]:
    """Return what is kept of every sweep: the parameters' values and the statistics."""
    return {"values": state.z[VALUES]} | {name: getattr(state, name) for name in STATISTICS}


def sweep(model: DataModel, sampling: Sampling, state: GibbsState) -> GibbsState:
    """Impute the gaps once, and then update the parameters once."""
    new = sampling.kernel(model).sample(state, (), {})
    if new.latents is None or state.kept is None:
        return new
    draw = new.latents.cells[SITE].values, new.z[VALUES]
    return new._replace(kept=state.kept.including(state.i - sampling.num_warmup, *draw))


@eqx.filter_jit
def run_sweeps(
    model: DataModel, sampling: Sampling, state: GibbsState, count: np.ndarray
) -> tuple[GibbsState, dict[str, Array]]:
    """Run ``count`` sweeps, and return the last state and the records.

    The records have ``LONGEST_STRETCH`` rows, of which the first ``count`` are filled.
    """

    def step(number: Array, carry: tuple) -> tuple:
        state = sweep(model, sampling, carry[0])
        return state, jax.tree.map(lambda rows, x: rows.at[number].set(x), carry[1], record(state))

    rows = jax.tree.map(lambda x: jnp.zeros((LONGEST_STRETCH, *x.shape), x.dtype), record(state))
    return jax.lax.fori_loop(0, count, step, (state, rows))


@eqx.filter_jit
def run_sweeps_on_mesh(
    model: DataModel, sampling: Sampling, states: list[GibbsState], count: np.ndarray, mesh: Mesh
) -> tuple[GibbsState, dict[str, Array]]:
    """Call ``run_sweeps`` for each chain on the mesh's devices, and stack the results.

    The number of chains must be a multiple of the mesh's size.
    """

    def run(shared: tuple, part: GibbsState) -> tuple:
        return jax.lax.map(lambda state: run_sweeps(shared[0], sampling, state, shared[1]), part)

    return map_over_devices(
        run, mesh, (model, count), jax.tree.map(lambda *x: jnp.stack(x), *states)
    )


def start_chains(model: DataModel, sampling: Sampling, key: Array, num_chains: int) -> Chains:
    """Start the chains, or raise if one of them finds no possible starting point."""
    states = [first_state(model, sampling, jax.random.fold_in(key, n)) for n in range(num_chains)]
    if any(np.isnan(state.position).any() for state in states):
        raise ValueError(model.why_no_start())
    shapes = record(states[0]).items()
    return Chains(states, {n: np.zeros((num_chains, 0, *x.shape), x.dtype) for n, x in shapes})


class Runner:
    """Advances chains side by side. The draws do not depend on the stretches or the devices."""

    def __init__(self, model: DataModel, sampling: Sampling, mesh: Mesh) -> None:
        self.model, self.sampling, self.mesh = jax.device_put(model), sampling, mesh
        self.count = 0

    def advance(self, chains: Chains, until: int) -> Chains:
        """Run the chains for about a second, but no further than sweep ``until``."""
        run = self.in_threads if is_default(self.mesh) else self.on_mesh
        if not self.count:  # NumPyro's handlers are global, so only one thread may trace.
            run(chains.states[:1] if is_default(self.mesh) else chains.states, 0)
        count, begun = min(max(self.count, 1), until - chains.sweeps), time.perf_counter()
        states, records = zip(*run(chains.states, count), strict=True)
        pace = count * STRETCH_SECONDS / (time.perf_counter() - begun)
        shared = jax.process_count() > 1
        self.count = SHARED_STRETCH if shared else int(np.clip(pace, 1, LONGEST_STRETCH))
        history = {
            name: np.concatenate([past, [each[name][:count] for each in records]], axis=1)
            for name, past in chains.history.items()
        }
        return Chains(list(states), history)

    def in_threads(self, states: list[GibbsState], count: int) -> list[tuple]:
        """Run ``count`` sweeps of each chain on one device, with one chain to a core."""

        def run(state: GibbsState) -> tuple:
            state, rows = run_sweeps(self.model, self.sampling, state, np.asarray(count))
            return state, gather_results(rows)

        return side_by_side(run, states)

    def on_mesh(self, states: list[GibbsState], count: int) -> list[tuple]:
        """Run ``count`` sweeps of each chain, with a share of the chains on each device."""
        padded = [states[number] for number in padded_numbers(0, len(states), self.mesh.size)]
        stacked = run_sweeps_on_mesh(
            self.model, self.sampling, padded, np.asarray(count), self.mesh
        )
        whole = gather_results(stacked)
        return [jax.tree.map(operator.itemgetter(number), whole) for number in range(len(states))]


def run_until(
    runner: Runner, chains: Chains, until: int, stage: str, save: Callable | None, shown: Progress
) -> Chains:
    """Run the chains to sweep ``until``. They are saved on the way, at the end, and on Ctrl-C."""
    begun = chains.sweeps
    try:
        while chains.sweeps < until:
            chains = runner.advance(chains, until)
            shown.bar.n = chains.sweeps
            shown.stage(f"{stage} until step {until}")
            if save:
                save(chains)
    finally:
        if save and chains.sweeps > begun:
            save(chains, now=True)
    return chains
