"""Which wires of a circuit without faults end in values that some outputs fix."""

from collections.abc import Sequence
from typing import NamedTuple

from gpurw.diagram.circuit import Circuit, Gate, Parity, is_rotation, rotations_at_front
from gpurw.diagram.frames import Frames, without_swaps
from gpurw.gf2.linear import Span, combine, set_bits


class Completion(NamedTuple):
    """A unitary `circuit` on all wires, in which each value of the outputs goes with at most one final bitstring."""

    circuit: Circuit
    origin: int  # a final bitstring
    outputs_at_origin: int
    moves: Span  # how the outputs can change, each tagged with the change of the bitstring

    def bitstring(self, outputs: int) -> int | None:
        left, change = self.moves.reduce(outputs ^ self.outputs_at_origin)
        return None if left else self.origin ^ change


def completion(circuit: Circuit, outputs: Sequence[Parity]) -> Completion | None:
    """None if, as far as the Clifford gates show, the outputs leave some wire undetermined."""
    gates, outputs = without_swaps(circuit.gates, outputs)
    gates = _in_the_past_of({wire for output in outputs for wire in output.wires}, gates)
    frames, moves = Frames(), []
    for wire in range(circuit.wires):
        frames.multiply_by_z((wire,), 1 << wire)
    for gate in reversed(gates):
        if is_rotation(gate):
            moves.append(frames.anticommuting_with_z(gate[1]))
        else:
            frames.conjugate(gate)
    outputs_of = [0] * circuit.wires
    for index, output in enumerate(outputs):
        for wire in output.wires:
            outputs_of[wire] ^= 1 << index
    span = Span()
    for move in {*moves, *frames.x.values()}:
        left, change = span.add(combine(outputs_of, move), move)
        if change and not left:
            return None
    unitary = Circuit(circuit.wires, circuit.wires, gates, parameters=circuit.parameters)
    origin, inverted = one_bitstring(unitary), sum(output.inverted << i for i, output in enumerate(outputs))
    return Completion(unitary, origin, combine(outputs_of, origin) ^ inverted, span)


def _in_the_past_of(wires: set[int], gates: list[Gate]) -> list[Gate]:
    kept = []
    for gate in reversed(gates):
        if not wires.isdisjoint(gate[1]):
            wires.update(gate[1])
            kept.append(gate)
    return kept[::-1]


def one_bitstring(circuit: Circuit) -> int:
    """One that the Clifford gates alone can give, with wire k as bit k.

    A product of Zs that is diagonal at the front fixes its last wire. The other wires are fair coins, and are left 0.
    """
    tableau, span, bits = rotations_at_front(circuit)[1], Span(), 0
    for wire, row in enumerate(tableau.z):
        left, product = span.add(row.x, 1 << wire)
        if not left:
            bits |= ((bits & product).bit_count() + tableau.z_string(set_bits(product)).phase // 2) % 2 << wire
    return bits
