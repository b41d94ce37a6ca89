"""A tour on the CPU: its Program runs as any other does, in lanes or on whole tables, with a draw at each leaf."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from gpurw.backends.cpu import lane_runner, runner
from gpurw.backends.cpu.draws import (
    LANES,
    Block,
    Reals,
    block_by_block,
    chances,
    drawn_by,
    drawn_moves,
    frame_bytes,
    frame_seconds,
    half_angle,
    record_moves,
    slowness_of,
)
from gpurw.backends.cpu.eights import everywhere, load, store, where
from gpurw.backends.cpu.lanes import Lines, run_steps
from gpurw.backends.cpu.lines import write_signs
from gpurw.backends.cpu.speed import COSTS, LANE_COSTS
from gpurw.backends.cpu.team import Team, aligned
from gpurw.backends.lane_encoding import FIRST_FREE_LINE, HEAD, LINE, Places, encode_lanes
from gpurw.backends.shot_engine import BLOCK, Drawer, ShotWork, TourEngine
from gpurw.compiling.kernels import inlined, kernel
from gpurw.decomposition.cost import Costs
from gpurw.gf2.words import word_at
from gpurw.program.sweep import Words
from gpurw.program.tour import Links, LoweredTour

_READ, _WRITTEN, _SCRATCH = 0, 32, 72
"""Places in the draws' memory. A table there is two entries of 16 numbers: eight real parts, then the imaginary."""
_SECONDS_A_LEAF, _SECONDS_A_LANE_STEP = 14e-9, 6e-9
"""For one shot, beyond `Costs`. Set by hand from runs on cultivation and on coherent surface codes."""
_WIDEST_TO_SHARE = 10
_SECONDS_TO_ENCODE_A_MERGE, _SECONDS_A_CALL = 1e-4, 2e-5
"""In Python: once for lanes, and on whole tables for each leaf of each batch."""


@inlined
def _combined(
    matrices: Any, leaf: int, row: int, first: tuple[Any, Any], second: tuple[Any, Any], memory: Reals
) -> Any:
    """A row of the leaf's matrix times two complex numbers."""
    one, other = word_at(matrices, 4 * leaf + 2 * row), word_at(matrices, 4 * leaf + 2 * row + 1)
    a, b = everywhere(memory, one.real), everywhere(memory, one.imag)
    c, d = everywhere(memory, other.real), everywhere(memory, other.imag)
    return (
        a * first[0] - b * first[1] + c * second[0] - d * second[1],
        a * first[1] + b * first[0] + c * second[1] + d * second[0],
    )


@inlined
def _draw(
    work: ShotWork, links: Links, block: Block, first: int, used: int, leaf: int, bits: Words, memory: Reals
) -> None:
    """From the table at `_READ` to the leaf's own at `_WRITTEN`, for `used` shots from `block.shots[first]` on."""
    (cosine, sine), moved, zero = half_angle(work, block, first, leaf, bits, memory), 0, everywhere(memory, 0)
    if word_at(links.is_movable, leaf):
        low, high = (load(memory, _READ), load(memory, _READ + 8)), (load(memory, _READ + 16), load(memory, _READ + 24))
        at_zero = _combined(links.readers, leaf, 0, low, high, memory)
        stay, move = chances(cosine, sine, at_zero, _combined(links.readers, leaf, 1, low, high, memory))
        moved = drawn_moves(block, first, leaf, stay, move, memory)
        record_moves(work, block, first, leaf, moved & (1 << used) - 1)
    bits[np.uint64(2 * leaf)] = moved
    low = where(moved, zero, cosine), where(moved, zero - sine, zero)
    high = where(moved, cosine, zero), where(moved, zero, zero - sine)
    for row in range(2):
        real, imaginary = _combined(links.writers, leaf, row, low, high, memory)
        store(memory, _WRITTEN + 16 * row, real)
        store(memory, _WRITTEN + 16 * row + 8, imaginary)


class _LaneTour(NamedTuple):
    code: Words
    scratch: int
    stops: Words  # for each leaf, the word up to which the code must have run
    reads: Words  # for each leaf, the address of the table that it reads
    writes: Words


@kernel(allocates=True)
def _move_in_lanes(
    tour: _LaneTour, links: Links, entries: Any, reals: Reals, work: ShotWork, block: Block, count: int
) -> None:
    """Each row of `entries` is a whole memory, for as many shots as a line holds."""
    memory, bits = np.zeros(_SCRATCH), np.empty(2 * len(tour.stops), np.int64)
    lanes = LINE // entries.itemsize
    for first in range(0, count, lanes * len(entries)):
        used, at = min(lanes * len(entries), count - first), 0
        for leaf in range(len(tour.stops)):
            read, written = tour.reads[leaf] // reals.itemsize, tour.writes[leaf] // reals.itemsize
            for copy in range(-(-used // lanes)):
                if at < tour.stops[leaf]:
                    run_steps(Lines(entries[copy], reals[copy], tour.scratch), tour.code[at : tour.stops[leaf]])
                for part in range(4):
                    for lane in range(lanes):
                        place = np.uint64(_READ + 8 * part + lanes * copy + lane)
                        memory[place] = reals[np.uint64(copy), np.uint64(read + lanes * part + lane)]
            at = tour.stops[leaf]
            _draw(work, links, block, first, used, leaf, bits, memory)
            for copy in range(len(entries)):
                for part in range(4):
                    for lane in range(lanes):
                        place = np.uint64(_WRITTEN + 8 * part + lanes * copy + lane)
                        reals[np.uint64(copy), np.uint64(written + lanes * part + lane)] = memory[place]


@kernel(allocates=True)
def draw_leaf(
    work: ShotWork, links: Links, block: Block, first: int, leaf: int, bits: Words, read: Any, own: Any
) -> None:
    """From the tables `read` (members, 2) to the leaf's `own`. `bits` has a row for each eight of the members."""
    memory = np.zeros(_SCRATCH)
    for start in range(0, len(own), LANES):
        used = min(LANES, len(own) - start)
        for lane in range(used):
            for x in range(2):
                entry = read[start + lane, x]
                memory[_READ + 16 * x + lane], memory[_READ + 16 * x + 8 + lane] = entry.real, entry.imag
        _draw(work, links, block, first + start, used, leaf, bits[start // LANES], memory)
        for lane in range(used):
            for x in range(2):
                own[start + lane, x] = complex(memory[_WRITTEN + 16 * x + lane], memory[_WRITTEN + 16 * x + 8 + lane])


def new_bits(members: int, leaves: int) -> Words:
    """For `draw_leaf`."""
    return np.empty((-(-members // LANES), 2 * leaves), np.int64)


def drawer_of(move: Callable[[ShotWork, Block, int], None]) -> Drawer:
    return partial(drawn_by, partial(block_by_block, move))


def _in_lanes(lowered: LoweredTour) -> tuple[_LaneTour, Places]:
    program, layout, links = lowered
    if _LaneTour not in program.rewritten:
        encoded, places, ends, at = encode_lanes(program, layout), Places(program, layout), {}, 0
        for step in program.steps:
            ends[step.target] = at = at + int(encoded.code[at + HEAD.length])
        addresses = LINE * np.array(places.tables)
        tour = _LaneTour(
            encoded.code, encoded.scratch, links.stops(ends), addresses[links.reads], encoded.varying_leaves
        )
        program.rewritten[_LaneTour] = tour, places
    return program.rewritten[_LaneTour]


class TourInLanes(TourEngine):
    name = "a tour in lanes"

    @property
    def costs(self) -> Costs:
        return LANE_COSTS[self.load.setup.precision]

    @cached_property
    def seconds(self) -> float:
        overhead = _SECONDS_A_LEAF * len(self.tour.order) + _SECONDS_A_LANE_STEP * len(self.tour.merges)
        return (
            slowness_of(LINE << self.load.route.width) * self.tour.seconds(self.costs)
            + overhead
            + frame_seconds(self.load)
        )

    def seconds_alone(self) -> float:
        return super().seconds_alone() + _SECONDS_TO_ENCODE_A_MERGE * len(self.tour.merges)

    @property
    def _copies(self) -> int:
        """Of the memory. A draw is for eight shots, and two lines can share it while their tables stay in a cache."""
        return LANES * self.load.setup.dtype.itemsize // LINE if self.load.route.width <= _WIDEST_TO_SHARE else 1

    @cached_property
    def worker_bytes(self) -> int:
        return self._copies * lane_runner.table_bytes(*self.lowered[:2], 1) + frame_bytes(self.load)

    def _start(self) -> Drawer:
        (tour, places), dtype = _in_lanes(self.lowered), self.load.setup.dtype
        entries = aligned(self._copies * places.lines * LINE // dtype.itemsize, dtype).reshape(self._copies, -1)
        reals, lanes = entries.view(np.finfo(dtype).dtype), LINE // dtype.itemsize
        for own in reals:
            lines, empty = own.reshape(-1, 2 * lanes), places.tables[len(self.tour.order)]
            lines[:FIRST_FREE_LINE] = lines[empty : empty + 2] = 0
            lines[empty, :lanes] = 1
            write_signs(own)
        return drawer_of(partial(_move_in_lanes, tour, self.lowered.links, entries, reals))


class TourOnTables(TourEngine):
    """Each thread has tables of its own, unless there are too few shots for that, or too little memory."""

    name = "a tour on whole tables"

    @property
    def costs(self) -> Costs:
        return COSTS[self.load.setup.precision]

    @cached_property
    def _team(self) -> int:
        threads = self.load.setup.threads
        return 1 if self.load.shots >= 2 * threads and threads * self.worker_bytes <= self.load.limit else threads

    @property
    def workers(self) -> int:
        return min(super().workers, self.load.setup.threads // self._team)

    @cached_property
    def fewest_shots(self) -> int:  # type: ignore[override]
        """A batch, whose tables stay in a cache."""
        share = math.ceil(self.load.shots / self.load.setup.threads)
        return max(1, min(share, BLOCK, runner.CACHED_ENTRIES >> self.load.route.width + 2))

    @cached_property
    def seconds(self) -> float:
        calls = _SECONDS_A_CALL * len(self.tour.order) / self.fewest_shots
        return self.tour.seconds(self.costs) + calls + frame_seconds(self.load)

    @cached_property
    def worker_bytes(self) -> int:
        return self.table_bytes(self.fewest_shots) + frame_bytes(self.load)

    def _start(self) -> Drawer:
        (program, layout, links), batch, leaves = self.lowered, self.fewest_shots, len(self.tour.order)
        arena = runner.CpuArena(
            program, *runner.prepared(program, layout, self.load.setup), self.load.setup.dtype, batch, Team(self._team)
        )
        bits = new_bits(batch, leaves)

        def move(work: ShotWork, block: Block, count: int) -> None:
            with runner.single_threaded_blas():
                for first in range(0, count, batch):
                    for leaf, read, own in arena.tour(links, min(batch, count - first)):
                        draw_leaf(work, links, block, first, leaf, bits, read, own)

        return drawer_of(move)
