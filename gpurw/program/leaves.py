"""The weights that a Program starts from, for a batch of given bits and angles. It works in NumPy and in JAX."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gpurw.diagram.diagram import Diagram
from gpurw.program.recipe import Members, Recipe, packed, recipe_of
from gpurw.program.replay import first_sources, replay, replay_backwards, source_slopes

_FACTORS_AT_ONCE = 16


class Leaves:
    """A given bit that is 1 negates w[1] on its neighbours. The given vertices' own weights and edges are a factor.

    On a transformed leaf, that is to exchange the two entries.
    """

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
        self._tape = diagram.tape if diagram.tape and len(diagram.tape.operands) else None
        self._plain = diagram.tape.plain if diagram.tape else 0
        self._free = np.flatnonzero(diagram.angle_indices >= 0)
        self.free: list[int] = self._free[self._free < leaves].tolist()
        """The leaves whose weights depend on angles."""
        self.wanted = self.free or [0]
        """Those by which a reverse Program differentiates. Any one of them gives the value too."""
        replayed = len(diagram.angles) + len(self._tape.operands) if self._tape else 0
        self.bytes_each = 2 * len(self._signing_bits) + 160 * (len(diagram.labels) + replayed)
        """What computing the weights of one batch member takes at most."""
        folds = len(self._tape.operands) if self._tape else 0
        self.bytes_sent = 64 + 3 * diagram.given + 32 * len(diagram.angles) + 32 * (len(diagram.angles) + folds)
        """The same where the backend makes them."""
        self.are_real = not diagram.weights[:leaves].imag.any() and not (self._tape and self._tape.tensors.imag.any())

    @cached_property
    def _recipe(self) -> tuple[Recipe, Any]:
        pairs = np.concatenate([self._diagram.weights[: self._diagram.leaves, 0], self._padding])
        return recipe_of(self._diagram, self.varying), pairs[~np.array(self.varying)]

    def members(self, bits: Any, angles: Any) -> Members:
        """For a backend that makes the weights. It leaves out the diagram's scalar."""
        is_shared = not angles.strides[0] or (angles == angles[0]).all()
        return Members(*self._recipe, packed(bits), np.array(angles[:1] if is_shared else angles, float, order="C"))

    def __call__(self, xp: Any, bits: Any, angles: Any) -> "Weights":
        """Bits are (members, given), and angles (members, angles + 1), the last a global phase."""
        diagram, members = self._diagram, len(bits)
        weights, sources, shifts = self.unsigned(xp, angles[:, :-1])
        if len(self._signing_bits):
            weights = self._signed(xp, weights, bits)
        weights = xp.broadcast_to(weights, (members, *weights.shape[1:]))
        given = weights[:, diagram.leaves :]
        phase = diagram.mantissa * xp.exp(1j * angles[:, -1:])
        parts = xp.concatenate([xp.where(bits == 1, given[..., 1], given[..., 0]), phase], 1)
        factors, exponents = _product(xp, parts)
        padding = xp.broadcast_to(self._padding, (members, *self._padding.shape))
        leaves = xp.concatenate([weights[:, : diagram.leaves], padding], axis=1)
        return Weights(leaves, factors, exponents + diagram.exponent + shifts.sum(axis=1), parts, sources, shifts)

    def unsigned(self, xp: Any, angles: Any) -> tuple[Any, Any, Any]:
        """Every vertex's weight with all given bits 0, and the sources and shifts that `replay` gives."""
        diagram, sources, shifts = self._diagram, None, xp.zeros((len(angles), 0), np.int32)
        if not len(self._free):
            return diagram.weights[None, :, 0], sources, shifts
        sources = first_sources(xp, angles, self._plain)
        if self._tape:
            sources, shifts = replay(xp, self._tape, sources)
        own = xp.where((diagram.angle_indices >= 0)[:, None], sources[:, diagram.angle_indices], np.array([1.0, 0.0]))
        return diagram.weights[:, 0] * own[..., :1] + diagram.weights[:, 1] * own[..., 1:], sources, shifts

    def _signed(self, xp: Any, pairs: Any, bits: Any) -> Any:
        counts = xp.cumsum(bits[:, self._signing_bits], axis=1, dtype=np.uint8)  # Overflow keeps the parity.
        counts = xp.concatenate([xp.zeros((len(bits), 1), np.uint8), counts], axis=1)[:, self._bounds]
        odd = (counts[:, 1:] ^ counts[:, :-1]) & 1
        if self._diagram.transformed is not None:
            return xp.where(odd[..., None] == 1, pairs[..., ::-1], pairs)
        return xp.where((odd[..., None] * np.array([0, 1], np.uint8)) == 1, -pairs, pairs)

    def gradient(self, bits: Any, angles: Any, weights: "Weights", slopes: Any) -> Any:
        """(members, 2 + angles): the value, and its derivative by each angle, both less `weights.exponents`.

        `slopes` (members, wanted, 2) are the derivatives of the leaves' sum by the `wanted` leaves.
        """
        diagram, members = self._diagram, np.arange(len(bits))
        total = (slopes[:, 0] * weights.leaves[:, self.wanted[0]]).sum(axis=1)  # The sum is linear in each leaf.
        result = np.zeros((len(bits), 1 + angles.shape[1]), complex)
        result[:, 0] = total * weights.factors
        result[:, -1] = 1j * result[:, 0]
        if not len(self._free):
            return result
        by_vertex = np.zeros((len(bits), len(diagram.labels), 2), complex)
        by_vertex[:, self.free] = slopes[:, : len(self.free)] * weights.factors[:, None, None]
        for given in (self._free[len(self.free) :] - diagram.leaves).tolist():
            others, exponents = _product(np, np.delete(weights.parts, given, axis=1))
            scale = np.exp2(exponents - _product(np, weights.parts)[1].astype(float))
            by_vertex[members, diagram.leaves + given, bits[:, given]] = total * others * scale
        by_vertex = self._signed(np, by_vertex, bits)[:, self._free]
        by_source = np.zeros(weights.sources.shape, complex)
        by_source[:, diagram.angle_indices[self._free]] = (diagram.weights[self._free] * by_vertex[:, :, None]).sum(
            axis=3
        )
        if self._tape:
            replay_backwards(self._tape.operands, self._tape.tensors, weights.sources, weights.shifts, by_source)
        result[:, 1:-1] = (by_source[:, : len(diagram.angles)] * source_slopes(angles[:, :-1], self._plain)).sum(axis=2)
        return result


class Weights(NamedTuple):
    leaves: Any  # (members, leaves, 2)
    factors: Any  # (members,): the product of `parts`, less its power of two
    exponents: Any  # (members,)
    parts: Any  # (members, given + 1): each given vertex's weight, and the scalar
    sources: Any
    shifts: Any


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
