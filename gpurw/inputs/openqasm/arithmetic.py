"""OpenQASM 3's operators and casts on numbers that are known while reading, or are free angles."""

import math
import operator
from typing import Any, NamedTuple

from gpurw.diagram.angles import Angle, FreeAngle, apply
from gpurw.errors import InputError

_REAL = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}
_WHOLE = {"%": operator.mod, "&": operator.and_, "|": operator.or_, "^": operator.xor, ">>": operator.rshift}
COMPARISONS = {
    "==": operator.eq, "!=": operator.ne, "<": operator.lt, ">": operator.gt, "<=": operator.le, ">=": operator.ge,
}  # fmt: skip
_MOST_INTEGER_BITS = 2048
_FLOAT_BITS = 53


class Wrapped(NamedTuple):
    """A value of the type `angle`: in [0, 2 pi), and with a `size`, a multiple of 2 pi / 2^size."""

    radians: Angle
    size: int | None

    @property
    def step(self) -> float:
        """0 where it is finer than a float shows."""
        return math.tau / 2**self.size if self.size and self.size < _FLOAT_BITS else 0.0


def wrapped(radians: Angle, size: int | None) -> Wrapped:
    """The nearest value of the type, with a tie to the even one."""
    step = Wrapped(0.0, size).step
    return Wrapped(apply("mod", apply("nearest", radians, step) if step else radians, math.tau), size)


def real(value: Any) -> Angle:
    if isinstance(value, Wrapped):
        return value.radians
    if not isinstance(value, int | float | FreeAngle):
        raise InputError("a number that is known before the circuit runs is needed here")
    return value * 1.0


def negative(value: Any) -> Any:
    if isinstance(value, Wrapped):
        return wrapped(-value.radians, value.size)
    return -value if isinstance(value, int) else -real(value)


def binary(symbol: str, left: Any, right: Any, *, whole: bool) -> Any:
    """With `whole`, the value is to be an integer, and integers divide as integers."""
    if isinstance(left, Wrapped) or isinstance(right, Wrapped):
        return _on_angles(symbol, left, right)
    if isinstance(left, int) and isinstance(right, int):
        return _on_integers(symbol, left, right, whole)
    left, right = real(left), real(right)
    if symbol == "**":
        return apply("power", left, right)
    if symbol in COMPARISONS and not isinstance(left, FreeAngle) and not isinstance(right, FreeAngle):
        return COMPARISONS[symbol](left, right)
    if symbol not in _REAL:
        raise InputError(f"'{symbol}' takes {'no free angle' if symbol in COMPARISONS else 'integers'}")
    return _REAL[symbol](left, right)


def _on_integers(symbol: str, left: int, right: int, whole: bool) -> Any:
    if symbol == "**":
        exact = 0 <= right * left.bit_length() <= _MOST_INTEGER_BITS // 2
        return left**right if exact else apply("power", left * 1.0, right * 1.0)
    if symbol == "/":
        if left % right and not whole:
            raise InputError(
                f"{left}/{right} is integer division in OpenQASM 3; write {left}.0/{right} for the fraction"
            )
        return abs(left) // abs(right) * (1 if (left < 0) == (right < 0) else -1)
    if symbol == "<<":
        result = left << min(right, _MOST_INTEGER_BITS)
    else:
        result = (_REAL | _WHOLE | COMPARISONS)[symbol](left, right)
    if result.bit_length() > _MOST_INTEGER_BITS:
        raise InputError("an integer is too large")
    return result


def _on_angles(symbol: str, left: Any, right: Any) -> Any:
    """They behave as unsigned integers. Where the specification gives no meaning, they are their real values."""
    angles = [side for side in (left, right) if isinstance(side, Wrapped)]
    size = max((angle.size for angle in angles), key=lambda size: size or _FLOAT_BITS)
    if symbol in ("+", "-", *COMPARISONS):
        result = binary(symbol, wrapped(real(left), size).radians, wrapped(real(right), size).radians, whole=False)
        return result if symbol in COMPARISONS else wrapped(result, size)
    if symbol == "*" and (isinstance(left, int) or isinstance(right, int)):
        return wrapped(real(left) * real(right), size)
    if symbol in ("<<", ">>") and isinstance(right, int) and 0 <= right < _FLOAT_BITS:
        return _on_angles("*" if symbol == "<<" else "/", left, 1 << right)
    if symbol == "/" and isinstance(right, int) and right > 0:
        # Less half of the largest remainder, so that the nearest value is the one below.
        return wrapped((left.radians - left.step * (right - 1) / 2) / right, size)
    if symbol == "/" and len(angles) == 2:
        if isinstance(left.radians, FreeAngle) or isinstance(right.radians, FreeAngle):
            raise InputError("one angle over another is an integer, so neither can be an input; cast them to float")
        return math.floor(left.radians / right.radians * (1 + 2**-50))
    return binary(symbol, real(left), real(right), whole=False)


def to_integer(value: Any, size: int | None, *, signed: bool) -> int:
    """A float loses its fraction, and a value past the type's `size` its high bits."""
    if isinstance(value, FreeAngle | Wrapped):
        raise InputError("an integer is needed, not an angle")
    number = int(value if isinstance(value, int) else real(value))  # type: ignore[arg-type]
    if size is None or size > _MOST_INTEGER_BITS:
        return number
    lowest = -(1 << size - 1) if signed else 0
    return (number - lowest) % (1 << size) + lowest
