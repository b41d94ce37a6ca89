"""Many Paulis carried through Clifford gates at once, without their signs."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

from gpurw.diagram.angles import quarter_turns
from gpurw.diagram.circuit import CZ, RZ, SWAP, Gate, H, Outcome, Parity, S


class Frames:
    """Bit k of `x[wire]` and of `z[wire]` says whether Pauli k has that part on the wire."""

    def __init__(self) -> None:
        self.x: defaultdict[int, int] = defaultdict(int)
        self.z: defaultdict[int, int] = defaultdict(int)

    def conjugate(self, gate: Gate) -> None:
        """By a Clifford gate. Without signs, that is the same forwards and backwards."""
        (kind, wires, argument), x, z = gate, self.x, self.z
        if kind == H:
            x[wires[0]], z[wires[0]] = z[wires[0]], x[wires[0]]
        elif kind == CZ:
            z[wires[0]] ^= x[wires[1]]
            z[wires[1]] ^= x[wires[0]]
        elif kind == SWAP:
            for part in (x, z):
                part[wires[0]], part[wires[1]] = part[wires[1]], part[wires[0]]
        elif (argument if kind == S else quarter_turns(argument) or 0) & 1:
            assert kind in (S, RZ)
            self.multiply_by_z(wires, self.anticommuting_with_z(wires))

    def multiply_by_z(self, wires: Iterable[int], paulis: int) -> None:
        for wire in wires:
            self.z[wire] ^= paulis

    def anticommuting_with_z(self, wires: Iterable[int]) -> int:
        found = 0
        for wire in wires:
            found ^= self.x[wire]
        return found

    def anticommuting_with(self, outcome: Outcome, wires: Sequence[int]) -> int:
        found = 0
        for i, wire in enumerate(wires):
            found ^= self.z[wire] * (outcome.x >> i & 1) ^ self.x[wire] * (outcome.z >> i & 1)
        return found

    def touches(self, wires: Iterable[int]) -> bool:
        return any(self.x[wire] or self.z[wire] for wire in wires)


def without_swaps(gates: Sequence[Gate], outputs: Sequence[Parity]) -> tuple[list[Gate], list[Parity]]:
    """The same circuit with its wires renamed as it goes."""
    names: dict[int, int] = {}
    kept = []
    for kind, wires, argument in gates:
        if kind == SWAP:
            names[wires[0]], names[wires[1]] = names.get(wires[1], wires[1]), names.get(wires[0], wires[0])
        else:
            kept.append((kind, tuple([names.get(wire, wire) for wire in wires]), argument))
    return kept, [Parity(tuple(names.get(wire, wire) for wire in wires), inverted) for wires, inverted in outputs]
