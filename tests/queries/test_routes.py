"""Shots by a tour, on each engine and in slices, and the choice between a tour and a sweep."""

import json
import logging
import shutil

import numpy as np
import pytest

import gpurw
from gpurw.backends.cpu import runner, speed
from gpurw.backends.cpu import shots as host
from gpurw.decomposition import tours
from gpurw.decomposition.cost import Costs
from gpurw.decomposition.leaf_orders import is_allowed
from gpurw.planning import shots as planning
from gpurw.program.steps import Product
from tests.backends.test_fusing import SMALL
from tests.densities import random_dynamic, record_probabilities
from tests.queries.test_every_plan import STORED
from tests.queries.test_sample_plan import SHOTS, memory, p_value, p_value_of_stim
from tests.support import clifford_t, dense_graph_state, state


def wide_circuit(seed, qubits=12, gates=420):
    return clifford_t(np.random.default_rng(seed), qubits, gates)


def with_a_sweep_of_the_same_order(plan):
    """The draws depend on the order alone, so that plan gives the same shots by other code."""
    swept = planning.PlannedShots(
        plan._circuit, plan._outputs, plan._options, None, 1, known=planning.KnownRoute(plan._plan.order, None)
    )
    assert swept.tree is None and plan._plan.tree is not None
    return gpurw.SamplePlan(plan._circuit, plan._outputs, [], swept, plan._options)


@pytest.mark.parametrize("seed", range(12))
def test_random_circuits_with_noise_feedback_and_resets(by_tours, seed):
    assert p_value_of_stim(seed) > 1e-4


@pytest.mark.parametrize("seed", range(5))
def test_conditions_and_channels(by_tours, seed):
    circuit = random_dynamic(
        np.random.default_rng(seed),
    )
    samples = gpurw.plan_samples(circuit, search_work=0.002).sample(20_000, seed=seed)
    assert p_value(record_probabilities(circuit), samples) > 1e-4


@pytest.mark.parametrize("seed", range(3))
def test_a_wide_unitary_circuit(by_tours, seed):
    circuit = wide_circuit(seed, 9)
    plan = gpurw.plan_samples(circuit, search_work=0.02, precision="single" if seed else "double")
    assert plan.width > 4 and is_allowed(plan._plan.model, plan._plan.order)
    assert p_value(abs(state(circuit)) ** 2, plan.sample(SHOTS // 2, seed=seed)) > 1e-4


@pytest.mark.parametrize("seed", range(4))
def test_every_engine_gives_the_shots_of_a_sweep(by_tours, seed, monkeypatch, caplog):
    """With free frame changes and short sums, so that small tables take every kind of step."""
    monkeypatch.setattr(tours, "_LONGEST_SUM", 2)
    monkeypatch.setitem(speed.COSTS, "double", Costs(9.0, 1.0, 0.0, 0.1, 0.0, 0.0, 0.0))
    monkeypatch.setattr(runner, "SIZES", SMALL)
    plan = gpurw.plan_samples(wide_circuit(seed), search_work=0.02, seed=seed)
    expected = with_a_sweep_of_the_same_order(plan).sample(600, seed=1)
    with caplog.at_level(logging.INFO, "gpurw"):
        assert np.array_equal(plan.sample(50_000 >> plan.width - 6, seed=1)[:600], expected[: 50_000 >> plan.width - 6])
        monkeypatch.setattr(host, "WIDEST_IN_LANES", 0)
        for shots, threads in ((600, 2), (3, 2), (37, 1)):
            assert np.array_equal(plan.sample(shots, seed=1, threads=threads), expected[:shots])
    assert "a tour in lanes" in caplog.text and "a tour on whole tables" in caplog.text
    steps = [step for each in plan._plan.route._lowered.values() for step in each.program.steps]
    assert any(isinstance(step, Product) for step in steps)


def test_the_comparison_fails_when_a_merge_loses_its_signs(by_tours, monkeypatch):
    def without_signs(self, merge):
        return right(self, merge._replace(across=[0] * len(merge.across)))

    right = tours._Merging._add
    monkeypatch.setattr(tours._Merging, "_add", without_signs)
    plan = gpurw.plan_samples(wide_circuit(0, 6, 200), search_work=0)
    assert not np.array_equal(plan.sample(99, seed=1), with_a_sweep_of_the_same_order(plan).sample(99, seed=1))


def test_a_route_that_does_not_fit_is_sliced_and_gives_the_same_shots(caplog):
    plan = gpurw.plan_samples(
        dense_graph_state(
            np.random.default_rng(0),
            32,
        ),
        search_work=0.02,
    )
    cap = 16 << plan.width + 1
    with caplog.at_level(logging.INFO, "gpurw"):
        assert np.array_equal(plan.sample(20, seed=0, memory=cap), plan.sample(20, seed=0))
    assert "slices, which take" in caplog.text and plan.fitted(memory=cap).peak_bytes <= cap < plan.peak_bytes


def test_a_tour_is_taken_where_it_is_quicker_and_is_kept_in_a_file(tmp_path, monkeypatch):
    assert gpurw.plan_samples(memory())._plan.tree is None
    plan = gpurw.plan_samples(wide_circuit(0, 14, 600), search_work=0.2)
    assert plan._plan.tree is not None
    assert plan.log2_multiplications < with_a_sweep_of_the_same_order(plan).log2_multiplications - 1
    plan.save(tmp_path / "a.plan")
    monkeypatch.delattr(planning, "find_route")
    loaded = gpurw.load_plan(tmp_path / "a.plan")
    assert json.dumps(loaded.to_dict()) == json.dumps(plan.to_dict()) and loaded.plot().axes
    assert np.array_equal(loaded.sample(99, seed=0), plan.sample(99, seed=0))


@pytest.mark.parametrize("route", ["sweep", "tour"])
def test_plans_and_counts_of_format_3_still_open(route, tmp_path, monkeypatch):
    """Never regenerate these files: they stand for what users have stored."""
    monkeypatch.delattr(planning, "find_route")
    plan, path = (
        gpurw.load_plan(STORED / f"format-3-{route}.plan"),
        shutil.copy(STORED / "format-3-count.checkpoint", tmp_path),
    )
    assert (plan._plan.tree is not None) == (route == "tour")
    accepted, rate = (
        plan.count(SHOTS, seed=1, checkpoint=path).accepted,
        gpurw.logical_error(memory(rounds=2), postselect=[0]).acceptance,
    )
    assert abs(accepted - SHOTS * rate) < 4 * np.sqrt(SHOTS * rate * (1 - rate))
