"""The graph's rewrites on packed bits.

A row is a chain of records in `pool`, each a block of 512 bits that is not zero: compact when the graph is sparse, and
quick to add when it is dense. Record 0 ends every chain, and heads that of the free records. `nodes` has a column for
each vertex.

A row lists its members block by block, in the order in which the blocks came, and each block from its top. That order
settles the reduction's ties, and a checkpoint of format 1 resumes only if they fall the same way.

A kernel that would run out of records changes nothing, and returns minus the number that it needs. The others leave
the vertices whose rows changed in `nodes[LISTED]`, and return their count.
"""

import numpy as np
from numpy.typing import NDArray

from gpurw.compiling.kernels import helper, kernel
from gpurw.gf2.words import count_ones, highest_one, lowest_one, mixed

Words = NDArray[np.int64]

NODE_FIELDS = 6
FIRST, TURNS, IS_HELD, IS_WEIGHTED, LISTED, _RECORD_OF_BLOCK = range(NODE_FIELDS)
BLOCK, NEXT, _BITS = range(3)
FREE_COUNT = BLOCK
"""In record 0."""
_WORDS, _BLOCK_SHIFT = 8, 9
RECORD_WORDS = _BITS + _WORDS
_NO_ROW, _NO_VERTEX = 0, -1


@helper
def _new_record(pool: Words, block: int) -> int:
    record = pool[0, NEXT]
    pool[0, NEXT], pool[0, FREE_COUNT] = pool[record, NEXT], pool[0, FREE_COUNT] - 1
    for word in range(RECORD_WORDS):
        pool[record, word] = 0
    pool[record, BLOCK] = block
    return record


@helper
def _free_record(pool: Words, record: int) -> int:
    """Returns the record that followed it."""
    following = pool[record, NEXT]
    pool[record, NEXT], pool[0, NEXT], pool[0, FREE_COUNT] = pool[0, NEXT], record, pool[0, FREE_COUNT] + 1
    return following


@helper
def _free_row(pool: Words, row: int) -> None:
    while row:
        row = _free_record(pool, row)


@helper
def _sizes(pool: Words, row: int) -> tuple[int, int]:
    """In members and in records."""
    members = records = 0
    while row:
        for word in range(_BITS, RECORD_WORDS):
            members += count_ones(pool[row, word])
        row, records = pool[row, NEXT], records + 1
    return members, records


@helper
def _list(nodes: Words, pool: Words, row: int, count: int) -> int:
    """Append a row's members to the `count` that are listed."""
    while row:
        for word in range(_WORDS - 1, -1, -1):
            bits = pool[row, _BITS + word]
            while bits:
                nodes[LISTED, count] = (pool[row, BLOCK] << _BLOCK_SHIFT) + 64 * word + highest_one(bits)
                bits, count = bits ^ 1 << highest_one(bits), count + 1
        row = pool[row, NEXT]
    return count


@helper
def _record_for(pool: Words, row: int, vertex: int) -> int:
    while row and pool[row, BLOCK] != vertex >> _BLOCK_SHIFT:
        row = pool[row, NEXT]
    return row


@helper
def _holds(pool: Words, row: int, vertex: int) -> int:
    """The bits of record 0 are zero."""
    return pool[_record_for(pool, row, vertex), _BITS + (vertex >> 6 & _WORDS - 1)] >> (vertex & 63) & 1


@helper
def _sum(nodes: Words, pool: Words, row: int, other: int, vertex: int) -> int:
    """Add to `row` another row, and a vertex unless that is -1. Returns its first record."""
    record, last = row, 0
    while record:
        nodes[_RECORD_OF_BLOCK, pool[record, BLOCK]], last, record = record, record, pool[record, NEXT]
    while other or vertex >= 0:
        block = pool[other, BLOCK] if other else vertex >> _BLOCK_SHIFT
        record = nodes[_RECORD_OF_BLOCK, block]
        if not record:
            record = nodes[_RECORD_OF_BLOCK, block] = _new_record(pool, block)
            if last:
                pool[last, NEXT] = record
            row, last = row or record, record
        if other:
            for word in range(_BITS, RECORD_WORDS):
                pool[record, word] ^= pool[other, word]
            other = pool[other, NEXT]
        else:
            pool[record, _BITS + (vertex >> 6 & _WORDS - 1)] ^= 1 << (vertex & 63)
            vertex = -1
    return _tidied(nodes, pool, row)


@helper
def _tidied(nodes: Words, pool: Words, record: int) -> int:
    """Drop the blocks that are now zero, and clear what `_sum` noted."""
    first = last = 0
    while record:
        nodes[_RECORD_OF_BLOCK, pool[record, BLOCK]] = bits = 0
        for word in range(_BITS, RECORD_WORDS):
            bits |= pool[record, word]
        if bits:
            first, last, record = first or record, record, pool[record, NEXT]
        else:
            record = _free_record(pool, record)
            if last:
                pool[last, NEXT] = record
    return first


@helper
def _add(nodes: Words, pool: Words, owner: int, other: int, vertex: int) -> None:
    nodes[FIRST, owner] = _sum(nodes, pool, nodes[FIRST, owner], other, vertex)


@kernel(interpretable=True)
def toggle_edge(nodes: Words, pool: Words, first: int, second: int) -> int:
    if pool[0, FREE_COUNT] < 2:
        return -2
    _add(nodes, pool, first, _NO_ROW, second)
    _add(nodes, pool, second, _NO_ROW, first)
    return 0


@kernel(interpretable=True)
def degree(nodes: Words, pool: Words, vertex: int) -> int:
    return _sizes(pool, nodes[FIRST, vertex])[0]


@kernel(interpretable=True)
def neighbours(nodes: Words, pool: Words, vertex: int) -> int:
    return _list(nodes, pool, nodes[FIRST, vertex], 0)


@kernel(interpretable=True)
def delete(nodes: Words, pool: Words, vertex: int, turns: int) -> int:
    """Take away a vertex's edges, and add `turns` to its neighbours."""
    count = neighbours(nodes, pool, vertex)
    for i in range(count):
        _add(nodes, pool, nodes[LISTED, i], _NO_ROW, vertex)
        nodes[TURNS, nodes[LISTED, i]] += turns
    _free_row(pool, nodes[FIRST, vertex])
    nodes[FIRST, vertex] = 0
    return count


@kernel(interpretable=True)
def complement(nodes: Words, pool: Words, vertex: int, turns: int) -> int:
    """As `delete`, and toggle the edges among the neighbours."""
    members, records = _sizes(pool, nodes[FIRST, vertex])
    if pool[0, FREE_COUNT] < (members + 1) * (records + 1):
        return -(members + 1) * (records + 1)
    count = neighbours(nodes, pool, vertex)
    _add(nodes, pool, vertex, _NO_ROW, vertex)
    for i in range(count):
        _add(nodes, pool, nodes[LISTED, i], nodes[FIRST, vertex], nodes[LISTED, i])  # It has no edge to itself.
        nodes[TURNS, nodes[LISTED, i]] += turns
    _free_row(pool, nodes[FIRST, vertex])
    nodes[FIRST, vertex] = 0
    return count


@kernel(interpretable=True)
def partner(nodes: Words, pool: Words, vertex: int) -> tuple[int, int]:
    """A neighbour that may go, or -1, and its degree: Clifford if there is one, and of least degree."""
    best, least = -1, 1 << 62
    for i in range(neighbours(nodes, pool, vertex)):
        other = nodes[LISTED, i]
        if not nodes[IS_HELD, other] and nodes[IS_WEIGHTED, other] << 32 < least:
            price = nodes[IS_WEIGHTED, other] << 32 | degree(nodes, pool, other)
            if price < least:
                best, least = other, price
    return best, least & 0xFFFFFFFF


@kernel(interpretable=True)
def pivot(nodes: Words, pool: Words, vertex: int, partner: int, partner_goes: bool) -> int:
    """Remove a vertex of weight (1, 1) or (1, -1), which makes `partner` the parity of its other neighbours.

    The partner's edges become edges from each of those to each of its own. It then has them as its neighbours, unless
    it goes too. They are listed, then the partner if it stays, and then its old neighbours.
    """
    (near_members, near_records), (far_members, far_records) = (
        _sizes(pool, nodes[FIRST, vertex]), _sizes(pool, nodes[FIRST, partner])
    )  # fmt: skip
    needed = (near_members + 2) * (far_records + 2) + (far_members + 2) * (near_records + 2)
    if pool[0, FREE_COUNT] < needed:
        return -needed
    near = _sum(nodes, pool, nodes[FIRST, vertex], _NO_ROW, partner)
    far = _sum(nodes, pool, nodes[FIRST, partner], _NO_ROW, vertex)
    near_end = _list(nodes, pool, near, 0)
    nodes[LISTED, near_end], far_start = partner, near_end + (not partner_goes)
    count = _list(nodes, pool, far, far_start)
    for_near = _sum(nodes, pool, _sum(nodes, pool, _NO_ROW, far, vertex), _NO_ROW, partner)
    for_far = _sum(nodes, pool, _NO_ROW, near, partner)
    for i in range(near_end):
        _add(nodes, pool, nodes[LISTED, i], for_near, _NO_VERTEX)
    for i in range(far_start, count):
        _add(nodes, pool, nodes[LISTED, i], for_far, _NO_VERTEX)
        # On a common neighbour the new edge is a loop, which is a sign. Its two toggles of the diagonal bit cancel.
        nodes[TURNS, nodes[LISTED, i]] += (nodes[TURNS, vertex] & 2) + 2 * _holds(pool, near, nodes[LISTED, i])
    for i in range(near_end if partner_goes else 0):
        _add(nodes, pool, nodes[LISTED, i], _NO_ROW, partner)
        nodes[TURNS, nodes[LISTED, i]] += nodes[TURNS, partner] & 2
    for row in (far, for_near, for_far, near if partner_goes else _NO_ROW):
        _free_row(pool, row)
    nodes[FIRST, vertex], nodes[FIRST, partner] = 0, 0 if partner_goes else near
    return count


@helper
def _hash(vertex: int) -> int:
    return mixed(mixed(vertex + 1))  # Hashes are added, so the low bits must be mixed too.


@kernel(interpretable=True)
def neighbourhood_keys(nodes: Words, pool: Words, vertex: int) -> tuple[int, int, int]:
    """Its degree, and hashes of its neighbours without it and with it."""
    count, key = neighbours(nodes, pool, vertex), 0
    for i in range(count):
        key += _hash(nodes[LISTED, i])
    return count, key, key + _hash(vertex)


@kernel(interpretable=True)
def are_twins(nodes: Words, pool: Words, first: int, second: int, adjacent: bool) -> bool:
    count = neighbours(nodes, pool, first)
    if count != degree(nodes, pool, second) or _holds(pool, nodes[FIRST, first], second) != adjacent:
        return False
    shared = 0
    for i in range(count):
        shared += _holds(pool, nodes[FIRST, second], nodes[LISTED, i])
    return shared + adjacent == count


@kernel(interpretable=True)
def fill(nodes: Words, pool: Words, vertices: Words, starts: Words, members: Words) -> int:
    """Give each of `vertices`, which has no edges yet, its range of `members`."""
    needed = len(vertices)
    for i in range(1, len(members)):
        needed += members[i] >> _BLOCK_SHIFT != members[i - 1] >> _BLOCK_SHIFT
    if pool[0, FREE_COUNT] < needed:
        return -needed
    for i in range(len(vertices)):
        record = 0
        for at in range(starts[i], starts[i + 1]):
            member = members[at]
            if not record or pool[record, BLOCK] != member >> _BLOCK_SHIFT:
                _add(nodes, pool, vertices[i], _NO_ROW, member)
                record = _record_for(pool, nodes[FIRST, vertices[i]], member)
            pool[record, _BITS + (member >> 6 & _WORDS - 1)] |= 1 << (member & 63)
    return 0


@kernel(interpretable=True)
def read_out(nodes: Words, pool: Words, vertices: Words, starts: Words, members: Words) -> None:
    """Fill `starts`, and if there is room `members`, with each block's from its bottom."""
    for i in range(len(vertices)):
        at, record = starts[i], nodes[FIRST, vertices[i]]
        starts[i + 1] = at + _sizes(pool, record)[0]
        while record and starts[i + 1] <= len(members):
            for word in range(_WORDS):
                bits = pool[record, _BITS + word]
                while bits:
                    members[at] = (pool[record, BLOCK] << _BLOCK_SHIFT) + 64 * word + lowest_one(bits)
                    bits, at = bits & bits - 1, at + 1
            record = pool[record, NEXT]
