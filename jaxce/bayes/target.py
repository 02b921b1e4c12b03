"""A NumPyro model as a function of one unconstrained vector."""

import copy
import math
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro import handlers
from numpyro.distributions.constraints import Constraint
from numpyro.distributions.transforms import IndependentTransform, biject_to
from numpyro.infer.initialization import init_to_feasible
from numpyro.infer.util import log_density

from jaxce.arrays import is_traced
from jaxce.bayes.handlers import Site
from jaxce.bayes.scenes import Scenes
from jaxce.bayes.takeover import Imputing


class Evaluation(NamedTuple):
    """One run of the model.

    Attributes:
        log_prior: The log density of everything but the imputed scenes, with the Jacobians.
        values: The latent and the deterministic sites.
        scenes: The scenes to impute, by the name of their site.
    """

    log_prior: Array
    values: dict[str, Array]
    scenes: dict[str, Scenes]


def is_latent(site: Site) -> bool:
    """Return whether the sampler has to move this site."""
    return site["type"] == "sample" and not site["is_observed"]


def scenes_of(trace: Mapping[str, Site]) -> dict[str, Scenes]:
    """Return the scenes to impute by site name, or raise if the model observes none."""
    scenes = {name: site["scenes"] for name, site in trace.items() if "scenes" in site}
    if not scenes and not any(site.get("marginal") for site in trace.values()):
        raise ValueError("The model never calls jaxce.bayes.observe with data. Use NumPyro's NUTS.")
    return scenes


def bijection_type(support: Constraint) -> type:
    """Return the class of the transform from the real line to this support.

    The wrapper that ``ImproperUniform`` puts on it is removed.
    """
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
        latent: The latent values that stand in for the data of a family, by the name of its site.
    """

    def __init__(self, model: Callable, args: tuple, kwargs: Mapping[str, object] | None) -> None:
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

        self.run, self.latent = run, dict[str, Array]()
        self.shapes = {name: site.shape for name, site in jax.eval_shape(survey).items()}
        self.size = sum(map(math.prod, self.shapes.values()))

    def given_latent(self, latent: Mapping[str, Array]) -> "Target":
        """Return the model in which these fields are observed, and the data depend on them."""
        given = copy.copy(self)
        given.latent = dict(latent)
        return given

    def trace(self, key: Array, strategy: Callable) -> dict[str, Site]:
        """Trace the model at the values that one of NumPyro's ``init_to_*`` strategies picks."""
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

    def flatten(self, sites: Mapping[str, ArrayLike]) -> Array:
        """Join the sites' unconstrained values into one vector, the position."""
        parts = [jnp.broadcast_to(sites[name], shape) for name, shape in self.shapes.items()]
        return jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, parts)])

    def entries(self, sites: Collection[str]) -> np.ndarray:
        """Return a boolean mask of the entries of the position that belong to these sites."""
        parts = [np.full(shape, name in sites).ravel() for name, shape in self.shapes.items()]
        return np.concatenate([np.zeros(0, bool), *parts])

    def unflatten(self, position: Array) -> dict[str, Array]:
        """Split a position into the sites' unconstrained values."""
        ends = np.cumsum([math.prod(shape) for shape in self.shapes.values()], dtype=int)
        parts = zip(self.shapes.items(), jnp.split(position, ends), strict=False)
        return {name: part.reshape(shape) for (name, shape), part in parts}

    def __call__(self, position: Array) -> Evaluation:
        return self.at_sites(self.unflatten(position))

    def at_sites(self, sites: Mapping[str, Array]) -> Evaluation:
        """Run the model at unconstrained values."""

        def constrain(site: Site) -> Array | None:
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
        log_prior, scenes = sum(jacobians, jnp.asarray(density)), scenes_of(trace)
        for name, field in self.latent.items():
            scenes[name], fit = scenes[name].given_latent(field)
            log_prior += fit
        return Evaluation(log_prior, values, scenes)

    def sites_behind(self, quantity: Callable[[Evaluation], object]) -> set[str]:
        """Return the sites on which a quantity may depend, as read from its traced program."""
        names = list(self.shapes)
        program = jax.make_jaxpr(
            lambda *sites: quantity(self.at_sites(dict(zip(names, sites, strict=True))))
        )(*(jax.ShapeDtypeStruct(shape, jnp.result_type(float)) for shape in self.shapes.values()))
        inputs = zip(program.jaxpr.invars, names, strict=True)
        behind = {id(variable): {name} for variable, name in inputs}

        def sources(variables: Iterable[object]) -> set[str]:
            return set().union(*(behind.get(id(variable), ()) for variable in variables))

        for equation in program.jaxpr.eqns:
            behind |= dict.fromkeys(map(id, equation.outvars), sources(equation.invars))
        return sources(program.jaxpr.outvars)


def unconstrained(trace: Mapping[str, Site]) -> dict[str, Array]:
    """Return the latent sites' values on the real line."""
    latent = {name: site for name, site in trace.items() if is_latent(site)}
    return {
        name: biject_to(site["fn"].support).inv(jnp.asarray(site["value"], float))
        for name, site in latent.items()
    }
