"""The Program and its three kinds of step: all that a backend needs to know.

A table of `bits` bits has 2^bits entries for each member of a batch. Indices are vectors over GF(2).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

from gpurw.gf2.forms import Form

SMALL_MERGE_BITS = 13
"""A direct merge of at most 2^13 terms is small: backends run many of them in one call."""
LEFT, RIGHT = 1, 2


class Gather(NamedTuple):
    """new[z] = old[offset xor sum_j z_j columns[j]] * i^form(z), a permutation with phases."""

    columns: tuple[int, ...]
    offset: int
    form: Form


class FrameChange(NamedTuple):
    """A Clifford on a table: `before`, an unnormalised Walsh-Hadamard transform on the top bits, then `after`."""

    source: int
    target: int
    before: Gather
    hadamards: int
    after: Gather

    @property
    def sources(self) -> tuple[int, ...]:
        return (self.source,)


class Product(NamedTuple):
    """target[g, j, k] = sum over i of left[g, j, i] * right[g, i, k]. The next fields count each index's bits.

    If `flipped` is LEFT or RIGHT, that factor is stored with its last two indices exchanged.
    """

    left: int
    right: int
    target: int
    groups: int
    rows: int
    summed: int
    columns: int
    flipped: int = 0

    @property
    def shape(self) -> tuple[int, int, int, int]:
        return self.groups, self.rows, self.summed, self.columns

    @property
    def sources(self) -> tuple[int, ...]:
        return self.left, self.right


class DirectMerge(NamedTuple):
    """target[c] = sum over k of left[a] * right[b] * i^form(z), with z = c + (k << bits of c).

    a is `left_offset` xor the `left_columns` that z selects, and b likewise. Every term of `form` holds a bit of k,
    so for one k the phase is a constant times a sign that is linear in c.
    """

    left: int
    right: int
    target: int
    summed: int
    left_columns: tuple[int, ...]
    left_offset: int
    right_columns: tuple[int, ...]
    right_offset: int
    form: Form

    @property
    def sources(self) -> tuple[int, ...]:
        return self.left, self.right


Step: TypeAlias = FrameChange | Product | DirectMerge


def is_small(step: Step) -> bool:
    return isinstance(step, DirectMerge) and len(step.left_columns) <= SMALL_MERGE_BITS


@dataclass(frozen=True)
class Program:
    """Steps that turn tables 0 to `leaves` - 1, the weights, into the last table.

    The first `constant_steps` steps read no table that `varies` with the batch. The last table, times
    sqrt(2)^half_powers * e^(i pi eighths / 4), is the diagram's sum, with open vertex k as bit k of its index.

    Each table is read once, except in a reverse Program. That has one more input, the table numbered `leaves`, which
    is the seed. In place of the last table it gives the `results`, of one bit each. A shot's tour has the same shape,
    but `stops_at_results`: the leaves that later steps read are not known until a result has been read.
    """

    leaves: int
    bits: tuple[int, ...]
    varies: tuple[bool, ...]
    steps: tuple[Step, ...]
    constant_steps: int
    half_powers: int
    eighths: int
    results: tuple[int, ...] = ()
    stops_at_results: bool = False
    stages: tuple[int, ...] = ()
    """If tables are kept across slices, each one's stage as in `decomposition.stages`. The steps are sorted by them."""

    def stage_of(self, table: int) -> int:
        return self.stages[table] if self.stages else int(self.varies[table])

    @property
    def result(self) -> int:
        return len(self.bits) - 1

    @cached_property
    def rewritten(self) -> dict[Any, Any]:
        """Where a backend may keep its own form of these steps."""
        return {}

    @cached_property
    def is_real(self) -> bool:
        """Whether every phase is a sign."""
        forms = [step.form for step in self.steps if isinstance(step, DirectMerge)]
        forms += [g.form for step in self.steps if isinstance(step, FrameChange) for g in (step.before, step.after)]
        return not any(form.odd_terms() for form in forms)
