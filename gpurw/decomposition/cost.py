"""The predicted time of a merge, and which way of merging is quickest."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpurw.compiling.kernels import helper, kernel
from gpurw.decomposition.cuts import Cuts

AS_THEY_ARE, REFRAME_LARGER, PRODUCT = range(3)
"""The ways to merge: the paper's first convolution; its second or third; and a batched matrix product."""

NO_CAP = 1000.0
MOST_PAIRS_IN_PLACE = 7
"""A tile must hold a product's sum, beside runs of the table and of the result."""
_LEAST_GAP_IN_PLACE = 4
"""Under a tight cap, the smaller table of a merge has room for its own frame change only this far below it."""
_CACHED_RANK = 15
"""A direct merge reads its smaller table in no order, which is slow once that is too large for a cache."""


class Costs(NamedTuple):
    """A backend's constants, in nanoseconds for one evaluation."""

    term: float  # a term of a direct merge
    entry: float  # writing an entry of a merge's result
    frame: float  # an entry of a frame change
    multiplication: float  # a complex multiplication in a matrix product
    step: float  # any merge, however small
    launch: float  # the fixed cost of a frame change or a product
    fresh: float  # the first write to an entry of new memory, once for all evaluations
    rank_cap: float = NO_CAP  # each rank above this doubles a node's cost, as the slice that it needs would
    constant_share: float = 1.0  # what a merge counts for if no leaf below it varies with the batch
    is_positive: bool = False  # whether the tree is of a positive diagram; `for_tree` sets it
    steepness: int = 1  # how many times each rank above the cap doubles the cost
    is_tight: bool = False  # whether a table at the cap counts as one rank more unless it can be merged in place
    side_cap: int = 1000  # the most bits that a side of a product may have

    def for_tree(self, cuts: Cuts) -> "Costs":
        return self._replace(is_positive=cuts.is_positive)


@helper
def best_merge(left: int, right: int, rank: int, bell_pairs: int, costs: Costs) -> tuple[float, int]:
    """The time and the way to merge tables of ranks `left` and `right` into one of rank `rank`."""
    small, large, result = _power(min(left, right)), _power(max(left, right)), _power(rank)
    term = costs.term if min(left, right) <= _CACHED_RANK else 4 * costs.term
    time, way = term * small * large, AS_THEY_ARE
    reframed = term * small * result + costs.frame * large + costs.launch
    if reframed < time:
        time, way = reframed, REFRAME_LARGER
    product = costs.multiplication * result * _power(bell_pairs) + costs.frame * (small + large) + 3 * costs.launch
    if product < time and _longest_side(left, right, rank, bell_pairs) <= costs.side_cap:
        time, way = product, PRODUCT
    if costs.is_positive:
        time, way = costs.term * result * _power(bell_pairs), AS_THEY_ARE
    time += costs.entry * result + costs.step
    excess = max(left, right, rank) - int(costs.rank_cap)
    if costs.is_tight:
        is_in_place = way == PRODUCT and bell_pairs <= MOST_PAIRS_IN_PLACE
        excess = max(excess, max(left, right) + (not is_in_place) - int(costs.rank_cap))
        excess = max(excess, min(left, right) + _LEAST_GAP_IN_PLACE - int(costs.rank_cap))
    return time * _power(costs.steepness * excess) if excess > 0 else time, way


@helper
def _longest_side(left: int, right: int, rank: int, summed: int) -> int:
    """In bits, of a product's rows, columns, sum and number of matrices."""
    return max(rank + summed - min(left, right), summed, left + right - rank - 2 * summed)


_POWERS = np.exp2(np.arange(301.0))


@helper
def _power(exponent: int) -> float:
    """2^exponent, saturating where a cube of it would overflow."""
    return _POWERS[min(exponent, 300)]


@kernel(interpretable=True)
def _merge_all(ranks: NDArray[np.int64], costs: Costs, times: NDArray[np.float64], ways: NDArray[np.int64]) -> None:
    for i in range(len(times)):
        times[i], ways[i] = best_merge(ranks[0, i], ranks[1, i], ranks[2, i], ranks[3, i], costs)


def rate_merges(ranks: NDArray[np.int64], costs: Costs) -> tuple[NDArray[np.float64], NDArray[np.int64]]:
    """The nanoseconds and the way of each merge. `ranks` has a row for each of the first arguments of `best_merge`."""
    times, ways = np.empty(ranks.shape[1]), np.empty(ranks.shape[1], np.int64)
    _merge_all(ranks, costs, times, ways)
    return times, ways


def merges(cuts: Cuts, costs: Costs) -> tuple[NDArray[np.float64], NDArray[np.int64]]:
    """For each inner node, the nanoseconds that its merge takes and the way to make it."""
    return rate_merges(np.array([*cuts.node_ranks(), cuts.bell_pairs]), costs.for_tree(cuts))


def counted_times(cuts: Cuts, costs: Costs) -> NDArray[np.float64]:
    """The nanoseconds that each merge adds to one evaluation."""
    times = merges(cuts, costs)[0]
    if costs.constant_share != 1:
        times[cuts.varies[len(times) + 1 :] == 0] *= costs.constant_share
    return times


def seconds(cuts: Cuts, costs: Costs) -> float:
    return float(counted_times(cuts, costs).sum()) * 1e-9


def is_under_cap(cuts: Cuts, costs: Costs) -> bool:
    return bool((merges(cuts, costs)[0] == merges(cuts, costs._replace(rank_cap=NO_CAP))[0]).all())


def allocation_seconds(cuts: Cuts, costs: Costs) -> float:
    """Of bringing into use the memory for the largest merge: its three tables, and a copy of the largest."""
    sizes = np.exp2(np.minimum(cuts.node_ranks(), 300))
    return float((sizes.sum(axis=0) + sizes.max(axis=0)).max()) * costs.fresh * 1e-9
