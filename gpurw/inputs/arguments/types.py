"""The types of the public arguments. Other libraries' objects are told by their members, so none need be installed."""

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike


class QiskitCircuit(Protocol):
    @property
    def num_clbits(self) -> int: ...


class CirqCircuit(Protocol):
    def all_operations(self) -> Any: ...


class StimObject(Protocol):
    """A `stim.Circuit` or a `stim.DetectorErrorModel`."""

    @property
    def num_detectors(self) -> int: ...


class PyzxCircuit(Protocol):
    def to_basic_gates(self) -> Any: ...


class PyzxGraph(Protocol):
    def is_hybrid(self) -> bool: ...


class ReadCircuit(Protocol):
    """What gpurw's own readers give."""

    def couplings(self) -> Any: ...


class QiskitObservable(Protocol):
    @property
    def num_qubits(self) -> int | None: ...


class AerNoiseModel(Protocol):
    @property
    def noise_instructions(self) -> Any: ...


FilePath: TypeAlias = str | os.PathLike[str]
CircuitLike: TypeAlias = FilePath | QiskitCircuit | CirqCircuit | StimObject | PyzxCircuit | PyzxGraph | ReadCircuit
"""A path, the text of a file, or a circuit or diagram of Qiskit, Cirq, Stim or PyZX."""
Observable: TypeAlias = str | QiskitObservable | Mapping[str, complex]
Bitstrings: TypeAlias = str | Iterable[str] | ArrayLike
BitOrder: TypeAlias = Literal["gpurw", "qiskit"]
Parameters: TypeAlias = ArrayLike | Mapping[Any, ArrayLike] | None
InitialState: TypeAlias = str | Sequence[complex] | ArrayLike | None
Seed: TypeAlias = int | np.random.Generator | None
Array: TypeAlias = Any
"""A NumPy array or scalar. With backend "jax", or under a JAX trace, it is JAX's."""
