"""Reading and writing grids."""

from jaxce.io.limits import check_size

__all__ = ["check_size"]
