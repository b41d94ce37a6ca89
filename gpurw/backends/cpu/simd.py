"""Short vectors for the CPU kernels. LLVM does not vectorise loops that gather, so these spell the vectors out.

The functions take one-dimensional complex arrays and unchecked indices. They use no particular instruction set. In an
interpreted kernel a vector is a short complex array.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import models, register_model

from gpurw.compiling.kernels import primitive

LINE_BYTES = 64
_FLAGS = ("contract", "nsz")


class _Lanes(types.Type):
    """`count` complex numbers in one register, real and imaginary parts interleaved."""

    def __init__(self, real: Any, count: int) -> None:
        self.real, self.count = real, count
        super().__init__(name=f"Lanes({real}, {count})")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: _Lanes) -> None:
        super().__init__(manager, lanes, ir.VectorType(manager.lookup(lanes.real).get_value_type(), 2 * lanes.count))


def _parts(lanes: Any) -> Any:
    return lanes.view(lanes.real.dtype)


def _pointer(target: Any, builder: Any, array_type: Any, array: Any, index: Any, lanes: _Lanes) -> Any:
    data = target.make_array(array_type)(target, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), target.get_value_type(lanes).as_pointer())


def _loader(count: int | None) -> Any:
    """Of `count` entries, or of as many as fill a cache line."""

    @primitive(lambda array, index: array[index + np.arange(count or LINE_BYTES // array.itemsize)])
    def load(_context: Any, array: Any, index: Any) -> Any:
        lanes = _Lanes(array.dtype.underlying_float, count or 8 * LINE_BYTES // array.dtype.bitwidth)

        def generate(target: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
            return builder.load(_pointer(target, builder, array, arguments[0], arguments[1], lanes), align=4)

        return lanes(array, types.int64), generate

    return load


load_one, load_four, load_line = _loader(1), _loader(4), _loader(None)


@primitive(lambda array, index, lanes: array.put(index + np.arange(len(lanes)), lanes))
def store(_context: Any, array: Any, index: Any, lanes: Any) -> Any:
    def generate(target: Any, builder: Any, _signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _pointer(target, builder, array, arguments[0], arguments[1], lanes), align=4)

    return types.void(array, types.int64, lanes), generate


def _spanned(target: Any, builder: Any, array_type: Any, array: Any, indices: Any) -> list[Any]:
    """Pointers to the entries i, i ^ j, i ^ k and i ^ j ^ k. The sums are of byte offsets, which saves the shifts."""
    one = target.get_value_type(_Lanes(array_type.dtype.underlying_float, 1))
    data = builder.bitcast(target.make_array(array_type)(target, builder, array).data, cgutils.voidptr_t)
    i, j, k = (builder.mul(index, index.type(array_type.dtype.bitwidth // 8)) for index in indices)
    offsets = i, builder.xor(i, j), builder.xor(i, k), builder.xor(i, builder.xor(j, k))
    return [builder.bitcast(builder.gep(data, [offset]), one.as_pointer()) for offset in offsets]


def _mask(order: Any) -> Any:
    return ir.Constant(ir.VectorType(ir.IntType(32), len(order)), list(order))


@primitive(lambda array, i, j, k: array[[i, i ^ j, i ^ k, i ^ j ^ k]])
def gather_four(_context: Any, array: Any, _i: Any, _j: Any, _k: Any) -> Any:
    """The entries i, i ^ j, i ^ k and i ^ j ^ k."""

    def generate(target: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        a, b, c, d = (builder.load(at, align=4) for at in _spanned(target, builder, array, arguments[0], arguments[1:]))
        halves = builder.shuffle_vector(a, b, _mask(range(4))), builder.shuffle_vector(c, d, _mask(range(4)))
        return builder.shuffle_vector(*halves, _mask(range(8)))

    return _Lanes(array.dtype.underlying_float, 4)(array, *[types.int64] * 3), generate


@primitive(lambda array, i, j, k, lanes: array.put([i, i ^ j, i ^ k, i ^ j ^ k], lanes))
def scatter_four(_context: Any, array: Any, _i: Any, _j: Any, _k: Any, lanes: Any) -> Any:
    """The reverse of `gather_four`."""

    def generate(target: Any, builder: Any, _signature: Any, arguments: Any) -> None:
        for lane, at in enumerate(_spanned(target, builder, array, arguments[0], arguments[1:4])):
            builder.store(builder.shuffle_vector(arguments[4], arguments[4], _mask((2 * lane, 2 * lane + 1))), at, 4)

    return types.void(array, *[types.int64] * 3, lanes), generate


def _elementwise(operation: str, in_python: Any) -> Any:
    @primitive(lambda first, second: in_python(_parts(first), _parts(second)).view(first.dtype))
    def apply(_context: Any, first: Any, second: Any) -> Any:
        def generate(_target: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
            return getattr(builder, operation)(*arguments, flags=_FLAGS)

        return first(first, second), generate

    return apply


add, subtract = _elementwise("fadd", np.add), _elementwise("fsub", np.subtract)
times_parts = _elementwise("fmul", np.multiply)


@primitive(lambda lanes, factor: lanes * float(factor))
def times_real(_context: Any, lanes: Any, factor: Any) -> Any:
    def generate(_target: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        first = builder.insert_element(arguments[0], arguments[1], ir.IntType(32)(0))
        everywhere = builder.shuffle_vector(first, first, _mask([0] * 2 * lanes.count))
        return builder.fmul(arguments[0], everywhere, flags=_FLAGS)

    return lanes(lanes, lanes.real), generate


@primitive(lambda lanes: lanes * 1j)
def times_i(_context: Any, lanes: Any) -> Any:
    def generate(_target: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        order = [index for i in range(lanes.count) for index in (2 * (lanes.count + i) + 1, 2 * i)]
        return builder.shuffle_vector(arguments[0], builder.fneg(arguments[0]), _mask(order))

    return lanes(lanes), generate


def _shuffler(real_from: int, imaginary_from: int) -> Any:
    @primitive(lambda lanes: _parts(lanes).reshape(-1, 2)[:, [real_from, imaginary_from]].ravel().view(lanes.dtype))
    def shuffle(_context: Any, lanes: Any) -> Any:
        def generate(_target: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
            order = [2 * i + part for i in range(lanes.count) for part in (real_from, imaginary_from)]
            return builder.shuffle_vector(arguments[0], arguments[0], _mask(order))

        return lanes(lanes), generate

    return shuffle


swap_parts, real_twice, imaginary_twice = _shuffler(1, 0), _shuffler(0, 0), _shuffler(1, 1)


@primitive(lambda largest, lanes: np.maximum(_parts(largest), abs(_parts(lanes))).view(lanes.dtype))
def larger_parts(_context: Any, largest: Any, lanes: Any) -> Any:
    """The larger of `largest` and the absolute value of `lanes`, part by part."""

    def generate(_target: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        vector = arguments[1].type
        name = f"llvm.fabs.v{vector.count}f{lanes.real.bitwidth}"
        absolute = builder.call(
            cgutils.get_or_insert_function(builder.module, ir.FunctionType(vector, [vector]), name), [arguments[1]]
        )
        return builder.select(builder.fcmp_ordered(">", arguments[0], absolute), arguments[0], absolute)

    return largest(largest, lanes), generate


@primitive(lambda array, index: None)
def prefetch(_context: Any, array: Any, index: Any) -> Any:
    def generate(target: Any, builder: Any, _signature: Any, arguments: Any) -> None:
        data = target.make_array(array)(target, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        word = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, word(0), word(3), word(1)])  # for reading, to keep, of data

    return types.void(array, types.int64), generate
