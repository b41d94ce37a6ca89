"""An order of the vertices from an extended gflow (Backens et al., arXiv:2003.01664), in all three planes."""

import numpy as np

from gpurw.diagram.diagram import Diagram
from gpurw.errors import InputError
from gpurw.gf2.linear import Span

XY, XZ, YZ = "XY", "XZ", "YZ"


def planes(diagram: Diagram) -> list[str | None]:
    """The measurement plane of each weight: (1, e^ia) is XY, (cos, sin) is XZ, and (cos, i sin) is YZ."""
    angle = np.where(diagram.angle_indices < 0, 0.0, 0.4)[:, None]  # Any generic value shows a free angle's plane.
    first, second = (diagram.weights[:, 0] * np.cos(angle) + diagram.weights[:, 1] * np.sin(angle)).T
    cross = first.conj() * second
    # The Bloch vector's component out of each plane. Clifford rewriting leaves one of them zero to rounding.
    outside = np.abs([abs(first) ** 2 - abs(second) ** 2, 2 * cross.imag, 2 * cross.real])
    scale = abs(first) ** 2 + abs(second) ** 2
    flat = (outside[0] < 1e-9 * scale) & (np.minimum(abs(cross.real), abs(cross.imag)) > 0)
    nearest = np.where(flat, 0, outside.argmin(axis=0))
    in_plane = outside.min(axis=0) < 1e-9 * scale
    return [(XY, XZ, YZ)[plane] if fits else None for plane, fits in zip(nearest, in_plane, strict=True)]


def gflow_order(diagram: Diagram, inputs: list[int], outputs: list[int]) -> list[int]:
    """The vertices, first measured first, in an order whose every cut has rank at most len(outputs).

    Works back from the outputs. A vertex v is solved once a set K of solved vertices, no input among them, has
    Odd(K) equal on the unsolved vertices to {v} (plane XY), N(v) + {v} (XZ) or N(v) (YZ).
    """
    starts, neighbours = diagram.starts.tolist(), diagram.neighbours.tolist()
    adjacent = [neighbours[starts[v] : starts[v + 1]] for v in range(len(diagram.labels))]
    rows = [sum(1 << other for other in row) for row in adjacent]
    plane = planes(diagram)
    for vertex in inputs:
        plane[vertex] = XY
    is_input = set(inputs)
    unsolved = set(range(len(rows))).difference(outputs)
    unsolved_mask = sum(1 << vertex for vertex in unsolved)
    order, layer, correctors = list(outputs), list(outputs), list[int]()
    candidates = {vertex for vertex in unsolved if plane[vertex] != XY}
    while unsolved:
        span = Span()
        pool = [vertex for vertex in layer if vertex not in is_input] + correctors
        correctors = [vertex for vertex in pool if span.add(rows[vertex] & unsolved_mask)[0]]
        candidates.update(other for vertex in layer for other in adjacent[vertex])
        candidates &= unsolved
        layer = []
        for vertex in candidates:
            target = 0 if plane[vertex] == XY else rows[vertex] & unsolved_mask
            if plane[vertex] and target | (0 if plane[vertex] == YZ else 1 << vertex) in span:
                layer.append(vertex)
        if not layer:
            raise InputError("the diagram has no extended gflow, which 'rw-flow' needs; use strategy 'auto'")
        layer.sort(key=lambda vertex: -diagram.labels[vertex])
        order += layer
        unsolved.difference_update(layer)
        unsolved_mask ^= sum(1 << vertex for vertex in layer)
    return order[::-1]
