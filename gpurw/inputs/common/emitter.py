"""Collects a whole circuit. Measurements, resets and conditions become gates on fresh wires, the environment."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeAlias

from gpurw.diagram.circuit import FAULT, SWAP, Circuit, Fault, Outcome, Parity
from gpurw.errors import InputError
from gpurw.inputs.common import limits
from gpurw.inputs.common.unitary import UnitaryEmitter

OPAQUE = "is opaque: it has neither a definition nor a matrix. Give it a definition."
PROBABILITY_SLACK = 1e-7
"""By which probabilities that should add up to 1 may pass it, as in Stim."""
_FIRST_FRESH = -(1 << 40)
"""The environment's wires count down from here, until the number of qubits is known."""


class Literal(NamedTuple):
    """A classical bit that is known only when the circuit runs: the value of a wire, or its opposite."""

    wire: int
    inverted: bool = False


Bit: TypeAlias = bool | Literal


class Emitter(UnitaryEmitter):
    """A measurement costs nothing until its qubit or its bit is used. Only then is it copied to a wire of its own."""

    def __init__(self, qubit_name: Callable[[int], str] = "qubit {}".format, place: Callable[[], str] = str) -> None:
        """`place` says where in its source the reader now is."""
        super().__init__(qubit_name)
        self.place = place
        self.detectors: list[Parity] = []
        self.observables: list[Parity] = []
        self._bits: dict[int, Bit] = {}
        self._measured: dict[int, list[int]] = {}  # each qubit whose measurement is not yet copied, with its bits
        self._overwritten: list[dict[int, Bit]] = []  # for each open condition, what bits held before it
        self._used: set[int] = set()
        self._reset_first: set[int] = set()
        self._environment = 0
        self._not_unitary = ""
        self._noise: dict[str, int] = {}

    def _note(self, name: str, qubits: Sequence[int], reason: str) -> None:
        if not self._not_unitary:
            named = [qubit for qubit in qubits if qubit >= 0]
            self._not_unitary = f"{self.place()}: {self.refusal(name, named, reason)}"

    def fresh(self, name: str, qubits: Sequence[int] = (), reason: str = "is not unitary") -> int:
        """A new wire of the environment, in 0. The arguments say why the circuit needs one."""
        self._note(name, qubits, reason)
        self._environment += 1
        limits.check_qubits(self._environment, "measurements, resets and channels")
        return _FIRST_FRESH - self._environment

    def use(self, name: str, qubits: Sequence[int]) -> None:
        """To be called before a gate on `qubits` is emitted, and before any context for it is entered."""
        if self._measured and not self._measured.keys().isdisjoint(qubits):
            for qubit in qubits:
                if qubit in self._measured:
                    wire = self.fresh(name, (qubit,), "comes after a measurement of it")
                    self.cx(qubit, wire)
                    self._move_bits(qubit, wire)
        self._used.update(qubits)

    def _move_bits(self, qubit: int, wire: int) -> None:
        for index in self._measured.pop(qubit, ()):
            if isinstance(bit := self._bits[index], Literal) and bit.wire == qubit:
                self._bits[index] = bit._replace(wire=wire)

    def controlled_flip(self, controls: Sequence[int], target: int, state: int = -1) -> None:
        with self.controlled(controls, state), self.in_basis("X", (target,)):
            self.phase((target,), math.pi)

    def measure(self, qubit: int, index: int | None, *, inverted: bool = False) -> None:
        """Into the classical bit `index`, if there is one."""
        if self.controls:
            outcome = self.outcome(qubit)
            if index is not None:
                self.assign(index, outcome._replace(inverted=inverted))
            return
        self._measured.setdefault(qubit, []).extend(() if index is None else (index,))
        if index is not None:
            self._bits[index] = Literal(qubit, inverted)

    def outcome(self, qubit: int) -> Literal:
        """Measure into a wire that nothing else refers to."""
        wire = self.fresh("measure", (qubit,), "has an outcome that is used")
        self.use("measure", (qubit,))
        self.controlled_flip((qubit,), wire)
        return Literal(wire)

    def reset(self, qubit: int) -> None:
        if qubit not in self._used and qubit not in self._measured and not self.controls:
            self._reset_first.add(qubit)
            return
        wire = self.fresh("reset", (qubit,), "after it was used")
        if self.controls:
            self.use("reset", (qubit,))
            self.swap(qubit, wire)
        else:
            self.gates.append((SWAP, (qubit, wire), 0))
            self._move_bits(qubit, wire)
            self._used.add(qubit)

    def bit(self, index: int) -> Bit:
        """The value of a classical bit. One that was never written is 0."""
        bit = self._bits.get(index, False)
        if isinstance(bit, Literal) and bit.wire >= 0:
            self._note("measure", (bit.wire,), "has an outcome that is used")
            self.use("measure", (bit.wire,))
        return self._bits.get(index, False)

    def assign(self, index: int, value: Bit) -> None:
        if self._overwritten and index not in self._overwritten[-1]:
            self._overwritten[-1][index] = self.bit(index)
        self._bits[index] = value

    def add_bit(self, bit: Bit, wire: int) -> None:
        """Flip a wire where the bit is 1."""
        if isinstance(bit, Literal):
            self.controlled_flip((bit.wire,), wire, int(not bit.inverted))
        elif bit:
            self.controlled_flip((), wire)

    def open_condition(self, condition: Literal) -> None:
        """From here on, gates act only where the condition and all earlier open ones hold."""
        wire = self.fresh("a condition")
        self.add_bit(condition, wire)
        self.controls = (wire,)
        self._overwritten.append({})

    def close_condition(self, outer_controls: tuple[int, ...]) -> dict[int, Bit]:
        """Undo the assignments that were made under the last condition, and return them."""
        before, self.controls = self._overwritten.pop(), outer_controls
        assigned = {index: self._bits[index] for index in before}
        self._bits |= before
        return assigned

    def note_noise(self, name: str, qubits: Sequence[int]) -> None:
        self._note(name, qubits, "is noise")

    def noise_source(self, name: str) -> int:
        return self._noise.setdefault(f"{self.place()}: {name}", len(self._noise))

    def fault(self, name: str, qubits: Sequence[int], mixture: Iterable[tuple[str, float]]) -> None:
        """At most one of some Pauli strings, each with a letter for each qubit and its probability."""
        mixture = list(mixture)
        check_probabilities(name, [probability for _, probability in mixture])
        mixture = [(letters, probability) for letters, probability in mixture if probability and letters.strip("I")]
        if not mixture:
            return
        self.note_noise(name, qubits)
        self.use(name, qubits)
        source = self.noise_source(name)
        outcomes = [Outcome(*pauli_masks(letters), probability, source) for letters, probability in mixture]
        if not self.controls:
            self.gates.append((FAULT, tuple(qubits), Fault(tuple(outcomes))))
            return
        # The fault always happens, but to fresh wires, which pass it on where the condition holds.
        wires = [self.fresh(name) for _ in range(2 * len(qubits))]
        flips = tuple(outcome._replace(x=outcome.x | outcome.z << len(qubits), z=0) for outcome in outcomes)
        self.gates.append((FAULT, tuple(wires), Fault(flips)))
        for wire, letter, qubit in zip(wires, "X" * len(qubits) + "Z" * len(qubits), [*qubits] * 2, strict=True):
            with self.in_basis(letter, (qubit,)):
                self.phase((wire, qubit), math.pi)

    def circuit(self, qubits: int, parameters: tuple[str, ...] = (), classical_bits: int = 0) -> Circuit:
        def number(wire: int) -> int:
            if wire >= 0:
                return wire
            return qubits - 1 + (_FIRST_FRESH - wire if wire < _FIRST_FRESH else self._environment - wire)

        def numbered(parities: list[Parity]) -> tuple[Parity, ...]:
            return tuple(Parity(tuple(map(number, wires)), inverted) for wires, inverted in parities)

        gates = self.gates
        if self._ancillas or self._environment:
            gates = [(kind, tuple(map(number, on)), argument) for kind, on, argument in gates]
        bits = [(index, bit) for index, bit in self._bits.items() if index >= 0]  # The others are a reader's own.
        return Circuit(
            qubits, qubits + self._environment + self._ancillas, gates, self.global_phase(), parameters,
            measured={index: number(bit.wire) for index, bit in bits if isinstance(bit, Literal)},
            classical_bits=classical_bits,
            inverted=frozenset(index for index, bit in bits if (bit.inverted if isinstance(bit, Literal) else bit)),
            environment=self._environment,
            not_unitary=self._not_unitary,
            reset_first=frozenset(self._reset_first),
            noise=tuple(self._noise),
            detectors=numbered(self.detectors),
            observables=numbered(self.observables),
        )  # fmt: skip


def pauli_masks(letters: str) -> tuple[int, int]:
    x, z = (sum(1 << i for i, letter in enumerate(letters) if letter in kinds) for kinds in ("XY", "YZ"))
    return x, z


def check_probabilities(name: str, probabilities: Sequence[float]) -> None:
    for probability in probabilities:
        if not 0 <= probability <= 1:
            raise InputError(f"'{name}' has the probability {probability}, which is outside [0, 1]")
    if sum(probabilities) > 1 + PROBABILITY_SLACK:
        raise InputError(f"the probabilities of '{name}' add up to {sum(probabilities):.15g}, which is more than 1")
