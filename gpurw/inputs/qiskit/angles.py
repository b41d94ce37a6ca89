"""Qiskit's parameter expressions as our free angles."""

import ast
import math
import operator
from collections.abc import Sequence
from typing import Any

from qiskit.circuit import Parameter, ParameterExpression

from gpurw.diagram.angles import FUNCTIONS, Angle, FreeAngle, apply, substitute, total
from gpurw.errors import InputError

_OPERATORS = {ast.Mult: operator.mul, ast.Div: operator.truediv, ast.Pow: operator.pow}
_NAMES = {"asin": "arcsin", "acos": "arccos", "atan": "arctan", "Abs": "abs"}


class AngleReader:
    """Qiskit has no public view of an expression's tree, so this parses its text and checks the result by value."""

    def __init__(self, parameters: Sequence[Any]) -> None:
        self._index = {parameter: i for i, parameter in enumerate(parameters)}
        self._read: dict[Any, Angle] = {}

    def __call__(self, value: Any) -> Angle:
        if type(value) is float:
            return value
        if isinstance(value, ParameterExpression) and value.parameters:
            if value not in self._read:
                self._read[value] = self._expression(value)
            return self._read[value]
        try:
            number = complex(value)
        except (TypeError, ValueError, OverflowError):
            number = 1j
        if number.imag:
            raise InputError(f"the angle {value} is not a real number")
        return number.real

    def _expression(self, expression: Any) -> Angle:
        if stray := [parameter for parameter in expression.parameters if parameter not in self._index]:
            raise InputError(f"a gate's definition uses the parameter '{stray[0]}', which the circuit does not list")
        if isinstance(expression, Parameter):
            return FreeAngle.of(self._index[expression])
        # Names may hold any character, so they are replaced before the text is made.
        plain = {parameter: Parameter(f"_gpurw_{self._index[parameter]}") for parameter in expression.parameters}
        try:
            angle = _convert(ast.parse(str(expression.subs(plain)), mode="eval").body)
        except (SyntaxError, KeyError, TypeError, ValueError, RecursionError) as error:
            raise InputError(f"the angle {expression} is not a real expression that gpurw can read") from error
        point = {parameter: 0.5 + 0.2 * math.sin(self._index[parameter]) for parameter in expression.parameters}
        try:
            ours = substitute(angle, {self._index[parameter]: value for parameter, value in point.items()})
            theirs = complex(expression.bind(point))
        except (InputError, ArithmeticError, TypeError):  # The point is outside the expression's domain.
            return angle
        if abs(ours - theirs) > 1e-9 * (1 + abs(theirs)):  # type: ignore[operator, arg-type]
            raise InputError(f"the angle {expression} is not one that gpurw reads as Qiskit does; simplify it")
        return angle


def _convert(node: ast.expr) -> Angle:
    terms: list[Angle] = []
    while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):  # Sums can be thousands long.
        terms.append(_convert(node.right) * (1.0 if isinstance(node.op, ast.Add) else -1.0))
        node = node.left
    if terms:
        return total([*terms, _convert(node)])
    match node:
        case ast.Constant(value=int() | float() as number):
            return float(number)
        case ast.Name(id=name):
            return FreeAngle.of(int(name.removeprefix("_gpurw_")))
        case ast.UnaryOp(op=ast.USub(), operand=operand):
            return -_convert(operand)
        case ast.BinOp(left=left, op=op, right=right):
            return _OPERATORS[type(op)](_convert(left), _convert(right))
        case ast.Call(func=ast.Name(id="conj"), args=[operand]):
            return _convert(operand)
        case ast.Call(func=ast.Name(id=name), args=[operand]) if _NAMES.get(name, name) in FUNCTIONS:
            return apply(_NAMES.get(name, name), _convert(operand))
    raise ValueError(ast.dump(node))
