"""`gpurw.program.frames` on Python's integers, for the reference lowering."""

from collections.abc import Sequence
from typing import NamedTuple

from gpurw.gf2.forms import Form
from gpurw.gf2.linear import (
    Span,
    ascending_basis,
    combine,
    low_mask,
    parities,
    parity,
    split_kernel,
    transpose,
    unit_vectors,
)
from gpurw.gf2.pauli import Pauli
from gpurw.program.steps import Gather


class Frame(NamedTuple):
    """`form` is Q and `images` are the columns of L, on the variables: `bits` table bits, the hidden bits, the one."""

    bits: int
    form: Form
    images: tuple[int, ...]


def leaf_frame(rank: int, *, transformed: bool = False) -> Frame:
    return reader_frame(1)._replace(images=(0, rank, 0)) if transformed else Frame(1, Form.zero(2), (rank, 0))


def reader_frame(bits: int) -> Frame:
    """The frame of a table t with Psi = H t, unnormalised. A merge with it pairs t with the other side's Psi."""
    rows = (*unit_vectors(bits, 2 * bits), *unit_vectors(0, bits), 0)
    return Frame(bits, Form(rows), (*[0] * bits, *unit_vectors(0, bits), 0))


def diagonalise(frame: Frame, paulis: Sequence[Pauli]) -> tuple[Gather, int, Frame]:
    """Change a table so that some commuting Paulis become diagonal, with as few Hadamards as can do it.

    Returns the gather, the number k of top bits to transform after it, and the new frame, which is 2^k too large.
    """
    span = Span()
    for pauli in paulis:
        span.add(pauli.x, pauli.z)
    shifts = [x for x, _ in span.rows.values()]
    columns = [unit for unit in unit_vectors(0, frame.bits) if not unit & span.pivots] + shifts
    count, kept = len(shifts), frame.bits - len(shifts)
    # This phase strips each Pauli of its Z part, which leaves an X on one of the top bits.
    top_rows = [parities(z, columns) for _, z in span.rows.values()]
    phase = Form((*(row << kept for row in transpose(top_rows, frame.bits)[:kept]), *top_rows))

    # The old top bits become hidden, after the new ones and tied to them by the transform's sign.
    variables = len(frame.images)
    lift = [*columns[:kept], *[0] * count, *shifts, *unit_vectors(frame.bits, variables)]
    own = [*unit_vectors(0, kept), *[0] * count, *unit_vectors(kept, frame.bits), *[0] * (variables - frame.bits)]
    form = frame.form.pull_back(lift).plus(phase.negated().pull_back(own))
    rows = list(form.rows)
    for new in range(kept, frame.bits):
        rows[new] ^= 1 << (new + count)
        rows[new + count] ^= 1 << new
    images = tuple(combine(frame.images, vector) for vector in lift)
    return Gather(tuple(columns), 0, phase), count, Frame(frame.bits, Form(tuple(rows), form.signs), images)


class Terms(NamedTuple):
    """The terms of a merge that are not zero, in the variables of a `Junction`: `origin` + `outputs` + `summed`."""

    outputs: list[int]
    summed: list[int]
    origin: int
    hidden: list[int]
    half_powers: int
    eighths: int


class Junction:
    """Two frames side by side, with the sign of the edges between their subtrees."""

    def __init__(
        self, first: Frame, second: Frame, across: Sequence[int], first_up: Sequence[int], second_up: Sequence[int]
    ) -> None:
        """`across` and the two `up` are the matrices of `Cuts`."""
        shift = len(first.images)
        second_columns = transpose(second.images, max(across, default=0).bit_length() + max(second.images).bit_length())
        cross = [combine(second_columns, combine(across, image)) for image in first.images]
        rows = [row | crossing << shift for row, crossing in zip(first.form.rows, cross, strict=True)]
        rows += [
            row << shift | c for row, c in zip(second.form.rows, transpose(cross, len(second.images)), strict=True)
        ]
        self.form = Form(tuple(rows), first.form.signs | second.form.signs << shift)
        self.images = [combine(first_up, image) for image in first.images]
        self.images += [combine(second_up, image) for image in second.images]
        self._shift, self._first_mask, self._second_mask = shift, low_mask(first.bits), low_mask(second.bits)
        self._tables = unit_vectors(0, first.bits) + unit_vectors(shift, shift + second.bits)
        self._hidden = unit_vectors(first.bits, shift - 1) + unit_vectors(shift + second.bits, len(rows) - 1)
        self._one = 1 << (shift - 1) | 1 << (len(rows) - 1)

    def first_index(self, vector: int) -> int:
        return vector & self._first_mask

    def second_index(self, vector: int) -> int:
        return vector >> self._shift & self._second_mask

    def shared_stabilisers(self) -> list[tuple[Pauli, Pauli]]:
        """Generators, up to sign, of the Paulis on the two tables that leave the merge's result unchanged."""
        hidden, variables = sum(self._hidden), self._tables + self._hidden
        effects = [self._image(v) << len(self.images) | self.form.polar(v) & hidden for v in variables]
        pairs = [(shift, self.form.polar(shift)) for shift in split_kernel(variables, effects)[1]]
        return [tuple(Pauli(index(x), index(z)) for index in (self.first_index, self.second_index)) for x, z in pairs]  # type: ignore[misc]

    def terms(self) -> Terms:
        """Sum out the hidden bits that the rest of the diagram cannot see, and sort the table bits that remain."""
        tables, origin, half_powers, eighths = self._tables, self._one, 0, 0
        visible, unseen = split_kernel(self._hidden, map(self._image, self._hidden))
        while unseen:
            vector = unseen.pop()
            polar, value = self.form.polar(vector), self.form.value(vector)
            if value & 1:  # A Gauss sum, once the other variables are made orthogonal to it.
                partner, wanted = vector, 0
                half_powers, eighths = half_powers + 1, eighths + 2 - value
            else:  # A constraint, which fixes one other variable. A hidden one costs no term.
                partner = next((other for other in (*unseen, *visible, *tables) if parity(other & polar)), 0)
                wanted, half_powers = value >> 1, half_powers + 2
            unseen, visible, tables = (
                [other ^ partner if parity(other & polar) else other for other in group if other != partner]
                for group in (unseen, visible, tables)
            )
            origin ^= partner if parity(origin & polar) != wanted else 0
        if visible:
            span = Span()
            for vector in visible:
                span.add(self._image(vector), vector)
            tables = [span.reduce(self._image(vector), vector)[1] for vector in tables]
        tables = self.by_first_index(tables)
        polars = [self.form.polar(vector) for vector in visible]
        seen = [self._image(vector) << len(visible) | parities(vector, polars) for vector in tables]
        outputs, summed = split_kernel(tables, seen)
        return Terms(outputs, summed, origin, visible, half_powers, eighths)

    def by_first_index(self, vectors: list[int]) -> list[int]:
        """Another basis of the same span, whose first vectors move only the lowest bits of the first table."""
        width = len(self.images)
        if all(vector & (vector - 1) == 0 for vector in vectors):
            return vectors
        keys = [(self.second_index(v) << self._shift | self.first_index(v)) << width | v for v in vectors]
        return [key & low_mask(width) for key in ascending_basis(keys)]

    def result_frame(self, outputs: list[int], terms: Terms) -> Frame:
        """The frame of the table indexed by `outputs`. It takes every phase that does not depend on a summed bit."""
        basis = [*outputs, *terms.hidden, terms.origin]
        return Frame(len(outputs), self.form.pull_back(basis), tuple(map(self._image, basis)))

    def _image(self, vector: int) -> int:
        return combine(self.images, vector)


def commuting_half(stabilisers: list[tuple[Pauli, Pauli]], *, keep_second: bool) -> list[tuple[Pauli, Pauli]]:
    """Shared stabilisers that can be diagonal on both tables at once. Each halves the terms of the merge.

    With `keep_second` they are those already diagonal on the second table, which gives the paper's second and third
    convolutions. Otherwise they are as many as possible, which makes the merge a batched matrix product; those
    already diagonal on the first table, then on the second, are taken first, since they cost no Hadamard there.
    """

    def element(selection: int) -> tuple[Pauli, Pauli]:
        x, z, other_x, other_z = (combine(part, selection) for part in parts)
        return Pauli(x, z), Pauli(other_x, other_z)

    parts = [[pair[side][axis] for pair in stabilisers] for side in (0, 1) for axis in (0, 1)]
    everything = unit_vectors(0, len(stabilisers))
    if keep_second:
        return [element(selection) for selection in split_kernel(everything, parts[2])[1]]
    commutation = [sum(a.anticommutes(b) << j for j, (b, _) in enumerate(stabilisers)) for a, _ in stabilisers]
    chosen: list[int] = []
    span = Span()
    for pool in (split_kernel(everything, parts[0])[1], split_kernel(everything, parts[2])[1], everything):
        conflicts = [combine(commutation, selection) for selection in chosen]
        pool = split_kernel(pool, [parities(selection, conflicts) for selection in pool])[1]
        while pool:
            selection = pool.pop()
            if span.add(selection)[0]:
                chosen.append(selection)
                conflict = combine(commutation, selection)
                pool = split_kernel(pool, [parity(other & conflict) for other in pool])[1]
    return [element(selection) for selection in chosen]
