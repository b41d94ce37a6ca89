"""A search by the clock, on a clock that only the annealer's work moves, and one that repeats."""

import time

import numpy as np
import pytest
import stim
from qiskit.circuit.library import quantum_volume

import gpurw
from gpurw import _progress
from gpurw.decomposition import anneal, policies, search
from gpurw.decomposition.cuts import cuts_of
from gpurw.decomposition.local_checks import dissected_by_checks, local_checks
from gpurw.decomposition.tree import Skeleton
from gpurw.planning import slicing
from tests.support import assert_close, contraction_of, dense_graph_state

CIRCUIT = dense_graph_state(np.random.default_rng(0), 44)


class Clock:
    def __init__(self, monkeypatch, slowness):
        self.now, kernel = 0.0, anneal._anneal

        def timed(*given):
            self.now += slowness * given[-4] / anneal._WORK_A_SECOND + 1e-4
            return kernel(*given)

        monkeypatch.setattr(anneal, "_anneal", timed)
        for module in (anneal, search, slicing):
            monkeypatch.setattr(module, "time", self)

    def monotonic(self):
        return self.now


@pytest.mark.parametrize("slowness", [0.5, 5])
@pytest.mark.parametrize("memory", [None, "300kB"])
def test_the_search_and_the_slicing_keep_to_the_time_on_a_machine_of_any_speed(slowness, memory, monkeypatch):
    clock = Clock(monkeypatch, slowness)
    plan = gpurw.plan(CIRCUIT, search_time=0.4, threads=1, memory=memory)
    assert (0.25 if memory else 0.39) < clock.now < 0.44 and (plan.slices > 1) == bool(memory)
    assert_close(plan.amplitudes("0" * 44), gpurw.amplitude(CIRCUIT))


def test_search_work_repeats_on_any_machine(monkeypatch):
    trees = []
    for slowness, threads in ((1, 2), (7, 1)):
        Clock(monkeypatch, slowness)
        trees.append(contraction_of(gpurw.plan(CIRCUIT, search_work=0.3, threads=threads)).cuts.tree)
    assert (trees[0] == trees[1]).all()


def test_time_and_work_are_not_both_taken(cli):
    status, _, err = cli("plan", "examples/ghz.qasm", "--search-time", 1, "--search-work", 1)
    assert status == 2 and "not both" in err


def test_slicing_a_deep_circuit_is_given_up_at_once(monkeypatch):
    slices, candidates = [], slicing.slice_candidates
    monkeypatch.setattr(slicing, "slice_candidates", lambda *given: (slices.append(1), candidates(*given))[1])
    monkeypatch.setattr("gpurw._machine.free_memory", lambda: 1 << 20)
    plan = gpurw.plan(quantum_volume(20, 40, seed=0), search_work=0)
    assert len(slices) == plan.slices == 1 and plan.width >= 20


def test_a_bar_follows_the_clock_by_itself():
    with _progress.Progress("searching", True, seconds=1e-3) as progress:
        for _ in range(1000):
            time.sleep(0.01 * (not progress.done))
    assert progress.done == 1


def test_the_default_search_of_a_noisy_graph_goes_on_while_its_cost_falls_fast(monkeypatch):
    noise = {"after_clifford_depolarization": 1e-3, "before_measure_flip_probability": 1e-3}
    text = str(stim.Circuit.generated("surface_code:rotated_memory_x", distance=5, rounds=2, **noise))
    text = text.replace("TICK", "T 1\nTICK", 1)

    def cost(**options):
        return gpurw.plan_logical_error(text, evaluations=1, **options).log2_multiplications

    default = cost()
    assert default < cost(search_work=1) + 1.5
    monkeypatch.setattr(policies, "_descents", lambda *_: None)
    assert default < cost() - 1


@pytest.mark.parametrize(("make", "most"), [(gpurw.plan_detectors, 2), (gpurw.plan_logical_error, 16)])
def test_descents_that_gain_nothing_end_however_many_evaluations_are_to_come(make, most, monkeypatch):
    lengths, descend = [], policies._descend

    def counted(own, *arguments):
        began = own.spent
        descend(own, *arguments)
        lengths.append(own.spent - began)

    monkeypatch.setattr(policies, "_descend", counted)
    noise = {"after_clifford_depolarization": 1e-3, "before_measure_flip_probability": 1e-3}
    make(stim.Circuit.generated("surface_code:rotated_memory_x", distance=3, rounds=2, **noise), evaluations=10**6)
    assert 0 < np.count_nonzero(lengths) <= most


def test_a_faults_stabilisers_are_local_and_give_a_tree():
    text = str(
        stim.Circuit.generated(
            "surface_code:rotated_memory_x", distance=3, rounds=4, after_clifford_depolarization=1e-3
        )
    )
    skeleton = Skeleton.of(contraction_of(gpurw.plan_logical_error(text, search_work=0)).diagram)
    checks = local_checks(skeleton)
    assert np.median(list(map(len, checks))) <= 4 and sum(map(len, checks)) < len(skeleton.neighbours)
    assert len(np.unique(np.concatenate(checks))) == skeleton.leaves
    pytest.importorskip("pymetis")
    tree = dissected_by_checks(checks, np.random.default_rng(0))
    assert sorted(tree.ravel()) == list(range(2 * skeleton.leaves - 2)) and cuts_of(skeleton, tree).width < 18
