"""Recursion without Python's stack, since gate definitions may nest thousands deep."""

from collections.abc import Iterator
from typing import TypeAlias

Work: TypeAlias = Iterator["Work"]
"""A generator that, in place of calling itself, yields the inner generator to be run to its end."""


def run_nested(work: Work) -> None:
    stack = [work]
    while stack:
        inner = next(stack[-1], None)
        if inner is None:
            stack.pop()
        else:
            stack.append(inner)
