"""What is to be contracted, and how: two frozen values."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from gpurw._machine import format_bytes
from gpurw.backends.engine import RESULT_BYTES, Engine, Workload
from gpurw.decomposition.cuts import Cuts
from gpurw.decomposition.policies import TOURNAMENTS, Policy
from gpurw.decomposition.sweeps import Couplings
from gpurw.decomposition.tree import Tree
from gpurw.diagram.diagram import Diagram
from gpurw.errors import MemoryLimitError
from gpurw.planning.angle_table import AngleTable
from gpurw.planning.options import Options
from gpurw.program.programs import Programs

MOST_SLICE_BITS = 24


@dataclass(frozen=True, eq=False)
class Problem:
    """What a query builds: a diagram as a function of named parameters, and what a search needs to know of it."""

    diagram: Diagram
    couplings: Couplings
    parameters: tuple[str, ...]
    evaluations: float = 1  # expected over its life
    policy: Policy = TOURNAMENTS
    start: Tree | None = None
    made_from: Any = None  # its circuit; or the contraction whose outputs it opens, and those outputs

    @cached_property
    def angle_tables(self) -> tuple[AngleTable, AngleTable]:
        """From the parameters to the diagram's angles, and to its global phase."""
        count = len(self.parameters)
        return AngleTable(self.diagram.angles, count), AngleTable([self.diagram.free_phase], count)


@dataclass(frozen=True, eq=False)
class Contraction:
    """A problem's diagram, sliced or not, with its tree."""

    problem: Problem
    diagram: Diagram
    cuts: Cuts
    sliced_from: "Contraction | None" = None
    slicings: dict[Any, "Contraction"] = field(default_factory=dict, init=False)
    """A cache of the last one that fitted where this did not, by the backend's costs and the direction."""

    @property
    def unsliced(self) -> "Contraction":
        return self.sliced_from or self

    @property
    def slices(self) -> int:
        return 1 << self.diagram.slices

    @property
    def entries(self) -> int:
        """Of one row's result."""
        return 1 << self.diagram.open

    @cached_property
    def programs(self) -> Programs:
        return Programs(self.diagram, self.cuts)

    def solving(self, problem: Problem, change: Callable[[Diagram], Diagram] = lambda same: same) -> "Contraction":
        """The same tree and slices for another problem. `change` may give the diagrams other weights."""
        whole = self.sliced_from and self.sliced_from.solving(problem, change)
        return replace(self, problem=problem, diagram=change(self.diagram), sliced_from=whole)

    def engine(self, options: Options, limit: float = math.inf, rows: int = 1, *, is_reverse: bool = False) -> Engine:
        work = Workload(self.programs, options.setup(), self.problem.evaluations, rows, limit, is_reverse)
        return options.backend.engine_for(work)

    def seconds(self, options: Options) -> float:
        """Predicted, for one evaluation with all its slices."""
        return self.engine(options).seconds

    def release(self) -> None:
        """Free the Programs and runners that are kept between calls."""
        for each in (self, *self.slicings.values()):
            each.programs.release()

    def refusal(self, options: Options, limit: int, *, is_reverse: bool = False) -> MemoryLimitError:
        needed = self.engine(options, is_reverse=is_reverse).peak_bytes()
        there = "the memory cap is" if options.memory == limit else f"{options.backend.place} can spare"
        remedy = "Allow more memory, search longer, or use single precision."
        if RESULT_BYTES << self.diagram.open > limit // 2:
            remedy = f"Its result alone has 2^{self.diagram.open} entries; ask for fewer open qubits."
        return MemoryLimitError(
            f"the plan needs {format_bytes(needed)} of memory (width {self.cuts.width}) and {there} "
            f"{format_bytes(limit)}; no slicing into at most 2^{MOST_SLICE_BITS} parts was found that fits. {remedy}"
        )
