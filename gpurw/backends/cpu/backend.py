"""The CPU, as the layers above see it."""

from gpurw.backends.arena import ArenaReverse
from gpurw.backends.cpu import speed
from gpurw.backends.cpu.runner import NumpyRunner
from gpurw.backends.interface import Backend, ReverseRunner, Runner, Setup
from gpurw.decomposition.cost import Costs
from gpurw.program.layout import Layout
from gpurw.program.reverse import Reverse
from gpurw.program.steps import Program

_COSTS = {  # Fitted on two Zen 3 cores.
    "double": Costs(term=1.2, entry=1.2, frame=4.2, multiplication=0.125, step=60.0, launch=3e4, fresh=8.0),
    "single": Costs(term=1.1, entry=0.7, frame=3.0, multiplication=0.062, step=60.0, launch=3e4, fresh=4.0),
}


class CpuBackend(Backend):
    name = "numpy"
    multiplies_transposed = True

    def costs(self, precision: str) -> Costs:
        return _COSTS[precision]

    def start(self, program: Program, layout: Layout, setup: Setup) -> Runner:
        return NumpyRunner(program, layout, setup)

    def start_reverse(self, reverse: Reverse, layout: Layout, setup: Setup) -> ReverseRunner:
        return ArenaReverse(reverse, NumpyRunner(reverse.program, layout, setup))

    def measured_seconds(self, predicted: float, width: int, setup: Setup) -> float:
        return speed.on_this_machine(predicted, width, setup, self.costs(setup.precision))
