"""Circuits under a device's noise model, beside Aer's density matrix; and a trace."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
from qiskit import QuantumCircuit, generate_preset_pass_manager
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import SparsePauliOp
from qiskit.synthesis import synth_qft_full

import gpurw
from benchmarks.run import Run, timed

_LOSCHMIDT = "loschmidt_n49.qasm", "Z52*Z59*Z72", 0.822488318196


def ghz(qubits: int) -> tuple[QuantumCircuit, SparsePauliOp]:
    circuit = QuantumCircuit(qubits)
    circuit.h(0)
    circuit.cx(range(qubits - 1), range(1, qubits))
    return circuit, SparsePauliOp("X" * qubits)


def _mean_of(letter: str, qubits: int) -> SparsePauliOp:
    return SparsePauliOp.from_sparse_list([(letter, [qubit], 1 / qubits) for qubit in range(qubits)], qubits)


def qft(qubits: int) -> tuple[QuantumCircuit, SparsePauliOp]:
    circuit = QuantumCircuit(qubits)
    circuit.ry(0.4, range(qubits))
    return circuit.compose(synth_qft_full(qubits)), _mean_of("X", qubits)


def trotter(qubits: int) -> tuple[QuantumCircuit, SparsePauliOp]:
    """Three steps of a kicked Ising chain, and its mean magnetisation."""
    circuit = QuantumCircuit(qubits)
    for _ in range(3):
        circuit.rx(0.7, range(qubits))
        for qubit in (*range(0, qubits - 1, 2), *range(1, qubits - 1, 2)):
            circuit.rzz(0.9, qubit, qubit + 1)
    return circuit, _mean_of("Z", qubits)


def on_a_device(circuit: QuantumCircuit, observable: SparsePauliOp) -> tuple[Any, Any, Any, Any]:
    """Transpiled for a chain of qubits: the circuit, the observable, the circuit with measurements, and the noise."""
    from qiskit_aer.noise import NoiseModel

    pairs = [pair for qubit in range(1, circuit.num_qubits) for pair in ([qubit - 1, qubit], [qubit, qubit - 1])]
    backend = GenericBackendV2(circuit.num_qubits, seed=1, coupling_map=pairs)
    passes = generate_preset_pass_manager(backend=backend, optimization_level=1, seed_transpiler=1)
    plain, measured = passes.run([circuit, circuit.measure_all(inplace=False)], num_processes=1)
    return plain, observable.apply_layout(plain.layout), measured, NoiseModel.from_backend(backend)


def _estimated(make: Any, circuit: Any, observable: Any) -> float:
    """With a new estimator, so that no plan is kept."""
    return float(make().run([(circuit, observable)]).result()[0].data.evs)


def _sampled(make: Any, circuit: Any, shots: int) -> Any:
    return make().run([circuit], shots=shots).result()[0].data.meas


def _trace_that_aer_loses(circuit: Any, noise: Any) -> float:
    """It drops the terms of a mixture that are less likely than 1e-10, so its values are off by up to their sum."""
    from qiskit_aer import AerSimulator

    saving = circuit.copy()
    saving.save_density_matrix()
    state = AerSimulator(method="density_matrix", noise_model=noise).run(saving).result().data()["density_matrix"]
    return abs(1 - state.trace().real)


def _small_rows(run: Run) -> Iterator[dict[str, Any]]:
    from qiskit_aer.primitives import EstimatorV2, SamplerV2

    for family in (ghz, qft, trotter):
        for qubits in [3] if run.quick else range(2, 11):
            circuit, observable, measured, noise = on_a_device(*family(qubits))
            options = {"backend_options": {"noise_model": noise, "method": "density_matrix"}}
            ours, theirs = (
                timed(functools.partial(_estimated, make, circuit, observable), 2)
                for make in (
                    functools.partial(gpurw.Estimator, noise_model=noise),
                    functools.partial(EstimatorV2, options=options),
                )
            )
            lost = _trace_that_aer_loses(circuit, noise)
            run.agrees(
                f"Aer's value for {family.__name__} on {qubits}", abs(ours[0] - theirs[0]) < 1e-9 + lost, True, 0
            )
            drawing = [
                timed(functools.partial(_sampled, make, measured, 4096), 2)[1]
                for make in (
                    functools.partial(gpurw.Sampler, noise_model=noise),
                    functools.partial(SamplerV2, options=options),
                )
            ]
            yield {
                "circuit": family.__name__, "qubits": qubits, "apart": abs(ours[0] - theirs[0]),
                "trace that Aer loses": lost, "Estimator s": ours[1], "over Aer's": ours[1] / theirs[1],
                "Sampler s": drawing[0],
                "Sampler over Aer's": drawing[0] / drawing[1],
            }  # fmt: skip


def _wide_rows(run: Run) -> Iterator[dict[str, Any]]:
    """Each is a first call with its noise model. A plan of the doubled graph checks the value."""
    qubits = 8 if run.quick else 100
    for family in (ghz, trotter):
        circuit, observable, measured, noise = on_a_device(*family(qubits))
        value, seconds = timed(functools.partial(gpurw.expectation, circuit, observable, noise_model=noise))
        term = observable[len(observable) // 2]
        planned, planning = timed(
            functools.partial(gpurw.expectation, circuit, term, noise_model=noise, search_work=0.1 if run.quick else 1)
        )
        run.agrees(f"a term of {family.__name__}", planned, gpurw.expectation(circuit, term, noise_model=noise), 1e-9)
        yield {
            "work": f"the value of {family.__name__} on {qubits}",
            "s": seconds,
            "value": float(value),
            "one term by a plan, s": planning,
        }
    circuit, _, measured, noise = on_a_device(*ghz(qubits))
    shots, seconds = timed(
        functools.partial(_sampled, functools.partial(gpurw.Sampler, noise_model=noise, seed=0), measured, 1000)
    )
    bits = shots.to_bool_array(order="little")
    agreeing = float(np.mean(bits[:, 0] == bits[:, -1]))
    exact = gpurw.probability(measured, [f"{bit}{'*' * (qubits - 2)}{bit}" for bit in "01"], noise_model=noise).sum()
    run.agrees("how often the ends agree", abs(agreeing - exact) < 4 * np.sqrt(exact * (1 - exact) / 1000), True, 0)
    yield {"work": f"1,000 shots of ghz on {qubits}", "s": seconds, "value": agreeing, "one term by a plan, s": None}


def _trace_rows(run: Run) -> Iterator[dict[str, Any]]:
    name, operator, published = _LOSCHMIDT
    if path := run.file(name):
        value, seconds = timed(functools.partial(gpurw.expectation, path, operator, initial_operator=operator))
        run.agrees(name, value, published, 1e-11)
        yield {"circuit": path.stem, "s": seconds, "apart": abs(float(value) - published)}


def benchmark(run: Run) -> None:
    run.table("Beside Aer's density matrix", _small_rows(run))
    run.table("Past any density matrix", _wide_rows(run))
    run.table("A Loschmidt echo", _trace_rows(run))
