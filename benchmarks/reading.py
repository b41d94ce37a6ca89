"""The same circuit read from OpenQASM 2 and from OpenQASM 3."""

import functools
from typing import Any

import numpy as np

from benchmarks.run import Run, timed
from gpurw.inputs.load import load

_QUBITS = 20


def _texts(gates: int, *, distinct_angles: bool) -> tuple[str, str]:
    rng, lines = np.random.default_rng(0), []
    for name in rng.choice(["h", "t", "cx", "cx", "rx", "rz", "cp"], gates):
        angle = repr(rng.uniform(-3, 3)) if distinct_angles else f"-pi/{2 ** rng.integers(1, 5)}"
        qubits = ", ".join(f"q[{qubit}]" for qubit in rng.choice(_QUBITS, 1 + (name[0] == "c"), replace=False))
        lines.append(f"{name}({angle}) {qubits};" if name in ("rx", "rz", "cp") else f"{name} {qubits};")
    body = "\n".join(lines)
    return (
        f'OPENQASM 2.0;\ninclude "qelib1.inc";\nqreg q[{_QUBITS}];\n{body}',
        f'OPENQASM 3.0;\ninclude "stdgates.inc";\nqubit[{_QUBITS}] q;\n{body}',
    )


def _row(run: Run, gates: int, *, distinct_angles: bool) -> dict[str, Any]:
    (two, first), (three, second) = (
        timed(functools.partial(load, text), 3) for text in _texts(gates, distinct_angles=distinct_angles)
    )
    run.agrees(f"the gates read from {gates} lines", two.gates == three.gates, True, 0)
    angles = "all different" if distinct_angles else "fractions of pi"
    return {"gates": gates, "angles": angles, "OpenQASM 2 s": first, "OpenQASM 3 s": second, "ratio": second / first}


def benchmark(run: Run) -> None:
    sizes = [100] if run.quick else [1000, 100_000]
    run.table("reading", (_row(run, size, distinct_angles=kind) for size in sizes for kind in (False, True)))
