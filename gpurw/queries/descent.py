"""Exact samples of a state of low width, by one descent of its tree for each shot.

The outputs are leaves of the tree, which makes the state a tree tensor network. One pass upwards makes each node an
isometry. The rest of the state can then be measured away in any basis, so a subtree is sampled from a pure state.
A shot is slower than along a route, but planning is far quicker where reduction removes most rotations.
"""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from gpurw.compiling.kernels import helper, kernel
from gpurw.decomposition.cuts import Cuts, Words
from gpurw.diagram.build import to_diagram
from gpurw.diagram.circuit import Circuit
from gpurw.diagram.diagram import Diagram
from gpurw.gf2.words import count_ones, lowest_one
from gpurw.planning.contraction import Problem
from gpurw.planning.options import Options
from gpurw.running.cluster import site_of
from gpurw.running.engines import find

Numbers = NDArray[np.complex128]
Floats = NDArray[np.float64]

_SECONDS_A_TERM, SECONDS_A_NODE = 1.5e-9, 1e-7
"""Measured on chains of width 1 to 6."""
_WIDEST = 14
_RANDOM_AT_ONCE = 1 << 20


def _with_outputs_as_leaves(diagram: Diagram) -> Diagram:
    """Less the edges among the outputs, which are only signs."""
    sources = diagram.sources()
    kept = (sources < diagram.leaves) | (diagram.neighbours < diagram.leaves)
    starts = np.searchsorted(sources[kept], np.arange(len(diagram.starts)))
    return replace(diagram, starts=starts, neighbours=diagram.neighbours[kept], given=0)


class Descent:
    """Of a unitary circuit without parameters, whose rotations are best merged first. It runs on the host."""

    def __init__(self, circuit: Circuit, shots: int, options: Options) -> None:
        diagram, self._shots = to_diagram(circuit, merge=False), shots
        self._whole, self._outputs = _with_outputs_as_leaves(diagram), range(diagram.leaves, len(diagram.labels))
        self._options = Options(threads=options.threads, memory=options.memory, search_time=0.0)
        self._cuts: Cuts = find(Problem(self._whole, circuit.couplings(), ()), self._options).cuts
        bonds = [int(leaf in self._outputs) for leaf in range(len(self._cuts.tree) + 1)]
        for (left, right), rank in zip(self._cuts.tree.tolist(), self._cuts.node_ranks()[2].tolist(), strict=True):
            bonds.append(min(rank, bonds[left] + bonds[right]))
        self._bonds = np.array(bonds)

    def seconds(self) -> float:
        """Infinite if the tensors do not fit in memory."""
        if self._cuts.width > _WIDEST:
            return math.inf
        left, right, own = self._cuts.node_ranks()
        below, bond = self._bonds[self._cuts.tree].sum(axis=1), self._bonds[len(own) + 1 :]
        needed = 16 * (np.exp2(below + bond).sum() + 4 * np.exp2(below + own).max() + 2 * np.exp2(bond + own).sum())
        if needed > 1 << 24 and needed > site_of(self._options).memory_limit(self._options):
            return math.inf
        once = np.exp2(below + left + right).sum() + np.exp2(below + bond + own).sum()
        return (once + 2 * self._shots * np.exp2(below + bond).sum()) * _SECONDS_A_TERM + self._shots * len(
            own
        ) * SECONDS_A_NODE

    def draw(self, rng: np.random.Generator) -> tuple[NDArray[np.uint8], Floats]:
        """The bits, and each row's probability."""
        cuts, sizes, leaves = self._cuts, 1 << self._bonds, len(self._cuts.tree) + 1
        weights = np.concatenate([self._whole.weights[:, 0], np.ones((leaves - self._whole.leaves, 2))])
        starts = np.cumsum([0, *(sizes[cuts.tree].prod(axis=1) * sizes[leaves:])])
        tensors = np.zeros(starts[-1], complex)
        _make_isometries(cuts.tree, cuts.ranks, cuts.up, cuts.across, weights, sizes, starts, tensors)
        bits, logarithms = np.zeros((self._shots, len(self._outputs)), np.uint8), np.zeros(self._shots)
        step = max(1, _RANDOM_AT_ONCE // len(sizes))
        for first in range(0, self._shots, step):
            own = slice(first, first + step)
            uniform = rng.random((len(bits[own]), len(sizes)))
            _descend(cuts.tree, sizes, starts, tensors, self._outputs.start, uniform, bits[own], logarithms[own])
        return bits, np.exp(logarithms)


@helper
def _image(rows: Words, selection: int) -> int:
    total = 0
    while selection:
        total ^= rows[lowest_one(selection)]
        selection &= selection - 1
    return total


@kernel(allocates=True)
def _make_isometries(
    tree: Words, ranks: Words, up: Words, across: Words, weights: Numbers, sizes: Words, starts: Words, tensors: Numbers
) -> None:
    """A subtree's table over its outputs and its cut is Q R. `tensors` gets each Q, as (left, right, own) bonds."""
    leaves, factors = len(tree) + 1, []
    for leaf in range(leaves):
        factor = np.zeros((sizes[leaf], 1 << ranks[leaf]), np.complex128)
        for x in range(2):
            factor[x * (sizes[leaf] - 1), x * ranks[leaf]] += weights[leaf, x]
        factors.append(factor)
    for node in range(leaves - 1):
        left, right = tree[node, 0], tree[node, 1]
        first, second = factors[left], factors[right]
        table = np.zeros((len(first) * len(second), 1 << ranks[leaves + node]), np.complex128)
        for a in range(first.shape[1]):
            for b in range(second.shape[1]):
                p = _image(up[left], a) ^ _image(up[right], b)
                sign = 1 - 2 * (count_ones(_image(across[left], a) & b) & 1)
                for i in range(len(first)):
                    for j in range(len(second)):
                        table[i * len(second) + j, p] += sign * first[i, a] * second[j, b]
        isometry, factor = np.linalg.qr(table)
        for row in range(isometry.shape[0]):
            for c in range(isometry.shape[1]):
                tensors[starts[node] + row * isometry.shape[1] + c] = isometry[row, c]
        factors.append(np.ascontiguousarray(factor))
        _normalise(factors[-1].ravel())


@helper
def _weight(value: complex) -> float:
    return value.real**2 + value.imag**2


@helper
def _normalise(vector: Numbers) -> float:
    """Returns the logarithm of its squared norm."""
    largest, total = 1e-300, 0.0
    for value in vector:
        largest = max(largest, abs(value.real), abs(value.imag))
    for value in vector:
        total += _weight(value * (1 / largest))
    norm = largest * math.sqrt(total)
    for i in range(len(vector) if total else 0):
        vector[i] *= 1 / norm
    return 2 * math.log(norm)


@helper
def _drawn_column(matrix: Numbers, columns: int, uniform: float) -> int:
    """By its squared norm. The whole has norm 1, and a column of zeros is never drawn."""
    chosen = 0
    for column in range(columns):
        own = 0.0
        for i in range(column, len(matrix), columns):
            own += _weight(matrix[i])
        chosen, uniform = column if own else chosen, uniform - own
        if uniform < 0:
            break
    return chosen


@kernel(allocates=True)
def _descend(
    tree: Words, sizes: Words, starts: Words, tensors: Numbers, first_output: int, uniform: Floats,
    bits: NDArray[np.uint8], logarithms: Floats,
) -> None:  # fmt: skip
    """A node's vector is its state on the way down, and on the way up the amplitudes of what was drawn below it."""
    leaves = len(tree) + 1
    at, pair_at = np.zeros(len(sizes) + 1, np.int64), np.zeros(leaves, np.int64)
    for node in range(len(sizes)):
        at[node + 1] = at[node] + sizes[node]
    for node in range(leaves - 1):
        pair_at[node + 1] = pair_at[node] + sizes[tree[node, 0]] * sizes[tree[node, 1]]
    vectors, pairs = np.zeros(at[-1], np.complex128), np.zeros(pair_at[-1], np.complex128)
    stack = np.zeros(2 * len(sizes), np.int64)  # Three times a node, plus how many of its children are done.
    for shot in range(len(bits)):
        vectors[-1], stack[0], depth = 1, 3 * (len(sizes) - 1), 1
        while depth:
            node, done = divmod(stack[depth - 1], 3)
            if node < leaves:
                if sizes[node] == 2:
                    x = _drawn_column(vectors[at[node] : at[node + 1]], sizes[node], uniform[shot, node])
                    bits[shot, node - first_output], vectors[at[node]], vectors[at[node] + 1] = x, 1 - x, x
                depth -= 1
                continue
            inner = node - leaves
            tensor, pair = tensors[starts[inner] : starts[inner + 1]], pairs[pair_at[inner] : pair_at[inner + 1]]
            left, right = tree[inner, 0], tree[inner, 1]
            children = vectors[at[left] : at[left + 1]], vectors[at[right] : at[right + 1]]
            if done == 2:
                logarithms[shot] += _gathered(tensor, children, vectors[at[node] : at[node + 1]])
                depth -= 1
                continue
            if done:
                _condition_right(pair, children)
            else:
                _start_left(tensor, vectors[at[node] : at[node + 1]], pair, children, uniform[shot, node])
            stack[depth - 1], stack[depth], depth = stack[depth - 1] + 1, 3 * tree[inner, done], depth + 1


@helper
def _start_left(
    tensor: Numbers, own: Numbers, pair: Numbers, children: tuple[Numbers, Numbers], uniform: float
) -> None:
    """The state of the two children's bonds; and of the left one, once the right has been measured in thought."""
    left, right = children
    for i in range(len(pair)):
        total = 0j
        for c in range(len(own)):
            total += tensor[np.uint64(i * len(own) + c)] * own[c]
        pair[i] = total
    column = _drawn_column(pair, len(right), uniform)
    for i in range(len(left)):
        left[i] = pair[i * len(right) + column]
    _normalise(left)


@helper
def _condition_right(pair: Numbers, children: tuple[Numbers, Numbers]) -> None:
    left, right = children
    for j in range(len(right)):
        right[j] = 0
        for i in range(len(left)):
            right[j] += left[i] * pair[i * len(right) + j]
    _normalise(right)


@helper
def _gathered(tensor: Numbers, children: tuple[Numbers, Numbers], own: Numbers) -> float:
    left, right = children
    for c in range(len(own)):
        own[c] = 0
    for i in range(len(left)):
        for j in range(len(right)):
            both, row = left[i] * right[j], (i * len(right) + j) * len(own)
            for c in range(len(own)):
                own[c] += both * tensor[np.uint64(row + c)]
    return _normalise(own)
