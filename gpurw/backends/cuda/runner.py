"""The CUDA backend: the kernels of kernels.cu, and cuBLAS through `cupy.matmul`.

Everything is queued on one stream. The host waits only at the end of a run, to fetch the result.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import resources
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpurw.backends.arena import Arena
from gpurw.backends.cuda.devices import first_line, require_cupy
from gpurw.backends.encoding import Merges, TilePass, c_declarations, encode
from gpurw.backends.interface import Setup
from gpurw.errors import BackendError, GpurwError, MemoryLimitError
from gpurw.program.layout import Layout
from gpurw.program.steps import Program

TILE_BYTES = 1 << 16
"""All the shared memory that a block may have on sm_75, the oldest architecture supported."""
RUN_BYTES = (32, 128)
"""Memory moves in sectors of 32 bytes, and best in whole lines of 128."""
MERGE_THREADS, PASS_THREADS = 256, 256
MOST_BLOCKS = 4096
"""Enough to fill any device many times over. Blocks loop over what is left."""


def kernel_source() -> str:
    return c_declarations() + (resources.files("gpurw.backends.cuda") / "kernels.cu").read_text()


def compiler_options(dtype: Any) -> tuple[str, ...]:
    real = "double" if dtype == np.complex128 else "float"
    return "--std=c++17", f"-DREAL={real}", f"-DMERGE_THREADS={MERGE_THREADS}", f"-DPASS_THREADS={PASS_THREADS}"


@contextmanager
def _reported() -> Iterator[None]:
    """CuPy's failures as ours."""
    try:
        yield
    except GpurwError:
        raise
    except MemoryError as error:
        raise MemoryLimitError(f"the GPU is out of memory ({first_line(error)}); give a lower memory cap") from None
    except Exception as error:
        raise BackendError(
            f"CUDA failed ({type(error).__name__}: {first_line(error)}); 'gpurw doctor' checks the installation, "
            "which needs NVRTC and cuBLAS"
        ) from error


def _kernels(cupy: Any, dtype: Any) -> tuple[Any, Any]:
    """CuPy caches the compiled module, in memory and on disk."""
    module = cupy.RawModule(code=kernel_source(), options=compiler_options(dtype))
    tile_pass = module.get_function("tile_pass")
    tile_pass.max_dynamic_shared_size_bytes = TILE_BYTES
    return module.get_function("direct_merges"), tile_pass


def check_libraries(cupy: Any) -> None:
    """CuPy loads NVRTC and cuBLAS only on first use, so a device alone proves little."""
    with _reported():
        _kernels(cupy, np.dtype(np.complex128))
        matrices = cupy.zeros((2, 2, 2), np.complex128)
        cupy.matmul(matrices, matrices)


class CupyRunner:
    def __init__(self, program: Program, layout: Layout, setup: Setup) -> None:
        self._cupy, self._device = require_cupy(setup.device), setup.device
        with _reported(), self._cupy.cuda.Device(setup.device):
            self._arena = _DeviceArena(self._cupy, program, layout, setup.dtype, setup.batch)

    def run(self, weights: NDArray[np.complex128], tick: Callable[[float], None], seeds: Any = None) -> tuple[Any, Any]:
        with _reported(), self._cupy.cuda.Device(self._device):
            result = self._arena.run(weights, lambda _: None, seeds)  # Calls return before their work is done.
        tick(1.0)
        return result


class _DeviceArena(Arena):
    def __init__(self, cupy: Any, program: Program, layout: Layout, dtype: Any, batch: int) -> None:
        super().__init__(cupy, program, layout, encode(program, dtype.itemsize, TILE_BYTES, RUN_BYTES), dtype, batch)
        self._direct_merges, self._tile_pass = _kernels(cupy, dtype)
        self._tables = self.entries, cupy.asarray(self.encoded.code), cupy.asarray(self.directory), self.scales

    def to_host(self, array: Any) -> Any:
        return self.xp.asnumpy(array)

    def _launch(self, kernel: Any, blocks: int, threads: int, members: int, *words: int, shared: int = 0) -> None:
        """`blocks` and `threads` are for one member, and powers of two."""
        rows = min(members, MOST_BLOCKS)
        grid = min(blocks, 1 << ((MOST_BLOCKS // rows).bit_length() - 1)), rows
        arguments = *self._tables, *(np.int64(word) for word in (self.batch, members, *words))
        kernel(grid, (max(32, threads),), arguments, shared_mem=shared)

    def merge(self, call: Merges, members: int) -> None:
        threads = min(MERGE_THREADS, 1 << call.most_term_bits)
        blocks = max(1, (1 << self.program.bits[call.target]) // MERGE_THREADS) if call.merges == 1 else 1
        self._launch(self._direct_merges, blocks, threads, members, call.start, call.merges)

    def tile_pass(self, call: TilePass, members: int) -> None:
        size = 1 << call.tile_bits
        shared = size * self.entries.dtype.itemsize
        self._launch(
            self._tile_pass, (1 << call.bits) // size, min(PASS_THREADS, size), members, call.start, shared=shared
        )

    def multiply(self, left: Any, right: Any, target: Any) -> None:
        self.xp.matmul(left, right, out=target)
