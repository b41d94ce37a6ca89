"""Turn a circuit into a diagram, reducing it as the gates stream in."""

from collections.abc import Mapping, Sequence

from gpurw.diagram import weights
from gpurw.diagram.angles import Angle, FreeAngle, phase_factor, quarter_turns
from gpurw.diagram.circuit import CZ, RZ, SWAP, Circuit, Gate, H, S, merge_rotations, split_phase
from gpurw.diagram.diagram import Diagram, freeze
from gpurw.diagram.graph import Graph
from gpurw.diagram.reduce import Reducer
from gpurw.diagram.tape import Recorder


def to_diagram(
    circuit: Circuit, fixed: Mapping[int, int] | None = None, opened: Sequence[int] = (),
    *, fold_free: bool = True, merge: bool = True,
) -> Diagram:  # fmt: skip
    """The amplitudes <bits|circuit|0...0>, with some output bits `fixed`, some `opened`, and the others given.

    A caller that has merged the rotations already saves time with `merge=False`.
    """
    builder = Builder.of(circuit, merge=merge)
    ends = builder.finish_wires()
    if fold_free and circuit.parameters:
        builder.graph.recorder = Recorder(len(builder.angles))
    fixed = {**dict.fromkeys(range(circuit.qubits, circuit.wires), 0), **(fixed or {})}
    for wire, bit in fixed.items():
        builder.graph.multiply_weight(ends[wire], weights.literal(1 - bit, bit))
    builder.reducer.release(ends[wire] for wire in sorted(fixed))
    builder.reducer.finish()
    taken = {*fixed, *opened}
    return builder.freeze([ends[q] for q in opened], [ends[q] for q in range(circuit.qubits) if q not in taken])


def to_operator_diagram(circuit: Circuit) -> Diagram:
    """The circuit with its inputs, then its outputs, as given vertices. It is not folded, so it has a gflow."""
    builder = Builder.of(circuit, open_inputs=True)
    ends = builder.finish_wires()
    builder.reducer.finish(fold=False)
    return builder.freeze([], [*builder.inputs, *ends])


class Builder:
    """Keeps one held vertex at the end of each wire, and releases it when a Hadamard starts the next."""

    def __init__(self, wires: int, phase: Angle = 0.0, *, open_inputs: bool = False) -> None:
        self.graph = Graph()
        self.reducer = Reducer(self.graph)
        self.ends = [self.graph.add_vertex(self.place_of(wire)) for wire in range(wires)]
        self.inputs = list(self.ends) if open_inputs else []
        self._hadamard_due = [True] * wires  # |0> is H applied to (1, 1) / sqrt(2)
        self.angles: list[FreeAngle] = []
        # A deep circuit reduces to a graph that is narrow but dense. Past this degree, every wire's end is kept as a
        # wall between what came before and what comes after. The cut there has rank at most `wires` either way.
        self._wall_degree = max(256, 8 * wires)
        self._kept = set(self.inputs)
        if open_inputs:
            for wire in range(wires):
                self.end(wire)
                self._hadamard_due[wire] = True
        else:
            self.graph.scalar.half_powers -= wires
        constant, self._free_phase = split_phase(phase)
        self.graph.scalar.multiply(phase_factor(constant))

    @staticmethod
    def of(circuit: Circuit, *, open_inputs: bool = False, merge: bool = True) -> "Builder":
        builder = Builder(circuit.wires, circuit.phase, open_inputs=open_inputs)
        builder.apply((merge_rotations(circuit) if merge else circuit).gates)
        return builder

    def apply(self, gates: Sequence[Gate]) -> None:
        graph, due = self.graph, self._hadamard_due
        for kind, qubits, argument in gates:
            if kind == H:
                due[qubits[0]] ^= True
            elif kind == SWAP:
                first, second = qubits
                self.ends[first], self.ends[second] = self.ends[second], self.ends[first]
                due[first], due[second] = due[second], due[first]
            elif kind == S:
                graph.rows.turn(self.end(qubits[0]), argument)
            elif kind == CZ:
                graph.toggle_edge(self.end(qubits[0]), self.end(qubits[1]))
            elif kind == RZ:
                self._rotate(qubits, argument)
                if graph.rows.degree(self.ends[qubits[0]]) > self._wall_degree:
                    self._build_wall()

    def end(self, wire: int) -> int:
        """The vertex at the end of a wire, after any Hadamard that is due."""
        old = self.ends[wire]
        if not self._hadamard_due[wire]:
            return old
        self._hadamard_due[wire] = False
        self.ends[wire] = new = self.graph.add_vertex(self.place_of(wire))
        self.graph.toggle_edge(old, new)
        self.graph.scalar.half_powers -= 1
        if old not in self._kept:
            self.reducer.release((old,))
        return new

    def _rotate(self, qubits: tuple[int, ...], angle: Angle) -> None:
        if isinstance(angle, FreeAngle) or len(qubits) > 1:
            self.reducer.release((self.add_gadget(qubits, angle),))
            return
        end = self.end(qubits[0])
        if (turns := quarter_turns(angle)) is not None:
            self.graph.rows.turn(end, turns)
            self.graph.scalar.eighths -= turns
        else:
            self.graph.multiply_weight(end, weights.rotation(angle))

    def add_gadget(self, qubits: tuple[int, ...], angle: Angle) -> int:
        """A rotation as a held vertex, which is 1 where the rotation acts as its axis and 0 where it does nothing."""
        return self.gadget_on([self.end(wire) for wire in qubits], angle, self.place_of(qubits[-1]))

    def gadget_on(self, ends: Sequence[int], angle: Angle, place: int) -> int:
        """The same about the parity of any held vertices."""
        graph = self.graph
        if isinstance(angle, FreeAngle):
            weight = weights.free_rotation(len(self.angles))
            self.angles.append(angle)
        else:
            weight = weights.rotation(angle)
        gadget = graph.add_vertex(place)
        graph.set_weight(gadget, weight.hadamard())
        graph.scalar.half_powers -= 2
        for end in ends:
            graph.toggle_edge(gadget, end)
        return gadget

    def place_of(self, wire: int) -> int:
        return wire

    def _build_wall(self) -> None:
        self._kept.update(self.ends)
        for wire in range(len(self.ends)):
            if not self._hadamard_due[wire]:  # Step past the wall by H H.
                self._hadamard_due[wire] = True
                self.end(wire)
                self._hadamard_due[wire] = True

    def finish_wires(self) -> list[int]:
        return [self.end(wire) for wire in range(len(self.ends))]

    def freeze(self, open_: Sequence[int], given: Sequence[int]) -> Diagram:
        return freeze(self.graph, open_, given, angles=tuple(self.angles), free_phase=self._free_phase)
