"""Processes that compile into the cache on the other cores, since Numba compiles one function at a time.

A job compiles each kernel when it first needs it. Meanwhile the crew takes those that usually go with it, the last
first, so that the two meet in the middle. It ends when they are done, or with the job.
"""

import atexit
import contextlib
import gc
import multiprocessing
import os
import subprocess
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from gpurw import _machine
from gpurw.compiling import signatures
from gpurw.compiling.cache import is_cached, is_stored

_MOST_MEMBERS, _BYTES_A_MEMBER = 7, 1 << 30
"""With eight at work, the longest kernel sets the time. A member uses about a third of that memory."""
_MEMBER = "import sys; sys.path[:] = sys.argv[1:]; from gpurw.compiling.crew import serve; serve()"


class _Crew:
    def __init__(self) -> None:
        self.has_spoken = False
        self._changed = threading.Condition()
        self._seen, self._waiting, self._taken = set[str](), list[str](), set[str]()
        self._members: list[subprocess.Popen[str]] = []

    def offer(self, lines: Iterable[str], members: int) -> None:
        with self._changed:
            self._waiting += [line for line in lines if line not in self._seen]
            self._seen.update(self._waiting)
            for _ in range(min(members, len(self._waiting)) - len(self._members)):
                self._hire()

    def _hire(self) -> None:
        command = [sys.executable, "-c", _MEMBER, *map(str, sys.path)]
        with contextlib.suppress(OSError):  # The job then compiles alone.
            pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
            self._members.append(member := subprocess.Popen(command, text=True, **pipes))
            threading.Thread(target=self._keep_busy, args=(member,), daemon=True).start()

    def _keep_busy(self, member: Any) -> None:
        """A member prints a line whenever it is free. If it fails, the job compiles that kernel when it needs it."""
        line = None
        with contextlib.suppress(OSError), member:
            while member.stdout.readline():
                self._release(line)
                if (line := self._take(-1)) is None:
                    break
                print(line, file=member.stdin, flush=True)
            member.kill()
        self._release(line)
        with self._changed:
            self._members.remove(member)

    def _take(self, position: int) -> str | None:
        with self._changed:
            if not self._waiting:
                return None
            self._taken.add(line := self._waiting.pop(position))
            return line

    def _release(self, line: str | None) -> None:
        with self._changed:
            self._taken -= {line}
            self._changed.notify_all()

    def help_while_taken(self, line: str) -> None:
        while self.is_taken(line) and (other := self._take(-1)):
            try:
                _compile(*signatures.read_line(other))
            finally:
                self._release(other)

    def claim(self, line: str) -> None:
        """Return once no member has this line, and none will take it."""
        with self._changed:
            self._changed.wait_for(lambda: line not in self._taken)
            self._seen.add(line)
            self._waiting = [other for other in self._waiting if other != line]

    def is_taken(self, line: str) -> bool:
        return line in self._taken

    def dismiss(self) -> None:
        for member in list(self._members):
            member.kill()
            member.wait()


_crew = _Crew()


def _spare_cores() -> int:
    """A worker of a pool has none, as its fellows have the other cores."""
    if multiprocessing.parent_process() or not sys.executable or getattr(sys, "frozen", False):
        return 0
    return min(_machine.usable_cores() - 1, _MOST_MEMBERS, _machine.free_memory() // _BYTES_A_MEMBER)


@contextlib.contextmanager
def _without_collection() -> Iterator[None]:
    """Numba makes millions of objects that stay, and looking through them for garbage is a tenth of its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def compile_kernels(needed: Sequence[tuple[Any, Any]], tick: Callable[[], None] = lambda: None) -> None:
    """Compile each kernel for its signature."""
    lines, is_kept = {signatures.line_of(*each): each for each in needed}, is_cached(needed[0][0])
    if not _crew.has_spoken and sys.stderr:
        _crew.has_spoken = True
        often = "This happens once" if is_kept else "Set NUMBA_CACHE_DIR to a writable folder to do this only once"
        print(f"gpurw: compiling kernels. {often}; 'gpurw compile' does them all ahead.", file=sys.stderr, flush=True)
    groups = signatures.groups()
    if is_kept and (related := [line for own in groups.values() if lines.keys() & own for line in own]):
        _crew.offer([line for line in dict.fromkeys(related) if line not in lines or len(lines) > 1], _spare_cores())
    with _without_collection():
        while lines:
            line = next((line for line in lines if not _crew.is_taken(line)), next(iter(lines)))
            _crew.help_while_taken(line)
            _crew.claim(line)
            _compile(*lines.pop(line))
            tick()


def _compile(kernel: Any, signature: Any) -> None:
    if not is_stored(kernel, signature):
        kernel.compile(signature)


def serve() -> None:
    """Be a member: compile the kernel on each line of the input."""
    gc.disable()
    print(flush=True)
    for line in sys.stdin:
        _compile(*signatures.read_line(line))
        print(flush=True)


def _forget_the_parents_crew() -> None:
    global _crew
    _crew = _Crew()


atexit.register(lambda: _crew.dismiss())
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_the_parents_crew)
