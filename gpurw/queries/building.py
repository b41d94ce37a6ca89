"""The first line of every query: from a circuit and a question to a problem."""

from collections.abc import Mapping, Sequence
from typing import Any

from gpurw.decomposition.policies import ONE_LEADER
from gpurw.decomposition.tree import Skeleton, Tree, carried_over, tree_of_labels
from gpurw.diagram.build import to_diagram, to_operator_diagram
from gpurw.diagram.circuit import Circuit
from gpurw.diagram.diagram import Diagram, with_outputs
from gpurw.diagram.gflow import gflow_order
from gpurw.errors import InputError
from gpurw.inputs.load import require_unitary
from gpurw.planning.contraction import Contraction, Problem
from gpurw.planning.options import Options
from gpurw.running.engines import require_room_for_a_result


def amplitude_problem(
    source: Any,
    options: Options,
    evaluations: float,
    fixed: Mapping[int, int] | None = None,
    opened: Sequence[int] = (),
) -> Problem:
    """The amplitudes of a circuit or a ZX-diagram. Outputs neither `fixed` nor `opened` are given in each row."""
    require_unitary(source)
    require_room_for_a_result(len(opened), options)
    fixed, start = fixed or {}, None
    if options.strategy == "rw-flow":
        diagram, start = _along_gflow(source, fixed, opened)
    else:
        diagram = to_diagram(source, fixed, opened) if isinstance(source, Circuit) else source.diagram(fixed, opened)
    return Problem(diagram, source.couplings(), source.parameters, evaluations, start=start, made_from=source)


def mixed_problem(
    diagram: Diagram, couplings: Any, parameters: tuple[str, ...], options: Options, evaluations: float
) -> Problem:
    """Probabilities, from the diagram of a noisy circuit or of an error model."""
    if options.strategy == "rw-flow":
        raise InputError("strategy 'rw-flow' follows a unitary circuit's gflow, and this circuit is not unitary")
    return Problem(diagram, couplings, parameters, evaluations, ONE_LEADER)


def derived_problem(known: Contraction, diagram: Diagram, evaluations: float, made_from: Any = None) -> Problem:
    """A diagram that was made from a known one, whose tree is the search's start."""
    whole, problem = known.unsliced, known.problem
    start = carried_over(whole.cuts.tree, Skeleton.of(whole.diagram), Skeleton.of(diagram))
    return Problem(diagram, problem.couplings, problem.parameters, evaluations, start=start, made_from=made_from)


def _along_gflow(source: Any, fixed: Mapping[int, int], opened: Sequence[int]) -> tuple[Diagram, Tree]:
    """The diagram, closed from the open one that has a gflow, and the linear tree in that gflow's order."""
    if isinstance(source, Circuit):
        operator, inputs = to_operator_diagram(source), source.wires
        fixed = {**dict.fromkeys(range(source.qubits, source.wires), 0), **fixed}
        closing = {**dict.fromkeys(range(inputs), 0), **{inputs + output: bit for output, bit in fixed.items()}}
        diagram = with_outputs(operator, closing, [inputs + output for output in opened])
    else:
        operator, inputs, diagram = source.with_gflow(fixed, opened)
    boundary = list(range(operator.leaves, len(operator.labels)))
    order = operator.labels[gflow_order(operator, boundary[:inputs], boundary[inputs:])]
    return diagram, tree_of_labels(order, Skeleton.of(diagram))
