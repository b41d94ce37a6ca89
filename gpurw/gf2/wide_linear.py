"""What `linear` and `forms` do for Python's integers, for the vectors of compiled code.

A function that makes a list fills its last argument. A form is the list of its rows, with its signs at `SPARE`.
"""

from typing import NamedTuple

from gpurw.compiling.kernels import helper
from gpurw.gf2.wide import SPARE, Vector, Vectors, append, highest, lowest, narrow, new_list, ones, resize, unit


@helper
def extend(items: Vectors, more: Vectors) -> None:
    for i in range(len(more)):
        append(items, more[i])


@helper
def extend_by_units(items: Vectors, mask: Vector) -> None:
    while mask:
        append(items, unit(lowest(mask)))
        mask ^= items[len(items) - 1]


@helper
def low_ones(count: int) -> Vector:
    mask = narrow(0)
    for bit in range(count):
        mask |= unit(bit)
    return mask


@helper
def combine(columns: Vectors, selection: Vector) -> Vector:
    total = narrow(0)
    while selection:
        bit = lowest(selection)
        total ^= columns[bit]
        selection ^= unit(bit)
    return total


@helper
def combine_each(columns: Vectors, selections: Vectors, sums: Vectors) -> None:
    """`sums` may be `selections`."""
    resize(sums, len(selections))
    for i in range(len(selections)):
        sums[i] = combine(columns, selections[i])


@helper
def mask_each(vectors: Vectors, mask: Vector, masked: Vectors) -> None:
    resize(masked, len(vectors))
    for i in range(len(vectors)):
        masked[i] = vectors[i] & mask


@helper
def parities(vector: Vector, functionals: Vectors) -> Vector:
    result = narrow(0)
    for i in range(len(functionals)):
        if ones(vector & functionals[i]) & 1:
            result |= unit(i)
    return result


class Span(NamedTuple):
    """Both lists are indexed by a row's highest bit, and `rows[SPARE]` marks those. It starts from two new lists."""

    rows: Vectors
    tags: Vectors


@helper
def reduced(span: Span, vector: Vector, tag: Vector) -> tuple[Vector, Vector]:
    while vector & span.rows[SPARE]:
        pivot = highest(vector & span.rows[SPARE])
        vector ^= span.rows[pivot]
        tag ^= span.tags[pivot]
    return vector, tag


@helper
def add(span: Span, vector: Vector, tag: Vector) -> tuple[Vector, Vector]:
    """Returns what is left of the vector, with its tag."""
    vector, tag = reduced(span, vector, tag)
    if vector:
        pivot = highest(vector)
        span.rows[pivot], span.tags[pivot] = vector, tag
        span.rows[SPARE] |= unit(pivot)
    return vector, tag


@helper
def split_kernel(vectors: Vectors, images: Vectors, complement: Vectors, kernel: Vectors) -> None:
    """One of the two results may take the place of `vectors`."""
    span, outside, inside = Span(new_list(), new_list()), 0, 0
    for i in range(len(vectors)):
        left, combination = add(span, images[i], vectors[i])
        if left:
            complement[outside], outside = vectors[i], outside + 1
        else:
            kernel[inside], inside = combination, inside + 1
    resize(complement, outside)
    resize(kernel, inside)


@helper
def value_of(form: Vectors, vector: Vector) -> int:
    total, rest = 2 * ones(vector & form[SPARE]), vector
    while rest:
        bit = lowest(rest)
        total += ones(form[bit] & vector)
        rest ^= unit(bit)
    return int(total & 3)


@helper
def pull_back(form: Vectors, columns: Vectors, offset: Vector, result: Vectors) -> None:
    resize(result, len(columns))
    result[SPARE] = narrow(0)
    for j in range(len(columns)):
        polar = combine(form, columns[j])
        result[j] = parities(polar, columns) if polar else polar
        if (value_of(form, columns[j]) >> 1 ^ ones(polar & offset)) & 1:
            result[SPARE] |= unit(j)


@helper
def keep_terms_with(form: Vectors, start: int, count: int) -> None:
    """Drop the terms that hold none of the `count` variables from `start` on."""
    variables = low_ones(start + count) ^ low_ones(start)
    form[SPARE] &= variables
    for i in range(len(form)):
        if not start <= i < start + count:
            form[i] &= variables


@helper
def subtract_form(form: Vectors, other: Vectors) -> None:
    form[SPARE] ^= other[SPARE]
    for i in range(len(form)):
        form[i] ^= other[i]
        form[SPARE] ^= form[i] & other[i] & unit(i)  # An odd coefficient taken from an even one borrows.
