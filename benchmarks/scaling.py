"""Reading and reducing a circuit, and one of ten times its size."""

import math
from collections.abc import Iterator
from typing import Any

from benchmarks import circuits
from benchmarks.isolated import peak_memory
from benchmarks.run import Run, timed


def _reduce(qasm: str) -> tuple[int, float, int]:
    """The vertices left, the seconds, and the bytes above what a tiny circuit needs."""
    from gpurw.diagram.build import to_diagram
    from gpurw.inputs.load import load

    def work(text: str) -> int:
        circuit = load(text)
        return to_diagram(circuit, dict.fromkeys(range(circuit.qubits), 0)).leaves

    work(circuits.named("random_3_30"))
    before = peak_memory()
    return *timed(lambda: work(qasm)), peak_memory() - before


def _rows(run: Run) -> Iterator[dict[str, Any]]:
    shrink = 100 if run.quick else 1
    for pattern, size in (("brickwork_{}_6", 2000 // shrink), ("random_8_{}", 20_000 // shrink)):
        smaller = None
        for name in (pattern.format(size), pattern.format(10 * size)):
            with run.isolated(times=math.inf) as process:
                vertices, seconds, memory = process(_reduce, circuits.named(name)).value
            yield {
                "circuit": name, "vertices": vertices, "seconds": seconds, "MB": memory / 1e6,
                "time ratio": smaller and seconds / smaller[0], "memory ratio": smaller and memory / max(smaller[1], 1),
            }  # fmt: skip
            smaller = seconds, memory


def benchmark(run: Run) -> None:
    run.table("Ten times the qubits, then ten times the gates", _rows(run))
