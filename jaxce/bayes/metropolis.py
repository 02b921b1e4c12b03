"""Imputation alternating with the block Metropolis update of Stroud, Stein and Lysen."""

from collections.abc import Callable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions.transforms import ExpTransform, IdentityTransform
from numpyro.infer import init_to_median

from jaxce.bayes.completion import Completed, count_directions
from jaxce.bayes.gibbs import ImputationKernel, Move
from jaxce.bayes.imputation import when
from jaxce.bayes.scenes import Scene
from jaxce.bayes.state import GibbsState
from jaxce.bayes.target import Target
from jaxce.bayes.tuning import Tuner, Tuning
from jaxce.operators.torus import Misfit


class ImputationMetropolis(ImputationKernel):
    """The papers' sampler for one grid, as a kernel for ``numpyro.infer.MCMC``.

    After each imputation, the correlation parameters take a random-walk step whose covariance and
    length were adapted during warm-up. The variance and the mean are drawn with them, from their
    inverse gamma and normal conditionals, and all are accepted together. Under the priors of
    ``paper_priors`` that is the marginal update of Stroud et al., eq. 13 and 14. Other priors
    enter the acceptance ratio, so the posterior is always the model's own.

    Args:
        mean: The site that is the grid's constant mean, or None to integrate none out.
        variance: The positive site to which the covariance is proportional, or several to which
            it is so jointly, such as ``("variance", "nugget")``; or None.

    The other arguments, and the results, are those of ``ImputationNUTS``.

    Example:
        >>> kernel = ImputationMetropolis(model, variance=("variance", "nugget"))  # doctest: +SKIP
        >>> mcmc = MCMC(kernel, num_warmup=1000, num_samples=5000)  # doctest: +SKIP
    """

    def __init__(
        self,
        model: Callable,
        *,
        mean: str | None = "mean",
        variance: str | Sequence[str] | None = "variance",
        target_accept_prob: float = 0.35,
        init_strategy: Callable = init_to_median,
        ensemble: int = 0,
        ensemble_thinning: int = 10,
    ) -> None:
        super().__init__(model, target_accept_prob, init_strategy, ensemble, ensemble_thinning)
        self.means = () if mean is None else (mean,)
        self.variances = (variance,) if isinstance(variance, str) else tuple(variance or ())

    def walking(self, target: Target) -> np.ndarray:
        """Return the entries of the position that take the random walk."""
        return np.flatnonzero(~target.entries(self.means + self.variances[:1]))

    def tuner(self, target: Target) -> Tuner:
        return Tuner(len(self.walking(target)), self.num_warmup, self.target_accept_prob)

    def requirements(self, target: Target, position: Array) -> dict[str, Array]:
        kinds = (
            ("mean", self.means, IdentityTransform, "real"),
            ("variance", self.variances, ExpTransform, "positive"),
        )
        for argument, sites, transform, support in kinds:
            for site in sites:
                if target.shapes.get(site) != () or target.supports[site] is not transform:
                    raise ValueError(
                        f"{argument}={site!r} must name a site that is one number and may take "
                        f"any {support} value. Name another, or pass {argument}=None."
                    )
        scenes = target(position).scenes
        names = list(scenes)
        single = [not each.shape and each.included is None for each in scenes.values()] == [True]
        if not single or count_directions(target, names[0]):
            raise ValueError(
                "ImputationMetropolis imputes one scene, outside any plate or mask, with a "
                "constant or a known mean. Use ImputationNUTS."
            )
        level, scale = target.entries(self.means), target.entries(self.variances)

        def spectrum(position: Array) -> Array:
            return target(position).scenes[names[0]].stacked.circulant().spectrum_sample()

        moves = np.array([0 * level, level, np.log(2) * scale])
        spectra = jax.lax.map(spectrum, position[None] + moves)
        means = [target(position + move).scenes[names[0]].stacked.mean for move in moves]
        expected = np.array([1, 1, 2 if self.variances else 1])
        errors = jax.vmap(lambda a, b: jnp.abs(a / b - spectra[0]).max())(spectra, expected)
        requirements = super().requirements(target, position)
        message = (
            f"The covariance must be proportional to the sites {self.variances} jointly, and the "
            f"mean must be the site {self.means}, with neither affecting the other. Name every "
            'variance, as in variance=("variance", "nugget"), or pass None.'
        )
        broken = (errors > 1e-5 * spectra[0].max()).any() | ~jnp.array_equal(
            means[2], means[0], equal_nan=True
        )
        if self.means:
            behind = target.sites_behind(lambda run: run.scenes[names[0]].stacked.mean)
            broken |= (behind != set(self.means)) | (means[0] != position[level].sum()).any()
        return requirements | {message: ~broken}

    def marginal(self, scene: Scene, torus: Completed) -> tuple[Array, Misfit]:
        """Return the likelihood with mean and scale integrated out (eq. 13), and its parts."""
        circulant = scene.circulant()
        parts = circulant.misfit(torus.statistic(scene, circulant), torus.level, bool(self.means))
        misfit = self.freedom(scene) * jnp.log(parts.squares) if self.variances else parts.squares
        return jnp.where(parts.invalid, -jnp.inf, -(parts.logdet + misfit) / 2), parts

    def freedom(self, scene: Scene) -> int:
        """Return the degrees of freedom of the sum of squares."""
        return int(np.prod(scene.torus)) - len(self.means)

    def update(
        self, key: Array, target: Target, state: GibbsState, completed: Mapping[str, Completed]
    ) -> tuple[Array, Tuning, Move]:
        ((name, torus),) = completed.items()
        walking, tuner, current = self.walking(target), self.tuner(target), state.position
        walk_key, scale_key, level_key, accept_key = jax.random.split(key, 4)

        def potential(position: Array) -> Array:
            run = target(position)
            return -run.log_prior - self.marginal(run.scenes[name].stacked, torus)[0]

        gradient = jax.value_and_grad(lambda values: potential(current.at[walking].set(values)))
        tuning = when(
            tuner.is_due(state.i),
            lambda old: tuner.measured(old, state.i, gradient, current[walking])[0],
            state.tuning,
        )
        root = tuning.adapter.mass_matrix_sqrt_inv
        noise = tuning.adapter.step_size * jax.random.normal(walk_key, walking.shape)
        proposal = current.at[walking].add(noise @ root if root.ndim > 1 else noise * root)
        scene = target(proposal).scenes[name].stacked
        (likelihood, marginal), scale = self.marginal(scene, torus), jnp.ones(())
        if self.variances:
            scale = marginal.squares / jax.random.chisquare(scale_key, self.freedom(scene))
            proposal += jnp.log(scale) * target.entries(self.variances)
        if self.means:
            spread = jnp.sqrt(scale * marginal.level_variance)
            change = marginal.level + spread * jax.random.normal(level_key)
            proposal += change * target.entries(self.means)
        # The prior 1 / variance is flat in these coordinates, as the conditionals above assume.
        energy, log_prior = potential(current), target(proposal).log_prior
        ratio = energy + likelihood + log_prior
        acceptance = jnp.where(jnp.isnan(ratio), 0, jnp.exp(jnp.minimum(ratio, 0)))
        accepted = jax.random.uniform(accept_key) < acceptance
        position = jnp.where(accepted, proposal, current)
        energy = jnp.where(accepted, -likelihood - log_prior, energy)
        tuning = tuner.adapted(tuning, state.i, acceptance, position[walking])
        return position, tuning, Move(acceptance, 1, False, marginal.invalid, energy, energy)
