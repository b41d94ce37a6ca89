"""Builds the CUDA kernels for the host, and launches what was built."""

import atexit
import ctypes
import functools
import platform
import re
import shutil
import struct
import subprocess
import tempfile
import threading
from pathlib import Path
from typing import NamedTuple

import numpy as np

HERE = Path(__file__).parent
_MOST_ARGUMENTS = 24
_one_at_a_time = threading.Lock()


class Traffic(NamedTuple):
    """Bytes of the tables, and accesses to shared memory with the cycles that their conflicts make them take."""

    used_bytes: int
    moved_bytes: int
    shared_requests: int
    shared_cycles: int


class KernelFault(BaseException):
    """Not an Exception, so that the backend cannot turn it into an error of its own."""


def kernel_names(source):
    return re.findall(r"__global__[^\n]*\n(\w+)\(", source)


@functools.cache
def _folder():
    folder = Path(tempfile.mkdtemp(prefix="gpurw-cuda-host-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


@functools.cache
def build(source, options, mode):
    """`mode` is "fibres", "traffic", "address" or "thread"."""
    folder = Path(tempfile.mkdtemp(dir=_folder()))
    (folder / "kernels.cu").write_text(source)
    macros = f'-DSOURCE="{folder}/kernels.cu"', f"-DKERNELS={','.join(kernel_names(source))}"
    compiler, output = ["g++", "-fPIC", "-pthread", "-fno-strict-aliasing", *options, *macros], folder / "built"
    if mode == "fibres":
        subprocess.run([*compiler, "-O1", "-shared", HERE / "shim.cpp", "-o", output], check=True)
    elif mode == "traffic":
        shim = folder / "shim.o"
        subprocess.run([*compiler, "-O1", "-fsanitize=thread", "-c", HERE / "shim.cpp", "-o", shim], check=True)
        subprocess.run([*compiler, "-O2", "-shared", shim, HERE / "traffic.cpp", "-o", output], check=True)
    else:
        checks = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
        checks = checks if mode == "address" else ["-fsanitize=thread"]
        subprocess.run([*compiler, "-g1", "-O1", "-DSANITIZED", *checks, HERE / "shim.cpp", "-o", output], check=True)
    return output


def launch(built, mode, kernel, grid, threads, shared_bytes, seed, arguments):
    """Run the kernel with that number on NumPy arrays and integers. Mode "traffic" counts that of the first array."""
    words = [each.ctypes.data if isinstance(each, np.ndarray) else each for each in arguments]
    header = _packed([kernel, *grid, threads, shared_bytes, seed, *words], 6 + _MOST_ARGUMENTS)
    if mode in ("address", "thread"):
        return _launch_sanitized(built, header, arguments)
    library, first = _library(built), arguments[0]
    with _one_at_a_time:
        if mode == "traffic":
            counts = library.watch(*map(ctypes.c_uint64, (first.ctypes.data, first.nbytes, first.itemsize)))
        if library.launch(header):
            raise KernelFault(f"kernel {kernel} deadlocks at a barrier")
        return Traffic(*counts[:4]) if mode == "traffic" else None


def _packed(words, length):
    return struct.pack(f"{length}q", *words, *[-1] * (length - len(words)))


@functools.cache
def _library(built):
    library = ctypes.CDLL(built)
    if hasattr(library, "watch"):
        library.watch.restype = ctypes.POINTER(ctypes.c_uint64)
    return library


@functools.cache
def _fixed_addresses():
    """Older sanitizers crash at random under the address randomisation of newer kernels."""
    prefix = ["setarch", platform.machine(), "-R"]
    works = shutil.which("setarch") and subprocess.run([*prefix, "true"], capture_output=True).returncode == 0
    return prefix if works else []


def _launch_sanitized(built, header, arguments):
    arrays = [each for each in arguments if isinstance(each, np.ndarray)]
    lengths = _packed([each.nbytes if isinstance(each, np.ndarray) else -1 for each in arguments], _MOST_ARGUMENTS)
    message = header + lengths + b"".join(array.tobytes() for array in arrays)
    settings = {"TSAN_OPTIONS": "halt_on_error=1", "ASAN_OPTIONS": "detect_leaks=0", "PATH": "/usr/bin:/bin"}
    done = subprocess.run([*_fixed_addresses(), built], input=message, capture_output=True, env=settings, timeout=300)
    if done.returncode or done.stderr:
        raise KernelFault(done.stderr.decode(errors="replace")[:3000])
    position = 0
    for array in arrays:
        array.reshape(-1).view("u1")[:] = memoryview(done.stdout)[position : position + array.nbytes]
        position += array.nbytes
