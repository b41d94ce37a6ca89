"""Whole circuits on a GPU, for `gpurw doctor --report`: each query against NumPy, and times beside cuQuantum."""

import importlib.util
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector

import gpurw
from gpurw.backends.cuda import backend as cuda
from gpurw.backends.probes import best_time
from gpurw.backends.registry import CPU, GPU

TOLERANCES = {"double": 1e-10, "single": 1e-3}
TIMED_GRID = 7, 25
"""The side and the depth of a circuit that takes two CPU cores about a second."""
TIMED_BATCH = 100_000
TOURED_GRID = 5, 25
"""One whose sweep is wide enough for a tour to win."""
_SLICED_QUBITS = 34
_NOISY = "RX 0\nT 0\nCX 0 1\nDEPOLARIZE2(0.1) 0 1\nMZZ 0 1\nDETECTOR rec[-1]\nMXX 0 1\nOBSERVABLE_INCLUDE(0) rec[-1]"


def _grid(side: int, depth: int, *, free: bool = False) -> QuantumCircuit:
    """Each layer has an eighth of the grid's CZ gates, and a rotation after each."""
    rng, circuit = np.random.default_rng(0), QuantumCircuit(side * side)
    angles = iter(ParameterVector("a", depth * side * side) if free else rng.uniform(0, 6, depth * side * side))
    circuit.h(circuit.qubits)
    for layer in range(depth):
        for line, place in np.ndindex(side, side - 1):
            if (place + 2 * line) % 4 == (0, 2, 1, 3)[layer // 2 % 4]:
                pair = [(line * side + at) if layer % 2 else (at * side + line) for at in (place, place + 1)]
                circuit.cz(*pair)
                for qubit in pair:
                    circuit.rx(next(angles), qubit)
    return circuit


def _dense_graph_state(qubits: int) -> QuantumCircuit:
    rng, circuit = np.random.default_rng(0), QuantumCircuit(qubits)
    circuit.h(circuit.qubits)
    circuit.cz(*np.nonzero(np.triu(rng.integers(0, 2, (qubits, qubits)), 1)))
    circuit.t(circuit.qubits)
    circuit.h(circuit.qubits)
    return circuit


def _bits(count: int, qubits: int) -> Any:
    return np.random.default_rng(0).integers(0, 2, (count, qubits), np.uint8)


def _queries() -> dict[str, Callable[..., Any]]:
    members = cuda.LANES.fewest_members
    small = gpurw.plan(_grid(2, 10, free=True), backend="numpy", evaluations=1 << 20, search_work=0.01)
    dense = gpurw.plan(_dense_graph_state(_SLICED_QUBITS), backend="numpy", search_work=0.02)
    narrow = gpurw.plan_samples(_NOISY, backend="numpy")
    wide = gpurw.plan_samples(_grid(*TOURED_GRID), backend="numpy", search_work=0.1)
    bits, angles = _bits(members, 4), np.random.default_rng(0).normal(size=(members, len(small.parameters)))
    return {
        "amplitudes": lambda **how: dense.amplitudes(_bits(2, dense.qubits), **how),
        "slices": lambda **how: dense.amplitudes("0" * dense.qubits, memory=dense.peak_bytes // 4, **how),
        "a batch of bits and angles": lambda **how: small.amplitudes(bits, parameters=angles, **how),
        "a gradient": lambda **how: small.value_and_gradient(bits[0], parameters=angles[0], **how)[1],
        "a batch of gradients": lambda **how: small.value_and_gradient(bits, parameters=angles, **how)[1],
        "a logical error": lambda **how: gpurw.logical_error(_NOISY, **how).logical_error,
        "shots from a sweep": lambda **how: 1.0 * narrow.sample(1000, seed=0, **how),
        "shots from a tour": lambda **how: 1.0 * wide.sample(8, seed=0, **how),  # Few, so that rounding turns none.
    }


def checks(device: int | None) -> Iterator[dict[str, Any]]:
    for name, query in _queries().items():
        expected = query(backend=CPU.name)
        for precision, tolerance in TOLERANCES.items():
            row: dict[str, Any] = {"query": name, "precision": precision}
            try:
                found = query(backend=GPU.name, device=device, precision=precision)
                error = float(np.max(abs(found - expected)) / np.max(abs(expected)))
                yield row | {"agrees": error <= tolerance, "error": f"{error:.0e}"}
            except Exception as failure:  # The report is most needed when something fails.
                yield row | {"agrees": False, "error": _told(failure)}


def _told(failure: Exception) -> str:
    return f"{type(failure).__name__}: {failure}"


def timings(device: int | None) -> Iterator[dict[str, Any]]:
    """In double precision. Planning is timed apart, and the rest is the best of three."""
    large, small = _grid(*TIMED_GRID), _grid(4, 16)
    for task, circuit, bits in (
        (f"an amplitude of {large.num_qubits} qubits", large, _bits(1, large.num_qubits) * 0),
        (f"{TIMED_BATCH:,} amplitudes of {small.num_qubits} qubits", small, _bits(TIMED_BATCH, small.num_qubits)),
    ):
        makers = {CPU.name: _own(backend=CPU.name), GPU.name: _own(backend=GPU.name, device=device)}
        if len(bits) == 1 and importlib.util.find_spec("cuquantum"):
            makers["cuQuantum"] = lambda circuit, _: _cuquantum(circuit, device)
        for name, make in makers.items():
            yield {"task": task, "by": name, **_timed(make, circuit, bits)}


def _timed(make: Callable[..., Callable[[], Any]], circuit: QuantumCircuit, bits: Any) -> dict[str, Any]:
    try:
        start = time.perf_counter()
        work = make(circuit, bits)
        planning, first = time.perf_counter() - start, abs(complex(work().ravel()[0]))
        return {"planning s": f"{planning:.3g}", "s": f"{best_time(work):.3g}", "first magnitude": f"{first:.9e}"}
    except Exception as failure:
        return {"planning s": "", "s": "", "first magnitude": _told(failure)}


def _own(**options: Any) -> Callable[..., Callable[[], Any]]:
    def make(circuit: QuantumCircuit, bits: Any) -> Callable[[], Any]:
        made = gpurw.plan(circuit, evaluations=max(8, len(bits)), **options)
        return lambda: made.amplitudes(bits)

    return make


def _cuquantum(circuit: QuantumCircuit, device: int | None) -> Callable[[], Any]:
    import cupy
    from cuquantum.tensornet import CircuitToEinsum, Network

    with cupy.cuda.Device(device):  # A network runs where its operands are.
        converter = CircuitToEinsum(circuit, dtype="complex128", backend="cupy")
        expression, operands = converter.amplitude("0" * circuit.num_qubits)
    network = Network(expression, *operands)
    network.contract_path(optimize={"samples": 16})
    network.autotune()
    return network.contract
