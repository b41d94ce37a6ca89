"""Trees from nested dissection: METIS orders the vertices so that small separators come last."""

import importlib.util

import numpy as np

from gpurw.decomposition.cuts import Words
from gpurw.decomposition.tree import Skeleton, Tree

_IMBALANCES = 30, 200, 500
"""In thousandths, by how much one side of a separator may be too large."""


def can_dissect() -> bool:
    """pymetis is left out of an install where it has no wheel."""
    return importlib.util.find_spec("pymetis") is not None


def dissection_order(starts: Words, neighbours: Words, rng: np.random.Generator) -> list[int]:
    import pymetis

    if not len(neighbours):
        return list(range(len(starts) - 1))
    options = pymetis.Options(seed=int(rng.integers(1 << 30)), ufactor=int(rng.choice(_IMBALANCES)))
    return list(pymetis.nested_dissection(pymetis.CSRAdjacency(starts, neighbours), options=options)[0])


def dissected(skeleton: Skeleton, rng: np.random.Generator) -> Tree:
    is_inner = skeleton.neighbours < skeleton.leaves
    starts, neighbours = np.append(0, np.cumsum(is_inner))[skeleton.starts], skeleton.neighbours[is_inner]
    return _eliminating(starts.tolist(), neighbours.tolist(), dissection_order(starts, neighbours, rng))


def _eliminating(starts: list[int], neighbours: list[int], order: list[int]) -> Tree:
    """Each vertex in turn joins the subtrees that hold its earlier neighbours. What stays apart joins at the end."""
    leaves, children = len(order), list[tuple[int, int]]()
    owner: dict[int, int] = {}  # of each vertex so far, a later one in its subtree, or itself for the last
    top = list(range(leaves))

    def last_of(vertex: int) -> int:
        while owner[vertex] != vertex:
            owner[vertex] = owner[owner[vertex]]
            vertex = owner[vertex]
        return vertex

    def join(vertex: int, other: int) -> None:
        if other != vertex:
            children.append((top[vertex], top[other]))
            owner[other], top[vertex] = vertex, leaves + len(children) - 1

    for vertex in order:
        owner[vertex] = vertex
        for other in neighbours[starts[vertex] : starts[vertex + 1]]:
            if other in owner:
                join(vertex, last_of(other))
    for vertex in order:
        join(order[-1], last_of(vertex))
    return np.array(children, np.int64)
