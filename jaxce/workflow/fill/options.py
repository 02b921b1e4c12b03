"""The options of a fill, checked once."""

from dataclasses import dataclass

from jax.sharding import Mesh

from jaxce.devices import flat_mesh
from jaxce.io.limits import check_size
from jaxce.sampling.simulation import checked_count
from jaxce.workflow.data.problem import Problem

BYTES_PER_DRAWN_CELL = 24


@dataclass(frozen=True)
class FillOptions:
    """Which maps to make. The docstring of ``jaxce.fill`` explains each option."""

    draws: int = 0
    denoise: bool = False
    sd_error: float = 0.07
    mesh: Mesh | None = None

    def check(self, problem: Problem) -> None:
        """Refuse bad options, and draws that would not fit in memory, before any long work."""
        checked_count(self.draws, "draws", 0)
        if not 0 < self.sd_error < 1:
            raise ValueError(f"sd_error is a fraction between 0 and 1, not {self.sd_error!r}.")
        check_size(problem.values.shape, bytes_per_cell=BYTES_PER_DRAWN_CELL * self.draws + 1)
        flat_mesh(self.mesh)
