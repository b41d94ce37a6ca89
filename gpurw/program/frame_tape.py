"""What a circuit does to the Pauli frames of many shots, as sums of rows that hold a bit for each shot."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpurw.diagram import faults
from gpurw.diagram.angles import quarter_turns
from gpurw.diagram.circuit import CZ, FAULT, SWAP, Circuit, Fault, H, Parity, S, is_rotation
from gpurw.diagram.shot_model import ShotModel
from gpurw.gf2.linear import set_bits
from gpurw.program.sweep import Words, differences, renumbered

ADD, RANDOMISE, INVERT, DRAW_FAULT = range(4)
"""An operation is one of these, then a row and the row added to it, or a kind of fault and its first target."""
_CERTAIN = 1e3
"""The rate of a fault that always happens. No waiting time that is drawn is so long."""
Operation = tuple[int, int, int]


class FrameTape(NamedTuple):
    """The rows are the outputs, whether each member's angle is reversed, whether each leaf moves, and working rows."""

    before: Words  # the operations before the moves
    after: Words  # those that add the moves to the outputs
    targets: Words  # for each fault in turn, the X rows and then the Z rows of its wires
    first_member: int
    first_move: int
    leaves: int
    rows: int


NO_FRAMES = FrameTape(np.zeros((0, 3), np.int64), np.zeros((0, 3), np.int64), np.zeros(0, np.int64), 0, 0, 0, 0)


class FaultTable(NamedTuple):
    """Kind k has the outcomes from `first_outcomes[k]` on. Outcome j flips the targets from `first_flips[j]` on."""

    rates: NDArray[np.float64]  # -log of the probability that nothing happens
    first_outcomes: Words
    cumulative: NDArray[np.float64]  # given that something does
    first_flips: Words
    flips: Words


def frame_tape(
    circuit: Circuit, outputs: Sequence[Parity], model: ShotModel, order: Sequence[int]
) -> tuple[FrameTape, list[tuple[Fault, int]]]:
    """Also the kinds of fault, each with its number of wires. The members are numbered in the route's order."""
    members = [member for leaf in order for member in model.members[leaf]]
    row_of = {member.gate: len(outputs) + number for number, member in enumerate(members)}
    first_move = len(outputs) + len(members)
    first_delta = first_move + len(order)
    x = list(range(first_delta + len(outputs), first_delta + len(outputs) + circuit.wires))
    z = [row + circuit.wires for row in x]
    operations, targets, kinds = [(RANDOMISE, row, 0) for row in z], list[int](), dict[tuple[Fault, int], int]()
    for place, gate in enumerate(circuit.gates):
        kind, on, argument = gate
        if kind == H:
            x[on[0]], z[on[0]] = z[on[0]], x[on[0]]
        elif kind == SWAP:
            for rows in (x, z):
                rows[on[0]], rows[on[1]] = rows[on[1]], rows[on[0]]
        elif kind == CZ:
            operations += [(ADD, z[on[0]], x[on[1]]), (ADD, z[on[1]], x[on[0]])]
        elif kind == FAULT:
            operations.append((DRAW_FAULT, kinds.setdefault((argument, len(on)), len(kinds)), len(targets)))
            targets += [rows[wire] for rows in (x, z) for wire in on]
        elif is_rotation(gate):
            operations += [(ADD, row_of[place], x[wire]) for wire in on if place in row_of]
        elif (argument if kind == S else quarter_turns(argument) or 0) & 1:
            operations += [(ADD, z[target], x[source]) for target in on for source in on]
    operations += [(ADD, row, x[wire]) for row, output in enumerate(outputs) for wire in output.wires]
    operations += [(INVERT, row, 0) for row, value in enumerate(model.origin) if value]
    operations += [(INVERT, row_of[member.gate], 0) for member in members if member.sign < 0]
    before = _needed(operations, set(range(first_move)), targets, [wires for _, wires in kinds])
    tape = FrameTape(
        _array(before), _array(_moves_to_outputs(model, order, first_move, first_delta)), np.array(targets, np.int64),
        len(outputs), first_move, len(order), first_delta + len(outputs) + 2 * circuit.wires,
    )  # fmt: skip
    return tape, list(kinds)


def _array(operations: list[Operation]) -> Words:
    return np.array(operations, np.int64).reshape(-1, 3)


def _needed(operations: list[Operation], live: set[int], targets: list[int], wires: list[int]) -> list[Operation]:
    """Those on which the `live` rows depend."""
    kept = []
    for kind, first, second in reversed(operations):
        if not live.isdisjoint(targets[second : second + 2 * wires[first]] if kind == DRAW_FAULT else (first,)):
            kept.append((kind, first, second))
            live.update((second,) if kind == ADD else ())
    return kept[::-1]


def _moves_to_outputs(model: ShotModel, order: Sequence[int], first_move: int, first_delta: int) -> list[Operation]:
    (parents, starts, sources), operations = renumbered(differences(model.flippers), order), []
    for row in (row for row, leaves in enumerate(model.flippers) if leaves):
        added = (first_move + sources[starts[row] : starts[row + 1]]).tolist()
        added += [first_delta + int(parents[row])] * bool(parents[row] >= 0)
        operations += [*((ADD, first_delta + row, source) for source in added), (ADD, row, first_delta + row)]
    return operations


def fault_table(kinds: Sequence[tuple[Fault, int]], scale: float) -> FaultTable:
    """With every probability multiplied by `scale`."""
    sums = [np.cumsum(np.array(faults.probabilities(fault, scale), float)) for fault, _ in kinds]
    flips = [set_bits(outcome.x | outcome.z << wires) for fault, wires in kinds for outcome in fault.outcomes]
    with np.errstate(divide="ignore"):
        rates = np.minimum(-np.log1p(-np.minimum([own[-1] for own in sums], 1.0)), _CERTAIN)
    cumulative = np.concatenate([np.zeros(0), *(own / (own[-1] or 1) for own in sums)])
    flat = np.array([flip for own in flips for flip in own], np.int64)
    return FaultTable(rates, np.cumsum([0, *map(len, sums)]), cumulative, np.cumsum([0, *map(len, flips)]), flat)
