"""The values of OpenQASM 3 expressions: numbers, free angles, and lists of qubits or bits."""

import math
import operator
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from openqasm3 import ast

from gpurw.diagram.angles import FUNCTIONS, Angle, FreeAngle, apply
from gpurw.errors import InputError

CONSTANTS = {"pi": math.pi, "π": math.pi, "tau": math.tau, "τ": math.tau, "euler": math.e, "ℇ": math.e}
_ARITHMETIC = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv, "%": operator.mod}


class Register(NamedTuple):
    """Qubits or classical bits, by their numbers. One that was declared or indexed as a single one `is_single`."""

    is_quantum: bool
    members: Sequence[int]
    is_single: bool = False


Scope = Mapping[str, Any]


def _look_up(name: str, scope: Scope) -> Any:
    if name not in scope:
        raise InputError(f"'{name}' is not defined")
    return scope[name]


def number(node: ast.Expression, scope: Scope, *, whole: bool = False) -> Any:
    """An int, a float or a free angle. With `whole`, the value is to be an index, and integers divide as integers."""
    match node:
        case ast.IntegerLiteral() | ast.FloatLiteral():
            return node.value
        case ast.Identifier() if isinstance(value := _look_up(node.name, scope), int | float | FreeAngle):
            return value
        case ast.UnaryExpression() if node.op.name == "-":
            return -number(node.expression, scope, whole=whole)
        case ast.BinaryExpression() if node.op.name in (*_ARITHMETIC, "**"):
            return _arithmetic(
                node.op.name, number(node.lhs, scope, whole=whole), number(node.rhs, scope, whole=whole), whole
            )
        case ast.FunctionCall() if FUNCTIONS.get(node.name.name) == len(node.arguments) == 1:
            return apply(node.name.name, angle(node.arguments[0], scope))
        case ast.Cast(type=ast.FloatType()):
            return angle(node.argument, scope)
    raise InputError(f"an expression of kind {type(node).__name__} is not a number that gpurw can work out")


def _arithmetic(symbol: str, left: Any, right: Any, whole: bool) -> Any:
    integers = isinstance(left, int) and isinstance(right, int)
    if symbol == "**":
        exact = integers and 0 <= right * left.bit_length() <= 1024
        return left**right if exact else apply("power", left * 1.0, right * 1.0)
    if symbol == "/" and integers:
        if left % right and not whole:
            raise InputError(
                f"{left}/{right} is integer division in OpenQASM 3; write {left}.0/{right} for the fraction"
            )
        return abs(left) // abs(right) * (1 if (left < 0) == (right < 0) else -1)
    if symbol == "%" and not integers:
        raise InputError("'%' takes integers")
    result = _ARITHMETIC[symbol](left, right)
    if integers and result.bit_length() > 2048:
        raise InputError("an integer is too large")
    return result


def angle(node: ast.Expression, scope: Scope) -> Angle:
    return number(node, scope) * 1.0


def integer(node: ast.Expression, scope: Scope) -> int:
    value = number(node, scope, whole=True)
    if not isinstance(value, int):
        raise InputError(f"an integer is needed, not {'a free angle' if isinstance(value, FreeAngle) else value}")
    return value


def integers(node: Any, scope: Scope, length: int | None = None) -> Sequence[int]:
    """A set {a, b}, or a range, both of whose ends are included. `length` is that of the register that it indexes."""
    if isinstance(node, ast.DiscreteSet):
        return [integer(value, scope) for value in node.values]
    if not isinstance(node, ast.RangeDefinition) or (length is None and None in (node.start, node.end)):
        raise InputError("a range such as [0:3] or a set such as {0, 2} is needed")
    step = 1 if node.step is None else integer(node.step, scope)
    ends = [0, (length or 0) - 1][:: 1 if step > 0 else -1]
    for i, given in enumerate((node.start, node.end)):
        if given is not None:
            ends[i] = integer(given, scope)
            ends[i] += (length or 0) * (ends[i] < 0)
    return range(ends[0], ends[1] + (1 if step > 0 else -1), step)


def register(node: Any, scope: Scope) -> Register:
    match node:
        case ast.Identifier() if node.name.startswith("$"):
            return Register(True, [int(node.name[1:])], True)
        case ast.Identifier() if isinstance(found := _look_up(node.name, scope), Register):
            return found
        case ast.IndexedIdentifier():
            found = register(node.name, scope)
            for index in node.indices:
                found = _indexed(found, index, scope)
            return found
        case ast.IndexExpression():
            return _indexed(register(node.collection, scope), node.index, scope)
        case ast.Concatenation():
            left, right = register(node.lhs, scope), register(node.rhs, scope)
            members = [*left.members, *right.members]
            if left.is_quantum == right.is_quantum and len(set(members)) == len(members):
                return Register(left.is_quantum, members)
    raise InputError("qubits or bits are needed here")


def _indexed(found: Register, index: Any, scope: Scope) -> Register:
    length = len(found.members)
    if isinstance(index, list) and len(index) != 1:
        raise InputError("a register takes one index")
    index = index[0] if isinstance(index, list) else index
    is_single = not isinstance(index, ast.DiscreteSet | ast.RangeDefinition)
    members = []
    for position in [integer(index, scope)] if is_single else integers(index, scope, length):
        if not -length <= position < length:
            raise InputError(f"index {position} is out of range for a register of size {length}")
        members.append(found.members[position])
    return Register(found.is_quantum, members, is_single)
