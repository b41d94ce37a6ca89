"""The probabilities of outcomes on some qubits."""

from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np

from gpurw.diagram.circuit import Circuit, Parity
from gpurw.diagram.light_cone import LightCones, doubled
from gpurw.diagram.mixed import to_mixed_diagram
from gpurw.errors import InputError
from gpurw.inputs.arguments.parameters import bound_if_single, is_traced
from gpurw.inputs.load import load_circuit
from gpurw.planning.options import Options, PlanOptions, require_count
from gpurw.queries.pauli_values import cone_seconds
from gpurw.queries.state import state_seconds
from gpurw.running import results
from gpurw.running.network import NO_BITS, Network, require_room_for_a_result


def marginals(
    circuit: Any, qubits: Sequence[int], *, parameters: Any = None, initial_state: Any = None, noise_model: Any = None,
    **options: Unpack[PlanOptions],
) -> Any:  # fmt: skip
    """The probabilities of the 2^k outcomes of measuring k `qubits`. The first listed is the most significant bit.

    >>> import gpurw
    >>> gpurw.marginals('OPENQASM 2.0; include "qelib1.inc"; qreg q[3]; h q[0]; x q[2];', [2, 0]).round(12).tolist()
    [0.0, 0.0, 0.5, 0.5]
    """
    settings = Options().updated(options)
    source, values = bound_if_single(
        load_circuit(circuit, initial_state, noise_model), parameters, settings.array_module()
    )
    if isinstance(qubits, str) or not hasattr(qubits, "__iter__"):
        raise InputError(f"qubits must be a sequence of qubit numbers; got {qubits!r}")
    chosen = [require_count("a qubit", qubit, 0, source.qubits - 1) for qubit in qubits][::-1]
    if len(set(chosen)) < len(chosen):
        raise InputError(f"a qubit is listed twice in {chosen[::-1]}")
    require_room_for_a_result(len(chosen), settings)
    can_sum = settings.backend.traces or not is_traced(values)
    if can_sum and len(chosen) < source.qubits and _state_is_cheaper(source, chosen, settings, _rows(values)):
        return _from_state(source, chosen, values, settings)
    network, quantity = marginal_network(source, chosen, settings, _rows(values))
    return not_negative(network.values(NO_BITS, values, settings, quantity))


def _state_is_cheaper(circuit: Circuit, chosen: list[int], options: Options, evaluations: float) -> bool:
    if circuit.not_unitary:
        return False
    cones = LightCones(circuit)
    cone = cones.cone([((qubit, "Z"),) for qubit in chosen])
    by_cone = cone_seconds(cone._replace(qubits=cone.qubits + len(chosen) // 2), evaluations)
    return state_seconds(circuit, cones.rotations, options, evaluations) < by_cone


def marginal_network(
    circuit: Circuit, chosen: Sequence[int], options: Options, evaluations: float, *, is_open: bool = True
) -> tuple[Network, results.Quantity]:
    """A network, and what makes probabilities of its values. The first of the `chosen` qubits is the lowest bit.

    Unless it `is_open`, it is given the values of those qubits, which must be in ascending order.
    """
    if circuit.not_unitary:
        outputs = [Parity((qubit,)) for qubit in chosen]
        return outcome_network(circuit, outputs, options, evaluations, is_open=is_open), results.REAL_PARTS
    if len(chosen) == circuit.qubits:
        return Network.of(circuit, options, {}, chosen if is_open else (), evaluations), results.PROBABILITIES
    cone = LightCones(circuit).cone([((qubit, "Z"),) for qubit in chosen])
    mirrored = doubled(cone, circuit.parameters, with_outcomes=True)
    return Network.of(mirrored, options, {}, range(len(chosen) * is_open), evaluations), results.REAL_PARTS


def outcome_network(
    circuit: Circuit, outputs: Sequence[Parity], options: Options, evaluations: float, *, is_open: bool
) -> Network:
    """Its values are the probabilities of the outputs: of all their values if `is_open`, and else of given ones."""
    diagram = to_mixed_diagram(circuit, outputs, {}, range(len(outputs) if is_open else 0))
    return Network.of_diagram(diagram, circuit.couplings(), circuit.parameters, options, evaluations)


def _rows(values: Any) -> int:
    return max(1, int(np.prod(values.shape[:-1])))


def not_negative(probabilities: Any) -> Any:
    """Rounding can leave a zero slightly below it."""
    return probabilities * (probabilities > 0) + 0.0


def _from_state(circuit: Circuit, chosen: list[int], values: Any, options: Options) -> Any:
    others = [qubit for qubit in range(circuit.qubits) if qubit not in chosen]

    def summed(xp: Any, scaled: Any) -> Any:
        return results.probabilities(xp, scaled).reshape(-1, 1 << len(chosen), 1 << len(others)).sum(axis=2)

    network = Network.of(circuit, options, {}, others + chosen, _rows(values))
    return network.values(NO_BITS, values, options, results.PROBABILITIES._replace(of=summed))
