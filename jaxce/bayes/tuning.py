"""The step size and the metric of the parameter update, learnt during warm-up.

The update sees the completed torus, so its natural metric is the average Hessian of that
conditional density. A few gradients measure it from the first iteration on, where the spread of
the draws would take hundreds and give the wider, marginal one.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.infer.hmc_util import HMCAdaptState, warmup_adapter

from jaxce.arrays import Tree, select
from jaxce.bayes.imputation import when

MAX_DENSE = 64  # With more unknowns the metric is diagonal, and NumPyro's windows learn it.
# During this share of the warm-up, Hessians from before the chain has arrived must fade.
FORGETTING_SHARE = 0.3
MEASURING_SHARE = 0.85  # The rest of the warm-up tunes the step size to the final metric.
MEASURE_EVERY = 4

# From a position to the potential energy, with whatever accompanies it, and its gradient.
Gradient = Callable[[Array], tuple[Tree, Array]]


class Tuning(NamedTuple):
    """NumPyro's adaptation state, the average Hessian, and the number of measurements in it."""

    adapter: HMCAdaptState
    hessian: Array
    measurements: Array


class Tuner:
    """Adapts the update of ``size`` unknowns during the warm-up, towards an acceptance rate."""

    def __init__(self, size: int, num_warmup: int, acceptance: float) -> None:
        self.size, self.num_warmup, self.dense = size, num_warmup, size <= MAX_DENSE
        self.begin, self.advance = warmup_adapter(
            num_warmup,
            adapt_mass_matrix=not self.dense,
            dense_mass=self.dense,
            target_accept_prob=acceptance,
        )

    def initial(self) -> Tuning:
        """Return the tuning before the first iteration, whose metric is the identity."""
        identity = jnp.eye(self.size if self.dense else 0)
        zeros = jnp.zeros(self.size)
        adapter = self.begin((zeros,), jax.random.key(0), jnp.full((), 0.5))
        return Tuning(adapter._replace(rng_key=None), identity, jnp.zeros(()))

    def is_due(self, i: Array) -> Array:
        """Return whether iteration ``i`` measures the Hessian."""
        settled = (i < MEASURING_SHARE * self.num_warmup) & (i % MEASURE_EVERY == 0)
        return (i == 0) | (i < FORGETTING_SHARE * self.num_warmup) | settled

    def measured(
        self, tuning: Tuning, i: Array, gradient: Gradient[Tree], position: Array
    ) -> tuple[Tuning, tuple[Tree, Array]]:
        """Measure the Hessian if iteration ``i`` is due to.

        Return the tuning for that iteration, and ``gradient(position)``. The gradient is traced
        only once.
        """
        if not self.dense or not self.size:
            return tuning, gradient(position)
        early, due = i < FORGETTING_SHARE * self.num_warmup, self.is_due(i)
        fraction = 1e-3 if position.dtype == jnp.float64 else 0.1
        steps = fraction * jax.lax.rsqrt(jnp.diag(tuning.hessian))

        def probe(carry: tuple) -> tuple:
            axis, rows, _ = carry
            result = gradient(position + steps * (jnp.arange(1, self.size + 1) == axis))
            return axis - 1, rows.at[axis].set(result[1]), result

        # Counting down, the last probe is the position itself.
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(gradient, position))
        start = jnp.where(due, self.size, 0), jnp.zeros((self.size + 1, self.size)), blank
        _, rows, result = jax.lax.while_loop(lambda carry: carry[0] >= 0, probe, start)
        hessian = (rows[1:] - rows[:1]) / steps[:, None]
        return when(due, lambda old: averaged(old, hessian, early), tuning), result

    def adapted(self, tuning: Tuning, i: Array, acceptance: Array, position: Array) -> Tuning:
        """Return the tuning after iteration ``i``, adapted to its acceptance during the warm-up."""
        if not self.num_warmup:
            return tuning
        adapter = self.advance(i, acceptance, (position,), tuning.adapter)
        return tuning._replace(adapter=select(i < self.num_warmup, adapter, tuning.adapter))


def averaged(tuning: Tuning, hessian: Array, forgetting: Array) -> Tuning:
    """Add a Hessian to the average, with its eigenvalues made positive. A broken one is ignored."""
    scale = jnp.sqrt(jnp.abs(jnp.diag(hessian)))
    scale = jnp.where(scale > 0, scale, 1)
    values, vectors = jnp.linalg.eigh(hessian / jnp.outer(scale, scale))
    values = jnp.maximum(jnp.abs(values), 100 * jnp.finfo(values.dtype).eps ** 0.75)
    positive = (vectors * values[None]) @ vectors.T * jnp.outer(scale, scale)
    count = jnp.minimum(tuning.measurements + 1, jnp.where(forgetting, 2, jnp.inf))
    mass = positive / count + tuning.hessian * (1 - 1 / count)
    root = jnp.linalg.cholesky(mass)
    inverse_root = jax.scipy.linalg.solve_triangular(root, jnp.eye(len(root)), lower=True)
    adapter = tuning.adapter._replace(
        inverse_mass_matrix=inverse_root.T @ inverse_root,
        mass_matrix_sqrt=root,
        mass_matrix_sqrt_inv=inverse_root,
    )
    return select(jnp.isfinite(inverse_root).all(), Tuning(adapter, mass, count), tuning)
