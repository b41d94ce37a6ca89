"""The CPU backend: Numba kernels and BLAS, on threads of our own.

BLAS is held to one thread and its products are split among ours, since two pools would compete for the cores.
"""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import cache, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpurw.backends.arena import Arena
from gpurw.backends.cpu import fused_passes, merges, passes, products
from gpurw.backends.cpu.fusing import Sizes, fused
from gpurw.backends.cpu.team import Team, aligned
from gpurw.backends.encoding import Dialect, Encoded, Merges, TilePass, encode
from gpurw.backends.engine import Setup
from gpurw.program.layout import Layout
from gpurw.program.steps import Product, Program

SIZES = Sizes()
CACHED_ENTRIES = 1 << 18
"""A Program that needs no more than this runs whole on each thread, for a few batch members at a time."""


def prepared(program: Program, layout: Layout, setup: Setup) -> tuple[Layout, Encoded]:
    """For a `CpuArena`, with large steps fused."""
    steps, layout = fused(program, layout, setup.dtype.itemsize, SIZES)
    return layout.aligned(), encode(steps, setup.dtype.itemsize, Dialect(SIZES.tiles[0], SIZES.runs))


class NumpyRunner:
    """Runs one Program on batches of up to `batch` members."""

    def __init__(self, program: Program, layout: Layout, setup: Setup) -> None:
        dtype, batch, threads = setup.dtype, setup.batch, setup.threads
        layout, encoded = prepared(program, layout, setup)
        self._team = Team(threads)
        self._uses_blas = any(isinstance(step, Product) for step in program.steps)
        if batch >= threads and layout.entries(1) <= CACHED_ENTRIES and not program.stages:
            share = max(1, min(batch // threads, CACHED_ENTRIES // max(1, layout.varying_entries)))
            self._arenas = [CpuArena(program, layout, encoded, dtype, share, Team(1)) for _ in range(threads)]
        else:
            self._arenas = [CpuArena(program, layout, encoded, dtype, batch, self._team)]

    def skip_to(self, stage: int) -> None:
        self._arenas[0].first_stage = stage

    def run(self, weights: NDArray[np.complex128], tick: Callable[[float], None], seeds: Any = None) -> tuple[Any, Any]:
        """As `Arena.run`."""
        members, first, program = len(weights), self._arenas[0], self._arenas[0].program
        with single_threaded_blas() if self._uses_blas else nullcontext():
            if members <= first.batch:
                return first.run(weights, tick, seeds)
            results = (len(program.results),) if program.results else ()
            tables = np.empty((members, *results, 2 if results else 1 << program.bits[-1]), first.entries.dtype)
            exponents = np.empty((members, *results), np.int64)

            def run_share(part: int, parts: int) -> None:
                for start in range(part * first.batch, members, parts * first.batch):
                    chunk = slice(start, start + first.batch)
                    own_seeds = None if seeds is None else seeds[chunk]
                    tables[chunk], exponents[chunk] = self._arenas[part].run(weights[chunk], lambda _: None, own_seeds)

            self._team.share(run_share, len(self._arenas))
        tick(1.0)
        return tables, exponents


class CpuArena(Arena):
    def __init__(self, program: Program, layout: Layout, encoded: Encoded, dtype: Any, batch: int, team: Team) -> None:
        super().__init__(np, program, layout, encoded, dtype, batch, spare_rows=team.threads)
        self._team = team
        calls = encoded.constant_calls + encoded.varying_calls
        tile_bits = max((call.tile_bits for call in calls if isinstance(call, TilePass)), default=0)
        self._tiles = self.allocate(team.threads << max(tile_bits, 4), dtype).reshape(team.threads, -1)

    def allocate(self, entries: int, dtype: Any) -> Any:
        return aligned(entries, dtype)

    def merge(self, call: Merges, members: int) -> None:
        def task(part: int, parts: int) -> None:
            arguments = self.entries, self.encoded.code, call.start, call.merges, self.directory, self.scales
            merges.run_merges(*arguments, members, part, parts)

        self._share(task, members << call.most_term_bits if call.merges == 1 else 0, call.target)

    def tile_pass(self, call: TilePass, members: int) -> None:
        def task(part: int, parts: int) -> None:
            arguments = self.entries, self.encoded.code, call.start, self._tiles[part], self.directory, self.scales
            (fused_passes.run_fused_pass if call.is_fused else passes.run_pass)(*arguments, members, part, parts)

        self._share(task, members << call.bits, call.target)

    def _share(self, task: Callable[[int, int], None], work: int, target: int) -> None:
        parts = self._team.parts_for(work)
        self._team.share(task, parts)
        if parts > 1:
            measured = self.scales[len(self.directory) :]
            self.scales[target] = measured.max(axis=0)
            measured[:] = 0

    def multiply(self, left: Any, right: Any, target: Any) -> None:
        (rows, summed), columns = left.shape[2:], target.shape[3]
        parts = self._team.parts_for(target.size * max(summed, 8) // 8)
        is_flat = right.flags.c_contiguous and (left.flags.c_contiguous or left.nbytes <= SIZES.tiles[0])
        if (
            is_flat
            and summed <= products.LONGEST_SUM
            and rows > 1
            and columns * target.itemsize >= products.STRIP_BYTES
        ):
            arguments = left.ravel(), right.ravel(), target.ravel(), rows, summed, columns
            self._team.share(partial(products.run_product, *arguments), parts)
        else:
            self._multiply_by_blas(left, right, target, parts)

    def _multiply_by_blas(self, left: Any, right: Any, target: Any, parts: int) -> None:
        """Split along the first of members, groups and then the longer side of the matrices that divides well."""
        sides = (2, 3) if target.shape[2] >= target.shape[3] else (3, 2)
        axis = next(
            (a for a in (0, 1, *sides) if target.shape[a] % parts == 0 or target.shape[a] > 8 * parts), sides[0]
        )

        def task(part: int, parts: int) -> None:
            length = target.shape[axis]
            share = (slice(None),) * axis + (slice(length * part // parts, length * (part + 1) // parts),)
            factors = [
                factor if axis == summed or factor.shape[axis] < length else factor[share]
                for factor, summed in ((left, 3), (right, 2))
            ]
            np.matmul(factors[0], factors[1], out=target[share])

        self._team.share(task, parts)


@cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


_blas_lock = threading.Lock()
_blas_limits: list[Any] = []


def _forget_other_threads() -> None:
    """In a forked child, whose parent may have been in the middle of a run."""
    global _blas_lock
    _blas_lock = threading.Lock()
    if _blas_limits:
        _blas_limits[0].restore_original_limits()
        _blas_limits.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_other_threads)


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """The setting is the process's, so of runs that overlap, the last to end restores what the first found."""
    with _blas_lock:
        _blas_limits.append(_blas_limits[0] if _blas_limits else _blas().limit(limits=1))
    try:
        yield
    finally:
        with _blas_lock:
            limit = _blas_limits.pop()
            if not _blas_limits:
                limit.restore_original_limits()
