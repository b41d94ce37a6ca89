"""A slow and obvious simulator of dynamic, noisy Qiskit circuits, and random ones to feed it."""

from collections import defaultdict

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import IfElseOp
from qiskit.quantum_info import DensityMatrix, Kraus, random_quantum_channel

from tests.support import random_circuit


def branches(circuit):
    """For each value of the classical bits, as a number, the qubits' state times its probability."""
    start = {0: DensityMatrix.from_int(0, (2,) * circuit.num_qubits)}
    return _run(circuit, start, range(circuit.num_qubits), range(circuit.num_clbits))


def _run(circuit, states, qubits, clbits):
    for instruction in circuit.data:
        operation, on = instruction.operation, [qubits[circuit.find_bit(q).index] for q in instruction.qubits]
        bits, after = [clbits[circuit.find_bit(c).index] for c in instruction.clbits], defaultdict(list)
        for record, state in states.items():
            if isinstance(operation, IfElseOp):
                target, wanted = operation.condition
                read = [clbits[circuit.find_bit(c).index] for c in (target if hasattr(target, "size") else [target])]
                block = operation.params[sum((record >> bit & 1) << i for i, bit in enumerate(read)) != wanted]
                found = _run(block, {record: state}, on, bits) if block else {record: state}
            elif operation.name == "measure":
                projectors = enumerate(np.diag(row) for row in np.eye(2))
                found = {record & ~(1 << bits[0]) | bit << bits[0]: state.evolve(p, on) for bit, p in projectors}
            elif operation.name == "reset":
                found = {record: state.reset(on)}
            else:
                found = {record: state.evolve(Kraus(operation.params) if operation.name == "kraus" else operation, on)}
            for key, value in found.items():
                after[key].append(value)
        states = {record: sum(parts[1:], parts[0]) for record, parts in after.items()}
    return states


def record_probabilities(circuit):
    """In counting order, with bit 0 most significant."""
    probabilities = np.zeros(1 << circuit.num_clbits)
    for record, state in branches(circuit).items():
        probabilities[int(format(record, f"0{circuit.num_clbits}b")[::-1], 2)] = state.trace().real
    return probabilities


def density(circuit):
    parts = list(branches(circuit).values())
    return sum(parts[1:], parts[0])


def random_channel(rng):
    gamma, excited = rng.uniform(0, 0.6, 2)
    damping = np.sqrt([[[1, 0], [0, 1 - gamma]], [[0, gamma], [0, 0]]])
    paulis = np.array([np.eye(2), [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
    shares = rng.dirichlet([rng.choice([1, 30]), 1, 1, 1])
    thermal = [*np.sqrt(0.7 - excited) * damping, *np.sqrt(excited) * damping[:, ::-1, ::-1]]
    return [
        lambda: Kraus(list(np.sqrt(shares)[:, None, None] * paulis)),
        lambda: Kraus([np.sqrt(0.9) * np.eye(4), np.sqrt(0.1) * np.kron(paulis[1], paulis[2])]),
        lambda: Kraus(list(damping)),
        lambda: Kraus([*thermal, np.sqrt(0.3) * paulis[3]]),
        lambda: Kraus(random_quantum_channel(2, rank=2, seed=rng)),
    ][rng.integers(5)]().to_instruction()


def random_dynamic(rng, qubits=3, steps=8, *, noisy=True, simple=False):
    """Every qubit has a gate after its last measurement. A `simple` one is within OpenQASM 2."""
    register = ClassicalRegister(3, "c")
    circuit = QuantumCircuit(QuantumRegister(qubits, "q"), register)

    def step(depth):
        kind, on = rng.choice(["gates", "measure", "reset", "noise", "if", "if"]), rng.permutation(qubits).tolist()
        if kind == "measure":
            circuit.measure(on[0], int(rng.integers(3)))
        elif kind == "reset":
            circuit.reset(on[0])
        elif kind == "noise" and noisy:
            circuit.append(channel := random_channel(rng), on[: channel.num_qubits])
        elif kind == "if" and depth < 2 - simple:
            on_a_bit = not simple and rng.random() < 0.6
            condition = (
                (register[int(rng.integers(3))], int(rng.integers(2))) if on_a_bit else (register, int(rng.integers(4)))
            )
            with circuit.if_test(condition) as otherwise:
                step(depth + 1)
            if not simple and rng.random() < 0.5:
                with otherwise:
                    step(depth + 1)
        else:
            circuit.cry(rng.uniform(0, 3), *on[:2]) if rng.random() < 0.5 else circuit.u(*rng.uniform(0, 3, 3), on[0])

    for bit in range(2):
        circuit.compose(random_circuit(rng, qubits, 4), inplace=True)
        circuit.ry(1.0, bit)
        circuit.measure(bit, bit)
    for _ in range(steps):
        step(0)
    circuit.rx(0.7, range(qubits))
    return circuit
