"""A bounded store of tables, by the given bits that they depend on, and the kernel that fills it from lanes."""

from typing import NamedTuple

import numpy as np

from gpurw.backends.cpu.lanes import Lines, Numbers, run_steps, write_weights
from gpurw.backends.cpu.tools import Entries, Words
from gpurw.backends.lane_encoding import LINE
from gpurw.compiling.kernels import helper, kernel
from gpurw.gf2.words import mixed

_BUCKETS_A_SLOT = 8
"""A bucket names one slot. Where two keys meet in one, the older is forgotten, which only costs its time."""
_MOST_CREDIT = 8
_STRIP = 64
"""So many lines are moved at a time, which stay in the nearest cache while each lane has its turn."""


class Store(NamedTuple):
    """A slot is reused once the hand has passed it more often than it was asked for, but never in the same round."""

    mask: Words  # the given bits that matter
    keys: Words  # (slots, words)
    buckets: Words  # a slot, or -1
    credits: Words
    rounds: Words  # the last in which each slot was asked for
    hand: Words  # (1,)

    @staticmethod
    def empty(mask: Words, slots: int) -> "Store":
        keys, buckets = np.zeros((slots, len(mask)), np.int64), np.full(_BUCKETS_A_SLOT * slots, -1)
        return Store(mask, keys, buckets, np.zeros(slots, np.int64), np.full(slots, -1), np.zeros(1, np.int64))


def slot_bytes(table_bytes: int, words: int) -> int:
    return table_bytes + 8 * (words + _BUCKETS_A_SLOT + 3)


@kernel
def look_up(store: Store, bits: Words, round_: int, slots: Words, missing: Words) -> int:
    """Give each row of `bits` a slot. Returns how many are new, and lists in `missing` the row that each is for."""
    count = 0
    for row in range(len(bits)):
        key = 0
        for word in range(bits.shape[1]):
            key = mixed(key ^ bits[row, word] & store.mask[word])
        bucket = (key >> 32 & 0xFFFFFFFF) * len(store.buckets) >> 32
        slot = store.buckets[bucket]
        if slot >= 0 and _holds(store, slot, bits, row):
            store.credits[slot] = min(store.credits[slot] + 1, _MOST_CREDIT)
        else:
            slot = store.buckets[bucket] = _free_slot(store, round_)
            for word in range(bits.shape[1]):
                store.keys[slot, word] = bits[row, word] & store.mask[word]
            missing[count] = row
            count += 1
        slots[row], store.rounds[slot] = slot, round_
    return count


@helper
def _holds(store: Store, slot: int, bits: Words, row: int) -> bool:
    difference = 0
    for word in range(bits.shape[1]):
        difference |= store.keys[slot, word] ^ bits[row, word] & store.mask[word]
    return not difference


@helper
def _free_slot(store: Store, round_: int) -> int:
    while True:
        slot = store.hand[0]
        store.hand[0] = (slot + 1) % len(store.credits)
        if store.rounds[slot] != round_:
            if not store.credits[slot]:
                return slot
            store.credits[slot] -= 1


@kernel
def run_section(
    lines: Lines, code: Words, leaves: Words, weights: Numbers, links: Words, kept: Entries, rows: Words
) -> None:
    """Run steps on `weights` (members, leaves, 2) and on kept tables, and keep their result.

    Each of `links` is a table's address, that of its exponents, and its length as it is kept. Member m has it in
    `kept` from `rows[link, m]` on: its exponent, then its real numbers. The last link is the result.
    """
    members, lanes = len(weights), LINE // lines.memory.itemsize
    for first in range(0, members, lanes):
        write_weights(lines, leaves, weights, first)
        for link in range(len(links)):
            is_result = link == len(links) - 1
            if is_result:
                run_steps(lines, code)
            _move(lines, links[link], kept, rows[link], first, is_result)


@helper
def _move(lines: Lines, link: Words, kept: Entries, rows: Words, first: int, keeping: bool) -> None:
    reals, lanes = lines.reals, LINE // lines.memory.itemsize
    table, exponents, length = link[0] // reals.itemsize, link[1] // reals.itemsize, link[2] - 1
    for start in range(0, length, _STRIP):
        for lane in range(lanes):
            row = rows[min(first + lane, len(rows) - 1)]
            at, end = table + lane, min(start + _STRIP, length)
            if keeping:
                kept[row] = reals[exponents + lane]
                for i in range(start, end):
                    kept[np.uint64(row + 1 + i)] = reals[np.uint64(at + i * lanes)]
            else:
                reals[exponents + lane] = kept[row]
                for i in range(start, end):
                    reals[np.uint64(at + i * lanes)] = kept[np.uint64(row + 1 + i)]
