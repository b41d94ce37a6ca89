"""The CUDA backend for large tables: the kernels of tables.cu, and cuBLAS through `cupy.matmul`.

Everything is queued on the current stream. The host waits only at the end of a run, to fetch the result.
"""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpurw.backends.arena import Arena
from gpurw.backends.cuda import source
from gpurw.backends.cuda.devices import require_cupy
from gpurw.backends.cuda.source import DIALECT, THREADS, Kernels, compiler_options, reported
from gpurw.backends.cuda.speeds import MOST_SIDE_BITS
from gpurw.backends.cuda.walks import MergeRecord, thread_bits_of_pass
from gpurw.backends.cuda.weights import DeviceWeights
from gpurw.backends.encoding import Call, Merges, TilePass, encode
from gpurw.backends.engine import Setup
from gpurw.errors import BackendError
from gpurw.program.layout import Layout
from gpurw.program.recipe import Members
from gpurw.program.steps import Product, Program

_MOST_BLOCKS_AT = MergeRecord._fields.index("most_blocks")
_PASS_BLOCKS, _MERGE_BLOCKS = 3, 8
"""For each multiprocessor: what it holds at once. Merges take twice that, and then round down to a power of two."""


class CupyRunner:
    """Keeps what `make` gives on the device where it began, and turns CuPy's failures into ours."""

    def __init__(self, make: Callable[..., Any], program: Program, layout: Layout, setup: Setup) -> None:
        cupy = require_cupy(setup.device)
        with reported():
            self._cupy, self._device = cupy, cupy.cuda.Device(setup.device).id
            with cupy.cuda.Device(self._device):
                self._inner: Any = make(cupy, program, layout, setup)

    def run(self, weights: NDArray[np.complex128], tick: Callable[[float], None], seeds: Any = None) -> tuple[Any, Any]:
        return self._on_device(lambda quiet: self._inner.run(weights, quiet, seeds), tick)

    def run_members(self, batch: Members, tick: Callable[[float], None]) -> tuple[Any, Any]:
        return self._on_device(lambda quiet: self._inner.run_members(batch, quiet), tick)

    def skip_to(self, stage: int) -> None:
        self._inner.first_stage = stage

    def _on_device(self, work: Callable[[Any], tuple[Any, Any]], tick: Callable[[float], None]) -> tuple[Any, Any]:
        with reported(), self._cupy.cuda.Device(self._device):
            result = work(lambda _: None)  # Calls return before their work is done, so they show no progress.
        tick(1.0)
        return result


class DeviceArena(Arena):
    def __init__(self, cupy: Any, program: Program, layout: Layout, setup: Setup) -> None:
        if any(isinstance(step, Product) and max(step.shape) > MOST_SIDE_BITS for step in program.steps):
            raise BackendError(f"a product has a side of more than 2^{MOST_SIDE_BITS}, which cuBLAS cannot take")
        encoded = encode(program, setup.dtype.itemsize, DIALECT)
        super().__init__(cupy, program, layout.aligned(), encoded, setup.dtype, setup.batch)
        self._kernels = Kernels(cupy, compiler_options(setup.dtype, max(program.bits)))
        self._directory, self._exponents = cupy.asarray(self.directory), cupy.empty(setup.batch, np.int64)
        self._tables = self.entries, cupy.asarray(encoded.code), self._directory, self.scales, setup.batch
        self._weights = DeviceWeights(cupy, self._kernels, setup.batch, self._exponents)
        runtime = cupy.cuda.runtime
        self._processors = runtime.deviceGetAttribute(runtime.cudaDevAttrMultiProcessorCount, cupy.cuda.Device().id)
        self._commonest_calls = encoded.stages.get(max([1, *encoded.stages]))
        self._full_runs, self._graphs = 0, dict[int, Any]()

    def to_host(self, array: Any) -> Any:
        return self.xp.asnumpy(array)

    def run_members(self, batch: Members, tick: Callable[[float], None]) -> tuple[Any, Any]:
        members, result = len(batch.bits), self.program.result
        self._weights.make(batch, self.varying_leaves())
        self.run_steps(batch.constants, members, tick)
        self._kernels.for_each_member(
            "add_scales", members, self._directory, self.scales, self.batch, members, result, self._exponents
        )
        return self._weights.finished(batch, self.to_host(self.table(result, members)))

    def call_all(self, calls: list[Call], members: int, tick: Callable[[float], None], share: float) -> None:
        """From the second full batch on, launches that follow one another are one graph. CuPy cannot capture cuBLAS."""
        is_full = calls is self._commonest_calls and members == self.batch
        self._full_runs += is_full
        for number, (is_product, group) in enumerate(itertools.groupby(calls, lambda call: isinstance(call, Product))):
            run = list(group)
            if is_product or len(run) < 2 or not is_full or self._full_runs < 2:
                super().call_all(run, members, tick, share)
                continue
            if number not in self._graphs:
                with self.xp.cuda.Stream(non_blocking=True) as stream:
                    stream.begin_capture()
                    try:
                        super().call_all(run, members, tick, share)
                    finally:
                        graph = stream.end_capture()
                self._graphs[number] = graph
            self._graphs[number].launch()

    def _blocks(self, members: int, for_each_processor: int) -> tuple[int, int]:
        """The most blocks for one member, and the members at a time. Threads find their places once, so few is best."""
        rows = min(members, source.MOST_BLOCKS)
        return max(1, min(source.MOST_BLOCKS, for_each_processor * self._processors) // rows), rows

    def _launch(self, name: str, grid: tuple[int, int], threads: int, *words: int, shared: int) -> None:
        """`shared` is in entries."""
        self._kernels.launch(name, grid, threads, *self._tables, *words, shared=shared * self.entries.dtype.itemsize)

    def merge(self, call: Merges, members: int) -> None:
        threads, (most, rows) = min(THREADS, 1 << call.most_term_bits), self._blocks(members, _MERGE_BLOCKS)
        blocks = int(self.encoded.code[call.start + _MOST_BLOCKS_AT]) if call.merges == 1 else 1
        grid = min(blocks, 1 << most.bit_length() - 1), rows
        self._launch("direct_merges", grid, threads, members, call.start, call.merges, shared=threads)

    def tile_pass(self, call: TilePass, members: int) -> None:
        tiles, (most, rows) = 1 << call.bits - call.tile_bits, self._blocks(members, _PASS_BLOCKS)
        each, threads = -(-tiles // most), 1 << thread_bits_of_pass(call.tile_bits)
        grid = -(-tiles // each), rows
        self._launch("tile_pass", grid, threads, members, call.start, each, shared=1 << call.tile_bits)

    def multiply(self, left: Any, right: Any, target: Any) -> None:
        self.xp.matmul(left, right, out=target)
