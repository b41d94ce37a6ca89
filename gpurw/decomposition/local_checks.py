"""A start for noisy circuits: nested dissection of the graph state's stabilisers, once those have been made local.

Reduction leaves each fault adjacent to others far away, so the edges say little about where it lies. The stabilisers
do: most can be chosen on three or four vertices, such as one fault's X, Y and Z, and the rest lie about a detector.
"""

from collections import deque

import numpy as np

from gpurw.compiling.kernels import kernel
from gpurw.decomposition.cuts import Words
from gpurw.decomposition.dissection import dissection_order
from gpurw.decomposition.tree import Skeleton, Tree
from gpurw.gf2.words import count_ones

_MOST_PASSES = 12


def local_checks_seconds(leaves: int) -> float:
    """Measured on 500 to 3,500 leaves."""
    return 1e-5 * leaves + 6e-8 * leaves**2


@kernel(allocates=True)
def _shorten(x: Words, z: Words) -> None:
    """Add one stabiliser to another wherever that leaves it on fewer vertices. Row i has the X and Z parts of each."""
    count, words = x.shape
    weights, changed, used = np.zeros(count, np.int64), np.zeros(count, np.int64), np.empty(words, np.int64)
    for i in range(count):
        for word in range(words):
            weights[i] += count_ones(x[i, word] | z[i, word])
    for sweep in range(1, _MOST_PASSES):
        for added in np.argsort(weights, kind="mergesort"):
            length = 0
            for word in range(words):
                used[length] = word
                length += (x[added, word] | z[added, word]) != 0
            for i in range(count):
                if i == added or 2 * weights[i] <= weights[added] or max(changed[i], changed[added]) < sweep - 1:
                    continue
                growth = 0
                for k in range(length):
                    word = used[k]
                    growth += count_ones(x[i, word] ^ x[added, word] | z[i, word] ^ z[added, word])
                    growth -= count_ones(x[i, word] | z[i, word])
                if growth < 0:
                    weights[i], changed[i] = weights[i] + growth, sweep
                    for word in range(words):
                        x[i, word] ^= x[added, word]
                        z[i, word] ^= z[added, word]


def local_checks(skeleton: Skeleton) -> list[Words]:
    """The vertices of each."""
    order, every = np.argsort(skeleton.labels), np.arange(skeleton.leaves)
    z = skeleton.bit_rows(order)
    x = np.zeros_like(z)
    x[every, every >> 6] = 1 << (every & 63)
    _shorten(x, z)
    bits = (np.unpackbits(row.view(np.uint8), count=skeleton.leaves, bitorder="little") for row in x | z)
    return [order[np.flatnonzero(own)] for own in bits]


def dissected_by_checks(checks: list[Words], rng: np.random.Generator) -> Tree:
    """Two checks are neighbours if they share a vertex. Each in its turn joins the subtrees that hold its vertices."""
    from scipy.sparse import csr_array

    leaves, members = len(checks), np.concatenate(checks)
    holds = csr_array((np.ones(len(members), bool), members, np.cumsum([0, *map(len, checks)])), (leaves, leaves))
    rows, columns = (holds @ holds.T).nonzero()
    apart = rows != columns
    order = dissection_order(np.searchsorted(rows[apart], np.arange(leaves + 1)), columns[apart], rng)
    parents, children = list(range(leaves)), list[tuple[int, int]]()

    def top_of(node: int) -> int:
        while parents[node] != node:
            parents[node] = parents[parents[node]]
            node = parents[node]
        return node

    for vertices in (*(checks[check].tolist() for check in order), range(leaves)):
        waiting = deque(sorted(set(map(top_of, vertices))))
        while len(waiting) > 1:
            children.append((first := waiting.popleft(), second := waiting.popleft()))
            parents[first] = parents[second] = joined = len(parents)
            parents.append(joined)
            waiting.append(joined)
    return np.array(children, np.int64)
