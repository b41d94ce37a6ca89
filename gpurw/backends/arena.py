"""Run a Program inside one block of memory. The NumPy and CuPy backends differ only in how they make each call."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpurw.backends.encoding import Call, Encoded, Merges, TableRow, TilePass, divided_out, table_directory
from gpurw.program.layout import Layout
from gpurw.program.steps import Product, Program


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

    def run(self, weights: NDArray[np.complex128], tick: Callable[[float], None]) -> tuple[Any, Any]:
        """Weights (members, leaves, 2) in; out come, on the host, the result (members or 1, entries) and its exponents.

        `tick` is told each further fraction of the work.
        """
        members, dtype = len(weights), self.entries.dtype
        constant_calls = self.encoded.constant_calls if self._constant_scales is None else []
        share = 1 / max(1, sum(map(_size, constant_calls + self.encoded.varying_calls)))
        if self._constant_scales is None:
            constant = weights[0, ~self._varies].astype(dtype).ravel()
            self.entries[: len(constant)] = self.xp.asarray(constant)
            self._call_all(constant_calls, 1, tick, share)
            self._constant_scales = self.scales[:, :1].copy()
        self.scales[:] = self._constant_scales
        varying = np.ascontiguousarray(weights[:, self._varies].transpose(1, 0, 2), dtype)
        start = self.layout.constant_entries
        leaves = self.entries[start : start + 2 * self.batch * len(varying)].reshape(len(varying), self.batch, 2)
        leaves[:, :members] = self.xp.asarray(varying)
        self._call_all(self.encoded.varying_calls, members, tick, share)
        exponents = divided_out(self.to_host(self.scales)[:, :members], self.directory, self.program)
        return self.to_host(self.table(self.program.result, members)), exponents

    def table(self, table: int, members: int) -> Any:
        address, stride, *_ = TableRow(*self.directory[table].tolist())
        members = members if stride else 1
        return self.entries[address : address + (members << self.program.bits[table])].reshape(members, -1)

    def _call_all(self, calls: list[Call], members: int, tick: Callable[[float], None], share: float) -> None:
        for call in calls:
            if isinstance(call, Merges):
                self.merge(call, members)
            elif isinstance(call, TilePass):
                self.tile_pass(call, members)
            else:
                groups, rows, summed, columns = (1 << bits for bits in call.shape)
                self.multiply(
                    self.table(call.left, members).reshape(-1, groups, rows, summed),
                    self.table(call.right, members).reshape(-1, groups, summed, columns),
                    self.table(call.target, members).reshape(-1, groups, rows, columns),
                )
            tick(share * _size(call))


def _size(call: Call) -> float:
    """Rough work, for a progress bar."""
    if isinstance(call, Product):
        return 2.0 ** sum(call.shape) / 16
    return 2.0**call.bits if isinstance(call, TilePass) else 2.0**call.most_term_bits
