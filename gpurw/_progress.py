"""A progress bar that costs nothing, not even an import, until the work has lasted a second."""

import threading
import time
from typing import Any, Self


class Progress:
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
