"""Lowering and layout, with no backend."""

from dataclasses import replace

import numpy as np
import pytest

from gpurw.decomposition.cost import AS_THEY_ARE, PRODUCT, REFRAME_LARGER
from gpurw.decomposition.cuts import cuts_of
from gpurw.decomposition.tree import Skeleton, linear_tree
from gpurw.planning.options import Options
from gpurw.program.frames import WIDEST
from gpurw.program.layout import lay_out
from gpurw.program.lower import lower
from gpurw.program.steps import DirectMerge, Product
from tests.program import plain_lowering
from tests.support import random_diagram, random_tree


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


@pytest.mark.parametrize("seed", range(40))
def test_the_compiled_lowering_gives_the_plain_ones_program(seed):
    rng = np.random.default_rng(seed)
    leaves = int(rng.integers(4, 62))
    skeleton = Skeleton.of(random_diagram(rng, leaves, rng.choice([0.03, 0.1, 0.5]), opened=seed % 5))
    cuts = cuts_of(skeleton, random_tree(rng, leaves))
    ways = rng.choice([AS_THEY_ARE, REFRAME_LARGER, PRODUCT], leaves - 1).tolist()
    arguments = cuts, Options().costs(), (rng.random(leaves) < 0.2).tolist(), ways if seed % 4 else None
    assert lower(*arguments) == plain_lowering.lower(*arguments)


@pytest.mark.parametrize("seed", range(6))
def test_so_it_does_where_some_leaves_are_transformed(seed):
    rng = np.random.default_rng(seed)
    skeleton = Skeleton.of(random_diagram(rng, 24, 0.2))
    cuts = cuts_of(skeleton, random_tree(rng, 24))
    arguments = replace(cuts, plain=rng.integers(2, size=47)), Options().costs(), [True] * 24
    assert lower(*arguments) == plain_lowering.lower(*arguments)


@pytest.mark.parametrize("way", [REFRAME_LARGER, PRODUCT])
def test_so_it_does_at_the_widest_and_over_many_calls_of_the_kernel(way):
    rng = np.random.default_rng(0)
    leaves = 2 * WIDEST + 1
    cuts = cuts_of(Skeleton.of(random_diagram(rng, leaves)), linear_tree(np.arange(leaves)))
    arguments = cuts, Options().costs(), [True] * leaves, [way] * (leaves - 1)
    assert cuts.width == WIDEST
    assert lower(*arguments) == plain_lowering.lower(*arguments)


def test_a_tree_too_wide_for_the_kernels_vectors_is_refused():
    cuts = cuts_of(Skeleton.of(random_diagram(np.random.default_rng(0), 100)), linear_tree(np.arange(100)))
    with pytest.raises(ValueError, match="has no Program"):
        lower(cuts, Options().costs(), [True] * 100)
