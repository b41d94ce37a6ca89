"""From circuit to amplitude in a warm process: gpurw and its peers, one after another on the same cores."""

import functools
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

from benchmarks import circuits, simulators
from benchmarks.run import Run, geometric_mean

PEERS = {"pyzx": 1e-6, "quimb": 1e-6, "aer": 1e-6, "qsim": 1e-2, "clifft": 1e-6}
"""With the relative tolerance of each. PyZX rounds angles to fractions, and qsim is single precision."""
_ROUND_OFF_OF_ZERO = 1e-7
_VOLUMES = [f"volume_{qubits}" for qubits in range(10, 21, 2)]
_REPEAT_BELOW = 3.0
"""Calls shorter than this are made twice and the better counts, except quimb's, which remembers its paths."""


def _warm_up(name: str) -> None:
    if name == "quimb":
        simulators.warm_up_quimb()
    for circuit, qubits in (
        ("random_4_30", 4),
        ("volume_4", 4),
        ("gnp_44_50", 44) if name == "gpurw" else ("qaoa_8_1", 8),
    ):
        getattr(simulators, name)(circuits.named(circuit), "0" * qubits)


def _rows(run: Run) -> Iterator[dict[str, Any]]:
    peers = {name: tolerance for name, tolerance in PEERS.items() if name in (run.peers or PEERS)}
    with ExitStack() as stack:
        processes = {
            name: stack.enter_context(run.isolated(functools.partial(_warm_up, name))) for name in ("gpurw", *peers)
        }

        def measure(name: str, qasm: str, bits: str) -> Any:
            outcome = processes[name](getattr(simulators, name), qasm, bits)
            if not outcome.failure and outcome.seconds < _REPEAT_BELOW and name != "quimb":
                again = processes[name](getattr(simulators, name), qasm, bits)
                return min(outcome, again, key=lambda one: one.seconds or _REPEAT_BELOW)
            return outcome

        for case in run.cases(also=[] if run.quick else _VOLUMES):
            ours = measure("gpurw", case.qasm, case.bits)
            row = {"circuit": case.name, "gpurw": ours.cell, **dict.fromkeys(PEERS)}
            if ours.failure not in (None, "time", "memory"):
                run.disagreements.append(f"gpurw on {case.name}: {ours.failure} {ours.value}")
            for name, tolerance in peers.items():
                theirs = measure(name, case.qasm, case.bits)
                row[name] = theirs.cell
                if theirs.failure or ours.failure:
                    continue
                expected = ours.value if ours.value > 2.0 ** (-len(case.bits) / 2) * 1e-12 else 0
                if not run.agrees(f"{name} on {case.name}", theirs.value, expected, tolerance, _ROUND_OFF_OF_ZERO):
                    row[name] = "wrong"
            states = [row[name] for name in ("aer", "qsim") if isinstance(row[name], float)]
            yield row | {
                "over the faster of Aer and qsim": ours.seconds / min(states) if states and ours.seconds else None
            }


def _summary(rows: list[dict[str, Any]]) -> Iterator[dict[str, Any]]:
    for name in PEERS:
        finished = [row for row in rows if isinstance(row[name], float)]
        ratios = {row["circuit"]: row[name] / row["gpurw"] for row in finished if isinstance(row["gpurw"], float)}
        yield {
            "peer": name,
            "finishes": len(finished),
            "geometric mean of its time over ours": geometric_mean(list(ratios.values())),
            "least": min(ratios.values(), default=None),
            "faster than gpurw on": sum(ratios.get(row["circuit"], 0) < 1 for row in finished),
        }


def _plot(run: Run, rows: list[dict[str, Any]]) -> None:
    from matplotlib.figure import Figure

    rows = sorted((row for row in rows if isinstance(row["gpurw"], float)), key=lambda row: row["gpurw"])
    figure = Figure(figsize=(10, 4.8), layout="constrained")
    axes = figure.subplots()
    for name, marker in zip(("gpurw", *PEERS), "os^xv+", strict=True):
        points = [(i, row[name]) for i, row in enumerate(rows) if isinstance(row[name], float)]
        if points:
            style = {"color": "black"} if name == "gpurw" else {"linestyle": ""}
            axes.semilogy(*zip(*points, strict=True), marker=marker, markersize=5, label=name, **style)
    axes.set_xticks(range(len(rows)), [row["circuit"] for row in rows], rotation=90, fontsize=8)
    axes.set(ylabel="seconds, circuit to amplitude", title="No mark: out of time or memory, or not supported")
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right upper")
    figure.savefig(run.output / "peers.png", dpi=100)


def benchmark(run: Run) -> None:
    rows = run.table("Seconds from circuit to amplitude", _rows(run))
    run.table("Summary", _summary(rows))
    _plot(run, rows)
