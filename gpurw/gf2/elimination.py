"""The steps of Gaussian elimination for compiled code: on rows of one or two words, and on rows of many.

`linear` has them for Python's integers, and `wide_linear` for vectors of 256 bits.
"""

import numpy as np
from numpy.typing import NDArray

from gpurw.compiling.kernels import inlined
from gpurw.gf2.words import lowest_one

Words = NDArray[np.int64]


@inlined
def clear_pivot(low: Words, high: Words, tags: Words, row: int, count: int, tag: int) -> None:
    """Add a row that is not zero, and `tag`, to each later one of `count` rows that has its first one.

    Row i is the two words `low[i]` and `high[i]`, and carries `tags[i]` along.
    """
    low_row, high_row = low[row], high[row]
    low_pivot, high_pivot = low_row & -low_row, 0 if low_row else high_row & -high_row
    for j in range(np.uint64(row + 1), np.uint64(count)):  # Unsigned and without branches, so that it vectorises.
        hit = -np.int64(((low[j] & low_pivot) | (high[j] & high_pivot)) != 0)
        low[j] ^= low_row & hit
        high[j] ^= high_row & hit
        tags[j] ^= tag & hit


@inlined
def first_one(matrix: Words, row: int, words: int) -> int:
    """The column of the first one in the first `words` of a row, or -1. Column c is bit c % 64 of word c // 64."""
    for word in range(words):
        if matrix[row, word]:
            return 64 * word + lowest_one(matrix[row, word])
    return -1


@inlined
def clear_column(matrix: Words, row: int, pivot: int, start: int, stop: int) -> int:
    """Add `row`, whose first one is `pivot`, to the rows from `start` to `stop` that have it. Returns how many."""
    hits = 0
    for other in range(start, stop):
        if matrix[other, pivot >> 6] >> (pivot & 63) & 1:
            hits += 1
            for word in range(pivot >> 6, matrix.shape[1]):
                matrix[other, word] ^= matrix[row, word]
    return hits


@inlined
def add_to_basis(basis: Words, pivots: Words, rank: int) -> int:
    """Reduce row `rank` by the rows before it, whose first ones are `pivots`, and return the rank with it."""
    for row in range(rank):
        clear_column(basis, row, pivots[row], rank, rank + 1)
    pivots[rank] = first_one(basis, rank, basis.shape[1])
    return rank + (pivots[rank] >= 0)
