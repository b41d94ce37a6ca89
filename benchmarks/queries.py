"""Expectation values and samples, beside quimb's and Aer's."""

import functools
from collections.abc import Iterator
from typing import Any

import gpurw
from benchmarks import circuits, simulators
from benchmarks.run import Run, timed


def quimb_energy(qasm: str, edges: list[tuple[int, int]]) -> float:
    import quimb

    circuit, zz = simulators.quimb_circuit(qasm), quimb.pauli("Z") & quimb.pauli("Z")
    return sum(complex(circuit.local_expectation(zz, edge)).real for edge in edges)


def quimb_samples(qasm: str, shots: int) -> list[str]:
    return list(simulators.quimb_circuit(qasm).sample(shots, seed=0))


def _beside_quimb(run: Run) -> Iterator[dict[str, Any]]:
    qubits, shots = (6, 3) if run.quick else (100, 100)
    qasm, edges = circuits.qaoa(qubits, 2), circuits.cubic_graph(qubits)
    grid = run.case("grcs_5x5_d25", "grid_5_25", "grid_2_9")
    tasks = {
        f"energy of depth-2 QAOA on {qubits} qubits": (
            lambda: gpurw.expectation(qasm, " + ".join(f"Z{a}*Z{b}" for a, b in edges)), (quimb_energy, qasm, edges),
        ),
        f"{shots} shots of {grid.name}": (lambda: gpurw.sample(grid.qasm, shots), (quimb_samples, grid.qasm, shots)),
    }  # fmt: skip
    with run.isolated(simulators.warm_up_quimb, times=10) as process:
        for name, (own, call) in tasks.items():
            (value, seconds), theirs = timed(own), process(*call)
            if call[0] is quimb_energy and not theirs.failure:
                run.agrees("quimb's energy", theirs.value, value, 1e-6)
            ratio = theirs.seconds and theirs.seconds / seconds
            yield {"task": name, "gpurw s": seconds, "quimb s": theirs.cell, "ratio": ratio}


def aer_samples(qasm: str, shots: int) -> float:
    """The least time of three, from the text."""
    from qiskit_aer import AerSimulator

    def draw() -> Any:
        circuit = circuits.parsed(qasm)
        circuit.measure_all()
        return AerSimulator(method="matrix_product_state").run(circuit, shots=shots).result().get_counts()

    return timed(draw, 3)[1]


def _beside_aer(run: Run) -> Iterator[dict[str, Any]]:
    with run.isolated() as process:
        for name in ["chain_50_1"] if run.quick else ["chain_300_0", "chain_200_1", "chain_100_3"]:
            qasm = circuits.named(name)
            seconds, theirs = timed(functools.partial(gpurw.sample, qasm, 100), 3)[1], process(aer_samples, qasm, 100)
            ratio = None if theirs.failure else theirs.value / seconds
            yield {"circuit": name, "gpurw s": seconds, "Aer s": theirs.failure or theirs.value, "ratio": ratio}


def benchmark(run: Run) -> None:
    gpurw.amplitude(circuits.named("gnp_36_50"))
    run.table("100 shots, beside Aer's matrix product states", _beside_aer(run))
    run.table("Beside quimb", _beside_quimb(run))
