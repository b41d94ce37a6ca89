"""Shots by a sweep, against exact distributions and against Stim."""

import json
import warnings

import numpy as np
import pytest
import stim
from scipy.stats import chi2

import gpurw
from gpurw.backends.shot_engine import ShotEngine
from gpurw.decomposition import leaf_orders
from gpurw.diagram.circuit import Parity
from gpurw.diagram.shot_model import shot_model
from gpurw.inputs.load import load_circuit
from gpurw.planning import shots as planning
from gpurw.program.sweep import WIDTH, lower_sweep, reversals_of
from gpurw.running import shots as running
from tests.densities import random_dynamic, record_probabilities
from tests.inputs.stim.test_circuits import CASES, UNITARY
from tests.support import all_bits, clifford_t, dense_graph_state, random_circuit, state

SHOTS = 100_000


def memory(distance=3, rounds=3, angle=0.03, basis="z"):
    """A surface code with faults, and an over-rotation in place of its depolarising noise."""
    noise = {"after_clifford_depolarization": 0.125, "before_measure_flip_probability": 0.01}
    text = str(
        stim.Circuit.generated(f"surface_code:rotated_memory_{basis}", distance=distance, rounds=rounds, **noise)
    )
    return text.replace("DEPOLARIZE1(0.125)", f"R_X({angle})").replace("DEPOLARIZE2(0.125)", f"R_Z({angle})")


def p_value(probabilities, samples):
    """Of a chi-square test, in which the rare outcomes are one."""
    counts = np.bincount(samples @ (1 << np.arange(samples.shape[1]))[::-1], minlength=len(probabilities))
    if counts[probabilities < 1e-14].any():
        return 0.0
    expected = probabilities * len(samples)
    rare = expected < 10
    counts, expected = np.append(counts[~rare], counts[rare].sum()), np.append(expected[~rare], expected[rare].sum())
    return chi2.sf(((counts - expected) ** 2 / np.maximum(expected, 10)).sum(), len(counts) - 1)


def random_stim(rng, qubits=4, steps=40):
    lines, records = [], 0
    for _ in range(steps):
        (a, b), (p, q), angle = rng.permutation(qubits)[:2], rng.choice(list("XYZ"), 2), rng.uniform(-1, 1)
        lines.append(rng.choice([
            f"H {a}", f"S {a}", f"CX {a} {b}", f"CZ {a} {b}", f"SQRT_X {a}", f"T {a}", f"T_DAG {a}", f"{p} {a}",
            f"R_{p}({angle}) {a}", f"R_{p}({angle}) {a}", f"R_PAULI({angle}) {p}{a}*{q}{b}", f"{p}_ERROR(0.1) {a}",
            f"DEPOLARIZE2(0.1) {a} {b}", f"R{p} {a}", f"C{p} rec[-1] {a}" if records else f"H {a}",
            *([f"M{p}(0.05) {a}", f"MPP {p}{a}*!{q}{b}"] if records < 3 else []),
        ]))  # fmt: skip
        records += lines[-1].startswith("M")
    return "\n".join([*lines, "M " + " ".join(map(str, range(qubits)))])


def p_value_of_stim(seed, **options):
    text = random_stim(np.random.default_rng(seed))
    samples = gpurw.plan_samples(text, search_work=0.002, seed=seed).sample(SHOTS, seed=seed, **options)
    return p_value(gpurw.probability(text, all_bits(samples.shape[1]), **options), samples)


@pytest.mark.parametrize("seed", range(40))
def test_random_circuits_with_noise_feedback_and_resets(seed):
    assert p_value_of_stim(seed, noise_scale=[1, 0, 3][seed % 3]) > 1e-4


def test_the_test_fails_when_a_moves_sign_is_dropped(monkeypatch):
    def without_reversals(model, order):
        return reversals_of(model._replace(blockers=[0] * len(order)), order)

    monkeypatch.setattr(planning, "reversals_of", without_reversals)
    assert sum(p_value_of_stim(seed) < 1e-9 for seed in range(10)) >= 3


@pytest.mark.parametrize("seed", range(15))
def test_conditions_and_channels(seed):
    circuit = random_dynamic(np.random.default_rng(seed))
    samples = gpurw.plan_samples(circuit, search_work=0.002).sample(20_000, seed=seed)
    assert p_value(record_probabilities(circuit), samples) > 1e-4


@pytest.mark.parametrize("seed", range(12))
def test_unitary_circuits_with_parameters_in_both_precisions(seed):
    rng = np.random.default_rng(seed)
    circuit = random_circuit(rng, 6, 40, 2) if seed % 2 else clifford_t(rng, 7, 150)
    plan = gpurw.plan_samples(circuit, search_work=0.002, precision="single" if seed % 3 == 0 else "double")
    for values in rng.uniform(-3, 3, (2, circuit.num_parameters)):
        samples = plan.sample(SHOTS, seed=seed, parameters=values)
        assert p_value(abs(state(circuit, values)) ** 2, samples) > 1e-4


def test_an_initial_state():
    text = "CX 0 1\nT 1\nH 0 1\nM 0 1"
    samples = gpurw.plan_samples(text, initial_state="Tr").sample(SHOTS, seed=0)
    assert p_value(gpurw.probability(text, all_bits(2), initial_state="Tr"), samples) > 1e-4


@pytest.mark.parametrize("case", [*CASES, *(f"{name} 0 1" for name in UNITARY)])
def test_stims_gates_agree_with_stims_sampler(case):
    circuit = stim.Circuit(f"H 3 4 5\nCX 3 0 4 1 5 2\n{case}\nCX 3 0 4 1 5 2\nH 3 4 5\nM 0 1 2 3 4 5")
    both = gpurw.plan_samples(circuit).sample(SHOTS, seed=0), circuit.compile_sampler(seed=0).sample(SHOTS)
    ours, theirs = (np.bincount(each @ (1 << np.arange(each.shape[1])), minlength=1 << each.shape[1]) for each in both)
    assert (abs(ours - theirs) <= 5 * np.sqrt(ours + theirs)).all()


def test_events_are_those_of_the_records_with_stims_shapes_and_packing():
    circuit = gpurw.twirled(memory().replace("TICK", "X 1 3\nTICK", 1))
    plan = gpurw.plan_samples(circuit)
    records, converter = plan.sample(1001, seed=1), circuit.compile_m2d_converter()
    for packed in (False, True):
        expected = converter.convert(measurements=records, separate_observables=True, bit_pack_result=packed)
        for ours, theirs in zip(plan.detect(1001, seed=1, bit_packed=packed), expected, strict=True):
            assert ours.dtype == theirs.dtype and np.array_equal(ours, theirs) and ours.any()
    assert [each.shape for each in plan.detect(0)] == [(0, 24), (0, 1)]


@pytest.mark.parametrize("basis", "xz")
def test_postselection_gives_the_quiet_shots_and_the_exact_rates(basis):
    text, chosen = memory(basis=basis, rounds=2, angle=0.05), [0, 3, 4, 5, 9]
    plan = gpurw.plan_samples(text, postselect=chosen)
    events, flips = plan.detect(SHOTS, seed=2, postselect=[])
    for postselect, quiet in ((None, ~events[:, chosen].any(axis=1)), ("all", ~events.any(axis=1))):
        assert np.array_equal(plan.detect(SHOTS, seed=2, postselect=postselect)[0], events[quiet])
        count = plan.count(SHOTS, seed=2, postselect=postselect)
        assert count == (SHOTS, quiet.sum(), flips[quiet].sum())
        exact = gpurw.logical_error(text, postselect=None if postselect else chosen)
        rates = exact.acceptance * np.array([1, exact.logical_error])
        assert (abs(count[1:] - SHOTS * rates) < 4 * np.sqrt(SHOTS * rates) + 1).all()


def test_a_long_memory_keeps_its_rates_and_a_constant_cost_for_each_round():
    short, long = (gpurw.plan_samples(memory(rounds=rounds), search_work=0) for rounds in (12, 60))
    first, second = (plan.detect(20_000, seed=0)[0] for plan in (short, long))
    assert second[:, -28:-4].mean() == pytest.approx(first[:, -28:-4].mean(), rel=0.03)
    assert long.predicted_seconds < 6 * short.predicted_seconds


def test_a_seed_gives_the_same_shots_however_they_are_divided(monkeypatch):
    plan = gpurw.plan_samples(memory(), postselect=[1, 2])
    expected = plan.sample(3000, seed=5, threads=1)
    assert not np.array_equal(plan.sample(3000, seed=6)[:100], expected[:100])
    fewer = plan.sample(777, seed=5)
    assert np.array_equal(fewer, expected[: len(fewer)])
    for size in (8, 200, 1024):
        monkeypatch.setattr(running, "_piece_size", lambda *_, size=size: size)
        assert np.array_equal(plan.sample(3000, seed=5, threads=3), expected)


@pytest.mark.slow
def test_a_cluster_gives_the_same_shots():
    distributed, plan = pytest.importorskip("distributed"), gpurw.plan_samples(memory())
    with distributed.Client(processes=False, n_workers=2, dashboard_address=None) as client:
        with distributed.get_task_stream(client) as stream:
            assert np.array_equal(plan.sample(20_000, seed=1, client=client), plan.sample(20_000, seed=1))
        assert len(stream.data) > 1


@pytest.mark.parametrize("seed", [3, None])
def test_an_interrupted_count_resumes(seed, tmp_path, monkeypatch):
    plan, path = gpurw.plan_samples(memory(), postselect=[0], threads=1), tmp_path / "c"
    drawn, draw = [], ShotEngine.draw

    def draw_or_stop(*arguments):
        drawn.append(arguments)
        if len(drawn) == 40:
            raise KeyboardInterrupt
        return draw(*arguments)

    monkeypatch.setattr(running, "_piece_size", lambda *_: 512)
    monkeypatch.setattr(ShotEngine, "draw", draw_or_stop)
    with pytest.raises(KeyboardInterrupt):
        plan.count(30_000, seed=seed, checkpoint=path)
    count = plan.count(30_000, seed=seed, checkpoint=path)
    assert drawn[40][-2] == 32 * 512 and count[1:] == draw(*drawn[0][:3], 0, 30_000)[:2]
    data = path.read_bytes()
    for shots, changes in ((30_000, {"noise_scale": 2}), (30_000, {"seed": 4}), (10, {})):
        with pytest.raises(gpurw.StorageError, match="left as it is"):
            plan.count(shots, **{"seed": seed, **changes}, checkpoint=path)
    assert path.read_bytes() == data
    path.write_bytes(data.replace(b" 30000 ", b" 20000 "))
    with pytest.raises(gpurw.StorageError, match="damaged"):
        plan.count(30_000, seed=seed, checkpoint=path)


@pytest.mark.parametrize("ending", [b"\r\n", b"", b" \n\n"])
def test_a_counts_checkpoint_opens_with_any_line_ending(ending, tmp_path):
    plan, path = gpurw.plan_samples(memory(), postselect=[0]), tmp_path / "c"
    count = plan.count(3000, checkpoint=path)
    path.write_bytes(path.read_bytes().rstrip() + ending)
    assert plan.count(3000, checkpoint=path) == count


def test_figures_and_files(tmp_path, monkeypatch):
    plan = gpurw.plan_samples(memory(), postselect="all")
    assert json.loads(json.dumps(plan.to_dict()))["width"] == plan.width > 0 and "detectors        24" in repr(plan)
    assert plan.plot().axes[0].get_ylabel() == "rank of the cut"
    plan.save(tmp_path / "a.plan")
    monkeypatch.delattr(planning, "find_route")
    loaded = gpurw.load_plan(tmp_path / "a.plan")
    assert loaded.to_dict() == plan.to_dict() and np.array_equal(loaded.sample(999, seed=0), plan.sample(999, seed=0))


def test_the_search_narrows_a_sweep_by_going_across_space_and_counts_its_terms_rightly():
    circuit = load_circuit(memory(5, 2).replace("R_X(0.03)", "I"))
    model, terms = shot_model(circuit, [Parity((wire,)) for wire in range(circuit.wires)]), []
    order = leaf_orders.searched_order(
        circuit,
        model,
        0,
        lambda _, found: terms.append(found) or len(terms) < 12,
        lambda f, runs: [f(*r) for r in runs],
    )
    widths = lower_sweep(model, order).steps[:, WIDTH]
    assert leaf_orders.is_allowed(model, order) and terms[-1] == 2 * np.exp2(widths).sum()
    assert widths.max() < lower_sweep(model, range(len(order))).width - 2


def test_bad_requests_and_plans_that_are_too_wide():
    plan = gpurw.plan_samples(memory())
    for shots, options, message in (
        (-1, {}, "shots"), (1.5, {}, "shots"), (10**18, {}, "shots"), (1, {"postselect": [24]}, "no detector 24"),
        (1, {"postselect": "some"}, "postselect"), (1, {"noise_scale": -1}, "noise scale"), (1, {"seed": -1}, "seed"),
    ):  # fmt: skip
        for method in (plan.sample, plan.detect, plan.count, plan.stream):
            with pytest.raises(gpurw.InputError, match=message):
                method(shots, **options)
    with (
        pytest.raises(gpurw.MemoryLimitError, match="use `stream` or `count`"),
        warnings.catch_warnings(action="ignore"),
    ):
        plan.detect(10**13)
    wide = gpurw.plan_samples(dense_graph_state(np.random.default_rng(0), 120), search_work=0)
    with pytest.raises(gpurw.MemoryLimitError, match=f"width {wide.width}"):
        wide.stream(1)
    with pytest.raises(gpurw.MemoryLimitError, match=f"width {plan.width}"):
        plan.fitted(memory=1000)


def test_a_detector_is_inverted_only_if_it_is_1_for_certain_without_faults():
    text = "H 0\nT 0 0 0 0\nH 0\nR_X(0.99) 1\nX 2\nM 0 1 !2\n" + "\n".join(f"DETECTOR rec[-{k}]" for k in (3, 2, 1))
    assert gpurw.plan_samples(text).detect(1000, seed=0)[0].mean(axis=0).round(2).tolist() == [0, 1, 0]
    assert gpurw.probability(text, detectors="010") > 0.99
