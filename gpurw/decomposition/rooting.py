"""Move a tree's root to the middle of its work."""

import numpy as np

from gpurw.decomposition.cost import Costs, counted_times, seconds
from gpurw.decomposition.cuts import Cuts, cuts_of
from gpurw.decomposition.tree import Skeleton, Tree, renumbered, sorted_tree

_MOST_PRICE = 1.25


def centred(skeleton: Skeleton, cuts: Cuts, costs: Costs) -> Cuts:
    """The tree with two halves of equal time, unless that is wider or much dearer.

    Members of a batch that agree on a subtree's bits can share its table, and two short chains agree for longer than
    one long one. The open leaves join last, so that neither half carries them.
    """
    leaves, tree = skeleton.leaves, cuts.tree
    below = np.concatenate([np.zeros(leaves), counted_times(cuts, costs)])
    for node, children in enumerate(tree.tolist(), leaves):
        below[node] += below[children[0]] + below[children[1]]
    middle = int(abs(below[:-1] - below[-1] / 2).argmin())
    rooted = _rooted_above(tree, middle)
    summed = leaves - skeleton.ports
    choices = rooted, renumbered(rooted, [*range(summed), *[None] * skeleton.ports], range(summed, leaves))
    best = min((cuts_of(skeleton, choice) for choice in choices), key=lambda choice: seconds(choice, costs))
    return best if best.width <= cuts.width and seconds(best, costs) <= _MOST_PRICE * seconds(cuts, costs) else cuts


def _rooted_above(tree: Tree, node: int) -> Tree:
    """The same unrooted tree, with the root between `node` and its parent."""
    leaves, children = len(tree) + 1, tree.copy()
    root, parents = 2 * leaves - 2, np.zeros(2 * leaves - 1, np.int64)
    parents[tree] = np.arange(leaves, root + 1)[:, None]

    def beyond(inner: int) -> int:
        """Its neighbour on the way to the old root, which itself drops out."""
        return int(parents[inner] if parents[inner] != root else tree[-1].sum() - inner)

    children[-1] = node, beyond(node)
    while parents[node] != root:
        above = parents[node]
        children[above - leaves, int(tree[above - leaves, 1] == node)] = beyond(above)
        node = above
    return sorted_tree(children, root)
