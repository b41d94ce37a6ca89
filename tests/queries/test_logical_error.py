"""Logical error rates, against sums of positive terms."""

import json
from decimal import Decimal, localcontext

import numpy as np
import pytest
import stim

import gpurw
from gpurw.cli.noisy import supported
from tests.support import all_bits, assert_close, finite_differences


def memory(code="repetition_code:memory", distance=3, rounds=2, p=0.01):
    names = "after_clifford_depolarization before_measure_flip_probability after_reset_flip_probability"
    return stim.Circuit.generated(code, distance=distance, rounds=rounds, **dict.fromkeys(names.split(), p))


def distribution(circuit):
    """Of the detectors, then the one observable, from Stim's error model. Every term is positive."""
    count = circuit.num_detectors + 1
    table, index = np.eye(1, 1 << count)[0], np.arange(1 << count)
    for error in circuit.detector_error_model().flattened():
        if error.type == "error":
            mask = sum(1 if t.is_logical_observable_id() else 1 << count - 1 - t.val for t in error.targets_copy())
            table = table + error.args_copy()[0] * (table[index ^ mask] - table)
    return table


@pytest.mark.parametrize("code", ["repetition_code:memory", "surface_code:rotated_memory_x", "color_code:memory_xyz"])
def test_memories(backend, code):
    found, table = gpurw.logical_error(memory(code), backend=backend), distribution(memory(code))
    assert found.acceptance == pytest.approx(table[:2].sum(), rel=1e-12)
    assert abs(found.logical_error - table[1] / table[:2].sum()) <= found.rounding < 1e-12


def test_scales_postselection_and_given_detectors():
    plan = gpurw.plan_logical_error(memory())
    found = plan([0, 0.5, 10])
    for scale, acceptance, error in zip(*found[:3], strict=True):
        table = distribution(memory(p=0.01 * scale))
        assert_close([acceptance, error], [table[:2].sum(), table[1] / table[:2].sum()], 1e-12)
    with pytest.raises(gpurw.InputError, match="from 0 to 10 here"):
        plan(11)
    table = distribution(memory()).reshape((2,) * 7)
    some = gpurw.logical_error(memory(), postselect=[1, 4])
    assert some.logical_error == pytest.approx(table[:, 0, :, :, 0, :, 1].sum() / table[:, 0, :, :, 0].sum(), rel=1e-10)
    assert_close(gpurw.probability(memory(), detectors=all_bits(6)), table.sum(axis=-1).ravel())
    table = distribution(memory(p=0.7))
    assert gpurw.logical_error(memory(), noise_scale=70).acceptance == pytest.approx(table[:2].sum(), rel=1e-10)


MAGIC = """RX 0
T 0
DEPOLARIZE1({0}) 0
CX 0 1 0 2
DEPOLARIZE2({1}) 0 1
E({2}) X0 X1
ELSE_CORRELATED_ERROR({3}) Z2
HERALDED_ERASE({4}) 1
PAULI_CHANNEL_1({5}, 0, {5}) 2
MZZ({6}) 0 1 1 2
DETECTOR rec[-1] rec[-3]
DETECTOR rec[-2]
CX 0 1 0 2
T_DAG 0
MX 0
OBSERVABLE_INCLUDE(0) rec[-1]
"""


def test_the_budget_agrees_with_finite_differences():
    rates = np.array([0.01, 0.02, 0.03, 0.04, 0.05, 0.3, 0.02])
    slopes = finite_differences(
        lambda logs: gpurw.logical_error(MAGIC.format(*np.exp(logs))).logical_error, np.log(rates)
    )
    budget = gpurw.plan_logical_error(MAGIC.format(*rates)).budget()
    assert [row.instruction for row in budget[:2]] == ["<text>:3: DEPOLARIZE1", "<text>:5: DEPOLARIZE2"]
    assert_close([row.slope for row in budget], slopes, 1e-8)
    assert_close([row.share for row in budget], slopes / slopes.sum(), 1e-8)


def repetition(rng, distance, strength):
    """Flips of known probabilities, with rotations that cancel, and the exact rates."""
    rates, data = (strength * rng.uniform(0.5, 1, distance)).tolist(), " ".join(map(str, range(distance)))
    lines = [
        f"R_X(0.3) {data}",
        *(f"X_ERROR({p!r}) {q}" for q, p in enumerate(rates)),
        f"R_X(-0.3) {data}",
        f"M {data}",
    ]
    lines += [f"DETECTOR rec[-{q}] rec[-{q + 1}]" for q in range(1, distance)] + ["OBSERVABLE_INCLUDE(0) rec[-1]"]
    with localcontext(prec=80):
        none, every = np.prod([1 - Decimal(p) for p in rates]), np.prod([Decimal(p) for p in rates])
        return "\n".join(lines), none + every, every / (none + every)


@pytest.mark.parametrize("precision", ["double", "single"])
@pytest.mark.parametrize("seed", range(12))
def test_the_rounding_covers_the_true_error(seed, precision):
    rng = np.random.default_rng(seed)
    text, acceptance, error = repetition(rng, 2 + seed, 10 ** -rng.uniform(0.5, 3))
    found = gpurw.logical_error(text, precision=precision)
    assert abs(Decimal(found.acceptance) - acceptance) <= found.acceptance_rounding
    assert found.logical_error >= 0 and abs(Decimal(found.logical_error) - error) <= found.rounding
    assert found.rounding < (1e-12 if precision == "double" else 1e-3)


def test_an_acceptance_that_is_all_rounding_gives_no_error_rate():
    found = gpurw.logical_error(
        "H 0\nT 0\nH 0\nM 0\nX 0\nH 1\nM 0 1\nDETECTOR rec[-2]\nDETECTOR rec[-3]\nOBSERVABLE_INCLUDE(0) rec[-1]"
    )
    assert found.acceptance <= found.acceptance_rounding < 1e-13 and np.isnan(found.logical_error)


@pytest.mark.parametrize(
    ("value", "rounding", "text"),
    [
        (3.32842e-9, 2e-14, "3.3284e-09"),
        (0.5, 1e-4, "0.5000"),
        (1e-16, 2e-15, "<4e-15"),
        (0, 0, "0"),
        (np.nan, 1, "unknown"),
    ],
)
def test_only_supported_digits_are_shown(value, rounding, text):
    assert supported(value, rounding) == text


def test_the_command_line_saved_plans_caps_and_checkpoints(cli, write, tmp_path):
    circuit = memory("surface_code:rotated_memory_x")
    path, plan, table = write("memory.stim", str(circuit)), tmp_path / "memory.plan", distribution(circuit)
    printed = json.loads(
        cli("logical-error", path, "--json", "--noise-scale", 0.5, 1, "--plot", tmp_path / "curve.png")[1]
    )
    row = printed["results"][1]
    assert {"noise_scale", "acceptance", "logical_error", "rounding"} <= set(row) and printed["plan"]["slices"] == 1
    assert (
        abs(row["logical_error"] - table[1] / table[:2].sum()) <= row["rounding"] and (tmp_path / "curve.png").exists()
    )
    figures = json.loads(cli("plan", path, "-o", plan, "--json")[1])
    cap = figures["peak_bytes"] - (16 << figures["width"])
    capped = json.loads(
        cli("logical-error", plan, "--json", "--memory", cap, "--checkpoint", tmp_path / "checkpoint")[1]
    )
    assert capped["plan"]["slices"] > 1 and capped["results"][0]["logical_error"] == pytest.approx(row["logical_error"])
    budget = json.loads(cli("logical-error", plan, "--json", "--budget")[1])["budget"]
    assert all(str(circuit).splitlines()[share["line"] - 1].startswith(share["instruction"]) for share in budget)
    assert (
        sum(share["share"] for share in budget) == pytest.approx(1)
        and "DEPOLARIZE2" in cli("logical-error", path, "--budget")[1]
    )
    assert cli("logical-error", path, "--postselect", "none", "--csv")[1].splitlines()[1].startswith("1,1.0,")
    for arguments, message in [
        (("amplitude", plan), "logical error rate"),
        (("logical-error", path, "--postselect", "3-99"), "no detector 99"),
        (("logical-error", path, "--noise-scale", 101), "from 0 to 100"),
        (("logical-error", write("bare.stim", "M 0")), "no DETECTOR"),
    ]:
        status, out, err = cli(*arguments)
        assert (status, out) == (2, "") and message in err


def test_a_record_needs_one_copy_of_the_circuit(monkeypatch):
    text = "RX 0 1\nREPEAT 2 {\nR_Z(0.2) 0 1\nRX 2\nCX 2 0 2 1\nMX 2\n}\nMX 0\nMY 1\nMX 0"
    doubled = gpurw.probability("Z_ERROR(1e-300) 3\n" + text, all_bits(5))
    monkeypatch.setattr("gpurw.queries.records.to_mixed_diagram", pytest.fail)
    assert_close(gpurw.probability(text, all_bits(5)), doubled)
    assert_close(gpurw.probability("X_ERROR(0.1) 0\n" + text, "01010", noise_scale=0), doubled[0b01010])
