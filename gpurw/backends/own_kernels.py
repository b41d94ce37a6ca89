"""What the engines of the CPU and of CUDA share, since both run our own kernels."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gpurw.backends.arena import ArenaReverse
from gpurw.backends.engine import RESULT_BYTES, Engine, Setup, Tick
from gpurw.backends.scaled import Scaled
from gpurw.decomposition.cost import Costs
from gpurw.program.layout import Layout
from gpurw.program.reverse import Reverse

_SECONDS_A_LEAF_ALONE, _SECONDS_A_LEAF_TO_ENCODE = 3e-7, 1e-4
"""Measured on plans of a few hundred leaves: what a member costs beyond `Costs` without lanes, and starting them."""
_MOST_SINGLE_LEAVES = 1 << 15
"""Lanes count exponents in the tables' own type, which must hold them exactly."""


class ArenaEngine(Engine):
    """Its runners take reverse Programs as they do any other."""

    def _reverse_runner(self, reverse: Reverse, layout: Layout, setup: Setup) -> Any:
        return ArenaReverse(reverse, self._runner(reverse.program, layout, setup))


class WeighingEngine(ArenaEngine):
    """Its runners get packed bits and angles, by `run_members`, and make the weights themselves."""

    def bytes_beside_tables(self) -> int:
        sent = self.work.programs.leaves.bytes_sent + (RESULT_BYTES << self._diagram.open)
        return super().bytes_beside_tables() if self.work.is_reverse else sent

    def _values(self, runner: Any, given: Any, angles: Any, tick: Tick) -> Scaled:
        tables, divided = runner.run_members(self.work.programs.leaves.members(given, angles), tick)
        return Scaled(
            tables * np.complex128(self._diagram.mantissa * self.compiled.factor), divided + self._diagram.exponent
        )


class LaneRange(NamedTuple):
    """The batches and trees for which a device is quicker with the members side by side."""

    fewest_members: int
    widest: int
    widest_positive: int

    def costs(self, costs: Costs, evaluations: float, *, is_positive: bool) -> Costs | None:
        """The lanes' `costs` with their cap on ranks, if there are enough evaluations."""
        widest = self.widest_positive if is_positive else self.widest
        return costs._replace(rank_cap=float(widest)) if evaluations >= self.fewest_members else None

    def suits(self, plain: Engine) -> bool:
        """Whether lanes pay, in place of that engine."""
        work, cuts = plain.work, plain.work.programs.cuts
        if work.rows < self.fewest_members or plain.slices > 1:  # Slices already fill the memory.
            return False
        leaves = len(cuts.tree) + 1
        if cuts.width > (self.widest_positive if cuts.is_positive else self.widest):
            return False
        if work.setup.precision == "single" and leaves > _MOST_SINGLE_LEAVES:
            return False
        each = plain.seconds + _SECONDS_A_LEAF_ALONE * leaves
        return max(work.rows, work.evaluations) * each >= _SECONDS_A_LEAF_TO_ENCODE * leaves


def if_it_has_room(lanes: Engine, plain: Engine) -> Engine:
    """Lanes that leave as much again for their batch. A reverse Program in lanes keeps every table."""
    unlimited = type(lanes)(lanes.kernels, replace(lanes.work, limit=math.inf)).with_setup(threads=1)
    return lanes if 2 * unlimited.peak_bytes() <= lanes.work.limit else plain
