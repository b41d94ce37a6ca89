"""`Plan`, and the two ways to ask for amplitudes."""

import math
import os
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import numpy as np

from gpurw.diagram.diagram import with_outputs
from gpurw.errors import InputError, StorageError
from gpurw.inputs.arguments.bitstrings import OPEN, bit_array, split_open, with_stars_filled
from gpurw.inputs.arguments.parameters import array_module, bound, parameter_array, require_untraced
from gpurw.inputs.load import load
from gpurw.planning.options import Options, PlanOptions, RunOptions, require_choice, require_count
from gpurw.planning.plain_sweep import PlainSweep
from gpurw.queries.figures import Figures, FilePath
from gpurw.running import results
from gpurw.running.checkpoint import is_of_format_1
from gpurw.running.network import Network, require_room_for_a_result
from gpurw.running.scaled import Scaled
from gpurw.storage.plan_file import SavedPlan, parse_plan, read_plan_file, save_plan

EXPECTED_EVALUATIONS = 64
_QUANTITIES = {
    "amplitudes": results.AMPLITUDES,
    "probabilities": results.PROBABILITIES,
    "log_amplitudes": results.LOG_AMPLITUDES,
    "log_probabilities": results.LOG_PROBABILITIES,
}


class Plan(Figures):
    """A circuit, reduced and decomposed once, to be evaluated for many bitstrings and parameter values.

    Make one with `gpurw.plan` or `Plan.load`. Bitstrings are a string, a sequence of strings, or an array of 0 and 1
    of shape (..., qubits). Parameters have shape (..., parameters), or are a mapping. Results have the two leading
    shapes broadcast together. Any `*` in the bitstrings add one last axis, the leftmost `*` most significant.

    >>> import gpurw
    >>> bell = gpurw.plan('OPENQASM 2.0; include "qelib1.inc"; qreg q[2]; h q[0]; cx q[0], q[1];')
    >>> bell.probabilities(["00", "01", "11"]).round(12).tolist()
    [0.5, 0.0, 0.5]
    >>> bell.probabilities("1*").round(12).tolist()
    [0.0, 0.5]
    """

    def __init__(self, network: Network, qubits: int, options: Options, *, has_bits: bool = False) -> None:
        """Internal. A plan that `has_bits` built in serves that one bitstring, and is never handed to a user."""
        super().__init__(network, qubits, options)
        self._has_bits = has_bits
        self._as_first_released: Callable[[], Plan] | None = None
        self._opened: dict[tuple[int, ...], Network] = {(): network}

    def amplitudes(
        self, bitstrings: Any, *, parameters: Any = None, bit_order: str = "gpurw",
        checkpoint: FilePath | None = None, **options: Unpack[RunOptions],
    ) -> Any:  # fmt: skip
        """<bits|circuit|initial state>. It and the next three work under JAX's transformations."""
        return self._query(results.AMPLITUDES, bitstrings, parameters, bit_order, checkpoint, options)

    def probabilities(
        self, bitstrings: Any, *, parameters: Any = None, bit_order: str = "gpurw",
        checkpoint: FilePath | None = None, **options: Unpack[RunOptions],
    ) -> Any:  # fmt: skip
        """The squared magnitudes of `amplitudes`."""
        return self._query(results.PROBABILITIES, bitstrings, parameters, bit_order, checkpoint, options)

    def log_amplitudes(
        self, bitstrings: Any, *, parameters: Any = None, bit_order: str = "gpurw",
        checkpoint: FilePath | None = None, **options: Unpack[RunOptions],
    ) -> Any:  # fmt: skip
        """The complex natural logarithms of `amplitudes`, right also where those underflow."""
        return self._query(results.LOG_AMPLITUDES, bitstrings, parameters, bit_order, checkpoint, options)

    def log_probabilities(
        self, bitstrings: Any, *, parameters: Any = None, bit_order: str = "gpurw",
        checkpoint: FilePath | None = None, **options: Unpack[RunOptions],
    ) -> Any:  # fmt: skip
        """The natural logarithms of `probabilities`, right also where those underflow."""
        return self._query(results.LOG_PROBABILITIES, bitstrings, parameters, bit_order, checkpoint, options)

    def value_and_gradient(
        self, bitstrings: Any, *, parameters: Any = None, of: str = "amplitudes", bit_order: str = "gpurw",
        checkpoint: FilePath | None = None, **options: Unpack[RunOptions],
    ) -> tuple[Any, Any]:  # fmt: skip
        """What the method named by `of` gives, and its derivatives, on one more axis in the order of `parameters`.

        >>> import gpurw
        >>> plan = gpurw.plan('OPENQASM 3; include "stdgates.inc"; input float t; qubit q; ry(t) q;')
        >>> value, gradient = plan.value_and_gradient("1", parameters=[0.0], of="amplitudes")
        >>> float(abs(value)), gradient.real.round(12).tolist()
        (0.0, [0.5])
        """
        require_choice("of", of, tuple(_QUANTITIES))
        require_untraced(bitstrings, parameters)
        settings = replace(self._options.updated(options, RunOptions), checkpoint=checkpoint)
        bits, values = bit_array(bitstrings, self.qubits, bit_order), parameter_array(np, self.parameters, parameters)
        if (bits == OPEN).any():
            bits, values = with_stars_filled(bits, bit_order), values[..., None, :]
        value, gradient = self._network.value_and_gradient(bits, values, settings, _QUANTITIES[of])
        return value[..., 0], gradient

    def _query(
        self, quantity: results.Quantity, bitstrings: Any, parameters: Any, bit_order: str,
        checkpoint: FilePath | None, given: RunOptions,
    ) -> Any:  # fmt: skip
        if self._as_first_released and is_of_format_1(checkpoint):  # It holds no plan, so that must be found again.
            return self._as_first_released()._query(quantity, bitstrings, parameters, bit_order, checkpoint, given)
        options = replace(self._options.updated(given, RunOptions), checkpoint=checkpoint)
        xp = array_module(options.array_module(), bitstrings, parameters)
        network, bits = self._network_for(bit_array(bitstrings, self.qubits, bit_order, xp), bit_order, options)
        values = network.values(bits, parameter_array(xp, self.parameters, parameters), options, quantity)
        return values if network.contraction.diagram.open else values[..., 0]

    def _network_for(self, bits: Any, bit_order: str, options: Options) -> tuple[Network, Any]:
        """The network with the outputs open that `bits` leaves open, and the bits of the others."""
        if self._has_bits:
            return self._network, bits[..., :0]
        opened, bits = split_open(bits, bit_order)
        if opened not in self._opened:
            require_room_for_a_result(len(opened), options)
            diagram = with_outputs(self._network.contraction.unsliced.diagram, {}, opened)
            evaluations = math.prod(bits.shape[:-1])
            self._opened[opened] = self._network.derived(diagram, options, max(1, evaluations))
        return self._opened[opened], bits

    def _stream(self, bits: Any, parameters: Any, bit_order: str, options: Options) -> Iterator[Scaled]:
        network, bits = self._network_for(bits, bit_order, options)
        return network.stream(bits, parameter_array(np, self.parameters, parameters), options)

    def _as_run(self, bits: Any, bit_order: str, options: Options) -> "Plan":
        """The plan that evaluates bitstrings like `bits`, with their open outputs and its slices."""
        network = self._network_for(bits, bit_order, options)[0]
        fitted = self._fitted(network, options)
        return Plan(fitted._network, self.qubits, fitted._options)

    def save(self, path: FilePath) -> None:
        """Write the plan so that this and every later release can load it. The file appears whole or not at all."""
        network = self._network
        save_plan(path, SavedPlan(network.contraction, network.couplings, self.parameters, self.qubits, self._options))

    @staticmethod
    def load(path: FilePath, **options: Unpack[RunOptions]) -> "Plan":
        """Read a saved plan. It keeps its precision and memory cap unless `options` give others."""
        saved = parse_plan(read_plan_file(path), os.fspath(path))
        return restored(saved, saved.options.updated(options, RunOptions))


def restored(saved: SavedPlan, options: Options) -> Plan:
    if saved.most_noise_scale is not None:
        raise StorageError("this plan is of a logical error rate: use 'gpurw logical-error', or LogicalErrorPlan.load")
    return Plan(Network(saved.contraction, saved.couplings, saved.parameters), saved.qubits, options)


def plan_source(source: Any, options: Options, evaluations: float, bits: Any = None, bit_order: str = "gpurw") -> Plan:
    """Plan for any bitstring, or for the one row `bits`, whose fixed bits let the diagram reduce further."""
    if bits is None:
        return Plan(Network.of(source, options, evaluations=evaluations), source.qubits, options)
    fixed = {qubit: bit for qubit, bit in enumerate(bits.tolist()) if bit != OPEN}
    network = Network.of(source, options, fixed, split_open(bits, bit_order)[0], evaluations)
    return Plan(network, source.qubits, options, has_bits=True)


def plan(
    circuit: Any, *, initial_state: Any = None, evaluations: int = EXPECTED_EVALUATIONS, **options: Unpack[PlanOptions]
) -> Plan:
    """Reduce and decompose a circuit for any output bits and parameter values. Nothing is contracted.

    `circuit` is a path, the text of a file, or a Qiskit, PyZX or Cirq object. `evaluations` is how many amplitudes
    you expect to ask for: the search lasts about as long as it can save on them.
    """
    settings = Options().updated(options)
    source, evaluations = load(circuit, initial_state), require_count("evaluations", evaluations, 1)
    made = _fitted_plan(source, settings, evaluations, fold_free=True)
    first = replace(settings, first_search=True)
    made._as_first_released = partial(_fitted_plan, source, first, evaluations, fold_free=False)
    return made


def _fitted_plan(source: Any, options: Options, evaluations: int, *, fold_free: bool) -> Plan:
    network = Network.of(source, options, evaluations=evaluations, fold_free=fold_free)
    network.fit(options)
    return Plan(network, source.qubits, options)


def amplitude(
    circuit: Any, bits: Any = None, *, parameters: Any = None, initial_state: Any = None, bit_order: str = "gpurw",
    checkpoint: FilePath | None = None, **options: Unpack[PlanOptions],
) -> complex:  # fmt: skip
    """<bits|circuit|initial state>, with qubit 0 leftmost. Both are all zeros unless given.

    >>> import gpurw
    >>> gpurw.amplitude('OPENQASM 2.0; include "qelib1.inc"; qreg q[2]; y q[0];', "10")
    1j
    """
    settings = replace(Options().updated(options), checkpoint=checkpoint)
    source = bound(load(circuit, initial_state), parameters)
    row = bit_array("0" * source.qubits if bits is None else bits, source.qubits, bit_order)
    if row.ndim != 1 or OPEN in row:
        raise InputError("amplitude() gives one number; for batches and '*' use gpurw.plan(circuit).amplitudes(...)")
    sweep = PlainSweep.of(source, row.tolist(), settings)
    if sweep and sweep.beats_any_plan:
        if value := sweep.amplitude():
            return value
        sweep = None
    made = plan_source(source, replace(settings, rival_seconds=sweep.seconds) if sweep else settings, 1, row)
    if sweep and sweep.seconds < made._nominal_seconds() and (value := sweep.amplitude()):
        return value
    (scaled,) = made._stream(row, None, bit_order, settings)
    return complex(results.amplitudes(np, scaled)[0, 0] + 0.0)
