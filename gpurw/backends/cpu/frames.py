"""The Pauli frames of a block of shots. A row is `WORDS` words, with a bit for each shot.

Every random number is a hash of the seed and of what it is for, so a shot does not depend on who draws it.
"""

import math

import numpy as np

from gpurw.backends.shot_engine import BLOCK, WORDS, Bytes
from gpurw.compiling.kernels import helper, inlined
from gpurw.gf2.words import MIXER
from gpurw.program.frame_tape import ADD, INVERT, RANDOMISE, FaultTable
from gpurw.program.sweep import Words


@inlined
def _shifted(word: int, places: int) -> int:
    """Without its sign."""
    return word >> places & (1 << 64 - places) - 1


@inlined
def random_word(key: int, number: int) -> int:
    """SplitMix64's mixing, with its two constants as signed words."""
    word = key ^ number * MIXER
    word = (word ^ _shifted(word, 30)) * -0x40A7B892E31B1A47
    word = (word ^ _shifted(word, 27)) * -0x6B2FB644ECCEEE15
    return word ^ _shifted(word, 31)


@inlined
def uniform(key: int, number: int) -> float:
    """From 0 up to 1, without it."""
    return _shifted(random_word(key, number), 11) * 2.0**-53


@helper
def run_tape(rows: Words, operations: Words, targets: Words, faults: FaultTable, key: int) -> None:
    """Faults come by one clock, whose waits are exponential, and which each chance of a fault runs down by its rate."""
    drawn, wait = 1, -math.log(1 - uniform(key, 0))
    for step in range(len(operations)):
        kind, first, second = operations[step, 0], operations[step, 1], operations[step, 2]
        own, other = np.uint64(WORDS * first), np.uint64(WORDS * second)
        if kind == ADD:
            for word in range(np.uint64(WORDS)):
                rows[own + word] ^= rows[other + word]
        elif kind == INVERT:
            for word in range(np.uint64(WORDS)):
                rows[own + word] ^= -1
        elif kind == RANDOMISE:
            for word in range(np.uint64(WORDS)):
                rows[own + word], drawn = random_word(key, drawn), drawn + 1
        else:
            rate, shot = faults.rates[first], 0
            while wait < rate * (BLOCK - shot):
                shot = min(shot + int(wait / rate), BLOCK - 1)
                outcome, chance = faults.first_outcomes[first], uniform(key, drawn)
                while chance >= faults.cumulative[outcome]:
                    outcome += 1
                for flip in range(faults.first_flips[outcome], faults.first_flips[outcome + 1]):
                    rows[WORDS * targets[second + faults.flips[flip]] + (shot >> 6)] ^= 1 << (shot & 63)
                shot, wait, drawn = shot + 1, -math.log(1 - uniform(key, drawn + 1)), drawn + 2
            wait -= rate * (BLOCK - shot)


@inlined
def _transposed(square: int) -> int:
    """Of 8 by 8 bits, with a byte for each row."""
    for places, mask in ((7, 0x00AA00AA00AA00AA), (14, 0x0000CCCC0000CCCC), (28, 0x00000000F0F0F0F0)):
        swapped = (square ^ square >> places) & mask
        square ^= swapped ^ swapped << places
    return square


@helper
def write_packed(row_bytes: Bytes, first: int, count: int, accepted: Words, packed: Bytes, written: int) -> None:
    """The bits of the `accepted` shots in `count` rows from `first` on, as rows of `packed` from `written` on."""
    for group in range(BLOCK // 8 if count else 0):
        wanted, shot = accepted[group >> 3] >> 8 * (group & 7) & 255, written
        for column in range((count + 7) // 8 if wanted else 0):
            square, shot, start = 0, written, 8 * WORDS * (first + 8 * column) + group
            for bit in range(min(8, count - 8 * column)):
                square |= np.int64(row_bytes[np.uint64(start + 8 * WORDS * bit)]) << 8 * bit  # type: ignore[assignment]
            square = _transposed(square)
            for lane in range(8):
                if wanted >> lane & 1:
                    packed[np.uint64(shot), np.uint64(column)] = square >> 8 * lane & 255
                    shot += 1
        written = shot
