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

_SECONDS_TO_CALL_A_PLAN, _SECONDS_A_LEAF = 3e-4, 2e-7
"""What a plan's prediction leaves out: Python's share of each contraction, and the weights of each row's leaves."""
_GRADIENT_OVER_VALUE = 4
"""The way back turns two states and takes their overlap."""


class QuickestValues:
    """The expectations of some Pauli strings, for any number of calls.

    Sweeps run until they have taken as long as planning would. Then there is a plan, and each call takes the quicker.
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
        return RotationSweeps.of_strings(self._circuit, self._strings, self._options)

    @cached_property
    def _of_the_density(self) -> DensitySweeps | None:
        return DensitySweeps.of_strings(self._circuit, self._strings, self._options)

    @cached_property
    def _plan_seconds(self) -> tuple[float, float]:
        """For each call, and for each of its rows."""
        parts, options = self.planned().parts(), self._options
        each = (p.contraction.seconds(options) + _SECONDS_A_LEAF * p.contraction.diagram.leaves for p in parts)
        a_row = sum(seconds * part.count_of_runs for seconds, part in zip(each, parts, strict=True))
        return _SECONDS_TO_CALL_A_PLAN * len(parts), a_row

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
        if (seconds := rows * sweeps.seconds) < _SECONDS_TO_CALL_A_PLAN:
            return sweeps
        self._swept_seconds += seconds * (_GRADIENT_OVER_VALUE if with_gradient else 1)
        if self._planned is None and self._swept_seconds < sweeps.planning_seconds:
            return sweeps
        planned, (a_call, a_row) = self.planned(sweeps.seconds, rows), self._plan_seconds
        return planned if a_call + rows * a_row < seconds else sweeps

    def __call__(self, parameters: Any, options: Options) -> Any:
        """Parameters (..., parameters) to real values (..., strings)."""
        return self._quickest(parameters, options, with_gradient=False)(parameters, options)

    def with_gradient(self, parameters: Any, coefficients: Any, options: Options) -> tuple[Any, Any]:
        """For coefficients (sums, strings): the sums (..., sums), and their derivatives (..., sums, parameters)."""
        return self._quickest(parameters, options, with_gradient=True).with_gradient(parameters, coefficients, options)
