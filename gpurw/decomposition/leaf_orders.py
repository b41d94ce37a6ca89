"""The order in which a shot's sweep takes its leaves. Two that anticommute keep their order in time.

Each leaf has two vectors, and the rank of a cut is that of the vectors on one side, less the leaves there. A greedy
pass takes, of the leaves that may go next, one that widens the cut least. The search is over its ways to break ties.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpurw.compiling.kernels import helper, kernel
from gpurw.diagram.circuit import FAULT, Circuit
from gpurw.diagram.shot_model import ShotModel, homes_of, pairings
from gpurw.gf2.elimination import Words, clear_column, first_one
from gpurw.gf2.linear import Span, combine, transpose
from gpurw.gf2.words import lowest_one

MOST_LEAVES = 8192
"""A pass holds a square matrix of this side. Longer circuits are swept in time."""
_MOST_QUBITS_TO_PLACE = 1024
_SECONDS_A_PASS, _SECONDS_A_PAIR = 1e-4, 8e-9
"""Measured on coherent surface codes of 100 to 2,000 leaves."""
_AT_ONCE = 8
"""Passes in a round, whatever the threads, so that the order does not depend on them."""


class Found(NamedTuple):
    terms: float
    order: Words


def bit_matrix(rows: list[int], columns: int) -> Words:
    words = max(1, -(-columns // 64))
    data = b"".join(row.to_bytes(8 * words, "little") for row in rows)
    return np.frombuffer(data, "<i8").reshape(len(rows), words).copy()


def _vectors(model: ShotModel) -> Words:
    """Rows 2k and 2k + 1 are those of leaf k: which words of the support hold it, and which pair with it."""
    span, form, words, coordinates = Span(), pairings(model), [], []
    for leaf, constraint in enumerate(model.constraints):
        rest, word = span.add(constraint, 1 << leaf)
        coordinates.append(1 << leaf if rest else word ^ 1 << leaf)  # The constraint, in a basis of leaves.
        words.append(0 if rest else word)
    count = len(words)
    holding, pairing = transpose(words, count), transpose([combine(form, word) for word in words], count)
    rows = [row for own, pairs, sums in zip(holding, pairing, coordinates, strict=True) for row in (own, pairs | sums)]
    return bit_matrix(rows, count)


@helper
def _rank_of_pair(vectors: Words, row: int) -> int:
    first = second = either = 0
    for word in range(vectors.shape[1]):
        first, second = first | vectors[row, word], second | vectors[row + 1, word]
        either |= vectors[row, word] ^ vectors[row + 1, word]
    return 2 if first and second and either else int((first | second) != 0)


@kernel(allocates=True)
def _greedy(vectors: Words, followers: Words, waiting: Words, preferred: Words, bound: float) -> tuple[float, Words]:
    """The terms and the order of one pass, which gives up past `bound`. It overwrites `vectors` and `waiting`.

    `waiting` counts the leaves that each must follow, and `preferred` lists all leaves, the one to take in a tie first.
    """
    count, terms, width = len(preferred), 0.0, 0
    order, gains, left = np.empty(count, np.int64), np.full(count, -1), preferred.copy()
    for step in range(count):
        best, least = step, 3
        for place in range(step, count):
            leaf = left[place]
            if not waiting[leaf]:
                if gains[leaf] < 0:
                    gains[leaf] = _rank_of_pair(vectors, 2 * leaf)
                if gains[leaf] < least:
                    best, least = place, gains[leaf]
        order[step] = chosen = left[best]
        for place in range(best, step, -1):
            left[place] = left[place - 1]
        terms, width = terms + 2.0**width + 2.0 ** (width + least - 1), width + least - 1
        if terms > bound:
            return math.inf, order
        for row in (2 * chosen, 2 * chosen + 1):
            pivot = first_one(vectors, row, vectors.shape[1])
            if pivot >= 0:
                clear_column(vectors, row, pivot, row + 1, 2 * chosen + 2)
                for other in left[step + 1 :]:
                    if clear_column(vectors, row, pivot, 2 * other, 2 * other + 2):
                        gains[other] = -1
        for word in range(followers.shape[1]):
            bits = followers[chosen, word]
            while bits:
                waiting[64 * word + lowest_one(bits)] -= 1
                bits &= ~(1 << lowest_one(bits))
    return terms, order


def _one_pass(vectors: Words, followers: Words, waiting: Words, keys: Any, is_backwards: bool, bound: float) -> Found:
    preferred = np.argsort(-keys if is_backwards else keys, kind="stable")
    terms, order = _greedy(vectors.copy(), followers, waiting.copy(), preferred, bound)
    return Found(terms, order[::-1].copy() if is_backwards else order)


def _positions(circuit: Circuit, model: ShotModel) -> NDArray[np.float64]:
    """Each leaf's two coordinates in the slowest modes of the qubits' interactions, and its time. All span about 1."""
    qubits, home = circuit.qubits, homes_of(circuit)
    modes = np.zeros((max(1, qubits), 2))
    if 3 <= qubits <= _MOST_QUBITS_TO_PLACE:
        joined = np.zeros((qubits, qubits))
        for kind, wires, _ in circuit.gates:
            if kind != FAULT and len(wires) == 2:
                joined[home[wires[0]], home[wires[1]]] = joined[home[wires[1]], home[wires[0]]] = 1
        values, vectors = np.linalg.eigh(np.diag(joined.sum(axis=1)) - joined)
        slowest = vectors[:, values > 1e-9][:, :2]
        slowest *= np.where(np.sin(np.arange(1, qubits + 1)) @ slowest < 0, -1, 1)  # LAPACK may return either sign.
        modes[:, : slowest.shape[1]] = slowest / np.ptp(slowest, axis=0)
    places = [[home[wire] for member in own for wire in circuit.gates[member.gate][1]] for own in model.members]
    space = np.array([modes[own].mean(axis=0) for own in places]).round(9)
    return np.column_stack([space, np.linspace(0, 1, len(space))])


def _fresh_keys(positions: NDArray[np.float64], rng: np.random.Generator) -> Iterator[NDArray[np.float64]]:
    """Time, and then flat fronts in random directions."""
    yield from (positions[:, 2], positions[:, 2])
    while True:
        angle, slope = rng.uniform(0, 2 * np.pi), 10 ** rng.uniform(-4, 0.5)
        yield positions @ [np.cos(angle), np.sin(angle), slope]


def _changed_keys(order: Words, rng: np.random.Generator) -> NDArray[np.float64]:
    """The places in a known order, with a stretch shaken, moved or turned round."""
    keys, count = np.argsort(order).astype(float), len(order)
    length = int(count ** rng.uniform(0.2, 1))
    stretch = order[(start := rng.integers(count - length + 1)) : start + length]
    match rng.integers(3):
        case 0:
            keys[stretch] += rng.normal(0, length * 10 ** rng.uniform(-1.5, 0), length)
        case 1:
            keys[stretch] += rng.normal(0, 2 * length)
        case _:
            keys[stretch] = keys[stretch[::-1]]
    return keys


def searched_order(
    circuit: Circuit,
    model: ShotModel,
    seed: int,
    may_go_on: Callable[[float, float], bool],
    run_all: Callable[..., Any],
) -> list[int]:
    """`may_go_on` is told the nominal seconds that have been spent, and the best order's terms."""
    count, rng = len(model.members), np.random.default_rng(seed)
    if not 3 <= count <= MOST_LEAVES:
        return list(range(count))
    vectors, followers = _vectors(model), transpose(model.blockers, count)
    directions = [
        (bit_matrix(after, count), np.array([leaves.bit_count() for leaves in before]))
        for before, after in ((model.blockers, followers), (followers, model.blockers))
    ]
    best = _one_pass(vectors, *directions[0], np.arange(count), False, math.inf)
    each, passes, fresh = _SECONDS_A_PASS + _SECONDS_A_PAIR * count**2, 1, None
    while may_go_on(passes * each, best.terms):
        fresh = fresh or _fresh_keys(_positions(circuit, model), rng)
        runs = []
        for run in range(_AT_ONCE):
            keys = next(fresh) if rng.random() < 32 / (passes + run) + 0.1 else _changed_keys(best.order, rng)
            runs.append((vectors, *directions[run % 2], keys, bool(run % 2), best.terms))
        best, passes = min([*run_all(_one_pass, runs), best], key=lambda found: found.terms), passes + _AT_ONCE
    return best.order.tolist()


def is_allowed(model: ShotModel, order: list[int]) -> bool:
    """Whether it has each leaf once, after all that block it."""
    if sorted(order) != list(range(len(model.members))):
        return False
    done = 0
    for leaf in order:
        if model.blockers[leaf] & ~done:
            return False
        done |= 1 << leaf
    return True
