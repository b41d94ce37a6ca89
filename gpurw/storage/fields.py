"""Checked reading of what a stored file holds, and angles in JSON's types."""

import math
from typing import Any

import numpy as np

from gpurw.diagram.angles import FUNCTIONS, Angle, FreeAngle

MALFORMED = ValueError, KeyError, TypeError, IndexError, AttributeError, OverflowError, RecursionError
"""What reading a malformed body may raise."""


def require(condition: Any, what: str) -> None:
    """The kernels do not check their indices, so even a file with a good checksum is checked in full."""
    if not condition:
        raise ValueError(f"bad {what}")


def integers(values: Any, low: int, high: int, what: str) -> np.ndarray:
    array = np.array(values, None if len(values) else np.int64)
    require(array.dtype.kind == "i" and ((low <= array) & (array < high)).all(), what)
    return array.astype(np.int64)


def describe_angle(angle: Angle) -> Any:
    if not isinstance(angle, FreeAngle):
        return angle
    terms = [[c, a if isinstance(a, int) else [a[0], *map(describe_angle, a[1:])]] for a, c in angle.terms]
    return {"constant": angle.constant, "terms": terms}


def read_angle(stored: Any, parameters: int) -> Angle:
    if not isinstance(stored, dict):
        require(math.isfinite(stored), "angle")
        return float(stored)
    terms = []
    for coefficient, atom in stored["terms"]:
        if type(atom) is int:
            require(0 <= atom < parameters, "parameter index")
        else:
            require(FUNCTIONS[atom[0]] == len(atom) - 1, "function")
            atom = (atom[0], *(read_angle(operand, parameters) for operand in atom[1:]))
        terms.append((atom, float(coefficient)))
    return FreeAngle(tuple(terms), float(stored["constant"]))
