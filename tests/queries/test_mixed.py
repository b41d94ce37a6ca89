"""Measurement, reset, conditions and channels, against a dense density matrix."""

import json

import numpy as np
import pytest
from qiskit import QuantumCircuit, qasm2, qasm3
from qiskit.circuit import Parameter
from qiskit.circuit.classical import expr
from qiskit.quantum_info import Kraus, SparsePauliOp
from scipy.stats import chisquare

import gpurw
from gpurw.queries import sampling
from tests.densities import density, random_dynamic, record_probabilities
from tests.support import HEADER, HEADER3, QISKIT, all_bits, assert_close, parameter_shift

OBSERVABLE = SparsePauliOp(["IZX", "YIZ", "XXI", "III"], [1, 0.5, -2, 0.3])


def assert_agrees(source, circuit, **options):
    expected = density(circuit)
    assert_close(gpurw.marginals(source, [0, 2], **options), expected.probabilities([2, 0]))
    assert_close(gpurw.expectation(source, OBSERVABLE, **options), expected.expectation_value(OBSERVABLE).real)
    assert_close(gpurw.probability(source, all_bits(3), **options), record_probabilities(circuit))


@pytest.mark.parametrize("seed", range(2))
def test_on_every_backend(backend, seed):
    circuit = random_dynamic(np.random.default_rng(100 + seed), steps=6)
    assert_agrees(circuit, circuit, backend=backend)


@pytest.mark.parametrize("seed", range(12))
def test_random_noisy_circuits(seed):
    circuit = random_dynamic(np.random.default_rng(seed))
    assert_agrees(circuit, circuit)
    assert_close(gpurw.probability(circuit, "1*0"), record_probabilities(circuit)[[4, 6]].sum())


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("exporter", [qasm2, qasm3], ids=["2", "3"])
def test_random_dynamic_openqasm(exporter, seed):
    if exporter is qasm2 and QISKIT < (2, 3):
        pytest.skip("this Qiskit exports no condition to OpenQASM 2")
    circuit = random_dynamic(np.random.default_rng(seed), noisy=False, simple=exporter is qasm2)
    assert_agrees(exporter.dumps(circuit), circuit)


def fit(bits, probabilities):
    counts = np.bincount(bits @ (1 << np.arange(bits.shape[1]))[::-1], minlength=len(probabilities))
    possible = probabilities > 1e-12
    assert not counts[~possible].any()
    return chisquare(counts[possible], probabilities[possible] * len(bits) / probabilities[possible].sum()).pvalue


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("worth", [0, np.inf], ids=["from the distribution", "by wires"])
def test_samples(seed, worth, monkeypatch):
    monkeypatch.setattr(sampling, "_WORTH_A_SECOND_PLAN", worth)
    circuit = random_dynamic(np.random.default_rng(seed), steps=5)
    circuit.append(Kraus([np.sqrt(0.8) * np.eye(2), np.sqrt(0.2) * np.diag([1, -1])]).to_instruction(), [0])
    circuit.rx(1.1, 0)
    expected = density(circuit).probabilities([2, 1, 0])
    bits, probabilities = gpurw.sample(circuit, 4000, seed=seed, return_probabilities=True)
    assert fit(bits, expected) > 1e-4 and fit(bits, 0.7 * expected + 0.3 * expected[::-1]) < 1e-4
    assert_close(probabilities, expected[bits @ [4, 2, 1]])
    record = gpurw.Sampler(seed=seed).run([circuit], shots=4000).result()[0].data.c.to_bool_array("little")
    assert fit(record.astype(int), record_probabilities(circuit)) > 1e-4


TELEPORT = (
    HEADER
    + """qreg q[3]; creg a[1]; creg b[1]; creg c[1];
ry(1) q[0]; h q[1]; cx q[1], q[2]; cx q[0], q[1]; h q[0];
measure q[0] -> a[0]; measure q[1] -> b[0]; if (b == 1) x q[2]; if (a == 1) z q[2];
ry(-1) q[2]; measure q[2] -> c[0];
"""
)


def test_the_command_line(cli, write):
    path = write("teleport.qasm", TELEPORT)
    rows = json.loads(cli("sample", path, "--shots", 200, "--counts", "--probabilities", "--json")[1])["results"]
    assert {row["bits"]: round(row["probability"], 12) for row in rows} == dict.fromkeys(
        ["000", "010", "100", "110"], 0.25
    )
    assert float(cli("probability", path, "1*0")[1]) == pytest.approx(0.5)
    status, _, err = cli("amplitude", path)
    assert status == 2 and "teleport.qasm:5: 'measure' on q[1]" in err and "Ask for marginals" in err


def test_gradients_and_the_estimator_under_noise():
    circuit = random_dynamic(np.random.default_rng(3), steps=4)
    circuit.append(Kraus([np.sqrt(0.8) * np.eye(2), np.sqrt(0.2) * np.diag([1, -1])]).to_instruction(), [0])
    circuit.ry(Parameter("t"), 0)
    energy = gpurw.plan_expectation(circuit, OBSERVABLE)
    expected = density(circuit.assign_parameters([0.4])).expectation_value(OBSERVABLE).real
    assert_close(gpurw.Estimator().run([(circuit, OBSERVABLE, [0.4])]).result()[0].data.evs, expected)
    assert_close(energy.value_and_gradient([0.4])[1], parameter_shift(energy, np.array([0.4])))


CONDITIONS = {
    "c == 5": (lambda c: expr.equal(c, 5), lambda n: n == 5),
    "c < 3 || c >= 6": (lambda c: expr.logic_or(expr.less(c, 3), expr.greater_equal(c, 6)), lambda n: n < 3 or n >= 6),
    "!c[0] && (c[1] ^ c[2])": (
        lambda c: expr.logic_and(expr.logic_not(c[0]), expr.bit_xor(c[1], c[2])),
        lambda n: n in (2, 4),
    ),
    "(~c >> 1 & 1) != 0": (
        lambda c: expr.not_equal(expr.bit_and(expr.shift_right(expr.bit_not(c), 1), 1), 0),
        lambda n: not n & 2,
    ),
    "(c << 1) > c": (lambda c: expr.greater(expr.shift_left(c, 1), c), lambda n: 2 * n % 8 > n),
}


@pytest.mark.parametrize("text", CONDITIONS)
def test_classical_expressions(text):
    build, holds = CONDITIONS[text]
    circuit = QuantumCircuit(4, 3)
    circuit.h(range(3))
    circuit.measure(range(3), range(3))
    with circuit.if_test(build(circuit.cregs[0])):
        circuit.x(3)
    program = f"{HEADER3}qubit[4] q; bit[3] c; h q[0:2]; c = measure q[0:2]; if ({text}) x q[3];"
    expected = [(holds(n) == flag) / 8 for n in range(8) for flag in (0, 1)]
    for source in (circuit, program):
        assert_close(gpurw.marginals(source, [2, 1, 0, 3]), expected)


def test_switches_stores_and_subroutines_that_measure():
    circuit = QuantumCircuit(3, 3)
    circuit.h([0, 1])
    circuit.measure([0, 1], [0, 1])
    with circuit.switch(circuit.cregs[0]) as case:
        with case(0, 3):
            circuit.x(2)
        with case(case.DEFAULT):
            circuit.store(circuit.clbits[0], expr.logic_not(circuit.clbits[1]))
    circuit.measure(2, 2)
    program = f"""{HEADER3} def coin(qubit a) -> bit {{ h a; return measure a; }}
        qubit q; bit[3] c = "100"; c[0] = coin(q); c[1] = coin(q);
        switch (uint[2](c[0:1])) {{ case 0, 3 {{ }} default {{ c[0] = c[1] ^ c[2]; c[2] = 0; }} }}"""
    for source in (circuit, program):
        assert_close(gpurw.probability(source, ["001", "100", "010", "111"]), np.full(4, 0.25))


def test_an_unbounded_loop_and_a_channel_that_loses_trace_are_refused():
    circuit = QuantumCircuit(1, 1)
    with circuit.while_loop((0, 0)):
        circuit.h(0)
    with pytest.raises(gpurw.InputError, match=r"'while_loop' on q\[0\] is a loop with no bound"):
        gpurw.marginals(circuit, [0])
    for pragma, message in [("kraus([[1, 0], [0, 0.5]])", "does not preserve the trace"), ("bit_flip(1.5)", "outside")]:
        with pytest.raises(gpurw.InputError, match=f":3: .*{message}"):
            gpurw.marginals(f"OPENQASM 3;\nqubit q;\n#pragma braket noise {pragma} q", [0])


@pytest.mark.slow
def test_aers_errors_and_noise_models():
    aer = pytest.importorskip("qiskit_aer")
    noise, circuit = aer.noise, QuantumCircuit(3, 1)
    model = noise.NoiseModel()
    model.add_all_qubit_quantum_error(noise.depolarizing_error(0.1, 2), "cx")
    model.add_quantum_error(noise.pauli_error([("XI", 0.2), ("IY", 0.1), ("II", 0.7)]), "cx", [1, 2])
    model.add_all_qubit_quantum_error(noise.thermal_relaxation_error(50, 70, 10, 0.1), "ry")
    model.add_quantum_error(noise.thermal_relaxation_error(50, 30, 10), "h", [2])
    model.add_all_qubit_quantum_error(noise.coherent_unitary_error(np.diag([1, 1j])), "reset")
    circuit.ry(1, range(3))
    circuit.cx(0, 1)
    circuit.cx(1, 2)
    circuit.h([0, 2])
    circuit.reset(1)
    sources = [circuit.copy(), qasm2.dumps(circuit), qasm3.dumps(circuit)]

    def assert_as_aer(source, reference):
        reference.save_density_matrix()
        job = aer.AerSimulator(method="density_matrix", noise_model=model).run(reference)
        expected = job.result().data()["density_matrix"]
        assert_close(gpurw.marginals(source, [2, 1, 0], noise_model=model), expected.probabilities())
        assert_close(
            gpurw.expectation(source, OBSERVABLE, noise_model=model), expected.expectation_value(OBSERVABLE).real
        )

    for source in sources:
        assert_as_aer(source, circuit.copy())
    circuit.append(noise.amplitude_damping_error(0.3).tensor(noise.depolarizing_error(0.2, 1)), [0, 2])
    circuit.append(noise.PauliLindbladError(["XZ", "IY"], [0.1, 0.2]), [0, 2])
    assert_as_aer(circuit, circuit.copy())


def test_readout_errors():
    noise, circuit = pytest.importorskip("qiskit_aer.noise"), QuantumCircuit(2, 2)
    model = noise.NoiseModel()
    model.add_all_qubit_readout_error([[0.9, 0.1], [0.25, 0.75]])
    model.add_readout_error([[0.8, 0.2], [0.2, 0.8]], [1])
    model.add_quantum_error(noise.pauli_error([("X", 0.5), ("I", 0.5)]), "measure", [0])
    circuit.x(1)
    circuit.measure([0, 1], [0, 1])
    assert_close(gpurw.probability(circuit, all_bits(2), noise_model=model), np.kron([0.575, 0.425], [0.2, 0.8]))
    assert_close(gpurw.marginals(circuit, [1], noise_model=model), [0, 1])


def test_cirqs_channels_and_conditions():
    cirq, sympy = pytest.importorskip("cirq"), pytest.importorskip("sympy")
    a, b, c = cirq.LineQubit.range(3)
    channels = [
        cirq.depolarize(0.9),
        cirq.asymmetric_depolarize(0.1, 0, 0.2),
        cirq.amplitude_damp(0.3),
        cirq.phase_damp(0.2),
    ]
    channels += [cirq.generalized_amplitude_damp(0.3, 0.4), cirq.H.with_probability(0.3), cirq.ResetChannel()]
    for channel in [*channels, cirq.depolarize(0.2, 2)]:
        circuit = cirq.Circuit(
            cirq.ry(1).on_each(a, b),
            cirq.CZ(a, b) ** 0.6,
            channel.on(*[a, b][: channel.num_qubits()]),
            cirq.rx(1).on(a),
        )
        expected = cirq.final_density_matrix(circuit, dtype=np.complex128).diagonal().real
        assert_close(gpurw.marginals(cirq.to_json(circuit), [0, 1]), expected)
    confusion = {(1,): np.array([[0.9, 0.1], [0.3, 0.7]])}
    start = [cirq.X(b), cirq.H(a), cirq.measure(a, b, key="m", invert_mask=(False, True), confusion_map=confusion)]
    conditions = {"m": 0.65, sympy.Eq(sympy.Symbol("m"), 1): 0.15, sympy.Eq(sympy.IndexedBase("m")[1], 0): 0.7}
    conditions[cirq.BitMaskKeyCondition("m", bitmask=1)] = 0.3
    for condition, expected in conditions.items():
        circuit = cirq.Circuit(*start, cirq.X(c).with_classical_controls(condition))
        assert gpurw.marginals(circuit, [2])[1] == pytest.approx(expected)
        sampled = cirq.sample(circuit + cirq.measure(c, key="c"), repetitions=150, seed=1).measurements["c"]
        assert abs(sampled.mean() - expected) < 0.12


def test_brakets_noise():
    assert_close(
        gpurw.marginals("OPENQASM 3.0;\nqubit[1] q;\nx q[0];\n#pragma braket noise bit_flip(0.25) q[0]", [0]),
        [0.25, 0.75],
    )
    circuit = (
        pytest.importorskip("braket.circuits").Circuit().ry([0, 1], 1).cnot(0, 1).bit_flip(0, 0.1).phase_flip(1, 0.2)
    )
    circuit.rx(0, 1).depolarizing(0, 0.1).pauli_channel(1, 0.1, 0.2, 0.05).two_qubit_depolarizing(0, 1, 0.1).h(1)
    circuit.two_qubit_dephasing(0, 1, 0.2).amplitude_damping(0, 0.3).phase_damping(1, 0.4).h(1).s(0)
    circuit.generalized_amplitude_damping(1, 0.3, 0.8).kraus([1, 0], [0.6 * np.eye(4), 0.8j * np.eye(4)[[1, 2, 3, 0]]])
    program = circuit.rx([0, 1], 1).probability().to_ir("OPENQASM")
    expected = pytest.importorskip("braket.default_simulator").DensityMatrixSimulator().run(program, shots=0)
    assert_close(gpurw.marginals(program.source, [0, 1]), expected.resultTypes[0].value)
