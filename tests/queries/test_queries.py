"""Expectations, marginals, samples, cross-entropy and Qiskit's primitives."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp, Statevector
from scipy.stats import chisquare

import gpurw
from gpurw.queries import marginals, pauli_values, sampling
from tests.support import (
    HEADER,
    all_bits,
    assert_close,
    dense_graph_state,
    some_circuit,
    state,
)


@pytest.fixture(params=["state", "cones"])
def route(request, monkeypatch):
    for module in (marginals, pauli_values, sampling):
        monkeypatch.setattr(module, "state_seconds", lambda *_: -1e30 if request.param == "state" else np.inf)


@pytest.mark.parametrize("seed", range(12))
def test_expectations_and_marginals(route, seed):
    rng, qubits = np.random.default_rng(seed), 2 + seed % 5
    circuit = some_circuit(seed, qubits, seed % 3)
    observable = SparsePauliOp(["".join(rng.choice(list("IIXYZ"), qubits)) for _ in range(5)], rng.normal(size=5))
    values, chosen = rng.uniform(-3, 3, (2, seed % 3)), rng.permutation(qubits)[: 1 + seed % qubits].tolist()
    states = [Statevector(circuit.assign_parameters(row)) for row in values]
    expected = np.array([vector.expectation_value(observable).real for vector in states])
    assert gpurw.expectation(circuit, observable, parameters=values[0]) == pytest.approx(expected[0], abs=1e-10)
    assert gpurw.plan_expectation(circuit, observable)(values) == pytest.approx(expected, abs=1e-10)
    assert_close(gpurw.marginals(circuit, chosen, parameters=values), [v.probabilities(chosen[::-1]) for v in states])


def test_observables_as_text():
    circuit = some_circuit(1, 4)
    for text, operator in [
        ("0.5*Z0*Z3 - X1", SparsePauliOp(["ZIIZ", "IIXI"], [0.5, -1])),
        ("-2e-1 Y0 X2 + 3 + I - -Z1*2", SparsePauliOp(["IXIY", "IIII", "IIZI"], [-0.2, 4, 2])),
        ("X0*Y0*Z0*Z1*Z1*Z0", SparsePauliOp(["IIIZ"], [1j])),
        ("Z0 - Z0", SparsePauliOp(["IIII"], [0])),
    ]:
        assert gpurw.expectation(circuit, text) == pytest.approx(Statevector(circuit).expectation_value(operator))
    for wrong in ("", "Z", "ZZII", "Z0 +", "Z0 ** 2", "Z4", "1e999*Z0", "Z0 2", SparsePauliOp("ZZ"), 3):
        with pytest.raises(gpurw.InputError, match="observable"):
            gpurw.expectation(circuit, wrong)
    for wrong in ([0, 0], [4], [-1], 2):
        with pytest.raises(gpurw.InputError, match="qubit"):
            gpurw.marginals(circuit, wrong)


def test_qaoa_on_1000_qubits_matches_its_closed_form():
    """Wang, Hadfield, Jiang and Rieffel (arXiv:1706.02998), for degree 3 and an edge in `triangles` triangles."""
    rng, gamma, beta, edges = np.random.default_rng(0), 0.7, 0.3, set()
    while len(edges) < 1500:
        edges = {
            (min(pair), max(pair))
            for pair in rng.permutation(np.arange(3000) // 3).reshape(-1, 2).tolist()
            if len(set(pair)) == 2
        }
    circuit, adjacency = QuantumCircuit(1000), np.zeros((1000, 1000))
    circuit.h(range(1000))
    for first, second in edges:
        circuit.cx(first, second)
        circuit.rz(-gamma, second)
        circuit.cx(first, second)
        adjacency[first, second] = adjacency[second, first] = 1
    circuit.rx(2 * beta, range(1000))
    triangles = np.array([adjacency[first] @ adjacency[second] for first, second in edges])
    cut = 0.5 + np.sin(4 * beta) * np.sin(gamma) * np.cos(gamma) ** 2 / 2
    cut -= np.sin(2 * beta) ** 2 * np.cos(gamma) ** (4 - 2 * triangles) * (1 - np.cos(2 * gamma) ** triangles) / 4
    planned = gpurw.plan_expectation(circuit, " + ".join(f"0.5 - 0.5*Z{a}*Z{b}" for a, b in edges))
    assert triangles.any() and planned() == pytest.approx(cut.sum(), rel=1e-11)
    assert len(planned._sums[0][0].planned()._groups) < 10


def fit(bits, circuit):
    """The p-value of the samples under the circuit's distribution, none of whose impossible outcomes they may hold."""
    expected = abs(state(circuit)) ** 2 * len(bits)
    counts = np.bincount(bits @ (1 << np.arange(circuit.num_qubits))[::-1], minlength=len(expected))
    assert not counts[expected < 1e-20].any()
    common = expected > 5
    rare = [(counts[~common].sum(), expected[~common].sum())] * bool(expected[~common].sum() > 1e-9)
    pairs = np.array([*zip(counts[common], expected[common], strict=True), *rare])
    return chisquare(*pairs.T).pvalue


@pytest.mark.parametrize("seed", range(10))
def test_samples_follow_the_distribution(route, seed):
    circuit = some_circuit(seed, 5)
    bits, probabilities = gpurw.sample(circuit, 20000, seed=seed, return_probabilities=True)
    assert bits.shape == (20000, 5) and fit(bits, circuit) > 1e-3
    assert_close(probabilities, abs(state(circuit))[bits @ [16, 8, 4, 2, 1]] ** 2)
    assert (gpurw.sample(circuit, 20000, seed=seed) == bits).all()
    assert (gpurw.sample(circuit, 20000, seed=seed + 1) != bits).any()


@pytest.mark.parametrize("route", ["state"], indirect=True)
def test_the_same_test_fails_a_biased_sampler(route):
    class Biased(np.random.Generator):
        def random(self, size):
            return super().random(size) ** 1.2

    circuit = some_circuit(1, 5)
    assert fit(gpurw.sample(circuit, 20000, seed=Biased(np.random.PCG64(0))), circuit) < 1e-6


def test_queries_on_a_wide_circuit_keep_to_a_memory_cap():
    circuit = dense_graph_state(np.random.default_rng(0), 34)
    options = {"memory": gpurw.plan(circuit).peak_bytes // 2, "search_work": 0.02}
    bits, probabilities = gpurw.sample(circuit, 5, seed=0, return_probabilities=True, **options)
    assert_close(probabilities, gpurw.plan(circuit).probabilities(bits))
    assert_close(gpurw.marginals(circuit, [0, 5, 9], **options), gpurw.marginals(circuit, [0, 5, 9]))
    with pytest.raises(gpurw.MemoryLimitError):
        gpurw.marginals(circuit, range(20), **options)


def test_no_shots_and_bad_shots():
    assert gpurw.sample(HEADER + "qreg q[2];", 0).shape == (0, 2)
    with pytest.raises(gpurw.InputError, match="shots"):
        gpurw.sample(HEADER + "qreg q[2];", -1)
    with pytest.raises(gpurw.MemoryLimitError):
        gpurw.sample(HEADER + "qreg q[2];", 10**15)


def test_cross_entropy():
    circuit = some_circuit(1, 5)
    scores = 32 * abs(state(circuit)[[3, 3, 3, 7, 20]]) ** 2 - 1
    expected = scores.mean(), scores.std(ddof=1) / np.sqrt(5), 5
    assert gpurw.xeb(circuit, all_bits(5)[[3, 7, 3, 20, 3]]) == pytest.approx(expected)
    assert gpurw.xeb(circuit, {"11000": 3, "11100": 1, "00101": 1}, bit_order="qiskit") == pytest.approx(expected)
