"""The division of rows and slices into tasks."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpurw.backends.engine import Engine

_TASK_SECONDS = 0.25
_MOST_MEMBERS = 1 << 20


def _members_in_a_task(seconds_each: float) -> int:
    return 1 << max(0, min(int(_TASK_SECONDS / seconds_each), _MOST_MEMBERS).bit_length() - 1)


class Task(NamedTuple):
    """Some rows, and for each the sum over a range of slices."""

    number: int
    bits: NDArray[np.uint8]
    angles: NDArray[np.float64]
    slices: range
    seeds: Any = None  # (rows, entries), for derivatives


class Job(NamedTuple):
    """The division of an evaluation into tasks. It depends on the plan alone, so no sum depends on the machine."""

    bits: NDArray[np.uint8]
    angles: NDArray[np.float64]
    slices: int
    rows_each: int
    slices_each: int
    seeds: Any = None

    @staticmethod
    def of(engine: Engine, bits: NDArray[np.uint8], angles: NDArray[np.float64], seeds: Any = None) -> "Job":
        slices_each = min(_members_in_a_task(engine.seconds_a_slice), engine.slices)
        most_rows = min(_MOST_MEMBERS >> engine.work.programs.diagram.open, (1 << 22) // engine.entries)
        rows_each = max(1, min(_members_in_a_task(engine.seconds_a_member()) // slices_each, most_rows))
        return Job(bits, angles, engine.slices, rows_each, slices_each, seeds)

    @property
    def tasks_a_row(self) -> int:
        return self.slices // self.slices_each

    @property
    def tasks(self) -> int:
        return -(-len(self.bits) // self.rows_each) * self.tasks_a_row

    def task(self, number: int) -> Task:
        group, part = divmod(number, self.tasks_a_row)
        rows = slice(group * self.rows_each, (group + 1) * self.rows_each)
        slices = range(part * self.slices_each, (part + 1) * self.slices_each)
        return Task(
            number, self.bits[rows], self.angles[rows], slices, None if self.seeds is None else self.seeds[rows]
        )
