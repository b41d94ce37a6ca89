"""Saved plans."""

import hashlib
import json
import os

import numpy as np
import pytest

import gpurw
from tests.support import ROOT, all_bits, assert_close, dense_graph_state, random_circuit, state

STORED = ROOT / "tests" / "data"


def test_a_plan_of_format_1_still_opens():
    """Never regenerate this file: it stands for the plans that users have stored."""
    plan = gpurw.Plan.load(STORED / "format-1.plan")
    assert plan.slices > 1 and plan.parameters == ("alpha", "beta")
    expected = json.loads((STORED / "format-1.json").read_text())  # from Qiskit's state vector
    values = plan.amplitudes(expected["bits"], parameters=expected["parameters"])
    assert_close(values, np.array(expected["amplitudes"]) @ [1, 1j])
    opened = plan.amplitudes("*" + expected["bits"][0][1:], parameters=expected["parameters"])
    assert_close(opened[int(expected["bits"][0][0])], values[0])


def test_plans_of_format_2_still_open():
    """Never regenerate these files either."""
    plan = gpurw.Plan.load(STORED / "format-2.plan")
    with pytest.warns(UserWarning, match="another order"):
        value = plan.amplitudes("11", parameters=[0.3, 0.4])
    assert_close(value, gpurw.amplitude(STORED / "free.qasm", "11", parameters={"a": 0.3, "b": 0.4}))
    found = gpurw.LogicalErrorPlan.load(STORED / "format-2-logical.plan")(2)  # two flips of probability 0.1 each
    assert_close([found.acceptance, found.logical_error], [0.68, 0.04 / 0.68])
    with pytest.raises(gpurw.StorageError, match="logical error rate"):
        gpurw.Plan.load(STORED / "format-2-logical.plan")


@pytest.mark.parametrize("seed", range(6))
def test_a_saved_plan_gives_the_same_values(tmp_path, seed):
    rng = np.random.default_rng(seed)
    circuit, values = random_circuit(rng, 1 + seed, 8 * seed, seed % 3), rng.uniform(-3, 3, seed % 3)
    plan = gpurw.plan(circuit)
    plan.save(tmp_path / "a.plan")
    loaded = gpurw.Plan.load(tmp_path / "a.plan")
    assert (loaded.vertices, loaded.width, loaded.parameters) == (plan.vertices, plan.width, plan.parameters)
    assert_close(loaded.amplitudes(all_bits(1 + seed), parameters=values), state(circuit, values))
    assert_close(loaded.amplitudes("*" * (1 + seed), parameters=values), state(circuit, values))


def test_a_loaded_plan_is_sliced_for_a_smaller_machine(tmp_path):
    plan = gpurw.plan(dense_graph_state(np.random.default_rng(0), 36), search_work=0.02)
    plan.save(tmp_path / "a.plan")
    loaded = gpurw.Plan.load(tmp_path / "a.plan", memory=plan.peak_bytes // 4)
    assert_close(loaded.amplitudes("01" * 18), plan.amplitudes("01" * 18))
    assert loaded.slices == 1 < loaded.fitted().slices


def test_truncated_and_edited_plans_are_refused(write):
    data, rng = (STORED / "format-1.plan").read_bytes(), np.random.default_rng(0)
    for position in [*range(90), *rng.integers(len(data) - 1, size=100).tolist()]:
        for damaged in (data[:position], data[:position] + bytes([data[position] ^ 1]) + data[position + 1 :]):
            with pytest.raises(gpurw.StorageError):
                gpurw.Plan.load(write("damaged.plan", damaged))
    with pytest.raises(gpurw.StorageError, match=r"format 4.*upgrade"):
        gpurw.Plan.load(write("newer.plan", data.replace(b"plan 1", b"plan 4")))


@pytest.mark.parametrize(
    ("field", "edit"),
    [
        ("tree", lambda tree: [tree[-1], *tree[1:]]),
        ("tree", lambda tree: tree[::-1]),
        ("tree", lambda tree: [[0, 10**6], *tree[1:]]),
        ("edges", lambda edges: [*edges, 0, 10**6]),
        ("edges", lambda edges: edges + edges[:2]),
        ("edges", lambda edges: [*edges, 3, 3]),
        ("weights", lambda weights: weights[1:]),
        ("weights", lambda weights: [[float("nan")] * 8, *weights[1:]]),
        ("labels", lambda labels: [labels[1], *labels[1:]]),
        ("angle_indices", lambda indices: [99] * len(indices)),
        ("angles", lambda angles: [{"constant": 0, "terms": [[1, ["load", 1]]]}] * len(angles)),
        ("slice_bits", lambda _: 70),
        ("scalar", lambda _: None),
    ],
)
def test_a_malformed_plan_with_a_good_checksum_is_refused(write, field, edit):
    body = json.loads((STORED / "format-1.plan").read_bytes().partition(b"\n")[2])
    body["capped"][field] = edit(body["capped"][field])
    text = json.dumps(body)
    with pytest.raises(gpurw.StorageError, match="not a valid plan"):
        gpurw.Plan.load(write("forged.plan", f"gpurw-plan 1 {hashlib.sha256(text.encode()).hexdigest()}\n{text}\n"))


def test_a_failed_save_leaves_the_old_file(write, monkeypatch):
    path, plan = write("a.plan", "old"), gpurw.Plan.load(STORED / "format-1.plan")

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(gpurw.StorageError, match="No space left"):
        plan.save(path)
    assert path.read_text() == "old" and os.listdir(path.parent) == ["a.plan"]
