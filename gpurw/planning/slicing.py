"""How a contraction is narrowed to a memory limit, by searching under a cap on its ranks and by slicing."""

import time
from collections.abc import Callable

import numpy as np

from gpurw._progress import Progress
from gpurw.decomposition.cost import Costs, is_under_cap
from gpurw.decomposition.cuts import MAX_RANK, Cuts
from gpurw.decomposition.reslicing import PRESSING, Sliced, resliced, trial_seconds
from gpurw.decomposition.search import Search
from gpurw.decomposition.slicing import slice_candidates
from gpurw.decomposition.stages import with_slices_in_order
from gpurw.diagram.diagram import Diagram
from gpurw.planning.contraction import MOST_SLICE_BITS, Contraction
from gpurw.planning.finding import SHARE_BEFORE_SLICING, effort_of, rank_cap
from gpurw.planning.options import Options
from gpurw.planning.site import Site

_SPARE_ROUNDS = 8
"""By the clock, what is left is shared among the ranks still to go and this many: a slice seldom gains a whole rank."""
_DOUBT = 4
"""Slicing stops where, at the rate of the best slice so far, it would need more than are allowed. Under a cap, whose
slices may be small enough to run, it must need this many times as many, since searching may yet make up for some."""
_RESLICING_SHARE, _LONGEST = 0.05, 60.0
"""By default, of the predicted time, and in seconds. Choosing the slices again saves about a tenth."""
_OUT_OF_REACH = 1e7
"""Seconds, or about four months. A longer plan is only being looked at."""


def within_memory(contraction: Contraction, options: Options, site: Site, limit: int) -> Contraction | None:
    """The contraction if it fits, else one that does. None if there is none."""
    if contraction.engine(options, limit).fits():
        return contraction
    unsliced, (cap, _) = contraction.unsliced, rank_cap(contraction.diagram, options, limit)
    if cap < max(1, unsliced.diagram.open) or unsliced.cuts.width >= min(MAX_RANK, cap + MOST_SLICE_BITS):
        return None
    slicer = _Slicer(unsliced, options, site, limit)
    with Progress("slicing", options.progress, slicer.seconds) as progress:
        found = slicer.first_fit((lambda _: None) if slicer.seconds else progress.move_to)
        return slicer.resliced(found) if found and found.diagram.slices and slicer.reslices else found


class _Slicer:
    def __init__(self, unsliced: Contraction, options: Options, site: Site, limit: int) -> None:
        self._unsliced = unsliced
        self._evaluations, self._policy = unsliced.problem.evaluations, unsliced.problem.policy
        self._options, self._site, self._limit = options, site, limit
        self._cap, is_tight = rank_cap(unsliced.diagram, options, limit)
        self._costs = options.costs()._replace(rank_cap=float(self._cap), is_tight=is_tight)
        self.reslices = options.strategy == "auto" and self._policy.reslices
        self.seconds = options.search_seconds and (1 - SHARE_BEFORE_SLICING) * options.search_seconds
        self._end = time.monotonic() + (self.seconds or 0)

    def _fitting(self, diagram: Diagram, cuts: Cuts) -> Contraction | None:
        diagram = with_slices_in_order(diagram, cuts, self._options.costs())
        made = Contraction(self._unsliced.problem, diagram, cuts, self._unsliced)
        return made if made.engine(self._options, self._limit).fits() else None

    def first_fit(self, report: Callable[[float], None]) -> Contraction | None:
        """Search and slice in turn."""
        options, diagram, cuts, best_drop = self._options, self._unsliced.diagram, self._unsliced.cuts, 1
        most_needed = MOST_SLICE_BITS * (_DOUBT if options.memory else 1)
        for attempt in range(MOST_SLICE_BITS + 1):
            if attempt and diagram.leaves == diagram.open:
                break
            if attempt:
                before, (diagram, cuts) = self._excess(cuts), self._with_a_slice(diagram, cuts)
                best_drop = max(best_drop, before - self._excess(cuts))
                if self._excess(cuts) > most_needed * best_drop:
                    break
            if options.strategy == "auto":
                cuts = self._searched(diagram, cuts, self._costs, attempt)
            if found := self._fitting(diagram, cuts) or self._pressed(diagram, cuts, attempt):
                return found
            if attempt + cuts.width - self._cap > MOST_SLICE_BITS:
                break
            if is_under_cap(cuts, self._costs):  # The largest merge fits, but this tree keeps more alive.
                self._costs = self._costs._replace(rank_cap=max(self._cap - 1.0, 1.0), is_tight=False)
            report((attempt + 1) / (attempt + 2 + max(0, cuts.width - self._cap)))
        return None

    def _with_a_slice(self, diagram: Diagram, cuts: Cuts) -> Sliced:
        return min(
            map(Sliced._make, slice_candidates(diagram, cuts, self._costs)), key=lambda own: own.seconds(self._costs)
        )

    def _excess(self, cuts: Cuts) -> int:
        return int((cuts.ranks - self._cap).clip(0).sum())

    def _searched(self, diagram: Diagram, cuts: Cuts, costs: Costs, attempt: int) -> Cuts:
        """The cap gets about as long again as the first search had, shared among the slices that it may need."""
        options, rounds = self._options, max(0, self._unsliced.cuts.width - self._cap) + 2
        budget = options.search_time
        if budget is None:
            budget = min(0.4 * self._evaluations * self._unsliced.seconds(options), _LONGEST)
        share = budget / rounds / (1 if attempt < 2 * rounds else 8) / (2 if self.reslices else 1)
        if self.seconds:
            share = max(0.0, self._end - time.monotonic()) / (max(0, cuts.width - self._cap) + _SPARE_ROUNDS)
        effort = effort_of(options, self._site, 1 if self._policy.reslices else self._evaluations * 2**attempt)
        search = Search(diagram, {}, costs, effort._replace(seconds=share))
        search.offer(cuts.tree)
        self._policy.improve(search)
        return search.best

    def _pressed(self, diagram: Diagram, cuts: Cuts, attempt: int) -> Contraction | None:
        if not self.reslices or cuts.width > self._costs.rank_cap + 1 or is_under_cap(cuts, self._costs):
            return None
        pressed = Sliced(diagram, self._searched(diagram, cuts, self._costs._replace(steepness=PRESSING), attempt))
        is_worth_it = pressed.seconds(self._costs) < 2 * Sliced(diagram, cuts).seconds(self._options.costs())
        return self._fitting(*pressed) if is_worth_it else None

    def resliced(self, best: Contraction) -> Contraction:
        """Rounds of trials side by side, each from the best so far."""
        options, rng = self._options, np.random.default_rng(self._options.seed)
        left, each = options.search_time, trial_seconds(best.diagram.leaves)
        if left is None:
            predicted = best.seconds(options) * self._evaluations
            left = min(_RESLICING_SHARE * predicted, _LONGEST) if predicted < _OUT_OF_REACH else 0.0
        while best.diagram.slices and (self._end - (start := time.monotonic()) if self.seconds else left) > each:
            seeds = rng.integers(1 << 60, size=options.restarts).tolist()
            runs = [(Sliced(best.diagram, best.cuts), self._costs, seed) for seed in seeds]
            for trial in filter(None, self._site.run_all(options, resliced, runs)):
                if trial.seconds(options.costs()) < Sliced(best.diagram, best.cuts).seconds(options.costs()):
                    best = self._fitting(*trial) or best
            left, each = left - each, time.monotonic() - start if self.seconds else each
        return best
