"""Lowering and layout, with no backend."""

import numpy as np
import pytest

from gpurw.decomposition.cost import AS_THEY_ARE, PRODUCT, REFRAME_LARGER
from gpurw.decomposition.cuts import cuts_of
from gpurw.decomposition.tree import Skeleton
from gpurw.planning.options import Options
from gpurw.program.layout import lay_out
from gpurw.program.lower import lower
from gpurw.program.steps import DirectMerge, Product
from tests.support import (
    random_diagram,
    random_tree,
)


@pytest.mark.parametrize("seed", range(10))
def test_each_way_to_merge_takes_what_the_cost_model_says(seed):
    rng = np.random.default_rng(seed)
    skeleton = Skeleton.of(random_diagram(rng, 30, 0.3))
    cuts = cuts_of(skeleton, random_tree(rng, 30))
    left, right, own = cuts.node_ranks()
    bounds = {AS_THEY_ARE: left + right, REFRAME_LARGER: np.minimum(left, right) + own}
    for way in (AS_THEY_ARE, REFRAME_LARGER, PRODUCT):
        steps = lower(cuts, Options().costs(), [False] * 30, [way] * 29).steps
        sizes = [
            len(s.left_columns) if isinstance(s, DirectMerge) else sum(s[3:])
            for s in steps
            if isinstance(s, DirectMerge | Product)
        ]
        if way == PRODUCT:
            assert sorted(sizes) == sorted(cuts.node_log2_multiplications())
        else:
            assert (np.sort(sizes) <= np.sort(bounds[way])).all()


@pytest.mark.parametrize("seed", range(10))
def test_tables_alive_together_never_overlap(seed):
    rng = np.random.default_rng(seed)
    skeleton = Skeleton.of(random_diagram(rng, 150, 0.012))
    program = lower(cuts_of(skeleton, random_tree(rng, 150)), Options().costs(), (rng.random(150) < 0.2).tolist())
    layout = lay_out(program)
    starts = [
        offset + varies * layout.constant_entries for offset, varies in zip(layout.offsets, program.varies, strict=True)
    ]
    alive = set(range(150))
    for step in program.steps:
        alive.add(step.target)
        ranges = sorted((starts[table], starts[table] + (1 << program.bits[table])) for table in alive)
        assert all(
            end <= start for (_, end), (start, _) in zip(ranges, [*ranges[1:], (layout.entries(1), 0)], strict=True)
        )
        # A constant that a varying step reads is needed again by the next batch.
        alive -= {source for source in step.sources if program.varies[source] == program.varies[step.target]}
