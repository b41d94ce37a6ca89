"""Tsim's tags, the Pauli twirl, and the samplers for sinter."""

import re

import numpy as np
import pytest
import stim

import gpurw
from tests.queries.test_sample_plan import memory
from tests.support import all_bits, assert_close

TAGS = {
    "S[T] 0": "T 0",
    "S_DAG[T:note] 1": "T_DAG 1",
    "SPP[T] X0*Y1": "TPP X0*Y1",
    "SPP_DAG[T] !Z0*X1": "TPP_DAG !Z0*X1",
    "I[R_Y(theta=-1e-1*pi)] 0 1": "R_Y(-0.1) 0 1",
    "I[U3(theta=0.1*pi, lambda=0.3*pi, phi=0.2*pi)] 1": "U3(0.1, 0.2, 0.3) 1",
    "SPP[R_PAULI(theta=0.3*pi)] X0*Z1": "R_PAULI(0.3) X0*Z1",
    "SPP_DAG[R_PAULI(theta=0.3*pi)] X0*Z1": "R_PAULI(-0.3) X0*Z1",
    "S[other] 0": "S[other] 0",
}


@pytest.mark.parametrize("tagged", TAGS)
def test_tags_are_read_on_request(tagged):
    assert gpurw.with_tsim_gates(stim.Circuit(tagged)).strip() == TAGS[tagged]


def test_a_malformed_tag_and_a_gate_with_no_twirl():
    with pytest.raises(gpurw.InputError, match=r"not of the form R_Z\(theta"):
        gpurw.with_tsim_gates(stim.Circuit("I[R_Z(0.1)] 0"))
    for text in ("H 0\nCCX 0 1 2", "H 0\nU3(0.5, 0, 1) 0", "E(0.1) X0\nR_XX(0.1) 0 1\nELSE_CORRELATED_ERROR(0.1) X1"):
        with pytest.raises(gpurw.InputError, match=r":2: .* no twirl"):
            gpurw.twirled(text)


@pytest.mark.parametrize(
    ("gate", "undoing"),
    [
        ("T 0", ""), ("R_X(0.1) 0 1", ""), ("R_YY(-0.2) 0 1", ""), ("U3(0.1, 0.15, -0.05) 1", ""),
        ("R_Y(0.6) 0", "SQRT_Y_DAG 0"), ("R_PAULI(0.4) !X0*Z1", "SPP X0*Z1"), ("REPEAT 1 { R_Z(-0.9) 1\n}", "Z 1"),
    ],
)  # fmt: skip
def test_the_twirl_has_the_paulis_that_bell_pairs_show(gate, undoing):
    text = f"H 2 3\nCX 2 0 3 1\n{gate}\n{undoing}\nCX 2 0 3 1\nH 2 3\nM 0 1 2 3"
    assert_close(gpurw.probability(gpurw.twirled(text), all_bits(4)), gpurw.probability(text, all_bits(4)))


def tagged_memory():
    """One of its detectors is 1 without noise."""
    text = memory(angle=0.04).replace("MR 2 9", "MR 2 !9", 1)
    assert "!" in text
    return stim.Circuit(re.sub(r"(R_.)\((.*?)\)", r"I[\1(theta=\2*pi)]", text))


def test_a_sampler_discards_and_decodes_as_sinter_asks():
    sinter, circuit = pytest.importorskip("sinter"), tagged_memory()
    pytest.importorskip("pymatching")
    sampler, masks = gpurw.sinter_samplers()["gpurw-pymatching"], np.array([[255, 255, 255], [1, 0, 0]], np.uint8)
    plain, strict, no_errors = (
        sampler.compiled_sampler_for_task(sinter.Task(circuit=circuit, **given)).sample(20_000)
        for given in ({}, {"postselection_mask": masks[0]}, {"postselected_observables_mask": masks[1, :1]})
    )
    expected = 20_000 * gpurw.logical_error(memory(angle=0.04)).acceptance
    assert abs(20_000 - strict.discards - expected) < 5 * np.sqrt(expected)
    assert not plain.discards and not no_errors.errors and 0 < plain.errors < 2000
    assert abs(no_errors.discards - plain.errors) < 5 * np.sqrt(2 * plain.errors)


@pytest.mark.slow
def test_sinter_collects_in_several_processes():
    sinter, samplers = pytest.importorskip("sinter"), gpurw.sinter_samplers()
    pytest.importorskip("pymatching")
    tasks = [sinter.Task(circuit=tagged_memory())]
    found = sinter.collect(
        num_workers=2, tasks=tasks, decoders=list(samplers), custom_decoders=samplers, max_shots=4000
    )
    assert len(found) == 2 and all(each.shots == 4000 and 0 < each.errors < 400 for each in found)


@pytest.mark.parametrize("seed", range(5))
def test_tsims_own_tags_mean_its_gates(seed):
    tsim, rng = pytest.importorskip("tsim"), np.random.default_rng(seed)
    a, b, c, d, e, f, g = rng.uniform(-1, 1, 7).tolist()
    gates = [
        "T 0", "T_DAG 1", f"R_X({a}) 0", f"R_Y({b}) 1", f"R_Z({c}) 2", f"U3({d}, {e}, {f}) 1", "TPP X0*Y2",
        "TPP_DAG Z1*X2", f"R_PAULI({g}) Y0*Z1", f"R_XX({a}) 1 2", "CCZ 0 1 2", "H 0 1 2", "CX 0 1", "CX 2 0",
    ]  # fmt: skip
    circuit = tsim.Circuit("\n".join(["SQRT_X 0 1 2", *rng.permutation(gates)]))
    ours = gpurw.plan(gpurw.with_tsim_gates(circuit.stim_circuit)).amplitudes("***")
    assert abs(np.vdot(ours, circuit.to_matrix()[:, 0])) == pytest.approx(1, abs=1e-5)
