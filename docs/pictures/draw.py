"""Draws the pictures of idea.md, beside this file: python docs/pictures/draw.py"""

import itertools
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from gpurw.gf2.linear import Span

QUBITS, LEFT = 8, 4
ACROSS = np.array([[1, 1, 1, 0], [0, 1, 1, 1], [1, 0, 0, 1], [1, 1, 1, 0]])
EDGES = [(0, 3), (1, 2), (4, 7), *((int(row), LEFT + int(column)) for row, column in np.argwhere(ACROSS))]
TREE = (((0, 3), (1, 2)), ((5, 6), (4, 7)))
BLUE, ORANGE, GREY = "#2166ac", "#c8560b", "#555555"
BOX = {"ha": "center", "va": "center", "zorder": 3}


def rank_of(group: list[int]) -> int:
    """Of the cut between these vertices and the others."""
    both_ways = [*EDGES, *(edge[::-1] for edge in EDGES)]
    return len(Span(sum(1 << far for near, far in both_ways if near == own and far not in group) for own in group))


def draw_circuit(axes: Any) -> None:
    end = len(EDGES) + 3
    for qubit in range(QUBITS):
        axes.plot([-0.7, end + 0.7], [-qubit] * 2, color=GREY, linewidth=1)
        axes.text(-1.2, -qubit, str(qubit), **BOX)
        for time, name, colour in ((0, "H", "white"), (end - 1.4, "T", "#fddbc7"), (end, "H", "white")):
            axes.text(time, -qubit, name, bbox={"facecolor": colour, "pad": 2}, fontsize=9, **BOX)
    for time, edge in enumerate(EDGES, 1):
        axes.plot([time] * 2, np.negative(edge), "o-", color=BLUE, markersize=4)
    axes.set(xlim=(-1.6, end + 1), ylim=(0.4 - QUBITS, 0.6))


def draw_vertex(axes: Any, vertex: int, x: float, y: float) -> None:
    axes.text(x, y, str(vertex), bbox={"boxstyle": "circle", "facecolor": "#fddbc7"}, **BOX)


def place_of(vertex: int) -> tuple[float, float]:
    """The two halves face each other on an ellipse."""
    angle = np.radians(-54 + 36 * (vertex % LEFT))
    return (-1 if vertex < LEFT else 1) * np.cos(angle), -np.sin(angle)


def draw_graph(axes: Any, across: str = BLUE) -> None:
    for first, second in EDGES:
        colour = across if (first < LEFT) != (second < LEFT) else BLUE
        axes.plot(*zip(place_of(first), place_of(second), strict=True), color=colour)
    for vertex in range(QUBITS):
        draw_vertex(axes, vertex, *place_of(vertex))
    axes.set(xlim=(-1.2, 1.2), ylim=(-1.05, 1.05))


def draw_cut(axes: Any) -> None:
    draw_graph(axes, ORANGE)
    axes.plot([0, 0], [-1, 1], "--", color=GREY)
    for row, column in itertools.product(range(LEFT), repeat=2):
        colour = ORANGE if ACROSS[row, column] else GREY
        axes.text(1.9 + 0.3 * column, 0.45 - 0.3 * row, str(ACROSS[row, column]), color=colour, fontsize=13, **BOX)
    for i in range(LEFT):
        axes.text(1.55, 0.45 - 0.3 * i, str(i), fontsize=9, **BOX)
        axes.text(1.9 + 0.3 * i, 0.76, str(LEFT + i), fontsize=9, **BOX)
    axes.plot([1.7, 1.7, 2.95], [-0.58, 0.63, 0.63], color=GREY, linewidth=0.8)
    axes.text(2.25, -0.85, f"{ACROSS.sum()} edges, rank {rank_of(list(range(LEFT)))}", **BOX)
    axes.set(xlim=(-1.2, 3.1))


def draw_tree(axes: Any) -> None:
    places = itertools.count()

    def drawn(tree: Any) -> tuple[list[int], float, int]:
        """Its vertices, and the place of its root."""
        if isinstance(tree, int):
            draw_vertex(axes, tree, x := next(places), 0)
            return [tree], x, 0
        children = [drawn(child) for child in tree]
        middle, height = np.mean([x for _, x, _ in children]), children[0][2] + 1
        for group, x, y in children:
            axes.plot([x, middle], [y, height], color=GREY)
            label = {"facecolor": "white", "edgecolor": "none", "pad": 1}
            axes.text((x + middle) / 2, y + 0.55, str(rank_of(group)), color=ORANGE, fontsize=12, bbox=label, **BOX)
        return children[0][0] + children[1][0], float(middle), height

    drawn(TREE)
    axes.set(xlim=(-0.6, QUBITS - 0.4), ylim=(-0.35, 3.15))


PANELS: dict[str, tuple[Callable[[Any], None], float, str]] = {
    "circuit": (draw_circuit, 4.2, "a circuit"),
    "graph": (draw_graph, 2.6, "is a graph,"),
    "cut": (draw_cut, 4.4, "whose cuts cost 2^rank,"),
    "tree": (draw_tree, 3.2, "joined along a tree of low ranks"),
}
"""Each with its width in inches, and its title in the overview."""


def save(path: Path, names: list[str], scale: float) -> None:
    widths = [PANELS[name][1] for name in names]
    figure = Figure(figsize=(scale * sum(widths), scale * 2.6), layout="constrained")
    for axes, name in zip(figure.subplots(1, len(names), width_ratios=widths, squeeze=False)[0], names, strict=True):
        PANELS[name][0](axes)
        axes.axis("off")
        axes.set_title(PANELS[name][2] if len(names) > 1 else "")
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    folder = Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parent
    for each in PANELS:
        save(folder / f"{each}.png", [each], 1.25)
    save(folder / "overview.png", list(PANELS), 0.9)
