"""The CPU's kernel for products with a short sum, which are bound by memory and not by arithmetic.

BLAS clears the result and then reads it back, which this does not.
"""

from typing import Any

import numpy as np

from gpurw.backends.cpu.simd import LINE_BYTES, add, load_line, prefetch, store, times_i, times_real
from gpurw.backends.cpu.tools import Entries
from gpurw.gf2.words import helper, kernel

STRIP_BYTES = 8 * LINE_BYTES
"""The columns are taken in strips of this width, and there must be at least one strip."""


@kernel
def run_product(
    left: Entries, right: Entries, target: Entries, rows: int, summed: int, columns: int, part: int, parts: int
) -> None:
    """One part's share of (groups, rows, summed) times (groups, summed, columns). All are flat; `rows` is even.

    A factor with fewer groups than the target is repeated.
    """
    line, width = LINE_BYTES // target.itemsize, STRIP_BYTES // target.itemsize
    # The strip is copied, beside i times itself, since rows a power of two apart would evict each other.
    strip, strips = np.empty(2 * summed * width, target.dtype), len(target) // (rows * width)
    for item in range(strips * part // parts, strips * (part + 1) // parts):
        group, column = item * width // columns, item * width & columns - 1
        factor, source = group * rows * summed % len(left), group * summed * columns % len(right) + column
        ahead = width if column + width < columns else width + (summed - 1) * columns
        for i in range(summed):
            for j in range(0, width, line):
                entries = load_line(right, source + i * columns + j)
                store(strip, 2 * (j * summed + i * line), entries)
                store(strip, 2 * (j * summed + i * line) + line, times_i(entries))
        for row in range(0, rows, 2):
            out = (group * rows + row) * columns + column
            upcoming = source + ahead + row * summed // rows * columns
            for j in range(0, width, 2 * line):
                for k in range(4):
                    prefetch(right, upcoming + (k >> 1) * columns + j + (k & 1) * line)
                    prefetch(target, out + 2 * columns + (k >> 1) * columns + j + (k & 1) * line)
                _two_by_two(left, factor + row * summed, strip, 2 * j * summed, summed, line, target, out + j, columns)


@helper
def _two_by_two(
    left: Entries, at: int, strip: Entries, start: int, summed: int, line: int, target: Entries, out: int, columns: int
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
    store(target, out + columns, c)
    store(target, out + columns + line, d)


@helper
def _term(strip: Entries, at: int, line: int, factor: complex) -> Any:
    return add(times_real(load_line(strip, at), factor.real), times_real(load_line(strip, at + line), factor.imag))


@helper
def _plus_term(total: Any, strip: Entries, at: int, line: int, factor: complex) -> Any:
    total = add(total, times_real(load_line(strip, at), factor.real))
    return add(total, times_real(load_line(strip, at + line), factor.imag))
