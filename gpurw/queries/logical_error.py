"""Exact logical error rates under postselection, as one contraction."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self, Unpack

import numpy as np
from numpy.typing import ArrayLike

from gpurw.backends.scaled import Scaled
from gpurw.diagram.circuit import Circuit
from gpurw.diagram.mixed import to_mixed_diagram
from gpurw.errors import InputError
from gpurw.inputs.arguments.checks import require_count
from gpurw.inputs.arguments.types import CircuitLike, FilePath, InitialState
from gpurw.inputs.load import load_circuit
from gpurw.planning.contraction import Contraction, Problem
from gpurw.planning.options import Options, PlanOptions, RunOptions
from gpurw.queries import rounding
from gpurw.queries.base import BasePlan, Part
from gpurw.queries.building import mixed_problem
from gpurw.queries.records import checked_detectors, checked_scales, most_noise_scale, relative_to_noiseless
from gpurw.running import results
from gpurw.running.checkpoint import with_checkpoint
from gpurw.running.engines import engine_for, find, require_room_for_a_result
from gpurw.running.evaluate import Rows, derivatives, run
from gpurw.storage.fields import require
from gpurw.storage.plan_file import SavedPlan, checked, describe_single, read_single

USUAL_MOST_SCALE = 10.0


class LogicalError(NamedTuple):
    """Each field has the shape of the noise scales. Where no shot is accepted, to within rounding, the error is NaN."""

    noise_scale: Any
    acceptance: Any
    logical_error: Any
    rounding: Any  # of `logical_error`
    acceptance_rounding: Any


class Share(NamedTuple):
    """`slope` is the derivative of the logical error by the logarithm of one instruction's probabilities."""

    instruction: str
    share: float
    slope: float


class LogicalErrorPlan(BasePlan):
    """A noisy circuit, planned once for any strength of its noise. Make one with `gpurw.plan_logical_error`.

    >>> import gpurw
    >>> len(gpurw.plan_logical_error("X_ERROR(0.1) 0\\nM 0\\nOBSERVABLE_INCLUDE(0) rec[-1]").parameters)
    1
    """

    _KIND, _SIZES, _PARAMETERS_ARE = "a logical error rate", (), "noisy lines"

    def __init__(self, contraction: Contraction, most_noise_scale: float, options: Options) -> None:
        """Internal."""
        super().__init__([Part(contraction)], 0, contraction.problem.parameters, options)
        self._most_noise_scale = most_noise_scale if self.parameters else math.inf
        self._last: dict[tuple[bytes, str], LogicalError] = {}
        """The last call's rates, by its scales and precision. A budget starts from them."""

    def __call__(
        self, noise_scale: ArrayLike = 1.0, *, checkpoint: FilePath | None = None, **options: Unpack[RunOptions]
    ) -> LogicalError:
        """Compute the acceptance and the logical error.

        Args:
            noise_scale: A number or an array, which multiplies every fault's probability.
            checkpoint: A file in which finished work is recorded. The same call resumes from it.
            **options: How to contract, over the plan's defaults.

        Returns:
            A named tuple: `noise_scale`, `acceptance`, `logical_error`, its `rounding`, and `acceptance_rounding`.

        >>> import gpurw
        >>> plan = gpurw.plan_logical_error("X_ERROR(0.1) 0\\nM 0\\nOBSERVABLE_INCLUDE(0) rec[-1]")
        >>> plan([1, 2]).logical_error.round(12).tolist()
        [0.1, 0.2]
        """
        settings, scales = self._for_call(options, checkpoint), checked_scales(noise_scale, self._most_noise_scale)
        if not scales.size:
            raise InputError("at least one noise scale is needed")
        found = self._rates(scales.ravel(), settings)
        self._last = {(scales.tobytes(), settings.precision): found}
        return LogicalError(*(column.reshape(scales.shape).copy()[()] for column in found))

    def _rates(self, scales: Any, options: Options) -> LogicalError:
        engine = engine_for(self._parts[0].contraction, len(scales), options)
        table, exponents = run(engine, Rows(parameters=scales[:, None] * np.ones(len(self.parameters))))
        whole, part = rounding.roundings(table, engine.contraction.unsliced.diagram, options.setup().dtype)
        accepted, flipped = table.real.sum(axis=1), table.real[:, 1:].sum(axis=1)
        known = np.where(accepted > whole, accepted, np.nan)
        error = np.clip(flipped / known, 0, 1) + 0.0
        spread = (part + error * whole) / known * (table.shape[1] > 1)
        acceptance, own = results.amplitudes(np, Scaled(np.stack([accepted, whole], axis=1), exponents)).T
        return LogicalError(scales, np.clip(acceptance, 0, 1) + 0.0, error, spread, own)

    def budget(
        self, noise_scale: float = 1.0, *, checkpoint: FilePath | None = None, **options: Unpack[RunOptions]
    ) -> list[Share]:
        """Find each noise instruction's share of the logical error.

        An error that takes three faults counts a third towards each. A share is negative where more of that noise
        rejects more of the errors than it makes.

        Args:
            noise_scale: One number, which multiplies every fault's probability.
            checkpoint, **options: See `__call__`.

        Returns:
            In the order of the file, named tuples of `instruction`, `share` and `slope`. The shares add up to 1.

        >>> import gpurw
        >>> plan = gpurw.plan_logical_error("X_ERROR(0.1) 0\\nM(0.1) 0\\nOBSERVABLE_INCLUDE(0) rec[-1]")
        >>> [round(each.share, 12) for each in plan.budget()]
        [0.5, 0.5]
        """
        settings, scale = self._for_call(options, checkpoint), checked_scales(noise_scale, self._most_noise_scale)
        if scale.ndim:
            raise InputError("a budget is for one noise scale")
        known = None if checkpoint else self._last.get((scale.tobytes(), settings.precision))
        rates = LogicalError(*(column[0] for column in known or self._rates(scale[None], settings)))
        if not rates.logical_error > rates.rounding or not rates.noise_scale:
            raise InputError("the noise or the logical error is zero, to within rounding, so it has no budget")
        # The error is a ratio, whose derivative is that of the flipped part less the error times that of the whole.
        contraction = self._parts[0].contraction
        seed = (np.arange(contraction.entries) > 0) - rates.logical_error + 0j
        multipliers = Rows(parameters=np.full(len(self.parameters), rates.noise_scale))
        slopes = results.amplitudes(np, derivatives(contraction, multipliers, seed, settings)).real[1:]
        slopes *= rates.noise_scale / rates.acceptance
        shares = slopes / slopes.sum() if slopes.sum() else slopes
        return [
            Share(*row) for row in zip(self.parameters, (shares + 0.0).tolist(), (slopes + 0.0).tolist(), strict=True)
        ]

    def _described(self) -> dict[str, Any]:
        contraction, most = self._parts[0].contraction, min(self._most_noise_scale, 1e300)
        return {**describe_single(contraction, 0), "most_noise_scale": most, "observables": contraction.diagram.open}

    @classmethod
    def _restored(cls, saved: SavedPlan, options: Options) -> Self:
        with checked(saved.name):
            body = saved.body
            require(body["most_noise_scale"] >= 0 and body["qubits"] == 0, "noise scale")
            return cls(read_single(body, 0, body["observables"]), body["most_noise_scale"], options)


def _problem(
    circuit: Circuit, postselect: Sequence[int] | None, most_scale: float, options: Options, evaluations: float
) -> Problem:
    """The probability of each pattern of the observables with no detector firing, by each noisy line's multiplier."""
    if not circuit.detectors and not circuit.observables:
        raise InputError("the circuit has no DETECTOR and no OBSERVABLE_INCLUDE, so it has no logical error")
    require_room_for_a_result(len(circuit.observables), options)
    count = len(circuit.detectors)
    detectors = [
        circuit.detectors[i] for i in (range(count) if postselect is None else checked_detectors(postselect, count))
    ]
    outputs = relative_to_noiseless(circuit, [*detectors, *circuit.observables], options)
    diagram = to_mixed_diagram(
        circuit, outputs, dict.fromkeys(range(len(detectors)), 0), range(len(detectors), len(outputs)),
        noise_scale=most_scale, free_noise=True,
    )  # fmt: skip
    return mixed_problem(rounding.dithered(diagram), circuit.couplings(), circuit.noise, options, evaluations)


def _largest_scale(scales: ArrayLike | None, circuit: Circuit) -> float:
    allowed = most_noise_scale(circuit)
    return min(USUAL_MOST_SCALE, allowed) if scales is None else float(checked_scales(scales, allowed).max(initial=0))


def plan_logical_error(
    circuit: CircuitLike, *, postselect: Sequence[int] | None = None, most_noise_scale: ArrayLike | None = None,
    evaluations: int = 4, initial_state: InitialState = None, checkpoint: FilePath | None = None,
    **options: Unpack[PlanOptions],
) -> LogicalErrorPlan:  # fmt: skip
    """Plan a logical error rate once, for any strength of the noise.

    Args:
        circuit, postselect, initial_state: See `gpurw.logical_error`.
        most_noise_scale: The largest scale that will be asked for, or all of them. It is 10 unless given, or less if
            a probability would pass 1.
        evaluations: How many scales you expect to ask for. The search lasts about as long as it can save on them.
        checkpoint: One that a call will resume. Its tree is taken, and no search is made.
        **options: How to search, and the plan's defaults for contracting.

    Returns:
        The plan, which is called with the noise scales.

    >>> import gpurw
    >>> round(float(gpurw.plan_logical_error("X_ERROR(0.1) 0\\nM 0\\nDETECTOR rec[-1]")(3).acceptance), 12)
    0.7
    """
    settings = with_checkpoint(Options().updated(options), checkpoint)
    source, evaluations = load_circuit(circuit, initial_state), require_count("evaluations", evaluations, 1)
    most = _largest_scale(most_noise_scale, source)
    contraction = find(_problem(source, postselect, most, settings, evaluations), settings)
    return LogicalErrorPlan(contraction, most, settings)._fit(settings)


def logical_error(
    circuit: CircuitLike, *, noise_scale: ArrayLike = 1.0, postselect: Sequence[int] | None = None,
    initial_state: InitialState = None, checkpoint: FilePath | None = None, **options: Unpack[PlanOptions],
) -> LogicalError:  # fmt: skip
    """Compute the probability that no detector fires, and that given this, some observable flips.

    Args:
        circuit: Stim's, as an object, its text or its path.
        noise_scale: A number or an array, which multiplies every fault's probability.
        postselect: The numbers of the detectors that must not fire, which are all unless it is given.
        initial_state: One of `0 1 + - r l T m` for all qubits or for each. It is all zeros unless given.
        checkpoint: A file in which finished work is recorded. The same call resumes from it.
        **options: How to search and to contract.

    Returns:
        A named tuple: `noise_scale`, `acceptance`, `logical_error`, its `rounding`, and `acceptance_rounding`.

    >>> import gpurw
    >>> text = "X_ERROR(0.1) 0 1\\nM 0 1\\nDETECTOR rec[-1] rec[-2]\\nOBSERVABLE_INCLUDE(0) rec[-1]"
    >>> found = gpurw.logical_error(text)
    >>> round(float(found.acceptance), 12), round(float(found.logical_error * found.acceptance), 12)
    (0.82, 0.01)
    """
    source, settings = load_circuit(circuit, initial_state), with_checkpoint(Options().updated(options), checkpoint)
    scales = checked_scales(noise_scale, most_noise_scale(source))
    most = _largest_scale(scales, source)
    contraction = find(_problem(source, postselect, most, settings, max(1, scales.size)), settings)
    return LogicalErrorPlan(contraction, most, settings)(scales, checkpoint=checkpoint)
