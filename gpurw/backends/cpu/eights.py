"""Eight real numbers as one value, one for each of eight shots, with the usual operators. Indices are unchecked."""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

_FLAGS = ("contract", "nsz")
_BITS = ir.VectorType(ir.IntType(1), 8)


class _Eight(types.Type):
    def __init__(self, real: Any) -> None:
        self.real = real
        super().__init__(name=f"Eight({real})")


@register_model(_Eight)
class _EightModel(models.PrimitiveModel):
    def __init__(self, manager: Any, eight: _Eight) -> None:
        super().__init__(manager, eight, ir.VectorType(manager.lookup(eight.real).get_value_type(), 8))


def _place(target: Any, builder: Any, kind: Any, arguments: Any) -> Any:
    first = builder.gep(target.make_array(kind)(target, builder, arguments[0]).data, [arguments[1]])
    return builder.bitcast(first, ir.VectorType(target.get_value_type(kind.dtype), 8).as_pointer())


@intrinsic
def load(_context: Any, array: Any, _index: Any) -> Any:
    def generate(target: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.load(_place(target, builder, array, arguments), align=4)

    return _Eight(array.dtype)(array, types.int64), generate


@intrinsic
def store(_context: Any, array: Any, _index: Any, eight: Any) -> Any:
    def generate(target: Any, builder: Any, _signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _place(target, builder, array, arguments), align=4)

    return types.void(array, types.int64, eight), generate


@intrinsic
def everywhere(_context: Any, array: Any, _number: Any) -> Any:
    """A number eight times, in the array's type."""

    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        empty = ir.Constant(target.get_value_type(signature.return_type), None)
        first = builder.insert_element(empty, arguments[1], ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(ir.IntType(32), 8), None))

    return _Eight(array.dtype)(array, array.dtype), generate


@intrinsic
def where(_context: Any, _bits: Any, chosen: Any, other: Any) -> Any:
    """For shot i, `chosen` if bit i is 1, and else `other`."""

    def generate(_target: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.select(builder.bitcast(builder.trunc(arguments[0], ir.IntType(8)), _BITS), *arguments[1:])

    return chosen(types.int64, chosen, other), generate


@intrinsic
def is_below(_context: Any, first: Any, second: Any) -> Any:
    """A bit for each shot."""

    def generate(_target: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.zext(builder.bitcast(builder.fcmp_ordered("<", *arguments), ir.IntType(8)), ir.IntType(64))

    return types.int64(first, second), generate


@intrinsic
def square_root(_context: Any, eight: Any) -> Any:
    def generate(_target: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        kind, name = ir.FunctionType(arguments[0].type, [arguments[0].type]), f"llvm.sqrt.v8f{eight.real.bitwidth}"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)

    return eight(eight), generate


def _define(symbol: Any, instruction: str) -> None:
    @intrinsic
    def apply(_context: Any, first: Any, second: Any) -> Any:
        def generate(_target: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
            return getattr(builder, instruction)(*arguments, flags=_FLAGS)

        return first(first, second), generate

    @overload(symbol, jit_options={"forceinline": True})
    def on_eights(first, second):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202  # Numba compares signatures.
        return (lambda first, second: apply(first, second)) if isinstance(first, _Eight) and first == second else None


for _symbol, _name in (
    (operator.add, "fadd"),
    (operator.sub, "fsub"),
    (operator.mul, "fmul"),
    (operator.truediv, "fdiv"),
):
    _define(_symbol, _name)
