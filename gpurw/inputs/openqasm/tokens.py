"""OpenQASM 3 without comments, as tokens."""

import re
from typing import NoReturn

from gpurw.errors import InputError

END = "the end of the file"
_KEYWORDS = """
OPENQASM include defcalgrammar def cal defcal gate extern box let break continue if else end return for while in switch
case default nop pragma input output const readonly mutable qreg qubit creg bool bit int uint float angle complex array
void duration stretch gphase inv pow ctrl negctrl durationof delay reset measure barrier true false
"""
KEYWORDS = frozenset(_KEYWORDS.split())
_MOST_AHEAD = 5
_DIGITS = r"\d(?:_?\d)*+"
_DECIMAL = rf"(?:{_DIGITS}(?:\.(?:{_DIGITS})?)?|\.{_DIGITS})(?:[eE][-+]?{_DIGITS})?"
NUMBER = re.compile(rf"({_DECIMAL})(?:[ \t]*(dt|ns|us|µs|ms|s|im)\b)?")
_TOKEN = re.compile(
    r"[][;,(){}]|#?pragma\b[^\r]*|@[^\W\d][^\r]*|[^\W\d]\w*|0[xX][\da-fA-F_]+|0[bB][01_]+|0o[0-7_]+"
    rf"""|{_DECIMAL}(?:[ \t]*(?:dt|ns|us|µs|ms|s|im)\b)?|\$\d+|"[^"]*"|'[^']*'"""
    r"|->|\+\+|\*\*=?|<<=?|>>=?|&&|\|\||[-+*/%&|^<>=!]=|\S"
)


class Tokens:
    """`token` is the one to be read next. A pragma or an annotation is one token, to the end of its line."""

    def __init__(self, text: str) -> None:
        self._tokens: list[str] = []
        self._lines: list[int] = []
        for number, line in enumerate(text.split("\n"), 1):
            found = _TOKEN.findall(line)
            self._tokens += found
            self._lines += [number] * len(found)
        self._tokens += [END] * _MOST_AHEAD
        self._lines += [text.count("\n") + 1] * _MOST_AHEAD
        self._position, self.token = 0, self._tokens[0]

    @property
    def line(self) -> int:
        return self._lines[self._position]

    def take(self) -> str:
        token = self.token
        if token is END:
            self.fail()
        self._position += 1
        self.token = self._tokens[self._position]
        return token

    def skip(self, count: int) -> None:
        self._position += count
        self.token = self._tokens[self._position]

    def accept(self, token: str) -> bool:
        return self.token == token and bool(self.take())

    def expect(self, token: str) -> None:
        if self.token != token:
            self.fail()
        self.take()

    def ahead(self, count: int = 1) -> str:
        return self._tokens[self._position + count]

    def after_brackets(self, count: int) -> int:
        """How far ahead the first token is, from `count` on, that is outside round and square brackets."""
        depth = 0
        while (token := self.ahead(count)) is not END and (depth or token in ("(", "[")):
            depth += (token in ("(", "[")) - (token in (")", "]"))
            count += 1
        return count

    def fail(self) -> NoReturn:
        raise InputError("invalid OpenQASM 3 at " + (END if self.token is END else f"'{self.token[:40]}'"))


def is_name(token: str) -> bool:
    return token.isidentifier() and token not in KEYWORDS
