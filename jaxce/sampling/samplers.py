"""The samplers of a stationary model: on a torus where one is valid, and else without one."""

import functools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxce import thresholds
from jaxce.arrays import cast, concrete, float_dtype, is_traced, safe_sqrt, with_rank
from jaxce.covariance import Covariance, Nugget, Sum
from jaxce.covariance.base import summands
from jaxce.covariance.matern import GaussianMixture
from jaxce.embedding import Circulant, Cutoff, Embedding, choose_embedding, embed
from jaxce.embedding.choice import HashableModel, NoEmbeddingError, default_memory_limit
from jaxce.embedding.circulant import normal
from jaxce.embedding.fallback import FirstValid
from jaxce.embedding.host import HostModel
from jaxce.embedding.search import memory_for, suits_plateau
from jaxce.embedding.standard import TaperedEmbedding
from jaxce.grid import Grid
from jaxce.measurement.neighbours import find_neighbours
from jaxce.operators.toeplitz import Toeplitz
from jaxce.protocols import Sampler
from jaxce.sampling.circulant import CirculantSampler
from jaxce.sampling.noise import Noise
from jaxce.sampling.separable import SeparableSampler, is_separable
from jaxce.solve.square_root import RootSampler

ROOT_NEIGHBOURS = 60  # Smooth fields in 3-D need up to ten times the iterations with 30.


def valid_circulant(cov: Covariance, grid: Grid, embedding: Embedding | None) -> Circulant:
    """Return the circulant that ``embed`` gives, and raise if it is known to be invalid."""
    circulant = embed(cov, grid, embedding)
    valid = concrete(circulant.valid)
    if valid is not None and not valid:
        raise ValueError(
            f"The embedding on a torus of {circulant.shape} is not valid for {concrete(cov)!r} on "
            f"a grid of {grid.shape}: it has negative eigenvalues, or is too small to be exact. "
            "Use a larger torus, or the embedding from jaxce.choose_embedding(cov, grid)."
        )
    return circulant


def torus_sampler(
    cov: Covariance,
    grid: Grid,
    embedding: Embedding | None,
    noise: Noise = "single",
    *,
    memory_limit: float | None = None,
    approximate: bool = False,
) -> Sampler:
    """The sampler on this embedding's torus or, by default, on the smallest valid one."""
    chosen = embedding is None
    if embedding is None:
        embedding = choose_embedding(cov, grid, memory_limit=memory_limit, approximate=approximate)
    if is_traced(cov):
        return make_sampler(valid_circulant(cov, grid, embedding), grid, noise)
    small = math.prod(embedding.torus(grid)) <= thresholds.REMEMBERED_TORUS_CELLS
    make = cached_sampler if small else concrete_sampler
    return make(HashableModel.of(cov), grid, embedding, noise, float_dtype(cov), chosen)


def concrete_sampler(
    frozen: HashableModel,
    grid: Grid,
    embedding: Embedding,
    noise: Noise,
    dtype: np.dtype,
    chosen: bool,
) -> Sampler:
    """Build the sampler for known parameters. It is made at once, even while ``jit`` traces."""
    with jax.core.eval_context():
        if chosen and isinstance(embedding, TaperedEmbedding | Cutoff):
            amplitude = HostModel(frozen.model(), grid).amplitude(embedding, dtype)
            return CirculantSampler(jax.device_put(amplitude), grid, noise)
        cov = jax.tree.map(lambda leaf: leaf.astype(dtype), frozen.model())
        return make_sampler(valid_circulant(cov, grid, embedding), grid, noise)


make_sampler = eqx.filter_jit(CirculantSampler.of)
cached_sampler = functools.lru_cache(maxsize=2)(concrete_sampler)


def sampler_for_any_range(cov: Covariance, grid: Grid) -> Sampler:
    """Build an exact sampler, even where no torus of a reasonable size is valid."""
    limit = max(
        thresholds.WORTHWHILE_TORUS_BYTES, thresholds.WORTHWHILE_TORUS_BYTES_PER_CELL * grid.size
    )
    limit = min(limit, default_memory_limit(grid))
    if (known := concrete(cov)) is not None:
        if parts := split_by_scale(cov, known, grid):
            return Independent(tuple(sampler_for_any_range(part, grid) for part in parts))
        try:
            return torus_sampler(cov, grid, None, memory_limit=limit)
        except NoEmbeddingError:
            return without_torus(cov, grid, neighbours_for(cov, grid))
    if memory_for(FirstValid().torus(grid), grid) > limit:
        return without_torus(cov, grid, neighbours_for(cov, grid))
    return TorusOrFallback.of(cast(cov, float_dtype(cov)), grid, neighbours_for(cov, grid))


def split_by_scale(cov: Covariance, known: Covariance, grid: Grid) -> list[Covariance]:
    """Part a sum into terms that need a plateau and terms that rule one out, if it has both.

    No torus of a reasonable size holds them together, although each has a small one. ``known`` is
    the model with concrete parameters.
    """
    long = [suits_plateau(term, grid) for term in summands(known)]
    if not any(long) or suits_plateau(known, grid):
        return []
    pairs = list(zip(summands(cov), long, strict=True))
    return [Sum.of(*(term for term, own in pairs if own == kind)) for kind in (True, False)]


def neighbours_for(cov: Covariance, grid: Grid) -> Array | None:
    """Find the complete grid's neighbours, or return None if no term is drawn by iteration."""
    if all(isinstance(term, Nugget) or is_separable(term, grid) for term in summands(cov)):
        return None
    return find_neighbours(grid, cov=cov, count=ROOT_NEIGHBOURS).table


@eqx.filter_jit
def without_torus(
    cov: Covariance, grid: Grid, neighbours: Array | None, may_be_unused: bool = False
) -> Sampler:
    """Build a sampler that needs no torus.

    Separable terms are drawn directly. The other terms go to one iterative sampler together, since
    a nugget eases its solve. ``may_be_unused`` is passed to ``RootSampler.of``.
    """
    dtype = float_dtype(cov)
    parts: list[Sampler] = []
    rest: list[Covariance] = []
    for term in summands(cast(cov, dtype)):
        if isinstance(term, GaussianMixture) and is_separable(term, grid):
            parts.append(SeparableSampler.of(term, grid))
        elif isinstance(term, Nugget) and neighbours is None:
            parts.append(White(safe_sqrt(term.variance), grid))
        else:
            rest.append(term)
    if neighbours is not None:
        # A nugget far below the solver's tolerance keeps a singular matrix clear of round-off.
        variance = Sum.of(*rest).table([np.zeros(1, int)] * grid.ndim, grid.spacing).sum()
        jitter = Nugget(variance * (1e-8 if dtype == np.float64 else 2e-5))
        operator = Toeplitz.exact(Sum.of(*rest, jitter), grid)
        parts.append(RootSampler.of(operator, neighbours, grid.shape, may_be_unused))
    return Independent(tuple(parts))


class White(eqx.Module):
    """A sampler of white noise, which is the field of a nugget."""

    sd: Array
    grid: Grid = eqx.field(static=True)

    def sample(self, key: Array, num: int) -> Array:
        sd = with_rank(self.sd, self.grid.ndim + 1)
        return sd * normal(key, (num, *self.grid.shape), self.sd.dtype)


class Independent(eqx.Module):
    """A sampler that adds up independent draws from its parts."""

    parts: tuple[Sampler, ...]

    def sample(self, key: Array, num: int) -> Array:
        keys = jax.random.split(key, len(self.parts))
        first, *others = (part.sample(keys[i], num) for i, part in enumerate(self.parts))
        return sum(others, first)


class TorusOrFallback(eqx.Module):
    """A sampler for traced parameters, which uses the default torus only if that is valid."""

    valid: Array
    on_torus: Sampler
    otherwise: Sampler

    @classmethod
    def of(cls, cov: Covariance, grid: Grid, neighbours: Array | None) -> "TorusOrFallback":
        """Prepare only the sampler that will be used.

        The other gets values that are not NaN, so that none can spread.
        """
        circulant = embed(cov, grid, FirstValid())
        usable = Circulant(circulant.eigenvalues, jnp.asarray(True), circulant.shape)
        make_fallback = functools.partial(without_torus, cov, grid, neighbours, True)
        unused = jax.tree.map(jnp.ones_like, jax.eval_shape(make_fallback))
        otherwise = jax.lax.cond(circulant.valid, lambda: unused, make_fallback)
        return cls(circulant.valid, make_sampler(usable, grid), otherwise)

    def sample(self, key: Array, num: int) -> Array:
        return jax.lax.cond(
            self.valid,
            lambda: self.on_torus.sample(key, num),
            lambda: self.otherwise.sample(key, num),
        )
