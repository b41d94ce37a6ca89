"""The device: what it does to a tape before running it, and who differentiates."""

from dataclasses import replace
from typing import Any, Unpack

import pennylane as qml
from pennylane import measurements
from pennylane.devices import preprocess
from pennylane.devices.modifiers import simulator_tracking, single_tape_support
from pennylane.exceptions import DeviceError

from gpurw.inputs.pennylane.operations import has_a_rule, is_supported
from gpurw.integrations.pennylane import linear, trained_arrays, trained_batches
from gpurw.integrations.pennylane.exact import ExactResults
from gpurw.integrations.pennylane.linear import is_traced
from gpurw.integrations.pennylane.sampled import SHADOWS, sampled, with_sums_split
from gpurw.planning.options import Options, SearchOptions
from gpurw.queries.sampling import generator

_OWN_METHODS = "device", "adjoint", "best"
_BEFORE_ANY_DERIVATIVE = (
    trained_arrays.with_plain_constants,
    linear.without_nonlinear_measurements,
    linear.without_trained_observables,
    trained_arrays.without_a_trained_state,
)


@simulator_tracking
@single_tape_support
class Device(qml.devices.Device):
    """`qml.device("gpurw.qubit")`. `options` are those of `gpurw.plan`, and `seed` is that of the samples."""

    def __init__(
        self, wires: Any = None, shots: Any = None, seed: Any = None, **options: Unpack[SearchOptions]
    ) -> None:
        super().__init__(wires=wires, shots=shots)
        self._options, self._rng = Options().updated(options, SearchOptions), generator(seed)
        self._exact = ExactResults(self._options)

    @property
    def name(self) -> str:
        return "gpurw.qubit"

    def supports_derivatives(self, execution_config: Any = None, circuit: Any = None) -> bool:
        if execution_config is None:
            return True
        is_asked = execution_config.gradient_method in _OWN_METHODS and execution_config.derivative_order == 1
        return is_asked and (circuit is None or _is_differentiable(circuit))

    def setup_execution_config(self, config: Any = None, circuit: Any = None) -> Any:
        config = config or qml.devices.ExecutionConfig()
        if config.mcm_config.mcm_method not in (None, "deferred"):
            raise DeviceError(
                f"{self.name} defers measurements, and has no mcm_method '{config.mcm_config.mcm_method}'"
            )
        config = replace(config, mcm_config=replace(config.mcm_config, mcm_method="deferred"))
        numbers = circuit.get_parameters(trainable_only=False) if circuit else ()
        if config.interface is qml.math.Interface.JAX and any(map(qml.math.is_abstract, numbers)):
            config = replace(config, interface=qml.math.Interface.JAX_JIT)  # PennyLane does not notice `vmap`.
        if config.gradient_method is qml.gradients.param_shift:
            return replace(config, gradient_method=_PARAMETER_SHIFT)
        if config.gradient_method not in _OWN_METHODS or not self.supports_derivatives(config, circuit):
            return config
        at_once = config.grad_on_execution is not False and (circuit is None or any(map(is_traced, numbers)))
        return replace(config, gradient_method="device", use_device_gradient=True, grad_on_execution=at_once)

    def preprocess_transforms(self, execution_config: Any = None) -> Any:
        pipeline = qml.CompilePipeline()
        pipeline.add_transform(preprocess.validate_device_wires, self.wires, name=self.name)
        pipeline.add_transform(preprocess.validate_measurements, sample_measurements=_is_sampled, name=self.name)
        pipeline.add_transform(_on_numbered_wires, self.wires)
        pipeline.add_transform(qml.defer_measurements, allow_postselect=False)
        is_differentiated = execution_config is not None and bool(execution_config.use_device_gradient)
        pipeline.add_transform(_broadcast_as_needed, is_differentiated)
        for transform in (*_BEFORE_ANY_DERIVATIVE, with_sums_split):
            pipeline.add_transform(transform)
        pipeline.add_transform(
            preprocess.decompose, stopping_condition=is_supported, skip_initial_state_prep=False, name=self.name
        )
        pipeline.add_transform(_broadcast_as_needed, is_differentiated)
        pipeline.add_transform(trained_arrays.with_plain_constants, is_differentiated=is_differentiated)
        if is_differentiated:
            pipeline.add_transform(trained_arrays.without_trained_matrices)
            pipeline.add_transform(trained_batches.linearised)
        return pipeline

    def execute(self, circuits: Any, execution_config: Any = None) -> tuple[Any, ...]:
        tapes = list(map(_numbered, circuits))
        exact = iter(self._exact([tape for tape in tapes if not tape.shots], with_slopes=False))
        return tuple(sampled(tape, self._rng, self._options) if tape.shots else next(exact)[0] for tape in tapes)

    def compute_derivatives(self, circuits: Any, execution_config: Any = None) -> tuple[Any, ...]:
        return self._with_jacobians(circuits)[1]

    def execute_and_compute_derivatives(self, circuits: Any, execution_config: Any = None) -> tuple[Any, Any]:
        return self._with_jacobians(circuits)

    def _with_jacobians(self, circuits: Any) -> tuple[Any, Any]:
        if any(tape.shots for tape in circuits):
            raise DeviceError(f"{self.name} has derivatives only without shots; use diff_method='parameter-shift'")
        found = self._exact(list(map(_numbered, circuits)), with_slopes=True)
        return tuple(value for value, _ in found), tuple(jacobian for _, jacobian in found)


def _is_differentiable(tape: Any) -> bool:
    """By the device. A trained channel is left to its shift rule."""
    channels = [operation for operation in tape.operations if isinstance(operation, qml.operation.Channel)]
    if tape.shots or any(is_traced(value) for channel in channels for value in channel.data):
        return False
    return not any(type(each) is measurements.StateMP for each in tape.measurements) or bool(channels)


def _is_sampled(measurement: Any) -> bool:
    return isinstance(measurement, (measurements.SampleMeasurement, *SHADOWS))


def _numbered(tape: Any) -> Any:
    """For a tape that comes with no preprocessing."""
    return tape if all(type(wire) is int and wire >= 0 for wire in tape.wires) else tape.map_to_standard_wires()


@qml.transform
def _on_numbered_wires(tape: Any, wires: Any) -> Any:
    """In the order of the device's wires if it has any, and else in that of PennyLane's own devices."""
    order = list(wires or linear.standard_order(tape))
    if order == list(range(len(order))):
        return (tape,), lambda results: results[0]
    numbers = {wire: number for number, wire in enumerate(order)}

    def numbered(each: Any) -> Any:
        if not isinstance(each, measurements.ShadowExpvalMP):
            return each.map_wires(numbers)
        is_one = isinstance(each.H, qml.operation.Operator)  # PennyLane leaves these observables as they are.
        mapped = each.H.map_wires(numbers) if is_one else [own.map_wires(numbers) for own in each.H]
        return measurements.ShadowExpvalMP(mapped, seed=each.seed, k=each.k)

    operations = [operation.map_wires(numbers) for operation in tape.operations]
    changes = {"operations": operations, "measurements": list(map(numbered, tape.measurements))}
    return (tape.copy(trainable_params=tape.trainable_params, **changes),), lambda results: results[0]


@qml.transform
def _broadcast_as_needed(tape: Any, is_differentiated: bool) -> Any:
    """A broadcast stays whole where it is over angles, unless a shift rule is to differentiate by them."""

    def stays(operator: Any) -> bool:
        if operator.batch_size is None:
            return True
        is_array = isinstance(operator, qml.operation.StatePrepBase) or is_supported(operator) != has_a_rule(operator)
        return not is_array and (is_differentiated or not any(map(is_traced, operator.data)))

    observables = [each.obs for each in tape.measurements if each.obs is not None]
    if tape.shots or not all(map(stays, tape.operations)) or any(each.batch_size for each in observables):
        return qml.transforms.broadcast_expand(tape)
    return (tape,), lambda results: results[0]


def _ready_for_shifts(tape: Any, **settings: Any) -> Any:
    pipeline = qml.CompilePipeline(*_BEFORE_ANY_DERIVATIVE)
    pipeline.add_transform(qml.transform(qml.gradients.param_shift.expand_transform), **settings)
    tapes, finish = pipeline((tape,))
    return tapes, lambda results: finish(results)[0]


_PARAMETER_SHIFT = qml.transform(
    lambda tape, **settings: qml.gradients.param_shift(tape, **settings), expand_transform=_ready_for_shifts
)
"""PennyLane's rule, on tapes for which it holds. PennyLane differentiates through an `expand_transform`."""
