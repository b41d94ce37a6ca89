"""A noisy circuit as a sweep over its density matrix, which is held as a real number for each Pauli string.

The gates are fused into blocks. A sweep has only the blocks in the past of the wires that are read, and holds a wire
only from its first block to its last. It finishes one wire after another, so a shallow circuit has few at a time.
"""

import functools
import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from gpurw.diagram import faults
from gpurw.diagram.angles import FreeAngle
from gpurw.diagram.circuit import CHANNEL, CZ, FAULT, RZ, SWAP, Circuit, Fault, Gate, H, controlled_x
from gpurw.diagram.transfers import Transfer, commutation_signs, followed_by, transfer_of

MOST_WIRES_OF_A_BLOCK = 4
_CLIFFORDS = {H: transfer_of([np.array([[1, 1], [1, -1]])]) / 2, CZ: transfer_of([np.diag([1, 1, 1, -1])])}
_PHASES = [transfer_of([np.diag([1, 1j**turns])]).round() for turns in range(4)]


class Blocks(NamedTuple):
    """Every wire is in some block."""

    wires: list[tuple[int, ...]]
    transfers: list[Transfer]
    places: list[int]  # for each wire of the circuit, where the swaps leave it


class DensitySweep(NamedTuple):
    """`ends` has a matrix (k, 4) for each wire that is read, and the result has an axis of length k for it."""

    blocks: list[int]
    ends: Mapping[int, Transfer]
    most_entries: int
    entries: float  # read and written, by all blocks


@functools.cache
def _rotation_parts(wires: int) -> Transfer:
    """The part that a rotation about Zs leaves alone, and those that go with its cosine and its sine."""
    signs = 1 - 2 * (np.bitwise_count(np.arange(1 << wires)) & 1).astype(float)
    none, quarter, half = (transfer_of([np.diag(np.exp(-0.25j * np.pi * turns * signs))]).round() for turns in range(3))
    return np.stack([(none + half) / 2, (none - half) / 2, quarter - (none + half) / 2], axis=-1)


def _transfer_of_fault(fault: Fault, wires: int) -> Transfer:
    shares = np.zeros(4**wires)
    for outcome, share in zip(fault.outcomes, faults.probabilities(fault, 1.0), strict=True):
        shares[int(f"{outcome.x:b}", 4) + 2 * int(f"{outcome.z:b}", 4)] += share
    return np.diag(1 + (commutation_signs(wires) - 1) @ shares)


def _transfer(gate: Gate) -> Transfer:
    kind, wires, argument = gate
    if kind == RZ:
        angle = 0.0 if isinstance(argument, FreeAngle) else argument
        return _rotation_parts(len(wires)) @ (1, math.cos(angle), math.sin(angle))
    if kind == FAULT:
        return _transfer_of_fault(argument, len(wires))
    return argument.transfer() if kind == CHANNEL else _CLIFFORDS[kind] if kind in _CLIFFORDS else _PHASES[argument & 3]


def _narrow_gates(circuit: Circuit, places: list[int]) -> Iterator[Gate]:
    """With no swap, and no rotation on more than two wires. `places` follows the swaps."""
    for kind, on, argument in circuit.gates:
        wires = tuple([places[wire] for wire in on])
        if kind == SWAP:
            places[on[1]], places[on[0]] = wires
        elif kind == RZ and len(wires) > 2:
            gathering = [gate for wire in wires[2:] for gate in controlled_x(wire, wires[0])]
            yield from (*gathering, (RZ, wires[:2], argument), *gathering)
        else:
            yield kind, wires, argument


def fused_blocks(circuit: Circuit) -> Blocks:
    """Which blocks there are does not depend on the angles. A free one counts as 0."""
    blocks, last, singles = Blocks([], [], list(range(circuit.wires))), dict[int, int](), dict[int, Transfer]()

    def join(block: int, transfer: Transfer, wires: tuple[int, ...]) -> None:
        blocks.transfers[block] = followed_by(
            blocks.transfers[block], transfer, [*map(blocks.wires[block].index, wires)]
        )

    def begin(wires: tuple[int, ...]) -> None:
        last.update(dict.fromkeys(wires, len(blocks.wires)))
        blocks.wires.append(wires)
        blocks.transfers.append(np.eye(4 ** len(wires)))

    for gate in _narrow_gates(circuit, blocks.places):
        wires, transfer = gate[1], _transfer(gate)
        if len(wires) == 1:
            singles[wires[0]] = transfer @ singles[wires[0]] if wires[0] in singles else transfer
            continue
        if wires[0] not in last or any(last.get(wire) != last[wires[0]] for wire in wires):
            begin(wires)
        for wire in singles.keys() & wires:
            join(last[wire], singles.pop(wire), (wire,))
        join(last[wires[0]], transfer, wires)
    for wire in range(circuit.wires):
        if wire not in last:
            begin((wire,))
        if wire in singles:
            join(last[wire], singles[wire], (wire,))
    return blocks


def _in_the_past_of(blocks: Blocks, read: set[int]) -> list[int]:
    """Any other block preserves the trace of wires that nothing reads."""
    cone = []
    for block in reversed(range(len(blocks.wires))):
        if not read.isdisjoint(blocks.wires[block]):
            read.update(blocks.wires[block])
            cone.append(block)
    return cone[::-1]


def density_sweep(blocks: Blocks, ends: Mapping[int, Transfer], most_entries: int) -> DensitySweep | None:
    """None if it would hold more entries. It always finishes the wire that needs the fewest others to begin."""
    ends = {blocks.places[wire]: end for wire, end in ends.items()}
    last, before, needs = dict[int, int](), dict[int, list[int]](), dict[int, int]()
    for block in _in_the_past_of(blocks, set(ends)):
        wires = blocks.wires[block]
        before[block] = [last[wire] for wire in wires if wire in last]
        needs[block] = functools.reduce(int.__or__, [*(needs[own] for own in before[block]), *(1 << w for w in wires)])
        last.update(dict.fromkeys(wires, block))
    order, live, begun, size, peak, entries = [], set[int](), 0, 1, 1, 0.0
    while last:
        stack = [last[min(live or last, key=lambda wire: ((needs[last[wire]] & ~begun).bit_count(), last[wire]))]]
        while stack:
            if (block := stack[-1]) in before and (waiting := [own for own in before[block] if own in before]):
                stack += waiting
            elif before.pop(stack.pop(), None) is not None:
                order.append(block)
                entries += size
                for wire in blocks.wires[block]:
                    size, begun = size if wire in live else 4 * size, begun | 1 << wire
                    live.add(wire)
                    if last[wire] == block:
                        size = size // 4 * (len(ends[wire]) if wire in ends else 1)
                        live.remove(wire)
                        del last[wire]
                entries, peak = entries + size, max(peak, size)
                if peak > most_entries:
                    return None
    return DensitySweep(order, ends, peak, entries)
