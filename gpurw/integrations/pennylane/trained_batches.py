"""Derivatives by a broadcast angle, for which PennyLane's Jacobians have no place. It would make a tape for each row.

The tape runs with constant angles, and returns its slopes beside its values. Each value is then added to its slopes
times the angles' changes, which are zero and carry the derivatives. That is right to first order, in every interface.
"""

from typing import Any

import numpy as np
import pennylane as qml
from pennylane import measurements

from gpurw.inputs.pennylane.operations import has_a_rule
from gpurw.integrations.pennylane.linear import is_traced, packed
from gpurw.integrations.pennylane.trained_arrays import constant, is_linear


class WithSlopes(measurements.StateMeasurement):
    """On a last axis: a measurement's value, and its derivatives by the tape's parameters at `places`."""

    numeric_type, _shortname = float, "with slopes"  # A tracker prints the name.

    def __init__(self, measurement: Any, places: tuple[int, ...]) -> None:
        super().__init__(wires=measurement.wires or None)
        self.measurement, self.places = measurement, places

    @property
    def hash(self) -> int:
        return hash((self.measurement.hash, self.places))

    def shape(self, shots: Any = None, num_device_wires: int = 0) -> tuple[int, ...]:
        return (*self.measurement.shape(shots, num_device_wires), 1 + len(self.places))

    def process_state(self, state: Any, wire_order: Any) -> Any:
        raise NotImplementedError("a state does not give its slopes")


def _has_a_trained_batch(tape: Any) -> bool:
    return any(each.batch_size is not None and any(map(is_traced, each.data)) for each in tape.operations)


@qml.transform
def linearised(tape: Any) -> Any:
    if not _has_a_trained_batch(tape):
        return (tape,), lambda results: results[0]
    others = (value for each in tape.operations if not has_a_rule(each) for value in each.data)
    if any(map(is_traced, others)) or not all(map(is_linear, tape.measurements)):
        return qml.transforms.broadcast_expand(tape)
    numbers = [value for operation in tape.operations for value in operation.data]
    places = tuple(place for place, value in enumerate(numbers) if is_traced(value))
    angles = qml.math.stack([_for_each_row(numbers[place], tape.batch_size) for place in places], axis=-1)
    changes = angles - constant(angles)

    def to_first_order(result: Any) -> Any:
        result = qml.math.convert_like(constant(result), changes)
        own = qml.math.reshape(changes, (tape.batch_size, *[1] * (qml.math.ndim(result) - 2), len(places)))
        return result[..., 0] + qml.math.sum(result[..., 1:] * own, axis=-1)

    def finished(results: Any) -> Any:
        return packed([to_first_order(each) for each in (results[0] if len(tape.measurements) > 1 else results)])

    asked = [WithSlopes(measurement, places) for measurement in tape.measurements]
    operations = list(map(_with_constant_angles, tape.operations))
    return (tape.copy(operations=operations, measurements=asked, trainable_params=[]),), finished


def _for_each_row(angle: Any, rows: int) -> Any:
    return angle * qml.math.convert_like(np.ones(rows), angle)


def _with_constant_angles(operation: Any) -> Any:
    if not any(map(is_traced, operation.data)):
        return operation
    return qml.ops.functions.bind_new_parameters(operation, list(map(constant, operation.data)))
