"""Choose the vertex, and the basis, whose slicing narrows a tree most."""

import numpy as np

from gpurw.decomposition.cost import Costs, merges, seconds
from gpurw.decomposition.cuts import Cuts, cuts_of
from gpurw.decomposition.tree import Skeleton, carried_over, leaf_sets
from gpurw.diagram.diagram import Diagram, with_slice
from gpurw.gf2.linear import Span, low_mask, set_bits

_BASES = "ZXY"
_FINALISTS = 3
_ROWS_TO_EXAMINE = 100_000


def slice_once(diagram: Diagram, cuts: Cuts, costs: Costs) -> tuple[Diagram, Cuts]:
    """The diagram with one more slice bit, and the same tree on it. `costs` should carry the cap to be met."""
    skeleton = Skeleton.of(diagram)
    savings = _estimate_savings(skeleton, cuts, costs)[: diagram.leaves - diagram.open]
    finalists = []
    for candidate in np.argsort(-savings, axis=None, kind="stable")[:_FINALISTS].tolist():
        sliced = with_slice(diagram, int(diagram.labels[candidate // 3]), _BASES[candidate % 3])
        narrowed = Skeleton.of(sliced)
        finalists.append((sliced, cuts_of(narrowed, carried_over(cuts.tree, skeleton, narrowed))))
    return min(finalists, key=lambda finalist: seconds(finalist[1], costs))


def _estimate_savings(skeleton: Skeleton, cuts: Cuts, costs: Costs) -> np.ndarray:
    """For each leaf and basis, the time of the merges beside the cuts whose rank its slicing would lower.

    Slicing v in the basis P lowers a cut exactly when some stabiliser of the graph state is P on v and nothing else
    on v's side: when e_v, N(v) or their sum, for Z, X and Y, is a sum of the other side's rows.
    """
    starts, neighbours = skeleton.starts.tolist(), skeleton.neighbours.tolist()
    rows = [sum(1 << other for other in neighbours[starts[v] : starts[v + 1]]) for v in range(skeleton.leaves)]
    rows += [1 << vertex for port in range(skeleton.ports) for vertex in _owners(rows, skeleton.leaves + port)]
    times = merges(cuts, costs)[0]
    at_stake = np.concatenate([np.zeros(skeleton.leaves), times])
    np.add.at(at_stake, cuts.tree, times[:, None])
    at_stake *= np.exp2(cuts.ranks - cuts.width)
    savings, below = np.zeros((len(rows), 3)), leaf_sets(cuts.tree)
    for node in np.argsort(-at_stake, kind="stable")[: max(4, _ROWS_TO_EXAMINE // len(rows))].tolist():
        if at_stake[node] < 1e-4 * at_stake.max():
            break
        outside = low_mask(len(rows)) ^ below[node]
        for side, other_side in ((below[node], outside), (outside, below[node])):
            span = Span(rows[vertex] & side for vertex in set_bits(other_side))
            for vertex in set_bits(side):
                z, x = span.reduce(1 << vertex)[0], span.reduce(rows[vertex] & side)[0]
                if not z or not x or x == z:
                    savings[vertex] += at_stake[node] * np.array([not z, not x and bool(rows[vertex]), x == z])
    return savings


def _owners(rows: list[int], port: int) -> list[int]:
    return [vertex for vertex, row in enumerate(rows) if row >> port & 1]
