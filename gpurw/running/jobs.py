"""Run an engine on rows of bits and angles: in tasks, here or on a cluster, and summed in a fixed order."""

from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpurw._progress import Progress, warn_if_long
from gpurw.backends.scaled import Scaled, add_in_order
from gpurw.planning.fitting import Fit
from gpurw.running.checkpoint import Journal
from gpurw.running.cluster import run_tasks
from gpurw.running.tasks import Job
from gpurw.running.worker import Worker


def run_job(fit: Fit, bits: NDArray[np.uint8], angles: NDArray[np.float64], seeds: Any = None) -> Iterator[Scaled]:
    """The rows' values in order, some rows at a time, as they finish."""
    engine, options, job = fit.engine, fit.options, Job.of(fit.engine, bits, angles, seeds)
    with ExitStack() as stack:
        progress = stack.enter_context(Progress("contracting", options.progress))
        journal = None
        finished: dict[int, Scaled] = {}
        if options.checkpoint is not None:
            journal = stack.enter_context(Journal(options.checkpoint, fit, job))
            job, finished = journal.job, journal.finished
            progress.advance(len(finished) / max(1, job.tasks))
        members = min(job.rows_each, len(bits)) * job.slices_each
        recorded = set(finished)
        warn_if_long(engine.seconds * (1 - len(recorded) / max(1, job.tasks)), len(bits), "value")
        tasks = (job.task(number) for number in range(job.tasks) if number not in recorded)
        if options.client is not None:
            results = run_tasks(tasks, (engine, options.portable(), members), options.client)
            stack.callback(results.close)
        else:
            worker = Worker(engine, members)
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
