"""Bit tricks on machine words for compiled code, and the one set of options that all of it is compiled with."""

import contextlib
from collections.abc import Callable
from typing import Any

import numba
from numba.extending import intrinsic

from gpurw.gf2.kernel_cache import checking_signatures, fingerprint

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract", "nsz"}, "no_cfunc_wrapper": True}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use and cache on disk. Kernels drop the GIL, so that plain threads run them in parallel."""
    if (sources := fingerprint(function.__module__)) is not None:
        function.__qualname__ += f"_{sources}"  # Numba names its cache files after this.
        with contextlib.suppress(RuntimeError):  # No folder is writable: compile in each process.
            return checking_signatures(numba.njit(cache=True, nogil=True, **_OPTIONS)(function))
    return numba.njit(nogil=True, **_OPTIONS)(function)


def helper(function: Callable[..., Any]) -> Any:
    """A function that only compiled code may call, and that allocates nothing.

    It keeps no reference counts, whose atomic updates on every array argument would outweigh its work.
    """
    return numba.njit(_nrt=False, no_cpython_wrapper=True, **_OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """A `helper` that is always merged into its caller, since vectors and tuples of arrays are slow to pass."""
    return numba.njit(_nrt=False, no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function)


@intrinsic
def count_ones(_context: Any, word: Any) -> Any:
    return word(word), lambda _target, builder, _signature, arguments: builder.ctpop(arguments[0])


@intrinsic
def lowest_one(_context: Any, word: Any) -> Any:
    """The position of the lowest one of a word that is not zero."""

    def generate(target: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], target.get_constant(numba.boolean, True))

    return word(word), generate


@intrinsic
def highest_one(_context: Any, word: Any) -> Any:
    """The position of the highest one of a 64-bit word that is not zero."""

    def generate(target: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.sub(arguments[0].type(63), builder.ctlz(arguments[0], target.get_constant(numba.boolean, True)))

    return word(word), generate


@intrinsic
def word_at(_context: Any, words: Any, _index: Any) -> Any:
    """`words[index]` of a contiguous array, without the test for a negative index."""

    def generate(target: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.load(builder.gep(target.make_array(words)(target, builder, arguments[0]).data, [arguments[1]]))

    return words.dtype(words, numba.int64), generate


MIXER = 0x1E3779B97F4A7C15
"""The golden ratio's digits, as in SplitMix64, less the top bit, so that it fits a signed word."""


@helper
def mixed(word: int) -> int:
    """A hash, whose high bits each depend on the whole word."""
    word *= MIXER
    return (word ^ word >> 32 & 0xFFFFFFFF) * MIXER
