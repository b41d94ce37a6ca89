"""Rows of results as a table, CSV or JSON, written as they come."""

import argparse
import json
import math
import sys
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

AMPLITUDE_COLUMNS = ("bits", "real", "imag", "probability", "log2_magnitude")


def to_json(value: Any) -> str:
    """Strict JSON, which has no infinity and no NaN: they are null."""

    def finite(item: Any) -> Any:
        if isinstance(item, dict):
            return {key: finite(inner) for key, inner in item.items()}
        if isinstance(item, list):
            return list(map(finite, item))
        return None if isinstance(item, float) and not math.isfinite(item) else item

    return json.dumps(finite(value), allow_nan=False)


def _as_text(cell: str) -> str:
    """A name from a user's file must not become a spreadsheet's formula, or further cells."""
    cell = "'" + cell if cell.startswith(("=", "+", "-", "@", "\t", "\r")) else cell
    return '"' + cell.replace('"', '""') + '"' if any(mark in cell for mark in ',"\r\n') else cell


class Rows:
    """With --json the rows are the list "results" of one object, which `close` completes."""

    def __init__(self, arguments: argparse.Namespace, columns: Sequence[str], *, table_header: bool = True) -> None:
        self._columns, self._table_header = columns, table_header
        self.style = "json" if arguments.json else "csv" if getattr(arguments, "csv", False) else "table"
        self._started = False

    def write(self, rows: Iterable[Sequence[Any]]) -> None:
        lines = []
        for row in rows:
            if self.style == "json":
                opening = ",\n" if self._started else '{"results": [\n'
                lines.append(opening + to_json(dict(zip(self._columns, row, strict=True))))
            else:
                if not self._started and (self.style == "csv" or self._table_header):
                    lines.append(self._line(self._columns, len(row[0])))
                lines.append(self._line(row, len(row[0])))
            self._started = True
        sys.stdout.write("".join(lines))
        sys.stdout.flush()

    def _line(self, cells: Sequence[Any], first_width: int) -> str:
        if self.style == "csv":
            return ",".join(_as_text(cell) if isinstance(cell, str) else str(cell) for cell in cells) + "\n"
        first = cells[0].ljust(max(first_width, len(self._columns[0])) if self._table_header else 0)
        width = 20 if self._table_header and "count" not in self._columns else 6
        return (
            "  ".join([first, *(f"{c:>{width}.12g}" if isinstance(c, float) else f"{c:>{width}}" for c in cells[1:])])
            + "\n"
        )

    def close(self, **rest: Any) -> None:
        if self.style == "json":
            fields = "".join(f", {json.dumps(name)}: {to_json(value)}" for name, value in rest.items())
            print(("" if self._started else '{"results": [') + f"\n]{fields}}}")


def amplitude_rows(patterns: list[str], values: Any, exponents: Any) -> Iterable[Iterable[Sequence[Any]]]:
    """Batches of rows. A pattern with * gives a row for each way to fill them, in counting order."""
    entries, powers = values.shape[1], exponents.clip(-(1 << 20), 1 << 20).astype(np.intc)[:, None]
    for start in range(0, entries, 1 << 14):
        part = values[:, start : start + (1 << 14)]
        with np.errstate(all="ignore"):
            real, imaginary = (np.ldexp(each, powers).ravel() + 0.0 for each in (part.real, part.imag))
            columns = real, imaginary, real**2 + imaginary**2, (np.log2(abs(part)) + exponents[:, None]).ravel()
        names = patterns
        if entries > 1:
            digits = entries.bit_length() - 1
            fillings = [tuple(format(i, f"0{digits}b")) for i in range(start, start + part.shape[1])]
            names = [pattern.replace("*", "%s") % filling for pattern in patterns for filling in fillings]
        yield zip(names, *(column.tolist() for column in columns), strict=True)


def write_gradients(
    arguments: argparse.Namespace, patterns: list[str], names: Sequence[str], values: Any, slopes: Any, magnitudes: Any
) -> Rows:
    """In a table or CSV, each derivative has a row."""
    own = np.stack([values.real, values.imag, values.real**2 + values.imag**2, magnitudes], axis=1) + 0.0
    derived = np.stack([slopes.real, slopes.imag, 2 * (values[:, None].conj() * slopes).real], axis=2) + 0.0
    rows = [(pattern, *row) for pattern, row in zip(patterns, own.tolist(), strict=True)]
    both = zip(rows, derived.tolist(), strict=True)
    keys = AMPLITUDE_COLUMNS[1:4]
    if arguments.json:
        output = Rows(arguments, (*AMPLITUDE_COLUMNS, "gradient"))
        for row, own in both:
            output.write([(*row, {name: dict(zip(keys, d, strict=True)) for name, d in zip(names, own, strict=True)})])
    else:
        output = Rows(arguments, (*AMPLITUDE_COLUMNS[:4], "parameter", *(f"d_{key}" for key in keys)))
        output.write((*row[:4], name, *d) for row, own in both for name, d in zip(names, own, strict=True))
    return output
