"""Evaluate a contraction as a pure JAX function."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gpurw.backends.engine import Engine
from gpurw.backends.interface import Tracer
from gpurw.backends.scaled import Scaled

_NO_EXPONENT = -(1 << 30)


def run_traced(engine: Engine, tracer: Tracer, bits: Any, angles: Any) -> Scaled:
    """The rows' values, as many at a time as fit in memory."""
    batch, setup, kept = engine.batch_size(len(bits)), engine.work.setup, engine.work.programs.kept
    if (key := (tracer, setup.precision, batch)) not in kept:
        kept[key] = jax.jit(functools.partial(_rows, engine, tracer, batch))
    return Scaled(*kept[key](*tracer.placed((bits, angles), setup.device)))


def _rows(engine: Engine, tracer: Tracer, batch: int, bits: Any, angles: Any) -> tuple[Any, Any]:
    def row(inputs: tuple[Any, Any]) -> tuple[Any, Any]:
        return _sum_of_slices(engine, tracer, *inputs)

    if len(bits) == 1:
        values, exponent = row((bits[0], angles[0]))
        return values[None], exponent[None]
    if len(bits) <= batch:
        return jax.vmap(row)((bits, angles))
    return jax.lax.map(jax.checkpoint(row), (bits, angles), batch_size=batch)


def _sum_of_slices(engine: Engine, tracer: Tracer, bits: Any, angles: Any) -> tuple[Any, Any]:
    compiled, dtype, programs = engine.compiled, engine.work.setup.dtype, engine.work.programs

    def one(number: Any) -> tuple[Any, Any]:
        given = jnp.concatenate(
            [bits, (number >> np.arange(programs.diagram.slices, dtype=np.int32) & 1).astype(bits.dtype)]
        )
        weights, factor, exponent = (part[0] for part in programs.leaves(jnp, given[None], angles[None])[:3])
        table, divided = tracer.contract(compiled.program, weights.astype(dtype))
        return table * (factor * compiled.factor).astype(dtype), (exponent + divided + compiled.exponent).astype(
            np.int32
        )

    def add(total: tuple[Any, Any], number: Any) -> tuple[tuple[Any, Any], None]:
        # A term that is zero may still have a derivative, so it keeps its scale and is never dropped.
        parts = total, jax.checkpoint(one)(number)
        common = jnp.maximum(parts[0][1], parts[1][1])
        first, second = (values * jnp.ldexp(jnp.ones((), values.real.dtype), own - common) for values, own in parts)
        return (first + second, common), None

    if engine.slices == 1:
        return one(0)
    start = jnp.zeros(1 << programs.diagram.open, dtype), jnp.int32(_NO_EXPONENT)
    return jax.lax.scan(add, start, jnp.arange(engine.slices, dtype=np.int32))[0]
