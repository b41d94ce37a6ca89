"""A graph's edges and quarter turns, in the arrays that `row_kernels` rewrites."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpurw.diagram import row_kernels as kernels
from gpurw.diagram.row_kernels import FIRST, FREE_COUNT, IS_HELD, IS_WEIGHTED, LISTED, NEXT, TURNS, Words

_FIRST_ROOM = 512


class Rows:
    """The rewrites return the vertices whose rows they changed, in an array that lasts until the next call."""

    def __init__(self) -> None:
        self._nodes = np.zeros((kernels.NODE_FIELDS, _FIRST_ROOM), np.int64)
        self._pool = np.zeros((1, kernels.RECORD_WORDS), np.int64)
        self._add_records(_FIRST_ROOM)

    def add(self, vertex: int) -> None:
        """It is held, and has no weight."""
        if 2 * vertex + 2 > self._nodes.shape[1]:  # A pivot may list a vertex twice.
            self._nodes = np.pad(self._nodes, ((0, 0), (0, 2 * vertex + 2)))
        self._nodes[IS_HELD, vertex] = 1

    def release(self, vertex: int) -> None:
        self._nodes[IS_HELD, vertex] = 0

    def is_held(self, vertex: int) -> bool:
        return bool(self._nodes.item(IS_HELD, vertex))

    def mark(self, vertex: int, *, is_weighted: bool, turns: int) -> None:
        self._nodes[IS_WEIGHTED, vertex], self._nodes[TURNS, vertex] = is_weighted, turns

    def turns(self, vertex: int) -> int:
        return self._nodes.item(TURNS, vertex) & 3

    def turn(self, vertex: int, turns: int) -> None:
        self._nodes[TURNS, vertex] = self._nodes.item(TURNS, vertex) + turns & 3

    def _add_records(self, count: int) -> None:
        first = len(self._pool)
        self._pool = pool = np.pad(self._pool, ((0, count), (0, 0)))
        pool[first:, NEXT] = np.append(np.arange(first + 1, first + count), pool[0, NEXT])
        pool[0, NEXT], pool[0, FREE_COUNT] = first, pool[0, FREE_COUNT] + count

    def _rewrite(self, rewrite: Callable[..., int], *arguments: Any) -> Words:
        while (count := rewrite(self._nodes, self._pool, *arguments)) < 0:
            self._add_records(max(-count, len(self._pool)))
        return self._nodes[LISTED, :count]

    def toggle_edge(self, first: int, second: int) -> None:
        self._rewrite(kernels.toggle_edge, first, second)

    def is_isolated(self, vertex: int) -> bool:
        return not self._nodes.item(FIRST, vertex)

    def isolated(self, vertices: Words) -> list[int]:
        return vertices[self._nodes[FIRST].take(vertices) == 0].tolist()

    def degree(self, vertex: int) -> int:
        return kernels.degree(self._nodes, self._pool, vertex)

    def neighbours(self, vertex: int) -> list[int]:
        return self._rewrite(kernels.neighbours, vertex).tolist()

    def partner(self, vertex: int) -> tuple[int, int]:
        return kernels.partner(self._nodes, self._pool, vertex)

    def neighbourhood_keys(self, vertex: int) -> tuple[int, Any, Any]:
        return kernels.neighbourhood_keys(self._nodes, self._pool, vertex)

    def are_twins(self, first: int, second: int, adjacent: bool) -> bool:
        return kernels.are_twins(self._nodes, self._pool, first, second, adjacent)

    def delete(self, vertex: int, turns: int) -> Words:
        return self._rewrite(kernels.delete, vertex, turns)

    def complement(self, vertex: int, turns: int) -> Words:
        return self._rewrite(kernels.complement, vertex, turns)

    def pivot(self, vertex: int, partner: int, partner_goes: bool) -> Words:
        return self._rewrite(kernels.pivot, vertex, partner, partner_goes)

    def fill(self, vertices: Words, starts: Words, members: Words) -> None:
        self._rewrite(kernels.fill, *(np.array(part, np.int64) for part in (vertices, starts, members)))

    def read_out(self, vertices: Words) -> tuple[Words, Words]:
        """The `starts` and `members` that `fill` takes."""
        starts, members = np.zeros(len(vertices) + 1, np.int64), np.zeros(0, np.int64)
        for _ in range(2):
            members = np.zeros(starts[-1], np.int64)
            kernels.read_out(self._nodes, self._pool, vertices, starts, members)
        return starts, members
