"""Passes fused with products. The sizes are shrunk, so that small tables take the paths of large ones."""

import numpy as np
import pytest

import gpurw
from gpurw.backends import probes
from gpurw.backends.cpu import runner
from gpurw.backends.cpu.fused_encoding import Passes
from gpurw.backends.cpu.fusing import Sizes, fused
from gpurw.program.layout import lay_out
from tests.backends.test_every_backend import assert_runs
from tests.support import assert_close, dense_graph_state, random_circuit

SMALL = Sizes(least_table=1 << 10, tiles=(1 << 13, 1 << 16), runs=(128, 512), least_to_spare=1 << 10)


@pytest.fixture
def made(monkeypatch):
    """The fused steps of every runner that starts."""
    steps = []

    def watched(*arguments):
        program, layout = fused(*arguments)
        steps.extend(step for step in program.steps if isinstance(step, Passes))
        return program, layout

    monkeypatch.setattr(runner, "SIZES", SMALL)
    monkeypatch.setattr(runner, "fused", watched)
    return steps


def chain(rng, bits, hadamards, shape, *, left_varies=True):
    """An outer product with shared indices, a frame change of it, and a product with that."""
    builder, (groups, rows, summed) = probes.RandomProgram(rng, 40), shape
    outer = builder.direct_merge(builder.table(9), builder.table(7, varies=False), bits, 0)
    right = builder.frame_change(outer, hadamards)
    left = builder.table(groups + rows + summed, varies=left_varies)
    builder.direct_merge(builder.product(left, right, groups, summed), builder.table(1), bits - 2, 2)
    return builder.program()


@pytest.mark.parametrize("precision", ["double", "single"])
@pytest.mark.parametrize("hadamards", [0, 3, 10, 12])
@pytest.mark.parametrize("shape", [(0, 1, 1), (2, 4, 3), (5, 2, 4), (1, 3, 0)], ids=str)
def test_fused_steps_give_the_plain_values(made, precision, hadamards, shape):
    program = chain(np.random.default_rng(hadamards), 16, hadamards, shape, left_varies=hadamards != 3)
    assert_runs("numpy", program, precision, members=2, threads=3)
    assert any(step.outer for step in made)
    assert any(step.multiplying for step in made) or hadamards > 3


def test_a_product_is_fused_with_the_last_of_several_passes(made):
    assert_runs("numpy", chain(np.random.default_rng(0), 17, 12, (3, 2, 2)), members=1)
    assert [(step.numbers, bool(step.outer), bool(step.multiplying)) for step in made] == [
        (range(1), True, False),
        (range(1, 2), False, True),
    ]


@pytest.mark.parametrize("precision", ["double", "single"])
@pytest.mark.parametrize("varies", [True, False])
@pytest.mark.parametrize("seed", range(6))
def test_a_chain_of_products_works_in_the_memory_of_one_table(made, precision, varies, seed):
    rng = np.random.default_rng(seed)
    builder = probes.RandomProgram(rng, 80)
    table = builder.direct_merge(builder.table(9, varies=varies), builder.table(7, varies=False), 17, seed % 2)
    for groups, summed in rng.integers(1, 5, (4, 2)).tolist():
        right = builder.frame_change(table, int(rng.integers(14)))
        table = builder.product(builder.table(groups + 2 * summed, varies=varies), right, groups, summed)
    builder.direct_merge(*[table, builder.table(1)][:: 1 if seed < 3 else -1], 8, 4)
    assert_runs("numpy", program := builder.program(), precision, members=2, threads=3)
    layout = fused(program, lay_out(program), 16 if precision == "double" else 8, SMALL)[1]
    assert layout.entries(1) < 1.1 * 2**17


def test_a_table_that_is_never_written_takes_no_memory():
    program = chain(np.random.default_rng(0), 16, 2, (2, 1, 3))
    assert 2 * fused(program, lay_out(program), 16, SMALL)[1].entries(1) < lay_out(program).entries(1)


def test_a_constant_table_is_not_made_again_for_each_member(made):
    builder = probes.RandomProgram(np.random.default_rng(0), 24)
    builder.product(builder.table(4), builder.frame_change(builder.table(13, varies=False), 2), 0, 2)
    assert_runs("numpy", builder.program())
    assert made and not any(step.multiplying for step in made)


@pytest.mark.parametrize("seed", range(3))
def test_whole_plans_and_their_gradients(seed, request):
    rng = np.random.default_rng(seed)
    circuit = dense_graph_state(rng, 40)
    circuit.compose(random_circuit(rng, 6, 30, 2), inplace=True)

    def results():
        plan, values = gpurw.plan(circuit, backend="numpy", search_work=0.02), [0.3, 1.1][: circuit.num_parameters]
        return plan.amplitudes("0" * 40, parameters=values), plan.value_and_gradient("0" * 40, parameters=values)[1]

    expected, steps = results(), request.getfixturevalue("made")
    for fused_value, value in zip(results(), expected, strict=True):
        assert_close(fused_value, value)
    assert any(step.outer or step.multiplying for step in steps)
