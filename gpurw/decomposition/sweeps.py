"""Orders of the vertices that sweep a circuit in time, or across its qubits."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np

from gpurw.decomposition.cuts import Words

Couplings: TypeAlias = Mapping[tuple[int, int], int]
"""How many gates join each pair of qubits."""

_MOST_QUBITS_FOR_SPECTRUM = 1024


def across_qubits(places: Words, labels: Words, qubit_order: list[int]) -> Words:
    """Qubit by qubit, each in time order. The direction alternates, so that the sweep never jumps."""
    position = np.zeros(max(int(places.max()), *qubit_order) + 1, np.int64)
    position[qubit_order] = np.arange(len(qubit_order))
    return np.lexsort((np.where(position[places] & 1, -labels, labels), position[places]))


def breadth_first(couplings: Couplings) -> list[int]:
    """The coupled qubits, one component after another, each outwards from a qubit on its rim."""
    adjacent: dict[int, list[int]] = {}
    for first, second in couplings:
        adjacent.setdefault(first, []).append(second)
        adjacent.setdefault(second, []).append(first)

    def outwards(start: int) -> list[int]:
        reached, seen = [start], {start}
        for qubit in reached:
            for other in sorted(adjacent[qubit], key=lambda other: len(adjacent[other])):
                if other not in seen:
                    seen.add(other)
                    reached.append(other)
        return reached

    order: dict[int, None] = {}
    for qubit in adjacent:
        if qubit not in order:
            order.update(dict.fromkeys(outwards(outwards(qubit)[-1])))
    return list(order)


def spectral(couplings: Couplings, rng: np.random.Generator, count: int) -> list[list[int]]:
    """Orders along the slowest mode of the interaction graph, then along random mixes of the slowest two.

    On a square grid those two are degenerate, and only some of their mixes run along the rows.
    """
    qubits = np.unique(np.array(list(couplings), np.int64))
    if not 3 <= len(qubits) <= _MOST_QUBITS_FOR_SPECTRUM:
        return []
    first, second = np.searchsorted(qubits, np.array(list(couplings))).T
    weights = np.zeros((len(qubits), len(qubits)))
    weights[first, second] = list(couplings.values())
    weights += weights.T
    modes = np.linalg.eigh(np.diag(weights.sum(axis=1)) - weights)[1][:, 1:3]
    modes *= np.where(np.sin(np.arange(1, len(qubits) + 1)) @ modes < 0, -1, 1)  # LAPACK may return either sign.
    angles = np.concatenate([[0.0], rng.uniform(0, np.pi, count - 1)])
    return [qubits[np.argsort((modes @ [np.cos(a), np.sin(a)]).round(9), kind="stable")].tolist() for a in angles]
