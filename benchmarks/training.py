"""Training through PennyLane, beside its own devices with their best ways to differentiate."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from benchmarks.run import Run, timed

_DEVICES = "gpurw.qubit", "default.qubit", "lightning.qubit"
_LEAST_SECONDS, _LAYERS = 1.0, 3
_MOST_QUBITS_OF_BACKPROP = 16
"""Beyond these `default.qubit` keeps gigabytes of states, and Lightning is many times quicker."""


def _ansatz(name: str, angles: Any) -> None:
    import pennylane as qml

    qubits = angles.shape[1]
    if name == "StronglyEntanglingLayers":
        qml.StronglyEntanglingLayers(angles, wires=range(qubits))
    for layer in angles if name == "Ising layers" else ():
        for q in range(qubits):
            qml.RY(layer[q, 0], q)
        for q in range(qubits):
            qml.IsingZZ(layer[q, 1], [q, (q + 1) % qubits])
        for q in range(qubits):
            qml.RX(layer[q, 2], q)
    for layer in angles if name == "RY, RZ and a chain of CZ" else ():
        for q in range(qubits):
            qml.RY(layer[q, 0], q)
            qml.RZ(layer[q, 1], q)
        for q in range(qubits - 1):
            qml.CZ([q, q + 1])


def _energy(device: str, ansatz: str, qubits: int) -> tuple[Any, Any]:
    """That of a transverse-field Ising chain, and some angles."""
    import pennylane as qml

    terms = [qml.Z(q) @ qml.Z(q + 1) for q in range(qubits - 1)] + [qml.X(q) for q in range(qubits)]
    hamiltonian = qml.dot([1.0] * len(terms), terms)

    @qml.qnode(qml.device(device, wires=qubits))
    def energy(angles: Any) -> Any:
        _ansatz(ansatz, angles)
        return qml.expval(hamiltonian)

    return energy, qml.numpy.array(np.random.default_rng(0).uniform(-3, 3, (_LAYERS, qubits, 3)))


def _steps(step: Callable[[], Any], least_seconds: float) -> dict[str, Any]:
    """The first step, and the mean of those in the next second or so. Planning counts where it falls."""
    result, first = timed(step)
    if first > 20 * least_seconds > 0:
        return {"result": np.ravel(result), "first": first, "s": first}
    times = [timed(step)[1]]
    while sum(times) < least_seconds:
        times.append(timed(step)[1])
    return {"result": np.ravel(result), "first": first, "s": float(np.mean(times))}


def descent(device: str, least_seconds: float, ansatz: str, qubits: int) -> dict[str, Any]:
    import pennylane as qml

    (energy, angles), optimiser = _energy(device, ansatz, qubits), qml.GradientDescentOptimizer(0.1)
    return _steps(lambda: optimiser.step(energy, angles), least_seconds)


def classifier(device: str, least_seconds: float, outputs: int, size: int, by_inputs: bool) -> dict[str, Any]:
    """A gradient of a loss over a batch of inputs, on four qubits."""
    import pennylane as qml

    @qml.qnode(qml.device(device, wires=4))
    def model(weights: Any, inputs: Any) -> Any:
        qml.AngleEmbedding(inputs, range(4))
        qml.StronglyEntanglingLayers(weights, range(4))
        return tuple(qml.expval(qml.Z(q)) for q in range(outputs))

    rng = np.random.default_rng(0)
    weights = qml.numpy.array(rng.normal(size=(_LAYERS, 4, 3)))
    inputs = qml.numpy.array(rng.uniform(0, 3, (size, 4)), requires_grad=by_inputs)
    slope = qml.grad(lambda *given: sum(qml.numpy.mean(each**2) for each in model(*given)))
    return _steps(lambda: slope(weights, inputs)[-1], least_seconds)


def first_energy(ansatz: str, qubits: int) -> float:
    energy, angles = _energy(_DEVICES[0], ansatz, qubits)
    return timed(lambda: energy(angles))[1]


def _row(run: Run, process: Any, devices: tuple[str, ...], work: Any, *arguments: Any) -> dict[str, Any]:
    own, *peers = (process(work, device, 0.0 if run.quick else _LEAST_SECONDS, *arguments) for device in devices)
    if own.failure:
        raise RuntimeError(f"{arguments}: {own.failure}")
    row = {"first step s": own.value["first"], "step s": own.value["s"]} | dict.fromkeys(_DEVICES[1:])
    for device, peer in zip(devices[1:], peers, strict=True):
        row[device] = peer.failure or peer.value["s"]
        if not peer.failure:
            run.agrees(f"{device} on {arguments}", 9 + peer.value["result"], 9 + own.value["result"], 1e-10)
    best = min((peer.value["s"] for peer in peers if not peer.failure), default=None)
    return row | {"over the faster peer's": best and own.value["s"] / best}


def _descent_rows(run: Run, process: Any) -> Iterator[dict[str, Any]]:
    for ansatz in ("StronglyEntanglingLayers", "Ising layers"):
        for qubits in (4,) if run.quick else range(4, 25, 4):
            devices = _DEVICES if qubits <= _MOST_QUBITS_OF_BACKPROP else _DEVICES[::2]
            yield {"ansatz": ansatz, "qubits": qubits, **_row(run, process, devices, descent, ansatz, qubits)}


def _batch_rows(run: Run, process: Any) -> Iterator[dict[str, Any]]:
    full = [(1, 2, False), (1, 32, False), (1, 320, False), (4, 320, False), (4, 320, True)]
    for case in [(2, 3, True)] if run.quick else full:
        names = dict(zip(("outputs", "batch", "by the inputs too"), case, strict=True))
        yield names | _row(run, process, _DEVICES, classifier, *case)


def _warm_up() -> None:
    for device in _DEVICES:
        descent(device, 0.0, "Ising layers", 3)


def benchmark(run: Run) -> None:
    with run.isolated(_warm_up, times=10) as process:
        run.table("A gradient over a batch", _batch_rows(run, process))
        qubits = 6 if run.quick else 40
        firsts = {name: process(first_energy, name, qubits) for name in ("Ising layers", "RY, RZ and a chain of CZ")}
        rows = ({"ansatz": name, "qubits": qubits, "s": own.failure or own.value} for name, own in firsts.items())
        run.table("The first energy", rows)
        run.table(f"A step of gradient descent, {_LAYERS} layers", _descent_rows(run, process))
