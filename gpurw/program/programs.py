"""The Programs that have been made of one diagram and its tree."""

import math
from functools import cached_property
from typing import Any, NamedTuple

from gpurw.decomposition.cost import Costs
from gpurw.decomposition.cuts import Cuts
from gpurw.decomposition.stages import stages_of
from gpurw.diagram.angles import EIGHTH_ROOTS
from gpurw.diagram.diagram import Diagram
from gpurw.program.layout import Layout, lay_out
from gpurw.program.leaves import Leaves
from gpurw.program.lower import lower
from gpurw.program.reverse import Reverse
from gpurw.program.steps import Program


class Compiled(NamedTuple):
    """A Program, the places of its tables, and the scalar that it leaves out: `factor` times 2^`exponent`."""

    program: Program
    layout: Layout
    factor: complex
    exponent: int
    reverse: Reverse | None = None  # if the Program is a reverse one


def scalar_of(program: Program) -> tuple[complex, int]:
    """What the Program leaves out of its result, as a factor and a power of two."""
    exponent, odd = divmod(program.half_powers, 2)
    return EIGHTH_ROOTS[program.eighths] * math.sqrt(2) ** odd, exponent


class Programs:
    """Each is made when it is first asked for. None is pickled."""

    def __init__(self, diagram: Diagram, cuts: Cuts) -> None:
        self.diagram, self.cuts = diagram, cuts
        self._forward: dict[tuple[Costs, int | None], Compiled] = {}
        self.kept: dict[Any, Any] = {}
        """What backends have derived from these, and would not derive again: reverse Programs and traced functions."""
        self.idle: dict[Any, Any] = {}
        """A runner that is kept between calls, with its memory."""

    def __reduce__(self) -> tuple[Any, ...]:
        return Programs, (self.diagram, self.cuts)

    @cached_property
    def leaves(self) -> Leaves:
        return Leaves(self.diagram)

    def forward(self, costs: Costs, kept_below_the_width: int | None = None) -> Compiled:
        """With each merge made in the way that is quickest by `costs`. It may keep narrow tables across slices."""
        if self.cuts.is_positive and self._forward:  # It has one way to merge, whatever the costs.
            costs = next(iter(self._forward))[0]
        if (key := (costs, kept_below_the_width)) not in self._forward:
            stages = None if kept_below_the_width is None else stages_of(self.diagram, self.cuts, kept_below_the_width)
            program = lower(self.cuts, costs, self.leaves.varying, stages=stages)
            self._forward[key] = Compiled(program, lay_out(program), *scalar_of(program))
        return self._forward[key]

    def release(self) -> None:
        for cache in (self._forward, self.kept, self.idle):
            cache.clear()
