"""Slicing inside the annealing: sum over some slice bits again, anneal, and choose others in their place.

A slice is chosen for the tree of its moment, and annealing then fits the tree to the slices. Neither can leave that
pair alone.
"""

from typing import NamedTuple

import numpy as np

from gpurw.decomposition.anneal import anneal
from gpurw.decomposition.cost import Costs, is_under_cap, seconds
from gpurw.decomposition.cuts import MAX_RANK, Cuts, cuts_of
from gpurw.decomposition.slicing import slice_once
from gpurw.decomposition.stages import share_when_kept, with_slices_in_order
from gpurw.decomposition.tree import Skeleton, carried_over
from gpurw.diagram.diagram import Diagram, without_slice

PRESSING = 4
"""The steepness of a run that is to take the last few nodes under the cap, which would otherwise cost a whole slice."""
_MOST_DROPPED = 3
_BETAS = 4.0, 12.0
_RUN_SECONDS, _SLICE_SECONDS = 7e-4, 3e-4
"""For each leaf. Tried on IBM's doped circuit, where hotter or shorter runs gained less in the same time."""


class Sliced(NamedTuple):
    diagram: Diagram
    cuts: Cuts

    def seconds(self, costs: Costs) -> float:
        """With its slices in their best order, and the tables kept that can be."""
        share = share_when_kept(with_slices_in_order(self.diagram, self.cuts, costs), self.cuts, costs)
        return share * seconds(self.cuts, costs) * 2.0**self.diagram.slices


def trial_seconds(leaves: int) -> float:
    """Of `resliced`, as a count of operations, on average."""
    dropped = (1 + _MOST_DROPPED) / 2
    return leaves * (dropped * _SLICE_SECONDS + (dropped + 2) * _RUN_SECONDS)


def resliced(start: Sliced, costs: Costs, seed: int) -> Sliced | None:
    """One trial. None if as many slices as before do not bring the tree under the cap."""
    rng, (diagram, cuts) = np.random.default_rng(seed), start

    def annealed(steepness: int) -> Cuts:
        run = _RUN_SECONDS * diagram.leaves, _BETAS, int(rng.integers(1 << 60))
        return cuts_of(
            Skeleton.of(diagram), anneal(cuts, costs._replace(steepness=steepness), *run, leaps=bool(rng.integers(2)))
        )

    for _ in range(min(diagram.slices, int(rng.integers(_MOST_DROPPED)) + 1)):
        diagram = without_slice(diagram, int(rng.integers(diagram.slices)))
    skeleton = Skeleton.of(diagram)
    cuts = cuts_of(skeleton, carried_over(cuts.tree, Skeleton.of(start.diagram), skeleton))
    while cuts.width < MAX_RANK:
        cuts = annealed(1)
        if (
            not is_under_cap(cuts, costs)
            and cuts.width <= costs.rank_cap + 1
            and start.diagram.slices - diagram.slices < 2
        ):
            pressed = annealed(PRESSING)
            cuts = pressed if is_under_cap(pressed, costs) else cuts
        if is_under_cap(cuts, costs):
            return Sliced(diagram, cuts)
        if diagram.slices == start.diagram.slices or diagram.leaves == diagram.open:
            break
        diagram, cuts = slice_once(diagram, cuts, costs, rng)
    return None
