"""OpenQASM 2, through Qiskit's parser. A scan of the text first checks the limits, and later finds an error's line."""

import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from qiskit import qasm2
from qiskit.circuit import Delay
from qiskit.circuit.library import GlobalPhaseGate

from gpurw.diagram.circuit import Circuit
from gpurw.errors import InputError
from gpurw.inputs.common import limits
from gpurw.inputs.common.text import line_at, with_includes
from gpurw.inputs.qiskit.circuits import from_qiskit
from gpurw.inputs.qiskit.noise_models import NoiseModel

_REGISTER = re.compile(r"\b([qc])reg\s+(\w+)\s*\[\s*(\d+)\s*\]")
_DEFINITION = re.compile(r"\bgate\s+(\w+)[^{};]*\{([^{}]*)\}")
_STATEMENT = re.compile(r"\s*(?:gate\b[^{};]*\{[^{}]*\}|(?:if\s*\([^();]*\)\s*)?(\w+)([^;{}]*+);|;)")
_WHOLE_REGISTER = re.compile(r"\b([A-Za-z_]\w*+)(?!\s*\[)")
_LONG_INTEGER = re.compile(r"\[\s*0*[1-9]\d{17,}|OPENQASM\s+[\d.]{18,}")
_DECLARATIONS = {"OPENQASM", "include", "qreg", "creg", "opaque"}
_DELAY = re.compile(r"\bopaque\s+(delay(?:_\d+)?)\s*\(\s*\w+\s*\)\s*\w+\s*;")
_PHASE_OPERANDS = re.compile(r"(\bgphase\s*\([^;]*\))(\s*(?:\w+(?:\[\d+\])?\s*,\s*)*\w+(?:\[\d+\])?\s*)(?=;)")

_PREFIX = "hqslib1_"
"""Qiskit's parser takes no name that starts with a capital."""
_HQSLIB1 = re.compile(r'\binclude\s*"hqslib1(?:_dev)?\.inc"\s*;')
_QUANTINUUM = {
    "Rz": "(a) q { rz(a) q; }",
    "U1q": "(a, b) q { rz(-b) q; rx(a) q; rz(b) q; }",
    "ZZ": " p, q { rzz(pi / 2) p, q; }",
    "RZZ": "(a) p, q { rzz(a) p, q; }",
    "Rxxyyzz": "(a, b, c) p, q { rxx(a) p, q; s p; s q; rxx(b) p, q; sdg p; sdg q; rzz(c) p, q; }",
    "cs": " p, q { cu1(pi / 2) p, q; }",
    "csdg": " p, q { cu1(-pi / 2) p, q; }",
    "c3sqrtx": " a, b, c, d { c3x a, b, c, d; c3sqrtx a, b, c, d; }",  # The inverse of Qiskit's.
}


def from_qasm2(text: str, name: str, folder: Path | None, noise: NoiseModel | None) -> Circuit:
    text = with_includes(_with_quantinuums_gates(text), name, folder, "qelib1.inc")
    scan = _Scan(text, name)
    # Qiskit's extra gates (sx, cp, rzz, ...) are there for files that use them, but a file's own names come first.
    own = {*scan.expansions, *scan.sizes, *re.findall(r"\bopaque\s+(\w+)", text)}
    if "qelib1.inc" in text:
        own -= {gate.name for gate in qasm2.LEGACY_CUSTOM_INSTRUCTIONS if not gate.builtin}
    extras = [gate for gate in qasm2.LEGACY_CUSTOM_INSTRUCTIONS if gate.name not in {*own, "delay"}]
    wait = partial(_delay, is_timed=noise is not None)
    extras += [qasm2.CustomInstruction(delay, 1, 1, wait) for delay in set(_DELAY.findall(text))]
    if "gphase" not in own and "gphase" in text:
        # PennyLane's, which is e^(-i angle) and may name any number of qubits.
        text = _PHASE_OPERANDS.sub(lambda match: match[1] + "\n" * match[2].count("\n"), text)
        extras.append(qasm2.CustomInstruction("gphase", 1, 0, lambda angle: GlobalPhaseGate(-angle), builtin=True))
    try:
        parsed = qasm2.loads(
            text, include_path=(), custom_instructions=extras, custom_classical=qasm2.LEGACY_CUSTOM_CLASSICAL
        )
    except qasm2.QASM2ParseError as error:
        message = re.sub(r"^<input>:(\d+),\d+:", r":\1:", error.message).replace(_PREFIX, "")
        raise InputError(name + ("" if message.startswith(":") else ": ") + message) from None
    except Exception as error:  # Qiskit's gates raise what they like on bad arguments.
        raise InputError(f"{name}: {getattr(error, 'message', error)}") from None
    if not parsed.num_qubits:
        raise InputError(f"{name}: the circuit declares no qubits; it needs a line such as 'qreg q[2];'")
    return from_qiskit(parsed, noise, scan.locate, counted=True)


def _delay(duration: float, *, is_timed: bool) -> Delay:
    """As in Qiskit, the duration is in the device's `dt`. Only a noise model reads it."""
    return Delay(duration if is_timed else 0)


def _with_quantinuums_gates(text: str) -> str:
    """Their library is the standard one and a few gates more, which are defined on the line that includes it."""
    if not _HQSLIB1.search(text):
        return text
    text = re.sub(rf"\b({'|'.join(_QUANTINUUM)})\b", rf"{_PREFIX}\1", re.sub(r'\binclude\s*"qelib1.inc"\s*;', "", text))
    definitions = "".join(f"gate {_PREFIX}{name}{body}" for name, body in _QUANTINUUM.items())
    return _HQSLIB1.sub(f'include "qelib1.inc"; {definitions}', text)


class _Scan:
    """The sizes of registers and of expanded gates. Raises where they pass the limits."""

    def __init__(self, text: str, name: str) -> None:
        self.text, self.name = text, name
        self.sizes: dict[str, int] = {}
        self.expansions: dict[str, int] = {}
        position = 0
        try:
            totals = {"q": 0, "c": 0}
            for match in _REGISTER.finditer(text):
                position, self.sizes[match[2]] = match.start(), int(match[3].lstrip("0")[:100] or 0)
                totals[match[1]] += self.sizes[match[2]]
                limits.check_qubits(totals[match[1]], "qubits" if match[1] == "q" else "classical bits")
            if long := _LONG_INTEGER.search(text):
                position = long.start()
                raise InputError("an integer is too large")
            for match in _DEFINITION.finditer(text):
                position = match.start()
                for statement in match[2].split(";"):
                    limits.check_operators(statement)
                called = re.findall(r"(?:^|;)\s*(\w+)", match[2])
                self.expansions[match[1]] = min(1 << 80, 1 + sum(self.expansions.get(gate, 1) for gate in called))
            largest = max(self.sizes.values(), default=1) * max(self.expansions.values(), default=1)
            if text.count(";") * largest > limits.MAX_GATES:
                gates = 0
                for position, gate, count in self._statements():  # noqa: B007
                    gates += count * self.expansions.get(gate, 1)
                    limits.check_gates(gates)
        except InputError as error:
            raise InputError(f"{name}:{line_at(text, position)}: {error}") from None

    def _statements(self) -> Iterator[tuple[int, str, int]]:
        """For each statement that makes instructions: where it starts, its gate, and how many it makes."""
        position = 0
        while match := _STATEMENT.match(self.text, position):
            position = match.end()
            if match[1] and match[1] not in _DECLARATIONS:
                registers = _WHOLE_REGISTER.findall(match[2].rpartition(")")[2])
                yield match.start(1), match[1], max((self.sizes.get(name, 1) for name in registers), default=1)

    def locate(self, instruction: int) -> str:
        for position, gate, count in self._statements():
            instruction -= 1 if gate == "barrier" else count
            if instruction < 0:
                return f"{self.name}:{line_at(self.text, position)}"
        return self.name
