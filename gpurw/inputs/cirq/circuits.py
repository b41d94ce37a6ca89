"""Cirq circuits into gates. Qubits are in Cirq's sorted order, and parameters in the order of their names."""

import functools
import math
from collections.abc import Iterable
from typing import Any

import cirq
import numpy as np
import sympy

from gpurw.diagram.circuit import Circuit
from gpurw.errors import InputError
from gpurw.inputs.cirq.gates import Qubits, apply_known_gate
from gpurw.inputs.common import integers, limits, logic, matrices
from gpurw.inputs.common.channels import apply_kraus, apply_readout_error, pauli_strings
from gpurw.inputs.common.emitter import OPAQUE, Bit, Emitter
from gpurw.inputs.common.flow import UNBOUNDED, Flow
from gpurw.inputs.common.integers import Integer
from gpurw.inputs.common.nesting import Work, run_nested

_SAME_MATRIX = 1e-12
_OPERATORS = {sympy.Add: "+", sympy.Mul: "*", sympy.Mod: "%", sympy.Pow: "**"}


def from_cirq(circuit: Any, name: str = "the Cirq circuit") -> Circuit:
    qubits = sorted(circuit.all_qubits())
    limits.check_qubits(len(qubits))
    for qubit in qubits:
        if qubit.dimension != 2:
            raise InputError(f"{name}: {qubit} has dimension {qubit.dimension}, and gpurw simulates qubits only")
    walker = _Walker(name, qubits, tuple(sorted(cirq.parameter_names(circuit))))
    try:
        for walker.moment, moment in enumerate(circuit):
            run_nested(walker.operations(moment))
    except (InputError, ArithmeticError, ValueError, TypeError, RecursionError) as error:
        raise InputError(f"{walker.emitter.place()}: {error}") from None
    return walker.emitter.circuit(len(qubits), walker.parameters, walker.bits)


def _name_of(operation: Any) -> str:
    text = str(operation.gate or type(operation).__name__)
    return text if len(text) < 60 and "\n" not in text and " at 0x" not in text else type(operation.gate).__name__


class _Walker:
    def __init__(self, name: str, qubits: list[Any], parameters: tuple[str, ...]) -> None:
        self.parameters, self.moment, self.bits = parameters, 0, 0
        self.emitter = Emitter(lambda index: str(qubits[index]), lambda: f"{name}, moment {self.moment}")
        self._flow = Flow(self.emitter)
        self._index = {qubit: index for index, qubit in enumerate(qubits)}
        self._records: dict[str, list[range]] = {}  # for each key, the bits of each measurement, first qubit first

    def operations(self, operations: Iterable[Any], written: Any = None) -> Work:
        """`written` is the user's own operation that these came from, which errors name."""
        for operation in operations:
            self.emitter.count()
            yield self._operation(operation.untagged, written)

    def _operation(self, operation: Any, written: Any) -> Work:
        emitter, gate, name = self.emitter, operation.gate, _name_of(written or operation)
        if not self._index.keys() >= set(operation.qubits):
            raise InputError(f"'{name}' is decomposed with ancillas of its own, which is not supported")
        qubits = tuple(self._index[qubit] for qubit in operation.qubits)
        if isinstance(operation, cirq.ClassicallyControlledOperation):
            holds = logic.all_of(emitter, [self._condition(each) for each in operation.classical_controls])
            yield self._flow.branch(holds, self.operations([operation.without_classical_controls()], written))
        elif isinstance(operation, cirq.CircuitOperation):
            yield self.operations(_unrolled(operation), written)
        elif isinstance(gate, cirq.MeasurementGate):
            self._measure(gate, qubits)
        elif isinstance(gate, cirq.ResetChannel):
            emitter.reset(*qubits)
        elif cirq.is_measurement(operation):
            yield self._decomposed(operation, written, qubits)
        else:
            emitter.use(name, qubits)
            if not apply_known_gate(emitter, gate, qubits, self.parameters):
                yield self._other(operation, written, qubits)

    def _other(self, operation: Any, written: Any, qubits: Qubits) -> Work:
        emitter, name, gate = self.emitter, _name_of(written or operation), operation.gate
        if isinstance(gate, cirq.ControlledGate) and not isinstance(operation, cirq.ControlledOperation):
            count = gate.num_controls()
            inner = gate.sub_gate.on(*operation.qubits[count:])
            operation = cirq.ControlledOperation(operation.qubits[:count], inner, gate.control_values)
        example = self._with_numbers(operation)
        if not cirq.has_unitary(example):
            if cirq.is_parameterized(operation) and cirq.has_kraus(example):
                raise emitter.refusal(name, qubits, "is a channel, so its probabilities cannot be symbols")
            if len(qubits) > limits.MAX_CHANNEL_QUBITS and (mixture := _pauli_mixture(gate)):
                emitter.fault(name, qubits, mixture.items())
            elif len(qubits) <= limits.MAX_MATRIX_QUBITS and cirq.has_kraus(operation):
                apply_kraus(emitter, name, cirq.kraus(operation), qubits[::-1])
            else:
                yield self._decomposed(operation, written, qubits)
        elif isinstance(operation, cirq.ControlledOperation):
            count = len(operation.controls)
            for values in operation.control_values.expand():
                with emitter.controlled(qubits[:count], sum(value << i for i, value in enumerate(values))):
                    yield self.operations([operation.sub_operation], written or operation)
        elif (parts := self._exact_parts(operation, example)) is not None:
            yield self.operations(parts, written or operation)
        elif cirq.is_parameterized(operation):
            raise emitter.refusal(name, qubits, "has symbols, and no decomposition that keeps its phase; resolve them")
        else:
            limits.check_matrix(name, len(qubits))
            matrices.apply_matrix(emitter, name, cirq.unitary(operation), qubits[::-1])

    def _with_numbers(self, value: Any) -> Any:
        """At a point where nothing special happens."""
        names = cirq.parameter_names(value)
        return cirq.resolve_parameters(
            value, {name: 0.5 + 0.2 * math.sin(self.parameters.index(name)) for name in names}
        )

    def _exact_parts(self, operation: Any, example: Any) -> list[Any] | None:
        """Cirq's decompositions may lose a global phase, or round. So small ones are checked against the matrix."""
        parts = None if isinstance(operation.gate, cirq.MatrixGate) else cirq.decompose_once(operation, None)
        if parts is None or len(operation.qubits) > limits.MAX_MATRIX_QUBITS:
            return parts
        if not {qubit for part in parts for qubit in part.qubits} <= set(operation.qubits):
            return None
        expected, found = cirq.unitary(example), self._with_numbers(cirq.Circuit(parts)).unitary(operation.qubits)
        missing = np.vdot(found, expected) / len(found)
        if abs(found - expected).max() < _SAME_MATRIX:
            return parts
        if cirq.is_parameterized(operation) or abs(found * missing - expected).max() > _SAME_MATRIX:
            return None
        return [*parts, cirq.global_phase_operation(missing / abs(missing))]

    def _decomposed(self, operation: Any, written: Any, qubits: Qubits) -> Work:
        if (parts := cirq.decompose_once(operation, None)) is None:
            reason = "is a channel that records or is too large" if cirq.has_kraus(operation) else OPAQUE
            raise self.emitter.refusal(_name_of(written or operation), qubits, reason)
        yield self.operations(parts, written or operation)

    def _measure(self, gate: Any, qubits: Qubits) -> None:
        """Cirq confuses the outcomes first, and inverts them after."""
        emitter, indices = self.emitter, range(self.bits, self.bits + len(qubits))
        self.bits += len(qubits)
        self._records.setdefault(gate.key, []).append(indices)
        confused = {position for positions in gate.confusion_map for position in positions}
        for position, (qubit, inverted) in enumerate(zip(qubits, gate.full_invert_mask(), strict=True)):
            emitter.measure(qubit, indices[position], inverted=bool(inverted) and position not in confused)
        for positions, confusion in gate.confusion_map.items():
            apply_readout_error(emitter, "confusion_map", confusion, [indices[at] for at in positions][::-1])
        for position in confused:
            if gate.full_invert_mask()[position]:
                emitter.assign(indices[position], logic.negation(emitter.bit(indices[position])))

    def _recorded(self, key: Any, index: int = -1) -> list[Bit]:
        """The least significant bit, which is the last qubit's, first."""
        records = self._records.get(str(key), [])
        if not -len(records) <= index < len(records):
            raise InputError(f"a condition reads the key '{key}' before it is measured")
        return [self.emitter.bit(bit) for bit in reversed(records[index])]

    def _condition(self, condition: Any) -> Bit:
        emitter = self.emitter
        if isinstance(condition, cirq.SympyCondition):
            return self._truth(condition.expr)
        if isinstance(condition, cirq.KeyCondition):
            return logic.any_of(emitter, self._recorded(condition.key, condition.index))
        if type(condition).__name__ != "BitMaskKeyCondition":
            raise InputError(f"a condition of the kind {type(condition).__name__} is not supported")
        bits = self._recorded(condition.key, condition.index)
        if condition.bitmask is not None:
            bits = logic.bitwise(emitter, "&", bits, logic.bits_of(condition.bitmask))
        return logic.compare(
            emitter, "==" if condition.equal_target else "!=", bits, logic.bits_of(condition.target_value)
        )

    def _truth(self, node: Any) -> Bit:
        return integers.compared(self.emitter, "!=", self._value(node), Integer.known(0))

    def _value(self, node: Any) -> Integer:
        emitter = self.emitter
        if isinstance(node, sympy.Symbol):
            return Integer.of(self._recorded(node.name))
        if isinstance(node, sympy.Indexed):
            bits = self._recorded(node.base.name)[::-1]
            if node.indices[0].is_Integer and -len(bits) <= node.indices[0] < len(bits):
                return Integer.of([bits[int(node.indices[0])]])
        elif node.is_Integer or node in (sympy.true, sympy.false):
            return Integer.known(int(node) if node.is_Integer else int(bool(node)))
        elif isinstance(node, sympy.And | sympy.Or | sympy.Xor | sympy.Not):
            bits = list(map(self._truth, node.args))
            combine = {sympy.And: logic.all_of, sympy.Or: logic.any_of}.get(type(node), logic.parity)
            return Integer.of([combine(emitter, [*bits, True] if isinstance(node, sympy.Not) else bits)])
        elif isinstance(node, sympy.floor):
            return integers.divided(emitter, *map(self._value, sympy.fraction(sympy.together(node.args[0]))))[0]
        elif isinstance(node, sympy.Abs):
            return self._extreme(">", self._value(node.args[0]), self._value(-node.args[0]))
        elif isinstance(node, sympy.Max | sympy.Min):
            extreme = functools.partial(self._extreme, ">" if isinstance(node, sympy.Max) else "<")
            return functools.reduce(extreme, map(self._value, node.args))
        elif symbol := node.rel_op if node.is_Relational else _OPERATORS.get(type(node)):
            return functools.reduce(functools.partial(integers.applied, emitter, symbol), map(self._value, node.args))
        raise InputError(f"the condition holds {node}, which is not arithmetic on whole numbers and keys")

    def _extreme(self, symbol: str, first: Integer, second: Integer) -> Integer:
        return integers.chosen(self.emitter, integers.compared(self.emitter, symbol, first, second), first, second)


def _pauli_mixture(gate: Any) -> dict[str, float]:
    """The probability of each Pauli string, of the channels that give them with no matrix. Empty for others."""
    if isinstance(gate, cirq.AsymmetricDepolarizingChannel):
        return gate.error_probabilities
    if isinstance(gate, cirq.DepolarizingChannel):
        limits.check_gates(4**gate.n_qubits)
        return dict.fromkeys(pauli_strings(gate.n_qubits)[1:], gate.p / (4**gate.n_qubits - 1))
    if isinstance(gate, cirq.RandomGateChannel) and isinstance(gate.sub_gate, cirq.BaseDensePauliString):
        return {"".join("IXYZ"[letter] for letter in gate.sub_gate.pauli_mask): float(gate.probability)}
    return {}


def _unrolled(operation: Any) -> Iterable[Any]:
    if operation.repeat_until is not None:
        raise InputError(
            f"'repeat_until' {UNBOUNDED} Write out enough rounds, and give the gates of each later one the classical "
            "control that the last has failed."
        )
    limits.check_gates(_size(operation))
    return operation.mapped_circuit().all_operations()


def _size(operation: Any) -> int:
    if not isinstance(operation, cirq.CircuitOperation):
        return 1
    if cirq.is_parameterized(operation.repetitions):
        raise InputError("a CircuitOperation must have a number of repetitions, and not a symbol")
    return abs(operation.repetitions) * (1 + sum(_size(inner.untagged) for inner in operation.circuit.all_operations()))
