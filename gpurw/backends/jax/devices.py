"""Whether JAX and a device of it are there, and what to do if not."""

from typing import Any

import numpy as np

from gpurw.backends import forking
from gpurw.errors import BackendError


def require_jax(precision: str = "single") -> Any:
    """The `jax` module, once it is known that it can work in this precision."""
    forking.require_not_forked("JAX")
    try:
        import jax
    except ImportError:
        raise BackendError("backend 'jax' needs JAX, which is not installed; run: pip install jax") from None
    if precision == "double" and jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
        raise BackendError(
            "double precision on JAX needs its x64 mode, which is off, and gpurw does not change JAX's settings. Set "
            "JAX_ENABLE_X64=1, call jax.config.update('jax_enable_x64', True), or ask for precision 'single'."
        )
    forking.note_started("JAX")
    return jax


def find_device(device: int | None) -> Any:
    jax = require_jax()
    try:
        devices = jax.local_devices()
    except RuntimeError as error:
        raise BackendError(f"JAX has no usable device ({error})") from None
    if (device or 0) >= len(devices):
        raise BackendError(f"there is no JAX device {device}: it sees {len(devices)}, numbered from 0")
    return devices[device or 0]


def device_memory(device: int | None) -> int | None:
    """Free bytes, or None where the device's memory is the host's."""
    statistics = find_device(device).memory_stats() or {}
    return statistics["bytes_limit"] - statistics.get("bytes_in_use", 0) if "bytes_limit" in statistics else None
