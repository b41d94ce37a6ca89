"""Detection events and observable flips: from arrays, and from and to Stim's formats `01`, `b8` and `dets`.

Here they are *packed*, as in `b8`: a row of bytes for each shot, with bit k as bit k % 8 of byte k // 8.
"""

import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpurw.errors import InputError
from gpurw.inputs.common.text import decode

Packed = np.ndarray[Any, np.dtype[np.uint8]]
FORMATS = ("01", "b8", "dets")
_LOOKS_LIKE = {"01": rb"(?:\xef\xbb\xbf)?[01]+\r?\n[01\r\n]*\Z", "dets": rb"(?:\xef\xbb\xbf)?shot(?:\s|\Z)"}


def pack(bits: Any) -> Packed:
    return np.packbits(bits, axis=-1, bitorder="little")


def unpack(packed: Packed, count: int) -> NDArray[np.uint8]:
    return np.unpackbits(packed, axis=-1, count=count, bitorder="little")


def from_array(given: Any, count: int, what: str, *, bit_packed: bool) -> Packed:
    """`given` has shape (..., count), or is packed. `what` names the things counted."""
    try:
        array = np.asarray(given)
    except ValueError:
        raise InputError(f"each shot must have a value for each of the {count} {what}") from None
    length = -(-count // 8) if bit_packed else count
    if array.shape[-1:] != (length,) or (array.dtype != np.uint8 if bit_packed else array.dtype.kind not in "biuf"):
        wanted = f"uint8 of shape (shots, {length})" if bit_packed else f"0s and 1s of shape (shots, {length})"
        raise InputError(f"there are {count} {what}, so this needs {wanted}; got {array.dtype} of shape {array.shape}")
    if bit_packed:
        return _without_padding(array, count, f"a shot sets a bit past its {count} {what}")
    if array.dtype.kind != "b" and (wrong := array[(array != 0) & (array != 1)]).size:
        raise InputError(
            f"the values of {what} may be only 0 and 1; got {wrong[0]}. For packed bytes, give bit_packed=True"
        )
    return pack(array if array.dtype.kind == "b" else array != 0)


def _without_padding(packed: Packed, count: int, complaint: str) -> Packed:
    if count % 8 and (packed[..., -1] >> count % 8).any():
        raise InputError(complaint)
    return packed


def read_shots(data: bytes, name: str, form: str | None, detectors: int, observables: int) -> Packed:
    """Each shot has its detectors, then its observables. With no `form`, the suffix or the content tells it."""
    suffix, count = Path(name).suffix[1:].lower(), detectors + observables
    guessed = next((kind for kind, pattern in _LOOKS_LIKE.items() if re.match(pattern, data[: 1 << 20])), "b8")
    if count > 1 and re.fullmatch(rb"[01]{%d}" % count, data):  # One shot, with no newline.
        guessed = "01"
    form = form or (suffix if suffix in FORMATS else guessed)
    if form == "b8":
        if guessed != "b8" and len(data) > max(count, 16):
            raise InputError(f"{name} was to be in format b8, but it is text in format {guessed}")
        return _read_b8(data, name, count)
    text = decode(data, name)
    return _read_01(text, name, count) if form == "01" else _read_dets(text, name, detectors, observables)


def _read_b8(data: bytes, name: str, count: int) -> Packed:
    if not (length := -(-count // 8)):
        raise InputError(f"{name}: shots of no bits cannot be counted in format b8")
    if len(data) % length:
        raise InputError(
            f"{name} is cut off, or is for another model: its {len(data):,} bytes are no whole number of shots of "
            f"{count} bits, which take {length} bytes each"
        )
    complaint = (
        f"{name} sets a bit past the {count} of a shot. Is it for another model, or has it observables appended?"
    )
    return _without_padding(np.frombuffer(data, np.uint8).reshape(-1, length), count, complaint)


def _read_01(text: str, name: str, count: int) -> Packed:
    lines = [line.strip() for line in (text.rstrip() if count else text).splitlines()]
    values = np.frombuffer("".join(lines).encode("ascii", "replace"), np.uint8) - np.uint8(ord("0"))
    if (values > 1).any() or any(len(line) != count for line in lines):
        for number, line in enumerate(lines, 1):
            if stray := re.search(r"[^01]", line):
                raise InputError(f"{name}:{number}: a shot in format 01 holds {stray[0]!r}")
            if len(line) != count:
                cut = ". The file is cut off" if 1 < number == len(lines) and len(line) < count else ""
                raise InputError(f"{name}:{number}: a shot has {len(line)} bits, where {count} are expected{cut}")
    return pack(values.reshape(len(lines), count))


def _read_dets(text: str, name: str, detectors: int, observables: int) -> Packed:
    places = {f"D{k}": k for k in range(detectors)} | {f"L{k}": detectors + k for k in range(observables)}
    rows, length, last = [], -(-len(places) // 8), "".join(text[-40:].rsplit(None, 1)[-1:]) * text[-1:].isdigit()
    if last in places and last + "0" in places:
        warnings.warn(f"{name} ends in '{last}' with no newline; if it was cut off, that shot is wrong", stacklevel=2)
    for number, (first, *words) in ((n, line.split()) for n, line in enumerate(text.split("\n"), 1) if line.strip()):
        if first != "shot":
            cut = ". The file is cut off" if text.endswith(first) and "shot".startswith(first) else ""
            raise InputError(f"{name}:{number}: a line in format dets starts with 'shot'; got '{first[:40]}'{cut}")
        if unknown := [word for word in words if word not in places]:
            raise InputError(
                f"{name}:{number}: '{unknown[0][:40]}' is none of the {detectors} detectors and {observables} "
                "observables that are expected here"
            )
        if len(set(words)) < len(words):
            raise InputError(f"{name}:{number}: a shot names the same thing twice")
        rows.append(sum(1 << places[word] for word in words).to_bytes(length, "little"))
    return np.frombuffer(b"".join(rows), np.uint8).reshape(len(rows), length)
