"""The first release's search and slicing, frozen.

A checkpoint of format 1 holds no plan, only the partial sums of one. To resume it, that plan must be found again,
exactly. Nothing here may change, and nothing else should use it.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from gpurw.backends.engine import RESULT_BYTES
from gpurw.decomposition.cost import Costs, is_under_cap, seconds
from gpurw.decomposition.cuts import MAX_RANK, Cuts
from gpurw.decomposition.policies import Policy, doubling_rounds, every_start, halving_stages, press_every_other
from gpurw.decomposition.search import Moves, Search
from gpurw.decomposition.slicing import slice_once
from gpurw.decomposition.tree import Skeleton, carried_over
from gpurw.diagram.build import to_diagram
from gpurw.diagram.diagram import Diagram, with_outputs
from gpurw.planning.contraction import Contraction, Problem
from gpurw.planning.finding import by_heuristic, effort_of
from gpurw.planning.options import Options
from gpurw.planning.site import Site

_COSTS = {
    ("numpy", "double"): Costs(1.2, 1.2, 4.2, 0.125, 60.0, 3e4, 8.0),
    ("numpy", "single"): Costs(1.1, 0.7, 3.0, 0.062, 60.0, 3e4, 4.0),
    ("cupy", "double"): Costs(0.008, 0.006, 0.02, 0.00016, 20.0, 8e3, 0.0),
    ("cupy", "single"): Costs(0.005, 0.003, 0.01, 0.00016, 20.0, 8e3, 0.0),
    ("jax", "double"): Costs(8.0, 4.0, 25.0, 0.3, 1e4, 1e5, 8.0),
    ("jax", "single"): Costs(6.0, 3.0, 18.0, 0.15, 1e4, 1e5, 4.0),
}
_TABLE_COPIES = {"numpy": 1, "cupy": 1, "jax": 3}
_MOST_SLICE_BITS = 24


def _rounds(search: Search, moves: Moves, until: float) -> None:
    doubling_rounds(
        search, moves, until, lambda search, stages, until: halving_stages(search, stages, until, moves, [])
    )


_POLICY = Policy("the first release", every_start, Moves(press_every_other, are_recombined=False), _rounds, False)


@lru_cache(maxsize=1)
def replanned(problem: Problem, known: Contraction | None, options: Options, site: Site, limit: int) -> Contraction:
    """The plan that the first release made for `limit` bytes. `known` is today's, or the one in a plan file."""
    options = replace(options, by_clock=False)
    start = _searched(problem, known, options, site)
    options = site.with_backend(options, start.seconds(options) * problem.evaluations)
    return start if _fits(start, options, limit) else _sliced(start.unsliced, options, site, limit)


def _costs(options: Options) -> Costs:
    return _COSTS[options.backend.name, options.precision]


def _searched(problem: Problem, known: Contraction | None, options: Options, site: Site) -> Contraction:
    diagram, start = problem.diagram, problem.start
    if problem.made_from is None and known:
        return known
    if isinstance(problem.made_from, tuple):
        whole, opened = problem.made_from
        parent = _searched(whole.problem, whole, options, site).unsliced
        diagram = with_outputs(parent.diagram, {}, opened)
        start = carried_over(parent.cuts.tree, Skeleton.of(parent.diagram), Skeleton.of(diagram))
    elif diagram.tape:  # Free weights did not fold.
        diagram = to_diagram(problem.made_from, fold_free=False)
    problem = replace(problem, diagram=diagram, start=start)
    if options.strategy != "auto":
        return Contraction(problem, diagram, by_heuristic(problem, options.strategy))
    first = _COSTS.get((options.backend.name, options.precision), _COSTS["numpy", options.precision])  # "auto" too
    search = Search(diagram, problem.couplings, first, effort_of(options, site, problem.evaluations))
    if start is not None:
        search.offer(start)
    _POLICY.start(search)
    if _costs(site.with_backend(options, search.predicted())) != first:
        _POLICY.improve(search, 0.25)
        search.use_costs(_costs(site.with_backend(options, search.predicted())))
    _POLICY.improve(search)
    return Contraction(problem, diagram, search.best)


def _fits(contraction: Contraction, options: Options, limit: int) -> bool:
    cuts, programs, copies = contraction.cuts, contraction.programs, _TABLE_COPIES[options.backend.name]
    beside, ranks = programs.leaves.bytes_each + (RESULT_BYTES << contraction.diagram.open), np.array(cuts.node_ranks())
    largest = ranks[:, np.exp2(ranks - cuts.width).sum(axis=0).argmax()]
    least = options.itemsize * sum(1 << rank for rank in largest.tolist()) + beside
    if least > limit or 4 * len(cuts.tree) * least <= limit:
        return least <= limit
    costs, runs = _costs(options), contraction.problem.evaluations * contraction.slices
    if not options.backend.tracer:
        costs = costs._replace(launch=costs.launch / min(runs, 8) + 3e5 / runs)
    return programs.forward(costs).layout.peak_bytes(options.itemsize, 1) * copies + beside <= limit


def _sliced(unsliced: Contraction, options: Options, site: Site, limit: int) -> Contraction:
    diagram, cuts, evaluations = unsliced.diagram, unsliced.cuts, unsliced.problem.evaluations
    room = max(limit - (RESULT_BYTES << diagram.open), 0) // (options.itemsize * _TABLE_COPIES[options.backend.name])
    cap, costs = (room // 2).bit_length() - 1, _costs(options)
    whole_seconds = seconds(cuts, costs._replace(launch=costs.launch / min(evaluations, 8)))
    budget = min(0.4 * evaluations * whole_seconds, 60.0) if options.search_time is None else options.search_time
    rounds, costs = max(0, cuts.width - cap) + 2, costs._replace(rank_cap=float(cap))

    def searched(diagram: Diagram, cuts: Cuts, seconds: float) -> Cuts:
        search = Search(diagram, {}, costs, effort_of(options, site, 1)._replace(seconds=seconds))
        search.offer(cuts.tree)
        _POLICY.improve(search)
        return search.best

    is_possible = cap >= max(1, diagram.open) and cuts.width < min(MAX_RANK, cap + _MOST_SLICE_BITS)
    for attempt in range(_MOST_SLICE_BITS + 1 if is_possible else 0):
        if attempt and diagram.leaves == diagram.open:
            break
        if attempt:
            diagram, cuts = slice_once(diagram, cuts, costs)
        if options.strategy == "auto":
            cuts = searched(diagram, cuts, budget / rounds / (1 if attempt < 2 * rounds else 8))
        if _fits(made := Contraction(unsliced.problem, diagram, cuts, unsliced), options, limit):
            return made
        if is_under_cap(cuts, costs):
            costs = costs._replace(rank_cap=max(cap - 1.0, 1.0))
    raise unsliced.refusal(options, limit)
