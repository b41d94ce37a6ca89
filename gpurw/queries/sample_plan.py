"""Shots, detection events and counts, from one plan."""

import copy
import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, Literal, NamedTuple, Self, TypeAlias, Unpack

import numpy as np
from numpy.typing import NDArray

from gpurw import _machine
from gpurw.backends.registry import CPU
from gpurw.backends.shot_engine import ShotEngine
from gpurw.diagram.circuit import Circuit, Parity
from gpurw.errors import InputError, MemoryLimitError
from gpurw.inputs.arguments.checks import MOST_SHOTS, require_choice, require_count
from gpurw.inputs.arguments.parameters import parameter_array
from gpurw.inputs.arguments.types import AerNoiseModel, CircuitLike, FilePath, InitialState, Parameters, Seed
from gpurw.inputs.load import load_circuit
from gpurw.inputs.stim.shots import unpack
from gpurw.planning.options import Options, PlanOptions, RunOptions
from gpurw.planning.plot import plot_route
from gpurw.planning.shots import KnownRoute, PlannedShots
from gpurw.planning.site import Site
from gpurw.queries.base import BasePlan
from gpurw.queries.records import checked_detectors, checked_scales, most_noise_scale, relative_to_noiseless
from gpurw.queries.sampling import key_of
from gpurw.running.cluster import site_of
from gpurw.running.engines import require_backend
from gpurw.running.shots import NO_OUTPUTS, CountFile, Tally, rounds_of_shots, shot_engine
from gpurw.storage.contractions import read_tree
from gpurw.storage.fields import integers, require
from gpurw.storage.plan_file import SavedPlan, checked
from gpurw.storage.sources import describe_source, read_parities, read_source

Postselect: TypeAlias = Sequence[int] | Literal["all"] | None
Bits = NDArray[Any]
EXPECTED_SHOTS = 1_000_000
_TRIAL_SHOTS, _LONGEST_TRIAL = 8, 2.0
"""Seconds for a shot. Past that, light cones are the quicker way to the detectors' noiseless values."""


class Count(NamedTuple):
    """An error is an accepted shot in which some observable flips."""

    shots: int
    accepted: int
    errors: int


def plan_samples(
    circuit: CircuitLike, *, postselect: Postselect = None, initial_state: InitialState = None,
    noise_model: AerNoiseModel | None = None, evaluations: int = EXPECTED_SHOTS, **options: Unpack[PlanOptions],
) -> "SamplePlan":  # fmt: skip
    """Plan exact shots once, for any number of them, any parameter values and any noise scale.

    Args:
        circuit, initial_state, noise_model: See `gpurw.expectation`.
        postselect: The numbers of the detectors that must not fire, or "all". Only such shots are then given.
        evaluations: How many shots you expect. The search lasts about as long as it can save on them.
        **options: How to search, and the plan's defaults for drawing.

    Returns:
        The plan.

    >>> import gpurw
    >>> gpurw.plan_samples("H 0\\nT 0\\nH 0\\nM 0").sample(5).shape
    (5, 1)
    """
    settings, evaluations = Options().updated(options), require_count("evaluations", evaluations, 1)
    source = load_circuit(circuit, initial_state, noise_model)
    quiet = _quiet(postselect, len(source.detectors))
    measures = source.measured or source.inverted or source.detectors or source.observables
    record = source.record() if measures else [Parity((qubit,)) for qubit in range(source.qubits)]
    outputs = [*record, *source.detectors, *source.observables]
    require_backend(settings)
    plan = PlannedShots(source, outputs, settings, site_of(settings), evaluations)
    if rows := _seemingly_ones(plan, range(len(record), len(outputs)), settings):
        settled = dict(zip(rows, relative_to_noiseless(source, [outputs[row] for row in rows], settings), strict=True))
        plan.invert([row for row in rows if settled[row] != outputs[row]])
        outputs = [settled.get(row, output) for row, output in enumerate(outputs)]
    made = SamplePlan(source, outputs, quiet, plan, settings)
    return made.fitted() if settings.memory else made


def _seemingly_ones(plan: PlannedShots, rows: range, options: Options) -> list[int]:
    """Those outputs that may be 1 for certain without faults. A few such shots rule out nearly all the others."""
    exact = Options(backend=CPU, memory=options.memory, threads=1)
    if rows and (engine := plan.engine(exact, Site(), _TRIAL_SHOTS)).workers and engine.seconds < _LONGEST_TRIAL:
        trial = engine.draw(plan.work(0, noise_scale=0), (rows, NO_OUTPUTS), 0, _TRIAL_SHOTS)
        return [rows[index] for index in np.flatnonzero(unpack(trial.packed[0], len(rows)).all(axis=0))]
    return list(rows)


def _quiet(postselect: Postselect, detectors: int) -> list[int]:
    if isinstance(postselect, str) and postselect == "all":
        return list(range(detectors))
    return [] if postselect is None else checked_detectors(postselect, detectors)


class SamplePlan(BasePlan):
    """A circuit, planned for exact shots. Make one with `gpurw.plan_samples`.

    A seed gives the same shots whatever the threads, workers or batches, and the first n of them whatever the number.
    Its figures are for one shot on one core.

    >>> import gpurw
    >>> plan = gpurw.plan_samples("X_ERROR(0.2) 0\\nM 0\\nDETECTOR rec[-1]")
    >>> plan.detectors, plan.observables
    (1, 0)
    """

    _KIND, _SIZES = "shots", ("qubits", "detectors", "observables")

    def __init__(
        self, circuit: Circuit, outputs: list[Parity], quiet: list[int], plan: PlannedShots, options: Options
    ) -> None:
        """Internal. The `outputs` are the record, then the detectors, then the observables."""
        super().__init__([], circuit.qubits, circuit.parameters, options)
        self._circuit, self._outputs, self._quiet, self._plan = circuit, outputs, quiet, plan
        self._observables = range(len(outputs) - len(circuit.observables), len(outputs))
        self._detectors = range(self._observables.start - len(circuit.detectors), self._observables.start)
        self._most_noise_scale = most_noise_scale(circuit)

    @property
    def record_bits(self) -> int:
        """How many bits `sample` gives for a shot."""
        return self._detectors.start

    @property
    def detectors(self) -> int:
        """How many the circuit has."""
        return len(self._detectors)

    @property
    def observables(self) -> int:
        """How many logical observables the circuit has."""
        return len(self._observables)

    @property
    def vertices(self) -> int:
        """The leaves: the rotations that are left once those that do nothing are dropped, and like ones are joined."""
        return len(self._plan.order)

    @property
    def width(self) -> int:
        """The largest rank on the route: the largest table has 2^width entries."""
        return self._plan.route.width

    @property
    def log2_multiplications(self) -> float:
        """Those of one shot."""
        return math.log2(max(1, self._plan.route.multiplications()))

    @property
    def log2_paper_flops(self) -> float:
        """For shots, the same as `log2_multiplications`."""
        return self.log2_multiplications

    @property
    def peak_bytes(self) -> int:
        """The memory that one thread needs."""
        return self._engine.worker_bytes

    @property
    def predicted_seconds(self) -> float:
        """For one shot on one core, by the cost model."""
        return self._engine.seconds

    @cached_property
    def _engine(self) -> ShotEngine:
        """That of the figures."""
        return CPU.shot_engine(self._plan.load(self._options, EXPECTED_SHOTS))

    def _refitted(self, options: Options) -> Self:
        fitted = copy.copy(self)
        fitted._engine = shot_engine(self._plan, options, EXPECTED_SHOTS)
        return fitted

    def _figure(self, path: FilePath | None) -> Any:
        return plot_route(self._plan.route, path)

    def sample(
        self, shots: int, *, seed: Seed = None, parameters: Parameters = None, noise_scale: float = 1.0,
        postselect: Postselect = None, bit_packed: bool = False, **options: Unpack[RunOptions],
    ) -> Bits:  # fmt: skip
        """Draw measurement records, or the values of all qubits if the circuit measures nothing.

        Args:
            shots: How many to draw, before any postselection.
            seed: That of the shots. Without one, each call draws anew.
            parameters: The values of the circuit's free angles, in order or by name.
            noise_scale: It multiplies the probability of every Pauli fault.
            postselect: The detectors that must not fire, or "all", in place of the plan's.
            bit_packed: Whether to give bytes, packed as Stim packs them.
            **options: How to draw, over the plan's defaults.

        Returns:
            A Boolean array with a row for each accepted shot.

        >>> import gpurw
        >>> gpurw.plan_samples("X 0\\nM 0 1").sample(2).tolist()
        [[True, False], [True, False]]
        """
        asked = {"seed": seed, "parameters": parameters, "noise_scale": noise_scale, "postselect": postselect}
        return self._collected("record", shots, bit_packed, {**asked, **options})[0]

    def detect(
        self, shots: int, *, seed: Seed = None, parameters: Parameters = None, noise_scale: float = 1.0,
        postselect: Postselect = None, bit_packed: bool = False, **options: Unpack[RunOptions],
    ) -> tuple[Bits, Bits]:  # fmt: skip
        """Draw detection events and flips of the observables. With one seed, they are those of `sample`'s records.

        Args:
            shots, seed, parameters, noise_scale, postselect, bit_packed, **options: See `sample`.

        Returns:
            Two Boolean arrays with a row for each accepted shot, as from Stim with `separate_observables`.

        >>> import gpurw
        >>> events, flips = gpurw.plan_samples("X_ERROR(1) 0\\nM 0\\nDETECTOR rec[-1]").detect(2)
        >>> events.tolist(), flips.shape
        ([[True], [True]], (2, 0))
        """
        asked = {"seed": seed, "parameters": parameters, "noise_scale": noise_scale, "postselect": postselect}
        events, flips = self._collected("detectors", shots, bit_packed, {**asked, **options})
        return events, flips

    def _ranges(self, of: str) -> tuple[range, range]:
        require_choice("of", of, ("record", "detectors"))
        return (range(self.record_bits), NO_OUTPUTS) if of == "record" else (self._detectors, self._observables)

    def _collected(self, of: Any, shots: int, bit_packed: bool, asked: dict[str, Any]) -> list[Bits]:
        counts, batches = list(map(len, self._ranges(of))), self.stream(shots, of=of, **asked)
        needed = shots * sum(2 * -(-count // 8) + count * (not bit_packed) for count in counts)
        if needed > 1 << 26 and needed > (free := _machine.free_memory()):
            raise MemoryLimitError(
                f"{shots:,} shots need {_machine.format_bytes(needed)} and this machine can spare "
                f"{_machine.format_bytes(free)}; use `stream` or `count`"
            )
        empty = [np.zeros((0, -(-count // 8)), np.uint8) for count in counts]
        packed = [np.concatenate(parts) for parts in zip(empty, *batches, strict=True)]
        return packed if bit_packed else [unpack(*each).view(bool) for each in zip(packed, counts, strict=True)]

    def stream(
        self, shots: int, *, of: Literal["record", "detectors"] = "detectors", seed: Seed = None,
        parameters: Parameters = None, noise_scale: float = 1.0, postselect: Postselect = None,
        **options: Unpack[RunOptions],
    ) -> Iterator[tuple[Bits, Bits]]:  # fmt: skip
        """Draw shots in batches, in constant memory.

        Args:
            of: Whether a batch is what `sample` gives, or what `detect` does.
            shots, seed, parameters, noise_scale, postselect, **options: See `sample`.

        Returns:
            Pairs of packed arrays: the events and the flips, or the records and an array with no columns.

        >>> import gpurw
        >>> sum(len(records) for records, _ in gpurw.plan_samples("H 0\\nM 0").stream(100_000, of="record"))
        100000
        """
        wanted, settings = range(require_count("shots", shots, 0, MOST_SHOTS)), self._for_call(options, None)
        work = self._plan.work(key_of(seed), *self._question(parameters, noise_scale, postselect))
        ranges = self._ranges(of)
        rounds = rounds_of_shots(shot_engine(self._plan, settings, len(wanted)), work, ranges, wanted, settings)
        return (piece.packed for each in rounds for piece in each.pieces)

    def count(
        self, shots: int, *, seed: Seed = None, parameters: Parameters = None, noise_scale: float = 1.0,
        postselect: Postselect = None, checkpoint: FilePath | None = None, **options: Unpack[RunOptions],
    ) -> Count:  # fmt: skip
        """Count the shots that are accepted, and those of them in which some observable flips. No shot is kept.

        Args:
            checkpoint: A file in which the count so far is recorded. The same call resumes, or one for more shots.
            shots, seed, parameters, noise_scale, postselect, **options: See `sample`.

        Returns:
            A named tuple: `shots`, `accepted` and `errors`.

        >>> import gpurw
        >>> gpurw.plan_samples("X_ERROR(1) 0\\nM 0\\nOBSERVABLE_INCLUDE(0) rec[-1]").count(1000)
        Count(shots=1000, accepted=1000, errors=1000)
        """
        shots, settings = require_count("shots", shots, 0, MOST_SHOTS), self._for_call(options, None)
        question, tally, file = self._question(parameters, noise_scale, postselect), Tally(key_of(seed)), None
        if checkpoint is not None:
            own_key = None if seed is None else tally.key
            file = CountFile(checkpoint, [describe_source(self._circuit), self._outputs, question, own_key])
            file.write(tally := file.read(shots) or tally)
        work = self._plan.work(tally.key, *question, self._observables)
        engine = shot_engine(self._plan, settings, shots - tally.shots)
        for stop, pieces in rounds_of_shots(engine, work, (NO_OUTPUTS,) * 2, range(tally.shots, shots), settings):
            accepted, errors = sum(piece.accepted for piece in pieces), sum(piece.errors for piece in pieces)
            tally = Tally(tally.key, stop, tally.accepted + accepted, tally.errors + errors)
            if file:
                file.write(tally)
        return Count(*tally[1:])

    def _question(
        self, parameters: Any, noise_scale: Any, postselect: Postselect
    ) -> tuple[list[float], float, list[int]]:
        """The checked values of the parameters and the noise scale, and the outputs that must be 0."""
        values, scale = (
            parameter_array(np, self.parameters, parameters),
            checked_scales(noise_scale, self._most_noise_scale),
        )
        if values.ndim != 1 or scale.ndim:
            raise InputError("shots take one set of parameter values and one noise scale")
        quiet = self._quiet if postselect is None else _quiet(postselect, self.detectors)
        return values.tolist(), float(scale), [self._detectors[detector] for detector in quiet]

    def _described(self) -> dict[str, Any]:
        own = {"outputs": self._outputs, "postselect": self._quiet, "order": self._plan.order}
        own["tree"] = [] if self._plan.tree is None else self._plan.tree.tolist()
        return {"source": describe_source(self._circuit), **own}

    @classmethod
    def _restored(cls, saved: SavedPlan, options: Options) -> Self:
        with checked(saved.name):
            circuit: Any = read_source(saved.body["source"])
            outputs = list(read_parities(saved.body["outputs"], circuit.wires))
            require(len(outputs) >= len(circuit.detectors) + len(circuit.observables), "outputs")
            quiet = integers(saved.body["postselect"], 0, len(circuit.detectors), "detectors").ravel().tolist()
            order = integers(saved.body["order"], 0, len(circuit.gates), "order").ravel().tolist()
            tree = read_tree(saved.body["tree"], len(order)) if saved.body["tree"] else None
        plan = PlannedShots(circuit, outputs, options, Site(), EXPECTED_SHOTS, known=KnownRoute(order, tree))
        return cls(circuit, outputs, quiet, plan, options)
