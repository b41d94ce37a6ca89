"""The transpose of each kind of step: from the derivative by its target to the derivative by one of its sources.

A derivative is a table in the same order as the table that it is for, and perhaps with a phase still to be applied.
"""

from collections.abc import Callable
from typing import NamedTuple

from gpurw.gf2.forms import Form
from gpurw.gf2.linear import Span, combine, invert, low_mask, unit_vectors
from gpurw.program.steps import LEFT, RIGHT, DirectMerge, FrameChange, Gather, Product

_MOST_PARTIAL_BITS = 16


class Slope(NamedTuple):
    """The derivative is table[x] * i^(form(x) + turns)."""

    table: int
    form: Form
    turns: int


class Transposer:
    """`emit(step, bits)` adds a step whose target is yet to be numbered, and returns that number."""

    def __init__(self, emit: Callable[..., int], ones: int, *, flips: bool) -> None:
        """`ones` is a table whose first entry is 1. With `flips`, a product may read a factor transposed."""
        self._emit, self._ones, self._flips = emit, ones, flips

    def frame_change(self, step: FrameChange, slope: Slope) -> Slope:
        before, first = _inverse(step.after._replace(form=step.after.form.plus(slope.form)))
        after, second = _inverse(step.before)
        bits = len(before.columns)
        table = self._emit(FrameChange(slope.table, -1, before, step.hadamards, after), bits)
        return Slope(table, Form.zero(bits), slope.turns + first + second)

    def without_phase(self, slope: Slope) -> Slope:
        if slope.form.is_zero:
            return slope
        bits = len(slope.form.rows)
        return Slope(self._gathered(slope.table, unit_vectors(0, bits), slope.form), Form.zero(bits), slope.turns)

    def _gathered(self, table: int, columns: list[int], form: Form) -> int:
        unchanged = Gather(tuple(unit_vectors(0, len(columns))), 0, Form.zero(len(columns)))
        return self._emit(FrameChange(table, -1, unchanged, 0, Gather(tuple(columns), 0, form)), len(columns))

    def product(self, step: Product, slope: Slope, other: int, *, by_left: bool) -> Slope:
        """`slope` has no phase, and `other` is the factor that the derivative is not by."""
        groups, rows, summed, columns = step.shape
        if not self._flips:
            high, low = (summed, columns) if by_left else (rows, summed)
            order = unit_vectors(low, low + high) + unit_vectors(0, low) + unit_vectors(low + high, low + high + groups)
            other = self._gathered(other, order, Form.zero(len(order)))
        if by_left:
            product = Product(slope.table, other, -1, groups, rows, columns, summed, RIGHT * self._flips)
        else:
            product = Product(other, slope.table, -1, groups, summed, rows, columns, LEFT * self._flips)
        bits = groups + product.rows + product.columns
        return Slope(self._emit(product, bits), Form.zero(bits), slope.turns)

    def merge(self, step: DirectMerge, slope: Slope, other: int, bits: int, *, by_left: bool) -> Slope:
        """The same terms, sorted by the entry that they read of the table of `bits` bits. Every entry is read."""
        sides = (step.left_columns, step.left_offset), (step.right_columns, step.right_offset)
        (own, own_offset), (theirs, their_offset) = sides if by_left else sides[::-1]
        span, summed = Span(), []
        for position, column in enumerate(own):
            left, combination = span.add(column, 1 << position)
            if not left:
                summed.append(combination)
        assert len(span) == bits
        outputs, origin = [span.reduce(1 << bit)[1] for bit in range(bits)], span.reduce(own_offset)[1]
        # Few results of long sums would leave vectors and threads idle. So part of the sum waits for a second step.
        waiting = max(0, min(_MOST_PARTIAL_BITS, len(own) // 2 + 1) - bits) if len(own) > 6 else 0
        basis, target_mask = summed[:waiting] + outputs + summed[waiting:], low_mask(len(own) - step.summed)
        whole = step.form.plus(Form((*slope.form.rows, *[0] * step.summed), slope.form.signs))
        now, later = _split(whole.pull_back(basis, origin), waiting + bits)
        merge = DirectMerge(
            slope.table, other, -1, len(summed) - waiting,
            tuple([vector & target_mask for vector in basis]), origin & target_mask,
            tuple([combine(theirs, vector) for vector in basis]), their_offset ^ combine(theirs, origin), now,
        )  # fmt: skip
        table = self._emit(merge, waiting + bits)
        if waiting:
            order = unit_vectors(waiting, waiting + bits) + unit_vectors(0, waiting)
            now, later = _split(later.pull_back(order), bits)
            table = self._emit(
                DirectMerge(table, self._ones, -1, waiting, tuple(order), 0, (0,) * len(order), 0, now), bits
            )
        return Slope(table, later, slope.turns + whole.value(origin))


def _split(form: Form, bits: int) -> tuple[Form, Form]:
    """The terms that hold a variable past the first `bits`, and the others as a form of those."""
    mask = low_mask(bits)
    rest = Form(tuple([row & mask for row in form.rows[:bits]]), form.signs & mask)
    return form.terms_with(low_mask(len(form.rows)) ^ mask), rest


def _inverse(gather: Gather) -> tuple[Gather, int]:
    """The transposed gather, and the constant turns that it leaves out."""
    columns = invert(gather.columns)
    offset = combine(columns, gather.offset)
    return Gather(tuple(columns), offset, gather.form.pull_back(columns, offset)), gather.form.value(offset)
