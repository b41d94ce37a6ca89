"""Bit tricks on machine words for compiled code, and the one set of options that all of it is compiled with."""

from collections.abc import Callable
from typing import Any

import numba
from numba.extending import intrinsic


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use and cache on disk. Kernels drop the GIL, so that plain threads run them in parallel."""
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "nsz"}}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # No folder is writable: compile in each process.
        return numba.njit(**options)(function)


@intrinsic
def count_ones(_context: Any, word: Any) -> Any:
    return word(word), lambda _target, builder, _signature, arguments: builder.ctpop(arguments[0])


@intrinsic
def lowest_one(_context: Any, word: Any) -> Any:
    """The position of the lowest one of a word that is not zero."""

    def generate(target: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], target.get_constant(numba.boolean, True))

    return word(word), generate
