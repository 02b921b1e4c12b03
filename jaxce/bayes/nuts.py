"""Imputation alternating with the No-U-Turn sampler."""

import functools
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.infer import init_to_median
from numpyro.infer.hmc import momentum_generator
from numpyro.infer.hmc_util import IntegratorState, build_tree, euclidean_kinetic_energy

from jaxce.arrays import select
from jaxce.bayes.completion import Completed
from jaxce.bayes.gibbs import ImputationKernel, Move
from jaxce.bayes.half_orbit import Dynamics, half_orbit, imputed_share, is_due, mirrored_entries
from jaxce.bayes.potential import potential_and_gradient
from jaxce.bayes.state import GibbsState
from jaxce.bayes.target import Target
from jaxce.bayes.tuning import Tuning
from jaxce.sampling.simulation import checked_count


class ImputationNUTS(ImputationKernel):
    """A kernel for ``numpyro.infer.MCMC`` that finds the model's ``observe`` statements.

    Each sweep draws every grid's unobserved cells from their conditional distribution, and then
    moves all other sites by NUTS. After the warm-up, three sweeps in four take half an orbit
    instead, which carries the covariance's parameters to the far side of their mode. That needs a
    good share of imputed cells, and a density that the warm-up found near enough to normal.

    No field is stored per draw: ``filled_map`` reads the running moments.
    ``mcmc.get_extra_fields()`` has, per draw, ``diverging``, ``invalid_embedding``,
    ``failed_solves``, ``solver_iterations``, ``seam_correlation``, ``num_steps`` and
    ``accept_prob``; ``extra_fields`` may add ``potential_energy``, ``energy``,
    ``mean_accept_prob`` and ``adapt_state.step_size``.

    Args:
        ensemble: How many filled maps each chain keeps: the latest, ``ensemble_thinning`` sweeps
            apart. The other arguments are those of NumPyro's ``NUTS``.

    Example:
        >>> def model(data):
        ...     scale = numpyro.sample("range", numpyro.distributions.LogNormal(1.0, 1.0))
        ...     jaxce.bayes.observe("scene", jaxce.Exponential(1.0, scale), grid, data)
        >>> mcmc = MCMC(ImputationNUTS(model), num_warmup=200, num_samples=500)  # doctest: +SKIP
        >>> mcmc.run(jax.random.key(0), data)  # doctest: +SKIP
    """

    def __init__(
        self,
        model: Callable,
        *,
        target_accept_prob: float = 0.8,
        max_tree_depth: int = 8,
        init_strategy: Callable = init_to_median,
        ensemble: int = 0,
        ensemble_thinning: int = 10,
    ) -> None:
        super().__init__(model, target_accept_prob, init_strategy, ensemble, ensemble_thinning)
        self.max_tree_depth = checked_count(max_tree_depth, "max_tree_depth")

    def requirements(self, target: Target, position: Array) -> dict[str, Array]:
        requirements = super().requirements(target, position)
        if target.has_marginal_sites:
            message = (
                "The gradient is NaN at every starting point. With marginal=True, pass covariates "
                "through np.nan_to_num first; their values in the gaps play no part."
            )
            slope = jax.grad(lambda position: target(position).log_prior)(position)
            requirements[message] = ~jnp.isnan(slope).any()
        return requirements

    def update(
        self, key: Array, target: Target, state: GibbsState, completed: Mapping[str, Completed]
    ) -> tuple[Array, Tuning, Move]:
        gradient = jax.jit(functools.partial(potential_and_gradient, target, completed))

        # NumPyro's tree only passes the gradient along, so the flag ``invalid`` is paired with it.
        def leapfrog(step: Array, inverse_mass: Array, point: tuple) -> IntegratorState:
            position, momentum, _, (slope, _) = point
            momentum -= step / 2 * slope
            velocity = inverse_mass @ momentum if inverse_mass.ndim > 1 else inverse_mass * momentum
            position += step * velocity
            (energy, invalid), slope = gradient(position)
            return IntegratorState(position, momentum - step / 2 * slope, energy, (slope, invalid))

        tuner, (momentum_key, tree_key) = self.tuner(target), jax.random.split(key)
        tuning, ((energy, invalid), slope) = tuner.measured(
            state.tuning, state.i, gradient, state.position
        )
        metric = tuning.adapter
        momentum = momentum_generator(state.position, metric.mass_matrix_sqrt, momentum_key)
        dynamics = Dynamics(momentum, metric.inverse_mass_matrix, metric.step_size, jnp.int32(1))
        depth, mirrored = jnp.int32(self.max_tree_depth), mirrored_entries(target)
        if tuner.dense and len(mirrored):
            orbit, imputed = half_orbit(dynamics, mirrored), imputed_share(target(state.position))
            due = is_due(state.i - self.num_warmup, metric.step_size, imputed)
            due &= orbit.steps < 2.0**self.max_tree_depth
            # Half an orbit is a tree with one new leaf, which NUTS accepts by Metropolis's rule.
            # So both kinds of move share one compiled gradient.
            dynamics, depth = select(due, (orbit, jnp.int32(1)), (dynamics, depth))

        def next_leaf(step: Array, inverse_mass: Array, point: tuple) -> IntegratorState:
            def goes_on(carry: tuple[Array, IntegratorState]) -> Array:
                taken, point = carry
                return (taken == 0) | ((taken < dynamics.steps) & jnp.isfinite(point[2]))

            return jax.lax.while_loop(
                goes_on,
                lambda carry: (carry[0] + 1, leapfrog(step, inverse_mass, carry[1])),
                (jnp.int32(0), IntegratorState(*point)),
            )[1]

        tree = build_tree(
            next_leaf,
            euclidean_kinetic_energy,
            IntegratorState(state.position, dynamics.momentum, energy, (slope, invalid)),
            dynamics.inverse_mass,
            dynamics.step_size,
            tree_key,
            max_tree_depth=(depth, self.max_tree_depth),
        )
        # A trajectory stops at the first invalid embedding, which is therefore one of its ends.
        invalid = tree.z_left_grad[1] | tree.z_right_grad[1]
        acceptance = tree.sum_accept_probs / tree.num_proposals
        energies = tree.z_proposal_pe, tree.z_proposal_energy
        steps = tree.num_proposals * dynamics.steps
        move = Move(acceptance, steps, tree.diverging & ~invalid, invalid, *energies)
        return tree.z_proposal, tuner.adapted(tuning, state.i, acceptance, tree.z_proposal), move
