"""Expectations of a pure state and their gradients with no plan: by one sweep, or one for each term's light cone."""

import logging
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpurw import _machine
from gpurw.backends.cpu.rotations import BYTES_AN_ENTRY, run_rotations, sweep_seconds
from gpurw.backends.cpu.team import Team
from gpurw.diagram.angles import Angle
from gpurw.diagram.circuit import Circuit
from gpurw.diagram.light_cone import LightCones
from gpurw.gf2.pauli import Pauli
from gpurw.inputs.arguments.observables import PauliString
from gpurw.planning import plain_sweep
from gpurw.planning.angle_table import AngleTable
from gpurw.planning.options import Options
from gpurw.program.rotations import Rotations, lower_rotations

_log = logging.getLogger(__name__)
_SECONDS_A_SWEEP, _SECONDS_TO_TRY_A_ROTATION = 5e-5, 1e-6
"""Python's share: of each call of the kernel, and of finding a light cone."""
_SECONDS_TO_PLAN, _SECONDS_TO_PLAN_A_ROTATION = 3e-3, 4e-4
_SURELY_FREE_BITS = 18


class _Sweep(NamedTuple):
    rotations: Rotations
    angles: list[Angle]
    terms: list[int]

    @property
    def seconds(self) -> float:
        return sweep_seconds(self.rotations)


class RotationSweeps:
    """Make them with `of_strings`."""

    def __init__(self, sweeps: list[_Sweep], parameters: int, count: int) -> None:
        self._sweeps, self._count = sweeps, count
        self._angles = AngleTable([angle for sweep in sweeps for angle in sweep.angles], parameters)
        self._starts = np.cumsum([0, *(len(sweep.angles) for sweep in sweeps)]).tolist()
        self.seconds = sum(sweep.seconds for sweep in sweeps)
        """For one set of parameter values."""
        shapes = {len(sweep.angles) for sweep in sweeps}
        self.planning_seconds = _SECONDS_TO_PLAN * len(shapes) + _SECONDS_TO_PLAN_A_ROTATION * sum(shapes)
        """The least that plans would take."""
        self.peak_bytes = BYTES_AN_ENTRY * max(sweep.rotations.entries for sweep in sweeps)

    @staticmethod
    def of_strings(
        circuit: Circuit, strings: Sequence[PauliString], options: Options, evaluations: float = 1
    ) -> "RotationSweeps | None":
        """None where they do not fit in memory, or a plan is asked for."""
        if not strings or not plain_sweep.MOST_WIRES or not circuit.is_pure() or plain_sweep.ask_for_a_plan(options):
            return None
        cones = LightCones(circuit)
        at_front = [cones.at_front(string) for string in strings]
        whole = _sweep_of(cones, at_front, list(range(len(strings))), options)
        bound, each = whole.seconds if whole else math.inf, []
        spent = len(strings) * (_SECONDS_A_SWEEP + _SECONDS_TO_TRY_A_ROTATION * cones.rotations / evaluations)
        for term in range(len(strings) if spent < bound and len(strings) > 1 else 0):
            if not (sweep := _sweep_of(cones, at_front, [term], options)) or (spent := spent + sweep.seconds) > bound:
                break
            each.append(sweep)
        sweeps = each if len(each) == len(strings) else [whole] if whole else []
        return RotationSweeps(sweeps, len(circuit.parameters), len(strings)) if sweeps else None

    def __call__(self, parameters: Any, options: Options) -> Any:
        """Parameters (..., parameters) to values (..., strings)."""
        return self._run(parameters, np.zeros((0, self._count)), options)[0]

    def with_gradient(self, parameters: Any, coefficients: Any, options: Options) -> tuple[Any, Any]:
        """For coefficients (sums, strings): the sums (..., sums), and their derivatives (..., sums, parameters)."""
        sums, is_complex = len(coefficients), np.iscomplexobj(coefficients)
        weights = np.concatenate([coefficients.real, coefficients.imag]) if is_complex else coefficients
        means, slopes = self._run(parameters, weights, options)
        slopes = slopes[..., :sums, :] + 1j * slopes[..., sums:, :] if is_complex else slopes
        return means @ coefficients.T, self._angles.backwards(parameters[..., None, :], slopes)

    def _run(self, parameters: Any, weights: Any, options: Options) -> tuple[Any, Any]:
        """The strings' means, and the derivatives of their weighted sums by every sweep's angles."""
        batch, rows = parameters.shape[:-1], math.prod(parameters.shape[:-1])
        _log.info("%d sweeps over the state, in a predicted %.2g s", len(self._sweeps), rows * self.seconds)
        angles = self._angles(np, parameters).reshape(rows, self._starts[-1])
        means, slopes = np.zeros((rows, self._count)), np.zeros((rows, len(weights), self._starts[-1]))
        team = Team(options.thread_count)
        for sweep, start, end in zip(self._sweeps, self._starts, self._starts[1:], strict=False):
            own = weights[:, sweep.terms]
            if is_shared := len(sweep.terms) == 1 and len(weights) > 1:  # One way back then serves every sum.
                own = np.ones((1, 1))
            found = run_rotations(sweep.rotations, angles[:, start:end], own, team, options.memory)
            means[:, sweep.terms] = found[0]
            slopes[..., start:end] = found[1] * weights[:, sweep.terms] if is_shared else found[1]
        return means.reshape(*batch, self._count), slopes.reshape(*batch, *slopes.shape[1:])


def _sweep_of(cones: LightCones, at_front: list[Pauli], terms: list[int], options: Options) -> _Sweep | None:
    strings = [at_front[term] for term in terms]
    kept = cones.rotations_before(strings)
    most_bits = min(plain_sweep.MOST_WIRES, ((options.memory or 1 << 62) // BYTES_AN_ENTRY).bit_length() - 1)
    rotations = lower_rotations([axis for axis, _ in kept], strings, most_bits)
    if not rotations or (
        rotations.entries >> _SURELY_FREE_BITS and 2 * BYTES_AN_ENTRY * rotations.entries > _machine.free_memory()
    ):
        return None
    return _Sweep(rotations, [angle for _, angle in kept], terms)
