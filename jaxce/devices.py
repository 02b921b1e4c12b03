"""Independent pieces of work, spread over devices by JAX's own sharding.

No program here holds a collective. XLA's CPU backend ends the process when one device waits 40
seconds for another, and pieces such as fits differ by more than that.
"""

import contextvars
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import multihost_utils
from jax.sharding import Mesh, PartitionSpec

from jaxce.arrays import Tree, is_traced, is_tracing

Piece = TypeVar("Piece")

AXIS = "pieces"


def flat_mesh(mesh: Mesh | None, most: int | None = None) -> Mesh:
    """Return a mesh with the same devices along a single axis.

    Without a mesh, it holds the local devices, up to ``most`` of them.
    """
    if mesh is None:
        return Mesh(np.array(jax.local_devices()[:most]), (AXIS,))
    if not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, as from jax.make_mesh; not {mesh!r}.")
    return Mesh(mesh.devices.ravel(), (AXIS,))


def is_default(mesh: Mesh | None) -> bool:
    """Whether work on this flat mesh needs no sharding."""
    return mesh is None or mesh.devices.tolist() == jax.local_devices()[:1]


def map_over_devices(
    function: Callable[..., Tree], mesh: Mesh | None, shared: object, rows: object
) -> Tree:
    """Call ``function(shared, part)`` on each device, with its part of the first axis of ``rows``.

    The length of that axis must be a multiple of the number of devices, and it is the first axis of
    the results too. Call this under ``jit``. Without a mesh it runs where the arguments are.
    """
    if is_default(mesh):
        return function(shared, rows)
    arrays, rest = eqx.partition(shared, eqx.is_array)
    return jax.shard_map(
        lambda arrays, part: function(eqx.combine(arrays, rest), part),
        mesh=mesh,
        in_specs=(PartitionSpec(), PartitionSpec(AXIS)),
        out_specs=PartitionSpec(AXIS),
        check_vma=False,  # Loops that start from fresh zeros fail that check.
    )(arrays, rows)


def cores() -> int:
    """The number of processor cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def side_by_side(function: Callable[[Piece], Tree], pieces: Sequence[Piece]) -> list[Tree]:
    """Apply ``function`` to each piece, from one thread per core, and return the results in order.

    Inside a loop XLA keeps about one core busy, and it runs one thread's programs in turn.
    """
    threads, double = min(len(pieces), cores()), jax.config.jax_enable_x64  # type: ignore[attr-defined]
    if threads < 2 or is_traced(pieces) or is_tracing() or jax.default_backend() != "cpu":
        return [function(piece) for piece in pieces]

    def run(piece: Piece) -> Tree:
        with jax.enable_x64(double):
            return jax.block_until_ready(function(piece))

    with ThreadPoolExecutor(threads) as pool:
        runs = [pool.submit(contextvars.copy_context().run, run, piece) for piece in pieces]
        return [each.result() for each in runs]


def padded_numbers(first: int, count: int, multiple: int) -> np.ndarray:
    """Return ``count`` consecutive numbers from ``first``, padded by repeating the last one.

    The length of the result is a multiple of ``multiple``.
    """
    return first + np.minimum(np.arange(count + -count % multiple, dtype=np.int32), count - 1)


def gather_results(tree: Tree) -> Tree:
    """Copy the results of ``map_over_devices`` from their devices, whole, to every process."""

    def whole(leaf: Array) -> Any:
        if is_traced(leaf) or not isinstance(leaf, jax.Array):
            return leaf
        if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            data = whole(jax.random.key_data(leaf))
            return jax.random.wrap_key_data(data, impl=jax.random.key_impl(leaf))
        if leaf.is_fully_addressable:
            return np.asarray(leaf)
        return multihost_utils.process_allgather(leaf.block_until_ready(), tiled=True)

    return jax.tree.map(whole, tree)
