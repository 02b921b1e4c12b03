"""Write a fit as a JSON file. docs/saved-fits.md describes the format."""

import json
import math
import os
import re
from collections.abc import Mapping

from jaxce.io.atomic import atomic_path
from jaxce.layered import Constant, Periodic
from jaxce.version import __version__
from jaxce.workflow.fit.codec import encode_model
from jaxce.workflow.fit.record import FitRecord

FORMAT, VERSION = "jaxce-fit", 3
PLAIN_ENTRIES = {
    "converged": bool,
    "method": str,
    "reml": bool,
    "seed": int,
    "num_observed": int,
    "num_parameters": int,
    "remarks": dict,
    "warnings": list,
    "details": dict,
}
NUMBER_ENTRIES = ("params", "stderr", "mc_error")
# The entries of the setting that came with version 3. An older file has their defaults.
LATER_SETTINGS = (
    "layers",
    "bands",
    "has_errors",
    "scattered",
    "family",
    "bounds",
    "has_exposure",
    "detection_limit",
    "local_scale",
    "self_check",
)


def save_fit(fit: FitRecord, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write a fit, without its data, whole or not at all."""
    with atomic_path(path, overwrite=overwrite) as temporary:
        temporary.write_text(as_text(as_document(fit)) + "\n", encoding="utf-8")


def oldest_version(fit: FitRecord) -> int:
    """Return the first version of the format that can hold the fit, so older releases read it."""
    lasting = any(isinstance(each, Constant | Periodic) for each in fit.covariance.families())
    if lasting or any(getattr(fit._setting, name) for name in LATER_SETTINGS):
        return 3
    return 2 if any(entry.leader != name for name, entry in fit.covariance.entries().items()) else 1


def as_document(fit: FitRecord) -> dict[str, object]:
    """Return all that is stored of a fit, as a dict in the layout of the file."""
    setting, grid = fit._setting, fit._setting.grid
    version, stored = oldest_version(fit), setting._asdict()
    lattice: dict[str, object] = {
        "shape": grid.shape,
        "spacing": grid.spacing,
        "periodic": grid.periodic,
    }
    if version < 3:
        stored = {name: value for name, value in stored.items() if name not in LATER_SETTINGS}
    else:
        lattice["times"], stored["family"] = grid.times, encode_model(setting.family)
    return {
        "format": FORMAT,
        "format_version": version,
        "jaxce_version": __version__,
        "covariance": repr(fit.covariance),
        "model": encode_model(fit.covariance),
        **{name: getattr(fit, name) for name in (*NUMBER_ENTRIES, "intervals")},
        **{n: getattr(fit, n) for n in ("log_likelihood", "log_likelihood_error", "aic", "bic")},
        **{name: getattr(fit, name) for name in PLAIN_ENTRIES},
        "setting": stored | {"grid": lattice, "embedding": encode_model(setting.embedding)},
        "comparison": [candidate._asdict() for candidate in fit.comparison],
    }


def as_text(document: Mapping[str, object]) -> str:
    """Write a document as strict JSON at full precision, with each list of numbers on one line."""
    text = json.dumps(_strict(document), indent=2, allow_nan=False)
    # JSON text has no line break inside a string, so this touches only the layout.
    flat = r'\[\n\s*([^\[\]{}"]*?)\n\s*\]'
    return re.sub(flat, lambda match: f"[{' '.join(match[1].split())}]", text)


def _strict(value: object) -> object:
    if isinstance(value, dict):
        return {name: _strict(entry) for name, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(entry) for entry in value]
    if hasattr(value, "tolist"):
        return _strict(value.tolist())
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value
