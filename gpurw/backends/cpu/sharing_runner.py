"""Lanes for members that mostly agree, as syndromes do: a section runs only for given bits that it has not seen."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpurw.backends.cpu.lane_runner import LaneRunner
from gpurw.backends.cpu.store import Store, look_up, run_section, slot_bytes
from gpurw.backends.cpu.tools import Words
from gpurw.backends.cpu.weights import make_weights
from gpurw.backends.engine import Setup
from gpurw.backends.lane_encoding import HEAD, LINE, Places
from gpurw.program.layout import Layout
from gpurw.program.recipe import Members, Recipe
from gpurw.program.sections import Section
from gpurw.program.steps import Program

KEPT_BYTES = 1 << 28
_FEWEST_SLOTS, _MOST_SLOTS = 256, 1 << 14
_WORTHWHILE_SHARE, _PATIENCE, _PAUSE = 0.8, 4, 64
"""After so many rounds in a row that did more than this share of the plain work, so many go the plain way."""


def _slot_bytes(program: Program, sections: list[Section], setup: Setup) -> int:
    words = 1 + program.leaves // 64
    return sum(slot_bytes(setup.table_dtype.itemsize << program.bits[each.target], words) for each in sections)


def slots_for(program: Program, sections: list[Section], setup: Setup) -> int:
    """For each section. None at all where sharing cannot pay."""
    slots = min(KEPT_BYTES // _slot_bytes(program, sections, setup), _MOST_SLOTS)
    return slots if len(sections) > 1 and slots >= _FEWEST_SLOTS else 0


def extra_bytes(program: Program, sections: list[Section], setup: Setup) -> int:
    """Beyond a `LaneRunner`'s."""
    kept = slots_for(program, sections, setup) * _slot_bytes(program, sections, setup)
    return kept and kept + setup.threads * LINE * _input_lines(program, sections)


def _input_lines(program: Program, sections: list[Section]) -> int:
    return max(sum(1 + (1 << program.bits[sections[i].target]) for i in section.inputs) for section in sections)


class _Piece(NamedTuple):
    """A section, as `run_section` takes it."""

    code: Words
    leaves: Words
    links: Words
    rows: Words  # of the `Recipe`


class SharingRunner(LaneRunner):
    def __init__(self, program: Program, layout: Layout, setup: Setup, sections: list[Section]) -> None:
        super().__init__(program, layout, setup)
        self._sections = sections
        self._slots, self._parts = slots_for(program, self._sections, setup), 1 if setup.real else 2
        self._lengths = [1 + (self._parts << program.bits[section.target]) for section in self._sections]
        self._starts = self._slots * np.cumsum([0, *self._lengths])
        self._kept = np.empty(self._starts[-1], np.finfo(self._dtype).dtype)
        self._pieces = self._cut(program, Places(program, layout))
        self._encoded = replace(self._encoded, lines=self._encoded.lines + _input_lines(program, self._sections))
        self._stores: list[Store] = []
        self._angles: bytes | None = None  # for which the stores are right
        self._round = self._in_vain = self._paused = 0

    def _cut(self, program: Program, places: Places) -> list[_Piece]:
        """A section's inputs are there from its start, so they get lines of their own, past all others."""
        code, records, pieces = self._encoded.code, [], []
        while len(code):
            records.append(code[: code[HEAD.length]].copy())
            code = code[code[HEAD.length] :]
        for number, section in enumerate(self._sections):
            moved, links, free = {}, [], self._encoded.lines * LINE
            for other in section.inputs:
                table = self._sections[other].target
                moved[table] = free, free + (LINE << program.bits[table])
                links.append((*moved[table], self._lengths[other]))
                free = moved[table][1] + LINE
            for step in section.steps:
                fields = [HEAD.left, HEAD.left_exponents], [HEAD.right, HEAD.right_exponents]
                for source, own in zip(_operands(program, step, records[step], places), fields, strict=False):
                    if source in moved:
                        records[step][own] = moved[source]
            result = section.target
            links.append((places.tables[result] * LINE, places.exponents[result] * LINE, self._lengths[number]))
            rows = (np.cumsum(self._varies) - 1)[section.leaves]
            steps = np.concatenate([records[step] for step in section.steps])
            pieces.append(_Piece(steps, self._encoded.varying_leaves[rows], np.array(links), rows))
        return pieces

    def run_members(self, batch: Members, tick: Callable[[float], None]) -> tuple[Any, Any]:
        if len(batch.angles) > 1:
            return super().run_members(batch, tick)
        size, found = self._slots // 2, []
        for start in range(0, len(batch.bits), size):
            own = batch._replace(bits=batch.bits[start : start + size])
            self._paused = max(0, self._paused - 1)
            found.append(super().run_members(own, lambda _: None) if self._paused else self._run_round(own))
        tick(1.0)
        return np.concatenate([tables for tables, _ in found]), np.concatenate([exponents for _, exponents in found])

    def _run_round(self, batch: Members) -> tuple[Any, Any]:
        if self._angles != batch.angles.tobytes():
            self._stores = self._empty_stores(batch.recipe, batch.bits.shape[1])
        self._angles, self._round = None, self._round + 1  # An interrupt would leave slots that are named but unfilled.
        wanted, terms = self._wanted(batch.bits), 0
        for number in reversed(range(len(wanted))):
            bits, rows = wanted[number]
            work = len(bits) * self._sections[number].terms
            if len(bits):
                self._team.share(partial(self._fill, number, batch._replace(bits=bits), rows), self._parts_for(work))
            terms += work
        self._angles = batch.angles.tobytes()
        is_vain = terms > _WORTHWHILE_SHARE * len(batch.bits) * sum(section.terms for section in self._sections)
        self._in_vain = self._in_vain + 1 if is_vain else 0
        if self._in_vain == _PATIENCE:
            self._in_vain, self._paused = 0, _PAUSE
        return self._results(batch)

    def _parts_for(self, terms: int) -> int:
        return self._team.parts_for(terms // 8)  # A term of a lane is that much quicker than a member's own.

    def _empty_stores(self, recipe: Recipe, words: int) -> list[Store]:
        masks = np.zeros((len(self._sections), words), np.int64)
        for number in reversed(range(len(masks))):
            for first, last in recipe.rows[self._pieces[number].rows, 2:].tolist():
                masks[number, recipe.masks[first:last, 0]] |= recipe.masks[first:last, 1]
            masks[number] |= np.bitwise_or.reduce(masks[self._sections[number].inputs], axis=0)
        return [Store.empty(mask, self._slots) for mask in masks]

    def _wanted(self, bits: Words) -> list[tuple[Words, Words]]:
        """For each section, the bits for which it must run, and the `rows` that `run_section` needs."""
        asked, wanted = {0: (bits, np.arange(len(bits)))}, []
        for number, section in enumerate(self._sections):
            bits, own = asked[number]
            rows = np.empty((len(section.inputs) + 1, len(bits)), np.int64)
            for row, other in zip(rows, section.inputs, strict=False):
                missing = np.empty(len(bits), np.int64)
                missing = missing[: look_up(self._stores[other], bits, self._round, row, missing)]
                asked[other] = bits[missing], row[missing]
            rows[-1] = own
            linked = [*section.inputs, number]
            wanted.append((bits, self._starts[linked, None] + rows * self._pieces[number].links[:, 2:]))
        return wanted

    def _fill(self, number: int, batch: Members, rows: Words, part: int, parts: int) -> None:
        lanes, piece = LINE // self._dtype.itemsize, self._pieces[number]
        lines = -(-len(batch.bits) // lanes)
        own = slice(lines * part // parts * lanes, lines * (part + 1) // parts * lanes)
        weights = _made(batch._replace(bits=batch.bits[own]), piece.rows, len(piece.rows))[0]
        memory, own_rows = self._started(part, batch.constants), np.ascontiguousarray(rows[:, own])
        run_section(memory, piece.code, piece.leaves, weights, piece.links, self._kept, own_rows)

    def _results(self, batch: Members) -> tuple[Any, Any]:
        _, factors, shifts = _made(batch, np.arange(batch.recipe.leaves, len(batch.recipe.rows)), 0)
        kept = self._kept[: len(factors) * self._lengths[0]].reshape(len(factors), -1)
        tables = kept[:, 1:] if self._parts == 1 else kept[:, 1::2] + 1j * kept[:, 2::2]
        return tables * factors[:, None], kept[:, 0].astype(np.int64) + shifts


def _operands(program: Program, step: int, record: Words, places: Places) -> tuple[int, ...]:
    """A step's sources in the order of its record, which may have exchanged them."""
    sources = program.steps[step].sources
    return sources if places.tables[sources[0]] * LINE == record[HEAD.left] else sources[::-1]


def _made(batch: Members, rows: Words, leaves: int) -> tuple[Any, Any, Any]:
    """What `make_weights` gives for some rows of the recipe, of which the first `leaves` are leaves."""
    recipe, count = batch.recipe, len(batch.bits)
    made = np.empty((count, leaves, 2), complex), np.empty(count, complex), np.empty(count, np.int64)
    own = recipe._replace(weights=recipe.weights[rows], rows=recipe.rows[rows], leaves=leaves)
    make_weights(own, batch.bits, batch.angles, *made)
    return made
