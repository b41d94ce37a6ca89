"""Many bitstrings of one plan, beside a release and beside this machine's rate of multiplication."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks.run import Case, Run, geometric_mean, random_bits, timed

_ROUNDS = 3
_CIRCUITS = {
    "tpar_adder_8": "adder_10",
    "qaoa_n40_p2": "qaoa_40_2",
    "grcs_5x5_d25": "grid_5_25",
    "pauli_n50_t80": "pauli_50_80",
}
_OTHERS = "multiplier_5", "qaoa_36_2_1", "grid_5_22_1", "pauli_44_70_1"


_plans: dict[str, Any] = {}


def amplitudes(qasm: str, count: int) -> tuple[Any, float, float]:
    """The values, their time without the planning, and log2 of the multiplications of each."""
    import gpurw

    if qasm not in _plans:
        _plans[qasm] = gpurw.plan(qasm, evaluations=count)
        _plans[qasm].amplitudes(random_bits(count // 4, _plans[qasm].qubits))
    plan = _plans[qasm]
    bits = random_bits(count, plan.qubits)
    return *timed(lambda: plan.amplitudes(bits)), plan.log2_multiplications


def _limit() -> float:
    """Nanoseconds for each complex multiplication of a large `matmul`, on all cores."""
    square = np.ones((1024, 1024), complex)
    return timed(lambda: square @ square, 5)[1] / 2**30 * 1e9


def _rows(run: Run, cases: list[Case], old: Any) -> Iterator[dict[str, Any]]:
    """The two take turns, and each gives its best round."""
    count = 1000 if run.quick else 10_000
    for case in cases:
        ours, theirs = [], []
        for _ in range(1 if run.quick else _ROUNDS):
            values, seconds, multiplications = amplitudes(case.qasm, count)
            ours.append(seconds / count)
            if old and not (outcome := old(amplitudes, case.qasm, count)).failure:
                run.agrees(case.name, abs(values - outcome.value[0]).max() <= 1e-9 * abs(values).max(), True, 0)
                theirs.append(outcome.value[1] / count)
        yield {
            "circuit": case.name, "µs a bitstring": 1e6 * min(ours),
            "ns a multiplication": 1e9 * min(ours) / 2**multiplications,
            "matmul's ns": _limit(), f"{run.release}'s µs": 1e6 * min(theirs) if theirs else None,
            "ratio": min(theirs) / min(ours) if theirs else None,
        }  # fmt: skip


def benchmark(run: Run) -> None:
    groups = {"Bitstrings in a batch": [run.case("", "qaoa_12_1")]}
    if not run.quick:
        groups["Bitstrings in a batch"] = [run.case(*names) for names in _CIRCUITS.items()]
        groups["Other circuits of those kinds"] = [run.case(name, name) for name in _OTHERS]
    with run.released() as old:
        for title, cases in groups.items():
            rows = run.table(title, _rows(run, cases, old))
            if mean := geometric_mean([row["ratio"] for row in rows if row["ratio"]]):
                print(f"\nGeometric mean: {mean:.2g}")
