"""Vertex weights, with an exact test for which of them are Clifford.

Next to its floats, a constant weight carries its image in a prime field under a ring homomorphism. Whole ticks map
to roots of unity. Any other float angle a maps so that e^(ia) e^(ib) = e^(i(a+b)) and nothing more holds, which is
the truth for rational a and b (Lindemann-Weierstrass). So T and T make S, and rz(0.3) undoes rz(-0.3), with no
tolerance; two different values share an image with probability about 2^-100.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple, TypeAlias

from gpurw.diagram.angles import POWERS_OF_I, TICKS_PER_TURN, phase_factor, split

_ODD_ORDER = 2**103 + 2723
_PRIME = _ODD_ORDER * TICKS_PER_TURN + 1
_TICK_ROOT = pow(3, _ODD_ORDER, _PRIME)  # order TICKS_PER_TURN
_GENERIC_ROOT = pow(3, TICKS_PER_TURN, _PRIME)  # order _ODD_ORDER, a prime
_FIELD_POWERS_OF_I = tuple(pow(_TICK_ROOT, k * TICKS_PER_TURN // 4, _PRIME) for k in range(4))

Pair: TypeAlias = tuple[Any, Any]
Rule: TypeAlias = Callable[[Pair, Pair], Pair]
ZERO, BASIS_0, BASIS_1 = -1, 4, 5
"""Kinds of Clifford weight, beside k = 0 to 3 for (1, i^k)."""


class Weight(NamedTuple):
    """The pair (w[0], w[1]).

    A constant weight is `pair`, and `image` is its image in the field, up to a factor. With a free angle a, whose
    index is `angle`, the weight is cos(a/2) `pair` + sin(a/2) `sine_pair`. `tape` has the other kinds of source.
    """

    pair: Pair
    image: Pair = (0, 0)
    sine_pair: Pair = (0j, 0j)
    angle: int = -1

    @property
    def is_free(self) -> bool:
        return self.angle >= 0

    def clifford_kind(self) -> int | None:
        if self.is_free:
            return None
        first, second = self.image
        if not first or not second:
            return BASIS_0 if first else BASIS_1 if second else ZERO
        return next((k for k, unit in enumerate(_FIELD_POWERS_OF_I) if (first * unit - second) % _PRIME == 0), None)

    def turned(self, quarter_turns: int) -> "Weight":
        """Multiply w[1] by i^quarter_turns."""
        return fold(self, equatorial(quarter_turns & 3), on_same_vertex) if quarter_turns & 3 else self

    def hadamard(self) -> "Weight":
        """(w[0] + w[1], w[0] - w[1])."""
        return fold(equatorial(0), self, as_pendant)

    def normalised(self) -> tuple["Weight", int]:
        """This weight over a power of two that brings it near 1, and that power."""
        largest = max(abs(part) for value in (*self.pair, *self.sine_pair) for part in (value.real, value.imag))
        exponent = math.frexp(largest)[1]
        if 0 <= exponent <= 1:
            return self, 0
        pair, sine_pair = ((scaled(a, -exponent), scaled(b, -exponent)) for a, b in (self.pair, self.sine_pair))
        return Weight(pair, self.image, sine_pair, self.angle), exponent


def scaled(value: complex, exponent: int) -> complex:
    return complex(math.ldexp(value.real, exponent), math.ldexp(value.imag, exponent))


@lru_cache(maxsize=4)
def equatorial(quarter_turns: int) -> Weight:
    return Weight((1 + 0j, POWERS_OF_I[quarter_turns]), (1, _FIELD_POWERS_OF_I[quarter_turns]))


@lru_cache(maxsize=4096)
def rotation(angle: float) -> Weight:
    """(e^(-ia/2), e^(ia/2)). Unlike (1, e^(ia)), the difference of the two keeps its digits when a is tiny."""
    ticks, rest = split(angle)
    half = phase_factor(angle / 2)
    image = pow(_GENERIC_ROOT, _residue(rest, _ODD_ORDER), _PRIME) * pow(_TICK_ROOT, ticks % TICKS_PER_TURN, _PRIME)
    return Weight((half.conjugate(), half), (1, image % _PRIME))


def free_rotation(angle_index: int) -> Weight:
    return Weight((1 + 0j, 1 + 0j), sine_pair=(-1j, 1j), angle=angle_index)


def literal(first: complex, second: complex) -> Weight:
    """The weight that is exactly these two floating-point numbers."""
    images = [_residue(z.real, _PRIME) + _FIELD_POWERS_OF_I[1] * _residue(z.imag, _PRIME) for z in (first, second)]
    return Weight((complex(first), complex(second)), (images[0] % _PRIME, images[1] % _PRIME))


def _residue(number: float, modulus: int) -> int:
    numerator, denominator = number.as_integer_ratio()
    return numerator * _inverse(denominator, modulus) % modulus


@lru_cache(maxsize=4096)
def _inverse(power_of_two: int, modulus: int) -> int:
    return pow(power_of_two, -1, modulus)


def fold(first: Weight, second: Weight, rule: Rule) -> Weight:
    """Combine two weights, at most one of them free, by a rule that is linear in each."""
    pair = rule(first.pair, second.pair)
    if first.is_free:
        return Weight(pair, sine_pair=rule(first.sine_pair, second.pair), angle=first.angle)
    if second.is_free:
        return Weight(pair, sine_pair=rule(first.pair, second.sine_pair), angle=second.angle)
    low, high = rule(first.image, second.image)
    low, high = low % _PRIME, high % _PRIME
    return Weight((pair[0] if low else 0j, pair[1] if high else 0j), (low, high))


def on_same_vertex(u: Pair, v: Pair) -> Pair:
    return u[0] * v[0], u[1] * v[1]


def as_pendant(u: Pair, v: Pair) -> Pair:
    """The weight of u once v, whose only neighbour it is, is summed out."""
    return u[0] * (v[0] + v[1]), u[1] * (v[0] - v[1])


def as_twins(u: Pair, v: Pair) -> Pair:
    """The weight of x_u xor x_v, which is all that the common neighbours of u and v see."""
    return u[0] * v[0] + u[1] * v[1], u[0] * v[1] + u[1] * v[0]


def as_adjacent_twins(u: Pair, v: Pair) -> Pair:
    return u[0] * v[0] - u[1] * v[1], u[0] * v[1] + u[1] * v[0]
