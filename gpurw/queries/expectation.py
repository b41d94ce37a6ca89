"""Expectation values and marginal probabilities: from light cones, or from the state vector where that is cheaper."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Unpack

import numpy as np

from gpurw._progress import Progress
from gpurw.diagram.angles import Angle, FreeAngle, quarter_turns
from gpurw.diagram.circuit import Circuit
from gpurw.diagram.light_cone import Cone, LightCones, doubled
from gpurw.errors import InputError
from gpurw.inputs.load import load_circuit
from gpurw.inputs.observables import PauliString, read_observable
from gpurw.inputs.parameters import parameter_array
from gpurw.planning.angle_table import AngleTable
from gpurw.planning.options import Options, PlanOptions, RunOptions, require_count
from gpurw.queries.state import state_network, state_seconds
from gpurw.running import results
from gpurw.running.network import Network

_NO_BITS = np.zeros(0, np.uint8)
_TERM_NANOSECONDS = 15.0
"""For each entry of the state vector."""


def cone_seconds(cone: Cone, evaluations: float) -> float:
    """A rough figure, and for the contraction an upper one: the width is at most the qubits, and the rotations."""
    rotations = len(cone.axes)
    planning = 3e-3 + 4e-4 * rotations + 1e-5 * sum(map(len, cone.axes))
    return planning + evaluations * rotations * 2.0 ** min(cone.qubits, rotations, 100) * 1e-9


class _Group(NamedTuple):
    """Terms whose cones have one shape. `angles` turns the circuit's parameters into each term's for `network`."""

    network: Network
    angles: AngleTable
    terms: list[int]
    signs: np.ndarray


class PauliValues:
    """The expectation of each of some Pauli strings, planned once."""

    def __init__(self, circuit: Circuit, strings: Sequence[PauliString], options: Options, evaluations: float) -> None:
        self._strings, self._qubits = strings, circuit.qubits
        self._groups: list[_Group] = []
        cones = LightCones(circuit)
        by_state = state_seconds(circuit, cones.rotations, options, evaluations)
        by_state += evaluations * len(strings) * 2.0 ** min(circuit.qubits, 100) * _TERM_NANOSECONDS * 1e-9
        shapes: dict[Any, list[tuple[int, Cone]]] = {}
        by_cones = 0.0
        for term, string in enumerate(strings):
            cone = cones.cone([string])
            # Odd multiples of pi/4 are part of the shape, since the reduction makes Cliffords of them.
            exact = tuple(angle if _is_eighth_turn(angle) else None for angle in cone.angles)
            alike = shapes.setdefault((cone.axes, cone.measured, exact), [])
            by_cones += cone_seconds(cone, evaluations) - (cone_seconds(cone, 0) if alike else 0)
            alike.append((term, cone))
            if by_cones > by_state:
                break
        self._state = state_network(circuit, options, evaluations) if by_cones > by_state else None
        with Progress("planning terms", options.progress) as progress:
            for alike in shapes.values() if self._state is None else ():
                self._groups.append(
                    _plan_group(alike, len(circuit.parameters), options.updated({"progress": False}), evaluations)
                )
                progress.advance(1 / len(shapes))

    def __call__(self, parameters: Any, options: Options) -> Any:
        """Parameters (..., parameters) to real values (..., strings)."""
        xp, batch = options.array_module(), parameters.shape[:-1]
        if self._state is not None:
            return self._from_states(xp, parameters, options)
        parts, order = [xp.zeros((*batch, 0))], []
        for network, angles, terms, signs in self._groups:
            own = angles(xp, parameters).reshape(*batch, len(terms), len(network.parameters))
            parts.append(network.values(_NO_BITS, own, options, results.amplitudes)[..., 0].real * signs)
            order += terms
        return xp.concatenate(parts, axis=-1)[..., np.argsort(order).astype(int)]

    def _from_states(self, xp: Any, parameters: Any, options: Options) -> Any:
        """One state at a time, so that a batch takes no more memory than one."""
        flips, signs = (
            np.array([sum(1 << q for q, a in s if a in kinds) for s in self._strings]) for kinds in ("XY", "YZ")
        )
        turns = np.array([(-1j) ** (sum(letter == "Y" for _, letter in string) % 4) for string in self._strings])

        def of_state(values: Any) -> Any:
            assert self._state is not None
            state = self._state.values(_NO_BITS, values, options, results.amplitudes)
            index = xp.arange(len(state), dtype=np.uint32 if self._qubits <= 32 else np.uint64)

            def of_term(masks: Any) -> Any:
                other = state[index ^ masks[0]]
                return xp.vdot(state, xp.where(xp.bitwise_count(index & masks[1]) & 1, -other, other))

            return (_map(xp, of_term, np.stack([flips, signs], axis=1).astype(index.dtype)) * turns).real

        batch = parameters.shape[:-1]
        rows = parameters.reshape(int(np.prod(batch)), parameters.shape[-1])
        return _map(xp, of_state, rows).reshape(*batch, len(self._strings))


def _map(xp: Any, function: Callable[[Any], Any], rows: Any) -> Any:
    if xp is np:
        return np.array([function(row) for row in rows])
    import jax

    return jax.lax.map(jax.checkpoint(function), rows) if len(rows) != 1 else function(rows[0])[None]


def _is_eighth_turn(angle: Angle) -> bool:
    return not isinstance(angle, FreeAngle) and quarter_turns(2 * angle) is not None


def _plan_group(alike: list[tuple[int, Cone]], parameters: int, options: Options, evaluations: float) -> _Group:
    """An angle that is the same number in every term goes into the diagram. The others become its parameters."""
    cones = [cone for _, cone in alike]
    free = [
        position
        for position, angles in enumerate(zip(*(cone.angles for cone in cones), strict=True))
        if isinstance(angles[0], FreeAngle) or len(set(angles)) > 1
    ]
    angles = list(cones[0].angles)
    for index, position in enumerate(free):
        angles[position] = FreeAngle.of(index)
    circuit = doubled(
        cones[0]._replace(angles=tuple(angles)), [str(position) for position in free], with_outcomes=False
    )
    return _Group(
        Network.of(circuit, options, evaluations=evaluations * len(cones)),
        AngleTable([cone.angles[position] for cone in cones for position in free], parameters),
        [term for term, _ in alike],
        np.array([cone.signs[0] for cone in cones]),
    )


class ExpectationPlan:
    """An expectation value as a function of the circuit's parameters. Make one with `gpurw.plan_expectation`."""

    def __init__(self, circuit: Circuit, observable: Any, options: Options, evaluations: float) -> None:
        """Internal."""
        terms = read_observable(observable, circuit.qubits)
        coefficients = np.array(list(terms.values()), complex)
        self._coefficients = coefficients if coefficients.imag.any() else coefficients.real
        self._values = PauliValues(circuit, list(terms), options, evaluations)
        self._options, self._parameters = options, circuit.parameters

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the free parameters, in the order that an array of values follows."""
        return self._parameters

    def __call__(self, parameters: Any = None, **options: Unpack[RunOptions]) -> Any:
        """The value, of the parameters' batch shape, and real if the coefficients are. A pure function on "jax"."""
        settings = self._options.updated(options, RunOptions)
        return self._at(parameter_array(settings.array_module(), self.parameters, parameters), settings)

    def _at(self, parameters: Any, options: Options) -> Any:
        return (self._values(parameters, options) * self._coefficients).sum(axis=-1)


def plan_expectation(
    circuit: Any, observable: Any, *, initial_state: Any = None, evaluations: int = 64, **options: Unpack[PlanOptions]
) -> ExpectationPlan:
    """Plan `expectation` once, for an optimisation loop or `jax.grad`. Call the result with the parameters."""
    evaluations = require_count("evaluations", evaluations, 1)
    return ExpectationPlan(load_circuit(circuit, initial_state), observable, Options().updated(options), evaluations)


def expectation(
    circuit: Any, observable: Any, *, parameters: Any = None, initial_state: Any = None, **options: Unpack[PlanOptions]
) -> Any:
    """<psi|observable|psi> in the circuit's final state. The observable is text or a Qiskit `SparsePauliOp`.

    >>> import gpurw
    >>> bell = 'OPENQASM 2.0; include "qelib1.inc"; qreg q[2]; h q[0]; cx q[0], q[1];'
    >>> round(float(gpurw.expectation(bell, "0.5*Z0*Z1 - Y0*Y1 + X1")), 12)
    1.5
    """
    settings = Options().updated(options)
    source, values = _bound_if_single(load_circuit(circuit, initial_state), parameters, settings)
    return ExpectationPlan(source, observable, settings, max(1, int(np.prod(values.shape[:-1]))))._at(values, settings)


def _bound_if_single(circuit: Circuit, parameters: Any, options: Options) -> tuple[Circuit, Any]:
    """Numbers reduce further than free angles, so one set of values is put into the circuit."""
    values = parameter_array(options.array_module(), circuit.parameters, parameters)
    if isinstance(values, np.ndarray) and values.ndim == 1 and len(values):
        return circuit.bound(values.tolist()), values[:0]
    return circuit, values


def marginals(
    circuit: Any, qubits: Sequence[int], *, parameters: Any = None, initial_state: Any = None,
    **options: Unpack[PlanOptions],
) -> Any:  # fmt: skip
    """The probabilities of the 2^k outcomes of measuring k `qubits`. The first listed is the most significant bit.

    >>> import gpurw
    >>> gpurw.marginals('OPENQASM 2.0; include "qelib1.inc"; qreg q[3]; h q[0]; x q[2];', [2, 0]).round(12).tolist()
    [0.0, 0.0, 0.5, 0.5]
    """
    settings = Options().updated(options)
    source, values = _bound_if_single(load_circuit(circuit, initial_state), parameters, settings)
    if isinstance(qubits, str) or not hasattr(qubits, "__iter__"):
        raise InputError(f"qubits must be a sequence of qubit numbers; got {qubits!r}")
    chosen = [require_count("a qubit", qubit, 0, source.qubits - 1) for qubit in qubits][::-1]
    if len(set(chosen)) < len(chosen):
        raise InputError(f"a qubit is listed twice in {chosen[::-1]}")
    evaluations, cones = max(1, int(np.prod(values.shape[:-1]))), LightCones(source)
    if len(chosen) == source.qubits:
        return Network.of(source, settings, {}, chosen, evaluations).values(
            _NO_BITS, values, settings, results.probabilities
        )
    cone = cones.cone([((qubit, "Z"),) for qubit in chosen])
    by_cone = cone_seconds(cone._replace(qubits=cone.qubits + len(chosen) // 2), evaluations)
    others = [qubit for qubit in range(source.qubits) if qubit not in chosen]
    if state_seconds(source, cones.rotations, settings, evaluations) < by_cone:

        def summed(xp: Any, scaled: Any) -> Any:
            return results.probabilities(xp, scaled).reshape(-1, 1 << len(chosen), 1 << len(others)).sum(axis=2)

        return Network.of(source, settings, {}, others + chosen, evaluations).values(_NO_BITS, values, settings, summed)
    circuit = doubled(cone, source.parameters, with_outcomes=True)
    network = Network.of(circuit, settings, {}, range(len(chosen)), evaluations)
    return network.values(_NO_BITS, values, settings, lambda xp, s: xp.maximum(results.amplitudes(xp, s).real, 0))
