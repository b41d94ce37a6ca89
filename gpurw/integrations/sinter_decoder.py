"""What sinter is given. Of a decoder it asks only for these methods, and so need not be imported."""

from pathlib import Path
from typing import Any, Unpack

import numpy as np

from gpurw.errors import BackendError, InputError
from gpurw.planning.options import Options, PlanOptions
from gpurw.queries.detectors import DetectorPlan, plan_detectors


class _Compiled:
    def __init__(self, plan: DetectorPlan) -> None:
        self._plan = plan

    def decode_shots_bit_packed(self, *, bit_packed_detection_event_data: Any) -> Any:
        return self._plan.decode(bit_packed_detection_event_data, bit_packed=True)


class _Decoder:
    def __init__(self, options: PlanOptions) -> None:
        self._options = options

    def compile_decoder_for_dem(self, *, dem: Any) -> _Compiled:
        return _Compiled(plan_detectors(dem, **self._options))

    def decode_via_files(
        self, *, num_shots: int, num_dets: int, num_obs: int, dem_path: Path, dets_b8_in_path: Path,
        obs_predictions_b8_out_path: Path, tmp_dir: Path,
    ) -> None:  # fmt: skip
        """The events may come from a pipe, so only as many bytes are read as the shots take."""
        plan = plan_detectors(Path(dem_path), evaluations=max(1, num_shots), **self._options)
        if (plan.detectors, plan.observables) != (num_dets, num_obs):
            raise InputError(
                f"the model has {plan.detectors} detectors and {plan.observables} observables, and the shots have "
                f"{num_dets} and {num_obs}"
            )
        length = -(-num_dets // 8)
        with open(dets_b8_in_path, "rb") as file:
            data = file.read(num_shots * length)
        if len(data) < num_shots * length:
            raise InputError(f"{dets_b8_in_path} is cut off: it holds fewer than {num_shots:,} shots")
        events = np.frombuffer(data, np.uint8).reshape(num_shots, length)
        Path(obs_predictions_b8_out_path).write_bytes(plan.decode(events, bit_packed=True).tobytes())


def sinter_decoders(**options: Unpack[PlanOptions]) -> dict[str, Any]:
    """Give exact decoding to sinter.

    Args:
        **options: How to search and to contract. It takes one thread unless told otherwise, since sinter runs many.

    Returns:
        A mapping for sinter's `custom_decoders`.

    >>> import gpurw
    >>> list(gpurw.sinter_decoders())
    ['gpurw']
    """
    Options().updated(options)
    options.setdefault("threads", 1)
    return {"gpurw": _Decoder(options)}


def sinter_samplers(**options: Unpack[PlanOptions]) -> dict[str, Any]:
    """Give exact shots of circuits with rotations to sinter. The rotations are read from Tsim's tags.

    Args:
        **options: How to search and to draw. It takes one thread unless told otherwise, since sinter runs many.

    Returns:
        A mapping for sinter's `custom_decoders`. Each sampler decodes by the model of the circuit's Pauli twirl.

    >>> import gpurw
    >>> list(gpurw.sinter_samplers())
    ['gpurw-pymatching', 'gpurw-exact']
    """
    Options().updated(options)
    options.setdefault("threads", 1)
    try:
        from gpurw.integrations.sinter_sampler import Sampler, matching, most_likely
    except ImportError:
        raise BackendError("these samplers need sinter, which is not installed; run: pip install sinter") from None
    return {"gpurw-pymatching": Sampler(matching, options), "gpurw-exact": Sampler(most_likely, options)}
