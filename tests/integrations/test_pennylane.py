"""The PennyLane device, against `default.qubit`."""

import numpy as np
import pytest

from gpurw.queries.quickest_values import QuickestValues
from tests.support import assert_close, finite_differences

qml = pytest.importorskip("pennylane")
THETA = np.array([0.3, 0.0, -1.2, np.pi / 2])


def ansatz(theta):
    qml.StatePrep(np.array([0.6, 0, 0.8j, 0]), wires=["a", 2])
    qml.Rot(*theta[:3], wires=1)
    qml.IsingXY(theta[3], wires=[1, "a"])
    qml.PauliRot(theta[0] * theta[2], "XIY", wires=["a", 1, 2])
    qml.ctrl(qml.RY(theta[1], 2), ["a", 1], control_values=[0, 1])
    qml.QubitUnitary(qml.matrix(qml.IsingYY(0.4, [0, 1]) @ qml.SX(0)), wires=[2, "a"])
    qml.GlobalPhase(theta[0])


def measured(theta):
    ansatz(theta)
    hermitian = qml.Hermitian(np.array([[1, 2j], [-2j, 0.5]]), 2)
    return (
        qml.expval(0.5 * qml.Z("a") @ qml.Y(1) + hermitian),
        qml.var(qml.X(1) + qml.Z(2)),
        qml.probs([2, 1]),
        qml.probs(op=qml.Y(2)),
    )


def flat(name, **settings):
    node = qml.QNode(measured, qml.device(name), **settings)
    return lambda theta: qml.math.hstack(node(theta))


def jacobian(interface, function):
    if interface == "autograd":
        return qml.jacobian(function)(qml.numpy.array(THETA))
    if interface == "torch":
        torch = pytest.importorskip("torch")
        return torch.autograd.functional.jacobian(function, torch.tensor(THETA)).numpy()
    jax = pytest.importorskip("jax")
    return (jax.jit(jax.jacobian(function)) if interface == "jax-jit" else jax.jacobian(function))(THETA)


@pytest.mark.parametrize(
    "interface", ["autograd", *(pytest.param(i, marks=pytest.mark.slow) for i in ("jax", "jax-jit", "torch"))]
)
def test_its_own_derivatives(interface):
    assert_close(flat("gpurw.qubit")(THETA), flat("default.qubit")(THETA))
    found = jacobian(interface, flat("gpurw.qubit", diff_method="device"))
    assert_close(found, finite_differences(flat("default.qubit"), THETA))


def test_it_plans_once_and_differentiates_without_further_circuits():
    device = qml.device("gpurw.qubit")

    @qml.qnode(device)
    def energy(theta, weight):
        qml.BasicEntanglerLayers(theta, wires=range(60), rotation=qml.RY)
        return qml.expval(qml.s_prod(weight, qml.Z(0) @ qml.Z(1)) + qml.Z(30))

    with qml.Tracker(device) as tracker:
        for angle in (0.1, 0.2):
            by_angle, by_weight = qml.grad(energy)(qml.numpy.full((1, 60), angle), qml.numpy.array(2.0))
    assert len(device._exact.plans) == 1 and tracker.totals["executions"] == 2
    shifted = [energy(0.2 + shift * np.eye(60)[5:6], 2.0) for shift in (np.pi / 2, -np.pi / 2)]
    assert by_angle[0, 5] == pytest.approx((shifted[0] - shifted[1]) / 2)
    assert by_weight == pytest.approx(energy(np.full((1, 60), 0.2), 3.0) - energy(np.full((1, 60), 0.2), 2.0))


def test_states_samples_channels_and_measurements_in_the_middle():
    def state():
        ansatz(THETA)
        return qml.state()

    def noisy():
        qml.RY(1.0, 0)
        qml.cond(qml.measure(0), qml.RX)(0.7, 1)
        qml.AmplitudeDamping(0.3, 1)
        return qml.probs([0, 1])

    for circuit, reference in ((state, "default.qubit"), (noisy, "default.mixed")):
        ours, theirs = (qml.QNode(circuit, qml.device(name))() for name in ("gpurw.qubit", reference))
        assert_close(ours, theirs)

    def counted():
        ansatz(THETA)
        return qml.expval(qml.Y(1) + qml.Z(1) @ qml.X(2)), qml.probs([2, "a"])

    exact = np.hstack(qml.QNode(counted, qml.device("default.qubit"))())
    for found in qml.set_shots(qml.QNode(counted, qml.device("gpurw.qubit", seed=1)), [20000, 30000])():
        assert abs(np.hstack(found) - exact).max() < 0.04


def batched_model(device, measured, **settings):
    @qml.qnode(qml.device(device, wires=3), **settings)
    def model(weights, inputs):
        qml.AngleEmbedding(inputs, range(3))
        qml.StronglyEntanglingLayers(weights, range(3))
        qml.CRY(inputs[:, 0] * weights[0, 0, 0], [2, 0])
        return measured()

    def loss(weights, inputs):
        found = model(weights, inputs)
        return sum(qml.math.sum(qml.math.sin(each) ** 2) for each in (found if isinstance(found, tuple) else [found]))

    return model, loss


BATCHED = {
    "one": lambda: qml.expval(qml.Z(0) + 0.5 * qml.X(1)),
    "several": lambda: (qml.probs([2, 0]), qml.var(qml.Y(1)), qml.probs()),
}


@pytest.mark.parametrize("rows", [1, 5])
@pytest.mark.parametrize("interface", ["autograd", pytest.param("jax", marks=pytest.mark.slow), "torch"])
@pytest.mark.parametrize("measured", BATCHED)
def test_a_batch_of_trained_inputs_stays_one_tape(measured, interface, rows):
    rng = np.random.default_rng(0)
    given = qml.numpy.array(rng.normal(size=(2, 3, 3))), qml.numpy.array(rng.normal(size=(rows, 3)))
    expected = qml.grad(batched_model("default.qubit", BATCHED[measured])[1])(*given)
    (model, loss), library = batched_model("gpurw.qubit", BATCHED[measured]), pytest.importorskip(interface)
    with qml.Tracker(model.device) as tracker:
        if interface == "autograd":
            found = [qml.grad(loss)(*given)]
        elif interface == "jax":
            slopes = library.grad(loss, (0, 1))
            found = [each(*map(library.numpy.array, given)) for each in (slopes, library.jit(slopes))]
        else:
            loss(*(tensors := [library.tensor(each.numpy(), requires_grad=True) for each in given])).backward()
            found = [[tensor.grad for tensor in tensors]]
    for gradients in found:
        for own, theirs in zip(gradients, expected, strict=True):
            assert_close(np.asarray(own), theirs)
    assert len(tracker.history["resources"]) == len(found)


def test_a_list_of_tapes_of_one_shape_is_one_batch(monkeypatch):
    calls, with_gradient = [], QuickestValues.with_gradient
    monkeypatch.setattr(
        QuickestValues, "with_gradient", lambda *own: (calls.append(own[1].shape), with_gradient(*own))[1]
    )
    angles = np.linspace(0.1, 1, 7)
    tapes = [qml.tape.QuantumScript([qml.RX(angle, 0)], [qml.expval(qml.Z(0))]) for angle in angles]
    values, slopes = qml.device("gpurw.qubit").execute_and_compute_derivatives(tapes)
    assert_close([values, slopes], [np.cos(angles), -np.sin(angles)])
    assert calls == [(7, 1)]


def test_a_tracker_follows_a_purity():
    purity = qml.QNode(lambda: (qml.Hadamard(0), qml.CNOT([0, 1]), qml.purity([0]))[-1], qml.device("gpurw.qubit"))
    with qml.Tracker(purity.device) as tracker:
        assert purity() == pytest.approx(0.5)
    assert tracker.totals["batches"] == 1
