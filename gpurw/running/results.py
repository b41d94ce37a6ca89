"""Scaled values as the numbers that users ask for, in NumPy or in JAX."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpurw.backends.scaled import Scaled


def _times_power_of_two(xp: Any, values: Any, exponents: Any) -> Any:
    """In two steps, since the power alone may be out of range where the product is not."""
    exponents = xp.asarray(exponents)
    ones, limit = xp.ones(exponents.shape, values.real.dtype), xp.finfo(values.real.dtype).maxexp - 2
    half = xp.clip(exponents // 2, -limit, limit)
    values = values * xp.ldexp(ones, half)[..., None]
    values *= xp.ldexp(ones, xp.clip(exponents - half, -limit, limit))[..., None]
    return values


def amplitudes(xp: Any, scaled: Scaled) -> Any:
    return _times_power_of_two(xp, *scaled)


def probabilities(xp: Any, scaled: Scaled) -> Any:
    values = amplitudes(xp, scaled)
    return values.real**2 + values.imag**2  # Unlike abs, this has a gradient at zero.


def log_amplitudes(xp: Any, scaled: Scaled) -> Any:
    """The complex logarithm. At an amplitude of zero it is -inf, with gradient zero."""
    zero = scaled.values == 0
    logarithms = xp.log(xp.where(zero, 1, scaled.values))
    return xp.where(zero, -xp.inf, logarithms + math.log(2) * scaled.exponents[..., None].astype(logarithms.real.dtype))


def log_probabilities(xp: Any, scaled: Scaled) -> Any:
    return 2 * log_amplitudes(xp, scaled).real


class Quantity(NamedTuple):
    """A function of amplitudes. It changes by `slope` times their change, or if it `is_real` by the real part."""

    of: Callable[[Any, Scaled], Any]
    slope: Callable[[Scaled], Scaled]
    is_real: bool


def _reciprocal(scaled: Scaled, factor: float) -> Scaled:
    zero = scaled.values == 0
    return Scaled(np.where(zero, 0, factor / np.where(zero, 1, scaled.values)), -scaled.exponents)


def _unit_slope(scaled: Scaled) -> Scaled:
    return Scaled(np.ones_like(scaled.values), 0 * scaled.exponents)


AMPLITUDES = Quantity(amplitudes, _unit_slope, is_real=False)
REAL_PARTS = Quantity(lambda xp, scaled: amplitudes(xp, scaled).real, _unit_slope, is_real=True)
PROBABILITIES = Quantity(probabilities, lambda scaled: scaled._replace(values=2 * scaled.values.conj()), is_real=True)
LOG_AMPLITUDES = Quantity(log_amplitudes, lambda scaled: _reciprocal(scaled, 1), is_real=False)
LOG_PROBABILITIES = Quantity(log_probabilities, lambda scaled: _reciprocal(scaled, 2), is_real=True)
