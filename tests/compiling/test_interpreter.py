"""A kernel gives the same results as plain Python, and a small job compiles nothing."""

import collections
import os
import subprocess
import sys

import numpy as np
import pytest
from numba.core.registry import CPUDispatcher
from qiskit.circuit.library import efficient_su2
from qiskit.circuit.random import random_circuit

import gpurw
from gpurw.backends.cpu import merges, passes
from gpurw.compiling import interpreter, signatures
from gpurw.compiling.kernels import Kernel, helper, kernel
from gpurw.planning import plain_sweep
from tests.queries.test_every_plan import dense_model, events, layered_circuit, noisy_circuit
from tests.support import ROOT, dense_graph_state


def copied(value):
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(map(copied, value))
    return value.copy() if isinstance(value, np.ndarray) else value


def assert_alike(found, expected, name):
    found, expected = np.asarray(found), np.asarray(expected)
    if expected.dtype.kind in "fc":
        ordinary = np.isfinite(expected) & (abs(expected) < 1e30)  # Spare room holds anything.
        tolerance = 100 * np.finfo(expected.dtype).eps * abs(expected[ordinary]).max(initial=0)
        np.testing.assert_allclose(found[ordinary], expected[ordinary], 0, tolerance, err_msg=name)
    else:
        assert np.array_equal(found, expected), name


def both_ways(counts):
    """What stands for a kernel's call. Tables may round to other scales, so those kernels are judged by the results."""
    depth = []

    def call(kernel, *arguments):
        if depth:
            return kernel.py_func(*arguments)
        if not kernel.is_interpretable:
            return CPUDispatcher.__call__(kernel, *arguments)
        is_scaled = kernel in (merges.run_merges, passes.run_pass)
        depth.append(kernel)
        found = interpreter.in_python(kernel, own := arguments if is_scaled else copied(arguments))
        depth.clear()
        if not is_scaled:
            assert_alike(found, CPUDispatcher.__call__(kernel, *arguments), kernel.__name__)
            for pair in zip(interpreter.arrays_in(own), interpreter.arrays_in(arguments), strict=True):
                assert_alike(*pair, kernel.__name__)
        counts[kernel] += 1
        return found

    return call


def jobs():
    rng, one = np.random.default_rng(0), {"threads": 1}
    for seed, precision in enumerate(["double", "single"] * 2):
        plan = gpurw.plan(random_circuit(5, 6, max_operands=3, seed=seed), precision=precision, search_work=0, **one)
        yield plan.amplitudes(["0****", "1****"]).astype(np.complex64 if precision == "single" else complex)
    yield gpurw.plan(dense_graph_state(rng, 20), search_work=0.02, **one).amplitudes("0" * 20)
    wide = gpurw.plan(layered_circuit(70, 1), strategy="rw-greedy-b2t", **one)
    yield wide.value_and_gradient("0" * 70, parameters=[1])[1]
    yield gpurw.plan(layered_circuit(6, 6), strategy="rw-greedy-linear", **one).amplitudes("0" * 6, parameters=[1, 2])
    yield gpurw.plan(efficient_su2(1), **one).value_and_gradient("0", parameters=np.arange(8))[1]
    yield gpurw.logical_error(noisy_circuit(4, 2, "T"), search_work=0, **one).acceptance
    yield gpurw.plan_detectors(dense_model(6, 12), search_work=0, **one).log_probabilities(events(1, 6))
    yield gpurw.amplitude(random_circuit(5, 12, seed=1), "01011", **one)
    yield gpurw.plan_expectation(layered_circuit(6, 3), "Z0*Y1 - X2", **one).value_and_gradient([1, 2])[1]


def test_every_interpretable_kernel_gives_what_its_compiled_code_gives(monkeypatch):
    monkeypatch.setattr(plain_sweep, "MOST_WIRES", 30)
    expected, counts = list(jobs()), collections.Counter()
    monkeypatch.setattr(Kernel, "__call__", both_ways(counts), raising=False)
    for number, pair in enumerate(zip(jobs(), expected, strict=True)):
        assert_alike(*pair, f"job {number}")
    listed = {signatures.read_line(line)[0] for line in signatures.every_line()}
    assert not [kernel.__name__ for kernel in listed if kernel.is_interpretable and not counts[kernel]]


@helper
def _add_one(counts, at):
    counts[at] += 1


@kernel(interpretable=True)
def _count_up(counts, steps):
    for step in range(steps):
        _add_one(counts, step % len(counts))
    return steps


def test_a_call_that_runs_out_of_time_is_undone_and_compiled(monkeypatch):
    monkeypatch.setattr("gpurw.compiling.kernels.is_stored", lambda *_: False)
    counts, interpreter.account.seconds_left = np.zeros(4, np.int64), 0.5
    assert _count_up(counts, 8) == 8 and not _count_up.signatures
    interpreter.account.seconds_left = 0.01
    assert _count_up(counts, 4_000_000) == 4_000_000 and _count_up.signatures
    assert counts.tolist() == [1_000_002] * 4


@pytest.mark.parametrize(
    ("command", "printed"),
    [("amplitude ghz.qasm", "0.707106781187"), ("expect rotation.qasm Z0 --param theta=1", "0.540302305868")],
)
def test_a_small_job_compiles_nothing(command, printed, tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "PYTHONPATH": str(ROOT)}
    done = subprocess.run(
        [sys.executable, "-m", "gpurw", *command.split()], cwd=ROOT / "examples", env=environment, capture_output=True,
        text=True,
    )  # fmt: skip
    assert printed in done.stdout and "compiling" not in done.stderr and not list(tmp_path.rglob("*.nbc"))
