"""The CPU's kernel for members that run side by side. `lane_encoding` gives the layout of `code` and of the memory."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpurw.backends.cpu.lines import (
    has_strayed,
    larger,
    load,
    load_turned,
    minus,
    plus,
    plus_product,
    store,
    store_turned,
    times_parts,
    zeros,
)
from gpurw.backends.cpu.tools import Entries, Words
from gpurw.backends.lane_encoding import (
    FRAME,
    FRAMING,
    FRAMING_WORDS,
    HEAD,
    HEAD_WORDS,
    LINE,
    MERGING,
    MERGING_WORDS,
    MOVE,
    MOVE_WORDS,
    SINGLES,
    SQUARES,
    TERM,
    TERM_WORDS,
)
from gpurw.compiling.kernels import helper, kernel
from gpurw.gf2.words import count_ones, lowest_one, word_at

Numbers = NDArray[np.complex128]
_SPARE_LINE = 4 * LINE


class Lines(NamedTuple):
    """One thread's memory, as entries and as real numbers, and the address of its scratch lines."""

    memory: Entries
    reals: Entries
    scratch: int


@kernel
def run_lanes(
    lines: Lines, code: Words, leaves: Words, weights: Numbers, seed: int, seeds: Numbers, results: Words,
    tables: Numbers, exponents: Words,
) -> None:  # fmt: skip
    """Run the steps on `weights` (members, leaves, 2) and `seeds` (members, entries), a line's lanes at a time.

    It fills `tables` (members, results, entries) and `exponents` (members, results). Lanes that are left over repeat
    the last member.
    """
    reals, members, lanes = lines.reals, len(weights), LINE // lines.memory.itemsize
    for first in range(0, members, lanes):
        write_weights(lines, leaves, weights, first)
        for lane in range(lanes):
            for x in range(seeds.shape[1]):
                _write(lines, seed + x * LINE, lane, seeds[min(first + lane, members - 1), x])
        run_steps(lines, code)
        for lane in range(min(lanes, members - first)):
            for result in range(len(results)):
                exponents[first + lane, result] = reals[results[result, 1] // reals.itemsize + lane]
                for x in range(tables.shape[2]):
                    at = (results[result, 0] + x * LINE) // reals.itemsize + lane
                    tables[first + lane, result, x] = complex(reals[at], reals[at + lanes] if _is_complex(lines) else 0)


@helper
def write_weights(lines: Lines, leaves: Words, weights: Numbers, first: int) -> None:
    for lane in range(LINE // lines.memory.itemsize):
        member = min(first + lane, len(weights) - 1)
        for leaf in range(len(leaves)):
            for x in range(2):
                _write(lines, leaves[leaf] + x * LINE, lane, weights[member, leaf, x])


@helper
def _is_complex(lines: Lines) -> bool:
    return lines.memory.itemsize > lines.reals.itemsize


@helper
def _write(lines: Lines, address: int, lane: int, value: complex) -> None:
    at = address // lines.reals.itemsize + lane
    lines.reals[np.uint64(at)] = value.real
    if _is_complex(lines):
        lines.reals[np.uint64(at + LINE // lines.memory.itemsize)] = value.imag


@helper
def run_steps(lines: Lines, code: Words) -> None:
    memory, at = lines.memory, np.int64(0)
    while at < len(code):
        kind = word_at(code, at + HEAD.kind)
        if kind == FRAME:
            largest = _change_frame(memory, lines.scratch, code, at)
        elif kind == SINGLES:
            largest = _merge_one_by_one(memory, code, at)
        else:
            largest = _merge_in_fours(memory, code, at, kind == SQUARES)
        left, right = word_at(code, at + HEAD.left_exponents), word_at(code, at + HEAD.right_exponents)
        store(memory, word_at(code, at + HEAD.target_exponents), 0, plus(load(memory, left, 0), load(memory, right, 0)))
        if has_strayed(largest):
            store(memory, _SPARE_LINE, 0, largest)
            _rescale(lines, code[at + HEAD.target], code[at + HEAD.entries], code[at + HEAD.target_exponents])
        at += word_at(code, at + HEAD.length)


@helper
def _rescale(lines: Lines, table: int, entries: int, exponents: int) -> None:
    """Bring each lane's largest part, which the spare line holds, near 1."""
    memory, reals, most = lines.memory, lines.reals, 1020 if lines.reals.itemsize == 8 else 124
    for lane in range(LINE // memory.itemsize):
        shift = min(max(math.frexp(reals[_SPARE_LINE // reals.itemsize + lane])[1], -most), most)
        reals[exponents // reals.itemsize + lane] += shift
        _write(lines, _SPARE_LINE + LINE, lane, math.ldexp(1.0, -shift) * (1 + 1j))
    factors = load(memory, _SPARE_LINE, LINE)
    for offset in range(0, entries * LINE, LINE):
        store(memory, table, offset, times_parts(load(memory, table, offset), factors))


@helper
def _merge_in_fours(memory: Entries, code: Words, at: int, is_square: bool) -> Any:
    left, right, target = word_at(code, at + HEAD.left), word_at(code, at + HEAD.right), word_at(code, at + HEAD.target)
    at += HEAD_WORDS
    directions, count = word_at(code, at + MERGING.directions), word_at(code, at + MERGING.terms)
    has_phases, measures = word_at(code, at + MERGING.has_phases), word_at(code, at + MERGING.measures)
    step_1, step_2 = word_at(code, at + MERGING.operand_1), word_at(code, at + MERGING.operand_2)
    target_1, target_2 = word_at(code, at + MERGING.target_1), word_at(code, at + MERGING.target_2)
    moves = at + MERGING_WORDS
    terms, largest = moves + MOVE_WORDS * directions, zeros(memory)
    a = b = c = polar = np.int64(0)
    for block in range(1, (1 << directions) + 1):
        first = second = third = fourth = zeros(memory)
        if is_square:
            for k in range(count):
                i, j = _operands(code, terms, k, a, b)
                y, other = load(memory, right, j), load(memory, right, j ^ step_2)
                x = load(memory, left, i)
                first, third = plus_product(first, x, y), plus_product(third, x, other)
                x = load(memory, left, i ^ step_1)
                second, fourth = plus_product(second, x, y), plus_product(fourth, x, other)
        else:
            for k in range(count):
                i, j = _operands(code, terms, k, a, b)
                y = (
                    load_turned(memory, right, j, _turns(code, terms, k, polar))
                    if has_phases
                    else load(memory, right, j)
                )
                first = plus_product(first, load(memory, left, i), y)
                second = plus_product(second, load(memory, left, i ^ step_1), y)
                third = plus_product(third, load(memory, left, i ^ step_2), y)
                fourth = plus_product(fourth, load(memory, left, i ^ step_1 ^ step_2), y)
        store(memory, target, c, first)
        store(memory, target, c ^ target_1, second)
        store(memory, target, c ^ target_2, third)
        store(memory, target, c ^ target_1 ^ target_2, fourth)
        if measures:
            largest = larger(larger(larger(larger(largest, first), second), third), fourth)
        a, b, c, polar = _moved(code, moves, block, directions, (a, b, c, polar))
    return largest


@helper
def _operands(code: Words, terms: int, k: int, a: int, b: int) -> tuple[int, int]:
    return a ^ word_at(code, terms + TERM_WORDS * k + TERM.left), b ^ word_at(code, terms + TERM_WORDS * k + TERM.right)


@helper
def _turns(code: Words, terms: int, k: int, polar: int) -> int:
    return (word_at(code, terms + TERM_WORDS * k + TERM.turns) + 2 * LINE * count_ones(k & polar)) & 4 * LINE - 1


@helper
def _merge_one_by_one(memory: Entries, code: Words, at: int) -> Any:
    left, right, target = word_at(code, at + HEAD.left), word_at(code, at + HEAD.right), word_at(code, at + HEAD.target)
    at += HEAD_WORDS
    directions, count = word_at(code, at + MERGING.directions), word_at(code, at + MERGING.terms)
    moves = at + MERGING_WORDS
    terms, largest = moves + MOVE_WORDS * directions, zeros(memory)
    a = b = c = polar = np.int64(0)
    for block in range(1, (1 << directions) + 1):
        total = other = zeros(memory)
        for k in range(count):
            i, j = _operands(code, terms, k, a, b)
            y = load_turned(memory, right, j, _turns(code, terms, k, polar))
            total, other = other, plus_product(total, load(memory, left, i), y)  # So no term waits for the last.
        total = plus(total, other)
        store(memory, target, c, total)
        largest = larger(largest, total)
        a, b, c, polar = _moved(code, moves, block, directions, (a, b, c, polar))
    return largest


@helper
def _moved(code: Words, moves: int, block: int, directions: int, place: tuple[int, ...]) -> tuple[int, int, int, int]:
    if block >> directions:
        return 0, 0, 0, 0
    move = moves + MOVE_WORDS * lowest_one(block)
    return (
        place[0] ^ word_at(code, move + MOVE.left), place[1] ^ word_at(code, move + MOVE.right),
        place[2] ^ word_at(code, move + MOVE.target), place[3] ^ word_at(code, move + MOVE.polar),
    )  # fmt: skip


@helper
def _change_frame(memory: Entries, scratch: int, code: Words, at: int) -> Any:
    source, target = word_at(code, at + HEAD.left), word_at(code, at + HEAD.target)
    at += HEAD_WORDS
    count, size = word_at(code, at + FRAMING.tiles), word_at(code, at + FRAMING.slots)
    early, late = word_at(code, at + FRAMING.early), word_at(code, at + FRAMING.late)
    middle, quarter, largest = word_at(code, at + FRAMING.middle), size >> 2, zeros(memory)
    for tile in range(count):
        places = at + FRAMING_WORDS + 2 * size * tile
        for j in range(0, size, 4):
            a, b = _loaded(memory, source, code, places + j), _loaded(memory, source, code, places + j + 1)
            c, d = _loaded(memory, source, code, places + j + 2), _loaded(memory, source, code, places + j + 3)
            _store_four(memory, scratch, j * LINE, LINE, _butterflies((a, b, c, d), early))
        _transform(memory, scratch, size * LINE, middle)
        for j in range(quarter):
            a, b, c, d = _load_four(memory, scratch, j * LINE, quarter * LINE)
            a, c, b, d = _butterflies((a, c, b, d), late)
            _stored(memory, target, code, places + size + j, a)
            _stored(memory, target, code, places + size + j + quarter, b)
            _stored(memory, target, code, places + size + j + 2 * quarter, c)
            _stored(memory, target, code, places + size + j + 3 * quarter, d)
            largest = larger(larger(larger(larger(largest, a), b), c), d)
    return largest


@helper
def _loaded(memory: Entries, table: int, code: Words, place: int) -> Any:
    return load_turned(memory, table, word_at(code, place) >> 8, word_at(code, place) & 255)


@helper
def _stored(memory: Entries, table: int, code: Words, place: int, line: Any) -> None:
    store_turned(memory, table, word_at(code, place) >> 8, word_at(code, place) & 255, line)


@helper
def _load_four(memory: Entries, start: int, i: int, step: int) -> Any:
    return (
        load(memory, start, i),
        load(memory, start + step, i),
        load(memory, start + 2 * step, i),
        load(memory, start + 3 * step, i),
    )


@helper
def _store_four(memory: Entries, start: int, i: int, step: int, four: Any) -> None:
    store(memory, start, i, four[0])
    store(memory, start + step, i, four[1])
    store(memory, start + 2 * step, i, four[2])
    store(memory, start + 3 * step, i, four[3])


@helper
def _butterflies(four: Any, levels: int) -> Any:
    a, b, c, d = four
    if levels > 0:
        a, b, c, d = plus(a, b), minus(a, b), plus(c, d), minus(c, d)
    if levels > 1:
        a, b, c, d = plus(a, c), plus(b, d), minus(a, c), minus(b, d)
    return a, b, c, d


@helper
def _transform(memory: Entries, tile: int, size: int, bits: int) -> None:
    """Walsh-Hadamard butterflies on `bits` bits of the slots, from the third up, two at a time."""
    for bit in range(2, 2 + bits, 2):
        step = LINE << bit
        for quarter in range(0, size >> 2, LINE):
            i = quarter + 3 * (quarter & -step)
            _store_four(memory, tile, i, step, _butterflies(_load_four(memory, tile, i, step), 2 + bits - bit))
