"""What the CPU's two kernels share: maps and forms read from `code`, scales, and multiplying by powers of i."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpurw.backends.cpu.simd import add, load_four, swap_parts, times_parts
from gpurw.backends.encoding import SCALE_BIAS, TABLE
from gpurw.compiling.kernels import helper
from gpurw.gf2.words import count_ones, lowest_one

Words = NDArray[np.int64]
Entries = NDArray[Any]

PATTERN_ENTRIES = 128


class Tables(NamedTuple):
    """Where the tables are, and the powers of two by which they are scaled."""

    entries: Entries
    directory: Words
    scales: NDArray[np.int32]


class Share(NamedTuple):
    """One thread's part of the work on a batch."""

    members: int
    part: int
    parts: int


@helper
def items_of(share: Share, items_a_member: int) -> tuple[int, int]:
    """The first item of this part, and the first of the next."""
    items = share.members * items_a_member
    return items * share.part // share.parts, items * (share.part + 1) // share.parts


@helper
def fill_span(table: Words, code: Words, start: int, bits: int) -> None:
    """table[p] = the sum of the columns `code[start:]` that p selects."""
    table[0] = 0
    for bit in range(bits):
        for p in range(1 << bit):
            table[(1 << bit) + p] = table[p] ^ code[start + bit]


@helper
def select(code: Words, start: int, selection: int) -> int:
    total = 0
    while selection:
        total ^= code[start + lowest_one(selection)]
        selection &= selection - 1
    return total


@helper
def form_value(code: Words, rows: int, signs: int, vector: int) -> int:
    """`Form.value`, not yet taken modulo 4."""
    total, rest = 2 * count_ones(vector & signs), vector
    while rest:
        total += count_ones(code[rows + lowest_one(rest)] & vector)
        rest &= rest - 1
    return total


@helper
def address_of(tables: Tables, table: int, member: int) -> int:
    return tables.directory[table, TABLE.address] + member * tables.directory[table, TABLE.stride]


@helper
def inverse_scale(tables: Tables, table: int, member: int) -> float:
    first = tables.scales[tables.directory[table, TABLE.first_scale], member]
    second = tables.scales[tables.directory[table, TABLE.second_scale], member]
    return math.ldexp(1.0, int((SCALE_BIAS - first if first else 0) + (SCALE_BIAS - second if second else 0)))


@helper
def record_scale(tables: Tables, table: int, member: int, share: Share, parts: Entries) -> None:
    """Record the largest real or imaginary part of the four entries `parts`; in a spare row if threads share them."""
    scales, row = tables.scales, table if share.parts == 1 else len(tables.directory) + share.part
    largest = 0.0
    for i in range(4):
        largest = max(largest, abs(parts[i].real), abs(parts[i].imag))
    if largest > 0:
        limit = 60 if parts.itemsize == 8 else 500  # Two scales together must stay in the range of the type.
        scales[row, member] = max(scales[row, member], min(max(math.frexp(largest)[1], -limit), limit) + SCALE_BIAS)


@helper
def turned(value: complex, turns: int) -> complex:
    """value * i^turns."""
    value = complex(-value.imag, value.real) if turns & 1 else value
    return -value if turns & 2 else value


@helper
def fill_patterns(patterns: Entries, scale: float, lane_turns: int) -> None:
    """The 16 ways to turn four entries: pattern 4 t + s multiplies entry l by scale * i^(t + 2 s.l + l's own turns).

    `lane_turns` holds those in two bits each. A pattern is the two vectors that `times_pattern` needs.
    """
    for pattern in range(16):
        for lane in range(4):
            turns = (pattern >> 2) + 2 * count_ones(pattern & lane) + (lane_turns >> 2 * lane)
            factor = turned(complex(scale, 0.0), turns)
            patterns[8 * pattern + lane] = complex(factor.real, factor.real)
            patterns[8 * pattern + 4 + lane] = complex(-factor.imag, factor.imag)


@helper
def times_pattern(four: Any, patterns: Entries, pattern: int) -> Any:
    at = 8 * (pattern & 15)
    return add(times_parts(four, load_four(patterns, at)), times_parts(swap_parts(four), load_four(patterns, at + 4)))
