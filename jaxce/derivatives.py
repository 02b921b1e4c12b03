"""Guards that refuse a wrong derivative with a clear message, or keep a custom rule in force."""

import functools
from collections.abc import Callable
from typing import NoReturn

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxce.arrays import Tree, is_traced


def refuse(*_arguments: object, message: str) -> NoReturn:
    """Raise the ``TypeError`` that every use of a refused derivative ends in."""
    raise TypeError(message)


# A tangent that passes through this operation raises only when it is computed or transposed. So
# a result that the caller puts under stop_gradient can still be part of a differentiated loss.
refused_tangent = Primitive("refused_tangent")
refused_tangent.def_impl(refuse)
refused_tangent.def_abstract_eval(lambda tangent, message: tangent)
mlir.register_lowering(refused_tangent, refuse)
ad.deflinear2(refused_tangent, refuse)
batching.defvectorized(refused_tangent)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def zero_without_derivative(message: str, leaves: list[Array]) -> Array:
    """Return a 0 whose derivative in any of the leaves raises a ``TypeError`` with this message."""
    return jnp.zeros((), leaves[0].dtype)


@zero_without_derivative.defjvp
def zero_without_derivative_jvp(message: str, primals: tuple, tangents: tuple) -> tuple:
    """Return the 0 with a refused tangent, which depends on the tangents of all the leaves."""
    zero = zero_without_derivative(message, *primals)
    total = jnp.stack([leaf.sum().astype(zero.dtype) for leaf in tangents[0]]).sum()
    return zero, refused_tangent.bind(total, message=message)


def is_floating(leaf: object) -> bool:
    """Whether this is a JAX array that can have a derivative."""
    return isinstance(leaf, Array) and jnp.issubdtype(leaf.dtype, jnp.floating)


def held_constant(tree: Tree) -> Tree:
    """Apply ``stop_gradient`` to the traced leaves.

    The others need not be arrays, and stay as given.
    """
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if is_traced(x) else x, tree)


def refuse_derivatives(result: Tree, inputs: object, message: str) -> Tree:
    """Return the result, made to raise a ``TypeError`` when it is differentiated in ``inputs``.

    Compute the result from ``held_constant(inputs)``.
    """
    leaves = [leaf for leaf in jax.tree.leaves(inputs) if is_traced(leaf) and is_floating(leaf)]
    if not leaves:
        return result
    zero = zero_without_derivative(message, leaves)
    return jax.tree.map(lambda x: x + zero.astype(x.dtype) if is_floating(x) else x, result)


def with_consistent_value(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """Wrap a function so that its value keeps its custom rule in ``jacfwd(value_and_grad(f))``.

    A rule that computes the value itself, to share work with the derivative, would otherwise have
    that computation differentiated step by step.
    """

    @jax.custom_jvp
    def known_value(value: Tree, arguments: tuple) -> Tree:
        return value

    def value_and_change(arguments: tuple, tangents: tuple) -> tuple[Tree, Tree]:
        value, change = jax.jvp(function, arguments, tangents)
        return known_value(value, arguments), change

    known_value.defjvp(lambda primals, tangents: value_and_change(primals[1], tangents[1]))
    wrapped = jax.custom_jvp(lambda *arguments: function(*arguments))
    wrapped.defjvp(value_and_change)
    return wrapped
