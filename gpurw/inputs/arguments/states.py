"""An initial product state, as gates in front of the circuit."""

import cmath
import itertools
import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from gpurw.diagram.angles import total
from gpurw.diagram.circuit import Circuit, H, controlled_x
from gpurw.diagram.light_cone import Letters, without_early_rotations
from gpurw.errors import InputError
from gpurw.inputs.common.emitter import Emitter
from gpurw.inputs.common.gates import apply_gate

_PREPARATIONS = {"0": "", "1": "x", "+": "h", "-": "h z", "r": "h s", "l": "h sdg", "T": "h t", "m": ""}


def with_initial_state(circuit: Circuit, state: Any) -> Circuit:
    """`state` is one of 0 1 + - r l T m for each qubit, or one for all, or amplitudes of shape (qubits, 2) or (2,)."""
    emitter, mixed = Emitter(), []
    if isinstance(state, str):
        letters = "".join(state.split())
        letters *= circuit.qubits if len(letters) == 1 else 1
        if len(letters) != circuit.qubits or not set(letters) <= set(_PREPARATIONS):
            raise InputError(
                f"the initial state must be one of {' '.join(_PREPARATIONS)}, for all {circuit.qubits} qubits or for "
                f"each of them; got '{state[:80]}'"
            )
        mixed = [qubit for qubit, letter in enumerate(letters) if letter == "m"]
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
    circuit = replace(circuit, gates=[*front.gates, *circuit.gates], phase=total([front.phase, circuit.phase]))
    return with_mixed_qubits(circuit, mixed)[0] if mixed else circuit


def with_mixed_qubits(circuit: Circuit, qubits: Iterable[int], start: Letters = ()) -> tuple[Circuit, dict[int, int]]:
    """Each starts as half of a Bell pair. Also gives the other halves, on which only the string `start` may be read."""
    mixed = [qubit for qubit in qubits if qubit not in circuit.reset_first]
    if not mixed:
        return circuit, {}
    partners = dict(zip(mixed, itertools.count(circuit.qubits + circuit.environment)))
    pure = (wire for wire in range(circuit.wires) if wire not in partners)
    circuit = replace(circuit, gates=without_early_rotations(circuit, pure, start)).with_more_environment(len(mixed))
    pairing = [gate for qubit, wire in partners.items() for gate in ((H, (wire,), 0), *controlled_x(wire, qubit))]
    return replace(circuit, gates=[*pairing, *circuit.gates], not_unitary=f"qubit {mixed[0]} starts mixed"), partners


def _amplitudes(state: Any, qubits: int) -> np.ndarray:
    try:
        pairs = np.broadcast_to(np.asarray(state, complex), (qubits, 2))
    except (TypeError, ValueError):
        raise InputError(f"the initial state must be a string, or amplitudes of shape ({qubits}, 2)") from None
    norms = np.linalg.norm(pairs, axis=1)
    if len(wrong := np.flatnonzero(~(abs(norms - 1) < 1e-7))):
        raise InputError(f"the initial state of qubit {wrong[0]} has norm {norms[wrong[0]]:.9g}; it must be 1")
    return pairs
