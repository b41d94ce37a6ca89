"""Fitting a plan to a cap by choosing its slices again, and by merging its largest tables in place."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

import gpurw
from gpurw.backends.cpu import runner
from gpurw.backends.registry import CPU
from gpurw.decomposition.cost import is_under_cap
from gpurw.decomposition.reslicing import Sliced, resliced
from gpurw.planning import slicing
from gpurw.planning.finding import rank_cap
from gpurw.planning.options import Options
from tests.backends.test_fusing import SMALL
from tests.support import assert_close, clifford_t, contraction_of, dense_graph_state

CIRCUIT = dense_graph_state(np.random.default_rng(0), 44)
BITS = np.random.default_rng(0).integers(0, 2, (3, 44))


@pytest.mark.parametrize("seed", range(3))
def test_a_trial_stays_under_the_cap_with_no_more_slices(seed):
    start = contraction_of(gpurw.plan(CIRCUIT, search_work=0.01, memory="100kB"))
    costs = Options().costs()._replace(rank_cap=float(start.cuts.width))
    trials = [resliced(Sliced(start.diagram, start.cuts), costs, 4 * seed + i) for i in range(4)]
    assert start.diagram.slices > 1 and any(trials)
    for diagram, cuts in filter(None, trials):
        assert diagram.slices <= start.diagram.slices and is_under_cap(cuts, costs)


def test_choosing_the_slices_again_saves_time_and_keeps_the_values(monkeypatch):
    seconds, choose_again = [], slicing._Slicer.resliced

    def recorded(self, first):
        self._options = replace(self._options, search_time=1.0)
        best = choose_again(self, first)
        seconds.extend(Sliced(made.diagram, made.cuts).seconds(Options().costs()) for made in (first, best))
        return best

    monkeypatch.setattr(slicing._Slicer, "resliced", recorded)
    plan = gpurw.plan(CIRCUIT, search_work=0.002, memory="100kB")
    assert seconds[1] < seconds[0] and plan.peak_bytes <= 100_000
    assert_close(plan.amplitudes(BITS), gpurw.plan(CIRCUIT, search_work=0.05).amplitudes(BITS))


def test_only_large_tables_on_the_cpu_are_counted_as_in_place():
    diagram = contraction_of(gpurw.plan(CIRCUIT, search_work=0)).diagram
    options, table = Options(backend=CPU, precision="single"), 8 << 30
    assert rank_cap(diagram, options, int(1.8 * table)) == (30, True)
    assert rank_cap(diagram, options, int(1.5 * table)) == (29, False)
    assert rank_cap(diagram, options, int(1.8 * table) >> 10) == (19, False)


def test_a_plan_that_counts_on_working_in_place_keeps_to_its_cap(monkeypatch):
    circuit, bits = clifford_t(np.random.default_rng(0), 20, 900), BITS[:2, :20]
    expected = gpurw.plan(circuit, search_work=0.1).amplitudes(bits)
    monkeypatch.setattr(runner, "SIZES", SMALL)
    cap = int(1.9 * (16 << 18))
    plan = gpurw.plan(circuit, search_work=0.1, memory=cap, backend="numpy")
    assert plan.width == 18 and plan.slices > 1 and plan.peak_bytes <= cap
    gpurw.amplitude(circuit, search_work=0.05, memory=cap, backend="numpy")  # Loading kernels is not the plan's memory.
    tracemalloc.start()
    values = plan.amplitudes(bits)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.1 * cap
    assert_close(values, expected)
