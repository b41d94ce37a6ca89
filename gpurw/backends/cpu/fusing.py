"""Frame changes of large tables, joined with the outer product before them and the matrix product after them.

A table that is made tile by tile in a cache, and used up there, is never written to memory. The record of such a pass
is that of any pass, then a `FusedHeader`, and then for each bit of a position what it adds to the product's address.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

from gpurw.backends.cpu.products import LONGEST_SUM
from gpurw.backends.encoding import Call, PassHeader, TilePass, pass_words, positions
from gpurw.gf2.linear import Span, combine, low_mask, unit_vectors
from gpurw.program.layout import Layout, lay_out
from gpurw.program.passes import Access, Pass, split_into_passes
from gpurw.program.steps import DirectMerge, FrameChange, Product, Program

_BLOCK_BITS = 10
"""A product takes at least this much of a tile at a time, which pays for finding its place."""
_STRIP_BYTES = 1 << 13
"""Of the right factor. With i times itself, it then leaves half of the nearest cache to the left factor."""


class Sizes(NamedTuple):
    """In bytes. On Zen 3 the larger tile is about as fast as the smaller, but takes half of a core's share of cache."""

    least_table: int = 1 << 24
    largest_operand: int = 1 << 21  # of an outer product, which reads it in no order
    tiles: tuple[int, ...] = (1 << 18, 1 << 21)
    runs: tuple[int, int] = (128, 1024)


class FusedHeader(NamedTuple):
    """A `result` of 0 stands for no product. The last five fields count bits."""

    first_operand: int = 0
    second_operand: int = 0
    second_offset: int = 0
    has_operands: int = 0
    left: int = 0
    result: int = 0
    result_offset: int = 0
    rows: int = 0
    summed: int = 0
    columns: int = 0
    width: int = 0
    block: int = 0


FUSED = positions(FusedHeader)
FUSED_HEADER = len(FUSED)


class Passes(NamedTuple):
    """Those of a frame change's passes that have these `numbers`, as one step of a Program."""

    change: FrameChange
    passes: list[Pass]
    numbers: range
    outer: DirectMerge | None
    product: Product | None

    @property
    def sources(self) -> tuple[int, ...]:
        own = (self.change.target,) if self.numbers.start else (self.outer or self.change).sources
        return (*own, self.product.left) if self.product else own

    @property
    def target(self) -> int:
        return (self.product or self.change).target

    def calls(self, code: list[int], itemsize: int) -> Iterator[Call]:
        change, bits = self.change, len(self.change.before.columns)
        for i in self.numbers:
            (load, hadamards, store), fused, results = self.passes[i], FusedHeader(), [0] * bits
            tile_bits, is_last = len(load.slots), i == len(self.passes) - 1
            if self.outer and not i:
                load, fused = _from_operands(load, self.outer)
            if self.product:
                store, fused, results = _into_blocks(store, self.product, fused, itemsize)
            yield TilePass(len(code), change.target, bits, tile_bits, bool(fused.has_operands or fused.result))
            source = change.target if i else change.source
            header = PassHeader(source, change.target, bits, tile_bits, hadamards, int(not i), int(is_last))
            code += *pass_words(header, Pass(load, hadamards, store), itemsize), *fused, *results


def fused(program: Program, layout: Layout, itemsize: int, sizes: Sizes) -> tuple[Program, Layout]:
    """The steps to encode, and their layout. They are those given if fusing would take more memory."""
    if itemsize << max(program.bits) < sizes.least_table:
        return program, layout
    steps: dict[int, list[Any]] = {step.target: [step] for step in program.steps}
    makers = {step.target: step for step in program.steps}
    readers = {source: step for step in program.steps for source in step.sources}
    reads = Counter(source for step in program.steps for source in step.sources)

    def is_passing(table: int) -> bool:
        return reads[table] == 1 and program.varies[table] == program.varies[readers[table].target]

    for change in program.steps:
        if not isinstance(change, FrameChange) or itemsize << program.bits[change.target] < sizes.least_table:
            continue
        maker, reader = makers.get(change.source), readers.get(change.target)
        outer = product = None
        if isinstance(maker, DirectMerge) and not maker.summed and is_passing(change.source):
            outer = maker if itemsize << max(program.bits[t] for t in maker.sources) <= sizes.largest_operand else None
        if isinstance(reader, Product) and reader.right == change.target and is_passing(change.target):
            product = reader if _is_short(reader, itemsize, sizes) else None
        passes, product = _fewest_passes(change, outer is not None, product, itemsize, sizes)
        apart = len(passes) - (product is not None)
        steps[change.target] = [Passes(change, passes, range(apart), outer, None)] if apart else []
        if product:
            last = Passes(change, passes, range(apart, apart + 1), None if apart else outer, product)
            steps[product.target] = [last]
        if outer:
            steps[outer.target] = []
    constant = sum(len(steps[step.target]) for step in program.steps[: program.constant_steps])
    joined = replace(program, steps=tuple(new for own in steps.values() for new in own), constant_steps=constant)
    found = lay_out(joined)
    fits = found.varying_entries <= layout.varying_entries and found.entries(1) <= layout.entries(1)
    return (joined, found) if fits else (program, layout)


def _is_short(product: Product, itemsize: int, sizes: Sizes) -> bool:
    has_strips = itemsize << product.columns >= sizes.runs[0]
    return has_strips and not product.flipped and product.rows > 0 and 1 << product.summed <= LONGEST_SUM


def _fewest_passes(
    change: FrameChange, has_operands: bool, product: Product | None, itemsize: int, sizes: Sizes
) -> tuple[list[Pass], Product | None]:
    """On the smallest tiles that give so few, where a product that is left apart counts as one."""
    runs, choices = [(size // itemsize).bit_length() - 1 for size in sizes.runs], []
    for tile in sizes.tiles:
        for joined in (product, None) if product else (None,):
            held = change.after.columns[joined.columns :][: joined.summed] if joined else ()
            tile_bits = (tile // itemsize).bit_length() - 1
            if passes := split_into_passes(change, tile_bits, *runs, last_holds=held, loads_runs=not has_operands):
                choices.append((passes, joined))
    return min(choices, key=lambda choice: len(choice[0]) + (choice[1] is None))


def _from_operands(load: Access, outer: DirectMerge) -> tuple[Access, FusedHeader]:
    """This load fills the slots in order. So its addresses are the first operand's, and its slots the second's."""
    first, second = (
        tuple(combine(columns, address) for address in load.addresses)
        for columns in (outer.left_columns, outer.right_columns)
    )
    offset = outer.left_offset ^ combine(outer.left_columns, load.offset)
    header = FusedHeader(outer.left, outer.right, outer.right_offset ^ combine(outer.right_columns, load.offset), 1)
    return load._replace(addresses=first, slots=second, offset=offset), header


def _into_blocks(
    store: Access, product: Product, header: FusedHeader, itemsize: int
) -> tuple[Access, FusedHeader, list[int]]:
    """A store into a small block, whose address counts through a strip's columns, the sum, and then some strips."""
    tile_bits, (_, rows, summed, columns) = len(store.slots), product.shape
    in_tile = Span()
    for bit, address in enumerate(store.addresses[:tile_bits]):
        in_tile.add(address, 1 << bit)
    widest = min(columns, (_STRIP_BYTES // itemsize >> summed).bit_length() - 1)
    width = next((bit for bit in range(widest) if 1 << bit not in in_tile), widest)
    basis = [in_tile.reduce(1 << bit)[1] for bit in (*range(width), *range(columns, columns + summed))]
    basis += Span(basis).extend(unit_vectors(0, len(store.addresses)))
    block = max(width + summed, min(_BLOCK_BITS, tile_bits))

    def in_block(address: int) -> int:
        return address & low_mask(width) | (address >> columns & low_mask(summed)) << width

    def in_result(address: int) -> int:
        return address & low_mask(columns) & ~low_mask(width) | address >> columns + summed << columns + rows

    addresses = [combine(store.addresses, vector) for vector in basis]
    access = Access(
        tuple(in_block(address) | (width + summed <= bit < block) << bit for bit, address in enumerate(addresses)),
        tuple(combine(store.slots, vector & low_mask(tile_bits)) for vector in basis),
        in_block(store.offset), store.form.pull_back(basis), store.turns,
    )  # fmt: skip
    header = header._replace(
        left=product.left, result=product.target, result_offset=in_result(store.offset), rows=rows, summed=summed,
        columns=columns, width=width, block=block,
    )  # fmt: skip
    return access, header, [in_result(address) for address in addresses]
