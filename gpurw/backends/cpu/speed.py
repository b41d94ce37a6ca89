"""How fast this machine is beside the one that the cost constants describe.

Only reported times use this. Plans and tasks never do, so that they are the same on every machine.
"""

from functools import cache

import numpy as np

from gpurw.backends import probes
from gpurw.backends.cpu.runner import NumpyRunner
from gpurw.backends.engine import Setup
from gpurw.decomposition.cost import Costs
from gpurw.program.layout import lay_out

_WORTH_MEASURING = 0.03
_LEAST_BITS, _MOST_BITS, _SUMMED_BITS = 17, 21, 5


def on_this_machine(seconds: float, width: int, setup: Setup, costs: Costs) -> float:
    """A predicted time, scaled by a short run that needs no more memory than the plan's largest table."""
    if seconds < _WORTH_MEASURING or width <= _LEAST_BITS:
        return seconds
    return seconds * _slowness(min(width - 1, _MOST_BITS), setup, costs)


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
