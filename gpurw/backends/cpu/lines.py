"""Arithmetic on whole cache lines, for the CPU's kernel that runs members side by side.

In complex memory a line is two vectors of 32 bytes, the real and the imaginary parts of the lanes. In real memory it is
one vector of 64. Addresses are in bytes and unchecked; each is a table's start
and an offset, kept apart so that the start stays out of the loops. No particular instruction set is used.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from gpurw.backends.lane_encoding import HALF, LINE

_FUSED = ("contract", "nsz")
SAFE_BITS = {64: 64, 32: 16}
"""By the bits of a real number: a table is left alone while each lane's largest part is within 2 to this of 1."""


class _Line(types.Type):
    def __init__(self, entry: Any) -> None:
        self.is_complex = isinstance(entry, types.Complex)
        self.real = entry.underlying_float if self.is_complex else entry
        self.parts = 2 if self.is_complex else 1
        super().__init__(name=f"Line({entry})")

    @property
    def part(self) -> Any:
        number = ir.DoubleType() if self.real.bitwidth == 64 else ir.FloatType()
        return ir.VectorType(number, 8 * LINE // self.parts // self.real.bitwidth)

    @property
    def words(self) -> Any:
        return ir.VectorType(ir.IntType(32), LINE // self.parts // 4)

    def constant_words(self, high: int) -> Any:
        """Each number's highest 32 bits set to `high`, and any others to zero. The host is little-endian."""
        return ir.Constant(self.words, ([0, high] if self.real.bitwidth == 64 else [high]) * self.part.count)


@register_model(_Line)
class _LineModel(models.PrimitiveModel):
    def __init__(self, manager: Any, line: _Line) -> None:
        super().__init__(manager, line, ir.ArrayType(line.part, line.parts))


def _parts(builder: Any, line: Any) -> list[Any]:
    return [builder.extract_value(line, i) for i in range(line.type.count)]


def _pointers(target: Any, builder: Any, memory_type: Any, memory: Any, start: Any, *offsets: Any) -> list[Any]:
    """To the part at each offset, or if there is one offset, to every part of that line."""
    line = _Line(memory_type.dtype)
    data = builder.bitcast(target.make_array(memory_type)(target, builder, memory).data, cgutils.voidptr_t)
    found = [builder.gep(builder.gep(data, [start]), [offset]) for offset in offsets]
    found += [builder.gep(found[0], [start.type(HALF)])] * (line.parts - len(offsets))
    return [builder.bitcast(pointer, line.part.as_pointer()) for pointer in found]


@intrinsic
def load(_context: Any, memory: Any, _start: Any, _offset: Any) -> Any:
    def generate(target: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return cgutils.pack_array(builder, [builder.load(at) for at in _pointers(target, builder, memory, *arguments)])

    return _Line(memory.dtype)(memory, types.int64, types.int64), generate


@intrinsic
def store(_context: Any, memory: Any, _start: Any, _offset: Any, line: Any) -> Any:
    def generate(target: Any, builder: Any, _signature: Any, arguments: Any) -> None:
        pointers = _pointers(target, builder, memory, *arguments[:3])
        for part, at in zip(_parts(builder, arguments[3]), pointers, strict=True):
            builder.store(part, at)

    return types.void(memory, types.int64, types.int64, line), generate


def write_signs(reals: Any) -> None:
    """Into the first four lines, for `load_turned`: the signs that each power of i gives the two halves."""
    reals[: 4 * LINE // reals.itemsize].reshape(4, 2, -1)[:] = np.array([[0, 0], [-0.0, 0], [-0.0, -0.0], [0, -0.0]])[
        ..., None
    ]


def _turned_pointers(target: Any, builder: Any, memory_type: Any, memory: Any, start: Any, offset: Any) -> list[Any]:
    """An odd turn, which real memory never has, takes the halves in the other order."""
    if not _Line(memory_type.dtype).is_complex:
        return _pointers(target, builder, memory_type, memory, start, offset)
    return _pointers(target, builder, memory_type, memory, start, offset, builder.xor(offset, offset.type(HALF)))


def _signed(target: Any, builder: Any, memory_type: Any, memory: Any, parts: list[Any], turns: Any) -> list[Any]:
    signs = _pointers(target, builder, memory_type, memory, turns.type(0), turns)
    words = [
        [builder.bitcast(each, _Line(memory_type.dtype).words) for each in (part, builder.load(at))]
        for part, at in zip(parts, signs, strict=True)
    ]
    return [builder.bitcast(builder.xor(*pair), parts[0].type) for pair in words]


@intrinsic
def load_turned(_context: Any, memory: Any, _start: Any, _offset: Any, _turns: Any) -> Any:
    """The line times a power of i. `lane_encoding` says how the offset and the turns are given."""

    def generate(target: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        parts = [builder.load(at) for at in _turned_pointers(target, builder, memory, *arguments[:3])]
        return cgutils.pack_array(builder, _signed(target, builder, memory, arguments[0], parts, arguments[3]))

    return _Line(memory.dtype)(memory, *[types.int64] * 3), generate


@intrinsic
def store_turned(_context: Any, memory: Any, _start: Any, _offset: Any, _turns: Any, line: Any) -> Any:
    """The signs come before the exchange here, which is why a store's turns are negated."""

    def generate(target: Any, builder: Any, _signature: Any, arguments: Any) -> None:
        parts = _signed(target, builder, memory, arguments[0], _parts(builder, arguments[4]), arguments[3])
        for part, at in zip(parts, _turned_pointers(target, builder, memory, *arguments[:3]), strict=True):
            builder.store(part, at)

    return types.void(memory, *[types.int64] * 3, line), generate


@intrinsic
def zeros(_context: Any, memory: Any) -> Any:
    line = _Line(memory.dtype)
    return line(memory), lambda *_: ir.Constant(ir.ArrayType(line.part, line.parts), None)


def _by_parts(operation: Callable[..., Any]) -> Any:
    @intrinsic
    def apply(_context: Any, first: Any, second: Any) -> Any:
        def generate(_target: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
            pairs = zip(*(_parts(builder, argument) for argument in arguments), strict=True)
            return cgutils.pack_array(builder, [operation(builder, *pair) for pair in pairs])

        return first(first, second), generate

    return apply


plus, minus, times_parts = map(_by_parts, (ir.IRBuilder.fadd, ir.IRBuilder.fsub, ir.IRBuilder.fmul))


@intrinsic
def plus_product(_context: Any, total: Any, _first: Any, _second: Any) -> Any:
    def generate(_target: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        sums, first, second = (_parts(builder, argument) for argument in arguments)
        for i, j in ((0, 0), (0, 1), (1, 1), (1, 0)) if total.is_complex else ((0, 0),):
            combined = builder.fsub if i and j else builder.fadd
            sums[i ^ j] = combined(sums[i ^ j], builder.fmul(first[i], second[j], flags=_FUSED), flags=_FUSED)
        return cgutils.pack_array(builder, sums)

    return total(total, total, total), generate


@intrinsic
def larger(_context: Any, largest: Any, _line: Any) -> Any:
    """Each lane's largest absolute part so far, to 20 bits. Integers compare alike, and leave the multipliers free."""

    def generate(_target: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        known, new = ([builder.bitcast(part, largest.words) for part in _parts(builder, each)] for each in arguments)
        for words in new:
            words = builder.and_(words, largest.constant_words(0x7FFFFFFF))
            known[0] = builder.select(builder.icmp_signed(">", known[0], words), known[0], words)
        return cgutils.pack_array(builder, [builder.bitcast(words, largest.part) for words in known])

    return largest(largest, largest), generate


@intrinsic
def has_strayed(_context: Any, largest: Any) -> Any:
    """Whether a lane of what `larger` gave is neither zero nor within `SAFE_BITS`."""
    bias, shift = (1023, 20) if largest.real.bitwidth == 64 else (127, 23)
    safe = SAFE_BITS[largest.real.bitwidth]

    def generate(_target: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        strays = ir.IntType(largest.words.count)(0)
        for part in _parts(builder, arguments[0]):
            words = builder.bitcast(part, largest.words)
            above_least = builder.sub(words, largest.constant_words(bias - safe << shift))
            outside = builder.icmp_unsigned(">", above_least, largest.constant_words(2 * safe << shift))
            outside = builder.and_(outside, builder.icmp_unsigned("!=", words, largest.constant_words(0)))
            strays = builder.or_(strays, builder.bitcast(outside, strays.type))
        return builder.icmp_unsigned("!=", strays, strays.type(0))

    return types.boolean(largest), generate
