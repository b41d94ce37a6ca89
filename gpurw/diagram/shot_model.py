"""A circuit's rotations as the leaves of one diagram, which serves every shot.

With the Cliffords moved to the end, the state is C R_m ... R_1 |0>, where R_k = cos - i sin P_k. For one outcome y that
the Cliffords alone can give, f(x) = <y| C P_m^x_m ... P_1^x_1 |0> is a stabiliser function of the bits x. A shot's
faults and its Clifford randomness flip outputs and reverse angles, and never change f.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from gpurw.diagram.circuit import FAULT, Circuit, Parity, is_rotation, rotations_at_front
from gpurw.diagram.frames import Frames
from gpurw.gf2.linear import Span, combine, low_mask, parity, set_bits, transpose
from gpurw.gf2.pauli import Pauli


class Member(NamedTuple):
    """One of the rotations whose angles add up in a leaf: its place among the gates, and the sign of its angle."""

    gate: int
    sign: int


class ShotModel(NamedTuple):
    """f(x) is 0 unless the `constraints` of x sum to 0. It is then i^(the `turns` of x) (-1)^(the `edges` within x).

    The leaves are numbered in time, and a set of them is an integer with a bit for each.
    """

    members: list[list[Member]]
    constraints: list[int]
    turns: list[int]
    edges: list[int]
    blockers: list[int]  # for each leaf, the earlier ones that anticommute with it
    movable: int  # the leaves whose Pauli flips some wire
    flippers: list[int]  # for each output, the leaves whose Pauli flips it
    origin: list[int]  # each output's value at y


class _Axes:
    """A growing list of Paulis, held by qubit too, so that one is compared with all at once."""

    def __init__(self, wires: int) -> None:
        self.paulis: list[Pauli] = []
        self.with_x, self.with_z = [0] * wires, [0] * wires

    def append(self, pauli: Pauli) -> None:
        bit = 1 << len(self.paulis)
        for columns, part in ((self.with_x, pauli.x), (self.with_z, pauli.z)):
            for wire in set_bits(part):
                columns[wire] |= bit
        self.paulis.append(pauli)

    def anticommuting_with(self, pauli: Pauli) -> int:
        return combine(self.with_x, pauli.z) ^ combine(self.with_z, pauli.x)


def shot_model(circuit: Circuit, outputs: Sequence[Parity]) -> ShotModel:
    """For the distribution of the outputs, with every wire measured at the end."""
    rotations, tableau = rotations_at_front(circuit)
    places = [place for place, gate in enumerate(circuit.gates) if is_rotation(gate)]
    seen = _seen_by(outputs, circuit)
    axes, members, blockers = _merged(
        ((axis, place) for (axis, _), place in zip(rotations, places, strict=True) if place in seen), circuit.wires
    )
    pivots, y = _reference(tableau.z)
    constraints, turns, edges = _stabiliser_function(axes, pivots, circuit.wires)
    by_wire, movable = [axes.anticommuting_with(row) for row in tableau.z], 0
    for leaves in by_wire:
        movable |= leaves
    masks = [sum(1 << wire for wire in output.wires) for output in outputs]
    origin = [parity(mask & y) ^ output.inverted for mask, output in zip(masks, outputs, strict=True)]
    flippers = [combine(by_wire, mask) for mask in masks]
    return ShotModel(members, constraints, turns, edges, blockers, movable, flippers, origin)


def _seen_by(outputs: Sequence[Parity], circuit: Circuit) -> set[int]:
    """The places of the rotations that matter. The others commute with the outputs, and with all later ones that do."""
    frames, seen = Frames(), set[int]()
    for number, output in enumerate(outputs):
        frames.multiply_by_z(output.wires, 1 << number)
    for place, gate in reversed(list(enumerate(circuit.gates))):
        if is_rotation(gate):
            if frames.anticommuting_with_z(gate[1]):
                frames.multiply_by_z(gate[1], 1 << len(outputs) + len(seen))
                seen.add(place)
        elif gate[0] != FAULT:
            frames.conjugate(gate)
    return seen


def _merged(rotations: Iterable[tuple[Pauli, int]], wires: int) -> tuple[_Axes, list[list[Member]], list[int]]:
    """Drop each rotation that meets an eigenstate, and join each to an earlier one that acts alike on the state."""
    axes, members, blockers, last_with = _Axes(wires), list[list[Member]](), [], dict[int, int]()
    for axis, place in rotations:
        blocking = axes.anticommuting_with(axis)
        if not axis.x and not blocking:
            continue
        if (leaf := last_with.get(axis.x)) is not None and not blocking >> leaf:
            known = axes.paulis[leaf]
            if not combine(axes.with_x, axis.z ^ known.z):  # They differ by Zs that the state still has as stabilisers.
                members[leaf].append(Member(place, 1 if axis.phase == known.phase else -1))
                continue
        last_with[axis.x] = len(members)
        axes.append(axis)
        members.append([Member(place, 1)])
        blockers.append(blocking)
    return axes, members, blockers


def _reduced(pauli: Pauli, pivots: dict[int, Pauli], pivot_bits: int) -> Pauli:
    """The Pauli times, from the left, the stabilisers that clear the pivots of its X part."""
    while hits := pauli.x & pivot_bits:
        pauli = pivots[hits.bit_length()].times(pauli)
    return pauli


def _reference(measured: Sequence[Pauli]) -> tuple[dict[int, Pauli], int]:
    """The stabilisers of <y| C that have an X part, by its highest bit; and y, which is 0 wherever it may be."""
    pivots, pivot_bits, y = dict[int, Pauli](), 0, 0
    for wire, row in enumerate(measured):
        if (rest := _reduced(row, pivots, pivot_bits)).x:
            pivots[rest.x.bit_length()] = rest
            pivot_bits |= 1 << rest.x.bit_length() - 1
        else:
            y |= rest.phase // 2 << wire
    return pivots, y


def _stabiliser_function(axes: _Axes, pivots: dict[int, Pauli], wires: int) -> tuple[list[int], list[int], list[int]]:
    """Each P_k becomes Q_k = G_k P_k, for a stabiliser G_k of <y| C. A product of Qs on |0> has its value plain to see.

    Bringing G_j up to P_j takes it past each later P_k, which gives a sign where the two anticommute.
    """
    pivot_bits, reduced, stabilisers = sum(1 << top - 1 for top in pivots), _Axes(wires), _Axes(wires)
    earlier = []
    for leaf, axis in enumerate(axes.paulis):
        rest = _reduced(axis, pivots, pivot_bits)
        earlier.append((combine(reduced.with_x, rest.z) ^ stabilisers.anticommuting_with(axis)) & low_mask(leaf))
        reduced.append(rest)
        stabilisers.append(Pauli(rest.x ^ axis.x, rest.z ^ axis.z))
    edges = [own | later for own, later in zip(earlier, transpose(earlier, len(earlier)), strict=True)]
    return [rest.x for rest in reduced.paulis], [rest.phase for rest in reduced.paulis], edges


def pairings(model: ShotModel) -> list[int]:
    """The bilinear form of the model's phase: its edges, with the odd turns on the diagonal."""
    return [
        edges | (turns & 1) << leaf for leaf, (edges, turns) in enumerate(zip(model.edges, model.turns, strict=True))
    ]


def ending_words(model: ShotModel, order: Iterable[int]) -> list[int]:
    """A *word* is a set of leaves that meets the constraints. This basis has at most one that ends at each leaf.

    It is 0 at the last leaf of every other, and a leaf at which none ends has the empty word.
    """
    span, words = Span(), [0] * len(model.members)
    for leaf in order:
        rest, word = span.add(model.constraints[leaf], 1 << leaf)
        words[leaf] = 0 if rest else word
    return words


def turns_of(model: ShotModel, word: int) -> int:
    """f is i to this power there."""
    return sum(model.turns[leaf] + (model.edges[leaf] & word).bit_count() for leaf in set_bits(word)) & 3


def word_pairs(model: ShotModel, words: list[int]) -> list[int]:
    """For each word, those with which it makes a sign."""
    form = pairings(model)
    pairing = transpose([combine(form, word) for word in words], len(words))
    return [combine(pairing, word) for word in words]


def homes_of(circuit: Circuit) -> list[int]:
    """The qubit of each wire. A record lies where the qubit does that it first meets."""
    homes = list(range(circuit.qubits)) + [-1] * (circuit.wires - circuit.qubits)
    for kind, wires, _ in circuit.gates if circuit.wires > circuit.qubits else ():
        if kind != FAULT and len(wires) == 2:
            for own, other in (wires, wires[::-1]):
                homes[own] = homes[own] if homes[own] >= 0 else homes[other]
    return homes
