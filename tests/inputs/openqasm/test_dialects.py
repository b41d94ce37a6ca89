"""What other tools write, against their own simulators."""

import numpy as np
import pytest
from qiskit import QuantumCircuit, qasm2
from scipy.stats import unitary_group

import gpurw
from tests.support import HEADER, assert_close, state, state_of

BRAKET_GATES = (
    "i h x y z s si t ti v vi rx ry rz phaseshift u prx gpi gpi2 cnot cy cz cv ecr swap iswap pswap xy xx yy zz ms "
    "cphaseshift cphaseshift00 cphaseshift01 cphaseshift10 ccnot cswap"
)


def random_braket_circuit(rng, most_controls):
    circuits = pytest.importorskip("braket.circuits")
    circuit = circuits.Circuit().h(range(4))
    for name in rng.permutation(BRAKET_GATES.split()):
        kind = next(getattr(circuits.Gate, own) for own in dir(circuits.Gate) if own.lower() == name)
        angles = kind.__init__.__code__.co_argcount - 1
        gate, on = kind(*rng.uniform(-4, 4, angles).tolist()), rng.permutation(4).tolist()
        controls = on[gate.qubit_count :][: rng.integers(most_controls + 1)]
        powers = [1, 1, -1] + [2] * (name != "swap" or most_controls > 0) + [0.3] * (name in ("rx", "u", "xy", "t"))
        modifiers = {"control_state": [int(rng.integers(2))] * len(controls), "power": rng.choice(powers).item()}
        circuit.add(circuits.Instruction(gate, on[: gate.qubit_count], control=controls, **modifiers))
    return circuit.unitary(matrix=unitary_group.rvs(4, random_state=rng), targets=[2, 0]).gphase(1)


@pytest.mark.parametrize("seed", range(4))
def test_brakets_exports(seed):
    """Its simulator gets no controls and no squared swap, and `to_unitary` no mixed controls: there they disagree."""
    circuit = random_braket_circuit(np.random.default_rng(seed), 2).gphase(0.3, control=1)
    assert_close(state_of(circuit.to_ir("OPENQASM").source), circuit.to_unitary()[:, 0])
    program = random_braket_circuit(np.random.default_rng(seed), 0).state_vector().to_ir("OPENQASM")
    simulator = pytest.importorskip("braket.default_simulator").StateVectorSimulator()
    assert_close(state_of(program.source), np.array(simulator.run(program, shots=0).resultTypes[0].value))


def test_brakets_names_and_unitaries():
    start = "OPENQASM 3.0;\nqubit[2] q;\n"
    assert gpurw.amplitude(start + "x q[0];\ncnot q[0], q[1];", "11") == 1
    matrix = "[[0, 0, 0, 1.0], [0.6 - 0.8im, 0, 0, 0], [0, 1.0im, 0, 0], [0, 0, -1.0, 0]]"
    text = f"{start}#pragma braket unitary({matrix}) q[1], q[0]\n#pragma braket result state_vector"
    assert_close(state_of(text), np.array([0, 0, 0.6 - 0.8j, 0]))
    for pragma, message in [("unitary([[1, 1], [0, 1]]) q[0]", "not unitary"), (f"unitary({matrix}) q[0]", "2 rows")]:
        with pytest.raises(gpurw.InputError, match=f":3: .*{message}"):
            gpurw.plan(f"{start}#pragma braket {pragma}")


@pytest.mark.parametrize("seed", range(3))
def test_pennylanes_exports(seed):
    qml, rng = pytest.importorskip("pennylane"), np.random.default_rng(seed)
    names = (
        "Hadamard PauliY S T SX RX RY RZ PhaseShift U2 U3 Rot CNOT CZ CY SWAP CRX CRY CRZ IsingXX IsingXY Toffoli CSWAP"
    )
    operations = [qml.Hadamard(wire) for wire in range(3)] + [qml.GlobalPhase(0.4), qml.GlobalPhase(0.3, wires=[0, 2])]
    for kind in (getattr(qml, name) for name in rng.permutation(names.split())):
        operations.append(
            kind(*rng.uniform(-3, 3, kind.num_params), wires=rng.permutation(3)[: kind.num_wires].tolist())
        )
    tape = qml.tape.QuantumScript(operations, [qml.state()])
    assert_close(state_of(qml.to_openqasm(tape)), qml.device("default.qubit").execute(tape))


def test_pennylanes_phase_and_qiskits_numbered_delays():
    assert gpurw.amplitude(HEADER + "qreg q[2]; gphase(0.5) q[0],q[1]; gphase((0.25)) ;") == pytest.approx(
        np.exp(-0.75j)
    )
    circuit = QuantumCircuit(1)
    circuit.delay(16, 0)
    circuit.x(0)
    circuit.delay(2.5, 0, unit="ns")
    assert gpurw.amplitude(qasm2.dumps(circuit), "1") == 1


QUANTINUUM = """OPENQASM 2.0;
include "hqslib1.inc";
qreg q[4];
h q; U1q(0.3, 0.9) q[0]; Rz(0.4) q[1]; RZZ(0.5) q[0], q[1]; ZZ q[1], q[2]; Rxxyyzz(0.1, 0.2, 0.3) q[2], q[0];
cs q[0], q[1]; csdg q[2], q[1];
"""


def test_quantinuums_library():
    circuit = QuantumCircuit(4)
    circuit.h(range(4))
    circuit.r(0.3, 0.9, 0)
    circuit.rz(0.4, 1)
    circuit.rzz(0.5, 0, 1)
    circuit.rzz(np.pi / 2, 1, 2)
    for rotation, angle in ((circuit.rxx, 0.1), (circuit.ryy, 0.2), (circuit.rzz, 0.3)):
        rotation(angle, 2, 0)
    circuit.cs(0, 1)
    circuit.csdg(2, 1)
    assert_close(state_of(QUANTINUUM), state(circuit))
    with pytest.raises(gpurw.InputError, match=r":6: 'U1q' takes 2 param"):
        gpurw.plan(QUANTINUUM + "U1q(1) q[0];")


def test_quantinuums_library_against_pytket():
    circuit = pytest.importorskip("pytket.qasm").circuit_from_qasm_str(
        text := QUANTINUUM + "c3sqrtx q[0],q[1],q[2],q[3];"
    )
    ours, theirs = state_of(text), circuit.get_statevector()
    assert_close(ours * np.vdot(ours, theirs), theirs)  # The library defines its gates up to phases.


def test_a_reset_at_the_start_undoes_the_initial_state():
    text = HEADER + "qreg q[2]; reset q[0];"
    assert gpurw.amplitude(text, "01", initial_state="1") == 1
    assert gpurw.amplitude(text, "01", initial_state=[0, 1]) == pytest.approx(1)
