"""Run a sweep over a density matrix, in double precision. Each block is one product of real matrices."""

from typing import Any

import numpy as np

from gpurw.program.density import Blocks, DensitySweep

BYTES_AN_ENTRY = 24
"""The state, its copy with the block's wires in front, and the product."""
_SECONDS_A_BLOCK, _SECONDS_AN_ENTRY = 2.5e-5, 1.6e-9
"""Measured on Fourier transforms of 3 to 11 qubits."""
_START, _TRACE = np.array([[1.0], [0], [1], [0]]), np.array([[1.0, 0, 0, 0]])
"""A qubit in 0 is I + Z, over 2."""


def density_seconds(sweep: DensitySweep) -> float:
    return _SECONDS_A_BLOCK * len(sweep.blocks) + _SECONDS_AN_ENTRY * sweep.entries


def run_density(blocks: Blocks, sweep: DensitySweep) -> Any:
    """The result has an axis for each of the sweep's `ends`, in their order."""
    last = {wire: block for block in sweep.blocks for wire in blocks.wires[block]}
    state, axes = np.ones(()), list[int]()  # The wires that were used last come first, so the rest stay in long runs.
    for block in sweep.blocks:
        wires, matrix, lengths = blocks.wires[block][::-1], blocks.transfers[block], []
        columns = len(matrix)
        for place, wire in enumerate(wires):
            later = 4 ** (len(wires) - 1 - place)
            if wire not in axes:
                matrix, columns = _START.T @ matrix.reshape(-1, 4, later), columns // 4
            end = sweep.ends.get(wire, _TRACE) if last[wire] == block else None
            if end is not None:
                matrix = end @ matrix.reshape(-1, 4, later * columns)
            lengths.append(4 if end is None else len(end))
        front = [axes.index(wire) for wire in wires if wire in axes]
        rest = [axis for axis in range(len(axes)) if axis not in front]
        kept = [(wire, length) for wire, length in zip(wires, lengths, strict=True) if length > 1]
        shape = [*(length for _, length in kept), *(state.shape[axis] for axis in rest)]
        state = (matrix.reshape(-1, columns) @ state.transpose(front + rest).reshape(columns, -1)).reshape(shape)
        axes = [*(wire for wire, _ in kept), *(axes[axis] for axis in rest)]
    return state.transpose([axes.index(wire) for wire in sweep.ends if wire in axes])
