"""Checkpoints, and real clusters of separate processes on loopback."""

import json
import os
import resource
import shutil
import signal
import socket
import subprocess
import sys
import time

import distributed
import numpy as np
import pytest

import gpurw
from gpurw.cli.workers import connect
from gpurw.running import cluster, tasks, worker
from tests.support import ROOT, assert_close, contraction_of, dense_graph_state, each_angle_once

BITS = np.random.default_rng(0).integers(0, 2, (3, 40))
RECORD_BYTES = 8 + 8 + 16 + 4
SMALL_TASKS = "import sys, gpurw.running.tasks as e, gpurw.cli.main as m; e._TASK_SECONDS = 0; sys.exit(m.main())"


@pytest.fixture(autouse=True)
def small_tasks(monkeypatch):
    monkeypatch.setattr(tasks, "_TASK_SECONDS", 0)


@pytest.fixture(scope="module")
def plan():
    made = gpurw.plan(dense_graph_state(np.random.default_rng(0), 40), memory="70kB", search_work=0.02)
    assert 16 <= made.slices <= 64
    return made


@pytest.fixture(scope="module")
def client():
    with connect(None, 2, 1) as connected:
        yield connected


@pytest.fixture
def tasks_run(monkeypatch):
    numbers, run = [], worker.Worker.run

    def counted(self, task, *tick):
        numbers.append(task.number)
        return run(self, task, *tick)

    monkeypatch.setattr(worker.Worker, "run", counted)
    return numbers


def test_the_sum_does_not_depend_on_how_slices_are_batched(plan, monkeypatch):
    monkeypatch.setattr(tasks, "_TASK_SECONDS", 100)
    assert (plan.amplitudes(BITS) == plan.amplitudes(BITS, memory="1GB")).all()


def test_a_cluster_gives_the_serial_result(plan, client, tasks_run):
    workers = client.scheduler_info()["workers"]
    assert all("127.0.0.1" in address for address in [client.scheduler.address, *workers])
    assert len({os.getpid(), *client.run(os.getpid).values()}) == 3
    values = plan.amplitudes(BITS, client=client)
    assert not tasks_run and (values == plan.amplitudes(BITS)).all()


def test_gradients_and_logical_errors_on_a_cluster(client, tasks_run):
    plan, theta = gpurw.plan(each_angle_once(np.random.default_rng(0), 5, 20)), np.linspace(0, 1, 20)
    noisy = gpurw.plan_logical_error(ROOT / "examples" / "magic_check.stim")
    tasks_run.clear()
    remote = plan.value_and_gradient("0*1*0", parameters=theta, client=client)[1]
    rates, budget = noisy([1, 2], client=client), noisy.budget(client=client)
    assert not tasks_run and (remote == plan.value_and_gradient("0*1*0", parameters=theta)[1]).all()
    assert (rates.logical_error == noisy([1, 2]).logical_error).all() and budget == noisy.budget()


@pytest.mark.parametrize("name", ["format-1-free.checkpoint", "format-2.checkpoint"])
def test_checkpoints_of_a_circuit_with_free_angles_still_resume(name, tmp_path, tasks_run):
    """Never regenerate these files."""
    shutil.copy(ROOT / "tests" / "data" / name, tmp_path / name)
    plan = gpurw.plan(ROOT / "tests" / "data" / "free.qasm")
    values = plan.amplitudes(["01", "11"], parameters={"b": 0.4, "a": 0.3}, checkpoint=tmp_path / name)
    assert not tasks_run and np.allclose(
        values, plan.amplitudes(["01", "11"], parameters={"b": 0.4, "a": 0.3}), atol=1e-14
    )


def test_the_search_runs_on_the_workers_and_finds_the_same_plan(client):
    circuit = dense_graph_state(np.random.default_rng(1), 30)
    with distributed.get_task_stream(client) as stream:
        remote = gpurw.plan(circuit, search_work=0.02, restarts=3, client=client)
    assert sum("restart" in str(task["key"]) for task in stream.data) >= 3
    assert (
        contraction_of(remote).cuts.tree == contraction_of(gpurw.plan(circuit, search_work=0.02, restarts=3)).cuts.tree
    ).all()


@pytest.mark.slow
def test_tasks_go_in_a_bounded_window_and_survive_a_killed_worker(plan, client, monkeypatch):
    wait, sizes, victims = cluster._wait_for_one, [], list(client.run(os.getpid).values())

    def watched(connected, futures):
        sizes.append(len(futures))
        if len(sizes) == 5:
            os.kill(victims[0], signal.SIGKILL)
        wait(connected, futures)

    monkeypatch.setattr(cluster, "_wait_for_one", watched)
    assert (plan.amplitudes(BITS, client=client) == plan.amplitudes(BITS)).all()
    assert len(sizes) > 5 and max(sizes) <= 6 < 3 * plan.slices
    client.wait_for_workers(2, timeout=60)


@pytest.mark.slow
def test_the_command_line_with_a_scheduler_and_with_workers(plan, client, cli, tmp_path):
    plan.save(tmp_path / "a.plan")
    results = [
        json.loads(cli("amplitude", tmp_path / "a.plan", "--json", *flags)[1])["results"]
        for flags in ((), ("--scheduler", client.scheduler.address), ("--workers", 1, "--checkpoint", tmp_path / "c"))
    ]
    assert results[0] == results[1] == results[2]


def test_an_unreachable_scheduler(plan, cli, tmp_path, monkeypatch):
    monkeypatch.setattr("gpurw.cli.workers.CONNECT_SECONDS", 1)
    plan.save(tmp_path / "a.plan")
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        status, _, err = cli(
            "amplitude", tmp_path / "a.plan", "--scheduler", f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        )
    assert status == 2 and "cannot reach a Dask scheduler" in err and err.count("\n") == 1


def test_a_checkpoint_cut_anywhere_resumes_with_the_work_that_is_missing(plan, tmp_path, tasks_run):
    path = tmp_path / "checkpoint"
    expected, data, tasks = plan.amplitudes(BITS, checkpoint=path), path.read_bytes(), 3 * plan.slices
    for lost in (0, 1, RECORD_BYTES, 10 * RECORD_BYTES + 7, tasks * RECORD_BYTES):
        path.write_bytes(data[: len(data) - lost])
        tasks_run.clear()
        assert (plan.amplitudes(BITS, checkpoint=path) == expected).all() and path.read_bytes() == data
        assert tasks_run == list(range(tasks + -lost // RECORD_BYTES, tasks))
    path.write_bytes(data[:-50] + bytes([data[-50] ^ 1]) + data[-49:])
    assert (plan.amplitudes(BITS, checkpoint=path) == expected).all()


def test_a_checkpoint_of_format_1_still_resumes(tmp_path, tasks_run):
    """Never regenerate this file: it stands for the checkpoints that users have stored."""
    stored, path = ROOT / "tests" / "data", tmp_path / "checkpoint"
    path.write_bytes((stored / "format-1.checkpoint").read_bytes())
    expected, saved = json.loads((stored / "format-1.json").read_text()), gpurw.Plan.load(stored / "format-1.plan")
    values = saved.amplitudes(expected["bits"], parameters=expected["parameters"], checkpoint=path)
    assert_close(values, np.array(expected["amplitudes"]) @ [1, 1j])
    assert tasks_run[0] == 5


@pytest.mark.parametrize("name", ["format-1-sliced.checkpoint", "format-2-sliced.checkpoint"])
def test_a_sliced_run_from_a_circuit_still_resumes(name, tmp_path, tasks_run):
    """Never regenerate these files. The first needs the first release's search, and the second carries its plan."""
    circuit, path = ROOT / "tests" / "data" / "sliced.qasm", shutil.copy(ROOT / "tests" / "data" / name, tmp_path)
    value = gpurw.amplitude(circuit, memory="70kB", search_time=0.02, checkpoint=path)
    assert tasks_run[0] == 5
    assert_close(value, gpurw.amplitude(circuit))


def test_resuming_needs_no_search_and_a_damaged_plan_is_refused(tmp_path, monkeypatch):
    circuit, path = ROOT / "tests" / "data" / "sliced.qasm", tmp_path / "checkpoint"
    expected, data = gpurw.amplitude(circuit, memory="70kB", search_work=0.02, checkpoint=path), path.read_bytes()
    path.write_bytes(data[: -3 * RECORD_BYTES])
    monkeypatch.delattr("gpurw.running.engines.find_contraction")
    with pytest.raises(gpurw.MemoryLimitError, match="the checkpoint's plan needs"):
        gpurw.amplitude(circuit, memory="30kB", checkpoint=path)
    assert gpurw.amplitude(circuit, seed=3, checkpoint=path) == expected
    path.write_bytes(data.replace(b'"edges":[', b'"edges":[ '))
    with pytest.raises(gpurw.StorageError, match="damaged"):
        gpurw.amplitude(circuit, checkpoint=path)


def test_a_checkpoint_of_other_work_is_refused_and_kept(plan, tmp_path):
    path = tmp_path / "checkpoint"
    plan.amplitudes(BITS[:1], checkpoint=path)
    data = path.read_bytes()
    with pytest.raises(gpurw.StorageError, match="other bitstrings"):
        plan.amplitudes(BITS[1:2], checkpoint=path)
    with pytest.raises(gpurw.StorageError, match="another circuit"):
        gpurw.amplitude(dense_graph_state(np.random.default_rng(1), 8), checkpoint=path)
    with pytest.raises(gpurw.StorageError, match="another circuit"):
        plan.amplitudes(BITS[:1], checkpoint=path, precision="single")
    assert path.read_bytes() == data
    path.write_bytes(data.replace(b"checkpoint 3", b"checkpoint 4"))
    with pytest.raises(gpurw.StorageError, match="upgrade"):
        plan.amplitudes(BITS[:1], checkpoint=path)


@pytest.fixture
def command(plan, tmp_path):
    """Starts a run of thousands of tasks in a process of its own. Also gives its checkpoint and its right result."""
    bits = np.random.default_rng(1).integers(0, 2, (1024 * 4 // plan.slices, 40))
    plan.save(tmp_path / "a.plan")
    np.save(tmp_path / "bits.npy", bits)
    arguments = [
        "amplitude",
        tmp_path / "a.plan",
        "--bits-file",
        tmp_path / "bits.npy",
        "--checkpoint",
        tmp_path / "c",
        "--json",
    ]

    def start(**settings):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        return subprocess.Popen([sys.executable, "-c", SMALL_TASKS, *arguments], cwd=ROOT, **pipes, **settings)

    return start, tmp_path / "c", plan.amplitudes(bits)


def finishes_with(process, expected):
    rows = json.loads(process.communicate(timeout=200)[0])["results"]
    return process.returncode == 0 and [complex(row["real"], row["imag"]) for row in rows] == expected.tolist()


@pytest.mark.slow
def test_killed_and_interrupted_runs_resume(command):
    start, path, expected = command
    kept = b""
    for number, size in ((signal.SIGKILL, 1), (signal.SIGKILL, 9000), (signal.SIGINT, 30000), (signal.SIGKILL, 60000)):
        process = start(preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL))
        while process.poll() is None and (not path.exists() or len(path.read_bytes().split(b"\n", 2)[2]) < size):
            time.sleep(0.002)
        process.send_signal(number)
        err = process.communicate(timeout=60)[1]
        assert process.returncode == (130 if number == signal.SIGINT else -signal.SIGKILL)
        assert ("the same command resumes" in err) == (number == signal.SIGINT) and "Traceback" not in err
        assert path.read_bytes().startswith(kept)
        kept = path.read_bytes()[:-RECORD_BYTES]
    assert finishes_with(start(), expected)
    assert len(path.read_bytes().split(b"\n", 2)[2]) == 4096 * RECORD_BYTES  # No task was recorded twice.


@pytest.mark.slow
def test_a_full_disk_leaves_the_checkpoint_usable(command):
    start, path, expected = command
    process = start(preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000)))
    err = process.communicate(timeout=200)[1]
    assert process.returncode == 2 and "cannot write the checkpoint" in err and path.stat().st_size == 50_000
    assert finishes_with(start(), expected)
