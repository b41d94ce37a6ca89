"""The grammar of OpenQASM 3's expressions, types and operands."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

from openqasm3 import ast

from gpurw.errors import InputError
from gpurw.inputs.openqasm.tokens import NUMBER, Tokens, is_name

_LEVELS = "||", "&&", "|", "^", "&", "== !=", "< > <= >=", "<< >>", "+ -", "* / %", "", "**"
_PRECEDENCE = {symbol: level for level, symbols in enumerate(_LEVELS, 1) for symbol in symbols.split()}
_UNARY_PRECEDENCE = _LEVELS.index("") + 1
_SIZED = {"bit": ast.BitType, "int": ast.IntType, "uint": ast.UintType, "float": ast.FloatType, "angle": ast.AngleType}
_PLAIN = {"bool": ast.BoolType, "duration": ast.DurationType, "stretch": ast.StretchType}
TYPES = frozenset([*_SIZED, *_PLAIN, "complex", "array"])


class ExpressionParser(Tokens, ABC):
    def __init__(self, text: str) -> None:
        super().__init__(text)
        self._operands: dict[tuple[str, str], ast.IndexedIdentifier] = {}

    @abstractmethod
    def block(self) -> list[Any]:
        """Statements between braces."""

    def name(self) -> ast.Identifier:
        if not is_name(self.token):
            self.fail()
        return ast.Identifier(self.take())

    def listed(self, item: Callable[[], Any], closing: str) -> list[Any]:
        """Items apart by commas, up to and with `closing`."""
        items = []
        while self.token != closing:
            items.append(item())
            if not self.accept(","):
                break
        self.expect(closing)
        return items

    def within(self, opening: str, closing: str) -> Any:
        """An expression between brackets, or None if they do not open here."""
        if not self.accept(opening):
            return None
        inner = self.expression()
        self.expect(closing)
        return inner

    def type(self) -> Any:
        if self.token in ("complex", "array"):
            raise InputError(f"the type '{self.token}' is not supported")
        if self.token not in TYPES:
            self.fail()
        name = self.take()
        return _PLAIN[name]() if name in _PLAIN else _SIZED[name](self.within("[", "]"))

    def expression(self, least: int = 1) -> Any:
        """One whose operators bind at least as tightly as level `least`."""
        if self.token in ("-", "!", "~"):
            left: Any = ast.UnaryExpression(ast.UnaryOperator[self.take()], self.expression(_UNARY_PRECEDENCE))
        else:
            left = self._primary()
            while self.token == "[":
                left = ast.IndexExpression(left, self.index())
        while (level := _PRECEDENCE.get(self.token, 0)) >= least:
            symbol = self.take()
            left = ast.BinaryExpression(ast.BinaryOperator[symbol], left, self.expression(level + (symbol != "**")))
        return left

    def _primary(self) -> Any:
        token = self.token
        if token.isdecimal():
            return ast.IntegerLiteral(int(self.take()))
        if is_name(token) or (token == "pow" and self.ahead() == "("):
            name = ast.Identifier(self.take())
            return ast.FunctionCall(name, self.listed(self.expression, ")")) if self.accept("(") else name
        if token == "(":
            return self.within("(", ")")
        if number := NUMBER.fullmatch(token):
            self.take()
            return _literal(*number.groups())
        if token[:2].lower() in ("0x", "0b", "0o"):
            return ast.IntegerLiteral(int(self.take(), 0))
        if token in ("true", "false"):
            return ast.BooleanLiteral(self.take() == "true")
        if token[0] == '"' and (digits := token[1:-1].replace("_", "")) and not digits.strip("01"):
            self.take()
            return ast.BitstringLiteral(int(digits, 2), len(digits))
        if token[0] == "$" and token[1:]:
            return ast.Identifier(self.take())
        if self.accept("durationof"):
            self.expect("(")
            timed = ast.DurationOf(self.block())
            self.expect(")")
            return timed
        return ast.Cast(self.type(), self.within("(", ")") or self.fail())

    def index(self) -> Any:
        self.expect("[")
        if self.token != "{":
            return self.listed(self.range_or_expression, "]") or self.fail()
        members = self.set()
        self.expect("]")
        return members

    def set(self) -> ast.DiscreteSet:
        self.expect("{")
        return ast.DiscreteSet(self.listed(self.expression, "}") or self.fail())

    def range_or_expression(self) -> Any:
        start = None if self.token == ":" else self.expression()
        if not self.accept(":"):
            return start
        second = None if self.token in (":", "]", ",") else self.expression()
        if self.accept(":"):
            return ast.RangeDefinition(start, self.expression(), second)
        return ast.RangeDefinition(start, second, None)

    def operand(self) -> Any:
        if self.token[0] == "$" and self.token[1:]:
            return ast.Identifier(self.take())
        if self.ahead() == "[" and self.ahead(3) == "]" and self.ahead(4) != "[":
            # Most operands are like q[3]. Sharing their nodes halves the objects that the garbage collector walks.
            key = self.token, self.ahead(2)
            if key not in self._operands:
                self._operands[key] = ast.IndexedIdentifier(self.name(), [self.index()])
            else:
                self.skip(4)
            return self._operands[key]
        name, indices = self.name(), []
        while self.token == "[":
            indices.append(self.index())
        return ast.IndexedIdentifier(name, indices) if indices else name


def _literal(digits: str, suffix: str | None) -> Any:
    if suffix is None:
        return (
            ast.IntegerLiteral(int(digits)) if digits.replace("_", "").isdecimal() else ast.FloatLiteral(float(digits))
        )
    if suffix == "im":
        return ast.ImaginaryLiteral(float(digits))
    return ast.DurationLiteral(float(digits), ast.TimeUnit[suffix.replace("µ", "u")])
