"""Pauli operators, and the tableau that moves them to the front of a Clifford circuit."""

from collections.abc import Iterable
from typing import NamedTuple


class Pauli(NamedTuple):
    """i^phase X^x Z^z, where bit q of `x` and `z` acts on qubit q."""

    x: int = 0
    z: int = 0
    phase: int = 0

    def times(self, other: "Pauli", quarter_turns: int = 0) -> "Pauli":
        """The product, times i^quarter_turns."""
        phase = self.phase + other.phase + quarter_turns + 2 * (self.z & other.x).bit_count()
        return Pauli(self.x ^ other.x, self.z ^ other.z, phase & 3)

    def anticommutes(self, other: "Pauli") -> bool:
        return bool(((self.x & other.z) ^ (self.z & other.x)).bit_count() & 1)


class Tableau:
    """U^-1 X_q U and U^-1 Z_q U for the Clifford circuit U that has been applied so far."""

    def __init__(self, qubits: int) -> None:
        self.x = [Pauli(x=1 << q) for q in range(qubits)]
        self.z = [Pauli(z=1 << q) for q in range(qubits)]

    def hadamard(self, qubit: int) -> None:
        self.x[qubit], self.z[qubit] = self.z[qubit], self.x[qubit]

    def cz(self, first: int, second: int) -> None:
        self.x[first] = self.x[first].times(self.z[second])
        self.x[second] = self.x[second].times(self.z[first])

    def swap(self, first: int, second: int) -> None:
        for rows in (self.x, self.z):
            rows[first], rows[second] = rows[second], rows[first]

    def rotate(self, qubits: tuple[int, ...], quarter_turns: int) -> None:
        """Apply exp(-i (pi/4) quarter_turns Z...Z)."""
        axis = self.z_string(qubits) if quarter_turns & 1 else Pauli()
        for qubit in qubits:
            self.x[qubit] = self.x[qubit].times(axis, -quarter_turns)

    def z_string(self, qubits: Iterable[int]) -> Pauli:
        """The product of Z on `qubits`, moved to the front."""
        product = Pauli()
        for qubit in qubits:
            product = product.times(self.z[qubit])
        return product
