"""Cirq's unitary gates, with their global phases and with symbols in their angles."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import cirq
import sympy

from gpurw.diagram.angles import FUNCTIONS, Angle, FreeAngle, apply, total
from gpurw.errors import InputError
from gpurw.inputs.common.emitter import Emitter
from gpurw.inputs.common.gates import eigenphase, exchange, fsim, hadamard_power

PI = math.pi
Qubits = tuple[int, ...]
_FUNCTION_NAMES = {"asin": "arcsin", "acos": "arccos", "atan": "arctan", "Abs": "abs", "Pow": "power", "Mod": "mod"}


def angle_of(value: Any, parameters: Sequence[str]) -> Angle:
    if not isinstance(value, sympy.Basic) or not value.free_symbols:
        if (number := complex(value)).imag:
            raise InputError(f"the angle {value} is not a real number")
        return number.real
    if isinstance(value, sympy.Symbol):
        return FreeAngle.of(parameters.index(value.name))
    operands, name = [angle_of(operand, parameters) for operand in value.args], type(value).__name__
    if name in ("Add", "Mul"):
        return total(operands) if name == "Add" else math.prod(operands)  # type: ignore[type-var, return-value]
    if FUNCTIONS.get(name := _FUNCTION_NAMES.get(name, name)) != len(operands):
        raise InputError(f"the angle {value} uses '{name}', which gpurw cannot work out")
    return apply(name, *operands)


def _on_last(pauli: str) -> Callable[[Emitter, Qubits, Angle], None]:
    """A phase where the last qubit is in the -1 eigenstate of a Pauli, and the others are 1."""

    def emit(emitter: Emitter, qubits: Qubits, angle: Angle) -> None:
        with emitter.controlled(qubits[:-1]):
            eigenphase(pauli, angle).emit(emitter, qubits[-1:])

    return emit


def _on_odd(paulis: str) -> Callable[[Emitter, Qubits, Angle], None]:
    def emit(emitter: Emitter, qubits: Qubits, angle: Angle) -> None:
        emitter.rotate_about(paulis, qubits, angle)
        emitter.phase((), angle / 2)

    return emit


def _on_singlet(emitter: Emitter, qubits: Qubits, angle: Angle) -> None:
    emitter.cx(*qubits)
    _on_last("X")(emitter, qubits[::-1], angle)
    emitter.cx(*qubits)


_POWERS: dict[Any, Callable[[Emitter, Qubits, Angle], None]] = {
    **dict.fromkeys((cirq.XPowGate, cirq.CXPowGate, cirq.CCXPowGate), _on_last("X")),
    **dict.fromkeys((cirq.ZPowGate, cirq.CZPowGate, cirq.CCZPowGate), _on_last("Z")),
    cirq.YPowGate: _on_last("Y"),
    cirq.HPowGate: lambda emitter, qubits, angle: (
        emitter.hadamard(*qubits) if angle == PI and not emitter.controls else hadamard_power(emitter, qubits, angle)
    ),
    cirq.XXPowGate: _on_odd("XX"),
    cirq.YYPowGate: _on_odd("YY"),
    cirq.ZZPowGate: _on_odd("ZZ"),
    cirq.SwapPowGate: _on_singlet,
    cirq.ISwapPowGate: lambda emitter, qubits, angle: exchange(emitter, qubits, angle * -0.5),
}


def apply_known_gate(emitter: Emitter, gate: Any, qubits: Qubits, parameters: Sequence[str]) -> bool:
    """False if the gate is none that has a rule here. A user's subclass has none, since it may act otherwise."""

    def half_turns(value: Any) -> Angle:
        return angle_of(value, parameters) * PI

    if not type(gate).__module__.startswith(("cirq.", "cirq_google.")):
        return False
    if emit := next((emit for kind, emit in _POWERS.items() if isinstance(gate, kind)), None):
        emit(emitter, qubits, half_turns(gate.exponent))
        emitter.phase((), half_turns(gate.exponent) * gate.global_shift)
    elif isinstance(gate, cirq.PhasedXPowGate):
        _about_an_axis(emitter, qubits, half_turns(gate.exponent), half_turns(gate.phase_exponent))
        emitter.phase((), half_turns(gate.exponent) * gate.global_shift)
    elif isinstance(gate, cirq.PhasedXZGate):
        _about_an_axis(emitter, qubits, half_turns(gate.x_exponent), half_turns(gate.axis_phase_exponent))
        emitter.phase(qubits, half_turns(gate.z_exponent))
    elif isinstance(gate, cirq.FSimGate):
        fsim(emitter, qubits, angle_of(gate.theta, parameters), angle_of(gate.phi, parameters))
    elif isinstance(gate, cirq.CSwapGate):
        with emitter.controlled(qubits[:1]):
            emitter.swap(*qubits[1:])
    elif isinstance(gate, cirq.GlobalPhaseGate):
        emitter.phase((), _argument(gate.coefficient, parameters))
    else:
        return isinstance(gate, cirq.IdentityGate | cirq.WaitGate)
    return True


def _about_an_axis(emitter: Emitter, qubits: Qubits, angle: Angle, axis: Angle) -> None:
    emitter.rotate(qubits, -axis)
    eigenphase("X", angle).emit(emitter, qubits)
    emitter.rotate(qubits, axis)


def _argument(coefficient: Any, parameters: Sequence[str]) -> Angle:
    """Of a number of magnitude 1, which with symbols must be a power of a constant."""
    if not isinstance(coefficient, sympy.Basic) or not coefficient.free_symbols:
        return math.atan2(complex(coefficient).imag, complex(coefficient).real)
    base, exponent = coefficient.as_base_exp()
    if base.free_symbols:
        raise InputError(f"the global phase {coefficient} must be a power, such as 1j**t or exp(I*t)")
    return angle_of(sympy.expand(exponent * sympy.log(base) / sympy.I), parameters)
