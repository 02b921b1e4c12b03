"""Turn the many ways in which libraries fail on a damaged file into one."""

import math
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


def check_count(count: int, shape: tuple[int, ...]) -> None:
    """Raise unless a file holds as many values as its header promises."""
    if count != math.prod(shape):
        cause = "is the file truncated?" if count < math.prod(shape) else "correct the header."
        raise ValueError(
            f"Its header promises {' x '.join(map(str, shape))} values, but it holds {count:,}; "
            + cause
        )
