"""What the CUDA backend asks of a device, counted while its real code and kernels run on the host.

Nothing here runs on a GPU, and the H100 time is a projection from the counts.
"""

import shutil
from collections.abc import Iterator
from typing import Any

import numpy as np

import gpurw
from benchmarks.run import Run
from gpurw.backends import probes
from gpurw.backends.cuda import runner as cuda_runner
from gpurw.backends.encoding import TilePass, encode
from gpurw.backends.interface import DTYPES
from gpurw.backends.registry import BACKENDS
from gpurw.planning.options import Options
from tests.backends.cuda.on_host import stand_in

# An H100 SXM: 3.35 TB/s, and 67 TFLOP/s on double-precision tensor cores, at 8 flops a complex multiplication.
_BYTES_A_SECOND = 0.7 * 3.35e12
_MULTIPLICATIONS_A_SECOND = 0.7 * 67e12 / 8
_LAUNCH_SECONDS = 8e-6
_LARGE_BYTES = 1 << 20


def _passes() -> Iterator[dict[str, Any]]:
    """Of random frame changes, whose gathers leave nothing in place: the worst case."""
    for bits, hadamards in ((24, 8), (24, 12), (24, 21), (24, 24), (30, 15), (30, 30)):
        builder = probes.RandomProgram(np.random.default_rng(0))
        builder.frame_change(builder.outer_product(bits), hadamards)
        row: dict[str, Any] = {"rank": bits, "Hadamards": hadamards}
        for precision, dtype in DTYPES.items():
            encoded = encode(builder.program(), dtype.itemsize, cuda_runner.TILE_BYTES, cuda_runner.RUN_BYTES)
            row[f"passes, {precision}"] = sum(isinstance(call, TilePass) for call in encoded.varying_calls)
        yield row


def _whole_circuit(run: Run) -> Iterator[dict[str, Any]]:
    case = run.case("ibm_nq70_fstate", "gnp_54_50", "gnp_40_50")
    options = Options(backend=BACKENDS["cupy"], search_time=0.05 if run.quick else 5)
    with stand_in.installed(mode="sectors") as cupy:
        plan = gpurw.plan(case.qasm, backend="cupy", search_time=options.search_time)
        value = plan.amplitudes(case.bits)
    run.agrees("the host build against NumPy", value, plan.amplitudes(case.bits, backend="numpy"), 1e-9)
    kernels = [(entry[0], *entry[1]) for entry in cupy.log if entry[0] in ("tile_pass", "direct_merges")]
    products = [entry[1:] for entry in cupy.log if entry[0] == "matmul"]
    large = [(used, moved) for name, used, moved in kernels if name == "tile_pass" and used >= _LARGE_BYTES]
    program = plan._network.contraction.compiled(options).program
    changes = sum(
        hasattr(step, "hadamards") and 32 << program.bits[step.target] >= _LARGE_BYTES for step in program.steps
    )
    moving = [moved / _BYTES_A_SECOND for _, _, moved in kernels]
    multiplying = [max(count / _MULTIPLICATIONS_A_SECOND, size / _BYTES_A_SECOND) for count, size in products]
    figures = {
        "circuit": case.name,
        "width": plan.width,
        "launches, products included": len(kernels) + len(products),
        "large frame changes": changes,
        "passes for each": len(large) / changes if changes else None,
        "share of their bytes used": sum(u for u, _ in large) / sum(m for _, m in large) if large else None,
        "GB moved by frame changes": sum(moved for name, _, moved in kernels if name == "tile_pass") / 1e9,
        "GB requested by direct merges, before any cache": sum(m for name, _, m in kernels if name != "tile_pass")
        / 1e9,
        "GB of the products' operands": sum(size for _, size in products) / 1e9,
        "log2 multiplications in products": float(np.log2(max(1, sum(count for count, _ in products)))),
        "projected H100 seconds": sum(max(seconds, _LAUNCH_SECONDS) for seconds in moving + multiplying),
    }
    yield from ({"figure": name, "value": figure} for name, figure in figures.items())


def benchmark(run: Run) -> None:
    run.table("Passes over memory for one frame change", _passes())
    if shutil.which("g++"):
        run.table("One bitstring in double precision", _whole_circuit(run))
    else:
        print("\nThe host build of the kernels needs g++, which is not installed.")
