"""How good a plan a fixed search time buys, and how well a plan predicts its own time."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

import gpurw
from benchmarks import circuits
from benchmarks.run import Case, Run, timed
from gpurw.backends.registry import BACKENDS
from gpurw.inputs.bitstrings import bit_array
from gpurw.inputs.load import load
from gpurw.planning.options import Options
from gpurw.queries.plan import plan_source

_LONGEST_CONTRACTION = 20.0
_HARD = 20


def _row(run: Run, case: Case, baseline: float | None) -> dict[str, Any]:
    source = load(case.qasm)
    bits, options = (
        bit_array(case.bits, source.qubits),
        Options(search_time=0.05 if run.quick else 10, by_clock=True, backend=BACKENDS["numpy"]),
    )
    plan, searched = timed(functools.partial(plan_source, source, options, 1, bits))
    predicted, measured = plan.predicted_seconds, None
    if predicted < _LONGEST_CONTRACTION and plan.peak_bytes < 8e9:
        # Once only: with its bits built in, the plan would remember the result.
        measured = timed(lambda: list(plan._stream(bits, None, "gpurw", options)))[1]
    return {
        "circuit": case.name,
        "planning s": searched,
        "width": plan.width,
        "log2 multiplications": plan.log2_multiplications,
        "baseline": baseline,
        "predicted s": predicted,
        "measured s": measured,
    }


def _summary(rows: list[dict[str, Any]]) -> Iterator[dict[str, Any]]:
    above = [(row["log2 multiplications"] - row["baseline"], row["baseline"]) for row in rows if row["baseline"]]
    samples = {
        "log2 multiplications above the baseline": [excess for excess, _ in above],
        f"the same, where the baseline is {_HARD} or more": [excess for excess, base in above if base >= _HARD],
        "measured over predicted time, above 0.1 s": [
            row["measured s"] / row["predicted s"] for row in rows if (row["measured s"] or 0) > 0.1
        ],
    }
    for name, values in samples.items():
        if values:
            mean = float(np.mean(values))
            yield {"figure": name, "circuits": len(values), "mean": mean, "least": min(values), "most": max(values)}


def benchmark(run: Run) -> None:
    gpurw.amplitude(circuits.named("gnp_44_50"), search_time=0.5)
    baseline = run.baseline("trial_log2_multiplications")
    cases = run.cases(to_contract=False)
    rows = run.table("Plans with a search time of 10 s", (_row(run, case, baseline.get(case.name)) for case in cases))
    run.table("Summary", _summary(rows))
