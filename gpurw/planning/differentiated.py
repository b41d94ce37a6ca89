"""A contraction whose rows hold a value and its derivatives."""

import math
from typing import Any

from gpurw.decomposition.cost import Costs
from gpurw.planning.contraction import RESULT_BYTES, Compiled, Contraction
from gpurw.planning.fitting import within_memory
from gpurw.planning.options import Options
from gpurw.planning.site import Site
from gpurw.program.layout import lay_out
from gpurw.program.reverse import Reverse, reverse

_BUDGET_SHARES = 1.0, 0.85, 0.7, 0.55
"""A layout leaves gaps, so a schedule that fits its budget may still not fit the limit."""
_USUAL_WORK = 3.5


class Differentiated(Contraction):
    """Each row is the sum of a seed times the result of `forward`, and then that sum's derivative by each angle."""

    def __init__(self, forward: Contraction, budget: float = math.inf) -> None:
        super().__init__(forward.diagram, forward.cuts, forward.evaluations, forward.unsliced)
        self.forward, self._budget = forward, budget
        self.wanted = forward.leaves.free or [0]
        self._reverses: dict[Costs, Reverse | None] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Differentiated, (self.forward, self._budget)

    @property
    def entries(self) -> int:
        return len(self.diagram.angles) + 2

    def seconds(self, options: Options) -> float:
        return _USUAL_WORK * self.forward.seconds(options)

    def reverse(self, options: Options) -> Reverse | None:
        if (costs := options.costs()) not in self._reverses:
            program, flips = self.forward.compiled(options).program, options.backend.multiplies_transposed
            self._reverses[costs] = reverse(program, self.wanted, self._budget, flips=flips)
        return self._reverses[costs]

    def compiled(self, options: Options) -> Compiled:
        if (costs := options.costs()) not in self._compiled:
            found = self.reverse(options)
            assert found is not None
            self._compiled[costs] = self.forward.compiled(options)._replace(
                program=found.program, layout=lay_out(found.program)
            )
        return self._compiled[costs]

    def is_real(self, options: Options) -> bool:
        """Only a positive diagram is known to get real seeds."""
        return self.cuts.is_positive

    def bytes_beside_tables(self, *, is_sent: bool = False) -> int:
        return 2 * self.forward.bytes_beside_tables() + RESULT_BYTES * self.entries


def differentiated(unlimited: Differentiated, options: Options, site: Site, limit: int) -> Differentiated:
    """Keep every table if that fits `limit`. Otherwise recompute some, and failing that, slice further."""
    sliced: Contraction | None = unlimited.forward
    while sliced is not None:
        whole = unlimited if sliced is unlimited.forward else Differentiated(sliced)
        if whole.peak_bytes(options) <= limit:
            return whole
        fixed = whole.bytes_beside_tables() + 4 * len(whole.compiled(options).program.bits)
        room = (limit - fixed) / options.itemsize - sliced.compiled(options).layout.constant_entries
        for share in _BUDGET_SHARES if room > 0 and not options.backend.traces else ():
            if (tight := Differentiated(sliced, share * room)).reverse(options) is None:
                break
            if tight.peak_bytes(options) <= limit:
                return tight
        sliced = within_memory(sliced, options, site, sliced.peak_bytes(options) * 2 // 3) if room > 0 else None
    raise unlimited.refusal(options, limit)
