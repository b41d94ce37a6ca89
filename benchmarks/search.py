"""How good a plan a fixed search time buys, and how well a plan predicts its own time."""

import functools
import gc
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import gpurw
from benchmarks import circuits
from benchmarks.run import Case, Run, timed
from gpurw.inputs.load import load, load_circuit
from gpurw.planning.site import Site

_LONGEST_CONTRACTION, _MOST_BYTES = 20.0, 8e9
_HARD = 20


def _unsliced(make: Callable[[], Any]) -> tuple[Any, dict[str, Any]]:
    """As on a machine with room for any tree, where no time is kept for slicing. The baseline is not sliced either."""
    with mock.patch.object(Site, "memory_limit", return_value=1 << 100):
        plan, searched = timed(make)
    return plan, {"planning s": searched, "width": plan.width, "log2 multiplications": plan.log2_multiplications}


def _times(plan: Any, evaluate: Callable[[Any], Any]) -> dict[str, Any]:
    """A virtual machine may take seconds to hand over a gigabyte. A copy of the plan then finds that memory at hand."""
    first = again = None
    if plan.predicted_seconds < _LONGEST_CONTRACTION and plan.peak_bytes < _MOST_BYTES:
        with tempfile.TemporaryDirectory() as folder:
            plan.save(path := Path(folder, "plan"))
            first, again = (_seconds_of_a_copy(path, evaluate) for _ in range(2))
    return {"predicted s": plan.predicted_seconds, "measured s": first, "again s": again}


def _seconds_of_a_copy(path: Path, evaluate: Callable[[Any], Any]) -> float:
    """With its bits built in, a plan would remember its result."""
    gc.collect()
    return timed(functools.partial(evaluate, gpurw.load_plan(path, backend="numpy")))[1]


def _amplitude_row(case: Case, options: Any, baseline: float | None) -> dict[str, Any]:
    source = load(case.qasm)
    plan, figures = _unsliced(functools.partial(gpurw.plan, source, bits=case.bits, evaluations=1, **options))
    return {
        "circuit": case.name,
        **figures,
        "baseline": baseline,
        **_times(plan, lambda own: own.amplitudes(case.bits)),
    }


def _logical_error_row(path: Path, options: Any) -> dict[str, Any]:
    make = functools.partial(gpurw.plan_logical_error, load_circuit(path), most_noise_scale=1, evaluations=1, **options)
    plan, figures = _unsliced(make)
    return {"circuit": path.stem, **figures, "baseline": None, **_times(plan, lambda own: own(1.0))}


def _rows(run: Run, seconds: float) -> Iterator[dict[str, Any]]:
    options = {"search_time": seconds, "backend": "numpy"}
    baseline = run.baseline("trial_log2_multiplications")
    for case in run.cases(to_contract=False):
        yield _amplitude_row(case, options, baseline.get(case.name))
    for path in run.files(".qsim"):
        yield _amplitude_row(Case(path.stem, path.read_text(), "0" * load(path).qubits), options, None)
    for path in run.files(".stim"):
        yield _logical_error_row(path, options)


def _summary(rows: list[dict[str, Any]]) -> Iterator[dict[str, Any]]:
    above = [(row["log2 multiplications"] - row["baseline"], row["baseline"]) for row in rows if row["baseline"]]
    long = [row for row in rows if (row["measured s"] or 0) > 1]
    samples = {
        "log2 multiplications above the baseline": [excess for excess, _ in above],
        f"the same, where the baseline is {_HARD} or more": [excess for excess, base in above if base >= _HARD],
        "measured over predicted time, above 1 s": [row["measured s"] / row["predicted s"] for row in long],
        "the same plans again": [row["again s"] / row["predicted s"] for row in long],
    }
    for name, values in samples.items():
        if values:
            middle = {"mean": float(np.mean(values)), "median": float(np.median(values))}
            yield {"figure": name, "circuits": len(values), **middle, "least": min(values), "most": max(values)}


def benchmark(run: Run) -> None:
    for name in ["gnp_44_50"] if run.quick else ["gnp_44_50", "grid_6_25", "random_22_1400"]:  # Compile every kernel.
        gpurw.amplitude(circuits.named(name), search_time=0.5)
    for seconds in [0.05] if run.quick else run.search_times:
        rows = run.table(f"Plans with a search time of {seconds:g} s", _rows(run, seconds))
        run.table(f"Summary for {seconds:g} s", _summary(rows))
