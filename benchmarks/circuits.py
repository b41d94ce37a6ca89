"""Seeded families of circuits, as OpenQASM 2. A name such as "grid_6_25" is a family and its arguments."""

import itertools
import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

ROTATIONS = ("rx", "ry", "rz")


def _program(qubits: int, lines: Iterable[str]) -> str:
    return f'OPENQASM 2.0;\ninclude "qelib1.inc";\nqreg q[{qubits}];\n' + "".join(lines)


def _gate(name: str, *qubits: int) -> str:
    return f"{name} {','.join(f'q[{qubit}]' for qubit in qubits)};\n"


def _layer(qubits: int, *names: str) -> list[str]:
    return [_gate(name, qubit) for qubit in range(qubits) for name in names]


def _between_t_states(qubits: int, lines: list[str]) -> str:
    """Reversible circuits reduce to nothing between basis states, so the paper puts T states at both ends."""
    return _program(qubits, _layer(qubits, "h", "t") + lines + _layer(qubits, "t", "h"))


def random(qubits: int, gates: int, seed: int = 0) -> str:
    """CNOT, H and T with probabilities 0.6, 0.2 and 0.2, between layers of H."""
    rng = np.random.default_rng(seed)
    names = rng.choice(["cx", "h", "t"], gates, p=[0.6, 0.2, 0.2])
    lines = [_gate(name, *rng.choice(qubits, 1 + (name == "cx"), replace=False)) for name in names]
    return _program(qubits, _layer(qubits, "h") + lines + _layer(qubits, "h"))


def gnp(vertices: int, percent: int, seed: int = 0) -> str:
    """The ZX-diagram G(n, p) with a phase of pi/4 on every spider."""
    rng = np.random.default_rng(seed)
    edges = [_gate("cz", *pair) for pair in itertools.combinations(range(vertices), 2) if rng.random() < percent / 100]
    return _program(vertices, _layer(vertices, "h") + edges + _layer(vertices, "t", "h"))


def blocks(vertices: int, count: int) -> str:
    """A chain of dense graphs, each joined to the next by one edge, so that a slice narrows only one of them."""
    rng, qubits = np.random.default_rng(0), vertices * count
    pairs = [
        pair
        for first in range(0, qubits, vertices)
        for pair in itertools.combinations(range(first, first + vertices), 2)
    ]
    pairs = [pair for pair in pairs if rng.random() < 0.5] + [
        (first - 1, first) for first in range(vertices, qubits, vertices)
    ]
    return _program(qubits, _layer(qubits, "h") + [_gate("cz", *pair) for pair in pairs] + _layer(qubits, "t", "h"))


def toffoli(controls: int) -> str:
    """A NOT with many controls, as a ladder of Toffolis through ancillas and back."""
    carriers = [0, *range(controls, 2 * controls - 1)]
    ladder = [_gate("ccx", carriers[i], i + 1, carriers[i + 1]) for i in range(controls - 1)]
    return _between_t_states(2 * controls - 1, ladder + ladder[-2::-1])


def adder(bits: int) -> str:
    """Cuccaro's ripple-carry adder."""
    up, down = [], list[str]()
    for carry in range(0, 2 * bits, 2):
        b, a = carry + 1, carry + 2
        up += [_gate("cx", a, b), _gate("cx", a, carry), _gate("ccx", carry, b, a)]
        down[:0] = [_gate("ccx", carry, b, a), _gate("cx", a, carry), _gate("cx", carry, b)]
    return _between_t_states(2 * bits + 2, [*up, _gate("cx", 2 * bits, 2 * bits + 1), *down])


def multiplier(bits: int) -> str:
    """The product of two polynomials over GF(2), modulo x^bits + 1."""
    pairs = itertools.product(range(bits), repeat=2)
    return _between_t_states(3 * bits, [_gate("ccx", i, bits + j, 2 * bits + (i + j) % bits) for i, j in pairs])


def grid(side: int, cycles: int, seed: int = 0) -> str:
    """Eight patterns of CZ in turn on a square grid. A qubit that has just left a CZ gets a root of X or Y, then T."""
    rng, qubits = np.random.default_rng(seed), side * side
    lines, last = _layer(qubits, "h"), ["h"] * qubits
    for cycle in range(cycles):
        vertical, shift, busy = cycle // 2 % 2, (0, 2, 1, 3)[cycle % 2 + 2 * (cycle // 4 % 2)], set[int]()
        for line, along in itertools.product(range(side), range(side - 1)):
            if (along + 2 * line) % 4 == shift:
                pair = [
                    position * side + line if vertical else line * side + position for position in (along, along + 1)
                ]
                lines.append(_gate("cz", *pair))
                busy.update(pair)
        for qubit in range(qubits):
            after = {"cz": str(rng.choice(["rx(pi/2)", "ry(pi/2)"])), "t": "", "": ""}.get(last[qubit], "t")
            last[qubit] = "cz" if qubit in busy else after
            lines += [_gate(after, qubit)] if after and qubit not in busy else []
    return _program(qubits, lines + _layer(qubits, "h"))


def brickwork(qubits: int, layers: int, seed: int = 0) -> str:
    """A chain, with a random Clifford+T gate on every qubit before each layer of CZ."""
    rng, lines = np.random.default_rng(seed), list[str]()
    for layer in range(layers):
        for qubit, name in enumerate(rng.choice(["t", "s", "tdg"], qubits)):
            lines += [_gate("h", qubit), _gate(name, qubit)]
        lines += [_gate("cz", qubit, qubit + 1) for qubit in range(layer % 2, qubits - 1, 2)]
    return _program(qubits, lines + _layer(qubits, "h"))


def chain(qubits: int, layers: int) -> str:
    """Rotations about Y, between layers of CZ on all neighbours. With no layer it is a product state."""
    entangling = [_gate("cz", qubit, qubit + 1) for qubit in range(qubits - 1)]
    return _program(qubits, ["ry(1.3) q;\n", *[*entangling, "ry(0.4) q;\n"] * layers])


def cubic_graph(vertices: int, seed: int = 0) -> list[tuple[int, int]]:
    rng = np.random.default_rng(seed)
    while True:
        pairs = np.sort(rng.permutation(np.arange(3 * vertices) // 3).reshape(-1, 2), axis=1)
        edges = sorted({(a, b) for a, b in pairs.tolist() if a != b})
        if len(edges) == len(pairs):
            return edges


def qaoa(qubits: int, depth: int, seed: int = 0) -> str:
    """For MaxCut on `cubic_graph(qubits, seed)`."""
    edges, lines = cubic_graph(qubits, seed), _layer(qubits, "h")
    for gamma, beta in np.random.default_rng(seed).uniform(0.2, math.pi / 2 - 0.2, (depth, 2)).tolist():
        lines += [_gate("cx", a, b) + _gate(f"rz({gamma})", b) + _gate("cx", a, b) for a, b in edges]
        lines += _layer(qubits, f"rx({beta})")
    return _program(qubits, lines)


def pauli(qubits: int, rotations: int, seed: int = 0) -> str:
    """Rotations by pi/4 about random Paulis of weight 2 to 4."""
    rng, lines = np.random.default_rng(seed), _layer(qubits, "h")
    bases = [((), ()), (("h",), ("h",)), (("sdg", "h"), ("h", "s"))]
    for _ in range(rotations):
        support = rng.choice(qubits, rng.integers(2, 5), replace=False).tolist()
        chosen = [(qubit, bases[rng.integers(3)]) for qubit in support]
        ladder = [_gate("cx", *pair) for pair in itertools.pairwise(support)]
        lines += [_gate(name, qubit) for qubit, basis in chosen for name in basis[0]]
        lines += [*ladder, _gate("t", support[-1]), *ladder[::-1]]
        lines += [_gate(name, qubit) for qubit, basis in chosen for name in basis[1]]
    return _program(qubits, lines)


def volume(qubits: int) -> str:
    """Quantum volume: as many layers as qubits, each of random two-qubit unitaries on random pairs."""
    from qiskit import qasm2, transpile
    from qiskit.circuit.library import quantum_volume

    return qasm2.dumps(transpile(quantum_volume(qubits, seed=qubits), basis_gates=["u3", "cx"], optimization_level=1))


_FAMILIES: dict[str, Callable[..., str]] = {
    family.__name__: family
    for family in (random, gnp, blocks, toffoli, adder, multiplier, grid, brickwork, chain, qaoa, pauli, volume)
}


def named(name: str) -> str:
    family, *arguments = name.split("_")
    return _FAMILIES[family](*map(int, arguments))


def suite(quick: bool) -> list[str]:
    if quick:
        return ["random_6_80", "toffoli_4", "qaoa_8_1"]
    return [
        "adder_10", "brickwork_40_16", "gnp_30_50", "gnp_44_50", "gnp_60_10", "grid_5_25", "grid_6_25", "grid_7_25",
        "multiplier_6", "multiplier_8", "pauli_50_80", "qaoa_24_3", "qaoa_40_2", "qaoa_60_2", "random_10_1000",
        "random_16_768", "random_20_1200", "random_24_1728", "toffoli_20", "toffoli_60",
    ]  # fmt: skip


def parsed(qasm: str) -> Any:
    from qiskit import qasm2

    return qasm2.loads(qasm, custom_instructions=qasm2.LEGACY_CUSTOM_INSTRUCTIONS)


def gate_list(qasm: str) -> list[tuple[str, list[float], list[int]]]:
    """Each gate's name, angles and qubits."""
    circuit = parsed(qasm)
    return [
        (gate.name, list(map(float, gate.params)), [circuit.find_bit(qubit).index for qubit in gate.qubits])
        for gate in circuit.data
        if gate.name not in ("barrier", "measure")
    ]


def with_free_angles(qasm: str) -> tuple[Any, np.ndarray]:
    from qiskit import QuantumCircuit
    from qiskit.circuit import ParameterVector

    gates = gate_list(qasm)
    values = np.array([angles[0] for name, angles, _ in gates if name in ROTATIONS])
    free, circuit = iter(ParameterVector("angle", len(values))), QuantumCircuit(parsed(qasm).num_qubits)
    for name, angles, qubits in gates:
        getattr(circuit, name)(*([next(free)] if name in ROTATIONS else angles), *qubits)
    return circuit, values
