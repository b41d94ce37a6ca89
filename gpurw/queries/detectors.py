"""The likelihoods of detection events, exact decoding, and fitting a noise model."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Self, Unpack

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import logsumexp

from gpurw import _machine
from gpurw._progress import warn_if_long
from gpurw.diagram.circuit import Circuit
from gpurw.diagram.error_model import ErrorModel
from gpurw.diagram.faults import most_multipliers
from gpurw.diagram.mixed import to_error_model
from gpurw.errors import InputError, MemoryLimitError
from gpurw.inputs.arguments.checks import require_count
from gpurw.inputs.arguments.types import CircuitLike, FilePath
from gpurw.inputs.detectors import load_detectors
from gpurw.inputs.stim import shots
from gpurw.inputs.stim.shots import Packed
from gpurw.planning.options import Options, PlanOptions, RunOptions
from gpurw.queries.base import BasePlan, Part
from gpurw.queries.likelihoods import Bits, Floats, Likelihoods, PositiveSum, SignedSum
from gpurw.running.checkpoint import with_checkpoint
from gpurw.storage.plan_file import SavedPlan, checked, describe_built, read_built

_log = logging.getLogger(__name__)
EXPECTED_SHOTS = 10_000
_NUMBERS_AT_ONCE = 1 << 23
"""Shots are taken in blocks of about this many events, entries or derivatives."""


def _distinct(rows: Packed) -> tuple[Packed, Any, Any]:
    """The distinct rows; for each row, which of them it is; and how often each comes. Most shots have few events."""
    length = max(8, rows.shape[1])
    keys = np.ascontiguousarray(np.pad(rows, ((0, 0), (0, length - rows.shape[1])))).view(
        "u8" if length == 8 else f"V{length}"
    )
    found, copies, counts = np.unique(keys[:, 0], return_inverse=True, return_counts=True)
    return found.view(np.uint8).reshape(-1, length)[:, : rows.shape[1]], copies, counts


def _flips(found: Likelihoods, entries: Any) -> Bits:
    """The observables of one entry of each row."""
    chosen = (entries[:, None] >> np.arange(len(found.opened)) & 1).astype(np.uint8)
    return found.origins ^ (chosen @ found.opened & 1)


class DetectorPlan(BasePlan):
    """A detector error model or a noisy circuit, planned for any events. Make one with `gpurw.plan_detectors`.

    Its `parameters` are a model's errors, each named by its targets, in the order of `flattened()`; or a circuit's
    noisy lines.

    >>> import gpurw
    >>> plan = gpurw.plan_detectors("error(0.1) D0 L0\\nerror(0.2) D0 D1\\nerror(0.3) D1")
    >>> plan.probabilities([[0, 0], [1, 0]]).round(12).tolist()
    [[0.504, 0.006], [0.054, 0.056]]
    >>> plan.decode([[0, 0], [1, 0]]).tolist()
    [[0], [1]]
    """

    _KIND, _SIZES = "likelihoods", ("detectors", "observables")

    def __init__(self, source: ErrorModel | Circuit, options: Options, evaluations: int) -> None:
        """Internal."""
        self._circuit, self._evaluations = source if isinstance(source, Circuit) else None, evaluations
        self._model = to_error_model(source) if isinstance(source, Circuit) else source
        self._positive: PositiveSum | None = None
        self._signed: SignedSum | None = None
        if isinstance(source, Circuit):
            self._sizes, names = (len(source.detectors), len(source.observables)), source.noise
            self._values, self._most = np.ones(len(source.noise)), np.array(most_multipliers(source))
        else:
            self._sizes, names = (source.detectors, source.observables), source.parameters
            self._values, self._most = np.array(source.values, float), np.ones(len(source.values))
        if self._model and PositiveSum.serves(self._model):
            _log.info("likelihoods by a positive sum over %d independent errors", len(self._model.effects))
            self._positive = PositiveSum(self._model, options, evaluations)
        else:
            _log.info("likelihoods by a signed sum, since the circuit has rotations or faults that are not independent")
        super().__init__([Part(self._sum(None, options).contraction, 1 if self._positive else 2)], 0, names, options)

    @property
    def detectors(self) -> int:
        """How many the model has."""
        return self._sizes[0]

    @property
    def observables(self) -> int:
        """How many logical observables the model has."""
        return self._sizes[1]

    @property
    def values(self) -> Floats:
        """Of the parameters: each error's probability, or for each noisy line a multiplier of 1."""
        return self._values.copy()

    def _sum(self, parameters: Floats | None, options: Options) -> PositiveSum | SignedSum:
        if (
            self._positive
            and self._model
            and (parameters is None or not self._circuit or PositiveSum.serves(self._model, parameters))
        ):
            return self._positive
        assert self._circuit is not None
        self._signed = self._signed or SignedSum(self._circuit, options, self._evaluations)
        return self._signed

    def _checked(self, parameters: Any) -> Floats | None:
        if parameters is None:
            return None
        try:
            values = np.array(parameters, float)
        except (TypeError, ValueError):
            values = np.array(np.nan)
        if values.shape != self._values.shape:
            raise InputError(f"parameters must be an array of {len(self._values)} numbers, in the order of `values`")
        if len(wrong := np.flatnonzero(~((values >= 0) & (values <= self._most) & np.isfinite(values)))):
            i = wrong[0]
            raise InputError(
                f"parameter {i} ({self.parameters[i]}) must be from 0 to {self._most[i]:.6g}; got {values[i]:g}"
            )
        return values

    def _rows(self, events: Any, bit_packed: bool) -> tuple[Packed, tuple[int, ...]]:
        rows = shots.from_array(events, self.detectors, "detectors", bit_packed=bit_packed)
        return rows.reshape(int(np.prod(rows.shape[:-1])), rows.shape[-1]), rows.shape[:-1]

    def _blocks(
        self, rows: Packed, parameters: Floats | None, options: Options, least: int = 0
    ) -> Iterator[tuple[slice, Bits, Likelihoods]]:
        chosen = self._sum(parameters, options)
        step = max(1, _NUMBERS_AT_ONCE // (self.detectors + self.observables + chosen.contraction.entries + least))
        if len(rows) > step:
            warn_if_long(chosen.contraction.seconds(options), len(rows), "shot")
        for start in range(0, len(rows), step):
            events = shots.unpack(rows[start : start + step], self.detectors)
            yield slice(start, start + step), events, chosen.likelihoods(events, parameters, options)

    def _tables(self, events: Any, parameters: Any, bit_packed: bool, options: Options) -> Floats:
        """The logarithms of the probabilities, and of their rounding."""
        rows, shape = self._rows(events, bit_packed)
        if self.observables > 40 or (
            (needed := 48 * len(rows) << self.observables) > 1 << 26 and needed > _machine.free_memory()
        ):
            raise MemoryLimitError(
                f"{len(rows):,} shots with 2^{self.observables} patterns of observables do not fit in memory; ask for "
                "fewer at a time, or use `decode`"
            )
        distinct, copies, _ = _distinct(rows)
        tables = np.full((2, len(distinct), 1 << self.observables), -np.inf)
        places = 1 << np.arange(self.observables)[::-1]
        for block, _, found in self._blocks(distinct, self._checked(parameters), options):
            patterns = (found.origins @ places)[:, None]
            for move in found.opened @ places:
                patterns = np.concatenate([patterns, patterns ^ move], axis=1)
            np.put_along_axis(tables[:, block], patterns[None], np.stack([found.logarithms, found.rounding]), axis=2)
        return tables[:, copies].reshape(2, *shape, 1 << self.observables)

    def probabilities(
        self, events: ArrayLike, *, parameters: ArrayLike | None = None, bit_packed: bool = False,
        return_rounding: bool = False, checkpoint: FilePath | None = None, **options: Unpack[RunOptions],
    ) -> Any:  # fmt: skip
        """Compute the probability of each shot's events together with each pattern of flips of the observables.

        Args:
            events: An array of 0 and 1 of shape (shots, detectors).
            parameters: What to use in place of `values`.
            bit_packed: Whether the events are packed, as Stim packs them.
            return_rounding: Whether to give the rounding error of each too. A probability below its own is given as 0.
            checkpoint: A file in which finished work is recorded. The same call resumes from it.
            **options: How to contract, over the plan's defaults.

        Returns:
            An array of shape (shots, 2^observables), the first observable most significant, or a pair of such arrays.

        >>> import gpurw
        >>> gpurw.plan_detectors("error(0.1) D0 L0").probabilities([[1]]).round(12).tolist()
        [[0.0, 0.1]]
        """
        values, rounding = np.exp(self._tables(events, parameters, bit_packed, self._for_call(options, checkpoint)))
        return (values, rounding) if return_rounding else values

    def log_probabilities(
        self, events: ArrayLike, *, parameters: ArrayLike | None = None, bit_packed: bool = False,
        checkpoint: FilePath | None = None, **options: Unpack[RunOptions],
    ) -> Floats:  # fmt: skip
        """Compute the natural logarithms of the shots' probabilities, which are right also where those underflow.

        Args:
            events, parameters, bit_packed, checkpoint, **options: See `probabilities`.

        Returns:
            An array of shape (shots, 2^observables).

        >>> import gpurw
        >>> gpurw.plan_detectors("error(1e-200) D0\\nerror(1e-200) D1").log_probabilities([[1, 1]]).round().tolist()
        [[-921.0]]
        """
        return self._tables(events, parameters, bit_packed, self._for_call(options, checkpoint))[0]

    def decode(
        self, events: ArrayLike, *, parameters: ArrayLike | None = None, bit_packed: bool = False,
        return_possible: bool = False, checkpoint: FilePath | None = None, **options: Unpack[RunOptions],
    ) -> Any:  # fmt: skip
        """Find the likeliest flips of the observables for each shot. Impossible events give no flips.

        Args:
            return_possible: Whether to say too, for each shot, if its events can happen at all.
            events, parameters, bit_packed, checkpoint, **options: See `probabilities`.

        Returns:
            An array of shape (shots, observables), packed if the events are, or a pair of that and a Boolean array.

        >>> import gpurw
        >>> gpurw.plan_detectors("error(0.1) D0 L0").decode([[0], [1]]).tolist()
        [[0], [1]]
        """
        (rows, shape), settings = self._rows(events, bit_packed), self._for_call(options, checkpoint)
        distinct, copies, _ = _distinct(rows)
        flips, is_possible = np.zeros((len(distinct), self.observables), np.uint8), np.zeros(len(distinct), bool)
        for block, _, found in self._blocks(distinct, self._checked(parameters), settings):
            is_possible[block] = found.logarithms.max(axis=1) > -np.inf
            flips[block] = _flips(found, found.logarithms.argmax(axis=1)) * is_possible[block, None]
        each = flips[copies].reshape(*shape, self.observables)
        each = shots.pack(each) if bit_packed else each
        return (each, is_possible[copies].reshape(shape)) if return_possible else each

    def value_and_gradient(
        self, events: ArrayLike, observables: ArrayLike | None = None, *, parameters: ArrayLike | None = None,
        bit_packed: bool = False, checkpoint: FilePath | None = None, **options: Unpack[RunOptions],
    ) -> tuple[float, Floats]:  # fmt: skip
        """Compute the log-likelihood of all the shots together, with its derivative by every parameter.

        Args:
            observables: The flips of each shot. Without them, the likelihood is that of the events alone.
            events, parameters, bit_packed, checkpoint, **options: See `probabilities`.

        Returns:
            The log-likelihood, and an array in the order of `parameters`.

        >>> import gpurw
        >>> gpurw.plan_detectors("error(0.1) D0").value_and_gradient([[1], [1]])[1].round(9).tolist()
        [20.0]
        """
        settings = self._for_call(options, checkpoint)
        values = self._checked(self._values if parameters is None else parameters)
        assert values is not None
        rows, shape = self._rows(events, bit_packed)
        length = rows.shape[1]
        if observables is not None:
            flips = shots.from_array(observables, self.observables, "observables", bit_packed=bit_packed)
            if flips.shape[:-1] != shape:
                raise InputError(
                    f"the events are of shots in shape {shape}, and the observables in shape {flips.shape[:-1]}"
                )
            rows = np.concatenate([rows, flips.reshape(len(rows), flips.shape[-1])], axis=1)
        distinct, copies, counts = _distinct(rows)
        total, gradient = 0.0, np.zeros(len(values))
        for block, own, found in self._blocks(distinct[:, :length], values, settings, 8 * len(values)):
            seeds: Any = np.ones(found.logarithms.shape)
            if observables is not None:
                wanted = shots.unpack(distinct[block, length:], self.observables)
                for entry in range(seeds.shape[1]):
                    seeds[:, entry] = (_flips(found, np.array([entry])) == wanted).all(axis=1)
            logarithms = logsumexp(np.where(seeds > 0, found.logarithms, -np.inf), axis=1)
            if np.isneginf(logarithms).any():
                shot = np.argmax(copies == block.start + logarithms.argmin())
                raise InputError(
                    f"shot {shot} has probability 0, to within rounding, so the log-likelihood has no gradient"
                )
            total += counts[block] @ logarithms
            gradient += self._sum(values, settings).gradient(own, seeds, counts[block], logarithms, values, settings)
        return float(total), gradient

    def _described(self) -> dict[str, Any]:
        return describe_built(self._circuit or self._model, [self._parts[0].contraction], self._evaluations)

    @classmethod
    def _restored(cls, saved: SavedPlan, options: Options) -> Self:
        with checked(saved.name):
            source, stored, evaluations = read_built(saved.body)
        return cls(source, replace(options, stored=stored), evaluations)


def plan_detectors(
    source: CircuitLike, *, evaluations: int = EXPECTED_SHOTS, checkpoint: FilePath | None = None,
    **options: Unpack[PlanOptions],
) -> DetectorPlan:  # fmt: skip
    """Plan the likelihoods of detection events, for exact decoding and for fitting a noise model.

    Args:
        source: A Stim circuit or a detector error model, as an object, its text or its path. A circuit is used as it
            is, and never through an approximate model.
        evaluations: How many shots you expect. The search lasts about as long as it can save on them.
        checkpoint: One that a call will resume. Its tree is taken, and no search is made.
        **options: How to search, and the plan's defaults for contracting.

    Returns:
        The plan.

    >>> import gpurw
    >>> gpurw.plan_detectors("error(0.1) D0 D1 L0").detectors
    2
    """
    settings = with_checkpoint(Options().updated(options), checkpoint)
    return DetectorPlan(load_detectors(source), settings, require_count("evaluations", evaluations, 1))
