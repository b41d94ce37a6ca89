"""Exact shots beside Clifft, Tsim and Stim, each on one core and without its planning."""

import functools
import json
import math
import re
import subprocess
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

import gpurw
from benchmarks import circuits
from benchmarks.decoding import surface_code
from benchmarks.run import Run, geometric_mean, random_bits, timed
from gpurw.diagram.circuit import merge_rotations
from gpurw.inputs.load import load_circuit
from gpurw.planning.options import Options
from gpurw.queries.descent import Descent

_BESIDE_CLIFFT = "cultivation_d3 cultivation_d5 distillation rp2_d3 rp2_d5 coherent_d3_r3 coherent_d5_r5 coherent_d7_r3"
_WIDE = "coherent_d9_r3 coherent_d11_r3 coherent_d7_r5 coherent_d9_r5 coherent_d7_r7"
_UNITARY = {
    "ibm_nq70_fstate": "gnp_44_50",
    "qaoa_n40_p2": "qaoa_40_2",
    "grcs_5x5_d25": "grid_5_25",
    "pauli_n50_t80": "pauli_50_80",
}
_ISING = Path(__file__).parents[1] / "examples" / "ising.qasm"
_WITH_PEAK_MEMORY = """import sys, gpurw.cli.main
status = gpurw.cli.main.main(sys.argv[1:])
print(open("/proc/self/status").read(), file=sys.stderr)
sys.exit(status)"""
_SECONDS, _ROUNDS = 0.3, 15


def coherent(distance: int, rounds: int, angle: float = 0.02) -> str:
    """A surface-code memory whose depolarising noise is an over-rotation."""
    return re.sub(r"DEPOLARIZE[12]\([^)]*\)", f"R_Z({angle})", str(surface_code(distance, rounds, basis="z")))


def _circuits(run: Run, names: str) -> Iterator[tuple[str, str]]:
    """The folder's, or where it has none, the coherent memories, which can be generated."""
    for name in filter(run.is_wanted, names.split()):
        if path := run.file(f"{name}.stim"):
            yield name, path.read_text()
        elif sizes := re.fullmatch(r"coherent_d(\d+)_r(\d+)", name):
            yield name, coherent(*map(int, sizes.groups()))


def a_shot(draw: Callable[[int], Any], seconds: float, least: int = 1) -> float:
    """Its time in a call that lasts about so long."""
    shots = least
    while (taken := timed(functools.partial(draw, shots))[1]) < seconds / 3:
        shots = max(2 * shots, int(shots * min(50, seconds / taken)))
    return (min(taken, timed(functools.partial(draw, shots))[1]) if taken < 2 * seconds else taken) / shots


def clifft(text: str, expected: list[int], seconds: float) -> list[float]:
    """Without postselection and with it: the best of its passes and batch sizes. It need not keep its rows."""
    import clifft

    best = [math.inf, math.inf]
    for is_scheduled in (True, False):
        for postselects in (False, True):
            passes = clifft.default_hir_pass_manager()
            if is_scheduled:
                passes.add(clifft.ActiveWidthSchedulePass())
            mask = [int(postselects)] * len(expected)
            program = clifft.compile(text, postselection_mask=mask, expected_detectors=expected, hir_passes=passes)
            if program.peak_active_width > 18 and not is_scheduled:
                continue
            for batch in (1, 256, 2048) if program.peak_active_width < 12 else (1,):
                draw = functools.partial(clifft.sample_survivors, program, threads=1, batch_size=batch)
                best[postselects] = min(best[postselects], a_shot(draw, seconds, max(4, batch)))
    return best


def tsim(text: str, seconds: float) -> float:
    """JAX compiles for each batch size, so it keeps to one."""
    import tsim

    draw = functools.partial(tsim.Circuit(text).compile_detector_sampler().sample, 4096, batch_size=4096)
    draw()
    return timed(draw, max(1, int(seconds / timed(draw)[1])))[1] / 4096


def _noiseless_detectors(text: str) -> list[int]:
    """Their likelier values, from the records of shots with no fault."""
    twirl = gpurw.twirled(text)
    records = gpurw.plan_samples(text, search_work=0).sample(101, seed=0, noise_scale=0)
    raw = twirl.compile_m2d_converter(skip_reference_sample=True).convert(
        measurements=records, append_observables=False
    )
    return (raw.mean(axis=0) > 0.5).astype(int).tolist()


def _gain_of_a_second_core(plan: gpurw.SamplePlan, shots: int) -> float:
    """The two take turns, and each gives its best round, since a virtual machine's cores may share one for a while."""
    rounds = [
        [timed(functools.partial(plan.count, threads * shots, threads=threads))[1] / threads for threads in (1, 2)]
        for _ in range(_ROUNDS)
    ]
    one, two = np.min(rounds, axis=0)
    return float(one / two)


def _clifft_rows(run: Run) -> Iterator[dict[str, Any]]:
    seconds, path = 0.01 if run.quick else _SECONDS, run.file("reference.json")
    references = json.loads(path.read_text()) if path else {}
    for name, text in _circuits(run, "coherent_d3_r1" if run.quick else _BESIDE_CLIFFT):
        plan, planning = timed(functools.partial(gpurw.plan_samples, text))
        plain, strict = (
            a_shot(functools.partial(plan.count, postselect=postselect, threads=1), seconds, 16)
            for postselect in (None, "all")
        )
        gain = _gain_of_a_second_core(plan, max(16, int(seconds / plain)))
        with run.isolated(times=3) as process:
            outcome = process(clifft, text, _noiseless_detectors(text), seconds)
        theirs = [None, None] if outcome.failure else outcome.value
        apart, count = None, plan.count(int(2 * seconds / strict), postselect="all", seed=0)
        if acceptance := references.get(f"{name}.stim", {}).get("acceptance"):
            apart = (count.accepted - count.shots * acceptance) / math.sqrt(count.shots * acceptance * (1 - acceptance))
            run.agrees(f"the acceptance of {name}", abs(apart) < 4, True, 0)
        yield {
            "circuit": name, "width": plan.width, "planning s": planning, "µs": 1e6 * plain,
            "postselected µs": 1e6 * strict, "over Clifft": theirs[0] and theirs[0] / plain,
            "postselected, over Clifft": theirs[1] and theirs[1] / strict, "two cores over one": gain,
            "acceptance apart, sigma": apart, "Clifft": outcome.failure,
        }  # fmt: skip


def _tsim_rows(run: Run) -> Iterator[dict[str, Any]]:
    for name, text in _circuits(run, "distillation"):
        own = a_shot(functools.partial(gpurw.plan_samples(text).detect, threads=1), _SECONDS)
        with run.isolated() as process:
            outcome = process(tsim, text, _SECONDS)
        yield {"circuit": name, "µs": 1e6 * own, "Tsim's µs, on all cores": outcome.failure or 1e6 * outcome.value}


def _stim_rows(run: Run) -> Iterator[dict[str, Any]]:
    for distance in [3] if run.quick else [5, 11]:
        circuit, seconds = surface_code(distance, distance), 0.01 if run.quick else _SECONDS
        own = a_shot(functools.partial(gpurw.plan_samples(circuit).detect, bit_packed=True, threads=1), seconds)
        draw = functools.partial(circuit.compile_detector_sampler().sample, separate_observables=True, bit_packed=True)
        yield {"distance and rounds": distance, "µs": 1e6 * own, "time over Stim's": own / a_shot(draw, seconds, 1024)}


def _wide_rows(run: Run) -> Iterator[dict[str, Any]]:
    for name, text in _circuits(run, _WIDE):
        plan, planning = timed(functools.partial(gpurw.plan_samples, text))
        planning += timed(functools.partial(plan.count, 16))[1]  # The first shots wait for the lowering.
        yield {
            "circuit": name, "width": plan.width, "log2 terms": plan.log2_multiplications, "planning s": planning,
            "shots a second": 1 / a_shot(plan.count, 6, 16),
        }  # fmt: skip


def _long_rows(run: Run) -> Iterator[dict[str, Any]]:
    for rounds in (20, 200):
        plan, planning = timed(functools.partial(gpurw.plan_samples, coherent(3, rounds), evaluations=10_000))
        yield {
            "rounds": rounds,
            "planning s": planning,
            "µs": 1e6 * a_shot(functools.partial(plan.count, threads=1), 1),
        }


def _unitary_rows(run: Run) -> Iterator[dict[str, Any]]:
    """The two searches get the same work."""
    cases = [("ising", _ISING.read_text())] + [run.case(*names)[:2] for names in _UNITARY.items()]
    for name, qasm in [("grid_4_25", circuits.grid(4, 25))] if run.quick else cases:
        if not run.is_wanted(name):
            continue
        work, seconds = (0.05, 0.01) if run.quick else (10, 2)
        plan, amplitudes = (
            gpurw.plan_samples(qasm, search_work=work),
            gpurw.plan(qasm, evaluations=10_000, search_work=work),
        )
        least = 32 if amplitudes.width < 20 else 4
        draws = plan.count, lambda count, own=amplitudes: own.amplitudes(random_bits(count, own.qubits))
        for draw in draws:  # A first call may compile.
            draw(least)
        shot, each = (a_shot(draw, seconds, least) for draw in draws)
        yield {
            "circuit": name, "width": plan.width, "ms a shot": 1e3 * shot, "the amplitudes' width": amplitudes.width,
            "ms an amplitude": 1e3 * each, "a shot in amplitudes": shot / each,
        }  # fmt: skip


def _descent_rows(run: Run) -> Iterator[dict[str, Any]]:
    """With planning. `gpurw.sample` keeps the descent for the first of these."""
    for name, shots in [("adder_4", 100)] if run.quick else [("adder_30", 100), ("adder_30", 100_000)]:
        qasm = circuits.named(name)
        down = timed(
            lambda own=qasm, count=shots: Descent(merge_rotations(load_circuit(own)), count, Options()).draw(
                np.random.default_rng(0)
            ),
            2,
        )[1]
        along = timed(lambda own=qasm, count=shots: gpurw.plan_samples(own, evaluations=count).sample(count), 2)[1]
        yield {"circuit": name, "shots": shots, "s by a descent": down, "s along a route": along}


def _memory_rows() -> Iterator[dict[str, Any]]:
    for command in ("detect", "sample"):
        peaks = []
        for shots in (2_000_000, 20_000_000):
            arguments = sys.executable, "-c", _WITH_PEAK_MEMORY, command, "-", "--shots", str(shots)
            done = subprocess.run(
                arguments,
                input=coherent(3, 3),
                stdout=subprocess.DEVNULL,
                stderr=subprocess.PIPE,
                text=True,
                check=True,
            )
            peaks.append(int(re.findall(r"VmHWM:\s*(\d+)", done.stderr)[0]) / 1e3)
        yield {"command": command, "MB for 2 million shots": peaks[0], "for 20 million": peaks[1]}


def benchmark(run: Run) -> None:
    for size in (3,) if run.quick else (3, 5):  # Compile the kernels of a sweep, and of a tour.
        gpurw.plan_samples(coherent(size, size), search_work=2).count(10_000)
    rows = run.table("Beside Clifft", _clifft_rows(run))
    for column in ("over Clifft", "postselected, over Clifft"):
        if mean := geometric_mean([row[column] for row in rows if row[column] and row["circuit"] != "coherent_d7_r3"]):
            print(f"\nGeometric mean, {column}, without coherent_d7_r3: {mean:.2g}")
    run.table("Beside Stim", _stim_rows(run))
    run.table("Unitary circuits", _unitary_rows(run))
    run.table("Beside the descent", _descent_rows(run))
    if not run.quick:
        run.table("The command's memory", _memory_rows())
        run.table("A distance-3 memory", _long_rows(run))
        run.table("Wide circuits, on all cores", _wide_rows(run))
        run.table("Beside Tsim", _tsim_rows(run))
