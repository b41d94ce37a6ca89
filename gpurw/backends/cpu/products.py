"""The CPU's kernel for products with a short sum, which are bound by memory and not by arithmetic.

BLAS clears the result and then reads it back, which this does not.
"""

from typing import Any, NamedTuple

import numpy as np

from gpurw.backends.cpu.simd import LINE_BYTES, add, load_line, prefetch, store, times_i, times_real
from gpurw.backends.cpu.tools import Entries, Words
from gpurw.compiling.kernels import helper, kernel
from gpurw.gf2.words import lowest_one, word_at

LONGEST_SUM = 16
"""Products that sum over more than this are faster in BLAS, unless they are made in place."""
_ROWS_AHEAD = 4
"""The result is prefetched this far ahead: two turns of the loop over rows."""
STRIP_BYTES = 8 * LINE_BYTES
"""The columns are taken in strips of this width, and there must be at least one strip."""


class Strip(NamedTuple):
    """The sizes of a product with some of the right factor's columns, and where rows lie in memory."""

    summed: int
    width: int
    right_stride: int
    target_rows: Words  # what each adds to the address of the first, by exclusive or


@kernel(allocates=True)
def run_product(
    left: Entries, right: Entries, target: Entries, rows: int, summed: int, columns: int, part: int, parts: int
) -> None:
    """One part's share of (groups, rows, summed) times (groups, summed, columns). All are flat; `rows` is even.

    A factor with fewer groups than the target is repeated.
    """
    width = STRIP_BYTES // target.itemsize
    spare, strips = np.empty(2 * summed * width, target.dtype), len(target) // (rows * width)
    shape = Strip(summed, width, columns, np.empty(rows, np.int64))
    for row in range(rows):
        shape.target_rows[row] = row * columns
    for item in range(strips * part // parts, strips * (part + 1) // parts):
        group, column = item * width // columns, item * width & columns - 1
        factor, source = group * rows * summed % len(left), group * summed * columns % len(right) + column
        out, is_last = group * rows * columns + column, column + width == columns
        next_source, next_out = (
            source + width + is_last * (summed - 1) * columns,
            out + width + is_last * (rows - 1) * columns,
        )
        multiply_strip(left, factor, right, source, next_source, target, out, next_out, spare, shape)


@helper
def multiply_strip(
    left: Entries, factor: int, right: Entries, source: int, next_source: int, target: Entries, out: int, next_out: int,
    spare: Entries, shape: Strip,
) -> None:  # fmt: skip
    """After each array comes where its matrix starts, and where the next call's will. The width is 2 lines or more."""
    (summed, width, right_stride, target_rows), line = shape, LINE_BYTES // target.itemsize
    rows = len(target_rows)
    # The strip is copied, beside i times itself, since rows a power of two apart would evict each other.
    for i in range(summed):
        for j in range(0, width, line):
            entries = load_line(right, source + i * right_stride + j)
            store(spare, 2 * (j * summed + i * line), entries)
            store(spare, 2 * (j * summed + i * line) + line, times_i(entries))
    for row in range(0, rows, 2):
        upcoming = next_source + (row * summed >> lowest_one(rows)) * right_stride
        ahead, base = row + _ROWS_AHEAD & rows - 1, next_out if row + _ROWS_AHEAD >= rows else out
        aheads = base ^ word_at(target_rows, ahead), base ^ word_at(target_rows, ahead + 1)
        upper, lower = out ^ word_at(target_rows, row), out ^ word_at(target_rows, row + 1)
        for j in range(0, width, 2 * line):
            for k in range(4):
                prefetch(right, upcoming + (k >> 1) * right_stride + j + (k & 1) * line)
                prefetch(target, aheads[k >> 1] + j + (k & 1) * line)
            _two_by_two(left, factor + row * summed, spare, 2 * j * summed, summed, line, target, upper + j, lower + j)


@helper
def _two_by_two(
    left: Entries, at: int, strip: Entries, start: int, summed: int, line: int, target: Entries, out: int, below: int
) -> None:
    """Two lines of each of two rows of the result."""
    second = start + 2 * summed * line
    a, b = _term(strip, start, line, left[np.uint64(at)]), _term(strip, second, line, left[np.uint64(at)])
    c, d = (
        _term(strip, start, line, left[np.uint64(at + summed)]),
        _term(strip, second, line, left[np.uint64(at + summed)]),
    )
    for i in range(1, summed):
        upper, lower, offset = left[np.uint64(at + i)], left[np.uint64(at + summed + i)], 2 * i * line
        a, b = _plus_term(a, strip, start + offset, line, upper), _plus_term(b, strip, second + offset, line, upper)
        c, d = _plus_term(c, strip, start + offset, line, lower), _plus_term(d, strip, second + offset, line, lower)
    store(target, out, a)
    store(target, out + line, b)
    store(target, below, c)
    store(target, below + line, d)


@helper
def _term(strip: Entries, at: int, line: int, factor: complex) -> Any:
    return add(times_real(load_line(strip, at), factor.real), times_real(load_line(strip, at + line), factor.imag))


@helper
def _plus_term(total: Any, strip: Entries, at: int, line: int, factor: complex) -> Any:
    total = add(total, times_real(load_line(strip, at), factor.real))
    return add(total, times_real(load_line(strip, at + line), factor.imag))
