"""gpurw as a decoder for sinter, which asks only for these methods and so need not be imported."""

from typing import Any, Unpack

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


def sinter_decoders(**options: Unpack[PlanOptions]) -> dict[str, Any]:
    """For sinter's `custom_decoders`: exact decoding, as "gpurw". It takes one thread, since sinter runs many."""
    Options().updated(options)
    options.setdefault("threads", 1)
    return {"gpurw": _Decoder(options)}
