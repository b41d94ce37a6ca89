"""A forked child works, or says why it cannot."""

import multiprocessing

import numpy as np
import pytest

import gpurw
from tests.support import dense_graph_state

pytestmark = pytest.mark.filterwarnings("ignore:.*fork")


def in_a_child(function):
    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe()

    def run():
        try:
            theirs.send(function())
        except gpurw.GpurwError as error:
            theirs.send(str(error))

    child = context.Process(target=run, daemon=True)
    child.start()
    try:
        assert ours.poll(60), "the child hangs"
        return ours.recv()
    finally:
        child.kill()


def test_a_plan_that_has_run_on_threads_runs_in_a_child():
    rng = np.random.default_rng(0)
    plan, bits = gpurw.plan(dense_graph_state(rng, 24), threads=2, backend="numpy"), rng.integers(0, 2, (64, 24))
    expected = plan.amplitudes(bits)
    assert (in_a_child(lambda: plan.amplitudes(bits)) == expected).all()


@pytest.mark.parametrize("backend", ["jax", "cupy-on-host"], indirect=True)
def test_jax_and_cuda_are_refused_in_a_child(backend):
    plan = gpurw.plan(dense_graph_state(np.random.default_rng(0), 4), backend=backend)
    expected = complex(plan.amplitudes("0000"))
    assert "before this process was forked" in in_a_child(lambda: plan.amplitudes("0000"))
    assert in_a_child(lambda: plan.amplitudes("0000", backend="auto")) == pytest.approx(expected)
