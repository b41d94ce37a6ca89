"""Merges and passes in the layout that the kernels of tables.cu read.

Both are *walks* over positions, whose indices are linear in the position and whose turns are quadratic. The lowest bits
of a position are the thread's. The next, at most five, count the entries of a *run*: a `Stride` for each holds what it
adds to the indices, the same for every thread. The rest count runs, in the order of a Gray code. A `Flip` for each bit
of the thread and of the run's number holds what that bit changes. Turns over a run are words with a bit for each
entry, the first entry highest.

Walk:   a `Walk`, its `Stride`s, and its `Flip`s.
Merge:  a `MergeRecord`, and a walk whose indices are the left's, the right's and the target's.
Pass:   a `PassRecord`; a walk for the load and one for the store, with an address and a slot; and its rounds.
Round:  a `Round`, and the first slot of each butterfly, two to a word.

Slots are swizzled, by a linear map that is chosen for each pass so that no access to shared memory has a conflict.
"""

import random
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpurw.backends.encoding import PassHeader
from gpurw.gf2.forms import Form
from gpurw.gf2.linear import Span, combine, parities, sums_of, unit_vectors
from gpurw.program.passes import Pass
from gpurw.program.steps import DirectMerge

THREAD_BITS = 8
AT_ONCE = 4
"""The entries that a thread of a pass has in flight. More would spill registers."""
_RUN_BITS, _LEVELS, _BANK_BYTES = 5, 3, 128


class Walk(NamedTuple):
    first: int
    second: int
    turns: int
    thread_bits: int
    steps: int
    runs: int
    odd_turns: int
    high_turns: int


class Stride(NamedTuple):
    first: int
    second: int
    third: int
    unused: int = 0


class Flip(NamedTuple):
    """`row` marks the flips with which it shares a sign, and `signs` the entries of a run with which it does."""

    first: int
    second: int
    third: int
    row: int
    turns: int
    signs: int


class MergeRecord(NamedTuple):
    """A sum is whole at the entries `ends`, of the runs whose number has all the bits of `last_run`.

    Where threads share sums there are no such entries, and `shared_results` is the number of results.
    """

    left: int
    right: int
    target: int
    length: int
    most_blocks: int
    ends: int
    last_run: int
    shared_results: int


class PassRecord(NamedTuple):
    source: int
    target: int
    rescales: int
    measures: int
    stores_at: int
    rounds_at: int
    rounds: int
    unused: int = 0


class Round(NamedTuple):
    """`first` to `third` lead from a slot to its partners."""

    levels: int
    butterflies: int
    first: int
    second: int
    third: int


ALIGNED_RECORDS = Walk, Stride, Flip, MergeRecord, PassRecord
"""These start on 16 bytes, so that two fields are one load."""


def _over_a_run(bits: Sequence[int]) -> int:
    return sum((bit & 1) << 31 - entry for entry, bit in enumerate(bits))


_SIGNS = [
    _over_a_run([(entry & polar).bit_count() for entry in range(1 << _RUN_BITS)]) for polar in range(1 << _RUN_BITS)
]


def _walk(
    maps: Sequence[Sequence[int]], origin: Sequence[int], form: Form, thread: list[int], run: list[int], rest: list[int]
) -> list[int]:
    """`maps` are the columns of the three indices. `origin` has the first two and the turns at position 0."""
    turns, flips = form.pull_back(run).values(), thread + rest
    words = [
        *origin, len(thread), len(turns), 1 << len(rest), _over_a_run(turns), _over_a_run([own >> 1 for own in turns]),
    ]  # fmt: skip
    for indices in zip(*(sums_of([combine(columns, vector) for vector in run]) for columns in maps), strict=True):
        words += (*indices, 0)
    for vector in flips:
        polar = form.polar(vector)
        words += [combine(columns, vector) for columns in maps]
        words += (
            (parities(polar, flips), form.value(vector), _SIGNS[parities(polar, run)])
            if polar
            else (0, form.value(vector), 0)
        )
    return words


def merge_words(step: DirectMerge) -> list[int]:
    """A thread goes through its part of the sum first, and then on to further results."""
    bits = len(step.left_columns) - step.summed
    results, terms = unit_vectors(0, bits), unit_vectors(bits, bits + step.summed)
    thread = (results + terms)[:THREAD_BITS]
    own_terms, own_results = terms[max(0, len(thread) - bits) :], results[len(thread) :]
    own, is_shared = own_terms + own_results, len(thread) > bits
    run, rest = own[:_RUN_BITS], own[_RUN_BITS:]
    maps = step.left_columns, step.right_columns, results + [0] * step.summed
    walk = _walk(maps, (step.left_offset, step.right_offset, 0), step.form, thread, run, rest)
    in_run = min(len(own_terms), len(run))
    ends = 0 if is_shared else _over_a_run([(entry + 1) % (1 << in_run) == 0 for entry in range(1 << len(run))])
    across_runs = len(own_terms) - in_run
    record = MergeRecord(
        step.left, step.right, step.target, len(MergeRecord._fields) + len(walk), 1 << len(rest) - across_runs, ends,
        (1 << across_runs) - 1, is_shared << bits,
    )  # fmt: skip
    return [*record, *walk]


def thread_bits_of_pass(tile_bits: int) -> int:
    return max(0, min(THREAD_BITS, tile_bits - 2))


def pass_words(header: PassHeader, one: Pass, itemsize: int) -> list[int]:
    tile_bits, threads = header.tile_bits, thread_bits_of_pass(header.tile_bits)
    bank_bits = min((_BANK_BYTES // itemsize).bit_length() - 1, tile_bits)
    transformed = unit_vectors(tile_bits - one.hadamards, tile_bits)
    rounds = [transformed[i : i + _LEVELS] for i in range(0, len(transformed), _LEVELS)]
    others = [[unit for unit in unit_vectors(0, tile_bits) if unit not in own] for own in rounds]
    rows = _swizzle([one.load.slots[:bank_bits], one.store.slots[:bank_bits], *others], bank_bits, tile_bits)
    run = unit_vectors(threads, tile_bits) + [0] * (2 - tile_bits)  # A tile of one or two entries repeats them.
    walks = []
    for access in (one.load, one.store):
        slots = [parities(slot, rows) for slot in access.slots] + [0] * (header.bits - tile_bits)
        maps, origin = (access.addresses, slots, [0] * header.bits), (access.offset, 0, access.turns)
        walks.append(
            _walk(maps, origin, access.form, unit_vectors(0, threads), run, unit_vectors(tile_bits, header.bits))
        )
    stores_at = len(PassRecord._fields) + len(walks[0])
    record = PassRecord(
        header.source,
        header.target,
        header.rescales,
        header.measures,
        stores_at,
        stores_at + len(walks[1]),
        len(rounds),
    )
    words = [*record, *walks[0], *walks[1]]
    for own, rest in zip(rounds, others, strict=True):
        words += _round([parities(unit, rows) for unit in own], [parities(unit, rows) for unit in rest], bank_bits)
    return words + [0] * (len(words) & 1)


def _swizzle(needs: list[Sequence[int]], bank_bits: int, tile_bits: int) -> list[int]:
    """The rows of a map of the slots, whose first rows give the bank. Each set in `needs` reaches all the banks it can.

    About one random choice in ten will do.
    """
    rng, banks = random.Random(0), unit_vectors(0, bank_bits)
    while len(Span(banks)) < bank_bits or any(
        len(Span(parities(vector, banks) for vector in vectors)) < min(bank_bits, len(vectors)) for vectors in needs
    ):
        banks = [rng.getrandbits(tile_bits) for _ in banks]
    return banks + Span(banks).extend(unit_vectors(0, tile_bits))


def _round(partners: list[int], others: list[int], bank_bits: int) -> list[int]:
    """Neighbouring threads take butterflies that start in different banks."""
    banks = Span()
    first = [vector for vector in others if banks.add(vector & (1 << bank_bits) - 1)[0]]
    bases = sums_of(first + [vector for vector in others if vector not in first])
    packed = np.array(bases + [0] * (len(bases) & 1), np.int32).view(np.int64)
    return [*Round(len(partners), len(bases), *[*partners, 0, 0][:_LEVELS]), *packed.tolist()]
