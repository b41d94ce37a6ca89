"""`gpurw doctor`: which backends work here, whether they agree with NumPy, and how fast they are."""

import argparse
import importlib.metadata
import json
from collections.abc import Iterator
from typing import Any

import numpy as np

from gpurw import __version__, _machine
from gpurw._options import format_bytes
from gpurw.backends import probes, registry
from gpurw.backends.cuda import devices as cuda_devices
from gpurw.errors import GpurwError
from gpurw.program.layout import lay_out
from gpurw.program.steps import Program

_TOLERANCES = {"double": 1e-11, "single": 1e-4}
TIMED_BITS = {"numpy": 22, "jax": 20, "cupy": 25}
"""The size of the timed tables: past every cache, and within any device's memory."""


def doctor(arguments: argparse.Namespace) -> int:
    """Exit status 1 if a backend that is there gives a wrong result or fails."""
    versions = {
        "gpurw": __version__,
        **{name: importlib.metadata.version(name) for name in ("numpy", "numba", "qiskit")},
    }
    if not arguments.json:
        print(", ".join(f"{name} {version}" for name, version in versions.items()))
    reports = []
    for backend in registry.BACKENDS:
        try:
            devices = _devices(backend, arguments.device)
        except GpurwError as error:
            devices = []
            reports.append({"backend": backend, "usable": False, "reason": str(error)})
            if not arguments.json:
                print(f"\n{backend}: not usable: {error}", flush=True)
        for device, name in devices:
            if not arguments.json:
                print(f"\n{backend}: {name}", flush=True)
            checks = list(_examine(backend, device, show=not arguments.json))
            reports.append({"backend": backend, "usable": True, "device": name, "checks": checks})
    if arguments.json:
        print(json.dumps({"versions": versions, "backends": reports}))
    return int(not all(check["agrees"] for report in reports for check in report.get("checks", ())))  # type: ignore[attr-defined]


def _devices(backend: str, only: int | None) -> list[tuple[int | None, str]]:
    if backend == "numpy":
        return [(None, f"{_machine.usable_cores()} CPU threads, {format_bytes(_machine.free_memory())} free")]
    if backend == "jax":
        jax = registry.require_jax("double")
        from gpurw.backends.jax.runner import find_device

        device = find_device(only if jax.default_backend() != "cpu" else None)
        return [(jax.local_devices().index(device), f"version {jax.__version__} on {device.device_kind}")]
    cupy = cuda_devices.require_cupy(only)
    found: list[tuple[int | None, str]] = []
    for device in range(cupy.cuda.runtime.getDeviceCount()) if only is None else [only]:
        about = cupy.cuda.runtime.getDeviceProperties(device)
        free = format_bytes(cuda_devices.free_memory(device))
        found.append(
            (device, f"GPU {device}, {about['name'].decode()}, sm_{about['major']}{about['minor']}, {free} free")
        )
    return found


def _examine(backend: str, device: int | None, *, show: bool) -> Iterator[dict[str, Any]]:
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


def _runner(backend: str, device: int | None, precision: str, program: Program, batch: int) -> Any:
    return registry.start(backend, program, lay_out(program), precision, batch, _machine.usable_cores(), device)


def _errors(backend: str, device: int | None, precision: str) -> Iterator[tuple[str, float]]:
    rng = np.random.default_rng(0)
    for name, program in probes.one_of_each_kind(rng).items():
        weights = probes.random_weights(rng, program, 3)
        tables, exponents = _runner(backend, device, precision, program, 3).run(weights, lambda _: None)
        expected = probes.reference(program, weights)
        yield name, float(abs(tables * np.exp2(exponents)[:, None] - expected).max() / abs(expected).max())


def _rates(backend: str, device: int | None, precision: str) -> dict[str, float]:
    """A step's time is the difference between a Program that repeats it and one that does not."""
    bits, dtype, rng, repeats = TIMED_BITS[backend], registry.DTYPES[precision], np.random.default_rng(0), 6

    def program_time(kind: str, count: int) -> float:
        program = probes.repeating(rng, kind, bits, count)
        runner, weights = _runner(backend, device, precision, program, 1), probes.random_weights(rng, program, 1)
        return probes.best_time(lambda: runner.run(weights, lambda _: None))

    base = program_time("product", 0)
    frame, product = (max(program_time(kind, repeats) - base, 1e-9) / repeats for kind in ("frame change", "product"))
    side = probes.product_side(bits)
    copy, matmul = _plain_times(backend, device, np.ones((side, (1 << bits) // side), dtype))
    moved, multiplications = (2 * dtype.itemsize << bits) / 1e9, (side << bits) / 1e9
    return {
        "frame_change_gb_s": moved / frame,
        "copy_gb_s": moved / copy,
        "product_g_s": multiplications / product,
        "matmul_g_s": multiplications / matmul,
    }


def _plain_times(backend: str, device: int | None, table: np.ndarray) -> tuple[float, float]:
    """Of the array library's own copy of a table, and of its product with a square matrix."""
    square = np.ones((len(table), len(table)), table.dtype)
    if backend == "jax":
        import jax

        left, right = jax.device_put((square, table), jax.local_devices()[device or 0])
        return probes.best_time(lambda: right.copy().block_until_ready()), probes.best_time(
            lambda: (left @ right).block_until_ready()
        )
    if backend == "numpy":
        target = np.empty_like(table)
        return probes.best_time(lambda: np.copyto(target, table)), probes.best_time(
            lambda: np.matmul(square, table, out=target)
        )
    cupy = cuda_devices.require_cupy(device)
    with cupy.cuda.Device(device) as gpu:
        left, right, target = map(cupy.asarray, (square, table, table))
        copy = probes.best_time(lambda: (cupy.copyto(target, right), gpu.synchronize()))
        return copy, probes.best_time(lambda: (cupy.matmul(left, right, out=target), gpu.synchronize()))
