"""Puts gpurw's docstrings into the strict Google style that the site's reference is built from."""

import re
import textwrap
from typing import Any

import griffe

_SHARED_LINE = re.compile(r"^    ((?:\**\w+, )+\**\w+): (.*)$", re.MULTILINE)
_BRACKET = re.compile(r"<(?=\w+\|)")
"""That of a bra, which would be read as HTML."""


def _a_line_for_each(shared: re.Match[str]) -> str:
    return "\n".join(f"    {name}: {shared[2]}" for name in shared[1].split(", "))


class StrictStyle(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if not obj.docstring:
            return
        text, prompt, example = obj.docstring.value.partition("\n>>> ")
        examples = "\nExamples:" + textwrap.indent(prompt + example, "    ") if example else ""
        obj.docstring.value = _SHARED_LINE.sub(_a_line_for_each, _BRACKET.sub("&lt;", text)) + examples
