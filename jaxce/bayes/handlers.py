"""What NumPyro's handlers around a statement say about it.

NumPyro has no public way to ask, and its ``scan`` hides the outer handlers from any message. So
this module, and no other, reads NumPyro's stack of handlers.
"""

from typing import Any

import numpy as np
from numpyro import handlers
from numpyro.primitives import _PYRO_STACK, Messenger

Site = dict[str, Any]


def is_under(kind: type[Messenger]) -> bool:
    """Whether a handler of this kind is running the model."""
    return any(isinstance(handler, kind) for handler in _PYRO_STACK)


def is_predicting() -> bool:
    """Whether all densities are switched off, as ``Predictive`` does."""
    return any(isinstance(each, handlers.mask) and each.mask is False for each in _PYRO_STACK)


def is_guided() -> bool:
    """Whether the latent sites come from a guide, as in SVI."""
    return is_under(handlers.replay)


def plates() -> list[Any]:
    """The plates around the statement, of either of the classes that NumPyro has for them."""
    return [handler for handler in _PYRO_STACK if hasattr(handler, "subsample_size")]


def plate_shape() -> tuple[int, ...]:
    """The batch shape that the plates give a site."""
    shapes = [(plate.subsample_size, *[1] * (-plate.dim - 1)) for plate in plates()]
    return np.broadcast_shapes(*shapes)


def site_holding(value: Any) -> Site | None:
    """The earlier sample site whose value is this very array, if the run is being recorded."""
    traces = [handler.trace for handler in _PYRO_STACK if isinstance(handler, handlers.trace)]
    sites = (site for trace in traces for site in trace.values() if site["type"] == "sample")
    return next((site for site in sites if site["value"] is value), None)


class LastSite(Messenger):
    """Keeps the last ``site`` of its block, as all the handlers around it have left it."""

    site: Site

    def postprocess_message(self, msg: Site) -> None:
        self.site = msg
