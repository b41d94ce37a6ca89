"""What the engines of the CPU and of CUDA share, since both run our own kernels."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gpurw.backends.arena import ArenaReverse
from gpurw.backends.engine import RESULT_BYTES, Engine, Setup, Tick
from gpurw.backends.scaled import Scaled
from gpurw.decomposition.cost import Costs
from gpurw.decomposition.stages import KEPT_BELOW_THE_WIDTH, share_when_kept
from gpurw.program.layout import Layout
from gpurw.program.programs import Compiled
from gpurw.program.reverse import Reverse

_SECONDS_A_LEAF_ALONE, _SECONDS_A_LEAF_TO_ENCODE = 3e-7, 1e-4
"""Measured on plans of a few hundred leaves: what a member costs beyond `Costs` without lanes, and starting them."""
_WORTH_KEEPING = 0.9
"""Of the time without. A kept table cannot be fused with its reader, which would undo a smaller gain."""
_MOST_SINGLE_LEAVES = 1 << 15
"""Lanes count exponents in the tables' own type, which must hold them exactly."""


class _Keeping:
    """A runner whose Program has stages, with what it ran last."""

    def __init__(self, runner: Any, slices: int) -> None:
        self.runner, self._slices, self._last = runner, slices, tuple[Any, ...]()

    @contextmanager
    def running(self, given: Any, angles: Any) -> Iterator[Any]:
        last, self._last, first = self._last, (), 1  # An interrupted run leaves nothing to rely on.
        if last and last[0].shape == given.shape and np.array_equal(last[1], angles):
            highest = int(np.flatnonzero((last[0] != given).any(axis=0)).max(initial=-1))
            are_rows_alike = np.array_equal(last[0][:, : -self._slices], given[:, : -self._slices])
            first = given.shape[1] + 1 - highest if are_rows_alike and highest >= 0 else 1
        self.runner.skip_to(first)
        yield self.runner
        self._last = given.copy(), angles.copy()


class ArenaEngine(Engine):
    """Its runners take reverse Programs as they do any other, and can keep tables across slices."""

    def _share_when_kept(self, below_the_width: int = KEPT_BELOW_THE_WIDTH[1]) -> float:
        if self.work.is_reverse:
            return 1.0
        return share_when_kept(self._diagram, self._cuts, self._shared_costs(0.0), below_the_width)

    @cached_property
    def seconds(self) -> float:
        return self.seconds_a_slice * self.slices * self._share_when_kept()

    def _for_values(self) -> Compiled:
        """With as many tables kept as fit, if that saves anything."""
        plain = self.forward()
        for below in KEPT_BELOW_THE_WIDTH if self.slices > 1 and self._bytes_of(plain, 1) <= self.work.limit else ():
            if self._share_when_kept(below) > _WORTH_KEEPING:
                break
            if self._bytes_of(keeping := self.work.programs.forward(self._shared_costs(), below), 1) <= self.work.limit:
                return keeping
        return plain

    def _bytes_of(self, compiled: Compiled, batch: int) -> int:
        """Each stage has a copy of the tables' scales."""
        return super()._bytes_of(compiled, batch) + 4 * batch * len(compiled.program.stages) * self._diagram.slices

    def started(self, batch: int) -> Any:
        runner = super().started(batch)
        is_bare = self.compiled.program.stages and not isinstance(runner, _Keeping)
        return _Keeping(runner, self._diagram.slices) if is_bare else runner

    def run(self, runner: Any, given: Any, angles: Any, seeds: Any, tick: Tick) -> Scaled:
        with runner.running(given, angles) if isinstance(runner, _Keeping) else nullcontext(runner) as own:
            return super().run(own, given, angles, seeds, tick)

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
