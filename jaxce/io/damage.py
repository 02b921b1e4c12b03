"""Turn the many ways in which libraries fail on a damaged file into one."""

from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def reporting_damage(kind: str) -> Iterator[None]:
    """Report any failure of the library calls inside as a file that is cut short or damaged."""
    try:
        yield
    except (MemoryError, ImportError, Warning):
        raise
    except Exception as error:
        detail = getattr(error, "strerror", None) or str(error.__cause__ or error)
        raise ValueError(
            f"It cannot be read as {kind}, and may be truncated or damaged ({detail[:160]})."
        ) from error
