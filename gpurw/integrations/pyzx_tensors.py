"""ZX-diagrams in and out."""

from typing import Any

import numpy as np

from gpurw.diagram.build import to_diagram
from gpurw.diagram.circuit import Circuit
from gpurw.errors import InputError
from gpurw.inputs.arguments.bitstrings import OPEN, bit_array
from gpurw.inputs.arguments.parameters import bound
from gpurw.inputs.load import load, require_unitary
from gpurw.planning.options import Options, PlanOptions
from gpurw.running import results
from gpurw.running.network import Network


def tensorfy(
    graph: Any, preserve_scalar: bool = True, strategy: str = "auto", verbose: bool = False, **options: Any
) -> np.ndarray:
    """`pyzx.tensorfy`: the linear map of a PyZX graph or circuit, with an axis for each output, then for each input.

    PyZX's strategies "rw-auto" and "naive" are taken as "auto". `options` are those of `gpurw.plan`.
    """
    from gpurw.inputs.pyzx.graphs import ZxDiagram

    graph = graph.to_graph() if hasattr(graph, "to_graph") else graph
    if not hasattr(graph, "is_hybrid"):
        raise InputError(f"tensorfy takes a PyZX graph or circuit; got {type(graph).__name__}")
    settings = Options().updated(
        {**options, "strategy": "auto" if strategy in ("rw-auto", "naive") else strategy}, PlanOptions
    )
    source = ZxDiagram(graph, as_tensor=True, with_scalar=preserve_scalar)
    network = Network.of(source, settings, {}, range(source.qubits)[::-1])
    if verbose:
        cuts = network.contraction.cuts
        print(f"{strategy}: width {cuts.width}, 2^{cuts.log2_multiplications():.1f} multiplications")
    scaled = network.scaled(np.zeros(0, np.uint8), np.zeros(0), settings)
    if not preserve_scalar:  # Any scale will do, and this one is in range.
        scaled = scaled._replace(exponents=-np.frexp(abs(scaled.values).max(axis=1))[1])
    return results.amplitudes(np, scaled).reshape((2,) * source.qubits)


def to_pyzx(circuit: Any, bits: Any = None, *, parameters: Any = None, initial_state: Any = None) -> Any:
    """The reduced diagram that gpurw would contract, as a PyZX graph of the same value, for `pyzx.draw`.

    `bits` are all zeros unless given. Each `*` among them becomes an output of the graph.
    """
    from gpurw.inputs.pyzx import graphs as pyzx_graphs

    source = bound(require_unitary(load(circuit, initial_state)), parameters)
    row = bit_array("0" * source.qubits if bits is None else bits, source.qubits)
    if row.ndim != 1:
        raise InputError("to_pyzx takes one bitstring")
    fixed = {qubit: bit for qubit, bit in enumerate(row.tolist()) if bit != OPEN}
    return pyzx_graphs.to_pyzx(to_diagram(source, fixed) if isinstance(source, Circuit) else source.diagram(fixed, ()))
