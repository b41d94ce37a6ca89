"""Qiskit's conditions and classical expressions, on bits and registers."""

from collections.abc import Callable
from typing import Any

from qiskit import circuit as qc
from qiskit.circuit.classical import expr, types

from gpurw.errors import InputError
from gpurw.inputs.common import logic
from gpurw.inputs.common.emitter import Bit, Emitter

_BITWISE = {"BIT_AND": "&", "BIT_OR": "|", "BIT_XOR": "^", "LOGIC_AND": "&", "LOGIC_OR": "|"}
_COMPARISONS = {
    "EQUAL": "==",
    "NOT_EQUAL": "!=",
    "LESS": "<",
    "LESS_EQUAL": "<=",
    "GREATER": ">",
    "GREATER_EQUAL": ">=",
}


class Conditions:
    def __init__(self, emitter: Emitter, index_of: Callable[[Any], int]) -> None:
        """`index_of` gives the number of a `Clbit` of the circuit at hand."""
        self._emitter, self._index_of = emitter, index_of

    def branches(self, operation: Any) -> list[tuple[Bit, Any]]:
        """Each block of an `if` or a `switch` with its condition, all worked out before any block runs."""
        emitter = self._emitter
        if isinstance(operation, qc.IfElseOp):
            condition = operation.condition
            if isinstance(condition, tuple):
                holds = self._equals(self._value(expr.lift(condition[0])), condition[1])
            else:
                holds = self._value(condition)[0]
            return list(zip((holds, logic.negation(holds)), operation.blocks, strict=False))
        target, found = self._value(expr.lift(operation.target)), list[tuple[Bit, Any]]()
        for labels, body in operation.cases_specifier():
            if qc.CASE_DEFAULT in labels:
                found.append((logic.negation(logic.parity(emitter, [earlier for earlier, _ in found])), body))
            else:
                found.append((logic.parity(emitter, [self._equals(target, label) for label in labels]), body))
        return found

    def store(self, operation: Any) -> None:
        for index, bit in zip(self._indices(operation.lvalue), self._value(operation.rvalue), strict=True):
            self._emitter.assign(index, bit)

    def _equals(self, bits: list[Bit], number: int) -> Bit:
        return number >= 0 and logic.compare(self._emitter, "==", bits, logic.bits_of(int(number)))

    def _indices(self, node: Any) -> list[int]:
        if isinstance(node, expr.Index) and isinstance(node.index, expr.Value):
            return [_item(self._indices(node.target), node.index.value)]
        if not isinstance(node, expr.Var) or node.standalone:
            raise InputError(f"'{getattr(node, 'name', node)}' is not a classical bit or register, as gpurw needs")
        try:
            return [self._index_of(bit) for bit in ([node.var] if isinstance(node.var, qc.Clbit) else node.var)]
        except KeyError:
            raise InputError(f"a condition reads {node.var}, which its block does not hold") from None

    def _value(self, node: Any) -> list[Bit]:
        if node.type.kind not in (types.Bool, types.Uint):
            raise InputError(f"a classical expression of type {node.type} is not supported")
        emitter, width = self._emitter, getattr(node.type, "width", 1)
        name = getattr(getattr(node, "op", None), "name", type(node).__name__)
        match node:
            case expr.Var():
                return [emitter.bit(index) for index in self._indices(node)]
            case expr.Value():
                return logic.bits_of(int(node.value), width)
            case expr.Cast() if node.type.kind is types.Bool:
                return [logic.any_of(emitter, self._value(node.operand))]
            case expr.Cast():
                return (self._value(node.operand) + [False] * width)[:width]
            case expr.Index() if isinstance(node.index, expr.Value):
                return [_item(self._value(node.target), node.index.value)]
            case expr.Unary() if name in ("BIT_NOT", "LOGIC_NOT"):
                return list(map(logic.negation, self._value(node.operand)))
            case expr.Binary() if name in _BITWISE:
                return logic.bitwise(emitter, _BITWISE[name], self._value(node.left), self._value(node.right))
            case expr.Binary() if name in _COMPARISONS:
                return [logic.compare(emitter, _COMPARISONS[name], self._value(node.left), self._value(node.right))]
            case expr.Binary() if name.startswith("SHIFT") and isinstance(node.right, expr.Value):
                bits, zeros = self._value(node.left), list[Bit]([False] * min(width, node.right.value))
                return (zeros + bits)[:width] if name == "SHIFT_LEFT" else (bits + zeros)[-width:]
        raise InputError(f"the classical operation {name} is not supported on measured bits")


def _item(items: list[Any], index: int) -> Any:
    if index >= len(items):
        raise InputError(f"index {index} is out of range for a register of size {len(items)}")
    return items[index]
