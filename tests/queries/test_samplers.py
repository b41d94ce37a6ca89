"""Each method of sampling, against the exact distribution."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from scipy import stats

import gpurw
from gpurw.inputs.load import load_circuit
from gpurw.planning.options import Options
from gpurw.queries import sampling
from gpurw.queries.descent import Descent
from tests.support import assert_close, clifford_t, some_circuit, state

SHOTS = 20_000
METHODS = {
    "descent": lambda circuit, rng: Descent(circuit, SHOTS, Options()).draw(rng),
    "state": lambda circuit, rng: sampling.from_state(circuit, SHOTS, rng, Options()),
}


def fits(bits, probabilities):
    """A chi-squared test, which right samples fail once in a million runs."""
    counts = np.bincount(bits @ (1 << np.arange(bits.shape[1]))[::-1], minlength=len(probabilities))
    expected = probabilities * len(bits)
    is_common = expected > 5
    if counts[~is_common].sum() > stats.poisson.isf(1e-6, expected[~is_common].sum() + 1e-9):
        return False
    return stats.chi2.sf(((counts - expected)[is_common] ** 2 / expected[is_common]).sum(), is_common.sum()) > 1e-6


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("seed", range(10))
def test_samples_follow_the_distribution(method, seed):
    circuit = some_circuit(seed, 1 + seed % 7 if seed != 3 else 6)
    probabilities = abs(state(circuit)) ** 2
    bits, found = METHODS[method](load_circuit(circuit), np.random.default_rng(seed))
    assert fits(bits, probabilities)
    assert_close(found, probabilities[bits @ (1 << np.arange(bits.shape[1]))[::-1]])


def test_the_test_fails_wrong_samplers():
    circuit, rng = clifford_t(np.random.default_rng(1), 5, 80), np.random.default_rng(0)
    probabilities = abs(state(circuit)) ** 2
    bits = METHODS["descent"](load_circuit(circuit), rng)[0]
    assert fits(bits, probabilities)
    assert not fits(rng.permuted(bits, axis=0), probabilities)  # The right marginals, without the correlations.
    assert not fits(sampling._drawn(probabilities**0.8, SHOTS, rng)[0][:, ::-1], probabilities)


def chain(qubits, layers):
    circuit = QuantumCircuit(qubits)
    for layer in range(layers):
        circuit.ry(1.3 / (1 + layer), range(qubits))
        circuit.cz(range(qubits - 1), range(1, qubits))
    circuit.ry(0.4, range(qubits))
    return circuit


def test_few_shots_of_a_long_chain_go_down_its_tree_and_many_along_a_route(monkeypatch):
    monkeypatch.setattr(sampling, "PlannedShots", None)
    circuit = chain(120, 2)
    bits, probabilities = gpurw.sample(circuit, 200, seed=0, return_probabilities=True)
    assert np.allclose(probabilities[:20], gpurw.plan(circuit).probabilities(bits[:20]), rtol=1e-9, atol=0)
    monkeypatch.undo()
    monkeypatch.setattr(sampling, "Descent", None)
    bits = gpurw.sample(circuit, 4000, seed=0)
    for qubits in ([0, 1, 2], [58, 59, 60, 61], [3, 117]):
        assert fits(bits[:, qubits], gpurw.marginals(circuit, qubits))


def test_a_wide_state_is_not_sampled_down_its_tree(monkeypatch):
    monkeypatch.setattr(Descent, "draw", None)
    circuit = clifford_t(np.random.default_rng(0), 60, 0)
    circuit.h(range(60))
    circuit.cz(*np.argwhere(np.triu(np.random.default_rng(0).random((60, 60)) < 0.5, 1)).T.tolist())
    circuit.h(range(30))
    circuit.rx(0.3, range(0, 60, 2))
    assert gpurw.sample(circuit, 5, seed=0).shape == (5, 60)
