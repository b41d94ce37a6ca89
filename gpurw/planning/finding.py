"""How a contraction is found."""

import logging
import math
from functools import partial

from gpurw._progress import Progress
from gpurw.backends.engine import RESULT_BYTES
from gpurw.decomposition.cuts import MAX_RANK, Cuts, cuts_of
from gpurw.decomposition.policies import Policy
from gpurw.decomposition.rooting import centred
from gpurw.decomposition.search import Effort, Search, compile_kernels, greedy_tree
from gpurw.decomposition.tree import Skeleton
from gpurw.diagram.diagram import Diagram
from gpurw.planning.contraction import MOST_SLICE_BITS, Contraction, Problem
from gpurw.planning.options import Options
from gpurw.planning.site import Site

_log = logging.getLogger(__name__)
_FEWEST_FOR_A_BATCH = 256
"""Fewer evaluations than this are as likely to be asked for one at a time."""
_LEAST_CONSTANT_SHARE = 1 / 64
SHARE_BEFORE_SLICING = 0.4
"""Of a search time, for a tree that must then be sliced."""


def find_contraction(problem: Problem, options: Options, site: Site, rival_seconds: float = math.inf) -> Contraction:
    """By the strategy in `options`. A search saves nothing beyond the `rival_seconds` of another way to the result."""
    if options.strategy == "auto":
        cuts = _searched(problem, options, site, rival_seconds)
    else:
        cuts = by_heuristic(problem, options.strategy)
    if cuts.is_positive:  # Its shots share tables, which they can do from both ends.
        cuts = centred(Skeleton.of(problem.diagram), cuts, options.costs())
    if _log.isEnabledFor(logging.INFO):
        _log.info(
            "tree for %d vertices by %s: width %d, 2^%.1f multiplications, for %g evaluations", problem.diagram.leaves,
            problem.policy.name if options.strategy == "auto" else options.strategy, cuts.width,
            cuts.log2_multiplications(), problem.evaluations,
        )  # fmt: skip
    return Contraction(problem, problem.diagram, cuts)


def by_heuristic(problem: Problem, strategy: str) -> Cuts:
    """One of the paper's. The tree of "rw-flow" is the problem's start."""
    skeleton, has_flow = Skeleton.of(problem.diagram), strategy == "rw-flow" and problem.start is not None
    return cuts_of(skeleton, problem.start if has_flow else greedy_tree(skeleton, strategy))  # type: ignore[arg-type]


def _searched(problem: Problem, options: Options, site: Site, rival_seconds: float) -> Cuts:
    def likely() -> Options:
        return site.with_backend(options, search.predicted())

    if options.search_seconds:
        compile_kernels()
    with Progress("searching", options.progress, options.search_seconds) as progress:
        effort = effort_of(options, site, problem.evaluations, progress)._replace(rival_seconds=rival_seconds)
        policy, search = problem.policy, Search(problem.diagram, problem.couplings, options.costs(), effort)
        if problem.start is not None:
            search.offer(problem.start)
        policy.start(search)
        backend, start_up = next(options.backend.candidates(search.predicted(), options.device, site))
        if backend.costs(options.precision) != options.costs():
            policy.improve(search, start_up / 4)  # A better tree may yet bring the work within the CPU's reach.
            search.use_costs(likely().costs())
        _cost_as_a_batch(search, policy, likely())
        if options.search_seconds:
            policy.improve(search, SHARE_BEFORE_SLICING * options.search_seconds)
            cap = rank_cap(problem.diagram, likely(), site.memory_limit(likely()))[0]
            if cap < search.best.width < min(MAX_RANK, cap + MOST_SLICE_BITS):  # The rest of the time is for slicing.
                return search.best
        policy.improve(search)
    return search.best


def rank_cap(diagram: Diagram, options: Options, limit: int) -> tuple[int, bool]:
    """The widest tree that may fit, and whether that counts on merging its largest tables in place."""
    return options.backend.rank_cap(options.precision, max(limit - (RESULT_BYTES << diagram.open), 0))


def _cost_as_a_batch(search: Search, policy: Policy, options: Options) -> None:
    """Go on with the costs of members side by side, if there are many and the tree is or soon becomes narrow enough."""
    evaluations = search.effort.evaluations
    costs = options.backend.batch_costs(options.precision, evaluations, is_positive=search.best.is_positive)
    if costs is None or evaluations < _FEWEST_FOR_A_BATCH:
        return
    if costs.rank_cap < search.best.width <= 2 * costs.rank_cap:
        policy.improve(search, search.budget() / 8)
    if search.best.width <= costs.rank_cap:
        # Constant tables are made once, but each member reads them, so they must stay about as small as the others.
        share = max(1 / evaluations, _LEAST_CONSTANT_SHARE)
        search.use_costs(costs._replace(rank_cap=min(costs.rank_cap, float(MAX_RANK)), constant_share=share))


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
        by_clock=bool(options.search_seconds),
        at_once=options.thread_count if options.client is None else options.restarts,
    )
