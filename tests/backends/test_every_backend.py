"""The one suite that every backend passes: single steps, lowered trees, and whole queries."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp, Statevector

import gpurw
from gpurw.backends import probes, registry
from gpurw.backends.engine import Setup
from gpurw.decomposition.cost import AS_THEY_ARE, PRODUCT, REFRAME_LARGER
from gpurw.decomposition.cuts import cuts_of
from gpurw.decomposition.tree import Skeleton
from gpurw.diagram.angles import EIGHTH_ROOTS
from gpurw.planning.options import Options
from gpurw.program.layout import lay_out
from gpurw.program.leaves import Leaves
from gpurw.program.lower import lower
from tests.support import (
    all_bits,
    assert_close,
    brute_force,
    dense_graph_state,
    random_circuit,
    random_diagram,
    random_tree,
    state,
)

TOLERANCES = {"double": 1e-11, "single": 1e-4}
precisions = pytest.mark.parametrize("precision", TOLERANCES)


def assert_runs(backend, program, precision="double", members=2, threads=2):
    rng = np.random.default_rng(0)
    runner = registry.BACKENDS[backend].start(program, lay_out(program), Setup(precision, members, threads))
    weights = probes.random_weights(rng, program, members + 1)
    for part in (weights[:members], weights[members:]):  # A second and shorter batch reuses the memory.
        tables, exponents = runner.run(part, lambda _: None)
        assert_close(tables * np.exp2(exponents)[:, None], probes.reference(program, part), TOLERANCES[precision])


@pytest.mark.parametrize("backend", ["jax", "cupy-on-host"], indirect=True)
def test_the_backends_that_are_slow_to_start_give_an_amplitude(backend):
    circuit = random_circuit(np.random.default_rng(0), 4, 30)
    assert_close(gpurw.amplitude(circuit, backend=backend), state(circuit)[0])


@precisions
@pytest.mark.parametrize("kind", ["small merges", "direct merge", "frame change", "product"])
def test_each_kind_of_step_when_large(backend, precision, kind):
    assert_runs(backend, probes.one_of_each_kind(np.random.default_rng(1))[kind], precision)


@pytest.mark.parametrize("seed", range(6))
def test_each_kind_of_step_on_random_ranks(backend, seed):
    rng = np.random.default_rng(seed)
    builder = probes.RandomProgram(rng, 24)
    groups, rows, summed, columns, bits, terms = (rng.integers(0, 4, 6) * (seed > 0)).tolist()
    left, right = builder.table(groups + rows + summed, varies=seed % 2 == 0), builder.table(groups + summed + columns)
    left, right = (builder.frame_change(t, int(rng.integers(builder.bits[t] + 1))) for t in (left, right))
    builder.direct_merge(builder.product(left, right, groups, summed), builder.table(seed), 3 * bits, terms)
    assert_runs(backend, builder.program(), ["double", "single"][seed % 3 == 2], members=1 + seed)


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("shape", [(0, 9, 4, 5), (0, 3, 8, 9), (3, 5, 5, 7), (0, 0, 18, 0)], ids=str)
def test_large_steps_split_among_threads(threads, shape):
    builder, (groups, rows, summed, columns) = probes.RandomProgram(np.random.default_rng(2), 24), shape
    left, right = builder.table(groups + rows + summed), builder.table(groups + summed + columns, varies=False)
    builder.product(left, builder.frame_change(right, builder.bits[right]), groups, summed)
    assert_runs("numpy", builder.program(), members=1, threads=threads)


@precisions
@pytest.mark.parametrize("varies", [(True, True), (True, False), (False, True)], ids=str)
@pytest.mark.parametrize("shape", [(0, 1, 1, 6), (2, 1, 4, 7), (3, 4, 2, 11), (1, 5, 3, 6)], ids=str)
def test_products_with_a_short_sum(precision, varies, shape):
    builder, (groups, rows, summed, columns) = probes.RandomProgram(np.random.default_rng(3), 24), shape
    sizes = groups + rows + summed, groups + summed + columns
    builder.product(*(builder.table(size, varies=v) for size, v in zip(sizes, varies, strict=True)), groups, summed)
    assert_runs("numpy", builder.program(), precision, members=2, threads=3)


@pytest.mark.parametrize("seed", range(120))
def test_lowering_matches_the_brute_force_sum(seed):
    """Random trees have every mix of ranks, 0 included, and here each node is merged in a random way."""
    rng = np.random.default_rng(seed)
    diagram = random_diagram(
        rng, int(rng.integers(3, 15)), rng.choice([0.1, 0.3, 0.5]), opened=seed % 4 * (seed % 3 == 0)
    )
    skeleton = Skeleton.of(diagram)
    cuts = cuts_of(skeleton, random_tree(rng, skeleton.leaves))
    ways = rng.choice([AS_THEY_ARE, REFRAME_LARGER, PRODUCT], len(cuts.tree)).tolist()
    program = lower(cuts, Options().costs(), [False] * skeleton.leaves, ways)
    weights, factor, exponent, *_ = Leaves(diagram)(np, np.zeros((1, 0), np.uint8), np.zeros((1, 1)))
    scalar = factor[0] * 2.0 ** (exponent[0] + program.half_powers / 2) * EIGHTH_ROOTS[program.eighths]
    assert_close(probes.reference(program, weights)[0] * scalar, brute_force(diagram).T.ravel())


@precisions
@pytest.mark.parametrize("seed", range(2))
def test_batches_parameters_and_open_outputs(backend, precision, seed):
    rng = np.random.default_rng(seed)
    circuit = random_circuit(rng, 5, 40, 3)
    plan = gpurw.plan(circuit, backend=backend, precision=precision, evaluations=1)
    values = np.array([rng.uniform(-3, 3, 3), [0, np.pi / 2, np.pi]])
    expected = np.array([state(circuit, row) for row in values])
    assert_close(plan.amplitudes(all_bits(5), parameters=values[:, None]), expected, TOLERANCES[precision])
    opened = plan.amplitudes(["*0**1", "*1**0"], parameters=values)
    cube = expected.reshape(2, 2, 2, 4, 2)
    assert_close(opened, [cube[0, :, 0, :, 1].ravel(), cube[1, :, 1, :, 0].ravel()], TOLERANCES[precision])


@precisions
def test_slices_and_chunks(backend, precision):
    rng = np.random.default_rng(3)
    circuit, bits = dense_graph_state(rng, 34), rng.integers(0, 2, (3, 34))
    whole = gpurw.plan(circuit, backend=backend, precision=precision, search_work=0.02)
    capped = gpurw.plan(circuit, backend=backend, precision=precision, search_work=0.02, memory=whole.peak_bytes // 3)
    assert capped.slices > 1 and capped.peak_bytes <= whole.peak_bytes // 3
    assert_close(capped.amplitudes(bits), [gpurw.amplitude(circuit, row) for row in bits], TOLERANCES[precision])


@precisions
def test_a_value_far_below_the_range_of_a_float(backend, precision):
    circuit = QuantumCircuit(400)
    circuit.rx(0.01, range(400))
    circuit.rzz(0.5, range(399), range(1, 400))
    circuit.rx(1e-9, range(400))
    logarithm = gpurw.plan(circuit, precision=precision, evaluations=1).log_probabilities("1" * 400, backend=backend)
    assert float(logarithm) == pytest.approx(800 * np.log(np.sin(0.005)), abs=1e-3 if precision == "double" else 5e-3)


def test_expectations_marginals_and_samples(backend):
    circuit = random_circuit(np.random.default_rng(4), 4, 25)
    observable, probabilities = SparsePauliOp(["XIYZ", "IIZI"], [0.5, -2]), abs(state(circuit)) ** 2
    expected = Statevector(circuit).expectation_value(observable).real
    assert_close(gpurw.expectation(circuit, observable, backend=backend), expected)
    assert_close(gpurw.marginals(circuit, [0, 1], backend=backend), probabilities.reshape(4, 4).sum(axis=1))
    bits, drawn = gpurw.sample(circuit, 20, seed=0, return_probabilities=True, backend=backend)
    assert_close(drawn, probabilities[bits @ [8, 4, 2, 1]])
