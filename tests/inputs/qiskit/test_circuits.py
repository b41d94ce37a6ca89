"""Qiskit's operations against Qiskit's matrices, phase included."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit import circuit as qc
from qiskit.circuit import library
from qiskit.quantum_info import Operator, SparsePauliOp, random_unitary

import gpurw
from tests.support import QISKIT, assert_close, random_circuit, state

STANDARD = {name: gate for name, gate in library.get_standard_gate_name_mapping().items() if isinstance(gate, qc.Gate)}
PRECISION = 1e-12


def matrix_of(circuit, parameters=None):
    """The whole matrix, from Bell pairs with a second register."""
    count = circuit.num_qubits
    paired = QuantumCircuit(2 * count)
    for qubit in range(count):
        paired.h(qubit)
        paired.cx(qubit, qubit + count)
    paired.compose(circuit, range(count, 2 * count), inplace=True)
    values = gpurw.plan(paired, evaluations=1).amplitudes("*" * 2 * count, parameters=parameters, bit_order="qiskit")
    return values.reshape(2**count, 2**count) * 2 ** (count / 2)


def holding(operation):
    circuit = QuantumCircuit(max(1, operation.num_qubits))
    circuit.append(operation, np.random.default_rng(0).permutation(operation.num_qubits).tolist())
    return circuit


@pytest.mark.parametrize("name", STANDARD)
def test_every_standard_gate(name):
    circuit, rng = holding(STANDARD[name]), np.random.default_rng(0)
    count = circuit.num_parameters
    for values in (rng.uniform(-7, 7, count), rng.integers(-8, 9, count) * np.pi / 4)[: 1 + bool(count)]:
        bound = circuit.assign_parameters(values)
        assert_close(matrix_of(bound), Operator(bound).data, PRECISION)
        assert_close(matrix_of(circuit, values), Operator(bound).data, PRECISION)


@pytest.mark.parametrize("name", STANDARD)
def test_every_standard_gate_controlled_and_inverted(name):
    gate = STANDARD[name].base_class(*np.linspace(0.4, 2.1, len(STANDARD[name].params)))
    modified = qc.AnnotatedOperation(gate, [qc.InverseModifier(), qc.ControlModifier(1, 0)])
    for operation in (modified, gate.control(1, ctrl_state=0, annotated=False)):
        circuit = holding(operation)
        assert_close(matrix_of(circuit), Operator(circuit).data, PRECISION)


def nested():
    inner = random_circuit(np.random.default_rng(0), 2, 10).to_gate()
    outer = QuantumCircuit(3, name="h", global_phase=0.7)  # Its name must not make it a Hadamard.
    outer.append(inner, [2, 0])
    outer.append(inner.control(1, annotated=False), [1, 2, 0])
    return outer.to_gate()


OPERATIONS = {
    "mcx": lambda: library.MCXGate(5, ctrl_state="01101"),
    "mcphase": lambda: library.MCPhaseGate(0.3, 4),
    "mcry": lambda: library.RYGate(0.3).control(4, annotated=True),
    "mcmt": lambda: library.MCMTGate(library.HGate(), 2, 2),
    "unitary 1": lambda: library.UnitaryGate(random_unitary(2, seed=0)),
    "unitary 3": lambda: library.UnitaryGate(random_unitary(8, seed=0)),
    "unitary near a Clifford": lambda: library.UnitaryGate(
        library.RXXGate(1e-6).to_matrix() @ library.CXGate().to_matrix()
    ),
    "controlled unitary": lambda: library.UnitaryGate(random_unitary(4, seed=0)).control(1, annotated=True),
    "diagonal": lambda: library.DiagonalGate(np.exp(1j * np.arange(8) ** 2)),
    "permutation": lambda: library.PermutationGate([2, 0, 3, 1]),
    "linear function": lambda: library.LinearFunction([[1, 1, 0], [0, 1, 0], [1, 0, 1]]),
    "pauli": lambda: library.PauliGate("XYZ"),
    "qft": lambda: library.QFTGate(4),
    "commuting evolution": lambda: library.PauliEvolutionGate(SparsePauliOp(["XXI", "YYZ", "III"], [0.3, -1, 2]), 0.7),
    "other evolution": lambda: library.PauliEvolutionGate(SparsePauliOp(["XI", "ZY"], [0.3, -1]), 0.7),
    "hamiltonian": lambda: library.HamiltonianGate(SparsePauliOp(["XI", "ZY"]).to_matrix(), 0.4),
    "nested": nested,
    "power": lambda: qc.AnnotatedOperation(nested(), [qc.PowerModifier(-3)]),
    "root": lambda: qc.AnnotatedOperation(library.CRXGate(0.9), [qc.PowerModifier(0.5), qc.ControlModifier(1)]),
}


@pytest.mark.parametrize("name", OPERATIONS)
def test_other_operations(name):
    if name == "other evolution" and QISKIT < (2, 2):
        pytest.skip("this Qiskit's Operator is the product formula")
    circuit = holding(OPERATIONS[name]())
    assert_close(matrix_of(circuit), Operator(circuit).data, 1e-11)


def test_a_gate_with_sixty_controls():
    circuit = QuantumCircuit(61)
    circuit.ry(2.9, range(60))
    circuit.mcx(list(range(60)), 60)
    circuit.ry(-2.9, range(60))
    assert gpurw.amplitude(circuit, "0" * 60 + "1") == pytest.approx(np.sin(1.45) ** 120, rel=1e-9)


def test_loops_boxes_and_state_preparation():
    circuit, plain, amplitudes = QuantumCircuit(2), QuantumCircuit(2), np.array([1, 2j, -3, 4]) / np.sqrt(30)
    circuit.initialize(amplitudes)
    plain.prepare_state(amplitudes)
    with circuit.for_loop(range(1, 3)) as i, circuit.box():
        circuit.crx(i * 0.3, 0, 1)
    plain.crx(0.9, 0, 1)
    assert_close(gpurw.plan(circuit).amplitudes("**"), state(plain))


def test_functions_of_parameters():
    a, b, circuit = qc.Parameter("a b"), qc.Parameter("θ[0]"), QuantumCircuit(1)
    for angle in (
        (-a) ** 2,
        -(a**2),
        2**a,
        a**b,
        (a / b).tan(),
        1 / (a + b),
        a.arcsin() * b.arccos(),
        a.arctan().exp(),
        abs(a - b).log(),
        (a - b).sign(),
    ):
        circuit.rx(angle, 0)
        circuit.t(0)
    expected = state(circuit, [0.3, 0.8])
    assert_close(gpurw.plan(circuit).amplitudes("*", parameters=[0.3, 0.8]), expected)
    assert_close(gpurw.amplitude(circuit, parameters=[0.3, 0.8]), expected[0])
    for evaluate in (
        lambda: gpurw.plan(circuit).amplitudes("0", parameters=[3, 0.8]),
        lambda: gpurw.amplitude(circuit, parameters=[3, 0.8]),
    ):
        with pytest.raises(gpurw.InputError, match="finite"):
            evaluate()


def test_refusals_name_the_operation_and_its_qubit():
    circuit = QuantumCircuit(2, 1)
    circuit.measure(0, 0)
    with circuit.if_test((0, 1)):
        circuit.x(1)
    with pytest.raises(gpurw.InputError, match=r"instruction 1: 'measure' on q\[0\] has an outcome that is used"):
        gpurw.amplitude(circuit)
    with pytest.raises(gpurw.InputError, match=r"do not commute.*decompose"):
        gpurw.plan(holding(library.PauliEvolutionGate(SparsePauliOp(["X", "Z"]), qc.Parameter("t"))))
    with pytest.raises(gpurw.InputError, match="limit"):
        gpurw.plan(holding(qc.AnnotatedOperation(library.HGate(), [qc.PowerModifier(10**12)])))
    with pytest.raises(gpurw.InputError, match="got list"):
        gpurw.plan([])


def test_definitions_that_double_or_nest_deeply():
    def wrapped(depth, copies):
        gate = library.XGate()
        for _ in range(depth):
            inner = QuantumCircuit(1)
            for _ in range(copies):
                inner._append(qc.CircuitInstruction(gate, inner.qubits))
            gate = qc.Gate("wrapper", 1, [])
            gate.definition = inner
        return inner

    assert gpurw.amplitude(wrapped(1500, 1), "1") == 1
    with pytest.raises(gpurw.InputError, match="past the limit"):
        gpurw.amplitude(wrapped(40, 2))
