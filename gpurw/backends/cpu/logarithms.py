"""The Program of a positive diagram, run on logarithms: slowly, but with no limit on a table's range."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from gpurw.compiling.kernels import kernel
from gpurw.gf2.linear import combine
from gpurw.gf2.words import lowest_one
from gpurw.program.steps import DirectMerge, Program

Floats = NDArray[np.float64]


@kernel
def _merge(left: Floats, right: Floats, columns: NDArray[np.int64], target: Floats, only_largest: bool) -> None:
    """Tables are (members, entries). The rows of `columns` are the left's and the right's, each after its offset."""
    mask = target.shape[1] - 1
    for member in range(len(target)):
        a, b, z = columns[0, 0], columns[1, 0], 0
        for term in range(1, (1 << columns.shape[1] - 1) + 1):
            known, new = target[member, np.uint64(z & mask)], left[member, np.uint64(a)] + right[member, np.uint64(b)]
            total = max(known, new)
            if not only_largest and total > -np.inf:
                total += math.log1p(math.exp(min(known, new) - total))
            target[member, np.uint64(z & mask)] = total
            bit = lowest_one(term) + 1
            if bit < columns.shape[1]:
                a, b, z = a ^ columns[0, bit], b ^ columns[1, bit], z ^ 1 << bit - 1


def _tables(program: Program, leaves: Floats, *, only_largest: bool) -> Iterator[Floats]:
    """Each step's target."""
    tables = dict(enumerate(np.ascontiguousarray(leaves.transpose(1, 0, 2))))
    for step in program.steps:
        if isinstance(step, DirectMerge):
            target = np.full((len(leaves), 1 << program.bits[step.target]), -np.inf)
            columns = np.array([(step.left_offset, *step.left_columns), (step.right_offset, *step.right_columns)])
            _merge(tables.pop(step.left), tables.pop(step.right), columns, target, only_largest)
        else:  # The last step, which puts the open vertices in order.
            (target,), entries = map(tables.pop, step.sources), range(1 << program.bits[step.target])
            for gather in (step.before, step.after):  # type: ignore[union-attr]
                target = target[:, [gather.offset ^ combine(gather.columns, index) for index in entries]]
        tables[step.target] = target
        yield target


def run_on_logarithms(program: Program, leaves: Floats) -> Floats:
    """The logarithms of the weights (members, leaves, 2) to those of the last table."""
    for table in _tables(program, leaves, only_largest=False):
        last = table
    return last


def bits_of_range(program: Program, leaves: Floats) -> float:
    """How far below the product of its operands' largest entries any result of a merge can be, unless it is zero.

    `leaves` (leaves, 2) are logarithms, the larger first. Two entries of a table differ by a set of errors, and by at
    most the odds of the likeliest such set. So one run that keeps only largest terms bounds every syndrome.
    """
    ranges = np.where(np.isfinite(leaves[:, 1]), leaves[:, 0] - leaves[:, 1], 0).tolist() + [0.0] * len(program.steps)
    worst = max(ranges)
    for step, table in zip(program.steps, _tables(program, leaves[None], only_largest=True), strict=True):
        ranges[step.target] = table.max() - table.min(where=table > -np.inf, initial=np.inf)
        worst = max(worst, ranges[step.target] + min(ranges[source] for source in step.sources))
    return worst / math.log(2)
