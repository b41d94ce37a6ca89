"""One amplitude, by sweeping fused blocks over the state vector in double precision.

A *stage* is as many blocks as act within one tile's wires. Each tile is copied to a buffer that fits the cache, with
two wires that the stage does not mix lowest, so that every block works on whole vectors.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpurw.backends.cpu import simd
from gpurw.backends.cpu.team import Team, aligned
from gpurw.backends.cpu.tools import Entries, Words, fill_span, select
from gpurw.compiling.kernels import helper, kernel
from gpurw.gf2.linear import low_mask, set_bits
from gpurw.gf2.words import count_ones
from gpurw.program.fusion import Blocks

TILE_BITS = 14
"""A quarter of a megabyte, which stays in the second cache."""
_LANE_BITS, _RUN_BITS = 2, 7
_NANOSECONDS_A_BLOCK, _NANOSECONDS_A_STAGE, _NANOSECONDS_FRESH = 1.0, 5.0, 8.0
"""For each entry, on one core of the machine that the CPU's costs describe. Checked on circuits of 15 to 24 qubits."""


class Stage(NamedTuple):
    """The tiles are at `base` plus each sum of the `outer` wires. Other wires are still 0, or already at their bits."""

    blocks: Words
    order: list[int]  # the tile's wires, as the buffer has them
    outer: list[int]
    base: int

    @property
    def entries(self) -> int:
        return 1 << len(self.order) + len(self.outer)


class Sweep:
    def __init__(self, blocks: Blocks, bits: Sequence[int]) -> None:
        """`bits` are those of the circuit's first wires. The others end in 0."""
        self._blocks = blocks
        self._index = sum(bit << place for bit, place in zip(bits, blocks.places, strict=False))
        self._stages = _stages(blocks, self._index)

    def seconds(self, threads: int) -> float:
        total = _NANOSECONDS_FRESH * max(stage.entries for stage in self._stages)
        for stage in self._stages:
            each = _NANOSECONDS_A_STAGE + _NANOSECONDS_A_BLOCK * len(stage.blocks)
            total += each * stage.entries / min(threads, 1 << len(stage.outer))
        return 1e-9 * total

    def amplitude(self, threads: int, tick: Callable[[float], None]) -> complex:
        blocks, team, state = self._blocks, Team(threads), np.zeros(1 << self._blocks.wires, complex)
        state[0], buffers = 1, dict[int, Entries]()
        for stage in self._stages:
            order, outer = (1 << np.array(wires, np.int64) for wires in (stage.order, stage.outer))
            own = blocks.masks[stage.blocks], blocks.matrices[stage.blocks], blocks.is_dense[stage.blocks]
            addresses = np.sort(order)
            given = state, stage.base, outer, addresses, 1 << np.argsort(order), *own

            def run(part: int, parts: int, given: tuple[Any, ...] = given) -> None:
                if part not in buffers:
                    buffers[part] = aligned((1 << min(TILE_BITS, blocks.wires)) + 16, complex)
                _run_stage(*given, buffers[part], np.empty((2, 1 << _RUN_BITS), np.int64), part, parts)

            team.share(run, min(1 << len(outer), team.parts_for(stage.entries * len(stage.blocks))))
            tick(len(stage.blocks) / len(blocks.masks))
        return complex(state[self._index]) * blocks.factor


def _stages(blocks: Blocks, index: int) -> list[Stage]:
    touched, tile_bits = blocks.masks[:, 0] | blocks.masks[:, 1], min(TILE_BITS, blocks.wires)
    stage_of, mixed = np.full(len(touched), -1), np.zeros(len(touched), np.int64)
    count = _assign(touched, blocks.is_dense, low_mask(blocks.wires), tile_bits - _LANE_BITS, stage_of, mixed)
    members = np.split(np.argsort(stage_of, kind="stable"), np.cumsum(np.bincount(stage_of))[:-1])
    begun = np.bitwise_or.accumulate(mixed[:count]).tolist()
    unfinished = np.bitwise_or.accumulate(mixed[:count][::-1])[::-1].tolist()
    stages = []
    for own, active, before, after in zip(members, mixed[:count].tolist(), begun, unfinished, strict=True):
        alive = before & after & ~active
        passive = set_bits(alive) + set_bits(low_mask(blocks.wires) & ~alive & ~active)
        taken = max(_LANE_BITS, min(alive.bit_count(), tile_bits - active.bit_count()))
        order = passive[:taken] + set_bits(active)
        outside = ~sum(1 << wire for wire in order)
        stages.append(Stage(own, order, set_bits(alive & outside), index & outside & before & ~after))
    return stages


@kernel(interpretable=True)
def _assign(touched: Words, is_dense: NDArray[np.bool_], wires: int, most: int, stage_of: Words, mixed: Words) -> int:
    """Give each block its stage, and each stage the `most` wires or fewer that it mixes. Returns the stages."""
    stage = first = 0
    while first < len(touched):
        blocked = 0
        for i in range(first, len(touched)):
            if stage_of[i] >= 0:
                continue
            wider = mixed[stage] | touched[i] if is_dense[i] else mixed[stage]
            if touched[i] & blocked or count_ones(wider) > most:
                blocked |= touched[i]
                if blocked == wires:
                    break
            else:
                stage_of[i], mixed[stage] = stage, wider
        stage += 1
        while first < len(touched) and stage_of[first] >= 0:
            first += 1
    return stage


@kernel(interpretable=True)
def _run_stage(
    state: Entries, base: int, outer: Words, addresses: Words, slots: Words, masks: Words, matrices: Entries,
    is_dense: NDArray[np.bool_], buffer: Entries, runs: Words, part: int, parts: int,
) -> None:  # fmt: skip
    """The tile's wire `addresses[i]` is the buffer's `slots[i]`. Past the tile, the buffer has room for 16 entries."""
    size, low, tiles = 1 << len(slots), min(len(slots), _RUN_BITS), 1 << len(outer)
    fill_span(runs[0], addresses, 0, low)
    fill_span(runs[1], slots, 0, low)
    for tile in range(tiles * part // parts, tiles * (part + 1) // parts):
        start = base | select(outer, 0, tile)
        for high in range(size >> low):
            _copy(state, start | select(addresses, low, high), runs[0], buffer, select(slots, low, high), runs[1], low)
        for i in range(len(masks)):
            first = second = 0
            for bit in range(len(slots)):
                first |= slots[bit] if masks[i, 0] & addresses[bit] else 0
                second |= slots[bit] if masks[i, 1] & addresses[bit] else 0
            if is_dense[i]:
                _dense(buffer, size, first, second, matrices[i])
            else:
                _diagonal(buffer, size, first, second, matrices[i], _parities(start, masks[i, 0], masks[i, 1]))
        for high in range(size >> low):
            _copy(buffer, select(slots, low, high), runs[1], state, start | select(addresses, low, high), runs[0], low)


@helper
def _copy(source: Entries, at: int, steps: Words, target: Entries, to: int, target_steps: Words, bits: int) -> None:
    for i in range(np.uint64(1 << bits)):
        simd.store(target, to | target_steps[i], simd.load_one(source, at | steps[i]))


@helper
def _parities(index: int, first: int, second: int) -> int:
    return count_ones(index & first) & 1 | (count_ones(index & second) & 1) << 1


@helper
def _diagonal(buffer: Entries, size: int, first: int, second: int, matrix: Entries, outside: int) -> None:
    for i in range(16):
        row = outside ^ i >> 2 ^ _parities(i & 3, first, second)
        buffer[size + i] = matrix[row, row]
    for at in range(0, size, 4):
        four, factors = simd.load_four(buffer, at), simd.load_four(buffer, size + 4 * _parities(at, first, second))
        turned = simd.times_parts(simd.times_i(four), simd.imaginary_twice(factors))
        simd.store(buffer, at, simd.add(simd.times_parts(four, simd.real_twice(factors)), turned))


@helper
def _row(matrix: Entries, row: int, a: Any, b: Any, c: Any, d: Any) -> Any:
    """The real and the imaginary coefficients are summed apart, so that there is one product by i."""
    real, imaginary = simd.times_real(a, matrix[row, 0].real), simd.times_real(a, matrix[row, 0].imag)
    real, imaginary = _plus(real, b, matrix[row, 1].real), _plus(imaginary, b, matrix[row, 1].imag)
    real, imaginary = _plus(real, c, matrix[row, 2].real), _plus(imaginary, c, matrix[row, 2].imag)
    real, imaginary = _plus(real, d, matrix[row, 3].real), _plus(imaginary, d, matrix[row, 3].imag)
    return simd.add(real, simd.times_i(imaginary))


@helper
def _plus(total: Any, four: Any, factor: float) -> Any:
    return simd.add(total, simd.times_real(four, factor))


@helper
def _dense(buffer: Entries, size: int, first: int, second: int, matrix: Entries) -> None:
    at, skipped = 0, first | second | 3
    while at < size:
        a, b = simd.load_four(buffer, at), simd.load_four(buffer, at | first)
        c, d = simd.load_four(buffer, at | second), simd.load_four(buffer, at | first | second)
        simd.store(buffer, at, _row(matrix, 0, a, b, c, d))
        simd.store(buffer, at | first, _row(matrix, 1, a, b, c, d))
        simd.store(buffer, at | second, _row(matrix, 2, a, b, c, d))
        simd.store(buffer, at | first | second, _row(matrix, 3, a, b, c, d))
        at = ((at | skipped) + 1) & ~skipped
