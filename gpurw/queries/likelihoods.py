"""The two ways to the likelihoods of detection events: a positive sum, and any circuit's mixed diagram.

Both take distinct rows of events, unpacked, and work in natural logarithms.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from gpurw._progress import LONG_SHOT, warn_if_long
from gpurw.backends.cpu.logarithms import bits_of_range, run_on_logarithms
from gpurw.decomposition.rooting import centred
from gpurw.decomposition.tree import Skeleton
from gpurw.diagram import error_model
from gpurw.diagram.circuit import Circuit
from gpurw.diagram.diagram import Diagram
from gpurw.diagram.error_model import ErrorModel
from gpurw.diagram.mixed import to_mixed_diagram
from gpurw.errors import InputError, MemoryLimitError
from gpurw.gf2.linear import set_bits
from gpurw.planning.angle_table import AngleTable
from gpurw.planning.contraction import Contraction
from gpurw.planning.options import Options, format_bytes
from gpurw.queries import rounding
from gpurw.queries.records import relative_to_noiseless
from gpurw.running.cluster import site_of
from gpurw.running.network import Network

Bits = NDArray[np.uint8]
Floats = NDArray[np.float64]

_BITS_OF_RANGE = {"single": 64, "double": 830}
"""A type's exponents, less its digits, and less the slack that the kernels leave two operands before they rescale."""
_BEYOND_SEARCH, _SHORT_SEARCH = 10, 2.0
"""A start this much wider than memory holds is refused. One that is less far off gets so many seconds."""


class Likelihoods(NamedTuple):
    """Entry c of a row is for the observables `origins[row]`, with `opened[k]` flipped for each bit k of c."""

    logarithms: Floats
    rounding: Floats  # the logarithm of each entry's rounding error
    origins: Bits
    opened: Bits


def _logarithm(values: Any) -> Any:
    with np.errstate(divide="ignore"):
        return np.log(values)


def _parity_matrix(lists: Sequence[Sequence[int]], columns: int) -> Any:
    starts = np.cumsum([0, *map(len, lists)])
    indices = np.array([index for each in lists for index in each], np.int64)
    return sparse.csr_array((np.ones(len(indices), np.uint8), indices, starts), (len(lists), columns))


def _parities(matrix: Any, bits: Bits) -> Bits:
    if not matrix.nnz:
        return np.zeros((len(bits), matrix.shape[0]), np.uint8)
    return (matrix @ bits.T).T & 1  # Overflow keeps the parity.


def _too_wide(width: int, seconds: float, options: Options) -> MemoryLimitError:
    return MemoryLimitError(
        f"the model is too wide: at width {width} it needs {format_bytes(3 * options.itemsize << min(width, 1000))} of "
        f"memory, and about {seconds:.1g} s a shot. Use a smaller distance or fewer kinds of detector, or allow more "
        "memory and give a search time."
    )


def _planned(plan: Callable[[Options], Network], width: int, seconds: float, options: Options) -> Network:
    """`width` and `seconds` are those of a tree that took no search."""
    site = site_of(options)
    held = (site.memory_limit(site.with_backend(options, 0)) // (3 * options.itemsize)).bit_length() - 1
    if options.search_time is None and width > held + _BEYOND_SEARCH:
        raise _too_wide(width, seconds, options)
    is_doubtful = options.search_time is None and width > held
    if is_doubtful or (options.search_time is None and seconds > LONG_SHOT):  # The user hears before a long search.
        network = _fitted(plan(replace(options, search_time=_SHORT_SEARCH)), options)
        warn_if_long(network.contraction.seconds(options), 1, "shot")
        return network if is_doubtful else _fitted(plan(options), options)
    network = _fitted(plan(options), options)
    warn_if_long(network.contraction.seconds(options), 1, "shot")
    return network


def _fitted(network: Network, options: Options) -> Network:
    try:
        network.contraction = network.settle(options)[0]
    except MemoryLimitError:
        raise _too_wide(network.contraction.cuts.width, network.contraction.seconds(options), options) from None
    return network


def _on_the_same_tree(network: Network, diagram: Diagram, parameters: tuple[str, ...]) -> Network:
    known = network.contraction.unsliced
    return Network(Contraction(diagram, known.cuts, known.evaluations), network.couplings, parameters, steady=True)


class _Chances(NamedTuple):
    """An error likelier than not is taken as certain, with a rarer one that undoes it."""

    merged: Floats  # of each distinct effect, at most 1/2
    slopes: Floats  # of those, by the probability of each error
    certain: Bits  # the observables, then the detectors


class PositiveSum:
    """Every entry is right to nearly all its digits, however small it is."""

    def __init__(self, model: ErrorModel, options: Options, evaluations: int) -> None:
        self._model, self._chance_table = model, AngleTable(model.chances, len(model.parameters))
        effects = error_model.in_time_order(model.effects, model.observables)
        number = {effect: i for i, effect in enumerate([*effects, 0])}
        self._merged_into, self._distinct = (
            np.array([number[effect] for effect in model.effects], np.int64),
            len(effects),
        )
        ranks = np.array(error_model.sweep_ranks(effects))
        seconds = np.exp2(np.minimum(ranks + 1.0, 900)).sum() * options.costs().term * 1e-9

        def plan(settings: Options) -> Network:
            self._solved = error_model.solved(effects, model.detectors, model.observables)
            bound = error_model.with_chances(self._solved.diagram, self._chances(None).merged[self._solved.in_diagram])
            couplings = error_model.couplings_of(effects, model.observables)
            network = Network.of_diagram(bound, couplings, (), settings, evaluations)
            cuts = centred(Skeleton.of(bound), network.contraction.cuts, settings.costs())
            network.contraction = Contraction(bound, cuts, evaluations)
            return network

        self.network = _planned(plan, int(ranks.max()), seconds, options)
        solved = self._solved
        self._constraints, self._origins, self._forced = (
            _parity_matrix(lists, model.detectors)
            for lists in (solved.constraints, solved.observables, list(solved.forced.values()))
        )
        self._opened = _parity_matrix(solved.opened, model.observables).toarray()
        self._ranges: dict[bytes, float] = {}

    @staticmethod
    def serves(model: ErrorModel, parameters: Floats | None = None) -> bool:
        try:
            chances = AngleTable(model.chances, len(model.parameters))(
                np, np.array(model.values) if parameters is None else parameters
            )
        except InputError:  # The logarithm of a fault's eigenvalue.
            return False
        return bool(((chances >= 0) & (chances <= 1)).all())

    @cached_property
    def _free_network(self) -> Network:
        return _on_the_same_tree(self.network, self._solved.diagram, ("",) * len(self._solved.in_diagram))

    def _chances(self, parameters: Floats | None) -> _Chances:
        model, into = self._model, self._merged_into
        own = self._chance_table(np, np.array(model.values, float) if parameters is None else parameters)
        is_likely, is_toss = own > 0.5, own == 0.5
        logarithms = np.log1p(-2 * np.where(is_toss, 0, np.minimum(own, 1 - own)))
        total, tosses = (np.bincount(into, part, self._distinct + 1) for part in (logarithms, is_toss))
        slopes = np.where(tosses[into] > is_toss, 0, np.exp(total[into] - logarithms)) * (1 - 2 * is_likely)
        effect, certain = model.baseline, np.zeros(model.observables + model.detectors, np.uint8)
        for error in np.flatnonzero(is_likely).tolist():
            effect ^= model.effects[error]
        certain[set_bits(effect)] = 1
        return _Chances(np.where(tosses > 0, 0.5, -np.expm1(total) / 2) + 0.0, slopes, certain)

    def _forced_weights(self, events: Bits, chances: _Chances) -> tuple[Bits, Floats]:
        happened, own = _parities(self._forced, events), chances.merged[list(self._solved.forced)]
        return happened, np.where(happened, own, 1 - own)

    def _safe(self, network: Network, angles: Floats, options: Options) -> Options | None:
        """With a precision in which no entry can underflow, if there is one."""
        if (key := angles.tobytes()) not in self._ranges:
            contraction, given = network.contraction, np.zeros((1, self._model.detectors), np.uint8)
            weights = contraction.leaves(np, given, np.append(angles, 0)[None]).leaves[0].real
            self._ranges = {b"": self._ranges[b""]} if b"" in self._ranges else {}
            self._ranges[key] = bits_of_range(contraction.compiled(options).program, _logarithm(weights))
        fitting = [name for name in (options.precision, "double") if self._ranges[key] <= _BITS_OF_RANGE[name]]
        return replace(options, precision=fitting[0]) if fitting else None

    def likelihoods(self, events: Bits, parameters: Floats | None, options: Options) -> Likelihoods:
        chances, count = self._chances(parameters), self._model.observables
        network, angles = self.network, np.zeros(0)
        if parameters is not None:
            network, angles = self._free_network, chances.merged[self._solved.in_diagram]
        events = events ^ chances.certain[count:]
        if safe := self._safe(network, angles, options):
            values, exponents = network.scaled(events, angles, safe)
            logarithms = _logarithm(values.real) + math.log(2) * exponents[:, None]
        else:
            logarithms = _on_logarithms(network.contraction, events, angles, options)
        logarithms += _logarithm(self._forced_weights(events, chances)[1]).sum(axis=1)[:, None]
        logarithms[_parities(self._constraints, events).any(axis=1)] = -np.inf
        steps = np.finfo(safe.setup().dtype if safe else float).eps * (4 * self._distinct + 16)
        own = (
            np.finfo(float).eps
            * np.where(np.isfinite(logarithms), abs(logarithms), 0)
            * (4 if safe else self._distinct)
        )
        origins = _parities(self._origins, events) ^ chances.certain[:count]
        return Likelihoods(logarithms, logarithms + np.log(steps + own), origins, self._opened)

    def gradient(
        self, events: Bits, seeds: Floats, counts: Any, logarithms: Floats, parameters: Floats, options: Options
    ) -> Floats:
        """Of the sum of `counts` times `logarithms`, which are those of the entries that `seeds` marks, together."""
        chances, solved = self._chances(parameters), self._solved
        events, by_merged = events ^ chances.certain[self._model.observables :], np.zeros(self._distinct + 1)
        happened, weights = self._forced_weights(events, chances)
        by_merged[list(solved.forced)] = counts @ ((2.0 * happened - 1) / weights)
        if solved.in_diagram:
            angles = chances.merged[solved.in_diagram]
            safe = self._safe(self._free_network, angles, options) or replace(options, precision="double")
            values, exponents = self._free_network.derivatives(events, angles, seeds + 0j, safe)
            found = _logarithm(values[:, 0].real) + math.log(2) * exponents + np.log(weights).sum(axis=1)
            if not np.allclose(found, logarithms, rtol=1e-6, atol=1e-3):
                raise InputError("these likelihoods span more than the range of a float, so they have no gradient here")
            by_merged[solved.in_diagram] = counts @ (values[:, 1:].real / values[:, :1].real)
        return self._chance_table.backwards(parameters, by_merged[self._merged_into] * chances.slopes)


def _on_logarithms(contraction: Contraction, events: Bits, angles: Floats, options: Options) -> Floats:
    compiled, parts = contraction.compiled(options), []
    step = max(1, (1 << 24) // contraction.peak_bytes(options))
    for start in range(0, len(events), step):
        rows = events[start : start + step]
        weights = contraction.leaves(np, rows, np.tile(np.append(angles, 0), (len(rows), 1))).leaves.real
        parts.append(run_on_logarithms(compiled.program, _logarithm(weights)))
    return (
        np.concatenate(parts)
        + math.log(compiled.factor.real)
        + math.log(2) * (compiled.exponent + contraction.diagram.exponent)
    )


class SignedSum:
    """For rotations, and for faults that are not independent flips. An entry that is below its rounding counts as 0.

    A wrong zero or a wrong non-zero matters more here than in a rate, so the rounding is sampled in two runs.
    """

    def __init__(self, circuit: Circuit, options: Options, evaluations: int) -> None:
        self._count, self._values = len(circuit.observables), np.ones(len(circuit.noise))
        outputs = relative_to_noiseless(circuit, [*circuit.observables, *circuit.detectors], options)
        diagram = to_mixed_diagram(circuit, outputs, {}, range(self._count), free_noise=True)

        def plan(settings: Options) -> Network:
            return Network.of_diagram(
                rounding.dithered(diagram), circuit.couplings(), circuit.noise, settings, evaluations
            )

        start = plan(replace(options, search_time=0.0)).contraction
        self.network = _planned(plan, start.cuts.width, start.seconds(options), options)
        self._second = _on_the_same_tree(self.network, rounding.dithered(diagram, seed=1), circuit.noise)

    def likelihoods(self, events: Bits, parameters: Floats | None, options: Options) -> Likelihoods:
        values = self._values if parameters is None else parameters
        (table, exponents), (other, others) = (n.scaled(events, values, options) for n in (self.network, self._second))
        other = other * np.exp2(np.clip(others - exponents, -900, 900))[:, None]
        diagram, dtype = self.network.contraction.unsliced.diagram, options.setup().dtype
        errors = np.maximum(*(rounding.roundings(each, diagram, dtype)[0] for each in (table, other)))[:, None]
        errors = errors + 4 * abs(table - other)
        shift = math.log(2) * exponents[:, None]
        return Likelihoods(
            _logarithm(np.where(table.real > errors, table.real, 0)) + shift, _logarithm(2 * errors) + shift,
            np.zeros((len(events), self._count), np.uint8), np.eye(self._count, dtype=np.uint8),
        )  # fmt: skip

    def gradient(
        self, events: Bits, seeds: Floats, counts: Any, logarithms: Floats, parameters: Floats, options: Options
    ) -> Floats:
        values = self.network.derivatives(events, parameters, seeds + 0j, options).values.real
        return counts @ (values[:, 1:] / values[:, :1])
