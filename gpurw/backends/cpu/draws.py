"""What every way of drawing shots on the CPU does: frames for a block, and at each leaf a draw for eight survivors."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpurw.backends.cpu.eights import everywhere, is_below, load, where
from gpurw.backends.cpu.frames import random_word, run_tape, uniform, write_packed
from gpurw.backends.shot_engine import BLOCK, WORDS, Bytes, Drawn, ShotLoad, ShotWork
from gpurw.compiling.kernels import inlined, kernel
from gpurw.gf2.words import count_ones, lowest_one, word_at
from gpurw.program.frame_tape import DRAW_FAULT
from gpurw.program.sweep import Words

Reals = NDArray[Any]
LANES = 8
DRAWS = 64
"""The place of eight random numbers in a kernel's working memory."""
_BELOW_ONE = 1 - 2.0**-23
"""In single precision a draw may round up to 1, and would then choose an outcome that is all but impossible."""
_NANOSECONDS = {"member": 0.7, "operation": 0.01, "fault": 40.0, "shot": 5.0}
"""For one shot on one Zen 3 core, set by hand from runs on cultivation and on coherent surface codes."""
_CACHED_BYTES, _SLOWEST = 1 << 19, 4.0


class Block(NamedTuple):
    """The state of `BLOCK` shots."""

    rows: Words  # those of the frame tape
    row_bytes: Bytes  # the same memory
    accepted: Words  # a bit for each shot
    shots: Words  # the accepted ones, and then eight to spare
    keys: Words  # of the random numbers of each of those


class Results(NamedTuple):
    ranges: Words  # the start and the length of two ranges of the outputs
    packed: tuple[Bytes, Bytes]
    counts: Words  # the accepted shots so far, and the errors among them


@inlined
def _gathered(rows: Words, row: int, shots: Words, first: int) -> int:
    """A row's bits for eight of the listed shots."""
    shot, bits = word_at(shots, first), 0
    if word_at(shots, first + 7) == shot + 7 and shot & 63 <= 56:
        return word_at(rows, WORDS * row + (shot >> 6)) >> (shot & 63) & 255
    for lane in range(LANES):
        shot = word_at(shots, first + lane)
        bits |= (word_at(rows, WORDS * row + (shot >> 6)) >> (shot & 63) & 1) << lane
    return bits


@inlined
def half_angle(work: ShotWork, block: Block, first: int, leaf: int, bits: Words, memory: Reals) -> tuple[Any, Any]:
    """Its cosine and sine, for eight shots from `block.shots[first]` on.

    `bits[2 * k]` has those that moved at leaf k, and the next word gets those whose angle the moves have reversed.
    """
    parents, starts, sources = work.reversals
    reversed_ = word_at(bits, 2 * word_at(parents, leaf) + 1) if word_at(parents, leaf) >= 0 else 0
    for source in range(word_at(starts, leaf), word_at(starts, leaf + 1)):
        reversed_ ^= word_at(bits, 2 * word_at(sources, source))
    bits[np.uint64(2 * leaf + 1)], zero = reversed_, everywhere(memory, 0)
    cosine, sine = everywhere(memory, 1), zero
    for member in range(word_at(work.first_members, leaf), word_at(work.first_members, leaf + 1)):
        own_cosine = everywhere(memory, word_at(work.half_angles, 2 * member))
        own_sine = everywhere(memory, word_at(work.half_angles, 2 * member + 1))
        is_reversed = _gathered(block.rows, work.tape.first_member + member, block.shots, first) ^ reversed_
        own_sine = where(is_reversed, zero - own_sine, own_sine)
        cosine, sine = cosine * own_cosine - sine * own_sine, sine * own_cosine + cosine * own_sine
    return cosine, sine


@inlined
def chances(cosine: Any, sine: Any, at_zero: tuple[Any, Any], at_one: tuple[Any, Any]) -> tuple[Any, Any]:
    """Of staying and of moving, up to a factor, from the real and imaginary parts of the two amplitudes."""
    (a, b), (c, d) = at_zero, at_one
    stay_real, stay_imaginary = cosine * a + sine * d, cosine * b - sine * c
    move_real, move_imaginary = cosine * c + sine * b, cosine * d - sine * a
    return (
        stay_real * stay_real + stay_imaginary * stay_imaginary,
        move_real * move_real + move_imaginary * move_imaginary,
    )


@inlined
def drawn_moves(block: Block, first: int, leaf: int, stay: Any, move: Any, memory: Reals) -> int:
    """A bit for each of eight shots."""
    for lane in range(LANES):
        memory[DRAWS + lane] = uniform(word_at(block.keys, first + lane), leaf)
    draw = load(memory, DRAWS)
    draw = where(is_below(draw, everywhere(memory, 1)), draw, everywhere(memory, _BELOW_ONE))
    return is_below(draw * (stay + move), move) | 255 ^ is_below(everywhere(memory, 0), stay)


@inlined
def record_moves(work: ShotWork, block: Block, first: int, leaf: int, moved: int) -> None:
    while moved:
        shot = word_at(block.shots, first + lowest_one(moved))
        block.rows[np.uint64(WORDS * (work.tape.first_move + leaf) + (shot >> 6))] |= 1 << (shot & 63)
        moved &= moved - 1


@inlined
def _keep_quiet(block: Block, listed: Words) -> int:
    """Reject the shots that have a 1 in any listed row, and count those that are left."""
    left = 0
    for word in range(WORDS):
        for row in listed:
            block.accepted[word] &= ~word_at(block.rows, WORDS * row + word)
        left += count_ones(block.accepted[word])
    return left


@kernel
def begin_block(work: ShotWork, block: Block, start: int, first: int, stop: int) -> int:
    """Make the frames of the shots from `start` on. List and count those from `first` to `stop` that need moves."""
    block.rows[:], block.accepted[:] = 0, -1
    for outside in (range(start, first), range(stop, start + BLOCK)):
        for shot in outside:
            block.accepted[shot - start >> 6] &= ~(1 << (shot & 63))
    run_tape(block.rows, work.tape.before, work.tape.targets, work.faults, random_word(work.key, ~start))
    if not _keep_quiet(block, work.selection.early) or not work.tape.leaves:
        return 0
    count = 0
    for shot in range(BLOCK):
        block.shots[count] = shot
        count += block.accepted[shot >> 6] >> (shot & 63) & 1
    for place in range(count + LANES):
        block.shots[place] *= place < count
        block.keys[place] = random_word(work.key, start + block.shots[place])
    return count


@kernel
def end_block(work: ShotWork, block: Block, results: Results, has_moves: bool) -> None:
    if has_moves:
        run_tape(block.rows, work.tape.after, work.tape.targets, work.faults, 0)
    count = _keep_quiet(block, work.selection.late)
    for which in range(2):
        first, length = results.ranges[which]
        write_packed(block.row_bytes, first, length, block.accepted, results.packed[which], results.counts[0])
    results.counts[0] += count
    results.counts[1] += count - _keep_quiet(block, work.selection.errors)


def drawn_by(
    fill: Callable[[ShotWork, Block, Results, int, int], None], work: ShotWork, ranges: tuple[range, range], first: int,
    stop: int,
) -> Drawn:  # fmt: skip
    """`fill` goes through the blocks of the shots from `first` to `stop`."""
    rows, (shots, keys) = np.empty(WORDS * work.tape.rows, np.int64), np.zeros((2, BLOCK + LANES), np.int64)
    one, other = (np.empty((stop - first, -(-len(each) // 8)), np.uint8) for each in ranges)
    results = Results(np.array([(each.start, len(each)) for each in ranges]), (one, other), np.zeros(2, np.int64))
    fill(work, Block(rows, rows.view(np.uint8), np.empty(WORDS, np.int64), shots, keys), results, first, stop)
    accepted, errors = results.counts.tolist()
    return Drawn(accepted, errors, (one[:accepted], other[:accepted]))


def block_by_block(
    move: Callable[[ShotWork, Block, int], None], work: ShotWork, block: Block, results: Results, first: int, stop: int
) -> None:
    """For `drawn_by`. `move` records the moves of so many of a block's listed shots."""
    for start in range(first - first % BLOCK, stop, BLOCK):
        if count := begin_block(work, block, start, first, stop):
            move(work, block, count)
        end_block(work, block, results, count > 0)


def slowness_of(table_bytes: int) -> float:
    """By how much lanes slow down as tables of this size leave the caches. Fitted on widths from 10 to 21."""
    return min(max(math.sqrt(table_bytes / _CACHED_BYTES), 1.0), _SLOWEST)


def frame_bytes(load: ShotLoad) -> int:
    return 8 * WORDS * load.tape.rows


def frame_seconds(load: ShotLoad) -> float:
    """Of one shot on one core."""
    tape = load.tape
    counts = {
        "member": tape.first_move - tape.first_member,
        "operation": len(tape.before) + len(tape.after),
        "fault": np.minimum(load.faults.rates, 1)[tape.before[tape.before[:, 0] == DRAW_FAULT, 1]].sum(),
        "shot": 1,
    }
    return 1e-9 * float(sum(_NANOSECONDS[name] * count for name, count in counts.items()))
