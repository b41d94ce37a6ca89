"""The whole command: with an empty kernel cache beside a release, and warm beside importing its two libraries."""

import compileall
import functools
import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks import circuits
from benchmarks.run import Run, timed

_ROOT = Path(__file__).parent.parent
_ROUNDS = 3


def _python(*arguments: Any, folder: Any = _ROOT, **environment: str) -> None:
    command = [sys.executable, *arguments]
    subprocess.run(command, cwd=folder, env=os.environ | environment, check=True, capture_output=True)


def _cold_seconds(folder: Any, *arguments: Any) -> float:
    with tempfile.TemporaryDirectory() as cache:
        return timed(lambda: _python("-m", "gpurw", *arguments, folder=folder, NUMBA_CACHE_DIR=cache))[1]


def _cold_rows(run: Run) -> Iterator[dict[str, Any]]:
    """The two take turns, and each gives its median."""
    with run.release_folder() as release:
        for folder in (_ROOT, release):  # As installing does.
            compileall.compile_dir(Path(folder, "gpurw"), quiet=1)
        for name in ("ising", "ghz"):
            path = _ROOT / "examples" / f"{name}.qasm"
            rounds = [[_cold_seconds(own, "amplitude", path) for own in (_ROOT, release)] for _ in range(_ROUNDS)]
            now, then = map(statistics.median, zip(*rounds, strict=True))
            yield {"command": f"gpurw amplitude {path.name}", "s": now, f"{run.release}'s s": then, "ratio": now / then}
    yield {"command": "gpurw compile", "s": _cold_seconds(_ROOT, "compile"), f"{run.release}'s s": None, "ratio": None}


def _warm_rows(run: Run, folder: Path) -> Iterator[dict[str, Any]]:
    repeats = 1 if run.quick else 7
    imports = timed(functools.partial(_python, "-c", "import numba, qiskit.qasm2"), repeats)[1]
    yield {"command": 'python -c "import numba, qiskit.qasm2"', "seconds": imports, "ratio": 1.0}
    for name in ("random_4_40", "random_10_300"):
        (path := folder / f"{name}.qasm").write_text(circuits.named(name))
        seconds = timed(functools.partial(_python, "-m", "gpurw", "amplitude", path), repeats)[1]
        yield {"command": f"gpurw amplitude {name}", "seconds": seconds, "ratio": seconds / imports}


def benchmark(run: Run) -> None:
    if not run.quick:
        run.table("With an empty kernel cache", _cold_rows(run))
    with tempfile.TemporaryDirectory() as folder:
        run.table("Warm", _warm_rows(run, Path(folder)))
