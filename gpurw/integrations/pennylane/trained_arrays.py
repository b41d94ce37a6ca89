"""Gates and states that are given by trained arrays, as constant ones and trained angles.

PennyLane's decompositions of such arrays have no derivative where an entry is zero. These have one everywhere.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pennylane as qml
from pennylane import measurements
from pennylane.exceptions import DeviceError

from gpurw.inputs.common.channels import pauli_strings
from gpurw.inputs.pennylane.observables import pauli_components
from gpurw.inputs.pennylane.operations import has_a_rule, is_a_matrix
from gpurw.integrations.pennylane.linear import PauliVector, Rewriting, is_traced, rewritten

_ODD_ANGLES = 0.731, 1.173, 0.419
"""Of a rotation that takes any state that a person would write down to one with no zero amplitude."""


def _numbers_of(operation: Any) -> tuple[Any, ...]:
    """An evolution does not list the coefficients of its Hamiltonian."""
    base = _base_of(operation)
    return (*operation.data, *base.base.data) if isinstance(base, qml.ops.Exp) else operation.data


@qml.transform
def with_plain_constants(tape: Any, *, is_differentiated: bool = True) -> Any:
    """An array of `pennylane.numpy` is flagged as trainable even where no derivative is asked for."""

    def as_a_matrix(base: Any) -> list[Any]:
        return [qml.QubitUnitary(qml.math.unwrap([_matrix_of(base)])[0], base.wires)]

    def plain(operation: Any) -> Any:
        if has_a_rule(operation) or (is_differentiated and any(map(is_traced, _numbers_of(operation)))):
            return operation
        if isinstance(_base_of(operation), qml.ops.Exp) and is_a_matrix(operation):
            return _with_base(operation, as_a_matrix)[0]
        is_array = isinstance(operation, qml.operation.StatePrepBase | qml.operation.Channel) or is_a_matrix(operation)
        if is_array and any(map(qml.math.requires_grad, operation.data)):
            return qml.ops.functions.bind_new_parameters(operation, qml.math.unwrap(operation.data))
        return operation

    operations = list(map(plain, tape.operations))
    is_same = all(new is old for new, old in zip(operations, tape.operations, strict=True))
    return rewritten(tape, lambda _: None, **({} if is_same else {"operations": operations}))


@qml.transform
def without_a_trained_state(tape: Any) -> Any:
    """The state's norm, which is 1 but has a derivative, multiplies each result."""
    first = tape.operations[0] if tape.operations else None
    if not isinstance(first, qml.StatePrep) or not is_traced(state := first.data[0]):
        return rewritten(tape, lambda _: None)
    turned = state + 0j
    undo = qml.math.cast_like(qml.math.convert_like(qml.Rot.compute_matrix(*_ODD_ANGLES).conj().T, turned), turned)
    for _ in first.wires:
        turned = qml.math.einsum("ij,jk->ki", undo, qml.math.reshape(turned, (2, -1)))
    turned = qml.math.reshape(turned, (-1,))
    norm = qml.math.sum(qml.math.real(turned) ** 2 + qml.math.imag(turned) ** 2)
    preparation = qml.MottonenStatePreparation.compute_decomposition(turned / qml.math.sqrt(norm), first.wires)
    operations = [*preparation, *(qml.Rot(*_ODD_ANGLES, wire) for wire in first.wires), *tape.operations[1:]]

    def rule(measurement: Any) -> Rewriting | None:
        return ([measurement], lambda result: result * norm) if is_linear(measurement) else None

    return rewritten(tape, rule, operations=operations)


def is_linear(measurement: Any) -> bool:
    return isinstance(measurement, measurements.ExpectationMP | measurements.ProbabilityMP | PauliVector)


@qml.transform
def without_trained_matrices(tape: Any) -> Any:
    """Right for first derivatives, on wires that are numbered from 0.

    A matrix is its present value and then 1 + A, where A is 0. The anti-Hermitian part of A is a rotation about each
    Pauli string. A raw matrix may also leave the unitaries. For that, the same rotations times Y turn a further wire
    from 0, and the results are those of its being found in +.
    """
    operations, further = [], None
    for operation in tape.operations:
        if not (is_a_matrix(operation) and any(map(is_traced, _numbers_of(operation)))):
            operations.append(operation)
            continue
        if is_raw := _base_of(operation).name == "QubitUnitary" and all(map(is_linear, tape.measurements)):
            further = max(tape.wires) + 1
        operations += _with_base(operation, partial(_with_small_rotations, further=further if is_raw else None))
    if further is None:
        return rewritten(
            tape, lambda _: None, **({"operations": operations} if len(operations) > len(tape.operations) else {})
        )
    return rewritten(tape, lambda each: _where_zero(each, further), operations=[*operations, qml.Hadamard(further)])


def _base_of(operation: Any) -> Any:
    return _base_of(operation.base) if isinstance(operation, qml.ops.Controlled) else operation


def _with_base(operation: Any, rewrite: Callable[[Any], list[Any]]) -> list[Any]:
    """What `rewrite` makes of the operation's base, under the same controls."""
    if not isinstance(operation, qml.ops.Controlled):
        return rewrite(operation)
    parts = _with_base(operation.base, rewrite)
    return [qml.ops.Controlled(part, operation.control_wires, operation.control_values) for part in parts]


def constant(array: Any) -> Any:
    detached = qml.math.detach(array)
    return detached.numpy() if isinstance(detached, qml.numpy.tensor) else detached


def _matrix_of(operation: Any) -> Any:
    """With the right first derivative. Under autograd, PennyLane's own exponential can be wrong even in its value."""
    if not isinstance(operation, qml.ops.Exp):
        return operation.matrix() + 0j
    math, exponent = qml.math, -1j * operation.coeff * qml.matrix(operation.base, wire_order=operation.wires)
    present = constant(exponent)
    if not math.is_abstract(present) and not math.allclose(present, math.conj(math.transpose(present))):
        raise DeviceError(f"{operation} is not unitary")
    values, vectors = math.linalg.eigh(present)
    inverse, gaps = math.conj(math.transpose(vectors)), values[:, None] - values[None, :]
    slopes = 1j * math.exp(0.5j * (values[:, None] + values[None, :])) * math.sinc(gaps / (2 * np.pi))
    inner = math.diag(math.exp(1j * values)) + slopes * math.dot(inverse, math.dot(exponent - present, vectors))
    return math.dot(vectors, math.dot(inner, inverse))


def _with_small_rotations(operation: Any, further: int | None) -> list[Any]:
    matrix, wires = _matrix_of(operation), list(operation.wires)
    present = constant(matrix)
    change = pauli_components(qml.math.dot(matrix - present, qml.math.conj(qml.math.transpose(present))), len(wires))
    turns, stretches = -2 * qml.math.imag(change), 2 * qml.math.real(change)
    parts = [qml.QubitUnitary(present, wires)]
    for index, string in enumerate(pauli_strings(len(wires))):
        parts.append(qml.PauliRot(turns[index], string, wires))
        if further is not None:
            parts.append(qml.PauliRot(stretches[index], string + "Y", [*wires, further]))
    return parts


def _where_zero(measurement: Any, wire: int) -> Rewriting:
    """Twice the measurement, with the projector on 0 of one more wire."""
    wires = qml.wires.Wires([*measurement.wires, wire])
    if isinstance(measurement, PauliVector):
        return [PauliVector(wires=wires)], lambda vector: vector[..., ::4] + vector[..., 3::4]
    if isinstance(measurement, measurements.ProbabilityMP):
        asked = (
            qml.probs(wires) if measurement.obs is None else qml.probs(op=qml.ops.Prod(measurement.obs, qml.Z(wire)))
        )
        return [asked], lambda table: 2 * table[..., ::2]
    if measurement.obs is None:
        return [measurements.ExpectationMP(eigvals=np.kron(measurement.eigvals(), [2, 0]), wires=wires)], lambda x: x
    return [measurements.ExpectationMP(qml.ops.Prod(measurement.obs, qml.Identity(wire) + qml.Z(wire)))], lambda x: x
