"""The rules that sum vertices out exactly. Each takes a vertex-minor, so no cut's rank ever grows."""

from collections.abc import Iterable
from typing import TypeAlias

from gpurw.diagram import weights
from gpurw.diagram.graph import BLOCK_MASK, BLOCK_SHIFT, Graph, Row, holds, members, single, size, toggle

HUB_DEGREE = 1024
"""Above this degree a Clifford vertex stays if removing it would fill a sparse graph. It adds at most 1 to a rank."""

_Neighbourhood: TypeAlias = frozenset[tuple[int, int]]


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
            self.graph.held.discard(vertex)
            if self._waiting and vertex in self.graph.weights:
                self._pending.extend(self._waiting.intersection(members(self.graph.rows[vertex])))
            self._pending.append(vertex)
            self._drain()

    def finish(self, *, fold: bool = True) -> None:
        """Apply all rules until nothing moves."""
        rows = self.graph.rows
        seen: dict[_Neighbourhood, int] = {}
        self._touched = set(rows)
        while self._touched:
            touched, self._touched = sorted(self._touched), set()
            self._pending.extend(self._hubs)
            self._hubs.clear()
            self._drain()
            for vertex in touched if fold else ():
                if vertex in rows and vertex not in self.graph.held:
                    self._fold(vertex, seen)
                    self._drain()
        self._touched = None

    def _drain(self) -> None:
        graph = self.graph
        while self._pending:
            vertex = self._pending.pop()
            self._waiting.discard(vertex)
            if vertex not in graph.rows or vertex in graph.held:
                continue
            if vertex in graph.weights or not graph.rows[vertex]:
                self._remove_if_trivial(vertex)
            elif graph.turns[vertex] & 1:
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
        if stored is not None and (stored.is_free or (graph.rows[vertex] and all(stored.image))):
            return
        weight = graph.weight(vertex)
        graph.scalar.multiply(weight.hadamard().pair[0])
        neighbours = graph.delete(vertex)
        if not weight.image[0]:
            for neighbour in neighbours:
                graph.turns[neighbour] += 2
        self._note_isolated(neighbours)

    def _note_isolated(self, vertices: list[int]) -> None:
        rows = self.graph.rows
        self._pending.extend(vertex for vertex in vertices if not rows[vertex])
        self._changed(vertices)

    def _is_hub(self, vertex: int, neighbours: list[int]) -> bool:
        if len(neighbours) <= HUB_DEGREE:
            return False
        sample = neighbours[:: len(neighbours) // 32]
        if 8 * sum(size(self.graph.rows[other]) for other in sample) > len(sample) * len(neighbours):
            return False
        self._hubs.add(vertex)
        return True

    def _complement(self, vertex: int) -> None:
        """Sum out a weight (1, p), p = i or -i: a factor 1 + p, -p on each neighbour, and their edges toggled."""
        graph = self.graph
        rows, turns = graph.rows, graph.turns
        neighbours = members(rows[vertex])
        if self._is_hub(vertex, neighbours):
            return
        direction = 1 if turns[vertex] & 3 == 1 else -1
        graph.scalar.half_powers += 1
        graph.scalar.eighths += direction
        change = graph.forget(vertex)
        toggle(change, single(vertex))
        blocks = list(change.items())
        for neighbour in neighbours:
            # `toggle`, written out because this is the hottest loop of the reduction. A vertex has no edge to itself.
            row, own_block = rows[neighbour], neighbour >> BLOCK_SHIFT
            for block, bits in blocks:
                if block == own_block:
                    bits ^= 1 << (neighbour & BLOCK_MASK)
                if bits := row.get(block, 0) ^ bits:
                    row[block] = bits
                else:
                    row.pop(block, None)
            turns[neighbour] -= direction
        self._note_isolated(neighbours)

    def _pivot(self, vertex: int) -> None:
        """Sum out a weight (1, 1) or (1, -1), which fixes one neighbour, the partner, as a parity of the others."""
        graph = self.graph
        rows, turns = graph.rows, graph.turns
        others = members(rows[vertex])
        partner = self._choose_partner(others)
        if partner is None:
            self._waiting.add(vertex)
            return
        if size(rows[partner]) > HUB_DEGREE and self._is_hub(vertex, others):
            return
        sign = turns[vertex] & 2
        others.remove(partner)
        others_row = graph.forget(vertex)
        toggle(others_row, single(partner))
        far_row = rows[partner]
        toggle(far_row, single(vertex))
        far = members(far_row)

        # The partner's edges become edges from each of `others` to each of `far`. On a common neighbour that is a
        # self-loop, which is a sign; its two toggles of the diagonal bit cancel.
        for_others, for_far = dict(far_row), dict(others_row)
        toggle(for_others, single(vertex))
        toggle(for_others, single(partner))
        toggle(for_far, single(partner))
        for other in others:
            toggle(rows[other], for_others)
        for other in far:
            toggle(rows[other], for_far)
            turns[other] += sign
        for common in set(others).intersection(far):
            turns[common] += 2

        # The partner lives on as the Hadamard transform of its weight, adjacent to `others`.
        rows[partner] = others_row
        if partner not in graph.weights and not turns[partner] & 1:
            partner_sign = turns[partner] & 2
            graph.scalar.half_powers += 2
            graph.scalar.eighths += sign * partner_sign
            for other in others if partner_sign else ():
                turns[other] += 2
            graph.delete(partner)
            self._waiting.discard(partner)
        else:
            graph.set_weight(partner, graph.weight(partner).hadamard())
            turns[partner] += sign
            self._pending.append(partner)
            others.append(partner)
        self._note_isolated(others + far)

    def _choose_partner(self, neighbours: list[int]) -> int | None:
        """A neighbour that may go: Clifford if there is one, as it then goes too, and of least degree."""
        graph = self.graph
        free = [vertex for vertex in neighbours if vertex not in graph.held]
        clifford = [vertex for vertex in free if vertex not in graph.weights]
        return min(clifford or free, key=lambda vertex: size(graph.rows[vertex]), default=None)

    def _fold(self, vertex: int, seen: dict[_Neighbourhood, int]) -> None:
        """Fold `vertex` into its only neighbour, or into a twin among the vertices `seen` before."""
        graph = self.graph
        row = graph.rows[vertex]
        if size(row) == 1 and self._merge(members(row)[0], vertex, weights.as_pendant):
            return
        for closed, rule in ((False, weights.as_twins), (True, weights.as_adjacent_twins)):
            key = _neighbourhood(row, vertex, closed)
            twin = seen.get(key, vertex)
            is_candidate = twin != vertex and twin in graph.rows and holds(row, twin) == closed
            if not is_candidate or _neighbourhood(graph.rows[twin], twin, closed) != key:  # It may have changed since.
                seen[key] = vertex
            elif row and self._merge(twin, vertex, rule):
                return

    def _merge(self, kept: int, gone: int, rule: weights.Rule) -> bool:
        graph = self.graph
        if kept in graph.held:
            return False
        first, second = graph.weight(kept), graph.weight(gone)
        if not first.is_free or not second.is_free:
            graph.set_weight(kept, weights.fold(first, second, rule))
        elif graph.recorder:
            graph.set_weight(kept, graph.recorder.fold(first, second, rule))
        else:
            return False
        self._changed([kept, *graph.delete(gone)])
        self._pending.append(kept)
        return True


def _neighbourhood(row: Row, vertex: int, closed: bool) -> _Neighbourhood:
    if closed:
        row = dict(row)
        toggle(row, single(vertex))
    return frozenset(row.items())
