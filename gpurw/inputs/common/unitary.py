"""Collects unitary gates as the five kinds of `Circuit`, under any number of controls."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import combinations

from gpurw.diagram.angles import Angle, AngleSum, FreeAngle, quarter_turns, require_finite, total
from gpurw.diagram.circuit import CZ, RZ, SWAP, Gate, H, S, inverse, to_z_basis
from gpurw.errors import InputError
from gpurw.inputs.common import limits

_MOST_DIRECT_CONTROLS = 3
"""A phase under c controls takes 2^(c+1) - 1 rotations. Past this, Toffolis first gather controls into ancillas."""


class UnitaryEmitter:
    """`hadamard`, `cz` and `quarter` are changes of basis, which ignore the controls. Everything else obeys them."""

    def __init__(self, qubit_name: Callable[[int], str] = "qubit {}".format) -> None:
        self.gates: list[Gate] = []
        self.controls: tuple[int, ...] = ()
        self.qubit_name = qubit_name
        self._phases: list[Angle] = []
        self._ancillas = self._busy_ancillas = self._operations = 0

    def hadamard(self, qubit: int) -> None:
        self.gates.append((H, (qubit,), 0))

    def cz(self, first: int, second: int) -> None:
        self.gates.append((CZ, (first, second), 0))

    def quarter(self, qubit: int, turns: int) -> None:
        self.gates.append((S, (qubit,), turns))

    def flip(self, qubit: int) -> None:
        self.gates += ((H, (qubit,), 0), (S, (qubit,), 2), (H, (qubit,), 0))

    def cx(self, control: int, target: int) -> None:
        self.gates += ((H, (target,), 0), (CZ, (control, target), 0), (H, (target,), 0))

    def swap(self, first: int, second: int) -> None:
        if not self.controls:
            self.gates.append((SWAP, (first, second), 0))
            return
        self.cx(second, first)
        with self.controlled((first,)), self.in_basis("X", (second,)):
            self.phase((second,), math.pi)
        self.cx(second, first)

    def phase(self, qubits: tuple[int, ...], angle: Angle) -> None:
        """Multiply by e^(i angle) where the controls and `qubits` are all 1."""
        qubits = self.controls + qubits
        angle = require_finite(angle)
        turns = None if isinstance(angle, FreeAngle) else quarter_turns(angle)
        if len(qubits) == 1 and turns is not None:
            self.quarter(qubits[0], turns)
        elif len(qubits) == 2 and turns is not None and turns % 4 == 2:
            self.cz(*qubits)
        elif angle and len(qubits) == 1:
            self._phases.append(angle / 2)
            self.gates.append((RZ, qubits, angle))
        elif angle:
            # The product of n bits is the alternating sum of their parities over 2^(n-1).
            part = angle / (1 << len(qubits))
            self._phases.append(part)
            for size in range(1, len(qubits) + 1):
                self.gates += ((RZ, subset, part * (2 if size & 1 else -2)) for subset in combinations(qubits, size))

    def rotate(self, qubits: tuple[int, ...], angle: Angle) -> None:
        """exp(-i angle/2 Z...Z)."""
        if not qubits:
            self.phase((), angle * -0.5)
        elif require_finite(angle) and not self.controls:
            self.gates.append((RZ, qubits, angle))
        elif angle:
            part = angle / (1 << len(self.controls))
            for size in range(len(self.controls) + 1):
                signed = -part if size & 1 else part
                self.gates += ((RZ, subset + qubits, signed) for subset in combinations(self.controls, size))

    def rotate_about(self, paulis: str, qubits: Sequence[int], angle: Angle) -> None:
        """exp(-i angle/2 P), with one of X, Y and Z for each qubit."""
        with self.in_basis(paulis, qubits):
            self.rotate(tuple(qubits), angle)

    @contextmanager
    def in_basis(self, paulis: str, qubits: Sequence[int]) -> Iterator[None]:
        """Inside, Z on each qubit acts as that qubit's Pauli."""
        change = to_z_basis(zip(qubits, paulis, strict=True))
        self.gates += change
        yield
        self.gates += inverse(change)

    def ancilla(self) -> int:
        """A wire in 0, to be in 0 again when the innermost `controlled` ends, which frees it."""
        self._busy_ancillas += 1
        self._ancillas = max(self._ancillas, self._busy_ancillas)
        return -self._busy_ancillas  # Renumbered to follow the qubits, once their count is known.

    @contextmanager
    def uncontrolled(self) -> Iterator[None]:
        controls, self.controls = self.controls, ()
        yield
        self.controls = controls

    @contextmanager
    def controlled(self, qubits: Sequence[int], state: int = -1) -> Iterator[None]:
        """Inside, gates act only where bit i of `state` is the value of `qubits[i]`."""
        outer, busy, start, phases = self.controls, self._busy_ancillas, len(self.gates), len(self._phases)
        for i, qubit in enumerate(qubits):
            if not state >> i & 1:
                self.flip(qubit)
        controls = [*outer, *qubits]
        while len(controls) > _MOST_DIRECT_CONTROLS:
            ancilla = self.ancilla()
            self.controls = (controls.pop(), controls.pop())
            with self.in_basis("X", (ancilla,)):
                self.phase((ancilla,), math.pi)
            controls.append(ancilla)
        preparation = self.gates[start:]
        del self._phases[phases:]  # The inverse below cancels them.
        self.controls = tuple(controls)
        yield
        self.gates += inverse(preparation)
        self.controls, self._busy_ancillas = outer, busy

    @contextmanager
    def repeated(self, times: int) -> Iterator[None]:
        """What is emitted inside acts `times` times, or its inverse does if that is negative."""
        start, phases, operations = len(self.gates), len(self._phases), self._operations
        yield
        self.count(max(1, self._operations - operations, (len(self.gates) - start) // 16) * max(0, abs(times) - 1))
        once = self.gates[start:] if times >= 0 else inverse(self.gates[start:])
        self.gates[start:] = once * abs(times)
        self._phases[phases:] = [phase * times for phase in self._phases[phases:]]

    def count(self, operations: int = 1) -> None:
        self._operations += operations
        limits.check_gates(self._operations)

    def refusal(self, name: str, qubits: Sequence[int], reason: str) -> InputError:
        names = ", ".join(map(self.qubit_name, qubits[:8])) + (", ..." if len(qubits) > 8 else "")
        return InputError(f"'{name}'{' on ' if names else ''}{names} {reason}")

    def global_phase(self) -> Angle:
        constant = AngleSum()
        for phase in self._phases:
            if not isinstance(phase, FreeAngle):
                constant.add(phase)
        return total([constant.value(), *(phase for phase in self._phases if isinstance(phase, FreeAngle))])
