"""Random Programs, and a slow and obvious interpreter to check any backend against."""

import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpurw.gf2.forms import Form
from gpurw.gf2.linear import Span, low_mask, transpose, unit_vectors
from gpurw.program.steps import DirectMerge, FrameChange, Gather, Product, Program, Step

Tables = NDArray[np.complex128]


def reference(program: Program, weights: Tables) -> Tables:
    """The last table, of shape (members, entries), by the definitions in `steps` and with no rescaling."""
    members = len(weights)
    tables = dict(enumerate(weights.transpose(1, 0, 2)))
    for step in program.steps:
        first, *others = (tables.pop(source) for source in step.sources)
        if isinstance(step, FrameChange):
            result = _gathered(first, *step.before)
            for bit in range(step.hadamards):
                low, high = result.reshape(members << bit, 2, -1).transpose(1, 0, 2)
                result = np.stack([low + high, low - high], axis=1).reshape(members, -1)
            result = _gathered(result, *step.after)
        elif isinstance(step, Product):
            groups, summed = members << step.groups, 1 << step.summed
            result = first.reshape(groups, -1, summed) @ others[0].reshape(groups, summed, -1)
        else:
            terms = _gathered(first, step.left_columns, step.left_offset, step.form)
            terms *= _gathered(others[0], step.right_columns, step.right_offset, Form.zero(len(step.right_columns)))
            result = terms.reshape(members, 1 << step.summed, -1).sum(axis=1)
        tables[step.target] = result.reshape(members, -1)
    return tables[program.result]


def _gathered(table: Tables, columns: Sequence[int], offset: int, form: Form) -> Tables:
    positions = np.arange(1 << len(columns))
    indices, turns = np.full_like(positions, offset), 2 * np.bitwise_count(positions & form.signs).astype(np.int64)
    for bit, (column, row) in enumerate(zip(columns, form.rows, strict=True)):
        selected = positions >> bit & 1
        indices ^= selected * column
        turns += selected * np.bitwise_count(positions & row)
    return table[:, indices] * np.array([1, 1j, -1, -1j])[turns & 3]


def random_weights(rng: np.random.Generator, program: Program, members: int) -> Tables:
    weights = rng.normal(size=(members, program.leaves, 2, 2)) @ np.array([1, 1j])
    return np.where(np.array(program.varies[: program.leaves])[:, None], weights, weights[0])


class RandomProgram:
    """Builds a Program step by step. Each method returns the table that it made."""

    def __init__(self, rng: np.random.Generator, leaves: int = 0) -> None:
        self._rng, self._leaves, self._used = rng, leaves or 256, 0
        self.bits = [1] * self._leaves
        self._varies = [True] * self._leaves
        self._steps: list[Step] = []

    def _vector(self, bits: int) -> int:
        return int(self._rng.integers(1 << bits))

    def _form(self, bits: int) -> Form:
        lower = [self._vector(i + 1) for i in range(bits)]
        return Form(tuple(a | b for a, b in zip(lower, transpose(lower, bits), strict=True)), self._vector(bits))

    def _gather(self, bits: int) -> Gather:
        span, columns = Span(), list[int]()
        while len(columns) < bits:
            columns += span.extend([self._vector(bits)])
        return Gather(tuple(columns), self._vector(bits), self._form(bits))

    def _add(self, step: Step, bits: int) -> int:
        self._steps.append(step)
        self.bits.append(bits)
        self._varies.append(any(self._varies[source] for source in step.sources))
        return step.target

    def table(self, bits: int, *, varies: bool = True) -> int:
        """A table of unrelated entries, grown from leaves."""
        self._used += 1
        table, self._varies[self._used - 1] = self._used - 1, varies
        while self.bits[table] != bits:
            size = min(bits, self.bits[table] + 3)
            self._used += 1
            self._varies[self._used - 1] = varies
            table = self.direct_merge(table, self._used - 1, size, 2 if size < 12 else 1)
        return table

    def direct_merge(self, left: int, right: int, bits: int, summed: int) -> int:
        sides = [[self._vector(self.bits[table]) for _ in range(bits + summed + 1)] for table in (left, right)]
        form = self._form(bits + summed).terms_with(low_mask(summed) << bits)
        columns = tuple(sides[0][1:]), sides[0][0], tuple(sides[1][1:]), sides[1][0]
        return self._add(DirectMerge(left, right, len(self.bits), summed, *columns, form), bits)

    def outer_product(self, bits: int) -> int:
        low, high = unit_vectors(0, bits // 2), unit_vectors(0, bits - bits // 2)
        left, right = self.table(len(low)), self.table(len(high))
        columns = (*low, *[0] * len(high)), 0, (*[0] * len(low), *high), 0
        return self._add(DirectMerge(left, right, len(self.bits), 0, *columns, Form.zero(bits)), bits)

    def frame_change(self, source: int, hadamards: int) -> int:
        bits = self.bits[source]
        return self._add(FrameChange(source, len(self.bits), self._gather(bits), hadamards, self._gather(bits)), bits)

    def product(self, left: int, right: int, groups: int, summed: int) -> int:
        rows, columns = self.bits[left] - groups - summed, self.bits[right] - groups - summed
        return self._add(Product(left, right, len(self.bits), groups, rows, summed, columns), groups + rows + columns)

    def program(self) -> Program:
        steps = sorted(self._steps, key=lambda step: self._varies[step.target])
        constant = sum(not self._varies[step.target] for step in steps)
        return Program(self._leaves, tuple(self.bits), tuple(self._varies), tuple(steps), constant, 0, 0)


def one_of_each_kind(rng: np.random.Generator) -> dict[str, Program]:
    """Programs that end in each kind of step, large enough to take several blocks, tiles and passes."""
    small, large, frame, product = (RandomProgram(rng, 16) for _ in range(4))
    small.direct_merge(small.table(5), small.table(4), 2, 7)
    large.direct_merge(large.table(12), large.table(3, varies=False), 13, 2)
    frame.frame_change(frame.table(15), 14)
    product.product(product.table(9, varies=False), product.table(11), 2, 4)
    named = {"small merges": small, "direct merge": large, "frame change": frame, "product": product}
    return {name: builder.program() for name, builder in named.items()}


def product_side(bits: int) -> int:
    return 1 << min(8, bits // 2)


def repeating(rng: np.random.Generator, kind: str, bits: int, count: int) -> Program:
    """A large table, `count` frame changes or products of it, and a small result.

    It is for timing only: no real Program has a product read another's result, and the scale comes out wrong.
    """
    builder, side_bits = RandomProgram(rng), product_side(bits).bit_length() - 1
    table = builder.outer_product(bits)
    for _ in range(count):
        if kind == "product":
            table = builder.product(builder.table(2 * side_bits), table, 0, side_bits)
        else:
            table = builder.frame_change(table, 4)
    builder.direct_merge(table, builder.table(1), 4, 4)
    return builder.program()


def best_time(work: Callable[[], Any]) -> float:
    times = []
    for _ in range(3):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)
