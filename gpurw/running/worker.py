"""Running tasks on a backend, in batches that fit its memory."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from gpurw.backends.interface import ReverseRunner, Runner
from gpurw.planning.contraction import KEPT_SHARE, Contraction
from gpurw.planning.differentiated import Differentiated
from gpurw.planning.options import Options
from gpurw.running.scaled import Scaled, add_in_order, join, on_one_scale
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
        while (
            options.thread_count > 1 and contraction.peak_bytes(options) > limit
        ):  # Threads may have their own tables.
            if contraction.peak_bytes(replace(options, threads=1)) > limit:
                break
            options = replace(options, threads=options.thread_count // 2)
        if choices := options.backend.device_choices(options.device):  # A kept runner is for one device.
            options = replace(options, device=choices[0][0])
        self._contraction, self._options, self._limit = contraction, options, limit
        self._compiled = contraction.compiled(options)
        self._batch = batch_size(contraction, options, limit, members)
        prepared = 1 if options.backend.takes_any_batch else self._batch
        self._key = options.backend, options.setup(prepared, real=contraction.is_real(options))
        self._runner: Runner | ReverseRunner | None = None

    def run(self, task: Task, tick: Callable[[float], None] = lambda _: None) -> Scaled:
        slices_each = min(len(task.slices), self._batch)
        rows_each = self._batch // slices_each
        sums = []
        for start in range(0, len(task.bits), rows_each):
            rows, total = slice(start, start + rows_each), None
            for first in range(0, len(task.slices), slices_each):
                slices = task.slices[first : first + slices_each]
                share = len(task.bits[rows]) * len(slices) / (len(task.bits) * len(task.slices))
                terms = self._terms(task, rows, slices, _scaled_by(share, tick))
                total = add_in_order(total, terms)
            sums.append(total)
        return join(sums)  # type: ignore[arg-type]

    def _started(self) -> Any:
        contraction, options, setup = self._contraction, self._options, self._key[1]
        if self._runner is None:
            self._runner = contraction.runners.pop(self._key, None)
        if self._runner is None:
            contraction.runners.clear()
            if isinstance(contraction, Differentiated) and (reverse := contraction.reverse(options)):
                self._runner = options.backend.start_reverse(reverse, self._compiled.layout, setup)
            else:
                self._runner = options.backend.start(self._compiled.program, self._compiled.layout, setup)
        return self._runner

    def _terms(self, task: Task, rows: slice, slices: range, tick: Callable[[float], None]) -> Scaled:
        """Shapes (rows, slices, entries) and (rows, slices)."""
        contraction, count = self._contraction, len(task.bits[rows])
        given, angles = task.bits[rows], task.angles[rows]
        if contraction.diagram.slices:
            slice_bits = (np.array(slices)[:, None] >> np.arange(contraction.diagram.slices) & 1).astype(np.uint8)
            given = np.concatenate([given.repeat(len(slices), axis=0), np.tile(slice_bits, (count, 1))], axis=1)
            angles = angles.repeat(len(slices), axis=0)
        if isinstance(contraction, Differentiated):
            values, exponents = self._derivatives(
                contraction, given, angles, task.seeds[rows].repeat(len(slices), axis=0), tick
            )
        else:
            values, exponents = self._values(given, angles, tick)
        exponents = exponents + self._compiled.exponent
        return Scaled(values.reshape(count, len(slices), -1), exponents.reshape(count, len(slices)))

    def _values(self, given: Any, angles: Any, tick: Callable[[float], None]) -> Scaled:
        leaves, diagram = self._contraction.leaves, self._contraction.diagram
        if self._options.backend.makes_weights:
            tables, divided = self._started().run_members(leaves.members(given, angles), tick)
            return Scaled(tables * np.complex128(diagram.mantissa * self._compiled.factor), divided + diagram.exponent)
        weights = leaves(np, given, angles)
        tables, divided = self._started().run(weights.leaves, tick)
        return Scaled(tables * (weights.factors * self._compiled.factor)[:, None], weights.exponents + divided)

    def _derivatives(
        self, contraction: Differentiated, given: Any, angles: Any, seeds: Any, tick: Callable[[float], None]
    ) -> Scaled:
        weights = contraction.leaves(np, given, angles)
        slopes, divided = on_one_scale(Scaled(*self._started().run_reverse(weights.leaves, seeds, tick)))
        values = contraction.leaves.gradient(given, angles, weights, contraction.wanted, slopes)
        values *= self._compiled.factor
        return Scaled(values, weights.exponents + divided)

    def rest(self) -> None:
        """Starting a backend takes time, so keep it for the next call if it holds little of the memory allowed."""
        if self._runner is None:
            return
        if KEPT_SHARE * self._contraction.peak_bytes(self._options, self._batch) <= self._limit:
            self._contraction.runners[self._key] = self._runner
        self._runner = None


def _scaled_by(share: float, tick: Callable[[float], None]) -> Callable[[float], None]:
    return lambda fraction: tick(share * fraction)
