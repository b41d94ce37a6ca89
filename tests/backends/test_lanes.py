"""Members side by side: each kind of step, scaling, weights made by the backend, and when lanes are chosen."""

import sys

import numpy as np
import pytest
from qiskit import QuantumCircuit

import gpurw
from gpurw.backends import own_kernels, probes
from gpurw.backends.engine import Setup
from gpurw.backends.registry import BACKENDS
from gpurw.program.layout import lay_out
from tests.backends.test_every_backend import TOLERANCES, precisions
from tests.support import (
    all_bits,
    assert_close,
    dense_graph_state,
    each_angle_once,
    engine_of,
    random_circuit,
    state,
)


@pytest.fixture
def lanes(backend, monkeypatch):
    """The backend's lanes, made to take every batch. `lanes.started` lists the setups of its runners."""
    if (found := getattr(BACKENDS[backend], "lanes", None)) is None:
        pytest.skip("this backend has no lanes")
    monkeypatch.setattr(own_kernels, "_SECONDS_A_LEAF_TO_ENCODE", 0)
    monkeypatch.setattr(sys.modules[type(found).__module__], "LANES", own_kernels.LaneRange(2, 20, 20))
    kind, start = type(found), type(found).start
    monkeypatch.setattr(kind, "started", [], raising=False)
    monkeypatch.setattr(kind, "start", lambda *given: kind.started.append(given[3]) or start(*given))
    return found


def assert_runs(lanes, program, precision="double", members=11, scales=1.0):
    runner = lanes.start(program, lay_out(program), Setup(precision, members, 2))
    weights = probes.random_weights(np.random.default_rng(0), program, members + 1)
    varies = np.array(program.varies[: program.leaves])[:, None]
    for part in (weights[:members], weights[members:]):
        tables, exponents = runner.run(part * np.where(varies, scales, 1), lambda _: None)
        used = sum(varies[source, 0] for step in program.steps for source in step.sources if source < program.leaves)
        found = tables * np.exp2(exponents - used * np.log2(scales))[:, None]
        assert_close(found, probes.reference(program, part), TOLERANCES[precision])


@pytest.mark.parametrize("seed", range(24))
def test_each_kind_of_step_on_random_ranks(lanes, seed):
    rng = np.random.default_rng(seed)
    builder = probes.RandomProgram(rng, 24)
    groups, rows, summed, columns, bits, terms = (rng.integers(0, 2 + seed % 3, 6) * (seed > 0)).tolist()
    left, right = builder.table(groups + rows + summed, varies=seed % 2 == 0), builder.table(groups + summed + columns)
    left, right = (builder.frame_change(t, int(rng.integers(builder.bits[t] + 1))) for t in (left, right))
    builder.direct_merge(builder.product(left, right, groups, summed), builder.table(seed % 5), 2 * bits, terms)
    assert_runs(lanes, builder.program(), ["double", "single"][seed % 4 == 2], members=1 + 2 * seed)


@pytest.mark.parametrize("hadamards", range(10))
def test_frame_changes_of_several_tiles(lanes, hadamards):
    builder = probes.RandomProgram(np.random.default_rng(hadamards), 8)
    builder.frame_change(builder.table(9), hadamards)
    assert_runs(lanes, builder.program(), members=3)


@pytest.mark.parametrize(("precision", "scale"), [("double", 2.0**-400), ("double", 2.0**90), ("single", 2.0**-40)])
def test_tables_are_rescaled_before_they_leave_the_range(lanes, precision, scale):
    builder = probes.RandomProgram(np.random.default_rng(0), 32)
    table = builder.table(3)
    for _ in range(12):
        table = builder.direct_merge(table, builder.table(1), 3, 2)
    assert_runs(lanes, builder.program(), precision, scales=scale)


@precisions
@pytest.mark.parametrize("seed", range(3))
def test_bits_angles_and_open_outputs(lanes, backend, precision, seed):
    rng = np.random.default_rng(seed)
    circuit = random_circuit(rng, 5, 60, 3)
    plan = gpurw.plan(circuit, backend=backend, precision=precision, evaluations=1)
    values = np.array([rng.uniform(-3, 3, 3), [0, np.pi / 2, np.pi]])
    expected = np.array([state(circuit, row) for row in values])
    assert_close(plan.amplitudes(all_bits(5), parameters=values[:, None]), expected, TOLERANCES[precision])
    assert_close(plan.amplitudes(all_bits(5), parameters=values[0]), expected[0], TOLERANCES[precision])
    opened = plan.amplitudes(["0****", "1****"], parameters=values[0])
    assert_close(opened.ravel(), expected[0], TOLERANCES[precision])
    assert len(lanes.started) >= 2


def test_more_given_bits_than_a_word_and_values_below_the_range(lanes, backend):
    circuit, rng = QuantumCircuit(150), np.random.default_rng(0)
    circuit.rx(1e-9, range(150))
    circuit.rzz(0.5, range(149), range(1, 150))
    circuit.rx(1e-5, range(150))
    circuit.cz(range(75), range(75, 150))
    plan, bits = gpurw.plan(circuit, evaluations=1), rng.integers(0, 2, (5, 150))
    alone = np.array([plan.log_amplitudes(row) for row in bits])
    assert alone.real.max() < -700 and not lanes.started
    assert_close(np.exp(plan.log_amplitudes(bits, backend=backend) - alone), np.ones(5), 1e-9)
    assert lanes.started


@pytest.mark.parametrize("seed", range(2))
def test_gradients(lanes, backend, seed):
    rng = np.random.default_rng(seed)
    plan, values = gpurw.plan(each_angle_once(rng, 9, 70), evaluations=10**6, search_work=0.01), rng.uniform(-3, 3, 70)
    bits = rng.integers(0, 2, (6, 9))
    alone = [plan.value_and_gradient(row, parameters=values)[1] for row in bits]
    assert_close(plan.value_and_gradient(bits, parameters=values, backend=backend)[1], alone)
    assert lanes.started


def test_real_diagrams_get_real_tables(lanes, backend):
    text = "X_ERROR(0.1) 0 1 2 3\nCX 0 1 1 2 2 3\nDEPOLARIZE2(0.2) 0 3 1 2\nX_ERROR(0.05) 1\nM 0 1 2 3"
    alone = [gpurw.probability(text, row) for row in all_bits(4)]
    assert_close(gpurw.probability(text, all_bits(4), backend=backend), alone)
    assert [setup.real for setup in lanes.started] == [True]


def test_lanes_are_for_large_batches_that_fit():
    plan = gpurw.plan(dense_graph_state(np.random.default_rng(0), 24), backend="numpy", search_work=0.01, evaluations=1)
    assert "lanes" in engine_of(plan, 10_000).name
    assert "lanes" not in engine_of(plan, 3).name + engine_of(plan, 10_000, memory=2 * plan.peak_bytes).name
