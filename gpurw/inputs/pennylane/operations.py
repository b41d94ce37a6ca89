"""PennyLane's operations into gates, with their angles left free so that one plan serves a circuit's shape."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml

from gpurw.diagram.angles import Angle, FreeAngle, quarter_turns
from gpurw.diagram.circuit import Circuit
from gpurw.errors import InputError
from gpurw.inputs.common import limits
from gpurw.inputs.common.channels import apply_kraus
from gpurw.inputs.common.emitter import Emitter
from gpurw.inputs.common.gates import GATES, apply_gate
from gpurw.inputs.common.matrices import apply_matrix

_NAMES = {
    "PauliX": "x", "PauliY": "y", "PauliZ": "z", "Hadamard": "h", "S": "s", "T": "t", "SX": "sx", "Adjoint(S)": "sdg",
    "Adjoint(T)": "tdg", "Adjoint(SX)": "sxdg", "CNOT": "cx", "CY": "cy", "CZ": "cz", "CH": "ch", "SWAP": "swap",
    "ISWAP": "iswap", "CSWAP": "cswap", "Toffoli": "ccx", "CCZ": "ccz", "RX": "rx", "RY": "ry", "RZ": "rz",
    "PhaseShift": "p", "U1": "p", "U3": "u", "CRX": "crx", "CRY": "cry", "CRZ": "crz", "ControlledPhaseShift": "cp",
    "IsingXX": "rxx", "IsingYY": "ryy", "IsingZZ": "rzz",
}  # fmt: skip
_ROTATIONS = "MultiRZ", "PauliRot", "GlobalPhase"
_WITHOUT_EFFECT = "Identity", "Barrier", "WireCut", "Snapshot"


class Step(NamedTuple):
    """One operation, hashable. `detail` is a Pauli word or the bytes of matrices. `controls` are qubits and values."""

    name: str
    qubits: tuple[int, ...]
    angles: tuple[Angle, ...] = ()
    detail: Any = None
    controls: tuple[tuple[int, bool], ...] = ()


class Shape(NamedTuple):
    qubits: int
    steps: tuple[Step, ...]
    parameters: int

    def circuit(self) -> Circuit:
        emitter = Emitter(place=lambda: "the PennyLane circuit")
        for step in self.steps:
            state = sum(value << i for i, (_, value) in enumerate(step.controls))
            with emitter.controlled([qubit for qubit, _ in step.controls], state):
                _apply(emitter, step)
        return emitter.circuit(self.qubits, tuple(map(str, range(self.parameters))))


def has_a_rule(operation: Any) -> bool:
    """Whether the operation is a known gate, whose angles can be left free."""
    if operation.name in _NAMES or operation.name in (*_ROTATIONS, *_WITHOUT_EFFECT):
        return True
    return isinstance(operation, qml.ops.Controlled) and has_a_rule(operation.base)


def is_a_matrix(operation: Any) -> bool:
    """Whether the operation is taken by its matrix, or by its base's under controls."""
    if isinstance(operation, qml.ops.Controlled):
        return is_a_matrix(operation.base)
    if isinstance(operation, qml.ops.Exp) and not qml.pauli.is_pauli_word(operation.base):
        return len(operation.wires) <= limits.MAX_MATRIX_QUBITS
    if has_a_rule(operation) or not operation.has_matrix or len(operation.wires) > limits.MAX_MATRIX_QUBITS:
        return False
    return operation.name in ("QubitUnitary", "SpecialUnitary") or not operation.has_decomposition


def is_supported(operation: Any) -> bool:
    """Anything else is for PennyLane to decompose."""
    return has_a_rule(operation) or isinstance(operation, qml.operation.Channel) or is_a_matrix(operation)


def shape_of(
    operations: Sequence[Any], qubits: int, trainable: Sequence[int], first_parameter: int = 0
) -> tuple[Shape, Any, dict[int, int]]:
    """The shape, its parameters' values (rows, parameters), and the parameter at each place in PennyLane's list.

    The wires are the numbers below `qubits`. A multiple of pi/4 that is not `trainable` belongs to the shape, since the
    reduction gains from knowing it.
    """
    steps, values, parameter_at, place, trained = [], list[Any](), {}, 0, set(trainable)
    for operation in operations:
        angles = list[Angle]()
        for own, value in enumerate(map(_number, operation.data) if has_a_rule(operation) else (), place):
            if own not in trained and isinstance(value, float) and quarter_turns(2 * value) is not None:
                angles.append(value)
            else:
                parameter_at[own] = len(values)
                angles.append(FreeAngle.of(first_parameter + len(values)))
                values.append(value)
        steps.append(_step(operation, tuple(operation.wires), tuple(angles)))
        place += len(operation.data)
    rows = np.stack(np.broadcast_arrays(np.zeros(1), *values), axis=-1)[:, 1:]
    return Shape(qubits, tuple(steps), first_parameter + len(values)), rows, parameter_at


def _number(angle: Any) -> Any:
    """A float, or for a broadcast angle an array."""
    value = np.asarray(angle if isinstance(angle, float) else qml.math.unwrap([angle])[0])
    if not np.isfinite(value).all() or (np.iscomplexobj(value) and value.imag.any()):
        raise InputError(f"an angle is {value}; angles must be finite real numbers")
    return value.real.astype(float) if value.ndim else float(value.real)


def _step(operation: Any, qubits: tuple[int, ...], angles: tuple[Angle, ...]) -> Step:
    name = operation.name
    if name in _ROTATIONS:
        word = operation.hyperparameters.get("pauli_word", "Z" * len(qubits) * (name == "MultiRZ"))
        return Step("rotation", qubits[: len(word)], (angles[0] * 2.0 if name == "GlobalPhase" else angles[0],), word)
    if name not in _NAMES and isinstance(operation, qml.ops.Controlled):
        controls = tuple(zip(qubits, map(bool, operation.control_values), strict=False))
        base = _step(operation.base, qubits[len(controls) : len(controls) + len(operation.base.wires)], angles)
        return base._replace(controls=controls + base.controls)
    if name == "PauliError" and "operators" in operation.hyperparameters:
        return Step("fault", qubits, (_number(operation.data[-1]),), operation.hyperparameters["operators"])
    if has_a_rule(operation):
        return Step(_NAMES.get(name, "nothing"), qubits, angles)
    is_channel = isinstance(operation, qml.operation.Channel)
    matrices = operation.kraus_matrices() if is_channel else [operation.matrix()]
    return Step(name, qubits[::-1], detail=(is_channel, np.array(qml.math.unwrap(matrices), complex).tobytes()))


def _apply(emitter: Emitter, step: Step) -> None:
    name, qubits, angles, detail, _ = step
    if name in GATES:
        apply_gate(emitter, name, qubits, angles)
    elif name == "rotation":
        acting = [qubit for qubit, letter in zip(qubits, detail, strict=True) if letter != "I"]
        emitter.rotate_about(detail.replace("I", ""), acting, *angles)
    elif name == "fault":
        emitter.fault("PauliError", qubits, [(detail, float(angles[0]))])  # type: ignore[arg-type]
    elif name != "nothing":
        matrices = np.frombuffer(detail[1], complex).reshape(-1, 1 << len(qubits), 1 << len(qubits))
        if detail[0]:
            apply_kraus(emitter, name, matrices, qubits)
        else:
            apply_matrix(emitter, name, matrices[0], qubits)
