"""A tape replayed on a batch: forwards in NumPy or JAX, and backwards in NumPy."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpurw.compiling.kernels import kernel
from gpurw.diagram.tape import Tape

Pairs = NDArray[np.complex128]
_FOLDS_AT_ONCE = 256
_NEAR_ONE = 2.0**-4, 2.0**4


def first_sources(xp: Any, angles: Any, plain: int) -> Any:
    """Angles (members, angles) to their sources (members, angles, 2)."""
    is_plain = np.arange(angles.shape[1]) >= angles.shape[1] - plain
    parts = xp.where(is_plain, 1, xp.cos(angles / 2)), xp.where(is_plain, angles, xp.sin(angles / 2))
    return xp.stack(parts, axis=-1)


def source_slopes(angles: Any, plain: int) -> Any:
    """The derivative of each of `first_sources` by its angle."""
    slopes = first_sources(np, angles, 0)[..., ::-1] * [-0.5, 0.5]
    slopes[:, angles.shape[1] - plain :] = 0, 1
    return slopes


def replay(xp: Any, tape: Tape, sources: Any) -> tuple[Any, Any]:
    """All the sources, and (members, folds) the power of two by which each fold's result has been divided."""
    sources = xp.concatenate([sources + 0j, xp.zeros((len(sources), len(tape.operands), 2), complex)], axis=1)
    if xp is not np:
        return _replay_traced(tape, sources)
    sources, shifts = np.ascontiguousarray(sources), np.zeros((len(sources), len(tape.operands)), np.int64)
    _forwards(tape.operands, tape.tensors, sources, shifts)
    return sources, shifts


@kernel(interpretable=True)
def _forwards(operands: NDArray[np.int64], tensors: Pairs, sources: Pairs, shifts: NDArray[np.int64]) -> None:
    first = sources.shape[1] - len(operands)
    for member in range(len(sources)):
        own = sources[member]
        for fold in range(len(operands)):
            u, v, t, largest = operands[fold, 0], operands[fold, 1], tensors[fold], 0.0
            for x in range(2):
                value = own[u, 0] * (t[x, 0, 0] * own[v, 0] + t[x, 0, 1] * own[v, 1])
                value += own[u, 1] * (t[x, 1, 0] * own[v, 0] + t[x, 1, 1] * own[v, 1])
                own[first + fold, x], largest = value, max(largest, abs(value.real), abs(value.imag))
            if largest > 0 and not _NEAR_ONE[0] < largest < _NEAR_ONE[1]:
                shifts[member, fold] = shift = max(int(np.log2(largest)), -1000)
                for x in range(2):
                    own[first + fold, x] *= 2.0**-shift


@kernel(interpretable=True)
def replay_backwards(
    operands: NDArray[np.int64], tensors: Pairs, sources: Pairs, shifts: NDArray[np.int64], slopes: Pairs
) -> None:
    """`slopes` holds the derivative by each source that a vertex uses. This fills in those by the others."""
    first = sources.shape[1] - len(operands)
    for member in range(len(sources)):
        own, slope = sources[member], slopes[member]
        for fold in range(len(operands) - 1, -1, -1):
            u, v, t, scale = operands[fold, 0], operands[fold, 1], tensors[fold], 2.0 ** -shifts[member, fold]
            for i in range(2):
                for j in range(2):
                    through = (slope[first + fold, 0] * t[0, i, j] + slope[first + fold, 1] * t[1, i, j]) * scale
                    slope[u, i] += through * own[v, j]
                    slope[v, j] += through * own[u, i]


def _rounds(tape: Tape, first: int) -> NDArray[np.int64]:
    """Rows of folds that need only earlier rows, padded with -1."""
    depths = [0] * first
    for u, v in tape.operands.tolist():
        depths.append(1 + max(depths[u], depths[v]))
    order, counts = np.argsort(depths[first:], kind="stable"), np.bincount(depths[first:])[1:]
    width = min(_FOLDS_AT_ONCE, -(-len(order) // len(counts)))
    levels = np.split(order, np.cumsum(counts)[:-1])
    return (
        np.concatenate([np.append(level, [-1] * (-len(level) % width)) for level in levels])
        .astype(int)
        .reshape(-1, width)
    )


def _replay_traced(tape: Tape, sources: Any) -> tuple[Any, Any]:
    """One scan, so that compile time does not grow with the tape."""
    import jax
    import jax.numpy as jnp

    count = sources.shape[1]
    rounds = _rounds(tape, count - len(tape.operands))
    targets = np.where(rounds < 0, count, rounds + count - len(tape.operands))

    def one_round(known: Any, inputs: Any) -> tuple[Any, Any]:
        operands, tensors, to = inputs
        u, v = known[:, operands[:, 0], None, :, None], known[:, operands[:, 1], None, None, :]
        made = (tensors * u * v).sum(axis=(3, 4))
        shifts = jnp.frexp(jax.lax.stop_gradient(jnp.maximum(abs(made.real), abs(made.imag))).max(axis=2))[1]
        made *= jnp.ldexp(jnp.ones(shifts.shape, made.real.dtype), -shifts)[..., None]
        return known.at[:, to].set(made, mode="drop"), shifts

    inputs = tape.operands[rounds], jnp.asarray(tape.tensors[rounds], sources.dtype), targets
    sources, shifts = jax.lax.scan(one_round, sources, inputs)
    places = np.argsort(rounds.ravel(), kind="stable")[-len(tape.operands) :]
    return sources, shifts.transpose(1, 0, 2).reshape(len(sources), -1)[:, places]
