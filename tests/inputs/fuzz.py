"""Fuzz one of our own parsers with Atheris. Anything but `InputError` is a fault.

pip install atheris
python -m tests.inputs.fuzz qasm3 FOLDER -max_total_time=600
"""

import contextlib
import sys
import warnings
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["gpurw.inputs"]):
    from gpurw.inputs.arguments import bit_files, observables
    from gpurw.inputs.cirq import json_files as cirq_json
    from gpurw.inputs.cirq import qsim
    from gpurw.inputs.common import limits, text
    from gpurw.inputs.openqasm.version3 import from_qasm3
    from gpurw.inputs.pyzx import quipper
    from gpurw.inputs.stim import circuits as stim_circuits
    from gpurw.inputs.stim import error_models, shots

import cirq

from gpurw.errors import InputError
from tests.inputs.cirq import test_circuits as test_cirq
from tests.inputs.common import test_text
from tests.inputs.openqasm import test_version3 as test_qasm3
from tests.inputs.pyzx import test_quipper

limits.MAX_GATES = limits.MAX_QUBITS = 3000  # So that a short input is a short run.
limits.MAX_MATRIX_QUBITS = 4
kind, folder = sys.argv.pop(1), Path(sys.argv[1])


def read_bits(data):
    (path := folder.with_suffix(".bits")).write_bytes(data)
    bit_files.read_bits_file(path, 3, "gpurw")


READERS = {
    "qasm3": lambda source: from_qasm3(source, "fuzz", None, None),
    "stim": lambda source: stim_circuits.from_stim(source, "fuzz"),
    "quipper": lambda source: quipper.from_quipper(source, "fuzz"),
    "qsim": lambda source: qsim.from_qsim(source, "fuzz"),
    "cirq": lambda source: cirq_json.from_cirq_json(source, "fuzz"),
    "model": lambda source: error_models.detectors_from_bytes(source.encode(), "fuzz.dem"),
    "shots": lambda source: shots.read_shots(source.encode(), "fuzz", None, 9, 2),
    "observable": lambda source: observables.read_observable(source, 5),
}

BRAKET = "OPENQASM 3.0;\nqubit[2] q;\n#pragma braket "
SEEDS = {
    "qasm3": [
        test_qasm3.EVERY_RULE, test_qasm3.SUBROUTINES,
        *(f"qubit[2] a; qubit c; bit[2] b; bit f; uint u = 1; {line}" for line in test_qasm3.EVERY_RULE.splitlines()),
        BRAKET + "unitary([[0, 1.0im], [1.0, 0]]) q[0]", BRAKET + "noise kraus([[1, 0], [0, 1]]) q[1]",
        BRAKET + "noise generalized_amplitude_damping(0.1, 0.2) q[0]", BRAKET + "noise two_qubit_dephasing(0.1) q",
    ],
    "stim": [
        "R 0 1\nREPEAT[t] 2 {\nH 0 # c\nCX 0 1\nMRX(0.1) !0\nCZ rec[-1] 1 sweep[0] 0\nDETECTOR(1) rec[-1]\n}",
        "T 0\nU3(0.1, 0.2, 1) 1\nMPP(0.1) X0*!Y1 Z2\nSPP X0*Z1\nMXX 0 1\nMPAD 1\nOBSERVABLE_INCLUDE(1) rec[-2] X0",
        "E(0.1) X0 Y1\nISWAP 0 1\nELSE_CORRELATED_ERROR(0.2) Z0\nHERALDED_ERASE(0.1) 0\nDEPOLARIZE2(0.1) 0 1",
    ],
    "quipper": [test_quipper.BOXES, test_text.TEXTS["quipper"], "Inputs: 0:Qbit\nQMeas(0)\nQInit1(0)\nOutputs: none"],
    "qsim": [test_text.TEXTS["qsim"], "3\n3 fs 1 2 0.3 0.7\n4 c 0 rx 1 0.2\n6 m 0 1\n"],
    "cirq": [cirq.to_json(cirq.Circuit(each), indent=None) for each in test_cirq.operations(test_cirq.t + 1, 0.3)],
    "model": ["error[t](0.1) D0 ^ D1 L0 # c\nrepeat 2 {\nshift_detectors 1\ndetector(1) D1\n}\nlogical_observable L1"],
    "shots": ["00100000001\n11100000000\n", "shot D1 D8 L1\nshot\n", "a\x01b\x02"],
    "observable": ["0.5*Z0*Z3 - X1 + 2e-3 Y_2 I0"],
    "bits": ["010\n# c\n1*1\n", "q0,q1,q2,count\n0,1,1,5\n", '{"010": 3}', '["010"]'],
}  # fmt: skip


def one_input(data):
    with contextlib.suppress(InputError):
        read_bits(data) if kind == "bits" else READERS[kind](text.decode(data, "fuzz"))


warnings.simplefilter("ignore")
folder.mkdir(exist_ok=True)
for number, sample in enumerate(SEEDS[kind]):
    (folder / f"seed-{number}").write_text(sample)
atheris.Setup(sys.argv, one_input)
atheris.Fuzz()
