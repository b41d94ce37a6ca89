"""Quipper's ASCII format, with its boxes. PyZX's parser is not used, since it drops a rotation's controls."""

import math
import re
from collections.abc import Iterator
from contextlib import ExitStack
from fractions import Fraction
from typing import NamedTuple

from pyzx.circuit import gates as zx

from gpurw.diagram.circuit import Circuit
from gpurw.errors import InputError
from gpurw.inputs.common import limits
from gpurw.inputs.common.emitter import Emitter
from gpurw.inputs.common.gates import GATES, apply_gate
from gpurw.inputs.common.nesting import Work, run_nested
from gpurw.inputs.pyzx.circuits import apply_pyzx_gate

_WIRES = r"\(([\d, ]*)\)"
_OPTIONS = r"(?: with controls=\[([-+\d, ]*)\])?( with nocontrol)?"
_GATE = re.compile(rf'QGate\["([^"]*)"\](\*?){_WIRES}{_OPTIONS}')
_ROTATION = re.compile(rf'QRot\["([^"]*)", ?([-+.\deE]+)\](\*?){_WIRES}{_OPTIONS}')
_CALL = re.compile(
    rf'Subroutine(?:\(x(\d+)\))?(\*?)\["([^"]*)", ?shape "(.*)"\](\*?) ?{_WIRES} ?-> ?{_WIRES}{_OPTIONS}'
)
_WIRE_EVENT = re.compile(r"(QInit[01]|QTerm[01]|QMeas|[QC]Discard)\((\d+)\)(?: with nocontrol)?")
_NAMES = {"not": "x", "X": "x", "Y": "y", "Z": "z", "H": "h", "S": "s", "T": "t", "V": "sx", "swap": "swap"}
_AXES = {"exp(-i%X)": "X", "exp(-i%Y)": "Y", "exp(-i%Z)": "Z"}


class _Box(NamedTuple):
    inputs: list[int]
    lines: list[tuple[int, str]]
    outputs: list[int]


def from_quipper(text: str, name: str) -> Circuit:
    reader = _Reader(name)
    try:
        return reader.read(text)
    except (InputError, ValueError, ArithmeticError) as error:
        raise InputError(f"{name}:{reader.line}: {error}") from None


def _numbers(text: str) -> list[int]:
    return [int(word) for word in text.replace(",", " ").split()]


def _declared(line: str, title: str) -> list[int]:
    if not re.fullmatch(rf"{title}: ?(none|(\d+ ?: ?[QC]bit(, ?|$))*)", line):
        raise InputError(f"a line such as '{title}: 0:Qbit, 1:Qbit' is needed here")
    wires = _numbers(re.sub(r"\D", " ", line))
    if len(set(wires)) < len(wires):
        raise InputError(f"'{title}' names a wire twice")
    return wires


class _Reader:
    """Each box has its own numbers for wires, and a `placed` that gives the qubit of each. Outside, the two agree."""

    def __init__(self, name: str) -> None:
        self.line, self._qubits, self._bits = 1, 0, 0
        self._emitter = Emitter(place=lambda: f"{name}:{self.line}")
        self._boxes: dict[tuple[str, str], _Box] = {}
        self._open: set[tuple[str, str]] = set()
        self._sizes: dict[tuple[str, str], int] = {}
        self._ended: set[int] = set()

    def read(self, text: str) -> Circuit:
        lines = ((number, " ".join(line.split())) for number, line in enumerate(text.split("\n"), 1) if line.strip())
        main = self._box(lines)
        for self.line, title in lines:
            shape, controllable = (next(lines, (0, ""))[1] for _ in range(2))
            header = re.fullmatch(
                r'Subroutine: "([^"]*)"\nShape: "(.*)"\nControllable: \w+', f"{title}\n{shape}\n{controllable}"
            )
            if not header or (header[1], header[2]) in self._boxes:
                raise InputError("after 'Outputs:' come only subroutines, each once, with 'Shape:' and 'Controllable:'")
            self._boxes[header[1], header[2]] = self._box(lines)
        run_nested(self._count(main, ("", "\n")))
        placed: dict[int, int] = {}
        for wire in main.inputs:
            self._start(wire, placed)
        run_nested(self._run(main, placed))
        return self._emitter.circuit(self._qubits, classical_bits=self._bits)

    def _box(self, lines: Iterator[tuple[int, str]]) -> _Box:
        self.line, first = next(lines, (self.line, ""))
        inputs, body = _declared(first, "Inputs"), list[tuple[int, str]]()
        for self.line, line in lines:
            if line.startswith("Outputs:"):
                return _Box(inputs, body, _declared(line, "Outputs"))
            if not re.fullmatch(r'Comment\[".*"\]\*?\(.*\)', line):
                body.append((self.line, line))
        raise InputError("the circuit must end with its 'Outputs:' line")

    def _count(self, box: _Box, key: tuple[str, str]) -> Work:
        """Check what the calls expand to, before any is expanded."""
        self._open.add(key)
        size = len(box.lines)
        for self.line, line in box.lines:
            if call := _CALL.fullmatch(line):
                called = call[3], call[4]
                if called not in self._boxes or called in self._open:
                    raise InputError(f"the subroutine '{call[3]}' is not defined with that shape, or calls itself")
                if called not in self._sizes:
                    yield self._count(self._boxes[called], called)
                size += int(call[1] or 1) * self._sizes[called]
                limits.check_gates(size)
        self._sizes[key] = size
        self._open.remove(key)

    def _start(self, wire: int, placed: dict[int, int]) -> int:
        if wire not in placed:
            placed[wire] = self._emitter.ancilla() if self._open else wire
            self._qubits = max(self._qubits, placed[wire] + 1)
            limits.check_qubits(self._qubits)
        return placed[wire]

    def _on(self, wires: list[int], placed: dict[int, int]) -> tuple[int, ...]:
        if not placed.keys() >= set(wires) or len(set(wires)) < len(wires):
            raise InputError(f"wires must be different, and inputs or initialised; got {', '.join(map(str, wires))}")
        return tuple(placed[wire] for wire in wires)

    def _run(self, box: _Box, placed: dict[int, int]) -> Work:
        for self.line, line in box.lines:
            self._emitter.count()
            if gate := _GATE.fullmatch(line):
                self._gate(gate, placed)
            elif rotation := _ROTATION.fullmatch(line):
                self._rotation(rotation, placed)
            elif event := _WIRE_EVENT.fullmatch(line):
                self._wire_event(event[1], int(event[2]), placed)
            elif call := _CALL.fullmatch(line):
                yield self._call(call, placed)
            else:
                raise InputError(f"'{line[:60]}' is not a line of Quipper's that gpurw reads")

    def _controlled(self, name: str, match: re.Match[str], wires: list[int], placed: dict[int, int]) -> ExitStack:
        """Enter the controls that the last two groups of `match` give."""
        listed, exempt = match.groups()[-2:]
        words = (listed or "").replace(",", " ").split()
        qubits = self._on([abs(int(word)) for word in words] + wires, placed)
        self._emitter.use(name, qubits)
        contexts, state = ExitStack(), sum((word[0] != "-") << i for i, word in enumerate(words))
        if exempt:
            contexts.enter_context(self._emitter.uncontrolled())
        contexts.enter_context(self._emitter.controlled(qubits[: len(words)], state))
        return contexts

    def _gate(self, gate: re.Match[str], placed: dict[int, int]) -> None:
        emitter, name, wires = self._emitter, _NAMES.get(gate[1], ""), _numbers(gate[3])
        if not name or GATES[name].qubits != len(wires):
            raise InputError(f"'{gate[1]}' on {len(wires)} wires is not a gate of Quipper's that gpurw reads")
        with self._controlled(gate[1], gate, wires, placed):
            if name == "y" and not emitter.controls and not self._open:
                apply_pyzx_gate(emitter, zx.Y(wires[0]), self._qubits, [])  # With PyZX's global phase.
            else:
                apply_gate(
                    emitter, name + "dg" * (gate[2] == "*" and name in ("s", "t", "sx")), self._on(wires, placed)
                )

    def _rotation(self, rotation: re.Match[str], placed: dict[int, int]) -> None:
        emitter, name, wires = self._emitter, rotation[1], _numbers(rotation[4])
        value, sign = float(rotation[2]), -1 if rotation[3] else 1
        if name not in (*_AXES, "R(2pi/%)") or len(wires) != 1:
            raise InputError(f"'{name}' on {len(wires)} wires is not a rotation of Quipper's that gpurw reads")
        with self._controlled(name, rotation, wires, placed):
            if name not in _AXES:
                emitter.phase(self._on(wires, placed), sign * math.tau / value)
            elif emitter.controls or self._open:
                emitter.rotate_about(_AXES[name], self._on(wires, placed), 2 * sign * value)
            else:  # With PyZX's global phase.
                kind = getattr(zx, f"{_AXES[name]}Phase")
                apply_pyzx_gate(emitter, kind(wires[0], 2 * sign * Fraction(value / math.pi)), self._qubits, [])

    def _wire_event(self, kind: str, wire: int, placed: dict[int, int]) -> None:
        """QTerm is the program's promise that the wire holds that value. The wire is left in 0."""
        emitter = self._emitter
        qubit = self._start(wire, placed) if kind.startswith("QInit") else self._on([wire], placed)[0]
        if kind.startswith(("QInit", "QTerm")):
            if kind.startswith("QInit") and qubit in self._ended:
                self._ended.remove(qubit)
                emitter.reset(qubit)
            if kind.endswith("1"):
                emitter.use(kind, (qubit,))
                emitter.flip(qubit)
        elif self._open:
            raise InputError(f"'{kind}' inside a subroutine is not supported")
        else:
            self._ended.add(qubit)
            emitter.measure(qubit, self._bits if kind == "QMeas" else None)
            self._bits += kind == "QMeas"

    def _call(self, call: re.Match[str], placed: dict[int, int]) -> Work:
        key, times, sign = (call[3], call[4]), int(call[1] or 1), -1 if call[2] or call[5] else 1
        box, (before, after) = self._boxes[key], (_numbers(call[6]), _numbers(call[7]))[::sign]
        if (len(before), len(after)) != (len(box.inputs), len(box.outputs)) or (times != 1 and before != after):
            raise InputError(f"the wires of this call do not match those of the subroutine '{call[3]}'")
        self._on(_numbers(call[6]), placed)
        for wire in _numbers(call[7]):
            self._start(wire, placed)
        inner = dict(zip(box.inputs, self._on(before, placed), strict=True))
        with self._controlled(call[3], call, list({*before, *after}), placed), self._emitter.repeated(sign * times):
            self._open.add(key)
            yield self._run(box, inner)
            self._open.remove(key)
            self._move(list(self._on(box.outputs, inner)), self._on(after, placed))

    def _move(self, sources: list[int], targets: tuple[int, ...]) -> None:
        for i, target in enumerate(targets):
            if (source := sources[i]) != target:
                self._emitter.swap(source, target)
                sources = [source if other == target else other for other in sources]
