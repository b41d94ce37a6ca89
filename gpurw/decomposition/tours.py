"""A shot's tour of a tree: the merges that bring the rest of the graph to each leaf in turn.

Only the leaves that are done count. Each side of an edge of the tree has a table of its done leaves, which is made when
a read needs it, and serves until another leaf on that side is done. It is indexed by what its later users can tell
apart, so it is often much smaller than the table of the whole side.
"""

import heapq
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpurw.decomposition.cost import Costs, rate_merges
from gpurw.decomposition.cuts import Cuts, Words
from gpurw.decomposition.tree import Tree, leaf_sets
from gpurw.diagram.shot_graph import ShotGraph, shot_graph
from gpurw.diagram.shot_model import ShotModel
from gpurw.gf2.linear import Span, combine, parities, set_bits, transpose

_LONGEST_SUM = 8
"""In bits. A longer sum into few entries takes two steps, since it would leave vectors and threads idle."""
_SCATTER = 0.3
"""Of the logarithms of the distances by which an order is chosen, so that each draw gives another."""


class Merge(NamedTuple):
    """Two tables, and the matrices of `Cuts` between them. With the empty table second, it only sums the first."""

    first: int
    second: int
    first_up: list[int]
    second_up: list[int]
    across: list[int]
    rank: int
    bell_pairs: int


class Tour(NamedTuple):
    """The tables are the leaves in the tour's order, then the empty one, then the result of each merge."""

    tree: Tree
    order: list[int]
    graph: ShotGraph
    merges: dict[int, Merge]  # by the tables that they make
    reads: list[int]  # for each leaf in turn, a table over the parity of its neighbours, or the empty one

    @property
    def width(self) -> int:
        return max((merge.rank for merge in self.merges.values()), default=1)

    def shapes(self) -> Words:
        """(4, merges): those of the two tables and of the result, and the Bell pairs."""
        rows = [(len(own.first_up), len(own.second_up), own.rank, own.bell_pairs) for own in self.merges.values()]
        return np.array(rows, np.int64).reshape(-1, 4).T.copy()

    def seconds(self, costs: Costs) -> float:
        return 1e-9 * float(rate_merges(self.shapes(), costs)[0].sum())


class _Table(NamedTuple):
    """Its index has a bit for each representative. A leaf stands for its row of the graph."""

    number: int
    representatives: list[int]


def _neighbours(tree: Tree) -> list[list[int]]:
    leaves = len(tree) + 1
    neighbours: list[list[int]] = [[] for _ in range(2 * leaves - 1)]
    for node, children in enumerate(tree.tolist(), leaves):
        for child in children:
            neighbours[node].append(child)
            neighbours[child].append(node)
    return neighbours


def _sets_to_merge(tree: Tree, order: list[int], is_read: list[bool]) -> tuple[dict[int, list[int]], dict[int, int]]:
    """Each set of leaves that is made, with its two parts, in the order of making; and the set that each leaf reads."""
    neighbours, below, done = _neighbours(tree), leaf_sets(tree), 0
    parts: dict[int, list[int]] = {}
    read: dict[int, int] = {}

    def done_behind(node: int, towards: int) -> int:
        return done & (below[node] if node < towards else ~below[towards])

    for leaf in order:
        stale, edges = [], [(neighbours[leaf][0], leaf)] if is_read[leaf] else []
        for node, towards in edges:
            if (own := done_behind(node, towards)).bit_count() > 1 and own not in parts:
                behind = [(other, node) for other in neighbours[node] if other != towards]
                halves = [half for edge in behind if (half := done_behind(*edge))]
                stale += [(own, halves)] * (len(halves) == 2)
                edges += behind
        parts.update(reversed(stale))
        if is_read[leaf]:
            read[leaf] = done
        done |= 1 << leaf
    return parts, read


class _Merging:
    """The merges so far. A table of rank 0 is a factor of every amplitude, and is left out."""

    def __init__(self, rows: list[int]) -> None:
        self.empty, self.merges = _Table(len(rows), []), dict[int, Merge]()
        self._rows, self._summed = rows, dict[tuple[int, ...], int]()

    def _spanning(self, leaves: list[int], outside: int) -> tuple[list[int], list[int], list[int]]:
        """Those whose rows span all towards `outside`; each row in those; and the sets of leaves whose rows cancel."""
        span, chosen, ups, cancelling = Span(), list[int](), [], []
        for leaf in leaves:
            rest, up = span.reduce(self._rows[leaf] & outside)
            if rest:
                span.add(rest, up ^ 1 << len(chosen))
                up = 1 << len(chosen)
                chosen.append(leaf)
            else:
                cancelling.append(sum(1 << chosen[bit] for bit in set_bits(up)) | 1 << leaf)
            ups.append(up)
        return chosen, ups, cancelling

    def _add(self, merge: Merge) -> int:
        number = self.empty.number + 1 + len(self.merges)
        self.merges[number] = merge
        return number

    def _sum(self, table: int, ups: list[int], rank: int) -> int:
        return self._add(Merge(table, self.empty.number, ups, [], [0] * len(ups), rank, len(ups) - rank))

    def seen_from(self, table: _Table, outside: int) -> _Table:
        """The table, summed over all that the leaves `outside` cannot tell apart."""
        chosen, ups, _ = self._spanning(table.representatives, outside)
        if len(chosen) in (0, len(ups)):
            return table if chosen else self.empty
        if (key := (table.number, *ups)) not in self._summed:
            number, rank, waiting = table.number, len(chosen), len(ups) // 2 + 1 - len(chosen)
            if len(ups) - rank > _LONGEST_SUM and waiting > 0:
                spare = [place for place, leaf in enumerate(table.representatives) if leaf not in chosen][-waiting:]
                early = [up | (1 << rank + spare.index(i) if i in spare else 0) for i, up in enumerate(ups)]
                number, ups = (
                    self._sum(number, early, rank + waiting),
                    [1 << bit for bit in range(rank)] + [0] * waiting,
                )
            self._summed[key] = self._sum(number, ups, rank)
        return _Table(self._summed[key], chosen)

    def merged(self, first: _Table, second: _Table, outside: int) -> _Table:
        if len(first.representatives) < len(second.representatives):
            first, second = second, first
        if not second.representatives:
            return first
        ours, theirs = first.representatives, second.representatives
        chosen, ups, cancelling = self._spanning(ours + theirs, outside)
        across = [sum((self._rows[leaf] >> other & 1) << bit for bit, other in enumerate(theirs)) for leaf in ours]
        pairs = self._bell_pairs(cancelling, sum(1 << leaf for leaf in ours))
        merge = Merge(first.number, second.number, ups[: len(ours)], ups[len(ours) :], across, len(chosen), pairs)
        return _Table(self._add(merge), chosen) if chosen else self.empty

    def _bell_pairs(self, cancelling: list[int], first: int) -> int:
        """As `cuts.count_bell_pairs`."""
        crossings = [parities(combine(self._rows, own & first) & ~first, cancelling) for own in cancelling]
        return (
            len(Span(row ^ column for row, column in zip(crossings, transpose(crossings, len(crossings)), strict=True)))
            // 2
        )


def tour_of(model: ShotModel, tree: Tree, order: list[int]) -> Tour:
    graph = shot_graph(model, order)
    is_read = [bool(model.movable >> leaf & 1) and not own for leaf, own in enumerate(graph.is_bound)]
    parts, read = _sets_to_merge(tree, order, is_read)
    outside: dict[int, int] = {}  # of each set: the leaves that its table will ever meet
    for leaf, done in read.items():
        outside[done] = 1 << leaf
    for whole, (first, second) in reversed(parts.items()):
        outside[first] = outside.get(first, 0) | outside[whole] | second
        outside[second] = outside.get(second, 0) | outside[whole] | first

    merging, waiting, reads = _Merging(graph.rows), iter(parts.items()), []
    tables = {1 << leaf: _Table(place, [leaf]) for place, leaf in enumerate(order)}
    for leaf in order:
        while read.get(leaf) and read[leaf] not in tables:
            whole, (first, second) = next(waiting)
            sides = (merging.seen_from(tables[own], outside[whole] | whole ^ own) for own in (first, second))
            tables[whole] = merging.merged(next(sides), next(sides), outside[whole])
        reads.append(merging.seen_from(tables.get(read.get(leaf, 0), merging.empty), 1 << leaf).number)
    return Tour(tree, order, graph, _needed(merging.merges, set(reads)), reads)


def _needed(merges: dict[int, Merge], live: set[int]) -> dict[int, Merge]:
    for table, merge in reversed(merges.items()):
        if table in live:
            live.update(merge[:2])
    return {table: merge for table, merge in merges.items() if table in live}


def nearest_first(
    model: ShotModel,
    cuts: Cuts,
    times: NDArray[np.float64],
    rng: np.random.Generator,
    *,
    is_backwards: bool,
    in_layers: bool,
) -> list[int]:
    """An allowed order that always goes to the leaf which is nearest by the `times` of the nodes on the way.

    The last reads cost most, so it is usually best made backwards. `in_layers` finishes all leaves that were free
    together, before any that those have freed.
    """
    count, neighbours = len(model.members), _neighbours(cuts.tree)
    distances = [0.0] * count + (times * np.exp(rng.normal(0, _SCATTER, len(times)))).tolist()
    before, after = model.blockers, transpose(model.blockers, count)
    before, after = (after, before) if is_backwards else (before, after)
    left, order, node = (1 << count) - 1, [], int(rng.integers(count))
    free, allowed = {leaf for leaf in range(count) if not before[leaf]}, set[int]()
    while left:
        allowed = (allowed or set(free)) if in_layers else free
        queue = [(0.0, node, node)]
        while (nearest := heapq.heappop(queue))[1] not in allowed:
            for other in neighbours[nearest[1]]:
                if other != nearest[2]:
                    heapq.heappush(queue, (nearest[0] + distances[other], other, nearest[1]))
        order.append(node := nearest[1])
        left ^= 1 << node
        free.remove(node)
        allowed.discard(node)
        free.update(leaf for leaf in set_bits(after[node]) if not before[leaf] & left)
    return order[::-1] if is_backwards else order
