"""Checks of single arguments."""

import numbers
from typing import Any

from gpurw.errors import InputError

MOST_SHOTS = 10**15
"""At a nanosecond each, they would take two weeks."""


def require_choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}; got {value!r}")


def require_count(name: str, value: Any, least: int, most: int | None = None) -> int:
    if not isinstance(value, numbers.Integral) or value < least or (most is not None and int(value) > most):
        bounds = f"at least {least}" if most is None else f"from {least} to {most:,}"
        raise InputError(f"{name} must be a whole number, {bounds}; got {value!r}")
    return int(value)
