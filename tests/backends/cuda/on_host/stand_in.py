"""A stand-in for the few CuPy calls that the backend makes, over the host build of the real kernels.

It is as strict as CuPy and CUDA are, or stricter: device and host arrays do not mix, new memory holds NaN, and
launches are held to CUDA's limits and to the kernels' own parameter lists. `test_cuda.py` checks every call here
against the installed CuPy.
"""

import contextlib
import re
import sys
import types
from unittest import mock

import numpy as np

from tests.backends.cuda.on_host import host

_PARAMETER_TYPES = {"TableRow*": np.int64, "Word*": np.int64, "int*": np.int32, "Word": np.int64}
_DEFAULT_SHARED_BYTES, _MOST_SHARED_BYTES = 48 << 10, 64 << 10


class ndarray:
    def __init__(self, data):
        self._data = data

    dtype = property(lambda self: self._data.dtype)
    shape = property(lambda self: self._data.shape)

    def __array__(self, *_, **__):
        raise TypeError("a device array was used as a host array")

    def __getitem__(self, key):
        return ndarray(self._data[_plain(key)])

    def __setitem__(self, key, value):
        self._data[_plain(key)] = value._data

    def reshape(self, *shape):
        view = self._data.reshape(*shape)
        assert not view.size or np.may_share_memory(view, self._data)
        return ndarray(view)

    def copy(self):
        return ndarray(self._data.copy())


def _plain(key):
    assert all(isinstance(part, slice) for part in (key if isinstance(key, tuple) else (key,)))
    return key


def parameter_types(source, name):
    """The types in a kernel's parameter list, without const."""
    listed = re.search(rf"\n{name}\(([^)]*)\)", source)[1]
    return [parameter.split()[-2] for parameter in listed.split(",")]


def make(mode="fibres", edit=lambda source: source, memory=1 << 33, devices=1):
    """A module to put in the place of `cupy`. Its `log` lists what was asked of the device, in order."""
    cupy = types.ModuleType("cupy")
    cupy.log, cupy.ndarray = [], ndarray

    def offered(function):
        setattr(cupy, function.__name__, function)
        return function

    @offered
    def empty(shape, dtype):
        size = int(np.prod(shape)) * np.dtype(dtype).itemsize
        if size > memory:
            raise MemoryError(f"Out of memory allocating {size:,} bytes")
        cupy.log.append(("allocate", size))
        return ndarray(np.full(shape, np.nan if np.dtype(dtype).kind == "c" else -1, dtype))

    @offered
    def zeros(shape, dtype):
        array = empty(shape, dtype)
        array._data[...] = 0
        return array

    @offered
    def asarray(a):
        cupy.log.append(("upload", a.nbytes))
        return ndarray(np.array(a, order="C"))

    @offered
    def asnumpy(a):
        cupy.log.append(("download", a._data.nbytes))
        return a._data.copy()

    @offered
    def copyto(dst, src):
        dst._data[...] = src._data

    @offered
    def matmul(x1, x2, /, out=None):
        arrays = [array._data for array in (x1, x2, out) if array is not None]
        # Otherwise CuPy would allocate a copy, which the plan's peak does not count.
        assert all(array.flags.c_contiguous and array.dtype == x1.dtype for array in arrays)
        assert out is None or not any(np.may_share_memory(out._data, factor) for factor in arrays[:2])
        result = np.matmul(*arrays)
        cupy.log.append(("matmul", result.size * x1.shape[-1], sum(array.nbytes for array in arrays)))
        return ndarray(result)

    class RawKernel:
        def __init__(self, source, options, name):
            self._name, self._types, self._built = (
                name,
                parameter_types(source, name),
                host.build(source, options, mode),
            )
            self._entry = np.complex128 if "-DREAL=double" in options else np.complex64
            bound = re.search(rf"__launch_bounds__\((\w+)[^)]*\)\n{name}\(", source)[1]
            self._most_threads = int(
                next(option for option in options if option.startswith(f"-D{bound}=")).split("=")[1]
            )
            self.max_dynamic_shared_size_bytes = _DEFAULT_SHARED_BYTES

        def __call__(self, grid, block, args, *, shared_mem=0):
            (threads,) = block
            assert 1 <= grid[0] < 1 << 31 and 1 <= grid[1] <= 65535 and len(grid) == 2
            assert threads % 32 == 0 and threads <= self._most_threads <= 1024
            assert shared_mem <= self.max_dynamic_shared_size_bytes <= _MOST_SHARED_BYTES
            for argument, kind in zip(args, self._types, strict=True):
                assert isinstance(argument, ndarray if kind.endswith("*") else np.generic)
                assert argument.dtype == _PARAMETER_TYPES.get(kind, self._entry)
            arrays, words = [argument._data for argument in args[:4]], [int(word) for word in args[4:]]
            assert all(array.flags.c_contiguous for array in arrays)
            counted = host.launch(self._built, mode, self._name, grid, threads, shared_mem, arrays, words)
            cupy.log.append((self._name, counted, [8 if isinstance(a, ndarray) else a.itemsize for a in args]))

    @offered
    class RawModule:
        def __init__(self, code=None, *, options=()):
            self._source, self._options = edit(code), options

        def get_function(self, name):
            return RawKernel(self._source, self._options, name)

    class Device:
        def __init__(self, device=None):
            assert device is None or 0 <= device < devices
            self._device = device

        def __enter__(self):
            cupy.log.append(("device", self._device))
            return self

        def __exit__(self, *args):
            pass

        def synchronize(self):
            cupy.log.append(("synchronize",))

    class MemoryPool:
        def free_bytes(self):
            return 0

    @offered
    def get_default_memory_pool():
        return MemoryPool()

    runtime = types.SimpleNamespace(
        getDeviceCount=lambda: devices,
        memGetInfo=lambda: (memory, memory),
        getDeviceProperties=lambda device: {"name": b"host stand-in", "major": 0, "minor": 0},
    )
    cupy.RawKernel, cupy.cuda = RawKernel, types.SimpleNamespace(Device=Device, MemoryPool=MemoryPool, runtime=runtime)
    return cupy


@contextlib.contextmanager
def installed(**settings):
    """`import cupy` gives a stand-in inside this context."""
    with replaced_cupy(make(**settings)) as cupy:
        yield cupy


@contextlib.contextmanager
def replaced_cupy(module):
    # Not mock.patch.dict, which would also drop every module imported meanwhile.
    before = sys.modules.get("cupy", mock.sentinel.absent)
    sys.modules["cupy"] = module
    try:
        yield module
    finally:
        if before is mock.sentinel.absent:
            del sys.modules["cupy"]
        else:
            sys.modules["cupy"] = before
