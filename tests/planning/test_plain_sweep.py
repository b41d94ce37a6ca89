"""The state-vector sweep that `amplitude` takes for small circuits, and when it does not."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import PauliEvolutionGate, quantum_volume
from qiskit.circuit.random import random_circuit as any_gates
from qiskit.quantum_info import Pauli

import gpurw
from gpurw.backends.cpu import state_vector
from gpurw.backends.cpu.state_vector import Sweep
from gpurw.inputs.load import load
from gpurw.planning import plain_sweep
from gpurw.program.fusion import fused
from tests.support import assert_close, random_circuit, state


@pytest.fixture
def no_plain_sweeps():
    pass


@pytest.fixture
def swept(monkeypatch):
    values, amplitude = [], Sweep.amplitude
    monkeypatch.setattr(Sweep, "amplitude", lambda *given: (values.append(amplitude(*given)), values[-1])[1])
    return values


def assert_sweeps(circuit, rng, threads=1):
    blocks, expected = fused(load(circuit)), state(circuit)
    for index in [abs(expected).argmax(), *rng.integers(len(expected), size=3)]:
        bits = [int(bit) for bit in np.binary_repr(index, circuit.num_qubits)]
        assert abs(Sweep(blocks, bits).amplitude(threads, lambda _: None) - expected[index]) < 1e-12


@pytest.mark.parametrize("seed", range(60))
@pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")
def test_every_gate_on_tiles_of_every_size(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    monkeypatch.setattr(state_vector, "TILE_BITS", int(rng.integers(4, 10)))
    qubits = 1 + seed % 10
    circuit = any_gates(qubits, int(rng.integers(1, 8)), seed=seed) if seed % 3 else QuantumCircuit(qubits)
    circuit.append(PauliEvolutionGate(Pauli("".join(rng.choice(list("XYZ"), qubits))), 0.3), range(qubits))
    if qubits > 2:
        circuit.compose(random_circuit(rng, qubits, int(rng.integers(40))), inplace=True)
    assert_sweeps(circuit.decompose("PauliEvolution") if seed % 2 else circuit, rng)


def test_a_state_of_many_tiles_on_several_threads():
    assert_sweeps(quantum_volume(17, 4, seed=0), np.random.default_rng(0), threads=3)


def test_a_pair_of_qubits_is_one_block_and_a_phase_stays_diagonal():
    assert fused(load(quantum_volume(6, 1, seed=0))).is_dense.tolist() == [True] * 3
    circuit = QuantumCircuit(4)
    circuit.cx([0, 2], [1, 3])
    circuit.h(1)
    circuit.cp(0.3, 1, 2)
    assert fused(load(circuit)).is_dense.tolist() == [True, True, False]


def test_a_small_deep_circuit_is_not_planned(swept, monkeypatch):
    circuit = quantum_volume(8, seed=0)
    monkeypatch.delattr("gpurw.queries.plan.find")
    assert_close(gpurw.amplitude(circuit, "00000011", bit_order="qiskit"), state(circuit)[0b11000000])
    assert len(swept) == 1


def test_a_plan_is_taken_only_if_it_is_the_quicker(swept, monkeypatch):
    monkeypatch.setattr(plain_sweep, "_SECONDS_A_ROTATION", 0)
    monkeypatch.setattr(plain_sweep, "_SECONDS_A_GATE", 0)
    chain = QuantumCircuit(24)
    for _ in range(2):
        chain.ry(0.3, chain.qubits)
        chain.cz(0, range(1, 24))
    chain.ry(0.3, chain.qubits)
    assert gpurw.amplitude(chain) and not swept
    assert gpurw.amplitude(quantum_volume(12, seed=0)) == swept[0]


@pytest.mark.parametrize("options", [{"strategy": "rw-flow"}, {"search_time": 0}, {"memory": "40kB"}], ids=str)
def test_options_that_ask_for_a_plan_get_one(swept, options):
    circuit = quantum_volume(10, 2, seed=0)
    assert_close(gpurw.amplitude(circuit, **options), state(circuit)[0])
    assert not swept


def test_tiny_amplitudes_keep_their_digits(swept):
    circuit = quantum_volume(4, seed=0).decompose()
    circuit.compose(circuit.inverse(), inplace=True)
    circuit.rx(2e-30, 0)
    assert gpurw.amplitude(circuit, "1000") == pytest.approx(-1e-30j, rel=1e-9, abs=0) and len(swept) == 1
