"""`noise_model=` adds noise exactly where Aer does."""

import numpy as np
import pytest
from qiskit import QuantumCircuit, qasm2, qasm3
from qiskit.circuit import ControlledGate, Delay, Reset, library
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import SparsePauliOp, random_statevector, random_unitary

import gpurw
from tests.support import HEADER3, assert_close

aer = pytest.importorskip("qiskit_aer")

QUBITS, SHOTS = 4, 4000
OBSERVABLE = SparsePauliOp(["XYZI", "ZIXY", "YXIZ", "IZYX"], [0.3, -0.7, 0.5, 1.1])


def instructions(rng):
    """One of each that Aer runs, with controls on 0 too."""
    known, angles = set(aer.AerSimulator().configuration().basis_gates), rng.uniform(-3, 3, 4).tolist()
    standard = library.get_standard_gate_name_mapping()
    found = [
        gate.base_class(*angles[: len(gate.params)])
        for name, gate in standard.items()
        if name in known and name != "delay"
    ]
    found += [library.CXGate(ctrl_state=0), library.CCXGate(ctrl_state=1), library.CRZGate(0.4, ctrl_state=0)]
    found += [library.MCXGate(3), library.MCXGate(3, ctrl_state=2), library.MCPhaseGate(0.3, 2), Delay(16), Reset()]
    for name, base in {"mcz": library.ZGate(), "mcy": library.YGate(), "mcrx": library.RXGate(0.3)}.items():
        found.append(
            ControlledGate(
                name,
                3,
                base.params,
                num_ctrl_qubits=2,
                base_gate=base,
                definition=base.control(2, annotated=False).definition,
            )
        )
    found += [library.UnitaryGate(random_unitary(4, seed=rng)), library.DiagonalGate(np.exp(1j * np.array(angles)))]
    found += [library.PauliGate("XY"), library.Barrier(2), aer.noise.amplitude_damping_error(0.2).to_instruction()]
    found += [library.Initialize(random_statevector(4, seed=rng)), library.Initialize("+r"), library.Initialize(2, 2)]
    found += [library.UCGate([random_unitary(2, seed=rng).data for _ in range(2)])]
    return found


def random_error(rng, qubits):
    strings = ["".join(rng.choice(list("XYZ"), qubits)), "I" * (qubits - 1) + "X", "I" * qubits]
    error = aer.noise.pauli_error(list(zip(strings, rng.dirichlet([1, 1, 5]), strict=True)))
    return error.compose(aer.noise.amplitude_damping_error(0.2)) if qubits == 1 and rng.random() < 0.15 else error


def assert_as_aer(source, circuit, model):
    """Aer's density matrix takes neither `initialize` nor most controlled gates, and its basis would refuse them."""
    circuit = circuit.copy()
    circuit.save_density_matrix()
    try:
        result = aer.AerSimulator(method="density_matrix").run(circuit, noise_model=model, shots=1).result()
        density, tolerance = result.data()["density_matrix"], 1e-10
    except QiskitError:
        result = aer.AerSimulator(method="statevector").run(circuit, noise_model=model, shots=SHOTS, seed_simulator=0)
        density, tolerance = result.result().data()["density_matrix"], 2.5 / np.sqrt(SHOTS)
    assert_close(
        gpurw.marginals(source, range(QUBITS)[::-1], noise_model=model), density.probabilities(), tolerance, scale=1
    )
    assert_close(
        gpurw.expectation(source, OBSERVABLE, noise_model=model),
        density.expectation_value(OBSERVABLE).real,
        tolerance,
        scale=2,
    )
    return tolerance


def start():
    circuit = QuantumCircuit(QUBITS)
    for qubit in range(QUBITS):
        circuit.append(library.UnitaryGate(library.UGate(0.5 + 0.3 * qubit, 0.2, qubit).to_matrix(), "quiet"), [qubit])
    return circuit


NAMES = [operation.name for operation in instructions(np.random.default_rng(0))]


@pytest.mark.parametrize("label", [None, "mine"])
@pytest.mark.parametrize("number", range(len(NAMES)), ids=NAMES)
def test_every_instruction(number, label):
    """The model has an error for the instruction's name, for its label, and for all that its definition may hold."""
    rng, model, circuit = np.random.default_rng(number), aer.noise.NoiseModel(), start()
    operation = instructions(rng)[number].to_mutable()
    operation.label, on = label, [2, 0, 3, 1][: operation.num_qubits]
    for name in sorted({"x", "y", "z", "h", "s", "sx", "u", "u3", "p", "rz", "ry", "reset", "cx"} - {operation.name}):
        model.add_all_qubit_quantum_error(random_error(rng, 1 + (name == "cx")), name)
    for name in (operation.name.partition("_o")[0], "mine", "XY"):
        if not operation.name.startswith("quantum_channel") and name != "barrier":
            model.add_quantum_error(random_error(rng, len(on)), name, on, warnings=False)
    circuit.append(operation, on)
    assert_as_aer(circuit.copy(), circuit, model)  # Aer gets a copy too, in which a delay may lose its label.


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 25))])
def test_random_models_against_the_density_matrix(seed):
    rng, basis = np.random.default_rng(seed), aer.AerSimulator(method="density_matrix").configuration().basis_gates
    choices = [operation for operation in instructions(rng) if operation.name.partition("_o")[0] in [*basis, "barrier"]]
    for _ in range(20):
        model, circuit = aer.noise.NoiseModel(), start()
        for index in rng.integers(len(choices), size=5):
            operation = choices[index].to_mutable()
            on, name = rng.permutation(QUBITS)[: operation.num_qubits].tolist(), operation.name.partition("_o")[0]
            operation.label = f"label{len(on)}" if rng.random() < 0.3 and name == operation.name else None
            circuit.append(operation, on)
            for key in {name, operation.label, "x"} - {None, "quantum_channel", "barrier"}:
                own = on[:1] if key == "x" else on
                if (kind := rng.integers(3)) == 1:
                    model.add_quantum_error(random_error(rng, len(own)), key, own, warnings=False)
                elif kind == 2 and key != "unitary":
                    model.add_all_qubit_quantum_error(random_error(rng, len(own)), key, warnings=False)
        assert assert_as_aer(circuit.copy(), circuit, model) == 1e-10


def test_openqasm_has_the_same_noise():
    rng, model, circuit = np.random.default_rng(0), aer.noise.NoiseModel(), QuantumCircuit(QUBITS)
    for name, qubits in {"x": 1, "sx": 1, "sdg": 1, "h": 1, "reset": 1, "cx": 2, "ccx": 3, "rzz": 2}.items():
        model.add_all_qubit_quantum_error(random_error(rng, qubits), name)
    circuit.ry(0.7, range(QUBITS))
    circuit.cx(0, 1, ctrl_state=0)
    circuit.ccx(1, 2, 3)
    circuit.sdg(1)
    text = HEADER3 + "qubit[4] q; ry(0.7) q; negctrl @ x q[0], q[1]; ctrl(2) @ x q[1], q[2], q[3]; inv @ s q[1];"
    assert_as_aer(text, circuit, model)
    circuit.ecr(2, 0)
    circuit.rzz(0.4, 0, 3)
    circuit.reset(2)
    circuit.sxdg(2)
    for dumps in (qasm2.dumps, qasm3.dumps):
        assert_as_aer(dumps(circuit), circuit, model)


def test_a_delay_in_openqasm_2_relaxes():
    from qiskit.providers.fake_provider import GenericBackendV2

    model, circuit = aer.noise.NoiseModel.from_backend(GenericBackendV2(2, seed=1)), QuantumCircuit(1)
    circuit.x(0)
    circuit.delay(400_000, 0)
    found = [gpurw.marginals(source, [0], noise_model=model)[1] for source in (circuit, qasm2.dumps(circuit))]
    assert found[0] == pytest.approx(found[1]) and found[0] < 0.9
