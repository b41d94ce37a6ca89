"""Quantum channels into a circuit: as Pauli faults, gates and what is left of them, or as a unitary on more wires."""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gpurw.diagram.circuit import CHANNEL, Circuit, Gate
from gpurw.diagram.transfers import (
    ROUNDING,
    Channel,
    Transfer,
    kraus_of,
    pauli_basis,
    qubits_of,
    transfer_of,
)
from gpurw.errors import InputError
from gpurw.inputs.common import limits, matrices
from gpurw.inputs.common.emitter import Emitter, Literal, check_probabilities
from gpurw.inputs.common.factoring import pieces_of
from gpurw.inputs.common.matrices import Matrix

_TRACE_TOLERANCE = 1e-7
"""As for a unitary. Matrices in files often have eight digits."""
_NOT_A_CHANNEL = "is a channel that does not preserve the trace"


def pauli_strings(qubits: int) -> list[str]:
    """In Stim's order, the identity first."""
    return ["".join(letters) for letters in itertools.product("IXYZ", repeat=qubits)]


def apply_kraus(emitter: Emitter, name: str, operators: Any, qubits: Sequence[int]) -> None:
    """The channel with these Kraus operators, in whose index `qubits[0]` is the lowest bit."""
    limits.check_matrix(name, len(qubits))
    kraus, size = np.asarray(operators, complex), 1 << len(qubits)
    if kraus.shape[1:] != (size, size) or not qubits:
        raise emitter.refusal(name, qubits, f"needs matrices of {size} by {size}")
    stacked = kraus.reshape(-1, size)
    if not np.allclose(stacked.conj().T @ stacked, np.eye(size), rtol=0, atol=_TRACE_TOLERANCE):
        raise emitter.refusal(name, qubits, _NOT_A_CHANNEL)
    if all(strings := list(map(_as_pauli_string, kraus))):  # So the tiniest probabilities keep their digits.
        shares = (abs(kraus[:, :, 0]) ** 2).sum(axis=1)
        emitter.fault(name, qubits, zip(strings, (shares / shares.sum()).tolist(), strict=True))
        return
    limits.check_channel(name, len(qubits))
    apply_transfer(emitter, name, transfer_of(kraus), qubits)


def apply_transfer(emitter: Emitter, name: str, transfer: Transfer, qubits: Sequence[int]) -> None:
    """The channel with that Pauli transfer matrix, which must come from Kraus operators."""
    loss = abs(transfer[0] - np.eye(1, len(transfer))).max()
    if not loss <= _TRACE_TOLERANCE:
        raise emitter.refusal(name, qubits, _NOT_A_CHANNEL)
    for places, action in pieces_of(transfer if loss < 4 * ROUNDING else _preserving_the_trace(transfer)):
        on = [qubits[place] for place in places]
        if isinstance(action, list):
            emitter.fault(name, on, action)
            continue
        emitter.note_noise(name, qubits)
        emitter.use(name, on)
        if not isinstance(action, Channel):
            matrices.apply_matrix(emitter, name, action, on)
        elif emitter.controls:
            _dilate(emitter, name, action, on)
        else:
            emitter.gates.append((CHANNEL, tuple(on), action))


def _preserving_the_trace(transfer: Transfer) -> Transfer:
    """The nearest that does: each Kraus operator times the inverse root of the sum of their squares."""
    values, vectors = np.linalg.eigh(np.tensordot(transfer[0], pauli_basis(qubits_of(transfer)), 1))
    return transfer @ transfer_of([vectors / np.sqrt(values) @ vectors.conj().T])


def _as_pauli_string(matrix: Matrix) -> str:
    """The Pauli string that the matrix is a multiple of, the first letter on the lowest bit, or "" if there is none."""
    index, bits = np.arange(len(matrix)), range(len(matrix).bit_length() - 1)
    x = int(abs(matrix[:, 0]).argmax())
    entries = matrix[index ^ x, index]
    z = sum(int((entries[1 << bit] * entries[0].conj()).real < 0) << bit for bit in bits)
    expected = np.zeros_like(matrix)
    expected[index ^ x, index] = np.where(np.bitwise_count(index & z) & 1, -entries[0], entries[0])
    is_pauli = abs(matrix - expected).max() < 4 * ROUNDING
    return "".join("IXZY"[(x >> bit & 1) + 2 * (z >> bit & 1)] for bit in bits) * bool(is_pauli)


def _dilate(emitter: Emitter, name: str, channel: Channel, qubits: Sequence[int]) -> None:
    """The channel's operators, stacked, are the first columns of a unitary that takes in fresh wires."""
    if channel.damping:
        wire = emitter.fresh(name, qubits, "is noise")
        with emitter.controlled(qubits, int(channel.damping > 0)):
            emitter.rotate_about("Y", (wire,), 2 * math.asin(math.sqrt(abs(channel.damping))))
        emitter.cx(wire, qubits[0])
        return
    kraus, size = kraus_of(channel.transfer()), 1 << len(qubits)
    wires = [emitter.fresh(name, qubits, "is noise") for _ in range((len(kraus) - 1).bit_length())]
    limits.check_matrix(name, len(qubits) + len(wires))
    columns = np.zeros((size << len(wires), size), complex)
    columns[: len(kraus) * size] = kraus.reshape(-1, size)
    matrices.apply_isometry(emitter, columns, qubits, wires)


@functools.lru_cache(maxsize=256)
def _dilation(channel: Channel, qubits: int) -> Circuit:
    emitter = Emitter()
    _dilate(emitter, "a channel", channel, range(qubits))
    return emitter.circuit(qubits)


def dilated(circuit: Circuit) -> Circuit:
    """With each channel as gates on more wires of the environment, so that only Pauli faults are left."""
    if not circuit.has_channels():
        return circuit
    added = sum(_dilation(own, len(on)).environment for kind, on, own in circuit.gates if kind == CHANNEL)
    fresh, gates = itertools.count(circuit.qubits + circuit.environment), list[Gate]()
    circuit = circuit.with_more_environment(added)
    for kind, on, argument in circuit.gates:
        if kind != CHANNEL:
            gates.append((kind, on, argument))
            continue
        unitary = _dilation(argument, len(on))
        wires = (*on, *itertools.islice(fresh, unitary.environment))
        gates += [(own, tuple([wires[wire] for wire in local]), angle) for own, local, angle in unitary.gates]
    return replace(circuit, gates=gates)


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
