"""Files of bitstrings, as text, CSV, JSON or .npy."""

import csv
import io
import json
import os
import re
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpurw.errors import InputError
from gpurw.inputs.arguments.bitstrings import bit_array, from_strings, step_for
from gpurw.inputs.common.text import decode, display_name, read_bytes

_COUNT_COLUMNS = {"count", "counts", "shots", "frequency", "occurrences"}
_BITS_COLUMNS = {"bits", "bitstring", "bitstrings", "outcome", "sample", "samples", "state"}
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?]).*")  # "#DIV/0!" and its like are a spreadsheet's damaged cells.
_NUMBER = re.compile(r"[0-9]+(\.[0-9]*)?(e[+-]?[0-9]+)?", re.IGNORECASE)
_NO_VALUE = {"nan", "inf", "n/a", "na", "null", "none"}


class _Row(NamedTuple):
    place: str
    string: str
    times: Any


class _Header(NamedTuple):
    """Which of `width` columns hold what. `qubits` has each qubit's column, where the titles number them."""

    width: int = 0
    bits: int | None = None
    times: int | None = None
    qubits: list[int] | None = None

    @property
    def is_known(self) -> bool:
        return self[1:] != (None, None, None)


def read_bits_file(
    path: str | os.PathLike[str], qubits: int, bit_order: str
) -> tuple[NDArray[np.uint8], NDArray[np.int64]]:
    """The bitstrings of a file, with qubit 0 first, and how many times each was counted."""
    name, data, step = display_name(path), read_bytes(path), step_for(bit_order)
    if data.startswith(b"\x93NUMPY"):
        try:
            bits = bit_array(np.load(io.BytesIO(data), allow_pickle=False), qubits, bit_order).reshape(-1, qubits)
        except Exception as error:  # NumPy raises many kinds on a damaged header.
            raise InputError(f"{name}: {error}") from None
        counts = [1] * len(bits)
    else:
        text = decode(data, name)
        is_json = re.match(r"\s*(\{|\[\s*[\[\"'])", text)
        rows = _json_rows(text, name) if is_json else _table_rows(text, name, qubits, step)
        bits = from_strings([row.string for row in rows], qubits, [row.place for row in rows])[:, ::step]
        counts = [_count(row) for row in rows]
    if not len(bits):
        raise InputError(f"{name} holds no bitstrings")
    return bits, np.array(counts, np.int64)


def _count(row: _Row) -> int:
    text = str(row.times)
    if re.fullmatch(r"[1-9][0-9]{0,2}[.,][0-9]{3}", text):
        raise InputError(f"{row.place}: the count '{text}' may be in thousands; write it with digits only")
    if not (_NUMBER.fullmatch(text) and float(text) < 1e15 and float(text).is_integer()):
        raise InputError(f"{row.place}: the count '{text}' is not a whole number")
    return int(float(text))


def _json_rows(text: str, name: str) -> list[_Row]:
    """A list of bitstrings, or counts by bitstring as Qiskit gives them, also as Python prints them."""
    try:
        stored = json.loads(text.replace("'", '"'), object_pairs_hook=tuple)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{name} is not valid JSON: {error}") from None
    pairs = stored if isinstance(stored, tuple) else [(item, 1) for item in stored]
    return [
        _Row(
            f"{name}, entry {i}", "".join(map(_as_bit, map(str, item))) if isinstance(item, list) else str(item), times
        )
        for i, (item, times) in enumerate(pairs, 1)
    ]


def _table_rows(text: str, name: str, qubits: int, step: int) -> list[_Row]:
    """A row's bits may be split by spaces, or over columns. Any other column needs a header row that names it."""
    rows: list[_Row] = []
    header = _Header()
    for number, line in enumerate(text.split("\n"), 1):
        line, place = _COMMENT.sub("", line).strip(" "), f"{name}:{number}"
        delimiter = next((mark for mark in "\t;,|" if mark in line), None)
        cells = [line] if not delimiter and '"' not in line else _cells(line, delimiter or ",", place)
        cells = [cell.strip(" \t'[]") for cell in cells]
        if not any(cells):
            continue
        words = cells if delimiter else cells[0].split()
        if not rows and not header.is_known and _is_title(words, qubits, place, delimited=bool(delimiter)):
            header = _header(words, qubits, place)
            continue
        if not delimiter and len(words) == header.width:
            cells = words
        elif not delimiter and header.bits == 0 and len(words) > header.width > 1:  # Spaces part its registers too.
            cells = [" ".join(words[: 1 - header.width]), *words[1 - header.width :]]
        if max(header.bits or 0, header.times or 0, *header.qubits or ()) >= len(cells):
            raise InputError(f"{place}: the row has fewer columns than the header")
        times = 1 if header.times is None else cells[header.times]
        rows.append(_Row(place, _bits_of(cells, header, qubits, step, place), times))
    return rows


def _is_title(words: list[str], qubits: int, place: str, *, delimited: bool) -> bool:
    """Whether a line above the bitstrings is a title or a header. A damaged first row must not pass for one."""
    filled = [word for word in words if word]
    if qubits > 2 and filled == [str(qubit) for qubit in range(qubits)]:  # as pandas names columns
        return True
    if not filled or not re.match(r"[^\W\d]", filled[0]):
        return False
    compact, numbers = "".join(filled), sum(bool(_NUMBER.fullmatch(word)) for word in filled)
    if (
        filled[0].lower() in _NO_VALUE
        or (numbers >= max(1, qubits - 1) and (delimited or len(words) == qubits))
        or (len(compact) <= qubits + 1 and 2 * len(re.findall("[01]", compact)) > len(compact))
    ):
        raise InputError(f"{place}: '{' '.join(filled)[:70]}' is neither a header nor a bitstring")
    return True


def _header(words: list[str], qubits: int, place: str) -> _Header:
    titles = [word.lower() for word in words]
    bits, times = (
        next((i for i, title in enumerate(titles) if title in known), None) for known in (_BITS_COLUMNS, _COUNT_COLUMNS)
    )
    numbered: dict[str, list[tuple[int, int]]] = {}
    for column, title in enumerate(titles):
        if match := re.fullmatch(r"(\D*)([0-9]{1,9})\W?", title):
            numbered.setdefault(match[1], []).append((int(match[2]), column))
    register = next((sorted(columns) for columns in numbered.values() if len(columns) == qubits > 1), None)
    if register and len(dict(register)) < qubits:
        raise InputError(f"{place}: two columns have the same title")
    return _Header(len(titles), bits, times, [column for _, column in register] if register else None)


def _bits_of(cells: list[str], header: _Header, qubits: int, step: int, place: str) -> str:
    if header.qubits:  # Their titles settle the order, so this undoes what `step` will do.
        cells = [cells[column] for column in header.qubits[::step]]
    elif header.bits is not None:
        return cells[header.bits]
    else:
        cells = [cell for i, cell in enumerate(cells) if i != header.times]
        if len(cells) > 1 and re.fullmatch(rf"([01*]\s*){{{qubits}}}", cells[0]) and any(cells[1:]):
            raise InputError(f"{place}: what follows the bitstring? Add a header row such as 'bits,count'")
    words = " ".join(cells).split()
    return "".join(map(_as_bit, words) if len(words) == qubits else words)


def _as_bit(word: str) -> str:
    """One qubit's value, which `numpy.savetxt` writes as 1.000000000000000000e+00."""
    is_float = len(word) > 1 and not word.isdigit() and _NUMBER.fullmatch(word)
    return str(int(float(word))) if is_float and float(word) in (0, 1) else word


def _cells(line: str, delimiter: str, place: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error as error:
        raise InputError(f"{place}: {error}") from None
