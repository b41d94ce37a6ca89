"""Batches, parameters, open outputs, initial states and the memory cap."""

import math

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter, ParameterVector
from qiskit.quantum_info import Statevector

import gpurw
from gpurw.backends.cpu import speed
from gpurw.backends.engine import Setup
from gpurw.decomposition.search import Search
from gpurw.planning.options import Options
from tests.support import HEADER, all_bits, assert_close, clifford_t, dense_graph_state, random_circuit, state


@pytest.mark.parametrize("seed", range(25))
def test_batched_parametrised_and_open_results_agree(seed):
    rng = np.random.default_rng(seed)
    qubits = 1 + seed % 6
    circuit = random_circuit(rng, qubits, int(rng.integers(2, 40)), 3)
    plan, bits = gpurw.plan(circuit, evaluations=1), all_bits(qubits)
    values = np.array([rng.uniform(-4, 4, 3), np.zeros(3), rng.integers(4, size=3) * np.pi / 2])
    expected = np.array([state(circuit, row) for row in values])
    assert_close(plan.amplitudes(bits, parameters=values[:, None]), expected)
    assert_close(plan.probabilities("*" * qubits, parameters=values), abs(expected) ** 2)
    assert_close(np.exp(plan.log_amplitudes(bits, parameters=values[0])), expected[0])
    assert_close(np.exp(plan.log_probabilities(bits, parameters=values[0])), abs(expected[0]) ** 2)
    for row, value in enumerate(values):
        index = rng.integers(len(bits))
        assert gpurw.amplitude(circuit, bits[index], parameters=value) == pytest.approx(expected[row, index], abs=1e-12)
    pattern = "".join(rng.choice(list("01*"), qubits))
    part = expected.reshape(3, *[2] * qubits)[:, *(slice(None) if bit == "*" else int(bit) for bit in pattern)]
    assert_close(plan.amplitudes(pattern, parameters=values).reshape(part.shape), part, scale=abs(expected).max())


@pytest.mark.parametrize("seed", range(10))
def test_zero_amplitudes_of_clifford_t_circuits(seed):
    circuit = clifford_t(np.random.default_rng(seed), 6, 18)
    expected, values = state(circuit), gpurw.plan(circuit).amplitudes(all_bits(6))
    assert_close(values, expected)
    assert (abs(expected) < 1e-14).any() and (abs(values[abs(expected) < 1e-14]) < 1e-15).all()


def test_qiskits_bit_order():
    circuit = random_circuit(np.random.default_rng(0), 4, 30)
    plan, expected = gpurw.plan(circuit), Statevector(circuit).data
    assert_close(plan.amplitudes("****", bit_order="qiskit"), expected)
    assert_close(plan.amplitudes(all_bits(4), bit_order="qiskit"), expected)
    assert_close(plan.amplitudes(["1* *0"], bit_order="qiskit"), [expected[8::2]])
    assert_close(gpurw.amplitude(circuit, "0011", bit_order="qiskit"), expected[3])


def test_parameters_as_mappings():
    circuit, alpha, vector = QuantumCircuit(2), Parameter("alpha"), ParameterVector("v", 12)
    for i, element in enumerate(vector[1:]):
        circuit.ry(element * (i + 1), i % 2)
        circuit.crz(alpha**2 / (2 + element.cos()), 0, 1)
    plan, values = gpurw.plan(circuit), np.linspace(0.1, 1, 12)
    assert plan.parameters == tuple(parameter.name for parameter in circuit.parameters)
    expected = state(circuit, [0.4, *values[1:]])
    by_name = {"alpha": 0.4, **{f"v[{i}]": values[i] for i in range(1, 12)}}
    for mapping in ({alpha: 0.4, vector: values}, {"alpha": 0.4, "v": values}, by_name):
        assert_close(plan.amplitudes("**", parameters=mapping), expected)
    assert_close(plan.amplitudes("10", parameters={alpha: [0.0, 0.4], vector: values})[1], expected[2])
    for wrong, message in [
        (None, "no value for the parameters alpha"),
        ({**by_name, "beta": 1}, "no parameter 'beta'"),
        (np.zeros(3), r"shape \(..., 12\)"),
        (np.full(12, np.nan), "NaN"),
        (np.zeros(12, complex), "real numbers"),
        (np.zeros((3, 12)), "do not broadcast"),
    ]:
        with pytest.raises(gpurw.InputError, match=message):
            plan.amplitudes(["00", "11"], parameters=wrong)


def test_initial_states():
    rng = np.random.default_rng(0)
    circuit, pairs = random_circuit(rng, 7, 30), rng.normal(size=(7, 2, 2)) @ [1, 1j]
    pairs /= np.linalg.norm(pairs, axis=1)[:, None]
    t_state = np.array([1, np.exp(1j * np.pi / 4)]) / np.sqrt(2)
    named = [Statevector.from_label(letter).data for letter in "01+-rl"] + [t_state]
    for given, factors in (("01+-rlT", named), ("T", [t_state] * 7), (pairs, pairs)):
        start = Statevector(factors[0])
        for factor in factors[1:]:
            start = start.expand(factor)
        assert_close(
            gpurw.plan(circuit, initial_state=given).amplitudes("*" * 7), start.evolve(circuit).reverse_qargs().data
        )
    for wrong in ("01", "q", [1, 1]):
        with pytest.raises(gpurw.InputError, match="initial state"):
            gpurw.plan(circuit, initial_state=wrong)


def test_free_outputs_cost_nothing_on_a_clifford_circuit():
    rng, circuit = np.random.default_rng(0), QuantumCircuit(1000)
    for _ in range(6):
        order = rng.permutation(1000).tolist()
        circuit.h(order[::5])
        circuit.s(order[::3])
        circuit.cx(order[:500], order[500:])
    plan, (bits, probabilities) = gpurw.plan(circuit), gpurw.sample(circuit, 3, seed=0, return_probabilities=True)
    assert plan.width == 0 and probabilities.all()
    assert_close(plan.amplitudes(bits), [gpurw.amplitude(circuit, row) for row in bits])


def test_a_slower_machine_changes_the_prediction_and_not_the_plan(monkeypatch):
    circuit, figures = dense_graph_state(np.random.default_rng(0), 60), []
    assert 0 < speed._slowness(18, Setup(threads=2), Options().costs()) < math.inf
    for slowness in (1.0, 3.0):
        monkeypatch.setattr(speed, "_slowness", lambda *_, slowness=slowness: slowness)
        figures.append(gpurw.plan(circuit, search_work=0.02, backend="numpy").to_dict())
    assert figures[1] == figures[0] | {"predicted_seconds": 3 * figures[0]["predicted_seconds"]}


@pytest.mark.parametrize(
    ("bits", "message"),
    [
        ("0", "has 1 bits"),
        ("0a", "holds 'a'"),
        ([0, 2], "only 0 and 1"),
        ([[0, 1, 1]], "shape"),
        (["0*", "*0"], "same places"),
        ([[0, 1], [0]], "rows of 2"),
        (3, "shape"),
        ([0.5, 1], "only 0 and 1"),
    ],
)
def test_bad_bitstrings(bits, message):
    with pytest.raises(gpurw.InputError, match=message):
        gpurw.plan(HEADER + "qreg q[2];").amplitudes(bits)


def test_an_empty_batch_and_a_large_one():
    circuit = random_circuit(np.random.default_rng(0), 6, 60)
    plan, rows = gpurw.plan(circuit), np.random.default_rng(0).integers(64, size=40000)
    assert plan.amplitudes([]).shape == (0,)
    assert_close(plan.amplitudes(all_bits(6)[rows]), state(circuit)[rows])


def test_5000_qubits_whose_amplitude_underflows():
    """Against transfer matrices: the amplitude is a sum over the chain's bits between the two layers."""
    rng, qubits = np.random.default_rng(0), 5000
    angles, circuit = rng.uniform(0.5, 2.5, qubits), QuantumCircuit(qubits)
    circuit.h(range(qubits))
    circuit.cz(range(qubits - 1), range(1, qubits))
    for qubit, angle in enumerate(angles):
        circuit.p(angle, qubit)
    circuit.h(range(qubits))
    vector, logarithm = np.array([1, 0j]), 0.0
    for angle in angles:
        vector = np.array([[1, 1], [1, -1]]) @ vector * [0.5, 0.5 * np.exp(1j * angle)]
        logarithm += np.log(norm := np.linalg.norm(vector))
        vector /= norm
    plan = gpurw.plan(circuit, evaluations=1)
    value = plan.log_amplitudes("0" * qubits)
    assert logarithm < -800 and plan.amplitudes("0" * qubits) == 0
    assert np.exp(value - logarithm) == pytest.approx(vector.sum(), rel=1e-9)


def test_a_result_that_is_too_large_is_refused_before_any_search(monkeypatch):
    pyzx, circuit = pytest.importorskip("pyzx"), dense_graph_state(np.random.default_rng(0), 50)
    plan = gpurw.plan(circuit, search_work=0)
    monkeypatch.setattr(Search, "__init__", lambda *_: pytest.fail("it searched"))
    for ask in (
        lambda: gpurw.tensorfy(pyzx.generate.cliffordT(25, 100)),
        lambda: gpurw.marginals(circuit, range(48)),
        lambda: plan.amplitudes("*" * 50),
    ):
        with pytest.raises(gpurw.MemoryLimitError, match="result alone"):
            ask()
