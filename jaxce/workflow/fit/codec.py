"""Convert covariances, embeddings and families of data to plain JSON values, and back.

A model is ``{"class": name, entry: value, ...}``. Names are looked up in a table, so a file can
make nothing be imported or evaluated. A new built-in model needs only its line in ``BUILT_IN``.
"""

import dataclasses
import math
from collections.abc import Iterable, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxce import covariance, embedding, layered
from jaxce.covariance.parameters import Unturned, declarations
from jaxce.families import Bernoulli, Binomial, Poisson, Student
from jaxce.nonstationary import Nonstationary

_RADIAL = ("variance", "range", "angle")
_TORUS = ("factor", "shape")


def _entries(*names: str) -> dict[str, str]:
    """Map each entry of a file to the attribute, and keyword, of the same name."""
    return {name: name for name in names}


# Stored files hold these names of classes and of entries, so they stay whatever becomes of the
# code's own. If a field is renamed, map its entry to the new name: {"entry": "field"}.
BUILT_IN: dict[str, tuple[type, dict[str, str]]] = {
    "Sum": (covariance.Sum, _entries("terms")),
    "Product": (covariance.Product, _entries("terms")),
    "Matern": (covariance.Matern, _entries(*_RADIAL, "smoothness")),
    "Exponential": (covariance.Exponential, _entries(*_RADIAL)),
    "Gaussian": (covariance.Gaussian, _entries(*_RADIAL)),
    "Spherical": (covariance.Spherical, _entries(*_RADIAL)),
    "PoweredExponential": (covariance.PoweredExponential, _entries(*_RADIAL, "power")),
    "Cauchy": (covariance.Cauchy, _entries(*_RADIAL, "power", "decay")),
    "QuasiMatern": (covariance.QuasiMatern, _entries("variance", "range", "smoothness")),
    "Nugget": (covariance.Nugget, _entries("variance")),
    "Nonstationary": (Nonstationary, _entries("components", "weights", "oversampling")),
    "Separable": (layered.Separable, _entries("across", "within")),
    "Constant": (layered.Constant, _entries("variance")),
    "Periodic": (layered.Periodic, _entries("variance", "period", "range")),
    "Coregional": (layered.Coregional, _entries("matrix", "rank")),
    "Wrapped": (embedding.Wrapped, _entries(*_TORUS, "route")),
    "Standard": (embedding.Standard, _entries(*_TORUS)),
    "Window": (embedding.Window, _entries(*_TORUS, "overlap", "separable")),
    "Cutoff": (embedding.Cutoff, _entries(*_TORUS, "kind")),
    "Poisson": (Poisson, {}),
    "Bernoulli": (Bernoulli, {}),
    "Binomial": (Binomial, {}),
    "Student": (Student, _entries("degrees_of_freedom", "scale")),
}
TIE = "tie"  # Written only for a family that has ties, as {entry: name of the tie}.
USER = "user:"


class UnknownClassError(ValueError):
    """The file is sound, but names a class that was not supplied."""


def encode_model(model: object) -> object:
    """Convert a model to JSON values, and raise if it would not come back from them unchanged."""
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


def _encode(value: object, classes: set[type]) -> object:
    if isinstance(value, eqx.Module):
        kind = type(value)
        names = [name for name, (known, _) in BUILT_IN.items() if known is kind]
        if not names:
            if kind.__module__.startswith("jaxce."):
                raise ValueError(f"Cannot save {value!r}: the file format has no such class.")
            classes.add(kind)
        encoded: dict[str, object] = {"class": names[0] if names else USER + kind.__name__}
        entries = BUILT_IN[names[0]][1] if names else _own_entries(kind)
        for key, field in entries.items():
            content = getattr(value, field)
            if field not in declarations(kind):
                encoded[key] = _encode(content, classes)
            elif not isinstance(content, Unturned):
                encoded[key] = np.asarray(content).tolist()
        if ties := dict(getattr(value, "tie", ())):
            encoded[TIE] = {key: ties[field] for key, field in entries.items() if field in ties}
        return encoded
    if isinstance(value, np.ndarray | jax.Array) and value.dtype.kind in "fiub":
        return {"array": np.asarray(value).tolist()}
    if isinstance(value, tuple | list):
        return [_encode(entry, classes) for entry in value]
    if isinstance(value, float | np.floating) and not math.isfinite(value):
        return {"number": str(value)}  # As plain "inf" it would come back as text.
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    raise ValueError(f"Cannot save {value!r}: a field must hold numbers, text, arrays or models.")


def decode_model(encoded: object, families: Iterable[type] = ()) -> Any:
    """Rebuild a model from its JSON values.

    ``families`` are the user's own classes, which are matched by name.
    """
    own = {USER + family.__name__: (family, _own_entries(family)) for family in families}
    return _decode(encoded, BUILT_IN | own)


def _decode(value: object, classes: Mapping[str, tuple[type, dict[str, str]]]) -> object:
    if isinstance(value, list):
        return tuple(_decode(entry, classes) for entry in value)
    if not isinstance(value, dict):
        return value
    if value.keys() == {"array"}:
        return np.array(value["array"])
    if value.keys() == {"number"}:
        return float(value["number"])
    name = str(value["class"])
    if name not in classes:
        own = name.removeprefix(USER)
        raise UnknownClassError(
            f"It uses the user-defined family {own}; pass jaxce.load(path, families=[{own}])."
            if name != own
            else f"It uses the class {name!r}, which this release lacks; upgrade jaxce."
        )
    kind, entries = classes[name]
    arguments: dict[str, object] = {}
    for key in value.keys() - {"class"}:
        if key == TIE:
            arguments["tie"] = {entries[entry]: tie for entry, tie in value[TIE].items()}
        elif key not in entries:
            raise ValueError(f"{name} has no field {key!r}")
        elif entries[key] in declarations(kind):
            arguments[entries[key]] = np.array(value[key], float)
        else:
            arguments[entries[key]] = _decode(value[key], classes)
    return kind(**arguments)


def _own_entries(kind: type) -> dict[str, str]:
    """Return the entries under which a user's class is stored, which are its keywords.

    Starting values are left out, since they are no part of a fitted model.
    """
    fields = dataclasses.fields(kind)
    return _entries(*(f.name for f in fields if f.init and f.name not in ("init", "tie")))
