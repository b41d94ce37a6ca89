"""A channel in the doubled graph: a table of weights on a few bits, and the rotations whose product is that table.

Seen from the outputs, a channel takes the Pauli a to a sum over d of a weight times a times d. The graph already has
the bits of a, as parities of its rotations and outputs. Each bit of d is a new vertex that puts its Pauli on one copy.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpurw.diagram.transfers import ROUNDING, Channel
from gpurw.gf2.linear import Span, sums_of

Terms = list[tuple[int, float]]
"""Sets of bits, each with the angle of a rotation about their parity."""
_X_BITS = 0x5555


class WeightTable(NamedTuple):
    """It is `norm` times a state that rotations prepare, so it may hold zeros, and loses no digits.

    Its bits are those of a, and then those of d. Bit j is turned about Y by `turns[j]`, whose parities are of earlier
    bits. The `phases` come last.
    """

    changes: list[int]  # the Pauli for each bit of d, which stands for X^x Z^z
    norm: complex
    turns: list[Terms]
    phases: Terms


@functools.lru_cache(maxsize=1024)
def weight_table(channel: Channel, seen: tuple[int, ...]) -> WeightTable:
    """`seen` are the Paulis for the bits of a, so that the table has only what the outputs can tell."""
    transfer, paulis = channel.transfer(), np.array(sums_of(seen))
    rows, columns = np.nonzero(abs(transfer[paulis]) > ROUNDING)
    changes = Span().extend(sorted(set((paulis[rows] ^ columns).tolist())))
    a, d = paulis[None, :], np.array(sums_of(changes))[:, None]
    # A Hermitian Pauli is X^x Z^z times i for each Y, and Z^z meets d's X^x on its way past.
    signs = 1.0 - 2 * (np.bitwise_count(a >> 1 & d & _X_BITS) & 1)
    quarters = _count_of_ys(a ^ d) - _count_of_ys(a)
    weights = (transfer[a, a ^ d] * signs).ravel()
    phases = _parity_terms(quarters.ravel() * -math.pi)
    constant = sum(angle for bits, angle in phases if not bits)
    norm = float(np.linalg.norm(weights)) * np.exp(-0.5j * constant)
    return WeightTable(changes, complex(norm), _turns_of(weights), [term for term in phases if term[0]])


def _count_of_ys(paulis: NDArray[np.int64]) -> NDArray[np.int64]:
    return np.bitwise_count(paulis >> 1 & paulis & _X_BITS).astype(np.int64)


def _turns_of(weights: NDArray[np.float64]) -> list[Terms]:
    """The last bit takes the signs, and each earlier one shares out the lengths of what comes after it."""
    turns = []
    while len(weights) > 1:
        low, high = weights.reshape(2, -1)
        turns.append(_parity_terms(2 * np.arctan2(high, low)))
        weights = np.hypot(low, high)
    return turns[::-1]


def _parity_terms(angles: NDArray[np.float64]) -> Terms:
    """Their Walsh transform: each angle is the sum of the terms, less those whose parity is odd there."""
    for bit in range(len(angles).bit_length() - 1):
        low, high = angles.reshape(-1, 2, 1 << bit).transpose(1, 0, 2)
        angles = np.stack([low + high, low - high], axis=1).ravel() / 2
    return [(bits, angle) for bits, angle in enumerate(angles.tolist()) if abs(angle) > ROUNDING]
