"""The CPU, as the layers above see it."""

from functools import cached_property

from gpurw.backends.cpu import lane_runner, runner, sharing_runner, speed
from gpurw.backends.cpu.fusing import fused
from gpurw.backends.cpu.runner import NumpyRunner
from gpurw.backends.cpu.shots import host_shot_engine
from gpurw.backends.engine import DTYPES, KEPT_SHARE, Engine, Runner, Setup, Workload
from gpurw.backends.interface import Backend
from gpurw.backends.own_kernels import ArenaEngine, LaneRange, WeighingEngine, if_it_has_room
from gpurw.backends.shot_engine import ShotEngine, ShotLoad
from gpurw.decomposition.cost import Costs
from gpurw.program.layout import Layout
from gpurw.program.sections import Section, sections_of
from gpurw.program.steps import Program

LANES = LaneRange(fewest_members=16, widest=17, widest_positive=1 << 30)
"""A line is 64 bytes, so at width 17 the tables of two threads fill a last-level cache."""
_TABLES_IN_PLACE = 1.6
"""Such a table, the half as large one that it comes from or shrinks to, and some room for the rest."""


class _Tables(ArenaEngine):
    _multiplies_transposed = True

    def _table_bytes(self, program: Program, layout: Layout, setup: Setup) -> int:
        return super()._table_bytes(program, fused(program, layout, setup.dtype.itemsize, runner.SIZES)[1], setup)


class _LaneKernels:
    name = "numpy"

    def costs(self, precision: str) -> Costs:
        return speed.LANE_COSTS[precision]

    def start(self, program: Program, layout: Layout, setup: Setup) -> Runner:
        return lane_runner.LaneRunner(program, layout, setup)


class _Lanes(WeighingEngine):
    name = "lanes"
    _multiplies_transposed, _fewest_members = True, LANES.fewest_members

    def _table_bytes(self, program: Program, layout: Layout, setup: Setup) -> int:
        return lane_runner.table_bytes(program, layout, setup.threads)

    def _runner_setup(self, batch: int) -> Setup:
        return super()._runner_setup(1)  # One runner takes a batch of any size.


class _SharingLanes(_Lanes):
    """For detection events, most of which are 0. It holds up to `sharing_runner.KEPT_BYTES` more."""

    name = "lanes that share tables"

    @cached_property
    def _sections(self) -> list[Section]:
        kept = self.work.programs.kept
        return kept.get(Section) or kept.setdefault(Section, sections_of(self.compiled.program))

    def _table_bytes(self, program: Program, layout: Layout, setup: Setup) -> int:
        return super()._table_bytes(program, layout, setup) + sharing_runner.extra_bytes(program, self._sections, setup)

    def _runner(self, program: Program, layout: Layout, setup: Setup) -> Runner:
        if not sharing_runner.slots_for(program, self._sections, setup):
            return super()._runner(program, layout, setup)
        return sharing_runner.SharingRunner(program, layout, setup, self._sections)


class CpuBackend(Backend):
    name = "numpy"
    lanes = _LaneKernels()

    def costs(self, precision: str) -> Costs:
        return speed.COSTS[precision]

    def start(self, program: Program, layout: Layout, setup: Setup) -> Runner:
        return NumpyRunner(program, layout, setup)

    def engine_for(self, work: Workload) -> Engine:
        if not LANES.suits(tables := _Tables(self, work)):
            return tables
        if work.programs.cuts.is_positive and not work.is_reverse:
            sharing = _SharingLanes(self.lanes, work)
            if KEPT_SHARE * sharing.peak_bytes() <= work.limit:
                return sharing
        return if_it_has_room(_Lanes(self.lanes, work), tables)

    def shot_engine(self, load: ShotLoad) -> ShotEngine:
        return host_shot_engine(load)

    def batch_costs(self, precision: str, evaluations: float, *, is_positive: bool) -> Costs | None:
        return LANES.costs(self.lanes.costs(precision), evaluations, is_positive=is_positive)

    def rank_cap(self, precision: str, room: int) -> tuple[int, bool]:
        cap, itemsize = super().rank_cap(precision, room)[0], DTYPES[precision].itemsize
        goes_in_place = itemsize << cap + 1 >= runner.SIZES.least_to_spare
        is_tight = goes_in_place and room // itemsize >= _TABLES_IN_PLACE * 2 ** (cap + 1)
        return cap + is_tight, is_tight

    def measured_seconds(self, predicted: float, width: int, setup: Setup) -> float:
        return speed.on_this_machine(predicted, width, setup, self.costs(setup.precision))
