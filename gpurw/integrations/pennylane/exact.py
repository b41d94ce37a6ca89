"""Tapes without shots. Those of one shape run as one batch of one plan, forwards and backwards."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
from pennylane import measurements
from pennylane.devices import preprocess
from pennylane.exceptions import DeviceError

from gpurw.inputs.common.channels import pauli_strings
from gpurw.inputs.pennylane.observables import Word, sentence_of
from gpurw.inputs.pennylane.operations import Shape, Step, is_supported, shape_of
from gpurw.integrations.pennylane.linear import PauliVector, packed
from gpurw.integrations.pennylane.trained_arrays import is_linear
from gpurw.integrations.pennylane.trained_batches import WithSlopes
from gpurw.planning.options import Options
from gpurw.queries.marginals import marginal_problem, not_negative
from gpurw.queries.quickest_values import QuickestValues
from gpurw.queries.state import state_contraction
from gpurw.running import evaluate, results
from gpurw.running.engines import find
from gpurw.running.evaluate import Rows

_PLANS_KEPT = 32
_EVALUATIONS = 64
_MOST_WIRES_BY_STRINGS = 4
"""A wider density matrix is taken from the state, where there is one of at most `_MOST_STATE_WIRES`."""
_MOST_STATE_WIRES = 24


def qubits_of(tape: Any) -> int:
    return max(tape.wires, default=0) + 1


def with_basis_change(shape: Shape, gates: Sequence[Any]) -> tuple[Shape, Any]:
    """The shape with the gates after it, and the values of the parameters that they add."""
    operations = preprocess.decompose(qml.tape.QuantumScript(gates), is_supported)[0][0].operations if gates else []
    change, values, _ = shape_of(operations, shape.qubits, (), first_parameter=shape.parameters)
    return Shape(shape.qubits, shape.steps + change.steps, change.parameters), values[0]


class _Batch(NamedTuple):
    """Rows of values for one shape. `trained` lists the parameters whose derivatives are wanted."""

    shape: Shape
    values: Any
    trained: list[int]


class ExactResults:
    """Each method for a `_Batch` gives values (rows, ...) with their derivatives (rows, ..., trained)."""

    def __init__(self, options: Options) -> None:
        self._options = options
        self.plans: dict[Any, Any] = {}

    def __call__(self, tapes: Sequence[Any], *, with_slopes: bool) -> list[tuple[Any, Any]]:
        """For each tape its results and its Jacobian, nested as PennyLane wants them."""
        groups, found = dict[Any, list[tuple[int, Any]]](), dict[int, tuple[Any, Any]]()
        for number, tape in enumerate(tapes):
            shape, values, trained = _read(tape, with_slopes)
            asked = tuple(each.hash for each in tape.measurements) if len(tapes) > 1 else ()
            groups.setdefault((shape, tuple(trained), asked), []).append((number, values))
        for (shape, trained, _), members in groups.items():
            batch = _Batch(shape, np.concatenate([values for _, values in members]), list(trained))
            columns, start = self._columns(batch, tapes[members[0][0]].measurements), 0
            for number, values in members:
                rows = start if tapes[number].batch_size is None else slice(start, start + len(values))
                jacobian = [packed([np.asarray(s) for s in np.moveaxis(slopes[rows], -1, 0)]) for _, slopes in columns]
                found[number], start = (
                    (packed([own[rows] for own, _ in columns]), packed(jacobian)),
                    start + len(values),
                )
        return [found[number] for number in range(len(tapes))]

    def _planned(self, key: Any, make: Callable[[], Any]) -> Any:
        found = self.plans.pop(key, None) or make()
        self.plans = {**dict(list(self.plans.items())[1 - _PLANS_KEPT :]), key: found}
        return found

    def _marginal(self, shape: Shape, wires: Sequence[int], *, is_open: bool) -> Any:
        def make() -> Any:
            problem, quantity = marginal_problem(shape.circuit(), wires, self._options, _EVALUATIONS, is_open=is_open)
            return find(problem, self._options), quantity

        return self._planned((shape, is_open, tuple(wires)), make)

    def _columns(self, batch: _Batch, asked: Sequence[Any]) -> list[tuple[Any, Any]]:
        if not asked or not isinstance(asked[0], WithSlopes):
            return self._measured(batch, asked)
        found = self._measured(batch, [each.measurement for each in asked])
        joined = [np.concatenate([values[..., None], slopes], axis=-1) for values, slopes in found]
        return [(each, np.zeros((*each.shape, 0))) for each in joined]

    def _measured(self, batch: _Batch, asked: Sequence[Any]) -> list[tuple[Any, Any]]:
        has_observable = [isinstance(each, measurements.ExpectationMP) and each.obs is not None for each in asked]
        sentences = [sentence_of(each.obs) for each, has in zip(asked, has_observable, strict=True) if has]
        means, slopes = self._means(batch, sentences)
        moments = zip(means.T, slopes.transpose(1, 0, 2), strict=True)
        return [next(moments) if has else self._other(batch, e) for e, has in zip(asked, has_observable, strict=True)]

    def _other(self, batch: _Batch, measurement: Any) -> tuple[Any, Any]:
        shape, wires = batch.shape, list(measurement.wires) or list(range(batch.shape.qubits))
        if isinstance(measurement, measurements.ProbabilityMP | measurements.ExpectationMP):
            table, slopes = self._probabilities(batch, wires, measurement.diagonalizing_gates())
            if isinstance(measurement, measurements.ProbabilityMP):
                return table, slopes
            outcomes = np.asarray(measurement.eigvals(), float)
            return table @ outcomes, outcomes @ slopes
        if isinstance(measurement, PauliVector):
            is_wide = len(wires) > _MOST_WIRES_BY_STRINGS and shape.qubits <= _MOST_STATE_WIRES
            if batch.trained or not is_wide or shape.circuit().not_unitary:
                words = (zip(wires, string, strict=True) for string in pauli_strings(len(wires)))
                return self._means(batch, [{frozenset(p for p in word if p[1] != "I"): 1.0} for word in words])
        order = qml.wires.Wires(range(shape.qubits))
        values = np.array([measurement.process_state(state, order) for state in self._states(batch)])
        return values, np.zeros((*values.shape, 0))

    def _states(self, batch: _Batch) -> Any:
        shape, options = batch.shape, self._options
        contraction = self._planned((shape, "state"), lambda: state_contraction(shape.circuit(), options, _EVALUATIONS))
        states = np.asarray(evaluate.values(contraction, Rows(parameters=batch.values), options, results.AMPLITUDES))
        return [state.reshape((2,) * shape.qubits).T.ravel() for state in states]

    def _means(self, batch: _Batch, sentences: Sequence[dict[Word, Any]]) -> tuple[Any, Any]:
        """As in PennyLane's own devices, only an observable's Hermitian part counts."""
        column = {word: i for i, word in enumerate(dict.fromkeys(word for each in sentences for word in each))}
        coefficients = np.zeros((len(sentences), len(column)))
        for row, sentence in zip(coefficients, sentences, strict=True):
            row[[column[word] for word in sentence]] = [complex(value).real for value in sentence.values()]
        is_pauli = np.array([all(letter in "XYZ" for _, letter in word) for word in column], bool)
        strings = tuple(tuple(sorted(word)) for word, index in column.items() if is_pauli[index])
        means, slopes = self._pauli_sums(batch, strings, coefficients[:, is_pauli])
        for word, index in column.items():
            if not is_pauli[index]:
                own, own_slopes = self._with_projectors(batch, word)
                means = means + own[:, None] * coefficients[:, index]
                slopes = slopes + own_slopes[:, None] * coefficients[:, index, None]
        return means, slopes

    def _pauli_sums(self, batch: _Batch, strings: tuple[Any, ...], coefficients: Any) -> tuple[Any, Any]:
        (shape, values, trained), options = batch, self._options
        if not strings:
            return np.zeros((len(values), len(coefficients))), np.zeros((len(values), len(coefficients), len(trained)))
        plan = self._planned((shape, strings), lambda: QuickestValues(shape.circuit(), strings, options, _EVALUATIONS))
        if not trained:
            means = np.asarray(plan(values, options)) @ coefficients.T
            return means, np.zeros((*means.shape, 0))
        means, slopes = plan.with_gradient(values, coefficients, options)
        return means, slopes[..., trained]

    def _with_projectors(self, batch: _Batch, word: Word) -> tuple[Any, Any]:
        """The word's Paulis become a Z on one wire, and its value the difference of two probabilities."""
        paulis, options = sorted(pair for pair in word if pair[1] in "XYZ"), self._options
        steps = [Step(name, (wire,)) for wire, letter in paulis for name in {"X": ["h"], "Y": ["sx"], "Z": []}[letter]]
        steps += [Step("cx", (wire, paulis[0][0])) for wire, _ in paulis[1:]]
        shape = batch.shape._replace(steps=batch.shape.steps + tuple(steps))
        letters = dict(sorted([pair for pair in word if pair[1] in "01"] + paulis[:1]))
        signs = np.array([1, -1] if paulis else [1])
        bits = np.array(
            [[int(c) if c in "01" else odd for c in letters.values()] for odd in range(len(signs))], np.uint8
        )
        contraction, quantity = self._marginal(shape, list(letters), is_open=False)
        rows = Rows(bits, batch.values[:, None])
        if not batch.trained:
            found = np.asarray(evaluate.values(contraction, rows, options, quantity))
            return found[..., 0] @ signs, np.zeros((len(found), 0))
        found, slopes = evaluate.value_and_gradient(contraction, rows, options, quantity)
        return found[..., 0] @ signs, signs @ slopes[..., batch.trained]

    def _probabilities(self, batch: _Batch, wires: Sequence[int], change: Sequence[Any]) -> tuple[Any, Any]:
        (shape, added), options = with_basis_change(batch.shape, change), self._options
        values = np.concatenate([batch.values, np.tile(added, (len(batch.values), 1))], axis=1)
        contraction, quantity = self._marginal(shape, wires[::-1], is_open=True)
        table = not_negative(np.asarray(evaluate.values(contraction, Rows(parameters=values), options, quantity)))
        if not batch.trained:
            return table, np.zeros((*table.shape, 0))
        rows = Rows(parameters=values[:, None])
        slopes = evaluate.pull_back(contraction, rows, np.eye(table.shape[1]), options, quantity)
        return table, slopes[..., batch.trained]


def _read(tape: Any, with_slopes: bool) -> _Batch:
    if tape.measurements and isinstance(first := tape.measurements[0], WithSlopes):
        shape, values, parameter_at = shape_of(tape.operations, qubits_of(tape), first.places)
        return _Batch(shape, values, [parameter_at[place] for place in first.places])
    count = sum(len(operation.data) for operation in tape.operations)
    # A tape that nobody has marked counts all its parameters as trainable.
    trainable = tape.trainable_params if with_slopes or len(tape.trainable_params) < count else ()
    shape, values, parameter_at = shape_of(tape.operations, qubits_of(tape), trainable)
    if not with_slopes or not trainable:
        return _Batch(shape, values, [])
    if not all(map(is_linear, tape.measurements)) or not all(place in parameter_at for place in trainable):
        raise DeviceError(
            "gpurw.qubit differentiates by the angles of gates, and by observables in an expectation or a variance; "
            "it has no derivative of a state"
        )
    return _Batch(shape, values, [parameter_at[place] for place in trainable])
