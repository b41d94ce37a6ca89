"""How a contraction is found, and fitted to a memory limit."""

import math
import time
from functools import partial

from gpurw._progress import Progress
from gpurw.decomposition.cuts import MAX_RANK, Cuts, cuts_of
from gpurw.decomposition.search import Effort, Search, compile_kernels, greedy_tree
from gpurw.decomposition.slicing import slice_once
from gpurw.decomposition.sweeps import Couplings
from gpurw.decomposition.tree import Skeleton, Tree
from gpurw.diagram.diagram import Diagram
from gpurw.planning.contraction import MOST_SLICE_BITS, RESULT_BYTES, Contraction
from gpurw.planning.options import Options
from gpurw.planning.site import Site

_FEWEST_FOR_A_BATCH = 256
"""Fewer evaluations than this are as likely to be asked for one at a time."""
_LEAST_CONSTANT_SHARE = 1 / 64
_SHARE_BEFORE_SLICING = 0.4
"""Of a search time, for a tree that must then be sliced."""
_SPARE_ROUNDS = 4
"""By the clock, what is left is shared among the ranks still to go and this many: a slice seldom gains a whole rank."""
_DOUBT = 4
"""Slicing stops where, at the rate of the best slice so far, it would need more than are allowed. Under a cap, whose
slices may be small enough to run, it must need this many times as many, since searching may yet make up for some."""


def find_contraction(
    diagram: Diagram, couplings: Couplings, options: Options, site: Site, evaluations: float = 1,
    start: Tree | None = None, *, start_is_good: bool = False, steady: bool = False,
) -> Contraction:  # fmt: skip
    """Search for a tree by the strategy in `options`. The tree of "rw-flow" comes as `start`."""
    if options.strategy != "auto":
        skeleton = Skeleton.of(diagram)
        tree = start if options.strategy == "rw-flow" and start is not None else greedy_tree(skeleton, options.strategy)
        return Contraction(diagram, cuts_of(skeleton, tree), evaluations)
    if options.search_seconds:
        compile_kernels()
    with Progress("searching", options.progress, options.search_seconds) as progress:
        search = Search(
            diagram, couplings, options.costs(), _effort(options, site, evaluations, progress)._replace(steady=steady)
        )
        if start is not None:
            search.offer(start)
        if not start_is_good:
            search.try_starts()
        if (likely := site.with_backend(options, search.predicted())).costs() != options.costs():
            # A better tree may yet bring the work within the CPU's reach.
            search.improve(until=likely.backend.pays_after_seconds / 4)
            search.use_costs(site.with_backend(options, search.predicted()).costs())
        _cost_as_a_batch(search, site.with_backend(options, search.predicted()))
        if options.search_seconds:
            search.improve(until=_SHARE_BEFORE_SLICING * options.search_seconds)
            likely = site.with_backend(options, search.predicted())
            if _is_for_slicing(search.best, _rank_cap(diagram, likely, site.memory_limit(likely))):
                return Contraction(diagram, search.best, evaluations)
        search.improve()
    return Contraction(diagram, search.best, evaluations)


def _rank_cap(diagram: Diagram, options: Options, limit: int) -> int:
    room = limit - (RESULT_BYTES << diagram.open)
    return (max(room, 0) // (2 * options.itemsize * options.backend.table_copies)).bit_length() - 1


def _is_for_slicing(cuts: Cuts, cap: int) -> bool:
    return not cuts.is_positive and cap < cuts.width < min(MAX_RANK, cap + MOST_SLICE_BITS)


def _excess(cuts: Cuts, cap: int) -> int:
    return int((cuts.ranks - cap).clip(0).sum())


def _cost_as_a_batch(search: Search, options: Options) -> None:
    """Go on with the costs of members side by side, if there are many and the tree is or soon becomes narrow enough."""
    lanes = options.backend.lanes
    if (
        lanes is None
        or options.first_search
        or search.effort.evaluations < max(_FEWEST_FOR_A_BATCH, lanes.fewest_members)
    ):
        return
    widest = lanes.widest_positive if search.best.is_positive else lanes.widest
    if widest < search.best.width <= 2 * widest:
        search.improve(until=search.budget() / 8)
    if search.best.width <= widest:
        # Constant tables are made once, but each member reads them, so they must stay about as small as the others.
        share = max(1 / search.effort.evaluations, _LEAST_CONSTANT_SHARE)
        search.use_costs(
            lanes.costs(options.precision)._replace(rank_cap=float(min(widest, MAX_RANK)), constant_share=share)
        )


def within_memory(
    contraction: Contraction, options: Options, site: Site, limit: int, *, steady: bool = False
) -> Contraction | None:
    """The contraction if it fits, else one that does, by searching under the cap and slicing. None if there is none."""
    if contraction.fits(options, limit):
        return contraction
    unsliced, evaluations = contraction.unsliced, contraction.evaluations
    cap, width = _rank_cap(unsliced.diagram, options, limit), unsliced.cuts.width
    if unsliced.cuts.is_positive:  # A slice would bring signs.
        return None
    if cap < max(1, unsliced.diagram.open) or width >= min(MAX_RANK, cap + MOST_SLICE_BITS):
        return None
    current, costs = unsliced, options.costs()._replace(rank_cap=float(cap))
    # The cap gets about as long again as the first search had, shared among the slices that it is likely to need.
    rounds = max(0, width - cap) + 2
    budget = options.search_time
    if budget is None:
        budget = min(0.4 * evaluations * unsliced.seconds(options), 60.0)
    seconds = options.search_seconds and (1 - _SHARE_BEFORE_SLICING) * options.search_seconds
    start, best_drop = time.monotonic(), 1
    most_needed = math.inf if options.first_search else MOST_SLICE_BITS * (_DOUBT if options.memory else 1)
    with Progress("slicing", options.progress, seconds) as progress:
        for attempt in range(MOST_SLICE_BITS + 1):
            diagram, cuts = current.diagram, current.cuts
            if attempt and diagram.leaves == diagram.open:
                break
            if attempt:
                diagram, cuts = slice_once(diagram, cuts, costs)
                best_drop = max(best_drop, _excess(current.cuts, cap) - _excess(cuts, cap))
                if _excess(cuts, cap) > most_needed * best_drop:
                    break
            if options.strategy == "auto":
                share = budget / rounds / (1 if attempt < 2 * rounds else 8)
                if seconds:
                    share = max(0.0, start + seconds - time.monotonic()) / (max(0, cuts.width - cap) + _SPARE_ROUNDS)
                search = Search(
                    diagram,
                    {},
                    costs,
                    _effort(options, site, evaluations * 2**attempt if steady else 1)._replace(
                        seconds=share, steady=steady
                    ),
                )
                search.offer(cuts.tree)
                search.improve()
                cuts = search.best
            current = Contraction(diagram, cuts, evaluations, unsliced)
            if current.fits(options, limit):
                return current
            if attempt + cuts.width - cap > MOST_SLICE_BITS:
                break
            if cuts.width <= costs.rank_cap:  # Two of the largest tables fit, but this tree keeps more alive.
                costs = costs._replace(rank_cap=max(cap - 1.0, 1.0))
            if not seconds:
                progress.move_to((attempt + 1) / (attempt + 2 + max(0, cuts.width - cap)))
    return None


def _effort(options: Options, site: Site, evaluations: float, progress: Progress | None = None) -> Effort:
    def report(spent: float, expected: float) -> None:
        if progress and not options.search_seconds:
            progress.move_to(spent / max(expected, spent))

    return Effort(
        options.seed,
        options.search_time,
        evaluations,
        options.restarts,
        partial(site.run_all, options),
        report,
        stops_early=options.search_time is None,
        rival_seconds=options.rival_seconds,
        by_clock=bool(options.search_seconds),
        at_once=options.thread_count if options.client is None else options.restarts,
        as_first_released=options.first_search,
    )
