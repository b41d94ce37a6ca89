"""The entry point: one line and an exit status for everything that can go wrong."""

import atexit
import contextlib
import gc
import logging
import os
import sys
import traceback
import warnings
from collections.abc import Iterator
from typing import Any

from gpurw.cli.arguments import parse
from gpurw.errors import GpurwError


def main(arguments: list[str] | None = None) -> int:
    """Exit status 0 on success, 2 for what the user can put right, 1 for a fault of ours, and 130 after Ctrl-C."""
    parsed = None
    try:
        parsed = parse(sys.argv[1:] if arguments is None else arguments)
        commands = _import_commands(own_process=arguments is None)
        with _logged(getattr(parsed, "verbose", False)), warnings.catch_warnings():
            warnings.showwarning = _show_warning
            status = commands.run(parsed)
        sys.stdout.flush()
    except GpurwError as error:
        return _fail(str(error), 2)
    except KeyboardInterrupt:
        checkpoint = getattr(parsed, "checkpoint", None)
        return _fail("interrupted" + (f"; the same command resumes from {checkpoint}" if checkpoint else ""), 130)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # Python flushes once more on exit.
        return 141
    except MemoryError:
        return _fail("out of memory; give a lower --memory", 2)
    except OSError as error:
        return _fail(str(error), 2)
    except Exception as error:
        if os.environ.get("GPURW_TRACEBACK"):
            traceback.print_exc()
        return _fail(
            f"internal error ({type(error).__name__}: {error}). GPURW_TRACEBACK=1 shows where; please report it.", 1
        )
    return status


def _fail(message: str, status: int) -> int:
    print("gpurw:", " ".join(message.split()), file=sys.stderr)
    return status


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print("gpurw: warning:", message, file=sys.stderr)


@contextlib.contextmanager
def _logged(is_verbose: bool) -> Iterator[None]:
    logger, handler = logging.getLogger("gpurw"), logging.StreamHandler()
    with contextlib.ExitStack() as stack:
        if is_verbose:
            stack.callback(logger.setLevel, logger.level)
            stack.callback(logger.removeHandler, handler)
            handler.setFormatter(logging.Formatter("gpurw: %(message)s"))
            logger.addHandler(handler)
            logger.setLevel(logging.INFO)
        yield


def _import_commands(*, own_process: bool) -> Any:
    if own_process:
        # Imports make a million objects and no garbage. Collecting while they load, and at exit, is a tenth of a run.
        gc.set_threshold(200_000)
        atexit.register(gc.freeze)
        os.environ.setdefault("JAX_ENABLE_X64", "1")  # This process is ours, and has no other user of JAX.
    from gpurw.cli import commands

    return commands
