"""Each rule against the brute-force sum, and the reduction of whole circuits."""

import math

import numpy as np
import pytest
from qiskit import QuantumCircuit

import gpurw
from gpurw.diagram import reduce, weights
from gpurw.diagram.build import to_diagram
from gpurw.diagram.diagram import freeze, with_outputs, with_parity_slice, with_slice, without_slice
from gpurw.diagram.reduce import Reducer
from gpurw.inputs.load import load
from tests.diagram.plain_rows import PlainRows
from tests.support import assert_close, brute_force, clifford_t, random_circuit, random_diagram, random_graph, state

T = weights.rotation(math.pi / 4)


def reduced(graph, given=()):
    """Reduce, check the value at every setting of the `given` vertices, and return how many vertices went."""
    before, count = brute_force(freeze(graph, (), given)), len(graph.places)
    reducer = Reducer(graph)
    reducer.release([vertex for vertex in list(graph.places) if vertex not in given])
    reducer.finish()
    assert_close(
        brute_force(freeze(graph, (), given)), before, scale=float(abs(before).max() < 1e-12)
    )  # 0, or far above
    return count - len(graph.places)


def set_neighbours(graph, vertex, neighbours):
    for other in set(graph.rows.neighbours(vertex)).symmetric_difference(neighbours):
        graph.toggle_edge(vertex, other)


def pinned_graph(rng):
    """Vertices 0 to 4 are summed. From 2 on each has a given vertex of its own, so no rule applies by chance."""
    graph = random_graph(rng, 8)
    for vertex in (2, 3, 4):
        set_neighbours(graph, vertex + 3, [vertex])
    set_neighbours(graph, 0, [1, 2, 3])
    set_neighbours(graph, 1, [0, 3, 4])
    return graph, (5, 6, 7)


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("pair", [(2j, 0), (0, 3), (1, 1j), (2, -2j), (1, 1), (1j, -1j)], ids=str)
def test_a_clifford_weight_is_summed_out(seed, pair):
    graph, given = pinned_graph(np.random.default_rng(seed))
    graph.set_weight(0, weights.literal(*pair))
    assert reduced(graph, given) >= 1 and 0 not in graph.places


@pytest.mark.parametrize("turns", [(a, b) for a in (0, 2) for b in range(4)], ids=str)
def test_a_pivot_removes_two_cliffords(turns):
    graph, given = pinned_graph(np.random.default_rng(turns))
    for vertex in (0, 1):
        graph.set_weight(vertex, weights.equatorial(turns[vertex]))
    assert reduced(graph, given) == 2


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(
    "neighbours", [[], [2], [3, 4], [1, 3, 4]], ids=["isolated", "pendant", "twin", "adjacent twin"]
)
def test_a_fold_removes_one_vertex(seed, neighbours):
    graph, given = pinned_graph(np.random.default_rng(seed))
    set_neighbours(graph, 0, neighbours)
    assert reduced(graph, given) == 1


def test_a_fold_that_turns_out_clifford_goes_too():
    graph, given = pinned_graph(np.random.default_rng(0))
    set_neighbours(graph, 0, [3, 4])
    for vertex in (0, 1):
        graph.set_weight(vertex, T.hadamard())
    assert reduced(graph, given) == 2


@pytest.mark.parametrize("seed", range(150))
def test_random_graphs_keep_their_value(seed):
    rng = np.random.default_rng(seed)
    graph = random_graph(rng, 10, rng.choice([0.2, 0.5, 0.8]))
    choices = [*map(weights.equatorial, range(4)), T, T.hadamard(), T.turned(2), weights.literal(0, 1)]
    for vertex in np.flatnonzero(rng.random(10) < 0.85).tolist():
        graph.set_weight(vertex, choices[rng.integers(len(choices))])
    given = range(10 - seed % 4, 10)
    reduced(graph, given)
    for vertex in set(graph.places).difference(given, graph.weights):
        assert set(graph.rows.neighbours(vertex)) <= set(given)


@pytest.mark.parametrize("basis", "XYZ")
@pytest.mark.parametrize("seed", range(8))
def test_slices_sum_to_the_value(seed, basis):
    diagram = random_diagram(np.random.default_rng(seed), 10, opened=1, given=2)
    sliced = with_slice(diagram, seed % 7, basis)
    assert sliced.slices == 1 and sliced.leaves < diagram.leaves
    assert_close(brute_force(sliced), brute_force(diagram))


@pytest.mark.parametrize("seed", range(20))
def test_circuits_reduce_to_their_state(seed):
    circuit = random_circuit(np.random.default_rng(seed), 3, 7)
    diagram = to_diagram(load(circuit))
    if len(diagram.labels) > 18:
        diagram = to_diagram(load(circuit := clifford_t(np.random.default_rng(seed), 3, 25)))
    expected = state(circuit).reshape(2, 2, 2)
    assert_close(brute_force(diagram), expected)
    assert_close(brute_force(with_outputs(diagram, {1: 1}, [2])), expected[:, 1].T, scale=abs(expected).max())


def test_clifford_ness_is_exact():
    def product(*angles):
        weight = weights.equatorial(0)
        for angle in angles:
            weight = weights.fold(weight, weights.rotation(angle), weights.on_same_vertex)
        return weight.clifford_kind()

    assert product(math.pi / 4, math.pi / 4) == product(*[math.pi / 16] * 8) == 1
    assert product(0.3, 0.1, math.pi, -0.3, -0.1) == 2
    assert product(1e-300) is product(0.1, 0.2, -0.3) is product(math.pi / 2 + 1e-13) is None


def test_a_deep_circuit_followed_by_its_inverse_leaves_nothing():
    circuit = random_circuit(np.random.default_rng(0), 12, 3000)
    both = circuit.compose(circuit.inverse())
    assert to_diagram(load(both), dict.fromkeys(range(12), 0)).leaves == 0
    assert gpurw.amplitude(both) == pytest.approx(1, abs=1e-11)


@pytest.mark.parametrize("strategy", ["auto", "rw-flow"])
@pytest.mark.slow
def test_a_deep_circuit_stays_sparse_and_right(strategy):
    circuit = clifford_t(np.random.default_rng(1), 6, 20000)
    diagram = to_diagram(load(circuit))
    assert diagram.leaves > 1500 and np.diff(diagram.starts).max() < 700
    plan = gpurw.plan(circuit, strategy=strategy, evaluations=1)
    assert plan.width <= 6
    assert_close(plan.amplitudes("*" * 6), state(circuit), 1e-9)


def test_a_hub_is_not_turned_into_a_complete_graph():
    count = reduce.HUB_DEGREE + 200
    circuit = QuantumCircuit(count)
    circuit.h(range(count))
    circuit.s(0)
    circuit.cz(0, range(1, count))
    circuit.t(range(1, count))
    circuit.h(range(count))
    assert len(to_diagram(load(circuit)).neighbours) < 10 * count
    root = np.exp(1j * np.pi / 4)
    expected = (((1 + root) / 2) ** (count - 1) + 1j * ((1 - root) / 2) ** (count - 1)) / 2
    assert gpurw.plan(circuit, evaluations=1).amplitudes("0" * count) == pytest.approx(expected, rel=1e-9, abs=0)


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("turns", [0, 1])
def test_parity_slices_sum_to_the_value(seed, turns):
    rng = np.random.default_rng(seed)
    diagram = random_diagram(rng, 10, opened=2, given=1)
    sliced = with_parity_slice(diagram, [0, *(1 + np.flatnonzero(rng.random(8) < 0.5)).tolist()], turns)
    assert sliced.slices == 1 and sliced.leaves <= diagram.leaves
    assert_close(brute_force(sliced), brute_force(diagram))


@pytest.mark.parametrize("seed", range(12))
def test_any_slice_can_be_summed_within_the_diagram_again(seed):
    diagram = random_diagram(np.random.default_rng(seed), 11, opened=1, given=2)
    sliced = with_parity_slice(diagram, [0, 2, 3], seed % 2)
    sliced = with_slice(sliced, int(sliced.labels[0]), "XYZ"[seed % 3])
    fewer = without_slice(sliced, seed // 6)
    whole = without_slice(fewer, 0)
    assert (sliced.slices, fewer.slices, whole.slices) == (2, 1, 0)
    assert_close(brute_force(fewer), brute_force(diagram))
    assert_close(brute_force(whole), brute_force(diagram))


@pytest.mark.parametrize("seed", range(12))
def test_the_compiled_rows_give_the_very_diagram_of_the_plain_ones(seed, monkeypatch):
    """Over several blocks of labels, where the order of a row's members is not simply theirs."""
    rng = np.random.default_rng(seed)
    circuit = load(random_circuit(rng, (4, 12, 40)[seed % 3], 900))
    fixed = {qubit: int(rng.integers(2)) for qubit in range(seed % 2, circuit.qubits, 1 + seed % 2)}

    def diagrams():
        whole = to_diagram(circuit, fixed)
        return whole, with_slice(whole, int(whole.labels[whole.leaves // 2]), "XYZ"[seed % 3])

    compiled = diagrams()
    monkeypatch.setattr("gpurw.diagram.graph.Rows", PlainRows)
    assert compiled[0].labels.max() > 512
    for found, expected in zip(compiled, diagrams(), strict=True):
        for field in ("starts", "neighbours", "weights", "labels", "mantissa", "exponent"):
            assert np.array_equal(getattr(found, field), getattr(expected, field))
