"""The ways to search. Each is a value that names its starts, its moves and its rounds, which know when to stop."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

from gpurw.decomposition import greedy
from gpurw.decomposition.cost import Costs, allocation_seconds
from gpurw.decomposition.cuts import MAX_RANK
from gpurw.decomposition.dissection import can_dissect
from gpurw.decomposition.local_checks import local_checks_seconds
from gpurw.decomposition.search import (
    DEARER,
    LONGEST_SEARCH,
    MOST_LEAVES_FOR_GREEDY,
    MOST_SHARE,
    Moves,
    Rated,
    Search,
    cheapest,
    start_seconds,
    usable,
)
from gpurw.decomposition.tree import Tree, linear_tree

_SHORTEST_RUN, _SHORTEST_HEAT = 1e-5, 4e-4
"""Seconds for each leaf: of any annealing run, and of one whose result says much about its start."""
_FRESH_SHARE, _FRESH_TIME = 3, 1 / 6
"""One entrant in so many of a tournament is a fresh start, and making those may take this share of its time."""
_LEADERS_ROUND, _LEADERS_ROUNDS = 2.2e-4, 6
"""Seconds for each leaf of a round on the leader alone, and the fewest such rounds that a budget is split into."""
_LEAST_GAIN = 4
"""Over a round's nominal length. Large trees leave the cache, and a round then takes about that much longer."""
_SHORTEST_STEEP, _LONGEST_STEEP = 8e-5, 2e-4
"""Seconds for each leaf of a steep round. The shortest takes half as long as lowering does."""
_NEGLIGIBLE = 1 / 24
"""A plan that takes this share of such a round is not worth another."""
_FAST_FALL, _FAR_BEHIND, _CHECKS_EXCESS = 0.7, 8, 14
"""A descent ends after a round in which no tree that is near the best has fallen so far. Tried on cultivation,
where a dissection that started 9 wider than the best sweep annealed to as good a tree."""
_MOST_IN_VAIN = 5
"""Descents in a row. If one in three finds the best basin, the first and five more all miss it once in eleven times."""
_GREEDY_SHARE = 0.5
"""Of the predicted time. On a long memory the greedy start is 25 times as cheap as the sweep in time."""
_PRESSED_WIDTH, _PRESSURE = 20, 3
"""Past this width, a round on the leader also pays for each of the top few ranks. These were tried on cultivation."""


class Policy(NamedTuple):
    name: str
    starts: Callable[[Search, Moves], None]
    moves: Moves
    rounds: Callable[[Search, Moves, float], None]  # They end with the budget, or after so many seconds.
    reslices: bool  # whether the slices of a plan that fits are chosen again

    def start(self, search: Search) -> None:
        self.starts(search, self.moves)

    def improve(self, search: Search, until: float = math.inf) -> None:
        self.rounds(search, self.moves, until)


def _greedy_starts(
    search: Search, orders: list[Tree], penalty: float | None
) -> Iterator[tuple[float, Callable[[], Tree]]]:
    """The linear heuristic for each order, and the other one at `penalty` times its cost, if there is one."""
    skeleton, (_, linear, bottom_to_top) = search.skeleton, start_seconds(search.skeleton)
    for order in orders if skeleton.leaves <= MOST_LEAVES_FOR_GREEDY else ():
        yield linear, partial(greedy.greedy_linear, skeleton, order)
        if penalty is not None:
            yield bottom_to_top * penalty, partial(greedy.greedy_bottom_to_top, skeleton, order)


def every_start(search: Search, moves: Moves) -> None:
    """Offer each start whose own cost is small beside what it might save, the likeliest to help first."""

    def makers() -> Iterator[tuple[float, Callable[[], Tree]]]:
        yield from _greedy_starts(search, orders, 1)
        measuring = start_seconds(search.skeleton)[0]
        for order in search.spectral_orders() if search.budget() > 2 * measuring else ():
            yield measuring, partial(linear_tree, order)
            yield from _greedy_starts(search, [order], 3)

    orders, restarts = search.offer_sweeps(), search.effort.restarts
    shortest = 4 * _SHORTEST_RUN * search.skeleton.leaves
    if search.effort.seconds is None and search.budget() > 16 * shortest and (sweeps := search.usable_starts()):
        # A sweep's time falls severalfold in the first moves, and only what is left can pay for other starts.
        search.round((sweeps * restarts)[:restarts], shortest, moves)
        search.history.clear()
    search.offer_affordable(makers(), max(search.budget() / 4, 0.1 * min(search.predicted(), 5.0)), 0.2)


def _noisy_starts(search: Search, _: Moves) -> None:
    """Dissection is tried only where the linear starts have left enough to save."""

    def allowance() -> float:
        return max(search.budget() / 4, _GREEDY_SHARE * min(search.predicted(), 5.0))

    search.offer_affordable(_greedy_starts(search, search.offer_sweeps(), None), allowance(), math.inf)
    if can_dissect() and search.skeleton.leaves <= MOST_LEAVES_FOR_GREEDY:
        maker = local_checks_seconds(search.skeleton.leaves), search.dissected_by_checks
        search.offer_affordable([maker], allowance(), math.inf, _CHECKS_EXCESS)


def press_every_other(run: int, start: Rated, costs: Costs) -> Costs:
    """Where first touching the memory is much of the time, every other run looks for a narrower tree."""
    matters = allocation_seconds(start.cuts, costs) > start.seconds / 4 and start.cuts.width <= costs.rank_cap
    return costs._replace(rank_cap=start.cuts.width - 1.0) if run % 2 and matters else costs


def _steeply(run: int, start: Rated, costs: Costs) -> Costs:
    """Each rank counts twice over, however small the merge.

    By time alone all small merges cost about the same, so nothing would gather the faults that lie together. Yet only
    such groups can cross a wide cut, since one fault alone changes no rank.
    """
    return costs._replace(rank_cap=0.0, is_tight=False, steepness=1, multiplication=DEARER * costs.multiplication)


def _steeply_or_pressing(run: int, start: Rated, costs: Costs) -> Costs:
    if run % 2:
        return _steeply(run, start, costs)
    is_wide = start.cuts.width > _PRESSED_WIDTH
    return costs._replace(rank_cap=min(costs.rank_cap, float(start.cuts.width - _PRESSURE))) if is_wide else costs


def _time_left(search: Search, until: float) -> Iterator[float]:
    """Before each round, as long as one can be held."""
    while search.best.width < MAX_RANK and (left := search.left(until)) > _SHORTEST_RUN * search.skeleton.leaves / 2:
        yield left


def doubling_rounds(
    search: Search, moves: Moves, until: float, tournament: Callable[[Search, int, float], None]
) -> None:
    """Anneal the best tree in rounds of doubling length, then hold a tournament if much of the budget is left."""
    shortest, heat = _SHORTEST_RUN * search.skeleton.leaves, _SHORTEST_HEAT * search.skeleton.leaves
    restarts = search.effort.restarts
    for left in _time_left(search, until):
        if left > 6 * heat and (search.spent > heat or search.effort.seconds is not None):
            stages = next(stages for stages in range(1, 7) if stages == 6 or left / (stages + 1) / 2**stages < heat)
            tournament(search, stages, until)
            continue
        length = max(search.spent, min(left / 8, 4 * shortest), shortest)
        others = (search.usable_starts()[1:] + usable(search.found)) * restarts + search.starts * restarts
        entrants = (
            [search.leader(), *others][:restarts] if search.spent < 8 * shortest else [search.leader()] * restarts
        )
        search.round(entrants, left if left < 1.5 * length else length, moves)


def halving_stages(search: Search, stages: int, until: float, moves: Moves, fresh: list[Rated]) -> None:
    """Many short runs from all the starts, then the better half for twice as long, and so on.

    Runs from one start differ by a factor of several, and a short one tells which basin it is in.
    """
    pool, count = usable(search.found) + search.usable_starts(), search.effort.restarts << (stages - 1)
    entrants = (pool[: max(2, count * 2 // 3)] * count)[: count - len(fresh)] + fresh
    for stage in range(stages, 0, -1):
        if (left := search.left(until)) <= 0:
            return
        results = search.round(entrants, left / stage * search.effort.restarts / len(entrants), moves)
        kept = [min(pair, key=lambda rated: rated.score) for pair in zip(entrants, results, strict=True)]
        best = cheapest(kept + search.found if moves.are_recombined else kept, 1)  # It goes on twice.
        entrants = cheapest(kept + best, len(entrants) // 2)


def _tournaments(search: Search, moves: Moves, until: float) -> None:
    def tournament(search: Search, stages: int, until: float) -> None:
        allowance = search.left(until) * _FRESH_TIME
        search.count_multiplications_dearer()
        fresh = search.fresh_starts((search.effort.restarts << (stages - 1)) // _FRESH_SHARE, allowance)
        halving_stages(search, stages, until, moves._replace(are_varied=True), fresh)

    search.narrow(until)
    doubling_rounds(search, moves, until, tournament)


def _descend(search: Search, starts: list[Rated], until: float, end: float) -> None:
    """Anneal each start steeply, while its cost falls fast. That may pass the budget, until `end`."""
    leaves, restarts = search.skeleton.leaves, search.effort.restarts
    entrants, is_falling = (starts * restarts)[:restarts], True
    while entrants and is_falling:
        left, shortest = search.left(until), _SHORTEST_STEEP * leaves
        if search.spent + shortest < end and _NEGLIGIBLE * shortest < search.predicted():
            left = max(left, min(end - search.spent, search.predicted()), shortest)
        if left < _SHORTEST_RUN * leaves:
            return
        length = min(left, max(shortest, min(_LONGEST_STEEP * leaves, left / _LEADERS_ROUNDS)))
        before, entrants = entrants, search.round(entrants, length, _STEEP)
        least = min(rated.seconds for rated in entrants)
        may_lead = (pair for pair in zip(before, entrants, strict=True) if pair[1].seconds < _FAR_BEHIND * least)
        is_falling = any(new.seconds < _FAST_FALL * old.seconds for old, new in may_lead)


def _descents(search: Search, until: float) -> None:
    """The default budget shrinks with the cost, and knows nothing of how fast that still falls, or of other basins.

    So a descent may last as long as the second start would have allowed. And since about one in three finds the best
    basin of a large cultivation circuit, new ones begin while the search has taken less time than the plan would, until
    several in a row have gained little. An error model has one: its shots share so much that they take far less time
    than is predicted.
    """
    effort = search.effort
    second = min(max(rated.seconds for rated in cheapest(search.starts, 2)), effort.rival_seconds)
    end = min(MOST_SHARE * second, LONGEST_SEARCH, until) if effort.seconds is None else 0.0
    starts, in_vain = search.usable_starts() or usable(search.found), 0
    while in_vain < _MOST_IN_VAIN:
        began, before = search.spent, search.predicted()
        _descend(search, starts, until, end)
        starts, in_vain = starts[:1], 0 if search.predicted() < _FAST_FALL * before else in_vain + 1
        last = min(search.predicted(), end / 2) if effort.seconds is None else min(effort.seconds, until) / 2
        if len(search.starts) < 2 or search.best.is_positive or not began < search.spent < last:
            return


def _leaders_rounds(search: Search, moves: Moves, until: float) -> None:
    """Once the cost has ceased to fall fast: rounds on the best tree, until two have gained less than one takes."""
    leaves = search.skeleton.leaves
    search.narrow(until)
    if not search.history:
        _descents(search, until)
    for left in _time_left(search, until):
        length = max(min(_LEADERS_ROUND * leaves, search.budget() / _LEADERS_ROUNDS), _SHORTEST_RUN * leaves)
        search.round([search.leader()] * search.effort.restarts, min(length, left), moves)
        gain = search.history[-2] - search.predicted() if len(search.history) >= 2 else math.inf
        if search.effort.stops_early and gain < _LEAST_GAIN * length:
            return


TOURNAMENTS = Policy("tournaments", every_start, Moves(press_every_other), _tournaments, reslices=True)
"""For unitary circuits, where no start is known to be the best."""
_STEEP = Moves(_steeply, are_recombined=False, betas=(6.0, 6.0))
ONE_LEADER = Policy("one leader", _noisy_starts, Moves(_steeply_or_pressing), _leaders_rounds, reslices=False)
"""For noisy circuits and error models, which have thousands of leaves and few good starts."""
