"""Slow and obvious references, and random inputs."""

import json
from pathlib import Path

import numpy as np
import pytest
import qiskit
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector
from qiskit.quantum_info import Statevector

import gpurw
from gpurw.diagram import weights
from gpurw.diagram.diagram import freeze
from gpurw.diagram.graph import Graph
from gpurw.running.engines import engine_for

QISKIT = tuple(map(int, qiskit.__version__.split(".")[:2]))
ROOT = Path(__file__).parent.parent
SHARED = ROOT.parent / "shared" / "circuits"
HEADER = 'OPENQASM 2.0;\ninclude "qelib1.inc";\n'
HEADER3 = 'OPENQASM 3.0;\ninclude "stdgates.inc";\n'


def references(folder):
    """Pytest parameters (path, reference) for a folder of third-party circuits, or one skip if it is absent."""
    path = SHARED / folder / "reference.json"
    if not path.exists():
        return [pytest.param(None, None, marks=pytest.mark.skip(f"../shared/circuits/{folder} is absent"))]
    return [pytest.param(path.parent / name, entry, id=name) for name, entry in json.loads(path.read_text()).items()]


def assert_meets(value, reference, tolerance=1e-9):
    expected = complex(*reference["amplitude"]) if "amplitude" in reference else reference["magnitude"]
    value = value if "amplitude" in reference else abs(value)
    assert abs(value - expected) <= (tolerance * abs(expected) if expected else 1e-14)


def all_bits(count):
    """Every bitstring in counting order, the leftmost bit most significant."""
    return (np.arange(1 << count)[:, None] >> np.arange(count)[::-1] & 1).astype(np.uint8)


def state(circuit, parameters=None):
    """Qiskit's state vector, in the order of `all_bits`."""
    circuit = circuit if parameters is None else circuit.assign_parameters(parameters)
    return Statevector(circuit).reverse_qargs().data


def state_of(source, **parameters):
    plan = gpurw.plan(source, evaluations=1)
    return plan.amplitudes("*" * plan.qubits, parameters=parameters)


def brute_force(diagram):
    """The sum over every summed vertex and slice bit, as an array with an axis for each open vertex and output."""
    count = len(diagram.labels)
    values = all_bits(count)
    terms = diagram.weights[np.arange(count), 0, values].prod(axis=1)
    terms = terms * (-1) ** ((values[:, diagram.sources()] & values[:, diagram.neighbours]).sum(axis=1, dtype=int) // 2)
    summed = (*range(diagram.leaves - diagram.open), *range(count - diagram.slices, count))
    return terms.reshape((2,) * count).sum(axis=summed) * diagram.mantissa * 2.0**diagram.exponent


def generic_weight(rng):
    return weights.literal(*(rng.normal(size=(2, 2)) @ [1, 1j]).tolist())


def random_graph(rng, vertices, density=0.5):
    """All vertices held, and no weight Clifford."""
    graph = Graph()
    for vertex in range(vertices):
        graph.set_weight(graph.add_vertex(vertex), generic_weight(rng))
        for other in np.flatnonzero(rng.random(vertex) < density).tolist():
            graph.toggle_edge(vertex, other)
    return graph


def random_diagram(rng, vertices, density=0.5, opened=0, given=0):
    summed = vertices - opened - given
    return freeze(
        random_graph(rng, vertices, density), range(summed, summed + opened), range(summed + opened, vertices)
    )


def random_tree(rng, leaves):
    roots, tree = list(range(leaves)), []
    while len(roots) > 1:
        tree.append([roots.pop(rng.integers(len(roots))) for _ in range(2)])
        roots.append(leaves + len(tree) - 1)
    return np.array(tree, np.int64)


def clifford_t(rng, qubits, gates):
    circuit = QuantumCircuit(qubits)
    for name in rng.choice(["cx", "cx", "cz", "h", "h", "s", "t", "tdg", "sx", "x"], gates):
        arity = 2 if name[0] == "c" else 1
        if arity <= qubits:
            getattr(circuit, name)(*rng.choice(qubits, arity, replace=False).tolist())
    return circuit


def random_circuit(rng, qubits, gates, parameters=0):
    """Cliffords, T gates, Toffolis and rotations. Parameters are shared, scaled, multiplied and in the phase."""
    circuit, free = QuantumCircuit(qubits), ParameterVector("θ", parameters)

    def angle():
        if not parameters or rng.random() < 0.3:
            return float(rng.uniform(-4, 4))
        a, b = (free[i] for i in rng.integers(parameters, size=2).tolist())
        return [a, a, -2 * a + 0.3, a * b, a.sin() + b / 2][rng.integers(5)]

    kinds = {"h": 1, "s": 1, "t": 1, "y": 1, "cx": 2, "cz": 2, "swap": 2, "ccx": 3}
    rotations = {"rx": 1, "ry": 1, "rz": 1, "p": 1, "rzz": 2, "cp": 2, "cry": 2}
    for name in rng.choice([*kinds, "h", "cx", *rotations], gates):
        if (arity := (kinds | rotations)[name]) <= qubits:
            angles = [angle()] if name in rotations else []
            getattr(circuit, name)(*angles, *rng.choice(qubits, arity, replace=False).tolist())
    for i, parameter in enumerate(free):
        circuit.rx(parameter, i % qubits)
    circuit.global_phase = angle()
    return circuit


def some_circuit(seed, qubits, parameters=0):
    rng = np.random.default_rng(seed)
    circuit = random_circuit(rng, qubits, 25, parameters) if seed % 2 or parameters else clifford_t(rng, qubits, 60)
    if seed % 5 == 3 and qubits > 4:
        circuit.mcx([0, 1, 2, 3], 4)  # This brings ancillas.
        circuit.rx(0.3, 1)
    return circuit


def each_angle_once(rng, qubits, angles):
    """Every parameter is the angle of one Pauli rotation, so that the parameter-shift rule is exact."""
    circuit, theta = QuantumCircuit(qubits), ParameterVector("θ", angles)
    for angle in theta:
        first, second = rng.choice(qubits, 2, replace=False).tolist()
        name = rng.choice(["rx", "ry", "rz", "rzz", "rxx"])
        getattr(circuit, name)(angle, *[first, second][: len(name) - 1])
        circuit.cx(second, first)
        getattr(circuit, rng.choice(["h", "t", "s"]))(first)
    return circuit


def parameter_shift(function, theta):
    shifts = np.pi / 2 * np.eye(len(theta))
    return (function(theta + shifts) - function(theta - shifts)) / 2


def finite_differences(function, theta):
    """Of sixth order, with the derivatives on a last axis."""
    steps, weights = 2e-3 * np.array([-3, -2, -1, 1, 2, 3]), np.array([-1, 9, -45, 45, -9, 1]) / 0.12
    slopes = [
        np.tensordot(weights, [function(theta + step * unit) for step in steps], 1) for unit in np.eye(len(theta))
    ]
    return np.stack(slopes, axis=-1)


def dense_graph_state(rng, qubits):
    """A random graph state between two layers of rotations: wide for its size, and every slice narrows it."""
    circuit = QuantumCircuit(qubits)
    circuit.h(range(qubits))
    for first, second in np.argwhere(np.triu(rng.random((qubits, qubits)) < 0.5, 1)).tolist():
        circuit.cz(first, second)
    for qubit in range(qubits):
        circuit.rz(rng.uniform(0, 6), qubit)
        circuit.h(qubit)
    return circuit


def assert_close(actual, expected, tolerance=1e-10, *, scale=0.0):
    """Relative to the largest expected value. Where all may be zero by cancellation, give the `scale` of the terms."""
    assert np.shape(actual) == np.shape(expected)
    largest = np.max(np.abs(expected), initial=scale)
    assert np.max(np.abs(np.asarray(actual) - expected), initial=0) <= tolerance * largest


BELL = HEADER + "qreg q[2]; h q[0]; t q[0]; h q[0]; cx q[0], q[1];"


def contraction_of(plan):
    return plan._parts[0].contraction


def engine_of(plan, rows=1, *, is_reverse=False, **options):
    """What a call would run."""
    return engine_for(contraction_of(plan), rows, plan._options.updated(options), is_reverse=is_reverse).engine
