"""Exact samples: from the state vector, or gate by gate (Bravyi, Gosset and Liu, arXiv:2112.08499)."""

from dataclasses import replace
from typing import Any, NamedTuple, Unpack

import numpy as np
from numpy.typing import NDArray

from gpurw import _machine
from gpurw._progress import Progress
from gpurw.diagram.angles import POWERS_OF_I, FreeAngle
from gpurw.diagram.circuit import RZ, Circuit, is_rotation, merge_rotations, rotations_at_front
from gpurw.diagram.diagram import with_zero_angles
from gpurw.errors import InputError, MemoryLimitError
from gpurw.gf2.linear import Span, set_bits
from gpurw.gf2.pauli import Pauli, Tableau
from gpurw.inputs.bitstrings import OPEN, bit_array
from gpurw.inputs.load import load, load_circuit
from gpurw.inputs.parameters import bound
from gpurw.planning.options import Options, PlanOptions, SearchOptions, format_bytes, require_count
from gpurw.queries.plan import Plan, plan_source
from gpurw.queries.state import state_network, state_seconds
from gpurw.running import results
from gpurw.running.network import Network
from gpurw.running.scaled import Scaled

Bits = NDArray[np.uint8]
Floats = NDArray[np.float64]


def sample(
    circuit: Any, shots: int, *, seed: int | None = None, parameters: Any = None, initial_state: Any = None,
    return_probabilities: bool = False, **options: Unpack[SearchOptions],
) -> Any:  # fmt: skip
    """Measure every qubit `shots` times: an array (shots, qubits) of 0 and 1, drawn from the exact distribution.

    With `return_probabilities`, also the probability of each row. Without a `seed`, each call draws anew.

    >>> import gpurw
    >>> bits = gpurw.sample('OPENQASM 2.0; include "qelib1.inc"; qreg q[2]; h q[0]; cx q[0], q[1];', 100, seed=1)
    >>> sorted(set(map(tuple, bits.tolist())))
    [(0, 0), (1, 1)]
    """
    source = bound(load_circuit(circuit, initial_state), parameters)
    bits, logarithms = draw(source, shots, generator(seed), Options().updated(options, SearchOptions))
    return (bits, np.exp(logarithms)) if return_probabilities else bits


def generator(seed: Any) -> np.random.Generator:
    if isinstance(seed, np.random.Generator):
        return seed
    return np.random.default_rng(None if seed is None else require_count("seed", seed, 0))


def draw(circuit: Circuit, shots: int, rng: np.random.Generator, options: Options) -> tuple[Bits, Floats]:
    """The samples of a circuit without parameters, and the natural logarithms of their probabilities."""
    shots = require_count("shots", shots, 0)
    if (needed := shots * (6 * circuit.wires + 200)) > 1 << 26 and needed > (free := _machine.free_memory()):
        raise MemoryLimitError(
            f"{shots:,} shots need {format_bytes(needed)} and this machine can spare {format_bytes(free)}"
        )
    if not shots or not circuit.qubits:
        return np.zeros((shots, circuit.qubits), np.uint8), np.zeros(shots)
    circuit = merge_rotations(circuit)
    rotations = sum(map(is_rotation, circuit.gates))
    by_state = state_seconds(circuit, rotations, options, 1)
    # Gate by gate takes a plan for each rotation, and for each shot an amplitude of about half the circuit.
    least = rotations * (3e-3 + 1e-4 * rotations + shots * 1e-7 * rotations)
    if by_state > least:
        sampler = GateByGate(circuit, shots, options)
        if by_state > least + sampler.seconds():
            return sampler.draw(rng)
    return from_state(circuit, shots, rng, options)


def measured_bits(circuit: Circuit, bits: Bits) -> Bits:
    """The classical bits that the circuit's final measurements write. Those never written are 0."""
    outcomes = np.zeros((len(bits), circuit.classical_bits), np.uint8)
    outcomes[:, list(circuit.measured)] = bits[:, list(circuit.measured.values())]
    return outcomes


def from_state(circuit: Circuit, shots: int, rng: np.random.Generator, options: Options) -> tuple[Bits, Floats]:
    state = state_network(circuit, options, 1).scaled(np.zeros(0, np.uint8), np.zeros(0), options)
    probabilities = results.probabilities(np, state)[0]
    # What rounding leaves of a zero is about 1e-32 (1e-14 in single precision), and a sum near 1 does not see it.
    cumulative = np.cumsum(probabilities)
    index = np.searchsorted(cumulative, rng.random(shots) * cumulative[-1], side="right")
    return (index[:, None] >> np.arange(circuit.qubits) & 1).astype(np.uint8), np.log(probabilities[index])


class GateByGate:
    """Write the circuit as a stabiliser state followed by rotations about Paulis, and sample the stabiliser state.

    A rotation whose Pauli flips the bits x mixes only y with y xor x, so the sample stays exact if it is drawn anew
    between those two. We know y's amplitude from the step before, so each rotation takes one amplitude: that of
    y xor x, in the circuit with this and all later angles at zero.
    """

    def __init__(self, circuit: Circuit, shots: int, options: Options) -> None:
        self._qubits, self._shots, self._options = circuit.qubits, shots, options
        rotations, self._tableau = rotations_at_front(circuit)
        self._axes = [_at_end(axis, self._tableau) for axis, _ in rotations]
        self._angles = np.array([gate[2] for _, gate in rotations], float)
        free = iter(range(len(rotations)))
        gates = [(RZ, gate[1], FreeAngle.of(next(free))) if is_rotation(gate) else gate for gate in circuit.gates]
        # Between rotations the ancillas are not 0, so they are sampled too.
        unfolded = replace(circuit, qubits=circuit.wires, gates=gates, parameters=("",) * len(rotations))
        self._whole = Network.of(unfolded, options, evaluations=4 * shots)

    def seconds(self) -> float:
        return self._whole.contraction.seconds(self._options) * self._shots * len(self._axes) / 4

    def _prefixes(self) -> dict[int, Network]:
        """A network for each number of rotations at which an amplitude is needed. Each tree starts from the next."""
        needed, flipped = [0], 0
        for position, axis in enumerate(self._axes):
            if axis.x not in (0, flipped):
                needed, flipped = [*needed, position], axis.x
        networks, network, end = {}, self._whole, len(self._axes)
        options = self._options.updated({"progress": False})
        options = replace(options, search_time=options.search_time and options.search_time / len(needed))
        with Progress("planning", self._options.progress) as progress:
            for position in sorted(set(needed), reverse=True):
                diagram = with_zero_angles(network.contraction.diagram, range(position, end))
                networks[position] = network = network.derived(diagram, options, self._shots, similar=True)
                end = position
                progress.advance(1 / len(needed))
        return networks

    def draw(self, rng: np.random.Generator) -> tuple[Bits, Floats]:
        networks, options = self._prefixes(), self._options.updated({"progress": False})
        work = {
            position: network.contraction.seconds(options) + 1e-2 / self._shots
            for position, network in networks.items()
        }
        bits = _stabiliser_samples(self._tableau, self._shots, rng)
        wires, flipped = bits.shape[1], 0
        own, exponents = self._amplitudes(networks[0], bits, options)
        other = np.zeros_like(own)  # the amplitude of the sample with the bits `flipped` flipped
        with Progress("sampling", self._options.progress) as progress:
            for position, (axis, angle) in enumerate(zip(self._axes, self._angles, strict=True)):
                if axis.x not in (0, flipped):
                    flipped = axis.x
                    other, others = self._amplitudes(networks.pop(position), bits ^ _row(flipped, wires), options)
                    common = np.where(other == 0, exponents, np.maximum(exponents, others))
                    own, exponents = own * np.exp2(exponents - common), common
                    other *= np.exp2(np.minimum(others - common, 0))
                    progress.advance(work[position] / sum(work.values()))
                # The Pauli takes |y> to `from_own` |y xor x>, and the partner likewise.
                signs = 1 - 2 * (bits[:, set_bits(axis.z)].sum(axis=1, dtype=np.int64) & 1)
                from_own = -1j * np.sin(angle / 2) * POWERS_OF_I[axis.phase] * signs
                from_other = from_own * (-1) ** (axis.z & flipped).bit_count()
                cosine = np.cos(angle / 2)
                if not axis.x:
                    own, other = own * (cosine + from_own), other * (cosine + from_other)
                    continue
                own, other = cosine * own + from_other * other, cosine * other + from_own * own
                moves = rng.random(self._shots) * (abs(own) ** 2 + abs(other) ** 2) >= abs(own) ** 2
                bits[moves] ^= _row(flipped, wires)
                shifts = np.frexp(np.where(moves, abs(other), abs(own)))[1]
                own, other = np.where(moves, [other, own], [own, other]) * np.exp2(-shifts)
                exponents = exponents + shifts
        return np.ascontiguousarray(bits[:, : self._qubits]), 2 * (np.log(abs(own)) + np.log(2) * exponents)

    def _amplitudes(self, network: Network, bits: Bits, options: Options) -> tuple[Any, Any]:
        packed = np.packbits(bits, axis=1)
        _, first, copies = np.unique(packed.view(f"V{packed.shape[1]}")[:, 0], return_index=True, return_inverse=True)
        values, exponents = network.scaled(bits[first], self._angles, options)
        network.release()
        return values[copies, 0], exponents[copies]


def _row(mask: int, length: int) -> Bits:
    row = np.zeros(length, np.uint8)
    row[set_bits(mask)] = 1
    return row


def _at_end(axis: Pauli, tableau: Tableau) -> Pauli:
    """The Pauli after the Clifford that acts as `axis` does before it."""
    x = sum(axis.anticommutes(row) << qubit for qubit, row in enumerate(tableau.z))
    z = sum(axis.anticommutes(row) << qubit for qubit, row in enumerate(tableau.x))
    product = Pauli()
    for qubit in set_bits(x):
        product = product.times(tableau.x[qubit])
    return Pauli(x, z, (axis.phase - product.times(tableau.z_string(set_bits(z))).phase) & 3)


def _stabiliser_samples(tableau: Tableau, shots: int, rng: np.random.Generator) -> Bits:
    """A product of Zs that is diagonal at the front has a definite value. It fixes its last qubit; others are free."""
    bits, span = rng.integers(0, 2, (shots, len(tableau.z)), dtype=np.uint8), Span()
    for qubit, row in enumerate(tableau.z):
        left, product = span.add(row.x, 1 << qubit)
        if not left:
            qubits = set_bits(product)
            bits[:, qubit] = (
                bits[:, qubits[:-1]].sum(axis=1, dtype=np.int64) + tableau.z_string(qubits).phase // 2
            ) & 1
    return bits


class CrossEntropy(NamedTuple):
    """2^n times the mean probability of the measured bitstrings, less 1, and the standard error of that mean."""

    fidelity: float
    standard_error: float
    shots: int


def cross_entropy(made: Plan, bits: Bits, counts: Any, parameters: Any, options: Options) -> CrossEntropy:
    if (bits == OPEN).any() or not counts.sum():
        raise InputError("cross-entropy needs at least one measured bitstring, and none with a *")
    distinct, copies = np.unique(bits, axis=0, return_inverse=True)
    scores = []
    for values, exponents in made._stream(distinct, parameters, "gpurw", options):
        scores.append(
            results.probabilities(np, Scaled(values, exponents + made.qubits // 2))[:, 0] * 2 ** (made.qubits % 2)
        )
    score, shots = np.concatenate(scores)[copies.ravel()] - 1, int(counts.sum())
    mean = float(counts @ score) / shots
    error = float(np.sqrt(counts @ (score - mean) ** 2 / (shots - 1) / shots)) if shots > 1 else np.nan
    return CrossEntropy(mean, error, shots)


def xeb(
    circuit: Any, bitstrings: Any, *, parameters: Any = None, initial_state: Any = None, bit_order: str = "gpurw",
    **options: Unpack[PlanOptions],
) -> CrossEntropy:  # fmt: skip
    """The linear cross-entropy of measured `bitstrings`, or of a mapping from bitstring to count."""
    settings = Options().updated(options)
    source = bound(load(circuit, initial_state), parameters)
    bits = bit_array(bitstrings, source.qubits, bit_order)
    bits = bits.reshape(int(np.prod(bits.shape[:-1])), source.qubits)
    counts = (
        [require_count("a count", c, 0) for c in bitstrings.values()]
        if hasattr(bitstrings, "values")
        else [1] * len(bits)
    )
    return cross_entropy(plan_source(source, settings, max(1, len(bits))), bits, np.array(counts), None, settings)
