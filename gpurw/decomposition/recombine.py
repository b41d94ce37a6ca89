"""The cheapest tree that can be put together from the merges of several trees.

A merge's cost depends only on the two sets of leaves that it joins. So wherever trees have a set in common, the
cheapest way to make it serves them all, and runs that improved different parts of one tree add up their gains.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from gpurw.compiling.kernels import kernel
from gpurw.decomposition.cuts import Words
from gpurw.decomposition.tree import Tree, sorted_tree

Floats = NDArray[np.float64]


def recombined(trees: Sequence[Tree], times: Sequence[Floats]) -> Tree:
    """`times` are those of each tree's merges. A set is known by its size, and by a random sum of 128 bits."""
    leaves = len(trees[0]) + 1
    names = np.zeros((len(trees), 2 * leaves - 1, 3), np.int64)
    names[:, :leaves, 0] = 1
    names[:, :leaves, 1:] = np.random.default_rng(0).integers(1 << 63, size=(leaves, 2))
    stacked = np.array(trees)
    _add_up(stacked, names)
    inner = names[:, leaves:].reshape(-1, 3)
    order = np.lexsort(inner.T[::-1])
    is_new = np.append(True, np.diff(inner[order], axis=0).any(axis=1))
    numbers = np.empty(len(inner), np.int64)
    numbers[order] = leaves - 1 + np.cumsum(is_new)
    sets = np.hstack([np.tile(np.arange(leaves), (len(trees), 1)), numbers.reshape(len(trees), -1)])
    parts = np.take_along_axis(sets, stacked.reshape(len(trees), -1), axis=1).reshape(-1, 2)
    count = int(numbers.max()) + 1
    chosen, tree = np.zeros((count, 2), np.int64), np.zeros((leaves - 1, 2), np.int64)
    _choose(numbers[order], parts[order], np.concatenate(times)[order], np.zeros(count), chosen, tree)
    return sorted_tree(tree, leaves)


@kernel(interpretable=True)
def _add_up(trees: Words, names: Words) -> None:
    leaves = trees.shape[1] + 1
    for k in range(len(trees)):
        for i in range(leaves - 1):
            for part in range(3):
                names[k, leaves + i, part] = names[k, trees[k, i, 0], part] + names[k, trees[k, i, 1], part]


@kernel(interpretable=True)
def _choose(sets: Words, parts: Words, times: Floats, least: Floats, chosen: Words, tree: Words) -> None:
    """The merges come by their sets, smallest first. The root of `tree` is its first inner node."""
    leaves = len(tree) + 1
    for i in range(len(sets)):
        time = times[i] + least[parts[i, 0]] + least[parts[i, 1]]
        if not i or sets[i] != sets[i - 1] or time < least[sets[i]]:
            least[sets[i]], chosen[sets[i], 0], chosen[sets[i], 1] = time, parts[i, 0], parts[i, 1]
    tree[0, 0], found = sets[-1], 1  # Until its turn comes, a row holds its set.
    for i in range(leaves - 1):
        own = tree[i, 0]
        for side in range(2):
            tree[i, side] = chosen[own, side]
            if chosen[own, side] >= leaves:
                tree[found, 0], tree[i, side] = chosen[own, side], leaves + found
                found += 1
