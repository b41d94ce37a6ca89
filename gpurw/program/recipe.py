"""How a backend makes a member's weights from its given bits and its angles, as flat arrays."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpurw.diagram.diagram import Diagram

NEGATES, SWAPS = -1, -2
"""What an odd count of given bits does to a leaf: it negates w[1], or exchanges the two entries."""


class Recipe(NamedTuple):
    """One row for each leaf that varies, in order, and then one for each given vertex that is more than a factor 1.

    A row's pair is `weights[row, 0]`, or with a source (c, s) it is c `weights[row, 0]` + s `weights[row, 1]`. It is
    then flipped if an odd number of the given bits under its masks are 1. A given vertex contributes the entry at its
    own bit to the member's factor, which also has e^(i times the last angle). `Tape` describes the sources.
    """

    weights: NDArray[np.complex128]  # (rows, 2, 2)
    rows: NDArray[np.int64]  # (rows, 4): its source or -1; its own bit, NEGATES or SWAPS; its range of `masks`
    masks: NDArray[np.int64]  # (count, 2): a word of the packed bits, and a mask on it
    operands: NDArray[np.int64]
    tensors: NDArray[np.complex128]
    plain: int
    leaves: int  # how many of the rows


def recipe_of(diagram: Diagram, varying: list[bool]) -> Recipe:
    leaves, sources = diagram.leaves, diagram.sources()
    signed = (diagram.neighbours >= leaves) & (diagram.neighbours > sources)
    bits, words = diagram.neighbours[signed].astype(np.int64) - leaves, _words(diagram.given)
    keys, owners = np.unique(sources[signed] * words + (bits >> 6), return_inverse=True)
    masks = np.zeros(len(keys), np.int64)
    np.bitwise_or.at(masks, owners, np.int64(1) << (bits & 63))
    bounds = np.searchsorted(keys // words, np.arange(len(diagram.labels) + 1))
    kinds = np.arange(len(diagram.labels)) - leaves
    kinds[:leaves] = NEGATES if diagram.transformed is None else np.where(diagram.transformed, SWAPS, NEGATES)
    kept = (np.diff(bounds) > 0) | (diagram.angle_indices >= 0) | (diagram.weights[:, 0] != 1).any(axis=1)
    kept[:leaves] = varying[:leaves]
    tape = diagram.tape
    return Recipe(
        diagram.weights[kept],
        np.stack([diagram.angle_indices, kinds, bounds[:-1], bounds[1:]], axis=1)[kept],
        np.stack([keys % words, masks], axis=1),
        tape.operands if tape else np.zeros((0, 2), np.int64),
        tape.tensors if tape else np.zeros((0, 2, 2, 2), np.complex128),
        tape.plain if tape else 0,
        sum(varying),
    )


class Members(NamedTuple):
    """A batch as a backend gets it."""

    recipe: Recipe
    constants: NDArray[np.complex128]  # (leaves that do not vary, 2)
    bits: NDArray[np.int64]  # (members, words): given bit k is bit k % 64 of word k // 64
    angles: NDArray[np.float64]  # (members, angles + 1), or one row that all share


def _words(bits: int) -> int:
    return max(1, -(-bits // 64))


def packed(bits: NDArray[Any]) -> NDArray[np.int64]:
    """Rows of 0 and 1 as `Members.bits`."""
    as_bytes = np.zeros((len(bits), 8 * _words(bits.shape[1])), np.uint8)
    as_bytes[:, : -(-bits.shape[1] // 8)] = np.packbits(bits, axis=1, bitorder="little")
    return as_bytes.view("<i8").astype(np.int64, copy=False)
