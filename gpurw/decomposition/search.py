"""Choose a tree: the best of the starts, annealed for as long as that pays."""

import functools
import math
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpurw.decomposition import greedy, sweeps
from gpurw.decomposition.anneal import BETAS, anneal
from gpurw.decomposition.bisection import bisected, bisection_seconds, compile_bisection
from gpurw.decomposition.cost import Costs, allocation_seconds, counted_times, seconds
from gpurw.decomposition.cuts import MAX_RANK, Cuts, cuts_of, measure
from gpurw.decomposition.dissection import can_dissect, dissected
from gpurw.decomposition.recombine import recombined
from gpurw.decomposition.tree import Skeleton, Tree, linear_tree
from gpurw.decomposition.wide import anneal_wide, least_wide_seconds
from gpurw.diagram.diagram import Diagram

STRATEGIES = ("auto", "rw-flow", "rw-greedy-linear", "rw-greedy-b2t")

_LEAST_SHARE, _MOST_SHARE = 0.06, 0.4
"""The search takes between these shares of the best plan's predicted time: the more, the more it has lately saved."""
_LONGEST_SEARCH = 60.0
_OUT_OF_REACH, _SEARCH_OUT_OF_REACH = 1e8, 3.0
"""A plan that would run for years is only being looked at, and gets a few seconds."""
_MOST_LEAVES_FOR_GREEDY = 16384
_SHORTEST_RUN, _SHORTEST_HEAT = 1e-5, 4e-4
"""Seconds for each leaf: of any annealing run, and of one whose result says much about its start."""
_FIRST_BETAS = 2.5, 8.0
_STEADY_ROUND, _STEADY_ROUNDS = 2.2e-4, 6
"""Seconds for each leaf of a steady round, and the fewest rounds that a budget is split into."""
_LEAST_GAIN = 4
"""Over a round's nominal length. Large trees leave the cache, and a round then takes about that much longer."""
_GREEDY_SHARE = 0.5
"""Of the predicted time. On a long memory the greedy start is 25 times as cheap as the sweep in time."""
_PRESSED_WIDTH, _PRESSURE = 20, 3
"""Past this width, a steady round also pays for each of the top few ranks. These were tried on cultivation."""
_FRESH_SHARE, _FRESH_EXCESS = 3, 14
"""One entrant in so many of a tournament is a fresh start, if at most this much wider than the best tree. On grids,
starts that were 14 wider annealed to as good a tree as any, and on multipliers to one that was four times as cheap."""

_FRESH_TIME = 1 / 6
"""Of a tournament, for making its fresh starts."""
_THRIFT, _PLAIN_RUNS, _MOST_SLOWER = 6.0, 4, 1.1
"""A tournament counts a multiplication this many times, which gives the annealer a slope where frame changes alone
would tie. On eight circuits, 3 and 6 both gave plans that ran 7% faster. One run in four still goes by time alone, and
the quickest tree wins if it leads by more than the model's error."""


class Effort(NamedTuple):
    """How hard to search. Unless it is `by_clock`, times are counts of operations, so the plan is always the same."""

    seed: int = 0
    seconds: float | None = None  # None: as long as pays
    evaluations: float = 1
    restarts: int = 2  # annealing runs side by side in each round
    run_all: Callable[[Callable[..., Any], list[tuple[Any, ...]]], Iterable[Any]] | None = None
    report: Callable[[float, float], None] | None = None  # told the seconds spent and those expected
    steady: bool = False  # whether the best tree alone goes on, as suits thousands of leaves with one good start
    stops_early: bool = True  # whether steady rounds end once two of them have gained less than one takes
    rival_seconds: float = math.inf  # what the work would take with no tree
    by_clock: bool = False
    at_once: int = 1  # how many runs `run_all` makes at a time
    as_first_released: bool = False  # with none of the fresh starts, leaps, tempering and recombining


def greedy_tree(skeleton: Skeleton, strategy: str) -> Tree:
    heuristic = greedy.greedy_linear if strategy == "rw-greedy-linear" else greedy.greedy_bottom_to_top
    return heuristic(skeleton, np.argsort(skeleton.labels))


def _restart(skeleton: Skeleton, cuts: Cuts, *arguments: Any) -> Cuts:
    return cuts_of(skeleton, anneal(cuts, *arguments))


@functools.cache
def compile_kernels() -> None:
    """So that a first run does not spend its seconds on that."""
    triangle = np.array([0, 2, 4, 6]), np.array([1, 2, 0, 2, 0, 1])
    skeleton, costs = (
        Skeleton(3, 0, *triangle, np.arange(3), np.arange(0), np.arange(3)),
        Costs(1.0, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0),
    )
    for strategy in STRATEGIES[-2:]:
        cuts = cuts_of(skeleton, greedy_tree(skeleton, strategy))
    compile_bisection()
    anneal_wide(skeleton, cuts, 0.0, 0)
    recombined([anneal(cuts, costs, 0.0, BETAS, 0)], [counted_times(cuts, costs)])


class _Rated(NamedTuple):
    seconds: float
    cuts: Cuts
    score: float  # the seconds, or in a tournament those with dearer multiplications


def _cheapest(trees: list[_Rated], count: int) -> list[_Rated]:
    return sorted(trees, key=lambda rated: rated.score)[:count]


def _usable(trees: list[_Rated]) -> list[_Rated]:
    return [rated for rated in trees if rated.cuts.width < MAX_RANK]


class Search:
    """The trees found so far for one diagram."""

    def __init__(self, diagram: Diagram, couplings: sweeps.Couplings, costs: Costs, effort: Effort) -> None:
        self.skeleton = Skeleton.of(diagram)
        self.costs, self.effort = costs, effort
        self._counted, self._began = 0.0, time.monotonic()
        self._places = np.resize(np.append(diagram.places[: diagram.leaves], 0), self.skeleton.leaves)
        self._couplings = couplings
        self._rng = np.random.default_rng(effort.seed)
        self._starts: list[_Rated] = []
        self._found: list[_Rated] = []
        self._quickest: list[_Rated] = []  # of all that tournaments have seen
        self._thrift = 1.0
        self._history: list[float] = []  # the predicted time before each round

    @property
    def spent(self) -> float:
        return time.monotonic() - self._began if self.effort.by_clock else self._counted

    def _rated(self, cuts: Cuts) -> _Rated:
        def total(costs: Costs) -> float:
            return seconds(cuts, costs) * self.effort.evaluations + allocation_seconds(cuts, costs)

        own = total(self.costs)
        return _Rated(own, cuts, own if self._thrift == 1 else total(self._scoring_costs()))

    def _scoring_costs(self) -> Costs:
        return self.costs._replace(multiplication=self._thrift * self.costs.multiplication)

    def use_costs(self, costs: Costs) -> None:
        self.costs, self._history, self._thrift = costs, [], 1.0
        self._found, self._quickest = self._found + self._quickest, []
        self._rate_again()

    def _rate_again(self) -> None:
        self._starts, self._found = ([self._rated(old.cuts) for old in trees] for trees in (self._starts, self._found))

    def _chosen(self) -> _Rated:
        (leader,) = _cheapest(self._found + self._starts, 1)
        return next((other for other in self._quickest if _MOST_SLOWER * other.seconds < leader.seconds), leader)

    @property
    def best(self) -> Cuts:
        return self._chosen().cuts

    def predicted(self) -> float:
        """The seconds that all evaluations take with the best tree."""
        return self._chosen().seconds

    def offer(self, tree: Tree, widest: int = 1 << 30) -> None:
        """Take `tree` as a start, unless it is wider than `widest`, or far wider than one that we have."""
        if cuts := measure(self.skeleton, tree, min([widest, *(start.cuts.width + 8 for start in self._starts)])):
            self._starts.append(self._rated(cuts))

    def budget(self) -> float:
        if self.effort.seconds is not None:
            return self.effort.seconds
        # What each merge costs regardless of its size is not the search's to save.
        predicted = self.predicted()
        avoidable = predicted - 2e-9 * self.costs.step * self.skeleton.leaves * self.effort.evaluations
        avoidable = min(avoidable, self.effort.rival_seconds)
        if avoidable > _OUT_OF_REACH:
            return _SEARCH_OUT_OF_REACH
        saved = self._history[-3] - predicted if len(self._history) >= 3 else math.inf
        return min(max(saved, _LEAST_SHARE * avoidable), _MOST_SHARE * avoidable, _LONGEST_SEARCH)

    def try_starts(self) -> None:
        """Offer each start whose own cost is small beside what it might save."""
        orders = [np.argsort(self.skeleton.labels)]
        if self._couplings:
            qubits = sweeps.breadth_first(self._couplings)
            orders.insert(0, sweeps.across_qubits(self._places, self.skeleton.labels, qubits))
        # One of the two sweeps may be far wider than the other, and measuring takes the cube of the width.
        widest, known = 28, len(self._starts)
        while len(self._starts) == known and (not known or widest == 28):
            for order in orders:
                self.offer(linear_tree(order), widest)
            widest *= 2
        shortest = 4 * _SHORTEST_RUN * self.skeleton.leaves
        if self.effort.steady:
            self._offer_starts(orders, max(self.budget() / 4, _GREEDY_SHARE * min(self.predicted(), 5.0)), math.inf)
            return
        if self.effort.seconds is None and self.budget() > 16 * shortest and (usable := self._usable_starts()):
            # A sweep's time falls severalfold in the first moves, and only what is left can pay for other starts.
            self._round((usable * self.effort.restarts)[: self.effort.restarts], shortest)
            self._history.clear()
        self._offer_starts(orders, max(self.budget() / 4, 0.1 * min(self.predicted(), 5.0)), 0.2)

    def _offer_starts(self, orders: list[Tree], allowance: float, share: float) -> None:
        """All may take `allowance` seconds, and each the budget or a `share` of the predicted time."""
        end = self.spent + allowance
        for cost, make in self._start_makers(orders):
            if self.spent + cost > end:
                continue
            if cost < min(allowance, max(self.budget(), share * self.predicted())):
                self.offer(make())
                allowance -= cost

    def _start_makers(self, orders: list[Tree]) -> Iterator[tuple[float, Callable[[], Tree]]]:
        """Further starts, the likeliest to help first, each with the seconds that it takes."""
        if self.budget() <= 0 and self.effort.seconds is None:
            return
        skeleton, leaves, plain = self.skeleton, self.skeleton.leaves, orders[::-1]
        measuring, linear, bottom_to_top = _start_seconds(skeleton)

        def greedy_ones(order: Tree, penalty: float) -> Iterator[tuple[float, Callable[[], Tree]]]:
            if leaves <= _MOST_LEAVES_FOR_GREEDY:
                yield linear, lambda: greedy.greedy_linear(skeleton, order)
            if leaves <= _MOST_LEAVES_FOR_GREEDY and not self.effort.steady:
                yield bottom_to_top * penalty, lambda: greedy.greedy_bottom_to_top(skeleton, order)

        for order in plain:
            yield from greedy_ones(order, 1)
        if self.budget() > 2 * measuring and not self.effort.steady:
            for qubits in sweeps.spectral(self._couplings, self._rng, 1 if self.budget() < 0.02 else 6):
                order = sweeps.across_qubits(self._places, skeleton.labels, qubits)
                yield measuring, functools.partial(linear_tree, order)
                yield from greedy_ones(order, 3)

    def improve(self, until: float = math.inf) -> None:
        """Anneal the best tree in rounds of doubling length, then hold a tournament if much of the budget is left."""
        shortest, restarts = _SHORTEST_RUN * self.skeleton.leaves, self.effort.restarts
        heat = _SHORTEST_HEAT * self.skeleton.leaves
        self._narrow(until)
        while self.best.width < MAX_RANK and (left := min(self.budget(), until) - self.spent) > shortest / 2:
            if self.effort.steady:
                length = max(min(_STEADY_ROUND * self.skeleton.leaves, self.budget() / _STEADY_ROUNDS), shortest)
                self._round(_cheapest(self._found + self._starts, 1) * restarts, min(length, left))
                gain = self._history[-2] - self.predicted() if len(self._history) >= 2 else math.inf
                if self.effort.stops_early and gain < _LEAST_GAIN * length:
                    return
                continue
            if left > 6 * heat and (self.spent > heat or self.effort.seconds is not None):
                self._tournament(left, heat, until)
                continue
            length = max(self.spent, min(left / 8, 4 * shortest), shortest)
            others = self._usable_starts()[1:] + _usable(self._found)
            entrants = (_cheapest(self._found + self._starts, 1) + others * restarts + self._starts * restarts)[
                :restarts
            ]
            self._round(
                entrants if self.spent < 8 * shortest else entrants[:1] * restarts,
                left if left < 1.5 * length else length,
            )

    def _usable_starts(self) -> list[_Rated]:
        return _usable(_cheapest(self._starts, len(self._starts)))

    def _tournament(self, left: float, heat: float, until: float) -> None:
        """Many short runs from all the starts, then the better half for twice as long, and so on.

        Runs from one start differ by a factor of several, and a short one tells which basin it is in.
        """
        if self._thrift == 1 and not self.effort.as_first_released and self.costs.constant_share == 1:
            self._quickest, self._thrift = [self._chosen()], _THRIFT
            self._rate_again()
        stages = 1
        while stages < 6 and left / (stages + 1) / 2**stages >= heat:
            stages += 1
        pool, count = _usable(self._found) + self._usable_starts(), self.effort.restarts << (stages - 1)
        fresh = [] if self.effort.as_first_released else self._fresh_starts(count // _FRESH_SHARE, left * _FRESH_TIME)
        entrants = (pool[: max(2, count * 2 // 3)] * count)[: count - len(fresh)] + fresh
        for stage in range(stages, 0, -1):
            left = min(self.budget(), until) - self.spent
            if left <= 0:
                return
            length = left / stage * self.effort.restarts / len(entrants)
            results = self._round(entrants, length, is_varied=not self.effort.as_first_released)
            kept = [min(pair, key=lambda rated: rated.score) for pair in zip(entrants, results, strict=True)]
            # The best goes on twice.
            entrants = _cheapest(
                kept + _cheapest(kept + self._found * (not self.effort.as_first_released), 1), len(entrants) // 2
            )

    def _fresh_starts(self, count: int, allowance: float, widest: int = MAX_RANK - 1) -> list[_Rated]:
        """From bisections, dissections and greedy joins in a random order. A kind that is twice too wide is dropped."""
        skeleton, rng, (measuring, _, joining) = self.skeleton, self._rng, _start_seconds(self.skeleton)
        kinds = 2 * [
            (bisection_seconds(skeleton.leaves), self._bisected),
            (8 * measuring if can_dissect() else math.inf, lambda: dissected(skeleton, rng)),
            (joining, lambda: greedy.greedy_bottom_to_top(skeleton, rng.permutation(skeleton.leaves))),
        ]
        found, end = list[_Rated](), self.spent + allowance
        while kinds and len(found) < count:
            cost, make = kinds.pop(0)
            if self.spent + cost < end:
                self._counted += cost
                if cuts := measure(skeleton, make(), min(self.best.width + _FRESH_EXCESS, widest)):
                    found.append(self._rated(cuts))
                    kinds.append((cost, make))
        return found

    def _narrow(self, until: float) -> None:
        """The quick rotations need a row in one word. Until then, fresh starts and slow rotations take turns."""
        end, length = min(self.budget(), until), 0.0
        while self.best.width >= MAX_RANK and not self.effort.as_first_released:
            fresh = self._fresh_starts(3, (end - self.spent) / 3, self.best.width)
            self._found = _cheapest(self._found + fresh, 2)
            best, least = self.best, least_wide_seconds(self.best)
            # A slow run is counted, not timed, so half of what is left stays in hand for a slower machine.
            length = min(2 * max(length, least), (end - self.spent) / 2)
            if best.width >= MAX_RANK and length >= least and self.skeleton.leaves <= _MOST_LEAVES_FOR_GREEDY:
                tree, taken = anneal_wide(self.skeleton, best, length, int(self._rng.integers(1 << 60)))
                self._counted += taken
                self._found = _cheapest([*self._found, self._rated(cuts_of(self.skeleton, tree))], 2)
            elif not fresh:
                return

    def _bisected(self) -> Tree:
        known = self._found + self._starts
        return bisected(self.skeleton, known[self._rng.integers(len(known))].cuts.leaf_order(), self._rng)

    def _recombined(self, trees: list[_Rated]) -> list[_Rated]:
        if self.effort.as_first_released:
            return []
        times = [counted_times(rated.cuts, self._scoring_costs()) for rated in trees]
        mixed = self._rated(cuts_of(self.skeleton, recombined([rated.cuts.tree for rated in trees], times)))
        return [mixed] if mixed.score < (1 - 1e-9) * min(rated.score for rated in trees) else []

    def _round(self, entrants: list[_Rated], length: float, *, is_varied: bool = False) -> list[_Rated]:
        """Each run is of `length` where `restarts` of them go at a time."""
        runs, effort, whole = [], self.effort, length * len(entrants) / self.effort.restarts
        is_long = length > 2e-3  # Handing over shorter runs, or recombining them, takes longer than they do.
        run_all = effort.run_all if is_long else None
        if effort.by_clock:
            length = whole / math.ceil(len(entrants) / (effort.at_once if run_all else 1))
        for i, (total, cuts, _) in enumerate(entrants):
            costs = self._scoring_costs() if (i + 1) % _PLAIN_RUNS else self.costs
            # A rotation sees no peak memory. Where that matters, every other run presses for a narrower tree.
            if self.effort.steady and cuts.width > _PRESSED_WIDTH:
                costs = costs._replace(rank_cap=min(costs.rank_cap, float(cuts.width - _PRESSURE)))
            elif i % 2 and allocation_seconds(cuts, costs) > total / 4 and cuts.width <= costs.rank_cap:
                costs = costs._replace(rank_cap=cuts.width - 1.0)
            seed = int(self._rng.integers(1 << 60))
            betas, leaps = _manner(seed) if is_varied else (BETAS, False)
            runs.append((self.skeleton, cuts, costs, length, betas, seed, effort.by_clock, leaps))
        results = [self._rated(cuts) for cuts in (run_all or _one_by_one)(_restart, runs)]
        self._history.append(self.predicted())
        mixed = self._recombined(self._found + results) if is_long else []
        self._found = _cheapest(self._found + results + mixed, 2)
        if self._quickest:
            self._quickest = [min(self._quickest + results + mixed, key=lambda rated: rated.seconds)]
        self._counted += whole
        if self.effort.report:
            self.effort.report(self.spent, self.budget())
        return results


def _manner(seed: int) -> tuple[tuple[float, float], bool]:
    """A run's temperatures, and whether it leaps. What suits grids is bad for long chains, so a tournament has all."""
    rng = np.random.default_rng(seed)
    return (math.exp(rng.uniform(*np.log(_FIRST_BETAS))), BETAS[1]), bool(rng.integers(2))


def _start_seconds(skeleton: Skeleton) -> tuple[float, float, float]:
    """Of measuring a tree, and with that of the two greedy starts."""
    leaves, ends = skeleton.leaves, len(skeleton.neighbours)
    measuring = 2e-4 + 2e-6 * leaves + 1e-7 * ends
    return measuring, measuring + 2e-9 * leaves**2, measuring + 2e-8 * leaves**2 + 6e-13 * leaves * ends**2


def _one_by_one(function: Callable[..., Any], runs: Sequence[tuple[Any, ...]]) -> list[Any]:
    return [function(*run) for run in runs]
