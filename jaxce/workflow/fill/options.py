"""The options of a fill, checked once."""

from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np
from jax.sharding import Mesh

from jaxce.covariance import Covariance
from jaxce.devices import flat_mesh
from jaxce.io.limits import check_size
from jaxce.sampling.simulation import checked_count
from jaxce.workflow.data.problem import Problem
from jaxce.workflow.data.readouts import is_intensity

BYTES_PER_DRAWN_CELL = 24


class Scaling(Protocol):
    """What the options and the setting of a fit say about its fills."""

    @property
    def local_scale(self) -> bool | None: ...
    @property
    def self_check(self) -> bool: ...


@dataclass(frozen=True)
class FillOptions:
    """Which maps to make. The docstring of ``jaxce.fill`` explains each option.

    Attributes:
        alternatives: The covariances that a fit supplies for its ``parameter_uncertainty``.
        local_scale: None leaves the decision to the data.
        self_check: Whether to find the coverage of the intervals on hidden data.
    """

    draws: int = 0
    denoise: bool = False
    sd_error: float = 0.03
    mesh: Mesh | None = None
    quantiles: Any = None
    parameter_uncertainty: bool = False
    alternatives: tuple[Covariance, ...] = ()
    local_scale: bool | None = field(default=False, kw_only=True)
    self_check: bool = field(default=False, kw_only=True)

    @property
    def levels(self) -> tuple[float, ...]:
        """The levels of the quantiles, of which there may be none."""
        levels = np.atleast_1d([] if self.quantiles is None else self.quantiles)
        is_valid = levels.ndim == 1 and levels.dtype.kind == "f" and len({*levels}) == len(levels)
        if not is_valid or not np.all((levels > 0) & (levels < 1)):
            raise ValueError(
                f"quantiles are distinct numbers between 0 and 1, such as (0.025, 0.975); not "
                f"{self.quantiles!r}."
            )
        return tuple(levels.tolist())

    def as_chosen_by(self, fit: Scaling) -> "FillOptions":
        """Return the options with the local scale and the check that a fit asks for."""
        return replace(self, local_scale=fit.local_scale, self_check=fit.self_check)

    def for_field(self, problem: Problem) -> "FillOptions":
        """Return the options by which the field is kriged. An intensity keeps its nugget."""
        return replace(self, denoise=False) if is_intensity(problem, self.denoise) else self

    def check(self, problem: Problem) -> None:
        """Refuse bad options, and draws that would not fit in memory, before any long work."""
        checked_count(self.draws, "draws", 0)
        if not 0 < self.sd_error < 1:
            raise ValueError(f"sd_error is a fraction between 0 and 1, not {self.sd_error!r}.")
        maps = self.draws + len(self.levels)
        check_size(problem.values.shape, bytes_per_cell=BYTES_PER_DRAWN_CELL * maps + 1)
        flat_mesh(self.mesh)
