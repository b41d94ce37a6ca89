"""The linear cross-entropy of measured bitstrings."""

from typing import Any, NamedTuple, Unpack

import numpy as np
from numpy.typing import NDArray

from gpurw.errors import InputError
from gpurw.inputs.arguments.bitstrings import OPEN, bit_array
from gpurw.inputs.arguments.parameters import bound
from gpurw.inputs.load import load
from gpurw.planning.options import Options, PlanOptions, require_count
from gpurw.queries.plan import Plan, plan_source
from gpurw.running import results
from gpurw.running.scaled import Scaled

Bits = NDArray[np.uint8]


class CrossEntropy(NamedTuple):
    """2^n times the mean probability of the measured bitstrings, less 1, and the standard error of that mean."""

    fidelity: float
    standard_error: float
    shots: int


def cross_entropy(made: Plan, bits: Bits, counts: Any, parameters: Any, options: Options) -> CrossEntropy:
    if (bits == OPEN).any() or not counts.sum():
        raise InputError("cross-entropy needs at least one measured bitstring, and none with a *")
    distinct, copies = np.unique(bits, axis=0, return_inverse=True)
    scores = []
    for values, exponents in made._stream(distinct, parameters, "gpurw", options):
        scores.append(
            results.probabilities(np, Scaled(values, exponents + made.qubits // 2))[:, 0] * 2 ** (made.qubits % 2)
        )
    score, shots = np.concatenate(scores)[copies.ravel()] - 1, int(counts.sum())
    mean = float(counts @ score) / shots
    error = float(np.sqrt(counts @ (score - mean) ** 2 / (shots - 1) / shots)) if shots > 1 else np.nan
    return CrossEntropy(mean, error, shots)


def xeb(
    circuit: Any, bitstrings: Any, *, parameters: Any = None, initial_state: Any = None, bit_order: str = "gpurw",
    **options: Unpack[PlanOptions],
) -> CrossEntropy:  # fmt: skip
    """The linear cross-entropy of measured `bitstrings`, or of a mapping from bitstring to count."""
    settings = Options().updated(options)
    source = bound(load(circuit, initial_state), parameters)
    bits = bit_array(bitstrings, source.qubits, bit_order)
    bits = bits.reshape(int(np.prod(bits.shape[:-1])), source.qubits)
    counts = (
        [require_count("a count", c, 0) for c in bitstrings.values()]
        if hasattr(bitstrings, "values")
        else [1] * len(bits)
    )
    return cross_entropy(plan_source(source, settings, max(1, len(bits))), bits, np.array(counts), None, settings)
