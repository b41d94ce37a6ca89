"""Running tasks on a backend, in batches that fit its memory."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpurw.backends.interface import Runner
from gpurw.planning.contraction import Contraction
from gpurw.planning.options import Options
from gpurw.running.scaled import Scaled, add_in_order, join
from gpurw.running.tasks import Task


def batch_size(contraction: Contraction, options: Options, limit: int, members: int) -> int:
    """How many of `members` to run at a time."""
    fixed = contraction.peak_bytes(options, 0)
    each = contraction.peak_bytes(options, 1) - fixed
    useful = options.backend.most_entries_at_once * options.itemsize // each
    return max(1, min(members, useful, (limit - fixed) // each))


class Worker:
    """Runs tasks in this process, on a backend that starts with the first of them."""

    def __init__(self, contraction: Contraction, options: Options, limit: int, members: int) -> None:
        """`members` is the most that a task holds."""
        self._contraction, self._options, self._limit = contraction, options, limit
        self._compiled = contraction.compiled(options)
        self._batch = batch_size(contraction, options, limit, members)
        self._key = options.backend, options.setup(self._batch)
        self._runner: Runner | None = None

    def run(self, task: Task, tick: Callable[[float], None] = lambda _: None) -> Scaled:
        slices_each = min(len(task.slices), self._batch)
        rows_each = self._batch // slices_each
        sums = []
        for start in range(0, len(task.bits), rows_each):
            rows, total = slice(start, start + rows_each), None
            for first in range(0, len(task.slices), slices_each):
                slices = task.slices[first : first + slices_each]
                share = len(task.bits[rows]) * len(slices) / (len(task.bits) * len(task.slices))
                terms = self._terms(task.bits[rows], task.angles[rows], slices, _scaled_by(share, tick))
                total = add_in_order(total, terms)
            sums.append(total)
        return join(sums)  # type: ignore[arg-type]

    def _terms(self, bits: Any, angles: Any, slices: range, tick: Callable[[float], None]) -> Scaled:
        """Shapes (rows, slices, entries) and (rows, slices)."""
        contraction, options, rows = self._contraction, self._options, len(bits)
        if self._runner is None:
            self._runner = contraction.runners.pop(self._key, None)
        if self._runner is None:
            contraction.runners.clear()
            self._runner = options.backend.start(*self._compiled[:2], options.setup(self._batch))
        slice_bits = (np.array(slices)[:, None] >> np.arange(contraction.diagram.slices) & 1).astype(np.uint8)
        given = np.concatenate([bits.repeat(len(slices), axis=0), np.tile(slice_bits, (rows, 1))], axis=1)
        weights, factors, exponents = contraction.leaves(np, given, angles.repeat(len(slices), axis=0))
        tables, divided = self._runner.run(weights, tick)
        values = tables * (factors * self._compiled.factor)[:, None]
        exponents = exponents + divided + self._compiled.exponent
        return Scaled(values.reshape(rows, len(slices), -1), exponents.reshape(rows, len(slices)))

    def rest(self) -> None:
        """Starting a backend takes time, so keep it for the next call if it holds little of the memory allowed."""
        if self._runner is not None and 8 * self._contraction.peak_bytes(self._options, self._batch) <= self._limit:
            self._contraction.runners[self._key] = self._runner
        self._runner = None


def _scaled_by(share: float, tick: Callable[[float], None]) -> Callable[[float], None]:
    return lambda fraction: tick(share * fraction)
