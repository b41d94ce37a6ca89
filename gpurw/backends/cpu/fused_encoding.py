"""The record of a pass that starts from an outer product, or ends in a product.

It is that of any pass, then a `FusedHeader`, and then three lists: for each bit of a position, what it adds to the
address of the product's result, and of its left factor; and for each bit of a row, what it adds to the first.
"""

from collections.abc import Iterator
from typing import NamedTuple

from gpurw.backends.cpu.simd import LINE_BYTES
from gpurw.backends.encoding import Call, PassHeader, TilePass, pass_words, positions
from gpurw.gf2.linear import Span, ascending_basis, combine, invert, low_mask, unit_vectors
from gpurw.program.passes import Access, Pass
from gpurw.program.steps import DirectMerge, FrameChange, Product

_BLOCK_BITS = 10
"""A product takes at least this much of a tile at a time, which pays for finding its place."""
_STRIP_BYTES = 1 << 13
"""Of the right factor. With i times itself, it then leaves half of the nearest cache to the left factor."""


class FusedHeader(NamedTuple):
    """A `result` of 0 stands for no product. The last four fields count bits."""

    first_operand: int = 0
    second_operand: int = 0
    second_offset: int = 0
    has_operands: int = 0
    left: int = 0
    left_offset: int = 0
    result: int = 0
    result_offset: int = 0
    rows: int = 0
    summed: int = 0
    width: int = 0
    block: int = 0


FUSED = positions(FusedHeader)
FUSED_HEADER = len(FUSED)


class Order(NamedTuple):
    """Where a table's entries lie: at `offset` xor the columns that the index selects."""

    columns: list[int]
    offset: int

    def of(self, columns: tuple[int, ...], offset: int) -> tuple[tuple[int, ...], int]:
        """The addresses of the indices that some columns and an offset give."""
        return tuple(combine(self.columns, column) for column in columns), self.offset ^ combine(self.columns, offset)


class Multiplying(NamedTuple):
    """A product as the end of a pass. It takes the right factor in strips of 2^`width` columns."""

    product: Product
    width: int
    order: Order  # of the result

    @staticmethod
    def after(one: Pass, product: Product, itemsize: int, *, in_place: bool) -> "Multiplying":
        """In place, each tile's results take the memory that it was loaded from."""
        tile_bits, (groups, rows, summed, columns) = len(one.load.slots), product.shape
        widest = max(_STRIP_BYTES >> summed, 2 * LINE_BYTES) // itemsize
        width = min(
            columns, widest.bit_length() - 1, _run_bits(one.store), _run_bits(one.load) if in_place else columns
        )
        if not in_place:
            return Multiplying(product, width, Order(unit_vectors(0, groups + rows + columns), 0))
        # A strip's results lie as close together as the tile allows. There are as many rows as terms.
        strip = _strip_bits(product, width)
        indices = strip + Span(strip).extend(index & ~sum(strip) for index in one.store.addresses)
        addresses = ascending_basis(one.load.addresses[:tile_bits])
        addresses += [address & ~low_mask(width) for address in one.load.addresses[tile_bits:]]
        to_addresses = [combine(addresses, selection) for selection in invert(indices)]
        offset = one.load.offset & ~low_mask(width) ^ combine(to_addresses, one.store.offset & ~sum(strip))
        return Multiplying(product, width, Order(to_addresses, offset))


def _run_bits(access: Access) -> int:
    """How many of an address's lowest bits a tile can move alone."""
    tile = Span(access.addresses[: len(access.slots)])
    return next(bit for bit in range(len(access.slots) + 1) if 1 << bit not in tile)


def _strip_bits(product: Product, width: int) -> list[int]:
    return unit_vectors(0, width) + unit_vectors(product.columns, product.columns + product.summed)


class Passes(NamedTuple):
    """Those of a frame change's passes that have these `numbers`, as one step of a Program."""

    change: FrameChange
    passes: list[Pass]
    numbers: range
    outer: DirectMerge | None
    multiplying: Multiplying | None

    @property
    def sources(self) -> tuple[int, ...]:
        own = (self.change.target,) if self.numbers.start else (self.outer or self.change).sources
        return (*own, self.multiplying.product.left) if self.multiplying else own

    @property
    def target(self) -> int:
        return self.multiplying.product.target if self.multiplying else self.change.target

    def calls(self, code: list[int], itemsize: int) -> Iterator[Call]:
        change, bits = self.change, len(self.change.before.columns)
        for i in self.numbers:
            (load, hadamards, store), fused, lists = self.passes[i], FusedHeader(), list[int]()
            tile_bits, is_last = len(load.slots), i == len(self.passes) - 1
            if self.outer and not i:
                load, fused = _from_operands(load, self.outer)
            if self.multiplying:
                store, fused, lists = _into_blocks(store, self.multiplying, fused)
            yield TilePass(len(code), change.target, bits, tile_bits, bool(fused.has_operands or fused.result))
            source = change.target if i else change.source
            header = PassHeader(source, change.target, bits, tile_bits, hadamards, int(not i), int(is_last))
            code += *pass_words(header, Pass(load, hadamards, store), itemsize), *fused, *lists


def _from_operands(load: Access, outer: DirectMerge) -> tuple[Access, FusedHeader]:
    """This load fills the slots in order. So its addresses are the first operand's, and its slots the second's."""
    first, offset = Order(list(outer.left_columns), outer.left_offset).of(load.addresses, load.offset)
    second, second_offset = Order(list(outer.right_columns), outer.right_offset).of(load.addresses, load.offset)
    header = FusedHeader(outer.left, outer.right, second_offset, has_operands=1)
    return load._replace(addresses=first, slots=second, offset=offset), header


def _into_blocks(store: Access, how: Multiplying, header: FusedHeader) -> tuple[Access, FusedHeader, list[int]]:
    """A store into a small block, whose address counts through a strip's columns, the sum, and then some strips."""
    (product, width, order), tile_bits, in_tile = how, len(store.slots), Span()
    _, rows, summed, columns = product.shape
    for bit, index in enumerate(store.addresses[:tile_bits]):
        in_tile.add(index, 1 << bit)
    basis = [in_tile.reduce(index)[1] for index in _strip_bits(product, width)]
    basis += Span(basis).extend(unit_vectors(0, len(store.addresses)))
    indices = [combine(store.addresses, vector) for vector in basis]
    block = max(width + summed, min(_BLOCK_BITS, tile_bits))

    def in_block(index: int) -> int:
        return index & low_mask(width) | (index >> columns & low_mask(summed)) << width

    def in_result(index: int) -> int:
        first_of_strip = index & low_mask(columns) & ~low_mask(width) | index >> columns + summed << columns + rows
        return combine(order.columns, first_of_strip)

    def in_left(index: int) -> int:
        return index >> columns + summed << rows + summed

    access = Access(
        tuple(in_block(index) | (width + summed <= bit < block) << bit for bit, index in enumerate(indices)),
        tuple(combine(store.slots, vector & low_mask(tile_bits)) for vector in basis),
        in_block(store.offset), store.form.pull_back(basis), store.turns,
    )  # fmt: skip
    header = header._replace(
        left=product.left, left_offset=in_left(store.offset), result=product.target,
        result_offset=order.offset ^ in_result(store.offset), rows=rows, summed=summed, width=width, block=block,
    )  # fmt: skip
    return access, header, [*map(in_result, indices), *map(in_left, indices), *order.columns[columns : columns + rows]]
