"""Everything that a compiled program depends on, written as bytes that outlast the process."""

import hashlib
import importlib.metadata
import io
import os
import pickle
import platform
import sys
import types
from pathlib import Path
from typing import Any, cast

import equinox as eqx
import jax

from jaxce import thresholds
from jaxce.devices import cores

PACKAGE = Path(__file__).parent.parent
LIBRARIES = ("jax", "jaxlib", "ml_dtypes", "equinox", "numpy", "scipy", "optax", "numpyro")
# The code of these is fixed by the versions in the key, so a name is enough to identify it.
KNOWN_CODE = {"jaxce", *LIBRARIES, "builtins", "collections", "copyreg", "functools"}
VARIABLES = ("JAX_", "XLA_", "EQX_")
PROCESSOR_FIELDS = ("vendor_id", "cpu family", "model", "flags", "Features", "CPU ", "isa")
# Equinox marks absent fields with one object, which it recognises by identity.
ABSENT = cast(Any, jax.tree.structure(eqx.Module())).node_data()[1][0]


class StaticPickler(pickle.Pickler):
    """Refuses classes and functions whose code might change without a change of the key."""

    def persistent_id(self, value: object) -> str | int | None:
        if isinstance(value, jax.Device):
            return jax.devices().index(value)
        return "absent" if value is ABSENT else None

    def reducer_override(self, value: object) -> Any:
        if isinstance(value, type | types.FunctionType | types.BuiltinFunctionType):
            owner = getattr(value, "__self__", None)  # That of a built-in class method.
            module = value.__module__ or getattr(owner, "__module__", "")
            if module.partition(".")[0] not in KNOWN_CODE:
                raise pickle.PicklingError(f"{value!r} is not part of jaxce or its libraries.")
        return NotImplemented


class StaticUnpickler(pickle.Unpickler):
    """Reads what ``StaticPickler`` wrote."""

    def persistent_load(self, name: str | int) -> object:
        return jax.devices()[name] if isinstance(name, int) else ABSENT


def to_bytes(static: object) -> bytes | None:
    """Write a static value, or return None if bytes cannot identify it.

    They do if an equal value can be rebuilt from them. That rules out closures, lambdas and
    objects that are compared by identity.
    """
    file = io.BytesIO()
    pickler = StaticPickler(file)
    pickler.fast = True  # Otherwise the bytes depend on which equal parts are one object.
    try:
        pickler.dump(static)
        return file.getvalue() if from_bytes(file.getvalue()) == static else None
    except Exception:  # Pickling runs the value's own code, which may raise anything.
        return None


def from_bytes(written: bytes) -> Any:
    """Rebuild a value that ``to_bytes`` wrote."""
    return StaticUnpickler(io.BytesIO(written)).load()


def source_digest() -> str:
    """Hash jaxce's source, which changes without a new version in an editable installation."""
    paths = sorted(PACKAGE.rglob("*.py"))
    if not paths:
        raise FileNotFoundError(f"There is no source in {PACKAGE}.")
    digest = hashlib.sha256()
    for path in paths:
        text = path.read_bytes()
        digest.update(f"{path.relative_to(PACKAGE)} {len(text)} ".encode() + text)
    return digest.hexdigest()


def version_of(library: str) -> str:
    """Return a library's version, without importing it."""
    try:
        return importlib.metadata.version(library)
    except importlib.metadata.PackageNotFoundError:
        return "absent"


def processor() -> list[str]:
    """Describe the instructions that this processor has, or else name the computer."""
    try:
        first_core = Path("/proc/cpuinfo").read_text().partition("\n\n")[0]
    except OSError:
        first_core = ""
    lines = [line for line in first_core.splitlines() if line.startswith(PROCESSOR_FIELDS)]
    return [platform.machine(), *(lines or [platform.node(), platform.processor()])]


def environment() -> dict[str, object]:
    """Describe what all programs of this process depend on, apart from jaxce's source."""
    device = jax.devices()[0]
    return {
        "python": (sys.version, sys.platform, sys.flags.optimize),
        "libraries": [version_of(library) for library in LIBRARIES],
        "backend": (device.platform, device.client.platform_version, device.device_kind),
        "devices": (jax.device_count(), jax.process_count(), cores()),
        "processor": processor(),
        "variables": sorted(pair for pair in os.environ.items() if pair[0].startswith(VARIABLES)),
        "options": sorted((name, repr(value)) for name, value in jax.config.values.items()),
    }


def current_thresholds() -> list[tuple[str, object]]:
    """Return the thresholds, which a caller may have changed since the import."""
    return [(name, value) for name, value in vars(thresholds).items() if name.isupper()]
