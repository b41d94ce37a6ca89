"""Exact logical error rates under postselection, as one contraction."""

import math
import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Unpack

import numpy as np

from gpurw.diagram.circuit import Circuit
from gpurw.diagram.mixed import to_mixed_diagram
from gpurw.errors import InputError, StorageError
from gpurw.inputs.load import load_circuit
from gpurw.planning.options import Options, PlanOptions, RunOptions, require_count
from gpurw.queries import rounding
from gpurw.queries.figures import Figures, FilePath
from gpurw.queries.records import checked_scales, most_noise_scale, relative_to_noiseless
from gpurw.running import results
from gpurw.running.network import NO_BITS, Network, require_room_for_a_result
from gpurw.running.scaled import Scaled
from gpurw.storage.plan_file import SavedPlan, parse_plan, read_plan_file, save_plan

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


class LogicalErrorPlan(Figures):
    """A noisy circuit, planned once for any strength of its noise. Make one with `gpurw.plan_logical_error`."""

    def __init__(self, network: Network, most_noise_scale: float, options: Options) -> None:
        """Internal."""
        super().__init__(network, 0, options)
        self._most_noise_scale = most_noise_scale

    def __call__(
        self, noise_scale: Any = 1.0, *, checkpoint: FilePath | None = None, **options: Unpack[RunOptions]
    ) -> LogicalError:
        """With every fault's probability multiplied by `noise_scale`, which may be an array."""
        settings = replace(self._options.updated(options, RunOptions), checkpoint=checkpoint)
        scales = checked_scales(noise_scale, self._most_noise_scale)
        if not scales.size:
            raise InputError("at least one noise scale is needed")
        found = self._rates(scales.ravel(), settings)
        return LogicalError(*(column.reshape(scales.shape)[()] for column in found))

    def _rates(self, scales: Any, options: Options) -> LogicalError:
        table, exponents = self._network.scaled(NO_BITS, scales[:, None] * np.ones(len(self.parameters)), options)
        whole, part = rounding.roundings(table, self._network.contraction.unsliced.diagram, options.setup().dtype)
        accepted, flipped = table.real.sum(axis=1), table.real[:, 1:].sum(axis=1)
        known = np.where(accepted > whole, accepted, np.nan)
        error = np.clip(flipped / known, 0, 1) + 0.0
        spread = (part + error * whole) / known * (table.shape[1] > 1)
        acceptance, own = results.amplitudes(np, Scaled(np.stack([accepted, whole], axis=1), exponents)).T
        return LogicalError(scales, np.clip(acceptance, 0, 1) + 0.0, error, spread, own)

    def budget(self, noise_scale: float = 1.0, **options: Unpack[RunOptions]) -> list[Share]:
        """Each noise instruction's share of the logical error, in the order of the file. The shares add up to 1.

        An error that takes three faults counts a third towards each. A share is negative where more of that noise
        rejects more of the errors than it makes.
        """
        settings, scale = (
            self._options.updated(options, RunOptions),
            checked_scales(noise_scale, self._most_noise_scale),
        )
        if scale.ndim:
            raise InputError("a budget is for one noise scale")
        return self._budget(self(scale, **options), settings)

    def _budget(self, rates: LogicalError, options: Options) -> list[Share]:
        if not rates.logical_error > rates.rounding or not rates.noise_scale:
            raise InputError("the noise or the logical error is zero, to within rounding, so it has no budget")
        # The error is a ratio, whose derivative is that of the flipped part less the error times that of the whole.
        seed = (np.arange(self._network.contraction.entries) > 0) - rates.logical_error
        multipliers = np.full(len(self.parameters), rates.noise_scale)
        slopes = results.amplitudes(np, self._network.derivatives(NO_BITS, multipliers, seed + 0j, options)).real[1:]
        slopes *= rates.noise_scale / rates.acceptance
        shares = slopes / slopes.sum() if slopes.sum() else slopes
        return [
            Share(*row) for row in zip(self.parameters, (shares + 0.0).tolist(), (slopes + 0.0).tolist(), strict=True)
        ]

    def to_dict(self) -> dict[str, Any]:
        return {name: value for name, value in super().to_dict().items() if name != "qubits"}

    def __repr__(self) -> str:
        return super().__repr__().partition("\n")[2].replace("parameters  ", "noisy lines ")

    def save(self, path: FilePath) -> None:
        """As `Plan.save`."""
        network, most = self._network, min(self._most_noise_scale, 1e300)
        save_plan(path, SavedPlan(network.contraction, network.couplings, self.parameters, 0, self._options, most))

    @staticmethod
    def load(path: FilePath, **options: Unpack[RunOptions]) -> "LogicalErrorPlan":
        """As `Plan.load`."""
        saved = parse_plan(read_plan_file(path), os.fspath(path))
        return restored_logical(saved, saved.options.updated(options, RunOptions))


def restored_logical(saved: SavedPlan, options: Options) -> LogicalErrorPlan:
    if saved.most_noise_scale is None:
        raise StorageError("this plan is of amplitudes: use 'gpurw amplitude', or Plan.load")
    return LogicalErrorPlan(
        Network(saved.contraction, saved.couplings, saved.parameters, steady=True), saved.most_noise_scale, options
    )


def _postselected(circuit: Circuit, postselect: Sequence[int] | None) -> list[int]:
    if postselect is None:
        return list(range(len(circuit.detectors)))
    if isinstance(postselect, str) or not hasattr(postselect, "__iter__"):
        raise InputError(f"postselect must be a sequence of detector numbers; got {postselect!r}")
    chosen = set()
    for detector in postselect:
        if isinstance(detector, bool | np.bool_):
            raise InputError("postselect takes the detectors' numbers, and not a mask; use numpy.flatnonzero(mask)")
        if require_count("a detector", detector, 0) >= len(circuit.detectors):
            raise InputError(f"there is no detector {detector}: the circuit has {len(circuit.detectors)}, from 0")
        chosen.add(int(detector))
    return sorted(chosen)


def plan_circuit(
    circuit: Circuit, postselect: Sequence[int] | None, most_scale: float | None, options: Options, evaluations: float
) -> LogicalErrorPlan:
    if not circuit.detectors and not circuit.observables:
        raise InputError("the circuit has no DETECTOR and no OBSERVABLE_INCLUDE, so it has no logical error")
    allowed = most_noise_scale(circuit)
    most = min(USUAL_MOST_SCALE, allowed) if most_scale is None else float(checked_scales(most_scale, allowed))
    detectors = [circuit.detectors[index] for index in _postselected(circuit, postselect)]
    outputs = relative_to_noiseless(circuit, [*detectors, *circuit.observables], options)
    diagram = to_mixed_diagram(
        circuit, outputs, dict.fromkeys(range(len(detectors)), 0), range(len(detectors), len(outputs)),
        noise_scale=most, free_noise=True,
    )  # fmt: skip
    network = Network.of_diagram(rounding.dithered(diagram), circuit.couplings(), circuit.noise, options, evaluations)
    return LogicalErrorPlan(network, most if circuit.noise else math.inf, options)


def plan_logical_error(
    circuit: Any, *, postselect: Sequence[int] | None = None, most_noise_scale: float | None = None,
    evaluations: int = 4, initial_state: Any = None, **options: Unpack[PlanOptions],
) -> LogicalErrorPlan:  # fmt: skip
    """Plan `logical_error` once. `most_noise_scale` is 10 unless given, or less if a probability would pass 1."""
    settings, evaluations = Options().updated(options), require_count("evaluations", evaluations, 1)
    made = plan_circuit(load_circuit(circuit, initial_state), postselect, most_noise_scale, settings, evaluations)
    made._network.fit(settings)
    return made


def logical_error(
    circuit: Any, *, noise_scale: Any = 1.0, postselect: Sequence[int] | None = None, initial_state: Any = None,
    checkpoint: FilePath | None = None, **options: Unpack[PlanOptions],
) -> LogicalError:  # fmt: skip
    """The probability that no detector fires, and that given this, some observable flips. The circuit is Stim's.

    `postselect` lists the detectors that must not fire, which are all unless it is given.

    >>> import gpurw
    >>> text = "X_ERROR(0.1) 0 1\\nM 0 1\\nDETECTOR rec[-1] rec[-2]\\nOBSERVABLE_INCLUDE(0) rec[-1]"
    >>> found = gpurw.logical_error(text)
    >>> round(float(found.acceptance), 12), round(float(found.logical_error * found.acceptance), 12)
    (0.82, 0.01)
    """
    source = load_circuit(circuit, initial_state)
    scales = checked_scales(noise_scale, most_noise_scale(source))
    settings = replace(Options().updated(options), checkpoint=checkpoint)
    require_room_for_a_result(len(source.observables), settings)
    made = plan_circuit(source, postselect, scales.max(initial=0), settings, max(1, scales.size))
    return made(scales, checkpoint=checkpoint)
