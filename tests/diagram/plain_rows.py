"""`Rows` on Python's dictionaries and integers: the reference for the compiled one, down to the order of members."""

import numpy as np


def single(vertex):
    return {vertex >> 9: 1 << (vertex & 511)}


def toggle(row, *others):
    for other in others:
        for block, bits in other.items():
            row[block] = row.get(block, 0) ^ bits
            if not row[block]:
                del row[block]
    return row


def members(row, step=-1):
    found = []
    for block, bits in row.items():
        found += [512 * block + i for i, bit in enumerate(bin(bits)[:1:-1]) if bit == "1"][::step]
    return found


class PlainRows:
    def __init__(self):
        self._rows, self._turns, self._held, self._weighted = {}, {}, set(), {}

    def add(self, vertex):
        self._rows[vertex], self._turns[vertex], self._weighted[vertex] = {}, 0, False
        self._held.add(vertex)

    def release(self, vertex):
        self._held.discard(vertex)

    def is_held(self, vertex):
        return vertex in self._held

    def mark(self, vertex, *, is_weighted, turns):
        self._weighted[vertex], self._turns[vertex] = is_weighted, turns

    def turns(self, vertex):
        return self._turns[vertex] & 3

    def turn(self, vertex, turns):
        self._turns[vertex] += turns

    def toggle_edge(self, first, second):
        toggle(self._rows[first], single(second))
        toggle(self._rows[second], single(first))

    def is_isolated(self, vertex):
        return not self._rows[vertex]

    def isolated(self, vertices):
        return list(filter(self.is_isolated, vertices.tolist()))

    def degree(self, vertex):
        return sum(map(int.bit_count, self._rows[vertex].values()))

    def neighbours(self, vertex):
        return members(self._rows[vertex])

    def partner(self, vertex):
        free = [other for other in self.neighbours(vertex) if other not in self._held]
        best = min(free, key=lambda other: (self._weighted[other], self.degree(other)), default=-1)
        return best, self.degree(best) if free else 0

    def neighbourhood_keys(self, vertex):
        own = frozenset(self.neighbours(vertex))
        return len(own), own, own | {vertex}

    def are_twins(self, first, second, adjacent):
        return self.neighbourhood_keys(first)[1 + adjacent] == self.neighbourhood_keys(second)[1 + adjacent]

    def delete(self, vertex, turns):
        neighbours = members(self._rows.pop(vertex))
        for other in neighbours:
            toggle(self._rows[other], single(vertex))
            self._turns[other] += turns
        return np.array(neighbours, int)

    def complement(self, vertex, turns):
        neighbours = self.neighbours(vertex)
        change = toggle(self._rows.pop(vertex), single(vertex))
        for other in neighbours:
            toggle(self._rows[other], toggle(dict(change), single(other)))
            self._turns[other] += turns
        return np.array(neighbours, int)

    def pivot(self, vertex, partner, partner_goes):
        near_row, far_row = toggle(self._rows.pop(vertex), single(partner)), toggle(self._rows[partner], single(vertex))
        near, far = members(near_row), members(far_row)
        for other in near:
            toggle(self._rows[other], toggle(dict(far_row), single(vertex), single(partner)))
        for other in far:
            toggle(self._rows[other], toggle(dict(near_row), single(partner)))
            self._turns[other] += (self._turns[vertex] & 2) + 2 * (other in near)
        self._rows[partner] = near_row
        if partner_goes:
            self.delete(partner, self._turns[partner] & 2)
        return np.array(near + [partner] * (not partner_goes) + far, int)

    def fill(self, vertices, starts, neighbours):
        for i, vertex in enumerate(vertices.tolist()):
            toggle(self._rows[vertex], *map(single, neighbours[starts[i] : starts[i + 1]].tolist()))

    def read_out(self, vertices):
        lists = [members(self._rows[vertex], 1) for vertex in vertices.tolist()]
        return np.cumsum([0, *map(len, lists)]), np.array([other for each in lists for other in each], int)
