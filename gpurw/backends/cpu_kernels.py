"""The CPU's two kernels, direct merges and passes of a frame change. `encoding` gives the layout of `code`.

Both walk memory in rows of up to 2^`_ROW_BITS` entries. Within a row, addresses and phases come from small tables;
from row to row they change by a Gray code, one column at a time.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpurw.backends.encoding import ACCESS_HEADER, MERGE_HEADER, PASS_HEADER, SCALE_BIAS
from gpurw.backends.simd import (
    add,
    imaginary_twice,
    larger_parts,
    load_four,
    load_one,
    prefetch,
    real_twice,
    store,
    subtract,
    swap_parts,
    times_parts,
)
from gpurw.gf2.words import count_ones, helper, kernel, lowest_one

Words = NDArray[np.int64]
Entries = NDArray[Any]

_ROW_BITS = 8
_TILE_ROW_BITS = 5
_ROWS_AHEAD = 4


@helper
def _fill_span(table: Words, code: Words, start: int, bits: int) -> None:
    """table[p] = the sum of the columns `code[start:]` that p selects."""
    table[0] = 0
    for bit in range(bits):
        for p in range(1 << bit):
            table[(1 << bit) + p] = table[p] ^ code[start + bit]


@helper
def _select(code: Words, start: int, selection: int) -> int:
    total = 0
    while selection:
        total ^= code[start + lowest_one(selection)]
        selection &= selection - 1
    return total


@helper
def _form_value(code: Words, rows: int, signs: int, vector: int) -> int:
    """`Form.value`, not yet taken modulo 4."""
    total, rest = 2 * count_ones(vector & signs), vector
    while rest:
        total += count_ones(code[rows + lowest_one(rest)] & vector)
        rest &= rest - 1
    return total


@helper
def _inverse_scale(directory: Words, scales: NDArray[np.int32], table: int, member: int) -> float:
    first, second = scales[directory[table, 2], member], scales[directory[table, 3], member]
    return math.ldexp(1.0, (SCALE_BIAS - first if first else 0) + (SCALE_BIAS - second if second else 0))


@helper
def _record_scale(scales: NDArray[np.int32], row: int, member: int, largest: float, itemsize: int) -> None:
    if largest > 0:
        limit = 60 if itemsize == 8 else 500  # Two scales together must stay in the range of the type.
        scales[row, member] = max(scales[row, member], min(max(math.frexp(largest)[1], -limit), limit) + SCALE_BIAS)


@helper
def _largest_part(entries: Entries, start: int, count: int, spare: Entries) -> float:
    if count >= 4:
        four = load_four(entries, start)
        for i in range(start, start + count, 4):
            four = larger_parts(four, load_four(entries, i))
        store(spare, 0, four)
        entries, start, count = spare, 0, 4
    largest = 0.0
    for i in range(start, start + count):
        largest = max(largest, abs(entries[i].real), abs(entries[i].imag))
    return largest


@helper
def _fill_factors(factors: Entries, real: float, imaginary: float) -> None:
    """For f = (real + i imaginary) i^p and p < 4, the two vectors with which `_times` multiplies by f."""
    for p in range(4):
        factors[2 * p], factors[2 * p + 1] = complex(real, real), complex(-imaginary, imaginary)
        real, imaginary = -imaginary, real


@helper
def _times(value: Any, factors: Entries, turns: int) -> Any:
    at = 2 * (turns & 3)
    return add(times_parts(value, load_one(factors, at)), times_parts(swap_parts(value), load_one(factors, at + 1)))


@kernel
def run_merges(
    entries: Entries, code: Words, start: int, count: int, directory: Words, scales: NDArray[np.int32],
    members: int, part: int, parts: int,
) -> None:  # fmt: skip
    """Run `count` merges. With several `parts`, this one takes a share of the rows and measures into a spare row."""
    lefts, rights = np.empty(1 << _ROW_BITS, np.int64), np.empty(1 << _ROW_BITS, np.int64)
    factors, spare = np.empty(8, entries.dtype), np.empty(5, entries.dtype)
    for _ in range(count):
        left, right, target, bits, summed = (
            code[start],
            code[start + 1],
            code[start + 2],
            code[start + 3],
            code[start + 4],
        )
        left_columns = start + MERGE_HEADER
        right_columns, form = left_columns + bits + summed, left_columns + 2 * (bits + summed)
        row_bits = min(bits, _ROW_BITS)
        length, rows = 1 << row_bits, 1 << (bits - row_bits)
        _fill_span(lefts, code, left_columns, row_bits)
        _fill_span(rights, code, right_columns, row_bits)
        first, last = members * rows * part // parts, members * rows * (part + 1) // parts
        for member in range(first // rows, (last + rows - 1) // rows):
            left_base = directory[left, 0] + member * directory[left, 1]
            right_base = directory[right, 0] + member * directory[right, 1]
            left_scale = _inverse_scale(directory, scales, left, member)
            spare[4] = complex(left_scale, left_scale)
            _fill_factors(factors, _inverse_scale(directory, scales, right, member), 0.0)
            largest = 0.0
            for row in range(max(first - member * rows, 0), min(last - member * rows, rows)):
                out = directory[target, 0] + member * directory[target, 1] + row * length
                for i in range(out, out + length):
                    entries[i] = 0
                z = row << row_bits
                a, b = (
                    code[start + 5] ^ _select(code, left_columns, z),
                    code[start + 6] ^ _select(code, right_columns, z),
                )
                polar = turns = 0
                for k in range(1, (1 << summed) + 1):
                    for j in range(length):
                        x = times_parts(load_one(entries, left_base + (a ^ lefts[np.uint64(j)])), load_one(spare, 4))
                        y = load_one(entries, right_base + (b ^ rights[np.uint64(j)]))
                        phase = turns + 2 * count_ones(j & polar)
                        term = add(
                            times_parts(real_twice(x), _times(y, factors, phase)),
                            times_parts(imaginary_twice(x), _times(y, factors, phase + 1)),
                        )
                        store(entries, out + j, add(load_one(entries, out + j), term))
                    if k < 1 << summed:
                        bit = bits + lowest_one(k)
                        flipped = code[form + bit]
                        turns += (flipped >> bit & 1) + 2 * ((code[start + 7] >> bit) + count_ones(flipped & z))
                        z, polar = z ^ 1 << bit, polar ^ flipped
                        a, b = a ^ code[left_columns + bit], b ^ code[right_columns + bit]
                largest = max(largest, _largest_part(entries, out, length, spare))
            _record_scale(scales, target if parts == 1 else len(directory) + part, member, largest, entries.itemsize)
        start = form + bits + summed


@kernel
def _access_tables(code: Words, access: int, bits: int, tile_bits: int) -> tuple[Words, Words]:
    """For each place in a row, and for each row of a tile: its address, slot, phase and, for a row, cross terms."""
    row_bits, addresses = min(tile_bits, _TILE_ROW_BITS), access + ACCESS_HEADER
    places, rows = np.empty((3, 1 << row_bits), np.int64), np.empty((4, 1 << (tile_bits - row_bits)), np.int64)
    for field in range(2):
        _fill_span(places[field], code, addresses + field * bits, row_bits)
        _fill_span(rows[field], code, addresses + field * bits + row_bits, tile_bits - row_bits)
    _fill_span(rows[3], code, addresses + 2 * bits + row_bits, tile_bits - row_bits)
    for j in range(places.shape[1]):
        places[2, j] = _form_value(code, addresses + 2 * bits, code[access + 2], j)
    for j in range(rows.shape[1]):
        rows[2, j] = _form_value(code, addresses + 2 * bits, code[access + 2], j << row_bits)
    return places, rows


@helper
def _move_tile(
    entries: Entries, base: int, tile: Entries, code: Words, access: int, bits: int, position: int,
    places: Words, rows: Words, factors: Entries, loading: bool,
) -> None:  # fmt: skip
    """Copy the tile that starts at `position` from or to the table at `base`, with its phases."""
    addresses, length, count = access + ACCESS_HEADER, places.shape[1], rows.shape[1]
    tile_address = code[access] ^ _select(code, addresses, position)
    tile_polar = _select(code, addresses + 2 * bits, position)
    tile_turns = code[access + 1] + _form_value(code, addresses + 2 * bits, code[access + 2], position)
    line = 64 // entries.itemsize
    for row in range(count):
        # Rows are too short and too scattered for the processor to see them coming.
        ahead = tile_address ^ rows[0, (row + _ROWS_AHEAD) & (count - 1)]
        for j in range(0, length, line):
            prefetch(entries, base + (ahead ^ places[0, np.uint64(j)]))
        address, slot, polar = tile_address ^ rows[0, row], rows[1, row], tile_polar ^ rows[3, row]
        turns = tile_turns + rows[2, row] + 2 * count_ones(row * length & tile_polar)
        if loading:
            for j in range(np.uint64(length)):
                value = load_one(entries, base + (address ^ places[0, j]))
                phase = turns + places[2, j] + 2 * count_ones(np.int64(j) & polar)
                store(tile, slot ^ places[1, j], _times(value, factors, phase))
        else:
            for j in range(np.uint64(length)):
                value = load_one(tile, slot ^ places[1, j])
                phase = turns + places[2, j] + 2 * count_ones(np.int64(j) & polar)
                store(entries, base + (address ^ places[0, j]), _times(value, factors, phase))


@helper
def _transform_top_bits(tile: Entries, bit: int, tile_bits: int) -> None:
    """Walsh-Hadamard butterflies on the slot bits from `bit` up, two bits at a time where vectors fit."""
    size = 1 << tile_bits
    while bit < tile_bits:
        step = 1 << bit
        if step < 4:
            for block in range(0, size, 2 * step):
                for i in range(block, block + step):
                    one, other = load_one(tile, i), load_one(tile, i + step)
                    store(tile, i, add(one, other))
                    store(tile, i + step, subtract(one, other))
            bit += 1
        elif bit + 1 == tile_bits:
            for i in range(0, step, 4):
                a, b = load_four(tile, i), load_four(tile, i + step)
                store(tile, i, add(a, b))
                store(tile, i + step, subtract(a, b))
            bit += 1
        else:
            for block in range(0, size, 4 * step):
                for i in range(block, block + step, 4):
                    a, b = load_four(tile, i), load_four(tile, i + step)
                    c, d = load_four(tile, i + 2 * step), load_four(tile, i + 3 * step)
                    a, b, c, d = add(a, b), subtract(a, b), add(c, d), subtract(c, d)
                    store(tile, i, add(a, c))
                    store(tile, i + step, add(b, d))
                    store(tile, i + 2 * step, subtract(a, c))
                    store(tile, i + 3 * step, subtract(b, d))
            bit += 2


@kernel
def run_pass(
    entries: Entries, code: Words, start: int, tile: Entries, directory: Words, scales: NDArray[np.int32],
    members: int, part: int, parts: int,
) -> None:  # fmt: skip
    """Run one part's share of the tiles of a pass, in the scratch array `tile`."""
    source, target, bits, tile_bits = code[start], code[start + 1], code[start + 2], code[start + 3]
    load = start + PASS_HEADER
    store_ = load + ACCESS_HEADER + 3 * bits
    load_places, load_rows = _access_tables(code, load, bits, tile_bits)
    store_places, store_rows = _access_tables(code, store_, bits, tile_bits)
    scaled, plain, spare = np.empty(8, entries.dtype), np.empty(8, entries.dtype), np.empty(4, entries.dtype)
    _fill_factors(plain, 1.0, 0.0)
    tiles = 1 << (bits - tile_bits)
    for item in range(members * tiles * part // parts, members * tiles * (part + 1) // parts):
        member, position = item // tiles, item % tiles << tile_bits
        _fill_factors(scaled, _inverse_scale(directory, scales, source, member) if code[start + 5] else 1.0, 0.0)
        base = directory[source, 0] + member * directory[source, 1]
        _move_tile(entries, base, tile, code, load, bits, position, load_places, load_rows, scaled, item >= 0)
        _transform_top_bits(tile, tile_bits - code[start + 4], tile_bits)
        if code[start + 6]:
            largest = _largest_part(tile, 0 * item, 1 << tile_bits, spare)
            _record_scale(scales, target if parts == 1 else len(directory) + part, member, largest, entries.itemsize)
        base = directory[target, 0] + member * directory[target, 1]
        _move_tile(entries, base, tile, code, store_, bits, position, store_places, store_rows, plain, item < 0)
