"""A picture of a plan."""

import os
from typing import Any

import numpy as np

from gpurw._files import new_figure, save_figure
from gpurw.backends.shot_engine import Route
from gpurw.decomposition.cost import merges
from gpurw.planning.contraction import Contraction
from gpurw.planning.options import Options


def plot_contraction(contraction: Contraction, options: Options, path: str | os.PathLike[str] | None) -> Any:
    """Above, the tree with each node at the height of its rank. Below, what each node's merge costs."""
    figure = new_figure(10, 6.5)
    from matplotlib.collections import LineCollection
    from matplotlib.ticker import MaxNLocator

    cuts = contraction.cuts
    leaves, position = len(cuts.tree) + 1, _in_order_positions(cuts.tree)
    points = np.stack([position, cuts.ranks], axis=1)
    times, multiplications = merges(cuts, options.costs())[0], cuts.node_log2_multiplications()

    above, below = figure.subplots(2, 1, sharex=True, height_ratios=(3, 2))
    parents = np.repeat(np.arange(leaves, 2 * leaves - 1), 2)
    above.add_collection(
        LineCollection(list(np.stack([points[cuts.tree.ravel()], points[parents]], 1)), colors="0.7", lw=0.8)
    )
    shares = times / times.sum()
    dots = above.scatter(*points[leaves:].T, c=100 * shares, s=8 + 300 * shares, cmap="viridis", vmin=0, zorder=2)
    figure.colorbar(dots, ax=above, label="share of predicted time (%)")
    slices = f", {contraction.slices:,} slices" if contraction.slices > 1 else ""
    title = f"{contraction.diagram.leaves:,} vertices, width {cuts.width}, $2^{{{cuts.log2_multiplications():.1f}}}$"
    above.set(ylabel="rank of the cut", title=f"{title} multiplications{' each' if slices else ''}{slices}")
    below.vlines(position[leaves:], 0, multiplications, colors="tab:blue", lw=min(4, 400 / leaves))
    below.set(xlabel="vertices, in the order of the tree", ylabel="log2 multiplications of the merge", ylim=(0, None))
    for axes in (above, below):
        axes.yaxis.set_major_locator(MaxNLocator(integer=True))
        axes.spines[["top", "right"]].set_visible(False)
    if path is not None:
        save_figure(figure, path)
    return figure


def plot_route(route: Route, path: str | os.PathLike[str] | None) -> Any:
    """The rank of each table that a shot makes."""
    figure = new_figure(10, 4)
    axes = figure.subplots()
    axes.plot(route.ranks(), drawstyle="steps-post")
    title = f"{len(route.ranks()):,} merges, width {route.width}"
    axes.set(xlabel="merges, in their order", ylabel="rank of the cut", title=title, ylim=(0, None))
    if path is not None:
        save_figure(figure, path)
    return figure


def _in_order_positions(tree: np.ndarray) -> np.ndarray:
    """Leaves at whole numbers, and each inner node between its two subtrees, of which the larger is on the left."""
    leaves = len(tree) + 1
    sizes, first = [1] * leaves, [0] * (2 * leaves - 1)
    for left, right in tree.tolist():
        sizes.append(sizes[left] + sizes[right])
    positions = np.zeros(len(first))
    for node in range(2 * leaves - 2, leaves - 1, -1):
        left, right = sorted(tree[node - leaves].tolist(), key=lambda child: -sizes[child])
        first[left], first[right] = first[node], first[node] + sizes[left]
        positions[node] = first[right] - 0.5
    positions[:leaves] = first[:leaves]
    return positions
