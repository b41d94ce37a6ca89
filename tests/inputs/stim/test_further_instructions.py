"""The instructions that Clifft and Tsim add, against their matrices, and against Clifft where it is installed."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import Pauli
from scipy.linalg import expm

import gpurw
from tests.support import assert_close, state, state_of

START = "U3(0.3, 0.2, 0.1) 0\nU3(0.6, 0.1, 0.7) 1\nU3(0.4, 0.9, 0.3) 2\n"


def rotation(label, half_turns, phase=0):
    """The label has qubit 0 leftmost, after any sign."""
    pauli = Pauli(label.rstrip("IXYZ") + label.lstrip("-")[::-1]).to_matrix()
    return lambda circuit: circuit.unitary(expm(0.5j * np.pi * half_turns * (phase * np.eye(8) - pauli)), range(3))


CASES = {
    "CCZ 2 0 1": lambda c: c.ccz(2, 0, 1), "CCX 2 0 1 0 1 2": lambda c: (c.ccx(2, 0, 1), c.ccx(0, 1, 2)),
    "CCX_DAG 0 2 1": lambda c: c.ccx(0, 2, 1), "CS 0 2": lambda c: c.cs(0, 2), "CS_DAG 1 2": lambda c: c.csdg(1, 2),
    "CH 2 1": lambda c: c.ch(2, 1), "R_XX(0.3) 0 2": rotation("XIX", 0.3), "RYY(-0.2) 1 2": rotation("IYY", -0.2),
    "R_ZZ(0.7) 1 0": rotation("ZZI", 0.7), "R_PAULI(0.3) X0*Y1*Z2": rotation("XYZ", 0.3),
    "TPP X0*Y2": rotation("XIY", 0.25, 1), "TPP !Z0*X1": rotation("-ZXI", 0.25, 1),
    "TPP_DAG Y1*Z2": rotation("IYZ", -0.25, 1), "EXP_VAL X0*Z1 Y2": lambda c: None,
}  # fmt: skip


@pytest.mark.parametrize("line", CASES)
def test_against_matrices(line):
    circuit = QuantumCircuit(3)
    for qubit, angles in enumerate([(0.3, 0.2, 0.1), (0.6, 0.1, 0.7), (0.4, 0.9, 0.3)]):
        circuit.u(*np.pi * np.array(angles), qubit)
    CASES[line](circuit)
    assert_close(state_of(START + line), state(circuit))


@pytest.mark.parametrize("line", [line for line in CASES if not line.startswith(("CS", "CCX_DAG"))])
def test_against_clifft(line):
    """It has neither of the gates left out, and drops the global phase."""
    clifft = pytest.importorskip("clifft")
    theirs, ours = (
        clifft.get_statevector(clifft.compile(START + line)).reshape(2, 2, 2).T.ravel(),
        state_of(START + line),
    )
    assert_close(ours * np.vdot(ours, theirs), theirs)


def test_channels_on_three_qubits_and_refusals():
    assert gpurw.expectation("DEPOLARIZE3(0.63) 0 1 2", "Z0*Z2") == pytest.approx(1 - 0.64)
    for line, message in [
        ("CCZ 0 1", "groups of 3"),
        ("CS 1 1", "groups of 2"),
        ("TPP 0", "TPP"),
        ("R_XX 0 1", "takes 1"),
    ]:
        with pytest.raises(gpurw.InputError, match=f"<text>:2: .*{message}"):
            gpurw.plan("H 0\n" + line)
    with pytest.warns(UserWarning, match="Tsim means R_PAULI"):
        gpurw.plan("H 0\nSPP[R_PAULI(theta=0.3*pi)] X0*X1")
