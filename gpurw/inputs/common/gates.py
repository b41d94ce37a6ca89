"""The common gates, under Qiskit's names and with Qiskit's matrices, each as a few changes of basis and phases."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from gpurw.diagram.angles import Angle
from gpurw.inputs.common.emitter import Emitter

PI = math.pi


class Rule(NamedTuple):
    """`emit(emitter, qubits, *angles)` applies a gate."""

    qubits: int
    angles: int
    emit: Callable[..., None]


def eigenphase(pauli: str, angle: Angle) -> Rule:
    """e^(i angle) on the -1 eigenstate of a Pauli."""

    def emit(emitter: Emitter, qubits: tuple[int, ...]) -> None:
        if pauli == "Z":
            emitter.phase(qubits, angle)
        else:
            with emitter.in_basis(pauli, qubits):
                emitter.phase(qubits, angle)

    return Rule(1, 0, emit)


def _rotation(paulis: str) -> Rule:
    return Rule(len(paulis), 1, lambda emitter, qubits, angle: emitter.rotate_about(paulis, qubits, angle))


def _controlled(count: int, base: Rule) -> Rule:
    def emit(emitter: Emitter, qubits: tuple[int, ...], *angles: Angle) -> None:
        with emitter.controlled(qubits[:count]):
            base.emit(emitter, qubits[count:], *angles)

    return Rule(count + base.qubits, base.angles, emit)


def _hadamard(emitter: Emitter, qubits: tuple[int, ...]) -> None:
    if not emitter.controls:
        emitter.hadamard(*qubits)
        return
    hadamard_power(emitter, qubits, PI)


def hadamard_power(emitter: Emitter, qubits: tuple[int, ...], angle: Angle) -> None:
    """e^(i angle) on the -1 eigenstate of H."""
    with emitter.uncontrolled():
        emitter.rotate_about("Y", qubits, -PI / 4)
    emitter.phase(qubits, angle)
    with emitter.uncontrolled():
        emitter.rotate_about("Y", qubits, PI / 4)


def _u(emitter: Emitter, qubits: tuple[int, ...], theta: Angle, phi: Angle, lam: Angle, gamma: Angle = 0.0) -> None:
    emitter.phase(qubits, lam)
    emitter.rotate_about("Y", qubits, theta)
    emitter.phase(qubits, phi)
    emitter.phase((), gamma)


def _r(emitter: Emitter, qubits: tuple[int, ...], theta: Angle, phi: Angle) -> None:
    emitter.rotate(qubits, -phi)
    emitter.rotate_about("X", qubits, theta)
    emitter.rotate(qubits, phi)


def _iswap(emitter: Emitter, qubits: tuple[int, ...]) -> None:
    emitter.swap(*qubits)
    emitter.phase((), PI / 4)
    emitter.rotate(qubits, PI / 2)


def exchange(emitter: Emitter, qubits: tuple[int, ...], angle: Angle) -> None:
    """exp(-i angle/2 (XX + YY))."""
    emitter.rotate_about("XX", qubits, angle)
    emitter.rotate_about("YY", qubits, angle)


def fsim(emitter: Emitter, qubits: tuple[int, ...], theta: Angle, phi: Angle) -> None:
    exchange(emitter, qubits, theta)
    emitter.phase(qubits, -phi)


GATES = {
    "id": Rule(1, 0, lambda emitter, qubits: None),
    "global_phase": Rule(0, 1, Emitter.phase),
    "h": Rule(1, 0, _hadamard),
    "x": eigenphase("X", PI),
    "y": eigenphase("Y", PI),
    "z": eigenphase("Z", PI),
    "s": eigenphase("Z", PI / 2),
    "sdg": eigenphase("Z", -PI / 2),
    "t": eigenphase("Z", PI / 4),
    "tdg": eigenphase("Z", -PI / 4),
    "sx": eigenphase("X", PI / 2),
    "sxdg": eigenphase("X", -PI / 2),
    "p": Rule(1, 1, Emitter.phase),
    "u1": Rule(1, 1, Emitter.phase),
    "u2": Rule(1, 2, lambda emitter, qubits, phi, lam: _u(emitter, qubits, PI / 2, phi, lam)),
    "u3": Rule(1, 3, _u),
    "u": Rule(1, 3, _u),
    "r": Rule(1, 2, _r),
    "rz": Rule(1, 1, Emitter.rotate),
    **{f"r{paulis.lower()}": _rotation(paulis) for paulis in ("X", "Y", "XX", "YY", "ZZ", "ZX")},
    "swap": Rule(2, 0, lambda emitter, qubits: emitter.swap(*qubits)),
    "iswap": Rule(2, 0, _iswap),
    "cu": _controlled(1, Rule(1, 4, _u)),
}
for _base in ("x", "y", "z", "h", "s", "sdg", "sx", "p", "u1", "u3", "rx", "ry", "rz", "swap"):
    GATES[f"c{_base}"] = _controlled(1, GATES[_base])
GATES.update(ccx=_controlled(2, GATES["x"]), ccz=_controlled(2, GATES["z"]), c3sx=_controlled(3, GATES["sx"]))

# The commonest gates skip the machinery of controls when there are none.
_UNCONTROLLED = {
    "h": Emitter.hadamard,
    "x": Emitter.flip,
    "cx": Emitter.cx,
    "cz": Emitter.cz,
}


def apply_gate(emitter: Emitter, name: str, qubits: tuple[int, ...], angles: Sequence[Angle] = ()) -> None:
    if name in _UNCONTROLLED and not emitter.controls:
        _UNCONTROLLED[name](emitter, *qubits)  # type: ignore[operator]
    else:
        GATES[name].emit(emitter, qubits, *angles)
