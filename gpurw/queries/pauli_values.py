"""The expectations of Pauli strings: from light cones, or from the state vector where that is cheaper."""

import contextlib
import logging
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gpurw._progress import Progress
from gpurw.diagram.angles import Angle, FreeAngle, quarter_turns
from gpurw.diagram.circuit import Circuit, Parity, to_z_basis
from gpurw.diagram.diagram import with_signed_sum
from gpurw.diagram.light_cone import Cone, LightCones, doubled
from gpurw.diagram.mixed import to_mixed_diagram
from gpurw.errors import MemoryLimitError
from gpurw.inputs.arguments.observables import PauliString
from gpurw.planning.angle_table import AngleTable
from gpurw.planning.contraction import Contraction
from gpurw.planning.options import Options
from gpurw.queries.base import Part
from gpurw.queries.building import amplitude_problem, mixed_problem
from gpurw.queries.state import StateTerms, state_seconds
from gpurw.running import results
from gpurw.running.engines import engine_for, find
from gpurw.running.evaluate import Rows, value_and_gradient, values
from gpurw.running.forest import Forest, direct_program

_log = logging.getLogger(__name__)
_TERM_NANOSECONDS = 4.0
"""For each entry of the state vector."""
_SECONDS_TO_CALL, _SECONDS_TO_CALL_A_LEAF = 5e-4, 2e-5
"""Measured on ansatzes of 8 to 20 qubits."""


def _terms_seconds(strings: int, qubits: int) -> float:
    """For reading their expectations from one state vector."""
    return strings * 2.0 ** min(qubits, 100) * _TERM_NANOSECONDS * 1e-9


def cone_seconds(cone: Cone, evaluations: float) -> float:
    """A rough figure, and for the contraction an upper one: the width is at most the qubits, and the rotations."""
    rotations = len(cone.axes)
    planning = 3e-3 + 4e-4 * rotations + 1e-5 * sum(map(len, cone.axes))
    return planning + evaluations * rotations * 2.0 ** min(cone.qubits, rotations, 100) * 1e-9


class _Group(NamedTuple):
    """Terms whose cones have one shape. `angles` turns the circuit's parameters into each term's own."""

    contraction: Contraction
    each_terms_angles: Sequence[Sequence[Angle]]
    angles: AngleTable
    terms: list[int]
    signs: np.ndarray

    def rows(self, xp: Any, parameters: Any) -> Rows:
        """Of shape (..., terms)."""
        shape = *parameters.shape[:-1], len(self.terms), len(self.contraction.problem.parameters)
        return Rows(parameters=self.angles(xp, parameters).reshape(shape))


class PauliValues:
    """The expectation of each of some Pauli strings, planned once."""

    def __init__(
        self,
        circuit: Circuit,
        strings: Sequence[PauliString],
        options: Options,
        evaluations: float,
        rival_seconds: float = math.inf,
    ) -> None:
        self._strings, self._parameters, self._qubits = strings, len(circuit.parameters), circuit.qubits
        self._groups: list[_Group] = []
        self._state: StateTerms | None = None
        if not circuit.is_pure():
            self._plan_with_noise(circuit, options, evaluations, rival_seconds / max(1, len(strings)))
            return
        cones = LightCones(circuit)
        by_state = state_seconds(circuit, cones.rotations, options, evaluations)
        by_state += evaluations * _terms_seconds(len(strings), circuit.qubits)
        shapes: dict[Any, list[tuple[int, Cone]]] = {}
        by_cones = 0.0
        for term, string in enumerate(strings):
            cone = cones.cone([string])
            # Odd multiples of pi/4 are part of the shape, since the reduction makes Cliffords of them.
            exact = tuple(angle if _is_eighth_turn(angle) else None for angle in cone.angles)
            alike = shapes.setdefault((cone.axes, cone.measured, exact), [])
            by_cones += cone_seconds(cone, evaluations) - (cone_seconds(cone, 0) if alike else 0)
            alike.append((term, cone))
            if by_cones > by_state:
                break
        method = "the state vector" if by_cones > by_state else f"{len(shapes)} shapes of light cone"
        _log.info(
            "%d terms from %s: cones take at least %.2g s, the state %.2g s", len(strings), method, by_cones, by_state
        )
        if by_cones > by_state:
            self._state = StateTerms(circuit, strings, options, evaluations)
        with Progress("planning terms", options.progress) as progress:
            for alike in shapes.values() if self._state is None else ():
                self._groups.append(
                    _plan_group(alike, len(circuit.parameters), options.updated({"progress": False}), evaluations)
                )
                progress.advance(1 / len(shapes))

    def _plan_with_noise(self, circuit: Circuit, options: Options, evaluations: float, rival: float) -> None:
        """Each string is measured, and its value is the difference of the two outcomes' probabilities."""
        free, couplings = [FreeAngle.of(index) for index in range(self._parameters)], circuit.couplings()
        for term, string in enumerate(self._strings):
            change = to_z_basis(string)
            measured = Parity(tuple(qubit for qubit, _ in string))
            diagram = to_mixed_diagram(replace(circuit, gates=[*circuit.gates, *change]), [measured], {})
            problem = mixed_problem(with_signed_sum(diagram), couplings, circuit.parameters, options, evaluations)
            self._groups.append(
                _Group(find(problem, options, rival), [free], AngleTable(free, len(free)), [term], np.ones(1))
            )

    def parts(self) -> list[Part]:
        if self._state:
            return [Part(self._state.contraction)]
        return [Part(group.contraction, len(group.terms)) for group in self._groups]

    def seconds(self, rows: int, options: Options) -> float:
        """Predicted for one call, with Python's share of it."""
        total = rows * _terms_seconds(len(self._strings), self._qubits) if self._state else 0.0
        for contraction, runs, _ in self.parts():
            total += _SECONDS_TO_CALL + _SECONDS_TO_CALL_A_LEAF * contraction.diagram.leaves
            total += rows * runs * contraction.seconds(options)
        return total

    def __call__(self, parameters: Any, options: Options) -> Any:
        """Parameters (..., parameters) to real values (..., strings). Only backend "jax" takes traced ones."""
        xp, batch = options.array_module(), parameters.shape[:-1]
        if self._state is not None:
            return self._state.values(parameters, options)
        parts, order, groups = [xp.zeros((*batch, 0))], [], self._groups
        if options.tracer and self._forest:
            forest, inside, groups = self._forest
            parts.append(forest(parameters, options).real * np.concatenate([group.signs for group in inside]))
            order += [term for group in inside for term in group.terms]
        for group in groups:
            found = values(group.contraction, group.rows(xp, parameters), options, results.REAL_PARTS)
            parts.append(found[..., 0] * group.signs)
            order += group.terms
        return xp.concatenate(parts, axis=-1)[..., np.argsort(order).astype(int)]

    @cached_property
    def _forest(self) -> tuple[Forest, list[_Group], list[_Group]] | None:
        """For backend "jax": the small groups as one function, those groups, and the others."""
        inside, outside, members = list[_Group](), list[_Group](), []
        for group in self._groups:
            program = direct_program(group.contraction) if len(self._groups) > 1 else None
            (inside if program else outside).append(group)
            if program:
                members += [(group.contraction, program, angles) for angles in group.each_terms_angles]
        return (Forest(members, self._parameters), inside, outside) if members else None

    def prepare_gradients(self, options: Options) -> None:
        """Make the reverse Programs now, as part of planning. One that does not fit is refused when it is run."""
        if options.tracer:
            _ = self._forest
            return
        for part in self.parts():
            if part.contraction.problem.parameters:
                with contextlib.suppress(MemoryLimitError):
                    engine_for(part.contraction, 1, options, is_reverse=True)

    def with_gradient(self, parameters: Any, coefficients: Any, options: Options) -> tuple[Any, Any]:
        """For coefficients (sums, strings): the sums (..., sums), and their derivatives (..., sums, parameters)."""
        if self._state is not None:
            return self._state.with_gradient(parameters, coefficients, options)
        batch = parameters.shape[:-1]
        sums = np.zeros((*batch, len(coefficients)), coefficients.dtype)
        gradients = np.zeros((*sums.shape, self._parameters), coefficients.dtype)
        for group in self._groups:
            rows, weights = group.rows(np, parameters), coefficients[:, group.terms] * group.signs
            found, slopes = value_and_gradient(group.contraction, rows, options, results.REAL_PARTS)
            sums += found[..., 0] @ weights.T
            angles = slopes.shape[-2] * slopes.shape[-1]
            by_angle = (slopes[..., None, :, :] * weights[..., None]).reshape(*sums.shape, angles)
            gradients += group.angles.backwards(parameters[..., None, :], by_angle)
        return sums, gradients


def _is_eighth_turn(angle: Angle) -> bool:
    return not isinstance(angle, FreeAngle) and quarter_turns(2 * angle) is not None


def _plan_group(alike: list[tuple[int, Cone]], parameters: int, options: Options, evaluations: float) -> _Group:
    """An angle that is the same number in every term goes into the diagram. The others become its parameters."""
    cones = [cone for _, cone in alike]
    free = [
        position
        for position, angles in enumerate(zip(*(cone.angles for cone in cones), strict=True))
        if isinstance(angles[0], FreeAngle) or len(set(angles)) > 1
    ]
    angles = list(cones[0].angles)
    for index, position in enumerate(free):
        angles[position] = FreeAngle.of(index)
    circuit = doubled(
        cones[0]._replace(angles=tuple(angles)), [str(position) for position in free], with_outcomes=False
    )
    each_terms_angles = [[cone.angles[position] for position in free] for cone in cones]
    return _Group(
        find(amplitude_problem(circuit, options, evaluations * len(cones)), options),
        each_terms_angles,
        AngleTable([angle for own in each_terms_angles for angle in own], parameters),
        [term for term, _ in alike],
        np.array([cone.signs[0] for cone in cones]),
    )
