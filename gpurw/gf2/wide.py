"""Vectors of 256 bits, and lists of them, as types of compiled code.

A `Vector` takes `^`, `&` and `|`, and is true unless it is zero. A list takes `len` and unchecked indices. It lives on
the stack of the function that made it, so it may be passed down and must never be returned. Lists are plain pointers,
where arrays would bring reference counts and shapes, which compile and run several times as slowly. In an
interpreted kernel a `Vector` is one of Python's integers.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from gpurw.compiling.kernels import primitive
from gpurw.gf2.words import ALL_ONES

Vector: TypeAlias = Any
Vectors: TypeAlias = Any

BITS = 256
SPARE = BITS
"""A list has room for `BITS` vectors, and one more at this index, which starts as zero and is outside its length."""

_WORD, _NUMBER = ir.IntType(64), ir.IntType(BITS)
_WORDS = ir.VectorType(_WORD, BITS // 64)
_LIST = ir.LiteralStructType([_WORD, ir.ArrayType(_WORDS, BITS + 1)])


class _InterpretedList(list[int]):
    length = 0

    def __len__(self) -> int:
        return self.length


def _joined(*words: int) -> int:
    return sum((int(each) & ALL_ONES) << 64 * position for position, each in enumerate(words))


def _append(items: _InterpretedList, value: int) -> None:
    items[items.length], items.length = value, items.length + 1


class _Vector(types.Type):
    pass


class _Vectors(types.Type):
    pass


_VECTOR, _VECTORS = _Vector("gpurw.Vector"), _Vectors("gpurw.Vectors")
register_model(_Vector)(lambda manager, kind: models.PrimitiveModel(manager, kind, _WORDS))
register_model(_Vectors)(lambda manager, kind: models.PrimitiveModel(manager, kind, _LIST.as_pointer()))


def _generated(generate: Callable[..., Any]) -> Callable[..., Any]:
    """A function that uses these types is kept small and out of line. Numba optimises it again in every caller."""

    def lowered(_target: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        for attribute in ("noinline", "optsize", "minsize"):
            builder.function.attributes.add(attribute)
        return generate(builder, *arguments)

    return lowered


def _operation(function: Any, result: Any, *arguments: Any) -> Callable[[Callable[..., Any]], None]:
    """Give one of Python's own functions a meaning for these types."""

    def typed(*given: Any) -> Any:
        return result(*arguments) if tuple(map(types.unliteral, given)) == arguments else None

    typers = {1: lambda a: typed(a), 2: lambda a, b: typed(a, b), 3: lambda a, b, c: typed(a, b, c)}

    def define(generate: Callable[..., Any]) -> None:
        type_callable(function)(lambda _context: typers[len(arguments)])
        lower_builtin(function, *arguments)(_generated(generate))

    return define


def _length(builder: Any, items: Any) -> Any:
    return cgutils.gep_inbounds(builder, items, 0, 0)


def _item(builder: Any, items: Any, index: Any) -> Any:
    return cgutils.gep_inbounds(builder, items, 0, 1, index)


def _as_number(builder: Any, value: Any) -> Any:
    return builder.bitcast(value, _NUMBER)


for _functions, _instruction in (
    ((operator.xor, operator.ixor), ir.IRBuilder.xor),
    ((operator.and_, operator.iand), ir.IRBuilder.and_),
    ((operator.or_, operator.ior), ir.IRBuilder.or_),
):
    for _function in _functions:
        _operation(_function, _VECTOR, _VECTOR, _VECTOR)(_instruction)


@_operation(bool, types.boolean, _VECTOR)
def _is_not_zero(builder: Any, value: Any) -> Any:
    return builder.icmp_unsigned("!=", _as_number(builder, value), _NUMBER(0))


@_operation(len, types.int64, _VECTORS)
def _count(builder: Any, items: Any) -> Any:
    return builder.load(_length(builder, items))


@_operation(operator.getitem, _VECTOR, _VECTORS, types.int64)
def _get(builder: Any, items: Any, index: Any) -> Any:
    return builder.load(_item(builder, items, index))


@_operation(operator.setitem, types.none, _VECTORS, types.int64, _VECTOR)
def _set(builder: Any, items: Any, index: Any, value: Any) -> None:
    builder.store(value, _item(builder, items, index))


@primitive(_joined)
def vector(_context: Any, _first: Any, _second: Any, _third: Any, _fourth: Any) -> Any:
    """From its words, the lowest first."""
    return _VECTOR(*[types.int64] * 4), _generated(_from_words)


def _from_words(builder: Any, *words: Any) -> Any:
    made = ir.Constant(_WORDS, None)
    for position, value in enumerate(words):
        made = builder.insert_element(made, value, _WORD(position))
    return made


@primitive(_joined)
def narrow(_context: Any, _word: Any) -> Any:
    """The vector that has only its lowest word."""
    return _VECTOR(types.int64), _generated(_from_words)


@primitive(lambda value, position: np.uint64(value >> 64 * position & ALL_ONES).view(np.int64))
def word(_context: Any, _vector: Any, _position: Any) -> Any:
    return types.int64(_VECTOR, types.int64), _generated(ir.IRBuilder.extract_element)


@primitive(lambda bit: 1 << int(bit))
def unit(_context: Any, _bit: Any) -> Any:
    def generate(builder: Any, bit: Any) -> Any:
        one = builder.shl(_WORD(1), builder.and_(bit, _WORD(63)))
        return builder.insert_element(ir.Constant(_WORDS, None), one, builder.lshr(bit, _WORD(6)))

    return _VECTOR(types.int64), _generated(generate)


def _counter(in_python: Callable[[int], int], count: Callable[[Any, Any], Any]) -> Any:
    @primitive(in_python)
    def counted(_context: Any, _vector: Any) -> Any:
        def generate(builder: Any, value: Any) -> Any:
            return builder.trunc(count(builder, _as_number(builder, value)), _WORD)

        return types.int64(_VECTOR), _generated(generate)

    return counted


ones = _counter(int.bit_count, ir.IRBuilder.ctpop)
lowest = _counter(
    lambda value: (value & -value).bit_length() - 1, lambda builder, number: builder.cttz(number, cgutils.true_bit)
)
highest = _counter(
    lambda value: value.bit_length() - 1,
    lambda builder, number: builder.sub(_NUMBER(BITS - 1), builder.ctlz(number, cgutils.true_bit)),
)
"""The last two give the position of a one, in a vector that is not zero."""


@primitive(lambda: _InterpretedList([0] * (BITS + 1)))
def new_list(_context: Any) -> Any:
    def generate(builder: Any) -> Any:
        with builder.goto_entry_block():
            items = builder.alloca(_LIST)
        builder.store(_WORD(0), _length(builder, items))
        builder.store(ir.Constant(_WORDS, None), _item(builder, items, SPARE))
        return items

    return _VECTORS(), _generated(generate)


@primitive(lambda items, count: setattr(items, "length", int(count)))
def resize(_context: Any, _items: Any, _count: Any) -> Any:
    """Any new items are not set."""

    def generate(builder: Any, items: Any, count: Any) -> None:
        builder.store(count, _length(builder, items))

    return types.void(_VECTORS, types.int64), _generated(generate)


@primitive(_append)
def append(_context: Any, _items: Any, _vector: Any) -> Any:
    def generate(builder: Any, items: Any, value: Any) -> None:
        count = builder.load(_length(builder, items))
        builder.store(value, _item(builder, items, count))
        builder.store(builder.add(count, _WORD(1)), _length(builder, items))

    return types.void(_VECTORS, _VECTOR), _generated(generate)
