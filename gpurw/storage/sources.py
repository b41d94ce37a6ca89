"""Circuits, error models and observables in JSON's types, for the plans that are built again when they are loaded."""

import math
from typing import Any

from gpurw.diagram.angles import FreeAngle
from gpurw.diagram.circuit import (
    CHANNEL,
    CZ,
    FAULT,
    RZ,
    SWAP,
    Circuit,
    Fault,
    Gate,
    H,
    Outcome,
    ParameterNames,
    Parity,
    S,
)
from gpurw.diagram.error_model import ErrorModel
from gpurw.diagram.transfers import Channel
from gpurw.gf2.linear import set_bits
from gpurw.inputs.arguments.observables import PauliString
from gpurw.inputs.common.limits import MAX_QUBITS
from gpurw.storage.fields import describe_angle, integers, read_angle, require

_ARITIES = {H: 1, S: 1, CZ: 2, SWAP: 2}


def describe_names(names: tuple[str, ...]) -> dict[str, Any]:
    return {"parameters": names, **({"declared": names.declared} if isinstance(names, ParameterNames) else {})}


def read_names(body: dict[str, Any]) -> tuple[str, ...]:
    names = _texts(body["parameters"])
    if "declared" in body:
        require(tuple(sorted(body["declared"])) == names, "parameters")
        names = ParameterNames(names)
        names.declared = tuple(body["declared"])
    return names


def _texts(stored: Any) -> tuple[str, ...]:
    require(isinstance(stored, list) and all(isinstance(name, str) for name in stored), "names")
    return tuple(stored)


def describe_source(source: Circuit | ErrorModel) -> dict[str, Any]:
    if isinstance(source, ErrorModel):
        counts, effects = [source.detectors, source.observables], list(map(set_bits, source.effects))
        return {
            "counts": counts,
            "effects": effects,
            "values": list(source.values),
            **describe_names(source.parameters),
        }
    return {
        "counts": [source.qubits, source.environment, source.wires],
        "gates": [[kind, wires, describe_angle(argument)] for kind, wires, argument in source.gates],
        **{name: getattr(source, name) for name in ("not_unitary", "noise", "detectors", "observables")},
        **describe_names(source.parameters),
    }


def read_source(body: dict[str, Any]) -> Circuit | ErrorModel:
    """A circuit comes without its global phase and its classical bits, which no such plan reads."""
    counts, names = integers(body["counts"], 0, 4 * MAX_QUBITS, "counts").tolist(), read_names(body)
    if "effects" in body:
        effects = [sum(1 << bit for bit in _distinct(each, sum(counts))) for each in body["effects"]]
        values = list(map(float, body["values"]))
        require(len(effects) == len(values) == len(names) and all(0 <= value <= 1 for value in values), "errors")
        return ErrorModel(counts[0], counts[1], effects, list(map(FreeAngle.of, range(len(names)))), names, values)
    (qubits, environment, wires), noise = counts, _texts(body["noise"])
    require(qubits + environment <= wires, "counts")
    detectors, observables = (read_parities(body[key], wires) for key in ("detectors", "observables"))
    return Circuit(
        qubits, wires, [_read_gate(gate, wires, len(names), len(noise)) for gate in body["gates"]], parameters=names,
        environment=environment, not_unitary=str(body["not_unitary"]), noise=noise, detectors=detectors,
        observables=observables,
    )  # fmt: skip


def read_parities(stored: Any, wires: int) -> tuple[Parity, ...]:
    return tuple(Parity(_distinct(on, wires), bool(inverted)) for on, inverted in stored)


def _distinct(numbers: Any, count: int) -> tuple[int, ...]:
    require(all(type(each) is int and 0 <= each < count for each in numbers), "numbers")
    require(len(set(numbers)) == len(numbers), "numbers")
    return tuple(numbers)


def _read_gate(stored: Any, wires: int, parameters: int, sources: int) -> Gate:
    kind, on, argument = stored
    on = _distinct(on, wires)
    if kind == FAULT:
        outcomes = tuple(Outcome(*each) for each in argument[0])
        for x, z, probability, source in outcomes:
            require(0 <= x | z < 1 << len(on) and 0 <= probability <= 1 and source in range(sources), "faults")
        return kind, on, Fault(outcomes, bool(argument[1]))
    if kind == CHANNEL:
        entries, damping = tuple(map(float, argument[0])), float(argument[1])
        require(on and len(entries) == 16 ** len(on) and all(abs(own) <= 2 for own in entries), "channels")
        require(not damping or (len(on) == 1 and abs(damping) <= 1), "channels")
        return kind, on, Channel(entries, damping)
    require(on if kind == RZ else len(on) == _ARITIES[kind] and type(argument) is int, "gates")
    return kind, on, read_angle(argument, parameters) if kind == RZ else argument


def describe_terms(terms: dict[PauliString, complex]) -> list[Any]:
    return [[complex(value).real, complex(value).imag, string] for string, value in terms.items()]


def read_terms(stored: Any, qubits: int) -> dict[PauliString, complex]:
    for real, imaginary, string in stored:
        _distinct([qubit for qubit, _ in string], qubits)
        require(math.isfinite(real + imaginary) and all(letter in tuple("XYZ") for _, letter in string), "observable")
    return {tuple(map(tuple, string)): complex(real, imaginary) for real, imaginary, string in stored}
