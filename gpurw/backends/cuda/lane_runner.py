"""Batches of small tables on the GPU, with the members side by side: one launch runs the Program for them all."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpurw.backends.cuda.source import MEMBER_THREADS, Kernels, compiler_options
from gpurw.backends.cuda.weights import DeviceWeights
from gpurw.backends.engine import Setup
from gpurw.backends.lane_encoding import LINE, Places, encode_lanes, most_code_bytes
from gpurw.program.layout import Layout
from gpurw.program.recipe import Members
from gpurw.program.steps import Program

MOST_BLOCKS = 512
"""About the four that each multiprocessor of an H100 holds. Their threads loop over the members."""
_MOST_SLAB_BYTES = 1 << 31


def _blocks(slab_lines: int, itemsize: int) -> int:
    return max(1, min(MOST_BLOCKS, _MOST_SLAB_BYTES // (MEMBER_THREADS * max(1, slab_lines) * itemsize)))


def _inputs(program: Program) -> int:
    """The entries that each member brings: its varying leaves, and in a reverse Program its seed."""
    return 2 * sum(program.varies[: program.leaves]) + (bool(program.results) << program.bits[program.leaves])


def table_bytes(program: Program, layout: Layout, setup: Setup) -> int:
    places, itemsize = Places(program, layout), setup.dtype.itemsize
    slab = places.lines - places.constant_lines
    fixed = _blocks(slab, itemsize) * MEMBER_THREADS * slab + 2 * places.constant_lines
    each = 2 * _inputs(program) + 3 * len(program.results) + (2 << program.bits[-1])
    return itemsize * (fixed + setup.batch * each) + most_code_bytes(program)


class DeviceLanes:
    def __init__(self, cupy: Any, program: Program, layout: Layout, setup: Setup) -> None:
        encoded, dtype, batch = encode_lanes(program, layout), setup.dtype, setup.batch
        self._cupy, self._encoded, self._batch, self._dtype = cupy, encoded, batch, dtype
        self._varies, self._is_reverse = np.array(program.varies[: program.leaves]), bool(program.results)
        self._kernels = Kernels(cupy, compiler_options(dtype, real=setup.real))
        slab, self._input_count = encoded.lines - encoded.constant_lines, _inputs(program)
        self._blocks = min(_blocks(slab, dtype.itemsize), -(-batch // MEMBER_THREADS))
        slabs = cupy.empty(max(1, self._blocks * MEMBER_THREADS * slab // (1 + setup.real)), dtype)
        self._memory = (
            cupy.zeros(encoded.constant_lines, dtype), slabs, encoded.constant_lines * LINE, slab, encoded.scratch,
            cupy.asarray(encoded.code),
        )  # fmt: skip
        leaves = _both_entries(encoded.varying_leaves)
        seed = encoded.seed + LINE * np.arange(self._input_count - len(leaves))
        self._places = cupy.asarray(np.concatenate([leaves, seed, encoded.results.ravel()]))
        self._inputs = cupy.empty((max(1, -(-self._input_count // 2)), batch, 2), dtype)
        self._tables = cupy.empty((len(encoded.results), encoded.result_entries, batch), dtype)
        self._exponents = cupy.empty(len(encoded.results) * batch, np.int64)
        self._weights = DeviceWeights(cupy, self._kernels, batch, self._exponents)
        self._has_constants = False

    def run(self, weights: Any, tick: Callable[[float], None], seeds: Any = None) -> tuple[Any, Any]:
        """As `Arena.run`."""
        members, pairs = len(weights), self._inputs.shape[0]
        inputs = np.zeros((self._batch, 2 * pairs), self._dtype)
        given = [weights[:, self._varies].reshape(members, -1)] + ([] if seeds is None else [seeds])
        inputs[:members, : self._input_count] = np.concatenate(given, axis=1)
        self._inputs.set(np.ascontiguousarray(inputs.reshape(self._batch, pairs, 2).transpose(1, 0, 2)))
        self._exponents.fill(0)
        tables = self._run_steps(weights[0, ~self._varies], members)
        exponents = self._cupy.asnumpy(self._exponents).reshape(-1, self._batch).T[:members]
        return (tables, exponents) if self._is_reverse else (tables[:, 0], exponents[:, 0])

    def run_members(self, batch: Members, tick: Callable[[float], None]) -> tuple[Any, Any]:
        self._weights.make(batch, self._inputs)
        return self._weights.finished(batch, self._run_steps(batch.constants, len(batch.bits))[:, 0])

    def _run_steps(self, constants: Any, members: int) -> Any:
        """Gives (members, results, entries), on the host."""
        encoded, cupy, outputs = self._encoded, self._cupy, (self._tables, self._exponents)
        if not self._has_constants:
            pairs = cupy.asarray(np.append(constants, 0).astype(self._dtype))
            places = cupy.asarray(np.append(_both_entries(encoded.constant_leaves), 0))
            arguments = 0, encoded.constant_words, pairs, constants.size, places, 1, 1, *outputs, 0, 0
            self._kernels.launch("side_by_side", (1, 1), 1, *self._memory, *arguments)
            self._has_constants = True
        self._kernels.launch(
            "side_by_side", (min(self._blocks, -(-members // MEMBER_THREADS)), 1), MEMBER_THREADS, *self._memory,
            encoded.constant_words, len(encoded.code), self._inputs, self._input_count, self._places, self._batch,
            members, *outputs, len(encoded.results), encoded.result_entries,
        )  # fmt: skip
        return cupy.asnumpy(self._tables).transpose(2, 0, 1)[:members]


def _both_entries(leaves: Any) -> Any:
    return (leaves[:, None] + [0, LINE]).ravel()
