"""Find out what a source is, and hand it to its reader. A reader that needs a library is imported when it is used."""

import os
import re
from pathlib import Path
from typing import Any

from gpurw.diagram.circuit import Circuit
from gpurw.errors import InputError
from gpurw.inputs.arguments.states import with_initial_state
from gpurw.inputs.cirq.json_files import from_cirq_json
from gpurw.inputs.cirq.qsim import from_qsim
from gpurw.inputs.common.text import decode, display_name, read_bytes, tidy, without_comments
from gpurw.inputs.qiskit.noise_models import NoiseModel
from gpurw.inputs.stim.library import require_stim
from gpurw.inputs.stim.pauli_observables import with_settled_probes

PLAN_MAGIC = b"gpurw-plan"

_STIM_TARGET = r"(?:!?[XYZ]?\d++|rec\[-\d+\]|sweep\[\d+\]|\{)(?:\*!?[XYZ]\d+)*+"
_STIM_LINE = rf"(?:TICK|[A-Z][A-Z_\d]*+(?:\[[^]\n]*\])?(?:\([^)\n]*\))?(?:[ \t]+{_STIM_TARGET})++)[ \t]*"
_SIGNATURES = {
    "json": r"\s*\{",
    "quipper": r"\s*Inputs:",
    "qc": r"(?:\s*#[^\n]*\n)*+\s*\.[vioc]\w?\s",
    "qsim": r"(?:\s*#[^\n]*\n)*+\s*\d+[ \t]*(?:#[^\n]*)?(?:\n|$)",
    "stim": rf"(?:\s*#[^\n]*\n)*+\s*(?!OPENQASM){_STIM_LINE}(?:#|\n|$)",
}
_SUFFIXES = {
    ".qasm": "qasm",
    ".qc": "qc",
    ".tfc": "qc",
    ".qsim": "qsim",
    ".zxg": "json",
    ".json": "json",
    ".stim": "stim",
}


def load(source: Any, initial_state: Any = None, noise_model: Any = None) -> Any:
    """A `Circuit`, or for a ZX-diagram a `ZxDiagram`, from a path, the text of a file, or another library's object."""
    return starting_from(_read(source, None if noise_model is None else NoiseModel(noise_model)), initial_state)


def load_circuit(source: Any, initial_state: Any = None, noise_model: Any = None) -> Circuit:
    circuit = load(source, initial_state, noise_model)
    if not isinstance(circuit, Circuit):
        raise InputError("this needs a circuit, and got a ZX-diagram")
    return circuit


def require_unitary(source: Any) -> Any:
    if isinstance(source, Circuit) and source.not_unitary:
        raise InputError(
            f"{source.not_unitary}, so the circuit has no amplitudes. Ask for marginals, an expectation, samples or "
            "the probability of a record instead."
        )
    return source


def starting_from(source: Any, initial_state: Any) -> Any:
    if not isinstance(source, Circuit):
        if initial_state is not None:
            raise InputError("a ZX-diagram takes no initial state; plug it with graph.apply_state(...) instead")
        return source
    circuit = source if initial_state is None else with_initial_state(source, initial_state)
    return with_settled_probes(circuit) if circuit.probed else circuit


def _require_no_model(noise: NoiseModel | None) -> None:
    if noise:
        raise InputError("a noise model names Qiskit's gates, so it goes with a Qiskit circuit, QPY or OpenQASM only")


def _read(source: Any, noise: NoiseModel | None) -> Any:
    if isinstance(source, str) and is_text(source):
        return _from_text(tidy(source), "<text>", None, noise)
    if isinstance(source, str | os.PathLike):
        return from_bytes(read_bytes(source), source, noise)
    origins = {(kind.__module__.partition(".")[0], kind.__name__) for kind in type(source).__mro__}
    if ("qiskit", "QuantumCircuit") in origins:
        from gpurw.inputs.qiskit.circuits import from_qiskit

        return from_qiskit(source, noise)
    _require_no_model(noise)
    if isinstance(source, Circuit) or ("gpurw", "ZxDiagram") in origins:
        return source
    if ("pyzx", "Circuit") in origins:
        from gpurw.inputs.pyzx.circuits import from_pyzx

        return from_pyzx(source)
    if ("pyzx", "BaseGraph") in origins:
        from gpurw.inputs.pyzx.graphs import ZxDiagram

        return ZxDiagram(source)
    if ("cirq", "AbstractCircuit") in origins:
        from gpurw.inputs.cirq.circuits import from_cirq

        return from_cirq(source)
    if ("stim", "Circuit") in origins:
        from gpurw.inputs.stim.circuits import from_stim
        from gpurw.inputs.stim.text import exact_text

        return from_stim(exact_text(source), "the Stim circuit")
    raise InputError(
        "a circuit must be a path, the text of a file, or a Qiskit, PyZX, Cirq or Stim object; got "
        + type(source).__name__
    )


def is_text(source: str) -> bool:
    return bool(re.search(r"[\n;{]", source) or re.fullmatch(_STIM_LINE, source)) and not os.path.isfile(source)


def from_bytes(data: bytes, path: str | os.PathLike[str], noise: NoiseModel | None = None) -> Any:
    name = display_name(path)
    if data.startswith(PLAN_MAGIC):
        raise InputError(f"{name} is a saved plan, and this needs the circuit; gpurw.load_plan opens a plan")
    if name.endswith(".qpy"):
        from gpurw.inputs.qiskit.qpy import from_qpy

        return from_qpy(data, name, noise)
    if data.startswith(b"QISKIT"):
        raise InputError(
            f"{name} looks like QPY. Loading QPY has been able to run code, so gpurw reads it only from a path that "
            "ends in .qpy; rename the file if you trust it."
        )
    return _from_text(decode(data, name), name, None if os.fspath(path) == "-" else Path(path).parent, noise)


def _kind_of(text: str, name: str) -> str | None:
    kind = next((kind for kind, signature in _SIGNATURES.items() if re.match(signature, text)), None)
    if kind is None and re.search(r"\b(OPENQASM|qreg|qubit|include)\b", text):
        kind = "qasm"
    suffix = _SUFFIXES.get(Path(name).suffix.lower())
    return suffix if suffix == "stim" and kind == "qasm" and "OPENQASM" not in text else kind or suffix


def _from_text(text: str, name: str, folder: Path | None, noise: NoiseModel | None) -> Any:
    if not text.strip():
        raise InputError(f"{name} is empty")
    kind = _kind_of(text, name)
    if kind == "qasm":
        return _from_qasm(text, name, folder, noise)
    _require_no_model(noise)
    if kind == "qsim":
        return from_qsim(text, name)
    if kind == "stim":
        require_stim()
        from gpurw.inputs.stim.circuits import from_stim

        return from_stim(text, name)
    if kind == "json" and '"cirq_type"' in text:
        return from_cirq_json(text, name)
    if kind == "json":
        from gpurw.inputs.pyzx.graphs import ZxDiagram, from_json

        return ZxDiagram(from_json(text, name))
    if kind == "qc":
        from gpurw.inputs.pyzx.circuits import from_qc

        return from_qc(text, name)
    if kind == "quipper":
        from gpurw.inputs.pyzx.quipper import from_quipper

        return from_quipper(text, name)
    raise InputError(
        f"{name} is in no format that gpurw knows: OpenQASM 2 or 3, Stim, qsim, .qc, .tfc, Quipper, or the JSON of "
        "Cirq or PyZX"
    )


def _from_qasm(text: str, name: str, folder: Path | None, noise: NoiseModel | None) -> Circuit:
    code = without_comments(text)
    version = re.match(r"\s*OPENQASM\s+(\d+)", code)
    if version[1] == "3" if version else re.search(r"\bqubit\b|stdgates\.inc", code):
        from gpurw.inputs.openqasm.version3 import from_qasm3

        return from_qasm3(code, name, folder, noise)
    from gpurw.inputs.openqasm.version2 import from_qasm2

    return from_qasm2(code, name, folder, noise)
