"""The CUDA backend's host side, on one device: its calls of CuPy, its launches, its errors, and the doctor."""

import inspect
import re

import numpy as np
import pytest

import gpurw
from gpurw.backends import probes
from gpurw.backends.cuda import backend as cuda
from gpurw.backends.cuda.source import KERNELS
from gpurw.backends.engine import Setup
from gpurw.backends.registry import BACKENDS
from gpurw.cli import trials
from gpurw.cli.report import Report
from gpurw.decomposition import cost
from gpurw.planning import routes
from gpurw.program.layout import lay_out
from gpurw.program.sweep import lower_sweep
from tests.backends.cuda.on_host import stand_in
from tests.support import BELL, assert_close, dense_graph_state, random_circuit


def _parameter_names(function):
    """From the signature, or for compiled functions from the signatures in the docstring."""
    documented = re.findall(r"^[\w.]+\((.*)\)", function.__doc__ or "", re.MULTILINE)[:2]
    if documented:
        return re.findall(r"(\w+)(?:=[^,]*)?(?:,|$)", documented[-1].replace("\\", ""))
    return list(inspect.signature(function).parameters)


def test_the_stand_in_offers_only_what_cupy_does(real_cupy):
    ours = stand_in.make()
    pairs, checked = [(ours, real_cupy)], 0
    while pairs:
        mine, theirs = pairs.pop()
        for name, member in vars(mine).items():
            if name in ("log", "id") or (
                name.startswith("_") and name not in ("__call__", "__enter__", "__exit__", "__getitem__", "__setitem__")
            ):
                continue
            real = getattr(theirs, name)
            if inspect.isclass(member) or not (callable(member) or isinstance(member, (property, int))):
                pairs.append((member, real))
            # Keywords must exist under our names. The backend makes arrays and kernels only through functions.
            if inspect.isfunction(member) or name in ("RawModule", "Device"):
                if name.startswith("__") and name != "__call__":
                    continue
                wanted = [parameter for parameter in inspect.signature(member).parameters if parameter != "self"]
                offered = [parameter for parameter in _parameter_names(real) if parameter != "self"]
                assert [parameter for parameter in offered if parameter in wanted] == wanted, name
                checked += 1
    assert checked >= 26
    assert all(getattr(real_cupy.cuda.runtime, name) == number for name, number in stand_in.ATTRIBUTES.items())
    assert inspect.isgetsetdescriptor(real_cupy.RawKernel.max_dynamic_shared_size_bytes)
    assert issubclass(real_cupy.cuda.memory.OutOfMemoryError, MemoryError)
    assert issubclass(real_cupy.cuda.runtime.CUDARuntimeError, RuntimeError)
    assert real_cupy.matmul._supports_out and real_cupy.matmul._supports_batched  # so `out=` makes no copy


@pytest.mark.slow
def test_a_run_allocates_its_peak_once_and_waits_only_at_the_end(host_cupy, monkeypatch):
    plan = gpurw.plan(dense_graph_state(np.random.default_rng(0), 42), backend="numpy", search_work=0.05)
    plan = plan.fitted(backend="cupy")
    host_cupy.log.clear()
    plan.amplitudes("0" * 42)
    kinds = [entry[0] for entry in host_cupy.log]
    work = [i for i, kind in enumerate(kinds) if kind in (*KERNELS, "matmul")]
    assert 2 <= len(work) < plan.vertices / 2
    assert "download" not in kinds[: work[-1]] and kinds[work[-1] + 1 :] == ["download"] * 3
    largest = max(entry[1] for entry in host_cupy.log if entry[0] == "allocate")
    assert 0.9 * plan.peak_bytes < largest <= plan.peak_bytes
    host_cupy.log.clear()
    plan.amplitudes("1" * 42)
    assert "allocate" not in {entry[0] for entry in host_cupy.log}


@pytest.mark.parametrize("qubits", [8, 30], ids=["in lanes", "in blocks"])
def test_a_larger_batch_takes_no_more_launches_and_sends_only_its_bits(qubits, monkeypatch):
    rng, counts = np.random.default_rng(0), []
    monkeypatch.setattr(cuda, "LANES", cuda.LANES._replace(widest=10 if qubits == 8 else 0))
    for members in (10_000, 100_000):
        with stand_in.installed(mode="idle", memory=1 << 36) as cupy:
            plan = gpurw.plan(
                random_circuit(np.random.default_rng(1), qubits, 150), backend="cupy", evaluations=100_000
            )
            plan.amplitudes(rng.integers(0, 2, (members, qubits), np.uint8))
        counts.append(sum(entry[0] in (*KERNELS, "graph", "matmul") for entry in cupy.log))
    assert counts[0] == counts[1] and ("side_by_side" in {entry[0] for entry in cupy.log}) == (qubits == 8)
    assert sum(entry[1] for entry in cupy.log if entry[0] == "upload") < 10 * members


@pytest.mark.slow
def test_repeated_launches_become_a_graph(host_cupy):
    rng, program = np.random.default_rng(0), probes.one_of_each_kind(np.random.default_rng(0))["frame change"]
    runner = BACKENDS["cupy"].start(program, lay_out(program), Setup("double", 2))
    for number, members in enumerate((2, 2, 2, 1)):
        weights = probes.random_weights(rng, program, members)
        host_cupy.log.clear()
        tables, exponents = runner.run(weights, lambda _: None)
        assert_close(tables * np.exp2(exponents)[:, None], probes.reference(program, weights))
        launches = [entry[0] for entry in host_cupy.log if entry[0] in (*KERNELS, "graph")]
        assert (launches == ["graph"]) == (number in (1, 2))


def test_costs_follow_the_device_and_a_plan_runs_on_another(compiler, tmp_path):
    circuit, ratios = random_circuit(np.random.default_rng(0), 6, 60), []
    for model in (stand_in.H100, stand_in.RTX_4090):
        with stand_in.installed(model=model):
            backend = BACKENDS["cupy"].for_device(None)
            ratios.append(backend.costs("double").multiplication / backend.costs("single").multiplication)
            if model is stand_in.H100:
                gpurw.plan(circuit, backend="cupy").save(tmp_path / "plan")
            value = gpurw.Plan.load(tmp_path / "plan").amplitudes("0" * 6, backend="cupy")
        assert_close(value, gpurw.amplitude(circuit))
    assert ratios == pytest.approx([1, 64])


def test_auto_takes_a_gpu_only_for_large_work(host_cupy, monkeypatch):
    expected = gpurw.amplitude(BELL)
    assert not host_cupy.log
    monkeypatch.setattr("gpurw.backends.cuda.backend.START_UP_SECONDS", 0.0)
    assert gpurw.amplitude(BELL) == pytest.approx(expected) and "direct_merges" in {entry[0] for entry in host_cupy.log}
    with stand_in.installed(devices=0) as cupy:
        assert gpurw.amplitude(BELL) == expected and not cupy.log


def test_the_device_is_the_one_asked_for(compiler, cli, write):
    with stand_in.installed(devices=2) as cupy:
        assert cli("amplitude", write("bell.qasm", BELL), "--device", 1)[0] == 0
        assert {entry[2] for entry in cupy.log if entry[0] == "allocate"} == {1}
        with pytest.raises(gpurw.BackendError, match="there is no GPU 2"):
            gpurw.amplitude(BELL, backend="cupy", device=2)


def test_a_missing_cupy_or_too_little_device_memory_is_never_a_fallback(compiler, cli, write):
    with stand_in.replaced_cupy(None):
        status, out, err = cli("amplitude", write("bell.qasm", BELL), "--backend", "cupy")
    assert (status, out) == (2, "") and "pip install" in err and err.count("\n") == 1
    with stand_in.installed(memory=200), pytest.raises(gpurw.MemoryLimitError, match="the GPU can spare 160 bytes"):
        gpurw.amplitude(BELL, backend="cupy")


def test_a_missing_driver_is_named(real_cupy):
    if BACKENDS["cupy"].is_usable():
        pytest.skip("there is a GPU")
    with pytest.raises(gpurw.BackendError, match=r"no usable GPU \(cudaError.*driver"):
        gpurw.amplitude(BELL, backend="cupy")


@pytest.fixture
def small_doctor(compiler, monkeypatch):
    monkeypatch.delitem(BACKENDS, "jax")
    for backend in BACKENDS.values():
        monkeypatch.setattr(backend, "timed_bits", lambda: 8)
    monkeypatch.setattr(cuda, "LANES", cuda.LANES._replace(fewest_members=64))
    monkeypatch.setattr(trials, "TIMED_GRID", (3, 8))
    monkeypatch.setattr(trials, "TIMED_BATCH", 64)
    monkeypatch.setattr(trials, "TOURED_GRID", (2, 6))
    monkeypatch.setattr(routes, "lower_sweep", lambda model, order: None if order[1:] else lower_sweep(model, order))


@pytest.mark.slow
def test_doctor_passes_a_good_backend_and_writes_a_report(small_doctor, cli, write, monkeypatch):
    broken = write("cuquantum/tensornet.py", "raise OSError('no library | here')")
    monkeypatch.syspath_prepend(broken.parent.parent)
    with stand_in.installed() as cupy:
        status, out, _ = cli("doctor", "--report", path := write("report.md", ""))
    assert status == 0 and out.count("agrees with NumPy") == out.count("plain copy") == 4 and "host stand-in" in out
    assert {*KERNELS, "graph", "matmul"} <= {entry[0] for entry in cupy.log}
    report = path.read_text()
    assert report.count("| True |") == 16 and "matmul_g_s" in report and "OSError: no library \\| here" in report
    magnitudes = re.findall(r"\| (\S+e-\d\d) \|$", report.partition("## Times")[2], re.MULTILINE)
    assert len(magnitudes) == 4 and magnitudes[::2] == magnitudes[1::2]


@pytest.mark.slow
def test_doctor_fails_a_wrong_backend(small_doctor, cli):
    with stand_in.installed(edit=lambda source: source.replace("+ step] = low - high", "+ step] = high - low")):
        status, out, _ = cli("doctor")
    assert status == 1 and out.count("DIFFERS") == 2


@pytest.mark.slow
def test_a_report_names_queries_that_are_wrong_and_a_missing_gpu(small_doctor, tmp_path):
    with stand_in.installed(mode="idle"), np.errstate(all="ignore"):
        assert not Report(tmp_path / "a.md", {}).finish([], None)
    assert (tmp_path / "a.md").read_text().count("| False |") == 16
    with stand_in.replaced_cupy(None):
        assert Report(tmp_path / "a.md", {}).finish([], None)
    assert "No GPU is usable" in (tmp_path / "a.md").read_text()


def test_cublas_gets_no_side_that_is_too_long(host_cupy):
    builder = probes.RandomProgram(np.random.default_rng(0))
    builder.product(builder.outer_product(33), builder.table(3), 0, 2)
    with pytest.raises(gpurw.BackendError, match="cuBLAS cannot take"):
        BACKENDS["cupy"].start(program := builder.program(), lay_out(program), Setup())


def test_a_gpu_merges_a_very_long_table_without_cublas():
    ranks, costs = np.array([[34], [3], [33], [2]]), BACKENDS["cupy"].costs("double")._replace(term=1e3)
    for side_cap, is_product in ((costs.side_cap, False), (32, True)):
        cost._merge_all(ranks, costs._replace(side_cap=side_cap), np.zeros(1), ways := np.zeros(1, np.int64))
        assert (ways[0] == cost.PRODUCT) == is_product
