"""Libraries whose threads and device contexts do not survive `fork`. A child that used them would hang."""

import os
import sys

from gpurw.errors import BackendError

_started: set[str] = set()
_lost: set[str] = set()


def note_started(library: str) -> None:
    _started.add(library)


def require_not_forked(library: str) -> None:
    if library in _lost:
        raise BackendError(
            f"{library} was started before this process was forked, and cannot run in the child. Start workers with "
            "multiprocessing.get_context('spawn'), or use backend 'numpy' in them."
        )


def _after_fork() -> None:
    _lost.update(_started)
    # The user may have started JAX without us, and it has no public way to ask.
    if getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None):
        _lost.add("JAX")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
