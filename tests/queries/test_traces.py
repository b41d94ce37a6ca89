"""Mixed initial qubits, and initial operators, against dense matrices."""

import functools

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import Operator, SparsePauliOp

import gpurw
from gpurw.planning import plain_sweep
from tests.queries.test_channels import dense, noisy_circuit, some_observable
from tests.queries.test_sample_plan import p_value
from tests.support import HEADER, assert_close, random_circuit

STATES = {"0": np.diag([1, 0]), "+": np.full((2, 2), 0.5), "m": np.eye(2) / 2}


@pytest.fixture(params=[0, 30], ids=["plans", "sweeps"], autouse=True)
def either_way(request, monkeypatch, no_plain_sweeps):
    monkeypatch.setattr(plain_sweep, "MOST_WIRES", request.param)


def trace(circuit, a, b):
    return np.trace(dense(circuit, b.to_matrix()).data @ a.to_matrix()) / 2**circuit.num_qubits


def some(seed, rng):
    circuit = noisy_circuit(rng, "generic on one") if seed % 3 == 0 else random_circuit(rng, 3 + seed % 3, 25)
    if seed % 4 == 1:
        (start := QuantumCircuit(circuit.num_qubits)).reset(1)
        circuit = start.compose(circuit)
    if seed == 2:
        circuit.mcx(list(range(4)), 4)  # It takes an ancilla.
        circuit.rx(0.3, range(5))
    return circuit


@pytest.mark.parametrize("seed", range(9))
def test_initial_operators(seed):
    rng = np.random.default_rng(seed)
    circuit = some(seed, rng)
    b = some_observable(rng, circuit.num_qubits, 2) * (1j if seed == 4 else 1) + SparsePauliOp("I" * circuit.num_qubits)
    b += SparsePauliOp("Y".rjust(circuit.num_qubits, "I"))
    a = SparsePauliOp.from_operator(Operator(dense(circuit, b.to_matrix()).data)).sort(weight=True)
    a = a[np.argsort(-abs(a.coeffs))[:4]]
    assert abs(trace(circuit, a, b)) > 0.1
    assert_close(gpurw.expectation(circuit, a, initial_operator=b), trace(circuit, a, b))


@pytest.mark.parametrize("seed", range(6))
def test_mixed_qubits(seed):
    rng = np.random.default_rng(seed)
    circuit = some(seed, rng)
    letters = "".join(rng.choice(list("0+m"), circuit.num_qubits - 1)) + "m"
    state = dense(circuit, functools.reduce(np.kron, [STATES[letter] for letter in letters[::-1]]))
    probabilities = state.probabilities(range(circuit.num_qubits)[::-1])
    assert_close(gpurw.marginals(circuit, range(circuit.num_qubits), initial_state=letters), probabilities)
    assert p_value(probabilities, gpurw.sample(circuit, 20_000, initial_state=letters, seed=0)) > 1e-4


def test_a_plan_has_gradients_and_is_saved_with_its_operator(tmp_path):
    circuit = QuantumCircuit(3)
    circuit.reset(2)
    circuit.compose(random_circuit(np.random.default_rng(2), 3, 25, 2), inplace=True)
    a, b, values = (
        SparsePauliOp(["IZX", "IIY", "ZII", "IXI"]),
        SparsePauliOp(["IIY", "IZI", "ZIY", "III"]),
        np.array([0.3, 0.8]),
    )
    gpurw.plan_expectation(circuit, a, initial_operator=b).save(tmp_path / "a.plan")
    value, gradient = gpurw.load_plan(tmp_path / "a.plan").value_and_gradient(values)
    steps = [
        [trace(circuit.assign_parameters(values + h), a, b).real for h in sign * np.eye(2)] for sign in (1e-5, -1e-5)
    ]
    assert_close(value, trace(circuit.assign_parameters(values), a, b).real)
    assert_close(gradient, np.subtract(*steps) / 2e-5, 1e-7)


def test_light_cones_are_cut_from_both_ends():
    circuit = QuantumCircuit(60)
    for _ in range(8):
        circuit.rx(0.7, range(60))
        for first in (0, 1):
            circuit.rzz(0.5, range(first, 59, 2), range(first + 1, 60, 2))
    near, far = (gpurw.plan_expectation(circuit, "Z30", initial_operator=b, search_work=0) for b in ("Z30", "Z50"))
    assert far.vertices == 0 and far() == 0
    assert near.vertices < 0.6 * gpurw.plan_expectation(circuit, "Z30", search_work=0).vertices


def test_the_command_and_bad_requests(cli, write):
    path = write("a.qasm", HEADER + "qreg q[2]; rx(0.5) q[0];")
    assert float(cli("expect", path, "Z0", "--initial-operator", "-Z0")[1]) == pytest.approx(-np.cos(0.5))
    assert float(cli("expect", path, "Z0 + Z1", "--initial-state", "m0")[1]) == pytest.approx(1)
    assert "not both" in cli("expect", path, "Z0", "--initial-operator", "Z0", "--initial-state", "0")[2]
    assert "initial operator is not Hermitian" in cli("expect", path, "Z0", "--initial-operator", "Z0*X0")[2]
    assert gpurw.expectation(path, "Z0", initial_operator="0*Z0") == 0
    for given, message in (
        ({"initial_operator": "Z2"}, "initial operator acts on qubit 2"),
        ({"initial_operator": "Z0", "initial_state": "0"}, "not both"),
    ):
        for function in (gpurw.expectation, gpurw.plan_expectation):
            with pytest.raises(gpurw.InputError, match=message):
                function(path, "Z0", **given)
    with pytest.raises(gpurw.InputError, match="qubit 1 starts mixed, so the circuit has no amplitudes"):
        gpurw.amplitude(path, initial_state="0m")
