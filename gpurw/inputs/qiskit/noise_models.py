"""Qiskit's Kraus instructions, and Aer's errors and noise models. Aer itself is never imported."""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from gpurw.diagram.transfers import Channel, Transfer, commutation_signs, followed_by, transfer_of
from gpurw.errors import InputError
from gpurw.inputs.common import limits
from gpurw.inputs.common.channels import apply_kraus, apply_readout_error, apply_transfer
from gpurw.inputs.common.emitter import Emitter
from gpurw.inputs.common.factoring import Mixture

_COMMON = {"reset": Channel.of_damping(1.0).transfer()}
_COMMON |= {name: np.diag(signs) for name, signs in zip(("id", "x", "z", "y"), commutation_signs(1), strict=True)}
_MOST_ACTIONS = 4096
_actions: dict[str, Mixture | Transfer] = {}
"""By the identifier that Aer gives each error, since reading one takes far longer than a small circuit's sweep."""
_AERS_GATES = frozenset((
    "ccx", "ccz", "cp", "crx", "cry", "crz", "cswap", "csx", "cu", "cu1", "cu2", "cu3", "cx", "cy", "cz", "delay",
    "ecr", "h", "id", "mcp", "mcphase", "mcr", "mcrx", "mcry", "mcrz", "mcswap", "mcsx", "mcu", "mcu1", "mcu2", "mcu3",
    "mcx", "mcx_gray", "mcy", "mcz", "p", "pauli", "r", "rx", "rxx", "ry", "ryy", "rz", "rzx", "rzz", "s", "sdg",
    "swap", "sx", "sxdg", "t", "tdg", "u", "u1", "u2", "u3", "unitary", "x", "y", "z",
))  # fmt: skip
"""Aer runs these whole, and finds their errors by label, or by name where there is no label."""
_BY_NAME_ALONE = frozenset(("reset", "initialize", "diagonal", "multiplexer"))
_NEVER_NOISY = frozenset(("barrier", "kraus", "roerror", "quantum_channel"))


def is_channel(operation: Any) -> bool:
    return operation.name in ("kraus", "roerror", "quantum_channel") and not hasattr(operation, "to_matrix")


def apply_channel(emitter: Emitter, operation: Any, qubits: Sequence[int], clbits: Sequence[int]) -> None:
    if operation.name == "kraus":
        apply_kraus(emitter, "kraus", operation.params, qubits)
    elif operation.name == "roerror":
        apply_readout_error(emitter, "roerror", operation.params, clbits)
    elif hasattr(operation, "_quantum_error"):  # Aer has no public way back from the instruction to its error.
        apply_error(emitter, operation.name, operation._quantum_error, qubits)
    else:
        raise emitter.refusal(operation.name, qubits, "has lost its probabilities; pass the circuit as an object")


def apply_error(emitter: Emitter, name: str, error: Any, qubits: Sequence[int]) -> None:
    """One of Aer's `QuantumError`, `PauliError` and `PauliLindbladError`."""
    if hasattr(error, "generators"):
        for generator, rate in zip(error.generators, error.rates, strict=True):
            emitter.fault(name, qubits, [(_letters(generator), -math.expm1(-2 * rate) / 2)])
        return
    action = _actions.get(error.id)
    if action is None:
        if len(_actions) >= _MOST_ACTIONS:
            _actions.clear()
        action = _actions[error.id] = _action_of(name, error)
    if isinstance(action, list):
        emitter.fault(name, qubits, action)
    else:
        apply_transfer(emitter, name, action, qubits)


def _action_of(name: str, error: Any) -> Mixture | Transfer:
    circuits = () if hasattr(error, "paulis") else error.circuits
    strings = list(map(_as_pauli, circuits) if circuits else map(_letters, error.paulis))
    if all(strings):
        return list(zip(strings, map(float, error.probabilities), strict=True))
    limits.check_channel(name, error.num_qubits)
    return np.tensordot(error.probabilities, list(map(_transfer_of, circuits)), 1)


def _letters(pauli: Any) -> str:
    return pauli.to_label().lstrip("-i")[::-1]


def _as_pauli(circuit: Any) -> str:
    """The circuit as a Pauli string, or "" if it is not plainly one."""
    letters = ["I"] * circuit.num_qubits
    for instruction in circuit.data:
        if instruction.name not in ("id", "x", "y", "z", "pauli"):
            return ""
        label = instruction.params[0][::-1] if instruction.name == "pauli" else instruction.name[0].upper()
        for qubit, letter in zip(instruction.qubits, label, strict=True):
            position = circuit.find_bit(qubit).index
            letters[position] = "IXZY"["IXZY".index(letters[position]) ^ "IXZY".index(letter)]
    return "".join(letters)


def _transfer_of(circuit: Any) -> Transfer:
    """Composed by hand, since Qiskit's conversions drop terms below 1e-8."""
    from qiskit.quantum_info import Operator

    whole = np.eye(4**circuit.num_qubits)
    for instruction in circuit.data:
        name, on = instruction.name, [circuit.find_bit(qubit).index for qubit in instruction.qubits]
        if name in _COMMON:
            part = _COMMON[name]
        else:
            part = transfer_of(instruction.params if name == "kraus" else [Operator(instruction.operation).data])
        whole = followed_by(whole, part, on)
    return whole


class NoiseModel:
    """Aer's, which shows its errors only through private attributes."""

    def __init__(self, model: Any) -> None:
        if not hasattr(model, "_local_quantum_errors"):
            raise InputError(f"noise_model must be a qiskit_aer.noise.NoiseModel; got {type(model).__name__}")
        self._model = model

    def with_delay_noise(self, circuit: Any) -> Any:
        """A model of a device adds relaxation during delays by a pass over the circuit."""
        passes = self._model._pass_manager()
        return passes.run(circuit) if passes is not None and "delay" in circuit.count_ops() else circuit

    @contextmanager
    def around(self, emitter: Emitter, name: str, qubits: tuple[int, ...], label: str | None = None) -> Iterator[bool]:
        """Put an instruction's errors around it. Gives whether it runs whole, with no noise in its definition.

        An instruction that Aer does not know is whole if it has an error of its own.
        """
        if name in _NEVER_NOISY or name.startswith("save_"):
            yield True
            return
        name, zeros = _with_closed_controls(name, qubits)
        label = None if name in _BY_NAME_ALONE else label
        error = self.error_of(label or name, qubits)
        # Aer turns a control on 0 into one on 1 between X gates, which have their errors too.
        self._noisy_flips(emitter, label or "x", zeros)
        _flip(emitter, zeros)
        yield error is not None or name in _AERS_GATES or name in _BY_NAME_ALONE
        _flip(emitter, zeros)
        if error is not None:
            apply_error(emitter, name, error, qubits)
        self._noisy_flips(emitter, label or "x", zeros)

    def _noisy_flips(self, emitter: Emitter, name: str, qubits: Sequence[int]) -> None:
        for qubit in qubits:
            _flip(emitter, (qubit,))
            if (error := self.error_of(name, (qubit,))) is not None:
                apply_error(emitter, "x", error, (qubit,))

    def error_of(self, name: str, qubits: tuple[int, ...]) -> Any:
        """The error that goes with an instruction, or None."""
        local = self._model._local_quantum_errors.get(name, {}).get(qubits)
        error = self._model._default_quantum_errors.get(name) if local is None else local
        if error is not None and error.num_qubits != len(qubits):
            raise InputError(f"the noise model has an error on {error.num_qubits} qubits for '{name}' on {len(qubits)}")
        return error

    def measure(self, emitter: Emitter, qubit: int, index: int | None) -> None:
        """As in Aer, the error of a measurement comes before it."""
        if (error := self.error_of("measure", (qubit,))) is not None:
            apply_error(emitter, "measure", error, (qubit,))
        emitter.measure(qubit, index)
        if any(len(qubits) > 1 for qubits in self._model._local_readout_errors):
            raise InputError("the noise model has a readout error on several qubits, which no one measurement has")
        readout = self._model._local_readout_errors.get((qubit,), self._model._default_readout_error)
        if readout is not None and index is not None:
            apply_readout_error(emitter, "readout error", readout.probabilities, [index])


def label_of(operation: Any) -> str | None:
    """Aer looks a `pauli` gate up by its string, and never by its name or its label."""
    return operation.params[0] if operation.name == "pauli" else getattr(operation, "label", None)


def _flip(emitter: Emitter, qubits: Sequence[int]) -> None:
    emitter.use("x", qubits)
    for qubit in qubits:
        emitter.flip(qubit)


def _with_closed_controls(name: str, qubits: tuple[int, ...]) -> tuple[str, list[int]]:
    """Qiskit names a gate with controls on 0 as in `cx_o0`. This gives `cx`, and those controls."""
    parts = re.fullmatch(r"(\w+)_o(\d+)", name)
    if not parts or parts[1] not in _AERS_GATES:
        return name, []
    controls = qubits[: -2 if parts[1].endswith("swap") else -1]
    return parts[1], [qubit for i, qubit in enumerate(controls) if not int(parts[2]) >> i & 1]


def name_under(name: str, modifiers: Sequence[tuple[str, float]]) -> str:
    """What Qiskit calls one of its standard gates under OpenQASM 3's modifiers, of which the first is the outermost."""
    from qiskit.circuit.library import get_standard_gate_name_mapping

    if not modifiers or (template := get_standard_gate_name_mapping().get(name)) is None:
        return name if not modifiers else ""
    gate = template.base_class(*[1.0] * len(template.params))
    for kind, value in reversed(modifiers):
        if kind == "pow":
            gate = gate.inverse() if value == -1 else gate.power(value)
        else:
            gate = gate.control(int(value), ctrl_state=None if kind == "ctrl" else 0, annotated=False)
    return gate.name
