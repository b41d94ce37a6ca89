"""Bitstrings from strings and arrays, as arrays with qubit 0 first."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpurw.errors import InputError

OPEN = 2
"""What `*` becomes."""
BIT_ORDERS = ("gpurw", "qiskit")

_VALUES = np.full(256, 255, np.uint8)
_VALUES[list(b"01*")] = 0, 1, OPEN


def step_for(bit_order: str) -> int:
    """The step of the slice that puts qubit 0 first."""
    if bit_order not in BIT_ORDERS:
        raise InputError(f"bit order must be 'gpurw' (qubit 0 leftmost) or 'qiskit' (rightmost); got {bit_order!r}")
    return -1 if bit_order == "qiskit" else 1


def bit_array(bitstrings: Any, qubits: int, bit_order: str = "gpurw", xp: Any = np) -> Any:
    """Shape (..., qubits), from a string, a sequence of strings, or an array of 0 and 1."""
    step = step_for(bit_order)
    if isinstance(bitstrings, str):
        return from_strings([bitstrings], qubits)[0, ::step]
    if not hasattr(bitstrings, "shape") and hasattr(bitstrings, "__iter__"):
        bitstrings = list(bitstrings)
        if all(isinstance(item, str) for item in bitstrings):
            return from_strings(bitstrings, qubits)[:, ::step]
    try:
        array, traced = np.asarray(bitstrings), False
    except ValueError:
        raise InputError(f"bitstrings must all be strings, or all rows of {qubits} bits") from None
    except TypeError:  # JAX is tracing them.
        array, traced = xp.asarray(bitstrings), True
    if array.dtype.kind in "USOT" and all(isinstance(item, str | bytes) for item in array.flat):
        strings = [item.decode("latin-1") if isinstance(item, bytes) else item for item in array.flat]
        return from_strings(strings, qubits).reshape(*array.shape, qubits)[..., ::step]
    if array.shape[-1:] != (qubits,) or array.dtype.kind not in "biuf":
        raise InputError(
            f"bits must be strings, or 0s and 1s of shape (..., {qubits}); got {array.dtype} of shape {array.shape}"
        )
    if not traced and (wrong := array[(array != 0) & (array != 1)]).size:
        raise InputError(f"an array of bits may hold only 0 and 1; got {wrong[0]}")
    return (array != 0).astype(np.uint8)[..., ::step]


def from_strings(strings: list[str], qubits: int, places: list[str] | None = None) -> NDArray[np.uint8]:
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
    letters = np.frombuffer(b"01*", np.uint8)[bits[:, :: step_for(bit_order)]]
    return [row.tobytes().decode() for row in letters]


def split_open(bits: Any, bit_order: str) -> tuple[tuple[int, ...], Any]:
    """The open qubits, from the lowest bit of the result's index to the highest, and the bits of the others."""
    if not isinstance(bits, np.ndarray) or not (is_open := bits == OPEN).any():
        return (), bits
    pattern = is_open.reshape(-1, bits.shape[-1])[0]
    if (is_open != pattern).any():
        raise InputError("bitstrings that are evaluated together must have their * in the same places")
    return tuple(np.flatnonzero(pattern).tolist()[:: -step_for(bit_order)]), bits[..., ~pattern]


def with_stars_filled(bits: Any, bit_order: str) -> Any:
    """Bits (..., qubits) to (..., 2^stars, qubits): every filling of the stars, in the order of an open result."""
    opened = split_open(bits, bit_order)[0]
    if bits.size << len(opened) > 1 << 32:
        raise InputError(f"derivatives take a row for each of the 2^{len(opened)} fillings of the *; give fewer")
    filled = bits[..., None, :].repeat(1 << len(opened), axis=-2)
    filled[..., list(opened)] = np.arange(1 << len(opened))[:, None] >> np.arange(len(opened)) & 1
    return filled
