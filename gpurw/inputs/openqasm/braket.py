"""Amazon Braket's dialect: its gate names, and its pragmas. The matrices are those of its default simulator."""

import math
import re
from collections.abc import Callable, Sequence

import numpy as np

from gpurw.diagram.angles import Angle
from gpurw.errors import InputError
from gpurw.inputs.common.channels import apply_kraus, pauli_strings
from gpurw.inputs.common.emitter import Emitter, check_probabilities
from gpurw.inputs.common.gates import GATES, Rule, exchange
from gpurw.inputs.common.matrices import apply_matrix

PI = math.pi


def _phase_on(state: int) -> Rule:
    def emit(emitter: Emitter, qubits: tuple[int, ...], angle: Angle) -> None:
        with emitter.controlled(qubits, state):
            emitter.phase((), angle)

    return Rule(2, 1, emit)


def _ecr(emitter: Emitter, qubits: tuple[int, ...]) -> None:
    emitter.rotate_about("ZX", qubits, PI / 2)
    GATES["x"].emit(emitter, qubits[:1])


def _pswap(emitter: Emitter, qubits: tuple[int, ...], angle: Angle) -> None:
    emitter.swap(*qubits)
    emitter.phase((), angle / 2)
    emitter.rotate(qubits, angle)


def _gpi(emitter: Emitter, qubits: tuple[int, ...], angle: Angle) -> None:
    GATES["x"].emit(emitter, qubits)
    emitter.rotate(qubits, 2 * angle)


def _ms(emitter: Emitter, qubits: tuple[int, ...], first: Angle, second: Angle, angle: Angle) -> None:
    emitter.rotate(qubits[:1], -first)
    emitter.rotate(qubits[1:], -second)
    emitter.rotate_about("XX", qubits, angle)
    emitter.rotate(qubits[:1], first)
    emitter.rotate(qubits[1:], second)


_OTHER_NAMES = {
    "i": "id", "cnot": "cx", "ccnot": "ccx", "si": "sdg", "ti": "tdg", "v": "sx", "vi": "sxdg", "cv": "csx",
    "phaseshift": "p", "cphaseshift": "cp", "xx": "rxx", "yy": "ryy", "zz": "rzz", "prx": "r",
}  # fmt: skip
BRAKET_GATES = {
    **{name: GATES[usual] for name, usual in _OTHER_NAMES.items()},
    "cphaseshift00": _phase_on(0b00),
    "cphaseshift01": _phase_on(0b10),
    "cphaseshift10": _phase_on(0b01),
    "ecr": Rule(2, 0, _ecr),
    "pswap": Rule(2, 1, _pswap),
    "xy": Rule(2, 1, lambda emitter, qubits, angle: exchange(emitter, qubits, angle * -0.5)),
    "gpi": Rule(1, 1, _gpi),
    "gpi2": Rule(1, 1, lambda emitter, qubits, angle: GATES["r"].emit(emitter, qubits, PI / 2, angle)),
    "ms": Rule(2, 3, _ms),
}

_SIGNS = re.compile(
    r"\A\s*OPENQASM 3\.0;\s*(?:input float \w+;\s*)*bit\[\d+\] b;\s*qubit\[\d+\] q;|pragma braket\b"
    rf"|(?:^|[;@])[ \t]*(?:{'|'.join(BRAKET_GATES)})(?:\(| [\w$])",
    re.MULTILINE,
)
_PRAGMA = re.compile(r"braket\s+(?:unitary|noise\s+(\w+))\s*\((.*)\)([^()]*)")
_PAULI_NOISE = {
    "bit_flip": ["X"],
    "phase_flip": ["Z"],
    "depolarizing": pauli_strings(1)[1:],
    "two_qubit_depolarizing": pauli_strings(2)[1:],
    "two_qubit_dephasing": ["IZ", "ZI", "ZZ"],
}


def is_brakets(text: str) -> bool:
    """Braket includes no library. Its files show by their pragmas, their gate names or their first lines."""
    return "stdgates.inc" not in text and not re.search(r"\bgate\s", text) and bool(_SIGNS.search(text))


def apply_pragma(emitter: Emitter, command: str, read_qubits: Callable[[str], Sequence[int]]) -> None:
    """A unitary or noise. In Braket's matrices the first qubit is the highest bit."""
    if not (pragma := _PRAGMA.fullmatch(command)):
        raise InputError(f"the pragma '{command[:60]}' is one that gpurw does not know, and it may change the state")
    name, qubits = pragma[1] or "unitary", tuple(read_qubits(pragma[3]))
    if not qubits or len(set(qubits)) < len(qubits):
        raise emitter.refusal(name, qubits, "needs qubits, each once")
    if name == "kraus":
        apply_kraus(emitter, name, _matrices(pragma[2], len(qubits)), qubits[::-1])
    elif pragma[1]:
        _apply_noise(emitter, name, [float(word) for word in pragma[2].split(",")], qubits)
    elif len(found := _matrices(pragma[2], len(qubits))) == 1:
        emitter.use(name, qubits)
        apply_matrix(emitter, name, found[0], qubits[::-1])
    else:
        raise emitter.refusal(name, qubits, "takes one matrix")


def _matrices(text: str, qubits: int) -> np.ndarray:
    text, size = "".join(text.split()), 1 << min(qubits, 30)
    row = r"\[[^][]*\]"
    shaped = re.fullmatch(rf"(?:\[(?:{row},){{{size - 1}}}{row}\](?:,|$))+", text)
    rows = [found[1:-1].split(",") for found in re.findall(row, text)]
    if not shaped or any(len(entries) != size for entries in rows):
        raise InputError(f"a matrix on {qubits} qubits needs {size} rows of {size} numbers")
    entries = [entry.replace("im", "j").replace("+-", "-").replace("--", "+") for each in rows for entry in each]
    return np.array(list(map(complex, entries))).reshape(-1, size, size)


def _apply_noise(emitter: Emitter, name: str, values: list[float], qubits: tuple[int, ...]) -> None:
    for value in values:
        check_probabilities(name, [value])
    strings = _PAULI_NOISE.get(name, [])
    match name, values, len(qubits):
        case _, [probability], count if strings and len(strings[0]) == count:
            emitter.fault(name, qubits, [(string, probability / len(strings)) for string in strings])
        case "pauli_channel", [_, _, _], 1:
            emitter.fault(name, qubits, zip("XYZ", values, strict=True))
        case "phase_damping", [gamma], 1:
            emitter.fault(name, qubits, [("Z", gamma / (1 + math.sqrt(1 - gamma)) / 2)])
        case ("amplitude_damping", [gamma, *rest], 1) | ("generalized_amplitude_damping", [gamma, *rest], 1) if len(
            rest
        ) == name.startswith("generalized"):
            down = np.sqrt(np.array([[[1, 0], [0, 1 - gamma]], [[0, gamma], [0, 0]]]))
            share = rest[0] if rest else 1.0
            apply_kraus(emitter, name, [*math.sqrt(share) * down, *math.sqrt(1 - share) * down[:, ::-1, ::-1]], qubits)
        case _:
            raise emitter.refusal(name, qubits, f"with {len(values)} probabilities is no noise of Braket's")
