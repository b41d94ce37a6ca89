"""One run of one benchmark: its settings, its circuits, and the tables that it reports."""

import argparse
import contextlib
import csv
import fnmatch
import functools
import io
import json
import math
import platform
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks import circuits
from benchmarks.isolated import Isolated
from gpurw import _machine

_ROOT = Path(__file__).parent.parent


class Case(NamedTuple):
    name: str
    qasm: str
    bits: str


class Run:
    def __init__(self, name: str, arguments: argparse.Namespace) -> None:
        self.quick: bool = arguments.quick
        self.output: Path = arguments.output
        self.peers: list[str] | None = arguments.peers
        self.search_times: list[float] = arguments.search_times
        self.release: str = arguments.release
        self.disagreements: list[str] = []
        self._name, self._arguments, self._folder = name, arguments, arguments.circuits
        self._results: dict[str, Any] = {"machine": _describe_machine(), "quick": self.quick}
        self.output.mkdir(parents=True, exist_ok=True)
        print(f"\n# {name}, on {self._results['machine']}", flush=True)

    def isolated(self, warm_up: Callable[[], Any] | None = None, *, times: float = 1) -> Isolated:
        """Each call may take `times` the time limit."""
        seconds = self._arguments.time_limit * times
        return Isolated(seconds, self._arguments.memory_limit * 1e9, warm_up)

    @contextlib.contextmanager
    def released(self) -> Iterator[Isolated | None]:
        """A process in which `import gpurw` gives the release to compare with. A quick run has none."""
        if self.quick:
            yield None
            return
        with (
            self.release_folder() as folder,
            self.isolated(functools.partial(_use_package_in, folder), times=10) as own,
        ):
            yield own

    @contextlib.contextmanager
    def release_folder(self) -> Iterator[str]:
        """A folder that holds the release's package."""
        found = subprocess.run(["git", "archive", self.release, "gpurw"], cwd=_ROOT, capture_output=True)
        if found.returncode:
            raise SystemExit(f"cannot unpack the release {self.release}: {found.stderr.decode().strip()}")
        with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(found.stdout)) as archive:
            archive.extractall(folder, filter="data")
            yield folder

    def cases(self, *, to_contract: bool = True, also: Iterable[str] = ()) -> list[Case]:
        """The folder's circuits, or the generated suite. Those that a reference.json leaves out are only planned."""
        names = circuits.suite(self.quick)
        if self._folder:
            names = sorted(path.stem for path in self._folder.glob("*.qasm"))
            if to_contract and (references := self._references()):
                names = [name for name in names if f"{name}.qasm" in references]
        return [self.case(name, name) for name in filter(self.is_wanted, [*names, *also])]

    def files(self, suffix: str) -> list[Path]:
        found = sorted(self._folder.glob(f"*{suffix}")) if self._folder else []
        return [path for path in found if self.is_wanted(path.stem)]

    def is_wanted(self, name: str) -> bool:
        return any(fnmatch.fnmatch(name, pattern) for pattern in self._arguments.only)

    def case(self, file: str, generated: str, quick: str | None = None) -> Case:
        """The folder's circuit `file` if there is one, and otherwise one that `circuits.named` makes."""
        if self._folder and (path := self._folder / f"{file}.qasm").exists() and not (self.quick and quick):
            name, qasm, bits = file, path.read_text(), self._references().get(path.name, {}).get("bits")
        else:
            name = quick if self.quick and quick else generated
            qasm, bits = circuits.named(name), None
        return Case(name, qasm, bits or "0" * circuits.parsed(qasm).num_qubits)

    def file(self, name: str) -> Path | None:
        """The folder's file of that name, if there is one."""
        return self._folder / name if self._folder and (self._folder / name).exists() else None

    def _references(self) -> dict[str, Any]:
        path = self._folder / "reference.json"
        return json.loads(path.read_text()) if path.exists() else {}

    def baseline(self, column: str) -> dict[str, float]:
        """A column of the folder's baseline.csv, by circuit."""
        if not self._folder or not (path := self._folder / "baseline.csv").exists():
            return {}
        rows = csv.DictReader(path.read_text().splitlines())
        return {row["circuit"]: float(row[column]) for row in rows if row.get(column)}

    def agrees(self, what: str, value: Any, expected: Any, tolerance: float, zero: float = 1e-14) -> bool:
        """A disagreement makes the whole command fail, in quick mode too."""
        same = bool(np.allclose(value, expected, rtol=tolerance, atol=0 if np.all(expected) else zero))
        if not same:
            self.disagreements.append(f"{what}: {value} against {expected}")
        return same

    def table(self, title: str, rows: Iterable[dict[str, Any]]) -> list[dict[str, Any]]:
        """Print rows as they come, as Markdown, and save all that this run has so far."""
        print(f"\n## {title}\n", flush=True)
        kept = self._results[title] = list[dict[str, Any]]()
        for row in rows:
            if not kept:
                print("| " + " | ".join(row) + " |\n|" + "---|" * len(row))
            print("| " + " | ".join(map(_cell, row.values())) + " |", flush=True)
            kept.append(row)
            (self.output / f"{self._name}.json").write_text(json.dumps(self._results, indent=1))
        return kept


def _use_package_in(folder: str) -> None:
    sys.path.insert(0, folder)
    for name in [name for name in sys.modules if name.partition(".")[0] == "gpurw"]:
        del sys.modules[name]


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
    return "" if value is None else str(value)


def _describe_machine() -> str:
    lines = Path("/proc/cpuinfo").read_text().splitlines() if Path("/proc/cpuinfo").exists() else []
    model = next((line.partition(":")[2].strip() for line in lines if line.startswith("model name")), None)
    return f"{_machine.usable_cores()} cores of {model or platform.machine()}, Python {platform.python_version()}"


def timed(work: Callable[[], Any], repeats: int = 1) -> tuple[Any, float]:
    """The result, and the least time of `repeats` calls."""
    best = math.inf
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        best = min(best, time.perf_counter() - start)
    return result, best


def geometric_mean(values: list[float]) -> float | None:
    return float(np.exp(np.mean(np.log(values)))) if values else None


def random_bits(count: int, qubits: int) -> np.ndarray:
    return np.random.default_rng(0).integers(0, 2, (count, qubits), dtype=np.uint8)
