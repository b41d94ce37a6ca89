"""Gradients by the reverse Program, on every backend."""

import json
import tracemalloc

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector
from qiskit.quantum_info import SparsePauliOp

import gpurw
from gpurw.diagram.angles import FUNCTIONS, FreeAngle
from gpurw.planning.angle_table import AngleTable
from gpurw.queries import pauli_values
from tests.support import (
    HEADER3,
    all_bits,
    assert_close,
    dense_graph_state,
    each_angle_once,
    engine_of,
    finite_differences,
    parameter_shift,
    random_circuit,
    state,
)


def wide(rng, qubits, angles):
    """A dense graph state with a free rotation on some qubits, each parameter used once."""
    circuit = dense_graph_state(rng, qubits)
    for qubit, angle in enumerate(ParameterVector("θ", angles)):
        circuit.rz(angle, qubit)
        circuit.rx(0.4, qubit)
    return circuit


@pytest.mark.parametrize("seed", range(3))
def test_probabilities_follow_the_parameter_shift_rule(backend, seed):
    rng = np.random.default_rng(seed)
    qubits, count = 3 + 3 * seed, 12 + 20 * seed
    plan, bits = gpurw.plan(each_angle_once(rng, qubits, count)), rng.integers(0, 2, (2, 1, qubits))
    thetas = np.stack([rng.uniform(-3, 3, count), np.zeros(count), rng.integers(4, size=count) * np.pi / 2])
    values, gradients = plan.value_and_gradient(bits, parameters=thetas, of="probabilities", backend=backend)
    assert_close(values, plan.probabilities(bits, parameters=thetas))
    for row, theta in enumerate(thetas):
        expected = parameter_shift(lambda rows: plan.probabilities(bits, parameters=rows), theta)
        assert_close(gradients[:, row], expected, 1e-9, scale=values.max())


@pytest.mark.parametrize("seed", range(2))
def test_shared_parameters_expressions_and_the_global_phase(backend, seed):
    circuit = random_circuit(np.random.default_rng(seed), 4, 40, 3)
    plan = gpurw.plan(circuit)
    for theta in (np.array([0.3, -1.1, 2.0]), np.zeros(3), np.full(3, np.pi / 2)):
        value, gradient = plan.value_and_gradient("****", parameters=theta, backend=backend)
        assert_close(value, state(circuit, theta))
        assert_close(gradient, finite_differences(lambda values: state(circuit, values), theta), 1e-9)


@pytest.mark.parametrize("name", sorted(FUNCTIONS.keys() - {"nearest"}))
def test_the_derivative_of_each_function(name):
    table = AngleTable([FreeAngle.of((name, *map(FreeAngle.of, range(FUNCTIONS[name])))) * 2.0], 2)
    theta = np.array([0.7, 0.3])
    assert_close(
        table.backwards(theta, np.ones(1)),
        finite_differences(lambda values: table(np, values)[0], theta),
        1e-9,
        scale=1,
    )


@pytest.mark.parametrize("precision", ["double", "single"])
def test_large_steps_slices_and_recomputing(backend, precision):
    rng = np.random.default_rng(1)
    circuit, bits, theta = wide(rng, 36, 30), rng.integers(0, 2, (2, 1, 36)), rng.uniform(-3, 3, 30)
    plan = gpurw.plan(circuit, search_work=0.02, precision=precision)
    expected = parameter_shift(lambda rows: plan.probabilities(bits, parameters=rows, precision="double"), theta)
    forward = engine_of(plan, backend=backend).peak_bytes()
    for cap in (None, forward if backend == "jax" else plan.peak_bytes * 2 // 3):  # JAX never recomputes.
        found = plan.value_and_gradient(bits[:, 0], parameters=theta, of="probabilities", backend=backend, memory=cap)
        assert_close(found[1], expected, 1e-9 if precision == "double" else 1e-4)
    assert engine_of(plan, is_reverse=True, backend=backend, memory=cap).slices > 1


@pytest.mark.slow
def test_a_cap_is_kept_by_recomputing():
    rng = np.random.default_rng(0)
    plan, theta = gpurw.plan(each_angle_once(rng, 15, 260), strategy="rw-greedy-linear"), rng.uniform(-3, 3, 260)
    expected = plan.value_and_gradient("0" * 15, parameters=theta)[1]
    cap = 3 * plan.peak_bytes
    assert engine_of(plan, is_reverse=True).peak_bytes() > 2 * cap
    plan.value_and_gradient("0" * 15, parameters=theta, memory=cap)
    tracemalloc.start()
    gradient = plan.value_and_gradient("0" * 15, parameters=theta, memory=cap, threads=1)[1]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < cap + 1_500_000  # The rest is the encoded Program.
    assert engine_of(plan, is_reverse=True, memory=cap).slices == 1
    assert_close(gradient, expected)


def test_zero_amplitudes_and_ones_that_underflow():
    circuit, theta = QuantumCircuit(3), ParameterVector("θ", 2)
    circuit.ry(theta[0], 0)
    circuit.crx(theta[1], 0, 1)
    plan = gpurw.plan(circuit)
    for of, bits, expected in [
        ("amplitudes", "100", [0.5, 0]),
        ("probabilities", "100", [0, 0]),
        ("log_probabilities", "001", [0, 0]),
    ]:
        assert_close(plan.value_and_gradient(bits, parameters=[0, 0], of=of)[1], expected)
    circuit = QuantumCircuit(600)
    circuit.rx(theta[0], range(600))
    circuit.rzz(0.4, range(599), range(1, 600))
    value, gradient = gpurw.plan(circuit).value_and_gradient("1" * 600, parameters=[0.1], of="log_probabilities")
    assert_close([value, *gradient], [1200 * np.log(np.sin(0.05)), 600 / np.tan(0.05)])


@pytest.mark.parametrize("route", [-1e30, np.inf], ids=["state", "cones"])
def test_expectations(backend, route, monkeypatch):
    monkeypatch.setattr(pauli_values, "state_seconds", lambda *_: route)
    rng = np.random.default_rng(0)
    observable = SparsePauliOp(["IIZZ", "IXII", "YIIZ", "IIII", "ZZII"], [0.5, -1, 0.3 + 0.2j, 2, 1])
    energy, thetas = gpurw.plan_expectation(each_angle_once(rng, 4, 14), observable), rng.uniform(-3, 3, (2, 14))
    values, gradients = energy.value_and_gradient(thetas, backend=backend)
    assert_close(values, energy(thetas))
    assert_close(gradients, np.array([parameter_shift(energy, theta) for theta in thetas]), 1e-9)


def test_free_weights_fold():
    circuit, theta = QuantumCircuit(1), ParameterVector("θ", 3000)
    for i, angle in enumerate(theta):
        (circuit.rx, circuit.rz)[i % 2](angle, 0)
    plan, values = gpurw.plan(circuit), np.random.default_rng(0).uniform(-3, 3, 3000)
    assert plan.vertices <= 2
    assert_close(plan.amplitudes(all_bits(1), parameters=values), state(circuit, values))
    shifted = values + np.pi * np.eye(3000)[1234]
    assert_close(plan.value_and_gradient("*", parameters=values)[1][:, 1234], state(circuit, shifted) / 2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"parameters": [np.nan]}, "NaN or infinite"),
        ({"parameters": [1, 2]}, r"must have shape \(..., 1\)"),
        ({"parameters": [1], "of": "phases"}, "of must be one of"),
        ({"parameters": [0]}, "no finite derivative"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(gpurw.InputError, match=message):
        gpurw.plan(HEADER3 + "input float t; qubit q; ry(sqrt(t)) q;").value_and_gradient("1", **arguments)


def test_the_command_line(cli, write, tmp_path):
    path = write("turn.qasm", HEADER3 + "input float t; qubit q; ry(t) q;")
    cli("plan", path, "-o", tmp_path / "turn.plan")
    for source in (path, tmp_path / "turn.plan"):
        command = "amplitude", source, "*", "--param", "t=1", "--gradient", "--checkpoint", tmp_path / "checkpoint"
        row = json.loads(cli(*command, "--json")[1])["results"][1]
        assert row["gradient"] == {
            "t": pytest.approx({"real": np.cos(0.5) / 2, "imag": 0, "probability": np.sin(1) / 2})
        }
    assert (
        cli(*command, "--csv")[1].splitlines()[0] == "bits,real,imag,probability,parameter,d_real,d_imag,d_probability"
    )
    printed = json.loads(cli("expect", path, "Z0", "--param", "t=1", "--gradient", "--json")[1])
    assert printed == {"expectation": pytest.approx(np.cos(1)), "gradient": {"t": pytest.approx(-np.sin(1))}}
    assert cli("expect", path, "Z0", "--gradient")[0] == 2


def test_a_parameters_name_stays_text_in_csv(cli, write):
    cirq, sympy = pytest.importorskip("cirq"), pytest.importorskip("sympy")
    path = write("turn.json", cirq.to_json(cirq.Circuit(cirq.ry(sympy.Symbol('=f("a",1)')).on(cirq.q(0)))))
    assert ',"\'=f(""a"",1)",' in cli("amplitude", path, "--param", '=f("a",1)=1', "--gradient", "--csv")[1]
