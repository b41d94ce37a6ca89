"""The grammar of OpenQASM 3's statements.

The result is the tree that the reference parser gives, and tests compare the two. That one is far too slow.
"""

from typing import Any

from openqasm3 import ast

from gpurw.errors import InputError
from gpurw.inputs.openqasm.expressions import TYPES, ExpressionParser
from gpurw.inputs.openqasm.tokens import END, is_name

_MODIFIERS = "inv", "pow", "ctrl", "negctrl"
_ASSIGNMENTS = frozenset(operator.name for operator in ast.AssignmentOperator)
_JUMPS = {"break": ast.BreakStatement, "continue": ast.ContinueStatement, "end": ast.EndStatement}
_UNSUPPORTED = "cal", "defcal", "defcalgrammar", "extern"


class Parser(ExpressionParser):
    """Each statement gets the attribute `line`. After an error, the parser's own `line` is where it is."""

    def program(self) -> list[Any]:
        if self.accept("OPENQASM"):
            if self.token not in ("3", "3.0", "3.1"):
                raise InputError(f"version {self.token[:20]} of OpenQASM is not supported")
            self.take()
            self.expect(";")
        statements = []
        while self.token is not END:
            statements.append(self._statement())
        return statements

    def block(self) -> list[Any]:
        self.expect("{")
        statements = []
        while not self.accept("}"):
            statements.append(self._statement())
        return statements

    def _body(self) -> list[Any]:
        return self.block() if self.token == "{" else [self._statement()]

    def _statement(self) -> Any:
        line, annotations = self.line, []
        while self.token[0] == "@" and self.token[1:]:
            keyword, *command = self.take()[1:].split(None, 1)
            annotations.append(ast.Annotation(keyword, command[0] if command else None))
        statement = self._after_a_name() if is_name(self.token) else self._after_a_keyword()
        statement.line, statement.annotations = line, annotations
        return statement

    def _after_a_name(self) -> Any:
        following = self.ahead(self.after_brackets(1))
        if following in _ASSIGNMENTS:
            return self._assignment()
        if is_name(following) or following[0] == "$":
            return self._call()
        return self._ended(ast.ExpressionStatement(self.expression()))

    def _ended(self, statement: Any) -> Any:
        self.expect(";")
        return statement

    def _after_a_keyword(self) -> Any:
        token = self.token
        if token in _MODIFIERS or token == "gphase":
            return self._call()
        if token in TYPES:
            kind, name = self.type(), self.name()
            return self._ended(ast.ClassicalDeclaration(kind, name, self._value() if self.accept("=") else None))
        if token == "{":
            return ast.CompoundStatement(self.block())
        if token.lstrip("#").startswith("pragma") and token != "#":
            return ast.Pragma(self.take().partition("pragma")[2].strip())
        if token in _JUMPS:
            return self._ended(_JUMPS[self.take()]())
        if token in _UNSUPPORTED:
            raise InputError(f"'{token}' is outside the part of OpenQASM 3 that describes a circuit")
        rule = getattr(self, f"_on_{token}", None) or self.fail()
        self.take()
        return rule()

    def _call(self) -> Any:
        modifiers = []
        while self.token in _MODIFIERS:
            kind = self.take()
            argument = None if kind == "inv" else self.within("(", ")")
            if kind == "pow" and argument is None:
                self.fail()
            self.expect("@")
            modifiers.append(ast.QuantumGateModifier(ast.GateModifierName[kind], argument))
        if self.accept("gphase"):
            return ast.QuantumPhase(modifiers, self.within("(", ")") or self.fail(), self.listed(self.operand, ";"))
        name, arguments = self.name(), self.listed(self.expression, ")") if self.accept("(") else []
        duration = self.within("[", "]")
        return ast.QuantumGate(modifiers, name, arguments, self.listed(self.operand, ";"), duration)

    def _value(self) -> Any:
        return ast.QuantumMeasurement(self.operand()) if self.accept("measure") else self.expression()

    def _assignment(self) -> Any:
        target = self.operand()
        if self.token not in _ASSIGNMENTS or (self.token != "=" and self.ahead() == "measure"):
            self.fail()
        operator, value = ast.AssignmentOperator[self.take()], self._value()
        if isinstance(value, ast.QuantumMeasurement):
            return self._ended(ast.QuantumMeasurementStatement(value, target))
        return self._ended(ast.ClassicalAssignment(target, operator, value))

    def _on_include(self) -> Any:
        if self.token[0] not in "\"'" or len(self.token) < 2:
            self.fail()
        return self._ended(ast.Include(self.take()[1:-1]))

    def _on_qubit(self) -> Any:
        size = self.within("[", "]")
        return self._ended(ast.QubitDeclaration(self.name(), size))

    def _on_qreg(self) -> Any:
        return self._ended(ast.QubitDeclaration(self.name(), self.within("[", "]")))

    def _on_creg(self) -> Any:
        name = self.name()
        return self._ended(ast.ClassicalDeclaration(ast.BitType(self.within("[", "]")), name, None))

    def _on_const(self) -> Any:
        kind, name = self.type(), self.name()
        self.expect("=")
        return self._ended(ast.ConstantDeclaration(kind, name, self.expression()))

    def _on_input(self) -> Any:
        return self._ended(ast.IODeclaration(ast.IOKeyword.input, self.type(), self.name()))

    def _on_output(self) -> Any:
        return self._ended(ast.IODeclaration(ast.IOKeyword.output, self.type(), self.name()))

    def _on_let(self) -> Any:
        name, parts = self.name(), list[Any]()
        self.expect("=")
        while not parts or self.accept("++"):
            parts.append(self.expression())
        value = parts.pop()
        while parts:
            value = ast.Concatenation(parts.pop(), value)
        return self._ended(ast.AliasStatement(name, value))

    def _on_measure(self) -> Any:
        measurement = ast.QuantumMeasurement(self.operand())
        return self._ended(ast.QuantumMeasurementStatement(measurement, self.operand() if self.accept("->") else None))

    def _on_reset(self) -> Any:
        return self._ended(ast.QuantumReset(self.operand()))

    def _on_barrier(self) -> Any:
        return ast.QuantumBarrier(self.listed(self.operand, ";"))

    def _on_nop(self) -> Any:
        return ast.QuantumBarrier(self.listed(self.operand, ";"))

    def _on_delay(self) -> Any:
        return ast.DelayInstruction(self.within("[", "]") or self.fail(), self.listed(self.operand, ";"))

    def _on_box(self) -> Any:
        return ast.Box(self.within("[", "]"), self.block())

    def _on_gate(self) -> Any:
        name, arguments, qubits = self.name(), self.listed(self.name, ")") if self.accept("(") else [], [self.name()]
        while self.accept(",") and self.token != "{":
            qubits.append(self.name())
        return ast.QuantumGateDefinition(name, arguments, qubits, self.block())

    def _on_def(self) -> Any:
        name = self.name()
        self.expect("(")
        arguments, result = self.listed(self._argument, ")"), self.type() if self.accept("->") else None
        return ast.SubroutineDefinition(name, arguments, self.block(), result)

    def _argument(self) -> Any:
        if self.accept("qubit"):
            size = self.within("[", "]")
            return ast.QuantumArgument(self.name(), size)
        if self.accept("qreg"):
            return ast.QuantumArgument(self.name(), self.within("[", "]"))
        if self.accept("creg"):
            name = self.name()
            return ast.ClassicalArgument(ast.BitType(self.within("[", "]")), name)
        return ast.ClassicalArgument(self.type(), self.name())

    def _on_return(self) -> Any:
        return self._ended(ast.ReturnStatement(None if self.token == ";" else self._value()))

    def _on_if(self) -> Any:
        condition, body = self.within("(", ")") or self.fail(), self._body()
        return ast.BranchingStatement(condition, body, self._body() if self.accept("else") else [])

    def _on_while(self) -> Any:
        return ast.WhileLoop(self.within("(", ")") or self.fail(), self._body())

    def _on_for(self) -> Any:
        """Qiskit 2.0 writes the variable without a type."""
        kind, name = None if is_name(self.token) else self.type(), self.name()
        self.expect("in")
        if self.accept("["):
            values = self.range_or_expression()
            self.expect("]")
        else:
            values = self.set() if self.token == "{" else self.expression()
        return ast.ForInLoop(kind, name, values, self._body())

    def _on_switch(self) -> Any:
        target, cases, default = self.within("(", ")") or self.fail(), [], None
        self.expect("{")
        while self.accept("case"):
            labels = [self.expression()]
            while self.accept(",") and self.token != "{":
                labels.append(self.expression())
            cases.append((labels, ast.CompoundStatement(self.block())))
        if self.accept("default"):
            default = ast.CompoundStatement(self.block())
        self.expect("}")
        return ast.SwitchStatement(target, cases, default)
