"""The reverse Program: the derivatives of a Program's result by its leaves, from more steps of the same kinds.

The forward steps run first, and then their transposes in the opposite order. A transposed merge reads the other operand
of the forward one. Those tables are kept; past a budget, some are dropped and computed again when their turn comes.
"""

import math
from typing import NamedTuple

from gpurw.gf2.forms import Form
from gpurw.program.steps import DirectMerge, FrameChange, Product, Program, Step
from gpurw.program.transpose import Slope, Transposer

_SMALLEST_DROPPED = 1 / 256
"""As a share of the budget. Smaller tables are many, and dropping them frees little."""
_MOST_RECOMPUTING = 8
"""Past this many times the forward work, slicing is the better way to fit."""
_MULTIPLICATIONS_AN_ENTRY, _TERMS_AN_ENTRY = 32, 4
"""What takes as long as a frame change takes for one entry, by the CPU's costs."""


class Reverse(NamedTuple):
    """`program` takes the leaves of `forward`, then a leaf (1, 1), and a seed with the shape of the forward result.

    Its result k, with entry x times i^`turns[k][x]`, is the derivative of the sum of seed times forward result by the
    leaf `wanted[k]`.
    """

    forward: Program
    wanted: list[int]
    program: Program
    turns: list[tuple[int, int]]


class _TooMuchWorkError(Exception):
    pass


def reverse(forward: Program, wanted: list[int], budget: float = math.inf, *, flips: bool) -> Reverse | None:
    """`budget` is in entries that vary, and is kept to where that can be done. None if that takes too much work."""
    try:
        return _Schedule(forward, wanted, budget, flips).run()
    except _TooMuchWorkError:
        return None


def _work(step: Step, bits: int) -> float:
    if isinstance(step, Product):
        return 2.0 ** sum(step.shape) / _MULTIPLICATIONS_AN_ENTRY + 2.0**bits / _TERMS_AN_ENTRY
    return 2.0 ** len(step.left_columns) / _TERMS_AN_ENTRY if isinstance(step, DirectMerge) else 2.0**bits


class _Schedule:
    """Forward tables go by their old numbers. `_held` gives the new number of each that is now in memory."""

    def __init__(self, forward: Program, wanted: list[int], budget: float, flips: bool) -> None:
        self._forward, self._wanted, self._budget = forward, wanted, budget
        self._made_by = {step.target: step for step in forward.steps}
        self._read_by = {source: step.target for step in forward.steps for source in step.sources}
        self._place = {step.target: place for place, step in enumerate(forward.steps)}
        self._on_path = set(wanted)
        self._needed: set[int] = set()  # by a transposed step that is yet to come
        for step in forward.steps:
            for own, other in zip(step.sources, step.sources[::-1], strict=True):
                if own in self._on_path:
                    self._on_path.add(step.target)
                    self._needed.update({other} - {own})
        leaves = forward.leaves
        self._bits = [1] * (leaves + 1) + [forward.bits[-1]]
        self._varies = [*forward.varies[:leaves], False, True]
        self._steps: list[Step] = []
        self._held = {leaf: leaf for leaf in range(leaves)}
        self._droppable: set[int] = set()
        self._pinned: set[int] = set()
        self._entries = 2.0 * (leaves + len(wanted)) + 2.0 ** forward.bits[-1]
        self._now = len(forward.steps)
        self._work, self._forward_work = 0.0, sum(_work(step, forward.bits[step.target]) for step in forward.steps)
        self._transposer = Transposer(self._emit, leaves, flips=flips)

    def run(self) -> Reverse:
        forward = self._forward
        useful = set(self._needed)
        for step in reversed(forward.steps):
            if step.target in useful:
                useful.update(step.sources)
        for step in forward.steps:
            if step.target in useful:
                self._compute(step, stays=self._read_by[step.target] in useful)
        slopes = {forward.result: Slope(forward.leaves + 1, Form.zero(forward.bits[-1]), 0)}
        for self._now in reversed(range(len(forward.steps))):
            if (step := forward.steps[self._now]).target in slopes:
                self._transpose(step, slopes)
        found = [slopes[leaf] for leaf in self._wanted]
        constant = sum(not self._varies[step.target] for step in self._steps)
        program = Program(
            forward.leaves + 1, tuple(self._bits), tuple(self._varies), tuple(self._steps), constant,
            forward.half_powers, forward.eighths, tuple(slope.table for slope in found),
        )  # fmt: skip
        turns = [(slope.turns & 3, (slope.turns + slope.form.value(1)) & 3) for slope in found]
        return Reverse(forward, self._wanted, program, turns)

    def _transpose(self, step: Step, slopes: dict[int, Slope]) -> None:
        slope, transposer = slopes.pop(step.target), self._transposer
        if isinstance(step, FrameChange):
            slopes[step.source] = transposer.frame_change(step, slope)
        else:
            if isinstance(step, Product) and not slope.form.is_zero:
                phased, slope = slope, transposer.without_phase(slope)
                self._free(phased.table)
            # The derivative by the smaller table first, since it is the last to read the larger.
            for own in sorted(self._on_path.intersection(step.sources), key=lambda t: (self._forward.bits[t], t)):
                by_left = own == step.left
                other = step.right if by_left else step.left
                self._bring_back(other)
                start, table = len(self._bits), self._held[other]
                if isinstance(step, Product):
                    slopes[own] = transposer.product(step, slope, table, by_left=by_left)
                else:
                    slopes[own] = transposer.merge(step, slope, table, self._forward.bits[own], by_left=by_left)
                for temporary in range(start, slopes[own].table):
                    self._free(temporary)
                self._needed.remove(other)
                self._release(other)
        self._free(slope.table)

    def _emit(self, step: Step, bits: int) -> int:
        varies = any(self._varies[source] for source in step.sources)
        # A constant table that is made late has no place among the constant steps.
        varies = varies or bool(self._steps and self._varies[self._steps[-1].target])
        self._entries += varies << bits
        while self._entries > self._budget and (candidates := self._droppable - self._pinned):
            self._drop(min(sorted(candidates), key=self._regret))
        self._work += _work(step, bits)
        if self._work > (3 + _MOST_RECOMPUTING) * self._forward_work and self._budget < math.inf:
            raise _TooMuchWorkError
        self._steps.append(step._replace(target=len(self._bits)))
        self._bits.append(bits)
        self._varies.append(varies)
        return len(self._bits) - 1

    def _free(self, table: int) -> None:
        self._entries -= self._varies[table] << self._bits[table]

    def _compute(self, step: Step, *, stays: bool) -> None:
        """Run a forward step. With `stays`, its target is about to be read, and cannot be dropped until then."""
        tables = [self._held[source] for source in step.sources]
        renamed = (
            step._replace(source=tables[0])
            if isinstance(step, FrameChange)
            else step._replace(left=tables[0], right=tables[1])
        )
        size = 1 << self._forward.bits[step.target]
        self._held[step.target] = self._emit(renamed, self._forward.bits[step.target])
        if self._forward.varies[step.target] and size >= _SMALLEST_DROPPED * self._budget:
            self._droppable.add(step.target)
        if stays:
            self._pinned.add(step.target)
        for source in step.sources:
            self._release(source)

    def _release(self, table: int) -> None:
        self._pinned.discard(table)
        if table not in self._needed and table in self._made_by and self._forward.varies[table]:
            self._drop(table)

    def _drop(self, table: int) -> None:
        self._free(self._held.pop(table))
        self._droppable.discard(table)

    def _missing(self, tables: tuple[int, ...]) -> list[int]:
        """The tables that are to be computed again before all of `tables` are in memory."""
        found = [table for table in tables if table not in self._held]
        for table in found:
            found += [source for source in self._made_by[table].sources if source not in self._held]
        return found

    def _bring_back(self, table: int) -> None:
        missing = sorted(self._missing((table,)), key=self._place.__getitem__)
        self._pinned.update([table], *(self._made_by[each].sources for each in missing))
        for each in missing:
            self._compute(self._made_by[each], stays=True)

    def _regret(self, table: int) -> float:
        """The length of the gap that dropping a table would leave, for the room that it frees and for how long."""
        gap, above = [table, *self._missing(self._made_by[table].sources)], self._read_by[table]
        while above != self._forward.result and self._place[above] < self._now and above not in self._held:
            gap.append(above)
            above = self._read_by[above]
        work = sum(_work(self._made_by[each], self._forward.bits[each]) for each in gap)
        return work / 2.0 ** self._forward.bits[table] / max(1, self._now - self._place[self._read_by[table]] + 1)
