"""Choose a tree: the best of the starts, annealed for as long as that pays."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpurw.decomposition import greedy, sweeps
from gpurw.decomposition.anneal import anneal
from gpurw.decomposition.cost import Costs, seconds
from gpurw.decomposition.cuts import MAX_RANK, Cuts, cuts_of, measure
from gpurw.decomposition.tree import Skeleton, Tree, linear_tree
from gpurw.diagram.diagram import Diagram

STRATEGIES = ("auto", "rw-flow", "rw-greedy-linear", "rw-greedy-b2t")

_PAYS = 0.4
"""Searching stops once it has taken this share of the time that the best plan so far is predicted to take."""
_LONGEST_SEARCH = 60.0
_OUT_OF_REACH, _SEARCH_OUT_OF_REACH = 1e8, 3.0
"""A plan that would run for years is only being looked at, and gets a few seconds."""
_MOST_LEAVES_FOR_GREEDY = 16384


class Effort(NamedTuple):
    """How hard to search. Times are converted to counts of operations, so the plan depends on no clock."""

    seed: int = 0
    seconds: float | None = None  # None: as long as pays
    evaluations: float = 1
    restarts: int = 2  # annealing runs side by side in each round
    run_all: Callable[[Callable[..., Any], list[tuple[Any, ...]]], Iterable[Any]] | None = None
    report: Callable[[float, float], None] | None = None  # told the seconds spent and those expected


def greedy_tree(skeleton: Skeleton, strategy: str) -> Tree:
    heuristic = greedy.greedy_linear if strategy == "rw-greedy-linear" else greedy.greedy_bottom_to_top
    return heuristic(skeleton, np.argsort(skeleton.labels))


def _restart(skeleton: Skeleton, tree: Tree, *arguments: Any) -> Tree:
    return anneal(cuts_of(skeleton, tree), *arguments)


class Search:
    """The trees found so far for one diagram, cheapest first."""

    def __init__(self, diagram: Diagram, couplings: sweeps.Couplings, costs: Costs, effort: Effort) -> None:
        self.skeleton = Skeleton.of(diagram)
        self.costs, self.effort = costs, effort
        self.spent = 0.0
        self._places = np.resize(np.append(diagram.places[: diagram.leaves], 0), self.skeleton.leaves)
        self._couplings = couplings
        self._rng = np.random.default_rng(effort.seed)
        self._starts: list[Cuts] = []
        self._found: list[Cuts] = []

    @property
    def best(self) -> Cuts:
        return min(self._found + self._starts, key=lambda cuts: seconds(cuts, self.costs))

    def predicted(self) -> float:
        """The seconds that all evaluations take with the best tree."""
        return seconds(self.best, self.costs) * self.effort.evaluations

    def offer(self, tree: Tree) -> None:
        """Take `tree` as a start, unless it is far wider than one that we have."""
        widest = min((cuts.width for cuts in self._starts), default=1 << 30) + 8
        if cuts := measure(self.skeleton, tree, widest):
            self._starts.append(cuts)

    def budget(self) -> float:
        if self.effort.seconds is not None:
            return self.effort.seconds
        # What each merge costs regardless of its size is not the search's to save.
        avoidable = self.predicted() - 2e-9 * self.costs.step * self.skeleton.leaves * self.effort.evaluations
        return _SEARCH_OUT_OF_REACH if avoidable > _OUT_OF_REACH else min(_PAYS * avoidable, _LONGEST_SEARCH)

    def try_starts(self) -> None:
        """Offer each start whose own cost is small beside what it might save."""
        for cost, make in self._start_makers():
            if not self._starts or cost < 2 * max(self.budget(), _PAYS * min(self.predicted(), 5.0)):
                self.offer(make())

    def _start_makers(self) -> Iterator[tuple[float, Callable[[], Tree]]]:
        skeleton, leaves = self.skeleton, self.skeleton.leaves
        measuring = 1e-4 + 1e-6 * leaves + 1e-7 * len(skeleton.neighbours)
        orders = [np.argsort(skeleton.labels)]
        if self._couplings:
            orders.insert(0, sweeps.across_qubits(self._places, skeleton.labels, sweeps.breadth_first(self._couplings)))
        yield from ((0.0, lambda order=order: linear_tree(order)) for order in list(orders))  # type: ignore[misc]
        if self.budget() <= 0 and self.effort.seconds is None:
            return
        directions = 1 if self.budget() < 0.02 else 4
        for qubits in sweeps.spectral(self._couplings, self._rng, directions):
            orders.append(sweeps.across_qubits(self._places, skeleton.labels, qubits))
            yield measuring, lambda: linear_tree(orders[-1])
        if leaves <= _MOST_LEAVES_FOR_GREEDY:
            for order in orders[::-1]:
                yield measuring + 1e-9 * leaves**2, lambda order=order: greedy.greedy_linear(skeleton, order)  # type: ignore[misc]
            cost = measuring + 1e-8 * leaves**2 + 3e-13 * leaves * len(skeleton.neighbours) ** 2 / 16
            for i, order in enumerate(orders[1::-1] + orders[2:]):
                yield cost * 3**i, lambda order=order: greedy.greedy_bottom_to_top(skeleton, order)  # type: ignore[misc]

    def improve(self, until: float = np.inf) -> None:
        """Anneal in rounds of doubling length, until the budget or `until` seconds are spent."""
        shortest = 2e-6 * self.skeleton.leaves
        while self.best.width < MAX_RANK and (left := min(self.budget(), until) - self.spent) > shortest:
            first = max(shortest * 4, left / 16 if self.effort.seconds is not None else min(left / 16, shortest * 16))
            length = max(first, self.spent)
            length = left if left < 1.5 * length else length
            self._round(length)
            self.spent += length
            if self.effort.report:
                self.effort.report(self.spent, self.budget())

    def _round(self, length: float) -> None:
        def cost(cuts: Cuts) -> float:
            return seconds(cuts, self.costs)

        starts = sorted((cuts for cuts in self._starts if cuts.width < MAX_RANK), key=cost)
        runs = []
        for restart in range(self.effort.restarts):
            cuts = self.best if restart == 0 else starts[min(self._rng.geometric(0.5) - 1, len(starts) - 1)]
            betas = (4.0, 15.0) if restart == 0 else (2.0, 12.0)
            runs.append((self.skeleton, cuts.tree, self.costs, length, betas, int(self._rng.integers(1 << 60))))
        trees: Iterable[Tree] = (self.effort.run_all or _one_by_one)(_restart, runs)
        self._found = sorted(self._found + [cuts_of(self.skeleton, tree) for tree in trees], key=cost)[:4]


def _one_by_one(function: Callable[..., Any], runs: Sequence[tuple[Any, ...]]) -> list[Any]:
    return [function(*run) for run in runs]
