"""Shots on the CPU: frames for a block at a time, then the sweep for eight of its survivors at a time.

An entry of a table is 16 real numbers: the real parts of eight shots, then their imaginary parts.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpurw.backends.cpu.eights import everywhere, is_below, load, square_root, store, where
from gpurw.backends.cpu.frames import BLOCK, WORDS, Bytes, random_word, run_tape, uniform, write_packed
from gpurw.backends.cpu.team import aligned
from gpurw.backends.engine import DTYPES
from gpurw.gf2.words import count_ones, helper, inlined, kernel, lowest_one, word_at
from gpurw.program import sweep as fields
from gpurw.program.frame_tape import DRAW_FAULT, FaultTable, FrameTape
from gpurw.program.sweep import ENTRY_SHIFT, LEAF_BIT, SIGN_BIT, Sweep, Words

Reals = NDArray[Any]
LANES = 8
_DRAWS, _TABLES = 64, 128
"""Places in the working memory, which starts with the four weights of a step."""
_BELOW_ONE = 1 - 2.0**-23
"""In single precision a draw may round up to 1, and would then choose an outcome that is all but impossible."""
_ENTRY, _WEIGHT = ENTRY_SHIFT - 4, LEAF_BIT | SIGN_BIT
_NANOSECONDS = {"term": 0.7, "leaf": 10.0, "member": 1.0, "operation": 0.02, "fault": 50.0, "shot": 5.0}
"""For one shot on one Zen 3 core, set by hand from runs on cultivation and on coherent surface codes."""


class Selection(NamedTuple):
    """Rows of the outputs: those that reject a shot before the sweep and after it, and those that count an error."""

    early: Words
    late: Words
    errors: Words


class ShotWork(NamedTuple):
    """All that is needed to draw any range of a seed's shots."""

    sweep: Sweep
    tape: FrameTape
    faults: FaultTable
    first_members: Words  # of each leaf
    half_angles: NDArray[np.float64]  # (members, 2): each one's cosine and sine
    selection: Selection
    key: int


class Drawn(NamedTuple):
    accepted: int
    errors: int
    packed: tuple[Bytes, Bytes]  # the accepted shots' bits in two ranges of the outputs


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
def _turned(real: Any, imaginary: Any, turns: int, zero: Any) -> tuple[Any, Any]:
    """Times i^turns."""
    if turns & 1:
        real, imaginary = zero - imaginary, real
    return (zero - real, zero - imaginary) if turns & 2 else (real, imaginary)


@inlined
def _read(memory: Reals, table: int, columns: Words, first: int, bits: int, at_one: int) -> tuple[Any, Any, Any, Any]:
    """The amplitude so far with the leaf at 0, and at 1 but for its turns: real and imaginary parts of each."""
    real = imaginary = other_real = other_imaginary = everywhere(memory, 0)
    term = 0
    for index in range(1, (1 << bits) + 1):
        place, other = table + (term >> _ENTRY), table + ((term ^ at_one) >> _ENTRY)
        real, imaginary = real + load(memory, place), imaginary + load(memory, place + 8)
        sign = everywhere(memory, 1 - ((term ^ at_one) & SIGN_BIT) // (SIGN_BIT // 2))
        other_real = other_real + sign * load(memory, other)
        other_imaginary = other_imaginary + sign * load(memory, other + 8)
        term ^= word_at(columns, first + lowest_one(index))
    return real, imaginary, other_real, other_imaginary


@inlined
def _product(memory: Reals, table: int, term: int) -> tuple[Any, Any]:
    place, weight = table + (term >> _ENTRY), term & _WEIGHT
    a, b, c, d = load(memory, place), load(memory, place + 8), load(memory, weight), load(memory, weight + 8)
    return a * c - b * d, a * d + b * c


@inlined
def _plus_product(real: Any, imaginary: Any, memory: Reals, table: int, term: int) -> tuple[Any, Any]:
    place, weight = table + (term >> _ENTRY), term & _WEIGHT
    a, b, c, d = load(memory, place), load(memory, place + 8), load(memory, weight), load(memory, weight + 8)
    return real + a * c - b * d, imaginary + a * d + b * c


@inlined
def _merge(memory: Reals, table: int, target: int, steps: Words, leaf: int, columns: Words) -> None:
    summed, first, second = (
        steps[leaf, fields.SUMMED_BITS],
        steps[leaf, fields.FIRST_SUMMED],
        steps[leaf, fields.SECOND_SUMMED],
    )
    start, term = steps[leaf, fields.COLUMNS] + steps[leaf, fields.READ_BITS] + 1, 0
    for index in range(1, (1 << steps[leaf, fields.WIDTH]) + 1):
        real, imaginary = _product(memory, table, term)
        if summed:
            real, imaginary = _plus_product(real, imaginary, memory, table, term ^ first)
        if summed > 1:
            real, imaginary = _plus_product(real, imaginary, memory, table, term ^ second)
            real, imaginary = _plus_product(real, imaginary, memory, table, term ^ first ^ second)
        store(memory, target, real)
        store(memory, target + 8, imaginary)
        target, term = target + 16, term ^ word_at(columns, start + lowest_one(index))


@inlined
def _set_weights(memory: Reals, cosine: Any, sine: Any, moved: int, turns: int) -> None:
    """The leaf's weights are the cosine and -i times the sine, and a move swaps them."""
    zero = everywhere(memory, 0)
    real, imaginary = where(moved, zero, cosine), where(moved, zero - sine, zero)
    for place in (0, SIGN_BIT):
        store(memory, place, real)
        store(memory, place + 8, imaginary)
    real, imaginary = _turned(where(moved, cosine, zero), where(moved, zero, zero - sine), turns, zero)
    store(memory, LEAF_BIT, real)
    store(memory, LEAF_BIT + 8, imaginary)
    store(memory, _WEIGHT, zero - real)
    store(memory, _WEIGHT + 8, zero - imaginary)


@inlined
def _sweep_eight(
    work: ShotWork, memory: Reals, rows: Words, shots: Words, first: int, keys: Words, bits: Words
) -> None:
    """For eight shots from `shots[first]` on. Row k of `bits` gets who moves at leaf k, and whose angle is reversed."""
    steps, columns, (parents, starts, sources) = work.sweep
    zero, one = everywhere(memory, 0), everywhere(memory, 1)
    table, target = _TABLES, _TABLES + (len(memory) - _TABLES) // 2
    store(memory, table, one)
    store(memory, table + 8, zero)
    for leaf in range(len(steps)):
        reversed_ = bits[parents[leaf], 1] if parents[leaf] >= 0 else 0
        for source in range(word_at(starts, leaf), word_at(starts, leaf + 1)):
            reversed_ ^= word_at(bits, 2 * word_at(sources, source))
        cosine, sine, moved = one, zero, 0
        for member in range(word_at(work.first_members, leaf), word_at(work.first_members, leaf + 1)):
            own_cosine = everywhere(memory, word_at(work.half_angles, 2 * member))
            own_sine = everywhere(memory, word_at(work.half_angles, 2 * member + 1))
            is_reversed = _gathered(rows, work.tape.first_member + member, shots, first) ^ reversed_
            own_sine = where(is_reversed, zero - own_sine, own_sine)
            cosine, sine = cosine * own_cosine - sine * own_sine, sine * own_cosine + cosine * own_sine
        kind, turns = steps[leaf, fields.KIND], steps[leaf, fields.TURNS]
        if kind != fields.STAYS:
            for lane in range(LANES):
                memory[_DRAWS + lane] = uniform(keys[lane], leaf)
            stay, move = cosine * cosine, sine * sine
            if kind == fields.READS:
                start, read_bits = steps[leaf, fields.COLUMNS], steps[leaf, fields.READ_BITS]
                a, b, c, d = _read(memory, table, columns, start, read_bits, steps[leaf, fields.READ_AT_ONE])
                c, d = _turned(c, d, turns, zero)
                real, imaginary = cosine * a + sine * d, cosine * b - sine * c
                stay, real, imaginary = (
                    real * real + imaginary * imaginary,
                    cosine * c + sine * b,
                    cosine * d - sine * a,
                )
                move = real * real + imaginary * imaginary
            draw = load(memory, _DRAWS)
            draw = where(is_below(draw, one), draw, everywhere(memory, _BELOW_ONE))
            moved = is_below(draw * (stay + move), move) | 255 ^ is_below(zero, stay)
            scale = one / square_root(where(moved, move, stay))  # So the amplitude so far keeps magnitude 1.
            cosine, sine = cosine * scale, sine * scale
        bits[leaf, 0], bits[leaf, 1] = moved, reversed_
        _set_weights(memory, cosine, sine, moved, turns)
        _merge(memory, table, target, steps, leaf, columns)
        table, target = target, table


@helper
def _sweep_block(
    work: ShotWork, memory: Reals, rows: Words, accepted: Words, start: int, shots: Words, keys: Words, bits: Words
) -> None:
    """Set the rows of the moves for the accepted shots of the block that begins with shot `start`."""
    count = 0
    for shot in range(BLOCK):
        shots[count] = shot
        count += accepted[shot >> 6] >> (shot & 63) & 1
    for spare in range(count, count + LANES):
        shots[spare] = 0
    for first in range(0, count, LANES):
        for lane in range(LANES):
            keys[lane] = random_word(work.key, start + shots[first + lane])
        _sweep_eight(work, memory, rows, shots, first, keys, bits)
        used = (1 << min(LANES, count - first)) - 1
        for leaf in range(len(bits)):
            moved, row = word_at(bits, 2 * leaf) & used, WORDS * (work.tape.first_move + leaf)
            while moved:
                shot = word_at(shots, first + lowest_one(moved))
                rows[np.uint64(row + (shot >> 6))] |= 1 << (shot & 63)
                moved &= moved - 1


@inlined
def _keep_quiet(shots: Words, rows: Words, listed: Words) -> int:
    """Clear the shots that have a 1 in any listed row, and count those that are left."""
    left = 0
    for word in range(WORDS):
        for row in listed:
            shots[word] &= ~word_at(rows, WORDS * row + word)
        left += count_ones(shots[word])
    return left


@kernel
def _draw(
    work: ShotWork, memory: Reals, first: int, stop: int, ranges: Words, packed: tuple[Bytes, Bytes]
) -> tuple[int, int]:
    tape, selection, total, errors = work.tape, work.selection, 0, 0
    rows, accepted = np.empty(WORDS * tape.rows, np.int64), np.empty(WORDS, np.int64)
    shots, keys = np.empty(BLOCK + LANES, np.int64), np.empty(LANES, np.int64)
    bits, row_bytes = np.empty((len(work.sweep.steps), 2), np.int64), rows.view(np.uint8)
    for start in range(first - first % BLOCK, stop, BLOCK):
        rows[:], accepted[:] = 0, -1
        for outside in (range(start, first), range(stop, start + BLOCK)):
            for shot in outside:
                accepted[shot - start >> 6] &= ~(1 << (shot & 63))
        run_tape(rows, tape.before, tape.targets, work.faults, random_word(work.key, ~start))
        if _keep_quiet(accepted, rows, selection.early) and len(bits):
            _sweep_block(work, memory, rows, accepted, start, shots, keys, bits)
            run_tape(rows, tape.after, tape.targets, work.faults, 0)
        count = _keep_quiet(accepted, rows, selection.late)
        for which in range(2):
            write_packed(row_bytes, ranges[which, 0], ranges[which, 1], accepted, packed[which], total)
        total, errors = total + count, errors + count - _keep_quiet(accepted, rows, selection.errors)
    return total, errors


def draw_range(work: ShotWork, precision: str, ranges: tuple[range, range], first: int, stop: int) -> Drawn:
    """The shots from `first` to `stop`, on this thread."""
    memory = aligned(_TABLES + (32 << work.sweep.width), np.finfo(DTYPES[precision]).dtype)
    one, other = (np.empty((stop - first, -(-len(each) // 8)), np.uint8) for each in ranges)
    bounds = np.array([(each.start, len(each)) for each in ranges])
    accepted, errors = _draw(work, memory, first, stop, bounds, (one, other))
    return Drawn(accepted, errors, (one[:accepted], other[:accepted]))


def thread_bytes(sweep: Sweep, tape: FrameTape, precision: str) -> int:
    return (2 * LANES * DTYPES[precision].itemsize << sweep.width) + 8 * WORDS * tape.rows


def seconds_of_terms(terms: float) -> float:
    return 1e-9 * _NANOSECONDS["term"] * terms


def seconds_a_shot(sweep: Sweep, tape: FrameTape, faults: FaultTable) -> float:
    """On one core, for a shot that is not rejected early."""
    counts = {
        "term": sweep.terms().sum(),
        "leaf": len(sweep.steps),
        "member": tape.first_move - tape.first_member,
        "operation": len(tape.before) + len(tape.after),
        "fault": np.minimum(faults.rates, 1)[tape.before[tape.before[:, 0] == DRAW_FAULT, 1]].sum(),
        "shot": 1,
    }
    return 1e-9 * float(sum(_NANOSECONDS[name] * count for name, count in counts.items()))
