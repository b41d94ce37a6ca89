"""Train a circuit of 50 qubits with Optax, towards the ground state of a transverse-field Ising ring.

It needs JAX and Optax. Run it with: python examples/train.py
"""

import jax
import numpy as np
import optax
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector

import gpurw

QUBITS, LAYERS, STEPS = 50, 2, 150


def ansatz() -> QuantumCircuit:
    circuit = QuantumCircuit(QUBITS)
    angles = iter(ParameterVector("θ", 2 * LAYERS * QUBITS))
    circuit.h(range(QUBITS))
    for _ in range(LAYERS):
        for qubit in range(QUBITS):
            circuit.rzz(next(angles), qubit, (qubit + 1) % QUBITS)
        for qubit in range(QUBITS):
            circuit.rx(next(angles), qubit)
    return circuit


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    hamiltonian = "".join(f"- Z{qubit}*Z{(qubit + 1) % QUBITS} - X{qubit} " for qubit in range(QUBITS))
    energy = gpurw.plan_expectation(ansatz(), hamiltonian)
    optimiser = optax.adam(0.05)

    @jax.jit
    def step(angles: jax.Array, state: optax.OptState) -> tuple[jax.Array, optax.OptState, jax.Array]:
        value, gradient = jax.value_and_grad(energy)(angles)
        updates, state = optimiser.update(gradient, state)
        return optax.apply_updates(angles, updates), state, value

    angles = jax.numpy.full(len(energy.parameters), 0.1, float)
    state = optimiser.init(angles)
    for count in range(STEPS + 1):
        angles, state, value = step(angles, state)
        if count % 25 == 0:
            print(f"step {count:3}  energy {value:.4f}")
    print(f"exact ground state {-2 / np.sin(np.pi / (2 * QUBITS)):.4f}")


if __name__ == "__main__":
    main()
