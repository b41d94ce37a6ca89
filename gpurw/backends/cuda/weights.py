"""A batch's bits and angles on their way to the device, where `make_weights` turns them into weights."""

from typing import Any

import numpy as np

from gpurw.backends.cpu.weights import unflipped_pairs
from gpurw.backends.cuda.source import Kernels
from gpurw.program.recipe import Members

LARGEST_ANGLE = 2.0**20
"""The kernel's sines are right to the last digits up to here. The host first takes whole periods from larger angles."""


class DeviceWeights:
    """Its buffers are allocated once, with the first batch that needs them."""

    def __init__(self, cupy: Any, kernels: Kernels, batch: int, exponents: Any) -> None:
        self._cupy, self._kernels, self._batch, self._exponents = cupy, kernels, batch, exponents
        self._buffers: dict[str, Any] = {}

    def _buffer(self, name: str, size: int, dtype: Any) -> Any:
        if name not in self._buffers or self._buffers[name].shape[0] < size:
            self._buffers[name] = self._cupy.empty(max(1, size), dtype)
        return self._buffers[name]

    def _sent(self, name: str, array: Any, room: int = 0) -> Any:
        buffer = self._buffer(name, max(room, array.size), array.dtype)
        if array.size:
            buffer[: array.size].set(array.ravel())
        return buffer

    def make(self, batch: Members, leaves: Any) -> None:
        """Fill `leaves` (varying leaves, batch, 2), and the exponents."""
        recipe, (members, words), weights, self._shift = batch.recipe, batch.bits.shape, batch.recipe.weights, 0
        angles = _reduced(batch.angles[:, :-1], recipe.plain)
        if len(angles) == 1 and angles.size:  # One thread would take longer over a tape than the host does.
            pairs, weights, angles = np.empty((len(weights), 2), complex), weights.copy(), angles[:, :0]
            self._shift = unflipped_pairs(recipe, batch.angles[0], pairs)
            weights[:, 0] = pairs
        fixed = [
            self._buffers[name] if name in self._buffers else self._sent(name, getattr(recipe, name))
            for name in ("rows", "masks", "operands", "tensors")
        ]
        count, folds = angles.shape[1], len(recipe.operands)
        self._kernels.for_each_member(
            "make_weights", members, leaves, self._buffer("factors", self._batch, np.complex128), self._exponents,
            self._batch, members, self._sent("bits", batch.bits, self._batch * words), words,
            self._sent("weights", weights), fixed[0], len(weights), fixed[1],
            self._sent("angles", angles, self._batch * count), count, recipe.plain, *fixed[2:], folds,
            self._buffer("sources", 2 * self._batch * (count + folds) * bool(count), np.complex128),
        )  # fmt: skip

    def finished(self, batch: Members, tables: Any) -> tuple[Any, Any]:
        """What `run_members` gives, from the tables on the host."""
        members = len(batch.bits)
        factors, exponents = (
            self._cupy.asnumpy(part[:members]) for part in (self._buffers["factors"], self._exponents)
        )
        return tables * (factors * np.exp(1j * batch.angles[:, -1]))[:, None], exponents + self._shift


def _reduced(angles: Any, plain: int) -> Any:
    is_large = (abs(angles) > LARGEST_ANGLE) & (np.arange(angles.shape[1]) < angles.shape[1] - plain)
    return np.where(is_large, 2 * np.angle(np.exp(0.5j * angles)), angles) if is_large.any() else angles
