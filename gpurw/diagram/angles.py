"""Angles: which floats stand for exact fractions of a turn, sums without drift, and angles left free."""

import cmath
import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np

from gpurw.errors import InputError

TICKS_PER_TURN = 1 << 24
QUARTER = TICKS_PER_TURN // 4
_TICK = 2 * math.pi / TICKS_PER_TURN
_LEAST_FLOAT_BITS = 1074
_ROOT_HALF = math.sqrt(0.5)
POWERS_OF_I = (1 + 0j, 1j, -1 + 0j, complex(0, -1))
EIGHTH_ROOTS = tuple(root * unit for unit in POWERS_OF_I for root in (1, complex(_ROOT_HALF, _ROOT_HALF)))


@lru_cache(maxsize=4096)
def split(angle: float) -> tuple[int, float]:
    """Write `angle` as whole ticks and a rest, one of which is zero.

    A float counts as whole ticks when it is within 4 units in the last place of them, which is what writing
    `3*pi/4` can lose. The test is relative, so no small angle becomes zero.
    """
    if abs(angle) < 1024:
        ticks = round(angle / _TICK)
        if abs(angle - ticks * _TICK) <= 4 * math.ulp(ticks * _TICK) and ticks:
            return ticks, 0.0
    return 0, angle


def quarter_turns(angle: float) -> int | None:
    """`angle` as a multiple of pi/2, if it is one."""
    ticks, rest = split(angle)
    return None if rest or ticks % QUARTER else ticks // QUARTER


def phase_factor(angle: float) -> complex:
    """e^(i angle), with exact zeros and ones at multiples of pi/4."""
    ticks, rest = split(angle)
    eighths, between = divmod(ticks, TICKS_PER_TURN // 8)
    return cmath.exp(1j * angle) if rest or between else EIGHTH_ROOTS[eighths % 8]


class AngleSum:
    """A sum of float angles that is rounded once, when it is read."""

    def __init__(self, angle: float = 0.0) -> None:
        self._ticks = 0
        self._rest = 0  # in units of the least float
        self.add(angle)

    def add(self, angle: float) -> None:
        ticks, rest = split(angle)
        self._ticks += ticks
        if rest:
            numerator, power_of_two = rest.as_integer_ratio()
            self._rest += numerator << _LEAST_FLOAT_BITS + 1 - power_of_two.bit_length()

    def negate(self) -> None:
        self._ticks, self._rest = -self._ticks, -self._rest

    def value(self) -> float:
        """The sum, less whole periods of a rotation, which are 4 pi."""
        ticks = (self._ticks + TICKS_PER_TURN) % (2 * TICKS_PER_TURN) - TICKS_PER_TURN
        return ticks * _TICK + self._rest / (1 << _LEAST_FLOAT_BITS)


Atom: TypeAlias = int | tuple[Any, ...]
"""A parameter's index, or (function, operand, ...) where the function is not linear and operands are angles."""

FUNCTIONS = {
    "sin": 1, "cos": 1, "tan": 1, "arcsin": 1, "arccos": 1, "arctan": 1, "exp": 1, "log": 1, "sqrt": 1,
    "abs": 1, "sign": 1, "multiply": 2, "divide": 2, "power": 2, "mod": 2, "nearest": 2, "log1p": 1, "expm1": 1,
}  # fmt: skip
"""The functions that an atom may apply, under NumPy's names, with the number of operands of each.

`nearest` alone is ours: the multiple of its second operand that is nearest to its first.
"""


@dataclass(frozen=True)
class FreeAngle:
    """An angle that depends on parameters: `constant` plus the sum of coefficient * atom over `terms`."""

    terms: tuple[tuple[Atom, float], ...]
    constant: float = 0.0

    @staticmethod
    def of(atom: Atom) -> "FreeAngle":
        return FreeAngle(((atom, 1.0),))

    def __add__(self, other: "Angle") -> "Angle":
        return total([self, other])

    __radd__ = __add__

    def __neg__(self) -> "Angle":
        return self * -1.0

    def __sub__(self, other: "Angle") -> "Angle":
        return self + -other

    def __rsub__(self, other: "Angle") -> "Angle":
        return -self + other

    def __mul__(self, other: "Angle") -> "Angle":
        if isinstance(other, FreeAngle):
            return FreeAngle.of(("multiply", self, other))
        terms = tuple((atom, coefficient * other) for atom, coefficient in self.terms)
        return FreeAngle(terms, self.constant * other) if other else 0.0

    __rmul__ = __mul__

    def __truediv__(self, other: "Angle") -> "Angle":
        return FreeAngle.of(("divide", self, other)) if isinstance(other, FreeAngle) else self * (1 / other)

    def __rtruediv__(self, other: "Angle") -> "Angle":
        return FreeAngle.of(("divide", other, self))

    def __pow__(self, other: "Angle") -> "Angle":
        return FreeAngle.of(("power", self, other))

    def __rpow__(self, other: "Angle") -> "Angle":
        return FreeAngle.of(("power", other, self))


Angle: TypeAlias = float | FreeAngle


def total(angles: list[Angle]) -> Angle:
    terms: dict[Atom, float] = {}
    constants = []
    for angle in angles:
        if isinstance(angle, FreeAngle):
            for atom, coefficient in angle.terms:
                terms[atom] = terms.get(atom, 0.0) + coefficient
        constants.append(angle.constant if isinstance(angle, FreeAngle) else angle)
    kept = tuple((atom, coefficient) for atom, coefficient in terms.items() if coefficient)
    return FreeAngle(kept, math.fsum(constants)) if kept else math.fsum(constants)


def evaluate(xp: Any, function: str, *operands: Any) -> Any:
    """One of `FUNCTIONS` on arrays of the module `xp`."""
    if function == "nearest":
        return xp.rint(operands[0] / operands[1]) * operands[1]
    return getattr(xp, function)(*operands)


def apply(function: str, *operands: Angle) -> Angle:
    """One of `FUNCTIONS`, computed at once where no operand is free."""
    if any(isinstance(operand, FreeAngle) for operand in operands):
        return FreeAngle.of((function, *operands))
    with np.errstate(all="ignore"):  # NaN and infinity are refused where the angle is used.
        return float(evaluate(np, function, *operands))


def substitute(angle: Angle, values: Mapping[int, Angle]) -> Angle:
    """Put `values` in place of the parameters with those indices."""
    if not isinstance(angle, FreeAngle):
        return angle
    parts: list[Angle] = [angle.constant]
    for atom, coefficient in angle.terms:
        if isinstance(atom, int):
            parts.append(values[atom] * coefficient)
        else:
            parts.append(apply(atom[0], *(substitute(operand, values) for operand in atom[1:])) * coefficient)
    return total([require_finite(part) for part in parts])


def require_finite(angle: Angle) -> Angle:
    numbers = [angle.constant, *(c for _, c in angle.terms)] if isinstance(angle, FreeAngle) else [angle]
    for number in numbers:
        if not math.isfinite(number):
            raise InputError(f"an angle is {number}; angles must be finite numbers")
    return angle
