"""The values of OpenQASM 3 expressions: numbers, free angles, measured bits, and lists of qubits or bits."""

import functools
import math
from abc import ABC, abstractmethod
from collections import ChainMap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

from openqasm3 import ast

from gpurw.diagram.angles import FUNCTIONS, Angle, FreeAngle, apply
from gpurw.errors import InputError
from gpurw.inputs.common import flow, integers, limits, logic
from gpurw.inputs.common.emitter import Bit, Emitter, Literal
from gpurw.inputs.common.integers import Integer
from gpurw.inputs.openqasm import arithmetic

CONSTANTS = {"pi": math.pi, "π": math.pi, "tau": math.tau, "τ": math.tau, "euler": math.e, "ℇ": math.e}
Scope: TypeAlias = ChainMap[str, Any]


class Register(NamedTuple):
    """Qubits or classical bits, by their numbers. One that was declared or indexed as a single one `is_single`."""

    is_quantum: bool
    members: Sequence[int]
    is_single: bool = False


class Bits(NamedTuple):
    """A string of bits, some perhaps measured, the least significant first."""

    bits: list[Bit]


@dataclass(eq=False)
class Variable(flow.Variable):
    type: Any = None


def stored(value: Any) -> Any:
    """What a `Variable` keeps for a value."""
    return _integer(value) if isinstance(value, int | Bits) else value


class Timing:
    """A duration or a stretch. Only delays read them, so their values are not worked out."""


def look_up(name: str, scope: Scope) -> Any:
    for names in scope.maps:
        if name in names:
            return names[name]
    raise InputError(f"'{name}' is not defined")


class Values(ABC):
    """Evaluates expressions. A function of measured bits is computed by gates, which go to the emitter."""

    def __init__(self, emitter: Emitter) -> None:
        self.emitter = emitter

    def of(self, node: Any, scope: Scope, *, whole: bool = False) -> Any:
        """With `whole`, the value is to be an integer, and integers divide as integers."""
        match node:
            case ast.FloatLiteral() | ast.IntegerLiteral() | ast.BooleanLiteral():
                return node.value
            case ast.Identifier():
                return self._named(node.name, scope)
            case ast.BinaryExpression():
                whole = whole or node.op.name in arithmetic.COMPARISONS
                left, right = self.of(node.lhs, scope, whole=whole), self.of(node.rhs, scope, whole=whole)
                return self.binary(node.op.name, left, right, whole=whole)
            case ast.UnaryExpression():
                return self._unary(node.op.name, self.of(node.expression, scope, whole=whole))
            case ast.BitstringLiteral():
                return Bits(logic.bits_of(node.value, node.width))
            case ast.IndexExpression() | ast.IndexedIdentifier():
                return self._bits_at(node, scope)
            case ast.Cast():
                return self.typed(node.type, node.argument, scope)
            case ast.FunctionCall():
                return self._call(node.name.name, node.arguments, scope)
            case ast.QuantumMeasurement():
                return self.measured(node.qubit, scope)
        raise InputError(f"an expression of kind {type(node).__name__} is not a number that gpurw can work out")

    def _named(self, name: str, scope: Scope) -> Any:
        value = look_up(name, scope)
        if isinstance(value, Register) and not value.is_quantum:
            return Bits([self.emitter.bit(index) for index in value.members])
        return self.read(name, value, scope) if isinstance(value, Variable) else value

    def read(self, name: str, variable: Variable, scope: Scope) -> Any:
        if variable.value is None:
            raise InputError(f"'{name}' is read before it has a value")
        if variable.value is flow.UNSETTLED:
            raise InputError(f"'{name}' depends on a measurement, which only bits and integers can")
        return (
            self.cast(variable.type, variable.value, scope) if isinstance(variable.value, Integer) else variable.value
        )

    def _bits_at(self, node: Any, scope: Scope) -> Bits:
        inner = node.collection if isinstance(node, ast.IndexExpression) else node.name
        if isinstance(inner, ast.Identifier) and isinstance(found := look_up(inner.name, scope), Register):
            if found.is_quantum:
                raise InputError("classical bits are needed here, not qubits")
            return Bits([self.emitter.bit(index) for index in self.register(node, scope).members])
        if not isinstance(value := self.of(inner, scope), Bits) or not isinstance(node, ast.IndexExpression):
            raise InputError("only bits and qubits can be indexed")
        positions = self._indexed(Register(False, range(len(value.bits))), node.index, scope).members
        return Bits([value.bits[position] for position in positions])

    def _unary(self, symbol: str, value: Any) -> Any:
        if symbol == "!":
            return Bits([logic.negation(self.truth(value))])
        if symbol == "-":
            return integers.negated(_integer(value)) if _is_measured(value) else arithmetic.negative(_known(value))
        if not isinstance(value, Bits):
            raise InputError("'~' takes bits")
        return Bits(list(map(logic.negation, value.bits)))

    def binary(self, symbol: str, left: Any, right: Any, *, whole: bool) -> Any:
        if symbol in ("&&", "||"):
            return Bits(logic.bitwise(self.emitter, symbol[0], [self.truth(left)], [self.truth(right)]))
        if isinstance(left, Bits) and symbol in ("<<", ">>") and isinstance(shift := _known(right), int) and shift >= 0:
            width, zeros = len(left.bits), list[Bit]([False] * min(shift, len(left.bits)))
            return Bits((zeros + left.bits)[:width] if symbol == "<<" else (left.bits + zeros)[len(zeros) :])
        if symbol in ("&", "|", "^") and Bits in (kinds := {type(left), type(right)}) and Integer not in kinds:
            return Bits(logic.bitwise(self.emitter, symbol, _unsigned(left), _unsigned(right)))
        if _is_measured(left) or _is_measured(right):
            return self._on_measured(symbol, left, right, whole=whole)
        return arithmetic.binary(symbol, _known(left), _known(right), whole=whole)

    def _on_measured(self, symbol: str, left: Any, right: Any, *, whole: bool) -> Bits | Integer:
        emitter, first, second = self.emitter, _integer(left), _integer(right)
        if symbol in arithmetic.COMPARISONS:
            return Bits([integers.compared(emitter, symbol, first, second)])
        if symbol in ("<<", ">>") and isinstance(left, Bits):
            width = len(left.bits)
            return Bits(integers.wrapped(emitter, integers.shifted(emitter, symbol, first, second, width), width))
        if symbol != "/":
            return integers.applied(emitter, symbol, first, second)
        if not whole:
            raise InputError("a measured value can be divided only where an integer is meant")
        quotient, rest = integers.divided(emitter, first, second)  # That rounds down, and OpenQASM towards zero.
        is_too_low = logic.all_of(emitter, [integers.compared(emitter, "<", first, Integer.known(0)), self.truth(rest)])
        return integers.added(emitter, quotient, Integer.of([is_too_low]))

    def _call(self, name: str, arguments: list[Any], scope: Scope) -> Any:
        if name in scope and callable(subroutine := scope[name]):
            return subroutine(arguments, scope)
        if name in ("pow", "mod") and len(arguments) == 2:
            left, right = (self.of(argument, scope) for argument in arguments)
            return self.binary("**" if name == "pow" else "%", left, right, whole=False)
        if name == "popcount" and len(arguments) == 1:
            ones = [Integer.of([bit]) for bit in _unsigned(_known(self.of(arguments[0], scope)))]
            return _known(functools.reduce(functools.partial(integers.added, self.emitter), ones, Integer.known(0)))
        if FUNCTIONS.get(name) == len(arguments) == 1:
            return apply(name, self.angle(arguments[0], scope))
        if name in ("floor", "ceiling") and len(arguments) == 1:
            if not isinstance(value := self.angle(arguments[0], scope), FreeAngle):
                return float(math.floor(value) if name == "floor" else math.ceil(value))
            raise InputError(f"'{name}' takes no free angle")
        raise InputError(f"'{name}' with {len(arguments)} arguments is not a function that gpurw knows")

    def truth(self, value: Any) -> Bit:
        if isinstance(value, Bits):
            return logic.any_of(self.emitter, value.bits)
        if isinstance(value, Integer):
            return integers.compared(self.emitter, "!=", value, Integer.known(0))
        return arithmetic.binary("!=", value, 0, whole=True)

    def typed(self, kind: Any, node: Any, scope: Scope) -> Any:
        """An expression's value, cast to a type."""
        if isinstance(kind, ast.DurationType | ast.StretchType):
            return Timing()
        whole = not isinstance(kind, ast.FloatType | ast.AngleType)
        return self.cast(kind, self.of(node, scope, whole=whole), scope)

    def cast(self, kind: Any, value: Any, scope: Scope) -> Any:
        size = self.size(kind, scope)
        if isinstance(kind, ast.FloatType):
            return arithmetic.real(_known(value))
        if isinstance(kind, ast.AngleType):
            if isinstance(value, Bits) and len(value.bits) == size:
                value = arithmetic.real(_known(value)) * math.ldexp(math.tau, -len(value.bits))
            return arithmetic.wrapped(arithmetic.real(value), size)
        if isinstance(kind, ast.BoolType) or (isinstance(kind, ast.BitType) and size is None):
            return Bits([self.truth(value)])
        if isinstance(kind, ast.IntType) and _is_measured(value):
            return integers.signed(self.emitter, _integer(value), size) if size else _integer(value)
        if isinstance(value, Integer) and (isinstance(kind, ast.BitType) or not value.is_known):
            if size is None and value.least < 0:
                raise InputError("a measured value could be negative, so its uint needs a size")
            return Bits(integers.wrapped(self.emitter, value, value.most.bit_length() if size is None else size))
        if isinstance(kind, ast.BitType) or _is_measured(value):
            return Bits((_unsigned(value) + [False] * (size or 0))[:size])
        return arithmetic.to_integer(_known(value), size, signed=isinstance(kind, ast.IntType))

    def size(self, kind: Any, scope: Scope) -> int | None:
        if getattr(kind, "size", None) is None:
            return None
        if (size := self.integer(kind.size, scope)) < (not isinstance(kind, ast.BitType)):
            raise InputError(f"a type cannot have size {size}")
        limits.check_qubits(size, "classical bits")
        return size

    def number(self, node: Any, scope: Scope) -> Any:
        """An int, a float or a free angle."""
        value = _known(self.of(node, scope))
        return value if isinstance(value, int) else arithmetic.real(value)

    def angle(self, node: Any, scope: Scope) -> Angle:
        return node.value if type(node) is ast.FloatLiteral else self.number(node, scope) * 1.0

    def integer(self, node: Any, scope: Scope) -> int:
        value = node.value if type(node) is ast.IntegerLiteral else _known(self.of(node, scope, whole=True))
        if not isinstance(value, int):
            shown = value if isinstance(value, float) else "a free angle or a measured value"
            raise InputError(f"an integer is needed, not {shown}")
        return int(value)

    def integers(self, node: Any, scope: Scope, length: int | None = None) -> Sequence[int]:
        """A set {a, b}, or a range, both of whose ends are included. `length` is that of the register it indexes."""
        if isinstance(node, ast.DiscreteSet):
            return [self.integer(value, scope) for value in node.values]
        if not isinstance(node, ast.RangeDefinition) or (length is None and None in (node.start, node.end)):
            raise InputError("a range such as [0:3] or a set such as {0, 2} is needed")
        step = 1 if node.step is None else self.integer(node.step, scope)
        ends = [0, (length or 0) - 1][:: 1 if step > 0 else -1]
        for i, given in enumerate((node.start, node.end)):
            if given is not None:
                ends[i] = self.integer(given, scope)
                ends[i] += (length or 0) * (ends[i] < 0)
        return range(ends[0], ends[1] + (1 if step > 0 else -1), step)

    def qubits(self, node: Any, scope: Scope) -> Register:
        found = self.register(node, scope)
        if not found.is_quantum:
            raise InputError("qubits are needed here, not classical bits")
        return found

    @abstractmethod
    def physical(self, number: int) -> Register:
        """The qubit `$number`."""

    @abstractmethod
    def measured(self, node: Any, scope: Scope) -> Bits:
        """Measure an operand."""

    def register(self, node: Any, scope: Scope) -> Register:
        match node:
            case ast.IndexedIdentifier():
                found = self.register(node.name, scope)
                for index in node.indices:
                    found = self._indexed(found, index, scope)
                return found
            case ast.Identifier() if node.name[0] == "$":
                return self.physical(int(node.name[1:]))
            case ast.Identifier() if isinstance(found := look_up(node.name, scope), Register):
                return found
            case ast.IndexExpression():
                return self._indexed(self.register(node.collection, scope), node.index, scope)
            case ast.Concatenation():
                left, right = self.register(node.lhs, scope), self.register(node.rhs, scope)
                members = [*left.members, *right.members]
                if left.is_quantum == right.is_quantum and len(set(members)) == len(members):
                    return Register(left.is_quantum, members)
        raise InputError("qubits or bits are needed here")

    def _indexed(self, found: Register, index: Any, scope: Scope) -> Register:
        length = len(found.members)
        if isinstance(index, list):
            if len(index) != 1:
                raise InputError("a register takes one index")
            index = index[0]
        is_single = not isinstance(index, (ast.DiscreteSet, ast.RangeDefinition))
        members = []
        for position in [self.integer(index, scope)] if is_single else self.integers(index, scope, length):
            if not -length <= position < length:
                raise InputError(f"index {position} is out of range for a register of size {length}")
            members.append(found.members[position])
        return Register(found.is_quantum, members, is_single)


def _known(value: Any) -> Any:
    """Bits none of which is measured, or a known `Integer`, as an int. Anything else as it is."""
    if isinstance(value, Integer) and value.is_known:
        return value.least
    if isinstance(value, Bits) and not any(isinstance(bit, Literal) for bit in value.bits):
        return sum(1 << i for i, bit in enumerate(value.bits) if bit)
    return value


def _is_measured(value: Any) -> bool:
    return isinstance(_known(value), Bits | Integer)


def _integer(value: Any) -> Integer:
    if isinstance(value, Bits):
        return Integer.of(value.bits)
    if not isinstance(value, int | Integer):
        raise InputError("a measured value goes only with bits and integers")
    return Integer.known(int(value)) if isinstance(value, int) else value


def _unsigned(value: Any) -> list[Bit]:
    if isinstance(value, Bits):
        return value.bits
    if not isinstance(value, int) or value < 0:
        raise InputError("bits go only with other bits, and with integers that are not negative")
    return logic.bits_of(value)
