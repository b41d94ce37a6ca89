"""Arithmetic on integers that depend on measured bits. It is exact, as Python's is, until `wrapped` cuts a result."""

from collections.abc import Sequence
from itertools import zip_longest
from typing import NamedTuple

from gpurw.errors import InputError
from gpurw.inputs.common import logic
from gpurw.inputs.common.emitter import Bit, Emitter, Literal

_MOST_BITS = 512
"""A product takes the square of its width in gates."""


class Integer(NamedTuple):
    """`least` plus the unsigned number in `bits`, the lowest first. The sum is never more than `most`."""

    bits: tuple[Bit, ...]
    least: int
    most: int

    @staticmethod
    def known(number: int) -> "Integer":
        return Integer((), number, number)

    @staticmethod
    def of(bits: Sequence[Bit], offset: int = 0, most: int | None = None) -> "Integer":
        """`offset` plus the unsigned number in `bits`. The bits that are known go into `least`."""
        least = offset + sum(1 << i for i, bit in enumerate(bits) if bit is True)
        span = sum(1 << i for i, bit in enumerate(bits) if isinstance(bit, Literal))
        span = span if most is None else min(span, most - least)
        measured = tuple(bit if isinstance(bit, Literal) else False for bit in bits[: span.bit_length()])
        return Integer(measured, least, least + span)

    @property
    def is_known(self) -> bool:
        return self.least == self.most


def _sum_bits(emitter: Emitter, left: Sequence[Bit], right: Sequence[Bit], width: int) -> list[Bit]:
    """The lowest `width` bits of the sum, by a ripple of carries."""
    if width > _MOST_BITS:
        raise InputError(f"an integer that depends on a measurement has more than {_MOST_BITS} bits")
    found, carry = list[Bit](), False
    for position in range(width):
        three = [*left[position : position + 1], *right[position : position + 1], carry]
        found.append(logic.parity(emitter, three))
        if position + 1 < width:
            carry = _majority(emitter, three)  # type: ignore[assignment]
    return found


def _majority(emitter: Emitter, bits: Sequence[Bit]) -> Bit:
    """Whether at least two of up to three bits are 1."""
    ones, measured = bits.count(True), [bit for bit in bits if isinstance(bit, Literal)]
    if ones or len(measured) < 3:
        return ones > 1 or (
            logic.any_of(emitter, measured) if ones else len(measured) == 2 and logic.all_of(emitter, measured)
        )
    first, second, third = measured
    return logic.choice(emitter, logic.parity(emitter, [first, second]), third, first)


def added(emitter: Emitter, left: Integer, right: Integer) -> Integer:
    least, most = left.least + right.least, left.most + right.most
    return Integer.of(_sum_bits(emitter, left.bits, right.bits, (most - least).bit_length()), least, most)


def negated(number: Integer) -> Integer:
    return Integer.of(list(map(logic.negation, number.bits)), 1 - number.least - (1 << len(number.bits)), -number.least)


def subtracted(emitter: Emitter, left: Integer, right: Integer) -> Integer:
    return added(emitter, left, negated(right))


def multiplied(emitter: Emitter, left: Integer, right: Integer) -> Integer:
    total = _scaled(emitter, left, right.least)
    for position, bit in enumerate(right.bits):
        total = added(emitter, total, chosen(emitter, bit, _doubled(left, position), Integer.known(0)))
    return total


def _doubled(number: Integer, times: int) -> Integer:
    return Integer.of((False,) * times + number.bits, number.least << times, number.most << times)


def _scaled(emitter: Emitter, number: Integer, factor: int) -> Integer:
    total = Integer.known(0)
    for position, is_set in enumerate(logic.bits_of(abs(factor))):
        total = added(emitter, total, _doubled(number, position)) if is_set else total
    return negated(total) if factor < 0 else total


def divided(emitter: Emitter, left: Integer, right: Integer) -> tuple[Integer, Integer]:
    """As Python's `divmod`, by long division."""
    if right.least <= 0:
        raise InputError("a measured value is divided by a number that could be zero or negative")
    if right.is_known and right.least.bit_count() == 1:
        return _halved(emitter, left, right.least.bit_length() - 1)
    borrowed = min(0, left.least // right.least)  # So many divisors are taken off first, which leaves no sign.
    rest = added(emitter, left, _scaled(emitter, right, -borrowed))
    quotient = list[Bit]()
    for position in reversed(range((rest.most // right.least).bit_length())):
        reduced = subtracted(emitter, rest, _doubled(right, position))
        quotient.insert(0, logic.negation(_is_negative(emitter, reduced)))
        bound = min(rest.most, (right.most << position) - 1)
        rest = Integer.of(wrapped(emitter, chosen(emitter, quotient[0], reduced, rest), bound.bit_length()), 0, bound)
    return Integer.of(quotient, borrowed), rest


def _halved(emitter: Emitter, number: Integer, times: int) -> tuple[Integer, Integer]:
    base = number.least >> times
    bits = _above(emitter, number, base << times)
    return Integer.of(bits[times:], base), Integer.of(bits[:times])


def _above(emitter: Emitter, number: Integer, base: int) -> list[Bit]:
    """The bits of the number less `base`, which is at most its `least`."""
    return _sum_bits(emitter, number.bits, logic.bits_of(number.least - base), (number.most - base).bit_length())


def _is_negative(emitter: Emitter, number: Integer) -> Bit:
    return compared(emitter, "<", number, Integer.known(0))


def compared(emitter: Emitter, symbol: str, left: Integer, right: Integer) -> Bit:
    """`symbol` is one of == != < > <= >=."""
    if left.most < right.least or right.most < left.least:
        return symbol == "!=" or symbol[0] == ("<" if left.most < right.least else ">")
    base = min(left.least, right.least)
    return logic.compare(emitter, symbol, _above(emitter, left, base), _above(emitter, right, base))


def chosen(emitter: Emitter, condition: Bit, if_true: Integer, if_false: Integer) -> Integer:
    if not isinstance(condition, Literal):
        return if_true if condition else if_false
    base = min(if_true.least, if_false.least)
    pairs = zip_longest(_above(emitter, if_true, base), _above(emitter, if_false, base), fillvalue=False)
    return Integer.of(
        [logic.choice(emitter, condition, *pair) for pair in pairs], base, max(if_true.most, if_false.most)
    )


def wrapped(emitter: Emitter, number: Integer, width: int) -> list[Bit]:
    """The lowest `width` bits of the number, in two's complement."""
    least = number.least % (1 << width)
    needed = min(width, (least + number.most - number.least).bit_length())
    bits = _sum_bits(emitter, number.bits, logic.bits_of(least), needed) if least else list(number.bits[:width])
    return bits + [False] * (width - len(bits))


def signed(emitter: Emitter, number: Integer, width: int) -> Integer:
    """The number as a signed integer of `width` bits would hold it."""
    half = 1 << width - 1
    if -half <= number.least and number.most < half:
        return number
    *low, sign = wrapped(emitter, number, width)
    return Integer.of([*low, logic.negation(sign)], -half)


def shifted(emitter: Emitter, symbol: str, number: Integer, places: Integer, width: int | None = None) -> Integer:
    """`symbol` is << or >>. Given a `width`, the number is unsigned, and bits that pass it are lost."""
    if places.least < 0:
        raise InputError("a shift could be by a negative number of places")

    def by(value: Integer, times: int) -> Integer:
        if symbol == ">>":
            return _halved(emitter, value, min(times, _MOST_BITS))[0]
        if width is None:
            return _doubled(value, min(times, _MOST_BITS + 1))
        return Integer.of(wrapped(emitter, _doubled(value, min(times, width)), width))

    number = by(number, places.least)
    for position, bit in enumerate(places.bits):
        number = chosen(emitter, bit, by(number, 1 << position), number)
    return number


def applied(emitter: Emitter, symbol: str, left: Integer, right: Integer) -> Integer:
    """One of Python's operators + - * // % ** << >> & | ^, or a comparison, which gives 0 or 1."""
    if symbol in ("//", "%"):
        return divided(emitter, left, right)[symbol == "%"]
    if symbol in ("<<", ">>"):
        return shifted(emitter, symbol, left, right)
    if symbol in ("&", "|", "^"):
        width = 1 + max(abs(end).bit_length() for side in (left, right) for end in side[1:])
        bits = logic.bitwise(emitter, symbol, wrapped(emitter, left, width), wrapped(emitter, right, width))
        return signed(emitter, Integer.of(bits), width)
    if symbol == "**":
        return _power(emitter, left, right)
    if operation := {"+": added, "-": subtracted, "*": multiplied}.get(symbol):
        return operation(emitter, left, right)
    return Integer.of([compared(emitter, symbol, left, right)])


def _power(emitter: Emitter, base: Integer, exponent: Integer) -> Integer:
    if exponent.least < 0 or exponent.most > _MOST_BITS:
        raise InputError(f"a power of measured values needs an exponent from 0 to {_MOST_BITS}")
    one = total = Integer.known(1)
    for position, bit in enumerate(_above(emitter, exponent, 0)):
        base = multiplied(emitter, base, base) if position else base
        total = multiplied(emitter, total, chosen(emitter, bit, base, one))
    return total
