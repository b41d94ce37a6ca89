"""The whole state vector, for queries that are cheaper from it."""

import math

from gpurw.diagram.circuit import Circuit
from gpurw.planning.options import Options
from gpurw.running.cluster import site_of
from gpurw.running.network import Network

_BYTES_AN_ENTRY = 160
"""The tables, the result, and what a query makes from it."""


def state_seconds(circuit: Circuit, rotations: int, options: Options, evaluations: float) -> float:
    """A rough figure, and infinite if the state does not fit in memory."""
    site = site_of(options)
    if circuit.qubits > 40 or _BYTES_AN_ENTRY << circuit.qubits > site.memory_limit(site.with_backend(options, 0)):
        return math.inf
    planning = 3e-3 + 4e-4 * (rotations + circuit.qubits)
    return planning + evaluations * (30 + 0.3 * rotations) * 2.0**circuit.qubits * 1e-9


def state_network(circuit: Circuit, options: Options, evaluations: float) -> Network:
    """Its values are the state, with qubit q as bit q of the index."""
    return Network.of(circuit, options, {}, range(circuit.qubits), evaluations)
