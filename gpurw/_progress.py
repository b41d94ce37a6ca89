"""Telling the user how long work takes: a warning before long work, and a progress bar during it."""

import threading
import time
import warnings
from typing import Any, Self

LONG_SHOT, _LONG_RUN = 60.0, 3600.0
"""In seconds."""
_UNITS = {"years": 3.156e7, "days": 86400.0, "hours": 3600.0, "minutes": 60.0}


def warn_if_long(seconds_each: float, count: int, unit: str) -> None:
    """Of `count` pieces of work, each a `unit` such as "shot". Only shots are expected to be quick one by one."""
    if seconds_each * count >= _LONG_RUN or (unit == "shot" and seconds_each >= LONG_SHOT):
        in_all = f", and {_duration(seconds_each * count)} for {count:,}" if count > 1 else ""
        warnings.warn(f"this is predicted to take {_duration(seconds_each)} for each {unit}{in_all}", stacklevel=2)


def _duration(seconds: float) -> str:
    unit, length = next(((unit, length) for unit, length in _UNITS.items() if seconds >= 1.5 * length), ("s", 1.0))
    return f"{float(f'{seconds / length:.2g}'):g} {unit}"


class Progress:
    """It costs nothing, not even an import, until the work has lasted a second."""

    def __init__(self, label: str, enabled: bool, seconds: float | None = None) -> None:
        """Given the `seconds` that the work will take, the bar follows the clock, and is not to be moved."""
        self._label, self._enabled, self._start = label, enabled, time.monotonic()
        self._bar: Any = None
        self.done = 0.0
        self._ended = threading.Event()
        self._ticker = (
            threading.Thread(target=self._tick, args=(seconds,), daemon=True) if enabled and seconds else None
        )

    def _tick(self, seconds: float) -> None:
        while not self._ended.wait(0.25):
            self.move_to((time.monotonic() - self._start) / seconds)

    def advance(self, fraction: float) -> None:
        self.move_to(self.done + fraction)

    def move_to(self, fraction: float) -> None:
        self.done = min(fraction, 1.0)
        if self._bar is not None:
            self._bar.update(self.done - self._bar.n)
        elif self._enabled and time.monotonic() - self._start > 1:
            from tqdm import tqdm

            layout = "{desc} {percentage:3.0f}%|{bar}| {remaining} left"
            self._bar = tqdm(
                desc=self._label, total=1.0, initial=self.done, bar_format=layout, leave=False, smoothing=0
            )

    def clear(self) -> None:
        """Make room for other output. The bar comes back at its next move."""
        if self._bar is not None:
            self._bar.clear()

    def __enter__(self) -> Self:
        if self._ticker:
            self._ticker.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._ended.set()
        if self._ticker:
            self._ticker.join()
        if self._bar is not None:
            self._bar.close()
