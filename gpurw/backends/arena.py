"""Run a Program inside one block of memory. The NumPy and CuPy backends differ only in how they make each call."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpurw.backends.encoding import SCALE_BIAS, Call, Encoded, Merges, TableRow, TilePass, divided_out, table_directory
from gpurw.compiling.kernels import kernel
from gpurw.diagram.angles import POWERS_OF_I
from gpurw.program.layout import Layout
from gpurw.program.reverse import Reverse
from gpurw.program.steps import LEFT, RIGHT, Product, Program
from gpurw.program.tour import Links


class Arena(ABC):
    """The tables of one Program for up to `batch` members. `xp` is the array module, NumPy or CuPy."""

    def __init__(
        self, xp: Any, program: Program, layout: Layout, encoded: Encoded, dtype: Any, batch: int, spare_rows: int = 0
    ) -> None:
        self.xp, self.program, self.layout, self.encoded, self.batch = xp, program, layout, encoded, batch
        self.directory = table_directory(program, layout, batch)
        self.entries = self.allocate(layout.entries(batch), dtype)
        self.scales = xp.zeros((len(program.bits) + spare_rows, batch), np.int32)
        self._constant_scales: Any = None
        self._scales_before: dict[int, Any] = {}  # each stage but the first that varies
        self.first_stage = 1
        """The next run may take the tables of earlier stages as the last one left them."""
        self._varies = np.array(program.varies[: program.leaves])

    def allocate(self, entries: int, dtype: Any) -> Any:
        return self.xp.empty(entries, dtype)

    def to_host(self, array: Any) -> Any:
        return array

    @abstractmethod
    def merge(self, call: Merges, members: int) -> None: ...

    @abstractmethod
    def tile_pass(self, call: TilePass, members: int) -> None: ...

    @abstractmethod
    def multiply(self, left: Any, right: Any, target: Any) -> None: ...

    def run(self, weights: NDArray[np.complex128], tick: Callable[[float], None], seeds: Any = None) -> tuple[Any, Any]:
        """Weights (members, leaves, 2) in; out come, on the host, the result (members or 1, entries) and its exponents.

        `tick` is told each further fraction of the work. A reverse Program takes `seeds` too, and gives (members,
        results, 2) with an exponent for each result.
        """
        members, dtype = len(weights), self.entries.dtype
        varying = np.ascontiguousarray(weights[:, self._varies].transpose(1, 0, 2), dtype)
        self.varying_leaves()[:, :members] = self.xp.asarray(varying)
        if seeds is not None:
            self.table(self.program.leaves, members)[:] = self.xp.asarray(np.ascontiguousarray(seeds, dtype))
        self.run_steps(weights[0, ~self._varies], members, tick)
        if seeds is not None:
            return self._results(members)
        exponents = divided_out(self.to_host(self.scales)[:, :members], self.directory, self.program)
        return self.to_host(self.table(self.program.result, members)), exponents

    def varying_leaves(self) -> Any:
        """(leaves, batch, 2)."""
        start, count = self.layout.constant_entries, int(self._varies.sum())
        return self.entries[start : start + 2 * self.batch * count].reshape(count, self.batch, 2)

    def run_steps(self, constants: NDArray[np.complex128], members: int, tick: Callable[[float], None]) -> None:
        """Once the varying leaves are in place. The other leaves, `constants`, are used in the first run alone."""
        constant_calls = self.encoded.constant_calls if self._constant_scales is None else []
        share = 1 / max(1, sum(map(_size, constant_calls + self.encoded.varying_calls)))
        if self._constant_scales is None:
            self.entries[: constants.size] = self.xp.asarray(constants.astype(self.entries.dtype).ravel())
            self.call_all(constant_calls, 1, tick, share)
            self._constant_scales = self.scales[:, :1].copy()
        varying = [stage for stage in self.encoded.stages if stage]
        due, self.first_stage = [stage for stage in varying if stage >= self.first_stage], 1
        if due or not varying:
            self.scales[:] = self._constant_scales if due == varying else self._scales_before[due[0]]
        for stage in due:
            if stage != due[0]:
                self._keep_scales(stage)
            self.call_all(self.encoded.stages[stage], members, tick, share)
        if due != varying:
            tick(
                share * sum(_size(call) for stage in varying if stage not in due for call in self.encoded.stages[stage])
            )

    def _keep_scales(self, stage: int) -> None:
        if stage in self._scales_before:
            self._scales_before[stage][:] = self.scales
        else:
            self._scales_before[stage] = self.scales.copy()

    def tour(self, links: Links, members: int) -> Iterator[tuple[int, Any, Any]]:
        """Run a Program that stops at its results. For each leaf, give the table that it reads, and its own to fill."""
        calls, at = self.encoded.varying_calls, 0
        self.scales.fill(0)
        self.table(self.program.leaves, self.batch)[:] = self._empty_table
        stops = links.stops({call.target: end for end, call in enumerate(calls, 1)})
        for leaf, (stop, read) in enumerate(zip(stops.tolist(), links.reads.tolist(), strict=True)):
            self.call_all(calls[at:stop], members, lambda _: None, 0.0)
            yield leaf, self.table(read, members), self.table(leaf, members)
            at = stop

    @cached_property
    def _empty_table(self) -> Any:
        return self.xp.asarray(np.array([1, 0], self.entries.dtype))

    def _results(self, members: int) -> tuple[Any, Any]:
        results = self.program.results
        start = TableRow(*self.directory[results[0]].tolist()).address
        tables = self.to_host(self.entries[start : start + 2 * self.batch * len(results)]).reshape(-1, self.batch, 2)
        exponents = _exponents(self.to_host(self.scales), self._lineage, members)
        return tables[:, :members].transpose(1, 0, 2), exponents[list(results)].T

    @cached_property
    def _lineage(self) -> NDArray[np.int64]:
        """For each table, its two sources. A missing one is leaf 0, which has no scale."""
        lineage = np.zeros((len(self.program.bits), 2), np.int64)
        for step in self.program.steps:
            lineage[step.target, : len(step.sources)] = step.sources
        return lineage

    def table(self, table: int, members: int) -> Any:
        address, stride, *_ = TableRow(*self.directory[table].tolist())
        members = members if stride else 1
        return self.entries[address : address + (members << self.program.bits[table])].reshape(members, -1)

    def call_all(self, calls: list[Call], members: int, tick: Callable[[float], None], share: float) -> None:
        for call in calls:
            if isinstance(call, Merges):
                self.merge(call, members)
            elif isinstance(call, TilePass):
                self.tile_pass(call, members)
            else:
                groups, rows, summed, columns = (1 << bits for bits in call.shape)
                self.multiply(
                    _matrices(self.table(call.left, members), groups, rows, summed, flipped=call.flipped == LEFT),
                    _matrices(self.table(call.right, members), groups, summed, columns, flipped=call.flipped == RIGHT),
                    self.table(call.target, members).reshape(-1, groups, rows, columns),
                )
            tick(share * _size(call))


def _matrices(table: Any, groups: int, rows: int, columns: int, *, flipped: bool) -> Any:
    return (
        table.reshape(-1, groups, columns, rows).swapaxes(2, 3) if flipped else table.reshape(-1, groups, rows, columns)
    )


@kernel(allocates=True, interpretable=True)
def _exponents(scales: NDArray[np.int32], lineage: NDArray[np.int64], members: int) -> NDArray[np.int64]:
    """By how much each table has been divided, if it is no product: by what its sources have, and by their scales."""
    exponents = np.zeros((len(lineage), members), np.int64)
    for table in range(len(lineage)):
        for side in range(2):
            source = lineage[table, side]
            for member in range(members if source else 0):
                scale = scales[source, member]
                exponents[table, member] += exponents[source, member] + (scale - SCALE_BIAS if scale else 0)
    return exponents


class ArenaReverse:
    """A reverse Program on a runner that has an `Arena`."""

    def __init__(self, reverse: Reverse, runner: Any) -> None:
        self._runner, self._phases = runner, np.array(POWERS_OF_I)[np.array(reverse.turns)]

    def run_reverse(self, weights: Any, seeds: Any, tick: Callable[[float], None]) -> tuple[Any, NDArray[np.int64]]:
        with_ones = np.concatenate([weights, np.ones((len(weights), 1, 2))], axis=1)
        tables, exponents = self._runner.run(with_ones, tick, seeds)
        return tables * self._phases, exponents


def _size(call: Call) -> float:
    """Rough work, for a progress bar."""
    if isinstance(call, Product):
        return 2.0 ** sum(call.shape) / 16
    return 2.0**call.bits if isinstance(call, TilePass) else 2.0**call.most_term_bits
