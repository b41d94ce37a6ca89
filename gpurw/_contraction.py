"""A diagram with its tree, and how one is found within a memory cap."""

import math
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gpurw import _machine
from gpurw._leaves import Leaves
from gpurw._options import Options, format_bytes
from gpurw._progress import Progress
from gpurw.backends import registry
from gpurw.backends.cuda import devices
from gpurw.decomposition.cost import Costs, seconds
from gpurw.decomposition.cuts import MAX_RANK, Cuts, cuts_of
from gpurw.decomposition.search import Effort, Search, greedy_tree
from gpurw.decomposition.slicing import slice_once
from gpurw.decomposition.sweeps import Couplings
from gpurw.decomposition.tree import Skeleton, Tree
from gpurw.diagram.angles import EIGHTH_ROOTS
from gpurw.diagram.diagram import Diagram
from gpurw.errors import MemoryLimitError
from gpurw.program.layout import Layout, lay_out
from gpurw.program.lower import lower
from gpurw.program.steps import Program

MOST_SLICE_BITS = 24
_USABLE_SHARE = 0.8
_WORTH_A_GPU = 1.0
"""Seconds on the CPU beyond which starting CUDA pays."""
_LOWERING_NANOSECONDS = 3e5
"""Working out a frame change takes this long, once, however many times it is then run."""
_JAX_COPIES = 3
"""XLA places its own buffers, and keeps about this many times what an arena holds."""
_RESULT_BYTES = 48
"""For each entry of an open result: the sum in double precision, and two temporaries."""


class Compiled(NamedTuple):
    program: Program
    layout: Layout
    factor: complex
    exponent: int


class Contraction:
    """One diagram, sliced or not, with its tree. `unsliced` is the contraction that it was sliced from."""

    def __init__(
        self, diagram: Diagram, cuts: Cuts, evaluations: float = 1, unsliced: "Contraction | None" = None
    ) -> None:
        self.diagram, self.cuts, self.evaluations, self._unsliced = diagram, cuts, evaluations, unsliced
        self._compiled: dict[Costs, Compiled] = {}
        self.runners: dict[Any, Any] = {}
        """Idle backends, kept between calls with their memory and compiled code."""

    def __reduce__(self) -> tuple[Any, ...]:
        return Contraction, (self.diagram, self.cuts, self.evaluations, self._unsliced)

    def release(self) -> None:
        self._compiled.clear()
        self.runners.clear()

    @property
    def unsliced(self) -> "Contraction":
        return self._unsliced or self

    @property
    def slices(self) -> int:
        return 1 << self.diagram.slices

    @cached_property
    def leaves(self) -> Leaves:
        return Leaves(self.diagram)

    def seconds(self, options: Options) -> float:
        """Predicted, for one evaluation with all its slices."""
        return seconds(self.cuts, self._lowering_costs(options, 0.0)) * self.slices

    def _lowering_costs(self, options: Options, lowering: float = _LOWERING_NANOSECONDS) -> Costs:
        costs, runs = options.costs(), self.evaluations * self.slices
        return costs._replace(launch=costs.launch / min(runs, 8) + lowering / runs)

    def compiled(self, options: Options) -> Compiled:
        costs = options.costs() if options.backend == "jax" else self._lowering_costs(options)
        if costs not in self._compiled:
            program = lower(self.cuts, costs, self.leaves.varying)
            exponent, odd = divmod(program.half_powers, 2)
            factor = EIGHTH_ROOTS[program.eighths] * math.sqrt(2) ** odd
            self._compiled[costs] = Compiled(program, lay_out(program), factor, exponent)
        return self._compiled[costs]

    def peak_bytes(self, options: Options, batch: int = 1) -> int:
        """Tables, weights and results, for `batch` members at a time."""
        if self.cuts.width > 40:  # No Program is made for what no machine holds.
            return self.least_bytes(options) * batch
        tables = self.compiled(options).layout.peak_bytes(options.itemsize, batch)
        return tables * (_JAX_COPIES if options.backend == "jax" else 1) + batch * self._bytes_beside_tables()

    def _bytes_beside_tables(self) -> int:
        return self.leaves.bytes_each + (_RESULT_BYTES << self.diagram.open)

    def least_bytes(self, options: Options) -> int:
        """A lower bound on `peak_bytes` that needs no Program: the three tables of the largest merge."""
        ranks = np.array(self.cuts.node_ranks())
        largest = ranks[:, np.exp2(ranks - self.cuts.width).sum(axis=0).argmax()]
        return options.itemsize * sum(1 << rank for rank in largest.tolist()) + self._bytes_beside_tables()

    def fits(self, options: Options, limit: int) -> bool:
        if self.least_bytes(options) > limit:
            return False
        return 4 * len(self.cuts.tree) * self.least_bytes(options) <= limit or self.peak_bytes(options) <= limit

    def refusal(self, options: Options, limit: int) -> MemoryLimitError:
        needed = self.peak_bytes(options)
        there = (
            "the memory cap is"
            if options.memory == limit
            else f"{'the GPU' if options.backend == 'cupy' else 'this machine'} can spare"
        )
        remedy = "Allow more memory, search longer, or use single precision."
        if _RESULT_BYTES << self.diagram.open > limit // 2:
            remedy = f"Its result alone has 2^{self.diagram.open} entries; ask for fewer open qubits."
        return MemoryLimitError(
            f"the plan needs {format_bytes(needed)} of memory (width {self.cuts.width}) and {there} "
            f"{format_bytes(limit)}; no slicing into at most 2^{MOST_SLICE_BITS} parts was found that fits. {remedy}"
        )


def memory_limit(options: Options) -> int:
    """The cap, or if that is less or there is none, most of what is free where the tables will be."""
    if options.client is not None:
        from gpurw._cluster import worker_memory

        free = worker_memory(options)
    else:
        free = free_memory(options)
    return min(options.memory, free) if options.memory else int(_USABLE_SHARE * free)


def free_memory(options: Options) -> int:
    if options.backend == "cupy":
        return devices.free_memory(options.device)
    if options.backend == "jax":
        registry.require_jax(options.precision)
        from gpurw.backends.jax.runner import device_memory

        return device_memory(options.device) or _machine.free_memory()
    return _machine.free_memory()


def with_backend(options: Options, cpu_seconds: float) -> Options:
    """Settle backend "auto", given how long the work would take on the CPU."""
    if options.backend != "auto":
        return options
    use_gpu = options.device is not None or (cpu_seconds > _WORTH_A_GPU and _gpu_is_usable(options))
    return replace(options, backend="cupy" if use_gpu else "numpy")


def _gpu_is_usable(options: Options) -> bool:
    if options.client is None:
        return devices.is_usable()
    from gpurw._cluster import on_every_worker

    return all(on_every_worker(options.client, devices.is_usable))


def find_contraction(
    diagram: Diagram, couplings: Couplings, options: Options, evaluations: float = 1, start: Tree | None = None,
    *, start_is_good: bool = False,
) -> Contraction:  # fmt: skip
    """Search for a tree by the strategy in `options`. The tree of "rw-flow" comes as `start`."""
    if options.strategy != "auto":
        skeleton = Skeleton.of(diagram)
        tree = start if options.strategy == "rw-flow" and start is not None else greedy_tree(skeleton, options.strategy)
        return Contraction(diagram, cuts_of(skeleton, tree), evaluations)
    with Progress("searching", options.progress) as progress:
        search = Search(diagram, couplings, options.costs(), _effort(options, evaluations, progress))
        if start is not None:
            search.offer(start)
        if not start_is_good:
            search.try_starts()
        if options.backend == "auto" and search.predicted() > _WORTH_A_GPU and _gpu_is_usable(options):
            search.improve(until=_WORTH_A_GPU / 4)
            search.use_costs(with_backend(options, search.predicted()).costs())
        search.improve()
    return Contraction(diagram, search.best, evaluations)


def within_memory(contraction: Contraction, options: Options, limit: int) -> Contraction | None:
    """The contraction if it fits, else one that does, by searching under the cap and slicing. None if there is none."""
    if contraction.fits(options, limit):
        return contraction
    unsliced, evaluations = contraction.unsliced, contraction.evaluations
    room = limit - (_RESULT_BYTES << unsliced.diagram.open)
    cap = (max(room, 0) // (2 * options.itemsize * (_JAX_COPIES if options.backend == "jax" else 1))).bit_length() - 1
    width = unsliced.cuts.width
    if cap < max(1, unsliced.diagram.open) or width >= min(MAX_RANK, cap + MOST_SLICE_BITS):
        return None
    current, costs = unsliced, options.costs()._replace(rank_cap=float(cap))
    # The cap gets about as long again as the first search had, shared among the slices that it is likely to need.
    rounds = max(0, width - cap) + 2
    budget = options.search_time
    if budget is None:
        budget = min(0.4 * evaluations * unsliced.seconds(options), 60.0)
    with Progress("slicing", options.progress) as progress:
        for attempt in range(MOST_SLICE_BITS + 1):
            diagram, cuts = current.diagram, current.cuts
            if attempt and diagram.leaves == diagram.open:
                break
            if attempt:
                diagram, cuts = slice_once(diagram, cuts, costs)
            if options.strategy == "auto":
                share = budget / rounds / (1 if attempt < 2 * rounds else 8)
                search = Search(diagram, {}, costs, _effort(options, 1)._replace(seconds=share))
                search.offer(cuts.tree)
                search.improve()
                cuts = search.best
            current = Contraction(diagram, cuts, evaluations, unsliced)
            if current.fits(options, limit):
                return current
            if attempt + cuts.width - cap > MOST_SLICE_BITS:
                break
            if cuts.width <= costs.rank_cap:  # Two of the largest tables fit, but this tree keeps more alive.
                costs = costs._replace(rank_cap=max(cap - 1.0, 1.0))
            progress.move_to((attempt + 1) / (attempt + 2 + max(0, cuts.width - cap)))
    return None


def _effort(options: Options, evaluations: float, progress: Progress | None = None) -> Effort:
    def run_all(function: Callable[..., Any], runs: list[tuple[Any, ...]]) -> Iterable[Any]:
        if options.client is not None:
            from gpurw._cluster import run_on_workers

            return run_on_workers(options.client, function, runs)
        with ThreadPoolExecutor(options.thread_count) as pool:
            return list(pool.map(lambda run: function(*run), runs))

    def report(spent: float, expected: float) -> None:
        if progress:
            progress.move_to(spent / max(expected, spent))

    return Effort(options.seed, options.search_time, evaluations, options.restarts, run_all, report)
