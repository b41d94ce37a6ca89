"""The CPU's kernel for direct merges. `encoding` gives the layout of `code`.

Results are made in rows of up to 2^`_ROW_BITS`, four at a time. Within a row the operands' indices come from small
tables; from one term of the sum to the next they change by a Gray code, one column at a time.
"""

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
    Words,
    fill_patterns,
    fill_span,
    inverse_scale,
    record_scale,
    select,
    times_pattern,
    turned,
)
from gpurw.backends.encoding import MERGE_HEADER
from gpurw.gf2.words import count_ones, helper, kernel, lowest_one

_ROW_BITS = 8


@kernel
def run_merges(
    entries: Entries, code: Words, start: int, count: int, directory: Words, scales: NDArray[np.int32],
    members: int, part: int, parts: int,
) -> None:  # fmt: skip
    """Run `count` merges. With several `parts`, this one takes a share of the rows and measures into a spare row."""
    groups = np.empty((2, 1 << (_ROW_BITS - 2)), np.int64)
    patterns, spare = np.empty(PATTERN_ENTRIES, entries.dtype), np.empty(12, entries.dtype)
    fill_patterns(patterns, 1.0, 0 * part)
    for _ in range(count):
        _merge(entries, code, start, directory, scales, members, part, parts, groups, patterns, spare)
        start += MERGE_HEADER + 3 * (code[start + 3] + code[start + 4])


@helper
def _merge(
    entries: Entries, code: Words, start: int, directory: Words, scales: NDArray[np.int32],
    members: int, part: int, parts: int, groups: Words, patterns: Entries, spare: Entries,
) -> None:  # fmt: skip
    """`spare` holds three vectors: the largest parts so far, and the two operands' inverse scales."""
    target, bits, summed = code[start + 2], code[start + 3], code[start + 4]
    row_bits = min(bits, _ROW_BITS)
    length, rows = 1 << row_bits, 1 << (bits - row_bits)
    for side in range(2):
        fill_span(groups[side], code, start + MERGE_HEADER + side * (bits + summed) + 2, row_bits - 2)
    first, last = members * rows * part // parts, members * rows * (part + 1) // parts
    for member in range(first // rows, (last + rows - 1) // rows):
        for side in range(2):
            scale = inverse_scale(directory, scales, code[start + side], member)
            for lane in range(4):
                spare[lane], spare[4 + 4 * side + lane] = 0, complex(scale, scale)
        left = entries[directory[code[start], 0] + member * directory[code[start], 1] :]
        right = entries[directory[code[start + 1], 0] + member * directory[code[start + 1], 1] :]
        for row in range(max(first - member * rows, 0), min(last - member * rows, rows)):
            out = entries[directory[target, 0] + member * directory[target, 1] + row * length :]
            _merge_row(left, right, out, code, start, row << row_bits, length, groups, patterns, spare)
        record_scale(scales, target if parts == 1 else len(directory) + part, member, spare)


@helper
def _merge_row(
    left: Entries, right: Entries, out: Entries, code: Words, start: int, z: int, length: int,
    groups: Words, patterns: Entries, spare: Entries,
) -> None:  # fmt: skip
    """The `length` results from position `z` on, into `out`."""
    bits, summed, left_columns = code[start + 3], code[start + 4], start + MERGE_HEADER
    right_columns, form = left_columns + bits + summed, left_columns + 2 * (bits + summed)
    a, b = code[start + 5] ^ select(code, left_columns, z), code[start + 6] ^ select(code, right_columns, z)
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
            turns += (flipped >> bit & 1) + 2 * ((code[start + 7] >> bit) + count_ones(flipped & z))
            z, polar = z ^ 1 << bit, polar ^ flipped
            a, b = a ^ code[left_columns + bit], b ^ code[right_columns + bit]
    if length >= 4:
        for j in range(0, length, 4):
            largest = larger_parts(largest, load_four(out, j))
        store(spare, 0, largest)
