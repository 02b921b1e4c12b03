"""Covariances and embeddings as plain JSON values, and back.

A model is ``{"class": name, field: value, ...}``. Names are looked up in a table, so a file can
make nothing be imported or evaluated. A new built-in model needs only its line in ``BUILT_IN``.
"""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxce import covariance, embedding
from jaxce.covariance.parameters import Unturned

# Stored files hold these names, so they stay whatever becomes of the classes' own.
BUILT_IN: dict[str, type] = {
    "Sum": covariance.Sum,
    "Product": covariance.Product,
    "Matern": covariance.Matern,
    "Exponential": covariance.Exponential,
    "Gaussian": covariance.Gaussian,
    "Spherical": covariance.Spherical,
    "PoweredExponential": covariance.PoweredExponential,
    "Cauchy": covariance.Cauchy,
    "QuasiMatern": covariance.QuasiMatern,
    "Nugget": covariance.Nugget,
    "Nonstationary": covariance.Nonstationary,
    "Wrapped": embedding.Wrapped,
    "Standard": embedding.Standard,
    "Window": embedding.Window,
    "Cutoff": embedding.Cutoff,
}
USER = "user:"


class UnknownClassError(ValueError):
    """The file is sound, but names a class that was not supplied."""


def encode_model(model: Any) -> Any:
    """The model as JSON values, once it is known to come back from them unchanged."""
    classes: set[type] = set()
    encoded = _encode(model, classes)
    try:
        same = _encode(decode_model(encoded, classes), set()) == encoded
    except TypeError:
        same = False
    if not same:
        raise ValueError(
            f"Cannot save {model!r}: its class must take its fields as keywords, and keep them."
        )
    return encoded


def _encode(value: Any, classes: set[type]) -> Any:
    if isinstance(value, eqx.Module):
        kind = type(value)
        names = [name for name, known in BUILT_IN.items() if known is kind]
        if not names:
            if kind.__module__.startswith("jaxce."):
                raise ValueError(f"Cannot save {value!r}: the file format has no such class.")
            classes.add(kind)
        encoded = {"class": names[0] if names else USER + kind.__name__}
        for field in _stored_fields(kind).values():
            entry = getattr(value, field.name)
            if "parameter" not in field.metadata:
                encoded[field.name] = _encode(entry, classes)
            elif not isinstance(entry, Unturned):
                encoded[field.name] = np.asarray(entry).tolist()
        return encoded
    if isinstance(value, np.ndarray | jax.Array) and value.dtype.kind in "fiub":
        return {"array": np.asarray(value).tolist()}
    if isinstance(value, tuple | list):
        return [_encode(entry, classes) for entry in value]
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    raise ValueError(f"Cannot save {value!r}: a field must hold numbers, text, arrays or models.")


def decode_model(encoded: Any, families: Iterable[type] = ()) -> Any:
    """The model again. ``families`` are the user's own classes, which are matched by name."""
    return _decode(encoded, BUILT_IN | {USER + family.__name__: family for family in families})


def _decode(value: Any, classes: Mapping[str, type]) -> Any:
    if isinstance(value, list):
        return tuple(_decode(entry, classes) for entry in value)
    if not isinstance(value, dict):
        return value
    if value.keys() == {"array"}:
        return np.array(value["array"])
    name = str(value["class"])
    if name not in classes:
        own = name.removeprefix(USER)
        raise UnknownClassError(
            f"It uses the user-defined family {own}; pass jaxce.load(path, families=[{own}])."
            if name != own
            else f"It uses the class {name!r}, which this release lacks; upgrade jaxce."
        )
    fields, arguments = _stored_fields(classes[name]), {}
    for key in value.keys() - {"class"}:
        if key not in fields:
            raise ValueError(f"{name} has no field {key!r}")
        declared = "parameter" in fields[key].metadata
        arguments[key] = np.array(value[key], float) if declared else _decode(value[key], classes)
    return classes[name](**arguments)


def _stored_fields(kind: type) -> dict[str, dataclasses.Field]:
    """Starting values are no part of a fitted model."""
    fields = dataclasses.fields(kind)
    return {field.name: field for field in fields if field.init and field.name != "init"}
