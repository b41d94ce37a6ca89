"""The weighted graph while it is being built and rewritten."""

import math
from typing import TypeAlias

from gpurw.diagram import weights
from gpurw.diagram.angles import EIGHTH_ROOTS
from gpurw.diagram.tape import Recorder
from gpurw.diagram.weights import Weight

BLOCK_SHIFT = 9
BLOCK_MASK = (1 << BLOCK_SHIFT) - 1

Row: TypeAlias = dict[int, int]
"""A set of vertices, as its non-empty blocks of 512 bits: compact when sparse, and quick to add when dense."""


def single(vertex: int) -> Row:
    return {vertex >> BLOCK_SHIFT: 1 << (vertex & BLOCK_MASK)}


def toggle(row: Row, other: Row) -> None:
    """Replace `row` by its symmetric difference with `other`."""
    for block, bits in other.items():
        if bits := row.get(block, 0) ^ bits:
            row[block] = bits
        else:
            del row[block]


def members(row: Row) -> list[int]:
    found = []
    for block, bits in row.items():
        base = (block << BLOCK_SHIFT) - 1
        while bits:
            length = bits.bit_length()
            found.append(base + length)
            bits ^= 1 << (length - 1)
    return found


def size(row: Row) -> int:
    return sum(map(int.bit_count, row.values()))


def holds(row: Row, vertex: int) -> bool:
    return bool(row.get(vertex >> BLOCK_SHIFT, 0) >> (vertex & BLOCK_MASK) & 1)


class Scalar:
    """mantissa * sqrt(2)^half_powers * e^(i pi eighths / 4). It cannot overflow, and Cliffords keep it exact."""

    def __init__(self) -> None:
        self.mantissa = 1 + 0j
        self.half_powers = 0
        self.eighths = 0

    def multiply(self, factor: complex) -> None:
        shift = math.frexp(max(abs(factor.real), abs(factor.imag)))[1]
        product = self.mantissa * weights.scaled(factor, -shift)
        drift = math.frexp(abs(product))[1]
        self.mantissa = weights.scaled(product, -drift)
        self.half_powers += 2 * (shift + drift)

    def parts(self) -> tuple[complex, int]:
        """A mantissa and a power of two."""
        exponent, odd = divmod(self.half_powers, 2)
        root = EIGHTH_ROOTS[self.eighths % 8]
        if odd:
            root = EIGHTH_ROOTS[self.eighths % 8 - 1] * (1 + 1j) if self.eighths & 1 else root * math.sqrt(2)
        return self.mantissa * root, exponent


class Graph:
    """value = scalar * sum over x of prod_v w_v[x_v] * (-1)^(edges with both ends 1).

    A vertex's weight is `weights[v]`, or (1, 1) if it has none, with w[1] then multiplied by i^`turns[v]`. Vertices
    are numbered in the order they are made and keep their number, the label, through every rewrite.
    """

    def __init__(self) -> None:
        self.rows: dict[int, Row] = {}
        self.turns: dict[int, int] = {}
        self.weights: dict[int, Weight] = {}
        self.places: dict[int, int] = {}  # the qubit on which each vertex was made
        self.held: set[int] = set()  # vertices that no rule may remove
        self.scalar = Scalar()
        self.next_label = 0
        self.recorder: Recorder | None = None  # without one, two free weights do not fold

    def add_vertex(self, place: int, label: int | None = None) -> int:
        """Add a held vertex of weight (1, 1)."""
        vertex = self.next_label if label is None else label
        self.next_label = max(self.next_label, vertex + 1)
        self.rows[vertex] = {}
        self.turns[vertex] = 0
        self.places[vertex] = place
        self.held.add(vertex)
        return vertex

    def toggle_edge(self, first: int, second: int) -> None:
        """Multiply by (-1)^(x_first x_second)."""
        if first == second:
            self.turns[first] += 2
        else:
            toggle(self.rows[first], single(second))
            toggle(self.rows[second], single(first))

    def weight(self, vertex: int) -> Weight:
        weight = self.weights.get(vertex)
        turns = self.turns[vertex] & 3
        return weights.equatorial(turns) if weight is None else weight.turned(turns)

    def set_weight(self, vertex: int, weight: Weight) -> None:
        """Store a weight, as bare `turns` where it is (1, i^k) up to a factor."""
        kind = weight.clifford_kind()
        if kind is None or kind >= weights.BASIS_0:
            self.weights[vertex], exponent = weight.normalised()
            self.turns[vertex] = 0
            self.scalar.half_powers += 2 * exponent
        else:
            self.weights.pop(vertex, None)
            self.turns[vertex] = kind & 3
            self.scalar.multiply(weight.pair[0])

    def multiply_weight(self, vertex: int, weight: Weight) -> None:
        self.set_weight(vertex, weights.fold(self.weight(vertex), weight, weights.on_same_vertex))

    def forget(self, vertex: int) -> Row:
        """Drop the records of a vertex and return its row. The caller takes it out of its neighbours' rows."""
        del self.turns[vertex], self.places[vertex]
        self.weights.pop(vertex, None)
        return self.rows.pop(vertex)

    def delete(self, vertex: int) -> list[int]:
        """Remove a vertex with its edges, and return its neighbours."""
        neighbours = members(self.forget(vertex))
        alone = single(vertex)
        for neighbour in neighbours:
            toggle(self.rows[neighbour], alone)
        return neighbours
