"""Questions about the NumPyro handlers that are active around a statement.

NumPyro has no public way to ask, and its ``scan`` hides the outer handlers from any message. So
this module, and no other, reads NumPyro's stack of handlers.
"""

from typing import Any

import numpy as np
from jax.typing import ArrayLike
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.distributions import Distribution
from numpyro.infer import init_to_sample
from numpyro.primitives import _PYRO_STACK, Messenger

Site = dict[str, Any]


def is_under(kind: type[Messenger]) -> bool:
    """Return whether a handler of this kind is running the model."""
    return any(isinstance(handler, kind) for handler in _PYRO_STACK)


def is_predicting() -> bool:
    """Return whether all densities are switched off, as ``Predictive`` does."""
    return any(isinstance(each, handlers.mask) and each.mask is False for each in _PYRO_STACK)


def is_guided() -> bool:
    """Return whether the latent sites come from a guide, as in SVI."""
    return is_under(handlers.replay)


def plates() -> list[Messenger]:
    """Return the plates around the statement, of either of NumPyro's two classes of plate."""
    return [handler for handler in _PYRO_STACK if hasattr(handler, "subsample_size")]


def plate_shape() -> tuple[int, ...]:
    """Return the batch shape that the plates give a site."""
    shapes = [(plate.subsample_size, *[1] * (-plate.dim - 1)) for plate in plates()]
    return np.broadcast_shapes(*shapes)


def is_inspecting() -> bool:
    """Return whether the model runs only to show its sites, as for ArviZ and ``render_model``."""
    return any(getattr(each, "substitute_fn", None) is init_to_sample for each in _PYRO_STACK)


def is_in_open_plates(site: Site) -> bool:
    """Return whether all the plates of an earlier site are around the statement too."""
    frames: set[tuple[str, int]] = set()
    for handler in reversed(_PYRO_STACK):
        if any(handler is plate for plate in plates()):
            frames.add((handler.name, handler.dim))
        elif isinstance(handler, handlers.scope):
            frames |= {(f"{handler.prefix}{handler.divider}{name}", dim) for name, dim in frames}
    return all((frame.name, frame.dim) in frames for frame in site["cond_indep_stack"])


def masks_and_scales(batch_rank: int) -> list[tuple[str, tuple[int, ...]]]:
    """Return the kind and the shape of each mask and scale that is in force.

    Axes that belong to a ``scan`` are left out of the shapes.
    """
    found, scans = [], 0
    for handler in reversed(_PYRO_STACK):
        if isinstance(handler, handlers.infer_config):
            scans += getattr(handler.config_fn, "__module__", None) == scan.__module__
        elif isinstance(handler, handlers.mask | handlers.scale):
            kind = "mask" if isinstance(handler, handlers.mask) else "scale"
            weight = getattr(handler, kind)
            if not (isinstance(weight, int | float) and weight == 1):
                shape = np.shape(weight)
                found.append((kind, shape[min(scans, max(len(shape) - batch_rank, 0)) :]))
    return found


def is_given(name: str, distribution: Distribution) -> bool:
    """Return whether ``condition``, or ``substitute`` with a dict, has a value for such a site."""
    site: Site = {"type": "sample", "name": name, "fn": distribution, "value": None, "args": ()}
    site |= {"kwargs": {"rng_key": None, "sample_shape": ()}, "is_observed": False, "infer": {}}
    site |= {"scale": None, "intermediates": [], "cond_indep_stack": []}
    for handler in reversed(_PYRO_STACK):
        if not isinstance(handler, handlers.condition | handlers.substitute):
            if isinstance(handler, handlers.scope):
                handler.process_message(site)
        elif handler.data is not None:
            site["value"] = handler.data.get(site["name"])
        elif isinstance(handler, handlers.condition):
            handler.process_message(site)
        if site["value"] is not None:
            return True
    return False


def traces() -> list[dict[str, Site]]:
    """Return the traces that handlers are recording of this run of the model."""
    return [handler.trace for handler in _PYRO_STACK if isinstance(handler, handlers.trace)]


def traces_with(site: Site) -> list[dict[str, Site]]:
    """Return the traces that hold a copy of this site. A copy shares its list of intermediates."""
    name, shared = site["name"], site["intermediates"]
    return [trace for trace in traces() if trace.get(name, {}).get("intermediates") is shared]


def site_holding(value: ArrayLike) -> Site | None:
    """Find the earlier sample site whose value is this very array, if the run is being traced."""
    sites = (site for trace in traces() for site in trace.values() if site["type"] == "sample")
    return next((site for site in sites if site["value"] is value), None)


class LastSite(Messenger):
    """Keeps the last ``site`` of its block, as all the handlers around it have left it."""

    site: Site

    def postprocess_message(self, msg: Site) -> None:
        self.site = msg
