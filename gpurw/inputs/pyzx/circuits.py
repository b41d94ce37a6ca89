"""PyZX circuits, and the .qc and .tfc files that PyZX parses, with PyZX's gate matrices."""

import math
import re
from collections.abc import Callable
from typing import Any

import pyzx
from pyzx.circuit import gates as zx

from gpurw.diagram.circuit import Circuit
from gpurw.errors import InputError
from gpurw.inputs.common import limits, matrices
from gpurw.inputs.common.emitter import Emitter
from gpurw.inputs.common.gates import apply_gate, eigenphase

_SAME_AS_QISKIT = {zx.HAD: "h", zx.CNOT: "cx", zx.CZ: "cz", zx.SWAP: "swap", zx.CCZ: "ccz", zx.Tofolli: "ccx"}


def radians(phase: Any) -> float:
    """PyZX counts phases in units of pi."""
    try:
        return float(phase % 2 if abs(phase) >= 2 else phase) * math.pi
    except (TypeError, ValueError):
        raise InputError(f"the phase '{phase}' is not a real number; substitute values for its variables") from None


def from_pyzx(circuit: Any, name: str = "the PyZX circuit") -> Circuit:
    position = 0
    emitter = Emitter(place=lambda: f"{name}, gate {position}")
    limits.check_qubits(circuit.qubits)
    measured: list[int] = []
    for position, gate in enumerate(circuit.gates):
        try:
            apply_pyzx_gate(emitter, gate, circuit.qubits, measured)
        except InputError as error:
            raise InputError(f"{name}, gate {position}: {error}") from None
    return emitter.circuit(circuit.qubits, classical_bits=len(measured))


def apply_pyzx_gate(emitter: Emitter, gate: Any, count: int, measured: list[int]) -> None:
    acting = gate.inner_gate if isinstance(gate, zx.ConditionalGate) else gate
    named = [getattr(acting, role) for role in ("control", "ctrl1", "ctrl2", "target") if hasattr(acting, role)]
    qubits = tuple(getattr(acting, "targets", named))
    emitter.count()
    if isinstance(gate, zx.ConditionalGate):
        raise emitter.refusal(
            acting.name, qubits, "is under a classical condition, which gpurw reads from OpenQASM but not PyZX"
        )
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
            apply_pyzx_gate(emitter, part, count, measured)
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
    # Z under any controls is its own inverse.
    text = re.sub(r"(?im)^zd ", "Z ", "\n".join(lines))
    # PyZX reads from the first "BEGIN" to the first "END", wherever they stand, and would drop gates without a word.
    if "BEGIN" not in lines or lines[-1] != "END" or text.count("BEGIN") > 1 or text.count("END") > 1:
        raise InputError(f"{name} must have its gates between one BEGIN line and a last END line, and no subcircuits")
    ones = "".join(f"X {wire}\n" for wire in _constant_ones(lines[: lines.index("BEGIN")], name))
    text = text.replace("BEGIN\n", "BEGIN\n" + ones)
    return from_pyzx(parsed_by_pyzx(pyzx.Circuit.from_qc, text, name, ".qc or .tfc"), name)


def _constant_ones(header: list[str], name: str) -> list[str]:
    """The line `.c` gives the starting values of the wires that are no inputs. PyZX passes over it."""
    fields: dict[str, list[str]] = {".v": [], ".i": [], ".c": []}
    for line in header:
        key, *words = line.replace(",", " ").split() or [line]
        fields.setdefault(key, []).extend(words)
    others = [wire for wire in fields[".v"] if wire not in fields[".i"]]
    if set(fields[".c"]) <= {"0"}:
        return []
    if len(fields[".c"]) != len(others) or not set(fields[".c"]) <= {"0", "1"}:
        raise InputError(f"{name}: the line '.c' must give 0 or 1 for each of the {len(others)} wires that '.i' omits")
    return [wire for wire, value in zip(others, fields[".c"], strict=True) if value == "1"]
