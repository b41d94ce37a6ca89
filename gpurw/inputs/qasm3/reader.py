"""OpenQASM 3, from the reference parser's syntax tree straight into gates.

Qiskit's importer is not used: version 0.6 binds a defined gate's angles in alphabetical and not in declared order,
and expands modifiers before any limit can be checked.
"""

import contextlib
import io
import re
from collections import ChainMap
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import openqasm3
from openqasm3 import ast

from gpurw.diagram.angles import Angle, FreeAngle
from gpurw.diagram.circuit import Circuit
from gpurw.errors import InputError
from gpurw.inputs import limits, matrices
from gpurw.inputs.emitter import CONDITIONAL, Emitter
from gpurw.inputs.gates import GATES, apply_gate
from gpurw.inputs.nesting import Work, run_nested
from gpurw.inputs.qasm3_values import CONSTANTS, Register, angle, integer, integers, number, register
from gpurw.inputs.text import with_includes

_ALIASES = {"U": "u", "CX": "cx", "phase": "p", "cphase": "cp"}
_IGNORED = (ast.Include, ast.QuantumBarrier, ast.DelayInstruction, ast.QuantumNop, ast.Pragma)
Scope = ChainMap[str, Any]


def from_qasm3(text: str, name: str, folder: Path | None) -> Circuit:
    program = _parse(with_includes(text, name, folder, "stdgates.inc"), name)
    reader = _Reader(program)
    try:
        run_nested(reader.block(program.statements, reader.globals))
    except (InputError, ArithmeticError, ValueError, RecursionError) as error:
        raise InputError(f"{name}:{reader.line}: {error}") from None
    if not reader.counts[True]:
        raise InputError(f"{name}: the circuit declares no qubits; it needs a line such as 'qubit[2] q;'")
    return reader.emitter.circuit(reader.counts[True], reader.parameters, reader.counts[False])


def _parse(text: str, name: str) -> ast.Program:
    try:
        with contextlib.redirect_stderr(io.StringIO()):  # ANTLR prints its errors as well as raising them.
            return openqasm3.parse(text)
    except RecursionError:
        raise InputError(f"{name}: an expression is nested too deeply") from None
    except Exception as error:
        cause = error.__cause__.args[0] if error.__cause__ and error.__cause__.args else None
        if token := getattr(cause, "offendingToken", None):
            raise InputError(f"{name}:{token.line}: invalid OpenQASM 3 at '{token.text}'") from None
        message = re.sub(r"^L(\d+):C\d+:", r":\1:", str(error) or "invalid OpenQASM 3")
        raise InputError(name + ("" if message.startswith(":") else ": ") + message) from None


class _Reader:
    def __init__(self, program: ast.Program) -> None:
        self.emitter = Emitter(self._qubit_name)
        self.globals: Scope = ChainMap(dict(CONSTANTS))
        self.counts = {True: 0, False: 0}  # qubits, and classical bits
        self.line = 1
        inputs = [s for s in program.statements if isinstance(s, ast.IODeclaration) and s.io_identifier.name == "input"]
        self.parameters = sorted(declaration.identifier.name for declaration in inputs)
        self._definitions: dict[str, tuple[ast.QuantumGateDefinition, int]] = {}  # with the size of each
        self._declared_qubits = False

    def _qubit_name(self, qubit: int) -> str:
        for name, value in self.globals.items():
            if isinstance(value, Register) and value.is_quantum and qubit in value.members:
                return name if value.is_single else f"{name}[{value.members.index(qubit)}]"
        return f"${qubit}"

    def block(self, statements: Sequence[Any], scope: Scope, *, in_gate: bool = False) -> Work:
        for statement in statements:
            if not in_gate:
                self.line = statement.span.start_line
            match statement:
                case ast.QuantumGate() | ast.QuantumPhase():
                    yield self._call(statement, scope)
                case ast.ForInLoop():
                    limits.check_gates(self._size([statement], scope))
                    for value in integers(statement.set_declaration, scope):
                        self.emitter.count()
                        yield self.block(
                            statement.block, scope.new_child({statement.identifier.name: value}), in_gate=in_gate
                        )
                case ast.Box() | ast.CompoundStatement():
                    body = statement.body if isinstance(statement, ast.Box) else statement.statements
                    yield self.block(body, scope.new_child(), in_gate=in_gate)
                case _ if not isinstance(statement, _IGNORED):
                    self._statement(statement, scope)

    def _statement(self, statement: Any, scope: Scope) -> None:
        match statement:
            case ast.QubitDeclaration():
                if self.counts[True] and not self._declared_qubits:
                    raise InputError("declared qubits and physical ones such as $0 cannot be mixed")
                self._declared_qubits = True
                self._declare(statement.qubit.name, self._new_register(True, statement.size, scope), scope)
            case ast.IODeclaration() if statement.io_identifier.name == "input":
                if not isinstance(statement.type, ast.FloatType | ast.AngleType):
                    raise InputError("an input must be a float or an angle")
                name = statement.identifier.name
                self._declare(name, FreeAngle.of(self.parameters.index(name)), scope)
            case ast.ClassicalDeclaration(type=ast.BitType()) | ast.IODeclaration(type=ast.BitType()):
                self._declare(statement.identifier.name, self._new_register(False, statement.type.size, scope), scope)
                if isinstance(measurement := getattr(statement, "init_expression", None), ast.QuantumMeasurement):
                    self._measure(measurement, statement.identifier, scope)
            case ast.ClassicalDeclaration() | ast.ConstantDeclaration() if statement.init_expression is not None:
                read = integer if isinstance(statement.type, ast.IntType | ast.UintType) else angle
                self._declare(statement.identifier.name, read(statement.init_expression, scope), scope)
            case ast.AliasStatement():
                self._declare(statement.target.name, register(statement.value, scope), scope)
            case ast.QuantumGateDefinition():
                self._define(statement)
            case ast.QuantumMeasurementStatement():
                self._measure(statement.measure, statement.target, scope)
            case ast.QuantumReset():
                for qubit in self._qubits(statement.qubits, scope).members:
                    self.emitter.reset(qubit)
            case ast.BranchingStatement() | ast.WhileLoop():
                body = statement.if_block if isinstance(statement, ast.BranchingStatement) else statement.block
                gate = next((inner for inner in body if isinstance(inner, ast.QuantumGate)), None)
                on = (
                    [qubit for operand in gate.qubits for qubit in self._qubits(operand, scope).members] if gate else []
                )
                raise self.emitter.refusal(gate.name.name if gate else "a statement", on, CONDITIONAL)
            case _:
                kind = re.sub(r"(?<!^)([A-Z])", r" \1", type(statement).__name__).lower()
                raise InputError(f"a {kind} is outside the part of OpenQASM 3 that describes a unitary circuit")

    def _declare(self, name: str, value: Any, scope: Scope) -> None:
        if name in scope.maps[0]:
            raise InputError(f"'{name}' is already defined")
        scope[name] = value

    def _new_register(self, is_quantum: bool, size: Any, scope: Scope) -> Register:
        start, length = self.counts[is_quantum], 1 if size is None else integer(size, scope)
        if length < 0:
            raise InputError(f"a register cannot have size {length}")
        self.counts[is_quantum] += length
        limits.check_qubits(start + length, "qubits" if is_quantum else "classical bits")
        return Register(is_quantum, range(start, start + length), size is None)

    def _qubits(self, node: Any, scope: Scope) -> Register:
        found = register(node, scope)
        if not found.is_quantum:
            raise InputError("qubits are needed here, not classical bits")
        if isinstance(node, ast.Identifier) and node.name.startswith("$"):
            if self._declared_qubits:
                raise InputError("declared qubits and physical ones such as $0 cannot be mixed")
            self.counts[True] = max(self.counts[True], found.members[0] + 1)
            limits.check_qubits(self.counts[True])
        return found

    def _measure(self, measurement: Any, target: Any, scope: Scope) -> None:
        qubits = self._qubits(getattr(measurement, "qubit", None), scope).members
        bits = None if target is None else register(target, scope)
        if bits is not None and (bits.is_quantum or len(bits.members) != len(qubits)):
            raise InputError(f"a measurement of {len(qubits)} qubits needs as many classical bits")
        self.emitter.count(len(qubits))
        for i, qubit in enumerate(qubits):
            self.emitter.measure(qubit, None if bits is None else bits.members[i])

    def _define(self, definition: ast.QuantumGateDefinition) -> None:
        name = definition.name.name
        if name in self._definitions:
            raise InputError(f"the gate '{name}' is already defined")
        # A body is tied to the gates as they are now, so that no later definition can make it call itself.
        pending = list(definition.body)
        while pending:
            statement = pending.pop()
            pending += (
                getattr(statement, "block", []) + getattr(statement, "body", []) + getattr(statement, "statements", [])
            )
            if isinstance(statement, ast.QuantumGate):
                statement.resolved = self._resolve(statement.name.name)
        self._definitions[name] = definition, 1 + self._size(definition.body, ChainMap())

    def _resolve(self, name: str) -> Any:
        """The file's own definition of a gate, or else the name of the standard one."""
        if name in self._definitions:
            return self._definitions[name][0]
        if _ALIASES.get(name, name) not in GATES:
            raise InputError(f"the gate '{name}' is not defined")
        return _ALIASES.get(name, name)

    def _size(self, statements: Sequence[Any], scope: Scope) -> int:
        """At least how many gates the statements expand to."""
        size = 0
        for statement in statements:
            if isinstance(statement, ast.ForInLoop):
                rounds = 1
                with contextlib.suppress(InputError):  # The range may depend on an outer loop's variable.
                    values = integers(statement.set_declaration, scope)
                    rounds = (
                        max(0, (values.stop - values.start) // values.step)
                        if isinstance(values, range)
                        else len(values)
                    )
                size += rounds * (1 + self._size(statement.block, scope))
            elif isinstance(statement, ast.QuantumGate):
                size += self._definitions.get(statement.name.name, (None, 1))[1]
        return min(size, 1 << 80)

    def _call(self, call: Any, scope: Scope) -> Work:
        if isinstance(call, ast.QuantumPhase):
            name, gate, angles = "gphase", "global_phase", [angle(call.argument, scope)]
        else:
            name, angles = call.name.name, [angle(argument, scope) for argument in call.arguments]
            gate = getattr(call, "resolved", None) or self._resolve(name)
        targets, arity = GATES[gate][:2] if isinstance(gate, str) else (len(gate.qubits), len(gate.arguments))
        modifiers = [self._modifier(modifier, scope) for modifier in call.modifiers]
        expected = targets + sum(value for kind, value in modifiers if kind != "pow")
        operands = [self._qubits(operand, scope) for operand in call.qubits]
        if name == "gphase":
            operands = operands[:expected]
        if len(operands) != expected or len(angles) != arity:
            raise InputError(
                f"'{name}' takes {arity} angles and {expected} qubits; got {len(angles)} and {len(operands)}"
            )
        lengths = {len(operand.members) for operand in operands if not operand.is_single} or {1}
        if len(lengths) > 1:
            raise InputError(f"'{name}' is applied to registers of different sizes")
        limits.check_gates(max(lengths) * self._size([call], scope))
        for i in range(max(lengths)):
            qubits = tuple(operand.members[0 if operand.is_single else i] for operand in operands)
            if len(set(qubits)) < len(qubits):
                raise self.emitter.refusal(name, qubits, "names a qubit twice")
            self.emitter.count()
            self.emitter.use(name, qubits)
            yield self._modified(name, modifiers, qubits, lambda on: self._apply(gate, angles, on))

    def _modifier(self, modifier: ast.QuantumGateModifier, scope: Scope) -> tuple[str, Any]:
        kind, argument = modifier.modifier.name, modifier.argument
        if kind == "inv":
            return "pow", -1
        value = number(argument, scope) if kind == "pow" else 1 if argument is None else integer(argument, scope)
        if isinstance(value, FreeAngle) or (kind != "pow" and value < 1):
            raise InputError(f"'{kind}' needs a {'constant' if kind == 'pow' else 'positive'} number")
        return kind, value

    def _modified(
        self, name: str, modifiers: list[tuple[str, Any]], qubits: tuple[int, ...], apply: Callable[..., Work]
    ) -> Work:
        """The first modifier is the outermost."""
        if not modifiers:
            yield apply(qubits)
            return
        (kind, value), inner, emitter = modifiers[0], modifiers[1:], self.emitter
        if kind != "pow":
            with emitter.controlled(qubits[:value], -1 if kind == "ctrl" else 0):
                yield self._modified(name, inner, qubits[value:], apply)
        elif value == int(value):
            with emitter.repeated(int(value)):
                yield self._modified(name, inner, qubits, apply)
        else:
            self.emitter = alone = Emitter()
            yield self._modified(name, inner, tuple(range(len(qubits))), apply)
            self.emitter = emitter
            matrices.apply_power(emitter, name, alone.circuit(len(qubits)), value, qubits)

    def _apply(self, gate: Any, angles: list[Angle], qubits: tuple[int, ...]) -> Work:
        if isinstance(gate, str):
            apply_gate(self.emitter, gate, qubits, angles)
            return
        names = {argument.name: value for argument, value in zip(gate.arguments, angles, strict=True)}
        wires = {name.name: Register(True, [qubit], True) for name, qubit in zip(gate.qubits, qubits, strict=True)}
        constants = {name: value for name, value in self.globals.items() if not isinstance(value, Register)}
        yield self.block(gate.body, ChainMap({**names, **wires}, constants), in_gate=True)
