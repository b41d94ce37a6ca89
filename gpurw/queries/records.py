"""The probability of a measurement record, or of the values of detectors."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from gpurw.diagram.circuit import FAULT, Circuit, Parity
from gpurw.diagram.faults import most_scale
from gpurw.diagram.light_cone import LightCones
from gpurw.diagram.mixed import to_mixed_diagram
from gpurw.diagram.support import Completion, completion
from gpurw.errors import InputError
from gpurw.inputs.arguments.bitstrings import OPEN, bit_array
from gpurw.inputs.arguments.checks import require_count
from gpurw.inputs.arguments.parameters import bound, broadcast_shapes
from gpurw.inputs.arguments.types import AerNoiseModel, Array, Bitstrings, CircuitLike, InitialState, Parameters
from gpurw.inputs.load import load_circuit
from gpurw.planning.options import Options, PlanOptions
from gpurw.queries.building import amplitude_problem, mixed_problem
from gpurw.queries.pauli_values import PauliValues
from gpurw.running import results
from gpurw.running.engines import engine_for, find
from gpurw.running.evaluate import Rows, run

_CERTAIN = 1e-12
"""A noiseless parity counts as fixed if its other value is less likely than this, which is above the rounding."""


def probability(
    circuit: CircuitLike, record: Bitstrings | None = None, *, detectors: Bitstrings | None = None,
    observables: Bitstrings | None = None, noise_scale: float = 1.0, parameters: Parameters = None,
    initial_state: InitialState = None, noise_model: AerNoiseModel | None = None, **options: Unpack[PlanOptions],
) -> Array:  # fmt: skip
    """Compute the probability of a measurement record, or of the values of detectors and observables.

    Args:
        circuit, parameters, initial_state, noise_model: See `gpurw.expectation`.
        record, detectors, observables: A bitstring or a batch of them, bit 0 leftmost. A `*` stands for either value,
            and so does all that is left out.
        noise_scale: It multiplies the probability of every Pauli fault.
        **options: How to search and to contract.

    Returns:
        An array of the batch's shape.

    >>> import gpurw
    >>> round(float(gpurw.probability("H 0\\nM 0\\nX_ERROR(0.1) 0\\nM 0", "01")), 12)
    0.05
    """
    source, settings = bound(load_circuit(circuit, initial_state, noise_model), parameters), Options().updated(options)
    if record is None and detectors is None and observables is None:
        raise InputError("give a record, or the values of detectors or observables")
    if np.ndim(scale := checked_scales(noise_scale, most_noise_scale(source))):
        raise InputError("this takes one noise scale")
    asked = {"classical bits": record, "detectors": detectors, "observables": observables}
    known = source.record(), source.detectors, source.observables
    outputs, columns = list[Parity](), []
    for (name, values), parities in zip(asked.items(), known, strict=True):
        if values is not None:
            bits, kept = _read_values(values, name, len(parities))
            chosen = [parities[index] for index in kept]
            outputs += chosen if name == "classical bits" else relative_to_noiseless(source, chosen, settings)
            columns.append(bits[..., kept])
    batch = broadcast_shapes("values", *(column.shape[:-1] for column in columns))
    bits = np.concatenate([np.broadcast_to(column, (*batch, column.shape[-1])) for column in columns], axis=-1)
    rows = bits.reshape(int(np.prod(batch)), len(outputs))
    return probabilities_of(source, outputs, rows, settings, float(scale)).reshape(batch)[()]


def _read_values(values: Any, name: str, count: int) -> tuple[Any, list[int]]:
    """The bits, and the places that hold no `*`."""
    try:
        bits = bit_array(values, count)
    except InputError as error:
        raise InputError(str(error).replace(f"{count} qubits", f"{count} {name}")) from None
    stars = (bits == OPEN).reshape(int(np.prod(bits.shape[:-1])), count)
    if (stars != stars[:1]).any():
        raise InputError("values that are evaluated together must have their * in the same places")
    return bits, np.flatnonzero(~stars.any(axis=0)).tolist()


def most_noise_scale(circuit: Circuit) -> float:
    return min(map(most_scale, {gate[2] for gate in circuit.gates if gate[0] == FAULT}), default=np.inf)


def checked_detectors(postselect: Sequence[int], count: int) -> list[int]:
    if isinstance(postselect, str) or not hasattr(postselect, "__iter__"):
        raise InputError(f"postselect must be a sequence of detector numbers; got {postselect!r}")
    chosen = set()
    for detector in postselect:
        if isinstance(detector, bool | np.bool_):
            raise InputError("postselect takes the detectors' numbers, and not a mask; use numpy.flatnonzero(mask)")
        if require_count("a detector", detector, 0) >= count:
            raise InputError(f"there is no detector {detector}: the circuit has {count}, from 0")
        chosen.add(int(detector))
    return sorted(chosen)


def checked_scales(scales: Any, most: float) -> Any:
    try:
        array = np.asarray(scales, float)
    except (TypeError, ValueError):
        raise InputError(f"a noise scale must be a number; got {scales!r}") from None
    if (wrong := array[~((array >= 0) & (array <= most) & np.isfinite(array))]).size:
        raise InputError(f"a noise scale must be from 0 to {most:.6g} here, and finite; got {wrong[0]:g}")
    return array


def relative_to_noiseless(circuit: Circuit, parities: Sequence[Parity], options: Options) -> list[Parity]:
    """Each parity, inverted if the circuit without its faults makes it 1 for certain."""
    noiseless = replace(circuit.without_faults(), environment=circuit.environment or 1)  # So no state vector is tried.
    cones, means, unclear = LightCones(noiseless), np.zeros(len(parities)), []
    strings = [tuple((wire, "Z") for wire in parity.wires) for parity in parities]
    for index, string in enumerate(strings):
        if cones.depends_on_rotations(string):
            unclear.append(index)
        elif not (front := cones.at_front(string)).x:
            means[index] = 1 - front.phase
    if unclear:
        exact = Options(threads=options.threads, memory=options.memory, progress=options.progress)
        means[unclear] = PauliValues(noiseless, [strings[index] for index in unclear], exact, 1)(np.zeros(0), exact)
    is_fixed = abs(means) > 1 - 2 * _CERTAIN
    return [
        parity._replace(inverted=bool(mean < 0)) if fixed else parity
        for parity, mean, fixed in zip(parities, means, is_fixed, strict=True)
    ]


def probabilities_of(circuit: Circuit, outputs: Sequence[Parity], rows: Any, options: Options, scale: float = 1) -> Any:
    """For rows (count, outputs) of values, in a circuit without parameters."""
    if not len(rows):
        return np.zeros(0)
    is_pure = (not scale or not circuit.noise) and not circuit.has_channels()
    if is_pure and (found := completion(circuit.without_faults(), outputs)):
        return _from_amplitudes(found, rows, options)
    fixed = dict(enumerate(rows[0].tolist())) if len(rows) == 1 else {}
    diagram = to_mixed_diagram(circuit, outputs, fixed, noise_scale=scale)
    contraction = find(mixed_problem(diagram, circuit.couplings(), (), options, len(rows)), options)
    engine = engine_for(contraction, len(rows), options)
    values = results.amplitudes(np, run(engine, Rows(rows[:, len(fixed) :])))
    return np.clip(values[:, 0].real, 0, 1) + 0.0


def _from_amplitudes(found: Completion, rows: Any, options: Options) -> Any:
    """The outputs fix every wire, so one copy of the circuit is enough, at about half the width."""
    numbers = [int.from_bytes(row.tobytes(), "little") for row in np.packbits(rows, axis=1, bitorder="little")]
    possible = {row: bits for row, bits in enumerate(map(found.bitstring, numbers)) if bits is not None}
    wires, probabilities = found.circuit.wires, np.zeros(len(rows))
    if possible:
        bits = np.array([[number >> wire & 1 for wire in range(wires)] for number in possible.values()], np.uint8)
        fixed = dict(enumerate(bits[0].tolist())) if len(bits) == 1 else {}
        contraction = find(amplitude_problem(found.circuit, options, len(bits), fixed), options)
        scaled = run(engine_for(contraction, len(bits), options), Rows(bits[:, len(fixed) :]))
        probabilities[list(possible)] = results.probabilities(np, scaled)[:, 0]
    return probabilities
