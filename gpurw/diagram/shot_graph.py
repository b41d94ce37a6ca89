"""A shot model as a graph with a vertex for each leaf, in which to set the last leaves to 0 is to leave them out."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpurw.diagram.angles import POWERS_OF_I, FreeAngle
from gpurw.diagram.diagram import Diagram
from gpurw.diagram.shot_model import ShotModel, ending_words, turns_of, word_pairs
from gpurw.gf2.linear import set_bits, transpose

HADAMARD = np.array([[1, 1], [1, -1]], complex)
_ROTATION = np.diag([1, -1j])
"""A leaf's weights are this times the cosine and the sine of half its angle."""


class ShotGraph(NamedTuple):
    """It is for one order of the leaves. One that is *bound* has its value fixed by those before it."""

    rows: list[int]
    turns: list[int]
    is_bound: list[bool]

    def writer(self, leaf: int) -> NDArray[np.complex128]:
        """The matrix from a leaf's weights to those of its vertex."""
        return HADAMARD if self.is_bound[leaf] else np.diag([1, POWERS_OF_I[self.turns[leaf]]])


def shot_graph(model: ShotModel, order: Iterable[int]) -> ShotGraph:
    words = ending_words(model, order)
    sides = zip(words, word_pairs(model, words), transpose(words, len(words)), strict=True)
    rows = [(word | pairs if word else holders) & ~(1 << leaf) for leaf, (word, pairs, holders) in enumerate(sides)]
    return ShotGraph(rows, [turns_of(model, word) for word in words], [not word for word in words])


def as_diagram(graph: ShotGraph, leaves: Sequence[int], places: Sequence[int], *, opens_last: bool = False) -> Diagram:
    """The graph on some leaves, of which number i has free angle i. An open one has no angle, and weights of 1."""
    vertex_of, among = {leaf: vertex for vertex, leaf in enumerate(leaves)}, sum(1 << leaf for leaf in leaves)
    rows = [sorted(vertex_of[other] for other in set_bits(graph.rows[leaf] & among)) for leaf in leaves]
    weights, angles = np.array([(graph.writer(leaf) @ _ROTATION).T for leaf in leaves]), np.arange(len(leaves))
    if opens_last:
        weights[-1], angles[-1] = (graph.writer(leaves[-1]).sum(axis=1), (0, 0)), -1
    return Diagram(
        np.cumsum([0, *map(len, rows)]), np.array([other for row in rows for other in row], np.int32), weights, angles,
        np.array(leaves, np.int64), np.array([places[leaf] for leaf in leaves], np.int64), int(opens_last), 0, 0, 1, 0,
        tuple(map(FreeAngle.of, range(len(leaves) - opens_last))),
    )  # fmt: skip
