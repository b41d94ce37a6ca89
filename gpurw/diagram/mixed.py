"""The probabilities of parities of wires, in a circuit with an environment and faults, as one diagram.

The circuit is built twice, the second copy conjugated, and the two are joined where each wire ends. A fault is never
put on a wire. All that it can do is reverse some later rotations, in both copies, and flip some outputs; so it is one
vertex, adjacent to those. Faults with the same effect are one vertex from the start. Any other channel is a table of
weights between the two copies, as in `channel_tables`.
"""

import functools
import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from gpurw.diagram import faults, weights
from gpurw.diagram.angles import Angle, FreeAngle
from gpurw.diagram.build import Builder
from gpurw.diagram.channel_tables import Terms, WeightTable, weight_table
from gpurw.diagram.circuit import CHANNEL, FAULT, RZ, Circuit, Fault, Gate, H, Parity, is_rotation
from gpurw.diagram.diagram import Diagram
from gpurw.diagram.error_model import ErrorModel
from gpurw.diagram.frames import Frames, without_swaps
from gpurw.diagram.support import one_bitstring
from gpurw.diagram.tape import Recorder
from gpurw.diagram.transfers import Channel, damping_gates
from gpurw.gf2.linear import Span, combine, set_bits


@dataclass(eq=False)
class _Flip:
    """`effect` has a bit for each output that it flips, and above those one for each rotation that it reverses."""

    effect: int
    wire: int
    logarithms: list[Angle] = field(default_factory=list)
    probability: Angle | None = None  # where it has no logarithm

    def chance(self) -> Angle:
        return faults.flip_probability(self.logarithms) if self.probability is None else self.probability


class _Table(NamedTuple):
    """A channel. Each of the table's first bits is the parity of the outputs and rotations in one of the `effects`."""

    wires: tuple[int, ...]
    effects: list[int]
    weights: WeightTable


class _Sweep:
    """Goes back from the outputs, keeps the gates that can affect them, and works out the effect of each fault."""

    def __init__(self, circuit: Circuit, outputs: Sequence[Parity], scale: float, *, free_noise: bool) -> None:
        waiting, self.outputs = without_swaps(circuit.gates, outputs)
        self.wires, self.marks = circuit.wires, len(outputs)
        self.events: list[Gate | _Flip | _Table] = []
        self._scale, self._free_noise = scale, free_noise
        self._frames = frames = Frames()
        self._merged: dict[int, _Flip] = {}
        for mark, output in enumerate(self.outputs):
            frames.multiply_by_z(output.wires, 1 << mark)
        while waiting:
            kind, wires, argument = gate = waiting.pop()
            if kind == FAULT:
                waiting += self._fault(argument, wires)
            elif kind == CHANNEL:
                waiting += self._channel(argument, wires)
            elif is_rotation(gate):
                if frames.anticommuting_with_z(wires):  # Otherwise it cancels against its mirror image.
                    frames.multiply_by_z(wires, 1 << self.marks)
                    self.marks += 1
                    self.events.append(gate)
            elif frames.touches(wires):
                frames.conjugate(gate)
                self.events.append(gate)
        self.events.reverse()
        self.random_effects = set(frames.x.values()) - {0}
        """Those of a Z on each wire at its start, which changes nothing. So these outputs are coin tosses."""

    def _channel(self, channel: Channel, wires: tuple[int, ...]) -> list[Gate]:
        """Record its table, or give the gates that stand for it. Damping has four vertices so, and seven as a table."""
        frames = self._frames
        if not frames.touches(wires):
            return []
        if channel.damping:
            self.wires += 1
            return damping_gates(channel.damping, wires[0], self.wires - 1)
        parts = [part[wire] for wire in wires for part in (frames.x, frames.z)]  # for each bit of a Pauli's number
        span, effects, seen = Span(), list[int](), list[int]()
        for bit, part in enumerate(parts):
            left, selection = span.add(part, 1 << len(effects))
            if left:
                effects.append(part)
                seen.append(1 << bit)
            else:
                for number in set_bits(selection ^ 1 << len(effects)):
                    seen[number] |= 1 << bit
        table = weight_table(channel, tuple(seen))
        for change in table.changes:
            for bit in set_bits(change):
                (frames.z if bit & 1 else frames.x)[wires[bit >> 1]] ^= 1 << self.marks
            self.marks += 1
        self.events.append(_Table(wires, effects, table))
        return []

    def _fault(self, fault: Fault, wires: tuple[int, ...]) -> list[Gate]:
        """Record its flips, or give the gates that stand for it."""
        span, generators, coordinates = Span(), list[int](), []
        for outcome in fault.outcomes:
            effect = self._frames.anticommuting_with(outcome, wires)
            left, selection = span.add(effect, 1 << len(generators))
            coordinates.append(1 << len(generators) if left else selection ^ 1 << len(generators))
            generators += [effect] * bool(left)
        if not generators or not (self._scale or self._free_noise):
            return []
        scale = None if self._free_noise else self._scale
        if flips := faults.as_flips(fault, tuple(coordinates), self._scale, is_free=self._free_noise):
            for own, logarithm in zip(*flips, strict=True):
                if (effect := combine(generators, own)) not in self._merged:
                    self._merged[effect] = _Flip(effect, wires[0])
                    self.events.append(self._merged[effect])
                self._merged[effect].logarithms.append(logarithm)
        elif len(generators) == 1:
            shares = [share for share, own in zip(faults.probabilities(fault, scale), coordinates, strict=True) if own]
            self.events.append(_Flip(generators[0], wires[0], probability=sum(shares, 0.0)))
        else:
            first_wire, self.wires = self.wires, self.wires + 1 + len(fault.outcomes)
            return faults.as_gates(fault, wires, scale, first_wire)
        return []


def to_error_model(circuit: Circuit) -> ErrorModel | None:
    """The exact model of a circuit's detectors and observables, with its noise multipliers as the parameters.

    None if a rotation matters to them, or a fault is not made of independent flips. A probability may be negative.
    """
    outputs = [*circuit.observables, *circuit.detectors]
    sweep = _Sweep(circuit, outputs, 1.0, free_noise=True)
    if sweep.marks > len(outputs) or circuit.has_channels():
        return None
    flips, tosses = [event for event in sweep.events if isinstance(event, _Flip)], sorted(sweep.random_effects)
    baseline = 0
    if tosses:  # An output that is certain counts from its value without noise, and the others from 0.
        bits, random = one_bitstring(circuit), functools.reduce(operator.or_, tosses)
        for i in set_bits(random):
            baseline |= (sum(bits >> wire & 1 for wire in outputs[i].wires) + outputs[i].inverted) % 2 << i
    return ErrorModel(
        len(circuit.detectors), len(circuit.observables), [flip.effect for flip in flips] + tosses,
        [flip.chance() for flip in flips] + [0.5] * len(tosses), circuit.noise, [1.0] * len(circuit.noise), baseline,
    )  # fmt: skip


def to_mixed_diagram(
    circuit: Circuit, outputs: Sequence[Parity], fixed: Mapping[int, int], opened: Sequence[int] = (),
    *, noise_scale: float = 1.0, free_noise: bool = False,
) -> Diagram:  # fmt: skip
    """The probability that the `outputs` have some values: `fixed` ones, `opened` ones, and the others given.

    With `free_noise`, the parameters multiply the probabilities of `circuit.noise`, each by at most `noise_scale`.
    """
    sweep = _Sweep(circuit, outputs, noise_scale, free_noise=free_noise)
    builder = _Doubler(sweep)
    graph, values = builder.graph, {}
    for output, (check, parity) in enumerate(zip(builder.checks, sweep.outputs, strict=True)):
        graph.rows.turn(check, 2 * (fixed.get(output, 0) ^ parity.inverted))
        if output not in fixed:
            values[output] = graph.add_vertex(graph.places[check])
            graph.toggle_edge(check, values[output])
    builder.finish()
    given = [vertex for output, vertex in values.items() if output not in opened]
    return builder.freeze([values[output] for output in opened], given)


def _wires_of(event: Gate | _Flip | _Table) -> tuple[int, ...]:
    return () if isinstance(event, _Flip) else event.wires if isinstance(event, _Table) else event[1]


class _Doubler(Builder):
    """Wire w has its mirror image at w + `_mirror`. The vertices that faults will touch are held until the end."""

    def __init__(self, sweep: _Sweep) -> None:
        events = sweep.events
        last_use = {wire: i for i, event in enumerate(events) for wire in _wires_of(event)}
        self._number = {wire: number for number, wire in enumerate(sorted(last_use))}
        self._wires, self._mirror = sorted(last_use), len(last_use)
        super().__init__(2 * self._mirror)
        self._wall_degree = 1 << 62  # A wall would hold the ends of wires that are already joined.
        self._checks_of: dict[int, list[int]] = {}
        self.checks = []
        for output in sweep.outputs:  # A sum over this vertex, over 2, is 1 where the output has the value asked for.
            self.checks.append(self.graph.add_vertex(output.wires[0] if output.wires else 0))
            self.graph.scalar.half_powers -= 2
            for wire in output.wires:
                self._checks_of.setdefault(wire, []).append(self.checks[-1])
        self._rotations: list[tuple[int, ...]] = []  # or bits of tables, which faults touch in the same way
        self._flips: list[tuple[int, _Flip]] = []
        self._ties: list[tuple[int, int]] = []  # each with its effect
        for i, event in enumerate(events):
            if isinstance(event, _Flip):
                self._flips.append((self.graph.add_vertex(event.wire), event))
                continue
            if isinstance(event, _Table):
                self._add_table(event)
            else:
                self._both(event)
            for wire in _wires_of(event):
                if last_use[wire] == i:
                    self._join(wire)

    def place_of(self, wire: int) -> int:
        return self._wires[wire % self._mirror]

    def _both(self, gate: Gate) -> None:
        kind, wires, argument = gate
        ket = tuple([self._number[wire] for wire in wires])
        bra = tuple([wire + self._mirror for wire in ket])
        if kind == RZ and is_rotation(gate):
            self._rotations.append((self.add_gadget(ket, argument), self.add_gadget(bra, -argument)))
        else:
            self.apply(((kind, ket, argument), (kind, bra, -argument)))

    def _prepared(self, table: WeightTable, place: int) -> tuple[list[int], list[int]]:
        """A held vertex for each bit of the table, and the others that give those their weights."""
        graph = self.graph
        bits, inner = [graph.add_vertex(place) for _ in table.turns], list[int]()

        def rotate(terms: Terms, *also: int) -> None:
            for parity, angle in terms:
                inner.append(self.gadget_on([*also, *(bits[i] for i in set_bits(parity))], angle, place))

        for bit, terms in zip(bits, table.turns, strict=True):
            # The cosine and the sine are half the sum, and i times half the difference, of a phase and its inverse.
            inner.append(sign := graph.add_vertex(place))
            graph.toggle_edge(sign, bit)
            graph.rows.turn(bit, 1)
            rotate(terms, sign)
        rotate(table.phases)
        graph.scalar.multiply(table.norm)
        graph.scalar.half_powers -= 2 * len(bits)
        return bits, inner

    def _add_table(self, table: _Table) -> None:
        graph, changes, place = self.graph, table.weights.changes, table.wires[0]
        bits, inner = self._prepared(table.weights, place)
        seen, changing = bits[: len(table.effects)], bits[len(table.effects) :]
        for bit, effect in zip(seen, table.effects, strict=True):  # Half the sum over a tie makes two parities equal.
            self._ties.append((tie := graph.add_vertex(place), effect))
            graph.toggle_edge(tie, bit)
            graph.scalar.half_powers -= 2
        for part in (1, 0):  # Z first, and then X, which is a Z between Hadamards.
            for digit, wire in enumerate(map(self._number.__getitem__, table.wires)):
                turning = [(H, (wire,), 0)] * (1 - part)
                self.apply(turning)
                for bit, change in zip(changing, changes, strict=True):
                    if change >> 2 * digit + part & 1:
                        graph.toggle_edge(bit, self.end(wire))
                self.apply(turning)
        self._rotations += [(bit,) for bit in reversed(changing)]
        self.reducer.release([*inner, *seen])

    def _join(self, wire: int) -> None:
        graph, ends = self.graph, [self.end(self._number[wire] + shift) for shift in (0, self._mirror)]
        joint = graph.add_vertex(wire)
        graph.scalar.half_powers -= 2
        for end in ends:
            graph.toggle_edge(joint, end)
        for check in self._checks_of.get(wire, ()):
            graph.toggle_edge(check, ends[0])
        self.reducer.release((joint, *ends))

    def finish(self) -> None:
        graph, plain = self.graph, 0
        touched = [(check,) for check in self.checks] + self._rotations[::-1]
        for vertex, flip in self._flips:
            if isinstance(chance := flip.chance(), FreeAngle):
                graph.set_weight(
                    vertex, weights.Weight((1 + 0j, 0j), sine_pair=(-1 + 0j, 1 + 0j), angle=len(self.angles))
                )
                self.angles.append(chance)
                plain += 1
            else:
                graph.set_weight(vertex, weights.literal(1 - chance, chance))
        effects = [*((vertex, flip.effect) for vertex, flip in self._flips), *self._ties]
        for vertex, effect in effects:
            for mark in set_bits(effect):
                for other in touched[mark]:
                    graph.toggle_edge(vertex, other)
        graph.recorder = Recorder(len(self.angles), plain) if self.angles else None
        self.reducer.release(sorted(vertex for pair in self._rotations for vertex in pair))
        self.reducer.release(vertex for vertex, _ in effects)
        self.reducer.release(self.checks)
        self.reducer.finish()
