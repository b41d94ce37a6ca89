"""Cuts against plain Gaussian elimination, the paper's heuristics and bounds, and the search."""

from unittest import mock

import numba
import numpy as np
import pytest
from qiskit import QuantumCircuit

import gpurw
from gpurw.backends.registry import CPU
from gpurw.decomposition import anneal as annealing
from gpurw.decomposition import bisection, greedy
from gpurw.decomposition.anneal import anneal
from gpurw.decomposition.cost import counted_times, seconds
from gpurw.decomposition.cuts import cuts_of
from gpurw.decomposition.dissection import dissected
from gpurw.decomposition.policies import TOURNAMENTS
from gpurw.decomposition.recombine import recombined
from gpurw.decomposition.search import Effort, Search
from gpurw.decomposition.tree import Skeleton, leaf_sets, linear_tree
from gpurw.decomposition.wide import anneal_wide
from gpurw.diagram import gflow
from gpurw.diagram.build import to_diagram, to_operator_diagram
from gpurw.diagram.diagram import freeze, with_outputs
from gpurw.gf2.linear import Span, low_mask, set_bits
from gpurw.inputs.load import load
from gpurw.planning.options import Options
from tests.support import (
    assert_close,
    clifford_t,
    contraction_of,
    dense_graph_state,
    random_circuit,
    random_diagram,
    random_graph,
    random_tree,
    state,
)

STRATEGIES = ["auto", "rw-flow", "rw-greedy-linear", "rw-greedy-b2t"]


def cut_rows(skeleton, inside):
    rows = (skeleton.neighbours[skeleton.starts[v] : skeleton.starts[v + 1]].tolist() for v in set_bits(inside))
    return [sum(1 << other for other in row) & ~inside for row in rows]


def cut_rank(skeleton, inside):
    return len(Span(cut_rows(skeleton, inside)))


def pivot_columns(skeleton, inside):
    """The columns that are independent of those to their left."""
    rows = cut_rows(skeleton, inside)
    ranks = [len(Span(row & low_mask(columns) for row in rows)) for columns in range(skeleton.leaves + 1)]
    return [column for column in range(skeleton.leaves) if ranks[column + 1] > ranks[column]]


@pytest.mark.parametrize("seed", range(12))
def test_ranks_match_gaussian_elimination(seed):
    rng = np.random.default_rng(seed)
    skeleton = Skeleton.of(random_diagram(rng, [12, 40, 150][seed % 3], [0.05, 0.5][seed % 2], opened=seed % 4))
    cuts = cuts_of(skeleton, random_tree(rng, skeleton.leaves))
    assert cuts.ranks.tolist() == [cut_rank(skeleton, inside) for inside in leaf_sets(cuts.tree)]


@pytest.mark.parametrize("seed", range(8))
def test_greedy_linear_is_the_papers(seed):
    skeleton = Skeleton.of(random_diagram(np.random.default_rng(seed), 16, [0.1, 0.5][seed % 2]))
    inside, order = 0, []
    for _ in range(16):
        candidates = pivot_columns(skeleton, inside) or set_bits(low_mask(16) & ~inside)[:1]
        order.append(min(candidates, key=lambda vertex: cut_rank(skeleton, inside | 1 << vertex)))
        inside |= 1 << order[-1]
    tree = greedy.greedy_linear(skeleton, np.arange(16))
    assert [tree[0, 0], *tree[:, 1]] == order


@pytest.mark.parametrize("seed", range(8))
def test_greedy_bottom_to_top_always_takes_a_least_valid_pair(seed):
    skeleton = Skeleton.of(random_diagram(np.random.default_rng(seed), 16, [0.1, 0.5][seed % 2]))
    tree = greedy.greedy_bottom_to_top(skeleton, np.arange(16))
    sets = leaf_sets(tree)
    roots = set(sets[:16])
    for left, right in tree.tolist():
        pivots = {root: sum(1 << column for column in pivot_columns(skeleton, root)) for root in roots}
        valid = {a | b: cut_rank(skeleton, a | b) for a in roots for b in roots if a & pivots[b]}
        assert not valid or valid[sets[left] | sets[right]] == min(valid.values())
        roots = roots - {sets[left], sets[right]} | {sets[left] | sets[right]}
    assert roots == {low_mask(16)}


@pytest.mark.parametrize("seed", range(15))
@pytest.mark.parametrize("strategy", STRATEGIES)
def test_whole_circuits_under_every_strategy(seed, strategy):
    rng = np.random.default_rng(seed)
    qubits = 1 + seed % 7
    circuit = random_circuit(rng, qubits, 40) if seed % 2 else clifford_t(rng, qubits, 150)
    expected = state(circuit)
    index = abs(expected).argmax()
    assert_close(gpurw.amplitude(circuit, format(index, f"0{qubits}b"), strategy=strategy), expected[index])
    assert_close(gpurw.plan(circuit, strategy=strategy, evaluations=1).amplitudes("*" * qubits), expected)


@pytest.mark.parametrize("seed", range(12))
def test_rw_flow_has_width_at_most_the_qubits(seed):
    rng = np.random.default_rng(seed)
    qubits = 2 + seed
    circuit = clifford_t(rng, qubits, 60 * qubits) if seed % 2 else random_circuit(rng, qubits, 20 * qubits, 2)
    plan = gpurw.plan(circuit, strategy="rw-flow")
    assert plan.vertices > 2 * qubits and plan.width <= qubits


def test_the_gflow_meets_all_three_planes():
    diagram = to_operator_diagram(load(clifford_t(np.random.default_rng(0), 5, 300)))
    assert set(gflow.planes(diagram)) == {"XY", "XZ", "YZ"}


@pytest.mark.parametrize("t_count", [0, 1, 2, 7, 16, 25])
def test_auto_has_width_at_most_half_the_t_count(t_count):
    rng, circuit = np.random.default_rng(t_count), QuantumCircuit(30)
    for layer in range(t_count + 1):
        for _ in range(40):
            first, second = rng.choice(30, 2, replace=False).tolist()
            circuit.h(first)
            circuit.s(second)
            circuit.cx(first, second)
        if layer < t_count:
            circuit.t(int(rng.integers(30)))
    assert gpurw.plan(circuit, evaluations=1).width <= t_count // 2


@pytest.mark.parametrize("seed", range(4))
def test_annealing_keeps_a_tree_and_lowers_its_cost(seed):
    rng, costs = np.random.default_rng(seed), Options().costs()
    skeleton = Skeleton.of(random_diagram(rng, 60, 0.06, opened=seed))
    start = cuts_of(skeleton, random_tree(rng, 60))
    tree = anneal(start, costs, 0.02, (2.0, 12.0), seed)
    assert sorted(tree.ravel()) == list(range(118)) and (tree.max(axis=1) < np.arange(60, 119)).all()
    assert seconds(cuts_of(skeleton, tree), costs) < seconds(start, costs) / 20


def test_one_seed_gives_one_plan_on_any_number_of_threads(tmp_path):
    circuit, saved = dense_graph_state(np.random.default_rng(0), 40), []
    for seed, threads in ((1, 1), (1, 3), (2, 1)):
        gpurw.plan(circuit, seed=seed, threads=threads, search_work=0.05).save(tmp_path / "p")
        saved.append((tmp_path / "p").read_bytes())
    assert saved[0] == saved[1] != saved[2]


def test_the_qubits_numbering_does_not_matter():
    rng, widths = np.random.default_rng(0), []
    for order in (np.arange(300), rng.permutation(300)):
        circuit = QuantumCircuit(300)
        for layer in range(6):
            circuit.rx(0.3 + layer, range(300))
            circuit.cz(order[layer % 2 : -1 : 2].tolist(), order[layer % 2 + 1 :: 2].tolist())
        widths.append(gpurw.plan(circuit, search_work=0).width)
    assert max(widths) <= 5


@pytest.mark.parametrize("seed", range(8))
def test_a_dissection_is_a_tree_over_all_leaves(seed):
    rng = np.random.default_rng(seed)
    graph = contraction_of(gpurw.plan(random_circuit(rng, 1 + seed, 12 * seed), search_work=0)).diagram
    skeleton = Skeleton.of(with_outputs(graph, {}, [0] * (seed % 2)))
    tree = dissected(skeleton, rng)
    assert sorted(tree.ravel()) == list(range(2 * skeleton.leaves - 2))
    assert (tree.max(axis=1) < skeleton.leaves + np.arange(len(tree))).all()


def test_a_dissection_of_a_grid_is_narrow():
    side, rng = 12, np.random.default_rng(0)
    at = rng.permutation(side * side).reshape(side, side)
    circuit = QuantumCircuit(side * side)
    circuit.h(circuit.qubits)
    for lines in (at, at.T):
        circuit.cz(lines[:, 1:].ravel().tolist(), lines[:, :-1].ravel().tolist())
    circuit.t(circuit.qubits)
    circuit.h(circuit.qubits)
    skeleton = Skeleton.of(to_diagram(load(circuit)))
    assert cuts_of(skeleton, dissected(skeleton, rng)).width <= 2 * side
    assert cuts_of(skeleton, linear_tree(np.arange(skeleton.leaves))).width > 4 * side


def test_recombining_takes_the_better_half_of_each_tree():
    first = np.array([[0, 1], [6, 2], [3, 4], [8, 5], [7, 9]])
    second = np.array([[4, 5], [3, 6], [1, 2], [0, 8], [7, 9]])
    mixed = recombined([first, second], [np.array([1.0, 1, 9, 9, 1]), np.array([2.0, 2, 1, 5, 1])])
    assert set(leaf_sets(mixed)[6:]) == {0b11, 0b111, 0b110000, 0b111000, 0b111111}


@pytest.mark.parametrize("by_clock", [False, True])
def test_recombined_runs_beat_each_of_them(by_clock):
    skeleton, costs = (
        Skeleton.of(to_diagram(load(random_circuit(np.random.default_rng(0), 6, 3000)))),
        CPU.costs("double"),
    )
    start = cuts_of(skeleton, linear_tree(np.argsort(skeleton.labels)))
    runs = [cuts_of(skeleton, anneal(start, costs, 0.01, (4.0, 12.0), seed, by_clock)) for seed in range(6)]
    mixed = cuts_of(skeleton, recombined([run.tree for run in runs], [counted_times(run, costs) for run in runs]))
    least = min(seconds(run, costs) for run in runs)
    assert seconds(mixed, costs) <= least * (1 + 1e-12) and (by_clock or seconds(mixed, costs) < least)


@pytest.mark.parametrize("seed", range(6))
def test_a_bisection_knows_what_each_move_does_to_a_rank(seed):
    rng = np.random.default_rng(seed)
    skeleton = Skeleton.of(random_diagram(rng, 70, (0.03, 0.1, 0.5)[seed % 3], opened=seed % 2))
    side, inside = bisection._empty_side(np.ascontiguousarray(bisection._vectors(skeleton).reshape(140, -1).T)), 0
    for vertex in rng.integers(70, size=200).tolist():
        change = cut_rank(skeleton, inside ^ 1 << vertex) - cut_rank(skeleton, inside)
        assert moved(side, vertex, bool(inside >> vertex & 1)) == change
        inside ^= 1 << vertex


@numba.njit
def moved(side, vertex, is_inside):
    if is_inside:
        change = 1 - bisection._loss(side, vertex)
        bisection._leave(side, vertex)
    else:
        change = bisection._gain(side, vertex) - 1
        bisection._join(side, vertex)
    return change


def two_dense_halves(rng, vertices):
    """With no edge between them, and their labels mixed."""
    graph, is_first = random_graph(rng, vertices, 0), rng.permutation(vertices) % 2
    for first, second in np.argwhere(np.triu(rng.random((vertices, vertices)) < 0.1, 1)).tolist():
        if is_first[first] == is_first[second]:
            graph.toggle_edge(first, second)
    return freeze(graph)


def test_bisection_finds_a_hidden_split():
    rng = np.random.default_rng(0)
    skeleton, order = Skeleton.of(two_dense_halves(rng, 80)), np.arange(80)
    found = min(cuts_of(skeleton, bisection.bisected(skeleton, order, rng)).width for _ in range(3))
    assert found <= 13 and cuts_of(skeleton, linear_tree(order)).width >= 26


def test_a_start_too_wide_to_rotate_is_narrowed():
    diagram = two_dense_halves(np.random.default_rng(0), 170)
    search = Search(diagram, {}, CPU.costs("double"), Effort(seconds=1.0))
    search.offer(linear_tree(np.arange(170)))
    assert search.best.width > 62
    TOURNAMENTS.improve(search)
    assert search.best.width < 32


def test_slow_rotations_narrow_a_wide_tree_and_stop_once_the_quick_ones_can_go_on():
    skeleton = Skeleton.of(two_dense_halves(np.random.default_rng(0), 170))
    start = cuts_of(skeleton, linear_tree(np.arange(170)))
    tree, taken = anneal_wide(skeleton, start, 5.0, 1)
    assert start.width > 62 and cuts_of(skeleton, tree).width <= 58 and taken < 5.0
    assert sorted(tree.ravel()) == list(range(2 * 170 - 2))
    assert np.array_equal(tree, anneal_wide(skeleton, start, 5.0, 1)[0])


def test_a_search_that_stays_too_wide_gains_from_slow_rotations(monkeypatch):
    def searched_wide():
        search = Search(diagram, {}, CPU.costs("double"), Effort(seconds=0.5))
        search.offer(linear_tree(np.arange(260)))
        TOURNAMENTS.improve(search)
        assert search.best.width >= 62 and search.spent <= 0.5
        return search.best.log2_multiplications()

    diagram = freeze(random_graph(np.random.default_rng(0), 260, 0.04))
    monkeypatch.setattr(Search, "fresh_starts", lambda *_: [])
    rotated = searched_wide()
    monkeypatch.setattr("gpurw.decomposition.search.least_wide_seconds", lambda _: np.inf)
    assert rotated < searched_wide() - 1


def searched(diagram, seed):
    search = Search(diagram, {}, CPU.costs("double"), Effort(seed, seconds=0.7, evaluations=100))
    TOURNAMENTS.start(search)
    TOURNAMENTS.improve(search)
    return search.best.log2_multiplications(), np.log2(search.predicted())


def test_a_tournament_saves_multiplications_and_loses_no_time(monkeypatch):
    diagram = to_diagram(load(clifford_t(np.random.default_rng(0), 20, 1000)), dict.fromkeys(range(20), 0))
    dearer = np.mean([searched(diagram, seed) for seed in range(3)], axis=0)
    monkeypatch.setattr("gpurw.decomposition.search.DEARER", 1.0)
    plain = np.mean([searched(diagram, seed) for seed in range(3)], axis=0)
    assert dearer[0] < plain[0] - 0.5 and dearer[1] < plain[1] + np.log2(1.1)


def test_the_quickest_tree_wins_if_saving_multiplications_costs_too_much_time(monkeypatch):
    diagram = to_diagram(load(clifford_t(np.random.default_rng(0), 20, 1000)), dict.fromkeys(range(20), 0))
    monkeypatch.setattr("gpurw.decomposition.search.DEARER", 1e4)
    guarded = searched(diagram, 0)[1]
    monkeypatch.setattr("gpurw.decomposition.search._MOST_SLOWER", np.inf)
    assert guarded < searched(diagram, 0)[1] - np.log2(1.1)


@pytest.mark.parametrize("seed", range(6))
def test_leaps_that_are_taken_back_leave_every_time_right(seed):
    rng = np.random.default_rng(seed)
    skeleton, costs, kept = Skeleton.of(random_diagram(rng, 60, 0.06, opened=seed % 3)), CPU.costs("double"), []
    cuts, run = cuts_of(skeleton, random_tree(rng, 60)), annealing._anneal
    with mock.patch.object(annealing, "_anneal", lambda *arguments: kept.append(run(*arguments))):
        trees = [anneal(cuts, costs, 0.01, (4.0, 12.0), seed, leaps=leaps) for leaps in (True, False)]
    assert kept[0] == pytest.approx(1e9 * seconds(cuts_of(skeleton, trees[0]), costs)) and (trees[0] != trees[1]).any()
