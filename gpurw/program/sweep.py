"""A shot model and an order, lowered to the steps of a sweep, which hold integers only.

The sweep keeps one table over the cut, with the leaves to come set to 0. At each leaf it reads off the amplitude with
that leaf at 0 and at 1, draws whether the shot stays or moves, and merges the leaf into the table.

A *term* is an entry of the table, a value of the leaf and a sign, packed in one integer. It is linear over GF(2) in
the index of the new table, so a step holds one term for each bit.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpurw.diagram.shot_model import ShotModel, ending_words, turns_of, word_pairs
from gpurw.gf2.linear import Span, set_bits

Words = NDArray[np.int64]

WIDEST = 40
LEAF_BIT, SIGN_BIT, ENTRY_SHIFT = 1 << 4, 1 << 5, 10
"""A term's low six bits are the place of its weight, and the rest that of its entry, each of 16 real numbers."""
STAYS, MOVES_BLINDLY, READS = range(3)
"""A leaf that flips no wire; one that must be 0 while those to come are; and any other."""
KIND, TURNS, READ_BITS, READ_AT_ONE, WIDTH, SUMMED_BITS, FIRST_SUMMED, SECOND_SUMMED, COLUMNS = range(9)
"""The fields of a step. `COLUMNS` is where its two walks begin: over what it reads, and over the new table."""
_LOOK_BACK = 96
"""Rows among which `differences` looks for a like one: a few rounds of a small code."""


class Differences(NamedTuple):
    """Row i is row `parents[i]`, or none if that is -1, plus the sources `sources[starts[i] : starts[i + 1]]`."""

    parents: Words
    starts: Words
    sources: Words


class Sweep(NamedTuple):
    """The leaves are numbered here in the sweep's order."""

    steps: Words
    columns: Words

    @property
    def width(self) -> int:
        return int(self.steps[:, WIDTH].max(initial=0))

    def ranks(self) -> Words:
        return self.steps[:, WIDTH]

    def multiplications(self) -> float:
        """The terms that are merged, and half of those that are read, which are only added."""
        steps = self.steps
        merged, read = steps[:, WIDTH] + steps[:, SUMMED_BITS], steps[steps[:, KIND] == READS, READ_BITS]
        return float(np.exp2(merged).sum() + np.exp2(read).sum())


def differences(rows: Sequence[int]) -> Differences:
    """In a long circuit a row has a source in every earlier round, and differs from a recent row in only a few."""
    parents, sources = [], []
    for number, row in enumerate(rows):
        recent = range(max(0, number - _LOOK_BACK), number) if row.bit_count() > 2 else ()
        _, parent = min([(row.bit_count(), -1), *(((row ^ rows[other]).bit_count(), other) for other in recent)])
        parents.append(parent)
        sources.append(set_bits(row ^ rows[parent] if parent >= 0 else row))
    flat = np.array([source for own in sources for source in own], np.int64)
    return Differences(np.array(parents, np.int64), np.cumsum([0, *map(len, sources)]), flat)


def renumbered(sets: Differences, order: Sequence[int]) -> Differences:
    """With each source's place in the order."""
    return sets._replace(sources=np.argsort(np.array(order, np.int64))[sets.sources])


class _Word(NamedTuple):
    """Values of the leaves that meet the constraints, and the words yet to start with which they make a sign."""

    leaves: int
    pairs: int


def _starting_words(model: ShotModel, order: Sequence[int]) -> dict[int, tuple[_Word, int]]:
    """By its first leaf, each word of the basis in which it is 0 at every other's first leaf, with its turns."""
    words = ending_words(model, reversed(order))
    both = enumerate(zip(words, word_pairs(model, words), strict=True))
    return {leaf: (_Word(word, pairs), turns_of(model, word)) for leaf, (word, pairs) in both if word}


def _walk_steps(terms: Sequence[int]) -> Iterator[int]:
    """Going from index i - 1 to i flips the bits up to the lowest one of i. The last step is never used."""
    total = 0
    for term in (*terms, 0):
        total ^= term
        yield total


def lower_sweep(model: ShotModel, order: Sequence[int]) -> Sweep | None:
    """None if it is wider than `WIDEST`."""
    starting, future, basis = _starting_words(model, order), (1 << len(order)) - 1, list[_Word]()
    steps, columns = [], list[int]()
    for leaf in order:
        future ^= 1 << leaf
        own, turns = starting.get(leaf, (None, 0))
        terms = [
            1 << bit + ENTRY_SHIFT | LEAF_BIT * (word.leaves >> leaf & 1) | SIGN_BIT * (word.pairs >> leaf & 1)
            for bit, word in enumerate(basis)
        ]
        words, terms = ([*basis, own], [*terms, LEAF_BIT]) if own else (basis, terms)
        basis, kept, summed, ends, classes, read = [], [], [], Span(), Span(), []
        for word, term in zip(words, terms, strict=True):
            rest, same = classes.add((word.leaves & future) << len(order) | word.pairs & future, term)
            if rest:
                basis.append(word)
                kept.append(term)
            else:
                summed.append(same)
            rest, finished = ends.add(word.leaves & future, term)
            read += [] if rest else [finished]
        if len(basis) > WIDEST:
            return None
        at_one = next((term for term in read if term & LEAF_BIT), 0)
        if at_one:
            read.remove(at_one)
        read = [term ^ at_one if term & LEAF_BIT else term for term in read]
        kind = STAYS if not model.movable >> leaf & 1 else READS if at_one else MOVES_BLINDLY
        steps.append([kind, turns, len(read), at_one, len(kept), len(summed), *[*summed, 0, 0][:2], len(columns)])
        columns += [*_walk_steps(read), *_walk_steps(kept)]
    return Sweep(np.array(steps, np.int64).reshape(-1, 9), np.array(columns, np.int64))


def reversals_of(model: ShotModel, order: Sequence[int]) -> Differences:
    """For each leaf in turn, those whose move reverses its angle."""
    return renumbered(differences([model.blockers[leaf] & model.movable for leaf in order]), order)
