"""The CPU's kernel for the passes of a frame change. `encoding` gives the layout of `code`.

Memory is walked in rows of up to 2^`_ROW_BITS` entries, four neighbours at a time. Their addresses, slots and phases
are sums of a part for the tile, a part for the row and a part for the group of four, the last two from small tables.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpurw.backends.cpu.simd import (
    add,
    gather_four,
    larger_parts,
    load_four,
    load_one,
    prefetch,
    scatter_four,
    store,
    subtract,
)
from gpurw.backends.cpu.tools import (
    PATTERN_ENTRIES,
    Entries,
    Words,
    fill_patterns,
    fill_span,
    form_value,
    inverse_scale,
    record_scale,
    select,
    times_pattern,
    turned,
)
from gpurw.backends.encoding import ACCESS_HEADER, PASS_HEADER
from gpurw.gf2.words import count_ones, helper, kernel

_ROW_BITS = 6
_ROWS_AHEAD = 2


@kernel
def _access_table(code: Words, access: int, bits: int, low: int, high: int) -> Words:
    """For each position made of the bits from `low` to `high`: its address, slot, cross terms and turns."""
    table = np.empty((4, 1 << max(0, high - low)), np.int64)
    for field in range(3):
        fill_span(table[field], code, access + ACCESS_HEADER + field * bits + low, high - low)
    for j in range(table.shape[1]):
        table[3, j] = form_value(code, access + ACCESS_HEADER + 2 * bits, code[access + 2], j << low)
    return table


@kernel
def _pattern_words(groups: Words) -> Words:
    """The patterns of a row's 16 groups, four bits each, are `words[64 + turns] ^ words[cross terms]` of the row."""
    words, columns = np.zeros(68, np.int64), np.zeros(_ROW_BITS, np.int64)
    for group in range(groups.shape[1]):
        for turns in range(4):
            words[64 + turns] |= (4 * (turns + groups[3, group] & 3) + (groups[2, group] & 3)) << 4 * group
        for bit in range(_ROW_BITS):
            columns[bit] |= (1 << bit if bit < 2 else 8 * (group >> bit - 2 & 1)) << 4 * group
    fill_span(words, columns, 0, _ROW_BITS)
    return words


@helper
def _lane_turns(code: Words, access: int, bits: int) -> int:
    packed = 0
    for lane in range(min(4, 1 << bits)):
        packed |= (form_value(code, access + ACCESS_HEADER + 2 * bits, code[access + 2], lane) & 3) << 2 * lane
    return packed


@helper
def _move_tile(
    table: Entries, tile: Entries, code: Words, access: int, bits: int, position: int,
    groups: Words, rows: Words, words: Words, patterns: Entries, largest: Entries, loading: bool,
) -> None:  # fmt: skip
    """Copy the tile that starts at `position` from or to `table`, with its phases. Storing fills in `largest`."""
    addresses, count = access + ACCESS_HEADER, rows.shape[1]
    slots, form = addresses + bits, addresses + 2 * bits
    # The two lowest bits of a position, and no others within a tile, move those of the address. So starting from
    # another position of the same tile makes each group four entries in a row.
    position ^= (code[access] ^ select(code, addresses, position)) & 3
    tile_address, tile_slot = code[access] ^ select(code, addresses, position), select(code, slots, position)
    tile_polar = select(code, form, position)
    tile_turns = code[access + 1] + form_value(code, form, code[access + 2], position)
    if bits < 2:
        for j in range(1 << bits):
            turns = tile_turns + 2 * (j & tile_polar) + (_lane_turns(code, access, bits) >> 2 * j)
            if loading:
                tile[tile_slot ^ j] = turned(table[j] * patterns[0].real, turns)
            else:
                table[j] = largest[j] = turned(tile[tile_slot ^ j], turns)
        return
    slot_1, slot_2, four_largest = code[slots], code[slots + 1], load_four(largest, 0)
    for row in range(np.uint64(count)):
        address, slot, polar = tile_address ^ rows[0, row], tile_slot ^ rows[1, row], tile_polar ^ rows[2, row]
        turns = tile_turns + rows[3, row] + 2 * count_ones(np.int64(row) << _ROW_BITS & tile_polar)
        # Rows are too short and too scattered for the processor to see them coming.
        ahead = tile_address ^ rows[0, np.uint64((np.int64(row) + _ROWS_AHEAD) & (count - 1))]
        word = words[np.uint64(64 + (turns & 3))] ^ words[np.uint64(polar & 63)]
        for group in range(np.uint64(groups.shape[1])):
            prefetch(table, ahead ^ groups[0, group])
            at, to = address ^ groups[0, group], slot ^ groups[1, group]
            if loading:
                scatter_four(tile, to, slot_1, slot_2, times_pattern(load_four(table, at), patterns, word))
            else:
                four = times_pattern(gather_four(tile, to, slot_1, slot_2), patterns, word)
                four_largest = larger_parts(four_largest, four)
                store(table, at, four)
            word >>= 4
    store(largest, 0, four_largest)


@helper
def _transform(tile: Entries, bit: int, end: int, first: int, last: int) -> None:
    """Walsh-Hadamard butterflies on the slot bits from `bit` to `end`, in the slots from `first` to `last`."""
    while bit < end:
        levels, step = 1 if bit < 2 or end - bit == 1 else 2 if end - bit in (2, 4) else 3, 1 << bit
        for block in range(first, last, step << levels):
            if levels == 3:
                for i in range(block, block + step, 4):
                    a, b, c, d = _load_transformed(tile, i, step)
                    e, f, g, h = _load_transformed(tile, i + 4 * step, step)
                    _store_spaced(tile, i, step, (add(a, e), add(b, f), add(c, g), add(d, h)))
                    differences = subtract(a, e), subtract(b, f), subtract(c, g), subtract(d, h)
                    _store_spaced(tile, i + 4 * step, step, differences)
            elif levels == 2:
                for i in range(block, block + step, 4):
                    _store_spaced(tile, i, step, _load_transformed(tile, i, step))
            elif step >= 4:
                for i in range(block, block + step, 4):
                    a, b = load_four(tile, i), load_four(tile, i + step)
                    store(tile, i, add(a, b))
                    store(tile, i + step, subtract(a, b))
            else:
                for i in range(block, block + step):
                    one, other = load_one(tile, i), load_one(tile, i + step)
                    store(tile, i, add(one, other))
                    store(tile, i + step, subtract(one, other))
        bit += levels


@helper
def _load_transformed(tile: Entries, i: int, step: int) -> tuple[Any, Any, Any, Any]:
    """Four vectors, `step` apart, after two levels of butterflies."""
    a, b = load_four(tile, i), load_four(tile, i + step)
    c, d = load_four(tile, i + 2 * step), load_four(tile, i + 3 * step)
    a, b, c, d = add(a, b), subtract(a, b), add(c, d), subtract(c, d)
    return add(a, c), add(b, d), subtract(a, c), subtract(b, d)


@helper
def _store_spaced(tile: Entries, i: int, step: int, vectors: tuple[Any, Any, Any, Any]) -> None:
    store(tile, i, vectors[0])
    store(tile, i + step, vectors[1])
    store(tile, i + 2 * step, vectors[2])
    store(tile, i + 3 * step, vectors[3])


@helper
def _transform_top_bits(tile: Entries, bit: int, tile_bits: int) -> None:
    """All but the top three bits are done an eighth of the tile at a time, which stays in the nearest cache."""
    split = max(bit, tile_bits - 3)
    for first in range(0, 1 << tile_bits if split > bit else 0, 1 << split):
        _transform(tile, bit, split, first, first + (1 << split))
    _transform(tile, split, tile_bits, 0 * bit, 1 << tile_bits)


@kernel
def run_pass(
    entries: Entries, code: Words, start: int, tile: Entries, directory: Words, scales: NDArray[np.int32],
    members: int, part: int, parts: int,
) -> None:  # fmt: skip
    """Run one part's share of the tiles of a pass, in the scratch array `tile`."""
    bits, tile_bits = code[start + 2], code[start + 3]
    load = start + PASS_HEADER
    store_ = load + ACCESS_HEADER + 3 * bits
    lanes, row_bits = 2 + 0 * bits, min(tile_bits, _ROW_BITS)  # Not a constant, for which Numba would compile anew.
    load_groups, store_groups = (
        _access_table(code, load, bits, lanes, row_bits),
        _access_table(code, store_, bits, lanes, row_bits),
    )
    load_rows, store_rows = (
        _access_table(code, load, bits, row_bits, tile_bits),
        _access_table(code, store_, bits, row_bits, tile_bits),
    )
    load_words, store_words = _pattern_words(load_groups), _pattern_words(store_groups)
    scaled, plain = np.empty(PATTERN_ENTRIES, entries.dtype), np.empty(PATTERN_ENTRIES, entries.dtype)
    largest, tiles, filled = np.empty(4, entries.dtype), 1 << (bits - tile_bits), 0.0
    fill_patterns(plain, 1.0, _lane_turns(code, store_, bits))
    for item in range(members * tiles * part // parts, members * tiles * (part + 1) // parts):
        member, position = item // tiles, item % tiles << tile_bits
        scale = inverse_scale(directory, scales, code[start], member) if code[start + 5] else 1.0
        if scale != filled:
            fill_patterns(scaled, filled := scale, _lane_turns(code, load, bits))
        for lane in range(4):
            largest[lane] = 0
        for side in range(2):
            table = entries[directory[code[start + side], 0] + member * directory[code[start + side], 1] :]
            if side == 0:
                _move_tile(
                    table,
                    tile,
                    code,
                    load,
                    bits,
                    position,
                    load_groups,
                    load_rows,
                    load_words,
                    scaled,
                    largest,
                    side == 0,
                )
                _transform_top_bits(tile, tile_bits - code[start + 4], tile_bits)
            else:
                _move_tile(
                    table,
                    tile,
                    code,
                    store_,
                    bits,
                    position,
                    store_groups,
                    store_rows,
                    store_words,
                    plain,
                    largest,
                    side == 0,
                )
        if code[start + 6]:
            record_scale(scales, code[start + 1] if parts == 1 else len(directory) + part, member, largest)
