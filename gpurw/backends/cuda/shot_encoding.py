"""The work of some shots as the two arrays that shots.cu reads: one of integers, and one of real numbers."""

from typing import Any, NamedTuple

import numpy as np

from gpurw.backends.shot_engine import BLOCK, WORDS, ShotWork
from gpurw.program import frame_tape, sweep

LEAVES_A_WORD = 15
"""Of a shot's flags, two for each leaf in a signed 32-bit number."""
CONSTANTS = {
    "BLOCK": BLOCK, "BLOCK_WORDS": WORDS, "LEAVES_A_WORD": LEAVES_A_WORD, "KIND_OF_STEP": sweep.KIND,
    **{name: getattr(frame_tape, name) for name in ("ADD", "INVERT", "DRAW_FAULT")},
    **{name: getattr(sweep, name) for name in ("LEAF_BIT", "SIGN_BIT", "ENTRY_SHIFT", "STAYS", "READS", "TURNS")},
    **{name: getattr(sweep, name) for name in ("READ_BITS", "READ_AT_ONE", "WIDTH", "SUMMED_BITS", "COLUMNS")},
    "FIRST_SUMMED": sweep.FIRST_SUMMED, "SECOND_SUMMED": sweep.SECOND_SUMMED,
}  # fmt: skip


class ShotRecord(NamedTuple):
    """The first fields are numbers. Each of the others is where the array of that name starts."""

    key: int
    leaves: int
    first_member: int
    first_move: int
    steps_before: int
    steps_after: int
    early_count: int
    late_count: int
    error_count: int
    before: int
    after: int
    targets: int
    rates: int
    first_outcomes: int
    cumulative: int
    first_flips: int
    flips: int
    parents: int
    starts: int
    sources: int
    first_members: int
    half_angles: int
    early: int
    late: int
    errors: int
    steps: int = 0  # of a sweep
    columns: int = 0
    is_movable: int = 0  # of a tour
    readers: int = 0
    writers: int = 0


def encode_shots(work: ShotWork, route: Any) -> tuple[Any, Any]:
    """`route` is a `Sweep`, or a tour's `Links`."""
    arrays: dict[str, Any] = {}
    for part in (work, work.tape, work.faults, work.reversals, work.selection, route):
        arrays |= {name: own for name, own in part._asdict().items() if name in ShotRecord._fields and np.ndim(own)}
    integers, reals, places = [np.zeros(len(ShotRecord._fields), np.int64)], [np.zeros(1)], {}
    for name, array in arrays.items():
        pieces = integers if array.dtype.kind == "i" else reals
        places[name] = sum(map(len, pieces))
        pieces.append(array.ravel().view(pieces[0].dtype))
    tape, counted = work.tape, (work.tape.before, work.tape.after, *work.selection)
    integers[0][:] = ShotRecord(work.key, tape.leaves, tape.first_member, tape.first_move, *map(len, counted), **places)
    return np.concatenate(integers), np.concatenate(reals)
