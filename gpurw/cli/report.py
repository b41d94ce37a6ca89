"""The file that `gpurw doctor --report` writes: Markdown to attach to an issue, with no name of a user or a machine."""

import importlib.metadata
import json
import platform
import sys
from collections.abc import Iterable
from typing import Any

from gpurw._files import write_atomically
from gpurw.backends.registry import GPU
from gpurw.errors import GpurwError

_PACKAGES = "cupy", "cuquantum", "nvidia-cublas", "nvidia-cuda-nvrtc", "jax", "distributed"


class Report:
    """It is written again after each row, so a crash of the driver leaves all that came before."""

    def __init__(self, path: str, versions: dict[str, str]) -> None:
        installed = {each.name: each.version for each in importlib.metadata.distributions() if each.name}
        versions = versions | {name: installed[name] for name in sorted(installed) if name.startswith(_PACKAGES)}
        self._path, self._lines = path, ["# gpurw doctor", ""]
        self._add(f"Python {platform.python_version()} on {platform.system()} {platform.machine()}, with:", "")
        self._add(*(f"- {name} {version}" for name, version in versions.items()))

    def _add(self, *lines: str) -> None:
        self._lines += lines
        write_atomically(self._path, "\n".join([*self._lines, ""]).encode())

    def _table(self, title: str, rows: Iterable[dict[str, Any]]) -> list[dict[str, Any]]:
        print(title, file=sys.stderr, flush=True)
        self._add("", f"## {title}", "")
        kept = list[dict[str, Any]]()
        for row in rows:
            self._add(*([] if kept else [_line(row), "|---" * len(row) + "|"]), _line(row.values()))
            kept.append(row)
        return kept

    def finish(self, backends: list[dict[str, Any]], only: int | None) -> bool:
        """Add the doctor's findings, and try whole circuits on each GPU. Gives whether those agree with NumPy."""
        self._add("", "## Single steps, beside a plain copy and the library's matmul (cuBLAS on a GPU)", "")
        self._add("```json", json.dumps(backends, indent=1), "```")
        try:
            devices = GPU.devices(only)
        except GpurwError:
            self._add("", "No GPU is usable, so no circuit was run on one.")
            return True
        from gpurw.cli import trials  # It imports Qiskit, which most commands do without.

        agrees = True
        for number, description, _ in devices:
            agrees &= all(row["agrees"] for row in self._table(f"Checks on {description}", trials.checks(number)))
        self._table(f"Times on {devices[0].description}", trials.timings(devices[0].number))
        return agrees


def _line(cells: Iterable[Any]) -> str:
    return "| " + " | ".join(" ".join(str(cell).replace("|", "\\|").split()) for cell in cells) + " |"
