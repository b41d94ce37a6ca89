"""A progress bar that costs nothing, not even an import, until the work has lasted a second."""

import time
from typing import Any, Self


class Progress:
    def __init__(self, label: str, enabled: bool) -> None:
        self._label, self._enabled, self._start = label, enabled, time.monotonic()
        self._bar: Any = None
        self.done = 0.0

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
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()
