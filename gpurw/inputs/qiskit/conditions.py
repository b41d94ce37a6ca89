"""Qiskit's conditions and classical expressions, on bits, registers and variables."""

from collections.abc import Callable
from typing import Any

from qiskit import circuit as qc
from qiskit.circuit.classical import expr, types

from gpurw.errors import InputError
from gpurw.inputs.common import integers, logic
from gpurw.inputs.common.emitter import Bit, Emitter
from gpurw.inputs.common.flow import Flow, Variable
from gpurw.inputs.common.integers import Integer

_BITWISE = {"BIT_AND": "&", "BIT_OR": "|", "BIT_XOR": "^", "LOGIC_AND": "&", "LOGIC_OR": "|"}
_COMPARISONS = {
    "EQUAL": "==", "NOT_EQUAL": "!=", "LESS": "<", "LESS_EQUAL": "<=", "GREATER": ">", "GREATER_EQUAL": ">=",
}  # fmt: skip
_ARITHMETIC = {"ADD": "+", "SUB": "-", "MUL": "*", "DIV": "//"}
_SHIFTS = {"SHIFT_LEFT": "<<", "SHIFT_RIGHT": ">>"}


class Conditions:
    def __init__(
        self, emitter: Emitter, flow: Flow, variables: dict[Any, Variable], index_of: Callable[[Any], int]
    ) -> None:
        """`variables` are those of the whole circuit. `index_of` gives the number of a `Clbit` of the block at hand."""
        self._emitter, self._flow, self._variables, self._index_of = emitter, flow, variables, index_of

    def holds(self, condition: Any) -> Bit:
        if isinstance(condition, tuple):
            return self._equals(self._value(expr.lift(condition[0])), condition[1])
        return self._value(condition)[0]

    def branches(self, operation: Any) -> list[tuple[Bit, Any]]:
        """Each block of an `if` or a `switch` with its condition, all worked out before any block runs."""
        emitter = self._emitter
        if isinstance(operation, qc.IfElseOp):
            holds = self.holds(operation.condition)
            return list(zip((holds, logic.negation(holds)), operation.blocks, strict=False))
        target, found = self._value(expr.lift(operation.target)), list[tuple[Bit, Any]]()
        for labels, body in operation.cases_specifier():
            if qc.CASE_DEFAULT in labels:
                found.append((logic.negation(logic.parity(emitter, [earlier for earlier, _ in found])), body))
            else:
                found.append((logic.parity(emitter, [self._equals(target, label) for label in labels]), body))
        return found

    def store(self, target: Any, source: Any) -> None:
        if target.type.kind in (types.Bool, types.Uint):  # Any other is refused where it is read.
            self._write(target, self._value(source))

    def _write(self, target: Any, bits: list[Bit]) -> None:
        emitter = self._emitter
        if isinstance(target, expr.Index):
            old, position = self._value(target.target), self._position(target)
            places = (integers.compared(emitter, "==", position, Integer.known(i)) for i in range(len(old)))
            new = [logic.choice(emitter, here, bits[0], bit) for here, bit in zip(places, old, strict=True)]
            self._write(target.target, new)
        elif target.standalone:
            self._flow.set(self._variables.setdefault(target, Variable()), Integer.of(bits))
        else:
            for index, bit in zip(self._indices(target), bits, strict=True):
                emitter.assign(index, bit)

    def _equals(self, bits: list[Bit], number: int) -> Bit:
        return number >= 0 and logic.compare(self._emitter, "==", bits, logic.bits_of(int(number)))

    def _indices(self, node: Any) -> list[int]:
        try:
            return [self._index_of(bit) for bit in ([node.var] if isinstance(node.var, qc.Clbit) else node.var)]
        except KeyError:
            raise InputError(f"a condition reads {node.var}, which its block does not hold") from None

    def _position(self, node: Any) -> Integer:
        position, size = Integer.of(self._value(node.index)), node.target.type.width
        if position.least >= size:
            raise InputError(f"index {position.least} is out of range for a register of size {size}")
        return position

    def _value(self, node: Any) -> list[Bit]:
        if node.type.kind not in (types.Bool, types.Uint):
            raise InputError(f"a classical expression of type {node.type} is not supported")
        emitter, width = self._emitter, getattr(node.type, "width", 1)
        name = getattr(getattr(node, "op", None), "name", type(node).__name__)
        match node:
            case expr.Var() if node.standalone:
                if node not in self._variables:
                    raise InputError(f"the variable '{node.name}' is read before it has a value; store one in it")
                return integers.wrapped(emitter, self._variables[node].value, width)
            case expr.Var():
                return [emitter.bit(index) for index in self._indices(node)]
            case expr.Value():
                return logic.bits_of(int(node.value), width)
            case expr.Cast() if node.type.kind is types.Bool:
                return [logic.any_of(emitter, self._value(node.operand))]
            case expr.Cast():
                return (self._value(node.operand) + [False] * width)[:width]
            case expr.Index():
                whole = Integer.of(self._value(node.target))
                return integers.wrapped(emitter, integers.shifted(emitter, ">>", whole, self._position(node)), 1)
            case expr.Unary() if name in ("BIT_NOT", "LOGIC_NOT"):
                return list(map(logic.negation, self._value(node.operand)))
            case expr.Binary():
                return self._binary(name, self._value(node.left), self._value(node.right), width)
        raise InputError(f"the classical operation {name} is not supported")

    def _binary(self, name: str, left: list[Bit], right: list[Bit], width: int) -> list[Bit]:
        emitter = self._emitter
        if name in _BITWISE:
            return logic.bitwise(emitter, _BITWISE[name], left, right)
        if name in _COMPARISONS:
            return [logic.compare(emitter, _COMPARISONS[name], left, right)]
        if name in _SHIFTS:
            result = integers.shifted(emitter, _SHIFTS[name], Integer.of(left), Integer.of(right), width)
        elif name in _ARITHMETIC:
            result = integers.applied(emitter, _ARITHMETIC[name], Integer.of(left), Integer.of(right))
        else:
            raise InputError(f"the classical operation {name} is not supported")
        return integers.wrapped(emitter, result, width)
