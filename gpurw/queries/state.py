"""The whole state vector, for queries that are cheaper from it."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpurw.compiling.kernels import kernel
from gpurw.diagram.circuit import Circuit
from gpurw.gf2.words import count_ones
from gpurw.inputs.arguments.observables import PauliString
from gpurw.planning.contraction import Contraction
from gpurw.planning.options import Options
from gpurw.queries.building import amplitude_problem
from gpurw.running import results
from gpurw.running.cluster import site_of
from gpurw.running.engines import engine_for, find
from gpurw.running.evaluate import Rows, derivatives, run, values

_BYTES_AN_ENTRY = 160
"""The tables, the result, and what a query makes from it."""


def state_seconds(circuit: Circuit, rotations: int, options: Options, evaluations: float) -> float:
    """A rough figure, and infinite if there is no pure state, or it does not fit in memory."""
    site = site_of(options)
    if circuit.environment or not circuit.is_pure():
        return math.inf
    if circuit.qubits > 40 or _BYTES_AN_ENTRY << circuit.qubits > site.memory_limit(site.with_backend(options, 0)):
        return math.inf
    planning = 3e-3 + 4e-4 * (rotations + circuit.qubits)
    return planning + evaluations * (30 + 0.3 * rotations) * 2.0**circuit.qubits * 1e-9


def state_contraction(circuit: Circuit, options: Options, evaluations: float) -> Contraction:
    """Its values are the state, with qubit q as bit q of the index."""
    return find(amplitude_problem(circuit, options, evaluations, {}, range(circuit.qubits)), options)


@kernel
def _add_pauli_times(state: NDArray[np.complex128], flips: int, signs: int, factor: complex, total: Any) -> None:
    for index in range(len(state)):
        total[index] += state[np.uint64(index ^ flips)] * factor * (1 - 2 * (count_ones(index & signs) & 1))


@kernel
def _overlap(state: NDArray[np.complex128], flips: int, signs: int) -> complex:
    """In blocks, so that rounding does not grow with the length."""
    total = 0j
    for start in range(0, len(state), 1024):
        block = 0j
        for index in range(start, min(start + 1024, len(state))):
            other = state[np.uint64(index ^ flips)] * (1 - 2 * (count_ones(index & signs) & 1))
            block += state[np.uint64(index)].conjugate() * other
        total += block
    return total


class StateTerms:
    """Pauli strings on one state at a time, so that a batch takes no more memory than one."""

    def __init__(self, circuit: Circuit, strings: Sequence[PauliString], options: Options, evaluations: float) -> None:
        self.contraction, self._qubits = state_contraction(circuit, options, evaluations), circuit.qubits
        self._masks = [[sum(1 << q for q, a in string if a in kinds) for kinds in ("XY", "YZ")] for string in strings]
        self._turns = np.array([(-1j) ** (sum(letter == "Y" for _, letter in string) % 4) for string in strings])

    def values(self, parameters: Any, options: Options) -> Any:
        xp, batch = options.array_module(), parameters.shape[:-1]

        def of_row(row: Any) -> Any:
            state = values(self.contraction, Rows(parameters=row), options, results.AMPLITUDES)
            if xp is np:
                return (np.array([_overlap(state, *masks) for masks in self._masks]) * self._turns).real
            index = xp.arange(len(state), dtype=np.uint32 if self._qubits <= 32 else np.uint64)

            def of_term(masks: Any) -> Any:
                other = state[index ^ masks[0]]
                return xp.vdot(state, xp.where(xp.bitwise_count(index & masks[1]) & 1, -other, other))

            return (_map(xp, of_term, np.array(self._masks, index.dtype)) * self._turns).real

        rows = parameters.reshape(int(np.prod(batch)), parameters.shape[-1])
        return _map(xp, of_row, rows).reshape(*batch, len(self._masks))

    def with_gradient(self, parameters: Any, coefficients: Any, options: Options) -> tuple[Any, Any]:
        """For a Hermitian H the derivative is 2 Re <H state|its derivative>: one reverse pass, seeded with H state."""
        batch = parameters.shape[:-1]
        found = np.zeros((*batch, len(coefficients), 1 + parameters.shape[-1]), coefficients.dtype)
        for row in np.ndindex(batch):
            rows = Rows(parameters=parameters[row])
            state = results.amplitudes(np, run(engine_for(self.contraction, 1, options), rows))[0]
            for index, own in enumerate(coefficients):
                for unit, part in [(1, own.real)] + [(1j, own.imag)] * bool(own.imag.any()):
                    seed = np.zeros_like(state)
                    for term in np.flatnonzero(part).tolist():
                        _add_pauli_times(state, *self._masks[term], part[term] * self._turns[term], seed)
                    scaled = derivatives(self.contraction, rows, seed.conj(), options)
                    found[(*row, index)] += unit * results.amplitudes(np, scaled).real
        return found[..., 0], 2 * found[..., 1:]


def _map(xp: Any, function: Callable[[Any], Any], rows: Any) -> Any:
    if xp is np:
        return np.array([function(row) for row in rows])
    import jax

    return jax.lax.map(jax.checkpoint(function), rows) if len(rows) != 1 else function(rows[0])[None]
