"""Exact samples: from the state vector, from the distribution of a few outputs, down a tree, or gate by gate."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Literal, Unpack

import numpy as np

from gpurw import _machine
from gpurw._machine import format_bytes
from gpurw._progress import warn_if_long
from gpurw.diagram.circuit import Circuit, Parity, is_rotation, merge_rotations
from gpurw.errors import MemoryLimitError
from gpurw.inputs.arguments.checks import require_choice, require_count
from gpurw.inputs.arguments.parameters import bound
from gpurw.inputs.arguments.types import AerNoiseModel, CircuitLike, InitialState, Parameters, Seed
from gpurw.inputs.load import load_circuit
from gpurw.planning.options import Options, SearchOptions
from gpurw.queries.descent import Descent
from gpurw.queries.gate_by_gate import Bits, Floats, GateByGate
from gpurw.queries.marginals import outcome_problem
from gpurw.queries.records import probabilities_of
from gpurw.queries.state import state_contraction, state_seconds
from gpurw.running import results
from gpurw.running.engines import engine_for, find, require_backend
from gpurw.running.evaluate import Rows, run

_log = logging.getLogger(__name__)
_MOST_OPEN_OUTPUTS = 16
_WORTH_A_SECOND_PLAN = 0.3
"""Seconds. Trying the distribution takes about that long on a small circuit."""
_SECONDS_TO_TRY_A_DESCENT = 5e-5
"""For each gate: reducing the circuit, and measuring a sweep."""


def sample(
    circuit: CircuitLike, shots: int, *, of: Literal["qubits", "record"] = "qubits", seed: Seed = None,
    parameters: Parameters = None, initial_state: InitialState = None, return_probabilities: bool = False,
    noise_model: AerNoiseModel | None = None, **options: Unpack[SearchOptions],
) -> Any:  # fmt: skip
    """Draw shots from the circuit's exact distribution.

    Args:
        circuit, parameters, initial_state, noise_model: See `gpurw.expectation`.
        shots: How many.
        of: Every qubit, measured at the end; or the record, which is the classical bits that the circuit writes.
        seed: That of the shots. Without one, each call draws anew.
        return_probabilities: Whether to give the probability of each shot too.
        **options: How to search and to contract.

    Returns:
        An array of 0 and 1 with a row for each shot, or a pair of that and the probabilities.

    >>> import gpurw
    >>> bits = gpurw.sample('OPENQASM 2.0; include "qelib1.inc"; qreg q[2]; h q[0]; cx q[0], q[1];', 100, seed=1)
    >>> sorted(set(map(tuple, bits.tolist())))
    [(0, 0), (1, 1)]
    """
    require_choice("of", of, ("qubits", "record"))
    source = bound(load_circuit(circuit, initial_state, noise_model), parameters)
    settings = Options().updated(options, SearchOptions)
    outputs = source.record() if of == "record" else [Parity((qubit,)) for qubit in range(source.qubits)]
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
    contraction = find(outcome_problem(circuit, outputs, quick, 1, is_open=True), quick)
    seconds = contraction.seconds(options)
    _log.info("the whole distribution takes %.2g s, and gate by gate at least %.2g s", seconds, least)
    if seconds > least:
        return None
    probabilities = np.maximum(results.amplitudes(np, run(engine_for(contraction, 1, options), Rows()))[0].real, 0)
    bits, index = _drawn(probabilities, shots, rng)
    return bits, probabilities[index]


def _all_wires(circuit: Circuit, shots: int, rng: np.random.Generator, options: Options) -> tuple[Bits, Floats]:
    """The final values of the qubits and the environment, and without faults the logarithms of their probabilities."""
    if not circuit.noise:
        pure = replace(circuit, qubits=circuit.qubits + circuit.environment, environment=0, not_unitary="")
        circuit = merge_rotations(pure)
    rotations = sum(map(is_rotation, circuit.gates))
    by_state, least = state_seconds(circuit, rotations, options, 1), _least_gate_by_gate(rotations, shots)
    methods: dict[str, tuple[float, Callable[[Any], tuple[Bits, Floats]]]] = {
        "the state vector": (by_state, lambda rng: from_state(circuit, shots, rng, options))
    }
    if not circuit.noise and min(by_state, least) > _SECONDS_TO_TRY_A_DESCENT * (30 + len(circuit.gates)):
        require_backend(options)
        descent = Descent(circuit, shots, options)
        descent.search_further(min(by_state, least))
        methods["a descent"] = descent.seconds(), descent.draw
    if min(seconds for seconds, _ in methods.values()) > least:
        sampler = GateByGate(circuit, shots, options)
        methods["gate by gate"] = least + sampler.seconds(), sampler.draw
    name, (seconds, method) = min(methods.items(), key=lambda each: each[1][0])
    _log.info("shots by %s, of: %s", name, ", ".join(f"{way} {own[0]:.2g} s" for way, own in methods.items()))
    warn_if_long(seconds / shots, shots, "shot")
    return method(rng)


def _drawn(probabilities: Floats, shots: int, rng: np.random.Generator) -> tuple[Bits, Any]:
    """Indices into a table, as bits, the lowest first, and as numbers."""
    # What rounding leaves of a zero is tiny, and a sum near 1 does not see it.
    cumulative = np.cumsum(probabilities)
    index = np.searchsorted(cumulative, rng.random(shots) * cumulative[-1], side="right")
    return (index[:, None] >> np.arange(len(probabilities).bit_length() - 1) & 1).astype(np.uint8), index


def from_state(circuit: Circuit, shots: int, rng: np.random.Generator, options: Options) -> tuple[Bits, Floats]:
    state = run(engine_for(state_contraction(circuit, options, 1), 1, options), Rows())
    probabilities = results.probabilities(np, state)[0]
    bits, index = _drawn(probabilities, shots, rng)
    return bits, np.log(probabilities[index])
