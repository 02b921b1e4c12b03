"""JAX's settings for the command: compiled code kept between runs, and a device per core."""

import contextlib
import os
import warnings

import jax
import platformdirs

from jaxce.compilation.programs import keep_programs_in
from jaxce.devices import cores

# A fit is dozens of small programs, nearly all below JAX's own threshold of one second.
LEAST_COMPILE_SECONDS = 0.0
MOST_DEVICES = 8  # Each holds a copy of the solver while it draws.


def use_compilation_cache() -> None:
    """Keep compiled programs in the user's cache, unless the user has made another choice."""
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    if not jax.config.jax_enable_compilation_cache:  # type: ignore[attr-defined]
        return
    try:
        keep_programs_in(platformdirs.user_cache_path("jaxce", appauthor=False))
    except (OSError, RuntimeError):
        return
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", LEAST_COMPILE_SECONDS)
    # An entry that JAX cannot read or write costs only a compilation.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


def use_cores() -> None:
    """Make each core a device, for draws and chains, unless the user has set their number."""
    flags = os.environ.get("XLA_FLAGS", "")
    if "JAX_NUM_CPU_DEVICES" not in os.environ and "host_platform_device_count" not in flags:
        with contextlib.suppress(RuntimeError):  # JAX has already started in this process.
            jax.config.update("jax_num_cpu_devices", min(cores(), MOST_DEVICES))
