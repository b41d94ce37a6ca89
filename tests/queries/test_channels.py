"""Channels that are no mixture of Paulis: in the doubled graph, on a density matrix, and dilated for shots."""

import itertools
import logging

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Instruction, ParameterVector
from qiskit.quantum_info import DensityMatrix, Kraus, Operator, SparsePauliOp, random_unitary

import gpurw
from benchmarks import devices
from gpurw.diagram.circuit import CHANNEL, FAULT, is_rotation
from gpurw.diagram.transfers import pauli_basis
from gpurw.inputs.common.channels import dilated
from gpurw.inputs.load import load_circuit
from gpurw.planning import plain_sweep
from tests.densities import density, random_dynamic, record_probabilities
from tests.queries.test_sample_plan import p_value
from tests.support import all_bits, assert_close, random_circuit


@pytest.fixture
def with_sweeps(monkeypatch, caplog):
    monkeypatch.setattr(plain_sweep, "MOST_WIRES", 30)
    with caplog.at_level(logging.INFO, "gpurw"):
        yield caplog


def generic(rng, qubits, rank):
    return random_unitary(rank << qubits, seed=rng).data[:, : 1 << qubits].reshape(rank, 1 << qubits, -1)


def damping(strength):
    return np.sqrt([[[1, 0], [0, 1 - strength]], [[0, strength], [0, 0]]])


def paulis(rng, qubits, weight=0.2):
    shares = np.append(1 - weight, weight * rng.dirichlet(np.ones(4**qubits - 1)))
    return np.sqrt(shares)[:, None, None] * pauli_basis(qubits)


def depolarising(qubits, weight=0.1):
    return np.sqrt([1 - weight, *[weight / (4**qubits - 1)] * (4**qubits - 1)])[:, None, None] * pauli_basis(qubits)


def then(first, second):
    return np.array([b @ a for a, b in itertools.product(first, second)])


def beside(low, high):
    return np.array([np.kron(b, a) for a, b in itertools.product(low, high)])


def mixed(first, second, share):
    return np.concatenate([np.sqrt(1 - share) * first, np.sqrt(share) * second])


def controlled(kraus):
    return np.array([np.kron(np.diag([0, 1]), own) + np.diag([1, 1, 0, 0]) * (not i) for i, own in enumerate(kraus)])


def rewritten(rng, kraus):
    """Other operators for the same channel."""
    return np.tensordot(random_unitary(len(kraus) + 1, seed=rng).data[:, 1:], kraus, 1)


RESET = damping(1.0)
KINDS = {
    "generic on one": lambda rng: generic(rng, 1, rng.integers(2, 5)),
    "generic on two": lambda rng: generic(rng, 2, rng.choice([2, 3, 16])),
    "unitary": lambda rng: generic(rng, rng.integers(1, 3), 1),
    "reset": lambda rng: RESET[:, :: rng.choice([1, -1])],
    "measure and prepare": lambda rng: np.eye(4)[[3, 3, 0, 1], :, None] * generic(rng, 2, 1)[0][:, None],
    "controlled damping": lambda rng: controlled(damping(rng.random())),
    "near the identity on one": lambda rng: mixed(np.eye(2)[None], generic(rng, 1, 4), 1e-12),
    "near the identity on two": lambda rng: mixed(np.eye(4)[None], generic(rng, 2, 3), rng.choice([1e-12, 1e-9])),
    "faint damping": lambda rng: beside(damping(1e-12), damping(1e-9)[:, ::-1, ::-1]),
    "a device's": lambda rng: then(depolarising(2), beside(then(paulis(rng, 1), damping(0.3)), damping(0.1))),
    "Paulis after damping": lambda rng: then(beside(damping(0.2), damping(0.4)[:, ::-1, ::-1]), paulis(rng, 2)),
    "Paulis and a unitary": lambda rng: then(paulis(rng, 2), generic(rng, 2, 1)),
    "depolarised generic ones": lambda rng: then(depolarising(2), beside(generic(rng, 1, 2), generic(rng, 1, 3))),
    "on three": lambda rng: beside(generic(rng, 2, 2), damping(0.3)),
}  # fmt: skip


def instruction(kraus):
    """Qiskit's own conversion would drop the faintest operators."""
    return Instruction("kraus", len(kraus[0]).bit_length() - 1, 0, list(np.asarray(kraus, complex)))


def noisy_circuit(rng, kind, channels=2):
    circuit = random_circuit(rng, 3, 10)
    circuit.ry(1.0, range(3))
    for _ in range(channels):
        channel = instruction(rewritten(rng, KINDS[kind](rng)))
        circuit.append(channel, rng.permutation(3)[: channel.num_qubits].tolist())
        circuit.append(instruction(paulis(rng, 1)), [int(rng.integers(3))])
        circuit.compose(random_circuit(rng, 3, rng.choice([0, 6])), inplace=True)
    return circuit


def dense(circuit, start=None):
    state = DensityMatrix.from_int(0, (2,) * circuit.num_qubits) if start is None else DensityMatrix(start)
    for each in circuit.data:
        on = [circuit.find_bit(qubit).index for qubit in each.qubits]
        factors = each.params if each.name == "kraus" else RESET if each.name == "reset" else [each.operation]
        parts = [state.evolve(Operator(factor), on) for factor in factors]
        state = sum(parts[1:], parts[0])
    return state


def some_observable(rng, qubits, terms=3):
    return SparsePauliOp(["".join(rng.choice(list("IXYZZ"), qubits)) for _ in range(terms)], rng.normal(size=terms))


def assert_right(circuit, rng, **options):
    state, observable = dense(circuit), some_observable(rng, circuit.num_qubits)
    assert_close(gpurw.expectation(circuit, observable, **options), state.expectation_value(observable).real, scale=1)
    assert_close(gpurw.marginals(circuit, [2, 0], **options), state.probabilities([0, 2]))


@pytest.mark.parametrize("kind", KINDS)
def test_channels_in_the_doubled_graph(kind, backend):
    for seed in range(2 if backend == "numpy" else 1):
        rng = np.random.default_rng(seed)
        assert_right(noisy_circuit(rng, kind, 2 if backend == "numpy" else 1), rng, backend=backend, search_work=0)


@pytest.mark.parametrize("kind", KINDS)
def test_channels_on_a_density_matrix(kind, with_sweeps):
    for seed in range(4):
        rng = np.random.default_rng(seed)
        assert_right(noisy_circuit(rng, kind, 3), rng)
    assert with_sweeps.text.count("sweeps over the density matrix") == 8


@pytest.mark.parametrize("kind", KINDS)
def test_shots_under_channels(kind):
    rng = np.random.default_rng(0)
    circuit = noisy_circuit(rng, kind, 1)
    samples = gpurw.plan_samples(circuit, search_work=0).sample(10_000, seed=0)
    assert p_value(dense(circuit).probabilities([2, 1, 0]), samples) > 1e-4


@pytest.mark.parametrize(
    "kind", ["generic on one", "generic on two", "measure and prepare", "near the identity on two"]
)
def test_a_dilation_is_exact(kind, with_sweeps):
    circuit = noisy_circuit(np.random.default_rng(3), kind, 1)
    pure = dilated(load_circuit(circuit))
    assert not pure.has_channels() and sum(map(is_rotation, pure.gates)) < 900
    assert_close(gpurw.marginals(pure, [0, 1, 2], search_work=0), dense(circuit).probabilities([2, 1, 0]))


@pytest.mark.parametrize(
    ("kind", "faults", "channels", "rotations"),
    [
        ("a device's", 1, 2, 0), ("Paulis after damping", 1, 2, 0), ("faint damping", 0, 2, 0),
        ("Paulis and a unitary", 1, 0, 24), ("depolarised generic ones", 1, 2, 0), ("on three", 0, 2, 0),
    ],
)  # fmt: skip
def test_a_channels_cost_does_not_depend_on_how_it_is_written(kind, faults, channels, rotations):
    for seed in range(5):
        rng = np.random.default_rng(seed)
        channel = instruction(rewritten(rng, KINDS[kind](rng)))
        (circuit := QuantumCircuit(3)).append(channel, range(channel.num_qubits))
        gates = load_circuit(circuit).gates
        assert [sum(gate[0] == own for gate in gates) for own in (FAULT, CHANNEL)] == [faults, channels]
        assert sum(map(is_rotation, gates)) <= rotations
        assert max((len(gate[1]) for gate in gates if gate[0] == CHANNEL), default=1) == 1 + (kind == "on three")


def test_a_general_channel_takes_a_vertex_for_each_weight():
    rng = np.random.default_rng(0)
    for qubits, most in ((1, 30), (2, 290)):
        circuit = QuantumCircuit(qubits)
        circuit.u(1, 2, 3, range(qubits))
        circuit.append(instruction(generic(rng, qubits, 4**qubits)), range(qubits))
        circuit.u(1, 2, 3, range(qubits))
        assert (
            gpurw.plan_expectation(circuit, SparsePauliOp("X" * qubits), search_work=0).vertices <= most + 12 * qubits
        )


@pytest.mark.parametrize("kind", ["generic on one", "generic on two", "a device's", "reset"])
def test_gradients_and_a_saved_plan(kind, tmp_path):
    rng, angles = np.random.default_rng(1), ParameterVector("a", 6)
    circuit = QuantumCircuit(3)
    for qubit in range(3):
        circuit.ry(angles[qubit], qubit)
    circuit.compose(noisy_circuit(rng, kind, 1), inplace=True)
    for qubit in range(3):
        circuit.rxx(angles[3 + qubit], qubit, qubit - 1)
    observable, values = some_observable(rng, 3), rng.normal(size=6)
    gpurw.plan_expectation(circuit, observable, search_work=0).save(tmp_path / "a.plan")
    shifted = values + np.pi / 2 * np.stack([np.eye(6), -np.eye(6)])
    means = [
        [dense(circuit.assign_parameters(row)).expectation_value(observable).real for row in rows] for rows in shifted
    ]
    assert_close(gpurw.load_plan(tmp_path / "a.plan").value_and_gradient(values)[1], np.subtract(*means) / 2)


@pytest.mark.parametrize("seed", range(12))
def test_dynamic_circuits_on_a_density_matrix(seed, with_sweeps):
    rng = np.random.default_rng(seed)
    circuit = random_dynamic(rng, steps=5)
    observable = some_observable(rng, 3, 1 + 20 * (seed % 2))
    assert_close(gpurw.expectation(circuit, observable), density(circuit).expectation_value(observable).real, scale=1)
    bits, probabilities = gpurw.sample(circuit, 20_000, of="record", seed=seed, return_probabilities=True)
    assert p_value(record_probabilities(circuit), bits) > 1e-4
    assert_close(probabilities, record_probabilities(circuit)[bits @ [4, 2, 1]])


def test_a_batch_of_parameters_on_a_density_matrix(with_sweeps):
    rng = np.random.default_rng(0)
    circuit = random_circuit(rng, 3, 12, 2).compose(noisy_circuit(rng, "a device's"))
    observable, values = some_observable(rng, 3), rng.normal(size=(2, 1, circuit.num_parameters))
    expected = [[dense(circuit.assign_parameters(row[0])).expectation_value(observable).real] for row in values]
    assert_close(gpurw.expectation(circuit, observable, parameters=values), expected)
    assert "over the density matrix" in with_sweeps.text
    assert gpurw.marginals(circuit, [1], parameters=values[:0]).shape == (0, 1, 2)


def test_a_shallow_circuit_holds_few_qubits_at_a_time_and_keeps_to_a_cap(with_sweeps):
    def chain(qubits):
        circuit = QuantumCircuit(qubits)
        circuit.h(0)
        for qubit in range(1, qubits):
            circuit.cx(qubit - 1, qubit)
            circuit.append(instruction(beside(damping(0.01), damping(0.02))), [qubit - 1, qubit])
        return circuit

    value = gpurw.expectation(chain(300), SparsePauliOp("X" * 300), memory=1000)
    assert value == pytest.approx((0.99 * 0.98) ** (299 / 2), rel=1e-10) and "over the density" in with_sweeps.text
    with_sweeps.clear()
    wide = random_circuit(np.random.default_rng(0), 8, 60)
    wide.append(instruction(damping(0.1)), [0])
    gpurw.marginals(wide, range(8), memory=100_000)
    assert "over the density" not in with_sweeps.text


def test_a_map_that_is_no_channel_is_refused_with_its_place():
    circuit = QuantumCircuit(2)
    circuit.h(0)
    circuit.append(instruction(0.9 * generic(np.random.default_rng(0), 2, 3)), [1, 0])
    with pytest.raises(
        gpurw.InputError, match=r"instruction 1: 'kraus' on q\[1\], q\[0\] .* does not preserve the trace"
    ):
        gpurw.expectation(circuit, "Z0")


def test_operators_of_eight_digits_give_probabilities_that_add_up_to_1():
    circuit = QuantumCircuit(1)
    circuit.h(0)
    circuit.append(Kraus(list(generic(np.random.default_rng(0), 1, 3).round(8))).to_instruction(), [0])
    assert gpurw.marginals(circuit, [0]).sum() == pytest.approx(1, abs=1e-14)


@pytest.mark.parametrize("family", ["ghz", "qft", "trotter"])
def test_a_devices_noise_model(family, with_sweeps):
    """Against its errors applied one by one, since Aer drops terms below 1e-10."""
    pytest.importorskip("qiskit_aer")
    circuit, observable, measured, noise = devices.on_a_device(*getattr(devices, family)(4))
    state, errors = DensityMatrix.from_int(0, (2,) * 4), noise._local_quantum_errors
    for each in circuit.data:
        on = [circuit.find_bit(qubit).index for qubit in each.qubits]
        error = errors.get(each.name, {}).get(tuple(on))
        state = state.evolve(each.operation, on)
        state = state.evolve(error.to_quantumchannel(), on) if error else state
    for options in ({}, {"search_work": 0}):
        result = gpurw.Estimator(noise_model=noise, **options).run([(circuit, observable)]).result()
        assert_close(result[0].data.evs, state.expectation_value(observable).real, 1e-11)
    assert "over the density matrix" in with_sweeps.text and "tree for" in with_sweeps.text
    assert all(gate[2].damping for gate in load_circuit(circuit, None, noise).gates if gate[0] == CHANNEL)
    exact = gpurw.probability(measured, all_bits(4), noise_model=noise, search_work=0)
    assert p_value(exact, gpurw.sample(measured, 50_000, of="record", noise_model=noise, seed=0)) > 1e-4
    assert p_value(exact, gpurw.plan_samples(measured, noise_model=noise, search_work=0).sample(20_000, seed=0)) > 1e-4
