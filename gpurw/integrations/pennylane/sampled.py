"""Tapes with shots. Measurements that agree on each wire's basis share their samples."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pennylane as qml
from pennylane import measurements

from gpurw.diagram.circuit import Parity
from gpurw.inputs.arguments.parameters import bound
from gpurw.inputs.pennylane.operations import shape_of
from gpurw.integrations.pennylane.exact import qubits_of, with_basis_change
from gpurw.integrations.pennylane.linear import Rewriting, by_words, packed, rewritten
from gpurw.planning.options import Options
from gpurw.queries.sampling import draw

SHADOWS = measurements.ClassicalShadowMP, measurements.ShadowExpvalMP


@qml.transform
def with_sums_split(tape: Any) -> Any:
    """The mean of a sum is sampled word by word, since the whole may have no basis that is quick to find."""

    def rule(measurement: Any) -> Rewriting | None:
        if not tape.shots or not isinstance(measurement, measurements.ExpectationMP) or measurement.obs is None:
            return None
        if isinstance(measurement.obs, qml.Hermitian | qml.Hadamard):
            return None
        return by_words(measurement.obs)

    return rewritten(tape, rule)


def sampled(tape: Any, rng: np.random.Generator, options: Options) -> Any:
    """The results, nested as PennyLane wants them."""
    shape, values, _ = shape_of(tape.operations, qubits_of(tape), ())
    outputs, order = [Parity((qubit,)) for qubit in range(shape.qubits)], qml.wires.Wires(range(shape.qubits))

    def samples(change: Sequence[Any], shots: int) -> Any:
        turned, added = with_basis_change(shape, change)
        return draw(bound(turned.circuit(), np.append(values[0], added)), outputs, shots, rng, options)[0].astype(int)

    found = {}
    for members, change in _groups(tape.measurements, shape.qubits):
        bits = samples(change, tape.shots.total_shots)
        for index in members:
            found[index] = [
                _result(tape.measurements[index], bits[start:end], order) for start, end in tape.shots.bins()
            ]
    for index, each in enumerate(tape.measurements):
        if isinstance(each, SHADOWS):
            found[index] = [_shadow(each, shots, samples) for shots in tape.shots]
    runs = [packed([found[index][run] for index in sorted(found)]) for run in range(tape.shots.num_copies)]
    return tuple(runs) if tape.shots.has_partitioned_shots else runs[0]


def _word_of(measurement: Any) -> dict[int, str] | None:
    """The letter on each wire, if the observable is one word."""
    factors = getattr(measurement.obs, "operands", None) if isinstance(measurement.obs, qml.ops.Prod) else None
    if measurement.obs is None or not all(map(_is_a_word, factors or [measurement.obs])):
        return None
    if sum(len(factor.wires) for factor in factors or ()) > len(measurement.wires):
        return None
    return {wire: letter for factor in factors or [measurement.obs] for wire, letter in _letters(factor)}


def _is_a_word(factor: Any) -> bool:
    is_basis_projector = isinstance(factor, qml.Projector) and len(factor.data[0]) == len(factor.wires)
    return is_basis_projector or isinstance(factor, qml.X | qml.Y | qml.Z | qml.Identity)


def _letters(factor: Any) -> list[tuple[int, str]]:
    if isinstance(factor, qml.Projector):
        return [(wire, str(int(bit))) for wire, bit in zip(factor.wires, factor.data[0], strict=True)]
    return [] if isinstance(factor, qml.Identity) else [(factor.wires[0], factor.name[-1])]


def _groups(asked: Sequence[Any], qubits: int) -> list[tuple[list[int], list[Any]]]:
    """The numbers of measurements that can share samples, with the gates that turn to their basis."""
    groups: list[tuple[dict[int, Any], list[int], list[Any]]] = []
    for index, each in enumerate(asked):
        if isinstance(each, SHADOWS):
            continue
        word, wires = _word_of(each), list(each.wires) or range(qubits)
        if word is None:
            bases = dict.fromkeys(wires, "Z" if each.obs is None else each.obs.hash)
        else:
            bases = {wire: letter if letter in "XY" else "Z" for wire, letter in word.items()}
        fitting = (group for group in groups if all(group[0].get(wire, own) == own for wire, own in bases.items()))
        if (group := next(fitting, None)) is None:
            groups.append(group := ({}, [], []))
        new = {wire for wire in bases if wire not in group[0]}
        group[2].extend(gate for gate in each.diagonalizing_gates() if new.issuperset(gate.wires))
        group[0].update(bases)
        group[1].append(index)
    return [(members, change) for _, members, change in groups]


def _result(measurement: Any, bits: Any, order: Any) -> Any:
    """PennyLane would list an observable's eigenvalues, which a word on many wires has too many of."""
    word = _word_of(measurement)
    if word is None or not isinstance(measurement, measurements.ExpectationMP | measurements.VarianceMP):
        return measurement.process_samples(bits, order)
    values = np.ones(len(bits))
    for wire, letter in word.items():
        values *= bits[:, wire] == int(letter) if letter in "01" else 1 - 2 * bits[:, wire]
    return values.mean() if isinstance(measurement, measurements.ExpectationMP) else values.var()


def _shadow(measurement: Any, shots: int, samples: Any) -> Any:
    """The bases come from the measurement's own seed, as on PennyLane's devices."""
    wires = list(measurement.wires)
    recipes = np.random.RandomState(measurement.seed).randint(0, 3, size=(shots, len(wires)))
    distinct, copies, counts = np.unique(recipes, axis=0, return_inverse=True, return_counts=True)
    bits = np.zeros_like(recipes)
    for number, (recipe, count) in enumerate(zip(distinct.tolist(), counts.tolist(), strict=True)):
        paulis = [(qml.X, qml.Y, qml.Z)[basis](wire) for basis, wire in zip(recipe, wires, strict=True)]
        change = [gate for pauli in paulis for gate in pauli.diagonalizing_gates()]
        bits[copies.ravel() == number] = samples(change, count)[:, wires]
    if isinstance(measurement, measurements.ShadowExpvalMP):
        return qml.ClassicalShadow(bits, recipes, wire_map=wires).expval(measurement.H, measurement.k)
    return np.stack([bits, recipes]).astype(np.int8)
