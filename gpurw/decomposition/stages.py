"""Which tables of a sliced tree can be kept from one slice to the next.

Slices run in counting order, so bit j changes once in 2^j of them. A node's *stage* says how often it must be made: 0
is once for all, 1 once for each row, and each further stage twice as often. A table is kept until its stage recurs.
"""

from dataclasses import replace

import numpy as np

from gpurw.decomposition.cost import Costs, counted_times
from gpurw.decomposition.cuts import Cuts, Words
from gpurw.diagram.diagram import Diagram

KEPT_BELOW_THE_WIDTH = 1, 3, 6
"""An engine keeps the tables that are so much narrower than the widest, by the first of these that fits its memory.
Predictions count on the second."""


def _reaches(diagram: Diagram, cuts: Cuts) -> Words:
    """For each node, the slice bits that change a leaf below it."""
    first, sources = len(diagram.labels) - diagram.slices, diagram.sources()
    signed, own = (sources < diagram.leaves) & (diagram.neighbours >= first), np.zeros(len(cuts.tree) + 1, np.int64)
    np.bitwise_or.at(own, sources[signed], 1 << (diagram.neighbours[signed].astype(np.int64) - first))
    reaches = own.tolist()
    for left, right in cuts.tree.tolist():
        reaches.append(reaches[left] | reaches[right])
    return np.array(reaches, np.int64)


def stages_of(diagram: Diagram, cuts: Cuts, below_the_width: int) -> Words:
    """Of every node. One that is too wide to keep is made whenever its parent is."""
    reaches, leaves = _reaches(diagram, cuts), len(cuts.tree) + 1
    lowest = np.where(reaches, np.bitwise_count((reaches & -reaches) - 1), diagram.slices)
    stages = np.where(cuts.varies, 1 + diagram.slices - lowest, 0)
    is_too_wide = (cuts.ranks > cuts.width - below_the_width) & (stages > 0)
    for node in range(len(stages) - 1, leaves - 1, -1):
        for child in cuts.tree[node - leaves]:
            stages[child] = stages[node] if is_too_wide[child] else stages[child]
    return stages


def share_when_kept(
    diagram: Diagram, cuts: Cuts, costs: Costs, below_the_width: int = KEPT_BELOW_THE_WIDTH[1]
) -> float:
    """Of the time that all slices take when each makes every table that varies."""
    if not diagram.slices:
        return 1.0
    times, stages = counted_times(cuts, costs), stages_of(diagram, cuts, below_the_width)[len(cuts.tree) + 1 :]
    runs = np.where(stages, np.exp2(stages - 1.0 - diagram.slices), 1.0)
    return float(times @ runs / times.sum())


def with_slices_in_order(diagram: Diagram, cuts: Cuts, costs: Costs) -> Diagram:
    """Each slice bit in turn is the one that reaches the least of the work which the quicker bits have not."""
    reaches, times, order = _reaches(diagram, cuts)[len(cuts.tree) + 1 :], counted_times(cuts, costs), list[int]()
    while len(order) < diagram.slices:
        costs_of = {bit: times @ (reaches >> bit & 1) for bit in range(diagram.slices) if bit not in order}
        order.append(min(costs_of, key=costs_of.__getitem__))
        times = times * (1 - (reaches >> order[-1] & 1))
    first = len(diagram.labels) - diagram.slices
    old = np.concatenate([np.arange(first), first + np.array(order, np.int64)])
    new = np.argsort(old)
    sources, neighbours = new[diagram.sources()], new[diagram.neighbours].astype(diagram.neighbours.dtype)
    edges = np.argsort(sources, kind="stable")
    return replace(
        diagram, starts=np.searchsorted(sources[edges], np.arange(len(old) + 1)), neighbours=neighbours[edges],
        **{name: getattr(diagram, name)[old] for name in ("weights", "angle_indices", "labels", "places")},
    )  # fmt: skip
