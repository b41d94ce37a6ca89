"""The weighted graph while it is being built and rewritten."""

import math

from gpurw.diagram import weights
from gpurw.diagram.angles import EIGHTH_ROOTS
from gpurw.diagram.rows import Rows
from gpurw.diagram.tape import Recorder
from gpurw.diagram.weights import Weight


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

    A vertex's weight is `weights[v]`, or (1, 1) if it has none, with w[1] then multiplied by i to its turns. Vertices
    are numbered in the order they are made and keep their number, the label, through every rewrite. No rule may
    remove a vertex that is held.
    """

    def __init__(self) -> None:
        self.rows = Rows()
        self.weights: dict[int, Weight] = {}
        self.places: dict[int, int] = {}  # every vertex, with the qubit on which it was made
        self.scalar = Scalar()
        self.next_label = 0
        self.recorder: Recorder | None = None  # without one, two free weights do not fold

    def add_vertex(self, place: int, label: int | None = None) -> int:
        """Add a held vertex of weight (1, 1)."""
        vertex = self.next_label if label is None else label
        self.next_label = max(self.next_label, vertex + 1)
        self.rows.add(vertex)
        self.places[vertex] = place
        return vertex

    def toggle_edge(self, first: int, second: int) -> None:
        """Multiply by (-1)^(x_first x_second)."""
        if first == second:
            self.rows.turn(first, 2)
        else:
            self.rows.toggle_edge(first, second)

    def weight(self, vertex: int) -> Weight:
        weight = self.weights.get(vertex)
        turns = self.rows.turns(vertex)
        return weights.equatorial(turns) if weight is None else weight.turned(turns)

    def set_weight(self, vertex: int, weight: Weight) -> None:
        """Store a weight, as bare `turns` where it is (1, i^k) up to a factor."""
        kind = weight.clifford_kind()
        if kind is None or kind >= weights.BASIS_0:
            self.weights[vertex], exponent = weight.normalised()
            self.rows.mark(vertex, is_weighted=True, turns=0)
            self.scalar.half_powers += 2 * exponent
        else:
            self.weights.pop(vertex, None)
            self.rows.mark(vertex, is_weighted=False, turns=kind & 3)
            self.scalar.multiply(weight.pair[0])

    def multiply_weight(self, vertex: int, weight: Weight) -> None:
        self.set_weight(vertex, weights.fold(self.weight(vertex), weight, weights.on_same_vertex))

    def forget(self, vertex: int) -> None:
        """Drop a vertex whose edges are gone, or about to go."""
        del self.places[vertex]
        self.weights.pop(vertex, None)
