"""The CPU, as the layers above see it."""

from gpurw.backends.arena import ArenaReverse
from gpurw.backends.cpu import lane_runner, runner, sharing_runner, speed
from gpurw.backends.cpu.fusing import fused
from gpurw.backends.cpu.runner import NumpyRunner
from gpurw.backends.interface import Backend, ReverseRunner, Runner, Setup
from gpurw.decomposition.cost import Costs
from gpurw.program.layout import Layout
from gpurw.program.reverse import Reverse
from gpurw.program.sections import sections_of
from gpurw.program.steps import Program

_COSTS = {  # Fitted on two Zen 3 cores.
    "double": Costs(term=1.2, entry=1.2, frame=4.2, multiplication=0.125, step=60.0, launch=3e4, fresh=8.0),
    "single": Costs(term=1.1, entry=0.7, frame=3.0, multiplication=0.062, step=60.0, launch=3e4, fresh=4.0),
}
_LANE_COSTS = {  # The same, on tables of 2^8 to 2^15 entries.
    "double": Costs(term=0.16, entry=0.2, frame=0.65, multiplication=0.12, step=2.0, launch=2.0, fresh=0.0),
    "single": Costs(term=0.08, entry=0.1, frame=0.33, multiplication=0.06, step=1.0, launch=1.0, fresh=0.0),
}


class CpuLanes(Backend):
    name = "numpy"
    multiplies_transposed = makes_weights = takes_any_batch = True
    fewest_members = 16
    widest = 17  # A line is 64 bytes, so the tables of two threads then fill a last-level cache.

    def costs(self, precision: str) -> Costs:
        return _LANE_COSTS[precision]

    def start(self, program: Program, layout: Layout, setup: Setup) -> Runner:
        return lane_runner.LaneRunner(program, layout, setup)

    def start_reverse(self, reverse: Reverse, layout: Layout, setup: Setup) -> ReverseRunner:
        return ArenaReverse(reverse, lane_runner.LaneRunner(reverse.program, layout, setup))

    def table_bytes(self, program: Program, layout: Layout, setup: Setup) -> int:
        return lane_runner.table_bytes(program, layout, setup.threads)


class CpuSharingLanes(CpuLanes):
    """It holds up to `sharing_runner.KEPT_BYTES` more."""

    def start(self, program: Program, layout: Layout, setup: Setup) -> Runner:
        if not sharing_runner.slots_for(program, sections_of(program), setup):
            return super().start(program, layout, setup)
        return sharing_runner.SharingRunner(program, layout, setup)

    def table_bytes(self, program: Program, layout: Layout, setup: Setup) -> int:
        extra = 0 if program.results else sharing_runner.extra_bytes(program, sections_of(program), setup)
        return super().table_bytes(program, layout, setup) + extra


class CpuBackend(Backend):
    name = "numpy"
    lanes, sharing_lanes = CpuLanes(), CpuSharingLanes()
    multiplies_transposed = True
    in_place_from = runner.SIZES.least_to_spare

    def costs(self, precision: str) -> Costs:
        return _COSTS[precision]

    def start(self, program: Program, layout: Layout, setup: Setup) -> Runner:
        return NumpyRunner(program, layout, setup)

    def start_reverse(self, reverse: Reverse, layout: Layout, setup: Setup) -> ReverseRunner:
        return ArenaReverse(reverse, NumpyRunner(reverse.program, layout, setup))

    def table_bytes(self, program: Program, layout: Layout, setup: Setup) -> int:
        return super().table_bytes(program, fused(program, layout, setup.dtype.itemsize, runner.SIZES)[1], setup)

    def measured_seconds(self, predicted: float, width: int, setup: Setup) -> float:
        return speed.on_this_machine(predicted, width, setup, self.costs(setup.precision))
