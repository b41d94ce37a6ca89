"""The likelihoods of detection events, exact decoding, and fitting a noise model."""

from collections.abc import Iterator
from typing import Any, Unpack

import numpy as np
from scipy.special import logsumexp

from gpurw import _machine
from gpurw._progress import warn_if_long
from gpurw.diagram.circuit import Circuit
from gpurw.diagram.error_model import ErrorModel
from gpurw.diagram.faults import most_multipliers
from gpurw.diagram.mixed import to_error_model
from gpurw.errors import InputError, MemoryLimitError
from gpurw.inputs.stim import shots
from gpurw.inputs.stim.error_models import load_detectors
from gpurw.inputs.stim.shots import Packed
from gpurw.planning.options import Options, PlanOptions, RunOptions, require_count
from gpurw.queries.figures import Figures
from gpurw.queries.likelihoods import Bits, Floats, Likelihoods, PositiveSum, SignedSum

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


class DetectorPlan(Figures):
    """A detector error model or a noisy circuit, planned for any events. Make one with `gpurw.plan_detectors`.

    Events have shape (shots, detectors), or with `bit_packed` are packed as Stim packs them. `parameters` takes the
    place of `values`.

    >>> import gpurw
    >>> plan = gpurw.plan_detectors("error(0.1) D0 L0\\nerror(0.2) D0 D1\\nerror(0.3) D1")
    >>> plan.probabilities([[0, 0], [1, 0]]).round(12).tolist()
    [[0.504, 0.006], [0.054, 0.056]]
    >>> plan.decode([[0, 0], [1, 0]]).tolist()
    [[0], [1]]
    """

    def __init__(self, source: ErrorModel | Circuit, options: Options, evaluations: int) -> None:
        """Internal."""
        self._circuit, self._evaluations = source if isinstance(source, Circuit) else None, evaluations
        self._model = to_error_model(source) if isinstance(source, Circuit) else source
        self._positive: PositiveSum | None = None
        self._signed: SignedSum | None = None
        if isinstance(source, Circuit):
            self._sizes, self._names = (len(source.detectors), len(source.observables)), source.noise
            self._values, self._most = np.ones(len(source.noise)), np.array(most_multipliers(source))
        else:
            self._sizes, self._names = (source.detectors, source.observables), source.parameters
            self._values, self._most = np.array(source.values, float), np.ones(len(source.values))
        if self._model and PositiveSum.serves(self._model):
            self._positive = PositiveSum(self._model, options, evaluations)
        super().__init__(self._sum(None, options).network, 0, options)

    @property
    def detectors(self) -> int:
        return self._sizes[0]

    @property
    def observables(self) -> int:
        return self._sizes[1]

    @property
    def parameters(self) -> tuple[str, ...]:
        """A model's errors, each named by its targets, in the order of `flattened()`. Or a circuit's noisy lines."""
        return self._names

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
                f"parameter {i} ({self._names[i]}) must be from 0 to {self._most[i]:.6g}; got {values[i]:g}"
            )
        return values

    def _rows(self, events: Any, bit_packed: bool) -> tuple[Packed, tuple[int, ...]]:
        rows = shots.from_array(events, self.detectors, "detectors", bit_packed=bit_packed)
        return rows.reshape(int(np.prod(rows.shape[:-1])), rows.shape[-1]), rows.shape[:-1]

    def _blocks(
        self, rows: Packed, parameters: Floats | None, options: Options, least: int = 0
    ) -> Iterator[tuple[slice, Bits, Likelihoods]]:
        chosen = self._sum(parameters, options)
        step = max(
            1, _NUMBERS_AT_ONCE // (self.detectors + self.observables + chosen.network.contraction.entries + least)
        )
        if len(rows) > step:
            warn_if_long(chosen.network.contraction.seconds(options), len(rows), "shot")
        for start in range(0, len(rows), step):
            events = shots.unpack(rows[start : start + step], self.detectors)
            yield slice(start, start + step), events, chosen.likelihoods(events, parameters, options)

    def _tables(self, events: Any, parameters: Any, bit_packed: bool, given: RunOptions) -> Floats:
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
        for block, _, found in self._blocks(
            distinct, self._checked(parameters), self._options.updated(given, RunOptions)
        ):
            patterns = (found.origins @ places)[:, None]
            for move in found.opened @ places:
                patterns = np.concatenate([patterns, patterns ^ move], axis=1)
            np.put_along_axis(tables[:, block], patterns[None], np.stack([found.logarithms, found.rounding]), axis=2)
        return tables[:, copies].reshape(2, *shape, 1 << self.observables)

    def probabilities(
        self, events: Any, *, parameters: Any = None, bit_packed: bool = False, return_rounding: bool = False,
        **options: Unpack[RunOptions],
    ) -> Any:  # fmt: skip
        """(shots, 2^observables): that of the events with each pattern of flips, the first observable most significant.

        With `return_rounding`, also the rounding error of each. A probability that is below its rounding is given as 0.
        """
        values, rounding = np.exp(self._tables(events, parameters, bit_packed, options))
        return (values, rounding) if return_rounding else values

    def log_probabilities(
        self, events: Any, *, parameters: Any = None, bit_packed: bool = False, **options: Unpack[RunOptions]
    ) -> Floats:
        """The natural logarithms of `probabilities`, right also where those underflow."""
        return self._tables(events, parameters, bit_packed, options)[0]

    def decode(
        self, events: Any, *, parameters: Any = None, bit_packed: bool = False, **options: Unpack[RunOptions]
    ) -> Bits:
        """(shots, observables): the likeliest flips, packed if the events are. Impossible events give no flips."""
        rows, shape = self._rows(events, bit_packed)
        flips = self._decoded(rows, self._checked(parameters), self._options.updated(options, RunOptions))[0]
        flips = flips.reshape(*shape, self.observables)
        return shots.pack(flips) if bit_packed else flips

    def _decoded(self, rows: Packed, parameters: Floats | None, options: Options) -> tuple[Bits, int]:
        """The flips, and how many of the shots are impossible."""
        distinct, copies, counts = _distinct(rows)
        flips, impossible = np.zeros((len(distinct), self.observables), np.uint8), 0
        for block, _, found in self._blocks(distinct, parameters, options):
            is_possible = found.logarithms.max(axis=1) > -np.inf
            flips[block] = _flips(found, found.logarithms.argmax(axis=1)) * is_possible[:, None]
            impossible += int(counts[block][~is_possible].sum())
        return flips[copies], impossible

    def value_and_gradient(
        self, events: Any, observables: Any = None, *, parameters: Any = None, bit_packed: bool = False,
        **options: Unpack[RunOptions],
    ) -> tuple[float, Floats]:  # fmt: skip
        """The log-likelihood of all the shots together, and its derivative by each parameter.

        With `observables` it is that of the events and those flips, and otherwise that of the events alone.
        """
        settings, values = (
            self._options.updated(options, RunOptions),
            self._checked(self._values if parameters is None else parameters),
        )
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

    def to_dict(self) -> dict[str, Any]:
        figures = {name: value for name, value in super().to_dict().items() if name != "qubits"}
        return {"detectors": self.detectors, "observables": self.observables, **figures}

    def __repr__(self) -> str:
        return f"{'detectors':16} {self.detectors:,}\n" + super().__repr__().partition("\n")[2]


def plan_detectors(source: Any, *, evaluations: int = EXPECTED_SHOTS, **options: Unpack[PlanOptions]) -> DetectorPlan:
    """Plan the likelihoods of a Stim circuit or a detector error model, as an object, its text or its path.

    A circuit is used as it is, and never through an approximate model. `evaluations` is how many shots you expect.
    """
    settings, evaluations = Options().updated(options), require_count("evaluations", evaluations, 1)
    return DetectorPlan(load_detectors(source), settings, evaluations)
