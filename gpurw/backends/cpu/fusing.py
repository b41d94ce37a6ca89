"""Frame changes of large tables, joined with the outer product before them and the matrix product after them.

A table that is made tile by tile in a cache, and used up there, is never written to memory. The passes before such a
product can work in place. So can a product whose result is as large as its factor, if the result's entries may lie in
another order, which its readers then follow.
"""

from collections import defaultdict
from dataclasses import replace
from typing import Any, NamedTuple

from gpurw.backends.cpu.fused_encoding import Multiplying, Order, Passes
from gpurw.backends.cpu.products import LONGEST_SUM
from gpurw.backends.encoding import bits_of
from gpurw.decomposition.cost import MOST_PAIRS_IN_PLACE
from gpurw.program.layout import Layout, lay_out
from gpurw.program.passes import Ends, Pass, split_into_passes
from gpurw.program.steps import DirectMerge, FrameChange, Gather, Product, Program, Step


class Sizes(NamedTuple):
    """In bytes. On Zen 3 the larger tile is about as fast as the smaller, but takes half of a core's share of cache."""

    least_table: int = 1 << 24
    largest_operand: int = 1 << 21  # of an outer product, which reads it in no order
    tiles: tuple[int, ...] = (1 << 18, 1 << 21)
    runs: tuple[int, int] = (128, 1024)
    least_to_spare: int = 1 << 28  # the largest tables go in place even where that is slower, from this size on


def fused(program: Program, layout: Layout, itemsize: int, sizes: Sizes) -> tuple[Program, Layout]:
    """The steps to encode, and their layout. They are those given if fusing would take more memory."""
    if itemsize << max(program.bits) < sizes.least_table:
        return program, layout
    if (key := (itemsize, sizes)) not in program.rewritten:
        program.rewritten[key] = _Fusing(program, itemsize, sizes).result()
    joined, found = program.rewritten[key]
    fits = found.varying_entries <= layout.varying_entries and found.entries(1) <= layout.entries(1)
    return (joined, found) if fits else (program, layout)


class _Fusing:
    def __init__(self, program: Program, itemsize: int, sizes: Sizes) -> None:
        self._program, self._itemsize, self._sizes, self._widest = program, itemsize, sizes, max(program.bits)
        self._steps: dict[int, list[Any]] = {step.target: [step] for step in program.steps}
        self._homes: dict[int, int] = {}
        self._readers = defaultdict(list)
        for step in program.steps:
            for source in step.sources:
                self._readers[source].append(step)

    def result(self) -> tuple[Program, Layout]:
        program = self._program
        for step in program.steps:
            if isinstance(step, FrameChange) and self._bytes(step.target) >= self._sizes.least_table:
                self._join(self._steps[step.target][0])
        constant = sum(len(self._steps[step.target]) for step in program.steps[: program.constant_steps])
        steps = tuple(step for own in self._steps.values() for step in own)
        joined = replace(program, steps=steps, constant_steps=constant)
        return joined, lay_out(joined, self._homes)

    def _bytes(self, table: int) -> int:
        return self._itemsize << self._program.bits[table]

    def _is_passing(self, table: int) -> bool:
        """Whether it is read once, in the same stage of the Program as it is made."""
        readers, stage_of = self._readers[table], self._program.stage_of
        return table in self._steps and len(readers) == 1 and stage_of(table) == stage_of(readers[0].target)

    def _join(self, change: FrameChange) -> None:
        outer, spares = self._outer_before(change), self._spares_memory(change)
        in_place = outer is None and self._is_passing(change.source)
        passes, product = self._fewest_passes(change, outer, self._product_after(change), in_place=in_place)
        if product and not spares and 1 << product.summed > LONGEST_SUM:
            passes, product = self._fewest_passes(change, outer, None, in_place=False)
        apart = len(passes) - (product is not None)
        self._steps[change.target] = [Passes(change, passes, range(apart), outer, None)] if apart else []
        if outer:
            self._steps[outer.target] = []
        if product:
            if apart and in_place:
                self._homes[change.target] = self._homes.get(change.source, change.source)
            loaded = change.target if apart else change.source if in_place else None
            last = self._multiplying(passes[-1], product, loaded)
            self._steps[product.target] = [
                Passes(change, passes, range(apart, apart + 1), None if apart else outer, last)
            ]

    def _spares_memory(self, change: FrameChange) -> bool:
        is_widest = self._program.bits[change.target] == self._widest
        return is_widest and self._bytes(change.target) >= self._sizes.least_to_spare

    def _outer_before(self, change: FrameChange) -> DirectMerge | None:
        maker = self._steps[change.source][0] if self._is_passing(change.source) else None
        if not isinstance(maker, DirectMerge) or maker.summed:
            return None
        return maker if max(map(self._bytes, maker.sources)) <= self._sizes.largest_operand else None

    def _product_after(self, change: FrameChange) -> Product | None:
        reader = self._readers[change.target][0] if self._is_passing(change.target) else None
        if not isinstance(reader, Product) or reader.right != change.target or reader.flipped or not reader.rows:
            return None
        has_strips = self._itemsize << reader.columns >= self._sizes.runs[0]
        return reader if has_strips and reader.summed <= MOST_PAIRS_IN_PLACE else None

    def _fewest_passes(
        self, change: FrameChange, outer: DirectMerge | None, product: Product | None, *, in_place: bool
    ) -> tuple[list[Pass], Product | None]:
        """On the smallest tiles that give so few, where a product that is left apart counts as one."""
        (least_run, most_run), choices = (bits_of(size, self._itemsize) for size in self._sizes.runs), []
        for joined in (product, None) if product else (None,):
            held = change.after.columns[joined.columns :][: joined.summed] if joined else ()
            for tile in self._sizes.tiles:
                ends = Ends(outer is None, held, in_place and joined is not None)
                if passes := split_into_passes(change, bits_of(tile, self._itemsize), least_run, most_run, ends):
                    choices.append((passes, joined))
        return min(choices, key=lambda choice: len(choice[0]) + (choice[1] is None))

    def _multiplying(self, last: Pass, product: Product, loaded: int | None) -> Multiplying:
        """`loaded` is the table that the pass reads, if nothing needs it afterwards."""
        readers = self._readers[product.target]
        can_follow = bool(readers) and not any(isinstance(reader, Product) for reader in readers)
        if loaded is None or product.rows != product.summed or not can_follow:
            return Multiplying.after(last, product, self._itemsize, in_place=False)
        made = Multiplying.after(last, product, self._itemsize, in_place=True)
        self._homes[product.target] = self._homes.get(loaded, loaded)
        for target in {reader.target for reader in readers}:
            self._steps[target] = [_following(self._steps[target][0], product.target, made.order)]
        return made


def _following(step: Step, table: int, order: Order) -> Step:
    """The step, reading a table whose entries lie in another order."""
    if isinstance(step, FrameChange):
        return step._replace(before=Gather(*order.of(*step.before[:2]), step.before.form))
    assert isinstance(step, DirectMerge)
    if step.left == table:
        columns, offset = order.of(step.left_columns, step.left_offset)
        step = step._replace(left_columns=columns, left_offset=offset)
    if step.right == table:
        columns, offset = order.of(step.right_columns, step.right_offset)
        step = step._replace(right_columns=columns, right_offset=offset)
    return step
