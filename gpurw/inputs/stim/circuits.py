"""Stim circuits into gates, faults, detectors and observables."""

import math
import re
import warnings
from dataclasses import replace
from typing import Any

import stim

from gpurw.diagram.circuit import FAULT, Circuit, Fault, Outcome, Parity
from gpurw.errors import InputError
from gpurw.inputs.common import limits
from gpurw.inputs.common.channels import pauli_strings
from gpurw.inputs.common.emitter import Emitter, Literal, pauli_masks
from gpurw.inputs.common.nesting import Work, run_nested
from gpurw.inputs.stim.gates import apply_stim_gate
from gpurw.inputs.stim.text import EXTRA_GATES, Block, Instruction, parse

_WITHOUT_EFFECT = "TICK", "QUBIT_COORDS", "SHIFT_COORDS", "I_ERROR", "II_ERROR", "EXP_VAL"
_ONE_QUBIT_BASES = {name + axis: axis or "Z" for name in ("M", "MR", "R") for axis in ("", "X", "Y")}
_FEEDBACK = {"CX": "ZX", "CY": "ZY", "CZ": "ZZ", "XCZ": "XZ", "YCZ": "YZ"}
_EIGENPHASES = {"SPP": 0.5, "SPP_DAG": -0.5, "TPP": 0.25, "TPP_DAG": -0.25}
"""In half turns: the phase on the -1 eigenspace of a Pauli product."""
_TSIMS_TAGS = re.compile(r"(S|SPP)(_DAG)? T(:.*)?|I (R_[XYZ]|U3)\(.*|SPP(_DAG)? R_PAULI\(.*")


def from_stim(text: str, name: str) -> Circuit:
    reader, program = _Reader(name), parse(text, name)
    try:
        run_nested(reader.block(program))
    except (InputError, ValueError) as error:
        raise InputError(f"{name}:{reader.line}: {error}") from None
    return reader.finish()


def _product(group: list[Any]) -> tuple[str, list[int], bool]:
    """A product of Pauli targets: its letters, its qubits, and whether it has a minus sign."""
    qubits = list(dict.fromkeys(target.value for target in group))
    product = stim.PauliString(len(qubits))
    for target in group:
        factor = stim.PauliString(len(qubits))
        factor[qubits.index(target.value)] = target.pauli_type
        product *= -factor if target.is_inverted_result_target else factor
    if product.sign.imag:
        raise InputError("a product of Paulis is not Hermitian")
    acting = product.pauli_indices()
    return "".join("IXYZ"[product[i]] for i in acting), [qubits[i] for i in acting], product.sign.real < 0


class _Reader:
    def __init__(self, name: str) -> None:
        self.line = self._qubits = self._records = 0
        self._emitter = Emitter(place=lambda: f"{name}:{self.line}")
        self._observables: dict[int, Parity] = {}
        self._probes: dict[int, int] = {}  # the wire of each observable that has Pauli targets
        self._last_correlated: int | None = None  # the place among the gates of the fault that ELSE goes on with

    def block(self, block: Block) -> Work:
        for _ in range(block.repetitions):
            for item in block.body:
                if isinstance(item, Block):
                    yield self.block(item)
                else:
                    self.line = item.line
                    self._instruction(item)

    def _instruction(self, instruction: Instruction) -> None:
        _, name, tag, arguments, groups = instruction
        if name != "MPAD":
            used = (target.qubit_value for group in groups for target in group)
            self._qubits = max([self._qubits, *(qubit + 1 for qubit in used if qubit is not None)])
            limits.check_qubits(self._qubits)
        if tag and _TSIMS_TAGS.fullmatch(f"{name} {tag}"):
            warnings.warn(
                f"{name}[{tag}] is read as in Stim, where a tag has no effect; Tsim means {tag}. "
                "gpurw.with_tsim_gates reads it so.",
                stacklevel=2,
            )
        if name in ("E", "ELSE_CORRELATED_ERROR"):
            self._correlated(name, arguments[0], groups[0] if groups else [])
        elif name not in _WITHOUT_EFFECT:
            for group in groups:
                self._use_of(name, arguments, group)

    def _use_of(self, name: str, arguments: list[float], group: list[Any]) -> None:
        emitter, qubits = self._emitter, tuple(target.value for target in group)
        if name in _EIGENPHASES or name == "R_PAULI":
            (letters, on, negative), angle = _product(group), math.pi * (_EIGENPHASES.get(name) or arguments[0])
            emitter.use(name, on)
            emitter.rotate_about(letters, on, -angle if negative else angle)
            emitter.phase((), angle / 2 if name in _EIGENPHASES else 0.0)
        elif name.startswith(("DEPOLARIZE", "PAULI_CHANNEL")) or name.endswith("_ERROR"):
            emitter.fault(name, qubits, _mixture(name, arguments, len(qubits)))
        elif name in EXTRA_GATES:
            apply_stim_gate(emitter, name, qubits, arguments)
        elif name == "DETECTOR":
            emitter.detectors.append(self._parity(Parity(()), group))
        elif name == "OBSERVABLE_INCLUDE":
            self._include(int(arguments[0]), group)
        elif name in _ONE_QUBIT_BASES:
            self._measure_or_reset(name, arguments, group[0])
        elif name in ("MPP", "MXX", "MYY", "MZZ", "MPAD"):
            self._measure_product(name, arguments, group)
        elif name.startswith("HERALDED"):
            herald, shares = self._new_record(name), arguments * 4 if len(arguments) == 1 else arguments
            parts = 4 if len(arguments) == 1 else 1
            emitter.fault(name, (herald, *qubits), [("X" + c, p / parts) for c, p in zip("IXYZ", shares, strict=True)])
        elif all(target.is_qubit_target for target in group):
            apply_stim_gate(emitter, name, qubits)
        else:
            self._feedback(name, group)

    def _new_record(self, name: str, *, inverted: bool = False) -> int:
        wire = self._emitter.fresh(name)
        self._emitter.assign(self._records, Literal(wire, inverted))
        self._records += 1
        return wire

    def _recorded(self, target: Any) -> Literal:
        if not target.value:
            raise InputError("rec[-0] is no record; the last one is rec[-1]")
        if self._records + target.value < 0:
            raise InputError(f"rec[{target.value}] points before the first of the {self._records} measurements so far")
        bit = self._emitter.bit(self._records + target.value)
        assert isinstance(bit, Literal)
        return bit

    def _parity(self, start: Parity, targets: list[Any]) -> Parity:
        wires, inverted = set(start.wires), start.inverted
        for bit in map(self._recorded, targets):
            wires ^= {bit.wire}
            inverted ^= bit.inverted
        return Parity(tuple(sorted(wires)), inverted)

    def _measure_or_reset(self, name: str, arguments: list[float], target: Any) -> None:
        emitter, qubit, basis = self._emitter, target.value, _ONE_QUBIT_BASES[name]
        change, noisy = {"X": "H", "Y": "H_YZ"}.get(basis), any(arguments)
        if name[0] == "M":
            if change:
                apply_stim_gate(emitter, change, (qubit,))
            elif noisy:
                emitter.use(name, (qubit,))  # An earlier record of this qubit must not share the flip.
            emitter.measure(qubit, self._records, inverted=target.is_inverted_result_target)
            self._records += 1
        if "R" in name:
            emitter.reset(qubit)
        if change:
            apply_stim_gate(emitter, change, (qubit,))
        if noisy:
            emitter.fault(name, (self._recorded(stim.target_rec(-1)).wire,), [("X", arguments[0])])

    def _measure_product(self, name: str, arguments: list[float], group: list[Any]) -> None:
        if name == "MPP":
            letters, qubits, inverted = _product(group)
        elif name == "MPAD":
            letters, qubits, inverted = "", [], bool(group[0].value)
        else:
            letters, qubits = name[1:], [target.value for target in group]
            inverted = group[0].is_inverted_result_target != group[1].is_inverted_result_target
        self._emitter.use(name, qubits)
        wire = self._new_record(name, inverted=inverted)
        self._emitter.hadamard(wire)
        self._controlled_paulis(wire, letters, qubits)
        self._emitter.hadamard(wire)
        self._emitter.fault(name, (wire,), [("X", sum(arguments))])

    def _controlled_paulis(self, wire: int, letters: str, qubits: list[int]) -> None:
        with self._emitter.in_basis(letters, qubits):
            for qubit in qubits:
                self._emitter.cz(wire, qubit)

    def _feedback(self, name: str, group: list[Any]) -> None:
        """A sweep bit is 0, as in Stim when none is given."""
        classical = [not target.is_qubit_target for target in group]
        if any(is_bit and letter != "Z" for is_bit, letter in zip(classical, _FEEDBACK[name], strict=True)):
            raise InputError(f"'{name}' would change a measurement record or a sweep bit")
        bits = [self._recorded(target) for target in group if target.is_measurement_record_target]
        if bits and not all(classical):
            position = classical.index(False)
            letter, qubit = _FEEDBACK[name][position], group[position].value
            self._emitter.use(name, (qubit,))
            self._controlled_paulis(bits[0].wire, letter, [qubit])
            if bits[0].inverted:
                apply_stim_gate(self._emitter, letter, (qubit,))

    def _correlated(self, name: str, probability: float, targets: list[Any]) -> None:
        """An ELSE may come much later. It is drawn with its E, on a wire that waits until then."""
        emitter = self._emitter
        masks: dict[int, int] = {}
        for target in targets:
            if not target.is_combiner:
                masks[target.value] = masks.get(target.value, 0) ^ "IXZY".index(target.pauli_type)
        qubits = [qubit for qubit, mask in masks.items() if mask]
        letters = "".join("IXZY"[masks[qubit]] for qubit in qubits)
        emitter.use(name, qubits)
        if name == "E" or self._last_correlated is None:
            emitter.note_noise(name, qubits)
            self._last_correlated = len(emitter.gates)
            outcome = Outcome(*pauli_masks(letters), probability, emitter.noise_source(name))
            emitter.gates.append((FAULT, tuple(qubits), Fault((outcome,), chained=True)))
            return
        wire, (_, on, fault) = emitter.fresh(name), emitter.gates[self._last_correlated]
        outcome = Outcome(1 << len(on), 0, probability, emitter.noise_source(name))
        emitter.gates[self._last_correlated] = FAULT, (*on, wire), Fault((*fault.outcomes, outcome), chained=True)
        self._controlled_paulis(wire, letters, qubits)

    def _include(self, index: int, targets: list[Any]) -> None:
        """Pauli targets act under the control of a probe, as `pauli_observables` explains."""
        limits.check_qubits(index, "observables")
        emitter, records = self._emitter, [target for target in targets if target.is_measurement_record_target]
        self._observables[index] = self._parity(self._observables.get(index, Parity(())), records)
        for target in targets:
            if not target.is_measurement_record_target:
                if index not in self._probes:
                    self._probes[index] = emitter.fresh("OBSERVABLE_INCLUDE")
                    emitter.hadamard(self._probes[index])
                emitter.use("OBSERVABLE_INCLUDE", (target.value,))
                self._controlled_paulis(self._probes[index], target.pauli_type, [target.value])

    def finish(self) -> Circuit:
        for index, probe in self._probes.items():
            records = self._observables[index]
            self._controlled_paulis(probe, "Z" * len(records.wires), list(records.wires))
            self._emitter.hadamard(probe)
            self._observables[index] = Parity((probe,), records.inverted)
        count = max(self._observables, default=-1) + 1
        self._emitter.observables = [self._observables.get(index, Parity(())) for index in range(count)]
        circuit = self._emitter.circuit(self._qubits, classical_bits=self._records)
        return replace(circuit, probed=tuple(sorted(self._probes)))


def _mixture(name: str, arguments: list[float], qubits: int) -> list[tuple[str, float]]:
    if name.endswith("_ERROR"):
        return [(name[0], arguments[0])]
    strings = pauli_strings(qubits)[1:]
    shares = arguments if name.startswith("PAULI_CHANNEL") else [arguments[0] / len(strings)] * len(strings)
    return list(zip(strings, shares, strict=True))
