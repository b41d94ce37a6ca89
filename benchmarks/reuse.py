"""What a plan saves: batches, further bitstrings and free output bits, and what a memory cap costs."""

import contextlib
import functools
import io
import json
import math
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import gpurw
from benchmarks import circuits
from benchmarks.isolated import peak_memory
from benchmarks.run import Case, Run, random_bits, timed
from gpurw.cli.main import main


def command(qasm: str, *arguments: str) -> tuple[dict[str, Any], int]:
    """The JSON that a command prints, and the peak memory of the process."""
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()) as printed:
        path = Path(folder, "circuit.qasm")
        path.write_text(qasm)
        if main([arguments[0], str(path), *arguments[1:], "--backend", "numpy", "--json"]):
            raise RuntimeError(f"gpurw {' '.join(arguments)} failed")
    return json.loads(printed.getvalue()), peak_memory()


def _batch(run: Run) -> Iterator[dict[str, Any]]:
    case = run.case("tpar_adder_8", "adder_11", "adder_2")
    bits = random_bits(10_000, len(case.bits))
    lone, alone = timed(lambda: gpurw.amplitude(case.qasm, bits[7]), 5)
    values, batch = timed(lambda: gpurw.plan(case.qasm, evaluations=len(bits)).amplitudes(bits), 2)
    run.agrees("a batch against a lone call", values[7], lone, 1e-9)
    each = batch / len(bits)
    yield {"circuit": case.name, "lone call s": alone, "each, planning included, s": each, "ratio": alone / each}


def _further_bitstrings(run: Run, case: Case) -> Iterator[dict[str, Any]]:
    bits, shrink = random_bits(2 if run.quick else 8, len(case.bits)), 8 if run.quick else 1
    for precision, dtype in (("double", np.complex128), ("single", np.complex64)):
        plan = gpurw.plan(case.qasm, precision=precision, backend="numpy", search_work=0 if run.quick else None)
        first = timed(functools.partial(plan.amplitudes, bits[:1]), 2)[1]
        each = (timed(functools.partial(plan.amplitudes, bits))[1] - first) / (len(bits) - 1)
        left, right = (np.ones((64, 512 // shrink, columns // shrink), dtype) for columns in (512, 256))
        bare = timed(functools.partial(np.matmul, left, right), 3)[1]
        yield {
            "circuit": case.name, "precision": precision, "width": plan.width, "each s": each, "matmul s": bare,
            "ratio": each / bare,
        }  # fmt: skip


def _free_bits(run: Run, large: Case) -> Iterator[dict[str, Any]]:
    grids = [case for case in run.cases() if case.name.startswith(("grcs_", "grid_"))]
    options = {"search_work": 0.05 if run.quick else 3, "backend": "numpy", "evaluations": 1}
    for case in [*grids, large]:
        patterns = random_bits(1, len(case.bits))[0], None
        fixed, free = (gpurw.plan(case.qasm, bits=bits, **options) for bits in patterns)
        yield {"circuit": case.name, "width, bits fixed": fixed.width, "width, bits free": free.width}


def _memory_cap(run: Run, case: Case) -> Iterator[dict[str, Any]]:
    def fresh(qasm: str, *arguments: str) -> tuple[dict[str, Any], int]:
        with run.isolated(times=math.inf) as process:
            outcome = process(command, qasm, "amplitude", *arguments)
        if outcome.failure:
            raise RuntimeError(outcome)
        return outcome.value

    trivial, values = fresh(circuits.named("random_3_30"))[1], []
    for cap in (None, "40kB" if run.quick else "128MB"):
        printed, peak = fresh(case.qasm, case.bits, *(["--memory", cap] if cap else []))
        values.append(complex(printed["results"][0]["real"], printed["results"][0]["imag"]))
        yield {
            "circuit": case.name, "cap": cap, "width": printed["plan"]["width"], "slices": printed["plan"]["slices"],
            "planning s": printed["seconds"]["plan"], "contraction s": printed["seconds"]["contract"],
            "peak MB": peak / 1e6, "above a trivial circuit's MB": (peak - trivial) / 1e6,
        }  # fmt: skip
    run.agrees("capped against uncapped", *values, 1e-9)


def benchmark(run: Run) -> None:
    large = run.case("ibm_nq70_fstate", "gnp_58_50", "gnp_32_50")
    run.table("10,000 bitstrings against a lone call", _batch(run))
    run.table("A further bitstring against matmul of (64, 512, 512) by (64, 512, 256)", _further_bitstrings(run, large))
    run.table("Free output bits", _free_bits(run, large))
    run.table("The command under a memory cap", _memory_cap(run, large))
