"""Qiskit's Estimator and Sampler interfaces."""

import pickle

import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.primitives import BaseEstimatorV2, BaseSamplerV2, PrimitiveJob, StatevectorEstimator, StatevectorSampler
from qiskit.quantum_info import SparsePauliOp

import gpurw
from tests.support import assert_close, some_circuit


def test_the_estimator_replaces_qiskits():
    circuit, rng = some_circuit(1, 3, 2), np.random.default_rng(0)
    observables = [[SparsePauliOp(["XYZ", "IIZ"], [0.5, 2])], ["ZZI"], [{"IXI": -1.0}]]
    pubs = [(circuit, observables, rng.uniform(-3, 3, (4, 2))), (some_circuit(3, 2), "XZ")]
    estimator = gpurw.Estimator()
    assert isinstance(estimator, BaseEstimatorV2)
    for _ in range(2):
        for ours, theirs in zip(estimator.run(pubs).result(), StatevectorEstimator().run(pubs).result(), strict=True):
            assert_close(ours.data.evs, theirs.data.evs)
            assert ours.data.shape == theirs.data.shape and not ours.data.stds.any()
    assert len(estimator._plans) == 2


def test_the_sampler_replaces_qiskits():
    circuit = some_circuit(1, 4, 1)
    circuit.add_register(first := ClassicalRegister(3, "first"), second := ClassicalRegister(1, "second"))
    circuit.measure([3, 0, 1], [first[0], first[2], second[0]])
    pubs = [(circuit, [[0.3], [2.0]], 4000)]
    ours, theirs = (sampler.run(pubs).result()[0] for sampler in (gpurw.Sampler(seed=1), StatevectorSampler(seed=1)))
    assert isinstance(gpurw.Sampler(), BaseSamplerV2) and ours.data.first.shape == theirs.data.first.shape == (2,)
    for index in range(2):
        mine, reference = (result.join_data().get_counts(index) for result in (ours, theirs))
        assert max(abs(mine.get(key, 0) - reference.get(key, 0)) for key in mine | reference) < 160


@pytest.mark.skipif(
    "__getstate__" not in vars(PrimitiveJob), reason="this Qiskit cannot pickle its own jobs or results"
)
@pytest.mark.parametrize("kind", ["Estimator", "Sampler"])
def test_a_job_can_be_pickled(kind):
    circuit = QuantumCircuit(1)
    circuit.x(0)
    job = getattr(gpurw, kind)().run([(circuit, "Z") if kind == "Estimator" else circuit.measure_all(inplace=False)])
    copy = pickle.loads(pickle.dumps(job))
    assert copy.done() and copy.job_id() == job.job_id()
    data = copy.result()[0].data
    assert data.evs == -1 if kind == "Estimator" else data.meas.get_counts() == {"1": 1024}
