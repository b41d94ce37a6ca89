"""What the CUDA backend asks of a device: instructions from its machine code, and the rest while it runs on the host.

Nothing here runs on a GPU, and the H100 time is a projection from the counts.
"""

import importlib.util
import shutil
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

import gpurw
from benchmarks import circuits, machine_code
from benchmarks.run import Run, random_bits, timed
from benchmarks.shots import coherent
from gpurw.backends import probes
from gpurw.backends.cuda import source
from gpurw.backends.cuda.backend import H100
from gpurw.backends.encoding import Merges, TilePass, encode
from gpurw.backends.engine import DTYPES, Setup
from gpurw.backends.registry import GPU
from gpurw.program.layout import lay_out
from gpurw.program.steps import FrameChange, Program
from tests.backends.cuda.on_host import stand_in
from tests.support import engine_of

_SHARE_OF_PEAK, _LAUNCH_SECONDS = 0.7, 8e-6
_LARGE_BYTES = 1 << 20
_BITS_SET = 8
"""In a thread's first position: half of the 8 bits of its number, and of the 8 or so of its first run."""


class _Launch(NamedTuple):
    """`entries` is an upper bound where small merges share the launch. `places` are found, one by each thread."""

    kernel: str
    entries: int
    places: int
    traffic: Any


def _counts(precision: str) -> dict[str, machine_code.Counts]:
    dtype = DTYPES[precision]
    return {
        "tile_pass": machine_code.tile_pass(dtype, source.TILE_BYTES // dtype.itemsize // source.THREADS, _BITS_SET),
        "direct_merges": machine_code.direct_merges(dtype, 32, _BITS_SET),
    }


def _launches(program: Program, precision: str, log: list[Any]) -> list[_Launch]:
    encoded = encode(program, DTYPES[precision].itemsize, source.DIALECT)
    calls = [call for call in encoded.constant_calls + encoded.varying_calls if isinstance(call, Merges | TilePass)]
    launched = [entry for entry in log if entry[0] in ("tile_pass", "direct_merges")]
    return [
        _Launch(seen.name, 1 << call.bits, seen.threads, seen.traffic)
        if isinstance(call, TilePass)
        else _Launch(seen.name, call.merges << call.most_term_bits, seen.threads * call.merges, seen.traffic)
        for call, seen in zip(calls, launched, strict=True)
    ]


def _kernel_rows(work: str, precision: str, launches: list[_Launch]) -> Iterator[dict[str, Any]]:
    for kernel, counts in _counts(precision).items():
        own = [launch for launch in launches if launch.kernel == kernel]
        shared = [launch.traffic for launch in own if launch.traffic.shared_requests]
        requests = sum(each.shared_requests for each in shared)
        yield {
            "work": work, "kernel": kernel, "precision": precision, "instructions_an_entry": counts.an_entry,
            "bank_ways": sum(each.shared_cycles for each in shared) / requests if requests else 1.0,
            "bank ways of the worst launch": max((e.shared_cycles / e.shared_requests for e in shared), default=1.0),
            "set-up, an entry": counts.set_up * sum(e.places for e in own) / max(1, sum(e.entries for e in own)),
        }  # fmt: skip


def _random_frame_change(bits: int, hadamards: int) -> Program:
    """Its gathers leave nothing in place, which is the worst case."""
    builder = probes.RandomProgram(np.random.default_rng(hadamards))
    builder.frame_change(builder.outer_product(bits), hadamards)
    return builder.program()


def _random_rows(run: Run) -> Iterator[dict[str, Any]]:
    shapes = [(14, 9), (12, 12)] if run.quick else [(12, 12), (14, 3), (16, 9), (18, 18), (24, 12)]
    for precision, dtype in DTYPES.items():
        launches = []
        for program in (_random_frame_change(*shape) for shape in shapes):
            with stand_in.installed(mode="traffic") as cupy:
                weights = probes.random_weights(np.random.default_rng(0), program, 1)
                GPU.start(program, lay_out(program), Setup(precision)).run(weights, lambda _: None)
            launches += _launches(program, precision, cupy.log)
        rows = list(_kernel_rows("random frame changes", precision, launches))
        yield from rows
        yield dict.fromkeys(rows[0]) | {
            "work": "batches", "kernel": "side_by_side", "precision": precision, "bank_ways": 1.0,  # It shares nothing.
            "instructions_an_entry": machine_code.side_by_side(dtype).an_entry,
        }  # fmt: skip


def _projection(program: Program, precision: str, launches: list[_Launch], log: list[Any]) -> dict[str, Any]:
    counts, itemsize = _counts(precision), DTYPES[precision].itemsize
    changes = [step for step in program.steps if isinstance(step, FrameChange)]
    passes = [launch for launch in launches if launch.kernel == "tile_pass"]
    levels = sum(step.hadamards << program.bits[step.target] for step in changes) / max(
        1, sum(e.entries for e in passes)
    )
    bounds = []  # by memory, and by instructions or multiplications
    for kernel, entries, places, traffic in launches:
        own = counts[kernel]
        instructions = entries * (own.an_entry + levels * own.a_butterfly_level) + places * own.set_up
        bounds.append((traffic.moved_bytes / H100.memory_bytes, instructions / H100.instructions))
    products = [entry[1:] for entry in log if entry[0] == "matmul"]
    rate = (H100.double_products if precision == "double" else H100.single_sums) / 4
    seconds = np.array(bounds + [(size / H100.memory_bytes, count / rate) for count, size in products]) / _SHARE_OF_PEAK
    large = [each.traffic for each in passes if each.traffic.used_bytes >= _LARGE_BYTES]
    used, moved = sum(each.used_bytes for each in large), sum(each.moved_bytes for each in large)
    large_changes = sum(2 * itemsize << program.bits[step.target] >= _LARGE_BYTES for step in changes)
    return {
        "precision": precision, "launches": len(seconds),
        "passes a large frame change": len(large) / large_changes if large else None,
        "share of their bytes used": used / moved if large else None,
        "kernels by memory, ms": 1e3 * seconds[: len(bounds), 0].sum(),
        "kernels by instructions, ms": 1e3 * seconds[: len(bounds), 1].sum(),
        "products, ms": 1e3 * seconds[len(bounds) :].max(axis=1).sum(),
        "projected for an H100, ms": 1e3 * np.maximum(seconds.max(axis=1), _LAUNCH_SECONDS).sum(),
    }  # fmt: skip


def _circuit_rows(run: Run, projections: list[dict[str, Any]]) -> Iterator[dict[str, Any]]:
    case = run.case("ibm_nq70_fstate", "gnp_54_50", "gnp_40_50")
    for precision in DTYPES:
        with stand_in.installed(mode="traffic") as cupy:
            plan = gpurw.plan(case.qasm, backend="cupy", precision=precision, search_work=0.05 if run.quick else 5)
            value = plan.amplitudes(case.bits)
            program = engine_of(plan).compiled.program
        expected = plan.amplitudes(case.bits, backend="numpy", precision="double")
        run.agrees("the host build against NumPy", value, expected, 1e-9 if precision == "double" else 1e-3)
        launches = _launches(program, precision, cupy.log)
        projections.append({"circuit": case.name, **_projection(program, precision, launches, cupy.log)})
        yield from _kernel_rows(case.name, precision, launches)


def _host_rows(run: Run) -> Iterator[dict[str, Any]]:
    """The stand-in's kernels and products do nothing here, so the time is the host's, with copies at its own speed."""
    cases = [run.case("tpar_adder_8", "adder_8", "gnp_20_50")]
    cases += [] if run.quick else [run.case("qaoa_n40_p2", "qaoa_40_2"), run.case("grcs_5x5_d25", "grid_5_25")]
    for case in cases:
        with stand_in.installed(mode="idle", memory=80 << 30) as cupy:
            plan = gpurw.plan(case.qasm, backend="cupy", evaluations=100_000, search_work=0.05 if run.quick else 2)
            for members in (10_000, 100_000):
                yield {"circuit": case.name, "bitstrings": members, **_host_figures(plan, members, cupy.log)}


def _host_figures(plan: gpurw.Plan, members: int, log: list[Any]) -> dict[str, Any]:
    bits = random_bits(members, plan.qubits)
    seconds = timed(lambda: plan.amplitudes(bits), 3)[1]
    log.clear()
    plan.amplitudes(bits)
    return {
        "µs a member": 1e6 * seconds / members,
        "bytes copied a member": sum(entry[1] for entry in log if entry[0] in ("upload", "download")) / members,
        "launches": sum(entry[0] in (*source.KERNELS, "graph", "matmul") for entry in log),
    }


def _shot_kernel_rows() -> Iterator[dict[str, Any]]:
    for precision, dtype in DTYPES.items():
        for kernel in source.SHOT_KERNELS:
            registers, spills = machine_code.resources(dtype)[kernel]
            counts = machine_code.sweep_shots(dtype) if kernel == "sweep_shots" else None
            yield {
                "kernel": kernel, "precision": precision, "registers": registers, "bytes spilled": spills,
                "instructions": machine_code.all_instructions(dtype, kernel),
                "for a term": counts and counts.an_entry, "for a leaf": counts and counts.set_up,
            }  # fmt: skip


def _shot_rows(run: Run) -> Iterator[dict[str, Any]]:
    """The host build runs, since a tour's launches follow from how many shots survive."""
    for name, text in (("coherent_d3_r3", coherent(3, 3)), ("qaoa_16_2", circuits.qaoa(16, 2))):
        plan = gpurw.plan_samples(text, search_work=0.05)
        for shots in (8, 32) if run.quick or not plan.detectors else (10_000, 100_000):
            with stand_in.installed() as cupy:
                drawn = plan.sample(shots, seed=0, bit_packed=True, backend="cupy")
            run.agrees(
                "the host build's shots against NumPy's",
                np.array_equal(drawn, plan.sample(shots, seed=0, bit_packed=True, backend="numpy")),
                True,
                0,
            )
            launched = [entry[0] for entry in cupy.log if entry[0] in (*source.KERNELS, "matmul")]
            yield {
                "circuit": name, "route": "tour" if "draw_leaf" in launched else "sweep", "shots": shots,
                "launches": len(launched),
                "bytes copied": sum(entry[1] for entry in cupy.log if entry[0] in ("upload", "download")),
            }  # fmt: skip


def _passes() -> Iterator[dict[str, Any]]:
    for bits, hadamards in ((24, 8), (24, 12), (24, 21), (24, 24), (30, 15), (30, 30)):
        row: dict[str, Any] = {"rank": bits, "Hadamards": hadamards}
        for precision, dtype in DTYPES.items():
            encoded = encode(_random_frame_change(bits, hadamards), dtype.itemsize, source.DIALECT)
            row[f"passes, {precision}"] = sum(isinstance(call, TilePass) for call in encoded.varying_calls)
        yield row


def benchmark(run: Run) -> None:
    run.table("Passes over memory for one frame change", _passes())
    run.table("The host's part of a batch", _host_rows(run))
    if not (shutil.which("g++") and machine_code.disassembler() and importlib.util.find_spec("cupy")):
        print("\nThe counts need g++, nvdisasm, and CuPy with NVRTC: see docs/cuda.md.")
        return
    projections: list[dict[str, Any]] = []
    run.table(
        "Instructions and bank conflicts",
        (row for rows in (_random_rows(run), _circuit_rows(run, projections)) for row in rows),
    )
    run.table("One bitstring", projections)
    run.table("The kernels of shots", _shot_kernel_rows())
    run.table("Launches for a chunk of shots", _shot_rows(run))
