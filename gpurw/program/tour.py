"""A tour lowered to a Program that stops at each read, with the 2 by 2 matrices that link it to the draws."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpurw.decomposition.cost import Costs, rate_merges
from gpurw.decomposition.tours import Tour
from gpurw.diagram.angles import POWERS_OF_I
from gpurw.diagram.shot_graph import HADAMARD
from gpurw.diagram.shot_model import ShotModel
from gpurw.gf2.linear import combine
from gpurw.program.layout import Layout, lay_out
from gpurw.program.lower import Lowering
from gpurw.program.merging import ALONE, READ_OUT, Nodes
from gpurw.program.steps import FrameChange, Gather, Program
from gpurw.program.sweep import Words

Matrices = NDArray[np.complex128]


class Links(NamedTuple):
    """For each leaf in turn. The empty table is (1, 0), and stands where the Program's seed does."""

    is_movable: Words
    reads: Words  # a table of two entries
    readers: Matrices  # from that table to the amplitudes with the leaf at 0 and at 1, up to a common factor
    writers: Matrices  # from the leaf's weights to its table

    def stops(self, ends: Mapping[int, int]) -> Words:
        """How far the Program must have run before each leaf, given where the making of each table ends."""
        own = [ends[table] if table > len(self.reads) else 0 for table in self.reads.tolist()]
        return np.maximum.accumulate(np.array(own, np.int64))


class LoweredTour(NamedTuple):
    program: Program
    layout: Layout
    links: Links


class TourPrograms:
    """A tour, and its Program for each of the costs that have been asked for."""

    def __init__(self, model: ShotModel, tour: Tour) -> None:
        self.tour, self.width, self._model = tour, tour.width, model
        self._lowered: dict[Costs, LoweredTour] = {}

    def ranks(self) -> Words:
        return self.tour.shapes()[2]

    def multiplications(self) -> float:
        return float(np.exp2(self.tour.shapes()[2:].sum(axis=0)).sum())

    def lowered(self, costs: Costs) -> LoweredTour:
        if costs not in self._lowered:
            self._lowered[costs] = _lower_tour(self._model, self.tour, costs)
        return self._lowered[costs]


def _lower_tour(model: ShotModel, tour: Tour, costs: Costs) -> LoweredTour:
    leaves, ways = len(tour.order), rate_merges(tour.shapes(), costs)[1].tolist()
    read_out = sorted(set(tour.reads) - {leaves})
    spare = max(tour.merges, default=leaves) + 1  # Reading a table out must leave its frame as it is.
    rows = [
        (table, merge.first, merge.second, way if merge.second_up else ALONE, 1 + 2 * number, 2 + 2 * number)
        for number, ((table, merge), way) in enumerate(zip(tour.merges.items(), ways, strict=True))
    ]
    lowering = Lowering([True] * (leaves + 1))
    lowering.run(_nodes(tour, spare), np.array(rows + [(spare, table, table, READ_OUT, 0, 0) for table in read_out]))

    to_parity = dict(zip(read_out, map(_as_matrix, lowering.read_outs), strict=True))
    reads, readers, writers = [lowering.table_of(table) for table in tour.reads], [], []
    for leaf, table in zip(tour.order, tour.reads, strict=True):
        writers.append(writer := tour.graph.writer(leaf))
        is_blind = tour.graph.is_bound[leaf]  # It is 0 as long as those to come are.
        readers.append(np.diag([1, 0]) if is_blind else writer @ HADAMARD @ to_parity.get(table, np.eye(2)))
    program = Program(
        leaves, tuple(lowering.bits), tuple(lowering.varies), tuple(lowering.steps), 0, 0, 0,
        tuple(sorted(table for table in set(reads) if table > leaves)), stops_at_results=True,
    )  # fmt: skip
    is_movable = np.array([model.movable >> leaf & 1 for leaf in tour.order], np.int64)
    links = Links(is_movable, np.array(reads, np.int64), np.array(readers, complex), np.array(writers, complex))
    return LoweredTour(program, lay_out(program), links)


def _nodes(tour: Tour, spare: int) -> Nodes:
    """Row 0 of the matrices is that of every reading out, and each merge has two more."""
    leaves, ranks = len(tour.order), np.ones(spare + 1, np.int64)
    up, across = np.zeros((2, 1 + 2 * len(tour.merges), tour.width), np.int64)
    ranks[leaves], up[0, 0] = 0, 1
    for number, (table, merge) in enumerate(tour.merges.items()):
        first, second = 1 + 2 * number, 2 + 2 * number
        ranks[table], across[first, : len(merge.across)] = merge.rank, merge.across
        up[first, : len(merge.first_up)], up[second, : len(merge.second_up)] = merge.first_up, merge.second_up
    sizes = 2 * ranks + 2
    return Nodes(
        ranks, up, across, np.ones(leaves, np.int64), sizes.cumsum() - sizes, np.zeros((sizes.sum(), 3), np.int64)
    )


def _as_matrix(change: FrameChange) -> Matrices:
    """Of a frame change on one bit."""

    def gathering(gather: Gather) -> Matrices:
        matrix = np.zeros((2, 2), complex)
        for index in range(2):
            matrix[index, gather.offset ^ combine(gather.columns, index)] = POWERS_OF_I[gather.form.value(index)]
        return matrix

    return gathering(change.after) @ (HADAMARD if change.hadamards else np.eye(2)) @ gathering(change.before)
