"""A sweep on the CPU, for eight shots at a time.

An entry of a table is 16 real numbers: the real parts of eight shots, then their imaginary parts.
"""

from functools import cached_property, partial
from typing import Any

import numpy as np

from gpurw.backends.cpu.draws import (
    LANES,
    Block,
    Reals,
    Results,
    begin_block,
    chances,
    drawn_by,
    drawn_moves,
    end_block,
    frame_bytes,
    frame_seconds,
    half_angle,
    record_moves,
    slowness_of,
)
from gpurw.backends.cpu.eights import everywhere, load, square_root, store, where
from gpurw.backends.cpu.team import aligned
from gpurw.backends.shot_engine import BLOCK, Drawer, ShotWork, SweepEngine
from gpurw.compiling.kernels import helper, inlined, kernel
from gpurw.gf2.words import lowest_one, word_at
from gpurw.program import sweep as fields
from gpurw.program.sweep import ENTRY_SHIFT, LEAF_BIT, SIGN_BIT, Sweep, Words

_TABLES = 128
"""Their place in the working memory, which starts with the four weights of a step."""
_ENTRY, _WEIGHT = ENTRY_SHIFT - 4, LEAF_BIT | SIGN_BIT
SECONDS_A_TERM, _SECONDS_A_LEAF = 0.28e-9, 5e-9
"""For one shot on one Zen 3 core, set by hand from runs on cultivation and on coherent surface codes."""


@inlined
def _turned(real: Any, imaginary: Any, turns: int, zero: Any) -> tuple[Any, Any]:
    """Times i^turns."""
    if turns & 1:
        real, imaginary = zero - imaginary, real
    return (zero - real, zero - imaginary) if turns & 2 else (real, imaginary)


@inlined
def _read(memory: Reals, table: int, columns: Words, first: int, bits: int, at_one: int) -> tuple[Any, Any, Any, Any]:
    """The amplitude so far with the leaf at 0, and at 1 but for its turns: real and imaginary parts of each."""
    real = imaginary = other_real = other_imaginary = everywhere(memory, 0)
    term = 0
    for index in range(1, (1 << bits) + 1):
        place, other = table + (term >> _ENTRY), table + ((term ^ at_one) >> _ENTRY)
        real, imaginary = real + load(memory, place), imaginary + load(memory, place + 8)
        sign = everywhere(memory, 1 - ((term ^ at_one) & SIGN_BIT) // (SIGN_BIT // 2))
        other_real = other_real + sign * load(memory, other)
        other_imaginary = other_imaginary + sign * load(memory, other + 8)
        term ^= word_at(columns, first + lowest_one(index))
    return real, imaginary, other_real, other_imaginary


@inlined
def _product(memory: Reals, table: int, term: int) -> tuple[Any, Any]:
    place, weight = table + (term >> _ENTRY), term & _WEIGHT
    a, b, c, d = load(memory, place), load(memory, place + 8), load(memory, weight), load(memory, weight + 8)
    return a * c - b * d, a * d + b * c


@inlined
def _plus_product(real: Any, imaginary: Any, memory: Reals, table: int, term: int) -> tuple[Any, Any]:
    place, weight = table + (term >> _ENTRY), term & _WEIGHT
    a, b, c, d = load(memory, place), load(memory, place + 8), load(memory, weight), load(memory, weight + 8)
    return real + a * c - b * d, imaginary + a * d + b * c


@inlined
def _merge(memory: Reals, table: int, target: int, steps: Words, leaf: int, columns: Words) -> None:
    summed, first, second = (
        steps[leaf, fields.SUMMED_BITS],
        steps[leaf, fields.FIRST_SUMMED],
        steps[leaf, fields.SECOND_SUMMED],
    )
    start, term = steps[leaf, fields.COLUMNS] + steps[leaf, fields.READ_BITS] + 1, 0
    for index in range(1, (1 << steps[leaf, fields.WIDTH]) + 1):
        real, imaginary = _product(memory, table, term)
        if summed:
            real, imaginary = _plus_product(real, imaginary, memory, table, term ^ first)
        if summed > 1:
            real, imaginary = _plus_product(real, imaginary, memory, table, term ^ second)
            real, imaginary = _plus_product(real, imaginary, memory, table, term ^ first ^ second)
        store(memory, target, real)
        store(memory, target + 8, imaginary)
        target, term = target + 16, term ^ word_at(columns, start + lowest_one(index))


@inlined
def _set_weights(memory: Reals, cosine: Any, sine: Any, moved: int, turns: int) -> None:
    """The leaf's weights are the cosine and -i times the sine, and a move swaps them."""
    zero = everywhere(memory, 0)
    real, imaginary = where(moved, zero, cosine), where(moved, zero - sine, zero)
    for place in (0, SIGN_BIT):
        store(memory, place, real)
        store(memory, place + 8, imaginary)
    real, imaginary = _turned(where(moved, cosine, zero), where(moved, zero, zero - sine), turns, zero)
    store(memory, LEAF_BIT, real)
    store(memory, LEAF_BIT + 8, imaginary)
    store(memory, _WEIGHT, zero - real)
    store(memory, _WEIGHT + 8, zero - imaginary)


@helper
def _sweep(sweep: Sweep, memory: Reals, bits: Words, work: ShotWork, block: Block, count: int) -> None:
    """Record the moves of so many of the block's listed shots."""
    (steps, columns), zero, one = sweep, everywhere(memory, 0), everywhere(memory, 1)
    for first in range(0, count, LANES):
        table, target, used = _TABLES, _TABLES + (len(memory) - _TABLES) // 2, (1 << min(LANES, count - first)) - 1
        store(memory, table, one)
        store(memory, table + 8, zero)
        for leaf in range(len(steps)):
            (cosine, sine), moved = half_angle(work, block, first, leaf, bits, memory), 0
            kind, turns = steps[leaf, fields.KIND], steps[leaf, fields.TURNS]
            if kind != fields.STAYS:
                stay, move = cosine * cosine, sine * sine
                if kind == fields.READS:
                    start, read_bits = steps[leaf, fields.COLUMNS], steps[leaf, fields.READ_BITS]
                    a, b, c, d = _read(memory, table, columns, start, read_bits, steps[leaf, fields.READ_AT_ONE])
                    stay, move = chances(cosine, sine, (a, b), _turned(c, d, turns, zero))
                moved = drawn_moves(block, first, leaf, stay, move, memory)
                scale = one / square_root(where(moved, move, stay))  # So the amplitude so far keeps magnitude 1.
                cosine, sine = cosine * scale, sine * scale
            bits[2 * leaf] = moved
            _set_weights(memory, cosine, sine, moved, turns)
            _merge(memory, table, target, steps, leaf, columns)
            table, target = target, table
        for leaf in range(len(steps)):
            record_moves(work, block, first, leaf, bits[2 * leaf] & used)


@kernel(allocates=True)
def _fill(sweep: Sweep, memory: Reals, work: ShotWork, block: Block, results: Results, first: int, stop: int) -> None:
    """As `block_by_block`, since a block of a small circuit takes less time than three calls from Python."""
    bits = np.empty(2 * len(sweep.steps), np.int64)
    for start in range(first - first % BLOCK, stop, BLOCK):
        count = begin_block(work, block, start, first, stop)
        _sweep(sweep, memory, bits, work, block, count)
        end_block(work, block, results, count > 0)


class SweepInLanes(SweepEngine):
    name = "a sweep"

    @cached_property
    def seconds(self) -> float:
        slowness = slowness_of(LANES * self.load.setup.dtype.itemsize << self.sweep.width)
        own = slowness * SECONDS_A_TERM * self.sweep.multiplications() + _SECONDS_A_LEAF * len(self.sweep.steps)
        return own + frame_seconds(self.load)

    @property
    def worker_bytes(self) -> int:
        return (2 * LANES * self.load.setup.dtype.itemsize << self.sweep.width) + frame_bytes(self.load)

    def _start(self) -> Drawer:
        memory = aligned(_TABLES + (32 << self.sweep.width), np.finfo(self.load.setup.dtype).dtype)
        return partial(drawn_by, partial(_fill, self.sweep, memory))
