"""Evaluate a contraction on rows of bits and angles: in tasks, here or on a cluster, and summed in a fixed order."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpurw._contraction import Contraction
from gpurw._options import Options
from gpurw._progress import Progress
from gpurw.backends import registry

_TASK_SECONDS = 0.25
_MOST_ENTRIES_AT_ONCE = {"numpy": 1 << 22, "cupy": 1 << 27, "jax": 1 << 22}
"""A batch larger than this is no faster."""
_MOST_MEMBERS = 1 << 14
_NO_EXPONENT = -(1 << 40)


class Scaled(NamedTuple):
    """values * 2^exponents, which neither overflows nor underflows. Shapes (..., entries) and (...)."""

    values: Any
    exponents: Any


class Task(NamedTuple):
    """Some rows, and for each the sum over a range of slices."""

    number: int
    bits: NDArray[np.uint8]
    angles: NDArray[np.float64]
    slices: range


class Job(NamedTuple):
    """The division of an evaluation into tasks. It depends on the plan alone, so no sum depends on the machine."""

    bits: NDArray[np.uint8]
    angles: NDArray[np.float64]
    slices: int
    rows_each: int
    slices_each: int

    @staticmethod
    def of(contraction: Contraction, bits: NDArray[np.uint8], angles: NDArray[np.float64], options: Options) -> "Job":
        each = contraction.seconds(options) / contraction.slices
        members = 1 << max(0, min(int(_TASK_SECONDS / each), _MOST_MEMBERS).bit_length() - 1)
        slices_each = min(members, contraction.slices)
        rows_each = max(1, min(members // slices_each, (1 << 16) >> contraction.diagram.open))
        return Job(bits, angles, contraction.slices, rows_each, slices_each)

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
        return Task(number, self.bits[rows], self.angles[rows], slices)


def batch_size(contraction: Contraction, options: Options, limit: int, members: int) -> int:
    """How many of `members` to run at a time."""
    fixed = contraction.peak_bytes(options, 0)
    each = contraction.peak_bytes(options, 1) - fixed
    useful = _MOST_ENTRIES_AT_ONCE[options.backend] * options.itemsize // each
    return max(1, min(members, useful, (limit - fixed) // each))


class Worker:
    """Runs tasks in this process, on a backend that starts with the first of them."""

    def __init__(self, contraction: Contraction, options: Options, limit: int, members: int) -> None:
        """`members` is the most that a task holds."""
        self._contraction, self._options, self._limit = contraction, options, limit
        self._compiled = contraction.compiled(options)
        self._batch = batch_size(contraction, options, limit, members)
        self._key = options.backend, options.precision, options.device, options.threads, self._batch
        self._runner: registry.Runner | None = None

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
            program, layout = self._compiled[:2]
            self._runner = registry.start(
                options.backend, program, layout, options.precision, self._batch, options.thread_count, options.device
            )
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


def add_in_order(total: Scaled | None, terms: Scaled) -> Scaled:
    """Add the terms along axis 1 to `total` one by one, which gives the same bits however they are grouped.

    Overwrites both.
    """
    values, exponents = terms
    if total is None and values.shape[1] == 1:
        return Scaled(values[:, 0], exponents[:, 0])
    exponents = np.where(values.any(axis=2), exponents, _NO_EXPONENT)
    common = exponents.max(axis=1)
    if total is not None:
        earlier = np.where(total.values.any(axis=1), total.exponents, _NO_EXPONENT)
        common = np.maximum(common, earlier)
    values *= np.exp2(exponents - common[:, None])[..., None]
    if total is not None:
        total.values[...] *= np.exp2(earlier - common)[:, None]
        values[:, 0] += total.values
    summed = values[:, 0] if values.shape[1] == 1 else np.cumsum(values, axis=1, out=values)[:, -1].copy()
    return Scaled(summed, np.where(common == _NO_EXPONENT, 0, common))


def join(parts: list[Scaled]) -> Scaled:
    return parts[0] if len(parts) == 1 else Scaled(*map(np.concatenate, zip(*parts, strict=True)))


def evaluate(
    contraction: Contraction, bits: NDArray[np.uint8], angles: NDArray[np.float64], options: Options, limit: int
) -> Iterator[Scaled]:
    """The rows' values in order, some rows at a time, as they finish."""
    job = Job.of(contraction, bits, angles, options)
    with ExitStack() as stack:
        progress = stack.enter_context(Progress("contracting", options.progress))
        journal = None
        finished: dict[int, Scaled] = {}
        if options.checkpoint is not None:
            from gpurw._checkpoint import Journal

            journal = stack.enter_context(Journal(options.checkpoint, contraction, job, options, limit))
            job, finished = journal.job, journal.finished
            progress.advance(len(finished) / max(1, job.tasks))
        members = min(job.rows_each, len(bits)) * job.slices_each
        recorded = set(finished)
        tasks = (job.task(number) for number in range(job.tasks) if number not in recorded)
        if options.client is not None:
            from gpurw._cluster import run_tasks

            results = run_tasks(tasks, (contraction, options.portable(), limit, members), options.client)
            stack.callback(results.close)
        else:
            worker = Worker(contraction, options, limit, members)
            stack.callback(worker.rest)
            results = ((t.number, worker.run(t, lambda part: progress.advance(part / job.tasks))) for t in tasks)
        total = None
        for number in range(job.tasks):
            while number not in finished:
                arrived, result = next(results)
                if journal:
                    journal.record(arrived, result)
                finished[arrived] = result
                del result
                if options.client is not None:
                    progress.advance(1 / job.tasks)
            total = add_in_order(
                total, Scaled(*(np.require(part, requirements="W")[:, None] for part in finished.pop(number)))
            )
            if (number + 1) % job.tasks_a_row == 0:
                progress.clear()
                yield total
                total = None
