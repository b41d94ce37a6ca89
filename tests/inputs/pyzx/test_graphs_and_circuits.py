"""PyZX's circuits and diagrams against PyZX's naive contraction."""

from fractions import Fraction

import numpy as np
import pytest
import pyzx
from pyzx.circuit import gates
from pyzx.tensor import tensorfy_naive
from pyzx.utils import EdgeType, VertexType, set_z_box_label

import gpurw
from tests.support import SHARED, assert_close, clifford_t, random_circuit, state

Z, X, PLAIN, HADAMARD = VertexType.Z, VertexType.X, EdgeType.SIMPLE, EdgeType.HADAMARD


def random_zx(rng, *, boxes):
    graph = pyzx.Graph("multigraph")
    graph.set_auto_simplify(False)
    inner = []
    for kind in rng.choice([Z, Z, X, X, VertexType.H_BOX, VertexType.Z_BOX][: 6 if boxes else 4], rng.integers(1, 7)):
        inner.append(vertex := graph.add_vertex(VertexType(kind), 0, 1 + len(inner)))
        label = complex(*rng.normal(size=2)) * (rng.random() < 0.9)
        if kind == VertexType.Z_BOX:
            set_z_box_label(graph, vertex, label)
        elif kind == VertexType.H_BOX and rng.random() < 0.4:
            graph.set_vdata(vertex, "label", label)
        else:
            graph._phase[vertex] = [Fraction(int(rng.integers(8)), 4), float(rng.uniform(0, 2))][
                int(rng.random() < 0.3)
            ]
    for _ in range(rng.integers(0, 9)):
        graph.add_edge(rng.choice(inner, 2).tolist(), EdgeType(rng.choice([PLAIN, HADAMARD])))
    inputs, outputs = (
        [graph.add_vertex(VertexType.BOUNDARY, i, row) for i in range(rng.integers(3))] for row in (0, 20)
    )
    ends = inputs + outputs
    if inputs and outputs and rng.random() < 0.3:
        graph.add_edge((ends.pop(0), ends.pop()), EdgeType(rng.choice([PLAIN, HADAMARD])))
    for end in ends:
        graph.add_edge((end, int(rng.choice(inner))), EdgeType(rng.choice([PLAIN, HADAMARD])))
    graph.set_inputs(tuple(rng.permutation(inputs).tolist()))
    graph.set_outputs(tuple(rng.permutation(outputs).tolist()))
    graph.scalar.add_power(int(rng.integers(-3, 3)))
    graph.scalar.add_phase(Fraction(1, 3))
    graph.scalar.add_node(Fraction(1, 4))
    return graph


@pytest.mark.parametrize("seed", range(200))
def test_tensorfy_matches_the_naive_one(seed):
    graph = random_zx(np.random.default_rng(seed), boxes=seed % 2)
    strategy = ["auto", "rw-auto", "rw-greedy-linear", "rw-greedy-b2t", "naive"][seed % 5]
    expected = tensorfy_naive(graph)  # So small a diagram is either 0, or far above 1e-12.
    assert_close(gpurw.tensorfy(graph, strategy=strategy), expected, scale=float(abs(expected).max() < 1e-12))


@pytest.mark.parametrize("strategy", ["auto", "rw-flow"])
def test_a_simplified_circuit(strategy, write):
    circuit = pyzx.generate.CNOT_HAD_PHASE_circuit(4, 80, seed=1)
    graph, expected = circuit.to_graph(), tensorfy_naive(circuit.to_graph())
    pyzx.full_reduce(graph)
    assert_close(gpurw.tensorfy(graph, strategy=strategy), expected)
    assert_close(gpurw.tensorfy(circuit, strategy=strategy), expected)
    for source in (circuit, graph, write("graph.zxg", graph.to_json())):
        assert_close(gpurw.plan(source, strategy=strategy).amplitudes("****"), expected[..., 0, 0, 0, 0].ravel())
    assert pyzx.compare_tensors(gpurw.tensorfy(graph, False), expected, preserve_scalar=False)


def test_every_pyzx_gate():
    third, fifth = Fraction(1, 3), Fraction(7, 5)
    listed = [
        *(kind(1) for kind in (gates.Z, gates.S, gates.T, gates.NOT, gates.Y, gates.HAD, gates.SX)),
        *(kind(2, fifth) for kind in (gates.ZPhase, gates.XPhase, gates.YPhase)),
        *(kind(2, 0) for kind in (gates.CNOT, gates.CZ, gates.CY, gates.XCX, gates.SWAP, gates.CHAD, gates.CSX)),
        *(kind(0, 2, fifth) for kind in (gates.CRX, gates.CRY, gates.CRZ, gates.CPhase, gates.RXX, gates.RZZ)),
        *(kind(2, 0, 1) for kind in (gates.CCZ, gates.Tofolli, gates.CSWAP)),
        gates.T(0, adjoint=True), gates.ParityPhase(fifth, 0, 1, 2), gates.FSim(2, 1, Fraction(1, 2), third),
        gates.U2(0, third, fifth), gates.U3(0, third, fifth, third), gates.CU3(1, 0, third, fifth, third),
    ]  # fmt: skip
    for gate in listed:
        circuit = pyzx.Circuit(3)
        for qubit in range(3):
            circuit.add_gate("XPhase", qubit, Fraction(qubit + 1, 7))
        circuit.add_gate(gate)
        assert_close(gpurw.plan(circuit).amplitudes("***"), tensorfy_naive(circuit.to_graph())[..., 0, 0, 0].ravel())


def spiders(phases, edges):
    graph = pyzx.Graph()
    vertices = [graph.add_vertex(Z, phase=phase) for phase in phases]
    graph.add_edges([(vertices[a], vertices[b]) for a, b in edges], HADAMARD)
    return graph


def test_a_vertex_with_300_neighbours():
    graph, root = spiders([Fraction(1, 4)] * 301, [(0, leaf) for leaf in range(1, 301)]), np.exp(1j * np.pi / 4)
    assert_close(gpurw.tensorfy(graph), ((1 + root) ** 300 + root * (1 - root) ** 300) / 2.0**150)


def test_a_path_of_10000_vertices():
    graph = spiders([Fraction(1, 4)] * 10000, [(i, i + 1) for i in range(9999)])
    step = np.diag([1, np.exp(1j * np.pi / 4)]) @ np.array([[1, 1], [1, -1]]) / np.sqrt(2)
    assert_close(gpurw.tensorfy(graph), np.linalg.matrix_power(step, 10000)[:, 0].sum() * np.sqrt(2), 1e-9)


def test_a_diagram_whose_value_is_exactly_zero():
    assert gpurw.tensorfy(spiders([Fraction(1, 4), Fraction(1, 3), 1], [(0, 1)])) == 0
    assert gpurw.tensorfy(spiders([Fraction(1, 2)] * 2 + [Fraction(1, 4)], [(0, 1), (0, 2), (1, 2)]).copy()) != 0
    assert gpurw.tensorfy(pyzx.Graph()) == 1


def test_what_cannot_be_taken_is_named():
    def with_vertex(kind, **settings):
        graph = spiders([0], [])
        graph.add_vertex(kind, **settings)
        return graph

    for graph, message in [
        (with_vertex(VertexType.W_INPUT), "W_INPUT"),
        (with_vertex(VertexType.BOUNDARY), "boundary"),
        (with_vertex(Z, ground=True), "ground"),
        (with_vertex(Z, phase=pyzx.symbolic.new_var("a", is_bool=False)), "phase 'a'"),
        ("graph", "got str"),
    ]:
        with pytest.raises(gpurw.InputError, match=message):
            gpurw.tensorfy(graph)
    with pytest.raises(gpurw.InputError, match="no extended gflow"):
        gpurw.tensorfy(spiders([Fraction(1, 4)] * 5, [(i, (i + 1) % 5) for i in range(5)]), strategy="rw-flow")


@pytest.mark.parametrize("seed", range(10))
def test_a_reduced_diagram_goes_back_to_pyzx(seed):
    rng = np.random.default_rng(seed)
    circuit = clifford_t(rng, 4, 45) if seed % 2 else random_circuit(rng, 4, 6)
    graph, expected = gpurw.to_pyzx(circuit, "*0*0"), state(circuit).reshape(2, 2, 2, 2)[:, 0, :, 0]
    assert_close(tensorfy_naive(graph), expected, scale=0.25)
    assert pyzx.draw_matplotlib(graph).axes


@pytest.mark.parametrize(
    "name", ["QFT8_before", "grover_5.qc", "qft_4.qc", "nth_prime6.tfc", "tof_4_before", "2-qubit-unitary.zxg"]
)
def test_pyzxs_own_files(name):
    path = SHARED / "pyzx" / name
    if not path.exists():
        pytest.skip("../shared/circuits/pyzx is absent")
    if name.endswith("zxg"):
        graph = pyzx.Graph.from_json(path.read_text())
        assert_close(gpurw.tensorfy(graph), tensorfy_naive(graph))
        assert_close(gpurw.plan(path).amplitudes("**"), tensorfy_naive(graph)[..., 0, 0].ravel())
        return
    circuit = pyzx.Circuit.load(str(path))
    graph, start = circuit.to_graph(), ("1+0-" * 9)[: circuit.qubits]
    graph.apply_state(start)
    assert_close(
        gpurw.plan(path, initial_state=start).amplitudes("*" * circuit.qubits), tensorfy_naive(graph).ravel(), 1e-9
    )
