"""Rotations about Paulis that act on |0...0>, as integers for a sweep over the state.

The state stays within the span of the rotations' X parts. Each of those that is new adds one bit to its index, so it
has 2^rank entries, however many qubits there are, and fewer while the first rotations run.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpurw.gf2.linear import Span, parities, parity
from gpurw.gf2.pauli import Pauli

ENTRIES, FLIPS, SIGNS, TURNS = range(4)
"""The columns of a Pauli: on the first ENTRIES of a state, it gives i^TURNS (-1)^(SIGNS.a) state[a ^ FLIPS] at a."""
_FEWEST_ENTRIES = 4
"""One vector."""


class Rotations(NamedTuple):
    """A string that takes the state out of its span has no entries, and so the expectation 0."""

    axes: NDArray[np.int64]
    strings: NDArray[np.int64]
    entries: int

    def work(self) -> int:
        """The entries that the rotations and the strings pass over."""
        return int(self.axes[:, ENTRIES].sum() + self.strings[:, ENTRIES].sum())


def lower_rotations(axes: Sequence[Pauli], strings: Sequence[Pauli], most_bits: int) -> Rotations | None:
    """None if the index would have more than `most_bits`."""
    span, basis, sizes = Span(), list[int](), []
    for axis in axes:
        if span.add(axis.x, 1 << len(basis))[0]:
            basis.append(axis.x)
        if len(basis) > most_bits:
            return None
        sizes.append(max(_FEWEST_ENTRIES, 1 << len(basis)))
    entries = max(sizes, default=_FEWEST_ENTRIES)

    def row(pauli: Pauli, size: int) -> tuple[int, int, int, int]:
        outside, flips = span.reduce(pauli.x)
        signs = parities(pauli.z, basis)
        return 0 if outside else size, flips, signs, pauli.phase + 2 * parity(signs & flips)

    rows = list(map(row, axes, sizes)), [row(string, entries) for string in strings]
    return Rotations(np.array(rows[0], np.int64).reshape(-1, 4), np.array(rows[1], np.int64).reshape(-1, 4), entries)
