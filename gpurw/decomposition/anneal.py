"""Simulated annealing over tree rotations.

A rotation turns ((a, b), x) into ((a, x), b) and so changes one cut. Its rank follows from the matrices of `Cuts`
at the two nodes, so a move never looks at the graph and costs the same however large that is.

A subtree that has moved keeps moving the same way until a rotation is refused. Many rotations leave the cost as it
is, and this crosses such a plateau in a number of moves that is its length, where a random walk takes the square.

A subtree may also *leap*: go on through rotations that would be refused, and come back unless it reaches a place that
would be accepted as a whole.
"""

import math
import time

import numpy as np
from numpy.typing import NDArray

from gpurw.compiling.kernels import helper, kernel
from gpurw.decomposition.cost import PRODUCT, Costs, best_merge, counted_times
from gpurw.decomposition.cuts import MAX_RANK, Cuts, Words, count_bell_pairs
from gpurw.decomposition.tree import Tree, sorted_tree
from gpurw.gf2.elimination import clear_pivot
from gpurw.gf2.words import count_ones, lowest_one

Floats = NDArray[np.float64]

BETAS = 4.0, 12.0
"""The inverse temperatures at which a usual run begins and ends."""
_WORK_A_SECOND = 4.5e8
"""In the units that `_try_rotation` returns, on one core of a server of about 2022."""
_TURN_ASIDE = 50
"""How often in 256 a sinking subtree takes the narrower branch."""
_LEAPING, _LONGEST_LEAP, _HIGHEST_LEAP = 64, 8, 4.0
"""How often in 256 a subtree may leap, in a run that has leaps; over how many rotations, and what rise in time."""
_LEGS, _LONGEST_LEG = 8, 0.25
"""A run by the clock goes in legs, each as much work as the last one shows there is time for."""


def anneal(
    cuts: Cuts, costs: Costs, seconds: float, betas: tuple[float, float], seed: int, by_clock: bool = False,
    leaps: bool = False,
) -> Tree:  # fmt: skip
    """The cheapest tree met while the inverse temperature rises through `betas`.

    Unless `by_clock`, `seconds` is turned into a count of operations, so the result depends on the arguments alone.
    """
    start, leaves, costs = time.monotonic(), len(cuts.tree) + 1, costs.for_tree(cuts)
    parent, times, best = np.zeros(2 * leaves, np.int64), np.zeros(2 * leaves), cuts.tree.copy()
    parent[cuts.tree] = np.arange(leaves, 2 * leaves - 1)[:, None]
    times[leaves:-1] = counted_times(cuts, costs)
    matrices = cuts.ranks.copy(), *cuts.with_room(), cuts.plain.copy(), cuts.varies.copy()
    state = cuts.tree.copy(), parent, *matrices, times, costs, _LEAPING * leaps, best
    if not by_clock:
        _anneal(*state, math.inf, seconds * _WORK_A_SECOND, *betas, seed)
        return sorted_tree(best, 2 * leaves - 2)
    least, rate = math.inf, _WORK_A_SECOND / 2
    while (begun := time.monotonic() - start) < seconds and leaves > 2:
        length = min(seconds / _LEGS, _LONGEST_LEG, seconds - begun)
        first, last = (betas[0] * (betas[1] / betas[0]) ** (at / seconds) for at in (begun, begun + length))
        least, seed = _anneal(*state, least, length * rate, first, last, seed), seed + 1
        rate *= min(2.0, length / max(time.monotonic() - start - begun, 1e-9))
    return sorted_tree(best, 2 * leaves - 2)


@helper
def next_random(state: int) -> int:
    """A step of Marsaglia's 64-bit xorshift."""
    state ^= state << 13
    state ^= (state >> 7) & 0x1FFFFFFFFFFFFFF
    return state ^ (state << 17)


@kernel(allocates=True)
def _anneal(
    tree: Words, parent: Words, ranks: Words, up: Words, across: Words, plain: Words, varies: Words, times: Floats,
    costs: Costs, leaping: int, best: Words, best_total: float, budget: float, first_beta: float, last_beta: float,
    seed: int,
) -> float:  # fmt: skip
    """Keeps the cheapest tree in `best`, and returns its time."""
    leaves = len(tree) + 1
    # Made here, where the compiler sees their shapes, these save a sixth of the time.
    scratch, leap = np.zeros((14, 2 * MAX_RANK), np.int64), np.zeros((_LONGEST_LEAP, 2), np.int64)
    random, work = seed * 2 + 0x1E3779B97F4A7C15, 0.0
    while True:
        total = 0.0
        for own in times:
            total += own
        if total < best_total:
            best_total = total
            for i in range(leaves - 1):
                best[i, 0], best[i, 1] = tree[i, 0], tree[i, 1]
        if work >= budget or leaves < 3:
            return best_total
        beta = first_beta * math.exp(math.log(last_beta / first_beta) * work / budget)
        end = min(work + 400.0 * leaves, budget)
        while work < end:
            random = next_random(random)
            mover, rising = (random & 0x7FFFFFFF) * (2 * leaves - 2) >> 31, random >> 31 & 1
            longest, work = _LONGEST_LEAP if random >> 32 & 255 < leaping else 0, work + 15.0
            steps, risen, staked, tolerated = 0, 0.0, 0.0, 1.0  # of the leap so far
            while True:
                random = next_random(random)
                node = before = parent[mover]
                side = np.int64(tree[node - leaves, 0] == mover)
                if not rising:
                    node = tree[node - leaves, side]
                    if node < leaves:
                        break
                    wider = ranks[tree[node - leaves, 1]] > ranks[tree[node - leaves, 0]]
                    side = np.int64(wider != (random & 255 < _TURN_ASIDE))
                elif node == 2 * leaves - 2:
                    break
                own = times[node] + times[parent[node]]
                if not steps:
                    uniform = ((random >> 32 & 0xFFFFFF) + 1) / 0x1000000
                    risen, staked, tolerated = 0.0, own, math.exp(-math.log(uniform) * 0.693 / beta)
                staked = max(staked, own - risen)
                allowed = staked * (max(tolerated, _HIGHEST_LEAP) if steps < longest else tolerated)
                work += _try_rotation(
                    tree, parent, ranks, up, across, plain, varies, times, node, side,
                    allowed + (own - risen - staked), costs, scratch,
                )  # fmt: skip
                if parent[mover] == before:
                    break
                risen += times[node] + times[parent[node]] - own
                if steps == longest or risen <= staked * (tolerated - 1):
                    steps = 0
                else:
                    leap[steps, 0], leap[steps, 1], steps = node, side, steps + 1
            for step in range(steps - 1, -1, -1):  # A rotation undoes itself.
                work += _try_rotation(
                    tree, parent, ranks, up, across, plain, varies, times, leap[step, 0], leap[step, 1], math.inf,
                    costs, scratch,
                )  # fmt: skip


@helper
def _try_rotation(
    tree: Words, parent: Words, ranks: Words, up: Words, across: Words, plain: Words, varies: Words, times: Floats,
    node: int, side: int, allowed: float, costs: Costs, scratch: Words,
) -> float:  # fmt: skip
    """Swap one child of `node` with its sibling if the two nodes then take at most `allowed`. Returns the work."""
    leaves, above = len(tree) + 1, parent[node]
    position = np.int64(tree[above - leaves, 0] == node)
    stays, leaving, coming = tree[node - leaves, side], tree[node - leaves, 1 - side], tree[above - leaves, position]
    stays_rank, leaving_rank, coming_rank, outer_rank = ranks[stays], ranks[leaving], ranks[coming], ranks[above]
    count = stays_rank + coming_rank
    work = 60.0 + 6.0 * count + 0.25 * count * count + 0.5 * leaving_rank * coming_rank

    # One row for each representative of the new node's children: its neighbours in `leaving`, and beyond `above`.
    to_leaving, to_outside, coordinates, stays_across, leaving_up = (
        scratch[4],
        scratch[5],
        scratch[6],
        scratch[7],
        scratch[8],
    )
    new_across, new_up, near, far = scratch[9], scratch[10], scratch[11], scratch[12]
    for i in range(stays_rank):
        outside = sibling = 0
        rest = up[stays, i]
        while rest:
            outside ^= up[node, lowest_one(rest)]
            sibling ^= across[node, lowest_one(rest)]
            rest &= rest - 1
        to_leaving[i], to_outside[i], stays_across[i] = across[stays, i], outside, sibling
    for i in range(coming_rank):
        row = 0
        for j in range(leaving_rank):
            row |= (count_ones(up[leaving, j] & across[coming, i]) & 1) << j
        to_leaving[stays_rank + i], to_outside[stays_rank + i] = row, up[coming, i]

    for i in range(count):
        near[i], far[i], coordinates[i] = to_leaving[i], to_outside[i], 0
    rank = new_plain = 0
    for i in range(count):
        if near[i] | far[i]:
            clear_pivot(near, far, coordinates, i, count, coordinates[i] ^ (1 << rank))
            coordinates[i], new_across[rank], new_up[rank] = 1 << rank, to_leaving[i], to_outside[i]
            if costs.is_positive:
                new_plain |= ((plain[stays] >> i if i < stays_rank else plain[coming] >> i - stays_rank) & 1) << rank
            rank += 1
            if rank > up.shape[1]:
                return work

    # Most moves fail on ranks alone. Bell pairs matter only to a product, and are counted last.
    lower_sum, upper_sum = max(0, max(stays_rank, coming_rank) - rank), max(0, max(rank, leaving_rank) - outer_rank)
    if costs.is_positive:
        lower_sum = count_ones(plain[stays]) * (stays_rank > 0) + count_ones(plain[coming]) * (coming_rank > 0)
        lower_sum -= count_ones(new_plain)
        upper_sum = count_ones(new_plain) + count_ones(plain[leaving]) * (leaving_rank > 0) - count_ones(plain[above])
    lower_share = 1.0 if varies[stays] | varies[coming] else costs.constant_share
    upper_share = 1.0 if varies[above] else costs.constant_share
    lower_time, lower_way = best_merge(stays_rank, coming_rank, rank, lower_sum, costs)
    upper_time, upper_way = best_merge(rank, leaving_rank, outer_rank, upper_sum, costs)
    if lower_share * lower_time + upper_share * upper_time > allowed:
        return work
    if lower_way == PRODUCT:
        work += 30.0 + 0.4 * count * count
        pairs = count_bell_pairs(coordinates, stays_rank, coordinates[stays_rank:], coming_rank, stays_across, scratch)
        lower_time = best_merge(stays_rank, coming_rank, rank, pairs, costs)[0]
        if lower_share * lower_time + upper_share * upper_time > allowed:
            return work
    for i in range(leaving_rank):
        leaving_up[i] = 0
        rest = up[leaving, i]
        while rest:
            leaving_up[i] ^= up[node, lowest_one(rest)]
            rest &= rest - 1
    if upper_way == PRODUCT:
        work += 30.0 + 0.4 * (rank + leaving_rank) ** 2
        pairs = count_bell_pairs(new_up, rank, leaving_up, leaving_rank, new_across, scratch)
        upper_time = best_merge(rank, leaving_rank, outer_rank, pairs, costs)[0]
        if lower_share * lower_time + upper_share * upper_time > allowed:
            return work

    for i in range(stays_rank):
        up[stays, i], across[stays, i] = coordinates[i], stays_across[i]
    for i in range(coming_rank):
        up[coming, i] = coordinates[stays_rank + i]
    for i in range(rank):
        up[node, i], across[node, i] = new_up[i], new_across[i]
    for i in range(leaving_rank):
        up[leaving, i] = leaving_up[i]
    _transpose(across, stays, stays_rank, coming, coming_rank)
    _transpose(across, node, rank, leaving, leaving_rank)
    tree[node - leaves, 1 - side], tree[above - leaves, position] = coming, leaving
    parent[coming], parent[leaving] = node, above
    if costs.is_positive:
        plain[node] = new_plain
    ranks[node], varies[node] = rank, varies[stays] | varies[coming]
    times[node], times[above] = lower_share * lower_time, upper_share * upper_time
    return work + 20.0 + 0.5 * (stays_rank * coming_rank + rank * leaving_rank)


@helper
def _transpose(across: Words, node: int, rank: int, sibling: int, sibling_rank: int) -> None:
    for j in range(sibling_rank):
        row = 0
        for i in range(rank):
            row |= (across[node, i] >> j & 1) << i
        across[sibling, j] = row
