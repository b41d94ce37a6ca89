"""Linear algebra on vectors held as Python integers."""

from collections.abc import Iterable, Sequence


def set_bits(mask: int) -> list[int]:
    """The positions of the ones in `mask`, lowest first."""
    positions = []
    while mask:
        lowest = mask & -mask
        positions.append(lowest.bit_length() - 1)
        mask ^= lowest
    return positions


def parity(mask: int) -> int:
    return mask.bit_count() & 1


def low_mask(bits: int) -> int:
    return (1 << bits) - 1


def unit_vectors(start: int, stop: int) -> list[int]:
    return [1 << i for i in range(start, stop)]


def combine(columns: Sequence[int], selection: int) -> int:
    """The sum of the columns that `selection` picks: a matrix times a vector."""
    total = 0
    while selection:
        lowest = selection & -selection
        total ^= columns[lowest.bit_length() - 1]
        selection ^= lowest
    return total


def parities(vector: int, functionals: Sequence[int]) -> int:
    """The vector whose bit i is the inner product of `vector` with `functionals[i]`."""
    result = 0
    for i, functional in enumerate(functionals):
        result |= ((vector & functional).bit_count() & 1) << i
    return result


def transpose(rows: Sequence[int], width: int) -> list[int]:
    columns = [0] * width
    for i, row in enumerate(rows):
        for j in set_bits(row):
            columns[j] |= 1 << i
    return columns


class Span:
    """A growing subspace in echelon form. Each vector may carry a tag, which follows it through every sum."""

    def __init__(self, vectors: Iterable[int] = ()) -> None:
        self.rows: dict[int, tuple[int, int]] = {}  # bit length -> (vector, tag)
        self.pivots = 0
        for vector in vectors:
            self.add(vector)

    def __len__(self) -> int:
        return len(self.rows)

    def __contains__(self, vector: int) -> bool:
        return not self.reduce(vector)[0]

    def reduce(self, vector: int, tag: int = 0) -> tuple[int, int]:
        """Clear every pivot bit of `vector`. The result is linear in it, and zero for members."""
        while hits := vector & self.pivots:
            row, row_tag = self.rows[hits.bit_length()]
            vector ^= row
            tag ^= row_tag
        return vector, tag

    def add(self, vector: int, tag: int = 0) -> tuple[int, int]:
        """Reduce `vector`, keep what is left if it is not zero, and return it with its tag."""
        vector, tag = self.reduce(vector, tag)
        if vector:
            self.rows[vector.bit_length()] = (vector, tag)
            self.pivots |= 1 << (vector.bit_length() - 1)
        return vector, tag

    def extend(self, vectors: Iterable[int]) -> list[int]:
        """Add `vectors`, and return those among them that were independent of everything before."""
        return [vector for vector in vectors if self.add(vector)[0]]


def split_kernel(vectors: Iterable[int], images: Iterable[int]) -> tuple[list[int], list[int]]:
    """Given a linear map by its images, return the vectors that span a complement, and a basis of its kernel."""
    span = Span()
    complement, kernel = [], []
    for vector, image in zip(vectors, images, strict=True):
        left, combination = span.add(image, vector)
        if left:
            complement.append(vector)
        else:
            kernel.append(combination)
    return complement, kernel


def invert(columns: Sequence[int]) -> list[int]:
    """The columns of the inverse of an invertible square matrix."""
    span = Span()
    for i, column in enumerate(columns):
        span.add(column, 1 << i)
    if span.pivots != low_mask(len(columns)):
        raise ValueError("the matrix is not invertible")
    return [span.reduce(1 << i)[1] for i in range(len(columns))]


def ascending_basis(vectors: Iterable[int]) -> list[int]:
    """The reduced echelon basis of the span, smallest first: the one whose first vectors stay in the lowest bits."""
    span = Span(vectors)
    basis = []
    for length in sorted(span.rows):
        pivot = 1 << (length - 1)
        basis.append(pivot | span.reduce(span.rows[length][0] ^ pivot)[0])
    return basis


def sums_of(columns: Sequence[int], offset: int = 0) -> list[int]:
    """For each selection of the columns, their sum and the offset."""
    sums = [offset]
    for column in columns:
        sums += [earlier ^ column for earlier in sums]
    return sums
