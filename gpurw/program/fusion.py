"""A unitary circuit as blocks on two wires, for a plain sweep over its state vector. Wire w is bit w of an index."""

import cmath
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpurw.compiling.kernels import helper, kernel
from gpurw.diagram.angles import phase_factor
from gpurw.diagram.circuit import CZ, RZ, SWAP, Circuit, H
from gpurw.gf2.words import count_ones, lowest_one

Words = NDArray[np.int64]
Matrices = NDArray[np.complex128]

LEAST_WIRES = 4
"""A block's two, and two more along which a vector runs."""


class Blocks(NamedTuple):
    """A block's matrix is indexed by the parities of an index under its two masks, the first the low bit.

    The masks of a block that `is_dense` are single wires. The others are diagonal.
    """

    wires: int
    masks: Words  # (blocks, 2)
    matrices: Matrices  # (blocks, 4, 4)
    is_dense: NDArray[np.bool_]
    places: list[int]  # for each wire of the circuit, where the swaps leave it
    factor: complex


def fused(circuit: Circuit) -> Blocks:
    """Of a circuit with no parameter, and at most 62 wires."""
    wires = max(circuit.wires, LEAST_WIRES)
    bits, kinds, masks, arguments = [1 << wire for wire in range(wires)], [], [], []
    for kind, on, argument in circuit.gates:
        if kind == SWAP:
            bits[on[0]], bits[on[1]] = bits[on[1]], bits[on[0]]
        else:
            kinds.append(kind)
            masks.append(bits[on[0]] if len(on) == 1 else sum([bits[wire] for wire in on]))
            arguments.append(argument)
    gates = np.array(kinds, np.int64), np.array(masks, np.int64), np.array(arguments, float)
    room = wires + int(np.bitwise_count(gates[1][gates[1] & gates[1] - 1 != 0]).sum()) * 3 // 2
    made = np.zeros((room, 2), np.int64), np.zeros((room, 4, 4), complex), np.zeros(room, bool)
    singles, last = np.tile(np.eye(2, dtype=complex), (wires, 1, 1)), np.full(wires + 1, -1)
    odd_hadamards = _fuse(*gates, _Open(*made, singles, last))
    factor = phase_factor(circuit.phase) * 0.5 ** (odd_hadamards / 2)  # type: ignore[arg-type]
    count, places = last[-1] + 1, [bit.bit_length() - 1 for bit in bits[: circuit.wires]]
    return Blocks(wires, made[0][:count], made[1][:count], made[2][:count], places, factor)


class _Open(NamedTuple):
    """`singles` wait on each wire. `last` has each wire's last block, and then the last of all."""

    masks: Words
    matrices: Matrices
    is_dense: NDArray[np.bool_]
    singles: Matrices
    last: Words


@kernel(interpretable=True)
def _fuse(kinds: Words, masks: Words, arguments: NDArray[np.float64], blocks: _Open) -> int:
    """Every second Hadamard of a wire has the factor of both, so Cliffords stay exact. Returns how many lack theirs."""
    odd = 0
    for i in range(len(kinds)):
        kind, mask, wire = kinds[i], masks[i], lowest_one(masks[i])
        single, turns = blocks.singles[wire], int(arguments[i]) & 3 if kind != RZ else 0
        high = cmath.exp(0.5j * arguments[i]) if kind == RZ else (1j if turns & 1 else 1 + 0j) * (1 - (turns & 2))
        low = high.conjugate() if kind == RZ else 1 + 0j
        if kind == H:
            scale = 0.5 if odd & mask else 1.0
            odd ^= mask
            for j in range(2):
                single[0, j], single[1, j] = (
                    scale * (single[0, j] + single[1, j]),
                    scale * (single[0, j] - single[1, j]),
                )
        elif count_ones(mask) == 1:
            for j in range(2):
                single[0, j], single[1, j] = low * single[0, j], high * single[1, j]
        else:
            matrix = blocks.matrices[_block_for(blocks, mask)]
            for row in range(4):
                factor = (-1 + 0j if row == 3 else low) if kind == CZ else high if count_ones(row) == 1 else low
                for j in range(4):
                    matrix[row, j] *= factor
    for wire in range(len(blocks.singles)):
        _settle(blocks, wire)
    return count_ones(odd)


@helper
def _block_for(blocks: _Open, mask: int) -> int:
    """The block that a diagonal gate on two or more wires is to join, with all that waited on them before it."""
    first, second = lowest_one(mask), lowest_one(mask & mask - 1)
    if count_ones(mask) > 2:  # A single that is diagonal may wait on.
        for wire in range(len(blocks.singles)):
            if mask >> wire & 1 and _is_mixing(blocks, wire):
                _settle(blocks, wire)
        return _new_block(blocks, mask, 0)
    block = blocks.last[first]
    if block < 0 or block != blocks.last[second] or blocks.masks[block, 0] | blocks.masks[block, 1] != mask:
        for wire in (first, second):
            if blocks.last[wire] >= 0 and blocks.is_dense[blocks.last[wire]]:
                _absorb(blocks, wire)
        block = _new_block(blocks, 1 << first, 1 << second)
    _absorb(blocks, first)
    _absorb(blocks, second)
    return block


@helper
def _is_mixing(blocks: _Open, wire: int) -> bool:
    return blocks.singles[wire, 0, 1] != 0 or blocks.singles[wire, 1, 0] != 0


@helper
def _settle(blocks: _Open, wire: int) -> None:
    """Put a wire's single into its last block, or else into a new one with any other wire."""
    if blocks.last[wire] < 0 or not blocks.masks[blocks.last[wire], 1]:
        _new_block(blocks, 1 << wire, 1 << (wire - 1 if wire else 1))
    _absorb(blocks, wire)


@helper
def _new_block(blocks: _Open, first: int, second: int) -> int:
    block = blocks.last[len(blocks.singles)] + 1
    blocks.masks[block, 0], blocks.masks[block, 1] = first, second
    for wire in range(len(blocks.singles) + 1):
        if (first | second) >> wire & 1 or wire == len(blocks.singles):
            blocks.last[wire] = block
    for i in range(4):
        blocks.matrices[block, i, i] = 1
    return block


@helper
def _absorb(blocks: _Open, wire: int) -> None:
    block, single = blocks.last[wire], blocks.singles[wire]
    matrix, step = blocks.matrices[block], 1 if blocks.masks[block, 0] == 1 << wire else 2
    blocks.is_dense[block] |= _is_mixing(blocks, wire)
    for row in (0, 3 - step):
        for j in range(4):
            low, high = matrix[row, j], matrix[row + step, j]
            matrix[row, j] = single[0, 0] * low + single[0, 1] * high
            matrix[row + step, j] = single[1, 0] * low + single[1, 1] * high
    single[0, 0], single[0, 1], single[1, 0], single[1, 1] = 1, 0, 0, 1
