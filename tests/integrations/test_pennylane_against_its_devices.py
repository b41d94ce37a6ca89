"""Random circuits against `default.qubit` and `default.mixed`: every measurement, wire order and trainable input."""

import zlib

import numpy as np
import pytest
from scipy.stats import unitary_group

from gpurw.planning import plain_sweep
from tests.support import assert_close, finite_differences

qml = pytest.importorskip("pennylane")
LABELS = [[0, 1, 2], [2, 0, 1], ["a", 5, "c"], [1, 2, 3]]
HERMITIAN = np.array([[1, 2j, 0, 1], [-2j, 0.5, 1, 0], [0, 1, -1, 0.3], [1, 0, 0.3, 2]])
MEASUREMENTS = {
    "expval": lambda w, x: qml.expval(qml.X(w[0]) @ qml.Y(w[2]) * x[0] + qml.Z(w[1]) * x[1] ** 2 + qml.Hadamard(w[0])),
    "hermitian": lambda w, x: qml.expval(qml.Hermitian(x[0] * HERMITIAN + np.eye(4), [w[2], w[0]])),
    "variance": lambda w, x: qml.var(qml.Z(w[0]) * x[0] + qml.Y(w[0]) @ qml.X(w[1]) * x[1]),
    "variance of a matrix": lambda w, x: qml.var(qml.Hermitian(HERMITIAN, w[1:])),
    "projector": lambda w, x: qml.expval(qml.Projector([1, 0], w[::-2]) @ qml.X(w[1])),
    "state projector": lambda w, x: qml.expval(qml.Projector(np.array([0.6, 0.8j]), w[1:2])),
    "probs": lambda w, x: qml.probs([w[2], w[0]]),
    "all probs": lambda w, x: qml.probs(),
    "probs of an operator": lambda w, x: qml.probs(op=qml.Y(w[1]) @ qml.X(w[0])),
    "purity": lambda w, x: qml.purity([w[2], w[1]]),
    "entropy": lambda w, x: qml.vn_entropy([w[1]], log_base=2),
    "mutual information": lambda w, x: qml.mutual_info([w[2]], [w[0]]),
    "density": lambda w, x: qml.density_matrix([w[2], w[0]]),
}


@pytest.fixture(autouse=True)
def no_plain_sweeps(request, monkeypatch):
    """Half of the cases take plans, and the others what the device chooses."""
    if zlib.crc32(request.node.name.encode()) % 2:
        monkeypatch.setattr(plain_sweep, "MOST_WIRES", 0)


def rotation_matrix(angle):
    return qml.math.cos(angle) * np.eye(2) + 1j * qml.math.sin(angle) * np.array([[0.6, 0.8], [0.8, -0.6]])


INPUTS = {
    "angles": lambda w, x: (qml.Rot(x[0], x[1], x[2], w[0]), qml.CRX(x[2] * x[0], w[:2])),
    "amplitudes": lambda w, x: qml.AmplitudeEmbedding(x * np.array([1, 0, 1]), w[1:], normalize=True, pad_with=0.0),
    "matrix": lambda w, x: (
        qml.Hadamard(w[2]),
        qml.QubitUnitary(rotation_matrix(x[2]), w[0]),
    ),
    "evolution": lambda w, x: qml.evolve(qml.X(w[0]) @ qml.X(w[1]) * x[1] + 0.3 * qml.Z(w[0]), x[2]),
    "channel": lambda w, x: (
        qml.DepolarizingChannel(x[2] / 3, w[1]),
        qml.AmplitudeDamping(0.2, w[1]),
        qml.RY(x[1], w[1]),
    ),
    "constant channel": lambda w, x: (qml.RY(x[2], w[1]), qml.BitFlip(qml.numpy.array(0.1), w[1])),
}
X = np.array([0.4, -0.9, 0.7])


def function_of(device, kind, measurement, seed, shots=None, **settings):
    rng = np.random.default_rng(seed)
    wires, has_wires = LABELS[seed % 4], seed % 3 or measurement == "all probs"
    ring = rng.permutation(3)  # It entangles every wire, so that no entropy is zero.
    gates = [(unitary_group.rvs(2, random_state=rng), pair) for pair in zip(ring, np.roll(ring, 1), strict=True)]

    def circuit(x):
        INPUTS[kind](sorted(wires, key=str), x)
        for wire in wires:
            qml.RX(0.3, wire)
        for matrix, (first, second) in gates:
            qml.QubitUnitary(matrix, wires[first])
            qml.CNOT([wires[first], wires[second]])
        return MEASUREMENTS[measurement](sorted(wires, key=str), x)

    node = qml.set_shots(
        qml.QNode(circuit, qml.device(device, wires=wires if has_wires else None, seed=1), **settings), shots
    )

    def real_numbers(x):
        found = node(x) + 0j
        return qml.math.real(found) + 0.5 * qml.math.imag(found)

    return real_numbers


def reference(kind, measurement, seed):
    return function_of("default.mixed" if "channel" in kind else "default.qubit", kind, measurement, seed)


CASES = [(seed, *case) for seed, case in enumerate((kind, each) for kind in INPUTS for each in MEASUREMENTS)]


@pytest.mark.parametrize(
    ("seed", "kind", "measurement"),
    [pytest.param(*case, marks=[pytest.mark.slow] * bool(case[0] % 5)) for case in CASES],
)
def test_values_and_gradients(seed, kind, measurement):
    ours, theirs = function_of("gpurw.qubit", kind, measurement, seed), reference(kind, measurement, seed)
    assert_close(ours(X), theirs(X))
    assert_close(ours(qml.numpy.array(X)), theirs(X))
    assert_close(qml.jacobian(ours)(qml.numpy.array(X)), finite_differences(theirs, X), 1e-8, scale=1)


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "kind", "measurement"), CASES[1::7])
def test_gradients_under_jax(seed, kind, measurement):
    jax = pytest.importorskip("jax")
    gradient, expected = (
        jax.jacobian(function_of("gpurw.qubit", kind, measurement, seed)),
        reference(kind, measurement, seed),
    )
    assert_close((jax.jit(gradient) if seed % 2 else gradient)(X), finite_differences(expected, X), 1e-8, scale=1)


@pytest.mark.parametrize("measurement", ["hermitian", "variance", "purity", "entropy"])
def test_the_shift_rule_is_used_only_where_it_holds(measurement):
    ours = function_of("gpurw.qubit", "angles", measurement, 1, diff_method="parameter-shift")
    assert_close(
        qml.jacobian(ours)(qml.numpy.array(X)), finite_differences(reference("angles", measurement, 1), X), 1e-8
    )


@pytest.mark.parametrize("measurement", list(MEASUREMENTS)[:9])
def test_shots(measurement):
    ours, theirs = (
        function_of("gpurw.qubit", "angles", measurement, 2, shots=40_000),
        reference("angles", measurement, 2),
    )
    assert_close(ours(X), theirs(X), 0.04, scale=1)
    if measurement in ("hermitian", "variance"):
        assert_close(qml.jacobian(ours)(qml.numpy.array(X)), finite_differences(theirs, X), 0.06, scale=1)


def test_a_gradient_by_raw_entries_leaves_the_unitaries_and_the_sphere():
    def circuit(state, matrix):
        qml.StatePrep(state, [0, 1])
        qml.QubitUnitary(matrix, 1)
        qml.CRY(0.8, [1, 0])
        return qml.expval(qml.X(0) + qml.Z(1)), qml.probs([0])

    arguments = qml.numpy.array([0.6, 0, 0, 0.8]), qml.numpy.array([[0.6, 0.8], [-0.8, 0.6]])
    nodes = [qml.QNode(circuit, qml.device(name)) for name in ("gpurw.qubit", "default.qubit")]
    ours, theirs = (qml.jacobian(lambda *x, node=node: qml.math.hstack(node(*x)))(*arguments) for node in nodes)
    for own, expected in zip(ours, theirs, strict=True):
        assert_close(own, expected)


def test_a_state_has_no_gradient():
    node = qml.QNode(lambda x: (qml.RX(x, 0), qml.state())[1], qml.device("gpurw.qubit"))
    assert_close(node(qml.numpy.array(0.4)), [np.cos(0.2), -1j * np.sin(0.2)])
    with pytest.raises(ValueError, match="state"):
        qml.grad(lambda x: qml.math.real(node(x)[0]))(qml.numpy.array(0.4))


def test_projectors_on_many_wires_a_wire_that_is_used_again_and_a_wide_error():
    def projected(x):
        qml.RX(x, 0)
        qml.CNOT([0, 30])
        qml.RY(0.5, 40)
        projector = qml.Projector([1] + [0] * 29 + [1], range(31))
        return qml.expval(projector @ qml.X(40)), qml.var(projector)

    chance, node = np.sin(0.35) ** 2, qml.QNode(projected, qml.device("gpurw.qubit", seed=0))
    assert_close(node(0.7), [chance * np.sin(0.5), chance - chance**2])
    assert_close(qml.set_shots(node, 20_000)(0.7), node(0.7), 0.01, scale=1)
    assert qml.grad(lambda x: node(x)[0])(qml.numpy.array(0.7)) == pytest.approx(np.sin(0.7) / 2 * np.sin(0.5))

    @qml.qnode(qml.device("gpurw.qubit", wires=["a", "b"]))
    def again(x):
        qml.RX(x, "a")
        outcome = qml.measure("a", reset=True)
        qml.cond(outcome, qml.X)("b")
        return qml.probs(), qml.var(2 * outcome)

    assert_close(np.hstack(again(0.7)), [1 - chance, chance, 0, 0, 4 * (chance - chance**2)])
    wide = qml.QNode(
        lambda: (qml.PauliError("X" * 12, 0.1, range(12)), qml.expval(qml.Z(7)))[1], qml.device("gpurw.qubit")
    )
    assert wide() == pytest.approx(0.8)


def test_classical_shadows():
    def circuit(measure):
        qml.RY(0.7, "b")
        qml.CNOT(["b", "a"])
        qml.S("a")
        return measure()

    node, observable = qml.QNode(circuit, qml.device("gpurw.qubit", seed=0)), qml.Y("a") @ qml.X("b") + qml.Z("b")
    bits, recipes = qml.set_shots(node, 6000)(lambda: qml.classical_shadow(["a", "b"], seed=1))
    found = qml.ClassicalShadow(bits, recipes, wire_map=["a", "b"]).expval(observable)
    direct = qml.set_shots(node, 6000)(lambda: qml.shadow_expval(observable, seed=2))
    assert_close([found, direct], [node(lambda: qml.expval(observable))] * 2, 0.12)


@pytest.mark.slow
def test_vmap_of_a_gradient():
    jax = pytest.importorskip("jax")
    node = qml.QNode(lambda x: (qml.RY(x, 0), qml.expval(qml.Z(0)))[1], qml.device("gpurw.qubit"))
    assert_close(jax.vmap(jax.grad(node))(X), -np.sin(X))
