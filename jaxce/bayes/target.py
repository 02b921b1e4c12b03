"""A NumPyro model as a function of one unconstrained vector."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers
from numpyro.distributions.constraints import Constraint
from numpyro.distributions.transforms import IndependentTransform, biject_to
from numpyro.infer.initialization import init_to_feasible
from numpyro.infer.util import log_density

from jaxce.arrays import is_traced
from jaxce.bayes.scenes import Scenes
from jaxce.bayes.takeover import Imputing


class Evaluation(NamedTuple):
    """One run of the model.

    Attributes:
        log_prior: Of everything but the scenes that are imputed, with the Jacobians.
        values: The latent and the deterministic sites.
        scenes: Those to impute, by the name of their site.
    """

    log_prior: Array
    values: dict[str, Array]
    scenes: dict[str, Scenes]


def is_latent(site: Mapping[str, Any]) -> bool:
    """Whether the sampler has to move this site."""
    return site["type"] == "sample" and not site["is_observed"]


def scenes_of(trace: Mapping[str, Any]) -> dict[str, Scenes]:
    """The scenes to impute."""
    scenes = {name: site["scenes"] for name, site in trace.items() if "scenes" in site}
    if not scenes and not any(site.get("marginal") for site in trace.values()):
        raise ValueError("The model never calls jaxce.bayes.observe with data. Use NumPyro's NUTS.")
    return scenes


def bijection_type(support: Constraint) -> type:
    """Of the map from the real line, without the wrapper that ``ImproperUniform`` puts on it."""
    transform = biject_to(support)
    while isinstance(transform, IndependentTransform):
        transform = transform.base_transform
    return type(transform)


class Target:
    """A model with its arguments. Building one traces the model, and computes nothing.

    Attributes:
        shapes: The unconstrained shape of each latent site.
        supports: The type of each one's map from the real line.
        known_data: The data of the scenes whose gaps no transformation hides.
        has_marginal_sites: Whether some ``observe`` integrates its gaps out.
    """

    def __init__(self, model: Callable, args: tuple, kwargs: Mapping[str, Any] | None) -> None:
        def run() -> None:
            with Imputing():
                model(*args, **(kwargs or {}))

        def survey() -> dict[str, Array]:
            trace = self.trace(jax.random.key(0), init_to_feasible)
            data = {name: each.stacked.data for name, each in scenes_of(trace).items()}
            self.known_data = {name: each for name, each in data.items() if not is_traced(each)}
            self.has_marginal_sites = any(site.get("marginal") for site in trace.values())
            latent = {name: site["fn"] for name, site in trace.items() if is_latent(site)}
            self.supports = {name: bijection_type(fn.support) for name, fn in latent.items()}
            return unconstrained(trace)

        self.run = run
        self.shapes = {name: site.shape for name, site in jax.eval_shape(survey).items()}
        self.size = sum(map(math.prod, self.shapes.values()))

    def trace(self, key: Array, strategy: Callable) -> dict[str, Any]:
        """A run with the values that one of NumPyro's ``init_to_*`` strategies chooses."""
        seeded = handlers.substitute(handlers.seed(self.run, key), substitute_fn=strategy)
        trace = handlers.trace(seeded).get_trace()
        for name, site in trace.items():
            if is_latent(site) and site["fn"].support.is_discrete:
                raise ValueError(
                    f"The site {name!r} is discrete. Sum it out of the model, or use "
                    "NumPyro's DiscreteHMCGibbs with observe(..., marginal=True)."
                )
            if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
                raise ValueError(f"The plate {name!r} subsamples, which MCMC cannot do.")
        return trace

    def flatten(self, sites: Mapping[str, Any]) -> Array:
        """The vector of these unconstrained values."""
        parts = [jnp.broadcast_to(sites[name], shape) for name, shape in self.shapes.items()]
        return jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, parts)])

    def unflatten(self, position: Array) -> dict[str, Array]:
        """The inverse of ``flatten``."""
        ends = np.cumsum([math.prod(shape) for shape in self.shapes.values()], dtype=int)
        parts = zip(self.shapes.items(), jnp.split(position, ends), strict=False)
        return {name: part.reshape(shape) for (name, shape), part in parts}

    def __call__(self, position: Array) -> Evaluation:
        return self.at_sites(self.unflatten(position))

    def at_sites(self, sites: Mapping[str, Array]) -> Evaluation:
        """Run the model at unconstrained values."""

        def constrain(site: Mapping[str, Any]) -> Array | None:
            return biject_to(site["fn"].support)(sites[site["name"]]) if is_latent(site) else None

        model = handlers.substitute(handlers.seed(self.run, 0), substitute_fn=constrain)
        density, trace = log_density(model, (), {}, {})
        # The Jacobians come from the finished trace: nothing may be carried out of a ``scan``.
        jacobians = [
            jnp.sum(biject_to(site["fn"].support).log_abs_det_jacobian(sites[name], site["value"]))
            for name, site in trace.items()
            if is_latent(site)
        ]
        kept = [
            n for n, site in trace.items() if is_latent(site) or site["type"] == "deterministic"
        ]
        values = {name: jnp.asarray(trace[name]["value"]) for name in kept}
        return Evaluation(sum(jacobians, jnp.asarray(density)), values, scenes_of(trace))

    def sites_behind(self, quantity: Callable[[Evaluation], Any]) -> set[str]:
        """The sites on which a quantity may depend, read from the program that computes it."""
        names = list(self.shapes)
        program = jax.make_jaxpr(
            lambda *sites: quantity(self.at_sites(dict(zip(names, sites, strict=True))))
        )(*(jax.ShapeDtypeStruct(shape, jnp.result_type(float)) for shape in self.shapes.values()))
        inputs = zip(program.jaxpr.invars, names, strict=True)
        behind = {id(variable): {name} for variable, name in inputs}

        def sources(variables: Any) -> set[str]:
            return set().union(*(behind.get(id(variable), ()) for variable in variables))

        for equation in program.jaxpr.eqns:
            behind |= dict.fromkeys(map(id, equation.outvars), sources(equation.invars))
        return sources(program.jaxpr.outvars)


def unconstrained(trace: Mapping[str, Any]) -> dict[str, Array]:
    """The latent sites' values on the real line."""
    latent = {name: site for name, site in trace.items() if is_latent(site)}
    return {
        name: biject_to(site["fn"].support).inv(jnp.asarray(site["value"], float))
        for name, site in latent.items()
    }
