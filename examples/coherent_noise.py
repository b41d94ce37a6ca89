"""A surface code's decoded logical error under coherent noise, beside that under its Pauli twirl.

python examples/coherent_noise.py    # it needs PyMatching and Matplotlib, and writes coherent_noise.png
"""

import re

import numpy as np
import pymatching
import stim
from matplotlib.figure import Figure

import gpurw

SHOTS, TWIRLED_SHOTS = {3: 200_000, 5: 100_000, 7: 20_000, 9: 3000}, 500_000
"""At each angle. A coherent shot of distance 9 has width 18."""
ANGLES = [0.02, 0.025, 0.03]
"""In units of pi."""


def memory(distance: int, angle: float) -> str:
    """Three rounds, with an over-rotation about Z after every gate, and readout that fails once in 1,000."""
    circuit = stim.Circuit.generated(
        "surface_code:rotated_memory_x", distance=distance, rounds=3, after_clifford_depolarization=0.5,
        before_measure_flip_probability=1e-3,
    )  # fmt: skip
    return re.sub(r"DEPOLARIZE.\(0.5\)", f"R_Z({angle})", str(circuit))


def logical_error(circuit: str | stim.Circuit, decoder: pymatching.Matching, shots: int) -> float:
    events, flips = gpurw.plan_samples(circuit, evaluations=shots).detect(shots, seed=0)
    return float((decoder.decode_batch(events) != flips).mean())


def rates(distance: int, angle: float, shots: int) -> list[float]:
    """With the rotations, and with their twirl. One decoder serves both."""
    coherent = memory(distance, angle)
    twirl = gpurw.twirled(coherent)
    decoder = pymatching.Matching.from_detector_error_model(twirl.detector_error_model(decompose_errors=True))
    return [logical_error(coherent, decoder, shots), logical_error(twirl, decoder, TWIRLED_SHOTS)]


if __name__ == "__main__":
    figure = Figure(figsize=(7, 4.5), layout="constrained")
    axes = figure.subplots()
    for number, (distance, shots) in enumerate(SHOTS.items()):
        found = np.array([rates(distance, angle, shots) for angle in ANGLES]).T
        print(f"distance {distance}: coherent {found[0]}, twirled {found[1]}", flush=True)
        for errors, (count, style, name) in zip(
            found, [(shots, "o-", "coherent"), (TWIRLED_SHOTS, "x--", "twirled")], strict=True
        ):
            shown, bars = np.where(errors > 0, errors, np.nan), np.sqrt(errors / count)
            axes.errorbar(ANGLES, shown, bars, fmt=style, color=f"C{number}", label=f"d = {distance}, {name}")
    axes.set(
        xlabel="over-rotation after each gate, in units of π", ylabel="logical error in three rounds", yscale="log"
    )
    axes.set_xticks(ANGLES)
    figure.legend(loc="outside right upper")
    figure.savefig("coherent_noise.png", dpi=110)
