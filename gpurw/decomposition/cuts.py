"""The rank of every cut of a tree, and the small matrices that link neighbouring cuts."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpurw.compiling.kernels import helper, kernel
from gpurw.decomposition.tree import Skeleton, Tree
from gpurw.gf2.elimination import clear_column, clear_pivot, first_one
from gpurw.gf2.words import count_ones

Words = NDArray[np.int64]

MAX_RANK = 62
"""The matrices keep a row in one word. Wider trees, which nothing could contract, get their ranks alone."""
_MANY_NODES, _CAPACITIES = 4096, (16, 32, MAX_RANK)
"""Huge trees are mostly narrow, so their matrices are first given few rows."""


@dataclass(frozen=True)
class Cuts:
    """A tree with its cuts. Each node has `ranks[node]` representatives, whose rows span the cut's matrix.

    For representative i of a node, `up[node, i]` writes its row beyond the parent's subtree in the parent's
    representatives, and `across[node, i]` marks its neighbours among the sibling's. The root's `up` marks ports.
    `bell_pairs[j]` is the number shared by the children of inner node j: its merge sums over 2 to that power.

    For a positive diagram `plain[node]` marks the representatives that are not transformed, and otherwise it is empty.
    No Hadamard may then be used, and `bell_pairs` counts the bits over which a direct merge sums.
    """

    tree: Tree
    ranks: Words
    up: Words
    across: Words
    bell_pairs: Words
    plain: Words
    varies: Words  # for each node, whether a leaf below it does

    @property
    def is_positive(self) -> bool:
        return len(self.plain) > 0

    @property
    def width(self) -> int:
        return int(self.ranks.max())

    def with_room(self) -> tuple[Words, Words]:
        """Copies of `up` and `across`, with rows to spare for ranks that grow."""
        rows = MAX_RANK if len(self.ranks) <= _MANY_NODES or self.width > 22 else 16 if self.width <= 14 else 32
        up, across = (np.pad(matrices, ((0, 0), (0, rows - matrices.shape[1]))) for matrices in (self.up, self.across))
        return up, across

    def node_ranks(self) -> tuple[Words, Words, Words]:
        """For each inner node, the ranks of its two children and its own."""
        return self.ranks[self.tree[:, 0]], self.ranks[self.tree[:, 1]], self.ranks[len(self.tree) + 1 :]

    def leaf_order(self) -> Words:
        """One in which every subtree is a range."""
        return np.argsort(_leaf_ranges(self.tree, 0)[0][: len(self.tree) + 1])

    def node_log2_multiplications(self) -> Words:
        return self.node_ranks()[2] + self.bell_pairs

    def log2_multiplications(self) -> float:
        """With every merge as a batched matrix product."""
        return _log2_sum(self.node_log2_multiplications())

    def log2_paper_flops(self) -> float:
        """The paper's count: 2^(the two smallest ranks) at each node of the unrooted tree."""
        ranks = np.array(self.node_ranks())
        exponents = ranks.sum(axis=0) - ranks.max(axis=0)
        return _log2_sum(exponents[:-1] if len(exponents) > 1 and not self.ranks[-1] else exponents)


def _log2_sum(exponents: Words) -> float:
    return float(exponents.max() + np.log2(np.exp2(exponents - exponents.max()).sum()))


def measure(skeleton: Skeleton, tree: Tree, give_up_above: int = 1 << 40) -> Cuts | None:
    """The cuts of `tree`, or None as soon as one has a rank above `give_up_above`."""
    nodes = 2 * skeleton.leaves - 1
    for capacity in _CAPACITIES if nodes > _MANY_NODES else (MAX_RANK,):
        ranks, bell_pairs = np.zeros(nodes, np.int64), np.zeros(len(tree), np.int64)
        up, across = np.zeros((2, nodes, capacity), np.int64)
        limit = give_up_above if capacity == MAX_RANK else min(capacity - 2, give_up_above)
        plain = np.resize(skeleton.plain, nodes if len(skeleton.plain) else 0)
        varies = np.resize(skeleton.varies, nodes)
        lists, scratch = (
            np.zeros((5, skeleton.leaves + skeleton.ports), np.int64),
            np.zeros((4, 2 * MAX_RANK), np.int64),
        )
        work = _Work._make([*_leaf_ranges(tree, skeleton.ports), *lists, scratch])
        if _measure(
            skeleton.starts, skeleton.neighbours, tree, limit, ranks, up, across, bell_pairs, plain, varies, work
        ):
            used = max(1, ranks.max())
            return Cuts(tree, ranks, up[:, :used].copy(), across[:, :used].copy(), bell_pairs, plain, varies)
        if limit == give_up_above:
            break
    return None


def cuts_of(skeleton: Skeleton, tree: Tree) -> Cuts:
    cuts = measure(skeleton, tree)
    assert cuts is not None
    return cuts


def _leaf_ranges(tree: Words, ports: int) -> tuple[Words, Words]:
    """Lay the leaves out so that each subtree is a range; return each node's first position and its length."""
    first, length = np.zeros((2, 2 * len(tree) + 2 + ports), np.int64)
    _lay_out(tree, first, length)
    return first, length


@kernel(interpretable=True)
def _lay_out(tree: Words, first: Words, length: Words) -> None:
    leaves = len(tree) + 1
    for leaf in range(leaves):
        length[leaf] = 1
    for i in range(leaves - 1):
        length[leaves + i] = length[tree[i, 0]] + length[tree[i, 1]]
    for i in range(leaves - 2, -1, -1):
        first[tree[i, 0]] = first[leaves + i]
        first[tree[i, 1]] = first[leaves + i] + length[tree[i, 0]]


class _Work(NamedTuple):
    """What `_measure` works in. All but the ranges of `_leaf_ranges` start as zeros."""

    first: Words
    length: Words
    chosen: Words  # A node's representatives sit at the front of its range.
    candidates: Words  # the representatives of the present node's children
    slot: Words  # for each vertex, its place among those, plus 1
    column: Words  # for each vertex, its column in the matrix of the node that is its `column_owner`
    column_owner: Words
    scratch: Words


@kernel(allocates=True, interpretable=True)
def _measure(
    starts: Words, neighbours: Words, tree: Words, limit: int, ranks: Words, up: Words, across: Words,
    bell_pairs: Words, plain: Words, varies: Words, work: _Work,
) -> bool:  # fmt: skip
    """Fill the fields of `Cuts` from the leaves up. A node's representatives are chosen among its children's."""
    leaves = len(tree) + 1
    for leaf in range(leaves):
        work.chosen[work.first[leaf]] = leaf
        ranks[leaf] = starts[leaf + 1] > starts[leaf]
    for node in range(leaves, 2 * leaves - 1):
        left, right = tree[node - leaves, 0], tree[node - leaves, 1]
        columns = _list_candidates(starts, neighbours, node, left, right, ranks, across, work)
        matrix = np.zeros((ranks[left] + ranks[right], (columns + 63 >> 6) + 1), np.int64)
        ranks[node] = _choose_among(starts, neighbours, node, left, right, ranks, up, matrix, work)
        varies[node] = varies[left] | varies[right]
        if ranks[node] > limit:
            return False
        bell_pairs[node - leaves] = _summed_bits(node, left, right, ranks, up, across, plain, work)
    _mark_ports(starts, neighbours, ranks[2 * leaves - 2], up, work.chosen)
    return True


@helper
def _list_candidates(
    starts: Words, neighbours: Words, node: int, left: int, right: int, ranks: Words, across: Words, work: _Work
) -> int:
    """Fill the children's `across` too. Returns the number of the candidates' neighbours outside the node.

    Those are numbered, so that the matrix is as small as the neighbourhood and not as the graph.
    """
    first, length, chosen, candidates, slot, column, column_owner, _ = work
    leaves, from_left, count = len(ranks) // 2 + 1, ranks[left], ranks[left] + ranks[right]
    low, high, columns = first[node], first[node] + length[node], 0
    is_narrow = ranks[left] <= across.shape[1] and ranks[right] <= across.shape[1]
    for i in range(count):
        candidates[i] = chosen[low + i] if i < from_left else chosen[first[right] + i - from_left]
        slot[candidates[i]] = i + 1
    for i in range(count):
        for edge in range(starts[candidates[i]], starts[candidates[i] + 1]):
            other = neighbours[edge]
            if other >= leaves or not low <= first[other] < high:
                if column_owner[other] != node:
                    column_owner[other], column[other] = node, columns
                    columns += 1
            elif is_narrow and i < from_left < slot[other]:
                j = slot[other] - 1 - from_left
                across[left, i] |= 1 << j
                across[right, j] |= 1 << i
    return columns


@helper
def _choose_among(
    starts: Words, neighbours: Words, node: int, left: int, right: int, ranks: Words, up: Words, matrix: Words,
    work: _Work,
) -> int:  # fmt: skip
    """Choose the node's representatives, fill the children's `up`, and return the rank.

    `matrix` has a row of zeros for each candidate. Its last word tracks the row in the new representatives.
    """
    first, _, chosen, candidates, slot, column, column_owner, _ = work
    count, words, from_left, rank = len(matrix), matrix.shape[1] - 1, ranks[left], 0
    is_narrow = ranks[left] <= up.shape[1] and ranks[right] <= up.shape[1]
    for i in range(count):
        slot[candidates[i]] = 0
        for edge in range(starts[candidates[i]], starts[candidates[i] + 1]):
            if column_owner[neighbours[edge]] == node:
                matrix[i, column[neighbours[edge]] >> 6] |= 1 << (column[neighbours[edge]] & 63)
    for i in range(count):
        pivot = first_one(matrix, i, words)
        if pivot >= 0:
            matrix[i, words] ^= 1 << (rank & 63)
            clear_column(matrix, i, pivot, i + 1, count)
            chosen[first[node] + rank] = candidates[i]
            matrix[i, words] = 1 << (rank & 63)
            rank += 1
        if is_narrow:
            up[left if i < from_left else right, i if i < from_left else i - from_left] = matrix[i, words]
    return rank


@helper
def _summed_bits(
    node: int, left: int, right: int, ranks: Words, up: Words, across: Words, plain: Words, work: _Work
) -> int:
    """A node's entry of `bell_pairs`. It fills that of `plain` too."""
    count, capacity, summed = ranks[left] + ranks[right], up.shape[1], 0
    if len(plain):
        plain[node] = 0
        for i in range(count):
            summed += plain[work.candidates[i]]
        for i in range(ranks[node]):
            is_plain = plain[work.chosen[work.first[node] + i]]
            summed -= is_plain
            plain[node] |= is_plain << (i & 63)
        return summed
    if ranks[left] > capacity or ranks[right] > capacity or ranks[node] > capacity:
        return (count - ranks[node]) // 2  # an upper bound
    return count_bell_pairs(up[left], ranks[left], up[right], ranks[right], across[left], work.scratch)


@helper
def _mark_ports(starts: Words, neighbours: Words, rank: int, up: Words, chosen: Words) -> None:
    """Fill the root's `up`."""
    root, leaves = len(up) - 1, len(up) // 2 + 1
    for i in range(rank if rank < up.shape[1] else up.shape[1]):
        for edge in range(starts[chosen[i]], starts[chosen[i] + 1]):
            if neighbours[edge] >= leaves:
                up[root, i] |= 1 << (neighbours[edge] - leaves)


@helper
def count_bell_pairs(
    left_up: Words, left_rank: int, right_up: Words, right_rank: int, left_across: Words, scratch: Words
) -> int:
    """Half the rank of the commutation form on the stabilisers that two siblings share.

    Those are the pairs (a, b) whose rows cancel outside the parent, and the form is a.M.b' + a'.M.b, with M the
    adjacency between the siblings' representatives. `scratch` has shape (4, 2 * MAX_RANK).
    """
    count = left_rank + right_rank
    rows, left_part, right_part, form = scratch[0], scratch[1], scratch[2], scratch[3]
    for i in range(left_rank):  # `left_part` holds a.M, not a
        rows[i], left_part[i], right_part[i] = left_up[i], left_across[i], 0
    for i in range(right_rank):
        rows[left_rank + i], left_part[left_rank + i], right_part[left_rank + i] = right_up[i], 0, 1 << i
    shared = 0
    for i in range(count):
        if rows[i]:
            clear_pivot(rows, left_part, right_part, i, count, right_part[i])
        else:
            left_part[shared], right_part[shared] = left_part[i], right_part[i]
            shared += 1
    if shared < 2 or shared > 63:
        return shared // 2
    for i in range(shared):
        form[i] = 0
        for j in range(i):
            bit = count_ones((left_part[i] & right_part[j]) ^ (left_part[j] & right_part[i])) & 1
            form[i] |= bit << j
            form[j] |= bit << i
    rank = 0
    for i in range(shared):
        if form[i]:
            rank += 1
            clear_pivot(form, left_part, right_part, i, shared, 0)  # The two parts are only spare room by now.
    return rank // 2
