"""Dense unitaries into gates, and back.

The decomposition is Shende, Bullock and Markov's (quant-ph/0406176), with its multiplexed rotations left as
rotations about parities. Qiskit's own rounds two-qubit blocks to within 1e-9 in fidelity, which is 1e-5 in amplitude.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from gpurw.diagram.angles import FreeAngle
from gpurw.diagram.circuit import CZ, SWAP, Circuit, H, S
from gpurw.errors import InputError
from gpurw.inputs.common import limits
from gpurw.inputs.common.emitter import Emitter

Matrix = NDArray[np.complex128]


def apply_matrix(emitter: Emitter, name: str, matrix: Matrix, qubits: Sequence[int]) -> None:
    """Apply a unitary in whose index `qubits[0]` is the lowest bit."""
    limits.check_matrix(name, len(qubits))
    matrix = np.asarray(matrix, np.complex128)
    if not np.allclose(matrix @ matrix.conj().T, np.eye(len(matrix)), rtol=0, atol=1e-7):
        raise emitter.refusal(name, qubits, "has a matrix that is not unitary")
    emitter.count(matrix.size)
    _decompose(emitter, matrix, tuple(qubits))


def _decompose(emitter: Emitter, matrix: Matrix, qubits: tuple[int, ...]) -> None:
    from scipy.linalg import cossin

    if np.count_nonzero(matrix) == np.count_nonzero(matrix.diagonal()):
        apply_diagonal(emitter, np.angle(matrix.diagonal()), qubits)
        return
    half = len(matrix) // 2
    after, angles, before = cossin(matrix, p=half, q=half, separate=True)
    _multiplex(emitter, before, qubits[:-1], qubits[-1:])
    with emitter.in_basis("Y", qubits[-1:]):
        apply_diagonal(emitter, np.concatenate([-angles, angles]), qubits)
    _multiplex(emitter, after, qubits[:-1], qubits[-1:])


def _multiplex(emitter: Emitter, blocks: Sequence[Matrix], qubits: tuple[int, ...], controls: tuple[int, ...]) -> None:
    """The unitary that the controls' value chooses. Two that the last tells apart are V D W and V D^-1 W."""
    from scipy.linalg import schur

    if not controls:
        _decompose(emitter, blocks[0], qubits)
        return
    early, middle, late = [], [], []
    for first, second in zip(blocks[: len(blocks) // 2], blocks[len(blocks) // 2 :], strict=True):
        triangle, basis = schur(first @ second.conj().T, output="complex")
        middle.append(np.angle(triangle.diagonal()) / 2)
        early.append(np.exp(1j * middle[-1])[:, None] * basis.conj().T @ second)
        late.append(basis)
    _multiplex(emitter, early, qubits, controls[:-1])
    apply_diagonal(emitter, np.concatenate([*middle, *np.negative(middle)]), (*qubits, *controls))
    _multiplex(emitter, late, qubits, controls[:-1])


def apply_isometry(emitter: Emitter, columns: Matrix, qubits: Sequence[int], fresh: Sequence[int]) -> None:
    """The `fresh` wires start in 0, and are the high bits of a row's number. Each in turn halves the rows."""
    from scipy.linalg import cossin

    blocks, size, chosen = [columns], columns.shape[1], tuple[int, ...]()
    for wire in reversed(fresh):
        early, turns, halves = [], [], []
        for block in blocks:
            (top, upper), (bottom, lower) = map(np.linalg.qr, np.split(block, 2))
            unitary, _, turn = np.linalg.svd(np.concatenate([upper, lower]))
            unitary[:, :size] = unitary[:, :size] @ turn
            after, angles, before = cossin(unitary, p=size, q=size, separate=True)
            early.append(before[0])
            turns.append(angles)
            halves.append((top @ after[0], bottom @ after[1]))
        _multiplex(emitter, early, tuple(qubits), chosen)
        with emitter.in_basis("Y", (wire,)):
            apply_diagonal(emitter, np.concatenate([*np.negative(turns), *turns]), (*qubits, *chosen, wire))
        blocks, chosen = [pair[side] for side in (0, 1) for pair in halves], (*chosen, wire)
    _multiplex(emitter, blocks, tuple(qubits), chosen)


def apply_diagonal(emitter: Emitter, angles: NDArray[np.float64], qubits: Sequence[int]) -> None:
    """diag(e^(i angles)). The Walsh-Hadamard transform of the angles gives a rotation about each parity."""
    for bit in range(len(qubits)):
        low, high = angles.reshape(-1, 2, 1 << bit).transpose(1, 0, 2)
        angles = np.stack([low + high, low - high], axis=1).ravel() / 2
    for subset in np.flatnonzero(angles).tolist():
        emitter.rotate(tuple(q for bit, q in enumerate(qubits) if subset >> bit & 1), -2 * float(angles[subset]))


def apply_power(emitter: Emitter, name: str, circuit: Circuit, power: float, qubits: Sequence[int]) -> None:
    """The principal power of a small circuit, with eigenphases in (-pi, pi]."""
    from scipy.linalg import schur

    limits.check_matrix(name, circuit.wires)
    triangle, basis = schur(matrix_of(name, circuit), output="complex")
    angles = np.angle(triangle.diagonal())
    angles[angles < 1e-12 - np.pi] += 2 * np.pi
    apply_matrix(emitter, name, (basis * np.exp(1j * power * angles)) @ basis.conj().T, qubits)


def matrix_of(name: str, circuit: Circuit) -> Matrix:
    if isinstance(circuit.phase, FreeAngle) or any(isinstance(gate[2], FreeAngle) for gate in circuit.gates):
        raise InputError(f"a fractional power of '{name}' needs numbers for its angles, and one is free")
    index, size = np.arange(1 << circuit.wires), 1 << circuit.qubits
    matrix = np.eye(len(index), size) * np.exp(1j * circuit.phase)
    for kind, qubits, argument in circuit.gates:
        mask = sum(1 << qubit for qubit in qubits)
        ones = sum(index >> qubit & 1 for qubit in qubits)[:, None]  # type: ignore[index]
        if kind == H:
            matrix = (matrix[index & ~mask] + (1 - 2 * ones) * matrix[index | mask]) / np.sqrt(2)
        elif kind == SWAP:
            matrix = np.where(ones == 1, matrix[index ^ mask], matrix)
        elif kind in (CZ, S):
            matrix = matrix * (1 - 2 * (ones == 2) if kind == CZ else 1j ** (argument * ones % 4))
        else:
            matrix = matrix * np.exp(1j * argument * (ones % 2 - 0.5))
    return matrix[:size]
