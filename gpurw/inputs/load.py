"""Find out what a source is, and hand it to its reader. A reader that needs a library is imported when it is used."""

import os
import re
from pathlib import Path
from typing import Any

from gpurw.diagram.circuit import Circuit
from gpurw.errors import InputError
from gpurw.inputs.qsim import from_qsim
from gpurw.inputs.states import with_initial_state
from gpurw.inputs.text import decode, display_name, read_bytes, tidy, without_comments

PLAN_MAGIC = b"gpurw-plan"

_SIGNATURES = {
    "json": r"\s*\{",
    "quipper": r"\s*Inputs:",
    "qc": r"(?:\s*#[^\n]*\n)*+\s*\.[vioc]\w?\s",
    "qsim": r"(?:\s*#[^\n]*\n)*+\s*\d+[ \t]*(?:#[^\n]*)?(?:\n|$)",
}
_SUFFIXES = {".qasm": "qasm", ".qc": "qc", ".tfc": "qc", ".qsim": "qsim", ".zxg": "json", ".json": "json"}


def load(source: Any, initial_state: Any = None) -> Any:
    """A `Circuit`, or for a ZX-diagram a `ZxDiagram`, from a path, the text of a file, or another library's object."""
    return starting_from(_read(source), initial_state)


def load_circuit(source: Any, initial_state: Any = None) -> Circuit:
    circuit = load(source, initial_state)
    if not isinstance(circuit, Circuit):
        raise InputError("this needs a unitary circuit, and got a ZX-diagram")
    return circuit


def starting_from(source: Any, initial_state: Any) -> Any:
    if initial_state is None:
        return source
    if not isinstance(source, Circuit):
        raise InputError("a ZX-diagram takes no initial state; plug it with graph.apply_state(...) instead")
    return with_initial_state(source, initial_state)


def _read(source: Any) -> Any:
    if isinstance(source, Circuit):
        return source
    if isinstance(source, str) and re.search(r"[\n;{]", source) and not os.path.isfile(source):
        return _from_text(tidy(source), "<text>", None)
    if isinstance(source, str | os.PathLike):
        return from_bytes(read_bytes(source), source)
    origins = {(kind.__module__.partition(".")[0], kind.__name__) for kind in type(source).__mro__}
    if ("qiskit", "QuantumCircuit") in origins:
        from gpurw.inputs.qiskit_circuits import from_qiskit

        return from_qiskit(source)
    if ("pyzx", "Circuit") in origins:
        from gpurw.inputs.pyzx_circuits import from_pyzx

        return from_pyzx(source)
    if ("pyzx", "BaseGraph") in origins:
        from gpurw.inputs.pyzx_graphs import ZxDiagram

        return ZxDiagram(source)
    if ("cirq", "AbstractCircuit") in origins:
        try:
            return _from_text(source.to_qasm(precision=17), "<Cirq's QASM>", None)
        except (TypeError, ValueError) as error:
            raise InputError(f"cannot read the Cirq circuit through OpenQASM: {error}") from None
    raise InputError(
        f"a circuit must be a path, the text of a file, or a Qiskit, PyZX or Cirq object; got {type(source).__name__}"
    )


def from_bytes(data: bytes, path: str | os.PathLike[str]) -> Any:
    name = display_name(path)
    if data.startswith(PLAN_MAGIC):
        raise InputError(f"{name} is a saved plan, and this needs the circuit; Plan.load opens a plan")
    return _from_text(decode(data, name), name, None if os.fspath(path) == "-" else Path(path).parent)


def _from_text(text: str, name: str, folder: Path | None) -> Any:
    if not text.strip():
        raise InputError(f"{name} is empty")
    kind = next((kind for kind, signature in _SIGNATURES.items() if re.match(signature, text)), None)
    if kind is None and re.search(r"\b(OPENQASM|qreg|qubit|include)\b", text):
        kind = "qasm"
    kind = kind or _SUFFIXES.get(Path(name).suffix.lower())
    if kind == "qasm":
        return _from_qasm(text, name, folder)
    if kind == "qsim":
        return from_qsim(text, name)
    if kind == "json":
        from gpurw.inputs.pyzx_graphs import ZxDiagram, from_json

        return ZxDiagram(from_json(text, name))
    if kind in ("qc", "quipper"):
        from gpurw.inputs import pyzx_circuits

        return (pyzx_circuits.from_qc if kind == "qc" else pyzx_circuits.from_quipper)(text, name)
    raise InputError(f"{name} is in no format that gpurw knows: OpenQASM 2 or 3, qsim, .qc, .tfc, Quipper or PyZX JSON")


def _from_qasm(text: str, name: str, folder: Path | None) -> Circuit:
    code = without_comments(text)
    version = re.match(r"\s*OPENQASM\s+(\d+)", code)
    if version[1] == "3" if version else re.search(r"\bqubit\b|stdgates\.inc", code):
        from gpurw.inputs.qasm3 import from_qasm3

        return from_qasm3(code, name, folder)
    from gpurw.inputs.qasm2 import from_qasm2

    return from_qasm2(code, name, folder)
