"""The CPU's cost constants, and how fast this machine is beside the one that they describe.

Only reported times use the second. Plans and tasks never do, so that they are the same on every machine.
"""

from functools import cache

import numpy as np

from gpurw.backends import probes
from gpurw.backends.cpu.runner import NumpyRunner
from gpurw.backends.engine import Setup
from gpurw.decomposition.cost import Costs
from gpurw.program.layout import lay_out

COSTS = {  # Fitted on two Zen 3 cores.
    "double": Costs(term=1.2, entry=1.2, frame=4.2, multiplication=0.125, step=60.0, launch=3e4, fresh=8.0),
    "single": Costs(term=1.1, entry=0.7, frame=3.0, multiplication=0.062, step=60.0, launch=3e4, fresh=4.0),
}
LANE_COSTS = {  # The same, on tables of 2^8 to 2^15 entries.
    "double": Costs(term=0.16, entry=0.2, frame=0.65, multiplication=0.12, step=2.0, launch=2.0, fresh=0.0),
    "single": Costs(term=0.08, entry=0.1, frame=0.33, multiplication=0.06, step=1.0, launch=1.0, fresh=0.0),
}
_WORTH_MEASURING = 0.03
_LEAST_BITS, _MOST_BITS, _SUMMED_BITS = 17, 21, 5
_SLOWER_A_BIT, _MOST_BITS_PAST = 0.065, 9
"""Wider tables than the probe's take more passes, and miss more caches. Fitted on eleven plans of width 20 to 28."""


def on_this_machine(seconds: float, width: int, setup: Setup, costs: Costs) -> float:
    """A predicted time, scaled by a short run that needs no more memory than the plan's largest table."""
    if seconds < _WORTH_MEASURING or width <= _LEAST_BITS:
        return seconds
    past_the_probe = min(max(0, width - _MOST_BITS), _MOST_BITS_PAST)
    return seconds * _slowness(min(width - 1, _MOST_BITS), setup, costs) * (1 + _SLOWER_A_BIT * past_the_probe)


@cache
def _slowness(bits: int, setup: Setup, costs: Costs) -> float:
    rng = np.random.default_rng(0)
    builder = probes.RandomProgram(rng)
    table = builder.frame_change(builder.outer_product(bits), 4)
    builder.direct_merge(
        builder.product(builder.table(2 * _SUMMED_BITS), table, 0, _SUMMED_BITS), builder.table(1), 4, 4
    )
    program = builder.program()
    runner = NumpyRunner(program, lay_out(program), setup)
    weights = probes.random_weights(rng, program, 1)
    expected = costs.term + 2 * costs.entry + costs.frame + costs.multiplication * 2**_SUMMED_BITS
    return probes.best_time(lambda: runner.run(weights, lambda _: None)) / (expected * 2**bits * 1e-9)
