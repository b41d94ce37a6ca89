"""Bit tricks on machine words, for compiled code."""

from typing import Any

import numba
import numpy as np

from gpurw.compiling.kernels import helper, primitive

ALL_ONES = (1 << 64) - 1


@primitive(lambda word: np.int64((int(word) & ALL_ONES).bit_count()))
def count_ones(_context: Any, word: Any) -> Any:
    return word(word), lambda _target, builder, _signature, arguments: builder.ctpop(arguments[0])


@primitive(lambda word: np.int64((int(word) & -int(word)).bit_length() - 1))
def lowest_one(_context: Any, word: Any) -> Any:
    """The position of the lowest one of a word that is not zero."""

    def generate(target: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], target.get_constant(numba.boolean, True))

    return word(word), generate


@primitive(lambda word: np.int64((int(word) & ALL_ONES).bit_length() - 1))
def highest_one(_context: Any, word: Any) -> Any:
    """The position of the highest one of a 64-bit word that is not zero."""

    def generate(target: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.sub(arguments[0].type(63), builder.ctlz(arguments[0], target.get_constant(numba.boolean, True)))

    return word(word), generate


@primitive(lambda words, index: words[index])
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
