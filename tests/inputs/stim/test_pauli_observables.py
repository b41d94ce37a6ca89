"""Observables with Pauli targets at several times, against Stim's error model and its sampler."""

import contextlib
import itertools

import numpy as np
import pytest
import stim

import gpurw
from tests.inputs.stim.test_circuits import assert_like_samples
from tests.support import all_bits, assert_close

QUBITS = 3


def random_step(rng):
    first, second = rng.permutation(QUBITS)[:2]
    a, b = rng.choice(list("XYZ"), 2)
    return rng.choice([
        f"H {first}", f"S {first}", f"CX {first} {second}", f"CZ {first} {second}", f"SQRT_X {first}", f"{a} {first}",
        f"M{a}(0.05) {first}", f"M{a} !{first}", f"MR{a} {first}", f"R{a} {first}", f"MPP {a}{first}*{b}{second}",
        f"{a}_ERROR(0.1) {first}", f"DEPOLARIZE1(0.1) {first}", f"DEPOLARIZE2(0.1) {first} {second}",
    ])  # fmt: skip


def included(index, pauli, records=()):
    targets = [f"{'_XYZ'[pauli[q]]}{q}" for q in pauli.pauli_indices()] + [f"rec[{back}]" for back in records]
    return stim.Circuit(f"OBSERVABLE_INCLUDE({index}) {' '.join(targets)}")


def tracking_circuit(rng):
    """Two parts. In each, every observable takes a random flow: a Pauli at its start, one at its end, and records."""
    circuit = stim.Circuit(f"I {QUBITS - 1}")
    for _ in range(2):
        part = stim.Circuit("\n".join([f"I {QUBITS - 1}", *(random_step(rng) for _ in range(7))]))
        flows, starts, ends = part.without_noise().flow_generators(), stim.Circuit(), stim.Circuit()
        for index in range(2):
            for flow in (flow for flow in flows if rng.random() < 0.5):
                records = [
                    record % part.num_measurements - part.num_measurements for record in flow.measurements_copy()
                ]
                starts += included(index, flow.input_copy())
                ends += included(index, flow.output_copy(), records)
        circuit += starts + part + ends
    return circuit + stim.Circuit("M 0 0\nDETECTOR rec[-1] rec[-2]\nOBSERVABLE_INCLUDE(1)")


def flips_by_error_model(circuit):
    """The probability of each value of the two observables, the first most significant."""
    table = np.array([1.0, 0, 0, 0])
    for error in circuit.detector_error_model().flattened():
        if error.type == "error":
            effect = sum(2 >> target.val for target in error.targets_copy() if target.is_logical_observable_id())
            (chance,) = error.args_copy()
            table = (1 - chance) * table + chance * table[np.arange(4) ^ effect]
    return table


def circuits_that_stim_takes(rng):
    """It refuses about one in 500 of them."""
    while True:
        circuit = tracking_circuit(rng)
        with contextlib.suppress(ValueError):
            yield circuit, flips_by_error_model(circuit)


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 20))])
def test_random_circuits_against_stims_error_model(seed):
    rng = np.random.default_rng(seed)
    for circuit, expected in itertools.islice(circuits_that_stim_takes(rng), 25):
        assert_close(gpurw.probability(circuit, detectors="0", observables=all_bits(2)), expected)
        assert_close(gpurw.plan_detectors(circuit, evaluations=1).probabilities([0]), expected)
        assert gpurw.logical_error(circuit).logical_error == pytest.approx(1 - expected[0], abs=1e-12)


@pytest.mark.parametrize("seed", range(25))
def test_observables_that_are_not_certain_disturb_nothing(seed):
    """Which value of a random sum is a flip is a convention, so Stim's shots are moved to a value that we give."""
    rng, lines = np.random.default_rng(seed), ["I 2"]
    for _ in range(8):
        lines += [random_step(rng), f"OBSERVABLE_INCLUDE({rng.integers(3)}) {rng.choice(list('XYZ'))}{rng.integers(3)}"]
    circuit = stim.Circuit("\n".join([*lines, "M 0\nOBSERVABLE_INCLUDE(2) rec[-1]\nM 1\nDETECTOR rec[-1]"]))
    samples = circuit.compile_detector_sampler(seed=0).sample(100_000, append_observables=True)
    values = {"detectors": all_bits(4)[:, :1], "observables": all_bits(4)[:, 1:]}
    origin = all_bits(4)[gpurw.probability(circuit, noise_scale=0, **values).argmax()]
    assert_like_samples(gpurw.probability(circuit, **values), samples ^ origin)
    records = all_bits(circuit.num_measurements)
    assert_like_samples(gpurw.probability(circuit, records), circuit.compile_sampler(seed=0).sample(100_000))


def test_teleportation_an_initial_state_and_rotations():
    teleport = "OBSERVABLE_INCLUDE(0) Y0\nX_ERROR(0.1) 0\nCX 0 1\nMX 0\nOBSERVABLE_INCLUDE(0) Y1 rec[-1]"
    assert gpurw.logical_error(teleport).logical_error == pytest.approx(0.1)
    late = "Z_ERROR(0.2) 0\nOBSERVABLE_INCLUDE(0) X0"
    assert gpurw.logical_error(late).logical_error == pytest.approx(0.5)
    assert gpurw.logical_error(late, initial_state="-").logical_error == pytest.approx(0.2)
    assert gpurw.probability("RX 0\nT 0\nOBSERVABLE_INCLUDE(0) X0", observables="1") == pytest.approx(
        np.sin(np.pi / 8) ** 2
    )
