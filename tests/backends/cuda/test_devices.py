"""Several devices, their memory, and clusters of them. Where only the calls matter, the kernels do nothing."""

import json

import distributed
import numpy as np
import pytest

import gpurw
from gpurw.backends.cuda.devices import free_memory
from gpurw.running import cluster, tasks, worker
from tests.backends.cuda.on_host import stand_in
from tests.support import assert_close, dense_graph_state

MB = 1 << 20
FEEBLE = (2, 500_000, 1_000_000, 64, 64), (7, 5)
CIRCUIT = dense_graph_state(np.random.default_rng(0), 40)


def devices_used(cupy):
    return {entry[2] for entry in cupy.log if entry[0] == "allocate"}


@pytest.fixture
def sliced(monkeypatch):
    monkeypatch.setattr(tasks, "_TASK_SECONDS", 0)
    return gpurw.plan(CIRCUIT, memory="70kB", search_work=0.02)


@pytest.fixture
def threads():
    """Two workers in this process, where they see the stand-in. As in CUDA, each thread has a current device."""
    settings = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    settings |= {"worker_dashboard_address": "127.0.0.1:0", "processes": False, "protocol": "tcp://"}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **settings) as local,
        distributed.Client(local, set_as_default=False) as client,
    ):
        yield client


def test_pieces_of_split_blocks_are_not_free_memory():
    with stand_in.installed(mode="idle", memory=100 * MB) as cupy:
        cupy.empty(60 * MB, np.uint8)
        pinning = cupy.empty(MB, np.uint8)
        assert cupy.get_default_memory_pool().free_bytes() == 59 * MB
        cupy.empty(free_memory(None), np.uint8)
        assert free_memory(None) == 40 * MB
        del pinning
        assert free_memory(None) == 100 * MB
        cupy.get_default_memory_pool().set_limit(size=30 * MB)
        assert free_memory(None) == 30 * MB


def test_a_kept_runner_follows_the_current_device():
    with stand_in.installed(mode="idle", devices=2) as cupy:
        plan = gpurw.plan(CIRCUIT, backend="cupy", search_work=0.02)
        plan.amplitudes("0" * 40)
        cupy.log.clear()
        with cupy.cuda.Device(1):
            plan.amplitudes("1" * 40)
        assert devices_used(cupy) == {1}


@pytest.mark.parametrize(
    ("model", "memory", "is_used"),
    [
        (stand_in.H100, 1 << 30, True),
        (stand_in.H100, 2 * MB, True),
        (FEEBLE, 2 * MB, False),
        (stand_in.H100, 200, False),
    ],
    ids=["it fits", "slicing pays", "slicing does not pay", "it is full"],
)
def test_auto_takes_a_gpu_only_if_the_plan_fits_or_slicing_pays(model, memory, is_used, monkeypatch):
    plan = gpurw.plan(dense_graph_state(np.random.default_rng(0), 48), search_work=0.02)
    assert plan.peak_bytes > 4 * MB
    monkeypatch.setattr("gpurw.backends.cuda.backend.START_UP_SECONDS", 0.0)
    with stand_in.installed(mode="idle", memory=memory, model=model) as cupy:
        plan.amplitudes("0" * 48)
    assert any(entry[0] == "direct_merges" for entry in cupy.log) == is_used


def test_each_worker_has_its_own_device(threads, sliced):
    with stand_in.installed(mode="idle", devices=2) as cupy:
        sliced.amplitudes(np.eye(40, dtype=int)[:3], backend="cupy", client=threads)
    assert devices_used(cupy) == {0, 1}


@pytest.mark.parametrize(("devices", "device", "share"), [(2, None, 100), (1, None, 50), (2, 1, 50)])
def test_workers_on_one_device_share_its_memory(threads, devices, device, share):
    options = gpurw.planning.options.Options().updated({"backend": "cupy", "device": device})
    with stand_in.installed(mode="idle", devices=devices, memory=100 * MB):
        assert cluster.Cluster(threads).free_memory(options) == share * MB


def test_a_worker_that_spills_its_data_keeps_its_tables(threads, sliced, monkeypatch):
    wait, make, made, spilled = cluster._wait_for_one, worker.Worker.__init__, [], []

    def spill(dask_worker):
        while dask_worker.data.fast:
            spilled.append(dask_worker.data.evict())

    monkeypatch.setattr(cluster, "_wait_for_one", lambda *given: (wait(*given), _on_each_worker(threads, spill)))
    monkeypatch.setattr(worker.Worker, "__init__", lambda *given: (made.append(1), make(*given))[1])
    with stand_in.installed(mode="idle", devices=2):
        sliced.amplitudes(np.eye(40, dtype=int)[:3], backend="cupy", client=threads)
    assert spilled and len(made) == 2
    assert not cluster._held


def _on_each_worker(client, function):
    async def call():
        for each in client.cluster.workers.values():
            function(each)

    client.sync(call)


@pytest.mark.slow
def test_a_checkpoint_made_for_one_device_resumes_on_another(compiler, tmp_path, monkeypatch):
    monkeypatch.setattr(tasks, "_TASK_SECONDS", 0)
    path, circuit = tmp_path / "checkpoint", dense_graph_state(np.random.default_rng(0), 34)
    expected = gpurw.amplitude(circuit, backend="numpy", memory="40kB", search_work=0.02, checkpoint=path)
    path.write_bytes(path.read_bytes()[:-40])
    with stand_in.installed(model=stand_in.RTX_4090, devices=2) as cupy:
        assert_close(gpurw.amplitude(circuit, backend="cupy", device=1, seed=5, checkpoint=path), expected)
    assert devices_used(cupy) == {1}


@pytest.mark.slow
def test_one_flag_uses_every_gpu(compiler, cli, write, tmp_path, monkeypatch):
    module = write(
        "site/cupy.py",
        f"""import pathlib, sys
from tests.backends.cuda.on_host import stand_in
sys.modules["cupy"], allocate = stand_in.make(devices=2), stand_in._Machine.allocate
def marked(machine, *given):
    (pathlib.Path({str(tmp_path)!r}) / f"device-{{machine.current.device}}").touch()
    return allocate(machine, *given)
stand_in._Machine.allocate = marked
""",
    )
    monkeypatch.setattr(tasks, "_TASK_SECONDS", 0)
    monkeypatch.syspath_prepend(module.parent)
    plan = gpurw.plan(dense_graph_state(np.random.default_rng(0), 34), memory="30kB", search_work=0.02)
    plan.save(tmp_path / "a.plan")
    with stand_in.installed(devices=2):
        status, out, err = cli("amplitude", tmp_path / "a.plan", "--all-gpus", "--json")
        assert cli("amplitude", tmp_path / "a.plan", "--all-gpus", "--device", 1)[0] == 2
    assert status == 0, err
    result = json.loads(out)["results"][0]
    assert_close(complex(result["real"], result["imag"]), plan.amplitudes("0" * 34))
    assert len(list(tmp_path.glob("device-*"))) == 2
