"""Annealing for trees that are too wide for the matrices of `Cuts`, until they no longer are.

Each node keeps its leaves, and some of them whose rows span its cut. A rotation makes one new node, whose rank is found
by eliminating its children's rows. That reads the graph, so it is far slower than a rotation of `anneal`.
"""

import math
from typing import NamedTuple

import numpy as np

from gpurw.compiling.kernels import helper, kernel
from gpurw.decomposition.anneal import BETAS, next_random
from gpurw.decomposition.cuts import MAX_RANK, Cuts, Words
from gpurw.decomposition.tree import Skeleton, Tree, sorted_tree
from gpurw.gf2.elimination import clear_column, first_one
from gpurw.gf2.words import MIXER

_WORK_A_SECOND = 8e8
"""In the units that `_span` counts, which are about a word of a row each. Measured on an AMD Zen 3 core."""
_ROOM = 4
"""No rank may pass the first tree's width by more, and a run ends once all are this far below `MAX_RANK`."""


class _Nodes(NamedTuple):
    rows: Words  # of the graph, by leaf
    below: Words  # each node's leaves, as bits
    spanning: Words  # each node's leaves whose rows span its cut
    ranks: Words
    matrix: Words  # room for an elimination


def least_wide_seconds(cuts: Cuts) -> float:
    """About those of ten rotations at each node. A shorter run would do little but set itself up."""
    left, right, _ = cuts.node_ranks()
    return 10 * float((100 + (left + right) ** 2 * (10 + len(left) / 64) / 8).sum()) / _WORK_A_SECOND


def anneal_wide(skeleton: Skeleton, cuts: Cuts, seconds: float, seed: int) -> tuple[Tree, float]:
    """The last tree of a run that lowers the multiplications, and its counted seconds."""
    leaves, every = skeleton.leaves, np.arange(skeleton.leaves)
    rows, room = skeleton.bit_rows(every), cuts.width + _ROOM
    # One further node holds the rotation that is being tried.
    below, spanning = np.zeros((2 * leaves, rows.shape[1]), np.int64), np.zeros((2 * leaves, 2 * room), np.int64)
    below[every, every >> 6], spanning[every, 0] = 1 << (every & 63), every
    nodes = _Nodes(rows, below, spanning, np.append(cuts.ranks, 0), np.zeros((2 * room, rows.shape[1]), np.int64))
    tree, parent = cuts.tree.copy(), np.zeros(2 * leaves - 1, np.int64)
    parent[tree] = np.arange(leaves, 2 * leaves - 1)[:, None]
    work = _anneal(tree, parent, nodes, room, seconds * _WORK_A_SECOND, seed)
    return sorted_tree(tree, 2 * leaves - 2), work / _WORK_A_SECOND


@kernel
def _anneal(tree: Words, parent: Words, nodes: _Nodes, room: int, budget: float, seed: int) -> float:
    leaves, ranks, random = len(tree) + 1, nodes.ranks, seed * 2 + MIXER
    trial, work, too_wide = 2 * leaves - 1, 0.0, 0
    for node in range(leaves, trial):
        work += _span(nodes, tree[node - leaves, 0], tree[node - leaves, 1], node)
        too_wide += ranks[node] > MAX_RANK - _ROOM
    while work < budget and too_wide and leaves > 2:
        random = next_random(random)
        node, side = leaves + ((random & 0x7FFFFFFF) * (leaves - 2) >> 31), random >> 31 & 1
        above = parent[node]
        position = np.int64(tree[above - leaves, 0] == node)
        stays, leaving, coming = (
            tree[node - leaves, side],
            tree[node - leaves, 1 - side],
            tree[above - leaves, position],
        )
        work += _span(nodes, stays, coming, trial)
        before = _log2_cost(ranks[stays], ranks[leaving], ranks[node], ranks[coming], ranks[above])
        after = _log2_cost(ranks[stays], ranks[coming], ranks[trial], ranks[leaving], ranks[above])
        beta = BETAS[0] + (BETAS[1] - BETAS[0]) * work / budget
        if ranks[trial] <= room and after - before <= -math.log(((random >> 32 & 0xFFFFFF) + 1) / 0x1000000) / beta:
            too_wide += int(ranks[trial] > MAX_RANK - _ROOM) - int(ranks[node] > MAX_RANK - _ROOM)
            _copy(nodes, trial, node)
            tree[node - leaves, 1 - side], tree[above - leaves, position] = coming, leaving
            parent[coming], parent[leaving] = node, above
    return work


@helper
def _log2_cost(first: int, second: int, pair: int, third: int, whole: int) -> float:
    """Of merging two tables, and the result with a third, as products with no batch index."""
    lower, upper = (first + second + pair) / 2, (pair + third + whole) / 2
    return max(lower, upper) + math.log2(1 + 2.0 ** -abs(lower - upper))


@helper
def _span(nodes: _Nodes, left: int, right: int, node: int) -> float:
    """Fill in `node` as the parent of the other two. Returns the work."""
    matrix, spanning, words = nodes.matrix, nodes.spanning, nodes.rows.shape[1]
    from_left, count = nodes.ranks[left], nodes.ranks[left] + nodes.ranks[right]
    for word in range(words):
        nodes.below[node, word] = nodes.below[left, word] | nodes.below[right, word]
    for i in range(count):
        spanning[node, i] = leaf = spanning[left, i] if i < from_left else spanning[right, i - from_left]
        for word in range(words):
            matrix[i, word] = nodes.rows[leaf, word] & ~nodes.below[node, word]
    rank, work = 0, 100.0 + 2 * count * words
    for i in range(count):
        pivot = first_one(matrix, i, words)
        if pivot >= 0:
            spanning[node, rank], rank = spanning[node, i], rank + 1
            work += count - i + clear_column(matrix, i, pivot, i + 1, count) * (10 + words - (pivot >> 6))
    nodes.ranks[node] = rank
    return work


@helper
def _copy(nodes: _Nodes, source: int, target: int) -> None:
    nodes.ranks[target] = nodes.ranks[source]
    for word in range(nodes.below.shape[1]):
        nodes.below[target, word] = nodes.below[source, word]
    for i in range(nodes.ranks[source]):
        nodes.spanning[target, i] = nodes.spanning[source, i]
