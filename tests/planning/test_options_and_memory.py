"""Options, memory caps and slicing."""

import tracemalloc

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter

import gpurw
from gpurw import _machine
from gpurw.planning.options import parse_bytes
from tests.support import HEADER, all_bits, assert_close, dense_graph_state, state


@pytest.mark.parametrize("seed", range(6))
def test_sliced_results_equal_whole_ones(seed):
    rng = np.random.default_rng(seed)
    circuit = dense_graph_state(rng, 30)
    circuit.ry(Parameter("a"), seed)
    whole, bits, values = (
        gpurw.plan(circuit, search_work=0.01),
        rng.integers(0, 2, (4, 30)),
        [[0.3], [0], [np.pi / 2], [1]],
    )
    capped = gpurw.plan(
        circuit, search_work=0.01, memory=whole.peak_bytes // 2, strategy=["auto", "rw-greedy-linear"][seed % 2]
    )
    assert capped.slices > 1 and capped.peak_bytes <= whole.peak_bytes // 2 and capped.slicing_overhead >= 1
    assert_close(capped.amplitudes(bits, parameters=values), whole.amplitudes(bits, parameters=values))
    pattern = "*0*" + "1" * 27
    assert_close(capped.amplitudes(pattern, parameters=[0.3]), whole.amplitudes(pattern, parameters=[0.3]))


def test_sliced_results_equal_the_state_vector():
    circuit = dense_graph_state(np.random.default_rng(0), 18)
    plan = gpurw.plan(circuit, memory=gpurw.plan(circuit).peak_bytes - 3400)
    assert plan.slices > 2
    assert_close(plan.amplitudes(all_bits(18)[::997]), state(circuit)[::997])


def test_the_cap_bounds_what_is_allocated():
    circuit, bits = dense_graph_state(np.random.default_rng(0), 56), np.eye(56, dtype=int)[:3]
    plan = gpurw.plan(circuit, search_work=0.1, memory="4MB")
    assert plan.slices > 1
    gpurw.amplitude(circuit, search_work=0.05, memory="4MB")  # Loading the kernels is not the plan's memory.
    tracemalloc.start()
    plan.amplitudes(bits)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 1e6 < peak < 1.2 * 4e6


def test_a_plan_that_cannot_fit_is_made_but_refuses_to_run():
    circuit = dense_graph_state(np.random.default_rng(0), 200)
    plan = gpurw.plan(circuit, search_work=0)
    assert plan.width > 62 and plan.peak_bytes > 1 << 62 and "2^" in repr(plan)
    with pytest.raises(gpurw.MemoryLimitError, match=r"needs 2\^.* and this machine can spare"):
        plan.amplitudes("0" * 200)
    with pytest.raises(gpurw.MemoryLimitError, match="the memory cap is 1 MB"):
        gpurw.plan(circuit, search_work=0, memory="1MB")
    with pytest.raises(gpurw.MemoryLimitError, match="fewer open qubits"):
        gpurw.plan(QuantumCircuit(70)).amplitudes("*" * 70)


def test_a_containers_limits_count(tmp_path, monkeypatch):
    group = tmp_path / "job"
    group.mkdir()
    files = {"memory.max": "900000", "memory.current": "500000", "memory.stat": "anon 1\ninactive_file 100000"}
    for name, content in {**files, "cpu.max": "100000 100000"}.items():
        (group / name).write_text(content)
    (tmp_path / "membership").write_text("0::/job/step\n")
    monkeypatch.setattr(_machine, "_CGROUPS", tmp_path)
    monkeypatch.setattr(_machine, "_MEMBERSHIP", tmp_path / "membership")
    assert (_machine.free_memory(), _machine.usable_cores()) == (500000, 1)
    assert gpurw.plan(dense_graph_state(np.random.default_rng(0), 48), search_work=0.02).peak_bytes <= 400000


def test_sizes():
    assert [parse_bytes(size) for size in ("2GB", "1.5 MiB", "128mb", "2g", 77)] == [2e9, 1.5 * 2**20, 128e6, 2e9, 77]


@pytest.mark.parametrize(
    "options",
    [{"memory": "lots"}, {"memory": -1}, {"threads": 0}, {"seed": -1}, {"search_work": np.nan}, {"precision": "half"},
     {"backend": "torch"}, {"strategy": "best"}, {"bit_order": "big"}, {"backend": "numpy", "device": 0}],
    ids=str,
)  # fmt: skip
def test_bad_options(options):
    with pytest.raises(gpurw.InputError, match=[*options][-1].replace("_", " ")):
        gpurw.amplitude(HEADER + "qreg q[1];", **options)


def test_the_plot(tmp_path):
    plan = gpurw.plan(dense_graph_state(np.random.default_rng(0), 20))
    figure = plan.plot(tmp_path / "plan.png")
    assert (tmp_path / "plan.png").read_bytes().startswith(b"\x89PNG")
    assert figure.axes[0].collections[1].get_offsets()[:, 1].max() == plan.width
