"""Every instruction of Stim's, against Stim."""

import numpy as np
import pytest
import stim
from qiskit import QuantumCircuit

import gpurw
from tests.support import all_bits, assert_close, state, state_of

GATES = stim.gate_data()
UNITARY = [name for name, gate in GATES.items() if gate.is_unitary and not gate.takes_pauli_targets]


@pytest.mark.parametrize("name", UNITARY)
def test_unitary_gates_with_their_phases(name):
    circuit, count = QuantumCircuit(2), 1 + GATES[name].is_two_qubit_gate
    circuit.u(0.3 * np.pi, 0.2 * np.pi, 0.1 * np.pi, 0)
    circuit.rx(0.4 * np.pi, 1)
    circuit.ry(0.3 * np.pi, 1)
    circuit.rz(-0.2 * np.pi, 1)
    circuit.t(0)
    circuit.tdg(1)
    matrix = GATES[name].unitary_matrix.astype(complex)
    matrix = np.round(matrix / abs(matrix).max()) if abs(matrix).max() > 0.8 else np.round(matrix * 2) / 2
    circuit.unitary(matrix / np.linalg.norm(matrix[0]), [1, 0][:count])
    start = "U3(0.3, 0.2, 0.1) 0\nR_X(0.4) 1\nr_y(0.3) 1\nR_Z[tag](-0.2) 1\nT 0\nT_DAG 1\n"
    for alias in GATES[name].aliases:
        assert_close(state_of(f"{start}{alias}[#]{' 1 0'[: 2 * count]} # comment"), state(circuit))


CASES = [
    "M 0 !1 0", "MX(0.1) !0 1", "MY 0 1", "M 0\nM(0.2) 0", "MR(0.1) !0 1", "MRX 0\nMRY(0.3) !1", "R 0\nRX 1\nRY 2",
    "MXX 0 !1", "MYY(0.1) !0 !2", "MZZ 1 2", "MPP(0.1) X0*!Y1 Z2*X1", "MPP X0*Z0*Z1*X1 Y2*Y2", "MPAD(0.2) 0 1",
    "SPP X0*Y1", "SPP_DAG !Z0*X2 Y1", "X_ERROR(0.2) 0\nY_ERROR(1) 1\nZ_ERROR(0.5) 2", "DEPOLARIZE1(0.3) 0 0",
    "DEPOLARIZE1(0.75) 0", "DEPOLARIZE1(1) 1", "DEPOLARIZE2(0.2) 0 2", "DEPOLARIZE2(1) 0 1",
    "PAULI_CHANNEL_1(0.1, 0.2, 0) 0", "PAULI_CHANNEL_1(0.5, 0.25, 0.25) 1",
    "PAULI_CHANNEL_2(0.01, 0.1, 0, 0.02, 0, 0, 0.03, 0, 0.05, 0, 0, 0.04, 0, 0, 0.06) 0 1",
    "PAULI_CHANNEL_2(0, 0.4, 0, 0, 0, 0, 0.3, 0, 0, 0, 0, 0.3, 0, 0, 0) 2 0",
    "E(0.1) X0 Y1\nELSE_CORRELATED_ERROR(0.2) Z2 X2",
    "E(0.6) X0\nCX 0 1\nELSE_CORRELATED_ERROR(0.5) Z0\nH 0\nELSE_CORRELATED_ERROR(1) Y1\n"
    "E(0)\nELSE_CORRELATED_ERROR(0.1) X2",
    "ELSE_CORRELATED_ERROR(0.3) X0", "HERALDED_ERASE(0.2) 0", "HERALDED_ERASE(1) 1",
    "HERALDED_PAULI_CHANNEL_1(0.1, 0.2, 0, 0.05) 0 2",
    "I_ERROR(0.5) 0\nII_ERROR 0 1\nTICK\nQUBIT_COORDS(1) 0\nSHIFT_COORDS(1)",
    "MX(0.3) !0\nCX rec[-1] 1\nCY rec[-1] 2\nCZ 0 rec[-1]", "MY(0.2) 0\nXCZ 1 rec[-1]\nYCZ 2 rec[-1]\nCX sweep[0] 1",
    "REPEAT 2 {\nX_ERROR(0.1) 0\nREPEAT 2 {\nCX 0 1\nS 1\n}\nMR 1\n}",
]  # fmt: skip


def test_every_other_instruction_has_a_case():
    named = {item.name for case in CASES for item in stim.Circuit(case).flattened()}
    assert set(GATES) - named - set(UNITARY) == {"DETECTOR", "OBSERVABLE_INCLUDE", "REPEAT", "SHIFT_COORDS"}


def assert_like_samples(probabilities, samples):
    counts = np.bincount(samples @ (1 << np.arange(samples.shape[1]))[::-1], minlength=len(probabilities))
    expected = probabilities * len(samples)
    assert probabilities.sum() == pytest.approx(1, abs=1e-12)
    assert (abs(counts - expected) <= 5 * np.sqrt(expected) + 3 * (expected > 1e-6) + 1e-6).all()


@pytest.mark.parametrize("case", CASES)
def test_instructions_that_are_not_unitary(case):
    """Each qubit starts in a Bell pair, and ends measured in that basis, which shows the whole channel."""
    circuit = stim.Circuit(f"H 3 4 5\nCX 3 0 4 1 5 2\n{case}\nCX 3 0 4 1 5 2\nH 3 4 5\nM 0 1 2 3 4 5")
    samples = circuit.compile_sampler(seed=0).sample(200_000)
    assert_like_samples(gpurw.probability(circuit, all_bits(circuit.num_measurements)), samples)
    ours = gpurw.sample(stim.Circuit(f"H 3\nCX 3 0\nX 1\nI 2\n{case}"), 3000, seed=0)
    assert_like_samples(gpurw.marginals(stim.Circuit(f"H 3\nCX 3 0\nX 1\nI 2\n{case}"), range(4)), ours)


@pytest.mark.parametrize(
    "text",
    [
        "X 0\nH 1\nCX 1 2\nX_ERROR(0.1) 0 2\nM 0 !1 2\nDETECTOR rec[-3]\nDETECTOR rec[-1] rec[-2]\n"
        "OBSERVABLE_INCLUDE(1) rec[-3]",
        "OBSERVABLE_INCLUDE(0) X0 X1\nOBSERVABLE_INCLUDE(1) Z0\nOBSERVABLE_INCLUDE(2) Y0 X1\nH 0\nX 0\n"
        "PAULI_CHANNEL_1(0.1, 0.2, 0.05) 0\nM 2\nDETECTOR rec[-1]\n"
        "OBSERVABLE_INCLUDE(0) Z0 X1\nOBSERVABLE_INCLUDE(1) X0\nOBSERVABLE_INCLUDE(2) Y0 X1",
    ],
)
def test_detectors_and_observables_are_relative_to_the_noiseless_circuit(text):
    circuit = stim.Circuit(text)
    samples = circuit.compile_detector_sampler(seed=0).sample(200_000, append_observables=True)
    detectors, observables = np.split(all_bits(samples.shape[1]), [circuit.num_detectors], axis=1)
    assert_like_samples(gpurw.probability(text, detectors=detectors, observables=observables), samples)


def test_a_parity_that_rotations_fix_and_one_that_they_do_not():
    fixed = "RX 0\nT 0\nMPP Z0*Z1\nT 1 1 1\nCX 1 0\nR 0 1\nH 0\nCX 0 1\nT 0\nCX 0 1\nR_X(0.3) 1\nR_Z(0.75) 0\nMX(0.1) 0"
    assert gpurw.probability(fixed + "\nDETECTOR rec[-1]", detectors="1") == pytest.approx(0.1)
    assert gpurw.probability("R_X(0.9) 0\nM 0\nDETECTOR rec[-1]", detectors="1") == pytest.approx(
        np.sin(0.45 * np.pi) ** 2
    )


def test_an_object_keeps_every_digit():
    circuit = stim.Circuit()
    circuit.append("X_ERROR", [0], 0.123456789012345)
    assert gpurw.marginals(circuit * 1 + stim.Circuit("REPEAT 2 {\nZ 0\n}"), [0])[1] == pytest.approx(
        0.123456789012345, rel=1e-14, abs=0
    )
    with pytest.warns(UserWarning, match="Tsim means T"):
        assert gpurw.amplitude("X 0\nS[T] 0", "1") == 1j


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("X_ERROR(1.5) 0", "probabilit"), ("PAULI_CHANNEL_1(0.5, 0.5, 0.5) 0", "probabilit"), ("M(nan) 0", ""),
        ("DETECTOR rec[-2]", "before the first"), ("DETECTOR rec[-0]", "no record"),
        ("CX 0 rec[-1]", "would change"),
        ("MPP X0*Z0", "not Hermitian"), ("REPEAT 99999999999 {\nH 0\n}", "past the limit"),
        ("REPEAT 2 {", "no closing"),
        ("}", ""), ("REPEAT 0 {", "0 times"), ("R_X 0", "takes 1 finite"), ("T rec[-1]", ""), ("FOO 0", "FOO"),
        ("CX 0", "even"), ("H 2000000", "past the limit"),
    ],
)  # fmt: skip
def test_refusals_give_the_line(line, message):
    with pytest.raises(gpurw.InputError, match=f"<text>:[24]: .*{message}"):
        gpurw.marginals("M 0\n" + line, [0])
