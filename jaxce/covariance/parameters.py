"""How a covariance family declares, stores and checks its parameters."""

import dataclasses
import math
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxce.arrays import is_traced
from jaxce.covariance.kinds import Angle, NuggetVariance, Positive, Range, Real, Variance
from jaxce.covariance.matrix_kind import Matrix

# A number, an array, None for "estimate it", or nested tuples that mix numbers and None.
Parameter = Any
KindName = Literal["variance", "nugget", "range", "angle", "positive", "real", "matrix"]
KINDS = {
    each.kind: each for each in (Variance, NuggetVariance, Range, Angle, Positive, Real, Matrix)
}


@jax.tree_util.register_static
class Unturned(float):
    """The default angle of 0.

    It is not a pytree leaf, so that ``jit`` still knows that the model is not rotated.
    """


def as_parameter(value: Parameter) -> Parameter:
    """Store numbers as arrays, so that a new value never causes a new compilation.

    They are NumPy arrays, which keep double precision whatever JAX's setting is at the time.
    """
    if value is None or isinstance(value, Unturned | jax.Array):
        return value
    if isinstance(value, list | tuple):
        if has_unknowns(value):
            return tuple(as_parameter(entry) for entry in value)
        if is_traced(value):
            return jnp.asarray(value)
    array = np.asarray(value)
    if array.dtype.kind not in "fiu":
        raise TypeError(f"A covariance parameter must be a number or None, not {value!r}.")
    return array if array.dtype.kind == "f" else array.astype(float)


def parameter(
    start: float = 1.0,
    *,
    search: tuple[float, float] = (1e-3, 1e3),
    maximum: float = math.inf,
    kind: KindName = "positive",
) -> Any:
    """Declare a parameter of a covariance family. It defaults to None, which means "estimate".

    Args:
        start: Where estimators start.
        search: The interval in which they look.
        maximum: The largest value for which the family is defined.
        kind: "positive" is searched on a log scale and "real" as it is. A "variance", "nugget",
            "range" or "angle" takes its start and interval from the data and the grid. So
            does a "matrix", which is positive semidefinite; to estimate one, give it the value
            ``[[None] * rank] * size``.

    Example:
        >>> class Rational(jaxce.Radial):
        ...     decay: float = jaxce.parameter(1.0, search=(0.1, 20))
        ...
        ...     def correlation(self, u):
        ...         return (1 + u**2) ** -self.decay
        >>> float(Rational(variance=2.0, range=1.0, decay=1.0)([1.0, 0.0]))
        1.0
    """
    if kind not in KINDS:
        raise ValueError(f"kind is one of {', '.join(KINDS)}, not {kind!r}.")
    declaration = KINDS[kind](start, (search[0], min(search[1], maximum)), maximum)
    return eqx.field(default=None, converter=as_parameter, metadata={"parameter": declaration})


def declarations(family: eqx.Module | type) -> dict[str, Real]:
    """The parameters that a family declares, by field name, with the angle last."""
    fields = sorted(dataclasses.fields(family), key=lambda field: field.name == "angle")
    return {
        field.name: field.metadata["parameter"] for field in fields if "parameter" in field.metadata
    }


def has_unknowns(value: Parameter) -> bool:
    """Whether any entry is left to be estimated."""
    if isinstance(value, list | tuple):
        return any(has_unknowns(entry) for entry in value)
    return value is None


def known_entries(value: Parameter) -> tuple[np.ndarray, np.ndarray]:
    """Return a concrete parameter as an array with 1 for each None, and the mask of the Nones."""
    entries = np.array(jax.tree.map(lambda leaf: np.asarray(leaf).tolist(), value), dtype=object)
    unknown = np.vectorize(lambda entry: entry is None, otypes=[bool])(entries)
    return np.where(unknown, 1.0, entries).astype(float), unknown


def unknown_mask(value: Parameter) -> np.ndarray:
    """Return a mask that is true at each None of a parameter. The parameter may be traced."""
    return known_entries(jax.tree.map(lambda leaf: np.ones(np.shape(leaf)), value))[1]


def check_value(name: str, value: Parameter, declaration: Real) -> None:
    """Refuse a concrete value outside the parameter's domain."""
    if value is None or is_traced(value):
        return
    if isinstance(value, jax.Array) and not declaration.takes_shape(value.shape):
        return  # A NumPyro site in a plate: ``observe`` reads its axes, and ``check`` refuses them.
    array, unknown = known_entries(value)
    problem = declaration.fault(array, unknown) if np.isfinite(array).all() else "must be finite"
    if problem:
        shown = np.ma.masked_array(array, unknown).tolist()
        raise ValueError(f"{name} {problem}, but is {shown}.")


def freeze_ties(tie: str | Iterable | None) -> tuple[tuple[str, str], ...]:
    """Convert ``tie=`` to sorted pairs of a field and the name of its tie.

    A field that is given alone gets a tie of its own name.
    """
    listed = tie.items() if isinstance(tie, Mapping) else [tie] if isinstance(tie, str) else tie
    if not isinstance(listed, Iterable | None):
        listed = [listed]
    pairs = [each if isinstance(each, tuple) else (each, each) for each in listed or ()]
    if not all(len(pair) == 2 and all(isinstance(text, str) for text in pair) for pair in pairs):
        raise TypeError(
            'tie is the name of a parameter, a list of them, or a dict such as {"range": "short"}, '
            f"not {tie!r}."
        )
    return tuple(sorted(dict(pairs).items()))


def freeze_starts(init: Any) -> tuple[tuple[str, Hashable], ...]:
    """Convert ``init=`` to pairs of a name and a value that can be hashed, as ``jit`` needs."""

    def freeze(value: Any) -> Hashable:
        return tuple(map(freeze, value)) if np.ndim(value) else float(value)

    pairs = init.items() if isinstance(init, Mapping) else init or ()
    return tuple((name, freeze(value)) for name, value in pairs)
