"""Independent errors that flip detectors and observables, and their likelihoods as a sum with no subtraction.

The likelihood of some events is the sum over all sets of errors that cause them. Choose a basis among the errors: each
set is then any choice of the others, with the basis errors that make up the difference. That is a positive diagram, in
which a basis error is a transformed vertex, adjacent to the errors and detectors whose expansion holds it.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gpurw.diagram.angles import Angle, FreeAngle
from gpurw.diagram.diagram import Diagram
from gpurw.diagram.tape import Recorder
from gpurw.gf2.linear import Span, set_bits


@dataclass(frozen=True)
class ErrorModel:
    """An effect has a bit for each observable that the error flips, and above those one for each detector."""

    detectors: int
    observables: int
    effects: Sequence[int]
    chances: Sequence[Angle]  # the probability of each error, as a function of the parameters
    parameters: tuple[str, ...]
    values: Sequence[float]  # of the parameters, in the source
    baseline: int = 0  # the effect with no error


class Solved(NamedTuple):
    """Errors of distinct effects, in time order, as a diagram whose given bits are the detectors.

    Angle k of the diagram is the probability of error `in_diagram[k]`. Each list of detectors stands for their parity.
    """

    diagram: Diagram
    in_diagram: list[int]
    forced: dict[int, list[int]]  # the other errors, each of which the detectors decide
    constraints: list[list[int]]  # parities that are even in every possible shot
    observables: list[list[int]]  # each observable, where all the open vertices are 0
    opened: list[list[int]]  # for each open vertex, the observables that it flips


def in_time_order(effects: Sequence[int], observables: int) -> list[int]:
    """The distinct effects but zero, by their first detector and then their last."""

    def span(effect: int) -> tuple[int, int, int]:
        detectors = effect >> observables
        return (detectors & -detectors).bit_length(), detectors.bit_length(), effect

    return sorted(set(effects) - {0}, key=span)


def sweep_ranks(effects: Sequence[int]) -> list[int]:
    """The rank of the cut after each error, in the tree that takes them in this order."""

    def growth(order: Sequence[int]) -> list[int]:
        span = Span()
        return list(itertools.accumulate((bool(span.add(effect)[0]) for effect in order), initial=0))

    before, after = growth(effects), growth(effects[::-1])[::-1]
    return [first + second - before[-1] for first, second in zip(before, after, strict=True)]


def couplings_of(effects: Sequence[int], observables: int) -> dict[tuple[int, int], int]:
    counts: dict[tuple[int, int], int] = {}
    for effect in effects:
        for pair in itertools.pairwise(set_bits(effect >> observables)):
            counts[pair] = counts.get(pair, 0) + 1
    return counts


def _nearest_a_boundary_first(flipped: list[list[int]], detectors: int) -> list[int]:
    """An order of the errors from which the greedy basis makes short expansions, and so a sparse graph."""
    adjacent: list[list[int]] = [[] for _ in range(detectors)]
    for first, second in (pair for pair in flipped if len(pair) == 2):
        adjacent[first].append(second)
        adjacent[second].append(first)
    distances: dict[int, int] = {}
    for starts in ([own[0] for own in flipped if len(own) == 1], *([d] for d in range(detectors))):
        reached = [start for start in dict.fromkeys(starts) if start not in distances]
        distances |= dict.fromkeys(reached, 0)
        for detector in reached:
            for other in adjacent[detector]:
                if other not in distances:
                    distances[other] = distances[detector] + 1
                    reached.append(other)
    return sorted(range(len(flipped)), key=lambda i: (len(flipped[i]), sum(distances[d] for d in flipped[i])))


def solved(effects: Sequence[int], detectors: int, observables: int) -> Solved:
    """An observable is one more error, that flips it alone. It is open unless it belongs to the basis."""
    errors, flipped = len(effects), [set_bits(effect >> observables) for effect in effects]
    span, basis, expansions = Span(), list[int](), dict[int, list[int]]()
    for column in [*_nearest_a_boundary_first(flipped, detectors), *range(errors, errors + observables)]:
        left, sum_of = span.add(effects[column] if column < errors else 1 << column - errors, 1 << len(basis))
        if left:
            basis.append(column)
        else:
            expansions[column] = [basis[i] for i in set_bits(sum_of)[:-1]]
    deciders: dict[int, list[int]] = {column: [] for column in basis}
    constraints: dict[int, list[int]] = {}
    for detector in range(detectors):
        left, sum_of = span.reduce(1 << observables + detector)
        for bit in set_bits(left):
            constraints.setdefault(bit, []).append(detector)
        for i in set_bits(sum_of):
            deciders[basis[i]].append(detector)
    opened = [column for column in expansions if column >= errors]
    in_diagram = sorted(c for c in {*expansions, *itertools.chain(*expansions.values())} if c < errors)
    vertex = {column: number for number, column in enumerate(in_diagram + opened)}
    edges = [(vertex[c], vertex[b]) for c, expansion in expansions.items() for b in expansion if b < errors]
    edges += [(vertex[b], len(vertex) + d) for b in in_diagram for d in deciders.get(b, ())]
    places = [min(flipped[column], default=0) for column in in_diagram] + [0] * len(opened) + list(range(detectors))
    return Solved(
        _diagram(edges, places, [column in deciders for column in vertex], len(opened)), in_diagram,
        {column: deciders[column] for column in basis if column < errors and column not in vertex},
        list(constraints.values()), [deciders.get(errors + k, []) for k in range(observables)],
        [[c - errors for c in (column, *expansions[column]) if c >= errors] for column in opened],
    )  # fmt: skip


def _adjacency(edges: Sequence[tuple[int, int]], vertices: int) -> tuple[np.ndarray, np.ndarray]:
    pairs = np.array(edges, np.int64).reshape(-1, 2)
    both_ways = np.concatenate([pairs, pairs[:, ::-1]])
    sources, targets = both_ways[np.lexsort(both_ways.T[::-1])].T
    return np.searchsorted(sources, np.arange(vertices + 1)), targets.astype(np.int32)


def _diagram(edges: list[tuple[int, int]], places: list[int], transformed: list[bool], opened: int) -> Diagram:
    labels = np.arange(len(places))
    bare = Diagram(
        *_adjacency(edges, len(places)), np.zeros(0, complex), labels, labels, np.array(places, np.int64), opened,
        len(places) - len(transformed), 0, 1 + 0j, -sum(transformed), transformed=np.array(transformed, bool),
    )  # fmt: skip
    return with_chances(bare, None)


def with_chances(diagram: Diagram, chances: np.ndarray | None) -> Diagram:
    """A positive diagram with these probabilities of its errors. With None, angle k is that of error k."""
    vertices, errors = np.arange(len(diagram.labels)), diagram.leaves - diagram.open
    weights = np.zeros((len(vertices), 2, 2), complex)
    weights[errors:, 0] = 1
    if chances is not None:
        weights[:errors, 0] = np.stack([1 - chances, chances], axis=1)
        return replace(diagram, weights=weights, angle_indices=np.full(len(vertices), -1), angles=(), tape=None)
    weights[:errors] = [[1, 0], [-1, 1]]
    return replace(
        diagram, weights=weights, angle_indices=np.where(vertices < errors, vertices, -1),
        angles=tuple(map(FreeAngle.of, range(errors))), tape=Recorder(errors, errors).tape(),
    )  # fmt: skip


def with_positive_slice(diagram: Diagram, members: Sequence[int]) -> Diagram:
    """Make one more slice bit of a positive diagram: the parity of some leaves that are not transformed.

    The first of them, which must be summed, joins the basis. It is then the sum of the others and the slice bit.
    """
    assert diagram.transformed is not None
    (pivot, *others), bit = members, len(diagram.labels)
    expansions = {
        leaf: set(diagram.neighbours[diagram.starts[leaf] : diagram.starts[leaf + 1]].tolist())
        for leaf in np.flatnonzero(diagram.transformed).tolist()
    }
    for expansion in expansions.values():
        if pivot in expansion:
            expansion ^= {*members, bit}
    expansions[pivot] = {*others, bit}
    starts, neighbours = _adjacency([(leaf, other) for leaf, own in expansions.items() for other in own], bit + 1)
    return replace(
        diagram, starts=starts, neighbours=neighbours, given=diagram.given + 1, slices=diagram.slices + 1,
        weights=np.concatenate([diagram.weights, [[[1, 1], [0, 0]]]]), exponent=diagram.exponent - 1,
        angle_indices=np.append(diagram.angle_indices, -1), labels=np.append(diagram.labels, bit),
        places=np.append(diagram.places, 0), transformed=diagram.transformed | (np.arange(diagram.leaves) == pivot),
    )  # fmt: skip
