"""What can be proved of the CUDA kernels without a GPU, beyond the suite in test_every_backend.py."""

import io
import re
from unittest import mock

import numpy as np
import pytest

import gpurw
from gpurw.backends import probes
from gpurw.backends.cuda import backend as cuda
from gpurw.backends.cuda import source, walks
from gpurw.backends.engine import Setup
from gpurw.backends.registry import BACKENDS
from gpurw.gf2.linear import unit_vectors
from gpurw.planning import routes
from gpurw.program.layout import lay_out
from gpurw.program.passes import split_into_passes
from tests.backends.cuda.on_host import stand_in
from tests.backends.cuda.on_host.host import KernelFault, kernel_names
from tests.backends.test_every_backend import assert_runs, precisions
from tests.support import BELL, assert_close, each_angle_once

BARRIERS = re.findall(r"__syncthreads\(\); +// .*", source.kernel_source())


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
    monkeypatch.setattr(source, "MOST_BLOCKS", 2)


def run_in_lanes(members=200):
    """With bits and angles, so that the kernels of the weights run too."""
    rng = np.random.default_rng(0)
    plan = gpurw.plan(each_angle_once(rng, 5, 12), backend="numpy", evaluations=10**6)
    bits, angles = rng.integers(0, 2, (members, 5)), rng.normal(size=(members, 12))
    with mock.patch.object(cuda, "LANES", cuda.LANES._replace(fewest_members=members)):
        values = plan.amplitudes(bits, parameters=angles, backend="cupy")
    assert_close(values, plan.amplitudes(bits, parameters=angles))


def run_every_kernel():
    assert_runs("cupy", every_path(), members=1)
    run_in_lanes()
    assert_close(gpurw.amplitude(BELL, backend="cupy"), gpurw.amplitude(BELL, backend="numpy"))
    gpurw.plan_samples(BELL).sample(9, backend="cupy")
    with mock.patch.object(routes, "lower_sweep", lambda *_: None):
        gpurw.plan_samples("H 0\nT 0\nH 0\nT 0\nH 0\nM 0").sample(9, backend="cupy")


def edited(right, wrong, **settings):
    assert source.kernel_source().count(right) == 1
    return stand_in.installed(edit=lambda text: text.replace(right, wrong), **settings)


@precisions
@pytest.mark.parametrize("sanitizer", ["address", "thread"])
@pytest.mark.slow
def test_the_kernels_are_clean_under_sanitizers(few_blocks, sanitizer, precision):
    with stand_in.installed(mode=sanitizer):
        assert_runs("cupy", every_path(), precision, members=1)


@pytest.mark.parametrize("sanitizer", ["address", "thread"])
@pytest.mark.slow
def test_the_kernels_of_batches_are_clean_under_sanitizers(compiler, sanitizer):
    with stand_in.installed(mode=sanitizer) as cupy:
        run_in_lanes()
    assert {"side_by_side", "make_weights"} <= {entry[0] for entry in cupy.log}


@pytest.mark.slow
def test_a_race_between_blocks_is_seen_when_they_run_side_by_side(few_blocks):
    """Only the first thread of each block writes, so there is no race within a block."""
    right = "if (threadIdx.x % 32 == 0 && scale) atomicMax(scales + table * batch + member, scale);"
    wrong = "if (threadIdx.x == 0) scales[table * batch + member] = max(scales[table * batch + member], scale);"
    with edited(right, wrong, mode="thread"):
        with mock.patch.object(source, "MOST_BLOCKS", 1):
            assert_runs("cupy", every_path(), members=1)
        with pytest.raises(KernelFault, match="data race"):
            assert_runs("cupy", every_path(), members=1)


@pytest.mark.slow
def test_a_reliance_on_the_order_of_blocks_is_seen_when_they_are_shuffled(compiler):
    right = "        Cursor load(loads"
    clearing = "if (!blockIdx.x && !threadIdx.x) for (Word i = 0; i < loads->runs * loads->steps * blockDim.x; ++i)"
    wrong = f"{clearing} tables.at(pass->target, member)[i] = {{0, 0}};\n{right}"
    builder = probes.RandomProgram(np.random.default_rng(0), 16)
    builder.frame_change(builder.table(15), 3)
    with edited(right, wrong, shuffled=False):
        assert_runs("cupy", builder.program(), members=1)
    with edited(right, wrong), pytest.raises(AssertionError):
        assert_runs("cupy", builder.program(), members=1)


def test_every_barrier_is_listed():
    assert len(set(BARRIERS)) == source.kernel_source().count("__syncthreads") == 5


@pytest.mark.parametrize("barrier", BARRIERS)
@pytest.mark.slow
def test_removing_any_barrier_is_a_race(few_blocks, barrier):
    with edited(barrier, "", mode="thread"), pytest.raises(KernelFault, match="data race"):
        assert_runs("cupy", every_path(), members=1)


@pytest.mark.parametrize(
    ("right", "wrong"),
    [
        ("(odd ^ high) << ahead", "high << ahead"),
        ("sum.re + a.re * b.re - a.im", "sum.re + a.re * b.re + a.im"),
        ("values[j + step] = low - high", "values[j + step] = high - low"),
        ("REAL(1), -scale_of", "REAL(1), scale_of"),
    ],
)
@pytest.mark.slow
def test_flipping_a_sign_gives_a_wrong_result(few_blocks, right, wrong):
    with edited(right, wrong), pytest.raises(AssertionError):
        assert_runs("cupy", every_path(), members=1)


@pytest.mark.slow
def test_an_index_past_the_tile_is_caught(few_blocks, monkeypatch):
    builder = probes.RandomProgram(np.random.default_rng(0), 8)
    builder.frame_change(builder.table(6), 2)
    faulty = edited("tile[slots[i]] =", "tile[slots[i] + 1] =", mode="address")
    with faulty, pytest.raises(KernelFault, match="AddressSanitizer"):
        assert_runs("cupy", builder.program(), members=1)


@pytest.mark.slow
def test_tiles_that_the_blocks_cannot_share_equally(host_cupy, monkeypatch):
    monkeypatch.setattr(source, "MOST_BLOCKS", 3)
    assert_runs("cupy", probes.one_of_each_kind(np.random.default_rng(0))["frame change"], members=1)


@pytest.mark.slow
def test_more_members_than_blocks(few_blocks, host_cupy):
    assert_runs("cupy", every_path(), members=5)


@precisions
@pytest.mark.slow
def test_frame_changes_use_every_byte_of_their_sectors_and_have_no_bank_conflicts(compiler, precision):
    with stand_in.installed(mode="traffic") as cupy:
        assert_runs("cupy", every_path(), precision, members=1)
    counts = [entry.traffic for entry in cupy.log if entry[0] == "tile_pass"]
    itemsize = 16 if precision == "double" else 8
    assert counts and all(each.used_bytes == each.moved_bytes == 2 * itemsize << 14 for each in counts)
    assert all(each.shared_cycles == each.shared_requests > 0 for each in counts)


@pytest.mark.slow
def test_without_the_swizzle_conflicts_are_counted(compiler, monkeypatch):
    monkeypatch.setattr(walks, "_swizzle", lambda needs, bank_bits, bits: unit_vectors(0, bits))
    builder = probes.RandomProgram(np.random.default_rng(0))
    builder.frame_change(builder.outer_product(12), 12)
    with stand_in.installed(mode="traffic") as cupy:
        assert_runs("cupy", builder.program(), members=1)
    counts = [entry.traffic for entry in cupy.log if entry[0] == "tile_pass"]
    assert sum(each.shared_cycles for each in counts) > 1.25 * sum(each.shared_requests for each in counts)


def test_large_tables_start_on_whole_lines():
    program = every_path()
    with stand_in.installed(mode="idle"):
        arena = BACKENDS["cupy"].start(program, lay_out(program), Setup("single", 3))._inner
    large = arena.directory[: len(program.bits)][np.array(program.bits) >= 8]
    assert len(large) > 2 and not (8 * large[:, :2] % 128).any()


@pytest.mark.slow
def test_indices_of_64_bits(compiler, monkeypatch):
    monkeypatch.setattr(source, "MOST_NARROW_BITS", 13)
    assert "-DINDEX=Word" in source.compiler_options(np.complex128, max(every_path().bits))
    with stand_in.installed():
        assert_runs("cupy", every_path(), members=1)


@pytest.mark.parametrize(("bits", "hadamards", "most"), [(24, 10, 1), (24, 21, 2), (30, 30, 3), (36, 36, 4)])
def test_passes_of_large_frame_changes(bits, hadamards, most):
    builder = probes.RandomProgram(np.random.default_rng(0))
    builder.frame_change(builder.outer_product(bits), hadamards)
    passes = split_into_passes(builder.program().steps[-1], 12, 1, 3)
    assert len(passes) <= most and sum(one.hadamards for one in passes) == hadamards


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
@pytest.mark.parametrize(("bits", "real"), [(32, False), pytest.param(33, True, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "architecture", ["90", *(pytest.param(a, marks=pytest.mark.slow) for a in ("75", "80", "100"))]
)
def test_nvrtc_compiles_without_spills(real_cupy, architecture, bits, real, dtype):
    log = io.StringIO()
    options = (*source.compiler_options(dtype, bits, real=real), "-ftz=true", "--ptxas-options=-v")  # as RawModule
    program = real_cupy.cuda.compiler._NVRTCProgram(source.kernel_source(), "kernels.cu", method="cubin")
    cubin, _ = program.compile((*options, f"-arch=sm_{architecture}", "--no-cache"), log)
    assert cubin.startswith(b"\x7fELF")
    reports = dict(re.findall(r"Compiling entry function '(\w+)'(.*?Used [^\n]*)", log.getvalue(), re.DOTALL))
    assert set(reports) == set(source.KERNELS) == set(kernel_names(source.kernel_source()))
    for report in reports.values():
        assert " 0 bytes stack frame, 0 bytes spill stores, 0 bytes spill loads" in report and "smem" not in report
        assert source.THREADS * int(re.search(r"Used (\d+) registers", report)[1]) <= 1 << 16


@pytest.mark.slow
def test_launch_arguments_have_the_widths_that_the_device_code_reads(real_cupy, compiler):
    program = real_cupy.cuda.compiler._NVRTCProgram(source.kernel_source(), "kernels.cu", method="ptx")
    ptx = program.compile((*source.compiler_options(np.complex128), "-arch=compute_75"))[0].decode()
    with stand_in.installed() as cupy:
        run_every_kernel()
    for name in source.KERNELS:
        widths = [int(bits) // 8 for bits in re.findall(rf"\.param \.\w(\d+)[^\n]* {name}_param", ptx)]
        assert {entry.widths for entry in cupy.log if entry[0] == name} == {tuple(widths)}
