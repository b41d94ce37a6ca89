"""A diagram with its tree, and the time and memory that it needs."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gpurw.decomposition.cost import Costs, seconds
from gpurw.decomposition.cuts import Cuts
from gpurw.diagram.angles import EIGHTH_ROOTS
from gpurw.diagram.diagram import Diagram
from gpurw.errors import MemoryLimitError
from gpurw.planning.leaves import Leaves
from gpurw.planning.options import Options, format_bytes
from gpurw.program.layout import Layout, lay_out
from gpurw.program.lower import lower
from gpurw.program.steps import Program

MOST_SLICE_BITS = 24
_WIDEST_TO_SIZE = 40
"""No Program is made for what no machine holds."""
_MOST_SAVED_BY_FUSING = 8
"""A merge in place holds one of its three tables, and a fused one may never hold the largest. This only spares the
lowering of hopeless trees, so it is generous."""
_LOWERING_NANOSECONDS = 3e5
"""Working out a frame change takes this long, once, however many times it is then run."""
_SECONDS_A_LEAF_ALONE, _SECONDS_A_LEAF_TO_ENCODE = 3e-7, 1e-4
"""Measured on plans of a few hundred leaves: what a member costs beyond `Costs` without lanes, and starting them."""
_MOST_SINGLE_LEAVES = 1 << 15
"""Lanes count exponents in the tables' own type, which must hold them exactly."""
KEPT_SHARE = 8
"""A runner is kept between calls if it holds no more than one part in so many of the memory allowed."""
RESULT_BYTES = 48
"""For each entry of an open result: the sum in double precision, and two temporaries."""


class Compiled(NamedTuple):
    program: Program
    layout: Layout
    factor: complex
    exponent: int

    @staticmethod
    def scalar_of(program: Program) -> tuple[complex, int]:
        """What the Program leaves out of its result, as a factor and a power of two."""
        exponent, odd = divmod(program.half_powers, 2)
        return EIGHTH_ROOTS[program.eighths] * math.sqrt(2) ** odd, exponent


class Contraction:
    """One diagram, sliced or not, with its tree. `unsliced` is the contraction that it was sliced from."""

    def __init__(
        self, diagram: Diagram, cuts: Cuts, evaluations: float = 1, unsliced: "Contraction | None" = None
    ) -> None:
        self.diagram, self.cuts, self.evaluations, self._unsliced = diagram, cuts, evaluations, unsliced
        self._compiled: dict[Costs, Compiled] = {}
        self.runners: dict[Any, Any] = {}
        """Idle backends, kept between calls with their memory and compiled code."""

    def __reduce__(self) -> tuple[Any, ...]:
        return Contraction, (self.diagram, self.cuts, self.evaluations, self._unsliced)

    def release(self) -> None:
        self._compiled.clear()
        self.runners.clear()

    @property
    def unsliced(self) -> "Contraction":
        return self._unsliced or self

    @property
    def slices(self) -> int:
        return 1 << self.diagram.slices

    @property
    def entries(self) -> int:
        """Of one row's result."""
        return 1 << self.diagram.open

    @cached_property
    def leaves(self) -> Leaves:
        return Leaves(self.diagram)

    def seconds(self, options: Options) -> float:
        """Predicted, for one evaluation with all its slices."""
        return seconds(self.cuts, self._lowering_costs(options, 0.0)) * self.slices

    def _lowering_costs(self, options: Options, lowering: float = _LOWERING_NANOSECONDS) -> Costs:
        costs, runs = options.costs(), max(self.evaluations * self.slices, options.backend.fewest_members)
        return costs._replace(launch=costs.launch / min(runs, 8) + lowering / runs)

    def compiled(self, options: Options) -> Compiled:
        costs = options.costs() if options.backend.traces else self._lowering_costs(options)
        if self.cuts.is_positive:  # It has one way to merge, whatever the costs.
            costs = next(iter(self._compiled), costs)
        if costs not in self._compiled:
            program = lower(self.cuts, costs, self.leaves.varying)
            self._compiled[costs] = Compiled(program, lay_out(program), *Compiled.scalar_of(program))
        return self._compiled[costs]

    def peak_bytes(self, options: Options, batch: int = 1) -> int:
        """Tables, weights and results, for `batch` members at a time."""
        if self.cuts.width > _WIDEST_TO_SIZE:
            return self.least_bytes(options) * batch
        program, layout = self.compiled(options)[:2]
        tables = options.backend.table_bytes(program, layout, options.setup(batch))
        if options.first_search and options.backend.in_place_from < math.inf:  # It must slice as it did then.
            tables = layout.peak_bytes(options.itemsize, batch)
        is_sent = options.backend.makes_weights and not options.first_search
        return tables + batch * self.bytes_beside_tables(is_sent=is_sent)

    def bytes_beside_tables(self, *, is_sent: bool = False) -> int:
        """`is_sent` is whether the backend gets bits and angles, and not weights."""
        return (self.leaves.bytes_sent if is_sent else self.leaves.bytes_each) + (RESULT_BYTES << self.diagram.open)

    def is_real(self, options: Options) -> bool:
        return self.leaves.are_real and self.compiled(options).program.is_real

    def side_by_side(self, options: Options, rows: int, limit: int) -> Options:
        """With the backend's `lanes` in its place, if that pays for so many rows, and fits."""
        lanes, leaves = options.backend.lanes, len(self.cuts.tree) + 1
        if lanes is None or rows < lanes.fewest_members or self.slices > 1:  # Slices already fill the memory.
            return options
        if self.cuts.width > (lanes.widest_positive if self.cuts.is_positive else lanes.widest):
            return options
        if options.precision == "single" and leaves > _MOST_SINGLE_LEAVES:
            return options
        each = self.seconds(options) + _SECONDS_A_LEAF_ALONE * leaves
        if max(rows, self.evaluations) * each < _SECONDS_A_LEAF_TO_ENCODE * leaves:
            return options
        if self.cuts.is_positive and (sharing := options.backend.sharing_lanes):  # Most events are 0.
            chosen = replace(options, backend=sharing)
            if KEPT_SHARE * self.peak_bytes(chosen) <= limit:
                return chosen
        chosen = replace(options, backend=lanes)
        return chosen if 2 * self.peak_bytes(replace(chosen, threads=1)) <= limit else options

    def least_bytes(self, options: Options) -> int:
        """The three tables of the largest merge, which needs no Program. Only fused steps take less."""
        ranks = np.array(self.cuts.node_ranks())
        largest = ranks[:, np.exp2(ranks - self.cuts.width).sum(axis=0).argmax()]
        return options.itemsize * sum(1 << rank for rank in largest.tolist()) + self.bytes_beside_tables()

    def fits(self, options: Options, limit: int) -> bool:
        if self.least_bytes(options) > limit * (_MOST_SAVED_BY_FUSING if options.fuses else 1):
            return False
        return 4 * len(self.cuts.tree) * self.least_bytes(options) <= limit or self.peak_bytes(options) <= limit

    def refusal(self, options: Options, limit: int) -> MemoryLimitError:
        needed = self.peak_bytes(options)
        there = "the memory cap is" if options.memory == limit else f"{options.backend.place} can spare"
        remedy = "Allow more memory, search longer, or use single precision."
        if RESULT_BYTES << self.diagram.open > limit // 2:
            remedy = f"Its result alone has 2^{self.diagram.open} entries; ask for fewer open qubits."
        return MemoryLimitError(
            f"the plan needs {format_bytes(needed)} of memory (width {self.cuts.width}) and {there} "
            f"{format_bytes(limit)}; no slicing into at most 2^{MOST_SLICE_BITS} parts was found that fits. {remedy}"
        )
