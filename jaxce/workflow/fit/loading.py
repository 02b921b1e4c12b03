"""Read a saved fit. docs/saved-fits.md describes the format."""

import json
import math
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from jaxce.covariance import Covariance
from jaxce.embedding import Embedding
from jaxce.embedding.choice import check_model
from jaxce.families import Family
from jaxce.grid import Grid
from jaxce.measurement.observations import DEGREES
from jaxce.version import __version__
from jaxce.workflow.data.layers import BAND, TIME
from jaxce.workflow.data.transforms import TRANSFORMS
from jaxce.workflow.fit.automatic_model import Candidate
from jaxce.workflow.fit.codec import UnknownClassError, decode_model
from jaxce.workflow.fit.record import CONSTANT, Setting
from jaxce.workflow.fit.result import Fit
from jaxce.workflow.fit.saving import FORMAT, NUMBER_ENTRIES, PLAIN_ENTRIES, VERSION
from jaxce.workflow.fit.standard_errors import float_or_array

_NOT_FINITE = {None: math.nan, "inf": math.inf, "-inf": -math.inf}


def load(path: str | os.PathLike[str], *, families: Iterable[type] = ()) -> Fit:
    """Read what ``Fit.save`` or ``jaxce fit -o`` wrote. Nothing in the file is imported or run.

    Args:
        families: The classes of any user-defined covariances in the model, or of the data's family.

    Raises:
        ValueError: If the file is damaged, is no saved fit, or is from a newer format.

    Example:
        >>> import tempfile
        >>> fitted = jaxce.fit([1.0, 3.0, 2.0], jaxce.Exponential(1.0, 2.0), progress=False)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fitted.save(f"{folder}/model.json")
        ...     load(f"{folder}/model.json").covariance
        Exponential(variance=1, range=2)
    """
    families = list(families)
    bases = Covariance, Embedding, Family
    if not all(isinstance(each, type) and issubclass(each, bases) for each in families):
        raise TypeError(f"families must be covariance classes or Family classes, not {families!r}.")
    document = _read_document(path)
    try:
        return _from_document(document, families)
    except UnknownClassError as error:
        raise ValueError(f"{path}: {error}") from None
    except KeyError as error:
        raise ValueError(f"{path} is damaged: it lacks {error}.") from error
    except (ValueError, TypeError, AttributeError, LookupError, OverflowError) as error:
        raise ValueError(f"{path} is damaged: {str(error).rstrip('.')}.") from error


def _numbers(value: Any) -> Any:
    """Read a float or an array back from its form in strict JSON."""
    if isinstance(value, list):
        return float_or_array([_numbers(entry) for entry in value])
    if type(value) in (int, float):
        return float(value)
    if value not in _NOT_FINITE:
        raise ValueError(f"{value!r} is not a number")
    return _NOT_FINITE[value]


def _read_document(path: str | os.PathLike[str]) -> dict[str, Any]:
    foreign = f"{path} is not a saved fit, such as Fit.save and 'jaxce fit -o' write."
    try:
        with Path(path).expanduser().open("rb") as file:
            start = file.read(4096)
            if not start.strip():
                raise ValueError(f"{path} is empty.")
            if not start.lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n").startswith(b"{"):
                raise ValueError(foreign)
            content = start + file.read()
    except OSError as error:
        raise type(error)(f"Cannot read {path}: {error.strerror}.") from None
    try:
        document = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is not valid JSON, and may be truncated: {error}.") from None
    if document.get("format") != FORMAT:
        raise ValueError(foreign)
    version = document.get("format_version")
    if type(version) is not int or version < 1:
        raise ValueError(f"{path} is damaged: its format_version is {version!r}.")
    if version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, but jaxce {__version__} reads up to version "
            f"{VERSION}; upgrade jaxce."
        )
    return document


def _from_document(document: dict[str, Any], families: list[type]) -> Fit:
    for name, kind in PLAIN_ENTRIES.items():
        if type(document[name]) is not kind:
            raise ValueError(f"its {name} is {document[name]!r}")
    setting = _setting(document["setting"], families)
    if setting.family and setting.family.free_names() and document["method"] != CONSTANT:
        raise KeyError(setting.family.free_names()[0])
    model = decode_model(document["model"], families)
    check_model(model, setting.grid, setting.embedding)
    numbers: dict[str, Any] = {
        key: {n: _numbers(v) for n, v in document[key].items()} for key in NUMBER_ENTRIES
    }
    for name, value in model.params.items():
        if not np.array_equal(value, numbers["params"][name]):
            raise ValueError(f"its model and its params disagree on {name}")
    likelihood = _numbers(document["log_likelihood"]), _numbers(document["log_likelihood_error"])
    fit = Fit(
        covariance=model,
        intervals={n: (_numbers(a), _numbers(b)) for n, (a, b) in document["intervals"].items()},
        comparison=[
            Candidate(
                **row | {name: _numbers(row[name]) for name in ("log_likelihood", "criterion")}
            )
            for row in document["comparison"]
        ],
        _setting=setting,
        _evaluate=lambda: likelihood,
        **numbers,
        **{name: document[name] for name in PLAIN_ENTRIES},
    )
    fit.summary()  # It reads every entry, so damage shows now and not at some later use.
    return fit


def _setting(stored: dict[str, Any], families: list[type]) -> Setting:
    if stored["trend"] not in (*DEGREES, "covariates", "known"):
        raise ValueError(f"its trend is {stored['trend']!r}")
    if stored["transform"] not in TRANSFORMS:
        raise ValueError(f"its transform is {stored['transform']!r}")
    grid, layers = stored["grid"], tuple(stored.get("layers", ()))
    if layers not in ((), (TIME,), (BAND,), (TIME, BAND)):
        raise ValueError(f"its layers are {stored['layers']!r}")
    names = "has_errors", "scattered", "has_exposure", "local_scale", "self_check"
    flags = {name: stored.get(name, False) for name in names}
    for name, flag in flags.items():
        if type(flag) is not bool and (name, flag) != ("local_scale", None):
            raise ValueError(f"its {name} is {flag!r}")
    limit = stored.get("detection_limit")
    if limit is not None and not 0 < _numbers(limit) < math.inf:
        raise ValueError(f"its detection_limit is {limit!r}")
    return Setting(
        grid=Grid(
            grid["shape"], grid["spacing"], periodic=grid["periodic"], times=grid.get("times")
        ),
        dims=tuple(stored["dims"]),
        units=tuple(stored["units"]),
        trend=stored["trend"],
        mean=None if stored["mean"] is None else _numbers(stored["mean"]),
        covariates=tuple(stored["covariates"]),
        transform=stored["transform"],
        replicates=stored["replicates"],
        embedding=decode_model(stored["embedding"], families),
        layers=layers,
        bands=tuple(map(str, stored.get("bands", ()))),
        family=_family(stored, families),
        bounds=_bounds(stored.get("bounds")),
        detection_limit=limit,
        **flags,
    )


def _family(stored: dict[str, Any], families: list[type]) -> Family | None:
    """Read the family of a stored setting, and refuse the entries that cannot go with it."""
    family = decode_model(stored.get("family"), families)
    if not isinstance(family, Family | None):
        raise ValueError(f"its family is {stored['family']!r}")
    for name in ("bounds", "transform", "has_errors"):
        if family is not None and stored.get(name):
            raise ValueError(f"it has both a family and {name}")
    if stored.get("has_exposure") and (family is None or family.known_name is None):
        raise ValueError("its has_exposure is true, but it has no family that takes one")
    return family


def _bounds(stored: Any) -> tuple[float, float] | None:
    if stored is None:
        return None
    ends = _numbers(stored)
    if np.shape(ends) != (2,) or not ends[0] < ends[1]:
        raise ValueError(f"its bounds are {stored!r}")
    return float(ends[0]), float(ends[1])
