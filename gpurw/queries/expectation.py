"""Expectation values, and their gradients."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self, Unpack

import numpy as np

from gpurw.diagram.circuit import Circuit
from gpurw.errors import InputError
from gpurw.inputs.arguments.checks import require_count
from gpurw.inputs.arguments.observables import read_observable
from gpurw.inputs.arguments.parameters import (
    array_module,
    bound_if_single,
    is_traced,
    parameter_array,
    require_untraced,
)
from gpurw.inputs.arguments.types import (
    AerNoiseModel,
    Array,
    CircuitLike,
    FilePath,
    InitialState,
    Observable,
    Parameters,
)
from gpurw.inputs.load import load_circuit
from gpurw.planning.options import Options, PlanOptions, RunOptions
from gpurw.queries.base import BasePlan
from gpurw.queries.quickest_values import QuickestValues
from gpurw.queries.traces import Terms, summands
from gpurw.running.checkpoint import with_checkpoint
from gpurw.running.evaluate import Rows, require_no_checkpoint
from gpurw.storage.fields import integers, require
from gpurw.storage.plan_file import SavedPlan, checked, describe_built, read_built
from gpurw.storage.sources import describe_terms, read_terms


def expectation(
    circuit: CircuitLike, observable: Observable, *, parameters: Parameters = None, initial_state: InitialState = None,
    initial_operator: Observable | None = None, noise_model: AerNoiseModel | None = None,
    checkpoint: FilePath | None = None, **options: Unpack[PlanOptions],
) -> Array:  # fmt: skip
    """Compute an observable's mean in the circuit's final state.

    Args:
        circuit: A path, the text of a file, or an object of Qiskit, Cirq, Stim or PyZX.
        observable: A sum of Pauli strings, as text or as a Qiskit `SparsePauliOp`.
        parameters: The values of the free angles: an array of shape (..., parameters), or a mapping by name.
        initial_state: One of `0 1 + - r l T m` for all qubits or for each. It is all zeros unless given.
        initial_operator: A sum of Pauli strings B, in place of a state. The result is then Tr(A C B C†) / 2^n.
        noise_model: Qiskit Aer's, for a Qiskit or OpenQASM circuit.
        checkpoint: A file in which finished work is recorded. The same call resumes from it.
        **options: How to search and to contract.

    Returns:
        An array of the parameters' batch shape, which is real if the coefficients are.

    >>> import gpurw
    >>> bell = 'OPENQASM 2.0; include "qelib1.inc"; qreg q[2]; h q[0]; cx q[0], q[1];'
    >>> round(float(gpurw.expectation(bell, "0.5*Z0*Z1 - Y0*Y1 + X1")), 12)
    1.5
    """
    settings = with_checkpoint(Options().updated(options), checkpoint)
    source = _source(circuit, initial_state, initial_operator, noise_model)
    source, values = bound_if_single(source, parameters, settings.array_module())
    terms, initial = _read_both(source, observable, initial_operator)
    rows = max(1, math.prod(values.shape[:-1]))
    if is_traced(values):
        return ExpectationPlan(source, terms, settings, rows, initial)._at(values, settings)
    parts = [
        (QuickestValues(own, list(strings), settings, rows), _coefficients(strings))
        for own, strings in summands(source, terms, initial)
    ]
    return _summed(parts, values, settings)


def _source(circuit: Any, initial_state: Any, initial_operator: Any, noise_model: Any) -> Circuit:
    if initial_state is not None and initial_operator is not None:
        raise InputError("give an initial state or an initial operator, and not both")
    return load_circuit(circuit, initial_state, noise_model)


def _read_both(circuit: Circuit, observable: Any, initial_operator: Any) -> tuple[Terms, Terms | None]:
    initial = (
        None if initial_operator is None else read_observable(initial_operator, circuit.qubits, "initial operator")
    )
    return read_observable(observable, circuit.qubits), initial


def _coefficients(terms: Terms) -> Any:
    values = np.array(list(terms.values()), complex)
    return values if values.imag.any() else values.real


def _summed(parts: Sequence[tuple[Any, Any]], parameters: Any, options: Options) -> Any:
    """Each part is what gives the values of some strings, and their coefficients."""
    return sum((values(parameters, options) * coefficients).sum(axis=-1) for values, coefficients in parts)


def plan_expectation(
    circuit: CircuitLike, observable: Observable, *, initial_state: InitialState = None,
    initial_operator: Observable | None = None, noise_model: AerNoiseModel | None = None, evaluations: int = 64,
    checkpoint: FilePath | None = None, **options: Unpack[PlanOptions],
) -> "ExpectationPlan":  # fmt: skip
    """Plan an expectation value once, for an optimisation loop or `jax.grad`.

    Args:
        circuit, observable, initial_state, initial_operator, noise_model: See `gpurw.expectation`.
        evaluations: How many values you expect to ask for. The search lasts about as long as it can save on them.
        checkpoint: One that a call will resume. The trees that it holds are taken, and not searched for.
        **options: How to search, and the plan's defaults for contracting.

    Returns:
        The plan, which is called with the parameters.

    >>> import gpurw
    >>> gpurw.plan_expectation("OPENQASM 3; input float t; qubit q; U(t, 0, 0) q;", "Z0").parameters
    ('t',)
    """
    evaluations = require_count("evaluations", evaluations, 1)
    settings = with_checkpoint(Options().updated(options), checkpoint)
    source = _source(circuit, initial_state, initial_operator, noise_model)
    terms, initial = _read_both(source, observable, initial_operator)
    made = ExpectationPlan(source, terms, settings, evaluations, initial)
    for values, _ in made._fit(made._options)._sums:
        values.planned().prepare_gradients(made._options)
    return made


class ExpectationPlan(BasePlan):
    """An expectation value as a function of the circuit's parameters. Make one with `gpurw.plan_expectation`.

    It may have a tree for each shape of light cone. Width, slices and memory are then the largest, and the rest sums.

    >>> import gpurw
    >>> gpurw.plan_expectation("qreg q[3];", "Z0 + Z1*Z2").qubits
    3
    """

    _KIND = "an expectation"

    def __init__(
        self, circuit: Circuit, terms: Terms, options: Options, evaluations: int, initial: Terms | None = None
    ) -> None:
        """Internal."""
        self._circuit, self._terms, self._initial, self._evaluations = circuit, terms, initial, evaluations
        self._sums = [
            (QuickestValues(own, list(strings), options, evaluations), _coefficients(strings))
            for own, strings in summands(circuit, terms, initial)
        ]
        parts = [part for values, _ in self._sums for part in values.planned().parts()]
        super().__init__(parts, circuit.qubits, circuit.parameters, options)

    def __call__(
        self, parameters: Parameters = None, *, checkpoint: FilePath | None = None, **options: Unpack[RunOptions]
    ) -> Array:
        """Compute the expectation value. JAX can trace it.

        Args:
            parameters: An array of shape (..., parameters), or a mapping by name.
            checkpoint: A file in which finished work is recorded. The same call resumes from it.
            **options: How to contract, over the plan's defaults.

        Returns:
            An array of the parameters' batch shape, which is real if the coefficients are.

        >>> import gpurw
        >>> energy = gpurw.plan_expectation("OPENQASM 3; input float t; qubit q; U(t, 0, 0) q;", "Z0")
        >>> energy([[0.0], [1.0]]).round(4).tolist()
        [1.0, 0.5403]
        """
        settings = self._for_call(options, checkpoint)
        xp = array_module(settings.array_module(), parameters)
        return self._at(parameter_array(xp, self.parameters, parameters), settings)

    def value_and_gradient(
        self, parameters: Parameters = None, *, checkpoint: FilePath | None = None, **options: Unpack[RunOptions]
    ) -> tuple[Array, Array]:
        """Compute the expectation value with its derivative by every parameter. It needs no JAX.

        Args:
            parameters, checkpoint, **options: See `__call__`.

        Returns:
            The value, and the derivatives, which have the shape of the parameters' array.

        >>> import gpurw
        >>> energy = gpurw.plan_expectation("OPENQASM 3; input float t; qubit q; U(t, 0, 0) q;", "Z0")
        >>> energy.value_and_gradient([1.0])[1].round(4).tolist()
        [-0.8415]
        """
        require_untraced(parameters)
        values = parameter_array(np, self.parameters, parameters)
        value, gradient = self._with_gradient(values, self._for_call(options, checkpoint))
        return value[..., 0][()], gradient

    def _with_gradient(self, parameters: Any, options: Options) -> tuple[Any, Any]:
        found = [values.with_gradient(parameters, own[None], options) for values, own in self._sums]
        return sum(value for value, _ in found), sum(gradient[..., 0, :] for _, gradient in found)

    def _at(self, parameters: Any, options: Options) -> Any:
        if not is_traced(parameters) or options.tracer:
            return _summed(self._sums, parameters, options)
        from gpurw.running.callback import OnHost, traced

        require_no_checkpoint(options)
        function = OnHost(
            entries=1,
            is_real=all(np.isrealobj(coefficients) for _, coefficients in self._sums),
            value=lambda _, values: self._at(values, options)[..., None],
            with_gradient=lambda _, values: self._with_gradient(values, options),
        )
        return traced(function, *Rows(parameters=parameters))[..., 0]

    def _described(self) -> dict[str, Any]:
        contractions = [part.contraction for part in self._parts]
        own = {"terms": describe_terms(self._terms)}
        if self._initial is not None:
            own |= {"initial_terms": describe_terms(self._initial), "reset_first": sorted(self._circuit.reset_first)}
        return {**describe_built(self._circuit, contractions, self._evaluations), **own}

    @classmethod
    def _restored(cls, saved: SavedPlan, options: Options) -> Self:
        with checked(saved.name):
            circuit, stored, evaluations = read_built(saved.body)
            require(isinstance(circuit, Circuit), "source")
            terms = read_terms(saved.body["terms"], circuit.qubits)
            initial = None
            if "initial_terms" in saved.body:
                initial = read_terms(saved.body["initial_terms"], circuit.qubits)
                reset = integers(saved.body["reset_first"], 0, circuit.qubits, "qubits").ravel().tolist()
                circuit = replace(circuit, reset_first=frozenset(reset))
        return cls(circuit, terms, replace(options, stored=stored), evaluations, initial)
