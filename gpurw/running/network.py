"""A diagram as a function of bits and parameters: what `Plan` and the other queries evaluate."""

import contextlib
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from gpurw import _machine
from gpurw.backends.registry import CPU
from gpurw.decomposition.sweeps import Couplings
from gpurw.decomposition.tree import Skeleton, Tree, carried_over, tree_of_labels
from gpurw.diagram.build import to_diagram, to_operator_diagram
from gpurw.diagram.circuit import Circuit
from gpurw.diagram.diagram import Diagram, with_outputs
from gpurw.diagram.gflow import gflow_order
from gpurw.errors import InputError, MemoryLimitError
from gpurw.inputs.arguments.parameters import broadcast_shapes, is_traced
from gpurw.inputs.load import require_unitary
from gpurw.planning.angle_table import AngleTable
from gpurw.planning.contraction import RESULT_BYTES, Contraction
from gpurw.planning.differentiated import Differentiated, differentiated
from gpurw.planning.finding import find_contraction
from gpurw.planning.fitting import within_memory
from gpurw.planning.options import Options, format_bytes
from gpurw.running.checkpoint import carried_contraction, is_of_format_1, recorded_limit
from gpurw.running.cluster import site_of
from gpurw.running.evaluate import evaluate
from gpurw.running.results import Quantity, amplitudes
from gpurw.running.scaled import Scaled, join, normalised

NO_BITS = np.zeros(0, np.uint8)
_SURELY_FREE = 1 << 26


def require_backend(options: Options) -> None:
    """A backend that cannot run is reported before the search, not after it."""
    if options.backend.is_definite:
        site_of(options).free_memory(options)


def require_room_for_a_result(opened: int, options: Options) -> None:
    """Before any work on a diagram with so many open outputs."""
    if RESULT_BYTES << opened > min(options.memory or _SURELY_FREE, _SURELY_FREE):
        limit = min(options.memory or math.inf, _machine.free_memory())
        if RESULT_BYTES << opened > limit:
            raise MemoryLimitError(
                f"the result alone has 2^{opened} entries, and needs {format_bytes(RESULT_BYTES << opened)} of memory "
                f"where it may have {format_bytes(limit)}; ask for fewer open qubits"
            )


def _for_checkpoint(options: Options) -> Options:
    return replace(options, first_search=True) if is_of_format_1(options.checkpoint) else options


def _found(
    diagram: Diagram, couplings: Couplings, options: Options, evaluations: float, start: Tree | None = None, **how: bool
) -> Contraction:
    """A run that resumes needs no search."""
    if carried := carried_contraction(options.checkpoint, diagram):
        return carried
    return find_contraction(diagram, couplings, _for_checkpoint(options), site_of(options), evaluations, start, **how)


class Network:
    """A contraction, with the slicings of it that each backend and memory cap have needed."""

    def __init__(
        self, contraction: Contraction, couplings: Couplings, parameters: tuple[str, ...], *, steady: bool = False
    ) -> None:
        """`steady` is as in `Effort`."""
        self._steady = steady
        self.contraction, self.couplings, self.parameters = contraction, couplings, parameters
        self._refitted: Contraction | None = None
        self._reversed: Differentiated | None = None
        self._squeezed: tuple[Any, Differentiated] | None = None  # where `_reversed` does not fit

    @staticmethod
    def of(
        source: Any, options: Options, fixed: Mapping[int, int] | None = None, opened: Sequence[int] = (),
        evaluations: float = 1, *, fold_free: bool = True,
    ) -> "Network":  # fmt: skip
        """Plan a circuit or a ZX-diagram. Outputs neither `fixed` nor `opened` are given at each evaluation."""
        require_unitary(source)
        require_room_for_a_result(len(opened), options)
        require_backend(options)
        fixed, start = fixed or {}, None
        if options.strategy == "rw-flow":
            diagram, start = _along_gflow(source, fixed, opened)
        elif isinstance(source, Circuit):
            diagram = to_diagram(source, fixed, opened, fold_free=fold_free)
        else:
            diagram = source.diagram(fixed, opened)
        couplings = source.couplings()
        found = _found(diagram, couplings, options, evaluations, start)
        return Network(found, couplings, source.parameters)

    @staticmethod
    def of_diagram(
        diagram: Diagram, couplings: Couplings, parameters: tuple[str, ...], options: Options, evaluations: float
    ) -> "Network":
        if options.strategy == "rw-flow":
            raise InputError("strategy 'rw-flow' follows a unitary circuit's gflow, and this circuit is not unitary")
        require_backend(options)
        return Network(
            _found(diagram, couplings, options, evaluations, steady=True),
            couplings,
            parameters,
            steady=True,
        )

    def derived(self, diagram: Diagram, options: Options, evaluations: float, *, similar: bool = False) -> "Network":
        """Plan a diagram that was made from this one, starting from this one's tree."""
        known = self.contraction.unsliced
        start = carried_over(known.cuts.tree, Skeleton.of(known.diagram), Skeleton.of(diagram))
        found = _found(diagram, self.couplings, options, evaluations, start, start_is_good=similar)
        return Network(found, self.couplings, self.parameters)

    def settle(self, options: Options, rows: int = 1) -> tuple[Contraction, Options, int]:
        """The contraction to run, the options with a definite backend, and the memory limit that it fits."""
        site, options = site_of(options), _for_checkpoint(options)
        if carried := carried_contraction(options.checkpoint, self.contraction.unsliced.diagram):
            return _resumed(carried, options, rows)
        options, limit = self.with_backend(options, rows), None
        if options.checkpoint is not None and options.memory is None:
            limit = recorded_limit(options.checkpoint)  # Free memory varies, and the slicing must not.
        limit = limit or site.memory_limit(options)
        if (fitted := self._within(options, limit)) is None:
            raise self.contraction.unsliced.refusal(options, limit)
        return fitted, options, limit

    def _within(self, options: Options, limit: int) -> Contraction | None:
        known = self.contraction if self._refitted is None or self.contraction.fits(options, limit) else self._refitted
        fitted = within_memory(known, options, site_of(options), limit, steady=self._steady)
        if fitted not in (None, self.contraction):
            self._refitted = fitted
        return fitted

    def with_backend(self, options: Options, rows: float) -> Options:
        """With a definite backend. "auto" keeps to the CPU if slicing for a device would make that the slower."""
        site, on_host = site_of(options), self.contraction.seconds(options) * rows
        chosen = site.with_backend(options, on_host)
        if not (_may_be_host(options) and chosen.backend.has_own_memory) or options.first_search:
            return chosen
        host, limit = replace(options, backend=CPU), site.memory_limit(chosen)
        if self.contraction.fits(chosen, limit):
            return chosen
        if (sliced := self._within(chosen, limit)) is None:
            self._refitted = None
            return host
        on_device = sliced.seconds(chosen) * rows + chosen.backend.pays_after_seconds
        if on_device >= on_host:
            self._refitted = None  # The host may need fewer slices.
            rival = self._within(host, site.memory_limit(host))
            if rival is not None and rival.seconds(host) * rows <= on_device:
                return host
            self._refitted = sliced
        return chosen

    def fit(self, options: Options) -> bool:
        """Make the slicing that `options` need part of the plan. Without a cap, a plan too large to run is kept."""
        try:
            self.contraction = self.settle(options, int(self.contraction.evaluations))[0]
        except MemoryLimitError:
            if options.memory is not None:
                raise
            return False
        return True

    @cached_property
    def _angle_tables(self) -> list[AngleTable]:
        diagram = self.contraction.diagram
        return [AngleTable(angles, len(self.parameters)) for angles in (diagram.angles, [diagram.free_phase])]

    def _rows(self, xp: Any, bits: Any, parameters: Any) -> tuple[Any, Any, tuple[int, ...]]:
        """Bits and angles with one batch axis, and the shape that it stands for."""
        shape = broadcast_shapes("bitstrings and the parameters", bits.shape[:-1], parameters.shape[:-1])
        angles = xp.concatenate([table(xp, parameters) for table in self._angle_tables], axis=-1)
        rows = int(np.prod(shape))
        bits, angles = (xp.broadcast_to(a, (*shape, a.shape[-1])).reshape(rows, a.shape[-1]) for a in (bits, angles))
        return bits, angles, shape

    def stream(self, bits: Any, parameters: Any, options: Options) -> Iterator[Scaled]:
        """The rows of `values`, on the host, as they finish."""
        bits, angles, _ = self._rows(np, bits, parameters)
        contraction, options, limit = self.settle(options, len(bits))
        return evaluate(contraction, bits, angles, contraction.side_by_side(options, len(bits), limit), limit)

    def values(self, bits: Any, parameters: Any, options: Options, quantity: Quantity) -> Any:
        """For bits (..., outputs) and parameters (..., parameters), an array of shape (..., 2^open).

        With backend "jax" this is a pure JAX function, unless the work goes to a cluster or a checkpoint. With any
        other, traced arrays give one JAX operation that calls back.
        """
        shape = broadcast_shapes("bitstrings and the parameters", bits.shape[:-1], parameters.shape[:-1])
        is_pure = options.backend.traces and options.client is None and options.checkpoint is None
        if not is_pure and (is_traced(bits) or is_traced(parameters)):
            return self._called_back(bits, parameters, options, quantity)
        xp, rows, entries = options.array_module(), int(np.prod(shape)), self.contraction.entries
        if not rows:
            return quantity.of(xp, Scaled(xp.zeros((*shape, entries), complex), xp.zeros(shape, int)))
        if not is_pure:
            return xp.asarray(self._on_host(np.asarray(bits), np.asarray(parameters), options, quantity))
        from gpurw.running.traced import evaluate_traced

        contraction, options, limit = self.settle(options)
        scaled = evaluate_traced(contraction, *self._rows(xp, bits, parameters)[:2], options, limit)
        return quantity.of(xp, scaled).reshape(*shape, -1)

    def _on_host(self, bits: Any, parameters: Any, options: Options, quantity: Quantity) -> Any:
        shape = np.broadcast_shapes(bits.shape[:-1], parameters.shape[:-1])
        self._require_room(int(np.prod(shape)), self.contraction.entries)
        parts = [quantity.of(np, part) for part in self.stream(bits, parameters, options)] or [np.zeros(0)]
        return (parts[0] if len(parts) == 1 else np.concatenate(parts)).reshape(*shape, -1 if parts[0].size else 1)

    def _called_back(self, bits: Any, parameters: Any, options: Options, quantity: Quantity) -> Any:
        from gpurw.running.callback import OnHost, traced

        if options.checkpoint is not None:
            raise InputError("a checkpoint serves one call with known values, so it cannot be used under a JAX trace")
        methods = self._on_host, self.value_and_gradient, self.pull_back
        functions = [partial(method, options=options, quantity=quantity) for method in methods]
        return traced(OnHost(self.contraction.entries, quantity.is_real, *functions), bits, parameters)

    def derivatives(self, bits: Any, parameters: Any, seeds: Any, options: Options) -> Scaled:
        """(..., 1 + parameters): the sum of the seeds (..., 2^open) times the values, then its derivatives."""
        shape = broadcast_shapes("bitstrings and the parameters", *(a.shape[:-1] for a in (bits, parameters, seeds)))
        parameters = np.broadcast_to(parameters, (*shape, parameters.shape[-1]))
        bits, angles, _ = self._rows(np, bits, parameters)
        if not len(bits):
            return Scaled(np.zeros((*shape, 1 + len(self.parameters)), complex), np.zeros(shape, int))
        self._require_room(len(bits), angles.shape[1])
        seeds, shifts = normalised(np.broadcast_to(seeds, (*shape, seeds.shape[-1])).reshape(len(bits), -1))
        contraction, options, limit = self._settle_reverse(options, len(bits))
        values, exponents = join(list(evaluate(contraction, bits, angles, options, limit, seeds)))
        values, (own, phase) = values.reshape(*shape, -1), self._angle_tables
        slopes = own.backwards(parameters, values[..., 1:-1]) + phase.backwards(parameters, values[..., -1:])
        return Scaled(np.concatenate([values[..., :1], slopes], axis=-1), (exponents + shifts).reshape(shape))

    def _settle_reverse(self, options: Options, rows: int) -> tuple[Contraction, Options, int]:
        forward, options, limit = self.settle(options, max(3 * rows, int(self.contraction.evaluations)))
        if self._reversed is None or self._reversed.forward is not forward:
            self._reversed = Differentiated(forward)
        if (lanes := self._reversed.side_by_side(options, rows, limit)) is not options:
            return self._reversed, lanes, limit
        if self._reversed.peak_bytes(options) <= limit:
            return self._reversed, options, limit
        key, known = self._squeezed or (None, None)
        if known is None or key != (forward, options.costs()) or known.peak_bytes(options) > limit:
            known = differentiated(self._reversed, options, site_of(options), limit)
            self._squeezed = (forward, options.costs()), known
        return known, options, limit

    def prepare_gradients(self, options: Options, rows: int = 1) -> None:
        """Make the reverse Program now, as part of planning. One that does not fit is refused only when it is run."""
        if self.parameters and not options.backend.traces:
            with contextlib.suppress(MemoryLimitError):
                self._settle_reverse(options, rows)

    def value_and_gradient(self, bits: Any, parameters: Any, options: Options, quantity: Quantity) -> tuple[Any, Any]:
        """Shapes (..., 1) and (..., parameters), for a diagram with nothing open."""
        values, exponents = self.derivatives(bits, parameters, np.ones(1), options)
        value = Scaled(values[..., :1], exponents)
        slope = quantity.slope(value)
        gradient = amplitudes(np, Scaled(slope.values * values[..., 1:], np.asarray(slope.exponents + exponents)))
        return quantity.of(np, value), gradient.real if quantity.is_real else gradient

    def pull_back(self, bits: Any, parameters: Any, cotangents: Any, options: Options, quantity: Quantity) -> Any:
        """The sum of the cotangents (..., 2^open) times the derivatives of `values`: shape (..., parameters)."""
        shape, (values, exponents) = (
            np.broadcast_shapes(bits.shape[:-1], parameters.shape[:-1]),
            self.scaled(bits, parameters, options),
        )
        slope = quantity.slope(Scaled(values.reshape(*shape, -1), exponents.reshape(shape)))
        values, exponents = self.derivatives(bits, parameters, cotangents * slope.values, options)
        gradient = amplitudes(np, Scaled(values[..., 1:], np.asarray(exponents + slope.exponents)))
        return gradient.real if quantity.is_real else gradient

    def scaled(self, bits: Any, parameters: Any, options: Options) -> Scaled:
        """All rows of `stream` at once."""
        return join(list(self.stream(bits, parameters, options)))

    def release(self) -> None:
        """Free the backends and Programs that are kept between calls."""
        for contraction in (
            self.contraction,
            self._refitted,
            self._reversed,
            self._squeezed[1] if self._squeezed else None,
        ):
            if contraction is not None:
                contraction.release()

    def _require_room(self, rows: int, entries: int) -> None:
        if rows > 1 and 32 * rows * entries > 1 << 26 and 32 * rows * entries > (free := _machine.free_memory()):
            raise MemoryLimitError(
                f"{rows:,} results of {entries:,} entries need {format_bytes(32 * rows * entries)} of memory and this "
                f"machine can spare {format_bytes(free)}; ask for fewer at a time"
            )


def _may_be_host(options: Options) -> bool:
    return not options.backend.is_definite and options.device is None


def _resumed(carried: Contraction, options: Options, rows: int) -> tuple[Contraction, Options, int]:
    """The partial sums are those of the checkpoint's slices, so its plan must fit as it is."""
    site = site_of(options)
    chosen = site.with_backend(options, carried.seconds(options) * rows)
    recorded = recorded_limit(options.checkpoint or "") or 0
    for settled in (chosen, replace(options, backend=CPU)) if _may_be_host(options) else (chosen,):
        free = site.free_memory(settled)
        if carried.fits(settled, limit := min(options.memory or free, free)):
            return carried, settled, min(limit, max(site.memory_limit(settled), recorded))
    raise MemoryLimitError(
        f"the checkpoint's plan needs {format_bytes(carried.peak_bytes(settled))} of memory, and it may have "
        f"{format_bytes(limit)}. Resume it with more, or name another checkpoint."
    )


def _along_gflow(source: Any, fixed: Mapping[int, int], opened: Sequence[int]) -> tuple[Diagram, Tree]:
    """The diagram, closed from the open one that has a gflow, and the linear tree in that gflow's order."""
    if isinstance(source, Circuit):
        operator, inputs = to_operator_diagram(source), source.wires
        fixed = {**dict.fromkeys(range(source.qubits, source.wires), 0), **fixed}
        closing = {**dict.fromkeys(range(inputs), 0), **{inputs + output: bit for output, bit in fixed.items()}}
        diagram = with_outputs(operator, closing, [inputs + output for output in opened])
    else:
        operator, inputs, diagram = source.with_gflow(fixed, opened)
    boundary = list(range(operator.leaves, len(operator.labels)))
    order = operator.labels[gflow_order(operator, boundary[:inputs], boundary[inputs:])]
    return diagram, tree_of_labels(order, Skeleton.of(diagram))
