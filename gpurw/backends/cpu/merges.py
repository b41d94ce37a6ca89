"""The CPU's kernel for direct merges. `encoding` gives the layout of `code`.

Results are made in rows of up to 2^`_ROW_BITS`, four at a time. Within a row the operands' indices come from small
tables; from one term of the sum to the next they change by a Gray code, one column at a time.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpurw.backends.cpu.simd import (
    add,
    gather_four,
    imaginary_twice,
    larger_parts,
    load_four,
    real_twice,
    store,
    times_parts,
)
from gpurw.backends.cpu.tools import (
    PATTERN_ENTRIES,
    Entries,
    Share,
    Tables,
    Words,
    address_of,
    fill_patterns,
    fill_span,
    inverse_scale,
    items_of,
    record_scale,
    select,
    times_pattern,
    turned,
)
from gpurw.backends.encoding import MERGE, MERGE_HEADER
from gpurw.compiling.kernels import helper, kernel
from gpurw.gf2.words import count_ones, lowest_one

_ROW_BITS = 8


class _Scratch(NamedTuple):
    """`spare` holds three vectors: the largest parts so far, and the two operands' inverse scales."""

    groups: Words
    patterns: Entries
    spare: Entries


@kernel(allocates=True, interpretable=True)
def run_merges(
    entries: Entries, code: Words, start: int, count: int, directory: Words, scales: NDArray[np.int32],
    members: int, part: int, parts: int,
) -> None:  # fmt: skip
    """Run `count` merges. With several `parts`, this one takes a share of the rows and measures into a spare row."""
    groups = np.empty((2, 1 << (_ROW_BITS - 2)), np.int64)
    scratch = _Scratch(groups, np.empty(PATTERN_ENTRIES, entries.dtype), np.empty(12, entries.dtype))
    fill_patterns(scratch.patterns, 1.0, 0)
    for _ in range(count):
        _merge(Tables(entries, directory, scales), code, start, Share(members, part, parts), scratch)
        start += MERGE_HEADER + 3 * (code[start + MERGE.bits] + code[start + MERGE.summed])


@helper
def _merge(tables: Tables, code: Words, start: int, share: Share, scratch: _Scratch) -> None:
    target, bits, summed = code[start + MERGE.target], code[start + MERGE.bits], code[start + MERGE.summed]
    operands, spare = (code[start + MERGE.left], code[start + MERGE.right]), scratch.spare
    row_bits = min(bits, _ROW_BITS)
    length, rows = 1 << row_bits, 1 << (bits - row_bits)
    for side in range(2):
        fill_span(scratch.groups[side], code, start + MERGE_HEADER + side * (bits + summed) + 2, row_bits - 2)
    first, last = items_of(share, rows)
    for member in range(first // rows, (last + rows - 1) // rows):
        for side in range(2):
            scale = inverse_scale(tables, operands[side], member)
            for lane in range(4):
                spare[lane], spare[4 + 4 * side + lane] = 0, complex(scale, scale)
        left = tables.entries[address_of(tables, operands[0], member) :]
        right = tables.entries[address_of(tables, operands[1], member) :]
        for row in range(max(first - member * rows, 0), min(last - member * rows, rows)):
            out = tables.entries[address_of(tables, target, member) + row * length :]
            _merge_row(left, right, out, code, start, row << row_bits, length, scratch)
        record_scale(tables, target, member, share, spare)


@helper
def _merge_row(
    left: Entries, right: Entries, out: Entries, code: Words, start: int, z: int, length: int, scratch: _Scratch
) -> None:
    """The `length` results from position `z` on, into `out`."""
    groups, patterns, spare = scratch
    bits, summed, left_columns = code[start + MERGE.bits], code[start + MERGE.summed], start + MERGE_HEADER
    right_columns, form = left_columns + bits + summed, left_columns + 2 * (bits + summed)
    a = code[start + MERGE.left_offset] ^ select(code, left_columns, z)
    b = code[start + MERGE.right_offset] ^ select(code, right_columns, z)
    largest, left_scale, right_scale = load_four(spare, 0), load_four(spare, 4), load_four(spare, 8)
    for j in range(np.uint64(length)):
        out[j] = 0
    polar = turns = 0
    for k in range(1, (1 << summed) + 1):
        if length < 4:
            for j in range(length):
                first = left[a ^ (j and code[left_columns])] * spare[4].real
                second = right[b ^ (j and code[right_columns])] * spare[8].real
                out[j] += turned(first * second, turns + 2 * (j & polar))
                spare[j] = out[j]
        else:
            left_1, left_2 = code[left_columns], code[left_columns + 1]
            right_1, right_2 = code[right_columns], code[right_columns + 1]
            for group in range(np.uint64(length >> 2)):
                x = times_parts(gather_four(left, a ^ groups[0, group], left_1, left_2), left_scale)
                y = times_parts(gather_four(right, b ^ groups[1, group], right_1, right_2), right_scale)
                j = 4 * int(np.int64(group))
                pattern = 4 * (turns + 2 * count_ones(j & polar)) + (polar & 3)
                total = add(load_four(out, j), times_parts(real_twice(x), times_pattern(y, patterns, pattern)))
                store(out, j, add(total, times_parts(imaginary_twice(x), times_pattern(y, patterns, pattern + 4))))
        if k < 1 << summed:
            bit = bits + lowest_one(k)
            flipped = code[form + bit]
            turns += (flipped >> bit & 1) + 2 * ((code[start + MERGE.signs] >> bit) + count_ones(flipped & z))
            z, polar = z ^ 1 << bit, polar ^ flipped
            a, b = a ^ code[left_columns + bit], b ^ code[right_columns + bit]
    if length >= 4:
        for j in range(0, length, 4):
            largest = larger_parts(largest, load_four(out, j))
        store(spare, 0, largest)
