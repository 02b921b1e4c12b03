"""The checks of a family and its known numbers, as the core's functions take them."""

from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxce.arrays import AnyArray, concrete, is_traced, namespace, with_rank
from jaxce.families.base import Family
from jaxce.measurement.observations import check_fits_data, gaps_as_nan


def with_parameters(family: Family, dtype: np.dtype) -> Family:
    """Return the family with its real parameters in this precision. None may be left open."""
    if free := family.free_names():
        name = type(family).__name__
        raise ValueError(
            f"The family {name} has no value for {' and '.join(free)}. Give one, as in "
            f"family={name}({free[0]}=1.0), or let jaxce.fit estimate it."
        )

    def convert(leaf: Any) -> Any:
        is_real = isinstance(leaf, float) or getattr(leaf, "dtype", np.dtype(int)).kind == "f"
        return namespace(leaf).asarray(leaf, dtype) if is_real else leaf

    return jax.tree.map(convert, family)


def known_numbers(family: Family, known: ArrayLike, data: AnyArray) -> AnyArray:
    """Give the exposure, the trials or the errors the shape and the type of the data."""
    name, numbers = family.known_name, gaps_as_nan(known)
    if numbers.dtype.kind not in "fiu":
        raise TypeError(f"{name} must be a number or an array of numbers, not {numbers.dtype}.")
    check_fits_data(str(name), numbers.shape, data.shape)
    xp = namespace(numbers)
    return xp.broadcast_to(with_rank(xp.asarray(numbers, data.dtype), data.ndim), data.shape)


def check_known(family: Family, known: AnyArray | None) -> None:
    """Refuse known numbers that no family can have. None stands for traced ones."""
    if known is not None:
        faults = {"missing": np.isnan(known), "negative": known < 0, "infinite": np.isinf(known)}
        for fault, wrong in faults.items():
            if count := np.count_nonzero(wrong):
                raise ValueError(
                    f"{family.known_name} is {fault} at {count:,} cell(s) or point(s)."
                )


def check_scene(family: Family, data: AnyArray, known: AnyArray, has_trend: bool) -> None:
    """Refuse a scene that the family cannot give, as far as tracing lets that be seen."""
    values, numbers = concrete(data), concrete(known)
    visible = concrete(family) if is_traced(family) else family
    if values is None or visible is None or np.isnan(values).all():
        return
    if numbers is None:  # These suit all data, which can then be judged by themselves.
        numbers = np.maximum(np.ceil(values), 1)
    seen = ~np.isnan(values)
    values, numbers = np.asarray(values[seen]), np.asarray(numbers[seen])
    check_known(family, numbers)
    with jax.ensure_compile_time_eval():  # A user's family may compute in JAX.
        visible.check(values, numbers)
    if has_trend:
        try:
            visible.check_informative(values, numbers)
        except ValueError as reason:
            raise ValueError(
                f"The observed values {reason}. Give a known mean= in place of trend=."
            ) from None
