"""A diagram as a function of bits and parameters: what `Plan` and the other queries evaluate."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from gpurw import _machine
from gpurw.decomposition.sweeps import Couplings
from gpurw.decomposition.tree import Skeleton, Tree, carried_over, tree_of_labels
from gpurw.diagram.build import to_diagram, to_operator_diagram
from gpurw.diagram.circuit import Circuit
from gpurw.diagram.diagram import Diagram, with_outputs
from gpurw.diagram.gflow import gflow_order
from gpurw.errors import MemoryLimitError
from gpurw.inputs.load import require_unitary
from gpurw.inputs.parameters import broadcast_shapes
from gpurw.planning.angle_table import AngleTable
from gpurw.planning.contraction import Contraction
from gpurw.planning.finding import find_contraction, within_memory
from gpurw.planning.options import Options, format_bytes
from gpurw.running.checkpoint import recorded_limit
from gpurw.running.cluster import site_of
from gpurw.running.evaluate import evaluate
from gpurw.running.scaled import Scaled, join


class Network:
    """A contraction, with the slicings of it that each backend and memory cap have needed."""

    def __init__(self, contraction: Contraction, couplings: Couplings, parameters: tuple[str, ...]) -> None:
        self.contraction, self.couplings, self.parameters = contraction, couplings, parameters
        self._refitted: Contraction | None = None

    @staticmethod
    def of(
        source: Any, options: Options, fixed: Mapping[int, int] | None = None, opened: Sequence[int] = (),
        evaluations: float = 1,
    ) -> "Network":  # fmt: skip
        """Plan a circuit or a ZX-diagram. Outputs neither `fixed` nor `opened` are given at each evaluation."""
        site = site_of(options)
        require_unitary(source)
        if options.backend.is_definite:
            site.free_memory(options)  # A backend that cannot run is reported before the search, not after it.
        fixed, start = fixed or {}, None
        if options.strategy == "rw-flow":
            diagram, start = _along_gflow(source, fixed, opened)
        else:
            diagram = (
                to_diagram(source, fixed, opened) if isinstance(source, Circuit) else source.diagram(fixed, opened)
            )
        couplings = source.couplings()
        found = find_contraction(diagram, couplings, options, site, evaluations, start)
        return Network(found, couplings, source.parameters)

    def derived(self, diagram: Diagram, options: Options, evaluations: float, *, similar: bool = False) -> "Network":
        """Plan a diagram that was made from this one, starting from this one's tree."""
        known = self.contraction.unsliced
        start = carried_over(known.cuts.tree, Skeleton.of(known.diagram), Skeleton.of(diagram))
        found = find_contraction(
            diagram, self.couplings, options, site_of(options), evaluations, start, start_is_good=similar
        )
        return Network(found, self.couplings, self.parameters)

    def settle(self, options: Options, rows: int = 1) -> tuple[Contraction, Options, int]:
        """The contraction to run, the options with a definite backend, and the memory limit that it fits."""
        site = site_of(options)
        options = site.with_backend(options, self.contraction.seconds(options) * rows)
        limit = None
        if options.checkpoint is not None and options.memory is None:
            limit = recorded_limit(options.checkpoint)  # Free memory varies, and the slicing must not.
        limit = limit or site.memory_limit(options)
        known = self.contraction if self._refitted is None or self.contraction.fits(options, limit) else self._refitted
        fitted = within_memory(known, options, site, limit)
        if fitted is None:
            raise self.contraction.unsliced.refusal(options, limit)
        if fitted is not self.contraction:
            self._refitted = fitted
        return fitted, options, limit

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
        return evaluate(contraction, bits, angles, options, limit)

    def values(self, bits: Any, parameters: Any, options: Options, finish: Callable[[Any, Scaled], Any]) -> Any:
        """`finish` of the values for bits (..., outputs) and parameters (..., parameters): shape (..., 2^open).

        With backend "jax" this is a pure JAX function, unless the work goes to a cluster or a checkpoint.
        """
        xp = options.array_module()
        shape = broadcast_shapes("bitstrings and the parameters", bits.shape[:-1], parameters.shape[:-1])
        rows, entries = int(np.prod(shape)), 1 << self.contraction.diagram.open
        if not rows:
            return finish(xp, Scaled(xp.zeros((*shape, entries), complex), xp.zeros(shape, int)))
        if xp is np or options.client is not None or options.checkpoint is not None:
            self._require_room(rows, entries)
            stream = self.stream(np.asarray(bits), np.asarray(parameters), options)
            parts = [finish(np, part) for part in stream]
            return xp.asarray(parts[0] if len(parts) == 1 else np.concatenate(parts)).reshape(*shape, -1)
        from gpurw.running.traced import evaluate_traced

        contraction, options, limit = self.settle(options)
        scaled = evaluate_traced(contraction, *self._rows(xp, bits, parameters)[:2], options, limit)
        return finish(xp, scaled).reshape(*shape, -1)

    def scaled(self, bits: Any, parameters: Any, options: Options) -> Scaled:
        """All rows of `stream` at once."""
        return join(list(self.stream(bits, parameters, options)))

    def release(self) -> None:
        """Free the backends and Programs that are kept between calls."""
        for contraction in (self.contraction, self._refitted):
            if contraction is not None:
                contraction.release()

    def _require_room(self, rows: int, entries: int) -> None:
        if rows > 1 and 32 * rows * entries > 1 << 26 and 32 * rows * entries > (free := _machine.free_memory()):
            raise MemoryLimitError(
                f"{rows:,} results of {entries:,} entries need {format_bytes(32 * rows * entries)} of memory and this "
                f"machine can spare {format_bytes(free)}; ask for fewer at a time"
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
