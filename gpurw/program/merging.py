"""The kernel that takes a tree's frames through its merges, and records what each merge's steps must do.

A record is a run of words. *Columns* are their count, an offset, and each; a *form* is its signs, and each row.

    If frames change, for each table:  the Hadamards, and the columns and form of the gather before them
    A direct merge:  the summed bits; the first table's columns and the form; the second table's columns
    A product:       the bits of its groups, rows, sum and columns; each table's columns and form
    `READ_OUT`:      the first table's columns and form
"""

from typing import NamedTuple

from gpurw.compiling.kernels import helper, kernel
from gpurw.decomposition.cost import AS_THEY_ARE, PRODUCT
from gpurw.decomposition.cuts import Words
from gpurw.gf2.wide import SPARE, Vector, Vectors, append, narrow, new_list, ones, resize, unit, vector, word
from gpurw.gf2.wide_linear import (
    Span,
    add,
    combine,
    extend,
    keep_terms_with,
    low_ones,
    mask_each,
    pull_back,
    reduced,
    split_kernel,
    value_of,
)
from gpurw.program.frames import (
    WIDEST,
    Frame,
    Junction,
    Links,
    Paulis,
    Terms,
    diagonalise,
    find_terms,
    joined,
    keep_commuting,
    set_reader,
    set_result,
    shared_stabilisers,
    sort_by_index,
    table_mask,
)

READ_OUT = -1
"""The way of the root's last merge, in thought, with a table whose index is the assignment to the open vertices."""
ALONE = -2
"""The way of a direct merge with a table that has one entry and no edges."""
END, HALF_POWERS, EIGHTHS, FIRST_RECORD = range(4)
"""The first words of the output: where its records end, and the scalar that their steps leave out."""
LONGEST_RECORD = 32 + 10 * WIDEST


class Nodes(NamedTuple):
    """The arrays of `Cuts`, and for each inner node the row of `held` from which its frame is kept."""

    ranks: Words
    up: Words
    across: Words
    plain: Words  # of each leaf
    places: Words
    held: Words  # a row of signs, table bits and variables; then for each variable its row of the form and its image


@kernel(interpretable=True)
def record_merges(nodes: Nodes, merges: Words, output: Words) -> int:
    """Returns how many of the merges the output had room for.

    Each is its node, its larger child, the other, the way, and the children's two rows of `up` and `across`.
    """
    frames = Frame(new_list(), new_list()), Frame(new_list(), new_list())
    links, output[END] = Links(new_list(), new_list(), new_list()), FIRST_RECORD
    for i in range(len(merges)):
        if output[END] + LONGEST_RECORD > len(output):
            return i
        node, first, second, way = merges[i, 0], merges[i, 1], merges[i, 2], merges[i, 3]
        for side in range(1 if way < 0 else 2):
            _fetch(nodes, merges[i, 1 + side], frames[side])
        for matrix in links:
            resize(matrix, 0)
        up, other_up, across = nodes.up[merges[i, 4]], nodes.up[merges[i, 5]], nodes.across[merges[i, 4]]
        for row in range(nodes.ranks[first]):
            append(links.across, narrow(up[row] if way == READ_OUT else across[row]))
            append(links.first_up, narrow(0 if way == READ_OUT else up[row]))
        for row in range(nodes.ranks[second]):
            append(links.second_up, narrow(0 if way == READ_OUT else other_up[row]))
        if way < 0:
            set_reader(frames[1], nodes.ranks[second])
        _merge(frames, links, AS_THEY_ARE if way == ALONE else way, output)
        _keep(nodes, node, frames[0])
    return len(merges)


@helper
def _fetch(nodes: Nodes, node: int, frame: Frame) -> None:
    form, images = frame
    if node < len(nodes.plain):
        hidden = 1 - nodes.plain[node]
        set_reader(frame, 1)
        resize(images, 2 + hidden)
        images[1] = narrow(0)
        images[hidden] = narrow(nodes.ranks[node])
        if not hidden:
            form[0] = form[1] = narrow(0)
        return
    held, start = nodes.held, nodes.places[node]
    form[SPARE], images[SPARE] = vector(held[start, 0], held[start, 1], 0, 0), low_ones(held[start, 2] & 255)
    resize(images, held[start, 2] >> 8)
    for i in range(len(images)):
        form[i], images[i] = (
            vector(held[start + 1 + i, 0], held[start + 1 + i, 1], 0, 0),
            narrow(held[start + 1 + i, 2]),
        )


@helper
def _keep(nodes: Nodes, node: int, frame: Frame) -> None:
    form, images = frame
    held, start = nodes.held, nodes.places[node]
    held[start, 0], held[start, 1] = word(form[SPARE], 0), word(form[SPARE], 1)
    held[start, 2] = ones(images[SPARE]) | len(images) << 8
    for i in range(len(images)):
        row = start + 1 + i
        held[row, 0], held[row, 1], held[row, 2] = word(form[i], 0), word(form[i], 1), word(images[i], 0)


@helper
def _merge(frames: tuple[Frame, Frame], links: Links, way: int, output: Words) -> None:
    """The first frame becomes that of the result."""
    form, images, columns, phase = new_list(), new_list(), new_list(), new_list()
    junction = joined(frames[0], frames[1], links, form, images)
    if way != AS_THEY_ARE:
        paulis = Paulis(new_list(), new_list())
        shared_stabilisers(junction, paulis)
        keep_commuting(junction, paulis, way != PRODUCT)
        for side in range(2):
            hadamards = diagonalise(frames[side], paulis, side, columns, phase)
            output[HALF_POWERS] -= 2 * hadamards
            _write(output, hadamards)
            _write_columns(output, columns, narrow(0), narrow(-1))
            _write_form(output, phase)
        junction = joined(frames[0], frames[1], links, form, images)
    terms = Terms(new_list(), new_list(), new_list())
    origin, half_powers, eighths = find_terms(junction, terms)
    output[HALF_POWERS] += half_powers
    output[EIGHTHS] += eighths
    if way == PRODUCT:
        _write_product(output, junction, terms, origin)
    elif way == READ_OUT:
        _write_read_out(output, junction, terms, origin)
    else:
        _write_direct(output, junction, terms, origin)
    set_result(frames[0], junction, terms, origin)


@helper
def _write_direct(output: Words, junction: Junction, terms: Terms, origin: Vector) -> None:
    basis, form = new_list(), new_list()
    extend(basis, terms.outputs)
    extend(basis, terms.summed)
    pull_back(junction.form, basis, origin, form)
    keep_terms_with(form, len(terms.outputs), len(terms.summed))
    _write(output, len(terms.summed))
    for side in range(2):
        _write_columns(output, basis, origin, table_mask(junction, side))
        if not side:
            _write_form(output, form)


@helper
def _write_product(output: Words, junction: Junction, terms: Terms, origin: Vector) -> None:
    """Lay both tables out as matrices. The larger is the right factor, so that its low bits can stay low."""
    columns, rows, groups, basis, form = new_list(), new_list(), new_list(), new_list(), new_list()
    summed, own, span = terms.summed, (columns, rows), Span(new_list(), new_list())
    for side in range(2):
        extend(own[side], terms.outputs)
        extend(own[side], summed)
        mask_each(own[side], table_mask(junction, 1 - side), basis)
        split_kernel(own[side], basis, form, own[side])
    sort_by_index(junction, columns)
    for part in (columns, summed, rows):
        for i in range(len(part)):
            add(span, part[i], origin)
    for i in range(len(terms.outputs)):
        if add(span, terms.outputs[i], origin)[0]:
            append(groups, terms.outputs[i])
    for part in (groups, rows, summed, columns):
        _write(output, len(part))

    # Every term of the phase joins at most two indices, and every two indices meet in one of the three tables.
    for side in range(2):
        resize(basis, 0)
        for part in (summed, rows, groups) if side else (columns, summed, groups):
            extend(basis, part)
        pull_back(junction.form, basis, narrow(0) if side else origin, form)
        keep_terms_with(form, 0 if side else len(columns), len(summed))
        if side:
            keep_terms_with(form, len(summed), len(rows))
        _write_columns(output, basis, origin, table_mask(junction, side))
        _write_form(output, form)
    resize(terms.outputs, 0)
    for part in (columns, rows, groups):
        extend(terms.outputs, part)


@helper
def _write_read_out(output: Words, junction: Junction, terms: Terms, origin: Vector) -> None:
    """The terms pair the entries of the two tables one to one."""
    span, basis, form, bits = Span(new_list(), new_list()), new_list(), new_list(), len(terms.summed)
    for i in range(bits):
        add(span, narrow(word(terms.summed[i] & junction.tables, 2)), terms.summed[i])
    for i in range(bits):
        append(basis, reduced(span, unit(i), narrow(0))[1])
    origin ^= combine(basis, narrow(word(origin & junction.tables, 2)))
    output[HALF_POWERS] -= 2 * bits
    output[EIGHTHS] += 2 * value_of(junction.form, origin)
    pull_back(junction.form, basis, origin, form)
    _write_columns(output, basis, origin, junction.tables & narrow(-1))
    _write_form(output, form)


@helper
def _write(output: Words, value: int) -> None:
    output[output[END]] = value
    output[END] += 1


@helper
def _write_columns(output: Words, basis: Vectors, origin: Vector, table: Vector) -> None:
    _write(output, len(basis))
    for i in range(-1, len(basis)):
        index = (origin if i < 0 else basis[i]) & table
        _write(output, word(index, 0) | word(index, 2))


@helper
def _write_form(output: Words, form: Vectors) -> None:
    """One word of each row: a step with more variables than that is only ever sized, as it could not be run."""
    _write(output, word(form[SPARE], 0))
    for i in range(len(form)):
        _write(output, word(form[i], 0))
