"""Amplitudes: `amplitude` for one, and `Plan` for many."""

import logging
import math
from collections.abc import Iterator
from typing import Any, Literal, Self, Unpack

import numpy as np

from gpurw.backends.scaled import Scaled
from gpurw.diagram.diagram import with_outputs
from gpurw.errors import InputError
from gpurw.inputs.arguments.bitstrings import OPEN, bit_array, split_open, to_strings, with_stars_filled
from gpurw.inputs.arguments.checks import require_choice, require_count
from gpurw.inputs.arguments.parameters import array_module, bound, is_traced, parameter_array, require_untraced
from gpurw.inputs.arguments.types import Array, BitOrder, Bitstrings, CircuitLike, FilePath, InitialState, Parameters
from gpurw.inputs.load import load
from gpurw.planning.contraction import Contraction, Problem
from gpurw.planning.options import Options, PlanOptions, RunOptions
from gpurw.planning.plain_sweep import PlainSweep
from gpurw.queries.base import BasePlan, Part, nominal_seconds
from gpurw.queries.building import amplitude_problem, derived_problem
from gpurw.running import results
from gpurw.running.checkpoint import with_checkpoint
from gpurw.running.cluster import site_of
from gpurw.running.engines import engine_for, find, require_room_for_a_result
from gpurw.running.evaluate import Rows, run, stream, value_and_gradient, values
from gpurw.storage.fields import require
from gpurw.storage.plan_file import SavedPlan, checked, describe_single, read_single

_log = logging.getLogger(__name__)
EXPECTED_EVALUATIONS = 64
QuantityName = Literal["amplitudes", "probabilities", "log_amplitudes", "log_probabilities"]
_QUANTITIES = {
    "amplitudes": results.AMPLITUDES,
    "probabilities": results.PROBABILITIES,
    "log_amplitudes": results.LOG_AMPLITUDES,
    "log_probabilities": results.LOG_PROBABILITIES,
}


def amplitude(
    circuit: CircuitLike, bits: Bitstrings | None = None, *, parameters: Parameters = None,
    initial_state: InitialState = None, bit_order: BitOrder = "gpurw", checkpoint: FilePath | None = None,
    **options: Unpack[PlanOptions],
) -> complex:  # fmt: skip
    """Compute one amplitude of a circuit or a ZX-diagram.

    Args:
        circuit: A path, the text of a file, or an object of Qiskit, Cirq, Stim or PyZX.
        bits: The output bitstring, which is all zeros unless given.
        parameters: The values of the circuit's free angles, in order or by name.
        initial_state: One of `0 1 + - r l T` for all qubits or for each. It is all zeros unless given.
        bit_order: Qubit 0 is leftmost ("gpurw") or rightmost ("qiskit").
        checkpoint: A file in which finished work is recorded. The same call resumes from it.
        **options: How to search and to contract.

    Returns:
        <bits|circuit|initial state>.

    >>> import gpurw
    >>> gpurw.amplitude('OPENQASM 2.0; include "qelib1.inc"; qreg q[2]; y q[0];', "10")
    1j
    """
    settings = with_checkpoint(Options().updated(options), checkpoint)
    source = bound(load(circuit, initial_state), parameters)
    row = bit_array("0" * source.qubits if bits is None else bits, source.qubits, bit_order)
    if row.ndim != 1 or OPEN in row:
        raise InputError("amplitude() gives one number; for batches and '*' use gpurw.plan(circuit).amplitudes(...)")
    sweep = PlainSweep.of(source, row.tolist(), settings)
    if sweep and sweep.beats_any_plan:
        if value := sweep.amplitude():
            return value
        sweep = None
    problem = _problem_for(source, row, bit_order, settings, 1)
    contraction = find(problem, settings, sweep.seconds if sweep else math.inf)
    if sweep and _is_quicker(sweep, contraction, settings) and (value := sweep.amplitude()):
        return value
    engine = engine_for(contraction, 1, settings)
    return complex(results.amplitudes(np, run(engine, Rows()))[0, 0] + 0.0)


def _is_quicker(sweep: PlainSweep, contraction: Contraction, options: Options) -> bool:
    seconds = nominal_seconds(contraction, site_of(options).with_backend(options, contraction.seconds(options)))
    _log.info("the tree would take %.2g s, and a plain sweep %.2g s", seconds, sweep.seconds)
    return sweep.seconds < seconds


def _problem_for(source: Any, pattern: Any, bit_order: str, options: Options, evaluations: float) -> Problem:
    """For any bitstring, or for one `pattern`, whose fixed bits let the diagram reduce further."""
    if pattern is None:
        return amplitude_problem(source, options, evaluations)
    fixed = {qubit: bit for qubit, bit in enumerate(pattern.tolist()) if bit != OPEN}
    return amplitude_problem(source, options, evaluations, fixed, split_open(pattern, bit_order)[0])


def plan(
    circuit: CircuitLike, *, bits: Bitstrings | None = None, bit_order: BitOrder = "gpurw",
    initial_state: InitialState = None, evaluations: int = EXPECTED_EVALUATIONS, checkpoint: FilePath | None = None,
    **options: Unpack[PlanOptions],
) -> "Plan":  # fmt: skip
    """Reduce and decompose a circuit for any output bits and parameter values. Nothing is contracted.

    Args:
        circuit: A path, the text of a file, or an object of Qiskit, Cirq, Stim or PyZX.
        bits: The one bitstring, with or without `*`, that the plan is to serve. It may then be much cheaper.
        bit_order: That of `bits`.
        initial_state: One of `0 1 + - r l T` for all qubits or for each. It is all zeros unless given.
        evaluations: How many amplitudes you expect to ask for. The search lasts about as long as it can save on them.
        checkpoint: One that a call will resume. Its tree is taken, and no search is made.
        **options: How to search, and the plan's defaults for contracting.

    Returns:
        The plan.

    >>> import gpurw
    >>> gpurw.plan("qreg q[3]; CX q[0], q[1];", memory="1GB").qubits
    3
    """
    settings = with_checkpoint(Options().updated(options), checkpoint)
    source, evaluations = load(circuit, initial_state), require_count("evaluations", evaluations, 1)
    pattern = None if bits is None else bit_array(bits, source.qubits, bit_order)
    if pattern is not None and pattern.ndim != 1:
        raise InputError("a plan is for one bitstring or for all; leave out `bits`, and give them to its methods")
    contraction = find(_problem_for(source, pattern, bit_order, settings, evaluations), settings)
    served = None if pattern is None else (to_strings(pattern[None], bit_order)[0], bit_order)
    return Plan(contraction, source.qubits, settings, served)._fit(settings)


class Plan(BasePlan):
    """A circuit, reduced and decomposed once, to be evaluated for many bitstrings and parameter values.

    Make one with `gpurw.plan` or `Plan.load`. Results have the leading shapes of the bitstrings and the parameters,
    broadcast together. Any `*` in the bitstrings add one last axis, the leftmost `*` most significant. The amplitudes,
    the probabilities and their logarithms work under JAX's transformations.

    >>> import gpurw
    >>> bell = gpurw.plan('OPENQASM 2.0; include "qelib1.inc"; qreg q[2]; h q[0]; cx q[0], q[1];')
    >>> bell.probabilities(["00", "01", "11"]).round(12).tolist()
    [0.5, 0.0, 0.5]
    >>> bell.probabilities("1*").round(12).tolist()
    [0.0, 0.5]
    """

    _KIND = "amplitudes"

    def __init__(self, contraction: Contraction, qubits: int, options: Options, served: tuple[str, str] | None) -> None:
        """Internal. `served` is the one bitstring that is built in, if there is one, and its bit order."""
        super().__init__([Part(contraction)], qubits, contraction.problem.parameters, options)
        self._served, self._opened = served, dict[tuple[int, ...], Contraction]()

    def amplitudes(
        self, bitstrings: Bitstrings, *, parameters: Parameters = None, bit_order: BitOrder = "gpurw",
        checkpoint: FilePath | None = None, **options: Unpack[RunOptions],
    ) -> Array:  # fmt: skip
        """Compute <bits|circuit|initial state> for each bitstring.

        Args:
            bitstrings: A string, a sequence of strings, or an array of 0 and 1 of shape (..., qubits).
            parameters: An array of shape (..., parameters), or a mapping by name.
            bit_order: Qubit 0 is leftmost ("gpurw") or rightmost ("qiskit").
            checkpoint: A file in which finished work is recorded. The same call resumes from it.
            **options: How to contract, over the plan's defaults.

        Returns:
            A complex array.

        >>> import gpurw
        >>> gpurw.plan("qreg q[1];").amplitudes(["0", "1"]).real.round(12).tolist()
        [1.0, 0.0]
        """
        return self._query(results.AMPLITUDES, bitstrings, parameters, bit_order, self._for_call(options, checkpoint))

    def probabilities(
        self, bitstrings: Bitstrings, *, parameters: Parameters = None, bit_order: BitOrder = "gpurw",
        checkpoint: FilePath | None = None, **options: Unpack[RunOptions],
    ) -> Array:  # fmt: skip
        """Compute the squared magnitude of each bitstring's amplitude.

        Args:
            bitstrings, parameters, bit_order, checkpoint, **options: See `amplitudes`.

        Returns:
            A real array.

        >>> import gpurw
        >>> gpurw.plan("qreg q[1]; U(pi/2, 0, 0) q[0];").probabilities("*").round(12).tolist()
        [0.5, 0.5]
        """
        settings = self._for_call(options, checkpoint)
        return self._query(results.PROBABILITIES, bitstrings, parameters, bit_order, settings)

    def log_amplitudes(
        self, bitstrings: Bitstrings, *, parameters: Parameters = None, bit_order: BitOrder = "gpurw",
        checkpoint: FilePath | None = None, **options: Unpack[RunOptions],
    ) -> Array:  # fmt: skip
        """Compute the natural logarithm of each amplitude, which is right also where the amplitude underflows.

        Args:
            bitstrings, parameters, bit_order, checkpoint, **options: See `amplitudes`.

        Returns:
            A complex array.

        >>> import gpurw
        >>> round(float(gpurw.plan("qreg q[4000]; U(pi/2, 0, 0) q;").log_amplitudes("0" * 4000).real))
        -1386
        """
        settings = self._for_call(options, checkpoint)
        return self._query(results.LOG_AMPLITUDES, bitstrings, parameters, bit_order, settings)

    def log_probabilities(
        self, bitstrings: Bitstrings, *, parameters: Parameters = None, bit_order: BitOrder = "gpurw",
        checkpoint: FilePath | None = None, **options: Unpack[RunOptions],
    ) -> Array:  # fmt: skip
        """Compute the natural logarithm of each probability, which is right also where the probability underflows.

        Args:
            bitstrings, parameters, bit_order, checkpoint, **options: See `amplitudes`.

        Returns:
            A real array.

        >>> import gpurw
        >>> float(gpurw.plan("qreg q[1];").log_probabilities("1"))
        -inf
        """
        settings = self._for_call(options, checkpoint)
        return self._query(results.LOG_PROBABILITIES, bitstrings, parameters, bit_order, settings)

    def _query(
        self, quantity: results.Quantity, bitstrings: Any, parameters: Any, bit_order: str, options: Options
    ) -> Any:
        xp = array_module(options.array_module(), bitstrings, parameters)
        contraction, bits = self._contraction_for(bit_array(bitstrings, self.qubits, bit_order, xp), bit_order, options)
        found = values(contraction, Rows(bits, parameter_array(xp, self.parameters, parameters)), options, quantity)
        return found if contraction.diagram.open else found[..., 0]

    def value_and_gradient(
        self, bitstrings: Bitstrings, *, parameters: Parameters = None, of: QuantityName = "amplitudes",
        bit_order: BitOrder = "gpurw", checkpoint: FilePath | None = None, **options: Unpack[RunOptions],
    ) -> tuple[Array, Array]:  # fmt: skip
        """Compute values with their derivatives by every parameter. It needs no JAX.

        Args:
            of: The method whose values are wanted.
            bitstrings, parameters, bit_order, checkpoint, **options: See `amplitudes`.

        Returns:
            The values, and their derivatives on one more axis, in the order of `parameters`.

        >>> import gpurw
        >>> plan = gpurw.plan('OPENQASM 3; include "stdgates.inc"; input float t; qubit q; ry(t) q;')
        >>> value, gradient = plan.value_and_gradient("1", parameters=[0.0], of="amplitudes")
        >>> float(abs(value)), gradient.real.round(12).tolist()
        (0.0, [0.5])
        """
        require_choice("of", of, tuple(_QUANTITIES))
        require_untraced(bitstrings, parameters)
        settings = self._for_call(options, checkpoint)
        bits, angles = bit_array(bitstrings, self.qubits, bit_order), parameter_array(np, self.parameters, parameters)
        if (bits == OPEN).any():
            bits, angles = with_stars_filled(bits, bit_order), angles[..., None, :]
        contraction, bits = self._contraction_for(bits, bit_order, settings)
        value, gradient = value_and_gradient(contraction, Rows(bits, angles), settings, _QUANTITIES[of])
        return value[..., 0], gradient

    def stream(
        self, bitstrings: Bitstrings, *, parameters: Parameters = None, bit_order: BitOrder = "gpurw",
        checkpoint: FilePath | None = None, **options: Unpack[RunOptions],
    ) -> Iterator[Scaled]:  # fmt: skip
        """Give the amplitudes in order as they finish, so that they need not all be held at once.

        Args:
            bitstrings, parameters, bit_order, checkpoint, **options: See `amplitudes`.

        Returns:
            Pairs of `values` (some rows, 2^stars) and `exponents` (those rows): amplitudes are values * 2^exponent.

        >>> import gpurw
        >>> sum(len(values) for values, exponents in gpurw.plan("qreg q[1];").stream(["0", "1", "0"]))
        3
        """
        require_untraced(bitstrings, parameters)
        settings = self._for_call(options, checkpoint)
        contraction, bits = self._contraction_for(bit_array(bitstrings, self.qubits, bit_order), bit_order, settings)
        rows = Rows(bits, parameter_array(np, self.parameters, parameters))
        return stream(engine_for(contraction, rows.size, settings), rows)

    def figures_for(
        self, bitstrings: Bitstrings, *, bit_order: BitOrder = "gpurw", checkpoint: FilePath | None = None,
        **options: Unpack[RunOptions],
    ) -> dict[str, Any]:  # fmt: skip
        """Collect the figures of one amplitude in a call, whose `*` widen the tree and whose options may slice it.

        Args:
            bitstrings, bit_order, checkpoint, **options: See `amplitudes`.

        Returns:
            Each figure's name and value, as from `to_dict`.

        >>> import gpurw
        >>> gpurw.plan("qreg q[3]; U(1, 2, 3) q;").figures_for("**0")["slices"]
        1
        """
        settings = self._for_call(options, checkpoint)
        contraction = self._contraction_for(bit_array(bitstrings, self.qubits, bit_order), bit_order, settings)[0]
        return Plan(contraction, self.qubits, settings, None).fitted(checkpoint=checkpoint).to_dict()

    def _contraction_for(self, bits: Any, bit_order: str, options: Options) -> tuple[Contraction, Any]:
        """The contraction with the outputs open that `bits` leaves open, and the bits of the others."""
        own = self._parts[0].contraction
        opened, given = split_open(bits, bit_order)
        if self._served:
            pattern = bit_array(self._served[0], self.qubits, self._served[1])
            is_same = not is_traced(bits) and (np.asarray(bits) == pattern).all()
            if not is_same or opened != split_open(pattern, self._served[1])[0]:
                raise InputError(f"this plan is for the bitstring {self._served[0]} alone; make one without `bits`")
            return own, bits[..., :0]
        if opened and opened not in self._opened:
            require_room_for_a_result(len(opened), options)
            diagram, rows = with_outputs(own.unsliced.diagram, {}, opened), max(1, math.prod(given.shape[:-1]))
            self._opened[opened] = find(derived_problem(own, diagram, rows, (own, opened)), options)
        return self._opened[opened] if opened else own, given

    def _described(self) -> dict[str, Any]:
        body = describe_single(self._parts[0].contraction, self.qubits)
        return {**body, "pattern": self._served} if self._served else body

    @classmethod
    def _restored(cls, saved: SavedPlan, options: Options) -> Self:
        with checked(saved.name):
            qubits, served = saved.body["qubits"], tuple(saved.body.get("pattern", ())) or None
            require(type(qubits) is int and qubits >= 0 and not saved.body.get("observables"), "qubit count")
            if served is None:
                return cls(read_single(saved.body, qubits, 0), qubits, options, None)
            text, bit_order = served
            stars = int((bit_array(str(text), qubits, bit_order) == OPEN).sum())
            return cls(read_single(saved.body, 0, stars), qubits, options, (text, bit_order))
