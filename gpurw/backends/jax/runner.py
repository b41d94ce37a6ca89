"""The JAX backend, in JAX's own operations, so that it runs on any XLA device and under any transformation.

Compile time is kept down in two ways. Small merges, which are most of any Program, run in a few scans whatever their
number. And an index of 2^n entries is built on the device from two tables of 2^(n/2), in one operation, where building
it from its masks would take n.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from gpurw.backends.engine import Setup
from gpurw.backends.jax.devices import find_device
from gpurw.backends.jax.schedule import forest_schedule, schedule
from gpurw.errors import BackendError
from gpurw.gf2.forms import Form
from gpurw.program.reverse import Reverse
from gpurw.program.steps import DirectMerge, FrameChange, Gather, Product, Program, Step

_MOST_ROOTS_KEPT = 8
_HADAMARD_BITS = 4
_EXACT = jax.lax.Precision.HIGHEST  # On a GPU the default rounds single-precision factors to 10 bits.


def _span(columns: Sequence[int], offset: int = 0) -> NDArray[np.int64]:
    table = np.array([offset], np.int64)
    for column in columns:
        table = np.concatenate([table, table ^ column])
    return table


@functools.lru_cache(maxsize=4096)
def _map_halves(columns: tuple[int, ...], offset: int, bits: int) -> tuple[Any, Any]:
    """An affine map of positions, padded to `bits` bits, on the high and on the low half of them."""
    columns = (*columns, *[0] * (bits - len(columns)))
    dtype = np.uint32 if max([offset, *columns]) < 1 << 31 else np.int64
    if dtype is np.int64 and jax.dtypes.canonicalize_dtype(dtype) != dtype:
        raise BackendError(
            "a table of 2^32 entries or more needs JAX's x64 mode for its indices, or a lower memory cap"
        )
    return _span(columns[bits // 2 :], offset).astype(dtype), _span(columns[: bits // 2]).astype(dtype)


@functools.lru_cache(maxsize=4096)
def _form_halves(form: Form, bits: int) -> tuple[Any, Any, Any]:
    """The form on each half, and for each high half the low bits with which it has cross terms."""
    low, rows = bits // 2, [*form.rows, *[0] * (bits - len(form.rows))]
    halves = []
    for start, stop in ((low, bits), (0, low)):
        values = np.zeros(1, np.uint8)
        for bit in range(start, stop):
            crossing = np.bitwise_count(np.arange(len(values)) & rows[bit] >> start)
            own = (rows[bit] >> bit & 1) + 2 * (form.signs >> bit & 1)
            values = np.concatenate([values, (values + own + 2 * crossing) & 3])
        halves.append(values)
    return halves[0], halves[1], (_span(rows[low:]) & (1 << low) - 1).astype(np.uint32)


def _indices(halves: Any) -> Any:
    return (jnp.asarray(halves[0])[:, None] ^ halves[1]).ravel()


def _with_phases(values: Any, halves: Any) -> Any:
    high, low, crossing = map(jnp.asarray, halves)
    signs = jax.lax.population_count(crossing[:, None] & jnp.arange(len(low), dtype=np.uint32)).astype(np.uint8)
    turns = (high[:, None] + low + 2 * signs).ravel()
    sign = (1 - (turns & 2).astype(np.int8)).astype(values.real.dtype)
    odd = (turns & 1) == 1
    return values * jax.lax.complex(jnp.where(odd, 0, sign), jnp.where(odd, sign, 0))


def _take(table: Any, indices: Any, *, unique: bool = False) -> Any:
    return table.at[indices].get(mode="promise_in_bounds", unique_indices=unique)


def _rescaled(table: Any) -> tuple[Any, Any]:
    """The table over a power of two that brings it near 1, and that power, which no derivative sees."""
    constant = jax.lax.stop_gradient(table)
    real = constant.real.dtype
    kind = jnp.finfo(real)
    word, bias = jnp.dtype(f"int{kind.bits}"), kind.maxexp - 1
    # On integers, since XLA copies out both parts before it takes a maximum of floats.
    largest = jax.lax.bitcast_convert_type(jnp.maximum(abs(constant.real), abs(constant.imag)), word).max()
    exponent = jnp.where(largest > 0, jnp.clip((largest >> kind.nmant) - bias, -(bias // 2), bias // 2), 0)
    return table * jax.lax.bitcast_convert_type((bias - exponent) << kind.nmant, real), exponent.astype(np.int32)


def _gather(table: Any, gather: Gather) -> Any:
    bits = len(gather.columns)
    if gather.offset or any(column != 1 << i for i, column in enumerate(gather.columns)):
        table = _take(table, _indices(_map_halves(gather.columns, gather.offset, bits)), unique=True)
    return table if gather.form.is_zero else _with_phases(table, _form_halves(gather.form, bits))


def _transform_top_bits(table: Any, count: int) -> Any:
    for done in range(0, count, _HADAMARD_BITS):
        bits = min(_HADAMARD_BITS, count - done)
        index = np.arange(1 << bits)
        signs = 1.0 - 2 * (np.bitwise_count(index[:, None] & index) & 1)
        parts = table.reshape(1 << done, 1 << bits, -1)
        table = jnp.einsum("ij,ajb->aib", signs.astype(table.dtype), parts, precision=_EXACT).ravel()
    return table


def _run_step(step: Step, *sources: Any) -> tuple[Any, Any]:
    if isinstance(step, FrameChange):
        return _gather(_transform_top_bits(_gather(sources[0], step.before), step.hadamards), step.after), 0
    if isinstance(step, Product):
        left = sources[0].reshape(1 << step.groups, 1 << step.rows, -1)
        right = sources[1].reshape(1 << step.groups, -1, 1 << step.columns)
        return _rescaled(jnp.matmul(left, right, precision=_EXACT).ravel())
    bits = len(step.left_columns)
    terms = _take(sources[0], _indices(_map_halves(step.left_columns, step.left_offset, bits)))
    terms *= _take(sources[1], _indices(_map_halves(step.right_columns, step.right_offset, bits)))
    if step.summed:
        terms = _with_phases(terms, _form_halves(step.form, bits)).reshape(1 << step.summed, -1).sum(axis=0)
    return _rescaled(terms)


class _Stored(NamedTuple):
    """Where a table is: `array[offset:]`."""

    array: Any
    offset: int
    bits: int

    def table(self) -> Any:
        return self.array[self.offset : self.offset + (1 << self.bits)]


def _run_scan(steps: list[DirectMerge], program: Program, stored: dict[int, _Stored]) -> Any:
    """Run merges whose operands are `stored` or come from one another. Stores what is left, and returns exponents.

    The carry is only the few tables in flight, and the largest operands. The others are fed in as the scan's input,
    since the derivative of reading a large carry would be as large at every step.
    """
    bits = max(len(step.left_columns) for step in steps)
    read = {source for step in steps for source in step.sources}
    given = sorted(read.intersection(stored), key=lambda table: (-program.bits[table], table))
    size = 1 << max(program.bits[table] for table in (given[0], *(step.target for step in steps)))
    slots = min(range(len(given)), key=lambda count: count * size + (3 << program.bits[given[count]]))
    fed_size = 1 << program.bits[given[slots]]
    arrays = {id(stored[table].array): stored[table].array for table in given[slots:]}
    starts = dict(zip(arrays, np.cumsum([0, *map(len, arrays.values())]).tolist(), strict=False))
    offsets = {table: starts[id(stored[table].array)] + stored[table].offset for table in given[slots:]}
    carried = [jnp.pad(stored[table].table(), (0, size - (1 << program.bits[table]))) for table in given[:slots]]
    slot_of = {table: slot for slot, table in enumerate(given[:slots])}
    roots = [(i, step.target) for i, step in enumerate(steps) if step.target not in read]
    keep_roots = len(roots) <= _MOST_ROOTS_KEPT
    free: list[int] = []
    fed, records = [], []
    for step in steps:
        bases = [
            2 * fed_size + size * slot_of[s] if s in slot_of else side * fed_size for side, s in enumerate(step.sources)
        ]
        fed.append([offsets.get(source, 0) for source in step.sources])
        free += [slot_of[source] for source in step.sources if source in slot_of]
        slot_of[step.target] = slot = free.pop() if free else slots
        slots = max(slots, slot + 1)
        free += [slot] * (step.target not in read and not keep_roots)
        result_bits = program.bits[step.target]
        # Terms that only pad go to an index past the end, and are dropped.
        to_result = [1 << i for i in range(result_bits)] + [0] * step.summed
        to_result += [size << i for i in range(bits - len(to_result))]
        records.append((
            np.array(bases, np.uint32), np.int32(slot), _map_halves(step.left_columns, step.left_offset, bits),
            _map_halves(step.right_columns, step.right_offset, bits), _form_halves(step.form, bits),
            _map_halves(tuple(to_result), 0, bits),
        ))  # fmt: skip

    def merge(tables: Any, inputs: Any) -> tuple[Any, Any]:
        operands, (bases, slot, left, right, form, to_result) = inputs
        within = jnp.concatenate([operands.ravel(), tables.ravel()])
        terms = _take(within, bases[0] + _indices(left)) * _take(within, bases[1] + _indices(right))
        result = jnp.zeros(size, terms.dtype).at[_indices(to_result)].add(_with_phases(terms, form), mode="drop")
        result, exponent = _rescaled(result)
        return tables.at[slot].set(result), (exponent, None if keep_roots else result)

    pool = jnp.concatenate(list(arrays.values()))
    where = jnp.minimum(np.array(fed, np.uint32)[..., None] + jnp.arange(fed_size, dtype=np.uint32), len(pool) - 1)
    inputs = _take(pool, where), jax.tree.map(lambda *parts: np.stack(parts), *records)
    start = jnp.concatenate([*carried, jnp.zeros((slots - len(carried)) * size, pool.dtype)]).reshape(slots, size)
    tables, (exponents, results) = jax.lax.scan(jax.checkpoint(merge, prevent_cse=False), start, inputs)
    left = (tables if keep_roots else results).ravel()
    for i, table in roots:
        stored[table] = _Stored(left, size * (slot_of[table] if keep_roots else i), program.bits[table])
    return exponents


def _run_all(
    program: Program, order: list[Step | list[DirectMerge]], weights: Any
) -> tuple[dict[int, _Stored], list[int], Any]:
    """The tables that are left; and the steps' targets, with the power of two that was divided out of each."""
    leaves, targets, exponents = weights.ravel(), list[int](), []
    stored = {leaf: _Stored(leaves, 2 * leaf, 1) for leaf in range(program.leaves)}
    for item in order:
        if isinstance(item, list):
            exponents.append(_run_scan(item, program, stored))
            targets += [step.target for step in item]
            continue
        # Kept for the gradient are a step's operands, never its indices, phases or terms.
        run = jax.checkpoint(functools.partial(_run_step, item))
        table, divided = run(*(stored[source].table() for source in item.sources))
        stored[item.target] = _Stored(table, 0, program.bits[item.target])
        exponents.append(jnp.asarray(divided, np.int32)[None])
        targets.append(item.target)
    return stored, targets, jnp.concatenate(exponents)


def contract(program: Program, weights: Any) -> tuple[Any, Any]:
    """Weights (leaves, 2) to the last table and its power of two."""
    stored, _, exponents = _run_all(program, schedule(program), weights)
    return stored[program.result].table(), exponents.sum(dtype=np.int32)


def contract_forest(program: Program, weights: Any) -> tuple[Any, Any]:
    """The same for several trees, each of which ends in one number: those numbers, and their powers of two."""
    stored, targets, exponents = _run_all(program, forest_schedule(program), weights)
    read_by = {source: step.target for step in program.steps for source in step.sources}
    roots = sorted(set(targets).difference(read_by))
    tree_of = {root: tree for tree, root in enumerate(roots)}
    for target in sorted(targets, reverse=True):
        tree_of[target] = tree_of[read_by.get(target, target)]
    arrays = {id(stored[root].array): stored[root].array for root in roots}
    starts = dict(zip(arrays, np.cumsum([0, *map(len, arrays.values())]).tolist(), strict=False))
    places = np.array([starts[id(stored[root].array)] + stored[root].offset for root in roots])
    trees = np.array([tree_of[target] for target in targets])
    return jnp.concatenate(list(arrays.values()))[places], jax.ops.segment_sum(exponents, trees, len(roots))


class JaxRunner:
    """The backend behind NumPy arrays, for the command line, clusters and checkpoints."""

    def __init__(self, program: Program, setup: Setup) -> None:
        self._dtype, self._batch, self._device = setup.dtype, setup.batch, find_device(setup.device)
        self._run = jax.jit(jax.vmap(functools.partial(contract, program)))

    def run(self, weights: NDArray[np.complex128], tick: Callable[[float], None]) -> tuple[Any, NDArray[np.int64]]:
        padded = np.resize(weights.astype(self._dtype), (self._batch, *weights.shape[1:]))  # Each shape is a compile.
        tables, exponents = (
            np.asarray(part)[: len(weights)] for part in self._run(jax.device_put(padded, self._device))
        )
        tick(1.0)
        return tables, exponents.astype(np.int64)


class JaxReverseRunner:
    """JAX transposes the forward Program itself, which keeps its small merges in scans."""

    def __init__(self, reverse: Reverse, setup: Setup) -> None:
        self._setup, self._device, self._wanted = setup, find_device(setup.device), np.array(reverse.wanted)

        def pulled_back(weights: Any, seed: Any) -> tuple[Any, Any]:
            _, pull_back, exponent = jax.vjp(functools.partial(contract, reverse.forward), weights, has_aux=True)
            return pull_back(seed)[0][self._wanted], exponent

        self._run = jax.jit(jax.vmap(pulled_back))

    def run_reverse(self, weights: Any, seeds: Any, tick: Callable[[float], None]) -> tuple[Any, NDArray[np.int64]]:
        padded = [
            np.resize(part.astype(self._setup.dtype), (self._setup.batch, *part.shape[1:])) for part in (weights, seeds)
        ]
        slopes, exponents = (
            np.asarray(part)[: len(weights)] for part in self._run(*jax.device_put(padded, self._device))
        )
        tick(1.0)
        return slopes.astype(complex), exponents.astype(np.int64)[:, None].repeat(len(self._wanted), axis=1)
