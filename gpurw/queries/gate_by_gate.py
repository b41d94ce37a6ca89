"""Exact samples, gate by gate (Bravyi, Gosset and Liu, arXiv:2112.08499)."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpurw._progress import Progress
from gpurw.decomposition.policies import TOURNAMENTS
from gpurw.diagram import faults
from gpurw.diagram.angles import POWERS_OF_I, FreeAngle
from gpurw.diagram.build import to_diagram
from gpurw.diagram.circuit import FAULT, RZ, Circuit, is_rotation, rotations_at_front
from gpurw.diagram.diagram import with_zero_angles
from gpurw.diagram.frames import Frames
from gpurw.diagram.support import fixed_wires
from gpurw.gf2.linear import set_bits
from gpurw.gf2.pauli import Pauli, Tableau
from gpurw.planning.contraction import Contraction, Problem
from gpurw.planning.options import Options
from gpurw.queries.building import amplitude_problem, derived_problem
from gpurw.running.engines import engine_for, find
from gpurw.running.evaluate import Rows, run

Bits = NDArray[np.uint8]
Floats = NDArray[np.float64]
_FROM_THE_NEXT_TREE = TOURNAMENTS._replace(starts=lambda search, moves: None)


class GateByGate:
    """Write the circuit as a stabiliser state followed by rotations about Paulis, and sample the stabiliser state.

    A rotation whose Pauli flips the bits x mixes only y with y xor x, so the sample stays exact if it is drawn anew
    between those two. We know y's amplitude from the step before, so each rotation takes one amplitude: that of
    y xor x, in the circuit with this and all later angles at zero.

    Faults are drawn first. For each shot they reverse some rotations, and flip some of the final bits.
    """

    def __init__(self, circuit: Circuit, shots: int, options: Options) -> None:
        self._circuit, self._shots, self._options = circuit, shots, options
        circuit = replace(circuit.without_faults(), not_unitary="")
        rotations, self._tableau = rotations_at_front(circuit)
        self._axes = [_at_end(axis, self._tableau) for axis, _ in rotations]
        self._angles = np.array([gate[2] for _, gate in rotations], float)
        free = iter(range(len(rotations)))
        gates = [(RZ, gate[1], FreeAngle.of(next(free))) if is_rotation(gate) else gate for gate in circuit.gates]
        # Between rotations the ancillas are not 0, so they are sampled too.
        unfolded = replace(circuit, qubits=circuit.wires, gates=gates, parameters=("",) * len(rotations))
        if options.strategy == "rw-flow":
            problem = amplitude_problem(unfolded, options, 4 * shots)
        else:
            diagram = to_diagram(unfolded, fold_free=False)
            problem = Problem(diagram, unfolded.couplings(), unfolded.parameters, 4 * shots)
        self._whole = find(problem, options)

    def seconds(self) -> float:
        return self._whole.seconds(self._options) * self._shots * len(self._axes) / 4

    def _prefixes(self) -> dict[int, Contraction]:
        """One for each number of rotations at which an amplitude is needed. Each tree starts from the next."""
        needed, flipped = [0], 0
        for position, axis in enumerate(self._axes):
            if axis.x not in (0, flipped):
                needed, flipped = [*needed, position], axis.x
        prefixes, prefix, end = {}, self._whole, len(self._axes)
        options = self._options.updated({"progress": False})
        options = replace(options, search_time=options.search_time and options.search_time / len(needed))
        with Progress("planning", self._options.progress) as progress:
            for position in sorted(set(needed), reverse=True):
                diagram = with_zero_angles(prefix.unsliced.diagram, range(position, end))
                problem = replace(derived_problem(prefix, diagram, self._shots), policy=_FROM_THE_NEXT_TREE)
                prefixes[position] = prefix = find(problem, options)
                end = position
                progress.advance(1 / len(needed))
        return prefixes

    def draw(self, rng: np.random.Generator) -> tuple[Bits, Floats]:
        prefixes, options = self._prefixes(), self._options.updated({"progress": False})
        work = {position: prefix.seconds(options) + 1e-2 / self._shots for position, prefix in prefixes.items()}
        bits = _stabiliser_samples(self._tableau, self._shots, rng)
        reversals, flips = _drawn_faults(self._circuit, self._shots, rng)
        wires, flipped = bits.shape[1], 0
        own, exponents = self._amplitudes(prefixes[0], bits, reversals[:, :0], options)
        other = np.zeros_like(own)  # the amplitude of the sample with the bits `flipped` flipped
        with Progress("sampling", self._options.progress) as progress:
            for position, (axis, angle) in enumerate(zip(self._axes, self._angles, strict=True)):
                if axis.x not in (0, flipped):
                    flipped = axis.x
                    other, others = self._amplitudes(
                        prefixes.pop(position), bits ^ _row(flipped, wires), reversals[:, :position], options
                    )
                    common = np.where(other == 0, exponents, np.maximum(exponents, others))
                    own, exponents = own * np.exp2(exponents - common), common
                    other *= np.exp2(np.minimum(others - common, 0))
                    progress.advance(work[position] / sum(work.values()))
                # The Pauli takes |y> to `from_own` |y xor x>, and the partner likewise.
                signs = 1 - 2 * (bits[:, set_bits(axis.z)].sum(axis=1, dtype=np.int64) & 1)
                signs = signs * (1 - 2 * reversals[:, position].astype(int) if reversals.size else 1)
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
        return (bits ^ flips)[:, : self._circuit.qubits + self._circuit.environment], 2 * (
            np.log(abs(own)) + np.log(2) * exponents
        )

    def _amplitudes(self, prefix: Contraction, bits: Bits, reversals: Bits, options: Options) -> tuple[Any, Any]:
        packed = np.packbits(np.concatenate([bits, reversals], axis=1), axis=1)
        _, first, copies = np.unique(packed.view(f"V{packed.shape[1]}")[:, 0], return_index=True, return_inverse=True)
        angles = self._angles
        if reversals.size:
            angles = np.tile(angles, (len(first), 1))
            angles[:, : reversals.shape[1]] *= 1.0 - 2 * reversals[first]
        values, exponents = run(engine_for(prefix, len(first), options), Rows(bits[first], angles))
        prefix.release()
        return values[copies, 0], exponents[copies]


def _drawn_faults(circuit: Circuit, shots: int, rng: np.random.Generator) -> tuple[Bits, Bits]:
    """(shots, rotations) which are reversed, and (shots, wires) which final bits are flipped."""
    if not circuit.has_faults():
        return np.zeros((shots, 0), np.uint8), np.zeros((1, circuit.wires), np.uint8)
    frames, reversals = Frames(), []
    for gate in circuit.gates:
        kind, wires, fault = gate
        if kind == FAULT:
            drawn = np.searchsorted(
                np.cumsum(np.array(faults.probabilities(fault, 1.0))), rng.random(shots), side="right"
            )
            for index in np.unique(drawn[drawn < len(fault.outcomes)]).tolist():
                hit, outcome = (
                    int.from_bytes(np.packbits(drawn == index, bitorder="little").tobytes(), "little"),
                    fault.outcomes[index],
                )
                for i, wire in enumerate(wires):
                    frames.x[wire] ^= hit * (outcome.x >> i & 1)
                    frames.z[wire] ^= hit * (outcome.z >> i & 1)
        elif is_rotation(gate):
            reversals.append(frames.anticommuting_with_z(wires))
        else:
            frames.conjugate(gate)
    return _columns(reversals, shots), _columns([frames.x[wire] for wire in range(circuit.wires)], shots)


def _columns(masks: list[int], rows: int) -> Bits:
    size = -(-rows // 8)
    packed = np.frombuffer(b"".join(mask.to_bytes(size, "little") for mask in masks), np.uint8).reshape(-1, size)
    return np.unpackbits(packed, axis=1, count=rows, bitorder="little").T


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
    bits = rng.integers(0, 2, (shots, len(tableau.z)), dtype=np.uint8)
    for wire, earlier, constant in fixed_wires(tableau):
        bits[:, wire] = (bits[:, earlier].sum(axis=1, dtype=np.int64) + constant) & 1
    return bits
