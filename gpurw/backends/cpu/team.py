"""The threads and the memory of the CPU's runners."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

_LEAST_SHARED_WORK = 1 << 17
"""Fewer terms than this take less time than handing them to another thread."""


class Team:
    """The calling thread, and helpers that start when first needed and end with this object."""

    def __init__(self, threads: int) -> None:
        self.threads = threads
        self._pools: dict[int, ThreadPoolExecutor] = {}  # by process, since a forked child inherits no threads

    def _helpers(self) -> ThreadPoolExecutor:
        if os.getpid() not in self._pools:
            self._pools[os.getpid()] = ThreadPoolExecutor(self.threads - 1, "gpurw")
        return self._pools[os.getpid()]

    def parts_for(self, work: int) -> int:
        return max(1, min(self.threads, 2 * work // _LEAST_SHARED_WORK))

    def share(self, task: Callable[[int, int], None], parts: int) -> None:
        futures = [self._helpers().submit(task, part, parts) for part in range(1, parts)]
        try:
            task(0, parts)
        finally:
            for future in futures:
                future.result()


def aligned(entries: int, dtype: Any) -> Any:
    """An empty array that starts on a cache line, which NumPy does not promise."""
    raw = np.empty(entries * np.dtype(dtype).itemsize + 256, np.uint8)
    start = -raw.ctypes.data % 256
    return raw[start : start + len(raw) - 256].view(dtype)
