"""The choice between sweeps, which need no planning, and plans, which may then be quicker."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

from gpurw.diagram.circuit import Circuit
from gpurw.inputs.arguments.observables import PauliString
from gpurw.planning.options import Options
from gpurw.planning.plain_sweep import ask_for_a_plan
from gpurw.queries.density import DensitySweeps
from gpurw.queries.pauli_values import PauliValues
from gpurw.queries.rotation_sweeps import RotationSweeps

_LEAST_SECONDS_OF_A_PLAN = 3e-3
"""Python's share of calling the plan of a circuit whose sweep takes that long."""
_PATIENCE = 10
"""Planning takes up to five times its least. After this many times that in sweeps, it adds at most a half."""
_GRADIENT_OVER_VALUE = 4
"""The way back turns two states and takes their overlap."""


class QuickestValues:
    """The expectations of some Pauli strings, for any number of calls.

    Sweeps run until planning would have paid for itself. Then there is a plan, and each call takes the quicker.
    """

    def __init__(self, circuit: Circuit, strings: Sequence[PauliString], options: Options, evaluations: float) -> None:
        self._circuit, self._strings, self._options, self._evaluations = circuit, strings, options, evaluations
        self._planned: PauliValues | None = None
        self._swept_seconds = 0.0

    def planned(self, rival_seconds: float = math.inf, rows: int = 1) -> PauliValues:
        if self._planned is None:
            evaluations = max(rows, self._evaluations)
            self._planned = PauliValues(
                self._circuit, self._strings, self._options, evaluations, rival_seconds * evaluations
            )
        return self._planned

    @cached_property
    def _of_the_state(self) -> RotationSweeps | None:
        return RotationSweeps.of_strings(self._circuit, self._strings, self._options, self._evaluations)

    @cached_property
    def _of_the_density(self) -> DensitySweeps | None:
        return DensitySweeps.of_strings(self._circuit, self._strings, self._options)

    def _fitting_sweeps(self, options: Options, *, with_gradient: bool) -> Any:
        if ask_for_a_plan(options):
            return None
        each = [self._of_the_state] + ([] if with_gradient else [self._of_the_density])
        fitting = [own for own in each if own and own.peak_bytes <= (options.memory or math.inf)]
        return min(fitting, key=lambda own: own.seconds, default=None)

    def _quickest(self, parameters: Any, options: Options, *, with_gradient: bool) -> Any:
        rows = math.prod(parameters.shape[:-1])
        if (sweeps := self._fitting_sweeps(options, with_gradient=with_gradient)) is None:
            return self.planned(rows=rows)
        if (seconds := rows * sweeps.seconds) < _LEAST_SECONDS_OF_A_PLAN:
            return sweeps
        this_call = seconds * (_GRADIENT_OVER_VALUE if with_gradient else 1)
        self._swept_seconds += this_call
        if self._planned is None and max(this_call, self._swept_seconds / _PATIENCE) < sweeps.planning_seconds:
            return sweeps
        planned = self.planned(sweeps.seconds, rows)
        return planned if planned.seconds(rows, options) < seconds else sweeps

    def __call__(self, parameters: Any, options: Options) -> Any:
        """Parameters (..., parameters) to real values (..., strings)."""
        return self._quickest(parameters, options, with_gradient=False)(parameters, options)

    def with_gradient(self, parameters: Any, coefficients: Any, options: Options) -> tuple[Any, Any]:
        """For coefficients (sums, strings): the sums (..., sums), and their derivatives (..., sums, parameters)."""
        return self._quickest(parameters, options, with_gradient=True).with_gradient(parameters, coefficients, options)
