"""From a circuit's parameters to the angles of a diagram, in NumPy or in JAX."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from gpurw.diagram.angles import Angle, Atom, FreeAngle, evaluate
from gpurw.errors import InputError
from gpurw.inputs.arguments.parameters import is_traced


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
        self._width = parameters + len(column)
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

    def backwards(self, parameters: Any, slopes: Any) -> Any:
        """Derivatives by the angles (..., angles) to those by the parameters, whose shape must broadcast with it."""
        by_column = np.zeros((*slopes.shape[:-1], self._width), slopes.dtype)
        rows, coefficients, columns, starts = self._by_column
        if len(rows):
            by_column[..., columns] = np.add.reduceat(slopes[..., rows] * coefficients, starts, axis=-1)
        start = parameters.shape[-1]
        result = by_column[..., :start]
        for name, tables in self._functions:
            operands = [table(np, parameters) for table in tables]
            own, start = by_column[..., start : start + operands[0].shape[-1]], start + operands[0].shape[-1]
            with np.errstate(all="ignore"):
                for table, partial in zip(tables, _PARTIALS[name](*operands), strict=True):
                    result = result + table.backwards(parameters, own * partial)
        if not np.isfinite(result).all():
            raise InputError("at these parameter values an angle has no finite derivative")
        return result

    @cached_property
    def _by_column(self) -> tuple[Any, Any, Any, Any]:
        """The terms sorted by column: their rows and coefficients, the columns, and where each begins."""
        rows, places = np.nonzero(self._coefficients)
        order = np.argsort(self._columns[rows, places], kind="stable")
        rows, places = rows[order], places[order]
        return rows, self._coefficients[rows, places], *np.unique(self._columns[rows, places], return_index=True)


def _power_partials(base: Any, exponent: Any) -> tuple[Any, Any]:
    by_base = np.where(exponent == 0, 0, exponent * base ** (exponent - 1))
    return by_base, np.where((base == 0) & (exponent > 0), 0, base**exponent * np.log(base))


_PARTIALS: dict[str, Callable[..., tuple[Any, ...]]] = {
    "sin": lambda x: (np.cos(x),),
    "cos": lambda x: (-np.sin(x),),
    "tan": lambda x: (np.cos(x) ** -2,),
    "arcsin": lambda x: ((1 - x * x) ** -0.5,),
    "arccos": lambda x: (-((1 - x * x) ** -0.5),),
    "arctan": lambda x: (1 / (1 + x * x),),
    "exp": lambda x: (np.exp(x),),
    "expm1": lambda x: (np.exp(x),),
    "log": lambda x: (1 / x,),
    "log1p": lambda x: (1 / (1 + x),),
    "sqrt": lambda x: (0.5 / np.sqrt(x),),
    "abs": lambda x: (np.sign(x),),
    "sign": lambda x: (0,),
    "multiply": lambda x, y: (y, x),
    "divide": lambda x, y: (1 / y, -x / y**2),
    "power": _power_partials,
    "mod": lambda x, y: (1, -np.floor(x / y)),
    "nearest": lambda x, step: (1, 0),
}
"""The derivatives of each function by its operands."""


def _applied(xp: Any, function: str, *operands: Any) -> Any:
    value = evaluate(xp, function, *operands)
    if function == "nearest" and is_traced(value):
        import jax

        # Rounding to an `angle[n]` counts as having slope 1, as the parameter-shift rule finds.
        return operands[0] + jax.lax.stop_gradient(value - operands[0])
    return value
