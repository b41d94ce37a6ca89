"""The paper's two greedy heuristics. Both try only the pivot columns of a cut's matrix as the next vertex."""

import numpy as np

from gpurw.compiling.kernels import helper, kernel
from gpurw.decomposition.cuts import Words
from gpurw.decomposition.tree import Skeleton, Tree, linear_tree
from gpurw.gf2.elimination import add_to_basis, clear_column, first_one


def greedy_linear(skeleton: Skeleton, order: Words) -> Tree:
    """`rw-greedy-linear`: append the vertex that leaves the least rank. Pivots and ties follow `order`."""
    rows, found = skeleton.bit_rows(order), np.zeros(skeleton.leaves, np.int64)
    basis, pivots = np.zeros((len(rows) + 2, rows.shape[1]), np.int64), np.zeros(len(rows) + 2, np.int64)
    _greedy_linear(rows, np.zeros_like(rows[0]), basis, pivots, found)
    return linear_tree(order[found])


def greedy_bottom_to_top(skeleton: Skeleton, order: Words) -> Tree:
    """`rw-greedy-b2t`: join the two subtrees whose union has the least rank. Pivots and ties follow `order`."""
    rows, tree = skeleton.bit_rows(order), np.zeros((skeleton.leaves - 1, 2), np.int64)
    basis, lists = np.zeros((len(rows) + 2, rows.shape[1]), np.int64), np.zeros((10, len(rows) + 2), np.int64)
    _bottom_to_top(rows, np.zeros_like(rows), basis, lists, tree)
    return np.concatenate([order, np.arange(skeleton.leaves, 2 * skeleton.leaves)])[tree]


@kernel(interpretable=True)
def _greedy_linear(rows: Words, inside: Words, basis: Words, pivots: Words, order: Words) -> None:
    """Fill in the `order` of the vertices. `basis` is the cut's matrix in reduced echelon form."""
    leaves, words = rows.shape
    rank = lowest_free = 0
    for step in range(leaves):
        while inside[lowest_free >> 6] >> (lowest_free & 63) & 1:
            lowest_free += 1
        best, best_change, best_row = lowest_free, 2, -1
        for i in range(rank):
            vertex = pivots[i]
            if vertex >= leaves:
                continue
            # Row i loses its pivot column, and the vertex's own row comes in.
            for word in range(words):
                basis[rank, word] = rows[vertex, word] & ~inside[word]
            adds = add_to_basis(basis, pivots, rank) - rank
            basis[i, vertex >> 6] ^= 1 << (vertex & 63)
            drops, repeats = True, True
            for word in range(words):
                drops &= basis[i, word] == 0
                repeats &= basis[i, word] == basis[rank, word]
            basis[i, vertex >> 6] ^= 1 << (vertex & 63)
            change = (1 if adds and not repeats else 0) - (1 if drops else 0)
            if change < best_change or (change == best_change and vertex < best):
                best, best_change, best_row = vertex, change, i
        order[step] = best
        inside[best >> 6] |= 1 << (best & 63)
        if best_row >= 0:
            rank -= 1
            pivots[best_row] = pivots[rank]
            for word in range(words):
                basis[best_row, word], basis[rank, word] = basis[rank, word], basis[best_row, word] & ~inside[word]
            rank = _add_reduced(basis, pivots, rank)
        for word in range(words):
            basis[rank, word] = rows[best, word] & ~inside[word]
        rank = _add_reduced(basis, pivots, rank)


@helper
def _add_reduced(basis: Words, pivots: Words, rank: int) -> int:
    """Add row `rank` to a basis in reduced echelon form, and return the rank with it."""
    if add_to_basis(basis, pivots, rank) == rank:
        return rank
    clear_column(basis, rank, pivots[rank], 0, rank)
    return rank + 1


@helper
def _union_basis(rows: Words, inside: Words, following: Words, pair: Words, basis: Words, pivots: Words) -> int:
    """The rank of two subtrees together. Each is named by a vertex, from which `following` lists its rows."""
    rank = 0
    for side in range(2):
        row = pair[side]
        while row >= 0:
            for word in range(rows.shape[1]):
                basis[rank, word] = rows[row, word] & ~(inside[pair[0], word] | inside[pair[1], word])
            rank = add_to_basis(basis, pivots, rank)
            row = following[row]
    return rank


@kernel(interpretable=True)
def _bottom_to_top(rows: Words, inside: Words, basis: Words, lists: Words, tree: Words) -> None:
    """Fill in the `tree`. All arrays but `rows` start as zeros.

    A subtree keeps its basis in the rows of some of its vertices, and each such row is a candidate:
    to join the subtree that owns the row's pivot column. `joined` is the union's rank, or while `exact` is false a
    lower bound on it, so that only the candidates that could win are ever computed.
    """
    leaves, words = rows.shape
    owner, node, ranks, following, pivot = lists[0], lists[1], lists[2], lists[3], lists[4]
    joined, exact, slots, pivots, pair = lists[5], lists[6], lists[7], lists[8], lists[9]
    for vertex in range(leaves):
        owner[vertex], node[vertex], following[vertex] = vertex, vertex, -1
        inside[vertex, vertex >> 6] = np.int64(1) << (vertex & 63)
        pivot[vertex] = first_one(rows, vertex, words)
        ranks[vertex] = pivot[vertex] >= 0
    for step in range(leaves - 1):
        best, best_rank = -1, leaves + 1
        for certain in range(1, -1, -1):
            for row in range(leaves):
                if exact[row] == certain and joined[row] < best_rank and 0 <= pivot[row] < leaves:
                    if not certain:
                        pair[0], pair[1] = owner[row], owner[pivot[row]]
                        joined[row], exact[row] = _union_basis(rows, inside, following, pair, basis, pivots), 1
                    if joined[row] < best_rank:
                        best, best_rank = row, joined[row]
        if best >= 0:
            pair[0], pair[1] = owner[best], owner[pivot[best]]
        else:  # No two subtrees are adjacent: join the two of least rank.
            pair[0] = pair[1] = -1
            for vertex in range(leaves):
                if owner[vertex] == vertex:
                    if pair[0] < 0 or ranks[vertex] < ranks[pair[0]]:
                        pair[0], pair[1] = vertex, pair[0]
                    elif pair[1] < 0 or ranks[vertex] < ranks[pair[1]]:
                        pair[1] = vertex
        kept, gone = pair[0], pair[1]
        rank = _union_basis(rows, inside, following, pair, basis, pivots)
        tree[step, 0], tree[step, 1] = node[kept], node[gone]
        node[kept], ranks[kept] = leaves + step, rank
        for word in range(words):
            inside[kept, word] |= inside[gone, word]
        slots[0], members = kept, 1
        for vertex in range(leaves):
            if owner[vertex] == gone or owner[vertex] == kept:
                owner[vertex], pivot[vertex], following[vertex] = kept, -1, -1
                if vertex != kept:
                    slots[members] = vertex
                    members += 1
        for i in range(max(rank, 1)):
            for word in range(words):
                rows[slots[i], word] = basis[i, word]
            pivot[slots[i]] = pivots[i]
            following[slots[i]] = slots[i + 1] if i + 1 < rank else -1
        for row in range(leaves):
            if 0 <= pivot[row] < leaves and (owner[row] == kept or owner[pivot[row]] == kept):
                joined[row], exact[row] = abs(ranks[owner[row]] - ranks[owner[pivot[row]]]), 0
