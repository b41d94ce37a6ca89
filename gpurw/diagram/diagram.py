"""The reduced diagram as arrays, and the ways to derive another from it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpurw.diagram import weights
from gpurw.diagram.angles import Angle, FreeAngle
from gpurw.diagram.graph import Graph
from gpurw.diagram.reduce import Reducer
from gpurw.diagram.tape import Recorder, Tape


@dataclass(frozen=True)
class Diagram:
    """A weighted graph whose vertices come in three runs: summed, open, and given.

    Its value is a table over the open vertices, and depends on the bits at which the given vertices are set. Those
    are the free output bits, then the `slices` slice bits, over which the caller sums. The summed and the open
    vertices are the `leaves` of a tree.
    """

    starts: NDArray[np.int64]  # (vertices + 1,): where each vertex's neighbours begin
    neighbours: NDArray[np.int32]
    weights: NDArray[np.complex128]  # (vertices, 2, 2): [v, 0] * cos(a/2) + [v, 1] * sin(a/2) is the pair w_v
    angle_indices: NDArray[np.int64]  # (vertices,): the index of a in `angles`, or -1 for a = 0
    labels: NDArray[np.int64]  # (vertices,): names that survive rewriting, in time order
    places: NDArray[np.int64]  # (vertices,): the qubit on which each vertex was made
    open: int
    given: int
    slices: int
    mantissa: complex
    exponent: int
    angles: tuple[FreeAngle, ...] = ()
    free_phase: Angle = 0.0  # the part of the global phase that depends on parameters
    tape: Tape | None = None  # with one, `angle_indices` number its sources; without, free weights never fold
    transformed: NDArray[np.bool_] | None = None
    """(leaves,), in a *positive* diagram: where w_v is the Hadamard transform of the pair that `weights` gives.

    Every edge then has one such end, and no pair is negative, so the value can be summed with no subtraction.
    """

    @property
    def leaves(self) -> int:
        return len(self.labels) - self.given

    @property
    def outputs(self) -> int:
        return self.given - self.slices

    def sources(self) -> NDArray[np.int64]:
        """For each entry of `neighbours`, the vertex whose neighbour it is."""
        return np.repeat(np.arange(len(self.labels)), np.diff(self.starts))

    def open_labels(self) -> list[int]:
        return self.labels[self.leaves - self.open : self.leaves].tolist()

    def given_labels(self) -> list[int]:
        return self.labels[self.leaves :].tolist()


def freeze(graph: Graph, open_: Sequence[int] = (), given: Sequence[int] = (), **fields: Any) -> Diagram:
    """The graph as a Diagram, with the remaining `fields` as given."""
    summed = sorted(set(graph.places).difference(open_, given))
    if not graph.scalar.mantissa:
        for vertex in summed:
            graph.forget(vertex)
            graph.rows.delete(vertex, 0)
        summed = []
    labels = [*summed, *open_, *given]
    index = np.zeros(graph.next_label, np.int32)
    index[labels] = np.arange(len(labels))
    starts, targets = graph.rows.read_out(np.array(labels, np.int64))
    vertex_weights = [graph.weight(vertex) for vertex in labels]
    mantissa, exponent = graph.scalar.parts()
    return Diagram(
        starts=starts,
        neighbours=index[targets],
        weights=np.array([(w.pair, w.sine_pair) for w in vertex_weights], np.complex128).reshape(-1, 2, 2),
        angle_indices=np.array([w.angle for w in vertex_weights], np.int64),
        labels=np.array(labels, np.int64),
        places=np.array([graph.places[vertex] for vertex in labels], np.int64),
        open=len(open_),
        given=len(given),
        mantissa=mantissa,
        exponent=exponent,
        tape=graph.recorder.tape() if graph.recorder else None,
        **{"slices": 0, **fields},
    )


def thaw(diagram: Diagram) -> Graph:
    """The diagram as a graph again, with every vertex held."""
    graph = Graph()
    graph.recorder = Recorder(len(diagram.angles), earlier=diagram.tape) if diagram.tape else None
    graph.scalar.multiply(diagram.mantissa)
    graph.scalar.half_powers += 2 * diagram.exponent
    records = (diagram.labels, diagram.places, diagram.weights, diagram.angle_indices)
    for label, place, (pair, sine_pair), angle in zip(*(r.tolist() for r in records), strict=True):
        graph.add_vertex(place, label)
        if angle < 0:
            graph.set_weight(label, weights.literal(*pair))
        else:
            graph.set_weight(label, weights.Weight(tuple(pair), sine_pair=tuple(sine_pair), angle=angle))
    graph.rows.fill(diagram.labels, diagram.starts, diagram.labels[diagram.neighbours])
    return graph


def _reduced(graph: Graph, parent: Diagram, open_: list[int], given: list[int], slices: int) -> Diagram:
    """Reduce a thawed graph. Clifford vertices that `parent` kept on purpose stay, and so the graph stays sparse."""
    summed = parent.leaves - parent.open
    in_tree = np.bincount(parent.sources()[parent.neighbours < summed], minlength=summed)[:summed] > 0
    pairs = parent.weights[:summed, 0]
    clifford = (pairs[:, 0] == 1) & (pairs[:, 1] ** 4 == 1) & (parent.angle_indices[:summed] < 0)
    kept = {v for v in parent.labels[:summed][in_tree & clifford].tolist() if v not in graph.weights}
    reducer = Reducer(graph)
    reducer.release(sorted(set(graph.places).difference(open_, given, kept)))
    reducer.finish()
    return freeze(graph, open_, given, slices=slices, angles=parent.angles, free_phase=parent.free_phase)


def with_outputs(diagram: Diagram, fixed: Mapping[int, int], opened: Sequence[int] = ()) -> Diagram:
    """Set some outputs of an unsliced diagram to `fixed` bits, open those in `opened`, and leave the rest given."""
    graph, outputs = thaw(diagram), diagram.given_labels()
    for output, bit in fixed.items():
        graph.multiply_weight(outputs[output], weights.literal(1 - bit, bit))
    taken = {*fixed, *opened}
    given = [label for output, label in enumerate(outputs) if output not in taken]
    return _reduced(graph, diagram, [outputs[output] for output in opened], given, 0)


def with_signed_sum(diagram: Diagram) -> Diagram:
    """The value with the one output at 0, less that with it at 1."""
    graph = thaw(diagram)
    graph.rows.turn(diagram.given_labels()[0], 2)
    return _reduced(graph, diagram, [], [], 0)


def with_slice(diagram: Diagram, label: int, basis: str) -> Diagram:
    """Make one more slice bit, by expanding the weight of a summed vertex in the eigenbasis of "X", "Y" or "Z"."""
    graph = thaw(diagram)
    bit = label
    if basis != "Z":
        # w[x] = sum_s c[s] p^x (-1)^(s x), with p = 1 or i. The new vertex is s, and x is left Clifford.
        turns = int(basis == "Y")
        bit = graph.add_vertex(graph.places[label])
        graph.set_weight(bit, graph.weight(label).turned(-turns).hadamard())
        graph.scalar.half_powers -= 2
        graph.set_weight(label, weights.equatorial(turns))
        graph.toggle_edge(label, bit)
    return _reduced(graph, diagram, diagram.open_labels(), [*diagram.given_labels(), bit], diagram.slices + 1)


def with_parity_slice(diagram: Diagram, labels: Sequence[int], turns: int) -> Diagram:
    """Make one more slice bit b, by the factor (1 + i^turns (-1)^(b + the parity of some leaves)) / 2.

    The two factors add up to 1. At least one of the leaves must be summed and not open.
    """
    graph = thaw(diagram)
    # The factor is the sum over `check`, which is Clifford, so the reduction removes it.
    check, bit = (graph.add_vertex(graph.places[labels[0]]) for _ in range(2))
    graph.set_weight(check, weights.equatorial(turns))
    graph.scalar.half_powers -= 2
    for label in (*labels, bit):
        graph.toggle_edge(check, label)
    return _reduced(graph, diagram, diagram.open_labels(), [*diagram.given_labels(), bit], diagram.slices + 1)


def without_slice(diagram: Diagram, number: int) -> Diagram:
    """Sum over one of the slice bits within the diagram again."""
    given = diagram.given_labels()
    del given[diagram.outputs + number]
    return _reduced(thaw(diagram), diagram, diagram.open_labels(), given, diagram.slices - 1)
