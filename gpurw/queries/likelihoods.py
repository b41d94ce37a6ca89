"""The two ways to the likelihoods of detection events: a positive sum, and any circuit's mixed diagram.

Both take distinct rows of events, unpacked, and work in natural logarithms.
"""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from gpurw._machine import format_bytes
from gpurw._progress import LONG_SHOT, warn_if_long
from gpurw.backends.cpu.logarithms import bits_of_range, run_on_logarithms
from gpurw.diagram import error_model
from gpurw.diagram.circuit import Circuit
from gpurw.diagram.error_model import ErrorModel
from gpurw.diagram.mixed import to_mixed_diagram
from gpurw.errors import InputError, MemoryLimitError
from gpurw.gf2.linear import set_bits
from gpurw.planning.angle_table import AngleTable
from gpurw.planning.contraction import Contraction, Problem
from gpurw.planning.fitting import Fit
from gpurw.planning.options import Options
from gpurw.queries import rounding
from gpurw.queries.building import mixed_problem
from gpurw.queries.records import relative_to_noiseless
from gpurw.running.cluster import site_of
from gpurw.running.engines import engine_for, find
from gpurw.running.evaluate import Rows, derivatives, run

Bits = NDArray[np.uint8]
Floats = NDArray[np.float64]

_log = logging.getLogger(__name__)
_BITS_OF_RANGE = {"single": 64, "double": 830}
"""A type's exponents, less its digits, and less the slack that the kernels leave two operands before they rescale."""
_BEYOND_SEARCH, _SHORT_SEARCH = 10, 2.0
"""A start this much wider than memory holds is refused. One that is less far off gets so many seconds."""
_SURELY_IN_REACH = 24
"""A shot of this width takes about a second, so a memory cap below it is met by slicing, and is no reason to refuse."""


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


def _require_in_reach(width: int, seconds: float, options: Options) -> Options:
    """Refuse a model by the `width` and `seconds` of a tree that took no search, or give the options for its search."""
    site = site_of(options)
    held = (site.memory_limit(site.with_backend(options, 0)) // (3 * options.itemsize)).bit_length() - 1
    if options.search_time is not None or options.stored or width <= (held := max(held, _SURELY_IN_REACH)):
        return options
    if width > held + _BEYOND_SEARCH:
        raise _too_wide(width, seconds, options)
    return replace(options, search_time=_SHORT_SEARCH)


def _planned(problem: Problem, start_seconds: float, options: Options) -> Contraction:
    """If a shot takes long, the user hears of it before a long search."""

    def fitted(options: Options) -> Contraction:
        contraction = find(problem, options)
        try:
            return engine_for(contraction, 1, options).contraction
        except MemoryLimitError:
            raise _too_wide(contraction.cuts.width, contraction.seconds(options), options) from None

    is_long = options.search_time is None and start_seconds > LONG_SHOT
    first = fitted(replace(options, search_time=_SHORT_SEARCH) if is_long else options)
    warn_if_long(first.seconds(options), 1, "shot")
    return fitted(options) if is_long else first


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
        options = _require_in_reach(int(ranks.max()), seconds, options)
        self._solved = solved = error_model.solved(effects, model.detectors, model.observables)
        diagram = error_model.with_chances(solved.diagram, self._chances(None).merged[solved.in_diagram])
        problem = mixed_problem(diagram, error_model.couplings_of(effects, model.observables), (), options, evaluations)
        self.contraction = _planned(problem, seconds, options)
        self._constraints, self._origins, self._forced = (
            _parity_matrix(lists, model.detectors)
            for lists in (solved.constraints, solved.observables, list(solved.forced.values()))
        )
        self._opened = _parity_matrix(solved.opened, model.observables).toarray()
        self._ranges: dict[Contraction, tuple[bytes, float]] = {}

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
    def _free(self) -> Contraction:
        """The same tree, with the probability of each error as a parameter."""
        diagram = self._solved.diagram
        problem = replace(self.contraction.problem, diagram=diagram, parameters=("",) * len(diagram.angles))
        return self.contraction.solving(problem, partial(error_model.with_chances, chances=None))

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

    def _range(self, fit: Fit, angles: Floats) -> float:
        """In bits. It takes a run to find, so the last one of each contraction is kept."""
        contraction = fit.contraction
        if self._ranges.get(contraction, (None,))[0] != angles.tobytes():
            given = np.zeros((1, contraction.diagram.given), np.uint8)
            weights = contraction.programs.leaves(np, given, np.append(angles, 0)[None]).leaves[0].real
            bits = bits_of_range(fit.engine.forward().program, _logarithm(weights))
            self._ranges[contraction] = angles.tobytes(), bits
        return self._ranges[contraction][1]

    def _safe_engine(self, contraction: Contraction, rows: Rows, options: Options) -> tuple[Fit, bool]:
        """An engine, and whether no entry can underflow in it. It has double precision where single would not do."""
        for precision in dict.fromkeys((options.precision, "double")):
            fit = engine_for(contraction, rows.size, replace(options, precision=precision))
            if (bits := self._range(fit, rows.parameters)) <= _BITS_OF_RANGE[precision]:
                return fit, True
            _log.info("the tables span %.0f bits, which is too many for %s precision", bits, precision)
        return fit, False

    def likelihoods(self, events: Bits, parameters: Floats | None, options: Options) -> Likelihoods:
        chances, count = self._chances(parameters), self._model.observables
        events = events ^ chances.certain[count:]
        rows = Rows(events) if parameters is None else Rows(events, chances.merged[self._solved.in_diagram])
        engine, safe = self._safe_engine(self.contraction if parameters is None else self._free, rows, options)
        logarithms = _on_numbers(engine, rows) if safe else _on_logarithms(engine, rows)
        logarithms += _logarithm(self._forced_weights(events, chances)[1]).sum(axis=1)[:, None]
        logarithms[_parities(self._constraints, events).any(axis=1)] = -np.inf
        steps = np.finfo(engine.options.setup().dtype).eps * (4 * self._distinct + 15 + engine.contraction.slices)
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
            rows = Rows(events, chances.merged[solved.in_diagram])
            precision = (
                self._safe_engine(self._free, rows, options)[0].options.precision if options.itemsize < 16 else None
            )
            values, exponents = derivatives(self._free, rows, seeds + 0j, options.updated({"precision": precision}))
            found = _logarithm(values[:, 0].real) + math.log(2) * exponents + np.log(weights).sum(axis=1)
            if not np.allclose(found, logarithms, rtol=1e-6, atol=1e-3):
                raise InputError("these likelihoods span more than the range of a float, so they have no gradient here")
            by_merged[solved.in_diagram] = counts @ (values[:, 1:].real / values[:, :1].real)
        return self._chance_table.backwards(parameters, by_merged[self._merged_into] * chances.slopes)


def _on_numbers(engine: Fit, rows: Rows) -> Floats:
    """The logarithms of the rows' entries. A slice's are in range, but one slice may be lost beside another."""
    values, exponents = run(engine, rows)
    logarithms = _logarithm(values.real) + math.log(2) * exponents[:, None]
    if engine.contraction.slices > 1:
        lost = values.real.min(axis=1) < values.real.max(axis=1) * 2.0 ** -_BITS_OF_RANGE["double"]
        logarithms[lost] = _on_logarithms(engine, rows._replace(bits=rows.bits[lost]))
    return logarithms


def _on_logarithms(engine: Fit, rows: Rows) -> Floats:
    """The logarithms of the rows' entries, whatever their range. It runs in this process, and keeps no checkpoint."""
    contraction, compiled = engine.contraction, engine.engine.forward()
    total = np.full((len(rows.bits), contraction.entries), -np.inf)
    step = max(1, min(1 << 24, int(engine.engine.work.limit)) // contraction.engine(engine.options).peak_bytes())
    for start in range(0, len(total), step):
        events, own = rows.bits[start : start + step], total[start : start + step]
        angles = np.tile(np.append(rows.parameters, 0), (len(events), 1))
        for number in range(contraction.slices):
            slice_bits = np.tile(number >> np.arange(contraction.diagram.slices) & 1, (len(events), 1))
            weights = contraction.programs.leaves(np, np.hstack([events, slice_bits.astype(np.uint8)]), angles)
            np.logaddexp(own, run_on_logarithms(compiled.program, _logarithm(weights.leaves.real)), out=own)
    return total + math.log(compiled.factor.real) + math.log(2) * (compiled.exponent + contraction.diagram.exponent)


class SignedSum:
    """For rotations, and for faults that are not independent flips. An entry that is below its rounding counts as 0.

    A wrong zero or a wrong non-zero matters more here than in a rate, so the rounding is sampled in two runs.
    """

    def __init__(self, circuit: Circuit, options: Options, evaluations: int) -> None:
        self._count, self._values = len(circuit.observables), np.ones(len(circuit.noise))
        outputs = relative_to_noiseless(circuit, [*circuit.observables, *circuit.detectors], options)
        diagram = to_mixed_diagram(circuit, outputs, {}, range(self._count), free_noise=True)
        problem = mixed_problem(rounding.dithered(diagram), circuit.couplings(), circuit.noise, options, evaluations)
        start = find(problem, replace(options, search_time=0.0))
        seconds = start.seconds(options)
        self.contraction = _planned(problem, seconds, _require_in_reach(start.cuts.width, seconds, options))
        anew = partial(rounding.dithered, seed=1)
        self._second = self.contraction.solving(replace(problem, diagram=anew(problem.diagram)), anew)

    def likelihoods(self, events: Bits, parameters: Floats | None, options: Options) -> Likelihoods:
        rows = Rows(events, self._values if parameters is None else parameters)
        table, exponents = run(engine_for(self.contraction, len(events), options), rows)
        other, others = run(engine_for(self._second, len(events), options), rows)
        other = other * np.exp2(np.clip(others - exponents, -900, 900))[:, None]
        diagram, dtype = self.contraction.unsliced.diagram, options.setup().dtype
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
        values = derivatives(self.contraction, Rows(events, parameters), seeds + 0j, options).values.real
        return counts @ (values[:, 1:] / values[:, :1])
