"""The rules that sum vertices out exactly. Each takes a vertex-minor, so no cut's rank ever grows."""

from collections.abc import Iterable
from typing import Any

from gpurw.diagram import weights
from gpurw.diagram.graph import Graph
from gpurw.diagram.row_kernels import Words

HUB_DEGREE = 1024
"""Above this degree a Clifford vertex stays if removing it would fill a sparse graph. It adds at most 1 to a rank."""


class Reducer:
    """Applies the rules to the vertices of a graph as they are released."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self._pending: list[int] = []
        self._waiting: set[int] = set()  # parity constraints among held vertices
        self._hubs: set[int] = set()
        self._touched: set[int] | None = None  # what changed, while folds are being looked for

    def release(self, vertices: Iterable[int]) -> None:
        """Let the rules remove these vertices, and apply every rule that then can, folds aside."""
        for vertex in vertices:
            self.graph.rows.release(vertex)
            if self._waiting and vertex in self.graph.weights:
                self._pending.extend(self._waiting.intersection(self.graph.rows.neighbours(vertex)))
            self._pending.append(vertex)
            self._drain()

    def finish(self, *, fold: bool = True) -> None:
        """Apply all rules until nothing moves."""
        seen: dict[Any, int] = {}
        self._touched = set(self.graph.places)
        while self._touched:
            touched, self._touched = sorted(self._touched), set()
            self._pending.extend(self._hubs)
            self._hubs.clear()
            self._drain()
            for vertex in touched if fold else ():
                if self._may_go(vertex):
                    self._fold(vertex, seen)
                    self._drain()
        self._touched = None

    def _may_go(self, vertex: int) -> bool:
        return vertex in self.graph.places and not self.graph.rows.is_held(vertex)

    def _drain(self) -> None:
        graph = self.graph
        while self._pending:
            vertex = self._pending.pop()
            self._waiting.discard(vertex)
            if not self._may_go(vertex):
                continue
            if vertex in graph.weights or graph.rows.is_isolated(vertex):
                self._remove_if_trivial(vertex)
            elif graph.rows.turns(vertex) & 1:
                self._complement(vertex)
            else:
                self._pivot(vertex)

    def _changed(self, vertices: list[int]) -> None:
        if self._waiting:
            self._pending.extend(self._waiting.intersection(vertices))
        if self._touched is not None:
            self._touched.update(vertices)

    def _remove_if_trivial(self, vertex: int) -> None:
        """An isolated vertex is a number, and a weight (1, 0) or (0, 1) fixes the vertex's value."""
        graph = self.graph
        stored = graph.weights.get(vertex)
        if stored is not None and (stored.is_free or (all(stored.image) and not graph.rows.is_isolated(vertex))):
            return
        weight = graph.weight(vertex)
        graph.scalar.multiply(weight.hadamard().pair[0])
        graph.forget(vertex)
        self._note_isolated(graph.rows.delete(vertex, 0 if weight.image[0] else 2))

    def _note_isolated(self, vertices: Words) -> None:
        self._pending += self.graph.rows.isolated(vertices)
        if self._waiting or self._touched is not None:
            self._changed(vertices.tolist())

    def _is_hub(self, vertex: int) -> bool:
        rows = self.graph.rows
        if rows.degree(vertex) <= HUB_DEGREE:
            return False
        neighbours = rows.neighbours(vertex)
        sample = neighbours[:: len(neighbours) // 32]
        if 8 * sum(map(rows.degree, sample)) > len(sample) * len(neighbours):
            return False
        self._hubs.add(vertex)
        return True

    def _complement(self, vertex: int) -> None:
        """Sum out a weight (1, p), p = i or -i: a factor 1 + p, -p on each neighbour, and their edges toggled."""
        graph = self.graph
        if self._is_hub(vertex):
            return
        direction = 2 - graph.rows.turns(vertex)
        graph.scalar.half_powers += 1
        graph.scalar.eighths += direction
        graph.forget(vertex)
        self._note_isolated(graph.rows.complement(vertex, -direction))

    def _pivot(self, vertex: int) -> None:
        """Sum out a weight (1, 1) or (1, -1), which fixes one neighbour, the partner, as a parity of the others."""
        graph, rows = self.graph, self.graph.rows
        partner, degree = rows.partner(vertex)
        if partner < 0:
            self._waiting.add(vertex)
            return
        if degree > HUB_DEGREE and self._is_hub(vertex):
            return
        sign, partner_turns = rows.turns(vertex), rows.turns(partner)
        partner_goes = partner not in graph.weights and not partner_turns & 1
        graph.forget(vertex)
        changed = rows.pivot(vertex, partner, partner_goes)
        if partner_goes:
            graph.scalar.half_powers += 2
            graph.scalar.eighths += sign * partner_turns
            graph.forget(partner)
            self._waiting.discard(partner)
        else:  # It lives on as the Hadamard transform of its weight.
            graph.set_weight(partner, graph.weight(partner).hadamard())
            rows.turn(partner, sign)
            self._pending.append(partner)
        self._note_isolated(changed)

    def _fold(self, vertex: int, seen: dict[Any, int]) -> None:
        """Fold `vertex` into its only neighbour, or into a twin among the vertices `seen` before."""
        rows = self.graph.rows
        degree, apart, adjacent = rows.neighbourhood_keys(vertex)
        if degree == 1 and self._merge(rows.neighbours(vertex)[0], vertex, weights.as_pendant):
            return
        for key, closed, rule in ((apart, False, weights.as_twins), (adjacent, True, weights.as_adjacent_twins)):
            twin = seen.get(key, vertex)
            # It may have changed since.
            if twin == vertex or twin not in self.graph.places or not rows.are_twins(vertex, twin, closed):
                seen[key] = vertex
            elif degree and self._merge(twin, vertex, rule):
                return

    def _merge(self, kept: int, gone: int, rule: weights.Rule) -> bool:
        graph = self.graph
        if graph.rows.is_held(kept):
            return False
        first, second = graph.weight(kept), graph.weight(gone)
        if not first.is_free or not second.is_free:
            graph.set_weight(kept, weights.fold(first, second, rule))
        elif graph.recorder:
            graph.set_weight(kept, graph.recorder.fold(first, second, rule))
        else:
            return False
        graph.forget(gone)
        self._changed([kept, *graph.rows.delete(gone, 0).tolist()])
        self._pending.append(kept)
        return True
