"""ZX-diagrams in and out."""

from typing import Any, Unpack

import numpy as np

from gpurw.diagram.build import to_diagram
from gpurw.diagram.circuit import Circuit
from gpurw.errors import InputError
from gpurw.inputs.arguments.bitstrings import OPEN, bit_array
from gpurw.inputs.arguments.parameters import bound
from gpurw.inputs.arguments.types import Bitstrings, CircuitLike, InitialState, Parameters, PyzxCircuit, PyzxGraph
from gpurw.inputs.load import load, require_unitary
from gpurw.planning.options import Options, PlanOptions, TensorOptions
from gpurw.queries.building import amplitude_problem
from gpurw.running import results
from gpurw.running.engines import engine_for, find
from gpurw.running.evaluate import Rows, run


def tensorfy(
    graph: PyzxGraph | PyzxCircuit, preserve_scalar: bool = True, strategy: str = "auto", verbose: bool = False,
    **options: Unpack[TensorOptions],
) -> np.ndarray:  # fmt: skip
    """Compute the linear map of a ZX-diagram, in place of `pyzx.tensorfy`.

    Args:
        graph: A PyZX graph or circuit.
        preserve_scalar: Whether the map must be right in its overall factor too.
        strategy: One of gpurw's. PyZX's "rw-auto" and "naive" are taken as "auto".
        verbose: Whether to print the tree's width and cost.
        **options: How to search and to contract.

    Returns:
        An array with an axis for each output, then for each input.

    >>> import gpurw, pyzx
    >>> gpurw.tensorfy(pyzx.Circuit(2)).shape
    (2, 2, 2, 2)
    """
    from gpurw.inputs.pyzx.graphs import ZxDiagram

    graph = graph.to_graph() if hasattr(graph, "to_graph") else graph
    if not hasattr(graph, "is_hybrid"):
        raise InputError(f"tensorfy takes a PyZX graph or circuit; got {type(graph).__name__}")
    settings = Options().updated(
        {**options, "strategy": "auto" if strategy in ("rw-auto", "naive") else strategy}, PlanOptions
    )
    source = ZxDiagram(graph, as_tensor=True, with_scalar=preserve_scalar)
    contraction = find(amplitude_problem(source, settings, 1, {}, range(source.qubits)[::-1]), settings)
    if verbose:
        cuts = contraction.cuts
        print(f"{strategy}: width {cuts.width}, 2^{cuts.log2_multiplications():.1f} multiplications")
    scaled = run(engine_for(contraction, 1, settings), Rows())
    if not preserve_scalar:  # Any scale will do, and this one is in range.
        scaled = scaled._replace(exponents=-np.frexp(abs(scaled.values).max(axis=1))[1])
    return results.amplitudes(np, scaled).reshape((2,) * source.qubits)


def to_pyzx(
    circuit: CircuitLike, bits: Bitstrings | None = None, *, parameters: Parameters = None,
    initial_state: InitialState = None,
) -> Any:  # fmt: skip
    """Give the reduced diagram that gpurw would contract, for `pyzx.draw`.

    Args:
        circuit, parameters, initial_state: See `gpurw.amplitude`.
        bits: The output bitstring, which is all zeros unless given. Each `*` becomes an output of the graph.

    Returns:
        A PyZX graph of the same value.

    >>> import gpurw
    >>> len(gpurw.to_pyzx("qreg q[3];", "0**").outputs())
    2
    """
    from gpurw.inputs.pyzx import graphs as pyzx_graphs

    source = bound(require_unitary(load(circuit, initial_state)), parameters)
    row = bit_array("0" * source.qubits if bits is None else bits, source.qubits)
    if row.ndim != 1:
        raise InputError("to_pyzx takes one bitstring")
    fixed = {qubit: bit for qubit, bit in enumerate(row.tolist()) if bit != OPEN}
    return pyzx_graphs.to_pyzx(to_diagram(source, fixed) if isinstance(source, Circuit) else source.diagram(fixed, ()))
