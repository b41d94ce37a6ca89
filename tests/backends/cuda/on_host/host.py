"""Builds kernels.cu for the host, and launches what was built."""

import atexit
import ctypes
import functools
import platform
import shutil
import struct
import subprocess
import tempfile
from pathlib import Path

HERE = Path(__file__).parent
KERNELS = ("direct_merges", "tile_pass")


@functools.cache
def _folder():
    folder = Path(tempfile.mkdtemp(prefix="gpurw-cuda-host-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


@functools.cache
def build(source, options, mode):
    """`mode` is "fibres", "sectors", "address" or "thread"."""
    folder = Path(tempfile.mkdtemp(dir=_folder()))
    (folder / "kernels.cu").write_text(source)
    compiler = ["g++", "-g", "-fPIC", "-pthread", *options, f'-DKERNELS="{folder}/kernels.cu"']
    output = folder / "built"
    if mode == "fibres":
        subprocess.run([*compiler, "-O2", "-shared", HERE / "shim.cpp", "-o", output], check=True)
    elif mode == "sectors":
        subprocess.run(
            [*compiler, "-O1", "-fsanitize=thread", "-c", HERE / "shim.cpp", "-o", folder / "shim.o"], check=True
        )
        subprocess.run([*compiler, "-O2", "-shared", folder / "shim.o", HERE / "sectors.cpp", "-o", output], check=True)
    else:
        checks = (
            ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
            if mode == "address"
            else ["-fsanitize=thread"]
        )
        subprocess.run([*compiler, "-O1", "-DSANITIZED", *checks, HERE / "shim.cpp", "-o", output], check=True)
    return output


class KernelFault(BaseException):
    """Not an Exception, so that the backend cannot turn it into an error of its own."""


def launch(built, mode, name, grid, threads, shared_bytes, arrays, words):
    """Run one kernel on NumPy arrays. In mode "sectors", return the bytes used and the bytes moved."""
    fields = (
        KERNELS.index(name),
        *grid,
        threads,
        shared_bytes,
        *[*words, 0][:4],
        *(array.ctypes.data for array in arrays),
    )
    header = struct.pack("9q4Q", *fields)
    if mode in ("address", "thread"):
        return _launch_sanitized(built, header, arrays)
    library = _library(built)
    if mode == "sectors":
        library.watch(*map(ctypes.c_uint64, (arrays[0].ctypes.data, arrays[0].nbytes, arrays[0].itemsize)))
    if library.launch(header):
        raise KernelFault(f"{name} deadlocks at a barrier")
    return (library.bytes_used(), library.bytes_moved()) if mode == "sectors" else None


@functools.cache
def _library(built):
    library = ctypes.CDLL(built)
    if hasattr(library, "watch"):
        library.bytes_used.restype = library.bytes_moved.restype = ctypes.c_uint64
    return library


@functools.cache
def _fixed_addresses():
    """Older sanitizers crash at random under the address randomisation of newer kernels."""
    prefix = ["setarch", platform.machine(), "-R"]
    works = shutil.which("setarch") and subprocess.run([*prefix, "true"], capture_output=True).returncode == 0
    return prefix if works else []


def _launch_sanitized(built, header, arrays):
    message = header + b"".join(struct.pack("Q", array.nbytes) + array.tobytes() for array in arrays)
    settings = {"TSAN_OPTIONS": "halt_on_error=1", "ASAN_OPTIONS": "detect_leaks=0", "PATH": "/usr/bin:/bin"}
    done = subprocess.run([*_fixed_addresses(), built], input=message, capture_output=True, env=settings, timeout=300)
    if done.returncode or done.stderr:
        raise KernelFault(done.stderr.decode(errors="replace")[:3000])
    position = 0
    for array in arrays:
        array.reshape(-1).view("u1")[:] = memoryview(done.stdout)[position : position + array.nbytes]
        position += array.nbytes
