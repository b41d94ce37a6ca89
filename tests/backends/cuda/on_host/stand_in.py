"""A stand-in for the few CuPy calls that the backend makes, over the host build of the real kernels.

It is as strict as CuPy and CUDA are, or stricter: arrays of the host and of different devices do not mix, new memory
holds NaN, a stream that is being captured takes only launches, and launches are held to CUDA's limits and to the
kernels' own parameter lists. `test_cuda.py` checks every call here against the installed CuPy.
"""

import contextlib
import itertools
import re
import sys
import threading
import types
import weakref
from typing import NamedTuple
from unittest import mock

import numpy as np

from tests.backends.cuda.on_host import host
from tests.backends.cuda.on_host.pool import Pool

_PARAMETER_TYPES = {"int*": np.int32, "double*": np.float64, "Exact*": np.complex128}
_DEFAULT_SHARED_BYTES, _MOST_SHARED_BYTES = 48 << 10, 64 << 10
ATTRIBUTES = {
    "cudaDevAttrMultiProcessorCount": 16, "cudaDevAttrClockRate": 13, "cudaDevAttrMemoryClockRate": 36,
    "cudaDevAttrGlobalMemoryBusWidth": 37, "cudaDevAttrSingleToDoublePrecisionPerfRatio": 87,
}  # fmt: skip
# The attributes in that order, and the compute capability.
H100 = (132, 1_980_000, 2_619_000, 5120, 2), (9, 0)
RTX_4090 = (128, 2_520_000, 10_501_000, 384, 64), (8, 9)


class Launched(NamedTuple):
    """An entry of the log. `widths` are those of the arguments, and `words` the arguments that are numbers."""

    name: str
    traffic: host.Traffic | None
    widths: tuple[int, ...]
    threads: int  # in all its blocks
    words: list[int]


class _Current(threading.local):
    device, captured = 0, None


class _Machine:
    """The devices behind one module."""

    def __init__(self, mode, memory, devices):
        self.mode, self.log, self.current = mode, [], _Current()
        self.pools, self._lock = [Pool(memory) for _ in range(devices)], threading.RLock()

    def note(self, *entry):
        assert self.current.captured is None, f"{entry[0]} during a capture"
        self.log.append(entry)

    def allocate(self, shape, dtype):
        size = int(np.prod(shape)) * np.dtype(dtype).itemsize
        with self._lock:
            piece = self.pools[self.current.device].take(size)
        self.note("allocate", size, self.current.device)
        data = np.zeros(shape, dtype)
        if self.mode != "idle":
            data[...] = np.nan if data.dtype.kind in "fc" else -1
        weakref.finalize(data, setattr, piece, "is_free", True)
        return ndarray(data, self, self.current.device)


class ndarray:
    def __init__(self, data, machine, device):
        self._held, self._machine, self._device = data, machine, device

    dtype = property(lambda self: self._held.dtype)
    shape = property(lambda self: self._held.shape)

    @property
    def _data(self):
        assert self._device == self._machine.current.device, "an array of another device was used"
        return self._held

    def __array__(self, *_, **__):
        raise TypeError("a device array was used as a host array")

    def __getitem__(self, key):
        return ndarray(self._data[_plain(key)], self._machine, self._device)

    def __setitem__(self, key, value):
        self._machine.note("copy")
        self._data[_plain(key)] = value._data

    def reshape(self, *shape):
        view = self._data.reshape(*shape)
        assert not view.size or np.may_share_memory(view, self._data)
        return ndarray(view, self._machine, self._device)

    def copy(self):
        array = self._machine.allocate(self.shape, self.dtype)
        array._data[...] = self._data
        return array

    def fill(self, value):
        self._machine.note("fill")
        self._data.fill(value)

    def set(self, arr):
        assert (arr.shape, arr.dtype) == (self.shape, self.dtype) and self._data.flags.c_contiguous
        self._machine.note("upload", arr.nbytes)
        self._data[...] = arr


def _plain(key):
    assert all(isinstance(part, slice) for part in (key if isinstance(key, tuple) else (key,)))
    return key


def parameter_types(source, name):
    """The types in a kernel's parameter list, without const."""
    listed = re.search(rf"\n{name}\(([^)]*)\)", source)[1]
    return [parameter.split()[-2] for parameter in listed.split(",")]


def _offering(module):
    def offered(function):
        setattr(module, function.__name__, function)
        return function

    return offered


def make(mode="fibres", edit=lambda source: source, memory=1 << 33, devices=1, model=H100, shuffled=True):
    """A module to put in the place of `cupy`. Its `log` lists what was asked of the devices, in order.

    `mode` is one of `host.build`, or "idle", in which kernels and products do nothing.
    """
    cupy, machine = types.ModuleType("cupy"), _Machine(mode, memory, devices)
    cupy.log, cupy.ndarray, cupy.cuda = machine.log, ndarray, types.SimpleNamespace()
    _offer_arrays(cupy, machine)
    _offer_kernels(cupy, machine, edit, itertools.count(1) if shuffled else itertools.repeat(0))
    _offer_streams(cupy, machine)
    _offer_devices(cupy, machine, model)
    return cupy


def _offer_arrays(cupy, machine):
    offered = _offering(cupy)

    @offered
    def empty(shape, dtype):
        return machine.allocate(shape, dtype)

    @offered
    def zeros(shape, dtype):
        array = empty(shape, dtype)
        array._data[...] = 0
        return array

    @offered
    def asarray(a):
        array = empty(a.shape, a.dtype)
        array.set(a)
        return array

    @offered
    def asnumpy(a):
        machine.note("download", a._data.nbytes)
        return a._data.copy()

    @offered
    def copyto(dst, src):
        dst[:] = src

    @offered
    def matmul(x1, x2, /, out=None):
        out = out or empty((*x1.shape[:-1], x2.shape[-1]), x1.dtype)
        arrays = [array._data for array in (x1, x2, out)]
        # Otherwise CuPy would allocate a copy, which the plan's peak does not count.
        assert all(array.flags.c_contiguous and array.dtype == x1.dtype for array in arrays)
        assert not any(np.may_share_memory(out._data, factor) for factor in arrays[:2])
        machine.note("matmul", out._data.size * x1.shape[-1], sum(array.nbytes for array in arrays))
        if machine.mode != "idle":
            np.matmul(*arrays)
        return out


def _offer_kernels(cupy, machine, edit, seeds):
    offered, mode = _offering(cupy), machine.mode

    @offered
    class RawKernel:
        def __init__(self, source, options, name):
            self._name, self._types, self._device = name, parameter_types(source, name), machine.current.device
            self._built = mode != "idle" and host.build(source, options, mode)
            self._number = host.kernel_names(source).index(name)
            entry = np.complex128 if "-DREAL=double" in options else np.complex64
            self._dtypes = [(_PARAMETER_TYPES | {"Complex*": entry}).get(kind, np.int64) for kind in self._types]
            bound = re.search(rf"__launch_bounds__\((\w+).*\n{name}\(", source)[1]
            self._most_threads = int(re.search(rf"{bound} ?= ?(\d+)", source + " ".join(options))[1])
            self.max_dynamic_shared_size_bytes = _DEFAULT_SHARED_BYTES

        def __call__(self, grid, block, args, *, shared_mem=0):
            (threads,) = block
            assert 1 <= grid[0] < 1 << 31 and 1 <= grid[1] <= 65535 and len(grid) == 2
            assert threads % 32 == 0 and threads <= self._most_threads <= 1024
            assert shared_mem <= self.max_dynamic_shared_size_bytes <= _MOST_SHARED_BYTES
            assert self._device == machine.current.device
            for argument, kind, dtype in zip(args, self._types, self._dtypes, strict=True):
                assert isinstance(argument, ndarray if kind.endswith("*") else np.generic)
                assert argument.dtype == dtype and (kind == "Word" or argument._data.flags.c_contiguous)
            plain = [each._data if isinstance(each, ndarray) else int(each) for each in args]
            widths = tuple(8 if isinstance(each, ndarray) else each.itemsize for each in args)
            words = [each for each in plain if isinstance(each, int)]

            def run():
                how = grid, threads, shared_mem, next(seeds), plain
                traffic = host.launch(self._built, mode, self._number, *how) if self._built else None
                return Launched(self._name, traffic, widths, grid[0] * grid[1] * threads, words)

            if machine.current.captured is None:
                machine.log.append(run())
            else:
                machine.current.captured.append(run)

    @offered
    class RawModule:
        def __init__(self, code=None, *, options=()):
            self._source, self._options = edit(code), options

        def get_function(self, name):
            return RawKernel(self._source, self._options, name)


def _offer_streams(cupy, machine):
    offered = _offering(cupy.cuda)

    @offered
    class Graph:
        def __init__(self, launches):
            self._launches, self._device = launches, machine.current.device

        def launch(self):
            assert self._device == machine.current.device
            machine.note("graph", [run() for run in self._launches])

    @offered
    class Stream:
        def __init__(self, non_blocking=False):
            self._is_current = False

        def __enter__(self):
            self._is_current = True
            return self

        def __exit__(self, *args):
            assert machine.current.captured is None
            self._is_current = False

        def begin_capture(self):
            assert self._is_current and machine.current.captured is None
            machine.current.captured = []

        def end_capture(self):
            launches, machine.current.captured = machine.current.captured, None
            return Graph(launches)


def _offer_devices(cupy, machine, model):
    offered, current, (attributes, (major, minor)) = _offering(cupy.cuda), machine.current, model

    def pool():
        return machine.pools[current.device]

    @offered
    class Device:
        id = None

        def __init__(self, device=None):
            assert device is None or 0 <= device < len(machine.pools)
            self.id = current.device if device is None else device

        def __enter__(self):
            self._before, current.device = current.device, self.id
            return self

        def __exit__(self, *args):
            current.device = self._before

        def synchronize(self):
            machine.note("synchronize")

    @offered
    class MemoryPool:
        def free_bytes(self):
            return pool().free_bytes()

        def total_bytes(self):
            return pool().total_bytes()

        def free_all_blocks(self):
            pool().free_all_blocks()

        def get_limit(self):
            return pool().limit

        def set_limit(self, size=None):
            pool().limit = size

    cupy.get_default_memory_pool = lambda: MemoryPool()
    cupy.cuda.runtime = types.SimpleNamespace(
        getDeviceCount=lambda: len(machine.pools),
        memGetInfo=lambda: (pool().capacity - pool().total_bytes(), pool().capacity),
        getDeviceProperties=lambda device: {"name": b"host stand-in", "major": major, "minor": minor},
        deviceGetAttribute=lambda attrib, device: dict(zip(ATTRIBUTES.values(), attributes, strict=True))[attrib],
        deviceGetPCIBusId=lambda device: f"0000:{device:02x}:00.0",
        driverGetVersion=lambda: 0,
        runtimeGetVersion=lambda: 0,
        **ATTRIBUTES,
    )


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
