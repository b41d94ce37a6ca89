"""The CPU's kernel for a pass that starts from an outer product, or ends in a product. `fused_encoding` has more."""

import numpy as np
from numpy.typing import NDArray

from gpurw.backends.cpu.fused_encoding import FUSED, FUSED_HEADER
from gpurw.backends.cpu.passes import ROW_BITS, Side, lane_turns, move_tile, side_of, transform_top_bits
from gpurw.backends.cpu.products import Strip, multiply_strip
from gpurw.backends.cpu.simd import add, gather_four, imaginary_twice, load_four, real_twice, store, times_parts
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
)
from gpurw.backends.encoding import ACCESS, ACCESS_HEADER, PASS, PASS_HEADER
from gpurw.compiling.kernels import helper, kernel
from gpurw.gf2.words import count_ones


@kernel(allocates=True)
def run_fused_pass(
    entries: Entries, code: Words, start: int, tile: Entries, directory: Words, scales: NDArray[np.int32],
    members: int, part: int, parts: int,
) -> None:  # fmt: skip
    """As `run_pass`."""
    bits, tile_bits = code[start + PASS.bits], code[start + PASS.tile_bits]
    source, target = code[start + PASS.source], code[start + PASS.target]
    tables, share, access = Tables(entries, directory, scales), Share(members, part, parts), ACCESS_HEADER + 3 * bits
    fused = start + PASS_HEADER + 2 * access
    has_operands, result, block_bits = (
        code[fused + FUSED.has_operands],
        code[fused + FUSED.result],
        code[fused + FUSED.block],
    )
    scaled, plain = np.empty(PATTERN_ENTRIES, entries.dtype), np.empty(PATTERN_ENTRIES, entries.dtype)
    load = side_of(code, start + PASS_HEADER, bits, tile_bits, scaled)
    out = side_of(code, start + PASS_HEADER + access, bits, block_bits if result else tile_bits, plain)
    largest, tiles, filled = np.empty(8, entries.dtype), 1 << (bits - tile_bits), 0.0
    block, strips = np.empty(3 << block_bits, entries.dtype), np.empty((2, 1 << block_bits), np.int64)
    rows, summed, width = code[fused + FUSED.rows], code[fused + FUSED.summed], code[fused + FUSED.width]
    shape = Strip(1 << summed, 1 << width, 1 << width, np.empty(1 << rows, np.int64))
    fill_span(shape.target_rows, code, fused + FUSED_HEADER + 2 * bits, rows)
    for i in range(2):
        fill_span(strips[i], code, fused + FUSED_HEADER + i * bits + width + summed, block_bits - width - summed)
    fill_patterns(plain, 1.0, lane_turns(code, out.access, bits))
    first, last = items_of(share, tiles)
    for item in range(first, last):
        member, position = item // tiles, item % tiles << tile_bits
        scaled_table = code[fused + FUSED.second_operand] if has_operands else source
        scale = inverse_scale(tables, scaled_table, member) if code[start + PASS.rescales] else 1.0
        if scale != filled:
            fill_patterns(scaled, filled := scale, lane_turns(code, load.access, bits))
        if has_operands:
            _fill_tile(tables, member, tile, code, fused, load, position, largest[4:])
        else:
            move_tile(entries[address_of(tables, source, member) :], tile, code, load, position, largest, bits > 0)
        transform_top_bits(tile, tile_bits - code[start + PASS.hadamards], tile_bits)
        for lane in range(4):
            largest[lane] = 0
        for at in range(position, position + (1 << tile_bits), 1 << (block_bits if result else tile_bits)):
            table = block if result else entries[address_of(tables, target, member) :]
            move_tile(table, tile, code, out, at, largest, bits < 0)  # Not a constant, for which Numba compiles anew.
            if result:
                _multiply_block(tables, member, block, strips, shape, code, fused, at, bits)
        if code[start + PASS.measures]:
            record_scale(tables, target, member, share, largest)


@helper
def _fill_tile(
    tables: Tables, member: int, tile: Entries, code: Words, fused: int, side: Side, position: int, spare: Entries
) -> None:
    """With the products of the two operands' entries. The patterns hold the second one's scale."""
    access, bits, groups, rows, words, patterns = side
    firsts, operand = access + ACCESS_HEADER, code[fused + FUSED.first_operand]
    seconds, form = firsts + bits, firsts + 2 * bits
    first = tables.entries[address_of(tables, operand, member) :]
    second = tables.entries[address_of(tables, code[fused + FUSED.second_operand], member) :]
    for lane in range(4):
        spare[lane] = inverse_scale(tables, operand, member) * (1 + 1j)
    tile_a = code[access + ACCESS.offset] ^ select(code, firsts, position)
    tile_b, tile_polar = (
        code[fused + FUSED.second_offset] ^ select(code, seconds, position),
        select(code, form, position),
    )
    tile_turns = code[access + ACCESS.turns] + form_value(code, form, code[access + ACCESS.signs], position)
    scale, to, a_1, a_2, b_1, b_2 = (
        load_four(spare, 0),
        0,
        code[firsts],
        code[firsts + 1],
        code[seconds],
        code[seconds + 1],
    )
    for row in range(np.uint64(rows.shape[1])):
        a, b, polar = tile_a ^ rows[0, row], tile_b ^ rows[1, row], tile_polar ^ rows[2, row]
        turns = tile_turns + rows[3, row] + 2 * count_ones(np.int64(row) << ROW_BITS & tile_polar)
        word = words[np.uint64(64 + (turns & 3))] ^ words[np.uint64(polar & 63)]
        for group in range(np.uint64(groups.shape[1])):
            x = times_parts(gather_four(first, a ^ groups[0, group], a_1, a_2), scale)
            y = gather_four(second, b ^ groups[1, group], b_1, b_2)
            real = times_parts(real_twice(x), times_pattern(y, patterns, word))
            store(tile, to, add(real, times_parts(imaginary_twice(x), times_pattern(y, patterns, word + 4))))
            word, to = word >> 4, to + 4


@helper
def _multiply_block(
    tables: Tables, member: int, block: Entries, strips: Words, shape: Strip, code: Words, fused: int, position: int,
    bits: int,
) -> None:  # fmt: skip
    """`strips` has each strip's place in the result, and in the left factor. The room after the block is spare."""
    size, strip_size, results = 1 << code[fused + FUSED.block], shape.summed * shape.width, fused + FUSED_HEADER
    left = tables.entries[address_of(tables, code[fused + FUSED.left], member) :]
    result = tables.entries[address_of(tables, code[fused + FUSED.result], member) :]
    factor = code[fused + FUSED.left_offset] ^ select(code, results + bits, position)
    here = code[fused + FUSED.result_offset] ^ select(code, results, position)
    after = code[fused + FUSED.result_offset] ^ select(code, results, position + size & (1 << bits) - 1)
    for i, source in enumerate(range(0, size, strip_size)):
        out, upcoming = here ^ strips[0, i], here ^ strips[0, i + 1] if source + strip_size < size else after
        multiply_strip(left, factor ^ strips[1, i], block, source, source, result, out, upcoming, block[size:], shape)
