"""Reading and writing grids."""

from jaxce.io.atomic import atomic_path, check_target
from jaxce.io.limits import check_size
from jaxce.io.reading import read
from jaxce.io.writing import check_writable, write

__all__ = ["atomic_path", "check_size", "check_target", "check_writable", "read", "write"]
