"""From rows of bits and parameters to numbers, and their derivatives."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpurw import _machine
from gpurw.backends.scaled import Scaled, join, normalised
from gpurw.errors import InputError, MemoryLimitError
from gpurw.inputs.arguments.parameters import broadcast_shapes, is_traced
from gpurw.planning.contraction import Contraction, Problem
from gpurw.planning.fitting import Fit
from gpurw.planning.options import Options
from gpurw.running.engines import SURELY_FREE, engine_for
from gpurw.running.jobs import run_job
from gpurw.running.results import Quantity, amplitudes


class Rows(NamedTuple):
    """Given bits (..., outputs) and parameter values (..., parameters), whose leading shapes broadcast."""

    bits: Any = np.zeros(0, np.uint8)
    parameters: Any = np.zeros(0)

    @property
    def shape(self) -> tuple[int, ...]:
        return broadcast_shapes("bitstrings and the parameters", self.bits.shape[:-1], self.parameters.shape[:-1])

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def flat(self, xp: Any, problem: Problem) -> list[Any]:
        """The bits and the diagram's angles, with one batch axis."""
        shape = self.shape
        angles = xp.concatenate([table(xp, self.parameters) for table in problem.angle_tables], axis=-1)
        return [
            xp.broadcast_to(a, (*shape, a.shape[-1])).reshape(math.prod(shape), a.shape[-1])
            for a in (self.bits, angles)
        ]


def stream(engine: Fit, rows: Rows) -> Iterator[Scaled]:
    """The rows' values (some rows, 2^open), on the host, as they finish."""
    bits, angles = rows.flat(np, engine.contraction.problem)
    return run_job(engine, bits, angles)


def run(engine: Fit, rows: Rows) -> Scaled:
    """The values of all rows, with one batch axis."""
    return join(list(stream(engine, rows)))


def values(contraction: Contraction, rows: Rows, options: Options, quantity: Quantity) -> Any:
    """`engine_for` and `run`, for arrays that JAX may be tracing. The result has shape (..., 2^open).

    With a backend that traces this is a pure JAX function. With any other, it is one JAX operation that calls back.
    """
    if not options.tracer and (is_traced(rows.bits) or is_traced(rows.parameters)):
        return _called_back(contraction, rows, options, quantity)
    xp, shape = options.array_module(), rows.shape
    if not rows.size:
        return quantity.of(xp, Scaled(xp.zeros((*shape, contraction.entries), complex), xp.zeros(shape, int)))
    if not options.tracer:
        return xp.asarray(_on_host(contraction, Rows(*map(np.asarray, rows)), options, quantity))
    from gpurw.running.traced import run_traced

    scaled = run_traced(engine_for(contraction, 1, options).engine, options.tracer, *rows.flat(xp, contraction.problem))
    return quantity.of(xp, scaled).reshape(*shape, -1)


def _on_host(contraction: Contraction, rows: Rows, options: Options, quantity: Quantity) -> Any:
    _require_room(rows.size, contraction.entries)
    finished = stream(engine_for(contraction, rows.size, options), rows)
    parts = [quantity.of(np, part) for part in finished] or [np.zeros(0)]
    return (parts[0] if len(parts) == 1 else np.concatenate(parts)).reshape(*rows.shape, -1 if parts[0].size else 1)


def _called_back(contraction: Contraction, rows: Rows, options: Options, quantity: Quantity) -> Any:
    from gpurw.running.callback import OnHost, traced

    def call(function: Any, bits: Any, parameters: Any, *cotangents: Any) -> Any:
        return function(contraction, Rows(bits, parameters), *cotangents, options, quantity)

    require_no_checkpoint(options)
    functions = [partial(call, function) for function in (_on_host, value_and_gradient, pull_back)]
    return traced(OnHost(contraction.entries, quantity.is_real, *functions), *rows)


def require_no_checkpoint(options: Options) -> None:
    if options.checkpoint is not None:
        raise InputError("a checkpoint serves one call with known values, so it cannot be used under a JAX trace")


def derivatives(contraction: Contraction, rows: Rows, seeds: Any, options: Options) -> Scaled:
    """(..., 1 + parameters): the sum of the seeds (..., 2^open) times the values, then its derivatives."""
    shape = broadcast_shapes("bitstrings and the parameters", rows.shape, seeds.shape[:-1])
    problem, parameters = contraction.problem, np.broadcast_to(rows.parameters, (*shape, rows.parameters.shape[-1]))
    bits, angles = Rows(rows.bits, parameters).flat(np, problem)
    if not len(bits):
        return Scaled(np.zeros((*shape, 1 + len(problem.parameters)), complex), np.zeros(shape, int))
    _require_room(len(bits), angles.shape[1])
    seeds, shifts = normalised(np.broadcast_to(seeds, (*shape, seeds.shape[-1])).reshape(len(bits), -1))
    engine = engine_for(contraction, len(bits), options, is_reverse=True)
    found, exponents = join(list(run_job(engine, bits, angles, seeds)))
    found, (own, phase) = found.reshape(*shape, -1), problem.angle_tables
    slopes = own.backwards(parameters, found[..., 1:-1]) + phase.backwards(parameters, found[..., -1:])
    return Scaled(np.concatenate([found[..., :1], slopes], axis=-1), (exponents + shifts).reshape(shape))


def value_and_gradient(contraction: Contraction, rows: Rows, options: Options, quantity: Quantity) -> tuple[Any, Any]:
    """Shapes (..., 1) and (..., parameters), for a diagram with nothing open."""
    found, exponents = derivatives(contraction, rows, np.ones(1), options)
    value = Scaled(found[..., :1], exponents)
    slope = quantity.slope(value)
    gradient = amplitudes(np, Scaled(slope.values * found[..., 1:], np.asarray(slope.exponents + exponents)))
    return quantity.of(np, value), gradient.real if quantity.is_real else gradient


def pull_back(contraction: Contraction, rows: Rows, cotangents: Any, options: Options, quantity: Quantity) -> Any:
    """The sum of the cotangents (..., 2^open) times the derivatives of `values`: shape (..., parameters)."""
    found, exponents = run(engine_for(contraction, rows.size, options), rows)
    slope = quantity.slope(Scaled(found.reshape(*rows.shape, -1), exponents.reshape(rows.shape)))
    found, exponents = derivatives(contraction, rows, cotangents * slope.values, options)
    gradient = amplitudes(np, Scaled(found[..., 1:], np.asarray(exponents + slope.exponents)))
    return gradient.real if quantity.is_real else gradient


def _require_room(rows: int, entries: int) -> None:
    if rows > 1 and (needed := 32 * rows * entries) > SURELY_FREE and needed > (free := _machine.free_memory()):
        raise MemoryLimitError(
            f"{rows:,} results of {entries:,} entries need {_machine.format_bytes(needed)} of memory and this machine "
            f"can spare {_machine.format_bytes(free)}; ask for fewer at a time"
        )
