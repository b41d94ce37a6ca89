"""The list of every kernel with the types that it is called with, so that it can be compiled before it is called."""

import importlib
from functools import cache
from pathlib import Path
from typing import Any

from numba import types


@cache
def groups() -> dict[str, list[str]]:
    """The lines of `signatures.txt`, under each of its headings."""
    found: dict[str, list[str]] = {}
    for line in Path(__file__).with_suffix(".txt").read_text().splitlines():
        if line.startswith("["):
            lines = found[line.strip("[]")] = []
        elif line and not line.startswith("#"):
            lines.append(line)
    return found


def every_line() -> list[str]:
    return [line for lines in groups().values() for line in lines]


def line_of(kernel: Any, signature: tuple[Any, ...]) -> str:
    return " ".join([_name_of(kernel.py_func), *map(_written, signature)])


def read_line(line: str) -> tuple[Any, tuple[Any, ...]]:
    """The kernel and the signature."""
    name, *words = line.replace(")", " )").replace("(", "( ").split()
    return _named(name), tuple(_read_types(iter(words)))


def _name_of(thing: Any) -> str:
    return f"{thing.__module__.removeprefix('gpurw.')}.{thing.__name__}"


def _named(name: str) -> Any:
    module, _, member = name.rpartition(".")
    return getattr(importlib.import_module(f"gpurw.{module}"), member)


def _written(kind: Any) -> str:
    if isinstance(kind, types.BaseTuple):
        name = _name_of(kind.instance_class) if isinstance(kind, types.BaseNamedTuple) else ""
        return f"{name}({' '.join(map(_written, kind))})"
    if isinstance(kind, types.Array):
        return f"{kind.dtype}:{kind.ndim}" + ("" if kind.layout == "C" else kind.layout) + "R" * (not kind.mutable)
    return str(kind)


def _read_types(words: Any) -> list[Any]:
    """Up to the closing bracket, or the end."""
    found = []
    for word in words:
        if word == ")":
            break
        if word.endswith("("):
            found.append(types.BaseTuple.from_types(_read_types(words), _named(word[:-1]) if word != "(" else None))
        else:
            name, _, shape = word.partition(":")
            entry, layout = types.boolean if name == "bool" else getattr(types, name), shape[1:].rstrip("R") or "C"
            found.append(types.Array(entry, int(shape[0]), layout, readonly="R" in shape) if shape else entry)
    return found
