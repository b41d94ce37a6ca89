"""From a circuit's parameters to the angles of a diagram, in NumPy or in JAX."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpurw.diagram.angles import Angle, Atom, FreeAngle, evaluate
from gpurw.errors import InputError
from gpurw.inputs.parameters import is_traced


class AngleTable:
    """Evaluates many angles in a few array operations, so that JAX's compile time does not grow with their number."""

    def __init__(self, angles: Sequence[Angle], parameters: int) -> None:
        free = [angle if isinstance(angle, FreeAngle) else FreeAngle((), angle) for angle in angles]
        by_function: dict[str, dict[Any, None]] = {}
        for angle in free:
            for atom, _ in angle.terms:
                if not isinstance(atom, int):
                    by_function.setdefault(atom[0], {})[atom] = None
        column: dict[Atom, int] = {}
        self._functions = []
        for function, atoms in by_function.items():
            column |= {atom: parameters + len(column) + i for i, atom in enumerate(atoms)}
            operands = list(zip(*atoms, strict=True))[1:]
            self._functions.append((function, [AngleTable(operand, parameters) for operand in operands]))
        shape = len(free), max((len(angle.terms) for angle in free), default=0)
        self._columns, self._coefficients = np.zeros(shape, np.int32), np.zeros(shape)
        for row, angle in enumerate(free):
            for i, (atom, coefficient) in enumerate(angle.terms):
                self._columns[row, i], self._coefficients[row, i] = column.get(atom, atom), coefficient
        self._constants = np.array([angle.constant for angle in free], float)

    def __call__(self, xp: Any, parameters: Any) -> Any:
        """(..., parameters) to (..., angles)."""
        with np.errstate(all="ignore"):
            atoms = [
                _applied(xp, name, *(table(xp, parameters) for table in tables)) for name, tables in self._functions
            ]
            values = xp.concatenate([parameters, *atoms], axis=-1)[..., self._columns]
            angles = (values * self._coefficients).sum(axis=-1) + self._constants
        if not is_traced(angles) and not np.isfinite(angles).all():
            raise InputError("at these parameter values an angle is NaN or infinite; angles must be finite numbers")
        return angles


def _applied(xp: Any, function: str, *operands: Any) -> Any:
    value = evaluate(xp, function, *operands)
    if function == "nearest" and is_traced(value):
        import jax

        # Rounding to an `angle[n]` counts as having slope 1, as the parameter-shift rule finds.
        return operands[0] + jax.lax.stop_gradient(value - operands[0])
    return value
