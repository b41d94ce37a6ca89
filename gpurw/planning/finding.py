"""How a contraction is found."""

from functools import partial

from gpurw._progress import Progress
from gpurw.decomposition.cuts import MAX_RANK, Cuts, cuts_of
from gpurw.decomposition.search import Effort, Search, compile_kernels, greedy_tree
from gpurw.decomposition.sweeps import Couplings
from gpurw.decomposition.tree import Skeleton, Tree
from gpurw.diagram.diagram import Diagram
from gpurw.planning.contraction import MOST_SLICE_BITS, RESULT_BYTES, Contraction
from gpurw.planning.options import Options
from gpurw.planning.site import Site

_FEWEST_FOR_A_BATCH = 256
"""Fewer evaluations than this are as likely to be asked for one at a time."""
_LEAST_CONSTANT_SHARE = 1 / 64
SHARE_BEFORE_SLICING = 0.4
"""Of a search time, for a tree that must then be sliced."""
_TABLES_IN_PLACE = 1.6
"""Such a table, the half as large one that it comes from or shrinks to, and some room for the rest."""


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
            diagram, couplings, options.costs(), effort_of(options, site, evaluations, progress)._replace(steady=steady)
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
            search.improve(until=SHARE_BEFORE_SLICING * options.search_seconds)
            likely = site.with_backend(options, search.predicted())
            if _is_for_slicing(search.best, rank_cap(diagram, likely, site.memory_limit(likely))[0]):
                return Contraction(diagram, search.best, evaluations)
        search.improve()
    return Contraction(diagram, search.best, evaluations)


def rank_cap(diagram: Diagram, options: Options, limit: int) -> tuple[int, bool]:
    """The widest tree that may fit, and whether that counts on merging its largest tables in place."""
    entries = max(limit - (RESULT_BYTES << diagram.open), 0) // (options.itemsize * options.backend.table_copies)
    cap = (entries // 2).bit_length() - 1
    goes_in_place = options.fuses and options.itemsize << cap + 1 >= options.backend.in_place_from
    is_tight = goes_in_place and entries >= _TABLES_IN_PLACE * 2 ** (cap + 1)
    return cap + is_tight, is_tight


def _is_for_slicing(cuts: Cuts, cap: int) -> bool:
    return not cuts.is_positive and cap < cuts.width < min(MAX_RANK, cap + MOST_SLICE_BITS)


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


def effort_of(options: Options, site: Site, evaluations: float, progress: Progress | None = None) -> Effort:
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
