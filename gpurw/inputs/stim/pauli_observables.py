"""Observables with Pauli targets, which in Stim see faults and disturb nothing.

Each has a *probe*: a wire in + that controls the observable's Paulis where they stand, and a Z on each of its records,
and that is then read in the X basis. Moved to the start of the circuit, these multiply to one Pauli. If that keeps the
initial state, the probe is certain, disturbs nothing, and is flipped by just the faults that Stim says flip it.
"""

from dataclasses import replace

from gpurw.diagram.circuit import CZ, Circuit, Gate, H, Parity, S, controlled_x, is_rotation, rotations_at_front
from gpurw.gf2.linear import Span, set_bits


def with_settled_probes(circuit: Circuit) -> Circuit:
    """Of a circuit that has its initial state. Where there are rotations, a probe that is not certain measures."""
    if not any(map(is_rotation, circuit.gates)):
        circuit = _with_certain_probes(circuit)
    return replace(circuit, gates=[*circuit.gates, *_phase_corrections(circuit)], probed=())


def _probes(circuit: Circuit) -> list[int]:
    return [circuit.observables[index].wires[0] for index in circuit.probed]


def _with_certain_probes(circuit: Circuit) -> Circuit:
    """What is random in an observable is taken from wires that end as random in the same way, or else from a coin.

    The probe gets a Z on those wires at the end, and at the start the X gates that undo what a coin stands for.
    """
    probes, at_front = _probes(circuit), rotations_at_front(circuit)[1].z
    others = ~sum(1 << probe for probe in probes)
    span, observables, wires = Span(), list(circuit.observables), circuit.wires
    for wire, row in enumerate(at_front):
        if wire not in probes:
            span.add(row.x & others, 1 << wire)
    first, last, coin_flips = list[Gate](), list[Gate](), {}
    for index, probe in zip(circuit.probed, probes, strict=True):
        unexplained, sources = span.reduce(at_front[probe].x & others)
        if unexplained:
            span.add(unexplained, 1 << wires)
            coin_flips[wires], sources = unexplained, sources | 1 << wires
            last.append((H, (wires,), 0))
            wires += 1
        for source in set_bits(sources):
            if source in coin_flips:
                flips = [gate for wire in set_bits(coin_flips[source]) for gate in controlled_x(probe, wire)]
                first += _in_x_basis([probe], flips)
            else:
                last += _in_x_basis([probe], [(CZ, (probe, source), 0)])
        observables[index] = Parity((probe, *set_bits(sources)), observables[index].inverted)
    return replace(
        circuit, wires=wires, environment=circuit.environment + wires - circuit.wires,
        gates=[*first, *circuit.gates, *last], observables=tuple(observables),
    )  # fmt: skip


def _phase_corrections(circuit: Circuit) -> list[Gate]:
    """Undo the phases that come from anticommuting Paulis: i on one probe, and -1 between two."""
    probes, at_front, gates = _probes(circuit), rotations_at_front(circuit)[1].z, list[Gate]()
    for position, probe in enumerate(probes):
        for other in probes[position:]:
            if at_front[probe].x >> other & 1:
                gates.append((S, (probe,), 1) if other == probe else (CZ, (probe, other), 0))
    return _in_x_basis(probes, gates) if gates else []


def _in_x_basis(wires: list[int], gates: list[Gate]) -> list[Gate]:
    change: list[Gate] = [(H, (wire,), 0) for wire in wires]
    return [*change, *gates, *change]
