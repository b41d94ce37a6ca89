"""Puts gpurw's docstrings into the strict Google style that the site's reference is built from."""

import re
import textwrap
from typing import Any

import griffe

_SHARED_LINE = re.compile(r"^    ((?:\**\w+, )+\**\w+): (.*)$", re.MULTILINE)


def _a_line_for_each(shared: re.Match[str]) -> str:
    return "\n".join(f"    {name}: {shared[2]}" for name in shared[1].split(", "))


class StrictStyle(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if not obj.docstring:
            return
        text, prompt, example = obj.docstring.value.partition("\n>>> ")
        if obj.is_class:  # Its arguments are those of __init__, which a plan's users never call.
            obj.docstring.parser_options = {"warn_unknown_params": False, "warn_missing_types": False}
        examples = "\nExamples:" + textwrap.indent(prompt + example, "    ") if example else ""
        obj.docstring.value = _SHARED_LINE.sub(_a_line_for_each, text) + examples
