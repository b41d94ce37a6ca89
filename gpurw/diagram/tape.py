"""Folds of two free weights, recorded so that they can be replayed on arrays."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpurw.diagram.weights import Rule, Weight


class Tape(NamedTuple):
    """A free weight is a linear map of a *source*, which is a pair of numbers.

    Angle a is the source (cos a/2, sin a/2), but the last `plain` angles are the sources (1, a). Each fold makes a
    further source from two earlier ones, u and v: its entry x is the sum of `tensors[fold, x, i, j]` u[i] v[j].
    Every source is used once.
    """

    plain: int
    operands: NDArray[np.int64]  # (folds, 2)
    tensors: NDArray[np.complex128]  # (folds, 2, 2, 2)


class Recorder:
    def __init__(self, angles: int, plain: int = 0, earlier: Tape | None = None) -> None:
        self._angles, self._plain = angles, earlier.plain if earlier else plain
        self._operands = earlier.operands.tolist() if earlier else []
        self._tensors = earlier.tensors.transpose(0, 2, 3, 1).tolist() if earlier else []

    def fold(self, first: Weight, second: Weight, rule: Rule) -> Weight:
        columns = [(weight.pair, weight.sine_pair) for weight in (first, second)]
        self._operands.append((first.angle, second.angle))
        self._tensors.append([[rule(u, v) for v in columns[1]] for u in columns[0]])
        return Weight((1 + 0j, 0j), sine_pair=(0j, 1 + 0j), angle=self._angles + len(self._operands) - 1)

    def tape(self) -> Tape:
        tensors = np.array(self._tensors, np.complex128).reshape(-1, 2, 2, 2).transpose(0, 3, 1, 2)
        return Tape(self._plain, np.array(self._operands, np.int64).reshape(-1, 2), np.ascontiguousarray(tensors))
