"""Batches on the CPU, with the members side by side. Each thread runs the whole Program on members of its own."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from gpurw.backends.cpu.lanes import Lines, Numbers, run_lanes
from gpurw.backends.cpu.lines import write_signs
from gpurw.backends.cpu.team import Team, aligned
from gpurw.backends.cpu.weights import make_weights
from gpurw.backends.engine import Setup
from gpurw.backends.lane_encoding import FIRST_FREE_LINE, LINE, Places, encode_lanes, most_code_bytes
from gpurw.program.layout import Layout
from gpurw.program.recipe import Members
from gpurw.program.steps import Program

_BLOCK_BYTES = 1 << 18
"""Of the weights that a thread makes at a time, so that they are still in its cache when they are read."""
_BLOCKS_A_THREAD = 4
"""Threads take blocks as they become free, since one may be slower than another."""


def table_bytes(program: Program, layout: Layout, threads: int) -> int:
    weights = max(_BLOCK_BYTES, 32 * program.leaves * LINE // 4)
    return threads * (LINE * Places(program, layout).lines + weights) + most_code_bytes(program)


class LaneRunner:
    def __init__(self, program: Program, layout: Layout, setup: Setup) -> None:
        self._encoded, self._dtype = encode_lanes(program, layout), setup.table_dtype
        self._varies, self._is_reverse = np.array(program.varies[: program.leaves]), bool(program.results)
        self._team = Team(setup.threads)
        self._lines: dict[int, Lines] = {}

    def run(self, weights: Numbers, tick: Callable[[float], None], seeds: Any = None) -> tuple[Any, Any]:
        """As `Arena.run`."""
        seeds = np.zeros((len(weights), 0), complex) if seeds is None else np.ascontiguousarray(seeds, complex)

        def block(lines: Lines, members: slice, tables: Any, exponents: Any) -> None:
            varying = np.ascontiguousarray(weights[members][:, self._varies], complex)
            self._run(lines, varying, seeds[members], tables, exponents)

        return self._in_blocks(len(weights), weights[0, ~self._varies], block, tick)

    def run_members(self, batch: Members, tick: Callable[[float], None]) -> tuple[Any, Any]:
        def block(lines: Lines, members: slice, tables: Any, exponents: Any) -> None:
            count, angles = len(tables), batch.angles if len(batch.angles) == 1 else batch.angles[members]
            weights = np.empty((count, batch.recipe.leaves, 2), complex)
            factors, shifts = np.empty(count, complex), np.empty(count, np.int64)
            make_weights(batch.recipe, batch.bits[members], angles, weights, factors, shifts)
            self._run(lines, weights, np.zeros((count, 0), complex), tables, exponents)
            tables *= factors[:, None, None]
            exponents += shifts[:, None]

        return self._in_blocks(len(batch.bits), batch.constants, block, tick)

    def _run(self, lines: Lines, weights: Numbers, seeds: Numbers, tables: Any, exponents: Any) -> None:
        encoded = self._encoded
        code = encoded.code[encoded.constant_words :]
        run_lanes(lines, code, encoded.varying_leaves, weights, encoded.seed, seeds, encoded.results, tables, exponents)

    def _in_blocks(
        self, members: int, constants: Numbers, block: Callable[..., None], tick: Callable[[float], None]
    ) -> tuple[Any, Any]:
        encoded, lanes, threads = self._encoded, LINE // self._dtype.itemsize, self._team.threads
        tables = np.empty((members, len(encoded.results), encoded.result_entries), complex)
        exponents = np.empty(tables.shape[:2], np.int64)
        most = _BLOCK_BYTES // (32 * max(1, len(encoded.varying_leaves)))
        size = lanes * max(1, min(most, members // (_BLOCKS_A_THREAD * threads)) // lanes)
        starts = itertools.count(0, size)

        def work(part: int, _parts: int) -> None:
            while (start := next(starts)) < members:
                own = slice(start, start + size)
                block(self._started(part, constants), own, tables[own], exponents[own])

        self._team.share(work, min(threads, -(-members // size)))
        tick(1.0)
        return (tables, exponents) if self._is_reverse else (tables[:, 0], exponents[:, 0])

    def _started(self, part: int, constants: Numbers) -> Lines:
        """A thread's memory, with the constant tables in it."""
        if part not in self._lines:
            encoded, dtype = self._encoded, self._dtype
            memory = aligned(encoded.lines * LINE // dtype.itemsize, dtype)
            lines = Lines(memory, memory.view(np.finfo(dtype).dtype), encoded.scratch)
            memory[: FIRST_FREE_LINE * LINE // dtype.itemsize] = 0
            write_signs(lines.reals)
            run_lanes(
                lines, encoded.code[: encoded.constant_words], encoded.constant_leaves,
                np.ascontiguousarray(constants[None], complex), 0, np.zeros((1, 0), complex), encoded.results[:0],
                np.zeros((1, 0, 0), complex), np.zeros((1, 0), np.int64),
            )  # fmt: skip
            self._lines[part] = lines
        return self._lines[part]
