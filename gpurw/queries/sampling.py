"""Exact shots: along a route, down a narrow state's tree, or from a whole distribution that fits in a table."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal, Unpack

import numpy as np
from numpy.typing import NDArray

from gpurw import _machine
from gpurw._machine import format_bytes
from gpurw._progress import warn_if_long
from gpurw.diagram.circuit import CHANNEL, Circuit, Parity, is_rotation, merge_rotations
from gpurw.errors import MemoryLimitError
from gpurw.gf2.linear import Span
from gpurw.inputs.arguments.checks import require_choice, require_count
from gpurw.inputs.arguments.parameters import bound
from gpurw.inputs.arguments.types import AerNoiseModel, CircuitLike, InitialState, Parameters, Seed
from gpurw.inputs.load import load_circuit
from gpurw.inputs.stim.shots import unpack
from gpurw.planning.options import Options, SearchOptions
from gpurw.planning.shots import PlannedShots, planning_seconds
from gpurw.queries.density import DensitySweeps
from gpurw.queries.descent import SECONDS_A_NODE, Descent
from gpurw.queries.marginals import outcome_problem
from gpurw.queries.records import probabilities_of
from gpurw.queries.state import state_contraction, state_seconds
from gpurw.running import results
from gpurw.running.cluster import site_of
from gpurw.running.engines import engine_for, find, require_backend
from gpurw.running.evaluate import Rows, run
from gpurw.running.shots import NO_OUTPUTS, rounds_of_shots, shot_engine

_log = logging.getLogger(__name__)
_MOST_OPEN_OUTPUTS = 16
_WORTH_A_SECOND_PLAN = 0.3
"""Seconds. Trying the distribution takes about that long on a small circuit."""
_SLOWER_IN_SLICES = 10
"""A guess, for the choice alone: sliced reads share no tables."""
_SECONDS_TO_TRY_A_DESCENT = 5e-5
"""For each gate: reducing the circuit, and measuring a sweep."""
_PLANNING_MARGIN = 8
"""With its search, and perhaps a tour, a route takes about so many times its first steps."""
_ONE_BY_ONE = "a route"
Bits = NDArray[np.uint8]
Floats = NDArray[np.float64]
Method = tuple[float, Callable[[np.random.Generator], tuple[Bits, Any]]]
"""Its predicted seconds, and what draws the shots, with their probabilities if those come free."""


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


def key_of(seed: Any) -> int:
    """From which every random number of a route's shots is derived."""
    return int(generator(seed).integers(-(1 << 63), 1 << 63))


def draw(
    circuit: Circuit, outputs: Sequence[Parity], shots: int, rng: np.random.Generator, options: Options,
    *, with_probabilities: bool = False,
) -> tuple[Bits, Any]:  # fmt: skip
    """Samples of the outputs of a circuit without parameters, and if asked for, the probability of each."""
    shots = require_count("shots", shots, 0)
    needed = shots * (6 * circuit.wires + len(outputs) + 200)
    if needed > 1 << 26 and needed > (free := _machine.free_memory()):
        raise MemoryLimitError(
            f"{shots:,} shots need {format_bytes(needed)} and this machine can spare {format_bytes(free)}"
        )
    if not shots or not circuit.wires:
        return _parities(np.zeros((shots, circuit.wires), np.uint8), outputs), np.ones(shots)
    methods = _methods(circuit, outputs, shots, options)
    name, (seconds, method) = min(methods.items(), key=lambda each: each[1][0])
    _log.info("shots by %s, of: %s", name, ", ".join(f"{way} {own[0]:.2g} s" for way, own in methods.items()))
    if name != _ONE_BY_ONE:  # That one gives its own warning.
        warn_if_long(seconds / shots, shots, "shot")
    bits, probabilities = method(rng)
    if probabilities is not None or not with_probabilities:
        return bits, probabilities
    distinct, copies = np.unique(bits, axis=0, return_inverse=True)
    return bits, probabilities_of(circuit, outputs, distinct, options)[copies.ravel()]


def _parities(wires: Bits, outputs: Sequence[Parity]) -> Bits:
    bits = np.zeros((len(wires), len(outputs)), np.uint8)
    for column, (on, inverted) in enumerate(outputs):
        bits[:, column] = (wires[:, list(on)].sum(axis=1, dtype=np.uint8) ^ inverted) & 1
    return bits


def _methods(circuit: Circuit, outputs: Sequence[Parity], shots: int, options: Options) -> dict[str, Method]:
    """The ways that are worth planning, with their predicted times. One is planned only if it may beat those before."""
    pure = circuit
    if is_pure := circuit.is_pure():
        pure = merge_rotations(
            replace(circuit, qubits=circuit.qubits + circuit.environment, environment=0, not_unitary="")
        )

    def of_outputs(draw_wires: Callable[[Any], tuple[Bits, Floats]], rng: Any) -> tuple[Bits, Any]:
        """`draw_wires` gives the qubits and the environment, with their probabilities."""
        wires, probabilities = draw_wires(rng)
        is_whole = not circuit.not_unitary and len(read) == circuit.qubits
        return _parities(wires, outputs), probabilities if is_whole else None

    rotations = sum(is_rotation(gate) or (gate[0] == CHANNEL) * 2 for gate in pure.gates)
    best, planning = state_seconds(pure, rotations, options, 1), planning_seconds(pure, rotations)
    by_state = partial(of_outputs, partial(from_state, pure, shots, options=options))
    methods: dict[str, Method] = {"the state vector": (best, by_state)}
    read = sorted({wire for output in outputs for wire in output.wires})
    if best > planning and (sweeps := DensitySweeps.of_outcomes(circuit, read, options)):
        methods["the density matrix"] = sweeps.seconds, partial(_from_density, sweeps, options, read, outputs, shots)
        best = min(best, sweeps.seconds)
    are_few = 2 * SECONDS_A_NODE * (rotations + pure.qubits) * shots < planning
    if are_few and is_pure and best > _SECONDS_TO_TRY_A_DESCENT * (30 + len(pure.gates)):
        require_backend(options)
        descent = Descent(pure, shots, options)
        methods["a descent"] = descent.seconds(), partial(of_outputs, descent.draw)
        best = min(best, methods["a descent"][0])
    if _PLANNING_MARGIN * planning < best:
        methods[_ONE_BY_ONE] = _one_by_one(pure, outputs, shots, options, best)
        best = min(best, methods[_ONE_BY_ONE][0])
    has_few_outputs = circuit.not_unitary and len(outputs) <= _MOST_OPEN_OUTPUTS
    if has_few_outputs and best > _WORTH_A_SECOND_PLAN and options.strategy != "rw-flow":
        methods["the whole distribution"] = _from_distribution(circuit, outputs, shots, options)
    return methods


def _one_by_one(circuit: Circuit, outputs: Sequence[Parity], shots: int, options: Options, rival: float) -> Method:
    def method(rng: np.random.Generator) -> tuple[Bits, None]:
        engine, ranges = (
            whole if whole.workers else shot_engine(plan, options, shots),
            (range(len(outputs)), NO_OUTPUTS),
        )
        rounds = rounds_of_shots(engine, plan.work(key_of(rng)), ranges, range(shots), options)
        return unpack(np.concatenate([piece.packed[0] for each in rounds for piece in each.pieces]), len(outputs)), None

    require_backend(options)
    plan = PlannedShots(circuit, outputs, options, site_of(options), shots, rival_seconds=rival)
    whole = plan.engine(options, site_of(options), shots)
    return whole.total_seconds() * (1 if whole.workers else _SLOWER_IN_SLICES), method


def _from_density(
    sweeps: DensitySweeps,
    options: Options,
    read: list[int],
    outputs: Sequence[Parity],
    shots: int,
    rng: np.random.Generator,
) -> tuple[Bits, Any]:
    """The probabilities come free if the outputs fix all the wires that are `read`."""
    probabilities = np.maximum(sweeps(np.zeros(0), options), 0)
    column = {wire: number for number, wire in enumerate(read)}
    bits, index = _drawn(probabilities, shots, rng)
    outputs = [Parity(tuple(column[wire] for wire in on), inverted) for on, inverted in outputs]
    are_fixed = len(Span(sum(1 << wire for wire in output.wires) for output in outputs)) == len(read)
    return _parities(bits, outputs), probabilities[index] if are_fixed else None


def _from_distribution(circuit: Circuit, outputs: Sequence[Parity], shots: int, options: Options) -> Method:
    def method(rng: np.random.Generator) -> tuple[Bits, Floats]:
        probabilities = np.maximum(results.amplitudes(np, run(engine_for(contraction, 1, options), Rows()))[0].real, 0)
        bits, index = _drawn(probabilities, shots, rng)
        return bits, probabilities[index]

    quick = replace(options, search_time=0.0) if options.search_time is None else options
    contraction = find(outcome_problem(circuit, outputs, quick, 1, is_open=True), quick)
    return contraction.seconds(options), method


def _drawn(probabilities: Floats, shots: int, rng: np.random.Generator) -> tuple[Bits, Any]:
    """Indices into a table, as bits, the lowest first, and as numbers."""
    # What rounding leaves of a zero is tiny, and a sum near 1 does not see it.
    cumulative = np.cumsum(probabilities)
    index = np.searchsorted(cumulative, rng.random(shots) * cumulative[-1], side="right")
    return unpack(index.astype("<u8").view(np.uint8).reshape(-1, 8), len(probabilities).bit_length() - 1), index


def from_state(circuit: Circuit, shots: int, rng: np.random.Generator, options: Options) -> tuple[Bits, Floats]:
    state = run(engine_for(state_contraction(circuit, options, 1), 1, options), Rows())
    probabilities = results.probabilities(np, state)[0]
    bits, index = _drawn(probabilities, shots, rng)
    return bits, probabilities[index]
