"""An initial product state, as gates in front of the circuit."""

import cmath
import math
from dataclasses import replace
from typing import Any

import numpy as np

from gpurw.diagram.angles import total
from gpurw.diagram.circuit import Circuit
from gpurw.errors import InputError
from gpurw.inputs.common.emitter import Emitter
from gpurw.inputs.common.gates import apply_gate

_PREPARATIONS = {"0": "", "1": "x", "+": "h", "-": "h z", "r": "h s", "l": "h sdg", "T": "h t"}


def with_initial_state(circuit: Circuit, state: Any) -> Circuit:
    """`state` is one of 0 1 + - r l T for each qubit, or one for all, or amplitudes of shape (qubits, 2) or (2,)."""
    emitter = Emitter()
    if isinstance(state, str):
        letters = "".join(state.split())
        letters *= circuit.qubits if len(letters) == 1 else 1
        if len(letters) != circuit.qubits or not set(letters) <= set(_PREPARATIONS):
            raise InputError(
                f"the initial state must be one of {' '.join(_PREPARATIONS)}, for all {circuit.qubits} qubits or for "
                f"each of them; got '{state[:80]}'"
            )
        for qubit, letter in enumerate(letters):
            for name in _PREPARATIONS[letter].split() if qubit not in circuit.reset_first else ():
                apply_gate(emitter, name, (qubit,))
    else:
        for qubit, (zero, one) in enumerate(_amplitudes(state, circuit.qubits).tolist()):
            if qubit in circuit.reset_first:
                continue
            angles = [2 * math.atan2(abs(one), abs(zero)), cmath.phase(one) - cmath.phase(zero), 0.0]
            apply_gate(emitter, "u", (qubit,), angles)
            emitter.phase((), cmath.phase(zero))
    front = emitter.circuit(circuit.qubits)
    return replace(circuit, gates=[*front.gates, *circuit.gates], phase=total([front.phase, circuit.phase]))


def _amplitudes(state: Any, qubits: int) -> np.ndarray:
    try:
        pairs = np.broadcast_to(np.asarray(state, complex), (qubits, 2))
    except (TypeError, ValueError):
        raise InputError(f"the initial state must be a string, or amplitudes of shape ({qubits}, 2)") from None
    norms = np.linalg.norm(pairs, axis=1)
    if len(wrong := np.flatnonzero(~(abs(norms - 1) < 1e-7))):
        raise InputError(f"the initial state of qubit {wrong[0]} has norm {norms[wrong[0]]:.9g}; it must be 1")
    return pairs
