"""The PennyLane device "gpurw.qubit"."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
import pennylane as qml
from pennylane import measurements
from pennylane.devices import preprocess
from pennylane.devices.modifiers import simulator_tracking, single_tape_support
from pennylane.exceptions import DeviceError

from gpurw.diagram.circuit import Parity
from gpurw.inputs.arguments.observables import PauliString
from gpurw.inputs.arguments.parameters import bound, parameter_array
from gpurw.inputs.common import limits
from gpurw.inputs.common.channels import pauli_strings
from gpurw.inputs.pennylane.operations import is_supported, shape_of
from gpurw.planning.options import Options, SearchOptions
from gpurw.queries.marginals import marginal_network, not_negative
from gpurw.queries.pauli_values import PauliValues
from gpurw.queries.sampling import draw, generator
from gpurw.queries.state import state_network
from gpurw.running import results
from gpurw.running.network import NO_BITS

_PLANS_KEPT = 32
_EVALUATIONS = 64
_OWN_METHODS = "device", "adjoint", "best"
_MOMENTS = measurements.ExpectationMP, measurements.VarianceMP


def _is_differentiable(tape: Any) -> bool:
    kinds = *_MOMENTS, measurements.ProbabilityMP
    return not tape.shots and all(isinstance(each, kinds) for each in tape.measurements)


@qml.transform
def _split_as_needed(tape: Any) -> Any:
    """Samples come in one basis. Trained coefficients are left to PennyLane, which multiplies them in afterwards."""
    if tape.shots:
        return qml.transforms.split_non_commuting(tape, grouping_strategy="wires")
    if any(qml.math.requires_grad(value) for each in tape.measurements if each.obs for value in each.obs.data):
        return qml.transforms.split_to_single_terms(tape)
    return (tape,), lambda found: found[0]


@simulator_tracking
@single_tape_support
class Device(qml.devices.Device):
    """`qml.device("gpurw.qubit")`. `options` are those of `gpurw.plan`, and `seed` is that of the samples."""

    def __init__(
        self, wires: Any = None, shots: Any = None, seed: Any = None, **options: Unpack[SearchOptions]
    ) -> None:
        super().__init__(wires=wires, shots=shots)
        self._options, self._rng = Options().updated(options, SearchOptions), generator(seed)
        self._plans: dict[Any, Any] = {}

    @property
    def name(self) -> str:
        return "gpurw.qubit"

    def supports_derivatives(self, execution_config: Any = None, circuit: Any = None) -> bool:
        if execution_config is None:
            return True
        is_asked = execution_config.gradient_method in _OWN_METHODS and execution_config.derivative_order == 1
        return is_asked and (circuit is None or (_is_differentiable(circuit) and not _trains_a_matrix(circuit)))

    def setup_execution_config(self, config: Any = None, circuit: Any = None) -> Any:
        config = config or qml.devices.ExecutionConfig()
        if config.mcm_config.mcm_method not in (None, "deferred"):
            raise DeviceError(
                f"{self.name} defers measurements, and has no mcm_method '{config.mcm_config.mcm_method}'"
            )
        config = replace(config, mcm_config=replace(config.mcm_config, mcm_method="deferred"))
        if config.gradient_method not in _OWN_METHODS or not self.supports_derivatives(config, circuit):
            return config
        at_once = config.grad_on_execution is not False
        return replace(config, gradient_method="device", use_device_gradient=True, grad_on_execution=at_once)

    def preprocess_transforms(self, execution_config: Any = None) -> Any:
        pipeline = qml.CompilePipeline()
        pipeline.add_transform(qml.defer_measurements, allow_postselect=False)
        pipeline.add_transform(preprocess.validate_device_wires, self.wires, name=self.name)
        pipeline.add_transform(preprocess.validate_measurements, sample_measurements=_is_sampled, name=self.name)
        pipeline.add_transform(_split_as_needed)
        pipeline.add_transform(
            preprocess.decompose, stopping_condition=is_supported, skip_initial_state_prep=False, name=self.name
        )
        pipeline.add_transform(qml.transforms.broadcast_expand)
        return pipeline

    def execute(self, circuits: Any, execution_config: Any = None) -> tuple[Any, ...]:
        return tuple(
            self._sampled(tape) if tape.shots else _packed(self._exact(tape, with_slopes=False)[0]) for tape in circuits
        )

    def compute_derivatives(self, circuits: Any, execution_config: Any = None) -> tuple[Any, ...]:
        return tuple(self._with_jacobian(tape)[1] for tape in circuits)

    def execute_and_compute_derivatives(self, circuits: Any, execution_config: Any = None) -> tuple[Any, Any]:
        found = [self._with_jacobian(tape) for tape in circuits]
        return tuple(value for value, _ in found), tuple(jacobian for _, jacobian in found)

    def _with_jacobian(self, tape: Any) -> tuple[Any, Any]:
        if not _is_differentiable(tape):
            raise DeviceError(f"{self.name} differentiates exact expectations, variances and probabilities only")
        values, slopes = self._exact(tape, with_slopes=bool(tape.trainable_params))
        by_parameter = [[] if each is None else list(map(np.asarray, np.moveaxis(each, -1, 0))) for each in slopes]
        return _packed(values), _packed([_packed(each) for each in by_parameter])

    def _planned(self, key: Any, make: Callable[[], Any]) -> Any:
        found = self._plans.pop(key, None) or make()
        self._plans = {**dict(list(self._plans.items())[1 - _PLANS_KEPT :]), key: found}
        return found

    def _wires_of(self, tape: Any) -> list[Any]:
        """As in PennyLane's own devices, wires numbered from 0 are in that order."""
        if self.wires:
            return list(self.wires)
        return sorted(tape.wires) if set(tape.wires) == set(range(len(tape.wires))) else list(tape.wires)

    def _read(self, tape: Any, bases: Any = (), *, with_slopes: bool = False) -> tuple[Any, Any, list[int]]:
        """The shape with a change of basis after it, its parameters' values, and which of them are trained."""
        rotations = preprocess.decompose(qml.tape.QuantumScript(bases), is_supported)[0][0].operations if bases else []
        trained = tape.trainable_params if with_slopes or len(tape.trainable_params) < _count(tape) else ()
        shape, values, parameter_at = shape_of([*tape.operations, *rotations], self._wires_of(tape), trained)
        if with_slopes and not all(place in parameter_at and place < _count(tape) for place in trained):
            raise DeviceError(f"{self.name} differentiates by angles of gates only; use diff_method='parameter-shift'")
        names = list(map(str, range(shape.parameters)))
        return shape, parameter_array(np, names, values), [parameter_at[place] for place in trained if with_slopes]

    def _exact(self, tape: Any, *, with_slopes: bool) -> tuple[list[Any], list[Any]]:
        """Each measurement's value, and its derivatives on a last axis or None."""
        moments = iter(self._moments(tape, with_slopes))
        found = []
        for each in tape.measurements:
            if isinstance(each, _MOMENTS) and each.obs is not None:
                found.append(next(moments))
            elif isinstance(each, (*_MOMENTS, measurements.ProbabilityMP)):
                found.append(self._from_probabilities(tape, each, with_slopes))
            else:
                found.append((each.process_state(self._state(tape), qml.wires.Wires(self._wires_of(tape))), None))
        return [value for value, _ in found], [slopes for _, slopes in found]

    def _state(self, tape: Any) -> Any:
        (shape, values, _), options = self._read(tape), self._options
        network = self._planned((shape, "state"), lambda: state_network(shape.circuit(), options, _EVALUATIONS))
        state = np.asarray(network.values(NO_BITS, values, options, results.AMPLITUDES))
        return state.reshape((2,) * shape.qubits).T.ravel()

    def _moments(self, tape: Any, with_slopes: bool) -> list[tuple[Any, Any]]:
        """All expectations and variances of observables, from one plan of their Pauli strings."""
        asked = [each for each in tape.measurements if isinstance(each, _MOMENTS) and each.obs is not None]
        if not asked:
            return []
        index, sums = {wire: qubit for qubit, wire in enumerate(self._wires_of(tape))}, []
        for each in asked:
            sentence = _pauli_sentence(each.obs)
            sums += [sentence, sentence @ sentence] if isinstance(each, measurements.VarianceMP) else [sentence]
        terms = [_terms(sentence, index) for sentence in sums]
        strings = tuple(dict.fromkeys(string for own in terms for string in own))
        coefficients = np.array([[own.get(string, 0.0) for string in strings] for own in terms])
        (shape, values, trained), options = self._read(tape, with_slopes=with_slopes), self._options
        plan = self._planned((shape, strings), lambda: PauliValues(shape.circuit(), strings, options, _EVALUATIONS))
        if with_slopes:
            means, slopes = plan.with_gradient(values, coefficients, options)
        else:
            means, slopes = coefficients @ np.asarray(plan(values, options)), np.zeros((len(terms), shape.parameters))
        rows, found = zip(means, slopes[:, trained], strict=True), []
        for each in asked:
            mean, slope = next(rows)
            if isinstance(each, measurements.VarianceMP):
                square, by_square = next(rows)
                mean, slope = square - mean**2, by_square - 2 * mean * slope
            found.append((mean, slope if with_slopes else None))
        return found

    def _from_probabilities(self, tape: Any, measurement: Any, with_slopes: bool) -> tuple[Any, Any]:
        wires, options = self._wires_of(tape), self._options
        chosen = tuple(wires.index(wire) for wire in measurement.wires or wires)[::-1]
        shape, values, trained = self._read(tape, measurement.diagonalizing_gates(), with_slopes=with_slopes)
        network, quantity = self._planned(
            (shape, "probabilities", chosen), lambda: marginal_network(shape.circuit(), chosen, options, _EVALUATIONS)
        )
        table = not_negative(np.asarray(network.values(NO_BITS, values, options, quantity)))
        slopes = np.zeros((len(table), 0))
        if with_slopes:
            slopes = network.pull_back(NO_BITS, values, np.eye(len(table)), options, quantity)[:, trained]
        if isinstance(measurement, _MOMENTS):
            outcomes = np.asarray(measurement.eigvals(), float)
            if isinstance(measurement, measurements.VarianceMP):
                outcomes = (outcomes - outcomes @ table) ** 2
            table, slopes = outcomes @ table, outcomes @ slopes
        return table, slopes if with_slopes else None

    def _sampled(self, tape: Any) -> Any:
        shape, values, _ = self._read(tape, tape.diagonalizing_gates)
        outputs, wires = [Parity((qubit,)) for qubit in range(shape.qubits)], qml.wires.Wires(self._wires_of(tape))
        bits = draw(bound(shape.circuit(), values), outputs, tape.shots.total_shots, self._rng, self._options)[0]
        found = [
            _packed([each.process_samples(bits[start:end].astype(int), wires) for each in tape.measurements])
            for start, end in tape.shots.bins()
        ]
        return tuple(found) if tape.shots.has_partitioned_shots else found[0]


def _count(tape: Any) -> int:
    return sum(len(operation.data) for operation in tape.operations)


def _trains_a_matrix(tape: Any) -> bool:
    """That of a channel, or of an observable that is not made of Paulis."""
    operators = [operation for operation in tape.operations if isinstance(operation, qml.operation.Channel)]
    operators += [each.obs for each in tape.measurements if each.obs is not None and each.obs.pauli_rep is None]
    return any(qml.math.requires_grad(value) for operator in operators for value in operator.data)


def _is_sampled(measurement: Any) -> bool:
    return isinstance(measurement, measurements.SampleMeasurement)


def _packed(items: list[Any]) -> Any:
    return items[0] if len(items) == 1 else tuple(items)


def _pauli_sentence(observable: Any) -> Any:
    if observable.pauli_rep is not None:
        return observable.pauli_rep
    if isinstance(observable, qml.ops.SProd):
        return _pauli_sentence(observable.base) * observable.scalar
    if isinstance(observable, qml.ops.Sum | qml.ops.Prod):
        total, *rest = map(_pauli_sentence, observable.operands)
        for part in rest:
            total = total + part if isinstance(observable, qml.ops.Sum) else total @ part
        return total
    limits.check_matrix(observable.name, len(observable.wires))
    matrix = observable.sparse_matrix().toarray() if not observable.has_matrix else observable.matrix()
    return _decomposed(np.asarray(matrix, complex), list(observable.wires))


def _decomposed(matrix: Any, wires: list[Any]) -> Any:
    """PennyLane's own `pauli_decompose` drops coefficients below 1e-8."""
    paulis = np.array([qml.matrix(kind(0)) for kind in (qml.I, qml.X, qml.Y, qml.Z)]) / 2
    parts = matrix[None]
    for _ in wires:
        half = parts.shape[1] // 2
        parts = np.einsum("pji,kiajb->kpab", paulis, parts.reshape(-1, 2, half, 2, half)).reshape(-1, half, half)
    words = (qml.pauli.PauliWord(dict(zip(wires, string, strict=True))) for string in pauli_strings(len(wires)))
    return qml.pauli.PauliSentence({word: value for word, value in zip(words, parts.ravel(), strict=True) if value})


def _terms(sentence: Any, index: dict[Any, int]) -> dict[PauliString, float]:
    """As in PennyLane's own devices, only the Hermitian part counts."""
    return {
        tuple(sorted((index[wire], letter) for wire, letter in word.items())): complex(value).real
        for word, value in sentence.items()
    }
