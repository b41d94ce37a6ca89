"""Running tasks on an engine, in batches that fit its memory."""

from typing import Any

import numpy as np

from gpurw.backends.engine import Engine, Tick
from gpurw.backends.scaled import Scaled, add_in_order, join
from gpurw.running.tasks import Task


class Worker:
    """Runs tasks in this process, on a runner that starts with the first of them."""

    def __init__(self, engine: Engine, members: int) -> None:
        """`members` is the most that a task holds."""
        limit = engine.work.limit
        while (threads := engine.work.setup.threads) > 1 and engine.peak_bytes() > limit:  # Each may have its tables.
            if engine.with_setup(threads=1).peak_bytes() > limit:
                break
            engine = engine.with_setup(threads=threads // 2)
        self._engine, self._batch = engine, engine.batch_size(members)
        self._runner: Any = None

    def run(self, task: Task, tick: Tick = lambda _: None) -> Scaled:
        slices_each = min(len(task.slices), self._batch)
        rows_each = self._batch // slices_each
        sums = []
        for start in range(0, len(task.bits), rows_each):
            rows, total = slice(start, start + rows_each), None
            for first in range(0, len(task.slices), slices_each):
                slices = task.slices[first : first + slices_each]
                share = len(task.bits[rows]) * len(slices) / (len(task.bits) * len(task.slices))
                total = add_in_order(total, self._terms(task, rows, slices, _scaled_by(share, tick)))
            sums.append(total)
        return join(sums)  # type: ignore[arg-type]

    def _terms(self, task: Task, rows: slice, slices: range, tick: Tick) -> Scaled:
        """Shapes (rows, slices, entries) and (rows, slices)."""
        given, angles, count = task.bits[rows], task.angles[rows], len(task.bits[rows])
        if slice_bits := self._engine.work.programs.diagram.slices:
            own = (np.array(slices)[:, None] >> np.arange(slice_bits) & 1).astype(np.uint8)
            given = np.concatenate([given.repeat(len(slices), axis=0), np.tile(own, (count, 1))], axis=1)
            angles = angles.repeat(len(slices), axis=0)
        seeds = None if task.seeds is None else task.seeds[rows].repeat(len(slices), axis=0)
        self._runner = self._runner or self._engine.started(self._batch)
        values, exponents = self._engine.run(self._runner, given, angles, seeds, tick)
        return Scaled(values.reshape(count, len(slices), -1), exponents.reshape(count, len(slices)))

    def rest(self) -> None:
        if self._runner is not None:
            self._engine.keep(self._runner, self._batch)
        self._runner = None


def _scaled_by(share: float, tick: Tick) -> Tick:
    return lambda fraction: tick(share * fraction)
