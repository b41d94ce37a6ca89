"""Quantum channels, as Pauli faults where they are such, and otherwise as a unitary that takes in fresh wires."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpurw.errors import InputError
from gpurw.inputs.common import limits, matrices
from gpurw.inputs.common.emitter import Emitter, Literal, check_probabilities
from gpurw.inputs.common.matrices import Matrix

_PAULIS = {"I": [[1, 0], [0, 1]], "X": [[0, 1], [1, 0]], "Y": [[0, -1j], [1j, 0]], "Z": [[1, 0], [0, -1]]}
_TRACE_TOLERANCE = 1e-7
"""As for a unitary. Matrices in files often have eight digits."""
_ROUNDING = 1e-15
"""What is left of a zero in a process matrix, whose trace is 1."""


def pauli_strings(qubits: int) -> list[str]:
    """In Stim's order, the identity first."""
    return ["".join(letters) for letters in itertools.product("IXYZ", repeat=qubits)]


@functools.cache
def _pauli_basis(qubits: int) -> Matrix:
    """The matrices of `pauli_strings`, with the first letter on the lowest bit."""
    strings = pauli_strings(qubits)
    return np.array([functools.reduce(np.kron, [_PAULIS[c] for c in s[::-1]]) for s in strings], complex)


def apply_kraus(emitter: Emitter, name: str, operators: Any, qubits: Sequence[int]) -> None:
    """The channel with these Kraus operators, in whose index `qubits[0]` is the lowest bit."""
    limits.check_matrix(name, len(qubits))
    kraus, size = np.asarray(operators, complex), 1 << len(qubits)
    if kraus.shape[1:] != (size, size) or not qubits:
        raise emitter.refusal(name, qubits, f"needs matrices of {size} by {size}")
    stacked = kraus.reshape(-1, size)
    if not np.allclose(stacked.conj().T @ stacked, np.eye(size), rtol=0, atol=_TRACE_TOLERANCE):
        raise emitter.refusal(name, qubits, "is a channel that does not preserve the trace")
    if len(qubits) > limits.MAX_CHANNEL_QUBITS and all(strings := list(map(_as_pauli_string, kraus))):
        shares = (abs(kraus[:, :, 0]) ** 2).sum(axis=1)
        emitter.fault(name, qubits, zip(strings, (shares / shares.sum()).tolist(), strict=True))
        return
    limits.check_channel(name, len(qubits))
    components = np.einsum("pji,kij->kp", _pauli_basis(len(qubits)), kraus) / size
    process = components.T @ components.conj()
    if abs(process - np.diag(process.diagonal())).max() < _ROUNDING:
        shares = process.diagonal().real / process.trace().real
        emitter.fault(name, qubits, zip(pauli_strings(len(qubits))[1:], shares[1:].tolist(), strict=True))
        return
    emitter.use(name, qubits)
    if len(qubits) > 1 or not _apply_as_damping(emitter, name, kraus, qubits[0]):
        _dilate(emitter, name, kraus, qubits)


def _as_pauli_string(matrix: Matrix) -> str:
    """The Pauli string that the matrix is a multiple of, the first letter on the lowest bit, or "" if there is none."""
    index, bits = np.arange(len(matrix)), range(len(matrix).bit_length() - 1)
    x = int(abs(matrix[:, 0]).argmax())
    entries = matrix[index ^ x, index]
    z = sum(int((entries[1 << bit] * entries[0].conj()).real < 0) << bit for bit in bits)
    expected = np.zeros_like(matrix)
    expected[index ^ x, index] = np.where(np.bitwise_count(index & z) & 1, -entries[0], entries[0])
    is_pauli = abs(matrix - expected).max() < 4 * _ROUNDING
    return "".join("IXZY"[(x >> bit & 1) + 2 * (z >> bit & 1)] for bit in bits) * bool(is_pauli)


def _apply_as_damping(emitter: Emitter, name: str, kraus: Matrix, qubit: int) -> bool:
    """Thermal relaxation is a Pauli fault and then amplitude damping, which takes two rotations and not a hundred."""
    action = np.einsum("kai,kbj->abij", kraus, kraus.conj())
    rise, fall, coherence = action[1, 1, 0, 0].real, action[0, 0, 1, 1].real, action[0, 1, 0, 1].real
    expected = np.zeros((4, 4))
    expected[0, ::3], expected[3, ::3], expected[[1, 2], [1, 2]] = (1 - rise, fall), (rise, 1 - fall), coherence
    damping = abs(fall - rise)
    if abs(action.reshape(4, 4) - expected).max() > 4 * _ROUNDING or damping > 0.999:
        return False
    flip = min(rise, fall) / (1 - damping)
    dephasing = (1 - flip - coherence / math.sqrt(1 - damping)) / 2
    if dephasing < -_ROUNDING or flip + dephasing > 1:
        return False
    emitter.fault(name, (qubit,), [("X", flip / 2), ("Y", flip / 2), ("Z", dephasing * (dephasing > _ROUNDING))])
    wire = emitter.fresh(name, (qubit,), "is noise")
    with emitter.controlled((qubit,), int(fall > rise)):
        emitter.rotate_about("Y", (wire,), 2 * math.asin(math.sqrt(damping)))
    emitter.cx(wire, qubit)
    return True


def _dilate(emitter: Emitter, name: str, kraus: Matrix, qubits: Sequence[int]) -> None:
    """The fewest operators for the channel, stacked, are the first columns of a unitary."""
    size = kraus.shape[1]
    _, strengths, directions = np.linalg.svd(kraus.reshape(len(kraus), -1), full_matrices=False)
    fewest = (strengths[:, None] * directions)[strengths**2 > _ROUNDING]
    wires = [emitter.fresh(name, qubits, "is noise") for _ in range(max(1, (len(fewest) - 1).bit_length()))]
    limits.check_matrix(name, len(qubits) + len(wires))
    columns = np.zeros((size << len(wires), size), complex)
    columns[: len(fewest) * size] = fewest.reshape(-1, size)
    unitary, _, turn = np.linalg.svd(columns)
    unitary[:, :size] = unitary[:, :size] @ turn
    matrices.apply_matrix(emitter, name, unitary, [*qubits, *wires])


def apply_readout_error(emitter: Emitter, name: str, confusion: Any, indices: Sequence[int]) -> None:
    """Classical bits that hold i come to hold j with probability `confusion[i][j]`. `indices[0]` is the lowest."""
    rows, count = np.asarray(confusion, float), len(indices)
    limits.check_channel(name, count)
    if rows.shape != (1 << count, 1 << count) or not np.allclose(rows.sum(axis=1), 1, rtol=0, atol=_TRACE_TOLERANCE):
        raise InputError(f"'{name}' needs {1 << count} rows of {1 << count} probabilities, each adding up to 1")
    for probability in rows.ravel().tolist():
        check_probabilities(name, [probability])
    copies = [emitter.fresh(name, (), "is noise") for _ in indices]
    results = [emitter.fresh(name) for _ in indices]
    for index, copy, result in zip(indices, copies, results, strict=True):
        emitter.add_bit(emitter.bit(index), copy)
        emitter.cx(copy, result)
    flips = ["".join("IX"[pattern >> i & 1] for i in range(count)) for pattern in range(1, 1 << count)]
    mixtures = [[float(row[held ^ f] / row.sum()) for f in range(1, len(row))] for held, row in enumerate(rows)]
    if all(mixture == mixtures[0] for mixture in mixtures):
        emitter.fault(name, results, zip(flips, mixtures[0], strict=True))
    else:
        for held, mixture in enumerate(mixtures):
            with emitter.controlled(copies, held):
                emitter.fault(name, results, zip(flips, mixture, strict=True))
    for index, result in zip(indices, results, strict=True):
        emitter.assign(index, Literal(result))
