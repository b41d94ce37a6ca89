"""Expectation values, and their gradients."""

from typing import Any, Unpack

import numpy as np

from gpurw.diagram.circuit import Circuit
from gpurw.inputs.arguments.observables import read_observable
from gpurw.inputs.arguments.parameters import (
    array_module,
    bound_if_single,
    is_traced,
    parameter_array,
    require_untraced,
)
from gpurw.inputs.load import load_circuit
from gpurw.planning.options import Options, PlanOptions, RunOptions, require_count
from gpurw.queries.pauli_values import PauliValues
from gpurw.running.network import NO_BITS


class ExpectationPlan:
    """An expectation value as a function of the circuit's parameters. Make one with `gpurw.plan_expectation`."""

    def __init__(self, circuit: Circuit, observable: Any, options: Options, evaluations: float) -> None:
        """Internal."""
        terms = read_observable(observable, circuit.qubits)
        coefficients = np.array(list(terms.values()), complex)
        self._coefficients = coefficients if coefficients.imag.any() else coefficients.real
        self._values = PauliValues(circuit, list(terms), options, evaluations)
        self._options, self._parameters = options, circuit.parameters

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the free parameters, in the order that an array of values follows."""
        return self._parameters

    def __call__(self, parameters: Any = None, **options: Unpack[RunOptions]) -> Any:
        """The value, of the parameters' batch shape, and real if the coefficients are. JAX can trace it."""
        settings = self._options.updated(options, RunOptions)
        xp = array_module(settings.array_module(), parameters)
        return self._at(parameter_array(xp, self.parameters, parameters), settings)

    def value_and_gradient(self, parameters: Any = None, **options: Unpack[RunOptions]) -> tuple[Any, Any]:
        """The value, and its derivatives, which have the shape of the parameters' array. It needs no JAX."""
        require_untraced(parameters)
        values = parameter_array(np, self.parameters, parameters)
        value, gradient = self._with_gradient(values, self._options.updated(options, RunOptions))
        return value[..., 0][()], gradient

    def _with_gradient(self, parameters: Any, options: Options) -> tuple[Any, Any]:
        values, gradients = self._values.with_gradient(parameters, self._coefficients[None], options)
        return values, gradients[..., 0, :]

    def _at(self, parameters: Any, options: Options) -> Any:
        if not is_traced(parameters) or (options.backend.traces and options.client is None):
            return (self._values(parameters, options) * self._coefficients).sum(axis=-1)
        from gpurw.running.callback import OnHost, traced

        function = OnHost(
            entries=1,
            is_real=np.isrealobj(self._coefficients),
            value=lambda _, values: self._at(values, options)[..., None],
            with_gradient=lambda _, values: self._with_gradient(values, options),
        )
        return traced(function, NO_BITS, parameters)[..., 0]


def plan_expectation(
    circuit: Any,
    observable: Any,
    *,
    initial_state: Any = None,
    noise_model: Any = None,
    evaluations: int = 64,
    **options: Unpack[PlanOptions],
) -> ExpectationPlan:
    """Plan `expectation` once, for an optimisation loop or `jax.grad`. Call the result with the parameters."""
    evaluations = require_count("evaluations", evaluations, 1)
    settings = Options().updated(options)
    made = ExpectationPlan(load_circuit(circuit, initial_state, noise_model), observable, settings, evaluations)
    made._values.prepare_gradients(settings)
    return made


def expectation(
    circuit: Any,
    observable: Any,
    *,
    parameters: Any = None,
    initial_state: Any = None,
    noise_model: Any = None,
    **options: Unpack[PlanOptions],
) -> Any:
    """The observable's mean in the circuit's final state. The observable is text or a Qiskit `SparsePauliOp`.

    >>> import gpurw
    >>> bell = 'OPENQASM 2.0; include "qelib1.inc"; qreg q[2]; h q[0]; cx q[0], q[1];'
    >>> round(float(gpurw.expectation(bell, "0.5*Z0*Z1 - Y0*Y1 + X1")), 12)
    1.5
    """
    settings = Options().updated(options)
    source, values = bound_if_single(
        load_circuit(circuit, initial_state, noise_model), parameters, settings.array_module()
    )
    return ExpectationPlan(source, observable, settings, max(1, int(np.prod(values.shape[:-1]))))._at(values, settings)
