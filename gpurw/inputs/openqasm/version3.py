"""OpenQASM 3, from its syntax tree straight into gates.

Qiskit's importer is not used: version 0.6 binds a defined gate's angles in alphabetical and not in declared order,
and expands modifiers before any limit can be checked.
"""

import functools
import re
from collections import ChainMap
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any, NamedTuple

from openqasm3 import ast

from gpurw.diagram.angles import FreeAngle
from gpurw.diagram.circuit import Circuit, ParameterNames
from gpurw.errors import InputError
from gpurw.inputs.common import flow, limits, logic
from gpurw.inputs.common.emitter import Bit, Emitter
from gpurw.inputs.common.nesting import Work, run_nested
from gpurw.inputs.common.text import with_includes
from gpurw.inputs.openqasm import braket
from gpurw.inputs.openqasm.calls import GateCalls, kind_of
from gpurw.inputs.openqasm.statements import Parser
from gpurw.inputs.openqasm.tokens import END
from gpurw.inputs.openqasm.values import CONSTANTS, Bits, Register, Scope, Timing, Variable, look_up, stored
from gpurw.inputs.qiskit.noise_models import NoiseModel

_HARMLESS_PRAGMAS = re.compile(r"braket\s+(result|verbatim)\b|ibm\.user\b")
_HARMLESS_ANNOTATIONS = "bind", "noswap", "reversible"
_JUMPS = ast.BreakStatement, ast.ContinueStatement, ast.ReturnStatement, ast.EndStatement


def from_qasm3(text: str, name: str, folder: Path | None, noise: NoiseModel | None) -> Circuit:
    text = with_includes(text, name, folder, "stdgates.inc")
    at: Parser | _Reader = Parser(text)
    try:
        statements = at.program()  # type: ignore[union-attr]
        at = reader = _Reader(name, statements, follows_specification=not braket.is_brakets(text), noise=noise)
        reader.run(statements)
    except RecursionError:
        raise InputError(f"{name}:{at.line}: an expression, a block or a call is nested too deeply") from None
    except (InputError, ArithmeticError, ValueError) as error:
        raise InputError(f"{name}:{at.line}: {error}") from None
    if not reader.qubit_count:
        raise InputError(f"{name}: the circuit declares no qubits; it needs a line such as 'qubit[2] q;'")
    return reader.emitter.circuit(reader.qubit_count, reader.parameters, reader.bit_count)


class _Subroutine(NamedTuple):
    run: Callable[[Any, list[Any], Scope], Any]
    node: ast.SubroutineDefinition
    size: int

    def __call__(self, arguments: list[Any], scope: Scope) -> Any:
        return self.run(self.node, arguments, scope)


class _Call(NamedTuple):
    """A subroutine that is running, or the program itself."""

    end: flow.Variable  # the flag that `return` or `end` sets
    result: Variable
    outer_loops: int


class _Reader(GateCalls):
    def __init__(
        self, name: str, statements: list[Any], *, follows_specification: bool, noise: NoiseModel | None
    ) -> None:
        emitter = Emitter(self._qubit_name, lambda: f"{name}:{self.line}")
        super().__init__(emitter, follows_specification=follows_specification, noise=noise)
        self.globals: Scope = ChainMap(dict(CONSTANTS))
        self.line = 1
        self.qubit_count = self.bit_count = self._local_bits = 0
        inputs = [s for s in statements if isinstance(s, ast.IODeclaration) and s.io_identifier.name == "input"]
        self.parameters = _ordered_by_name(tuple(declaration.identifier.name for declaration in inputs))
        self._declared_qubits = False
        self._visible: dict[str, Any] = dict(CONSTANTS)  # what gates and subroutines see of the global names
        self._flow, self._calls = flow.Flow(emitter), list[_Call]()

    def run(self, statements: Sequence[Any]) -> None:
        self._call_with(statements, self.globals, None)

    def _call_with(self, statements: Sequence[Any], scope: Scope, result_type: Any) -> Variable:
        with self._flow.jump_target() as end:
            self._calls.append(_Call(end, Variable(None, result_type), len(self._flow.loops)))
            run_nested(self.block(statements, scope))
            if result_type and self._flow.goes_on():
                raise InputError("a subroutine can end without the value that it declares")
        return self._calls.pop().result

    def _qubit_name(self, qubit: int) -> str:
        for name, value in self.globals.items():
            if isinstance(value, Register) and value.is_quantum and qubit in value.members:
                return name if value.is_single else f"{name}[{value.members.index(qubit)}]"
        return f"${qubit}"

    def physical(self, number: int) -> Register:
        if self._declared_qubits:
            raise InputError("declared qubits and physical ones such as $0 cannot be mixed")
        self.qubit_count = max(self.qubit_count, number + 1)
        limits.check_qubits(self.qubit_count)
        return Register(True, [number], True)

    def run_body(self, statements: Sequence[Any], names: dict[str, Any]) -> Work:
        return self.block(statements, ChainMap(names, self._visible), in_gate=True)

    def block(self, statements: Sequence[Any], scope: Scope, *, in_gate: bool = False) -> Work:
        for statement in statements:
            if not self._flow.goes_on():
                return
            if not in_gate:
                self.line = statement.line
            for annotation in statement.annotations:
                if annotation.keyword not in _HARMLESS_ANNOTATIONS:
                    raise InputError(
                        f"the annotation '@{annotation.keyword}' is one that gpurw does not know, and it may change "
                        "the state"
                    )
            match statement:
                case ast.QuantumGate() | ast.QuantumPhase():
                    yield from self.call(statement, scope)
                case ast.ForInLoop():
                    yield self._loop(statement, scope, in_gate)
                case ast.Box() | ast.CompoundStatement():
                    body = statement.body if isinstance(statement, ast.Box) else statement.statements
                    yield self.block(body, scope.new_child(), in_gate=in_gate)
                case ast.BranchingStatement() | ast.SwitchStatement():
                    for condition, body in self._branches(statement, scope):
                        yield self._flow.branch(condition, self.block(body, scope.new_child()))
                case ast.WhileLoop():
                    yield self._while(statement, scope)
                case _:
                    self._statement(statement, scope)

    def _loop(self, loop: ast.ForInLoop, scope: Scope, in_gate: bool) -> Work:
        limits.check_gates(self.least_size([loop], scope))
        values: Any = loop.set_declaration
        if isinstance(values, ast.DiscreteSet):
            evaluate = functools.partial(self.typed, loop.type) if loop.type else self.of
            values = [evaluate(value, scope) for value in values.values]
        else:
            values = self.integers(values, scope)
        yield self._flow.for_each(
            values,
            lambda value: self.block(loop.block, scope.new_child({loop.identifier.name: value}), in_gate=in_gate),
        )

    def _while(self, loop: ast.WhileLoop, scope: Scope) -> Work:
        def holds() -> Bit:
            self.line = loop.line  # type: ignore[attr-defined]
            return self.truth(self.of(loop.while_condition, scope, whole=True))

        remedy = "Use a 'for' loop with enough rounds, and 'if (...) break;' inside."
        refusal = InputError(f"'while' {flow.UNBOUNDED} {remedy}")
        return self._flow.repeat_while(holds, lambda: self.block(loop.block, scope.new_child()), refusal)

    def _branches(self, statement: Any, scope: Scope) -> list[tuple[Bit, list[Any]]]:
        """Each block with its condition, all worked out before any block runs."""
        if isinstance(statement, ast.BranchingStatement):
            holds = self.truth(self.of(statement.condition, scope, whole=True))
            pairs = [(holds, statement.if_block), (logic.negation(holds), statement.else_block)]
            return [pair for pair in pairs if pair[1]]
        target, found, seen = self.of(statement.target, scope, whole=True), [], set[int]()
        for labels, body in statement.cases:
            numbers = {self.integer(label, scope) for label in labels}
            if not seen.isdisjoint(numbers):
                raise InputError(f"the switch has the case {min(seen & numbers)} twice")
            seen |= numbers
            matches = [self.truth(self.binary("==", target, number, whole=True)) for number in sorted(numbers)]
            found.append((logic.parity(self.emitter, matches), body.statements))
        if statement.default:
            earlier = logic.parity(self.emitter, [condition for condition, _ in found])
            found.append((logic.negation(earlier), statement.default.statements))
        return found

    def _statement(self, statement: Any, scope: Scope) -> None:
        match statement:
            case ast.QuantumMeasurementStatement():
                self._measure(statement.measure, statement.target, scope)
            case ast.QuantumReset():
                for qubit in self.qubits(statement.qubits, scope).members:
                    self.emitter.count()
                    with self._noise.around(self.emitter, "reset", (qubit,)) if self._noise else nullcontext():
                        self.emitter.reset(qubit)
            case ast.DelayInstruction() if self._noise:
                raise InputError("with a noise model, a circuit that has delays must come as a Qiskit object")
            case ast.QuantumBarrier() | ast.DelayInstruction() | ast.Include(filename="stdgates.inc"):
                pass
            case ast.Pragma():
                if not _HARMLESS_PRAGMAS.match(statement.command):
                    braket.apply_pragma(self.emitter, statement.command, lambda text: self._listed_qubits(text, scope))
            case ast.ClassicalAssignment():
                self._assign(statement, scope)
            case ast.ExpressionStatement(expression=ast.FunctionCall()):
                self.of(statement.expression, scope)
            case _ if isinstance(statement, _JUMPS):
                self._jump(statement, scope)
            case _:
                self._declaration(statement, scope)

    def _listed_qubits(self, text: str, scope: Scope) -> list[int]:
        parser = Parser(text + ";")
        operands = parser.listed(parser.operand, ";")
        if parser.token is not END:
            parser.fail()
        return [qubit for operand in operands for qubit in self.qubits(operand, scope).members]

    def _jump(self, statement: Any, scope: Scope) -> None:
        call, returns = self._calls[-1], isinstance(statement, ast.ReturnStatement)
        if isinstance(statement, ast.BreakStatement | ast.ContinueStatement):
            if len(self._flow.loops) == call.outer_loops:
                raise InputError(f"{kind_of(statement)} cannot be outside a loop")
            self._flow.jump(self._flow.loops[-1][isinstance(statement, ast.ContinueStatement)])
            return
        if returns == (len(self._calls) == 1):
            raise InputError(f"{kind_of(statement)} cannot be {'outside' if returns else 'inside'} a subroutine")
        if returns and (call.result.type is None) != (statement.expression is None):
            raise InputError("'return' must give a value exactly when its subroutine declares one")
        if call.result.type:
            self._flow.set(call.result, stored(self.typed(call.result.type, statement.expression, scope)))
        self._flow.jump(call.end)

    def _declaration(self, statement: Any, scope: Scope) -> None:
        is_global = scope is self.globals
        match statement:
            case ast.QubitDeclaration() if is_global:
                if self.qubit_count and not self._declared_qubits:
                    raise InputError("declared qubits and physical ones such as $0 cannot be mixed")
                self._declared_qubits = True
                self._declare(statement.qubit.name, self._new_register(True, statement.size, scope), scope)
            case ast.IODeclaration(io_identifier=ast.IOKeyword.input) if is_global:
                if not isinstance(statement.type, ast.FloatType | ast.AngleType):
                    raise InputError("an input must be a float or an angle")
                free = FreeAngle.of(self.parameters.index(statement.identifier.name))
                self._declare(statement.identifier.name, self.cast(statement.type, free, scope), scope)
            case ast.ConstantDeclaration():
                self._declare(
                    statement.identifier.name, self.typed(statement.type, statement.init_expression, scope), scope
                )
            case ast.ClassicalDeclaration() | ast.IODeclaration(io_identifier=ast.IOKeyword.output):
                self._variable(statement.type, statement.identifier, getattr(statement, "init_expression", None), scope)
            case ast.AliasStatement():
                self._declare(statement.target.name, self.register(statement.value, scope), scope)
            case ast.QuantumGateDefinition() if is_global:
                self.define(statement)
            case ast.SubroutineDefinition() if is_global:
                size = 1 + self.least_size(statement.body, scope)
                self._declare(statement.name.name, _Subroutine(self._run_subroutine, statement, size), scope)
            case ast.ExpressionStatement(expression=ast.Identifier()):
                raise InputError(f"'{statement.expression.name}' stands alone; a gate needs its qubits")
            case _:
                raise InputError(f"{kind_of(statement)} cannot stand here")

    def _declare(self, name: str, value: Any, scope: Scope) -> None:
        if name in scope.maps[0]:
            raise InputError(f"'{name}' is already defined")
        scope[name] = value
        if scope is self.globals and not isinstance(value, Register):
            self._visible[name] = value

    def _variable(self, kind: Any, name: ast.Identifier, start: Any, scope: Scope) -> None:
        if not isinstance(kind, ast.BitType | ast.BoolType):
            is_timing = isinstance(kind, ast.DurationType | ast.StretchType)
            value = Timing() if is_timing else start and self.typed(kind, start, scope)
            self._declare(name.name, Variable(stored(value), kind), scope)
            return
        is_output = isinstance(kind, ast.BitType) and scope is self.globals
        register = self._new_register(False, getattr(kind, "size", None), scope, is_output=is_output)
        if start is not None and not isinstance(start, ast.QuantumMeasurement):
            self._write(register, self.typed(kind, start, scope))
        self._declare(name.name, register, scope)
        if isinstance(start, ast.QuantumMeasurement):
            self._measure(start, name, scope)

    def _new_register(self, is_quantum: bool, size: Any, scope: Scope, *, is_output: bool = True) -> Register:
        """Bits that are no output of the program have negative numbers."""
        length = 1 if size is None else self.integer(size, scope)
        if length < 0:
            raise InputError(f"a register cannot have size {length}")
        if is_quantum:
            self.qubit_count = end = self.qubit_count + length
        elif is_output:
            self.bit_count = end = self.bit_count + length
        else:
            end, self._local_bits = -self._local_bits, self._local_bits + length
        limits.check_qubits(self.qubit_count)
        limits.check_qubits(self.bit_count + self._local_bits, "classical bits")
        return Register(is_quantum, range(end - length, end), size is None)

    def _write(self, register: Register, value: Bits) -> None:
        self.emitter.count(len(value.bits))
        for index, bit in zip(register.members, value.bits, strict=True):
            self.emitter.assign(index, bit)

    def _assign(self, statement: ast.ClassicalAssignment, scope: Scope) -> None:
        target, source, symbol = statement.lvalue, statement.rvalue, statement.op.name[:-1]
        if symbol:
            source = ast.BinaryExpression(ast.BinaryOperator[symbol], target, source)
        if isinstance(target, ast.Identifier) and isinstance(variable := look_up(target.name, scope), Variable):
            self._flow.set(variable, stored(self.typed(variable.type, source, scope)))
            return
        if isinstance(target, ast.Identifier) and not isinstance(variable, Register):
            raise InputError(f"'{target.name}' is a constant, and cannot be assigned")
        if (register := self.register(target, scope)).is_quantum:
            raise InputError("qubits cannot be assigned")
        kind = ast.BitType(None if register.is_single else ast.IntegerLiteral(len(register.members)))
        self._write(register, self.typed(kind, source, scope))

    def _measure(self, measurement: Any, target: Any, scope: Scope) -> None:
        qubits = self.qubits(measurement.qubit, scope).members
        bits = None if target is None else self.register(target, scope)
        if bits is not None and (bits.is_quantum or len(bits.members) != len(qubits)):
            raise InputError(f"a measurement of {len(qubits)} qubits needs as many classical bits")
        self.emitter.count(len(qubits))
        for i, qubit in enumerate(qubits):
            self._measure_one(qubit, None if bits is None else bits.members[i])

    def _measure_one(self, qubit: int, index: int | None) -> None:
        if self._noise:
            self._noise.measure(self.emitter, qubit, index)
        else:
            self.emitter.measure(qubit, index)

    def measured(self, node: Any, scope: Scope) -> Bits:
        qubits = self.qubits(node, scope).members
        bits = self._new_register(False, ast.IntegerLiteral(len(qubits)), scope, is_output=False).members
        for qubit, index in zip(qubits, bits, strict=True):
            self._measure_one(qubit, index)
        return Bits([self.emitter.bit(index) for index in bits])

    def _run_subroutine(self, node: ast.SubroutineDefinition, arguments: list[Any], scope: Scope) -> Any:
        name, line, inner = node.name.name, self.line, ChainMap({}, self._visible)
        if len(arguments) != len(node.arguments):
            raise InputError(f"'{name}' takes {len(node.arguments)} arguments; got {len(arguments)}")
        if self.gates_open and any(isinstance(argument, ast.QuantumArgument) for argument in node.arguments):
            raise InputError(f"a gate cannot hand its qubits to the subroutine '{name}'")
        limits.check_gates(self._visible[name].size)
        self.emitter.count()
        for declared, given in zip(node.arguments, arguments, strict=True):
            self._pass(name, declared, given, scope, inner)
        result, self.line = self._call_with(node.body, inner, node.return_type), line
        return self.read(name, result, inner) if node.return_type else None

    def _pass(self, name: str, declared: Any, given: Any, outer: Scope, inner: Scope) -> None:
        """Qubits go by reference, and everything else by value."""
        if isinstance(declared, ast.QuantumArgument):
            value: Any = self.qubits(given, outer)._replace(is_single=declared.size is None)
            if len(value.members) != (size := self.integer(declared.size, inner) if declared.size else 1):
                raise InputError(f"'{declared.name.name}' of '{name}' is {size} qubits; got {len(value.members)}")
        elif isinstance(declared.type, ast.BitType | ast.BoolType):
            value = self._new_register(False, getattr(declared.type, "size", None), inner, is_output=False)
            self._write(value, self.typed(declared.type, given, outer))
        else:
            value = Variable(stored(self.typed(declared.type, given, outer)), declared.type)
        self._declare(declared.name.name, value, inner)


def _ordered_by_name(declared: tuple[str, ...]) -> tuple[str, ...]:
    if list(declared) == sorted(declared):
        return declared
    names = ParameterNames(sorted(declared))
    names.declared = declared
    return names
