"""Shots whose route does not fit in memory. Each read is then a contraction of its own, which can be sliced."""

from dataclasses import replace
from typing import Any

import numpy as np

from gpurw._progress import Progress
from gpurw.backends.cpu.draws import Block
from gpurw.backends.cpu.tour import draw_leaf, drawer_of, new_bits
from gpurw.backends.shot_engine import BLOCK, Drawer, ShotEngine, ShotWork
from gpurw.decomposition.policies import TOURNAMENTS
from gpurw.decomposition.tree import Skeleton, carried_over, linear_tree
from gpurw.diagram.shot_graph import as_diagram, shot_graph
from gpurw.errors import MemoryLimitError
from gpurw.planning.contraction import Problem
from gpurw.planning.fitting import Fit
from gpurw.planning.options import Options
from gpurw.planning.shots import PlannedShots
from gpurw.program.tour import Links
from gpurw.running.engines import engine_for, find
from gpurw.running.evaluate import Rows, run

_FROM_ITS_START = TOURNAMENTS._replace(starts=lambda search, moves: None)
_SHARE_OF_EACH_READ = 0.25
"""Of a search time, shared among the reads. Only the last few cost much, and their trees are good already."""


def _angles(weights: Any) -> Any:
    """Those of which the weights (members, 2) are the cosine and -i times the sine of half, up to a phase."""
    first, second = weights.T
    return np.arctan2(2 * (1j * second * first.conj()).real, abs(first) ** 2 - abs(second) ** 2)


class SlicedReads(ShotEngine):
    """It is the gate-by-gate method of Bravyi, Gosset and Liu, with the same draws as any other engine."""

    name, spreads_itself, workers = "sliced reads", True, 1

    def __init__(self, plan: PlannedShots, options: Options, shots: float) -> None:
        super().__init__(plan.load(options, shots))
        self.fewest_shots = max(1, int(min(shots, BLOCK)))
        model, order, self._reads = plan.model, plan.order, dict[int, Fit]()
        graph, places = shot_graph(model, order), [0] * len(order)
        whole = Skeleton.of(as_diagram(graph, range(len(order)), places))
        tree = linear_tree(order) if plan.tree is None else plan.tree
        is_movable = np.array([model.movable >> leaf & 1 for leaf in order], np.int64)
        needed = [place for place, leaf in enumerate(order) if is_movable[place] and not graph.is_bound[leaf]]
        each = options.search_time and options.search_time * _SHARE_OF_EACH_READ / max(1, len(needed))
        with Progress("slicing", options.progress) as progress:
            for place in reversed(needed):
                diagram = as_diagram(graph, order[: place + 1], places, opens_last=True)
                start = carried_over(tree, whole, Skeleton.of(diagram))
                problem = Problem(diagram, {}, ("",) * place, max(1, shots), _FROM_ITS_START, start)
                self._reads[place] = fit = self._fitted(problem, replace(options, search_time=each, progress=False))
                tree, whole = fit.contraction.unsliced.cuts.tree, Skeleton.of(diagram)
                progress.advance(1 / len(needed))
        unchanged = np.tile(np.eye(2, dtype=complex), (len(order), 1, 1))
        self._links = Links(is_movable, 0 * is_movable, unchanged, unchanged)

    def _fitted(self, problem: Problem, options: Options) -> Fit:
        try:
            return engine_for(find(problem, options), self.fewest_shots, options)
        except MemoryLimitError as error:
            raise MemoryLimitError(
                f"a shot has width {self.load.route.width}, and for one of its reads {error}"
            ) from None

    @property
    def seconds(self) -> float:
        return 1e-7 + sum(fit.engine.seconds for fit in self._reads.values())

    @property
    def worker_bytes(self) -> int:
        return max((fit.engine.peak_bytes() for fit in self._reads.values()), default=0)

    def _start(self) -> Drawer:
        return drawer_of(self._move)

    def _move(self, work: ShotWork, block: Block, count: int) -> None:
        leaves = len(self._links.reads)
        angles, weights, bits = np.empty((count, leaves)), np.empty((count, 2), complex), new_bits(count, leaves)
        for leaf in range(leaves):
            amplitudes = np.tile([1 + 0j, 0], (count, 1))
            if fit := self._reads.get(leaf):
                amplitudes[:] = run(fit, Rows(parameters=angles[:, :leaf])).values
                fit.contraction.release()
            draw_leaf(work, self._links, block, 0, leaf, bits, amplitudes, weights)
            angles[:, leaf] = _angles(weights)
