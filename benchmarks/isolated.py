"""Calls in a process of their own, which is killed when it passes a time or memory limit."""

import contextlib
import multiprocessing
import re
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, Self

import psutil

_POLL_SECONDS = 0.1


class Outcome(NamedTuple):
    value: Any = None
    seconds: float | None = None
    failure: str | None = None

    @property
    def cell(self) -> float | str | None:
        return self.failure or self.seconds


class Isolated:
    """The process stays warm between calls. After a kill, a new one starts and runs `warm_up` again, untimed."""

    def __init__(self, seconds: float, memory: float, warm_up: Callable[[], Any] | None) -> None:
        self._seconds, self._memory, self._warm_up = seconds, memory, warm_up
        self._process: Any = None

    def __call__(self, function: Callable[..., Any], *arguments: Any) -> Outcome:
        if self._process is None:
            context = multiprocessing.get_context("spawn")
            self._pipe, other_end = context.Pipe()
            self._process = context.Process(target=_serve, args=(other_end,))
            self._process.start()
            other_end.close()
            if (warm := self._call(self._warm_up or int, (), 600)).failure:
                self.close()
                return warm
        return self._call(function, arguments, self._seconds)

    def _call(self, function: Callable[..., Any], arguments: tuple[Any, ...], seconds: float) -> Outcome:
        self._pipe.send((function, arguments))
        deadline, failure = time.monotonic() + seconds, None
        try:
            while not failure and not self._pipe.poll(_POLL_SECONDS):
                if time.monotonic() > deadline:
                    failure = "time"
                elif psutil.Process(self._process.pid).memory_info().rss > self._memory:
                    failure = "memory"
            if not failure:
                return self._pipe.recv()
        except (EOFError, psutil.Error):
            failure = "crash"
        self.close()
        return Outcome(failure=failure)

    def close(self) -> None:
        if self._process is not None:
            with contextlib.suppress(psutil.Error):
                for child in psutil.Process(self._process.pid).children(recursive=True):
                    child.kill()
            self._process.kill()
            self._process.join()
            self._process = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _serve(pipe: Any) -> None:
    warnings.simplefilter("ignore")
    with contextlib.suppress(EOFError, KeyboardInterrupt):
        while True:
            function, arguments = pipe.recv()
            start = time.perf_counter()
            try:
                outcome = Outcome(function(*arguments), time.perf_counter() - start)
            except ModuleNotFoundError:
                outcome = Outcome(failure="not installed")
            except MemoryError:
                outcome = Outcome(failure="memory")
            except Exception as error:
                outcome = Outcome(repr(error), failure=type(error).__name__)
            pipe.send(outcome)


def peak_memory() -> int:
    """The most bytes that this process has had resident. Linux only: `ru_maxrss` would count the parent's too."""
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])
