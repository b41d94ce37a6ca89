"""Quipper's boxes, and the .qc format."""

import pytest
from qiskit import QuantumCircuit

import gpurw
from tests.support import assert_close, state, state_of

BOXES = """Inputs: 0:Qbit, 1:Qbit, 2:Qbit
QGate["H"](0)
QGate["H"](1)
Subroutine(x2)["f", shape "([Q,Q],())"] (1,2) -> (1,2) with controls=[-0]
Subroutine*["f", shape "([Q,Q],())"] (2,0) -> (2,0)
QRot["exp(-i%Z)",0.3]*(1) with controls=[+0]
Subroutine["copy", shape "([Q],())"] (1) -> (3,1)
QInit1(4)
Outputs: 0:Qbit, 1:Qbit, 2:Qbit, 3:Qbit, 4:Qbit

Subroutine: "f"
Shape: "([Q,Q],())"
Controllable: yes
Inputs: 0:Qbit, 1:Qbit
QInit0(2) with nocontrol
QGate["not"](2) with controls=[+0] with nocontrol
QRot["exp(-i%Y)",0.2](1) with controls=[+2]
QGate["not"](2) with controls=[+0] with nocontrol
QTerm0(2) with nocontrol
QGate["T"]*(0)
Outputs: 0:Qbit, 1:Qbit

Subroutine: "copy"
Shape: "([Q],())"
Controllable: no
Inputs: 0:Qbit
QInit0(1)
QGate["V"](1) with controls=[+0]
Outputs: 0:Qbit, 1:Qbit
"""


def test_quippers_boxes():
    box, circuit = QuantumCircuit(2), QuantumCircuit(5)
    box.cry(0.4, 0, 1)
    box.tdg(0)
    circuit.h([0, 1])
    for _ in range(2):
        circuit.append(box.to_gate().control(1, ctrl_state=0, annotated=True), [0, 1, 2])
    circuit.compose(box.inverse(), [2, 0], inplace=True)
    circuit.crz(-0.6, 0, 1)
    circuit.csx(1, 3)
    circuit.swap(1, 3)
    circuit.x(4)
    assert_close(state_of(BOXES), state(circuit))
    with pytest.raises(gpurw.InputError, match="past the limit"):
        gpurw.plan(BOXES.replace("x2", "x99999999"))
    with pytest.raises(gpurw.InputError, match=r":21: .*calls itself"):
        gpurw.plan(BOXES.replace("*(0)\n", '*(0)\nSubroutine["f", shape "([Q,Q],())"] (0,1) -> (0,1)\n'))


def test_zd_and_constants_in_qc_files():
    assert gpurw.amplitude(".v a b c\nBEGIN\nH a\nH b\nH c\nZd a b c\nEND\n", "111") == pytest.approx(-(8**-0.5))
    assert state_of(".v a b\n.i a\n.c 1\nBEGIN\ntof b a\nEND\n").nonzero()[0].tolist() == [0b110]
