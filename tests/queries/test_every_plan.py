"""What all four kinds of plan do alike."""

import functools
import json
import logging
import multiprocessing
import os
import shutil
import signal
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector

import gpurw
from gpurw.running import checkpoint, tasks
from gpurw.running.worker import Worker
from tests.support import ROOT, assert_close, dense_graph_state

FIGURES = "vertices width log2_multiplications log2_paper_flops peak_bytes slices slicing_overhead predicted_seconds"
STORED = ROOT / "tests" / "data"


def layered_circuit(qubits=12, layers=5):
    rng, circuit, angles = np.random.default_rng(0), QuantumCircuit(qubits), ParameterVector("t", 2)
    for layer in range(layers):
        for qubit in range(qubits):
            circuit.rx(angles[layer % 2] if qubit == layer else rng.uniform(0, 3), qubit)
            circuit.rz(rng.uniform(0, 3), qubit)
        for pair in rng.permutation(qubits).reshape(-1, 2).tolist():
            circuit.cz(*pair)
    return circuit


def dense_model(detectors=16, errors=44):
    rng = np.random.default_rng(0)
    return "\n".join(
        f"error({rng.uniform(0.01, 0.2)}) "
        + " ".join(f"D{d}" for d in np.flatnonzero(rng.random(detectors) < 0.4))
        + " L0" * (error % 3 == 0)
        for error in range(errors)
    )


def noisy_circuit(qubits=14, layers=6, gate="S"):
    """Random gates and their undoing, with noise between, so that every measurement is a detector."""
    rng, everyone = np.random.default_rng(0), " ".join(map(str, range(qubits)))
    pairs = [" ".join(map(str, rng.permutation(qubits))) for _ in range(layers)]
    noise = f"DEPOLARIZE1(0.01) {everyone}"
    lines = [f"H {everyone}\n{gate} 0 1 2\nCX {each}\n{noise}" for each in pairs]
    lines += [f"CX {each}\n{gate}_DAG 0 1 2\nH {everyone}" for each in pairs[::-1]]
    lines += [f"M {everyone}", *(f"DETECTOR rec[-{k}]" for k in range(2, qubits + 1)), "OBSERVABLE_INCLUDE(0) rec[-1]"]
    return "\n".join(lines)


def events(count, detectors):
    return (np.random.default_rng(1).random((count, detectors)) < 0.15).astype(np.uint8)


class Kind(NamedTuple):
    make: Callable
    values: Callable
    gradient: Callable | None = None


KINDS = {
    "amplitudes": Kind(
        lambda **options: gpurw.plan(dense_graph_state(np.random.default_rng(0), 34), **options),
        lambda plan, **options: plan.amplitudes(events(3, 34), **options),
    ),
    "expectation": Kind(
        lambda **options: gpurw.plan_expectation(wide_and_idle(), "Z0*Z1*Z2*X3 - 0.5*X4*Y5*Z6 + Z50", **options),
        lambda plan, **options: plan([[0.3, -1.1], [0.7, 0.2]], **options),
        lambda plan, **options: plan.value_and_gradient([0.3, -1.1], **options)[1],
    ),
    "logical error": Kind(
        lambda **options: gpurw.plan_logical_error(noisy_circuit(), **options),
        lambda plan, **options: np.array(plan([0.5, 1, 2], **options)[1:3]),
        lambda plan, **options: np.array([share.slope for share in plan.budget(**options)]),
    ),
    "model": Kind(
        lambda **options: gpurw.plan_detectors(dense_model(), evaluations=4, **options),
        lambda plan, **options: plan.log_probabilities(events(4, 16), **options),
        lambda plan, **options: plan.value_and_gradient(events(2, 16), **options)[1],
    ),
    "circuit with rotations": Kind(
        lambda **options: gpurw.plan_detectors(noisy_circuit(8, 7, "T"), evaluations=4, **options),
        lambda plan, **options: plan.probabilities(events(4, 7), **options),
        lambda plan, **options: plan.value_and_gradient(events(2, 7), **options)[1],
    ),
}
every_kind = pytest.mark.parametrize("name", KINDS)


def wide_and_idle():
    """Too many qubits for a state vector, so its terms come from light cones."""
    return QuantumCircuit(51).compose(layered_circuit(), range(12))


@functools.cache
def whole(name):
    return KINDS[name].make(search_work=0.02)


@functools.cache
def capped(name):
    """Under the first cap, of a falling series, that needs slices."""
    cap = whole(name).peak_bytes
    while (plan := KINDS[name].make(search_work=0.02, memory=(cap := cap * 2 // 3))).slices < 4:
        pass
    return plan, cap


@every_kind
def test_figures_text_and_picture(name, tmp_path):
    plan = whole(name)
    figures = json.loads(json.dumps(plan.to_dict()))
    assert all(figures[each] == getattr(plan, each) > 0 for each in FIGURES.split())
    assert plan.slices == plan.slicing_overhead == 1 and plan.log2_multiplications >= plan.width
    assert f"width            {plan.width}\n" in repr(plan)
    assert f"<th>width</th><td>{plan.width}</td>" in plan._repr_html_()
    plan.plot(tmp_path / "a.svg")
    assert "rank of the cut" in (tmp_path / "a.svg").read_text()


@every_kind
def test_a_memory_cap_is_met_by_slices_and_changes_no_value(name):
    (plan, cap), kind = capped(name), KINDS[name]
    assert plan.peak_bytes <= cap and plan.width < whole(name).width
    assert_close(kind.values(plan), kind.values(whole(name)))
    assert_close(kind.values(whole(name), memory=cap), kind.values(whole(name)))
    if kind.gradient:
        assert_close(kind.gradient(plan, memory="1GB"), kind.gradient(whole(name)), 1e-9)


@every_kind
def test_a_saved_plan_loads_with_its_slices_and_no_search(name, tmp_path, monkeypatch):
    plan, path = capped(name)[0], tmp_path / "a.plan"
    plan.save(path)
    if name != "circuit with rotations":  # Its detectors' noiseless values are small problems of their own.
        monkeypatch.delattr("gpurw.running.engines.find_contraction")
    monkeypatch.delattr("gpurw.planning.fitting.within_memory")
    for loaded in (type(plan).load(path), gpurw.load_plan(path)):
        assert (
            type(loaded) is type(plan) and loaded.to_dict() == plan.to_dict() and loaded.parameters == plan.parameters
        )
        assert_close(KINDS[name].values(loaded), KINDS[name].values(plan))
    with pytest.raises(gpurw.StorageError, match="is a plan of"):
        (gpurw.DetectorPlan if name == "amplitudes" else gpurw.Plan).load(path)


def run_until_killed(name, folder):
    record, count = checkpoint.Journal.record, iter(range(5))

    def record_or_die(*arguments):
        if next(count, None) is None:
            os.kill(os.getpid(), signal.SIGKILL)
        record(*arguments)

    checkpoint.Journal.record, tasks._TASK_SECONDS = record_or_die, 0
    KINDS[name].values(gpurw.load_plan(folder / "a.plan"), checkpoint=folder / "c")


@pytest.mark.slow
@every_kind
def test_a_killed_run_resumes_with_the_tasks_that_are_missing(name, tmp_path, monkeypatch):
    (plan, cap), kind, done, run = capped(name), KINDS[name], [], Worker.run
    plan.save(tmp_path / "a.plan")
    process = multiprocessing.get_context("spawn").Process(target=run_until_killed, args=(name, tmp_path))
    process.start()
    process.join()
    assert process.exitcode == -signal.SIGKILL
    monkeypatch.setattr(tasks, "_TASK_SECONDS", 0)
    monkeypatch.setattr(Worker, "run", lambda *arguments: done.append(1) or run(*arguments))
    expected, all_tasks = kind.values(plan), len(done)
    another = kind.make(search_work=0.01, seed=7, memory=cap)  # It has other slices, and the checkpoint's hold.
    done.clear()
    assert_close(kind.values(plan, checkpoint=tmp_path / "c"), expected)
    assert len(done) == all_tasks - 5
    assert_close(kind.values(another, checkpoint=tmp_path / "c"), expected)
    assert len(done) == all_tasks - 5


@pytest.mark.parametrize("name", [name for name in KINDS if KINDS[name].gradient])
def test_a_gradients_checkpoint_that_is_cut_anywhere_resumes(name, tmp_path):
    plan, path, gradient = whole(name), tmp_path / "c", KINDS[name].gradient
    expected, data = gradient(plan, checkpoint=path), path.read_bytes()
    for end in (
        len(data),
        len(data) - 9,
        data.rindex(b"gpurw-checkpoint") + 30 if data.count(b"gpurw-check") > 1 else 0,
    ):
        path.write_bytes(data[:end])
        assert (gradient(plan, checkpoint=path) == expected).all()
        assert len(path.read_bytes()) == len(data)


@pytest.mark.slow
def test_a_cluster_gives_the_same_values():
    distributed = pytest.importorskip("distributed")
    with distributed.Client(processes=False, n_workers=1, dashboard_address=None) as client:
        for name, kind in KINDS.items():
            with distributed.get_task_stream(client) as stream:
                assert_close(kind.values(capped(name)[0], client=client), kind.values(whole(name)))
            assert stream.data


@every_kind
def test_choices_are_logged_with_their_predictions(name, caplog):
    with caplog.at_level(logging.INFO, "gpurw"):
        KINDS[name].values(KINDS[name].make(search_work=0.02, memory=capped(name)[1]))
    assert all(words in caplog.text for words in ("tree for", "multiplications", "slices, which take", "engine '"))


def test_the_command_says_its_choices_only_when_asked(cli, write):
    path = write("a.stim", noisy_circuit(4, 2))
    quiet, verbose = cli("sample", path, "--seed", 1), cli("sample", path, "--seed", 1, "-v")
    assert quiet[1] == verbose[1] and "shots by" in verbose[2] and not quiet[2]
    assert not logging.getLogger("gpurw").handlers


def test_a_plan_for_one_bitstring_serves_no_other(tmp_path):
    circuit, pattern, values = layered_circuit(6, 2), "0*10*1", [0.3, -1.1]
    gpurw.plan(circuit, bits=pattern).save(tmp_path / "a.plan")
    plan = gpurw.Plan.load(tmp_path / "a.plan")
    assert_close(
        plan.amplitudes(pattern, parameters=values), gpurw.plan(circuit).amplitudes(pattern, parameters=values)
    )
    for other, order in (("0*10*0", "gpurw"), ("001001", "gpurw"), (pattern[::-1], "qiskit")):
        with pytest.raises(gpurw.InputError, match="alone"):
            plan.amplitudes(other, parameters=values, bit_order=order)


def test_decoding_from_a_saved_plan_with_a_checkpoint(cli, write, tmp_path):
    plan, rows = capped("model")[0], events(6, 16)
    plan.save(tmp_path / "a.plan")
    shots = write("events.01", "".join("".join(map(str, row)) + "\n" for row in rows))
    printed = json.loads(cli("decode", tmp_path / "a.plan", "--in", shots, "--checkpoint", tmp_path / "c", "--json")[1])
    assert printed["flips"] == whole("model").decode(rows).tolist() and (tmp_path / "c").exists()


@pytest.mark.parametrize("rate", [1e-30, 1e-120, 1e-250])
@pytest.mark.parametrize("precision", ["single", "double"])
def test_sliced_likelihoods_keep_their_digits_however_small(rate, precision):
    plan, rows = capped("model")[0], events(4, 16)
    options = {"parameters": np.where(np.arange(44) % 4, rate, 0.1), "precision": precision, "memory": "1GB"}
    expected = whole("model").log_probabilities(rows, **options)
    assert np.isfinite(expected).all()
    assert_close(plan.log_probabilities(rows, **options), expected, 1e-12 if precision == "double" else 1e-6)


@pytest.mark.parametrize("name", ["expectation", "model", "circuit with rotations"])
def test_plans_and_half_finished_checkpoints_of_format_3_still_open(name, tmp_path):
    """Never regenerate these files: they stand for what users have stored."""
    stem = f"format-3-{name.split()[0]}"
    plan, path = gpurw.load_plan(STORED / f"{stem}.plan"), None
    if name != "circuit with rotations":
        path = shutil.copy(STORED / f"{stem}.checkpoint", tmp_path)
    made = gpurw.plan_detectors(noisy_circuit(8, 4, "T")) if name == "circuit with rotations" else whole(name)
    assert plan.slices > 1
    assert_close(KINDS[name].values(plan, checkpoint=path), KINDS[name].values(made))
