"""Exact samples: from the state vector, from the distribution of a few outputs, down a tree, or gate by gate."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from gpurw import _machine
from gpurw._progress import warn_if_long
from gpurw.diagram.circuit import Circuit, Parity, is_rotation, merge_rotations
from gpurw.errors import MemoryLimitError
from gpurw.inputs.arguments.parameters import bound
from gpurw.inputs.load import load_circuit
from gpurw.planning.options import Options, SearchOptions, format_bytes, require_count
from gpurw.queries.descent import Descent
from gpurw.queries.gate_by_gate import Bits, Floats, GateByGate
from gpurw.queries.marginals import outcome_network
from gpurw.queries.records import probabilities_of
from gpurw.queries.state import state_network, state_seconds
from gpurw.running import results
from gpurw.running.network import NO_BITS, require_backend

_MOST_OPEN_OUTPUTS = 16
_WORTH_A_SECOND_PLAN = 0.3
"""Seconds. Trying the distribution takes about that long on a small circuit."""
_SECONDS_TO_TRY_A_DESCENT = 5e-5
"""For each gate: reducing the circuit, and measuring a sweep."""


def sample(
    circuit: Any, shots: int, *, seed: int | None = None, parameters: Any = None, initial_state: Any = None,
    return_probabilities: bool = False, noise_model: Any = None, **options: Unpack[SearchOptions],
) -> Any:  # fmt: skip
    """Measure every qubit `shots` times: an array (shots, qubits) of 0 and 1, drawn from the exact distribution.

    With `return_probabilities`, also the probability of each row. Without a `seed`, each call draws anew.

    >>> import gpurw
    >>> bits = gpurw.sample('OPENQASM 2.0; include "qelib1.inc"; qreg q[2]; h q[0]; cx q[0], q[1];', 100, seed=1)
    >>> sorted(set(map(tuple, bits.tolist())))
    [(0, 0), (1, 1)]
    """
    source, settings = (
        bound(load_circuit(circuit, initial_state, noise_model), parameters),
        Options().updated(options, SearchOptions),
    )
    outputs = [Parity((qubit,)) for qubit in range(source.qubits)]
    bits, probabilities = draw(
        source, outputs, shots, generator(seed), settings, with_probabilities=return_probabilities
    )
    return (bits, probabilities) if return_probabilities else bits


def generator(seed: Any) -> np.random.Generator:
    if isinstance(seed, np.random.Generator):
        return seed
    return np.random.default_rng(None if seed is None else require_count("seed", seed, 0))


def draw(
    circuit: Circuit, outputs: Sequence[Parity], shots: int, rng: np.random.Generator, options: Options,
    *, with_probabilities: bool = False,
) -> tuple[Bits, Any]:  # fmt: skip
    """Samples of the outputs of a circuit without parameters, and if asked for, the probability of each."""
    shots = require_count("shots", shots, 0)
    rotations = sum(map(is_rotation, circuit.gates))
    needed = shots * (6 * circuit.wires + len(outputs) + 200 + 24 * rotations * bool(circuit.noise))
    if needed > 1 << 26 and needed > (free := _machine.free_memory()):
        raise MemoryLimitError(
            f"{shots:,} shots need {format_bytes(needed)} and this machine can spare {format_bytes(free)}"
        )
    if not shots or not circuit.wires:
        return _parities(np.zeros((shots, circuit.wires), np.uint8), outputs), np.ones(shots)
    if circuit.not_unitary and (found := _from_distribution(circuit, outputs, shots, rng, options)):
        return found
    wires, logarithms = _all_wires(circuit, shots, rng, options)
    bits, read = _parities(wires, outputs), {wire for output in outputs for wire in output.wires}
    if not with_probabilities or (not circuit.not_unitary and len(read) == circuit.qubits):
        return bits, np.exp(logarithms) if with_probabilities else None
    distinct, copies = np.unique(bits, axis=0, return_inverse=True)
    return bits, probabilities_of(circuit, outputs, distinct, options)[copies.ravel()]


def _parities(wires: Bits, outputs: Sequence[Parity]) -> Bits:
    bits = np.zeros((len(wires), len(outputs)), np.uint8)
    for column, (on, inverted) in enumerate(outputs):
        bits[:, column] = (wires[:, list(on)].sum(axis=1, dtype=np.uint8) ^ inverted) & 1
    return bits


def _least_gate_by_gate(rotations: int, shots: int) -> float:
    """In seconds. It takes a plan for each rotation, and for each shot an amplitude of about half the circuit."""
    return rotations * (3e-3 + 1e-4 * rotations + shots * 1e-7 * rotations)


def _from_distribution(
    circuit: Circuit, outputs: Sequence[Parity], shots: int, rng: np.random.Generator, options: Options
) -> tuple[Bits, Floats] | None:
    """Few outputs of a deep circuit are quickest from their whole distribution. None where that is not so."""
    least = _least_gate_by_gate(sum(map(is_rotation, circuit.gates)), shots)
    if len(outputs) > _MOST_OPEN_OUTPUTS or least < _WORTH_A_SECOND_PLAN or options.strategy == "rw-flow":
        return None
    quick = replace(options, search_time=0.0) if options.search_time is None else options
    network = outcome_network(circuit, outputs, quick, 1, is_open=True)
    if network.contraction.seconds(options) > least:
        return None
    probabilities = np.maximum(results.amplitudes(np, network.scaled(NO_BITS, np.zeros(0), options))[0].real, 0)
    bits, index = _drawn(probabilities, shots, rng)
    return bits, probabilities[index]


def _all_wires(circuit: Circuit, shots: int, rng: np.random.Generator, options: Options) -> tuple[Bits, Floats]:
    """The final values of the qubits and the environment, and without faults the logarithms of their probabilities."""
    if not circuit.noise:
        pure = replace(circuit, qubits=circuit.qubits + circuit.environment, environment=0, not_unitary="")
        circuit = merge_rotations(pure)
    rotations = sum(map(is_rotation, circuit.gates))
    by_state, least = state_seconds(circuit, rotations, options, 1), _least_gate_by_gate(rotations, shots)
    methods: list[tuple[float, Callable[[Any], tuple[Bits, Floats]]]] = [
        (by_state, lambda rng: from_state(circuit, shots, rng, options))
    ]
    if not circuit.noise and min(by_state, least) > _SECONDS_TO_TRY_A_DESCENT * (30 + len(circuit.gates)):
        require_backend(options)
        descent = Descent(circuit, shots, options)
        descent.search_further(min(by_state, least))
        methods.append((descent.seconds(), descent.draw))
    if min(seconds for seconds, _ in methods) > least:
        sampler = GateByGate(circuit, shots, options)
        methods.append((least + sampler.seconds(), sampler.draw))
    seconds, method = min(methods, key=lambda method: method[0])
    warn_if_long(seconds / shots, shots, "shot")
    return method(rng)


def _drawn(probabilities: Floats, shots: int, rng: np.random.Generator) -> tuple[Bits, Any]:
    """Indices into a table, as bits, the lowest first, and as numbers."""
    # What rounding leaves of a zero is tiny, and a sum near 1 does not see it.
    cumulative = np.cumsum(probabilities)
    index = np.searchsorted(cumulative, rng.random(shots) * cumulative[-1], side="right")
    return (index[:, None] >> np.arange(len(probabilities).bit_length() - 1) & 1).astype(np.uint8), index


def from_state(circuit: Circuit, shots: int, rng: np.random.Generator, options: Options) -> tuple[Bits, Floats]:
    state = state_network(circuit, options, 1).scaled(np.zeros(0, np.uint8), np.zeros(0), options)
    probabilities = results.probabilities(np, state)[0]
    bits, index = _drawn(probabilities, shots, rng)
    return bits, np.log(probabilities[index])
