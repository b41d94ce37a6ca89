"""Logical errors: beside Clifft's sampling, for many noise scales, for one record, and for long memories."""

import functools
import json
import math
import re
import subprocess
import sys
import tracemalloc
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import stim

import gpurw
from benchmarks.run import Run, timed

_EXAMPLE = Path(__file__).parent.parent / "examples" / "magic_check.stim"
_SEARCHED = "coherent_d3_r3 coherent_d5_r1 cultivation_d3 cultivation_d3_s distillation rp2_d3 cultivation_d5"
_LONGEST_CONTRACTION = 10.0
"""In seconds. A longer one counts as its prediction."""
_ERRORS_FOR_A_TENTH = 100
"""A count of this many errors has a standard error of 10%."""


def memory(rounds: int, distance: int = 3, noise: float = 1e-3) -> str:
    rates = dict.fromkeys(["after_clifford_depolarization", "before_measure_flip_probability"], noise)
    return str(stim.Circuit.generated("surface_code:rotated_memory_x", distance=distance, rounds=rounds, **rates))


def clifft(text: str, seconds: float) -> tuple[int, int, int, float]:
    """Shots, those accepted, those in error, and the time that they took, in the better of its two batch modes."""
    import clifft

    mask = [1] * clifft.compile(text).num_detectors
    program = clifft.compile(text, postselection_mask=mask)  # Its reference shot would be random under coherent errors.
    sample = functools.partial(clifft.sample_survivors, program, seed=1, threads="auto")
    trial, mode = min((timed(functools.partial(sample, 50_000, batch_size=mode))[1], mode) for mode in ("auto", "tune"))
    shots = max(50_000, int(50_000 * seconds / trial))
    runs = [timed(functools.partial(sample, shots, batch_size=each)) for each in {mode, "tune"}]
    result, taken = min(runs, key=lambda pair: pair[1])
    return shots, result.passed_shots, result.logical_errors, taken


def _command_row(run: Run, path: Path) -> dict[str, Any]:
    command = [sys.executable, "-m", "gpurw", "logical-error", str(path), "--memory", "8GB", "--json"]
    output, seconds = timed(lambda: subprocess.check_output(command))
    printed = json.loads(output)
    found = printed["results"][0]
    with run.isolated(times=3) as process:
        outcome = process(clifft, path.read_text(), 0.1 if run.quick else 5)
    row = {
        "circuit": path.stem,
        "logical error": found["logical_error"],
        "width": printed["plan"]["width"],
        "s": seconds,
    }
    if outcome.failure:
        return row | {"Clifft's shots a second": outcome.failure}
    rate = outcome.value[0] / outcome.value[3]
    needed = _ERRORS_FOR_A_TENTH / (found["logical_error"] * found["acceptance"]) / rate
    return row | {"Clifft's shots a second": rate, "its s for 10%": needed, "ratio": needed / seconds}


def _sampled_row(run: Run, path: Path, scale: float) -> dict[str, Any]:
    """At a noise where errors are frequent. More than five standard errors between the two fails the run."""
    noisy = r"\b((?:DEPOLARIZE\d|[XYZ]_ERROR|M[RXYZP]*)\()([^)]*)"
    text = re.sub(noisy, lambda match: f"{match[1]}{float(match[2]) * scale!r}", path.read_text())
    found = gpurw.logical_error(path, noise_scale=scale)
    with run.isolated(times=3) as process:
        outcome = process(clifft, text, 0.1 if run.quick else 15)
    row = {"circuit": path.stem, "scale": scale, "acceptance": found.acceptance, "logical error": found.logical_error}
    if outcome.failure:
        return row | {"shots": outcome.failure}
    shots, accepted, errors, _ = outcome.value
    pairs = (accepted, shots, found.acceptance), (errors, accepted, found.logical_error)
    apart = [(count - total * p) / math.sqrt(total * p * (1 - p)) for count, total, p in pairs]
    run.agrees(f"Clifft's samples of {path.stem}", max(map(abs, apart)) < 5, True, 0)
    return row | {"shots": shots, "errors": errors, "acceptance apart, sigma": apart[0], "error apart": apart[1]}


def _total_seconds(path: Path, work: float | None) -> tuple[float, float]:
    """Of search and contraction together; and the plan's log2 multiplications."""
    options: Any = {"evaluations": 1, "most_noise_scale": 1, "memory": "8GB", "search_work": work}
    plan, planning = timed(functools.partial(gpurw.plan_logical_error, path, **options))
    seconds = plan.predicted_seconds
    return planning + (
        timed(lambda: plan(1.0))[1] if seconds < _LONGEST_CONTRACTION else seconds
    ), plan.log2_multiplications


def _search_rows(run: Run) -> Iterator[dict[str, Any]]:
    for path in [_EXAMPLE] if run.quick else filter(None, (run.file(f"{name}.stim") for name in _SEARCHED.split())):
        seconds, bits = _total_seconds(path, None)
        others = {work: _total_seconds(path, work)[0] for work in seconds * np.array([0.05, 0.15, 0.4])}
        yield {
            "circuit": path.stem, "log2 multiplications": bits, "s": seconds,
            "best search work": min(others, key=others.get), "over the best": seconds / min(others.values()),
        }  # fmt: skip


def _scales_row(path: Path) -> dict[str, Any]:
    one, ten = (
        timed(functools.partial(gpurw.logical_error, path, noise_scale=scales), 3)[1]
        for scales in (1, np.linspace(0.2, 2, 10))
    )
    return {"circuit": path.stem, "one scale s": one, "ten s": ten, "ratio": ten / one}


def _record_row(text: str, name: str) -> dict[str, Any]:
    cliffords = stim.Circuit(re.sub(r"(?m)^\s*R_Z.*", "", text)).without_noise()
    record = cliffords.compile_sampler(seed=0).sample(1)[0]
    value, seconds = timed(lambda: gpurw.probability(text, record, noise_scale=0))
    return {"circuit": name, "measurements": len(record), "probability": float(value), "s": seconds}


def memory_cost(rounds: int) -> tuple[float, int]:
    """Memory is traced in a second run, since tracing is slow."""
    seconds = timed(lambda: gpurw.logical_error(memory(rounds)), 2)[1]
    tracemalloc.start()
    gpurw.logical_error(memory(rounds))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak


def _warm_up() -> None:
    gpurw.logical_error(memory(2))
    gpurw.logical_error(memory(4), search_work=0.2)


def _rounds_row(run: Run, rounds: int) -> dict[str, Any]:
    costs = []
    for count in (rounds, 10 * rounds):
        with run.isolated(_warm_up, times=10) as process:
            costs.append(process(memory_cost, count).value)
    (short, low), (long, high) = costs
    return {
        "rounds": 10 * rounds, "s": long, "MB": high / 1e6, "over a tenth of them: time": long / short,
        "memory": high / low,
    }  # fmt: skip


def benchmark(run: Run) -> None:
    def file(name: str) -> Path:
        return (not run.quick and run.file(f"{name}.stim")) or _EXAMPLE

    _warm_up()
    run.table("The whole command, beside Clifft", [_command_row(run, file("cultivation_d5"))])
    checked = dict.fromkeys([(file("cultivation_d3"), 8), (file("coherent_d3_r3"), 30)][: 1 if run.quick else 2])
    run.table("Against Clifft's samples", (_sampled_row(run, *each) for each in checked))
    run.table("The default search, beside given amounts of it", _search_rows(run))
    run.table("Noise scales", [_scales_row(file("cultivation_d3"))])
    coherent = file("coherent_d11_r3")
    generated = memory(3, 3 if run.quick else 11).replace("TICK", "R_Z(0.02) 1 3 5", 3), "a surface code"
    run.table(
        "One record", [_record_row(*(generated if coherent == _EXAMPLE else (coherent.read_text(), coherent.stem)))]
    )
    run.table("A memory of distance 3", [_rounds_row(run, 1 if run.quick else 10)])
