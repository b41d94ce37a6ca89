"""Stim circuits into gates, faults, detectors and observables."""

import math
import re
import warnings
from collections.abc import Iterator
from typing import Any

import stim

from gpurw.diagram.circuit import CZ, FAULT, Circuit, Fault, Outcome, Parity, apply_clifford, is_rotation
from gpurw.errors import InputError
from gpurw.gf2.pauli import Pauli, Tableau
from gpurw.inputs.common import limits
from gpurw.inputs.common.channels import pauli_strings
from gpurw.inputs.common.emitter import Emitter, Literal, pauli_masks
from gpurw.inputs.common.nesting import Work, run_nested
from gpurw.inputs.stim.gates import apply_stim_gate
from gpurw.inputs.stim.text import EXTRA_GATES, Block, Instruction, parse

_WITHOUT_EFFECT = "TICK", "QUBIT_COORDS", "SHIFT_COORDS", "I_ERROR", "II_ERROR"
_ONE_QUBIT_BASES = {name + axis: axis or "Z" for name in ("M", "MR", "R") for axis in ("", "X", "Y")}
_FEEDBACK = {"CX": "ZX", "CY": "ZY", "CZ": "ZZ", "XCZ": "XZ", "YCZ": "YZ"}
_TSIMS_TAGS = re.compile(r"(S|S_DAG) T|I (R_[XYZ]|U3)\(.*")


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
        self._probe_wires: dict[int, int] = {}  # for each observable that has Pauli targets
        self._probes: list[tuple[range, int, str, list[int]]] = []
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
                f"{name}[{tag}] is read as in Stim, where a tag has no effect; Tsim means {tag}", stacklevel=2
            )
        if name in ("E", "ELSE_CORRELATED_ERROR"):
            self._correlated(name, arguments[0], groups[0] if groups else [])
        elif name not in _WITHOUT_EFFECT:
            for group in groups:
                self._use_of(name, arguments, group)

    def _use_of(self, name: str, arguments: list[float], group: list[Any]) -> None:
        emitter, qubits = self._emitter, tuple(target.value for target in group)
        if name in EXTRA_GATES:
            apply_stim_gate(emitter, name, qubits, arguments)
        elif name == "DETECTOR":
            emitter.detectors.append(self._parity(Parity(()), group))
        elif name == "OBSERVABLE_INCLUDE":
            self._include(int(arguments[0]), group)
        elif name in _ONE_QUBIT_BASES:
            self._measure_or_reset(name, arguments, group[0])
        elif name in ("MPP", "MXX", "MYY", "MZZ", "MPAD"):
            self._measure_product(name, arguments, group)
        elif name in ("SPP", "SPP_DAG"):
            letters, on, negative = _product(group)
            angle = math.pi / 2 if name == "SPP" else -math.pi / 2
            emitter.use(name, on)
            emitter.rotate_about(letters, on, -angle if negative else angle)
            emitter.phase((), angle / 2)
        elif name.startswith("HERALDED"):
            herald, shares = self._new_record(name), arguments * 4 if len(arguments) == 1 else arguments
            parts = 4 if len(arguments) == 1 else 1
            emitter.fault(name, (herald, *qubits), [("X" + c, p / parts) for c, p in zip("IXYZ", shares, strict=True)])
        elif stim.gate_data(name).is_noisy_gate:
            emitter.fault(name, qubits, _mixture(name, arguments, len(qubits)))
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
        """Pauli targets are measured only as their product over the whole circuit, so that they disturb nothing."""
        limits.check_qubits(index, "observables")
        emitter, records = self._emitter, [target for target in targets if target.is_measurement_record_target]
        parity = self._parity(self._observables.get(index, Parity(())), records)
        for target in targets:
            if not target.is_measurement_record_target:
                if index not in self._probe_wires:
                    self._probe_wires[index] = wire = emitter.fresh("OBSERVABLE_INCLUDE")
                    emitter.hadamard(wire)
                    parity = parity._replace(wires=(*parity.wires, wire))
                emitter.use("OBSERVABLE_INCLUDE", (target.value,))
                start = len(emitter.gates)
                self._controlled_paulis(self._probe_wires[index], target.pauli_type, [target.value])
                self._probes.append((range(start, len(emitter.gates)), index, target.pauli_type, [target.value]))
        self._observables[index] = parity

    def _probes_at_front(self) -> Iterator[tuple[int, Pauli]]:
        circuit = self._emitter.circuit(self._qubits)
        tableau, done = Tableau(circuit.wires), 0
        for span, index, letter, (qubit,) in self._probes:
            for gate in circuit.gates[done : span.start]:
                if not is_rotation(gate):
                    apply_clifford(tableau, gate)
            done = span.stop
            x, z = tableau.x[qubit], tableau.z[qubit]
            yield index, {"X": x, "Z": z, "Y": x.times(z, 1)}[letter]

    def _close_probes(self) -> None:
        """Undo the phases that come from the order of anticommuting targets, and read each observable's wire."""
        products: dict[int, Pauli] = {}
        for index, pauli in list(self._probes_at_front()):
            for other, product in products.items():
                if other > index and product.anticommutes(pauli):
                    self._emitter.gates.append((CZ, (self._probe_wires[index], self._probe_wires[other]), 0))
            products[index] = pauli.times(products.get(index, Pauli()))
        for index, wire in self._probe_wires.items():
            x, z, phase = products[index]
            self._emitter.quarter(wire, (phase - (x & z).bit_count()) & 1)  # The product may be anti-Hermitian.
            self._emitter.hadamard(wire)

    def finish(self) -> Circuit:
        if self._probes:
            self._close_probes()
        count = max(self._observables, default=-1) + 1
        self._emitter.observables = [self._observables.get(index, Parity(())) for index in range(count)]
        return self._emitter.circuit(self._qubits, classical_bits=self._records)


def _mixture(name: str, arguments: list[float], qubits: int) -> list[tuple[str, float]]:
    if name.endswith("_ERROR"):
        return [(name[0], arguments[0])]
    strings = pauli_strings(qubits)[1:]
    shares = arguments if name.startswith("PAULI_CHANNEL") else [arguments[0] / len(strings)] * len(strings)
    return list(zip(strings, shares, strict=True))
