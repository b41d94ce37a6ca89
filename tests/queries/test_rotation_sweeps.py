"""Expectations and gradients that need no plan, and the choice between those and plans."""

import logging

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector
from qiskit.circuit.library import efficient_su2
from qiskit.quantum_info import SparsePauliOp, Statevector, random_pauli_list

import gpurw
from gpurw.inputs.arguments.observables import read_observable
from gpurw.inputs.load import load_circuit
from gpurw.planning.options import Options
from gpurw.queries import quickest_values, rotation_sweeps
from gpurw.queries.quickest_values import QuickestValues
from gpurw.queries.rotation_sweeps import RotationSweeps
from tests.support import assert_close, finite_differences, random_circuit


@pytest.fixture
def no_plain_sweeps():
    pass


@pytest.mark.parametrize("seed", range(24))
def test_values_and_gradients_are_those_of_the_state_vector(seed, monkeypatch):
    if seed % 2:  # A sweep for each term's cone, where that has less work.
        monkeypatch.setattr(rotation_sweeps, "_SECONDS_A_SWEEP", -1.0)
    rng, qubits = np.random.default_rng(seed), (2, 3, 5, 7, 9, 12)[seed // 2 % 6]
    circuit, paulis = random_circuit(rng, qubits, 8 * qubits, 3), random_pauli_list(qubits, 5, seed, phase=False)
    strings = [next(iter(read_observable(SparsePauliOp(pauli), qubits))) for pauli in paulis] + [((0, "Z"),), ()]
    operators = [*paulis, SparsePauliOp("I" * (qubits - 1) + "Z"), SparsePauliOp("I" * qubits)]
    coefficients = rng.normal(size=(2, 7)) + (1j * rng.normal(size=(2, 7)) if seed % 3 == 0 else 0)
    rows = rng.uniform(-4, 4, (2, circuit.num_parameters))

    def means(row):
        state = Statevector(circuit.assign_parameters(row))
        return np.array([state.expectation_value(operator).real for operator in operators])

    sweeps = RotationSweeps.of_strings(load_circuit(circuit), strings, Options())
    assert len(sweeps._sweeps) == (7 if seed % 2 else 1)
    assert_close(sweeps(rows, Options()), list(map(means, rows)), 1e-12)
    sums, slopes = sweeps.with_gradient(rows, coefficients, Options())
    assert_close(sums[1], coefficients @ means(rows[1]), 1e-12)
    assert_close(slopes[1], finite_differences(lambda row: coefficients @ means(row), rows[1]), 1e-7, scale=1)


def test_threads_share_the_rows_and_change_nothing():
    ansatz, strings = efficient_su2(10, reps=2), [((0, "X"), (9, "Y"))]
    sweeps = RotationSweeps.of_strings(load_circuit(ansatz), strings, Options())
    rows = np.random.default_rng(0).normal(size=(31, ansatz.num_parameters))
    one, three = (sweeps.with_gradient(rows, np.ones((1, 1)), Options().updated({"threads": n})) for n in (1, 3))
    assert np.array_equal(one[1], three[1]) and abs(one[1]).max(axis=-1).min() > 0


def test_the_state_has_a_bit_for_each_independent_rotation_and_not_for_each_qubit():
    circuit = QuantumCircuit(200)
    circuit.rx(0.3, 0)
    circuit.cx(range(199), range(1, 200))
    circuit.ry(0.4, 199)
    assert RotationSweeps.of_strings(load_circuit(circuit), [((199, "Z"),)], Options()).peak_bytes < 1000
    assert_close(gpurw.expectation(circuit, "Z199 + X3"), np.cos(0.3) * np.cos(0.4))


def test_a_wide_shallow_ansatz_needs_no_plan(monkeypatch):
    ansatz = efficient_su2(40, reps=2, entanglement="pairwise")
    energy = SparsePauliOp.from_sparse_list([("ZZ", [q, q + 1], 1 + q) for q in range(39)], 40)
    angles = np.random.default_rng(0).normal(size=ansatz.num_parameters)
    expected = gpurw.expectation(ansatz, energy, parameters=angles, search_work=0)
    monkeypatch.delattr(quickest_values, "PauliValues")
    assert_close(gpurw.expectation(ansatz, energy, parameters=angles), expected)
    assert_close(gpurw.Estimator().run([(ansatz, energy, angles)]).result()[0].data.evs, expected)


def product_state(qubits):
    circuit = QuantumCircuit(qubits)
    for qubit, angle in enumerate(ParameterVector("t", qubits)):
        circuit.ry(angle, qubit)
    return circuit


def test_a_plan_is_made_once_it_would_have_paid_and_then_takes_over(caplog):
    values = QuickestValues(load_circuit(product_state(20)), [tuple((q, "Z") for q in range(20))], Options(), 64)
    angles, swept = np.linspace(0.1, 0.5, 20), []
    caplog.set_level(logging.INFO, "gpurw")
    for _ in range(50):
        caplog.clear()
        assert_close(values(angles, Options()), [np.cos(angles).prod()])
        swept.append("sweeps over the state" in caplog.text)
    assert swept[0] and not swept[-1] and swept == sorted(swept, reverse=True)


def test_a_memory_cap_holds_for_the_sweep(caplog):
    plan, angles = gpurw.plan_expectation(product_state(12), SparsePauliOp("X" * 12)), np.linspace(1, 2, 12)
    caplog.set_level(logging.INFO, "gpurw")
    for memory, is_swept in (("1MB", True), ("50kB", False)):
        caplog.clear()
        assert_close(plan.value_and_gradient(angles, memory=memory)[1], np.sin(angles).prod() / np.tan(angles))
        assert ("sweeps over the state" in caplog.text) == is_swept
