"""The Clifford frame in which a table is held, and what becomes of two frames in a merge. All of this is compiled.

The paper's table Psi of a subtree is indexed by assignments p to its representatives. We hold another table t, with

    Psi[p] = sum over a and h, where L(a, h, 1) = p, of  t[a] * i^Q(a, h, 1).

The bits h are hidden, and a last variable that is always 1 carries the constants. Any frames can be merged directly,
so a table is brought into a particular frame only when that lets a merge skip terms.
"""

from typing import NamedTuple

from gpurw.compiling.kernels import helper
from gpurw.gf2.wide import (
    BITS,
    SPARE,
    Vector,
    Vectors,
    append,
    highest,
    narrow,
    new_list,
    ones,
    resize,
    unit,
    vector,
    word,
)
from gpurw.gf2.wide_linear import (
    Span,
    add,
    combine,
    combine_each,
    extend,
    extend_by_units,
    low_ones,
    mask_each,
    parities,
    pull_back,
    reduced,
    split_kernel,
    subtract_form,
    value_of,
)

_HALF = BITS // 2
WIDEST = (_HALF - 1) // 3
"""A frame has at most as many table bits as its rank, as many hidden ones, and as many again once diagonalised."""


class Frame(NamedTuple):
    """`form` is Q and `images` are the columns of L, on the variables: the table's bits, the hidden bits, the one.

    `images[SPARE]` marks the table's bits.
    """

    form: Vectors
    images: Vectors


class Links(NamedTuple):
    """The matrices of `Cuts` for two siblings."""

    across: Vectors
    first_up: Vectors
    second_up: Vectors


class Junction(NamedTuple):
    """Two frames side by side, each in half of a vector, with the sign of the edges between their subtrees."""

    form: Vectors
    images: Vectors
    tables: Vector  # These three mark variables.
    hidden: Vector
    one: Vector


class Paulis(NamedTuple):
    """Each on the two tables of a junction, and up to its sign."""

    xs: Vectors
    zs: Vectors


class Terms(NamedTuple):
    """The terms of a merge that are not zero, in the variables of a junction: an origin + `outputs` + `summed`."""

    outputs: Vectors
    summed: Vectors
    hidden: Vectors


@helper
def table_mask(junction: Junction, side: int) -> Vector:
    return junction.tables & vector(side - 1, 0, -side, 0)


@helper
def _in_second_half(variables: Vector) -> Vector:
    return vector(0, 0, word(variables, 0), word(variables, 1))


@helper
def set_reader(frame: Frame, bits: int) -> None:
    """The frame of a table t with Psi = H t, unnormalised. A merge with it pairs t with the other side's Psi."""
    form, images = frame
    resize(images, 2 * bits + 1)
    for i in range(bits):
        form[i], form[bits + i], images[i], images[bits + i] = unit(bits + i), unit(i), narrow(0), unit(i)
    form[2 * bits] = images[2 * bits] = form[SPARE] = narrow(0)
    images[SPARE] = low_ones(bits)


@helper
def joined(first: Frame, second: Frame, links: Links, form: Vectors, images: Vectors) -> Junction:
    """The junction keeps its rows in the last two lists."""
    crossings = new_list()
    combine_each(links.across, first.images, crossings)
    for i in range(len(first.images)):
        form[i] = first.form[i] | _in_second_half(parities(crossings[i], second.images))
        images[i] = combine(links.first_up, first.images[i])
    for i in range(len(second.images)):
        form[_HALF + i] = _in_second_half(second.form[i]) | parities(second.images[i], crossings)
        images[_HALF + i] = combine(links.second_up, second.images[i])
    form[SPARE] = first.form[SPARE] | _in_second_half(second.form[SPARE])
    last, other_last = len(first.images) - 1, len(second.images) - 1
    tables = first.images[SPARE] | _in_second_half(second.images[SPARE])
    hidden = tables ^ low_ones(last) ^ _in_second_half(low_ones(other_last))
    return Junction(form, images, tables, hidden, unit(last) | unit(_HALF + other_last))


@helper
def shared_stabilisers(junction: Junction, found: Paulis) -> None:
    """Generators of the Paulis on the two tables that leave the merge's result unchanged."""
    variables, effects = new_list(), new_list()
    extend_by_units(variables, junction.tables)
    extend_by_units(variables, junction.hidden)
    for i in range(len(variables)):
        # The frames are not yet diagonalised, so the top of a half is free to hold the image.
        image = word(combine(junction.images, variables[i]), 0) << 64 - WIDEST
        append(effects, combine(junction.form, variables[i]) & junction.hidden | vector(0, image, 0, 0))
    split_kernel(variables, effects, variables, found.xs)
    combine_each(junction.form, found.xs, found.zs)


@helper
def keep_commuting(junction: Junction, paulis: Paulis, keep_second: bool) -> None:
    """Leave shared stabilisers that can be diagonal on both tables at once. Each halves the terms of the merge.

    With `keep_second` they are those already diagonal on the second table, which gives the paper's second and third
    convolutions. Otherwise they are as many as possible, which makes the merge a batched matrix product; those
    already diagonal on the first table, then on the second, are taken first, since they cost no Hadamard there.
    """
    commutation, chosen, pool, images, unused = new_list(), new_list(), new_list(), new_list(), new_list()
    span, count, first = Span(new_list(), new_list()), len(paulis.xs), junction.tables & narrow(-1)
    for i in range(count):
        append(commutation, parities(paulis.xs[i] & first, paulis.zs) ^ parities(paulis.zs[i] & first, paulis.xs))
    for stage in range(1 if keep_second else 0, 2 if keep_second else 3):
        resize(pool, 0)
        extend_by_units(pool, low_ones(count))
        mask_each(paulis.xs, table_mask(junction, stage) if stage < 2 else narrow(0), images)
        split_kernel(pool, images, unused, pool)
        if keep_second:
            extend(chosen, pool)
            break
        _keep_those_commuting(pool, chosen, commutation)
        while len(pool):
            selection = pool[len(pool) - 1]
            resize(pool, len(pool) - 1)
            if add(span, selection, selection)[0]:
                append(chosen, selection)
                _keep_those_commuting(pool, chosen, commutation)
    for part in paulis:
        combine_each(part, chosen, images)
        mask_each(images, junction.tables, part)


@helper
def _keep_those_commuting(pool: Vectors, chosen: Vectors, commutation: Vectors) -> None:
    conflicts = new_list()
    for i in range(len(pool)):
        append(conflicts, parities(combine(commutation, pool[i]), chosen))
    split_kernel(pool, conflicts, new_list(), pool)


@helper
def diagonalise(frame: Frame, paulis: Paulis, side: int, columns: Vectors, phase: Vectors) -> int:
    """Change a table so that commuting Paulis become diagonal on it, with as few Hadamards as can do it.

    Fills in the `columns` and `phase` of a gather, and returns the number k of top bits to transform after it. The
    frame becomes that of the new table, 2^k too large.
    """
    span, shifts, signs = Span(new_list(), new_list()), new_list(), new_list()
    for i in range(len(paulis.xs)):
        x, z = add(span, narrow(word(paulis.xs[i], 2 * side)), narrow(word(paulis.zs[i], 2 * side)))
        if x:
            append(shifts, x)
            append(signs, z)
    resize(columns, 0)
    extend_by_units(columns, frame.images[SPARE] ^ span.rows[SPARE])
    kept, count = len(columns), len(shifts)
    extend(columns, shifts)
    # This phase strips each Pauli of its Z part, which leaves an X on one of the top bits.
    resize(phase, kept + count)
    phase[SPARE] = narrow(0)
    for i in range(kept):
        phase[i] = narrow(word(parities(columns[i], signs), 0) << kept)
    for i in range(count):
        phase[kept + i] = parities(signs[i], columns)
    _hide_top_bits(frame, columns, phase, count)
    return count


@helper
def _hide_top_bits(frame: Frame, columns: Vectors, phase: Vectors, count: int) -> None:
    """The old top bits become hidden, after the new ones and tied to them by the transform's sign."""
    lift, own, form, stripped = new_list(), new_list(), new_list(), new_list()
    bits, zero = len(columns), narrow(0)
    for i in range(len(frame.images)):
        for _ in range(count if i == bits - count else 0):
            append(lift, zero)
            append(own, zero)
        append(lift, columns[i] if i < bits else unit(i))
        append(own, unit(i) if i < bits else zero)
    pull_back(frame.form, lift, zero, form)
    pull_back(phase, own, zero, stripped)
    subtract_form(form, stripped)
    for new in range(bits - count, bits):
        form[new] ^= unit(new + count)
        form[new + count] ^= unit(new)
    combine_each(frame.images, lift, lift)
    resize(frame.images, len(lift))
    for i in range(len(lift)):
        frame.form[i], frame.images[i] = form[i], lift[i]
    frame.form[SPARE] = form[SPARE]


@helper
def find_terms(junction: Junction, terms: Terms) -> tuple[Vector, int, int]:
    """Sum out the hidden bits that the rest of the diagram cannot see, and sort the table bits that remain.

    Returns the origin, and the factor that this leaves out, in powers of sqrt(2) and in eighths of a turn.
    """
    tables, visible, unseen, images = terms.outputs, terms.hidden, new_list(), new_list()
    resize(tables, 0)
    resize(visible, 0)
    extend_by_units(tables, junction.tables)
    extend_by_units(visible, junction.hidden)
    combine_each(junction.images, visible, images)
    split_kernel(visible, images, visible, unseen)
    origin, half_powers, eighths = _sum_out(junction, (unseen, visible, tables))

    span, polars = Span(new_list(), new_list()), new_list()
    for i in range(len(visible)):
        add(span, combine(junction.images, visible[i]), visible[i])
    for i in range(len(tables)):
        tables[i] = reduced(span, combine(junction.images, tables[i]), tables[i])[1]
    sort_by_index(junction, tables)
    combine_each(junction.form, visible, polars)
    combine_each(junction.images, tables, images)
    for i in range(len(tables)):
        images[i] |= _in_second_half(parities(tables[i], polars))
    split_kernel(tables, images, terms.outputs, terms.summed)
    return origin, half_powers, eighths


@helper
def _sum_out(junction: Junction, groups: tuple[Vectors, Vectors, Vectors]) -> tuple[Vector, int, int]:
    """Sum over the first group of variables, each of which changes those that are left in all three."""
    unseen, origin, half_powers, eighths = groups[0], junction.one, 0, 0
    while len(unseen):
        partner = unseen[len(unseen) - 1]
        resize(unseen, len(unseen) - 1)
        polar, value = combine(junction.form, partner), value_of(junction.form, partner)
        if value & 1:  # A Gauss sum, once the other variables are made orthogonal to it.
            wanted, half_powers, eighths = 0, half_powers + 1, eighths + 2 - value
        else:  # A constraint, which fixes the first other variable that it holds. A hidden one costs no term.
            partner, wanted, half_powers = narrow(0), value >> 1, half_powers + 2
        for group in groups:
            kept = 0
            for i in range(len(group)):
                is_held = ones(group[i] & polar) & 1
                if is_held and not bool(partner):
                    partner = group[i]
                else:
                    group[kept], kept = group[i] ^ partner if is_held else group[i], kept + 1
            resize(group, kept)
        if ones(origin & polar) & 1 != wanted:
            origin ^= partner
    return origin, half_powers, eighths


@helper
def sort_by_index(junction: Junction, vectors: Vectors) -> None:
    """Take another basis of the same span, whose first vectors move only the lowest bits of the first table."""
    span, are_units = Span(new_list(), new_list()), True
    for i in range(len(vectors)):
        add(span, vectors[i] & junction.tables, vectors[i])
        are_units &= ones(vectors[i]) == 1
    pivots = span.rows[SPARE]
    for i in range(0 if are_units else len(vectors), 0, -1):
        pivot = highest(pivots)
        pivots ^= unit(pivot)
        vectors[i - 1] = reduced(span, span.rows[pivot] ^ unit(pivot), span.tags[pivot])[1]


@helper
def set_result(frame: Frame, junction: Junction, terms: Terms, origin: Vector) -> None:
    """The frame of the table indexed by the outputs. It takes every phase that does not depend on a summed bit."""
    basis = new_list()
    extend(basis, terms.outputs)
    extend(basis, terms.hidden)
    append(basis, origin)
    pull_back(junction.form, basis, narrow(0), frame.form)
    combine_each(junction.images, basis, frame.images)
    frame.images[SPARE] = low_ones(len(terms.outputs))
