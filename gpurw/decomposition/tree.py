"""Binary trees over a diagram's vertices, and the part of a diagram that a tree depends on."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from gpurw.diagram.diagram import Diagram

Tree: TypeAlias = NDArray[np.int64]
"""Shape (leaves - 1, 2): row i holds the children of node `leaves + i`. Children precede parents; the root is last."""


@dataclass(frozen=True)
class Skeleton:
    """The edges among a diagram's leaves.

    Open vertex k has one more neighbour, its port `leaves + k`, which is outside every subtree and so keeps the
    vertex's value in each table above it. Isolated leaves pad the count to two, so that there is always a merge.
    """

    leaves: int
    ports: int
    starts: NDArray[np.int64]
    neighbours: NDArray[np.int64]
    labels: NDArray[np.int64]
    plain: NDArray[np.int64]  # for a positive diagram, 1 at each leaf that is not transformed; otherwise empty
    varies: NDArray[np.int64]  # 1 at each leaf whose weight depends on a given bit or an angle

    @staticmethod
    def of(diagram: Diagram) -> "Skeleton":
        real, leaves = diagram.leaves, max(2, diagram.leaves)
        sources = diagram.sources()
        inner = (sources < real) & (diagram.neighbours < real)
        ports = np.arange(diagram.open)
        sources = np.concatenate([sources[inner], real - diagram.open + ports])
        targets = np.concatenate([diagram.neighbours[inner], leaves + ports])
        order = np.argsort(sources, kind="stable")
        labels = np.concatenate([diagram.labels[:real], -1 - np.arange(leaves - real)])
        starts = np.searchsorted(sources[order], np.arange(leaves + 1))
        plain = np.zeros(0) if diagram.transformed is None else np.append(~diagram.transformed, [1] * (leaves - real))
        varies = np.zeros(leaves, np.int64)
        varies[:real] = diagram.angle_indices[:real] >= 0
        varies[diagram.neighbours[(diagram.sources() >= real) & (diagram.neighbours < real)]] = 1
        neighbours = targets[order].astype(np.int64)
        return Skeleton(leaves, diagram.open, starts, neighbours, labels, plain.astype(np.int64), varies)

    def bit_rows(self, order: NDArray[np.int64]) -> NDArray[np.int64]:
        """The adjacency matrix, 64 columns to a word, with leaf `order[i]` as row and column i. Ports come last."""
        position = np.arange(self.leaves + self.ports)
        position[order] = np.arange(self.leaves)
        rows = np.zeros((self.leaves, (self.leaves + self.ports + 63) // 64), np.int64)
        sources = position[np.repeat(np.arange(self.leaves), np.diff(self.starts))]
        targets = position[self.neighbours]
        np.bitwise_or.at(rows, (sources, targets >> 6), np.int64(1) << (targets & 63))
        return rows


def linear_tree(order: Sequence[int] | NDArray[np.int64]) -> Tree:
    """The tree that takes in one leaf after another."""
    leaves = len(order)
    return np.stack([np.concatenate([order[:1], np.arange(leaves, 2 * leaves - 2)]), order[1:]], axis=1).astype(
        np.int64
    )


def sorted_tree(children: NDArray[np.int64], root: int) -> Tree:
    """Renumber the inner nodes of a tree so that children precede parents."""
    leaves, pairs = len(children) + 1, children.tolist()
    inner = [root]
    for node in inner:
        inner += [child for child in pairs[node - leaves] if child >= leaves]
    order = np.array(inner[::-1])
    number = np.arange(2 * leaves - 1)
    number[order] = np.arange(leaves, 2 * leaves - 1)
    return number[children[order - leaves]]


def carried_over(tree: Tree, old: Skeleton, new: Skeleton) -> Tree:
    """The same tree on another diagram's leaves, matched by label. Leaves that are new join at the root."""
    unplaced = {label: leaf for leaf, label in enumerate(new.labels.tolist())}
    nodes = [unplaced.pop(label, None) for label in old.labels.tolist()]
    return renumbered(tree, nodes, list(unplaced.values()))


def renumbered(tree: Tree, numbers: Sequence[int | None], last: Sequence[int]) -> Tree:
    """With each leaf given its new number, or left out, and the leaves `last` joined at the root."""
    leaves, nodes = sum(number is not None for number in numbers) + len(last), list(numbers)
    children: list[tuple[int, int]] = []

    def join(first: int | None, second: int | None) -> int | None:
        if first is None or second is None:
            return second if first is None else first
        children.append((first, second))
        return leaves + len(children) - 1

    for left, right in tree.tolist():
        nodes.append(join(nodes[left], nodes[right]))
    root = nodes[-1]
    for leaf in last:
        root = join(root, leaf)
    return np.array(children, np.int64)


def leaf_sets(tree: Tree) -> list[int]:
    """For each node, the leaves below it as a bit mask."""
    sets = [1 << leaf for leaf in range(len(tree) + 1)]
    for left, right in tree.tolist():
        sets.append(sets[left] | sets[right])
    return sets


def tree_of_labels(labels: NDArray[np.int64], skeleton: Skeleton) -> Tree:
    """The linear tree that takes the leaves in the order of `labels`, and then any others."""
    position = {label: i for i, label in enumerate(labels.tolist())}
    return linear_tree(
        np.argsort([position.get(label, len(labels)) for label in skeleton.labels.tolist()], kind="stable")
    )
