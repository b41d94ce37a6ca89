"""Choose the slice that narrows a tree most.

A slice measures a Pauli on the graph state. Up to a stabiliser that is Z on some set of leaves: a vertex for a Z slice,
its neighbours for an X slice, both for a Y slice, or any other. It lowers a cut's rank exactly when the set is a sum of
rows and columns of the cut's matrix, and if it does that for one cut of a tree, it raises none.
"""

import heapq
from collections.abc import Iterator

import numpy as np

from gpurw.decomposition.cost import Costs, merges, seconds
from gpurw.decomposition.cuts import Cuts, cuts_of
from gpurw.decomposition.tree import Skeleton, carried_over, leaf_sets
from gpurw.diagram.diagram import Diagram, with_parity_slice, with_slice
from gpurw.diagram.error_model import with_positive_slice
from gpurw.gf2.linear import Span, low_mask, parity, set_bits, split_kernel

_BASES = "ZXY"
_FINALISTS = 2
_STARTS = 16
_ROWS_TO_EXAMINE = 100_000
_LEAST_STAKE = 1e-5
_SPREAD = 1.0
"""In bits, of the random weights."""


def slice_once(
    diagram: Diagram, cuts: Cuts, costs: Costs, rng: np.random.Generator | None = None
) -> tuple[Diagram, Cuts]:
    """The candidate of which one slice is quickest."""
    return min(slice_candidates(diagram, cuts, costs, rng), key=lambda candidate: seconds(candidate[1], costs))


def slice_candidates(
    diagram: Diagram, cuts: Cuts, costs: Costs, rng: np.random.Generator | None = None
) -> list[tuple[Diagram, Cuts]]:
    """Diagrams with one more slice bit, each with the same tree on it. `costs` should carry the cap to be met.

    With `rng` the cuts get random weights, so that calls differ.
    """
    skeleton, summed = Skeleton.of(diagram), diagram.leaves - diagram.open
    heavy = _HeavyCuts(skeleton, cuts, costs, rng)
    if diagram.transformed is None:
        best = np.argsort(-heavy.vertex_savings(summed), axis=None, kind="stable")[:_FINALISTS].tolist()
        sliced = [with_slice(diagram, int(diagram.labels[choice // 3]), _BASES[choice % 3]) for choice in best]
        for _, members, turns in heapq.nlargest(_FINALISTS, set(heavy.parities(summed))):
            sliced.append(with_parity_slice(diagram, diagram.labels[set_bits(members)].tolist(), turns))
    else:  # Any other slice would bring signs.
        transformed = sum(1 << leaf for leaf in np.flatnonzero(diagram.transformed).tolist())
        parities = heapq.nlargest(_FINALISTS, set(heavy.parities(summed, transformed)))
        sliced = [with_positive_slice(diagram, set_bits(members)) for _, members, _ in parities] or [diagram]
    finalists = []
    for candidate in sliced:
        narrowed = Skeleton.of(candidate)
        finalists.append((candidate, cuts_of(narrowed, carried_over(cuts.tree, skeleton, narrowed))))
    return finalists


class _HeavyCuts:
    """The cuts at which most time is at stake, each with the span of the sets that lower it."""

    def __init__(self, skeleton: Skeleton, cuts: Cuts, costs: Costs, rng: np.random.Generator | None) -> None:
        starts, neighbours, leaves = skeleton.starts.tolist(), skeleton.neighbours.tolist(), skeleton.leaves
        rows = [sum(1 << other for other in neighbours[starts[v] : starts[v + 1]]) for v in range(leaves)]
        rows += [1 << v for port in range(skeleton.ports) for v in range(leaves) if rows[v] >> (leaves + port) & 1]
        times = merges(cuts, costs)[0]
        stakes = np.concatenate([np.zeros(leaves), times])
        np.add.at(stakes, cuts.tree, times[:, None])
        stakes *= np.exp2(cuts.ranks - cuts.width)
        if rng is not None:
            stakes *= np.exp2(rng.normal(0, _SPREAD, len(stakes)))
        heaviest = np.argsort(-stakes, kind="stable")[: max(4, _ROWS_TO_EXAMINE // len(rows))].tolist()
        self._stakes = {node: stakes[node] for node in heaviest if stakes[node] >= _LEAST_STAKE * stakes.max()}
        self._rows, self._leaves, below = rows, leaves, leaf_sets(cuts.tree)
        self._spans = {node: self._span(below[node]) for node in self._stakes}

    def _span(self, inside: int) -> Span:
        """Each member is tagged with the vertices inside whose rows make its part outside."""
        span, outside = Span(), low_mask(len(self._rows)) ^ inside
        for vertex, row in enumerate(self._rows):
            own = inside & 1 << vertex
            span.add(row & (outside if own else inside), own)
        return span

    def vertex_savings(self, vertices: int) -> np.ndarray:
        """For each of the first vertices and each basis, what is at stake at the cuts that its slice lowers."""
        savings = np.zeros((vertices, 3))
        for node, span in self._spans.items():
            for vertex, row in enumerate(self._rows[:vertices]):
                z, x = span.reduce(1 << vertex)[0], span.reduce(row)[0]
                if row and (not z or not x or x == z):
                    savings[vertex] += self._stakes[node] * np.array([not z, not x, x == z])
        return savings

    def parities(self, summed: int, excluded: int = 0) -> Iterator[tuple[float, int, int]]:
        """Sets that lower one heavy cut and then greedily as many others as can be: the saving, the set, its turns."""
        ports = ~low_mask(self._leaves)
        for start in list(self._spans)[:_STARTS]:
            basis = [vector for vector, _ in self._spans[start].rows.values()]
            basis = split_kernel(basis, [vector & (excluded | ports) for vector in basis])[1]
            saving = 0.0
            for node, span in self._spans.items():
                shared = split_kernel(basis, [span.reduce(vector)[0] for vector in basis])[1]
                if any(vector & low_mask(summed) for vector in shared):
                    basis, saving = shared, saving + self._stakes[node]
            if saving:
                members = min((vector for vector in basis if vector & low_mask(summed)), key=int.bit_count)
                # Moved to one side of the cut, the Pauli must be Hermitian, which may take a factor of i.
                yield saving, members, parity(self._spans[start].reduce(members)[1] & members)
