"""Expectations of Pauli strings by a sweep over the state, and their derivatives by a sweep back, in double precision.

The way back undoes each rotation on the state and on H times the state, so it keeps no state in between.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpurw.backends.cpu.simd import add, gather_four, load_four, scatter_four, store, times_parts, times_real
from gpurw.backends.cpu.team import Team, aligned
from gpurw.backends.cpu.tools import PATTERN_ENTRIES, Entries, Words, fill_patterns, times_pattern
from gpurw.compiling.kernels import helper, inlined, kernel
from gpurw.gf2.words import count_ones, highest_one
from gpurw.program.rotations import ENTRIES, FLIPS, SIGNS, TURNS, Rotations

Reals = NDArray[np.float64]

BYTES_AN_ENTRY = 48
"""The state, a copy of it, and H times it."""
_NANOSECONDS_AN_ENTRY, _NANOSECONDS_A_PAULI = 1.0, 30.0
_CACHED_ENTRIES, _SLOWER_UNCACHED = 1 << 19, 2.0
"""Measured on 8 to 20 qubits, on one core of the machine that the CPU's costs describe."""
_MOST_BYTES_OF_THREADS = 1 << 26
_BLOCK = 1024
"""Sums go in blocks of this many entries, so that their rounding does not grow with the state."""


def sweep_seconds(rotations: Rotations) -> float:
    """For the values of one row."""
    each = _NANOSECONDS_AN_ENTRY * (_SLOWER_UNCACHED if rotations.entries > _CACHED_ENTRIES else 1)
    return 1e-9 * (each * rotations.work() + _NANOSECONDS_A_PAULI * (len(rotations.axes) + len(rotations.strings)))


def run_rotations(rotations: Rotations, angles: Reals, weights: Reals, team: Team, memory: int | None) -> Any:
    """For angles (rows, axes) and weights (sums, strings): means (rows, strings), and slopes (rows, sums, axes)."""
    rows, size = len(angles), rotations.entries
    means, slopes = np.zeros((rows, len(rotations.strings))), np.zeros((rows, len(weights), len(rotations.axes)))
    given = rotations.axes, rotations.strings, np.ascontiguousarray(angles, float), np.array(weights, float, order="C")

    def run(part: int, parts: int) -> None:
        states, patterns = aligned(3 * size, complex).reshape(3, size), np.zeros(PATTERN_ENTRIES + 4, complex)
        _sweep_rows(*given, states, patterns, means, slopes, part, parts)

    room = min(memory or _MOST_BYTES_OF_THREADS, _MOST_BYTES_OF_THREADS) // (BYTES_AN_ENTRY * size)
    team.share(run, max(1, min(rows, room, team.parts_for(rows * rotations.work()))))
    return means, slopes


@kernel(interpretable=True)
def _sweep_rows(
    axes: Words, strings: Words, angles: Reals, weights: Reals, states: Entries, patterns: Entries, means: Reals,
    slopes: Reals, part: int, parts: int,
) -> None:  # fmt: skip
    """Fill this part's rows of `means` and `slopes`. `patterns` has room for one vector more than the patterns."""
    state, copy, pushed = states[0], states[1], states[2]
    fill_patterns(patterns, 1.0, 0)
    for row in range(part, len(angles), parts):
        for i in range(len(state)):
            state[i] = 0
        state[0] = 1
        for i in range(len(axes)):
            _rotate(state, axes[i], angles[row, i], patterns)
        for i in range(len(strings)):
            means[row, i] = _overlap(state, state, strings[i], 0, patterns)
        for total in range(len(weights)):
            for i in range(len(state)):
                copy[i], pushed[i] = state[i], 0
            for i in range(len(strings)):
                _add_string(state, strings[i], weights[total, i], pushed, patterns)
            for i in range(len(axes) - 1, -1, -1):  # The slope is Im <H state| axis |state>.
                slopes[row, total, i] = _overlap(pushed, copy, axes[i], 3, patterns)
                _rotate(copy, axes[i], -angles[row, i], patterns)
                _rotate(pushed, axes[i], -angles[row, i], patterns)


@inlined
def _phased(four: Any, at: int, signs: int, turns: int, patterns: Entries) -> Any:
    """The four entries from `at` on, each times i^turns and its sign."""
    return times_pattern(four, patterns, 4 * (turns + 2 * count_ones(at & signs)) + (signs & 3))


@helper
def _rotate(state: Entries, axis: Words, angle: float, patterns: Entries) -> None:
    """By cos(angle / 2) - i sin(angle / 2) axis. A vector is done together with the one that the axis swaps it for."""
    size, flips, signs, turns = axis[ENTRIES], axis[FLIPS], axis[SIGNS], axis[TURNS] + 3
    cosine, sine, turns_back = math.cos(angle / 2), math.sin(angle / 2), turns + 2 * count_ones(signs & flips)
    at, skipped = 0, 1 << highest_one(flips | 1) | 3
    while at < size:
        own, other = load_four(state, at), gather_four(state, at ^ flips, 1, 2)
        new_other = add(times_real(other, cosine), times_real(_phased(own, at, signs, turns_back, patterns), sine))
        scatter_four(state, at ^ flips, 1, 2, new_other)
        store(state, at, add(times_real(own, cosine), times_real(_phased(other, at, signs, turns, patterns), sine)))
        at = ((at | skipped) + 1) & ~skipped


@helper
def _overlap(left: Entries, right: Entries, pauli: Words, more_turns: int, patterns: Entries) -> float:
    """The real part of i^more_turns <left| pauli |right>."""
    size, flips, signs, turns = pauli[ENTRIES], pauli[FLIPS], pauli[SIGNS], pauli[TURNS] + more_turns
    total = 0.0
    for start in range(0, size, _BLOCK):
        block = times_real(load_four(patterns, 0), 0.0)
        for at in range(start, start + _BLOCK if size > _BLOCK else size, 4):
            moved = _phased(gather_four(right, at ^ flips, 1, 2), at, signs, turns, patterns)
            block = add(block, times_parts(load_four(left, at), moved))
        store(patterns, PATTERN_ENTRIES, block)
        for lane in range(PATTERN_ENTRIES, PATTERN_ENTRIES + 4):
            total += patterns[lane].real + patterns[lane].imag
    return total


@helper
def _add_string(state: Entries, string: Words, weight: float, total: Entries, patterns: Entries) -> None:
    flips, signs, turns = string[FLIPS], string[SIGNS], string[TURNS]
    for at in range(0, string[ENTRIES] if weight else 0, 4):
        moved = _phased(gather_four(state, at ^ flips, 1, 2), at, signs, turns, patterns)
        store(total, at, add(load_four(total, at), times_real(moved, weight)))
