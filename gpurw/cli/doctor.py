"""`gpurw doctor`: which backends work here, whether they agree with NumPy, and how fast they are."""

import argparse
import importlib.metadata
import json
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

from gpurw import __version__, _machine
from gpurw._machine import format_bytes
from gpurw.backends import probes, registry
from gpurw.backends.engine import DTYPES, Setup
from gpurw.backends.interface import Backend
from gpurw.cli.report import Report
from gpurw.errors import GpurwError
from gpurw.program.layout import lay_out
from gpurw.program.steps import Program

_TOLERANCES = {"double": 1e-11, "single": 1e-4}


def doctor(arguments: argparse.Namespace) -> int:
    """Exit status 1 if a backend that is there gives a wrong result or fails."""
    versions = {
        "gpurw": __version__,
        **{name: importlib.metadata.version(name) for name in ("numpy", "numba", "qiskit")},
    }
    if not arguments.json:
        print(", ".join(f"{name} {version}" for name, version in versions.items()))
    written = Report(arguments.report, versions) if arguments.report else None
    reports: list[dict[str, Any]] = []
    for backend in registry.BACKENDS.values():
        try:
            devices = backend.devices(arguments.device)
        except GpurwError as error:
            devices = []
            reports.append({"backend": backend.name, "usable": False, "reason": str(error)})
            if not arguments.json:
                print(f"\n{backend.name}: not usable: {error}", flush=True)
        for device, description, free in devices:
            name = description if free is None else f"{description}, {format_bytes(free)} free"
            if not arguments.json:
                print(f"\n{backend.name}: {name}", flush=True)
            checks = list(_examine(backend, device, show=not arguments.json))
            reports.append({"backend": backend.name, "usable": True, "device": name, "checks": checks})
    if arguments.json:
        print(json.dumps({"versions": versions, "backends": reports}))
    agrees = all(check["agrees"] for report in reports for check in report.get("checks", ()))
    if written:
        agrees &= written.finish(reports, arguments.device)
        print(f"The report is in {arguments.report}", file=sys.stderr)
    return int(not agrees)


def _examine(backend: Backend, device: int | None, *, show: bool) -> Iterator[dict[str, Any]]:
    for precision, tolerance in _TOLERANCES.items():
        check: dict[str, Any] = {"precision": precision}
        try:
            errors = dict(_errors(backend, device, precision))
            check["agrees"] = all(error <= tolerance for error in errors.values())
            check |= {
                "errors": {name: str(e) if np.isnan(e) else e for name, e in errors.items()},
                **_rates(backend, device, precision),
            }
            verdict = ", ".join(f"{name} {error:.0e}" for name, error in errors.items())
            lines = [
                f"{'agrees with NumPy' if check['agrees'] else 'DIFFERS FROM NUMPY'} (relative errors: {verdict})",
                f"frame change {check['frame_change_gb_s']:.3g} GB/s, plain copy {check['copy_gb_s']:.3g} GB/s",
                f"product {check['product_g_s']:.3g} G multiplications/s, plain matmul {check['matmul_g_s']:.3g}",
            ]
        except GpurwError as error:
            check |= {"agrees": False, "failure": str(error)}
            lines = [f"FAILED: {error}"]
        if show:
            print(f"  {precision:7}" + "\n         ".join(lines), flush=True)
        yield check


def _runner(backend: Backend, device: int | None, precision: str, program: Program, batch: int) -> Any:
    return backend.start(program, lay_out(program), Setup(precision, batch, _machine.usable_cores(), device))


def _errors(backend: Backend, device: int | None, precision: str) -> Iterator[tuple[str, float]]:
    rng = np.random.default_rng(0)
    for name, program in probes.one_of_each_kind(rng).items():
        weights = probes.random_weights(rng, program, 3)
        tables, exponents = _runner(backend, device, precision, program, 3).run(weights, lambda _: None)
        expected = probes.reference(program, weights)
        yield name, float(abs(tables * np.exp2(exponents)[:, None] - expected).max() / abs(expected).max())


def _rates(backend: Backend, device: int | None, precision: str) -> dict[str, float]:
    """A step's time is the difference between a Program that repeats it and one that does not."""
    bits, dtype, rng, repeats = backend.timed_bits(), DTYPES[precision], np.random.default_rng(0), 6

    def program_time(kind: str, count: int) -> float:
        program = probes.repeating(rng, kind, bits, count)
        runner, weights = _runner(backend, device, precision, program, 1), probes.random_weights(rng, program, 1)
        return probes.best_time(lambda: runner.run(weights, lambda _: None))

    base = program_time("product", 0)
    frame, product = (max(program_time(kind, repeats) - base, 1e-9) / repeats for kind in ("frame change", "product"))
    side = probes.product_side(bits)
    copy, matmul = backend.plain_times(
        np.ones((side, side), dtype), np.ones((side, (1 << bits) // side), dtype), device
    )
    moved, multiplications = (2 * dtype.itemsize << bits) / 1e9, (side << bits) / 1e9
    return {
        "frame_change_gb_s": moved / frame,
        "copy_gb_s": moved / copy,
        "product_g_s": multiplications / product,
        "matmul_g_s": multiplications / matmul,
    }
