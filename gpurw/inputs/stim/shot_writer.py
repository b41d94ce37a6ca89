"""Shots into Stim's six formats."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from gpurw.errors import InputError
from gpurw.inputs.stim.shots import pack

Bits = NDArray[np.uint8]


def names(letter: str, count: int) -> list[str]:
    """Of columns in format dets: M for a measurement, D for a detector, L for an observable."""
    return [f"{letter}{number}" for number in range(count)]


class ShotWriter:
    """It takes batches of shape (shots, columns) in turn, and gives the bytes of each."""

    def __init__(self, form: str, columns: Sequence[str]) -> None:
        self._form, self._waiting = form, np.zeros((0, len(columns)), np.uint8)
        self._words = np.array(
            [f" {name}" for name in columns] if form == "dets" else list(map(str, range(len(columns)))), object
        )

    def __call__(self, bits: Bits) -> bytes:
        if self._form == "b8":
            return pack(bits).tobytes()
        if self._form == "01":
            return np.pad(bits + np.uint8(ord("0")), ((0, 0), (0, 1)), constant_values=ord("\n")).tobytes()
        if self._form == "r8":
            return _run_lengths(bits)
        return self._in_sixty_fours(bits) if self._form == "ptb64" else self._listed(bits)

    def _listed(self, bits: Bits) -> bytes:
        words, ends = self._words[np.nonzero(bits)[1]].tolist(), np.cumsum(bits.sum(axis=1, dtype=np.int64)).tolist()
        opening, between = ("shot", "") if self._form == "dets" else ("", ",")
        spans = zip([0, *ends], ends, strict=False)
        return "".join(f"{opening}{between.join(words[start:end])}\n" for start, end in spans).encode()

    def _in_sixty_fours(self, bits: Bits) -> bytes:
        bits = np.concatenate([self._waiting, bits])
        groups = len(bits) // 64
        self._waiting = bits[64 * groups :]
        return pack(bits[: 64 * groups].reshape(groups, 64, bits.shape[1]).transpose(0, 2, 1)).tobytes()


def require_whole_groups(form: str, shots: int | None) -> None:
    """`shots` is None where postselection leaves their number open."""
    if form == "ptb64" and (shots is None or shots % 64):
        raise InputError("format ptb64 needs a number of shots that is a multiple of 64, and no postselection")


def _run_lengths(bits: Bits) -> bytes:
    """The 0s before each 1, with a further 1 after each shot. A byte of 255 is as many 0s and no 1."""
    gaps = np.diff(np.flatnonzero(np.pad(bits, ((0, 0), (0, 1)), constant_values=1)), prepend=-1) - 1
    ends = np.cumsum(gaps // 255 + 1)
    data = np.full(ends[-1] if len(ends) else 0, 255, np.uint8)
    data[ends - 1] = gaps % 255
    return data.tobytes()
