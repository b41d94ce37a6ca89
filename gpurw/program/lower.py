"""Turn a tree into a Program."""

from collections.abc import Sequence

import numpy as np

from gpurw.decomposition.cost import AS_THEY_ARE, PRODUCT, Costs, merges
from gpurw.decomposition.cuts import Cuts, Words
from gpurw.gf2.forms import Form
from gpurw.gf2.linear import unit_vectors
from gpurw.program.frames import WIDEST
from gpurw.program.merging import ALONE, EIGHTHS, END, FIRST_RECORD, HALF_POWERS, READ_OUT, Nodes, record_merges
from gpurw.program.steps import DirectMerge, FrameChange, Gather, Product, Program, Step, is_small

_WORDS_AT_ONCE = 1 << 13
_LEAST_PRODUCT_BITS = 7
"""BLAS loses to the direct kernel on matrices with fewer than 2^7 multiplications each."""


def lower(
    cuts: Cuts,
    costs: Costs,
    varying_leaves: Sequence[bool],
    ways: Sequence[int] | None = None,
    stages: Words | None = None,
) -> Program:
    """Lower each node the way that `costs` favours, or as `ways` says. `stages` has each node's, if it keeps tables."""
    if cuts.width > WIDEST:
        raise ValueError(f"a tree of width {cuts.width} has no Program; the most is {WIDEST}")
    rows = _merges_in_order(cuts, merges(cuts, costs)[1] if ways is None else np.array(ways, np.int64))
    lowering = Lowering(list(varying_leaves))
    lowering.run(_nodes(cuts, rows[:-1, 0]), rows)
    return lowering.program(stages)


def _merges_in_order(cuts: Cuts, ways: Words) -> Words:
    """As `record_merges` takes them."""
    leaves, root = len(cuts.tree) + 1, 2 * len(cuts.tree)
    left, right, _ = cuts.node_ranks()
    children = np.where((left < right)[:, None], cuts.tree[:, ::-1], cuts.tree)
    ways = np.where(np.minimum(left, right) > 0, ways, AS_THEY_ARE)
    order = np.array(_least_memory_order(cuts.tree.tolist(), cuts.ranks.tolist()))
    rows = np.column_stack([order, children[order - leaves], ways[order - leaves]])
    rows = np.vstack([rows, [root, root, root, READ_OUT]])
    return np.column_stack([rows, rows[:, 1:3]]).astype(np.int64)


def _nodes(cuts: Cuts, order: Words) -> Nodes:
    """The frames that wait for their merges make a stack."""
    leaves = len(cuts.tree) + 1
    sizes = (2 * cuts.ranks + 2) * (np.arange(len(cuts.ranks)) >= leaves)
    ends = np.cumsum(sizes[order] - sizes[cuts.tree[order - leaves]].sum(axis=1))
    places = np.zeros(len(sizes), np.int64)
    places[order] = ends - sizes[order]
    plain = cuts.plain[:leaves] if cuts.is_positive else np.ones(leaves, np.int64)
    return Nodes(cuts.ranks, cuts.up, cuts.across, plain, places, np.zeros((ends.max(), 3), np.int64))


def _least_memory_order(tree: list[list[int]], ranks: list[int]) -> list[int]:
    """Inner nodes, children first, and of two children first the one that needs more room than it leaves taken."""
    leaves = len(tree) + 1
    peak = [2] * leaves
    ordered = []
    for node, children in enumerate(tree, leaves):
        early, late = sorted(children, key=lambda child: (1 << ranks[child]) - peak[child])
        both = (1 << ranks[early]) + (1 << ranks[late])
        peak.append(max(peak[early], (1 << ranks[early]) + peak[late], both + (1 << ranks[node])))
        ordered.append((early, late))
    stack, order = [2 * leaves - 2], []
    while stack:
        order.append(stack.pop())
        stack += [child for child in ordered[order[-1] - leaves] if child >= leaves]
    return order[::-1]


def _as_direct_merge(product: Product) -> DirectMerge:
    groups, rows, summed, columns = product.shape
    right = unit_vectors(0, columns + summed + groups)
    left = unit_vectors(0, summed + rows + groups)
    return DirectMerge(
        product.right, product.left, product.target, summed,
        (*right[:columns], *[0] * rows, *right[columns + summed :], *right[columns : columns + summed]), 0,
        (*[0] * columns, *left[summed:], *left[:summed]), 0, Form.zero(columns + rows + groups + summed),
    )  # fmt: skip


class Lowering:
    """The steps made so far, from the records of `merging`."""

    def __init__(self, varying_leaves: list[bool]) -> None:
        self.leaves, self.bits, self.varies = len(varying_leaves), [1] * len(varying_leaves), varying_leaves
        self.steps: list[Step] = []
        self.read_outs: list[FrameChange] = []  # what would bring each table that is read out into the plain frame
        self._tables: dict[int, int] = {}  # by their inner nodes
        self._makers = list(range(self.leaves))  # for each table, the node whose merge makes it
        self._output, self._words, self._at = np.zeros(_WORDS_AT_ONCE, np.int64), list[int](), 0

    def table_of(self, node: int) -> int:
        return self._tables.get(node, node)

    def run(self, nodes: Nodes, rows: Words) -> None:
        """Add the steps of these merges, which are as `record_merges` takes them."""
        output = self._output
        while len(rows):
            done = record_merges(nodes, rows, output)
            self._words, self._at = output[FIRST_RECORD : output[END]].view(np.uint64).tolist(), 0
            for merge in rows[:done, :4].tolist():
                self._read(*merge)
            rows = rows[done:]

    def _read(self, node: int, first: int, second: int, way: int) -> None:
        tables = [self.table_of(first), self.table_of(second)]
        changes = [] if way in (AS_THEY_ARE, ALONE) else [(self._take(1)[0], self._gather()) for _ in tables]
        if way == PRODUCT:
            self._tables[node] = self._product(tables, changes)
        elif way != READ_OUT:
            self._tables[node] = self._direct(tables, changes)
        else:
            hadamards, before = changes[0]
            self.read_outs.append(FrameChange(tables[0], -1, before, hadamards, self._gather()))
        self._makers += [node] * (len(self.bits) - len(self._makers))

    def _take(self, count: int) -> list[int]:
        self._at += count
        return self._words[self._at - count : self._at]

    def _gather(self, *, has_form: bool = True) -> Gather:
        count, offset = self._take(2)
        columns = tuple(self._take(count))
        signs, *rows = self._take(1 + count) if has_form else [0]
        return Gather(columns, offset, Form(tuple(rows), signs))

    def _direct(self, tables: list[int], changes: list[tuple[int, Gather]]) -> int:
        for side, (hadamards, gather) in enumerate(changes):
            if hadamards:
                bits = len(gather.columns)
                unchanged = Gather(tuple(unit_vectors(0, bits)), 0, Form.zero(bits))
                tables[side] = self._change_frame(tables[side], hadamards, gather, unchanged)
        (summed,), left, right = self._take(1), self._gather(), self._gather(has_form=False)
        target = self._new_table(len(left.columns) - summed, tables)
        self.steps.append(DirectMerge(tables[0], tables[1], target, summed, *left[:2], *right[:2], left.form))
        return target

    def _product(self, tables: list[int], changes: list[tuple[int, Gather]]) -> int:
        groups, rows, summed, columns = self._take(4)
        right, left = (self._change_frame(tables[side], *changes[side], self._gather()) for side in (0, 1))
        target = self._new_table(groups + rows + columns, [left, right])
        product = Product(left, right, target, groups, rows, summed, columns)
        for_blas = summed and columns + summed + rows >= _LEAST_PRODUCT_BITS
        self.steps.append(product if for_blas else _as_direct_merge(product))
        return target

    def _change_frame(self, table: int, hadamards: int, before: Gather, after: Gather) -> int:
        target = self._new_table(self.bits[table], [table])
        self.steps.append(FrameChange(table, target, before, hadamards, after))
        return target

    def _new_table(self, bits: int, sources: list[int]) -> int:
        self.bits.append(bits)
        self.varies.append(self.varies[sources[0]] or self.varies[sources[-1]])
        return len(self.bits) - 1

    def program(self, stages: Words | None) -> Program:
        """Stage by stage, and in each first the subtrees of small merges, which then run in one call."""
        ((table, _, before, hadamards, after),) = self.read_outs
        if after.columns:
            self._change_frame(table, hadamards, before, after)
        half_powers, eighths = int(self._output[HALF_POWERS]), int(self._output[EIGHTHS])
        early = [True] * self.leaves
        for step in self.steps:
            early.append(is_small(step) and all(early[source] for source in step.sources))
        own = self.varies if stages is None else (stages[[*self._makers, -1][: len(self.bits)]] * self.varies).tolist()
        steps = sorted(self.steps, key=lambda step: (own[step.target], not early[step.target]))
        constant = sum(not self.varies[step.target] for step in steps)
        return Program(
            self.leaves, tuple(self.bits), tuple(self.varies), tuple(steps), constant, half_powers, eighths % 8,
            stages=() if stages is None else tuple(own),
        )  # fmt: skip
