"""gpurw as a sampler for sinter. It subclasses sinter's, so this module imports it."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import sinter

from gpurw.diagram.circuit import Circuit
from gpurw.errors import BackendError
from gpurw.inputs.load import load_circuit
from gpurw.inputs.stim.shots import Packed, unpack
from gpurw.integrations.stim_circuits import twirled, with_tsim_gates
from gpurw.planning.options import PlanOptions
from gpurw.queries.detectors import plan_detectors
from gpurw.queries.sample_plan import plan_samples

Decode = Callable[[Packed], Packed]


def matching(circuit: Any, _options: PlanOptions) -> Decode:
    try:
        import pymatching
    except ImportError:
        raise BackendError(
            "this sampler needs PyMatching, which is not installed; run: pip install pymatching"
        ) from None
    model = circuit.detector_error_model(decompose_errors=True, approximate_disjoint_errors=True)
    graph = pymatching.Matching.from_detector_error_model(model)
    return lambda events: graph.decode_batch(events, bit_packed_shots=True, bit_packed_predictions=True)


def most_likely(circuit: Any, options: PlanOptions) -> Decode:
    plan = plan_detectors(circuit, **options)
    return lambda events: plan.decode(events, bit_packed=True)


def _relative_to(twirl: Any, circuit: Circuit) -> Circuit:
    """A detector that the rotations leave uncertain fires where it differs from its value in the decoder's circuit."""
    detectors, observables = (
        tuple(parity._replace(inverted=parity.inverted != bool(sign)) for parity, sign in zip(own, signs, strict=True))
        for own, signs in zip(
            (circuit.detectors, circuit.observables), twirl.reference_detector_and_observable_signs(), strict=True
        )
    )
    return replace(circuit, detectors=detectors, observables=observables)


class _Compiled(sinter.CompiledSampler):
    def __init__(self, task: Any, decoder: Callable[[Any, PlanOptions], Decode], options: PlanOptions) -> None:
        twirl, mask = twirled(task.circuit), task.postselection_mask
        quiet = [] if mask is None else np.flatnonzero(unpack(mask, twirl.num_detectors)).tolist()
        circuit = _relative_to(twirl, load_circuit(with_tsim_gates(task.circuit)))
        self._plan, self._discarding = (
            plan_samples(circuit, postselect=quiet, **options),
            task.postselected_observables_mask,
        )
        self._decode = decoder(twirl, options) if len(quiet) < twirl.num_detectors else None

    def sample(self, suggested_shots: int) -> Any:
        began, kept, errors = time.monotonic(), 0, 0
        for events, flips in self._plan.stream(suggested_shots):
            wrong = flips ^ self._decode(events) if self._decode and flips.size else flips
            if self._discarding is not None:
                wrong = wrong[~(wrong & self._discarding).any(axis=1)]
            kept, errors = kept + len(wrong), errors + int(wrong.any(axis=1).sum())
        seconds = time.monotonic() - began
        return sinter.AnonTaskStats(suggested_shots, errors, discards=suggested_shots - kept, seconds=seconds)


class Sampler(sinter.Sampler):
    def __init__(self, decoder: Callable[[Any, PlanOptions], Decode], options: PlanOptions) -> None:
        self._decoder, self._options = decoder, options

    def compiled_sampler_for_task(self, task: Any) -> _Compiled:
        return _Compiled(task, self._decoder, self._options)
