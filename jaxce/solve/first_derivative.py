"""A guard for a computation whose first derivative is right, but whose second is not."""

import functools

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxce.arrays import Tree
from jaxce.derivatives import is_floating, refused_tangent


def one_jvp(tangent: Array, _value: Array, *, message: str | None) -> Array:
    """The derivative of ``guarded_one``, which raises the message, or is NaN without one."""
    return tangent * jnp.nan if message is None else refused_tangent.bind(tangent, message=message)


# The number 1, as a function of a scalar. It is a primitive because JAX may drop a custom rule when
# it differentiates a loop for the second time.
guarded_one = Primitive("guarded_one")
guarded_one.def_impl(lambda value, message: jnp.ones_like(value))
guarded_one.def_abstract_eval(lambda value, message: value)
mlir.register_lowering(
    guarded_one, mlir.lower_fun(lambda value, message: jnp.ones_like(value), multiple_results=False)
)
ad.defjvp(guarded_one, one_jvp)
batching.defvectorized(guarded_one)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def first_derivative_only(tree: Tree, message: str | None) -> Tree:
    """Return the tree unchanged, but guarded against a second derivative.

    A second derivative raises a ``TypeError`` with the message, or is NaN if the message is None.
    """
    return tree


@first_derivative_only.defjvp
def first_derivative_only_jvp(message: str | None, primals: tuple, tangents: tuple) -> tuple:
    """Pass the tangents on, multiplied by a 1 that cannot be differentiated again."""
    total = sum(leaf.sum() for leaf in jax.tree.leaves(primals) if is_floating(leaf))
    one = guarded_one.bind(total, message=message)
    guarded = jax.tree.map(lambda x: x * one.astype(x.dtype) if is_floating(x) else x, tangents[0])
    return primals[0], guarded
