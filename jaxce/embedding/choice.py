"""The public ways to choose, build and judge an embedding."""

import functools
import warnings
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from jaxce.arrays import cast, concrete, float_dtype
from jaxce.covariance import Covariance
from jaxce.covariance.base import summands
from jaxce.embedding.base import Embedding, base_error, grid_lags, lag_table
from jaxce.embedding.circulant import Circulant
from jaxce.embedding.fallback import Clipped, FirstValid, candidates
from jaxce.embedding.search import Search, memory_for
from jaxce.embedding.wrapped import Wrapped
from jaxce.grid import Grid

MEMORY_LIMIT = 4e9
BYTES_PER_CELL = 500  # The limit grows with a grid whose smallest torus would not fit it.


class NoEmbeddingError(ValueError):
    """The error raised when no exact embedding fits the memory limit."""


def default_memory_limit(grid: Grid) -> float:
    """The most memory, in bytes, that the search for a torus may plan to use."""
    return max(MEMORY_LIMIT, BYTES_PER_CELL * grid.size)


def check_model(
    cov: object, grid: object, embedding: object = None, *, complete: bool = True
) -> None:
    """Refuse arguments of the wrong kind, and a model that does not fit the grid."""
    if not isinstance(cov, Covariance):
        raise TypeError(f"Expected a covariance such as jaxce.Matern(...), not {cov!r}.")
    if not isinstance(grid, Grid):
        raise TypeError(f"Expected a jaxce.Grid(shape), not {grid!r}.")
    if not isinstance(embedding, Embedding | None):
        raise TypeError(f"Expected an embedding such as jaxce.Wrapped(1.25), not {embedding!r}.")
    if any(part.is_scattered for part in cov.inner()):
        raise ValueError("at_points takes the whole model, as in at_points(field + Nugget(), ...).")
    if cov.is_scattered and embedding is not None:
        raise ValueError("Scattered points lie on no torus; leave out embedding=.")
    cov.check(grid.ndim, complete=complete)
    cov.check_grid(grid)
    if not grid.is_regular and not all(term.layer_axes or term.is_white for term in summands(cov)):
        raise ValueError(
            "The layers' times are uneven, so each term must be a Separable(across, within) or a "
            "Nugget."
        )
    if not cov.has_torus and not isinstance(embedding, Wrapped | None):
        raise ValueError(
            f"{embedding!r} needs a stationary covariance. A {cov.kind_name} one takes Wrapped, "
            "or no embedding."
        )


def embed(cov: Covariance, grid: Grid, embedding: Embedding | None = None) -> Circulant:
    """The circulant covariance matrix of a torus that holds the grid in its first cells.

    Without ``embedding`` it is the exact one that ``choose_embedding`` gives.

    Example:
        >>> cov = jaxce.Matern(4.0, range=10.0, smoothness=0.8) + jaxce.Nugget(0.01)
        >>> C = embed(cov, jaxce.Grid((100, 120)), jaxce.Wrapped(1.25))
        >>> C.shape, C.eigenvalues.shape
        ((128, 150), (128, 76))
    """
    check_model(cov, grid, embedding)
    cov.require_spectrum("embed")
    embedding = embedding or choose_embedding(cov, grid)
    embedding.check(cov, grid)
    return build(cast(cov, float_dtype(cov)), grid, embedding)


@eqx.filter_jit
def build(cov: Covariance, grid: Grid, embedding: Embedding) -> Circulant:
    """Build the circulant. This is the compiled part of ``embed``, after its checks."""
    return embedding.circulant(cov, grid)


def choose_embedding(
    cov: Covariance, grid: Grid, *, memory_limit: float | None = None, approximate: bool = False
) -> Embedding:
    """The exact embedding on the smallest fast torus for which one is valid.

    Under ``jit`` or ``vmap`` the parameters cannot be searched on. The torus is then three times
    the grid, and ``valid`` says whether that was enough. To avoid this, choose outside with the
    longest range that will occur, and pass the result in.

    Args:
        memory_limit: In bytes. By default 4 GB, or 500 bytes per cell if that is more.
        approximate: If no exact embedding fits, set the negative eigenvalues of the largest one
            that does to 0, and warn with its ``covariance_error``.

    Raises:
        ValueError: If no exact embedding fits and ``approximate`` is false.

    Example:
        >>> choose_embedding(jaxce.Exponential(1.0, range=1.0), jaxce.Grid((200, 200)))
        Standard(shape=(240, 240))
    """
    check_model(cov, grid)
    if all(grid.periodic):
        return Wrapped(1.0)  # The grid is a torus, and wrapping is what the model means on it.
    cov.require_spectrum("choose_embedding")
    known = concrete(cov)
    if known is None:
        return FirstValid()
    limit = default_memory_limit(grid) if memory_limit is None else float(memory_limit)
    if not limit > 0:
        raise ValueError(f"memory_limit is a positive number of bytes, not {memory_limit!r}.")
    found, largest = cached_search(HashableModel.of(known), grid, limit)
    if found is not None:
        return found
    if largest is None:
        raise NoEmbeddingError(
            f"Even the smallest torus around a grid of {grid.shape} needs more than the memory "
            f"limit of {limit / 1e9:.3g} GB. Raise memory_limit."
        )
    if not approximate:
        raise NoEmbeddingError(
            f"No exact embedding of {known!r} on a grid of {grid.shape} fits the memory limit of "
            f"{limit / 1e9:.3g} GB; the largest torus tried was {largest}. Raise memory_limit, add "
            "a small Nugget, or pass approximate=True, which reports its covariance error."
        )
    with jax.core.eval_context():
        clipped = [Clipped(inner=each) for each in candidates(largest)]
        errors = [float(covariance_error(known, grid, each)) for each in clipped]
    warnings.warn(
        f"The embedding is approximate: its covariance error is up to {min(errors):.2g} of the "
        "variance.",
        stacklevel=2,
    )
    return clipped[int(np.argmin(errors))]


class HashableModel(NamedTuple):
    """A model with concrete parameters, hashable by their values."""

    structure: PyTreeDef
    values: tuple

    @classmethod
    def of(cls, cov: Covariance) -> "HashableModel":
        """Record a model's structure, and the shapes and bytes of its parameters."""
        leaves, structure = jax.tree.flatten(cov)
        return cls(structure, tuple((np.shape(x), np.asarray(x, float).tobytes()) for x in leaves))

    def model(self) -> Covariance:
        """Rebuild the model, with its parameters in double precision."""
        leaves = [np.frombuffer(data).reshape(shape) for shape, data in self.values]
        return jax.tree.unflatten(self.structure, leaves)


@functools.lru_cache(maxsize=256)
def cached_search(
    frozen: HashableModel, grid: Grid, limit: float
) -> tuple[Embedding | None, tuple[int, ...] | None]:
    """Return the smallest valid embedding, and the largest torus within the memory limit.

    Each is None if there is none. Results are remembered by the parameters' values.
    """
    if memory_for(grid.shape, grid) > limit:
        return None, None
    search = Search(frozen.model(), grid, limit)
    return search.smallest(), (search.path[-1] if search.path else None)


def covariance_error(cov: Covariance, grid: Grid, embedding: Embedding) -> Array:
    """Return an embedding's error ``max |base(h) - C(h)| / C(0)`` over the grid's lags ``h``.

    For an exact embedding it is only round-off.

    Example:
        >>> cov, grid = jaxce.Exponential(1.0, 4.0), jaxce.Grid(32)
        >>> round(float(covariance_error(cov, grid, jaxce.Wrapped(1.25))), 3)
        0.105
    """
    check_model(cov, grid, embedding)
    cov.require_spectrum("covariance_error")
    return compute_error(cast(cov, float_dtype(cov)), grid, embedding)


@eqx.filter_jit
def compute_error(cov: Covariance, grid: Grid, embedding: Embedding) -> Array:
    """Compute the error. This is the compiled part of ``covariance_error``, after its checks."""
    target = lag_table(cov, grid, grid_lags(grid))
    return base_error(embedding.circulant(cov, grid).base, target, grid)
