"""The part of a circuit that can affect a measurement, and the doubled circuit that gives its expectation."""

import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from gpurw.diagram.angles import Angle
from gpurw.diagram.circuit import (
    CHANNEL,
    CZ,
    FAULT,
    RZ,
    Circuit,
    Gate,
    H,
    S,
    inverse,
    is_rotation,
    rotations_at_front,
    to_z_basis,
)
from gpurw.diagram.frames import Frames
from gpurw.gf2.linear import Span, set_bits
from gpurw.gf2.pauli import Pauli

Letters = tuple[tuple[int, str], ...]
"""A Pauli string: (qubit, "X", "Y" or "Z")."""


class Cone(NamedTuple):
    """Rotations about `axes` that act on |0...0>, then a measurement of the commuting `measured`, with `signs`.

    Qubits are renumbered, and commuting rotations ordered, by their place in the cone alone, so that cones of the
    same shape in different parts of a circuit mostly come out equal.
    """

    qubits: int
    axes: tuple[Letters, ...]
    measured: tuple[Letters, ...]
    angles: tuple[Angle, ...]
    signs: tuple[int, ...]


def _letters(pauli: Pauli) -> tuple[dict[int, str], int]:
    """A Hermitian Pauli as letters and a sign."""
    letters = {q: "IXZY"[(pauli.x >> q & 1) + 2 * (pauli.z >> q & 1)] for q in set_bits(pauli.x | pauli.z)}
    return letters, 1 - ((pauli.phase - (pauli.x & pauli.z).bit_count()) & 2)


class LightCones:
    """With every Clifford moved to the end and into the measurement, only the rotations are left to cancel."""

    def __init__(self, circuit: Circuit) -> None:
        self._rotations, self._tableau = rotations_at_front(circuit)
        self._wires = circuit.wires
        self.rotations = len(self._rotations)

    def at_front(self, string: Letters) -> Pauli:
        product, tableau = Pauli(), self._tableau
        for qubit, letter in string:
            if letter != "Z":
                product = product.times(tableau.x[qubit], letter == "Y")
            if letter != "X":
                product = product.times(tableau.z[qubit])
        return product

    def depends_on_rotations(self, string: Letters) -> bool:
        front = self.at_front(string)
        return any(front.anticommutes(axis) for axis, _ in self._rotations)

    def rotations_before(self, measured: Sequence[Pauli]) -> list[tuple[Pauli, Angle]]:
        """Those in the light cone of some Paulis at the front, in order of time.

        A rotation cancels against its mirror image if it commutes with all that is kept after it.
        """
        span, basis, kept = Span(), [], []
        any_x = any_z = 0

        def keep(pauli: Pauli) -> None:
            nonlocal any_x, any_z
            any_x, any_z = any_x | pauli.x, any_z | pauli.z
            if span.add(pauli.x << self._wires | pauli.z)[0]:
                basis.append(pauli)

        for pauli in measured:
            keep(pauli)
        for axis, gate in reversed(self._rotations):
            if (axis.x & any_z or axis.z & any_x) and any(map(axis.anticommutes, basis)):
                kept.append((axis, gate[2]))
                keep(axis)
        return kept[::-1]

    def cone(self, strings: Sequence[Letters]) -> Cone:
        measured = [self.at_front(string) for string in strings]
        layers: list[list[tuple[Pauli, Angle]]] = [[(pauli, 0.0) for pauli in measured]]
        for axis, angle in reversed(self.rotations_before(measured)):
            depth = len(layers)
            while not any(axis.anticommutes(other) for other, _ in layers[depth - 1]):
                depth -= 1
            layers += [[]] * (depth == len(layers))
            layers[depth].append((axis, angle))
        return _canonical(layers)


def without_early_rotations(circuit: Circuit, pure: Iterable[int], start: Letters) -> list[Gate]:
    """The light cone from the other end, where the `pure` wires start in 0, and the others as the operator `start`.

    A rotation does nothing if it commutes with those, and with all that is kept before it.
    """
    frames, marks, kept = Frames(), itertools.count(1), []
    for qubit, letter in start:
        frames.x[qubit], frames.z[qubit] = int(letter != "Z"), int(letter != "X")
    for wire in pure:
        frames.z[wire] = 1 << next(marks)
    for gate in circuit.gates:
        if is_rotation(gate):
            if not frames.anticommuting_with_z(gate[1]):
                continue
            frames.multiply_by_z(gate[1], 1 << next(marks))
        elif gate[0] == CHANNEL:
            for part, wire in itertools.product((frames.x, frames.z), gate[1]):
                part[wire] |= 1 << next(marks)
        elif gate[0] != FAULT:
            frames.conjugate(gate)
        kept.append(gate)
    return kept


def _canonical(layers: list[list[tuple[Pauli, Angle]]]) -> Cone:
    """`layers` run backwards from the measurement, and the rotations within each commute."""
    number: dict[int, int] = {}
    found = []
    for depth, layer in enumerate(layers):
        entries = [(*_letters(axis), angle) for axis, angle in layer]
        if depth:
            entries.sort(key=lambda entry: sorted((number.get(q, 1 << 30), letter) for q, letter in entry[0].items()))
        for letters, sign, angle in entries:
            for qubit in sorted(letters, key=letters.__getitem__):
                number.setdefault(qubit, len(number))
            found.append((tuple(sorted((number[qubit], letter) for qubit, letter in letters.items())), sign, angle))
    measured, rotations = found[: len(layers[0])], found[len(layers[0]) :][::-1]
    return Cone(
        len(number),
        tuple(axis for axis, _, _ in rotations),
        tuple(string for string, _, _ in measured),
        tuple(angle * float(sign) for _, sign, angle in rotations),
        tuple(sign for _, sign, _ in measured),
    )


def _conjugated(string: Letters, inner: list[Gate], shift: int) -> list[Gate]:
    """`inner`, with Z on each of the string's qubits acting as its letter."""
    change = to_z_basis((qubit + shift, letter) for qubit, letter in string)
    return [*change, *inner, *inverse(change)]


def doubled(cone: Cone, parameters: Sequence[str], *, with_outcomes: bool) -> Circuit:
    """U, the measurement, and U's inverse, with the cone's qubits as ancillas, which are projected on 0.

    Without outcomes, the one amplitude is the expectation of the measured Pauli, less its sign. With them, qubit j
    chooses the projector of the j-th measured Pauli, and the amplitudes are the outcomes' probabilities.
    """
    shift = len(cone.measured) if with_outcomes else 0
    forward: list[Gate] = []
    for axis, angle in zip(cone.axes, cone.angles, strict=True):
        forward += _conjugated(axis, [(RZ, tuple(qubit + shift for qubit, _ in axis), angle)], shift)
    middle: list[Gate] = []
    for j, (string, sign) in enumerate(zip(cone.measured, cone.signs, strict=True)):
        if with_outcomes:
            controlled = _conjugated(string, [(CZ, (j, qubit + shift), 0) for qubit, _ in string], shift)
            middle += [(H, (j,), 0), (S, (j,), 1 - sign), *controlled, (H, (j,), 0)]
        else:
            middle += _conjugated(string, [(S, (qubit,), 2) for qubit, _ in string], 0)
    return Circuit(shift, shift + cone.qubits, [*forward, *middle, *inverse(forward)], 0.0, tuple(parameters))
