"""Bitstrings from strings, arrays and files, as arrays with qubit 0 first."""

import csv
import io
import json
import os
import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpurw.errors import InputError
from gpurw.inputs.text import decode, display_name, read_bytes

OPEN = 2
"""What `*` becomes."""
BIT_ORDERS = ("gpurw", "qiskit")

_VALUES = np.full(256, 255, np.uint8)
_VALUES[list(b"01*")] = 0, 1, OPEN
_COUNT_COLUMNS = {"count", "counts", "shots", "frequency", "occurrences"}
_BITS_COLUMNS = {"bits", "bitstring", "bitstrings", "outcome", "sample", "samples", "state"}


def _reversed_for(bit_order: str) -> int:
    if bit_order not in BIT_ORDERS:
        raise InputError(f"bit order must be 'gpurw' (qubit 0 leftmost) or 'qiskit' (rightmost); got {bit_order!r}")
    return -1 if bit_order == "qiskit" else 1


def bit_array(bitstrings: Any, qubits: int, bit_order: str = "gpurw", xp: Any = np) -> Any:
    """Shape (..., qubits), from a string, a sequence of strings, or an array of 0 and 1."""
    step = _reversed_for(bit_order)
    if isinstance(bitstrings, str):
        return _from_strings([bitstrings], qubits)[0, ::step]
    if not hasattr(bitstrings, "shape") and hasattr(bitstrings, "__iter__"):
        bitstrings = list(bitstrings)
        if all(isinstance(item, str) for item in bitstrings):
            return _from_strings(bitstrings, qubits)[:, ::step]
    try:
        array, traced = np.asarray(bitstrings), False
    except ValueError:
        raise InputError(f"bitstrings must all be strings, or all rows of {qubits} bits") from None
    except TypeError:  # JAX is tracing them.
        array, traced = xp.asarray(bitstrings), True
    if array.dtype.kind in "USOT" and all(isinstance(item, str | bytes) for item in array.flat):
        strings = [item.decode("latin-1") if isinstance(item, bytes) else item for item in array.flat]
        return _from_strings(strings, qubits).reshape(*array.shape, qubits)[..., ::step]
    if array.shape[-1:] != (qubits,) or array.dtype.kind not in "biuf":
        raise InputError(
            f"bits must be strings, or 0s and 1s of shape (..., {qubits}); got {array.dtype} of shape {array.shape}"
        )
    if not traced and (wrong := array[(array != 0) & (array != 1)]).size:
        raise InputError(f"an array of bits may hold only 0 and 1; got {wrong[0]}")
    return (array != 0).astype(np.uint8)[..., ::step]


def _from_strings(strings: list[str], qubits: int, places: list[str] | None = None) -> NDArray[np.uint8]:
    compact = ["".join(string.split()) for string in strings]
    values = _VALUES[np.frombuffer("".join(compact).encode("ascii", "replace"), np.uint8)]
    if (values > OPEN).any() or any(len(string) != qubits for string in compact):
        for i, string in enumerate(compact):
            where = f"{places[i]}: " if places else ""
            shown = f"{where}the bitstring '{string[:70]}{'...' * (len(string) > 70)}'"
            if stray := re.search(r"[^01*]", string):
                raise InputError(f"{shown} holds {stray[0]!r}; only 0, 1 and * are allowed")
            if len(string) != qubits:
                hint = " (a spreadsheet drops leading zeros)" if places and len(string) < qubits else ""
                raise InputError(f"{shown} has {len(string)} bits, and the circuit has {qubits} qubits{hint}")
    return values.reshape(len(strings), qubits)


def to_strings(bits: NDArray[np.uint8], bit_order: str = "gpurw") -> list[str]:
    letters = np.frombuffer(b"01*", np.uint8)[bits[:, :: _reversed_for(bit_order)]]
    return [row.tobytes().decode() for row in letters]


def split_open(bits: Any, bit_order: str) -> tuple[tuple[int, ...], Any]:
    """The open qubits, from the lowest bit of the result's index to the highest, and the bits of the others."""
    if not isinstance(bits, np.ndarray) or not (is_open := bits == OPEN).any():
        return (), bits
    pattern = is_open.reshape(-1, bits.shape[-1])[0]
    if (is_open != pattern).any():
        raise InputError("bitstrings that are evaluated together must have their * in the same places")
    return tuple(np.flatnonzero(pattern).tolist()[:: -_reversed_for(bit_order)]), bits[..., ~pattern]


def read_bits_file(
    path: str | os.PathLike[str], qubits: int, bit_order: str
) -> tuple[NDArray[np.uint8], NDArray[np.int64]]:
    """The bitstrings of a text, CSV, JSON or .npy file, and how many times each was counted."""
    name, data = display_name(path), read_bytes(path)
    if data.startswith(b"\x93NUMPY"):
        try:
            bits = bit_array(np.load(io.BytesIO(data), allow_pickle=False), qubits, bit_order).reshape(-1, qubits)
        except Exception as error:  # NumPy raises many kinds on a damaged header.
            raise InputError(f"{name}: {error}") from None
        counts: list[Any] = [1] * len(bits)
    else:
        text = decode(data, name)
        places, strings, counts = (_json_rows if re.match(r"\s*(\{|\[\s*[\[\"'])", text) else _table_rows)(
            text, name, qubits
        )
        bits = _from_strings(strings, qubits, places)[:, :: _reversed_for(bit_order)]
        for place, count in zip(places, counts, strict=True):
            if not re.fullmatch(r"[0-9]{1,15}", str(count)):
                raise InputError(f"{place}: the count '{count}' is not a whole number")
    if not len(bits):
        raise InputError(f"{name} holds no bitstrings")
    return bits, np.array([int(count) for count in counts], np.int64)


def _json_rows(text: str, name: str, _qubits: int) -> tuple[list[str], list[str], list[Any]]:
    """A list of bitstrings, or counts by bitstring as Qiskit gives them, also as Python prints them."""
    try:
        stored = json.loads(text.replace("'", '"'), object_pairs_hook=tuple)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{name} is not valid JSON: {error}") from None
    pairs = stored if isinstance(stored, tuple) else [(item, 1) for item in stored]
    strings = ["".join(map(str, item)) if isinstance(item, list) else str(item) for item, _ in pairs]
    return [f"{name}, entry {i + 1}" for i in range(len(pairs))], strings, [count for _, count in pairs]


def _table_rows(text: str, name: str, qubits: int) -> tuple[list[str], list[str], list[Any]]:
    """A row's bits may be split by spaces, or over columns. Any other column needs a header row that names it."""
    places, strings, counts = [], list[str](), []
    bits_column = count_column = None
    for number, line in enumerate(text.split("\n"), 1):
        line = line.partition("#")[0].strip(" ")
        delimiter = next((mark for mark in "\t;,|" if mark in line), None)
        cells = [line] if not delimiter and '"' not in line else _cells(line, delimiter or ",", f"{name}:{number}")
        cells = [cell.strip(" \t'[]") for cell in cells]
        if not any(cells):
            continue
        if not strings and re.match(r"[^\W\d]", next(cell for cell in cells if cell)):
            compact = "".join(line.split())
            if len(compact) <= qubits + 1 and 2 * len(re.findall("[01]", compact)) > len(compact):
                raise InputError(f"{name}:{number}: '{line}' is neither a header nor a bitstring")
            titles = [cell.lower() for cell in (cells if delimiter else line.split())]
            bits_column = next((i for i, title in enumerate(titles) if title in _BITS_COLUMNS), None)
            count_column = next((i for i, title in enumerate(titles) if title in _COUNT_COLUMNS), None)
            width = len(titles)
            continue
        if not delimiter and (bits_column is not None or count_column is not None) and width > 1:
            words = line.split()
            if bits_column == 0 and len(words) >= width:
                cells = [" ".join(words[: 1 - width]), *words[1 - width :]]
        if max(bits_column or 0, count_column or 0) >= len(cells):
            raise InputError(f"{name}:{number}: the row has fewer columns than the header")
        others = [cell for i, cell in enumerate(cells) if i != count_column]
        string = cells[bits_column] if bits_column is not None else "".join(others)
        if bits_column is None and len(others) > 1 and len("".join(others[0].split())) == qubits and any(others[1:]):
            raise InputError(f"{name}:{number}: what follows the bitstring? Add a header row such as 'bits,count'")
        places.append(f"{name}:{number}")
        strings.append(string)
        counts.append(1 if count_column is None else cells[count_column])
    return places, strings, counts


def _cells(line: str, delimiter: str, place: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error as error:
        raise InputError(f"{place}: {error}") from None
