"""Where each table lives in one block of memory that is allocated once."""

import bisect
from collections.abc import Mapping
from dataclasses import dataclass

from gpurw.program.steps import SMALL_MERGE_BITS, Program, Step

_MOST_PIECES = 16
_MOST_LANES = 128
_BOOKKEEPING_BYTES = 4
"""For each table and batch member, its power of two."""


@dataclass(frozen=True)
class Layout:
    """Offsets in entries. The constant tables fill one region; the others a second, where offsets are per batch member.

    A table that varies is contiguous, of shape (batch, 2^bits), at `constant_entries + batch * offset`.
    """

    offsets: tuple[int, ...]
    constant_entries: int
    varying_entries: int

    def aligned(self) -> "Layout":
        """With the second region on a cache line too."""
        return Layout(self.offsets, _aligned(self.constant_entries), self.varying_entries)

    def entries(self, batch: int) -> int:
        return self.constant_entries + batch * self.varying_entries

    def peak_bytes(self, itemsize: int, batch: int = 1) -> int:
        return itemsize * self.entries(batch) + _BOOKKEEPING_BYTES * len(self.offsets) * batch


def _aligned(entries: int) -> int:
    """So that large tables start on cache lines."""
    return -(-entries // 16) * 16


def lay_out(program: Program, homes: Mapping[int, int] | None = None) -> Layout:
    """`homes` has the tables that are made in place, each with the first table to have had that memory."""
    offsets, homes = [0] * len(program.bits), homes or {}
    sizes = []
    for varies, steps in enumerate((program.steps[: program.constant_steps], program.steps[program.constant_steps :])):
        leaves = [leaf for leaf in range(program.leaves) if program.varies[leaf] == varies]
        for position, leaf in enumerate(leaves):
            offsets[leaf] = 2 * position
        end = 2 * len(leaves)
        if varies and (
            program.results or program.stops_at_results
        ):  # The results are side by side, to be fetched at once.
            for table in program.results:
                offsets[table], end = end, end + 2
            offsets[program.leaves] = _aligned(end)
            end = _aligned(end) + (1 << program.bits[program.leaves])
        sizes.append(_place(program, steps, offsets, end, homes))
    for table, home in homes.items():
        offsets[table] = offsets[home]
    return Layout(tuple(offsets), *sizes)


def _place(program: Program, steps: tuple[Step, ...], offsets: list[int], start: int, homes: Mapping[int, int]) -> int:
    """Give the targets of `steps` offsets from `start` on, and return the end. Tables alive together do not overlap.

    Largest first, each at the lowest free offset: sizes are powers of two, so this leaves little unused.
    """
    last_read = {source: time for time, step in enumerate(steps) for source in step.sources}
    for step in steps if program.stages else ():  # A table that a later stage reads is kept.
        last_read.update((own, len(steps)) for own in step.sources if program.stages[own] < program.stages[step.target])
    by_size: dict[int, list[tuple[int, int, int]]] = {}
    placed = {*program.results, *homes}
    last_tenant = {homes[step.target]: step.target for step in steps if step.target in homes}
    for time, step in enumerate(steps):
        if step.target in placed:
            continue
        by_size.setdefault(program.bits[step.target], []).append(
            (time, last_read.get(last_tenant.get(step.target, step.target), len(steps)), step.target)
        )
    start = _aligned(start)
    lanes: list[tuple[int, list[int], list[int]]] = []  # a range of memory: its offset, and the lifetimes in it
    size, end = 0, start
    for bits in sorted(by_size, reverse=True):
        # Split the lanes down to this size. Their number is bounded, which wastes room only on much smaller tables.
        pieces = min(size >> bits, _MOST_PIECES)
        if bits <= SMALL_MERGE_BITS:
            # A GPU runs each batch member's small merges without waiting for the others'. A member's part of a lane
            # must then be the same for every table in it, so these lanes hold tables of one size only.
            lanes = []
        elif lanes and len(lanes) * pieces <= _MOST_LANES:
            lanes = [(offset + (i << bits), born[:], dead[:]) for offset, born, dead in lanes for i in range(pieces)]
        size = 1 << bits
        for birth, death, table in by_size[bits]:
            for offset, born, dead in lanes[:_MOST_LANES] + lanes[-8:]:  # noqa: B007
                after = bisect.bisect_left(dead, birth)
                if after == len(born) or born[after] > death:
                    break
            else:
                offset, born, dead, after = end, [], [], 0
                lanes.append((offset, born, dead))
                end += size
            born.insert(after, birth)
            dead.insert(after, death)
            offsets[table] = offset
    return end
