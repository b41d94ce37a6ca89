"""The linear cross-entropy of measured bitstrings."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, Unpack

import numpy as np

from gpurw.backends.scaled import Scaled
from gpurw.errors import InputError
from gpurw.inputs.arguments.bitstrings import OPEN, bit_array
from gpurw.inputs.arguments.checks import require_count
from gpurw.inputs.arguments.parameters import bound, parameter_array
from gpurw.inputs.arguments.types import BitOrder, Bitstrings, CircuitLike, FilePath, InitialState, Parameters
from gpurw.inputs.load import load
from gpurw.planning.options import Options, PlanOptions, RunOptions
from gpurw.queries.plan import Plan, plan
from gpurw.running import results


class CrossEntropy(NamedTuple):
    """2^n times the mean probability of the measured bitstrings, less 1, and the standard error of that mean."""

    fidelity: float
    standard_error: float
    shots: int


def xeb(
    circuit: CircuitLike | Plan, bitstrings: Bitstrings | Mapping[str, int], *, counts: Iterable[int] | None = None,
    parameters: Parameters = None, initial_state: InitialState = None, bit_order: BitOrder = "gpurw",
    checkpoint: FilePath | None = None, **options: Unpack[PlanOptions],
) -> CrossEntropy:  # fmt: skip
    """Compute the linear cross-entropy of measured bitstrings.

    Args:
        circuit: What `gpurw.amplitude` takes, or a `Plan`.
        bitstrings: Strings, an array of shape (..., qubits), or a mapping from each string to its count.
        counts: How often each bitstring was measured. It is once unless given.
        parameters, initial_state, bit_order, checkpoint: See `gpurw.amplitude`.
        **options: How to search and to contract.

    Returns:
        A named tuple: `fidelity`, its `standard_error`, and the number of `shots`.

    >>> import gpurw
    >>> round(gpurw.xeb("qreg q[2]; U(pi/2, 0, 0) q[0];", {"00": 60, "10": 40}).fidelity, 12)
    1.0
    """
    source: Any = circuit
    if not isinstance(circuit, Plan):
        source, parameters = bound(load(circuit, initial_state), parameters), None
    elif initial_state is not None or parameter_array(np, circuit.parameters, parameters).ndim != 1:
        raise InputError("with a plan, cross-entropy takes no initial state, and one set of parameter values")
    bits = bit_array(bitstrings, source.qubits, bit_order)
    bits = bits.reshape(math.prod(bits.shape[:-1]), source.qubits)
    if counts is None:
        counts = bitstrings.values() if hasattr(bitstrings, "values") else [1] * len(bits)
    weights = np.array([require_count("a count", count, 0) for count in counts], np.int64)
    if len(weights) != len(bits):
        raise InputError(f"there are {len(bits):,} bitstrings and {len(weights):,} counts")
    if (bits == OPEN).any() or not weights.sum():
        raise InputError("cross-entropy needs at least one measured bitstring, and none with a *")
    if isinstance(source, Plan):
        Options().updated(options)  # A misspelt option is reported, and those of the search are not needed.
    else:
        source = plan(source, evaluations=len(bits), checkpoint=checkpoint, **options)
    running: Any = {name: value for name, value in options.items() if name in RunOptions.__annotations__}
    distinct, copies = np.unique(bits, axis=0, return_inverse=True)
    half, odd = divmod(source.qubits, 2)
    scores = [
        results.probabilities(np, Scaled(values, exponents + half))[:, 0] * 2**odd
        for values, exponents in source.stream(distinct, parameters=parameters, checkpoint=checkpoint, **running)
    ]
    return _mean_of(np.concatenate(scores)[copies.ravel()] - 1, weights)


def _mean_of(scores: Any, counts: Any) -> CrossEntropy:
    shots = int(counts.sum())
    mean = float(counts @ scores) / shots
    error = float(np.sqrt(counts @ (scores - mean) ** 2 / (shots - 1) / shots)) if shots > 1 else np.nan
    return CrossEntropy(mean, error, shots)
