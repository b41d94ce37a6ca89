"""One sliced job on local Dask clusters of one and of two one-thread workers."""

import functools
from collections.abc import Iterator
from typing import Any

import gpurw
from benchmarks.run import Run, random_bits, timed
from gpurw.cli.workers import connect


def _rows(run: Run) -> Iterator[dict[str, Any]]:
    case = run.case("ibm_nq70_fstate", "gnp_58_50", "gnp_32_50")
    plan = gpurw.plan(case.qasm, memory="40kB" if run.quick else "128MB", backend="numpy", evaluations=4)
    bits, first = random_bits(4, len(case.bits)), None
    expected = plan.amplitudes(bits)
    for workers in (2,) if run.quick else (1, 2):
        with connect(None, workers, 1) as client:
            plan.amplitudes(bits[:1], client=client)  # The workers import, and load the kernels.
            values, seconds = timed(functools.partial(plan.amplitudes, bits, client=client))
        run.agrees(f"{workers} workers against none", values, expected, 1e-12)
        first = first or seconds
        yield {
            "circuit": case.name, "tasks": f"{len(bits)} bitstrings of {plan.slices} slices", "workers": workers,
            "seconds": seconds, "speed-up": first / seconds,
        }  # fmt: skip


def benchmark(run: Run) -> None:
    run.table("Workers", _rows(run))
