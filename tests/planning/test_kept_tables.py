"""Tables that are kept from one slice to the next."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter

import gpurw
from gpurw.backends.arena import Arena
from gpurw.backends.cpu import runner
from gpurw.decomposition.stages import share_when_kept, with_slices_in_order
from gpurw.planning.options import Options
from tests.backends.test_fusing import SMALL
from tests.support import assert_close, contraction_of, dense_graph_state, engine_of


def blocks(rng, qubits, count=3):
    """Wide parts that are joined by one gate each, so that a slice narrows only one."""
    circuit = QuantumCircuit(count * qubits)
    for first in range(0, count * qubits, qubits):
        circuit.compose(dense_graph_state(rng, qubits), range(first, first + qubits), inplace=True)
        circuit.rzz(0.3, first, (first - 1) % circuit.num_qubits)
    circuit.rx(Parameter("a"), 0)
    return circuit


def capped(seed):
    whole = gpurw.plan(blocks(np.random.default_rng(seed), 38), search_work=0.05)
    return whole, whole.fitted(memory=whole.peak_bytes * 3 // 4)


@pytest.fixture
def calls(monkeypatch):
    made, call_all = [], Arena.call_all
    monkeypatch.setattr(Arena, "call_all", lambda self, own, *rest: (made.extend(own), call_all(self, own, *rest)))
    return made


@pytest.mark.parametrize(
    ("seed", "backend"),
    [(0, "numpy"), (1, "numpy"), (2, "numpy"), pytest.param(0, "cupy-on-host", marks=pytest.mark.slow)],
    indirect=["backend"],
)
def test_kept_tables_change_no_value_and_save_work(seed, backend, calls, monkeypatch):
    monkeypatch.setattr(runner, "SIZES", SMALL)
    (whole, plan), rng = capped(seed), np.random.default_rng(seed)
    engine = engine_of(plan, backend=backend)
    assert len(set(engine.compiled.program.stages)) > 2 and engine.peak_bytes() <= engine.work.limit
    bits, angles = rng.integers(0, 2, (2, plan.qubits))[[0, 0, 1]], [[0.1], [0.2], [0.2]]
    expected = whole.amplitudes(bits, parameters=angles)
    calls.clear()
    assert_close(plan.amplitudes(bits, parameters=angles, backend=backend), expected)
    assert len(calls) < 0.8 * len(set(calls)) * 3 * plan.slices


def test_the_slice_that_reaches_least_changes_most_often():
    contraction = contraction_of(capped(0)[1])
    diagram, cuts, costs = contraction.diagram, contraction.cuts, Options().costs()
    assert np.array_equal(with_slices_in_order(diagram, cuts, costs).labels, diagram.labels)
    assert share_when_kept(diagram, cuts, costs) < 0.9
