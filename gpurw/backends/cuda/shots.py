"""Shots on the GPU. Frames, random numbers and moves are all made there, and only packed bits and counts come back."""

import math
import threading
from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, TypeAlias

import numpy as np

from gpurw.backends.cuda.devices import require_cupy
from gpurw.backends.cuda.lane_runner import MOST_BLOCKS
from gpurw.backends.cuda.runner import DeviceArena
from gpurw.backends.cuda.shot_encoding import LEAVES_A_WORD, encode_shots
from gpurw.backends.cuda.source import MEMBER_THREADS, Kernels, compiler_options, reported
from gpurw.backends.cuda.speeds import Speeds
from gpurw.backends.shot_engine import BLOCK, Drawer, Drawn, ShotEngine, ShotLoad, ShotWork, SweepEngine, TourEngine
from gpurw.decomposition.cost import Costs

_MOST_SHOTS_AT_ONCE, _MOST_ENTRIES_AT_ONCE = 1 << 22, 1 << 29
"""Frames take a thread for each 64 shots, so that many fill an H100. Tables need no more entries than in any batch."""
_INSTRUCTIONS_A_LEAF, _INSTRUCTIONS_AN_OPERATION = 800, 20
"""From the machine code. An operation on the frames serves 64 shots."""
_LISTED = 0
_one_at_a_time = threading.Lock()
"""The threads of a cluster's worker share its device, and the memory that was planned for it."""
Mover: TypeAlias = Callable[[tuple[Any, ...], Any, Any], None]
"""It records the moves of a chunk, given its first arguments of every kernel, its listed shots and its counts."""


class _OnDevice(ShotEngine):
    piece_seconds, piece_bytes, fewest_shots = 0.25, 1 << 24, BLOCK

    def __init__(self, load: ShotLoad, speeds: Speeds) -> None:
        super().__init__(load)
        self.speeds = speeds

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.load, self.speeds)

    @abstractmethod
    def _moving_bytes(self) -> int: ...

    @abstractmethod
    def _mover(self, cupy: Any, kernels: Kernels) -> tuple[Any, Mover]:
        """With what `encode_shots` needs of the route."""

    @property
    def _leaves(self) -> int:
        return self.load.tape.leaves

    @property
    def _flag_words(self) -> int:
        return max(1, -(-self._leaves // LEAVES_A_WORD))

    @property
    def _bytes_a_block(self) -> int:
        """Its frames, the list of its shots, and their packed outputs."""
        return BLOCK * ((self.load.tape.rows + self.load.tape.first_member) // 8 + 14)

    @cached_property
    def _chunk(self) -> int:
        """The most shots whose frames are held at once. They take at most a quarter of the memory."""
        wanted = math.ceil(min(self.load.shots + BLOCK, _MOST_SHOTS_AT_ONCE) / BLOCK)
        return BLOCK * max(1, int(min(wanted, self.load.limit / 4 / self._bytes_a_block)))

    @property
    def _room(self) -> float:
        """The bytes that the frames leave."""
        return self.load.limit - self._chunk // BLOCK * self._bytes_a_block

    @cached_property
    def worker_bytes(self) -> int:
        return self._chunk // BLOCK * self._bytes_a_block + self._moving_bytes()

    @property
    def workers(self) -> int:
        return min(1, super().workers)

    def total_seconds(self) -> float:
        return self.seconds_alone()

    def _seconds_beside_tables(self) -> float:
        operations = len(self.load.tape.before) + len(self.load.tape.after) + 64
        instructions = _INSTRUCTIONS_A_LEAF * self._leaves + _INSTRUCTIONS_AN_OPERATION * operations / 64
        return instructions / self.speeds.instructions + 24 * operations / 64 / self.speeds.memory_bytes

    def draw(self, work: ShotWork, ranges: tuple[range, range], first: int, stop: int) -> Drawn:
        cupy = require_cupy(self.load.setup.device)
        with _one_at_a_time, reported(), cupy.cuda.Device(self.load.setup.device):
            return super().draw(work, ranges, first, stop)

    def _start(self) -> Drawer:
        cupy = require_cupy(self.load.setup.device)
        kernels = Kernels(cupy, compiler_options(self.load.setup.dtype))
        return partial(self._draw_chunks, cupy, kernels, *self._mover(cupy, kernels))

    def _draw_chunks(
        self, cupy: Any, kernels: Kernels, route: Any, move: Mover, work: ShotWork, ranges: tuple[range, range],
        first: int, stop: int,
    ) -> Drawn:  # fmt: skip
        plan, numbers = map(cupy.asarray, encode_shots(work, route))
        starts = range(first - first % BLOCK, stop, self._chunk)
        most_words = -(-min(self._chunk, stop - starts[0]) // BLOCK) * BLOCK // 64
        rows, accepted = cupy.empty(max(1, work.tape.rows) * most_words, np.int64), cupy.empty(most_words, np.int64)
        listed, counts = cupy.empty(64 * most_words, np.int32), cupy.zeros(3, np.int64)
        parts: tuple[list[Any], ...] = [], []
        for start in starts:
            words = min(most_words, -(-(stop - start) // BLOCK) * BLOCK // 64)
            shots = rows, words, plan, numbers, start
            rows.fill(0)
            counts[_LISTED : _LISTED + 1].fill(0)
            kernels.for_each_member("make_frames", words, *shots, first, stop, accepted, listed, counts)
            move(shots, listed, counts)
            kernels.for_each_member("finish_frames", words, *shots, accepted, counts)
            if any(ranges):
                kept = np.unpackbits(cupy.asnumpy(accepted[:words]).view(np.uint8), bitorder="little").view(bool)
                for own, outputs in zip(parts, ranges, strict=True):
                    own.append(_packed(cupy, kernels, rows, words, outputs)[kept])
        _, total, errors = cupy.asnumpy(counts).tolist()
        one, other = (np.concatenate(own) if own else np.zeros((total, 0), np.uint8) for own in parts)
        return Drawn(total, errors, (one, other))


def _packed(cupy: Any, kernels: Kernels, rows: Any, words: int, outputs: range) -> Any:
    """On the host, with a row of bytes for every shot of the chunk."""
    if not outputs:
        return np.zeros((64 * words, 0), np.uint8)
    packed = cupy.empty((-(-len(outputs) // 32), 64 * words), np.int32)
    kernels.for_each_member("pack_shots", 64 * words, rows, words, outputs.start, len(outputs), packed)
    return np.ascontiguousarray(cupy.asnumpy(packed).T).view(np.uint8)[:, : -(-len(outputs) // 8)]


class SweepOnDevice(_OnDevice, SweepEngine):
    """A thread is a shot, and one launch takes all the shots of a chunk through all the leaves."""

    name = "a sweep"

    @cached_property
    def seconds(self) -> float:
        term = 1e-9 * self.speeds.costs(self.load.setup.precision, in_lanes=True).term
        return term * self.sweep.multiplications() + self._seconds_beside_tables()

    @property
    def _bytes_a_block_of_threads(self) -> int:
        return MEMBER_THREADS * ((2 * self.load.setup.dtype.itemsize << self.sweep.width) + 4 * self._flag_words)

    @property
    def _blocks(self) -> int:
        wanted = min(MOST_BLOCKS, math.ceil(self.load.shots / MEMBER_THREADS))
        return max(1, int(min(wanted, self._room / self._bytes_a_block_of_threads)))

    def _moving_bytes(self) -> int:
        return self._blocks * self._bytes_a_block_of_threads

    def _mover(self, cupy: Any, kernels: Kernels) -> tuple[Any, Mover]:
        blocks, entries = self._blocks, 1 << self.sweep.width
        slabs = cupy.empty(2 * entries * blocks * MEMBER_THREADS, self.load.setup.dtype)
        flags = cupy.empty(self._flag_words * blocks * MEMBER_THREADS, np.int32)

        def move(shots: tuple[Any, ...], listed: Any, counts: Any) -> None:
            kernels.launch("sweep_shots", (blocks, 1), MEMBER_THREADS, slabs, entries, *shots, listed, counts, flags)

        return self.sweep, move


class TourOnDevice(_OnDevice, TourEngine):
    """A batch of shots shares each launch of the Program, and one more for each leaf."""

    name = "a tour on whole tables"

    @property
    def costs(self) -> Costs:
        return self.speeds.costs(self.load.setup.precision)

    @cached_property
    def fewest_shots(self) -> int:  # type: ignore[override]
        """A batch."""
        fitting = self._room / (self.table_bytes(1) + 4 * self._flag_words + 64)
        return max(1, int(min(self.load.shots, self._chunk, fitting, _MOST_ENTRIES_AT_ONCE >> self.load.route.width)))

    @cached_property
    def seconds(self) -> float:
        launches = 1e-9 * self.costs.launch * (len(self.tour.merges) + self._leaves) / self.fewest_shots
        return self.tour.seconds(self.costs._replace(launch=0.0, step=0.0)) + launches + self._seconds_beside_tables()

    def _moving_bytes(self) -> int:
        return self.table_bytes(self.fewest_shots) + (4 * self._flag_words + 64) * self.fewest_shots

    def _mover(self, cupy: Any, kernels: Kernels) -> tuple[Any, Mover]:
        (program, layout, links), batch = self.lowered, self.fewest_shots
        arena = DeviceArena(cupy, program, layout, self.load.setup._replace(batch=batch))
        flags = cupy.empty(self._flag_words * batch, np.int32)

        def move(shots: tuple[Any, ...], listed: Any, counts: Any) -> None:
            count = int(cupy.asnumpy(counts)[_LISTED])
            for first in range(0, count, batch):
                members = min(batch, count - first)
                for leaf, read, own in arena.tour(links, members):
                    kernels.for_each_member(
                        "draw_leaf", members, read, own, *shots, listed, first, members, leaf, flags
                    )

        return links, move
