"""Qiskit's Estimator and Sampler interfaces. They subclass Qiskit's, so this module imports it, outside `inputs`."""

from collections.abc import Iterable
from typing import Any, Unpack

import numpy as np
from qiskit.primitives import (
    BaseEstimatorV2,
    BaseSamplerV2,
    BitArray,
    DataBin,
    EstimatorPubLike,
    PrimitiveJob,
    PrimitiveResult,
    PubResult,
    SamplerPubLike,
    SamplerPubResult,
)
from qiskit.primitives.containers.estimator_pub import EstimatorPub
from qiskit.primitives.containers.sampler_pub import SamplerPub

from gpurw.inputs.arguments.observables import read_observable
from gpurw.inputs.arguments.parameters import bound, parameter_array
from gpurw.inputs.arguments.types import AerNoiseModel, Seed
from gpurw.inputs.load import load_circuit
from gpurw.planning.options import Options, SearchOptions
from gpurw.queries.quickest_values import QuickestValues
from gpurw.queries.sampling import draw, generator

_PLANS_KEPT = 8


class _Job(PrimitiveJob):
    def __getstate__(self) -> dict[str, Any]:
        """Qiskit's waits for the result. The function that gave it may hold a cluster, and stays here."""
        return {**super().__getstate__(), "_function": None}


def _job(run_pub: Any, pubs: list[Any]) -> Any:
    job = _Job(lambda: PrimitiveResult([run_pub(pub) for pub in pubs], metadata={"version": 2}))
    job._submit()  # As Qiskit's own primitives start theirs.
    return job


def _values_of(pub: Any) -> np.ndarray:
    return pub.parameter_values.as_array(pub.circuit.parameters)


class Estimator(BaseEstimatorV2):
    """In place of `StatevectorEstimator`. Values are exact whatever precision is asked, and their errors are zero.

    The last few plans are kept, so an optimisation loop plans once.

    Args:
        default_precision, seed: Qiskit's. They change nothing.
        noise_model: Qiskit Aer's.
        **options: How to search and to contract.

    >>> import gpurw, qiskit
    >>> float(gpurw.Estimator().run([(qiskit.QuantumCircuit(1), "Z")]).result()[0].data.evs)
    1.0
    """

    def __init__(
        self,
        *,
        default_precision: float = 0.0,
        seed: Seed = None,
        noise_model: AerNoiseModel | None = None,
        **options: Unpack[SearchOptions],
    ) -> None:
        self.default_precision, self.seed = default_precision, seed
        self._options, self._noise_model = Options().updated(options, SearchOptions), noise_model
        self._plans: dict[Any, QuickestValues] = {}

    def run(self, pubs: Iterable[EstimatorPubLike], *, precision: float | None = None) -> PrimitiveJob:
        precision = self.default_precision if precision is None else precision
        return _job(self._run_pub, [EstimatorPub.coerce(pub, precision) for pub in pubs])

    def _run_pub(self, pub: Any) -> Any:
        circuit, observables = load_circuit(pub.circuit, None, self._noise_model), pub.observables
        terms = [read_observable(observables[i], circuit.qubits) for i in np.ndindex(observables.shape)]
        column = {string: i for i, string in enumerate(dict.fromkeys(string for term in terms for string in term))}
        key = tuple(circuit.gates), circuit.qubits, circuit.wires, len(circuit.parameters), tuple(column)
        planned = self._plans.pop(key, None) or QuickestValues(
            circuit, list(column), self._options, 64 if circuit.parameters else 1
        )
        self._plans = {**dict(list(self._plans.items())[1 - _PLANS_KEPT :]), key: planned}
        parameters = parameter_array(self._options.array_module(), circuit.parameters, _values_of(pub))
        values = np.asarray(planned(parameters, self._options)).reshape(pub.parameter_values.size, len(column))
        table = np.zeros((len(values), len(terms)))
        for i, term in enumerate(terms):
            table[:, i] = values[:, [column[string] for string in term]] @ np.real(list(term.values()))
        rows = np.arange(len(values)).reshape(pub.parameter_values.shape)
        means = np.asarray(table[rows, np.arange(len(terms)).reshape(observables.shape)])
        data = DataBin(evs=means, stds=np.zeros_like(means), shape=means.shape)
        return PubResult(data, metadata={"target_precision": pub.precision, "circuit_metadata": pub.circuit.metadata})


class Sampler(BaseSamplerV2):
    """In place of `StatevectorSampler`.

    Args:
        default_shots: For a circuit that comes with no number of its own.
        seed: That of the shots. Without one, each run draws anew.
        noise_model: Qiskit Aer's.
        **options: How to search and to contract.

    >>> import gpurw, qiskit
    >>> circuit = qiskit.QuantumCircuit(1).measure_all(inplace=False)
    >>> gpurw.Sampler().run([circuit], shots=5).result()[0].data.meas.get_counts()
    {'0': 5}
    """

    def __init__(
        self,
        *,
        default_shots: int = 1024,
        seed: Seed = None,
        noise_model: AerNoiseModel | None = None,
        **options: Unpack[SearchOptions],
    ) -> None:
        self.default_shots, self.seed = default_shots, seed
        self._options, self._noise_model = Options().updated(options, SearchOptions), noise_model

    def run(self, pubs: Iterable[SamplerPubLike], *, shots: int | None = None) -> PrimitiveJob:
        rng = generator(self.seed)
        coerced = [SamplerPub.coerce(pub, self.default_shots if shots is None else shots) for pub in pubs]
        return _job(lambda pub: self._run_pub(pub, rng), coerced)

    def _run_pub(self, pub: Any, rng: np.random.Generator) -> Any:
        circuit, values = load_circuit(pub.circuit, None, self._noise_model), _values_of(pub)
        outcomes = np.zeros((*pub.shape, pub.shots, circuit.classical_bits), bool)
        for index in np.ndindex(pub.shape):
            outcomes[index] = draw(bound(circuit, values[index]), circuit.record(), pub.shots, rng, self._options)[0]
        registers = {
            register.name: BitArray.from_bool_array(
                outcomes[..., [pub.circuit.find_bit(bit).index for bit in register]], order="little"
            )
            for register in pub.circuit.cregs
        }
        metadata = {"shots": pub.shots, "circuit_metadata": pub.circuit.metadata}
        return SamplerPubResult(DataBin(**registers, shape=pub.shape), metadata=metadata)
