"""A contraction in JSON's types, as plan files and checkpoints hold it."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from gpurw.decomposition.cuts import Cuts, cuts_of
from gpurw.decomposition.tree import Skeleton, Tree
from gpurw.diagram.diagram import Diagram
from gpurw.diagram.tape import Tape
from gpurw.planning.contraction import MOST_SLICE_BITS, Contraction, Problem
from gpurw.storage.fields import describe_angle, integers, read_angle, require

_ALIKE = 1e-13


def describe_whole(contraction: Contraction) -> dict[str, Any]:
    """With and without its slices, and with the counts that `read_whole` needs."""
    return {
        "outputs": contraction.diagram.outputs,
        "open": contraction.diagram.open,
        "evaluations": contraction.problem.evaluations,
        "whole": describe(contraction.unsliced),
        "capped": describe(contraction) if contraction.sliced_from else None,
    }


def read_whole(body: dict[str, Any], parameters: int = 1 << 40) -> Contraction:
    """The capped contraction if there is one, with the whole behind it. Its problem knows only the diagram."""
    outputs, opened, evaluations = body["outputs"], body["open"], body["evaluations"]
    require(all(type(count) is int and count >= 0 for count in (outputs, opened)), "counts")
    require(1 <= evaluations < math.inf, "evaluations")
    diagram, cuts = _read(body["whole"], outputs, opened, parameters)
    require(not diagram.slices, "slices")
    whole = Contraction(Problem(diagram, {}, (), evaluations), diagram, cuts)
    if body["capped"] is None:
        return whole
    capped, cuts = _read(body["capped"], outputs, opened, parameters)
    require((diagram.angles, diagram.free_phase) == (capped.angles, capped.free_phase), "angles")
    return Contraction(whole.problem, capped, cuts, whole)


def one_for(problem: Problem, stored: Iterable[Contraction]) -> Contraction | None:
    """The first of some stored contractions whose unsliced diagram is the problem's."""
    found = next((each for each in stored if _are_alike(each.unsliced.diagram, problem.diagram)), None)
    return found and found.solving(problem)


def _are_alike(first: Diagram, second: Diagram) -> bool:
    """Another machine's sines may differ in their last digits."""

    def exact(diagram: Diagram) -> tuple[Any, ...]:
        edges = np.sort(diagram.sources() * len(diagram.labels) + diagram.neighbours)
        tape = diagram.tape and (diagram.tape.plain, diagram.tape.operands.tolist())
        return (
            diagram.open,
            diagram.given,
            edges.tolist(),
            diagram.angle_indices.tolist(),
            diagram.angles,
            diagram.free_phase,
            tape,
        )

    def numbers(diagram: Diagram) -> Any:
        scalar = diagram.mantissa * 2.0 ** min(diagram.exponent - first.exponent, 64)
        return np.concatenate([diagram.weights.ravel(), diagram.tape.tensors.ravel() if diagram.tape else [], [scalar]])

    if len(first.neighbours) != len(second.neighbours):
        return False
    return exact(first) == exact(second) and np.allclose(numbers(first), numbers(second), rtol=_ALIKE, atol=0)


def describe(contraction: Contraction) -> dict[str, Any]:
    """A diagram and its tree in JSON's types."""
    diagram = contraction.diagram
    later = diagram.neighbours > diagram.sources()
    return {
        "labels": diagram.labels.tolist(),
        "places": diagram.places.tolist(),
        "edges": np.stack([diagram.sources()[later], diagram.neighbours[later]], axis=1).ravel().tolist(),
        "weights": diagram.weights.view(np.float64).reshape(-1, 8).tolist(),
        "angle_indices": diagram.angle_indices.tolist(),
        "angles": [describe_angle(angle) for angle in diagram.angles],
        "free_phase": describe_angle(diagram.free_phase),
        "scalar": [diagram.mantissa.real, diagram.mantissa.imag, diagram.exponent],
        "slice_bits": diagram.slices,
        "tree": contraction.cuts.tree.tolist(),
        **({"tape": _describe_tape(diagram.tape)} if diagram.tape else {}),
        **({} if diagram.transformed is None else {"transformed": diagram.transformed.astype(int).tolist()}),
    }


def _describe_tape(tape: Tape) -> dict[str, Any]:
    tensors = tape.tensors.view(np.float64).reshape(-1, 16)
    return {"plain": tape.plain, "operands": tape.operands.tolist(), "tensors": tensors.tolist()}


def _read_tape(stored: dict[str, Any], angles: int) -> Tape:
    operands = integers(stored["operands"], 0, 1 << 40, "folds").reshape(-1, 2)
    require((angles + np.arange(len(operands)) > operands.T).all(), "folds")
    tensors = np.array(stored["tensors"], np.float64).reshape(len(operands), 16)
    require((abs(tensors) < 1e6).all() and type(stored["plain"]) is int and 0 <= stored["plain"] <= angles, "folds")
    return Tape(stored["plain"], operands, tensors.view(np.complex128).reshape(-1, 2, 2, 2))


def _read(stored: dict[str, Any], qubits: int, opened: int, parameters: int) -> tuple[Diagram, Cuts]:
    labels, places = (integers(stored[name], 0, 1 << 28, name) for name in ("labels", "places"))
    vertices, slices = len(labels), stored["slice_bits"]
    require(type(slices) is int and 0 <= slices <= min(MOST_SLICE_BITS, vertices - qubits - opened), "slices")
    angles = tuple(read_angle(angle, parameters) for angle in stored["angles"])
    tape = _read_tape(stored["tape"], len(angles)) if "tape" in stored else None
    folded = tape.operands.ravel() if tape else np.zeros(0, np.int64)
    angle_indices = integers(stored["angle_indices"], -1, len(angles) + len(folded) // 2, "angle indices")
    used = np.concatenate([folded, angle_indices[angle_indices >= 0]])
    require(len(np.unique(used)) == len(used), "angle indices")
    require(labels.shape == places.shape == angle_indices.shape == (len(np.unique(labels)),), "vertices")
    weights = np.array(stored["weights"], np.float64).reshape(vertices, 8)
    require((abs(weights) < 1e6).all(), "weights")
    edges = integers(stored["edges"], 0, vertices, "edges").reshape(-1, 2)
    require((edges[:, 0] < edges[:, 1]).all() and len(np.unique(edges @ [vertices, 1])) == len(edges), "edges")
    both_ways = np.concatenate([edges, edges[:, ::-1]])
    sources, targets = both_ways[np.lexsort(both_ways.T[::-1])].T
    transformed = integers(stored["transformed"], 0, 2, "leaves").astype(bool) if "transformed" in stored else None
    if transformed is not None:
        require(transformed.shape == (vertices - qubits - slices,), "leaves")
        require((np.append(transformed, [0] * (qubits + slices))[edges].sum(axis=1) == 1).all(), "edges")
    real, imaginary, exponent = stored["scalar"]
    require(math.isfinite(real + imaginary) and type(exponent) is int and abs(exponent) < 1 << 30, "scalar")
    diagram = Diagram(
        np.searchsorted(sources, np.arange(vertices + 1)), targets.astype(np.int32),
        weights.view(np.complex128).reshape(-1, 2, 2), angle_indices, labels, places, opened, qubits + slices, slices,
        complex(real, imaginary), exponent, angles, read_angle(stored["free_phase"], parameters),  # type: ignore[arg-type]
        tape, transformed,
    )  # fmt: skip
    skeleton = Skeleton.of(diagram)
    return diagram, cuts_of(skeleton, read_tree(stored["tree"], skeleton.leaves))


def read_tree(stored: Any, leaves: int) -> Tree:
    tree = integers(stored, 0, 2 * leaves - 2, "tree")
    require(tree.shape == (leaves - 1, 2) and len(np.unique(tree)) == tree.size, "tree")
    require((tree.max(axis=1) < leaves + np.arange(len(tree))).all(), "tree")
    return tree
