"""The trees found so far for one diagram, and the steps from which `policies` make a search."""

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
from gpurw.decomposition.local_checks import dissected_by_checks, local_checks
from gpurw.decomposition.recombine import recombined
from gpurw.decomposition.tree import Skeleton, Tree, linear_tree
from gpurw.decomposition.wide import anneal_wide, least_wide_seconds
from gpurw.diagram.diagram import Diagram

STRATEGIES = ("auto", "rw-flow", "rw-greedy-linear", "rw-greedy-b2t")

_LEAST_SHARE, MOST_SHARE = 0.06, 0.4
"""The search takes between these shares of the best plan's predicted time: the more, the more it has lately saved."""
LONGEST_SEARCH = 60.0
_OUT_OF_REACH, _SEARCH_OUT_OF_REACH = 1e8, 3.0
"""A plan that would run for years is only being looked at, and gets a few seconds."""
MOST_LEAVES_FOR_GREEDY = 16384
_FIRST_BETAS = 2.5, 8.0
_FRESH_EXCESS = 14
"""A fresh start may be this much wider than the best tree. On grids, starts that were 14 wider annealed to as good a
tree as any, and on multipliers to one that was four times as cheap."""
DEARER, _PLAIN_RUNS, _MOST_SLOWER = 6.0, 4, 1.1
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
    stops_early: bool = True  # whether a policy may end before its time, once it gains too little
    rival_seconds: float = math.inf  # what the work would take with no tree
    by_clock: bool = False
    at_once: int = 1  # how many runs `run_all` makes at a time


class Rated(NamedTuple):
    """A tree with the predicted time of all evaluations."""

    seconds: float
    cuts: Cuts
    score: float  # the seconds, or in a tournament those with dearer multiplications


class Moves(NamedTuple):
    """What the annealing runs of a round may do."""

    pressure: Callable[[int, Rated, Costs], Costs]
    """From a run's number, start and costs, its costs with a cap on ranks, since a rotation sees no peak memory."""
    are_varied: bool = False  # whether runs differ in temperature, and in whether subtrees leap
    are_recombined: bool = True  # whether the best merges of all runs are then put together
    betas: tuple[float, float] = BETAS  # unless they are varied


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
    local_checks(skeleton)
    anneal_wide(skeleton, cuts, 0.0, 0)
    recombined([anneal(cuts, costs, 0.0, BETAS, 0)], [counted_times(cuts, costs)])


def cheapest(trees: list[Rated], count: int) -> list[Rated]:
    return sorted(trees, key=lambda rated: rated.score)[:count]


def usable(trees: list[Rated]) -> list[Rated]:
    """Those that are narrow enough for the quick rotations."""
    return [rated for rated in trees if rated.cuts.width < MAX_RANK]


class Search:
    def __init__(self, diagram: Diagram, couplings: sweeps.Couplings, costs: Costs, effort: Effort) -> None:
        self.skeleton = Skeleton.of(diagram)
        self.costs, self.effort = costs, effort
        self.starts: list[Rated] = []
        self.found: list[Rated] = []  # the two best trees that rounds have made
        self.history: list[float] = []  # the predicted time before each round
        self._counted, self._began = 0.0, time.monotonic()
        self._places = np.resize(np.append(diagram.places[: diagram.leaves], 0), self.skeleton.leaves)
        self._couplings = couplings
        self._rng = np.random.default_rng(effort.seed)
        self._quickest: list[Rated] = []  # the best by time alone, once scores differ from times

    @property
    def spent(self) -> float:
        return time.monotonic() - self._began if self.effort.by_clock else self._counted

    def _rated(self, cuts: Cuts) -> Rated:
        def total(costs: Costs) -> float:
            return seconds(cuts, costs) * self.effort.evaluations + allocation_seconds(cuts, costs)

        own = total(self.costs)
        return Rated(own, cuts, total(self._scoring_costs()) if self._quickest else own)

    def _scoring_costs(self) -> Costs:
        return self.costs._replace(multiplication=(DEARER if self._quickest else 1.0) * self.costs.multiplication)

    def use_costs(self, costs: Costs) -> None:
        self.costs, self.history = costs, []
        self.found, self._quickest = self.found + self._quickest, []
        self._rate_again()

    def count_multiplications_dearer(self) -> None:
        if not self._quickest and self.costs.constant_share == 1:
            self._quickest = [self._chosen()]
            self._rate_again()

    def _rate_again(self) -> None:
        self.starts, self.found = ([self._rated(old.cuts) for old in trees] for trees in (self.starts, self.found))

    def leader(self) -> Rated:
        """The tree with the best score."""
        return cheapest(self.found + self.starts, 1)[0]

    def _chosen(self) -> Rated:
        leader = self.leader()
        return next((other for other in self._quickest if _MOST_SLOWER * other.seconds < leader.seconds), leader)

    @property
    def best(self) -> Cuts:
        return self._chosen().cuts

    def predicted(self) -> float:
        """The seconds that all evaluations take with the best tree."""
        return self._chosen().seconds

    def usable_starts(self) -> list[Rated]:
        return usable(cheapest(self.starts, len(self.starts)))

    def budget(self) -> float:
        """The seconds that the whole search may take, as things now stand."""
        if self.effort.seconds is not None:
            return self.effort.seconds
        # What each merge costs regardless of its size is not the search's to save.
        predicted = self.predicted()
        avoidable = predicted - 2e-9 * self.costs.step * self.skeleton.leaves * self.effort.evaluations
        avoidable = min(avoidable, self.effort.rival_seconds)
        if avoidable > _OUT_OF_REACH:
            return _SEARCH_OUT_OF_REACH
        saved = self.history[-3] - predicted if len(self.history) >= 3 else math.inf
        return min(max(saved, _LEAST_SHARE * avoidable), MOST_SHARE * avoidable, LONGEST_SEARCH)

    def left(self, until: float) -> float:
        """The seconds until the budget is spent, or the search has lasted `until`."""
        return min(self.budget(), until) - self.spent

    def offer(self, tree: Tree, widest: int = 1 << 30, excess: int = 8) -> None:
        """Take `tree` as a start, unless it is wider than `widest`, or over `excess` wider than one that we have."""
        if cuts := measure(self.skeleton, tree, min([widest, *(start.cuts.width + excess for start in self.starts)])):
            self.starts.append(self._rated(cuts))

    def offer_sweeps(self) -> list[Tree]:
        """Offer the sweeps in time and across the qubits, and return their orders of the leaves."""
        orders = [np.argsort(self.skeleton.labels)]
        if self._couplings:
            orders.append(self._across(sweeps.breadth_first(self._couplings)))
        # One of the two sweeps may be far wider than the other, and measuring takes the cube of the width.
        widest, known = 28, len(self.starts)
        while len(self.starts) == known and (not known or widest == 28):
            for order in orders[::-1]:
                self.offer(linear_tree(order), widest)
            widest *= 2
        return orders

    def _across(self, qubits: Any) -> Tree:
        return sweeps.across_qubits(self._places, self.skeleton.labels, qubits)

    def spectral_orders(self) -> Iterator[Tree]:
        """Further sweeps across the qubits, along the slowest modes of their interactions."""
        return map(self._across, sweeps.spectral(self._couplings, self._rng, 1 if self.budget() < 0.02 else 6))

    def offer_affordable(
        self, makers: Iterable[tuple[float, Callable[[], Tree]]], allowance: float, share: float, excess: int = 8
    ) -> None:
        """Each maker comes with its seconds. All may take `allowance`, and each the budget or a `share` of the work."""
        end = self.spent + allowance
        for cost, make in makers if self.budget() > 0 or self.effort.seconds is not None else ():
            if self.spent + cost <= end and cost < min(allowance, max(self.budget(), share * self.predicted())):
                self.offer(make(), excess=excess)
                allowance -= cost

    def fresh_starts(self, count: int, allowance: float, widest: int = MAX_RANK - 1) -> list[Rated]:
        """From bisections, dissections and greedy joins in a random order. A kind that is twice too wide is dropped."""
        skeleton, rng, (measuring, _, joining) = self.skeleton, self._rng, start_seconds(self.skeleton)
        kinds = 2 * [
            (bisection_seconds(skeleton.leaves), self._bisected),
            (8 * measuring if can_dissect() else math.inf, lambda: dissected(skeleton, rng)),
            (joining, lambda: greedy.greedy_bottom_to_top(skeleton, rng.permutation(skeleton.leaves))),
        ]
        found, end = list[Rated](), self.spent + allowance
        while kinds and len(found) < count:
            cost, make = kinds.pop(0)
            if self.spent + cost < end:
                self._counted += cost
                if cuts := measure(skeleton, make(), min(self.best.width + _FRESH_EXCESS, widest)):
                    found.append(self._rated(cuts))
                    kinds.append((cost, make))
        return found

    def narrow(self, until: float) -> None:
        """The quick rotations need a row in one word. Until then, fresh starts and slow rotations take turns."""
        end, length = min(self.budget(), until), 0.0
        while self.best.width >= MAX_RANK:
            fresh = self.fresh_starts(3, (end - self.spent) / 3, self.best.width)
            self.found = cheapest(self.found + fresh, 2)
            best, least = self.best, least_wide_seconds(self.best)
            # A slow run is counted, not timed, so half of what is left stays in hand for a slower machine.
            length = min(2 * max(length, least), (end - self.spent) / 2)
            if best.width >= MAX_RANK and length >= least and self.skeleton.leaves <= MOST_LEAVES_FOR_GREEDY:
                tree, taken = anneal_wide(self.skeleton, best, length, int(self._rng.integers(1 << 60)))
                self._counted += taken
                self.found = cheapest([*self.found, self._rated(cuts_of(self.skeleton, tree))], 2)
            elif not fresh:
                return

    def dissected_by_checks(self) -> Tree:
        return dissected_by_checks(local_checks(self.skeleton), self._rng)

    def _bisected(self) -> Tree:
        known = self.found + self.starts
        return bisected(self.skeleton, known[self._rng.integers(len(known))].cuts.leaf_order(), self._rng)

    def _recombined(self, trees: list[Rated]) -> list[Rated]:
        times = [counted_times(rated.cuts, self._scoring_costs()) for rated in trees]
        mixed = self._rated(cuts_of(self.skeleton, recombined([rated.cuts.tree for rated in trees], times)))
        return [mixed] if mixed.score < (1 - 1e-9) * min(rated.score for rated in trees) else []

    def round(self, entrants: list[Rated], length: float, moves: Moves) -> list[Rated]:
        """Anneal each entrant, for `length` seconds if `restarts` of them go at a time, and return what each became."""
        runs, effort, whole = [], self.effort, length * len(entrants) / self.effort.restarts
        is_long = length > 2e-3  # Handing over shorter runs, or recombining them, takes longer than they do.
        run_all = effort.run_all if is_long else None
        if effort.by_clock:
            length = whole / math.ceil(len(entrants) / (effort.at_once if run_all else 1))
        for i, entrant in enumerate(entrants):
            costs = moves.pressure(i, entrant, self._scoring_costs() if (i + 1) % _PLAIN_RUNS else self.costs)
            seed = int(self._rng.integers(1 << 60))
            betas, leaps = _manner(seed) if moves.are_varied else (moves.betas, False)
            runs.append((self.skeleton, entrant.cuts, costs, length, betas, seed, effort.by_clock, leaps))
        results = [self._rated(cuts) for cuts in (run_all or _one_by_one)(_restart, runs)]
        self.history.append(self.predicted())
        mixed = self._recombined(self.found + results) if is_long and moves.are_recombined else []
        self.found = cheapest(self.found + results + mixed, 2)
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


def start_seconds(skeleton: Skeleton) -> tuple[float, float, float]:
    """Of measuring a tree, and with that of the two greedy starts."""
    leaves, ends = skeleton.leaves, len(skeleton.neighbours)
    measuring = 2e-4 + 2e-6 * leaves + 1e-7 * ends
    return measuring, measuring + 2e-9 * leaves**2, measuring + 2e-8 * leaves**2 + 6e-13 * leaves * ends**2


def _one_by_one(function: Callable[..., Any], runs: Sequence[tuple[Any, ...]]) -> list[Any]:
    return [function(*run) for run in runs]
