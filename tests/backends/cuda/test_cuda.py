"""What can be proved of the CUDA backend without a GPU, beyond the suite in test_every_backend.py."""

import inspect
import io
import re
import warnings

import numpy as np
import pytest

import gpurw
from gpurw.backends import probes
from gpurw.backends.cuda import runner as cuda_runner
from gpurw.backends.registry import BACKENDS
from gpurw.program.passes import split_into_passes
from tests.backends.cuda.on_host import stand_in
from tests.backends.cuda.on_host.host import KERNELS, KernelFault
from tests.backends.test_every_backend import assert_runs, precisions
from tests.support import HEADER, dense_graph_state

BELL = HEADER + "qreg q[2]; h q[0]; t q[0]; h q[0]; cx q[0], q[1];"
BARRIERS = re.findall(r"__syncthreads\(\); +// .*", cuda_runner.kernel_source())


def every_path():
    """Merges that share a sum among threads or span blocks, and a frame change of two passes and several tiles."""
    builder = probes.RandomProgram(np.random.default_rng(0), 16)
    small = builder.direct_merge(builder.table(7), builder.table(4), 1, 8)
    large = builder.frame_change(builder.direct_merge(builder.table(7), small, 14, 0), 13)
    builder.product(large, builder.table(6), 1, 5)
    return builder.program()


@pytest.fixture
def few_blocks(monkeypatch, compiler):
    """So that blocks loop, as they do on large tables."""
    monkeypatch.setattr(cuda_runner, "MOST_BLOCKS", 2)


@pytest.fixture
def real_cupy():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return pytest.importorskip("cupy")


@precisions
@pytest.mark.parametrize("sanitizer", ["address", "thread"])
@pytest.mark.slow
def test_the_kernels_are_clean_under_sanitizers(few_blocks, sanitizer, precision):
    with stand_in.installed(mode=sanitizer):
        assert_runs("cupy", every_path(), precision, members=1)


def test_every_barrier_is_listed():
    assert len(set(BARRIERS)) == cuda_runner.kernel_source().count("__syncthreads") == 5


@pytest.mark.parametrize("barrier", BARRIERS)
@pytest.mark.slow
def test_removing_any_barrier_is_a_race(few_blocks, barrier):
    with stand_in.installed(mode="thread", edit=lambda source: source.replace(barrier, "")):  # noqa: SIM117
        with pytest.raises(KernelFault, match="data race"):
            assert_runs("cupy", every_path(), members=1)


@pytest.mark.parametrize(
    ("right", "wrong"),
    [
        ("{-value.im, value.re}", "{value.im, -value.re}"),
        ("a.re * b.re - a.im", "a.re * b.re + a.im"),
        ("difference - high_difference", "high_difference - difference"),
        ("SCALE_BIAS - scale", "scale - SCALE_BIAS"),
    ],
)
@pytest.mark.slow
def test_flipping_a_sign_gives_a_wrong_result(few_blocks, right, wrong):
    assert right in cuda_runner.kernel_source()
    with stand_in.installed(edit=lambda source: source.replace(right, wrong)), pytest.raises(AssertionError):
        assert_runs("cupy", every_path(), members=1)


@pytest.mark.slow
def test_an_index_past_the_tile_is_caught(few_blocks, monkeypatch):
    builder = probes.RandomProgram(np.random.default_rng(0), 8)
    builder.frame_change(builder.table(6), 2)
    faulty = stand_in.installed(
        mode="address", edit=lambda source: source.replace("[store.second]", "[store.second + 1]")
    )
    with faulty, pytest.raises(KernelFault, match="AddressSanitizer"):
        assert_runs("cupy", builder.program(), members=1)


@pytest.mark.slow
def test_more_members_than_blocks(few_blocks, host_cupy):
    assert_runs("cupy", every_path(), members=5)


@precisions
@pytest.mark.slow
def test_large_frame_changes_use_every_byte_of_their_sectors(compiler, precision):
    with stand_in.installed(mode="sectors") as cupy:
        assert_runs("cupy", every_path(), precision, members=1)
    counts = [entry[1] for entry in cupy.log if entry[0] == "tile_pass"]
    itemsize = 16 if precision == "double" else 8
    assert counts and all(used == moved == 2 * itemsize << 14 for used, moved in counts)


@pytest.mark.parametrize(("bits", "hadamards", "most"), [(24, 10, 1), (24, 21, 2), (30, 30, 3), (36, 36, 4)])
def test_passes_of_large_frame_changes(bits, hadamards, most):
    builder = probes.RandomProgram(np.random.default_rng(0))
    builder.frame_change(builder.outer_product(bits), hadamards)
    passes = split_into_passes(builder.program().steps[-1], 12, 1, 3)
    assert len(passes) <= most and sum(one.hadamards for one in passes) == hadamards


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
@pytest.mark.parametrize("architecture", ["75", "80", "90", "100"])
def test_nvrtc_compiles_without_spills(real_cupy, architecture, dtype):
    log = io.StringIO()
    options = (*cuda_runner.compiler_options(dtype), "-ftz=true", "--ptxas-options=-v")  # RawModule adds -ftz too.
    program = real_cupy.cuda.compiler._NVRTCProgram(cuda_runner.kernel_source(), "kernels.cu", method="cubin")
    cubin, _ = program.compile((*options, f"-arch=sm_{architecture}", "--no-cache"), log)
    assert cubin.startswith(b"\x7fELF")
    reports = dict(re.findall(r"Compiling entry function '(\w+)'(.*?Used [^\n]*)", log.getvalue(), re.DOTALL))
    assert set(reports) == set(KERNELS)
    for name, threads, dynamic in (
        ("direct_merges", cuda_runner.MERGE_THREADS, 0),
        ("tile_pass", cuda_runner.PASS_THREADS, cuda_runner.TILE_BYTES),
    ):
        assert " 0 bytes stack frame, 0 bytes spill stores, 0 bytes spill loads" in reports[name]
        static = int(found[1]) if (found := re.search(r"(\d+) bytes smem", reports[name])) else 0
        assert static <= 48 << 10 and static + dynamic <= 64 << 10
        assert threads <= 1024 and threads * int(re.search(r"Used (\d+) registers", reports[name])[1]) <= 1 << 16


@pytest.mark.slow
def test_launch_arguments_have_the_widths_that_the_device_code_reads(real_cupy, compiler):
    program = real_cupy.cuda.compiler._NVRTCProgram(cuda_runner.kernel_source(), "kernels.cu", method="ptx")
    ptx = program.compile((*cuda_runner.compiler_options(np.complex128), "-arch=compute_75"))[0].decode()
    with stand_in.installed() as cupy:
        assert_runs("cupy", every_path(), members=1)
    for name in KERNELS:
        widths = [int(bits) // 8 for bits in re.findall(rf"\.param \.\w(\d+)[^\n]* {name}_param", ptx)]
        assert {tuple(entry[2]) for entry in cupy.log if entry[0] == name} == {tuple(widths)}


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
            if name == "log" or (
                name.startswith("_") and name not in ("__call__", "__enter__", "__exit__", "__getitem__", "__setitem__")
            ):
                continue
            real = getattr(theirs, name)
            if inspect.isclass(member) or not (callable(member) or isinstance(member, property)):
                pairs.append((member, real))
            # Keywords must exist under our names. The backend makes arrays and kernels only through functions.
            if inspect.isfunction(member) or name in ("RawModule", "Device"):
                if name.startswith("__") and name != "__call__":
                    continue
                wanted = [parameter for parameter in inspect.signature(member).parameters if parameter != "self"]
                offered = [parameter for parameter in _parameter_names(real) if parameter != "self"]
                assert [parameter for parameter in offered if parameter in wanted] == wanted, name
                checked += 1
    assert checked >= 18
    assert inspect.isgetsetdescriptor(real_cupy.RawKernel.max_dynamic_shared_size_bytes)
    assert issubclass(real_cupy.cuda.memory.OutOfMemoryError, MemoryError)
    assert issubclass(real_cupy.cuda.runtime.CUDARuntimeError, RuntimeError)
    assert real_cupy.matmul._supports_out and real_cupy.matmul._supports_batched  # so `out=` makes no copy


@pytest.mark.slow
def test_a_run_allocates_its_peak_once_and_waits_only_at_the_end(host_cupy, monkeypatch):
    plan = gpurw.plan(dense_graph_state(np.random.default_rng(0), 42), backend="numpy", search_time=0.05)
    plan = plan._as_run(np.zeros((1, 42), np.uint8), "gpurw", plan._options.updated({"backend": "cupy"}))
    host_cupy.log.clear()
    plan.amplitudes("0" * 42)
    kinds = [entry[0] for entry in host_cupy.log]
    work = [i for i, kind in enumerate(kinds) if kind in (*KERNELS, "matmul")]
    assert 2 <= len(work) < plan.vertices / 2
    assert set(kinds[work[0] : work[-1]]) <= {*KERNELS, "matmul"} and kinds[work[-1] + 1 :] == ["download"] * 2
    assert 0.9 * plan.peak_bytes < sum(entry[1] for entry in host_cupy.log if entry[0] == "allocate") <= plan.peak_bytes


def test_auto_takes_a_gpu_only_for_large_work(host_cupy, monkeypatch):
    expected = gpurw.amplitude(BELL)
    assert not host_cupy.log
    monkeypatch.setattr(BACKENDS["cupy"], "pays_after_seconds", 0.0)
    assert gpurw.amplitude(BELL) == pytest.approx(expected) and "direct_merges" in {entry[0] for entry in host_cupy.log}
    with stand_in.installed(devices=0) as cupy:
        assert gpurw.amplitude(BELL) == expected and not cupy.log


def test_the_device_is_the_one_asked_for(compiler, cli, write):
    with stand_in.installed(devices=2) as cupy:
        assert cli("amplitude", write("bell.qasm", BELL), "--device", 1)[0] == 0
        assert {entry[1] for entry in cupy.log if entry[0] == "device"} == {1}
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


@pytest.mark.slow
def test_doctor_passes_a_good_backend_and_fails_a_wrong_one(compiler, cli, monkeypatch):
    monkeypatch.delitem(BACKENDS, "jax")
    for backend in BACKENDS.values():
        monkeypatch.setattr(backend, "timed_bits", 8)
    with stand_in.installed():
        status, out, _ = cli("doctor")
    assert status == 0 and out.count("agrees with NumPy") == out.count("plain copy") == 4 and "host stand-in" in out
    with stand_in.installed(edit=lambda source: source.replace("at[0] - at[step]", "at[step] - at[0]")):
        status, out, _ = cli("doctor")
    assert status == 1 and out.count("DIFFERS") == 2
