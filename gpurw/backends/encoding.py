"""A Program as one array of integers, and the calls that run it. This is the CPU's layout; CUDA writes its own steps.

Merge:  a `MergeHeader`, then the left columns, the right columns and the form's rows, bits + summed of each.
Pass:   a `PassHeader`, then two accesses, the load and the store.
Access: an `AccessHeader`, then the addresses, the slots and the form's rows, `bits` of each.

The records below are the one definition of the fields. Numba reads a field as `code[start + MERGE.bits]`.

A kernel that writes a table records in `scales[table, member]` the power of two of its largest entries, plus
`SCALE_BIAS`, or 0 for a table of zeros. The kernel that reads the table divides that out. A product neither
measures nor divides: its reader divides by the scales of both factors. Nothing needs a pass of its own.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gpurw.program.layout import Layout
from gpurw.program.passes import Access, Pass, split_into_passes
from gpurw.program.steps import SMALL_MERGE_BITS, DirectMerge, FrameChange, Product, Program, Step

SCALE_BIAS = 1024


class MergeHeader(NamedTuple):
    left: int
    right: int
    target: int
    bits: int
    summed: int
    left_offset: int
    right_offset: int
    signs: int


class PassHeader(NamedTuple):
    source: int
    target: int
    bits: int
    tile_bits: int
    hadamards: int
    rescales: int
    measures: int


class AccessHeader(NamedTuple):
    offset: int
    turns: int
    signs: int


class TableRow(NamedTuple):
    """A row of the directory. `stride` is between batch members; the last two are rows of `scales`."""

    address: int
    stride: int
    first_scale: int
    second_scale: int


def positions(record: Any) -> Any:
    """A record that holds the position of each of its fields."""
    return record(*range(len(record._fields)))


_RECORDS = MergeHeader, PassHeader, AccessHeader, TableRow
MERGE, PASS, ACCESS, TABLE = map(positions, _RECORDS)
MERGE_HEADER, PASS_HEADER, ACCESS_HEADER = len(MERGE), len(PASS), len(ACCESS)


class Merges(NamedTuple):
    """Direct merges, one after another from `start` in the code. Only small ones come more than one at a time."""

    start: int
    merges: int
    target: int  # of the last
    most_term_bits: int


class TilePass(NamedTuple):
    start: int
    target: int
    bits: int
    tile_bits: int
    is_fused: bool = False


Call: TypeAlias = Merges | TilePass | Product


@dataclass(frozen=True)
class Encoded:
    code: NDArray[np.int64]
    stages: dict[int, list[Call]]  # in their order

    @property
    def constant_calls(self) -> list[Call]:
        return self.stages.get(0, [])

    @cached_property
    def varying_calls(self) -> list[Call]:
        return [call for stage, calls in self.stages.items() if stage for call in calls]


def _merge_words(step: DirectMerge) -> Sequence[int]:
    header = MergeHeader(
        step.left, step.right, step.target, len(step.left_columns) - step.summed, step.summed, step.left_offset,
        step.right_offset, step.form.signs,
    )  # fmt: skip
    return *header, *step.left_columns, *step.right_columns, *step.form.rows


def pass_words(header: PassHeader, one: Pass, _itemsize: int) -> Sequence[int]:
    return *header, *_access(one.load), *_access(one.store)


class Dialect(NamedTuple):
    """`run_bytes` are the shortest runs in which memory may be touched, and the longest that are worth having."""

    tile_bytes: int
    run_bytes: tuple[int, int]
    merge_words: Callable[[DirectMerge], Sequence[int]] = _merge_words
    pass_words: Callable[[PassHeader, Pass, int], Sequence[int]] = pass_words


def bits_of(size: int, itemsize: int) -> int:
    """Of the largest table within `size` bytes."""
    return (size // itemsize).bit_length() - 1


def encode(program: Program, itemsize: int, dialect: Dialect) -> Encoded:
    code: list[int] = []
    parts = itertools.groupby(program.steps, lambda step: program.stage_of(step.target))
    stages = {stage: _calls(program, tuple(steps), code, itemsize, dialect) for stage, steps in parts}
    return Encoded(np.array(code, np.int64), stages)


def _calls(program: Program, steps: tuple[Step, ...], code: list[int], itemsize: int, dialect: Dialect) -> list[Call]:
    calls: list[Call] = []
    tile, least_run, most_run = (bits_of(size, itemsize) for size in (dialect.tile_bytes, *dialect.run_bytes))
    stops = set(program.results if program.stops_at_results else ())
    for step in steps:
        bits = program.bits[step.target]
        if isinstance(step, DirectMerge):
            last, term_bits = calls[-1] if calls else None, bits + step.summed
            if (
                isinstance(last, Merges)
                and last.target not in stops
                and max(last.most_term_bits, term_bits) <= SMALL_MERGE_BITS
            ):
                calls[-1] = Merges(last.start, last.merges + 1, step.target, max(last.most_term_bits, term_bits))
            else:
                calls.append(Merges(len(code), 1, step.target, term_bits))
            code += dialect.merge_words(step)
        elif isinstance(step, FrameChange):
            passes = split_into_passes(step, tile, least_run, most_run)
            for i, one in enumerate(passes):
                calls.append(TilePass(len(code), step.target, bits, len(one.load.slots)))
                source, is_last = step.target if i else step.source, i == len(passes) - 1
                header = PassHeader(
                    source, step.target, bits, len(one.load.slots), one.hadamards, int(i == 0), int(is_last)
                )
                code += dialect.pass_words(header, one, itemsize)
        elif isinstance(step, Product):
            calls.append(step)
        else:  # A backend's own kind of step encodes itself.
            calls += step.calls(code, itemsize)
    return calls


def _access(access: Access) -> tuple[int, ...]:
    padding = (0,) * (len(access.addresses) - len(access.slots))
    return (
        *AccessHeader(access.offset, access.turns, access.form.signs),
        *access.addresses,
        *access.slots,
        *padding,
        *access.form.rows,
    )


def table_directory(program: Program, layout: Layout, batch: int) -> NDArray[np.int64]:
    """A `TableRow` for each table."""
    varies, offsets = np.array(program.varies), np.array(layout.offsets)
    addresses = np.where(varies, layout.constant_entries + batch * offsets, offsets)
    rows = np.arange(len(offsets))
    directory = np.stack([addresses, varies << np.array(program.bits), rows, 0 * rows], axis=1)  # Row 0 stays zero.
    for step in program.steps:
        if isinstance(step, Product):
            directory[step.target, TABLE.first_scale :] = step.sources
    return directory.astype(np.int64)


def divided_out(scales: NDArray[np.int32], directory: NDArray[np.int64], program: Program) -> NDArray[np.int64]:
    """For each batch member, the power of two by which the kernels have divided the result."""
    exponents = scales[: len(program.bits)] - SCALE_BIAS * (scales[: len(program.bits)] != 0)
    first, second = directory[program.result, TABLE.first_scale :].tolist()
    return exponents.sum(axis=0, dtype=np.int64) - exponents[first] - exponents[second]
