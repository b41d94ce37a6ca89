"""Stim's unitary gates, and those that Clifft and Tsim add."""

import cmath
import functools
import math
from collections.abc import Sequence

import numpy as np
import stim

from gpurw.diagram.circuit import Gate
from gpurw.inputs.common.emitter import Emitter
from gpurw.inputs.common.gates import apply_gate
from gpurw.inputs.common.matrices import matrix_of

_USUAL_NAMES = {
    "I": "id", "H": "h", "X": "x", "Y": "y", "Z": "z", "S": "s", "S_DAG": "sdg", "CX": "cx", "CZ": "cz", "SWAP": "swap",
    "T": "t", "T_DAG": "tdg", "R_X": "rx", "R_Y": "ry", "R_Z": "rz", "U3": "u",
    "CH": "ch", "CS": "cs", "CS_DAG": "csdg", "R_XX": "rxx", "R_YY": "ryy", "R_ZZ": "rzz", "CCX": "ccx", "CCZ": "ccz",
}  # fmt: skip


def apply_stim_gate(emitter: Emitter, name: str, qubits: tuple[int, ...], half_turns: Sequence[float] = ()) -> None:
    emitter.use(name, qubits)
    if name in _USUAL_NAMES:
        apply_gate(emitter, _USUAL_NAMES[name], qubits, [math.pi * angle for angle in half_turns])
        return
    gates, eighths = _decomposition(name, len(qubits))
    emitter.gates += [(kind, tuple(qubits[i] for i in on), argument) for kind, on, argument in gates]
    emitter.phase((), eighths * math.pi / 4)


@functools.cache
def _decomposition(name: str, qubits: int) -> tuple[list[Gate], int]:
    """Stim's own, into H, S and CX, and the eighths of a turn that give it the phase of Stim's matrix."""
    emitter = Emitter()
    for part in stim.Circuit(f"{name} {' '.join(map(str, range(qubits)))}").decomposed():
        for group in part.target_groups():
            apply_gate(emitter, _USUAL_NAMES[part.name], tuple(target.value for target in group))
    missing = np.vdot(matrix_of(name, emitter.circuit(qubits)), stim.gate_data(name).unitary_matrix)
    return emitter.gates, round(4 * cmath.phase(missing) / math.pi)
