"""PyZX circuits, and the .qc, .tfc and Quipper files that PyZX parses, with PyZX's gate matrices."""

import math
import re
from collections.abc import Callable
from typing import Any

import pyzx
from pyzx.circuit import gates as zx

from gpurw.diagram.circuit import Circuit
from gpurw.errors import InputError
from gpurw.inputs import limits, matrices
from gpurw.inputs.emitter import CONDITIONAL, Emitter
from gpurw.inputs.gates import apply_gate, eigenphase

_SAME_AS_QISKIT = {zx.HAD: "h", zx.CNOT: "cx", zx.CZ: "cz", zx.SWAP: "swap", zx.CCZ: "ccz", zx.Tofolli: "ccx"}


def radians(phase: Any) -> float:
    """PyZX counts phases in units of pi."""
    try:
        return float(phase % 2 if abs(phase) >= 2 else phase) * math.pi
    except (TypeError, ValueError):
        raise InputError(f"the phase '{phase}' is not a real number; substitute values for its variables") from None


def from_pyzx(circuit: Any, name: str = "the PyZX circuit") -> Circuit:
    emitter = Emitter()
    limits.check_qubits(circuit.qubits)
    measured: list[int] = []
    for position, gate in enumerate(circuit.gates):
        try:
            _apply(emitter, gate, circuit.qubits, measured)
        except InputError as error:
            raise InputError(f"{name}, gate {position}: {error}") from None
    return emitter.circuit(circuit.qubits, classical_bits=len(measured))


def _apply(emitter: Emitter, gate: Any, count: int, measured: list[int]) -> None:
    acting = gate.inner_gate if isinstance(gate, zx.ConditionalGate) else gate
    named = [getattr(acting, role) for role in ("control", "ctrl1", "ctrl2", "target") if hasattr(acting, role)]
    qubits = tuple(getattr(acting, "targets", named))
    emitter.count()
    if isinstance(gate, zx.ConditionalGate):
        raise emitter.refusal(acting.name, qubits, CONDITIONAL)
    if isinstance(gate, zx.InitAncilla | zx.PostSelect | zx.DiscardBit):
        raise emitter.refusal(gate.name, qubits, "is not unitary; pass circuit.to_graph() to evaluate the diagram")
    if not all(0 <= qubit < count for qubit in qubits) or len(set(qubits)) < len(qubits):
        raise emitter.refusal(gate.name, qubits, f"needs different qubits below {count}")
    if isinstance(gate, zx.Measurement):
        emitter.measure(gate.target, len(measured))
        measured.append(gate.target)
        return
    if isinstance(gate, zx.Reset):
        emitter.reset(gate.target)
        return
    emitter.use(gate.name, qubits)
    if type(gate) in _SAME_AS_QISKIT:
        apply_gate(emitter, _SAME_AS_QISKIT[type(gate)], qubits)
    elif isinstance(gate, zx.ZPhase | zx.XPhase):
        eigenphase("Z" if isinstance(gate, zx.ZPhase) else "X", radians(gate.phase)).emit(emitter, qubits)
    elif isinstance(gate, zx.ParityPhase):
        emitter.rotate(qubits, radians(gate.phase))
        emitter.phase((), radians(gate.phase) / 2)
    elif [type(part) for part in gate.to_basic_gates()] != [type(gate)]:
        for part in gate.to_basic_gates():
            _apply(emitter, part, count, measured)
    else:
        alone = pyzx.Circuit(len(qubits))
        alone.add_gate(gate.reposition({qubit: i for i, qubit in enumerate(qubits)}))
        matrices.apply_matrix(emitter, gate.name, pyzx.tensor.tensor_to_matrix(
            pyzx.tensor.tensorfy_naive(alone.to_graph()), len(qubits), len(qubits)), qubits[::-1])  # fmt: skip


def parsed_by_pyzx(parse: Callable[[str], Any], text: str, name: str, kind: str) -> Any:
    try:
        return parse(text)
    except KeyError as error:
        raise InputError(f"{name} is not valid {kind}: {error} is missing or not declared") from None
    except Exception as error:  # PyZX's parsers raise whatever their code runs into.
        raise InputError(f"{name} is not valid {kind}: {error or type(error).__name__}") from None


def from_qc(text: str, name: str) -> Circuit:
    lines = [line for line in (" ".join(line.partition("#")[0].split()) for line in text.split("\n")) if line]
    text = "\n".join(lines)
    # PyZX reads from the first "BEGIN" to the first "END", wherever they stand, and would drop gates without a word.
    if "BEGIN" not in lines or lines[-1] != "END" or text.count("BEGIN") > 1 or text.count("END") > 1:
        raise InputError(f"{name} must have its gates between one BEGIN line and a last END line, and no subcircuits")
    return from_pyzx(parsed_by_pyzx(pyzx.Circuit.from_qc, text, name, ".qc or .tfc"), name)


def from_quipper(text: str, name: str) -> Circuit:
    numbered = [(number, " ".join(line.split())) for number, line in enumerate(text.split("\n"), 1) if line.strip()]
    # PyZX skips what it takes for the last line, and any measurement, end of a wire, or inverse of a rotation.
    if not numbered or not numbered[-1][1].startswith("Outputs:"):
        raise InputError(f"{name} must end with its 'Outputs:' line; subroutines are not supported")
    ended: set[str] = set()
    for number, line in numbered:
        wires = set(re.findall(r"[(+,-]\s*(\d+)", line.partition("]")[2] if line.startswith(("QGate", "QRot")) else ""))
        if line.startswith(("QMeas", "QDiscard")):
            ended.update(re.findall(r"\d+", line))
        elif used := ended & (set(re.findall(r"\((\d+)", line)) if line.startswith("QInit") else wires):
            raise InputError(
                f"{name}:{number}: qubit {min(used)} is used after a measurement of it, so the circuit is not unitary"
            )
        elif line.startswith("QRot") and "]*" in line:
            raise InputError(f"{name}:{number}: an inverted QRot is not supported; negate its angle instead")
    circuit = parsed_by_pyzx(pyzx.Circuit.from_quipper, "\n".join(line for _, line in numbered), name, "Quipper")
    return from_pyzx(circuit, name)
