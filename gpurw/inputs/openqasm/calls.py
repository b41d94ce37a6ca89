"""Gate definitions, and calls of gates under modifiers.

The specification's `U` is Qiskit's times e^(i theta / 2), and its `u2` and `u3` are Qiskit's times e^(-i (phi + lambda)
/ 2). Qiskit's files mean Qiskit's. So the specification holds wherever the phase can be seen: under a control, under a
fractional power, and in a definition that sets its phase with `gphase`. Elsewhere the two differ by a global phase.
"""

import contextlib
import re
from abc import abstractmethod
from collections import ChainMap
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from openqasm3 import ast

from gpurw.diagram.angles import Angle, FreeAngle
from gpurw.errors import InputError
from gpurw.inputs.common import limits, matrices
from gpurw.inputs.common.emitter import Emitter
from gpurw.inputs.common.gates import GATES, Rule, apply_gate
from gpurw.inputs.common.nesting import Work
from gpurw.inputs.openqasm.braket import BRAKET_GATES
from gpurw.inputs.openqasm.statements import Parser
from gpurw.inputs.openqasm.values import Register, Scope, Values
from gpurw.inputs.qiskit.noise_models import NoiseModel, name_under

_ALIASES = {"U": "u", "CX": "cx", "phase": "p", "cphase": "cp"}
_SPECIFIED_PHASES: dict[str, Callable[..., Angle]] = {
    "U": lambda theta, phi, lam: theta / 2,
    "u2": lambda phi, lam: (phi + lam) / -2,
    "u3": lambda theta, phi, lam: (phi + lam) / -2,
}
_IN_GATES = (ast.QuantumGate, ast.QuantumPhase, ast.QuantumBarrier, ast.DelayInstruction, ast.AliasStatement)
_NESTED = (ast.ForInLoop, ast.Box, ast.CompoundStatement)


class _Definition(NamedTuple):
    node: ast.QuantumGateDefinition
    size: int
    sets_phase: bool


def _is_qiskits_cx(node: ast.QuantumGateDefinition) -> bool:
    """Qiskit and stdgates.inc define CX as a controlled U(pi, 0, pi), which by the specification is a controlled iX."""
    if not re.fullmatch(r"(cx|CX)(_\d+)?", node.name.name) or node.arguments or len(node.qubits) != 2:
        return False
    operands = ", ".join(qubit.name for qubit in node.qubits)
    return any(node.body == Parser(f"ctrl @ U({pi}, 0, {pi}) {operands};").program() for pi in ("pi", "π"))


def inner_statements(statement: Any) -> list[Any]:
    return [inner for field in ("block", "body", "statements") for inner in getattr(statement, field, ())]


class GateCalls(Values):
    def __init__(self, emitter: Emitter, *, follows_specification: bool, noise: NoiseModel | None) -> None:
        super().__init__(emitter)
        self._follows_specification, self._noise = follows_specification, noise
        self._definitions: dict[str, _Definition | str] = {}
        self._phase_seen = self.gates_open = 0
        self._whole_gates_open = False

    @abstractmethod
    def run_body(self, statements: Sequence[Any], names: dict[str, Any]) -> Work:
        """Run a gate's statements, with its own `names`."""

    def define(self, node: ast.QuantumGateDefinition) -> None:
        name, pending, sets_phase = node.name.name, list(node.body), False
        if name in self._definitions:
            raise InputError(f"the gate '{name}' is already defined")
        if len({own.name for own in (*node.arguments, *node.qubits)}) < len(node.arguments) + len(node.qubits):
            raise InputError(f"the gate '{name}' has two arguments of one name")
        while pending:
            statement = pending.pop()
            if not isinstance(statement, (*_IN_GATES, *_NESTED, ast.ConstantDeclaration)):
                raise InputError(f"the gate '{name}' holds {kind_of(statement)}, and a gate must be unitary")
            pending += inner_statements(statement)
            sets_phase |= isinstance(statement, ast.QuantumPhase)
            # A body is tied to the gates as they are now, so that no later definition can make it call itself.
            if isinstance(statement, ast.QuantumGate):
                statement.resolved = self._resolve(statement.name.name)
        size = 1 + self.least_size(node.body, ChainMap())
        self._definitions[name] = "cx" if _is_qiskits_cx(node) else _Definition(node, size, sets_phase)

    def _resolve(self, name: str) -> _Definition | str | Rule:
        """The file's own definition of a gate, or else the name of the standard one, or else Braket's."""
        if name in self._definitions:
            return self._definitions[name]
        if (usual := _ALIASES.get(name, name)) in GATES:
            return usual
        if name not in BRAKET_GATES:
            raise InputError(f"the gate '{name}' is not defined")
        return BRAKET_GATES[name]

    def least_size(self, statements: Sequence[Any], scope: Scope) -> int:
        """At least how many gates the statements expand to, if no loop is left early."""
        size = 0
        for statement in statements:
            if isinstance(statement, ast.ForInLoop):
                size += self._rounds(statement, scope) * (1 + self.least_size(statement.block, scope))
            elif isinstance(statement, ast.QuantumGate):
                size += getattr(self._definitions.get(statement.name.name), "size", 1)
            elif isinstance(statement, ast.ExpressionStatement) and isinstance(statement.expression, ast.FunctionCall):
                size += getattr(scope.get(statement.expression.name.name), "size", 1)
            elif isinstance(statement, _NESTED):
                size += self.least_size(inner_statements(statement), scope)
        return min(size, 1 << 80)

    def _rounds(self, loop: ast.ForInLoop, scope: Scope) -> int:
        # The range may depend on an outer loop's variable, and a subroutine in it must not run.
        constants = ChainMap({name: value for name, value in scope.items() if isinstance(value, int)})
        with contextlib.suppress(InputError):
            values = self.integers(loop.set_declaration, constants)
            return max(0, (values.stop - values.start) // values.step) if isinstance(values, range) else len(values)
        return 1

    def call(self, call: Any, scope: Scope) -> Work:
        if isinstance(call, ast.QuantumPhase):
            name, angles = "gphase", [self.angle(call.argument, scope)]
            gate: _Definition | str | Rule = "global_phase"
        else:
            name, angles = call.name.name, [self.angle(argument, scope) for argument in call.arguments]
            gate = getattr(call, "resolved", None) or self._resolve(name)
        modifiers = [self._modifier(modifier, scope) for modifier in call.modifiers]
        operands = [self.qubits(operand, scope) for operand in call.qubits]
        for qubits in self._broadcast(name, gate, modifiers, len(angles), operands):
            if len(set(qubits)) < len(qubits):
                raise self.emitter.refusal(name, qubits, "names a qubit twice")
            self.emitter.count()
            self.emitter.use(name, qubits)
            if modifiers or isinstance(gate, _Definition) or self._noise:
                yield self._with_noise(name, gate, modifiers, angles, qubits)
            else:
                self._apply_built_in(name, gate, angles, qubits)

    def _broadcast(
        self, name: str, gate: Any, modifiers: list[tuple[str, Any]], angles: int, operands: list[Register]
    ) -> Iterator[tuple[int, ...]]:
        if isinstance(gate, _Definition):
            targets, arity, size = len(gate.node.qubits), len(gate.node.arguments), gate.size
        else:
            rule = GATES[gate] if isinstance(gate, str) else gate
            targets, arity, size = rule.qubits, rule.angles, 1
        for kind, value in modifiers:
            targets += value if kind != "pow" else 0
        if name == "gphase":
            operands = operands[:targets]
        if len(operands) != targets or angles != arity:
            raise InputError(f"'{name}' takes {arity} angles and {targets} qubits; got {angles} and {len(operands)}")
        lengths = {len(operand.members) for operand in operands if not operand.is_single} or {1}
        if len(lengths) > 1:
            raise InputError(f"'{name}' is applied to registers of different sizes")
        length = lengths.pop()
        limits.check_gates(length * size)
        for i in range(length):
            yield tuple([operand.members[0 if operand.is_single else i] for operand in operands])

    def _modifier(self, modifier: ast.QuantumGateModifier, scope: Scope) -> tuple[str, Any]:
        kind, argument = modifier.modifier.name, modifier.argument
        if kind == "inv":
            return "pow", -1
        value = self.number(argument, scope) if kind == "pow" else self.integer(argument, scope) if argument else 1
        if isinstance(value, FreeAngle) or (kind != "pow" and value < 1):
            raise InputError(f"'{kind}' needs a {'constant' if kind == 'pow' else 'positive'} number")
        return kind, value

    def _with_noise(
        self, name: str, gate: Any, modifiers: list[tuple[str, Any]], angles: list[Angle], qubits: tuple[int, ...]
    ) -> Work:
        """A gate that runs whole, as every modified one does, gets no noise inside its definition."""
        work = self._modified(name, modifiers, qubits, lambda on: self._apply(name, gate, angles, on))
        if self._noise is None or self._whole_gates_open:
            yield work
            return
        with self._noise.around(self.emitter, name_under(_ALIASES.get(name, name), modifiers), qubits) as is_whole:
            self._whole_gates_open = is_whole or bool(modifiers)
            yield work
            self._whole_gates_open = False

    def _modified(
        self, name: str, modifiers: list[tuple[str, Any]], qubits: tuple[int, ...], apply: Callable[..., Work]
    ) -> Work:
        """The first modifier is the outermost."""
        if not modifiers:
            yield apply(qubits)
            return
        (kind, value), inner, emitter = modifiers[0], modifiers[1:], self.emitter
        if kind == "pow" and value == int(value):
            with emitter.repeated(int(value)):
                yield self._modified(name, inner, qubits, apply)
            return
        self._phase_seen += 1
        if kind == "pow":
            self.emitter = alone = Emitter()
            yield self._modified(name, inner, tuple(range(len(qubits))), apply)
            self.emitter = emitter
            matrices.apply_power(emitter, name, alone.circuit(len(qubits)), value, qubits)
        else:
            with emitter.controlled(qubits[:value], -1 if kind == "ctrl" else 0):
                yield self._modified(name, inner, qubits[value:], apply)
        self._phase_seen -= 1

    def _apply(self, name: str, gate: Any, angles: list[Angle], qubits: tuple[int, ...]) -> Work:
        if not isinstance(gate, _Definition):
            self._apply_built_in(name, gate, angles, qubits)
            return
        names: dict[str, Any] = {own.name: value for own, value in zip(gate.node.arguments, angles, strict=True)}
        names |= {own.name: Register(True, [qubit], True) for own, qubit in zip(gate.node.qubits, qubits, strict=True)}
        self._phase_seen += gate.sets_phase
        self.gates_open += 1
        yield self.run_body(gate.node.body, names)
        self.gates_open -= 1
        self._phase_seen -= gate.sets_phase

    def _apply_built_in(self, name: str, gate: str | Rule, angles: list[Angle], qubits: tuple[int, ...]) -> None:
        if isinstance(gate, str):
            apply_gate(self.emitter, gate, qubits, angles)
        else:
            gate.emit(self.emitter, qubits, *angles)
        if self._phase_seen and self._follows_specification and name in _SPECIFIED_PHASES:
            self.emitter.phase((), _SPECIFIED_PHASES[name](*angles))


def kind_of(statement: Any) -> str:
    words = re.sub(r"(?<!^)([A-Z])", r" \1", type(statement).__name__).lower()
    return f"{'an' if words[0] in 'aeiou' else 'a'} {words}"
