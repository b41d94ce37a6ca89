"""The JAX backend under JAX's transformations."""

import pickle

import jax
import jax.experimental
import jax.numpy as jnp
import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector, library

import gpurw
from gpurw.backends.jax.schedule import schedule
from tests.support import (
    all_bits,
    assert_close,
    dense_graph_state,
    each_angle_once,
    engine_of,
    parameter_shift,
    random_circuit,
    state,
)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_gradients_match_the_parameter_shift_rule(seed):
    rng = np.random.default_rng(seed)
    qubits = 3 + 3 * seed
    plan, bits = gpurw.plan(each_angle_once(rng, qubits, 12 + 20 * seed), backend="jax"), rng.integers(0, 2, qubits)
    gradient = jax.jit(jax.grad(lambda theta: plan.probabilities(bits, parameters=theta)))
    count = len(plan.parameters)
    for theta in (
        rng.uniform(-3, 3, count),
        np.zeros(count),
        np.full(count, np.pi / 2),
        rng.integers(4, size=count) * np.pi / 2,
    ):
        expected = parameter_shift(lambda values: plan.probabilities(bits, parameters=values, backend="numpy"), theta)
        assert_close(gradient(theta), expected, 1e-8, scale=2.0**-qubits)  # At Clifford angles all may be 0.


def test_shared_parameters_expressions_controls_and_the_global_phase():
    circuit = random_circuit(np.random.default_rng(5), 3, 25, 3)
    circuit.global_phase = circuit.parameters[0] * circuit.parameters[1] + 0.2
    plan, bits = gpurw.plan(circuit, backend="jax"), all_bits(3)
    steps, weights = 1e-2 * np.array([-3, -2, -1, 1, 2, 3]), np.array([-1, 9, -45, 45, -9, 1]) / 0.6

    def amplitudes(theta):
        return plan.amplitudes(bits, parameters=theta)

    derivative = jax.jit(lambda theta, direction: jax.jvp(amplitudes, (theta,), (direction,))[1])
    for theta in (np.array([0.3, -1.1, 2.0]), np.zeros(3), np.full(3, np.pi / 2)):
        for direction in np.eye(3):
            expected = weights @ [state(circuit, theta + step * direction) for step in steps]
            assert_close(derivative(theta, direction), expected, 1e-7)


@pytest.mark.slow
def test_jit_vmap_and_hessian_over_bits_and_angles():
    rng = np.random.default_rng(0)
    circuit = each_angle_once(rng, 3, 4)
    plan, thetas, bits = gpurw.plan(circuit), rng.uniform(-3, 3, (8, 4)), jnp.asarray(all_bits(3))
    mapped = jax.jit(jax.vmap(lambda row, theta: plan.amplitudes(row, parameters=theta, backend="jax")))(bits, thetas)
    assert isinstance(mapped, jax.Array)
    assert_close(mapped, [state(circuit, theta)[i] for i, theta in enumerate(thetas)])

    def probability(theta, backend="numpy"):
        return plan.probabilities("101", parameters=theta, backend=backend)

    expected = parameter_shift(lambda rows: np.array([parameter_shift(probability, row) for row in rows]), thetas[0])
    assert_close(jax.jit(jax.hessian(lambda theta: probability(theta, "jax")))(thetas[0]), expected, 1e-8)
    assert "callback" not in str(jax.make_jaxpr(lambda theta: probability(theta, "jax"))(thetas[0]))


@pytest.mark.slow
def test_gradients_are_finite_where_the_amplitude_is_zero():
    circuit, theta = QuantumCircuit(3), ParameterVector("θ", 2)
    circuit.ry(theta[0], 0)
    circuit.crx(theta[1], 0, 1)
    plan = gpurw.plan(circuit, backend="jax")

    def gradient(method, bits):
        return jax.grad(lambda values: method(bits, parameters=values).real)(jnp.zeros(2))

    assert_close(gradient(plan.amplitudes, "100"), [0.5, 0])
    assert_close(gradient(plan.probabilities, "100"), [0, 0])
    assert_close(gradient(plan.log_probabilities, "001"), [0, 0])
    assert plan.log_probabilities("001", parameters=jnp.zeros(2)) == -np.inf


@pytest.mark.slow
def test_the_gradient_of_a_log_probability_that_underflows():
    circuit, theta = QuantumCircuit(600), ParameterVector("θ", 1)
    circuit.rx(theta[0], range(600))
    circuit.rzz(0.4, range(599), range(1, 600))
    plan = gpurw.plan(circuit, backend="jax")
    gradient = jax.grad(lambda values: plan.log_probabilities("1" * 600, parameters=values))(jnp.array([0.1]))
    assert_close(gradient, [600 / np.tan(0.05)])


@pytest.mark.slow
def test_gradients_through_slices_and_chunks():
    rng = np.random.default_rng(1)
    circuit, theta = dense_graph_state(rng, 30), ParameterVector("θ", 2)
    circuit.rz(theta[0], 3)
    circuit.rx(theta[1], 3)
    cap = gpurw.plan(circuit, backend="jax", search_work=0.02).peak_bytes // 2
    plan, bits = gpurw.plan(circuit, backend="jax", search_work=0.02, memory=cap), rng.integers(0, 2, (3, 30))
    assert plan.slices > 1

    def total(values, backend):
        return plan.probabilities(bits, parameters=values[..., None, :], backend=backend).sum(axis=-1) * 2**30

    values = np.array([0.0, 0.7])
    assert_close(jax.grad(total)(values, "jax"), parameter_shift(lambda rows: total(rows, "numpy"), values), 1e-8)


@pytest.mark.parametrize("qubits", [3, 40], ids=["from the state", "from light cones"])
def test_gradients_of_expectations(qubits):
    rng = np.random.default_rng(qubits)
    observable = "0.5*Z0*Z1 - X2 + Y1" + " + Z0*Y2 + X0*X1 + Z2 - Y0" * (qubits == 3)
    energy = gpurw.plan_expectation(each_angle_once(rng, qubits, 30), observable, evaluations=1)
    assert (energy._sums[0][0].planned()._state is not None) == (qubits == 3)
    theta = rng.uniform(-3, 3, 30)
    value, gradient = jax.jit(jax.value_and_grad(lambda values: energy(values, backend="jax")))(theta)
    assert_close(value, energy(theta))
    assert_close(gradient, parameter_shift(energy, theta), 1e-8)


@pytest.mark.slow
def test_merges_before_and_after_large_steps_are_scanned():
    circuit = random_circuit(np.random.default_rng(0), 14, 500)
    plan = gpurw.plan(circuit, backend="jax", strategy="rw-greedy-linear")
    order = schedule(engine_of(plan).compiled.program)
    assert len(order) < plan.vertices / 4 and isinstance(order[0], list) and isinstance(order[-1], list)
    assert_close(plan.amplitudes("0" * 14), state(circuit)[0])


def test_double_precision_without_x64_is_refused_and_single_works():
    circuit = each_angle_once(np.random.default_rng(0), 3, 5)
    plan, theta = gpurw.plan(circuit), np.linspace(0.2, 1, 5)
    with (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64(False):
        with pytest.raises(gpurw.BackendError, match="JAX_ENABLE_X64"):
            plan.amplitudes("000", parameters=theta, backend="jax")
        value = plan.amplitudes("***", parameters=theta, backend="jax", precision="single")
        assert value.dtype == np.complex64 and not jax.config.jax_enable_x64
    assert_close(value, state(circuit, theta), 1e-5)


@pytest.mark.slow
def test_the_terms_of_an_energy_share_their_scans(monkeypatch):
    monkeypatch.setattr("gpurw.queries.pauli_values.state_seconds", lambda *_: np.inf)

    def equations(qubits):
        observable = " + ".join(f"Z{q}*Z{q + 1} + X{q}" for q in range(qubits - 1))
        energy = gpurw.plan_expectation(library.efficient_su2(qubits, reps=2), observable, backend="jax")
        theta = np.random.default_rng(0).uniform(-3, 3, len(energy.parameters))
        return energy, theta, str(jax.make_jaxpr(energy)(theta)).count("\n")

    (energy, theta, few), (_, _, many) = equations(10), equations(30)
    assert many < 1.6 * few and len(energy._sums[0][0].planned()._groups) > 10
    assert_close(energy(theta), pickle.loads(pickle.dumps(energy))(theta, backend="numpy"))
