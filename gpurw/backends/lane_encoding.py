"""A Program for members that run side by side, in the layout that both the Numba and the CUDA kernels read.

Memory is a row of *lines*. A line holds one entry of a table for each of some members, its lanes, so every index and
phase is worked out once for them all. Each table also has a line of exponents: the power of two by which each lane
has been divided. The constant tables come first. Addresses count `LINE` for each line, which is its size on the CPU.

Merge:  a `LaneHeader`, a `MergeLanes`, a `Move` for each outer direction, and a `Term` for each term of the sum.
Frame:  a `LaneHeader`, a `FrameLanes`, and for each tile the places that it loads and then those that it stores.

A merge makes its results one by one; or in BLOCKS of four that share their right operands and their phases; or, with
no phases, in SQUARES of two left by two right operands. The `Move` by which block i follows block i - 1 is numbered by
the lowest one of i. Term k has the turns of its record, and two more if k and the block's `polar` share an odd number
of ones. Turns are counted in lines too, and an address that goes with odd turns has `HALF` added.

A frame change loads a tile into the scratch lines, transforms it, and stores it. Of the slots' bits, the lowest
`early` are transformed while loading, the next `middle` in the scratch, and the highest `late` while storing. There
are at least four slots, which repeat the entries of a smaller table. A place is its address times 256 plus its turns,
which for a store are negated.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpurw.backends.encoding import positions
from gpurw.gf2.forms import Form
from gpurw.gf2.linear import Span, combine, invert, split_kernel, sums_of, unit_vectors
from gpurw.program.layout import Layout
from gpurw.program.steps import LEFT, RIGHT, DirectMerge, FrameChange, Product, Program, Step

FIRST_FREE_LINE = 8
"""The lines before this are the kernels' own. The last of them is the exponents of every leaf, which are zero."""
LINE, HALF = 64, 32
SINGLES, BLOCKS, SQUARES, FRAME = range(4)
_LEAST_TILE_BITS = 5


class LaneHeader(NamedTuple):
    kind: int
    length: int  # of the whole record, in words
    left: int
    right: int
    target: int
    entries: int  # of the target
    left_exponents: int
    right_exponents: int
    target_exponents: int


class MergeLanes(NamedTuple):
    """Of a block's two directions, the first moves the left operand; the second the left, or in a square the right."""

    directions: int
    terms: int
    has_phases: int
    measures: int  # A product does not, since whatever reads it does.
    operand_1: int
    operand_2: int
    target_1: int
    target_2: int


class Move(NamedTuple):
    left: int
    right: int
    target: int
    polar: int


class Term(NamedTuple):
    left: int
    right: int
    turns: int


class FrameLanes(NamedTuple):
    tiles: int
    slots: int
    early: int
    middle: int
    late: int


RECORDS = LaneHeader, MergeLanes, Move, Term, FrameLanes
HEAD, MERGING, MOVE, TERM, FRAMING = map(positions, RECORDS)
HEAD_WORDS, MERGING_WORDS, MOVE_WORDS, TERM_WORDS, FRAMING_WORDS = (len(record._fields) for record in RECORDS)


@dataclass(frozen=True)
class LaneCode:
    code: NDArray[np.int64]
    constant_words: int  # of the steps that do not vary, which come first
    constant_lines: int
    lines: int
    scratch: int
    constant_leaves: NDArray[np.int64]  # the address of each
    varying_leaves: NDArray[np.int64]
    seed: int  # its address, in a reverse Program
    results: NDArray[np.int64]  # (results, 2): the address of each table, and of its exponents
    result_entries: int


def _tile_bits(step: FrameChange) -> int:
    return min(len(step.before.columns), max(step.hadamards, _LEAST_TILE_BITS))


class Places:
    """Where everything is, in lines."""

    def __init__(self, program: Program, layout: Layout) -> None:
        self.tables = [0] * len(program.bits)
        self.exponents = [FIRST_FREE_LINE - 1] * len(program.bits)
        made = {step.target for step in program.steps}
        ends = [FIRST_FREE_LINE]
        for varies, entries in enumerate((layout.constant_entries, layout.varying_entries)):
            lines: dict[int, int] = {}  # Tables that start at one place are never alive together.
            for table, offset in enumerate(layout.offsets):
                if program.varies[table] == varies:
                    self.tables[table] = ends[-1] + offset
                    if table in made:
                        self.exponents[table] = lines.setdefault(offset, ends[-1] + entries + len(lines))
            ends.append(ends[-1] + entries + len(lines))
        _, self.constant_lines, self.scratch = ends
        self.lines = self.scratch + max(
            (max(4, 1 << _tile_bits(s)) for s in program.steps if isinstance(s, FrameChange)), default=0
        )


def most_code_bytes(program: Program) -> int:
    def words(step: Step) -> int:
        if isinstance(step, FrameChange):
            return 8 + (2 << program.bits[step.target])
        return (3 << step.summed) + 4 * program.bits[step.target]

    return 8 * sum(HEAD_WORDS + MERGING_WORDS + words(step) for step in program.steps)


def encode_lanes(program: Program, layout: Layout) -> LaneCode:
    places, code, constant_words = Places(program, layout), list[int](), 0
    results = program.results or (program.result,)
    spread = {table for step in program.steps if isinstance(step, Product) for table in step.sources}
    spread = {table for table in spread if table > program.leaves and table not in results}

    def address_map(table: int) -> Callable[[int], int]:
        return (lambda index: _spread(index) * LINE) if table in spread else (lambda index: index * LINE)

    for number, step in enumerate(program.steps):
        if isinstance(step, FrameChange):
            kind, sources = FRAME, [step.source, 0]
            body = _frame(step, address_map(step.source), address_map(step.target))
        else:
            merge, kind, block = _with_blocks(_as_merge(step) if isinstance(step, Product) else step)
            sources, measures = list(merge.sources), not isinstance(step, Product)
            body = _merge(merge, block, measures, *map(address_map, (*sources, step.target)))
        tables = (*sources, step.target)
        code += (kind, HEAD_WORDS + len(body), *(places.tables[table] * LINE for table in tables))
        code += (1 << program.bits[step.target], *(places.exponents[table] * LINE for table in tables), *body)
        constant_words = len(code) if number < program.constant_steps else constant_words
    leaves, varies = np.array(places.tables[: program.leaves]) * LINE, np.array(program.varies[: program.leaves])
    return LaneCode(
        np.array(code, np.int64), constant_words, places.constant_lines, places.lines, places.scratch * LINE,
        leaves[~varies], leaves[varies], places.tables[program.leaves] * LINE,
        np.array([(places.tables[table], places.exponents[table]) for table in results]) * LINE,
        1 << program.bits[results[0]],
    )  # fmt: skip


def _spread(index: int) -> int:
    """Rows of a matrix are a power of two apart, and would share the sets of a cache. This linear map parts them."""
    return index ^ ((index >> 6 ^ index >> 10 ^ index >> 14) & 15) << 2


def _as_merge(product: Product) -> DirectMerge:
    groups, rows, summed, columns = product.shape

    def axes(high: int, low: int, *, flipped: bool) -> tuple[list[int], list[int], list[int]]:
        units = unit_vectors(0, high + low + groups)
        first, second = (units[:high], units[high : high + low]) if flipped else (units[low : low + high], units[:low])
        return units[high + low :], first, second

    left_groups, left_rows, left_sum = axes(rows, summed, flipped=product.flipped == LEFT)
    right_groups, right_sum, right_columns = axes(summed, columns, flipped=product.flipped == RIGHT)
    return DirectMerge(
        product.right, product.left, product.target, summed,
        (*right_columns, *[0] * rows, *right_groups, *right_sum), 0,
        (*[0] * columns, *left_rows, *left_groups, *left_sum), 0, Form.zero(sum(product.shape)),
    )  # fmt: skip


def _with_blocks(step: DirectMerge) -> tuple[DirectMerge, int, list[int]]:
    """The merge, perhaps with its operands exchanged; its kind; and the directions of its blocks."""
    bits = len(step.left_columns) - step.summed
    units = unit_vectors(0, bits)
    if step.form.is_zero:
        alone = [split_kernel(units, columns[:bits])[1][:1] for columns in (step.right_columns, step.left_columns)]
        if all(alone) and alone[0] != alone[1]:
            return step, SQUARES, alone[0] + alone[1]
    exchanged = DirectMerge(
        step.right, step.left, step.target, step.summed, step.right_columns, step.right_offset, step.left_columns,
        step.left_offset, step.form,
    )  # fmt: skip
    for merge in (step, exchanged) if bits >= 2 else ():
        moved = [
            column << step.summed | row >> bits for column, row in zip(merge.right_columns, step.form.rows, strict=True)
        ]
        if len(still := split_kernel(units, moved[:bits])[1]) >= 2:
            return merge, BLOCKS, _local_first(merge, still)[:2]
    return step, SINGLES, []


def _local_first(step: DirectMerge, directions: list[int]) -> list[int]:
    """Another basis. First come the directions that leave the left operands as they are, and then those that only
    exchange them among the terms of the sum, so that they stay in the nearest cache.
    """
    columns = step.left_columns
    moves, terms = [combine(columns, vector) for vector in directions], Span(columns[len(columns) - step.summed :])
    kernels = (split_kernel(directions, images)[1] for images in (moves, [terms.reduce(move)[0] for move in moves]))
    return Span().extend([*itertools.chain(*kernels), *directions])


def _merge(step: DirectMerge, block: list[int], measures: bool, *maps: Callable[[int], int]) -> list[int]:
    to_left, to_right, to_target = maps
    bits = len(step.left_columns) - step.summed
    left, right = list(map(to_left, step.left_columns)), list(map(to_right, step.right_columns))
    outer = Span(block).extend(_local_first(step, unit_vectors(0, bits)))
    within = block or [0, 0]
    operands = [combine(left, vector) ^ combine(right, vector) for vector in within]
    words = [
        *MergeLanes(
            len(outer), 1 << step.summed, int(not step.form.is_zero), int(measures), *operands, *map(to_target, within)
        )
    ]
    move = 0
    for vector in outer:
        move ^= vector
        words += Move(combine(left, move), combine(right, move), to_target(move), step.form.polar(move) >> bits)
    turns = Form(tuple(row >> bits for row in step.form.rows[bits:]), step.form.signs >> bits).values()
    sums = sums_of(left[bits:], to_left(step.left_offset)), sums_of(right[bits:], to_right(step.right_offset))
    for a, b, own in zip(*sums, turns, strict=True):
        words += a, b + HALF * (own & 1), LINE * own
    return words


def _frame(step: FrameChange, to_source: Callable[[int], int], to_target: Callable[[int], int]) -> list[int]:
    bits, tile_bits, early = len(step.before.columns), _tile_bits(step), min(step.hadamards, 2)
    late = min(step.hadamards - early, 2)
    others, spare = unit_vectors(0, bits - step.hadamards), tile_bits - step.hadamards
    order = unit_vectors(bits - step.hadamards, bits - late) + others[:spare] + unit_vectors(bits - late, bits)
    order += others[spare:] + [0] * (2 - bits)
    backwards = invert(step.after.columns)
    targets, origin = [combine(backwards, unit) for unit in order], combine(backwards, step.after.offset)
    sources = [to_source(combine(step.before.columns, unit)) for unit in order]
    loads = _places(sources, to_source(step.before.offset), step.before.form.pull_back(order), 0)
    negated = step.after.form.negated()
    stores = _places(
        list(map(to_target, targets)), to_target(origin), negated.pull_back(targets, origin), negated.value(origin)
    )
    header = FrameLanes(1 << bits - tile_bits, max(4, 1 << tile_bits), early, step.hadamards - early - late, late)
    return [*header, *np.stack([side.reshape(header.tiles, -1) for side in (loads, stores)], axis=1).ravel().tolist()]


def _places(columns: list[int], offset: int, form: Form, constant: int) -> NDArray[np.int64]:
    addresses, turns = np.full(1 << len(columns), offset), np.full(1 << len(columns), constant)
    for bit, (column, row) in enumerate(zip(columns, form.rows, strict=True)):
        low, high = slice(1 << bit), slice(1 << bit, 2 << bit)
        addresses[high] = addresses[low] ^ column
        turns[high] = turns[low] + form.value(1 << bit) + 2 * np.bitwise_count(np.arange(1 << bit) & row)
    return (addresses + HALF * (turns & 1)) * 256 + LINE * (turns & 3)
