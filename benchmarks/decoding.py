"""Exact decoding of surface codes, beside Tesseract and PyMatching on the same shots."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import stim

import gpurw
from benchmarks.run import Run, timed

_NOISE = (
    "after_clifford_depolarization", "before_measure_flip_probability", "after_reset_flip_probability",
    "before_round_data_depolarization",
)  # fmt: skip


_DEFAULT_ORDERS = 20
"""Tesseract's default takes about so many times as long as one order, and gets that share of the shots."""


def surface_code(distance: int, rounds: int, noise: float = 1e-3, basis: str = "x") -> Any:
    rates = dict.fromkeys(_NOISE, noise)
    return stim.Circuit.generated(f"surface_code:rotated_memory_{basis}", distance=distance, rounds=rounds, **rates)


def tesseract(model: str, events: Any, orders: int | None) -> tuple[Any, float]:
    """With its default orders of the detectors, or with fewer, which is faster and may be less accurate."""
    from tesseract_decoder import tesseract

    dem = stim.DetectorErrorModel(model)
    chosen = {} if orders is None else {"det_orders": [list(range(dem.num_detectors))] * orders}
    decoder = tesseract.TesseractConfig(dem=dem, **chosen).compile_decoder()
    return timed(lambda: decoder.decode_batch(events))


def pymatching(model: str, events: Any, correlated: bool) -> tuple[Any, float]:
    import pymatching

    matching = pymatching.Matching.from_detector_error_model(
        stim.DetectorErrorModel(model), enable_correlations=correlated
    )
    return timed(lambda: matching.decode_batch(events, enable_correlations=correlated))


def _rows(run: Run, rounds: int, count: int) -> Iterator[dict[str, Any]]:
    circuit = surface_code(3, rounds)
    model, decomposed = (str(circuit.detector_error_model(decompose_errors=split)) for split in (False, True))
    events, truth = circuit.compile_detector_sampler(seed=0).sample(count, separate_observables=True)
    plan, planning = timed(lambda: gpurw.plan_detectors(model, evaluations=count))
    flips, own = timed(lambda: plan.decode(events))

    def row(name: str, found: Any, seconds: float) -> dict[str, Any]:
        errors, each = int((found != truth[: len(found)]).any(axis=1).sum()), seconds / len(found)
        return {
            "decoder": name, "shots": len(found), "errors": errors, "µs a shot": 1e6 * each,
            "over gpurw's": each * count / own,
        }  # fmt: skip

    yield row("gpurw", flips, own)
    yield row("gpurw, planning included", flips, own + planning)
    yield row("gpurw, one thread", *timed(lambda: plan.decode(events, threads=1)))
    peers = {
        "Tesseract, one order": (tesseract, model, events, 1),
        "Tesseract, default": (tesseract, model, events[: count // _DEFAULT_ORDERS], None),
        "PyMatching": (pymatching, decomposed, events, False),
        "PyMatching, correlated": (pymatching, decomposed, events, True),
    }  # fmt: skip
    with run.isolated(times=60) as process:
        for name, call in peers.items():
            outcome = process(*call)
            yield {"decoder": name, "errors": outcome.failure} if outcome.failure else row(name, *outcome.value)


def _cost_row(distance: int) -> dict[str, Any]:
    """Every shot costs the same."""
    circuit = surface_code(distance, distance)
    events = np.unique(circuit.compile_detector_sampler(seed=0).sample(100), axis=0)[-1:]
    plan, planning = timed(functools.partial(gpurw.plan_detectors, circuit.detector_error_model()))
    return {
        "distance and rounds": distance, "width": plan.width, "log2 multiplications": plan.log2_multiplications,
        "planning s": planning, "s a shot": timed(lambda: plan.decode(events))[1],
    }  # fmt: skip


def benchmark(run: Run) -> None:
    warm = surface_code(3, 2)
    gpurw.plan_detectors(warm, search_work=0.01).decode(warm.compile_detector_sampler().sample(20_000))
    for rounds in (2,) if run.quick else (3, 25):
        count = 1000 if run.quick else 1_000_000
        run.table(f"{count:,} shots of distance 3 and {rounds} rounds", _rows(run, rounds, count))
    run.table("A larger code", [_cost_row(3 if run.quick else 5)])
