"""Trees from the top down: split the leaves in two by annealing the ranks of the parts, and each part again.

A partitioner counts edges, which says little about the ranks of a dense graph. The rank of a set X is the dimension of
the span of its vertices' unit vectors and rows, less |X|. Each side keeps those vectors in a basis that holds as many
of its own as can be, so that a move's effect is read off, and making it takes a few pivots.
"""

import math
from typing import NamedTuple

import numpy as np

from gpurw.compiling.kernels import helper, kernel
from gpurw.decomposition.anneal import next_random
from gpurw.decomposition.cuts import Words
from gpurw.decomposition.tree import Skeleton, Tree
from gpurw.gf2.words import lowest_one

_FEWEST_TO_SPLIT = 6
_SWEEPS, _FIRST_BETA, _LAST_BETA, _SHARES = 200, 3.5, 8.0, (0.3, 0.48)
"""Tried on Pauli rotations, QAOA and IQP. Hotter runs lose the start's structure, and smaller shares only peel."""


class _Side(NamedTuple):
    """Vectors 2 v and 2 v + 1 belong to vertex v."""

    vectors: Words  # (words, vectors), in the present basis
    taken: Words  # (words,): the coordinates whose basis vector is the side's own
    coordinate: Words  # of each vector that is such a one, else -1
    is_spare: Words  # 1 for the side's other vectors
    hits: Words


def bisected(skeleton: Skeleton, order: Words, rng: np.random.Generator) -> Tree:
    """Each split starts from the two halves of `order`, and leaves its smaller part at least a random share."""
    leaves, vectors = skeleton.leaves, _vectors(skeleton)
    children, share = list[tuple[int, int]](), rng.uniform(*_SHARES)

    def subtree(members: Words) -> int:
        if len(members) == 1:
            return int(members[0])
        sides = (np.arange(len(members)) >= len(members) // 2).astype(np.int64)
        if len(members) >= _FEWEST_TO_SPLIT:
            own = vectors[members].reshape(2 * len(members), -1).T
            own, fewest = np.ascontiguousarray(own[own.any(axis=1)]), math.ceil(share * len(members))
            _split(_empty_side(own), _empty_side(own), sides, fewest, int(rng.integers(1 << 60)))
        children.append((subtree(members[sides == 0]), subtree(members[sides == 1])))
        return leaves + len(children) - 1

    subtree(order)
    return np.array(children, np.int64)


def _vectors(skeleton: Skeleton) -> Words:
    """(leaves, 2, words): each vertex's unit vector and its row."""
    every = np.arange(skeleton.leaves)
    rows = skeleton.bit_rows(every)
    vectors = np.stack([np.zeros_like(rows), rows], axis=1)
    vectors[every, 0, every >> 6] = 1 << (every & 63)
    return vectors


def bisection_seconds(leaves: int) -> float:
    return 3e-4 * leaves + 1e-6 * leaves**2 + 2e-9 * leaves**3


def compile_bisection() -> None:
    vectors = np.zeros((1, 4), np.int64)
    _split(_empty_side(vectors), _empty_side(vectors), np.arange(2), 1, 0)


def _empty_side(vectors: Words) -> _Side:
    words, count = vectors.shape
    return _Side(vectors.copy(), np.zeros(words, np.int64), np.full(count, -1), *np.zeros((2, count), np.int64))


@kernel(allocates=True)
def _split(first: _Side, second: _Side, best: Words, fewest: int, seed: int) -> None:
    """From the halves in `best`, leave there the sides with the least sum of ranks."""
    sides, random, count = best.copy(), 2 * seed + 1, len(best)
    for vertex in range(count):
        _join(second if sides[vertex] else first, vertex)
    size, total, least, moves = count - count // 2, 0, 0, _SWEEPS * count
    for move in range(moves):
        random = next_random(random)
        vertex = (random & 0x7FFFFFFF) * count >> 31
        old, new, step = (second, first, -1) if sides[vertex] else (first, second, 1)
        if not fewest <= size + step <= count - fewest:
            continue
        beta = _FIRST_BETA + (_LAST_BETA - _FIRST_BETA) * move / moves
        allowed = -2 * math.log(((random >> 32 & 0xFFFFFF) + 1) / 0x1000000) / beta
        change = _gain(new, vertex)
        if change - 2 > allowed:
            continue
        change -= _loss(old, vertex)
        if change <= allowed:
            _leave(old, vertex)
            _join(new, vertex)
            sides[vertex], size, total = 1 - sides[vertex], size + step, total + change
            if total < least:
                least = total
                for i in range(count):
                    best[i] = sides[i]


@helper
def _gain(side: _Side, vertex: int) -> int:
    """The dimensions that a vertex's vectors would add."""
    first = second = apart = 0
    for word in range(len(side.taken)):
        a, b = (
            side.vectors[word, 2 * vertex] & ~side.taken[word],
            side.vectors[word, 2 * vertex + 1] & ~side.taken[word],
        )
        first, second, apart = first | a, second | b, apart | a ^ b
    return 2 if first and second and apart else 1 if first | second else 0


@helper
def _loss(side: _Side, vertex: int) -> int:
    """The dimensions that would go with a vertex: its basis vectors, less those that spare vectors can replace."""
    a, b = side.coordinate[2 * vertex], side.coordinate[2 * vertex + 1]
    has_a, has_b, first, second, apart = np.int64(a >= 0), np.int64(b >= 0), 0, 0, 0
    row_a, row_b = side.vectors[max(a, 0) >> 6], side.vectors[max(b, 0) >> 6]
    for i in range(len(row_a)):
        is_other = side.is_spare[i] & np.int64(i >> 1 != vertex)
        x, y = row_a[i] >> (a & 63) & has_a & is_other, row_b[i] >> (b & 63) & has_b & is_other
        first, second, apart = first | x, second | y, apart | x ^ y
    return int(has_a + has_b) - (2 if first and second and apart else first | second)


@helper
def _join(side: _Side, vertex: int) -> None:
    for vector in range(2 * vertex, 2 * vertex + 2):
        side.is_spare[vector] = 1
        for word in range(len(side.taken)):
            free = side.vectors[word, vector] & ~side.taken[word]
            if free != 0:
                side.taken[word] |= free & -free
                _pivot(side, vector, 64 * word + lowest_one(free))
                break


@helper
def _leave(side: _Side, vertex: int) -> None:
    side.is_spare[2 * vertex] = side.is_spare[2 * vertex + 1] = 0
    for vector in range(2 * vertex, 2 * vertex + 2):
        at, side.coordinate[vector], heir = side.coordinate[vector], -1, 0
        if at >= 0:
            while heir < len(side.is_spare) and not side.vectors[at >> 6, heir] >> (at & 63) & side.is_spare[heir]:
                heir += 1
            if heir < len(side.is_spare):
                _pivot(side, heir, at)
            else:
                side.taken[at >> 6] ^= 1 << (at & 63)


@helper
def _pivot(side: _Side, vector: int, coordinate: int) -> None:
    """Make `vector` the basis vector of a coordinate that it has."""
    row, hits = side.vectors[coordinate >> 6], side.hits
    side.coordinate[vector], side.is_spare[vector] = coordinate, 0
    for i in range(len(hits)):
        hits[i] = -(row[i] >> (coordinate & 63) & 1)
    for word in range(len(side.taken)):
        row = side.vectors[word]
        change = row[vector] ^ (1 << (coordinate & 63) if word == coordinate >> 6 else 0)
        for i in range(len(hits) if change else 0):
            row[i] ^= hits[i] & change
