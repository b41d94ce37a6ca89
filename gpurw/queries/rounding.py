"""An estimate of a real result's rounding error, from the contraction that gives the result.

Each weight is turned by a random phase, which the scalar undoes, so rounding falls on the real and the imaginary part
alike. Each is also nudged in the imaginary direction by about a unit in its last place. The true imaginary part is
zero, so what is found there is a sample of the error in the real part.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from gpurw.diagram.diagram import Diagram

_SAFETY = 30
"""The real error is this many times each of two samples about once in a thousand runs, and then the floor is left."""
_NUDGE = 2 * np.finfo(float).eps


def dithered(diagram: Diagram, seed: int = 0) -> Diagram:
    rng = np.random.default_rng(seed)
    pairs, tape = diagram.weights[:, 0], diagram.tape
    is_clifford = (
        (diagram.angle_indices < 0) & (pairs[:, 0] == 1) & (pairs[:, 1] ** 4 == 1)
    )  # Slicing needs these exact.
    turns = np.exp(2j * np.pi * rng.random(len(pairs)))
    factors = turns[:, None] * (1 + 1j * _NUDGE * rng.normal(size=(len(pairs), 2)))
    weights = np.where(is_clifford[:, None, None], diagram.weights, diagram.weights * factors[:, None, :])
    undone = turns[~is_clifford].prod()
    if tape:
        turns = np.exp(2j * np.pi * rng.random(len(tape.tensors)))
        factors = turns[:, None, None, None] * (1 + 1j * _NUDGE * rng.normal(size=tape.tensors.shape))
        tape, undone = tape._replace(tensors=tape.tensors * factors), undone * turns.prod()
    return replace(diagram, weights=weights, tape=tape, mantissa=complex(diagram.mantissa / undone))


def roundings(table: Any, diagram: Diagram, precision: Any) -> tuple[Any, Any]:
    """For rows of probabilities of a `dithered` diagram: the error of their sum, and of their sum but the first.

    An error in the factor that all entries share is relative, and drops out of their ratios. So it is taken out first.
    """
    epsilon, total = float(np.finfo(precision).eps), table.sum(axis=-1)
    steps = len(diagram.labels) + (len(diagram.tape.tensors) if diagram.tape else 0) + 16
    with np.errstate(all="ignore"):
        rest = table * np.where(total != 0, abs(total) / total, 1)[..., None]
    own = _SAFETY * abs(rest.imag).sum(axis=-1) + 4 * epsilon * abs(total) * math.sqrt(table.shape[-1])
    shared = _SAFETY * abs(total.imag) + 8 * epsilon * math.sqrt(steps) * abs(total)
    return own + shared, own
