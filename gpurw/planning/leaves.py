"""The weights that a Program starts from, for a batch of given bits and angles. It works in NumPy and in JAX."""

from typing import Any

import numpy as np

from gpurw.diagram.diagram import Diagram

_FACTORS_AT_ONCE = 16


class Leaves:
    """A given bit that is 1 negates w[1] on its neighbours. The given vertices' own weights and edges are a factor."""

    def __init__(self, diagram: Diagram) -> None:
        self._diagram, leaves = diagram, diagram.leaves
        sources = diagram.sources()
        # Each edge to a given vertex, once.
        signed = (diagram.neighbours >= leaves) & (diagram.neighbours > sources)
        self._signing_bits = diagram.neighbours[signed] - leaves
        self._bounds = np.searchsorted(sources[signed], np.arange(len(diagram.labels) + 1))
        self._padding = np.tile([1.0, 0.0], (max(0, 2 - leaves), 1))
        varies = (np.diff(self._bounds) > 0) | (diagram.angle_indices >= 0)
        self.varying: list[bool] = varies[:leaves].tolist() + [False] * len(self._padding)
        self.bytes_each = 2 * len(self._signing_bits) + 160 * len(diagram.labels)
        """What computing the weights of one batch member takes at most."""

    def __call__(self, xp: Any, bits: Any, angles: Any) -> tuple[Any, Any, Any]:
        """Bits (members, given) and angles (members, angles + 1), the last a global phase, to weights
        (members, leaves, 2), and factors (members,) with their powers of two.
        """
        diagram, members = self._diagram, len(bits)
        weights = diagram.weights[None, :, 0]
        if diagram.angles:
            halves = xp.where(diagram.angle_indices >= 0, angles[:, diagram.angle_indices] / 2, 0)[..., None]
            weights = weights * xp.cos(halves) + diagram.weights[:, 1] * xp.sin(halves)
        if len(self._signing_bits):
            counts = xp.cumsum(bits[:, self._signing_bits], axis=1, dtype=np.uint8)  # Overflow keeps the parity.
            counts = xp.concatenate([xp.zeros((members, 1), np.uint8), counts], axis=1)[:, self._bounds]
            odd = (counts[:, 1:] ^ counts[:, :-1]) & 1
            weights = xp.where((odd[..., None] * np.array([0, 1], np.uint8)) == 1, -weights, weights)
        weights = xp.broadcast_to(weights, (members, *weights.shape[1:]))
        given = weights[:, diagram.leaves :]
        phase = diagram.mantissa * xp.exp(1j * angles[:, -1:])
        factors, exponents = _product(xp, xp.concatenate([xp.where(bits == 1, given[..., 1], given[..., 0]), phase], 1))
        padding = xp.broadcast_to(self._padding, (members, *self._padding.shape))
        return xp.concatenate([weights[:, : diagram.leaves], padding], axis=1), factors, exponents + diagram.exponent


def _product(xp: Any, factors: Any) -> tuple[Any, Any]:
    """The product along axis 1, as a mantissa and a power of two."""
    exponents = xp.zeros(len(factors), np.int32)
    while True:
        shifts = xp.frexp(xp.maximum(abs(factors.real), abs(factors.imag)))[1]
        factors, exponents = factors * xp.ldexp(xp.ones_like(factors.real), -shifts), exponents + shifts.sum(axis=1)
        if factors.shape[1] == 1:
            return factors[:, 0], exponents
        factors = xp.concatenate([factors, xp.ones((len(factors), -factors.shape[1] % _FACTORS_AT_ONCE))], axis=1)
        factors = factors.reshape(len(factors), -1, _FACTORS_AT_ONCE).prod(axis=2)
