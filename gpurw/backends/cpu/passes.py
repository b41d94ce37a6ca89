"""The CPU's kernel for the passes of a frame change. `encoding` gives the layout of `code`.

Memory is walked in rows of up to 2^`ROW_BITS` entries, four neighbours at a time. Their addresses, slots and phases
are sums of a part for the tile, a part for the row and a part for the group of four, the last two from small tables.
"""

from typing import Any, NamedTuple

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
    Share,
    Tables,
    Words,
    address_of,
    fill_patterns,
    fill_span,
    form_value,
    inverse_scale,
    items_of,
    record_scale,
    select,
    times_pattern,
    turned,
)
from gpurw.backends.encoding import ACCESS, ACCESS_HEADER, PASS, PASS_HEADER
from gpurw.compiling.kernels import allocating_helper, helper, kernel
from gpurw.gf2.words import count_ones

ROW_BITS = 6
_ROWS_AHEAD = 2


class Side(NamedTuple):
    """The load or the store of a pass: where its access starts in `code`, and the small tables made from it."""

    access: int
    bits: int
    groups: Words
    rows: Words
    words: Words
    patterns: Entries


@allocating_helper
def _access_table(code: Words, access: int, bits: int, low: int, high: int) -> Words:
    """For each position made of the bits from `low` to `high`: its address, slot, cross terms and turns."""
    table = np.empty((4, 1 << max(0, high - low)), np.int64)
    for field in range(3):
        fill_span(table[field], code, access + ACCESS_HEADER + field * bits + low, high - low)
    for j in range(table.shape[1]):
        table[3, j] = form_value(code, access + ACCESS_HEADER + 2 * bits, code[access + ACCESS.signs], j << low)
    return table


@allocating_helper
def _pattern_words(groups: Words) -> Words:
    """The patterns of a row's 16 groups, four bits each, are `words[64 + turns] ^ words[cross terms]` of the row."""
    words, columns = np.zeros(68, np.int64), np.zeros(ROW_BITS, np.int64)
    for group in range(groups.shape[1]):
        for turns in range(4):
            words[64 + turns] |= (4 * (turns + groups[3, group] & 3) + (groups[2, group] & 3)) << 4 * group
        for bit in range(ROW_BITS):
            columns[bit] |= (1 << bit if bit < 2 else 8 * (group >> bit - 2 & 1)) << 4 * group
    fill_span(words, columns, 0, ROW_BITS)
    return words


@allocating_helper
def side_of(code: Words, access: int, bits: int, tile_bits: int, patterns: Entries) -> Side:
    lanes, row_bits = 2, min(tile_bits, ROW_BITS)
    groups = _access_table(code, access, bits, lanes, row_bits)
    rows = _access_table(code, access, bits, row_bits, tile_bits)
    return Side(access, bits, groups, rows, _pattern_words(groups), patterns)


@helper
def lane_turns(code: Words, access: int, bits: int) -> int:
    packed, form = 0, access + ACCESS_HEADER + 2 * bits
    for lane in range(min(4, 1 << bits)):
        packed |= (form_value(code, form, code[access + ACCESS.signs], lane) & 3) << 2 * lane
    return packed


@helper
def move_tile(
    table: Entries, tile: Entries, code: Words, side: Side, position: int, largest: Entries, loading: bool
) -> None:
    """Copy the tile that starts at `position` from or to `table`, with its phases. Storing fills in `largest`."""
    access, bits, groups, rows, words, patterns = side
    addresses, count = access + ACCESS_HEADER, rows.shape[1]
    slots, form = addresses + bits, addresses + 2 * bits
    # The two lowest bits of a position, and no others within a tile, move those of the address. So starting from
    # another position of the same tile makes each group four entries in a row.
    offset = code[access + ACCESS.offset]
    position ^= (offset ^ select(code, addresses, position)) & 3
    tile_address, tile_slot = offset ^ select(code, addresses, position), select(code, slots, position)
    tile_polar = select(code, form, position)
    tile_turns = code[access + ACCESS.turns] + form_value(code, form, code[access + ACCESS.signs], position)
    if bits < 2:
        for j in range(1 << bits):
            turns = tile_turns + 2 * (j & tile_polar) + (lane_turns(code, access, bits) >> 2 * j)
            if loading:
                tile[tile_slot ^ j] = turned(table[j] * patterns[0].real, turns)
            else:
                table[j] = largest[j] = turned(tile[tile_slot ^ j], turns)
        return
    slot_1, slot_2, four_largest = code[slots], code[slots + 1], load_four(largest, 0)
    for row in range(np.uint64(count)):
        address, slot, polar = tile_address ^ rows[0, row], tile_slot ^ rows[1, row], tile_polar ^ rows[2, row]
        turns = tile_turns + rows[3, row] + 2 * count_ones(np.int64(row) << ROW_BITS & tile_polar)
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
def transform_top_bits(tile: Entries, bit: int, tile_bits: int) -> None:
    """All but the top three bits are done an eighth of the tile at a time, which stays in the nearest cache."""
    split = max(bit, tile_bits - 3)
    for first in range(0, 1 << tile_bits if split > bit else 0, 1 << split):
        _transform(tile, bit, split, first, first + (1 << split))
    _transform(tile, split, tile_bits, 0, 1 << tile_bits)


@kernel(allocates=True, interpretable=True)
def run_pass(
    entries: Entries, code: Words, start: int, tile: Entries, directory: Words, scales: NDArray[np.int32],
    members: int, part: int, parts: int,
) -> None:  # fmt: skip
    """Run one part's share of the tiles of a pass, in the scratch array `tile`."""
    bits, tile_bits = code[start + PASS.bits], code[start + PASS.tile_bits]
    scaled, plain = np.empty(PATTERN_ENTRIES, entries.dtype), np.empty(PATTERN_ENTRIES, entries.dtype)
    inward = side_of(code, start + PASS_HEADER, bits, tile_bits, scaled)
    outward = side_of(code, start + PASS_HEADER + ACCESS_HEADER + 3 * bits, bits, tile_bits, plain)
    tables, share = Tables(entries, directory, scales), Share(members, part, parts)
    _run_tiles(tables, code, start, tile, share, inward, outward, np.empty(4, entries.dtype))


@helper
def _run_tiles(
    tables: Tables, code: Words, start: int, tile: Entries, share: Share, inward: Side, outward: Side, largest: Entries
) -> None:
    bits, tile_bits = code[start + PASS.bits], code[start + PASS.tile_bits]
    source, target = code[start + PASS.source], code[start + PASS.target]
    tiles, filled = 1 << (bits - tile_bits), 0.0
    fill_patterns(outward.patterns, 1.0, lane_turns(code, outward.access, bits))
    first, last = items_of(share, tiles)
    for item in range(first, last):
        member, position = item // tiles, item % tiles << tile_bits
        scale = inverse_scale(tables, source, member) if code[start + PASS.rescales] else 1.0
        if scale != filled:
            fill_patterns(inward.patterns, filled := scale, lane_turns(code, inward.access, bits))
        for lane in range(4):
            largest[lane] = 0
        move_tile(tables.entries[address_of(tables, source, member) :], tile, code, inward, position, largest, True)
        transform_top_bits(tile, tile_bits - code[start + PASS.hadamards], tile_bits)
        move_tile(tables.entries[address_of(tables, target, member) :], tile, code, outward, position, largest, False)
        if code[start + PASS.measures]:
            record_scale(tables, target, member, share, largest)
