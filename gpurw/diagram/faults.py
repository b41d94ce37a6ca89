"""A fault as independent flips, or where it is none, as gates.

A probability here is an `Angle`: a number, or a function of parameters, one for each instruction that makes noise,
by which that instruction's probabilities are multiplied.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from gpurw.diagram.angles import Angle, FreeAngle, apply, total
from gpurw.diagram.circuit import CZ, FAULT, RZ, Circuit, Fault, Gate, H, controlled_x
from gpurw.gf2.linear import parity

MOST_GENERATORS = 4
"""A fault whose outcomes span k dimensions takes up to 2^k - 1 independent flips."""
_LEAST_EIGENVALUE = 0.1
"""The flips come from logarithms of a fault's eigenvalues, which must stay well above zero."""


class Flips(NamedTuple):
    """Independent flips, each of a sum of generators. A flip of probability q is given as log(1 - 2 q), which adds."""

    sums: tuple[int, ...]
    logarithms: tuple[Angle, ...]


def _own(fault: Fault, scale: float | None) -> list[Angle]:
    """With no `scale`, they are free."""
    return [
        (FreeAngle.of(outcome.source) if scale is None else scale) * outcome.probability for outcome in fault.outcomes
    ]


def probabilities(fault: Fault, scale: float | None) -> list[Angle]:
    """Of each outcome."""
    found = _own(fault, scale)
    rest: Angle = 1.0
    for i, own in enumerate(found if fault.chained else ()):
        found[i] = own * rest
        rest = rest * (1.0 - own)
    return found


def most_scale(fault: Fault) -> float:
    """By which its probabilities can be multiplied."""
    own = [outcome.probability for outcome in fault.outcomes]
    largest = max(own) if fault.chained else math.fsum(own)
    return max(1.0, 1 / largest) if largest else math.inf


def most_multipliers(circuit: Circuit) -> list[float]:
    """The same for each instruction that makes noise."""
    most = [math.inf] * len(circuit.noise)
    for fault in {gate[2] for gate in circuit.gates if gate[0] == FAULT}:
        for outcome in fault.outcomes:
            most[outcome.source] = min(most[outcome.source], most_scale(fault))
    return most


def _odd_parts(shares: Sequence[Angle], coordinates: Sequence[int], generators: int) -> list[Angle]:
    """For each functional, the probability that it is 1. The fault's eigenvalue there is 1 less twice that."""
    return [
        total([share for share, own in zip(shares, coordinates, strict=True) if parity(own & functional)])
        for functional in range(1 << generators)
    ]


@lru_cache(maxsize=4096)
def as_flips(fault: Fault, coordinates: tuple[int, ...], scale: float, *, is_free: bool) -> Flips | None:
    """Outcome j is the sum of the generators `coordinates[j]`. None unless the flips exist up to `scale`."""
    generators = max(coordinates).bit_length()
    if generators > MOST_GENERATORS or (fault.chained and len(fault.outcomes) > MOST_GENERATORS):
        return None
    shares = _own(fault, scale)  # In a chain these are bounds, which hold at every smaller scale too.
    if 1 - 2 * max(_odd_parts(shares, coordinates, generators)) < _LEAST_EIGENVALUE:  # type: ignore[type-var, operator]
        return None
    odd = _odd_parts(probabilities(fault, None if is_free else scale), coordinates, generators)
    logarithms = [apply("log1p", part * -2.0) for part in odd]
    found = {
        own: total([value * ((2 if parity(own & f) else -2) / len(odd)) for f, value in enumerate(logarithms)])
        for own in range(1, len(odd))
    }
    found = {own: value for own, value in found.items() if value}
    return Flips(tuple(found), tuple(found.values()))


def flip_probability(logarithms: list[Angle]) -> Angle:
    """That an odd number of some independent flips happen."""
    return apply("expm1", total(logarithms)) * -0.5


def as_gates(fault: Fault, qubits: tuple[int, ...], scale: float | None, first_wire: int) -> list[Gate]:
    """On `first_wire`, which records whether an outcome has happened, and one more wire for each outcome."""
    gates, own, happened = list[Gate](), _own(fault, scale), first_wire
    for j, outcome in enumerate(fault.outcomes):
        if not own[j]:
            continue
        chance = own[j] if fault.chained else own[j] / (own[j] + apply("abs", 1.0 - total(own[: j + 1])))
        half, wire = apply("arcsin", apply("sqrt", chance)), first_wire + 1 + j
        # Two rotations about X, which add up where nothing has happened, and cancel elsewhere.
        gates += [(H, (wire,), 0), (RZ, (wire,), half), (RZ, (wire, happened), half), (H, (wire,), 0)]
        for i, qubit in enumerate(qubits):
            gates += controlled_x(wire, qubit) * (outcome.x >> i & 1) + [(CZ, (wire, qubit), 0)] * (outcome.z >> i & 1)
        gates += controlled_x(wire, happened)
    return gates
