"""Kernels as plain Python, for as long as that is quicker than compiling them.

No call says beforehand how long it will take. So a call that runs out of time is undone, and made again once compiled.
"""

import logging
import os
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

_log = logging.getLogger(__name__)
_SECONDS, _SECONDS_WITH_A_CACHE = 0.4, 0.05
"""For a whole process. The first is a fortieth of what the kernels of one amplitude take to compile. The second holds
once any kernel has come from the cache: a missing one is then soon compiled, so that later runs do not pay for it."""
_MOST_BYTES = 1 << 20
"""Of a call's arrays, which are copied so that it can be undone."""

LOCK = threading.RLock()
"""Held while a kernel is interpreted or compiled, since threads that share a table must not undo each other's work."""


@dataclass
class _Account:
    seconds_left: float = _SECONDS
    deadline: float = float("inf")
    interpreted: dict[tuple[Any, Any], None] = field(default_factory=dict)  # kernels with their signatures


account = _Account()


class _OutOfTime(Exception):
    pass


def has_time() -> bool:
    return account.seconds_left > 0


def check_time() -> None:
    if time.perf_counter() > account.deadline:
        raise _OutOfTime


def shorten() -> None:
    account.seconds_left = min(account.seconds_left, _SECONDS_WITH_A_CACHE)


def stop() -> list[tuple[Any, Any]]:
    """Interpret no more. Returns the kernels that were interpreted, with their signatures."""
    done, account.interpreted, account.seconds_left = list(account.interpreted), {}, 0
    return done


def arrays_in(value: Any) -> Iterator[Any]:
    if isinstance(value, np.ndarray):
        yield value
    for item in value if isinstance(value, tuple) else ():
        yield from arrays_in(item)


def in_python(kernel: Any, arguments: tuple[Any, ...]) -> Any:
    """Integers go in as machine words, which wrap round as they do in compiled code, and come out as Python's."""
    with np.errstate(all="ignore"):
        return _plain(kernel.py_func(*(np.int64(each) if type(each) is int else each for each in arguments)))


def _plain(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(_plain, value))
    return value.item() if isinstance(value, np.generic) else value


def run(kernel: Any, signature: Any, arguments: tuple[Any, ...], compiled: Callable[[], Any]) -> Any:
    """Make the call in Python, or failing that with the function that `compiled` returns."""
    with LOCK:
        if account.deadline < float("inf"):  # One kernel calls another.
            return kernel.py_func(*arguments)
        arrays = [array for array in arrays_in(arguments) if array.flags.writeable]
        if has_time() and sum(array.nbytes for array in arrays) <= _MOST_BYTES:
            copies, account.deadline = [array.copy() for array in arrays], time.perf_counter() + account.seconds_left
            account.interpreted[kernel, signature] = None
            try:
                return in_python(kernel, arguments)
            except Exception as reason:  # Out of time; or NumPy has checked a range, which Numba does not.
                _log.debug("%s is compiled after all: %r", kernel.__name__, reason)
                for array, copy in zip(arrays, copies, strict=True):
                    array[...] = copy
            finally:
                account.seconds_left, account.deadline = account.deadline - time.perf_counter(), float("inf")
    return compiled()(*arguments)


def _forget_other_threads() -> None:
    global LOCK
    LOCK, account.deadline = threading.RLock(), float("inf")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_other_threads)
