"""A circuit as a flat list of five kinds of gate, Pauli faults, and other channels.

Measurements, resets and conditions are all gates on further wires, the environment, which nobody reads or
which hold classical bits.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeAlias

from gpurw.diagram.angles import Angle, AngleSum, FreeAngle, quarter_turns, substitute, total
from gpurw.gf2.pauli import Pauli, Tableau

H, CZ, SWAP, S, RZ, FAULT, CHANNEL = range(7)

Gate: TypeAlias = tuple[int, tuple[int, ...], Any]
"""(kind, qubits, argument). S is diag(1, i^argument); RZ is exp(-i argument/2 Z...Z) on one or more qubits.

The argument of FAULT is a `Fault`, and that of CHANNEL a `transfers.Channel`.
"""

_MOST_WIRES_TO_MERGE = 2048
"""Merging rotations takes a tableau, whose size is quadratic in the wires."""
_LOOK_BACK = 256
"""How many rotations back `merge_rotations` looks. It bounds the time; the graph's folds find the rest."""


class Outcome(NamedTuple):
    """A Pauli, as masks over a fault's qubits. `source` is the instruction that it came from, in `Circuit.noise`."""

    x: int
    z: int
    probability: float
    source: int


class Fault(NamedTuple):
    """At most one of the outcomes happens. If `chained`, each probability is given that no earlier one happened."""

    outcomes: tuple[Outcome, ...]
    chained: bool = False


class Parity(NamedTuple):
    """The sum of some wires' final values, plus 1 if `inverted`."""

    wires: tuple[int, ...]
    inverted: bool = False


class ParameterNames(tuple[str, ...]):
    """Names in another order than the one in which their file `declared` them."""

    declared: tuple[str, ...]


@dataclass(frozen=True)
class Circuit:
    """Gates on `wires` that start in 0: the user's `qubits`, then the `environment`, then ancillas that end in 0."""

    qubits: int
    wires: int
    gates: Sequence[Gate]
    phase: Angle = 0.0
    parameters: tuple[str, ...] = ()
    measured: dict[int, int] = field(default_factory=dict)  # classical bit -> the wire whose final value it holds
    classical_bits: int = 0
    inverted: frozenset[int] = frozenset()  # the classical bits that hold the opposite, or with no wire, 1
    environment: int = 0
    not_unitary: str = ""  # where and why the circuit first ceases to be unitary
    reset_first: frozenset[int] = frozenset()  # the qubits on which an initial state has no effect
    noise: tuple[str, ...] = ()  # the place and name of each instruction that makes faults
    detectors: tuple[Parity, ...] = ()
    observables: tuple[Parity, ...] = ()
    probed: tuple[int, ...] = ()  # the observables with Pauli targets, until `load` has settled their probes

    def has_faults(self) -> bool:
        return any(gate[0] == FAULT for gate in self.gates)

    def has_channels(self) -> bool:
        return bool(self.not_unitary) and any(gate[0] == CHANNEL for gate in self.gates)

    def is_pure(self) -> bool:
        """Whether all its wires together end in a pure state."""
        return not self.not_unitary or all(gate[0] < FAULT for gate in self.gates)

    def with_more_environment(self, count: int) -> "Circuit":
        """The new wires are those from the old `qubits + environment` on. The ancillas move up."""
        first, gates = self.qubits + self.environment, self.gates
        if self.wires > first:
            gates = [(kind, tuple(wire + count * (wire >= first) for wire in on), own) for kind, on, own in gates]
        return replace(self, wires=self.wires + count, environment=self.environment + count, gates=gates)

    def without_faults(self) -> "Circuit":
        return replace(self, gates=[gate for gate in self.gates if gate[0] != FAULT], noise=())

    def record(self) -> list[Parity]:
        """Each classical bit."""
        wires = [(self.measured[bit],) if bit in self.measured else () for bit in range(self.classical_bits)]
        return [Parity(on, bit in self.inverted) for bit, on in enumerate(wires)]

    def bound(self, values: Sequence[float]) -> "Circuit":
        """The circuit with numbers in place of its parameters."""
        lookup = dict(enumerate(values))
        gates = [(kind, on, substitute(a, lookup) if kind == RZ else a) for kind, on, a in self.gates]
        return replace(self, gates=gates, phase=substitute(self.phase, lookup), parameters=())

    def couplings(self) -> dict[tuple[int, int], int]:
        """How many gates act on each pair of qubits."""
        counts: dict[tuple[int, int], int] = {}
        for kind, qubits, _ in self.gates:
            for i in range(1, len(qubits) if kind != FAULT else 0):
                pair = (qubits[i - 1], qubits[i])
                counts[pair] = counts.get(pair, 0) + 1
        return counts


def inverse(gates: Sequence[Gate]) -> list[Gate]:
    return [(kind, qubits, -argument) for kind, qubits, argument in reversed(gates)]


def controlled_x(control: int, target: int) -> list[Gate]:
    return [(H, (target,), 0), (CZ, (control, target), 0), (H, (target,), 0)]


def to_z_basis(string: Iterable[tuple[int, str]]) -> list[Gate]:
    """The gates after which Z on each qubit stands for its letter, one of X, Y and Z."""
    change: list[Gate] = []
    for qubit, letter in string:
        change += [(S, (qubit,), -1)] * (letter == "Y") + [(H, (qubit,), 0)] * (letter != "Z")
    return change


def is_rotation(gate: Gate) -> bool:
    """Whether the gate is anything but Clifford."""
    return gate[0] == RZ and (isinstance(gate[2], FreeAngle) or quarter_turns(gate[2]) is None)


def apply_clifford(tableau: Tableau, gate: Gate) -> None:
    kind, qubits, argument = gate
    if kind == H:
        tableau.hadamard(*qubits)
    elif kind == CZ:
        tableau.cz(*qubits)
    elif kind == SWAP:
        tableau.swap(*qubits)
    elif kind != FAULT:
        tableau.rotate(qubits, argument if kind == S else quarter_turns(argument) or 0)


def rotations_at_front(circuit: Circuit) -> tuple[list[tuple[Pauli, Gate]], Tableau]:
    """Write the circuit as rotations about Paulis, each with the gate it came from, followed by one Clifford."""
    tableau = Tableau(circuit.wires)
    rotations = []
    for gate in circuit.gates:
        if is_rotation(gate):
            rotations.append((tableau.z_string(gate[1]), gate))
        else:
            apply_clifford(tableau, gate)
    return rotations, tableau


@dataclass(eq=False, slots=True)
class _Rotation:
    """A rotation that is still there, linked to those before and after it."""

    axis: Pauli
    position: int
    angle_sum: AngleSum | None = None
    before: Any = None
    after: Any = None

    def can_reach_the_end(self, end: "_Rotation") -> bool:
        other = self.after
        for _ in range(_LOOK_BACK):
            if other is end or self.axis.anticommutes(other.axis):
                break
            other = other.after
        return other is end


def merge_rotations(circuit: Circuit) -> Circuit:
    """Add each rotation to the next one about the same Pauli, where all rotations between commute with it.

    This undoes a circuit that is followed by its inverse however deep it is, which the graph's local rules cannot.
    """
    if circuit.wires > _MOST_WIRES_TO_MERGE:
        return circuit
    tableau, end = Tableau(circuit.wires), _Rotation(Pauli(), -1)
    end.before = end.after = end
    gates: list[Gate | None] = list(circuit.gates)
    about: dict[tuple[int, int], list[_Rotation]] = {}
    for position, gate in enumerate(circuit.gates):
        if not is_rotation(gate):
            apply_clifford(tableau, gate)
            continue
        new = _Rotation(tableau.z_string(gate[1]), position)
        alike = [] if isinstance(gate[2], FreeAngle) else about.setdefault(new.axis[:2], [])
        if alike and alike[-1].can_reach_the_end(end):
            old = alike.pop()
            old.before.after, old.after.before = old.after, old.before
            new.angle_sum = old.angle_sum or AngleSum(circuit.gates[old.position][2])
            if old.axis.phase != new.axis.phase:
                new.angle_sum.negate()
            new.angle_sum.add(gate[2])
            gates[old.position] = None
            gates[position] = gate = (RZ, gate[1], new.angle_sum.value())
        if is_rotation(gate):
            alike.append(new)
            new.before, new.after = end.before, end
            new.before.after = end.before = new
        else:
            apply_clifford(tableau, gate)
    return replace(circuit, gates=[gate for gate in gates if gate and (gate[0] != RZ or gate[2])])


def split_phase(phase: Angle) -> tuple[float, Angle]:
    """The constant part of a global phase, and the free part."""
    if isinstance(phase, FreeAngle):
        return phase.constant, total([phase, -phase.constant])
    return phase, 0.0
