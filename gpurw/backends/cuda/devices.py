"""Whether CuPy and a GPU are there, and what to do if not."""

import atexit
import importlib.util
import os
import shutil
import sys
import tempfile
import warnings
from typing import Any

from gpurw.backends import forking
from gpurw.errors import BackendError


def require_cupy(device: int | None = None) -> Any:
    """The `cupy` module, once it is known that it has the device."""
    forking.require_not_forked("CUDA")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Its advice on a missing toolkit would come before ours.
            _find_a_cache_folder()
            import cupy
    except ImportError as error:
        state = "is not installed" if error.name == "cupy" else f"fails to import ({first_line(error)})"
        raise BackendError(
            f"backend 'cupy' needs CuPy, which {state}; run: pip install 'cupy-cuda13x[ctk]' (cuda12x for a CUDA 12 "
            "driver), or use backend 'numpy'"
        ) from None
    except OSError as error:  # It makes its cache folder on import.
        raise BackendError(
            f"backend 'cupy' needs CuPy, which fails to import ({first_line(error)}); set CUPY_CACHE_DIR to a folder "
            "that can be written, or use backend 'numpy'"
        ) from None
    try:
        count = cupy.cuda.runtime.getDeviceCount()
    except RuntimeError as error:
        raise BackendError(
            f"backend 'cupy' found no usable GPU ({first_line(error)}); install an NVIDIA driver for this CuPy's CUDA "
            "version and check nvidia-smi, or use backend 'numpy'"
        ) from None
    forking.note_started("CUDA")
    if (device or 0) >= count:
        raise BackendError(
            f"there is no GPU {device or 0}: CUDA sees {count}, numbered from 0; 'gpurw doctor' lists them"
        )
    return cupy


def _find_a_cache_folder() -> None:
    """CuPy makes a folder in the home on import, and a container's home is often read-only."""
    if "cupy" in sys.modules or "CUPY_CACHE_DIR" in os.environ or importlib.util.find_spec("cupy") is None:
        return
    try:
        os.makedirs(folder := os.path.expanduser("~/.cupy/kernel_cache"), exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        os.environ["CUPY_CACHE_DIR"] = folder = tempfile.mkdtemp(prefix="gpurw-cupy-")
        atexit.register(shutil.rmtree, folder, ignore_errors=True)


def first_line(error: BaseException) -> str:
    return next((line.strip() for line in str(error).splitlines() if line.strip("= ")), type(error).__name__)


def free_memory(device: int | None) -> int:
    """What one allocation can get. The pool gives back its whole blocks; the free pieces of split ones are no use."""
    cupy = require_cupy(device)
    try:
        with cupy.cuda.Device(device):
            pool = cupy.get_default_memory_pool()
            pool.free_all_blocks()
            free = cupy.cuda.runtime.memGetInfo()[0]
            return max(0, min(free, pool.get_limit() - pool.total_bytes())) if pool.get_limit() else free
    except RuntimeError as error:
        raise BackendError(f"the GPU cannot be used ({first_line(error)}); free it, or choose another device") from None
