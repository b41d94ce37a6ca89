"""Evaluate a contraction as a pure JAX function."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gpurw.backends.interface import DTYPES
from gpurw.planning.contraction import Contraction
from gpurw.planning.options import Options
from gpurw.running.scaled import Scaled
from gpurw.running.worker import batch_size

_NO_EXPONENT = -(1 << 30)


def evaluate_traced(contraction: Contraction, bits: Any, angles: Any, options: Options, limit: int) -> Scaled:
    """The rows' values, as many at a time as fit in `limit`."""
    batch = batch_size(contraction, options, limit, len(bits))
    key = "traced", options.precision, batch
    if key not in contraction.runners:
        contraction.runners[key] = jax.jit(functools.partial(_rows, contraction, options.portable(), batch))
    if options.device is not None:
        bits, angles = options.backend.placed((bits, angles), options.device)
    return Scaled(*contraction.runners[key](bits, angles))


def _rows(contraction: Contraction, options: Options, batch: int, bits: Any, angles: Any) -> tuple[Any, Any]:
    def row(inputs: tuple[Any, Any]) -> tuple[Any, Any]:
        return _sum_of_slices(contraction, options, *inputs)

    if len(bits) == 1:
        values, exponent = row((bits[0], angles[0]))
        return values[None], exponent[None]
    if len(bits) <= batch:
        return jax.vmap(row)((bits, angles))
    return jax.lax.map(jax.checkpoint(row), (bits, angles), batch_size=batch)


def _sum_of_slices(contraction: Contraction, options: Options, bits: Any, angles: Any) -> tuple[Any, Any]:
    compiled, dtype = contraction.compiled(options), DTYPES[options.precision]

    def one(number: Any) -> tuple[Any, Any]:
        given = jnp.concatenate(
            [bits, (number >> np.arange(contraction.diagram.slices, dtype=np.int32) & 1).astype(bits.dtype)]
        )
        weights, factor, exponent = (part[0] for part in contraction.leaves(jnp, given[None], angles[None])[:3])
        table, divided = options.backend.contract(compiled.program, weights.astype(dtype))
        return table * (factor * compiled.factor).astype(dtype), (exponent + divided + compiled.exponent).astype(
            np.int32
        )

    def add(total: tuple[Any, Any], number: Any) -> tuple[tuple[Any, Any], None]:
        # A term that is zero may still have a derivative, so it keeps its scale and is never dropped.
        parts = total, jax.checkpoint(one)(number)
        common = jnp.maximum(parts[0][1], parts[1][1])
        first, second = (values * jnp.ldexp(jnp.ones((), values.real.dtype), own - common) for values, own in parts)
        return (first + second, common), None

    if contraction.slices == 1:
        return one(0)
    start = jnp.zeros(1 << contraction.diagram.open, dtype), jnp.int32(_NO_EXPONENT)
    return jax.lax.scan(add, start, jnp.arange(contraction.slices, dtype=np.int32))[0]
