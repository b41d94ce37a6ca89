"""PyZX's ZX-diagrams into ours, and back."""

import cmath
import json
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from fractions import Fraction
from itertools import combinations
from typing import Any

import numpy as np
import pyzx
from pyzx.utils import EdgeType, VertexType, get_z_box_label

from gpurw.diagram import weights
from gpurw.diagram.angles import phase_factor, require_finite
from gpurw.diagram.diagram import Diagram, freeze, with_outputs
from gpurw.diagram.graph import Graph
from gpurw.diagram.reduce import Reducer
from gpurw.errors import InputError
from gpurw.inputs.pyzx.circuits import parsed_by_pyzx, radians

_SUPPORTED = (VertexType.BOUNDARY, VertexType.Z, VertexType.X, VertexType.H_BOX, VertexType.Z_BOX, VertexType.DUMMY)


class ZxDiagram:
    """A PyZX graph in the place of a circuit. Its inputs are set to 0, or with `as_tensor` follow its outputs."""

    parameters: tuple[str, ...] = ()

    def __init__(self, graph: Any, *, as_tensor: bool = False, with_scalar: bool = True) -> None:
        _check(graph)
        self._graph, self._with_scalar = graph, with_scalar
        self._inputs, self._outputs = list(graph.inputs()), list(graph.outputs())
        self.qubits = len(self._outputs) + as_tensor * len(self._inputs)
        self._order = sorted((v for v in graph.vertices() if graph.type(v) != VertexType.DUMMY), key=graph.row)
        self._place = {vertex: place for place, vertex in enumerate(self._order)}
        self._edges = [
            (*graph.edge_st(edge), graph.edge_type(edge))
            for edge in graph.edges()
            if all(end in self._place for end in graph.edge_st(edge))
        ]

    def couplings(self) -> dict[tuple[int, int], int]:
        return Counter((self._place[a], self._place[b]) for a, b, _ in self._edges if a != b)

    def diagram(self, fixed: Mapping[int, int], opened: Sequence[int]) -> Diagram:
        graph, ends = self._translated()
        fixed = {**dict.fromkeys(range(self.qubits, len(ends)), 0), **fixed}
        for end, bit in fixed.items():
            graph.multiply_weight(ends[end], weights.literal(1 - bit, bit))
        given = [label for end, label in enumerate(ends) if end not in fixed and end not in opened]
        return _reduced(graph, [ends[end] for end in opened], given, fold=True)

    def with_gflow(self, fixed: Mapping[int, int], opened: Sequence[int]) -> tuple[Diagram, int, Diagram]:
        """The unfolded diagram with inputs and then outputs given, the number of inputs, and `diagram` made from it."""
        graph, ends = self._translated()
        inputs, outputs = len(self._inputs), len(self._outputs)
        operator = _reduced(graph, [], ends[outputs:] + ends[:outputs], fold=False)
        position = [*range(inputs, inputs + outputs), *range(inputs)]
        fixed = {**dict.fromkeys(range(self.qubits, len(ends)), 0), **fixed}
        closed = with_outputs(
            operator, {position[end]: bit for end, bit in fixed.items()}, [position[e] for e in opened]
        )
        return operator, inputs, closed

    def _translated(self) -> tuple[Graph, list[int]]:
        """The graph with every vertex held, and the vertices of the outputs, then of the inputs."""
        source, graph = self._graph, Graph()
        if self._with_scalar:
            _multiply_by_scalar(graph, source.scalar)
        earlier: dict[Any, list[tuple[Any, int]]] = {vertex: [] for vertex in self._order}
        for first, second, kind in self._edges:
            first, second = sorted((first, second), key=self._place.__getitem__)
            earlier[second].append((first, kind))
        ours: dict[Any, int] = {}
        legs: dict[Any, list[int]] = {}  # An H-box has a vertex for each leg.

        def end_at(vertex: Any) -> int:
            if vertex in legs:
                legs[vertex].append(graph.add_vertex(self._place[vertex]))
                return legs[vertex][-1]
            return ours[vertex]

        for vertex in self._order:
            if source.type(vertex) == VertexType.H_BOX:
                legs[vertex] = []
            else:
                ours[vertex] = graph.add_vertex(self._place[vertex])
                _set_spider_weight(graph, ours[vertex], source, vertex)
            for other, kind in earlier[vertex]:
                hadamards = (kind == EdgeType.HADAMARD) + sum(source.type(v) == VertexType.X for v in (other, vertex))
                _connect(graph, end_at(other), end_at(vertex), hadamards & 1)
        for vertex, ends in legs.items():
            label = source.vdata(vertex, "label", None)
            angle = None if label is not None else _angle(source, vertex)
            _apply_h_box(graph, ends, self._place[vertex], angle, None if label is None else _number(label))
        return graph, [ours[vertex] for vertex in self._outputs + self._inputs]


def _reduced(graph: Graph, open_: list[int], given: list[int], *, fold: bool) -> Diagram:
    reducer = Reducer(graph)
    reducer.release(sorted(set(graph.places).difference(open_, given)))
    reducer.finish(fold=fold)
    return freeze(graph, open_, given)


def _check(graph: Any) -> None:
    if graph.is_hybrid():
        raise InputError("the diagram has ground vertices, so it is a channel and not a linear map")
    ends = [*graph.inputs(), *graph.outputs()]
    boundary = {vertex for vertex in graph.vertices() if graph.type(vertex) == VertexType.BOUNDARY}
    if boundary != set(ends) or len(ends) != len(boundary):
        raise InputError("every boundary vertex, and no other, must be one input or output; try graph.auto_detect_io()")
    for vertex in graph.vertices():
        if graph.type(vertex) not in _SUPPORTED:
            kind = getattr(graph.type(vertex), "name", None) or {t.value: t.name for t in VertexType}.get(
                graph.type(vertex)
            )
            raise InputError(f"vertex {vertex} has type {kind}; gpurw takes Z and X spiders, Z-boxes and H-boxes")
        if vertex in boundary and graph.vertex_degree(vertex) != 1:
            raise InputError(f"boundary vertex {vertex} must have exactly one edge")
    for edge in graph.edges():
        if graph.edge_type(edge) not in (EdgeType.SIMPLE, EdgeType.HADAMARD):
            kind = {t.value: t.name for t in EdgeType}.get(graph.edge_type(edge), graph.edge_type(edge))
            raise InputError(f"edge {graph.edge_st(edge)} has type {kind}; gpurw takes plain and Hadamard edges")


def _number(value: Any) -> complex:
    try:
        number = complex(value)
    except (TypeError, ValueError):
        number = cmath.nan
    if not cmath.isfinite(number):
        raise InputError(f"the label or factor '{value}' is not a finite number")
    return number


def _angle(source: Any, vertex: Any) -> float:
    angle = radians(source.phase(vertex))
    require_finite(angle)
    return angle


def _multiply_by_phase(graph: Graph, vertex: int, angle: float) -> None:
    graph.multiply_weight(vertex, weights.rotation(angle))
    graph.scalar.multiply(phase_factor(angle / 2))


def _set_spider_weight(graph: Graph, ours: int, source: Any, vertex: Any) -> None:
    if source.type(vertex) == VertexType.Z_BOX:
        if source.phase(vertex):
            raise InputError(f"Z-box {vertex} has a phase as well as a label")
        graph.set_weight(ours, weights.literal(1, _number(get_z_box_label(source, vertex))))
    elif source.type(vertex) != VertexType.BOUNDARY and source.phase(vertex) != 0:
        _multiply_by_phase(graph, ours, _angle(source, vertex))


def _connect(graph: Graph, first: int, second: int, hadamard: int) -> None:
    if hadamard:
        graph.toggle_edge(first, second)
        graph.scalar.half_powers -= 1
    else:
        between = graph.add_vertex(graph.places[second])
        graph.toggle_edge(first, between)
        graph.toggle_edge(between, second)
        graph.scalar.half_powers -= 2


def _apply_h_box(graph: Graph, legs: list[int], place: int, angle: float | None, label: complex | None) -> None:
    """Multiply by the label, or by e^(i angle), where all `legs` are 1."""
    if label is not None and label in (1, -1):
        angle = math.pi * (label == -1)
    if angle is not None and len(legs) <= 3:
        graph.scalar.multiply(phase_factor(angle / 2 ** len(legs)))
        for size in range(1, len(legs) + 1):
            for subset in combinations(legs, size):
                gadget = graph.add_vertex(place)
                graph.set_weight(gadget, weights.rotation(angle * (2 if size & 1 else -2) / 2 ** len(legs)).hadamard())
                graph.scalar.half_powers -= 2
                for leg in subset:
                    graph.toggle_edge(gadget, leg)
        return
    # The box is 1 + (label - 1) * prod(legs): a switch s of weight (1, label - 1) that may be 1 only if each leg is.
    # Along a path s - u - v - leg, the four weights below multiply out to exactly that condition.
    switch = graph.add_vertex(place)
    graph.set_weight(switch, weights.literal(1, (phase_factor(angle or 0.0) if label is None else label) - 1))
    for leg in legs:
        path = [switch, graph.add_vertex(place), graph.add_vertex(place), leg]
        for vertex, pair in zip(path, ((3, -5), (1, 2), (3, 1), (5, 4)), strict=True):
            graph.multiply_weight(vertex, weights.literal(*pair))
        graph.scalar.multiply(1 / 120)
        for i in range(3):
            graph.toggle_edge(path[i], path[i + 1])


def _multiply_by_scalar(graph: Graph, scalar: Any) -> None:
    """Factor by factor, since PyZX's own `to_number` overflows."""
    if scalar.is_unknown:
        raise InputError("the diagram's scalar is marked unknown; pass preserve_scalar=False")
    graph.scalar.half_powers += scalar.power2
    factors = [0 if scalar.is_zero else phase_factor(radians(scalar.phase)), _number(scalar.floatfactor)]
    factors += [1 + phase_factor(radians(phase)) for phase in scalar.phasenodes]
    if scalar.sum_of_phases:
        factors.append(sum(count * phase_factor(radians(phase)) for phase, count in scalar.sum_of_phases.items()))
    for factor in factors:
        graph.scalar.multiply(complex(factor))


def from_json(text: str, name: str) -> Any:
    def parse(content: str) -> Any:
        # The multigraph keeps parallel edges and self-loops as the file has them.
        stored = json.loads(content)
        return pyzx.graph.jsonparser.dict_to_graph({**stored, "auto_simplify": False}, "multigraph")

    return parsed_by_pyzx(parse, text, name, "PyZX JSON")


def to_pyzx(diagram: Diagram) -> Any:
    """A diagram without free angles as a PyZX graph of the same value, whose outputs are the given vertices."""
    graph, scalar = pyzx.Graph(), diagram.mantissa
    half_powers = 2 * diagram.exponent + len(diagram.neighbours) // 2
    columns = max(1, math.isqrt(2 * diagram.leaves))
    spiders, outputs = [], []
    for vertex, (first, second) in enumerate(diagram.weights[:, 0].tolist()):
        qubit, row = divmod(vertex, columns) if vertex < diagram.leaves else (vertex - diagram.leaves, columns + 1)
        spiders.append(spider := graph.add_vertex(VertexType.Z, 2 * qubit + row % 2 / 2, 2 * row))
        if abs(first) < abs(second) * 1e-8 or not math.isclose(abs(first), abs(second), rel_tol=1e-14):
            # Not a phase: hang its Hadamard transform on the spider, which for a phase gadget is one.
            transformed = (first + second) / 2, (first - second) / 2
            if abs(transformed[0]) > 1e-8 * abs(transformed[1]):
                (first, second), half_powers = transformed, half_powers + 1
                spider = graph.add_vertex(VertexType.Z, graph.qubit(spider) - 0.8, graph.row(spider) + 0.5)
                graph.add_edge((spiders[-1], spider), EdgeType.HADAMARD)
        scalar *= first / abs(first) if first else 0
        half_powers_here = 2 * math.log2(abs(first)) if first else 0
        scalar *= 2 ** (half_powers_here % 1 / 2)
        half_powers += math.floor(half_powers_here)
        _set_ratio(graph, spider, second / first if first else 1)
        if vertex >= diagram.leaves:
            outputs.append(graph.add_vertex(VertexType.BOUNDARY, graph.qubit(spiders[-1]), 2 * row + 2))
            graph.add_edge((spiders[-1], outputs[-1]))
    for first, second in np.stack([diagram.sources(), diagram.neighbours], axis=1).tolist():
        if first < second:
            graph.add_edge((spiders[first], spiders[second]), EdgeType.HADAMARD)
    graph.set_outputs(tuple(outputs))
    graph.scalar.add_power(half_powers)
    graph.scalar.add_float(scalar)
    return graph


def _set_ratio(graph: Any, spider: Any, ratio: complex) -> None:
    """Give a spider the weight (1, ratio): as a phase if that is a simple fraction of pi, else as a Z-box."""
    phase = Fraction(cmath.phase(ratio) / math.pi).limit_denominator(1 << 10)
    if abs(ratio - cmath.exp(1j * math.pi * phase)) < 1e-15 * 4:
        graph.set_phase(spider, phase)
    else:
        graph.set_type(spider, VertexType.Z_BOX)
        pyzx.utils.set_z_box_label(graph, spider, ratio)
