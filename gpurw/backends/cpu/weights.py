"""The CPU's kernel that follows a `Recipe`."""

import math

import numpy as np
from numpy.typing import NDArray

from gpurw.backends.cpu.tools import Words
from gpurw.compiling.kernels import helper, kernel
from gpurw.gf2.words import count_ones
from gpurw.program.recipe import NEGATES, SWAPS, Recipe

Numbers = NDArray[np.complex128]
_FACTOR_RANGE, _SOURCE_RANGE = 2.0**40, 2.0**4


@kernel(allocates=True)
def make_weights(
    recipe: Recipe, bits: Words, angles: NDArray[np.float64], weights: Numbers, factors: Numbers, exponents: Words
) -> None:
    """Fill `weights` (members, varying leaves, 2), and each member's factor with its power of two."""
    rows, masks = recipe.rows, recipe.masks
    sources = np.empty((angles.shape[1] + len(recipe.operands), 2), np.complex128)
    pairs = np.empty((len(rows), 2), np.complex128)
    phase, shift = 0j, 0
    for member in range(len(bits)):
        if member < len(angles):
            shift = _unflipped(recipe, angles[member], sources, pairs)
            phase = complex(math.cos(angles[member, -1]), math.sin(angles[member, -1]))
        factor, exponent = phase, shift
        for row in range(len(rows)):
            kind, word = rows[row, 1], 0
            for mask in range(np.uint64(rows[row, 2]), np.uint64(rows[row, 3])):
                word ^= bits[member, np.uint64(masks[mask, 0])] & masks[mask, 1]
            odd = count_ones(word) & 1
            if kind == SWAPS:
                weights[member, row, 0], weights[member, row, 1] = pairs[row, odd], pairs[row, 1 - odd]
            elif kind == NEGATES:
                weights[member, row, 0], weights[member, row, 1] = pairs[row, 0], _times(pairs[row, 1], 1 - 2 * odd)
            else:
                bit = bits[member, kind >> 6] >> (kind & 63) & 1
                factor *= _times(pairs[row, bit], 1 - 2 * (odd & bit))
                stray = _stray(_larger_part(factor), _FACTOR_RANGE)
                if stray:
                    factor, exponent = _times(factor, math.ldexp(1.0, -stray)), exponent + stray
        factors[member], exponents[member] = factor, exponent


@kernel(allocates=True)
def unflipped_pairs(recipe: Recipe, angles: NDArray[np.float64], pairs: Numbers) -> int:
    """For one member, as `_unflipped`."""
    return _unflipped(recipe, angles, np.empty((len(angles) + len(recipe.operands), 2), np.complex128), pairs)


@helper
def _times(value: complex, real: float) -> complex:
    return complex(value.real * real, value.imag * real)


@helper
def _larger_part(value: complex) -> float:
    return max(abs(value.real), abs(value.imag))


@helper
def _stray(size: float, allowed: float) -> int:
    """The power of two to divide by, if the size is not within a factor `allowed` of 1."""
    return 0 if 1 / allowed < size < allowed else max(math.frexp(size)[1], -1000)


@helper
def _unflipped(recipe: Recipe, angles: NDArray[np.float64], sources: Numbers, pairs: Numbers) -> int:
    """Each row's pair with all given bits 0. Returns the power of two by which the folds have been divided."""
    first, shift = len(angles) - 1, 0
    for i in range(first):
        if i < first - recipe.plain:
            sources[i, 0], sources[i, 1] = math.cos(angles[i] / 2), math.sin(angles[i] / 2)
        else:
            sources[i, 0], sources[i, 1] = 1, angles[i]
    for fold in range(len(recipe.operands)):
        u, v, t, made = recipe.operands[fold, 0], recipe.operands[fold, 1], recipe.tensors, first + fold
        for x in range(2):
            sources[made, x] = sources[u, 0] * (t[fold, x, 0, 0] * sources[v, 0] + t[fold, x, 0, 1] * sources[v, 1])
            sources[made, x] += sources[u, 1] * (t[fold, x, 1, 0] * sources[v, 0] + t[fold, x, 1, 1] * sources[v, 1])
        stray = _stray(max(_larger_part(sources[made, 0]), _larger_part(sources[made, 1])), _SOURCE_RANGE)
        for x in range(2 if stray else 0):
            sources[made, x] = _times(sources[made, x], math.ldexp(1.0, -stray))
        shift += stray
    for row in range(len(pairs)):
        source = recipe.rows[row, 0]
        for x in range(2):
            pairs[row, x] = recipe.weights[row, 0, x]
            if source >= 0:
                pairs[row, x] = pairs[row, x] * sources[source, 0] + recipe.weights[row, 1, x] * sources[source, 1]
    return shift
