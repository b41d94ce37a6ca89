"""The whole command on a small circuit, against importing the two libraries that it cannot do without."""

import functools
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks import circuits
from benchmarks.run import Run, timed


def _python(*arguments: Any, **environment: str) -> None:
    subprocess.run([sys.executable, *arguments], env=os.environ | environment, check=True, capture_output=True)


def _rows(run: Run, folder: Path) -> Iterator[dict[str, Any]]:
    repeats = 1 if run.quick else 7
    imports = timed(functools.partial(_python, "-c", "import numba, qiskit.qasm2"), repeats)[1]
    yield {"command": 'python -c "import numba, qiskit.qasm2"', "seconds": imports, "ratio": 1.0}
    for name in ("random_4_40", "random_10_300"):
        (path := folder / f"{name}.qasm").write_text(circuits.named(name))
        command = functools.partial(_python, "-m", "gpurw", "amplitude", path)
        seconds = timed(command, repeats)[1]
        yield {"command": f"gpurw amplitude {name}", "seconds": seconds, "ratio": seconds / imports}
    if not run.quick:
        (path := folder / "large.qasm").write_text(circuits.named("gnp_50_50"))
        seconds = timed(lambda: _python("-m", "gpurw", "amplitude", path, NUMBA_CACHE_DIR=str(folder / "cache")))[1]
        yield {"command": "first run, on gnp_50_50, which needs every kernel", "seconds": seconds, "ratio": None}


def benchmark(run: Run) -> None:
    with tempfile.TemporaryDirectory() as folder:
        run.table("Start-up", _rows(run, Path(folder)))
