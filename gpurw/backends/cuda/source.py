"""The kernels' source, and compiling it."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib import resources
from typing import Any

import numpy as np

from gpurw.backends import lane_encoding
from gpurw.backends.cuda import shot_encoding, walks
from gpurw.backends.cuda.devices import first_line
from gpurw.backends.encoding import SCALE_BIAS, Dialect, TableRow
from gpurw.errors import BackendError, GpurwError, MemoryLimitError
from gpurw.gf2.words import MIXER
from gpurw.program.recipe import SWAPS

SHOT_KERNELS = "make_frames", "sweep_shots", "draw_leaf", "finish_frames", "pack_shots"
KERNELS = "direct_merges", "tile_pass", "add_scales", "make_weights", "side_by_side", *SHOT_KERNELS
TILE_BYTES = 1 << 16
"""All the shared memory that a block may have on sm_75, the oldest architecture supported."""
DIALECT = Dialect(TILE_BYTES, (32, 128), walks.merge_words, walks.pass_words)
"""Memory moves in sectors of 32 bytes, and best in whole lines of 128."""
THREADS, MEMBER_THREADS = 1 << walks.THREAD_BITS, 128
MOST_BLOCKS = 4096
"""Enough to fill any device many times over. Blocks loop over what is left."""
MOST_NARROW_BITS = 32


def kernel_source() -> str:
    """The records and constants of the encodings, then the files."""
    records = (*walks.ALIGNED_RECORDS, walks.Round, TableRow, *lane_encoding.RECORDS, shot_encoding.ShotRecord)
    constants = {name: getattr(lane_encoding, name) for name in ("LINE", "SINGLES", "BLOCKS", "SQUARES", "FRAME")}
    constants |= {"SCALE_BIAS": SCALE_BIAS, "SWAPS": SWAPS, "AT_ONCE": walks.AT_ONCE}
    constants |= {"MERGE_THREADS": THREADS, "PASS_THREADS": THREADS, "MEMBER_THREADS": MEMBER_THREADS}
    lines = ["typedef long long Word;", f"constexpr Word MIXER = {MIXER};"]
    lines += [f"constexpr int {name} = {value};" for name, value in (constants | shot_encoding.CONSTANTS).items()]
    for record in records:
        alignment = 16 if record in walks.ALIGNED_RECORDS else 8
        lines.append(f"struct alignas({alignment}) {record.__name__} {{ Word {', '.join(record._fields)}; }};")
    folder = resources.files("gpurw.backends.cuda")
    return "\n".join(
        lines + [(folder / f"{name}.cu").read_text() for name in ("numbers", "tables", "weights", "lanes", "shots")]
    )


def compiler_options(dtype: Any, bits: int = 0, *, real: bool = False) -> tuple[str, ...]:
    """`bits` are those of the largest table, and `real` is for the tables of lanes."""
    number, index = "double" if dtype == np.complex128 else "float", "unsigned" if bits <= MOST_NARROW_BITS else "Word"
    return "--std=c++17", f"-DREAL={number}", f"-DINDEX={index}", f"-DREAL_TABLES={int(real)}"


class Kernels:
    """On the current device. CuPy caches the compiled module, in memory and on disk."""

    def __init__(self, cupy: Any, options: tuple[str, ...]) -> None:
        module = cupy.RawModule(code=kernel_source(), options=options)
        self._functions = {name: module.get_function(name) for name in KERNELS}
        self._functions["tile_pass"].max_dynamic_shared_size_bytes = TILE_BYTES

    def launch(self, name: str, grid: tuple[int, int], threads: int, *arguments: Any, shared: int = 0) -> None:
        """Each argument is a device array, or an integer that the kernel takes as a Word."""
        converted = tuple(np.int64(each) if isinstance(each, int) else each for each in arguments)
        self._functions[name](grid, (max(32, threads),), converted, shared_mem=shared)

    def for_each_member(self, name: str, members: int, *arguments: Any) -> None:
        self.launch(name, (min(MOST_BLOCKS, -(-members // MEMBER_THREADS)), 1), MEMBER_THREADS, *arguments)


@contextmanager
def reported() -> Iterator[None]:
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


def check_libraries(cupy: Any) -> None:
    """CuPy loads NVRTC and cuBLAS only on first use, so a device alone proves little."""
    with reported():
        Kernels(cupy, compiler_options(np.complex128))
        matrices = cupy.zeros((2, 2, 2), np.complex128)
        cupy.matmul(matrices, matrices)
