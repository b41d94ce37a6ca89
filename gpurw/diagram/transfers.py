"""Channels as their Pauli transfer matrices: entry (a, b) is how much of Pauli a comes from Pauli b.

A Pauli's number has a digit of base 4 for each qubit, the first lowest. The digit is x + 2 z, so the order is I X Z Y.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpurw.diagram.circuit import RZ, Gate, controlled_x, inverse, to_z_basis

Transfer = NDArray[np.float64]
LETTERS = "IXZY"
ROUNDING = 1e-15
"""What is left of a zero in a matrix whose entries are at most 1."""
_PAULIS = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[1, 0], [0, -1]], [[0, -1j], [1j, 0]]])


class Channel(NamedTuple):
    """The argument of a gate of kind CHANNEL. Amplitude damping has its strength, which is negative towards 1."""

    entries: tuple[float, ...]
    damping: float = 0.0

    @staticmethod
    def of(transfer: Transfer) -> "Channel":
        return Channel(tuple(transfer.ravel().tolist()))

    @staticmethod
    def of_damping(strength: float) -> "Channel":
        kept = 1 - abs(strength)
        transfer = np.diag([1, math.sqrt(kept), kept, math.sqrt(kept)])
        transfer[2, 0] = strength
        return Channel.of(transfer)._replace(damping=strength)

    def transfer(self) -> Transfer:
        return np.array(self.entries).reshape(math.isqrt(len(self.entries)), -1)


def qubits_of(transfer: Transfer) -> int:
    return len(transfer).bit_length() // 2


def letters_of(pauli: int, qubits: int) -> str:
    return "".join(LETTERS[pauli >> 2 * qubit & 3] for qubit in range(qubits))


def product_of(factors: Sequence[Any]) -> Any:
    """Their tensor product, with the first on the lowest digits."""
    return functools.reduce(np.kron, factors[::-1])


@functools.cache
def pauli_basis(qubits: int) -> NDArray[np.complex128]:
    """The matrices of all Paulis, in whose index the first qubit is the lowest bit."""
    return product_of([_PAULIS] * qubits)


@functools.cache
def commutation_signs(qubits: int) -> Transfer:
    """For each two Paulis, 1 if they commute and else -1."""
    return product_of([np.array([[1.0, 1, 1, 1], [1, 1, -1, -1], [1, -1, 1, -1], [1, -1, -1, 1]])] * qubits)


def transfer_of(operators: Any) -> Transfer:
    """Of the map with these Kraus operators."""
    kraus = np.asarray(operators, complex)
    size = kraus.shape[1]
    flat, basis = kraus.reshape(len(kraus), -1), pauli_basis(size.bit_length() - 1).reshape(size**2, -1)
    action = (flat.T @ flat.conj()).reshape((size,) * 4).transpose(0, 2, 1, 3).reshape(size**2, -1)
    return (basis.conj() @ action @ basis.T).real / size


def choi_of(transfer: Transfer) -> NDArray[np.complex128]:
    """The sum of each Kraus operator, as a vector, times its own conjugate. A channel's has no negative eigenvalue."""
    size = math.isqrt(len(transfer))
    basis = pauli_basis(qubits_of(transfer)).reshape(size**2, -1)
    return (basis.T @ transfer @ basis.conj() / size).reshape((size,) * 4).transpose(0, 2, 1, 3).reshape(size**2, -1)


def kraus_of(transfer: Transfer) -> NDArray[np.complex128]:
    """The fewest operators, the strongest first."""
    size, (strengths, vectors) = math.isqrt(len(transfer)), np.linalg.eigh(choi_of(transfer))
    kept = np.flatnonzero(strengths > 2 * size * ROUNDING)[::-1]
    return (np.sqrt(strengths[kept]) * vectors[:, kept]).T.reshape(-1, size, size)


def followed_by(whole: Transfer, part: Transfer, places: Sequence[int]) -> Transfer:
    """The channel `whole`, and then `part` on those of its qubits."""
    qubits = qubits_of(whole)
    if list(places) == list(range(places[0], places[0] + len(places))):
        return (part @ whole.reshape(-1, len(part), len(whole) << 2 * places[0])).reshape(whole.shape)
    axes, front = [qubits - 1 - place for place in reversed(places)], range(len(places))
    moved = np.moveaxis(whole.reshape(*[4] * qubits, -1), axes, front)
    return np.moveaxis((part @ moved.reshape(len(part), -1)).reshape(moved.shape), front, axes).reshape(whole.shape)


def damping_gates(strength: float, qubit: int, wire: int) -> list[Gate]:
    """A fresh wire turns towards 1 where the qubit may decay, and then flips the qubit."""
    half, change = math.asin(math.sqrt(abs(strength))), to_z_basis([(wire, "Y")])
    turns = [(RZ, (wire,), half), (RZ, (qubit, wire), -math.copysign(half, strength))]
    return [*change, *turns, *inverse(change), *controlled_x(wire, qubit)]
