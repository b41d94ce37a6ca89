"""Every measurement as a function of ones that are linear in the state, and have no trained number of their own.

Only those can be differentiated by the device, or by a shift rule. The function is left to PennyLane's interfaces.
"""

import copy
import itertools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import pennylane as qml
from pennylane import measurements

from gpurw.inputs.pennylane.observables import PAULIS, observable_of, pauli_components, sentence_of

Rewriting: TypeAlias = tuple[Sequence[Any], Callable[..., Any]]
"""Some measurements, and the function of their results that stands for another's."""

_OF_A_DENSITY = measurements.DensityMatrixMP, measurements.PurityMP, measurements.VnEntropyMP, measurements.MutualInfoMP


class PauliVector(measurements.StateMeasurement):
    """The expectations of all Pauli strings on some wires, in the order of `pauli_strings`."""

    numeric_type, _shortname = float, "pauli vector"  # A tracker prints the name.

    def shape(self, shots: Any = None, num_device_wires: int = 0) -> tuple[int]:
        return (4 ** len(self.wires),)

    def process_state(self, state: Any, wire_order: Any) -> Any:
        density = measurements.DensityMatrixMP(self.wires).process_state(state, wire_order)
        return pauli_components(density, len(self.wires)).real * len(density)


def is_traced(value: Any) -> bool:
    """Whether a derivative by the value may be asked for. Autograd's flag alone does not mean that."""
    return qml.math.requires_grad(value) and not isinstance(value, qml.numpy.tensor)


def rewritten(tape: Any, rule: Callable[[Any], Rewriting | None], **changes: Any) -> tuple[Any, Callable[..., Any]]:
    """What a transform returns. `rule` gives None for a measurement that stays. `changes` are for the new tape."""
    found = [rule(each) for each in tape.measurements]
    if not any(found) and not changes:
        return (tape,), lambda results: results[0]
    parts = [own or ([each], lambda result: result) for each, own in zip(tape.measurements, found, strict=True)]
    asked = [each for own, _ in parts for each in own]

    def of_one_run(results: Any) -> Any:
        rest = iter([results] if len(asked) == 1 else results)
        return packed([function(*itertools.islice(rest, len(own))) for own, function in parts])

    def of_all(results: Any) -> Any:
        return tuple(map(of_one_run, results[0])) if tape.shots.has_partitioned_shots else of_one_run(results[0])

    return (tape.copy(measurements=asked, **changes),), of_all


def packed(items: Sequence[Any]) -> Any:
    """PennyLane gives one result bare, and several as a tuple."""
    return items[0] if len(items) == 1 else tuple(items)


@qml.transform
def without_nonlinear_measurements(tape: Any) -> Any:
    """With shots, a variance that nothing differentiates stays that of the samples."""
    is_trained = any(map(is_traced, tape.get_parameters(trainable_only=False)))
    is_mixed = any(isinstance(operation, qml.operation.Channel) for operation in tape.operations)

    def rule(measurement: Any) -> Rewriting | None:
        if isinstance(measurement, measurements.VarianceMP) and (is_trained or not tape.shots):
            return _moments(measurement), lambda mean, square: square - mean**2
        if tape.shots:
            return None
        if is_mixed and type(measurement) is measurements.StateMP:
            measurement = measurements.DensityMatrixMP(measurement.wires or qml.wires.Wires(standard_order(tape)))
        if isinstance(measurement, _OF_A_DENSITY):
            return [PauliVector(wires=measurement.wires)], lambda vector: _from_density(measurement, vector)
        return None

    return rewritten(tape, rule)


def standard_order(tape: Any) -> list[Any]:
    """The wires of the operations, then their spare ones, then those that are only measured."""
    used = dict.fromkeys(wire for operation in tape.operations for wire in operation.wires)
    spare = dict.fromkeys(wire for operation in tape.operations for wire in getattr(operation, "work_wires", ()))
    order = list(used | spare | dict.fromkeys(tape.wires))
    is_numbered = set(used) == set(range(len(used))) and set(order) == set(range(len(order)))
    return sorted(order) if is_numbered else order


def _moments(variance: Any) -> list[Any]:
    if variance.obs is None and variance.mv is None:
        return [
            measurements.ExpectationMP(eigvals=variance.eigvals() ** power, wires=variance.wires) for power in (1, 2)
        ]
    measured = variance.mv if variance.obs is None else variance.obs
    square = measured * measured if variance.obs is None else qml.ops.Prod(measured, measured)
    return [measurements.ExpectationMP(measured), measurements.ExpectationMP(square)]


def _from_density(measurement: Any, vector: Any) -> Any:
    count, batch = len(measurement.wires), qml.math.shape(vector)[:-1]
    density = qml.math.reshape(vector + 0j, (-1, 4**count, 1, 1))
    paulis = qml.math.cast_like(qml.math.convert_like(PAULIS / 2, density), density)
    for done in range(count):
        density = qml.math.reshape(density, (-1, 4, 1 << done, 1 << done))
        density = qml.math.einsum("pij,kpab->kiajb", paulis, density)
    density = qml.math.reshape(density, (*batch, 1 << count, 1 << count))
    if isinstance(measurement, measurements.DensityMatrixMP):
        return density
    if isinstance(measurement, measurements.PurityMP):
        return qml.math.sum(vector**2, axis=-1) / 2**count
    if isinstance(measurement, measurements.VnEntropyMP):
        return qml.math.vn_entropy(density, list(range(count)), base=measurement.log_base)
    first, second = (measurement.wires.indices(part) for part in measurement.raw_wires)
    return qml.math.mutual_info(density, first, second, base=measurement.log_base)


@qml.transform
def without_trained_observables(tape: Any) -> Any:
    def rule(measurement: Any) -> Rewriting | None:
        data = () if measurement.obs is None else measurement.obs.data
        if not any(map(qml.math.requires_grad, data)):
            return None
        if not any(map(is_traced, data)):
            constant = qml.ops.functions.bind_new_parameters(measurement.obs, qml.math.unwrap(data))
            measurement = copy.copy(measurement)
            measurement.obs = constant
            return [measurement], lambda result: result
        return by_words(measurement.obs) if isinstance(measurement, measurements.ExpectationMP) else None

    return rewritten(tape, rule)


def by_words(observable: Any) -> Rewriting:
    """As in PennyLane's own devices, only the Hermitian part counts."""
    sentence = sentence_of(observable)
    identity = qml.Identity(observable.wires[:1])

    def total(*means: Any) -> Any:
        terms = zip(sentence.values(), means, strict=True)
        return sum(qml.math.real(value + 0j) * mean for value, mean in terms)

    return [measurements.ExpectationMP(observable_of(word) if word else identity) for word in sentence], total
