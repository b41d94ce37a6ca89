"""The experiments of Kuyanov and Kissinger again. Like theirs, these count operations and contract nothing."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

import gpurw
from benchmarks import circuits, simulators
from benchmarks.isolated import Isolated
from benchmarks.run import Run

_STRATEGIES = ("rw-flow", "rw-greedy-linear", "rw-greedy-b2t", "auto")
_AS_PRODUCTS = "auto, as products"
"""What `auto` really multiplies. It does not minimise the paper's count, which can be far higher."""
_METHODS = ("naive", "quimb", *_STRATEGIES, _AS_PRODUCTS)


def naive_log2_flops(qasm: str, bits: str) -> float:
    """PyZX's naive `tensorfy` takes in one spider at a time, row by row, at a cost of 2^(all the legs involved)."""
    graph = simulators.pyzx_graph(qasm, bits)
    done, legs, flops = set(), 0, 0
    for vertex in sorted(graph.vertices(), key=lambda vertex: (graph.row(vertex), vertex)):
        closed = sum(other in done for other in graph.neighbors(vertex))
        opened = graph.vertex_degree(vertex) - closed
        flops += 1 << (legs + opened)
        legs += opened - closed
        done.add(vertex)
    return math.log2(flops)


def quimb_log2_flops(qasm: str, bits: str) -> float:
    """What its simplifier contracts first is not counted."""
    tree = simulators.quimb_circuit(qasm).amplitude_rehearse(bits, optimize="auto-hq")["tree"]
    return math.log2(max(1, tree.contraction_cost()))


def _plan(qasm: str, strategy: str, search_time: float) -> gpurw.Plan:
    bits = "0" * circuits.parsed(qasm).num_qubits
    return gpurw.plan(qasm, bits=bits, evaluations=1, strategy=strategy, search_work=search_time, backend="numpy")


def _counts(run: Run, quimb: Isolated, label: Any, instances: list[str]) -> dict[str, Any]:
    """Means of log2 over the instances."""
    columns: dict[str, list[Any]] = {method: [] for method in _METHODS}
    for qasm in instances:
        bits = "0" * circuits.parsed(qasm).num_qubits
        columns["naive"].append(naive_log2_flops(qasm, bits))
        outcome = None if None in columns["quimb"] else quimb(quimb_log2_flops, qasm, bits)
        columns["quimb"].append(None if not outcome or outcome.failure else outcome.value)
        for strategy in _STRATEGIES:
            plan = _plan(qasm, strategy, 0.02 if run.quick else 0.3)
            columns[strategy].append(plan.log2_paper_flops)
        columns[_AS_PRODUCTS].append(plan.log2_multiplications)
    return {"at": label, **{m: None if None in values else float(np.mean(values)) for m, values in columns.items()}}


def _experiments(run: Run) -> Iterator[tuple[str, str, dict[Any, list[str]]]]:
    def some(*values: Any) -> tuple[Any, ...]:
        return values[:1] if run.quick else values

    seeds = some(0, 1)
    by_gates = {gates: [circuits.random(10, gates, s) for s in seeds] for gates in some(50, 100, 200, 400, 700, 1000)}
    yield "CNOT+H+T on 10 qubits", "gates", by_gates
    by_qubits = {n: [circuits.random(n, 3 * n * n, s) for s in seeds] for n in some(3, 6, 9, 12, 15)}
    yield "CNOT+H+T with 3 n^2 gates", "qubits", by_qubits
    files = {case.name[5:]: [case.qasm] for case in run.cases() if case.name.startswith("tpar_")}
    generated = some("adder_3", "adder_10", "multiplier_4", "multiplier_6", "multiplier_8")
    yield "Structured circuits", "", files or {name: [circuits.named(name)] for name in generated}
    yield "Multi-qubit Toffolis", "controls", {n: [circuits.toffoli(n)] for n in some(3, 6, 10, 15, 20, 30, 40)}
    yield "G(30, p)", "p", {p / 100: [circuits.gnp(30, p)] for p in some(5, 15, 30, 50, 70, 85, 95)}


def benchmark(run: Run) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 7.5), layout="constrained")
    *panels, corner = figure.subplots(2, 3).ravel()
    with run.isolated(simulators.warm_up_quimb) as quimb:
        for axes, (title, across, points) in zip(panels, _experiments(run), strict=True):
            rows = run.table(f"{title}: log2 flops", (_counts(run, quimb, *point) for point in points.items()))
            for method, marker in zip(_METHODS, "xs^v<.o", strict=True):
                values = [math.nan if row[method] is None else row[method] for row in rows]
                style = {"auto": {"color": "grey"}, _AS_PRODUCTS: {"color": "black"}}.get(method, {})
                axes.plot(list(points), values, marker + "-" * bool(across), markersize=4, label=method, **style)
            ours = max(row[method] or 0 for row in rows for method in _METHODS[1:])
            axes.set(title=title, xlabel=across, ylabel="log2 flops", ylim=(-1, min(axes.get_ylim()[1], ours + 12)))
            axes.tick_params(axis="x", rotation=0 if across else 90)
            axes.grid(alpha=0.3)
    corner.axis("off")
    corner.legend(*panels[0].get_legend_handles_labels(), loc="center", title=f"gpurw {gpurw.__version__}")
    figure.savefig(run.output / "paper.png", dpi=90)
