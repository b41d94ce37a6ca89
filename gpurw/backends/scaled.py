"""Values with a power of two of their own, and their sums."""

from typing import Any, NamedTuple

import numpy as np

_NO_EXPONENT = -(1 << 40)


class Scaled(NamedTuple):
    """values * 2^exponents, which neither overflows nor underflows. Shapes (..., entries) and (...)."""

    values: Any
    exponents: Any


def add_in_order(total: Scaled | None, terms: Scaled) -> Scaled:
    """Add the terms along axis 1 to `total` one by one, which gives the same bits however they are grouped.

    Overwrites both.
    """
    values, exponents = terms
    if total is None and values.shape[1] == 1:
        return Scaled(values[:, 0], exponents[:, 0])
    exponents = np.where(values.any(axis=2), exponents, _NO_EXPONENT)
    common = exponents.max(axis=1)
    if total is not None:
        earlier = np.where(total.values.any(axis=1), total.exponents, _NO_EXPONENT)
        common = np.maximum(common, earlier)
    values *= np.exp2(exponents - common[:, None])[..., None]
    if total is not None:
        total.values[...] *= np.exp2(earlier - common)[:, None]
        values[:, 0] += total.values
    summed = values[:, 0] if values.shape[1] == 1 else np.cumsum(values, axis=1, out=values)[:, -1].copy()
    return Scaled(summed, np.where(common == _NO_EXPONENT, 0, common))


def join(parts: list[Scaled]) -> Scaled:
    return parts[0] if len(parts) == 1 else Scaled(*map(np.concatenate, zip(*parts, strict=True)))


def on_one_scale(parts: Scaled) -> Scaled:
    """Values (rows, parts, entries) with an exponent for each part, to the same with one for each row."""
    exponents = np.where(parts.values.any(axis=2), parts.exponents, _NO_EXPONENT)
    common = exponents.max(axis=1)
    return Scaled(
        parts.values * np.exp2(exponents - common[:, None])[..., None], np.where(common == _NO_EXPONENT, 0, common)
    )


def normalised(values: Any) -> Scaled:
    """Rows of numbers, each with its largest near 1."""
    exponents = np.clip(np.frexp(abs(values).max(axis=-1))[1], -1000, 1000)
    return Scaled(values * np.exp2(-exponents)[..., None], exponents)
