"""An engine is one way in which a backend runs one contraction. It knows its time and its memory, and runs batches."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
from numpy.typing import NDArray

from gpurw.backends.scaled import Scaled, on_one_scale
from gpurw.decomposition.cost import Costs, seconds
from gpurw.errors import BackendError
from gpurw.program.layout import Layout, lay_out
from gpurw.program.programs import Compiled, Programs
from gpurw.program.reverse import Reverse, reverse
from gpurw.program.steps import Program

DTYPES: dict[str, np.dtype[Any]] = {"double": np.dtype(np.complex128), "single": np.dtype(np.complex64)}
RESULT_BYTES = 48
"""For each entry of an open result: the sum in double precision, and two temporaries."""
KEPT_SHARE = 8
"""A runner is kept between calls if it holds no more than one part in so many of the memory allowed."""
_WIDEST_TO_SIZE = 40
"""No Program is made for what no machine holds."""
_MOST_SAVED_BY_FUSING = 8
"""A merge in place holds one of its three tables, and a fused one may never hold the largest. This only spares the
lowering of hopeless trees, so it is generous."""
_LOWERING_NANOSECONDS = 3e5
"""Working out a frame change takes this long, once, however many times it is then run."""
_BUDGET_SHARES = 1.0, 0.85, 0.7, 0.55
"""A layout leaves gaps, so a reverse Program that fits its budget may still not fit the limit."""
_GRADIENT_OVER_VALUE = 3.5

Tick = Callable[[float], None]
"""It is told each further fraction of the work."""


class Setup(NamedTuple):
    """How a runner is to work. `batch` is the most members that one run will have."""

    precision: str = "double"
    batch: int = 1
    threads: int = 1
    device: int | None = None
    real: bool = False  # whether every weight, seed and phase is real

    @property
    def dtype(self) -> np.dtype[Any]:
        return DTYPES[self.precision]

    @property
    def table_dtype(self) -> np.dtype[Any]:
        """For a runner that has real tables too."""
        return np.finfo(self.dtype).dtype if self.real else self.dtype


class Runner(Protocol):
    """A Program with its memory and its compiled code."""

    def run(self, weights: NDArray[np.complex128], tick: Tick) -> tuple[Any, NDArray[np.int64]]:
        """Weights (members, leaves, 2) to host tables (members or 1, entries) and powers of two (members,).

        The tables are valid until the next run. Leaves that do not vary must be the same in every run.
        """


class Kernels(Protocol):
    """What an engine is built on: the time of each kind of step, and the way to start running them."""

    name: str

    def costs(self, precision: str) -> Costs: ...

    def start(self, program: Program, layout: Layout, setup: Setup) -> Runner: ...


@dataclass(frozen=True)
class Workload:
    """What a backend is asked to run."""

    programs: Programs
    setup: Setup
    evaluations: float = 1  # expected over the plan's life
    rows: int = 1  # in this call
    limit: float = math.inf  # in bytes
    is_reverse: bool = False  # whether a row is a seeded sum of the result, followed by its derivative by each angle


class Engine:
    """This one gets its weights from the host, and has no gradients. Backends derive their own from it."""

    name = "whole tables"
    _fewest_members, _most_entries_at_once = 1, 1 << 22
    """A smaller batch is no quicker in all, and a larger one no quicker for each member."""
    _multiplies_transposed = False
    """Whether it takes a `Product` with a factor flipped. If not, a reverse Program transposes by a frame change."""

    def __init__(self, kernels: Kernels, work: Workload) -> None:
        self.kernels, self.work = kernels, work
        self.costs = kernels.costs(work.setup.precision)
        self._diagram, self._cuts = work.programs.diagram, work.programs.cuts

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.kernels, self.work)

    def with_setup(self, **changes: Any) -> Self:
        return type(self)(self.kernels, replace(self.work, setup=self.work.setup._replace(**changes)))

    @property
    def slices(self) -> int:
        return 1 << self._diagram.slices

    @property
    def entries(self) -> int:
        """Of one row's result."""
        return len(self._diagram.angles) + 2 if self.work.is_reverse else 1 << self._diagram.open

    @cached_property
    def seconds(self) -> float:
        """Predicted for one row, with all its slices."""
        return self.seconds_a_slice * self.slices

    @cached_property
    def seconds_a_slice(self) -> float:
        """Of one that finds no table kept."""
        once = seconds(self._cuts, self._shared_costs(0.0))
        return _GRADIENT_OVER_VALUE * once if self.work.is_reverse else once

    def seconds_a_member(self) -> float:
        """Predicted for one slice of one row, within a batch."""
        return self.seconds_a_slice

    def _shared_costs(self, lowering: float = _LOWERING_NANOSECONDS) -> Costs:
        runs = max(self.work.evaluations * self.slices, self._fewest_members)
        return self.costs._replace(launch=self.costs.launch / min(runs, 8) + lowering / runs)

    def forward(self) -> Compiled:
        return self.work.programs.forward(self._shared_costs())

    def _for_values(self) -> Compiled:
        return self.forward()

    @cached_property
    def compiled(self) -> Compiled:
        """The Program that it runs. A reverse one keeps every table if that fits, and otherwise recomputes some."""
        if not self.work.is_reverse:
            return self._for_values()
        kept, key, limit = self.work.programs.kept, (self.costs, self._multiplies_transposed), self.work.limit
        if key not in kept:
            kept[key] = [self._reversed(math.inf)]
        if fitting := [each for each in kept[key] if self._bytes_of(each, 1) <= limit]:
            return fitting[0]
        whole = kept[key][0]
        spare = limit - self.bytes_beside_tables() - 4 * len(whole.program.bits)
        for budget in self._budgets(spare / self.work.setup.dtype.itemsize - self.forward().layout.constant_entries):
            if (tight := self._reversed(budget)) is None:
                break
            if self._bytes_of(tight, 1) <= limit:
                kept[key][1:] = [tight]
                return tight
        return whole

    def _budgets(self, entries: float) -> list[float]:
        return [share * entries for share in _BUDGET_SHARES if entries > 0]

    def _reversed(self, budget: float) -> Compiled | None:
        forward, wanted = self.forward(), self.work.programs.leaves.wanted
        found = reverse(forward.program, wanted, budget, flips=self._multiplies_transposed)
        return found and forward._replace(program=found.program, layout=lay_out(found.program), reverse=found)

    def peak_bytes(self, batch: int = 1) -> int:
        """Tables, weights and results, for `batch` members at a time."""
        return (
            self.least_bytes() * batch if self._cuts.width > _WIDEST_TO_SIZE else self._bytes_of(self.compiled, batch)
        )

    def _bytes_of(self, compiled: Compiled, batch: int) -> int:
        tables = self._table_bytes(compiled.program, compiled.layout, self.work.setup._replace(batch=batch))
        return tables + batch * self.bytes_beside_tables()

    def _table_bytes(self, program: Program, layout: Layout, setup: Setup) -> int:
        """What a runner needs: a fixed amount, and another for each member."""
        return layout.peak_bytes(setup.dtype.itemsize, setup.batch)

    def bytes_beside_tables(self) -> int:
        """For each member."""
        forward = self.work.programs.leaves.bytes_each + (RESULT_BYTES << self._diagram.open)
        return 2 * forward + RESULT_BYTES * self.entries if self.work.is_reverse else forward

    def least_bytes(self) -> int:
        """The three tables of the largest merge, which needs no Program. Only fused steps take less."""
        ranks = np.array(self._cuts.node_ranks())
        largest = ranks[:, np.exp2(ranks - self._cuts.width).sum(axis=0).argmax()]
        return self.work.setup.dtype.itemsize * sum(1 << rank for rank in largest.tolist()) + self.bytes_beside_tables()

    def fits(self) -> bool:
        least, limit = self.least_bytes(), self.work.limit
        if least > limit * _MOST_SAVED_BY_FUSING:
            return False
        return (4 * len(self._cuts.tree) * least <= limit and not self.work.is_reverse) or self.peak_bytes() <= limit

    def batch_size(self, members: int) -> int:
        """How many of `members` to run at a time."""
        fixed = self.peak_bytes(0)
        each = self.peak_bytes(1) - fixed
        useful = self._most_entries_at_once * self.work.setup.dtype.itemsize // each
        return max(1, int(min(members, useful, (self.work.limit - fixed) / each)))

    def _runner_setup(self, batch: int) -> Setup:
        # Only a positive diagram is known to get real seeds.
        is_real = self.work.programs.leaves.are_real and self.compiled.program.is_real
        return self.work.setup._replace(batch=batch, real=self._cuts.is_positive if self.work.is_reverse else is_real)

    def _key(self, batch: int) -> tuple[Any, ...]:
        return type(self), self.kernels, self._runner_setup(batch), id(self.compiled)

    def started(self, batch: int) -> Any:
        """A runner for up to `batch` members: the one that was kept, or a new one."""
        idle, compiled = self.work.programs.idle, self.compiled
        if kept := idle.pop(self._key(batch), None):
            return kept[0]
        idle.clear()
        if compiled.reverse:
            return self._reverse_runner(compiled.reverse, compiled.layout, self._runner_setup(batch))
        return self._runner(compiled.program, compiled.layout, self._runner_setup(batch))

    def keep(self, runner: Any, batch: int) -> None:
        """Starting takes time, so keep a runner for the next call if it holds little of the memory allowed."""
        if KEPT_SHARE * self.peak_bytes(batch) <= self.work.limit:
            self.work.programs.idle[self._key(batch)] = runner, self.compiled  # The key holds its id.

    def _runner(self, program: Program, layout: Layout, setup: Setup) -> Any:
        return self.kernels.start(program, layout, setup)

    def _reverse_runner(self, reverse: Reverse, layout: Layout, setup: Setup) -> Any:
        """Its `run_reverse` takes the forward weights, seeds (members, entries) and a `Tick`.

        It gives what `Reverse` describes: the derivatives (members, wanted, 2), and their powers of two.
        """
        raise BackendError(f"backend '{self.kernels.name}' computes no gradients")

    def run(self, runner: Any, given: Any, angles: Any, seeds: Any, tick: Tick) -> Scaled:
        """Given bits (members, bits), angles and any seeds (members, 2^open) to results (members, entries)."""
        if self.work.is_reverse:
            values, exponents = self._derivatives(runner, given, angles, seeds, tick)
        else:
            values, exponents = self._values(runner, given, angles, tick)
        return Scaled(values, exponents + self.compiled.exponent)

    def _values(self, runner: Any, given: Any, angles: Any, tick: Tick) -> Scaled:
        weights = self.work.programs.leaves(np, given, angles)
        tables, divided = runner.run(weights.leaves, tick)
        return Scaled(tables * (weights.factors * self.compiled.factor)[:, None], weights.exponents + divided)

    def _derivatives(self, runner: Any, given: Any, angles: Any, seeds: Any, tick: Tick) -> Scaled:
        leaves = self.work.programs.leaves
        weights = leaves(np, given, angles)
        slopes, divided = on_one_scale(Scaled(*runner.run_reverse(weights.leaves, seeds, tick)))
        return Scaled(
            leaves.gradient(given, angles, weights, slopes) * self.compiled.factor, weights.exponents + divided
        )
