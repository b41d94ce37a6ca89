"""The text format of GRCS and qsim: a qubit count, then "time gate qubits... angles..." on each line."""

import math

from gpurw.diagram.circuit import Circuit
from gpurw.errors import InputError
from gpurw.inputs.common import limits
from gpurw.inputs.common.emitter import Emitter
from gpurw.inputs.common.gates import GATES, Rule, eigenphase, fsim


def _root_of_w(emitter: Emitter, qubits: tuple[int, ...]) -> None:
    """The square root of (X + Y) / sqrt(2)."""
    GATES["r"].emit(emitter, qubits, math.pi / 2, math.pi / 4)
    emitter.phase((), math.pi / 4)


_GATES = {
    **{name: GATES[name] for name in ("h", "t", "x", "y", "z", "s", "rx", "ry", "rz", "cz", "cx")},
    "id1": GATES["id"],
    "id2": Rule(2, 0, lambda emitter, qubits: None),
    "p": GATES["global_phase"],
    "x_1_2": GATES["sx"],
    "y_1_2": eigenphase("Y", math.pi / 2),
    "hz_1_2": Rule(1, 0, _root_of_w),
    "rxy": Rule(1, 2, lambda emitter, qubits, axis, angle: GATES["r"].emit(emitter, qubits, angle, axis)),
    "cnot": GATES["cx"],
    "sw": GATES["swap"],
    "is": GATES["iswap"],
    "fs": Rule(2, 2, fsim),
    "cp": Rule(2, 1, lambda emitter, qubits, phi: emitter.phase(qubits, -phi)),
}


def from_qsim(text: str, name: str) -> Circuit:
    qubits, measured, line = None, 0, 0
    emitter = Emitter(place=lambda: f"{name}:{line}")
    for line, content in enumerate(text.split("\n"), 1):
        words = content.partition("#")[0].split()
        try:
            if words and qubits is None:
                if len(words) > 1 or not words[0].isdigit():
                    raise InputError("the first line must be the number of qubits")
                qubits = int(words[0])
                limits.check_qubits(qubits)
            elif words[1:2] == ["m"] and words[0].isdigit():
                for qubit in _qubits(words[2:], qubits or 0):
                    emitter.measure(qubit, measured)
                    measured += 1
            elif words:
                _apply(emitter, words, qubits or 0)
        except ValueError as error:
            raise InputError(f"{name}:{line}: {error}") from None
    if not qubits:
        raise InputError(f"{name}: the circuit has no qubits")
    return emitter.circuit(qubits, classical_bits=measured)


def _qubits(words: list[str], count: int) -> tuple[int, ...]:
    if not all(word.isdigit() and int(word) < count for word in words) or len(set(map(int, words))) < len(words):
        raise InputError(f"qubits must be different numbers below {count}; got {' '.join(words)}")
    return tuple(map(int, words))


def _apply(emitter: Emitter, words: list[str], count: int) -> None:
    if len(words) < 2 or not words[0].isdigit():
        raise InputError("a line must be a time, a gate, and its qubits and angles")
    at = next((i for i in range(2, len(words)) if not words[i].isdigit()), 1) if words[1] == "c" else 1
    name, controls, operands = words[at], words[2:at], words[at + 1 :]
    if name not in _GATES:
        raise InputError(f"'{name}' is not a gate of the qsim format")
    rule = _GATES[name]
    if len(operands) != rule.qubits + rule.angles:
        raise InputError(f"'{name}' takes {rule.qubits} qubits and {rule.angles} angles; got {' '.join(operands)}")
    qubits = _qubits(controls + operands[: rule.qubits], count)
    emitter.count()
    emitter.use(name, qubits)
    with emitter.controlled(qubits[: len(controls)]):
        rule.emit(emitter, qubits[len(controls) :], *map(float, operands[rule.qubits :]))
