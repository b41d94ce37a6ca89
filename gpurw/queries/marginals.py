"""The probabilities of outcomes on some qubits."""

import logging
import math
from collections.abc import Sequence
from typing import Any, Unpack

from gpurw.diagram.circuit import Circuit, Parity
from gpurw.diagram.light_cone import LightCones, doubled
from gpurw.diagram.mixed import to_mixed_diagram
from gpurw.errors import InputError
from gpurw.inputs.arguments.checks import require_count
from gpurw.inputs.arguments.parameters import bound_if_single, is_traced
from gpurw.inputs.arguments.types import AerNoiseModel, Array, CircuitLike, InitialState, Parameters
from gpurw.inputs.load import load_circuit
from gpurw.planning.contraction import Problem
from gpurw.planning.options import Options, PlanOptions
from gpurw.queries.building import amplitude_problem, mixed_problem
from gpurw.queries.density import DensitySweeps
from gpurw.queries.pauli_values import cone_seconds
from gpurw.queries.state import state_seconds
from gpurw.running import results
from gpurw.running.engines import find, require_room_for_a_result
from gpurw.running.evaluate import Rows, values

_log = logging.getLogger(__name__)


def marginals(
    circuit: CircuitLike, qubits: Sequence[int], *, parameters: Parameters = None, initial_state: InitialState = None,
    noise_model: AerNoiseModel | None = None, **options: Unpack[PlanOptions],
) -> Array:  # fmt: skip
    """Compute the probability of each outcome of measuring some qubits.

    Args:
        circuit, parameters, initial_state, noise_model: See `gpurw.expectation`.
        qubits: The k that are measured. The first listed is the most significant bit of an outcome.
        **options: How to search and to contract.

    Returns:
        An array of shape (..., 2^k).

    >>> import gpurw
    >>> gpurw.marginals('OPENQASM 2.0; include "qelib1.inc"; qreg q[3]; h q[0]; x q[2];', [2, 0]).round(12).tolist()
    [0.0, 0.0, 0.5, 0.5]
    """
    settings = Options().updated(options)
    source, angles = bound_if_single(
        load_circuit(circuit, initial_state, noise_model), parameters, settings.array_module()
    )
    if isinstance(qubits, str) or not hasattr(qubits, "__iter__"):
        raise InputError(f"qubits must be a sequence of qubit numbers; got {qubits!r}")
    chosen = [require_count("a qubit", qubit, 0, source.qubits - 1) for qubit in qubits][::-1]
    if len(set(chosen)) < len(chosen):
        raise InputError(f"a qubit is listed twice in {chosen[::-1]}")
    require_room_for_a_result(len(chosen), settings)
    evaluations, can_sum = max(1, math.prod(angles.shape[:-1])), settings.tracer or not is_traced(angles)
    build = _from_state if can_sum and _state_is_cheaper(source, chosen, settings, evaluations) else marginal_problem
    sweeps = None if is_traced(angles) else DensitySweeps.of_outcomes(source, chosen, settings)
    by_density = sweeps.seconds * evaluations if sweeps else math.inf
    if not sweeps or by_density > sweeps.planning_seconds:
        problem, quantity = build(source, chosen, settings, evaluations)
        contraction = find(problem, settings, by_density)
        if not sweeps or contraction.seconds(settings) * evaluations < by_density:
            return not_negative(values(contraction, Rows(parameters=angles), settings, quantity))
    return not_negative(sweeps(angles, settings))


def _state_is_cheaper(circuit: Circuit, chosen: list[int], options: Options, evaluations: float) -> bool:
    if circuit.not_unitary or len(chosen) == circuit.qubits:
        return False
    cones = LightCones(circuit)
    cone = cones.cone([((qubit, "Z"),) for qubit in chosen])
    by_cone = cone_seconds(cone._replace(qubits=cone.qubits + len(chosen) // 2), evaluations)
    by_state = state_seconds(circuit, cones.rotations, options, evaluations)
    method = "the state vector" if by_state < by_cone else "a light cone"
    _log.info("marginals from %s: the cone takes %.2g s, the state %.2g s", method, by_cone, by_state)
    return by_state < by_cone


def marginal_problem(
    circuit: Circuit, chosen: Sequence[int], options: Options, evaluations: float, *, is_open: bool = True
) -> tuple[Problem, results.Quantity]:
    """A problem, and what makes probabilities of its values. The first of the `chosen` qubits is the lowest bit.

    Unless it `is_open`, it is given the values of those qubits, which must be in ascending order.
    """
    if circuit.not_unitary:
        outputs = [Parity((qubit,)) for qubit in chosen]
        return outcome_problem(circuit, outputs, options, evaluations, is_open=is_open), results.REAL_PARTS
    if len(chosen) == circuit.qubits:
        return amplitude_problem(circuit, options, evaluations, {}, chosen if is_open else ()), results.PROBABILITIES
    cone = LightCones(circuit).cone([((qubit, "Z"),) for qubit in chosen])
    mirrored = doubled(cone, circuit.parameters, with_outcomes=True)
    return amplitude_problem(mirrored, options, evaluations, {}, range(len(chosen) * is_open)), results.REAL_PARTS


def outcome_problem(
    circuit: Circuit, outputs: Sequence[Parity], options: Options, evaluations: float, *, is_open: bool
) -> Problem:
    """The probabilities of the outputs: of all their values if `is_open`, and else of given ones."""
    diagram = to_mixed_diagram(circuit, outputs, {}, range(len(outputs) if is_open else 0))
    return mixed_problem(diagram, circuit.couplings(), circuit.parameters, options, evaluations)


def not_negative(probabilities: Any) -> Any:
    """Rounding can leave a zero slightly below it."""
    return probabilities * (probabilities > 0) + 0.0


def _from_state(
    circuit: Circuit, chosen: Sequence[int], options: Options, evaluations: float
) -> tuple[Problem, results.Quantity]:
    others = [qubit for qubit in range(circuit.qubits) if qubit not in chosen]

    def summed(xp: Any, scaled: Any) -> Any:
        return results.probabilities(xp, scaled).reshape(-1, 1 << len(chosen), 1 << len(others)).sum(axis=2)

    problem = amplitude_problem(circuit, options, evaluations, {}, [*others, *chosen])
    return problem, results.PROBABILITIES._replace(of=summed)
