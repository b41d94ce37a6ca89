"""The probability of one bitstring, and its gradient over every angle of the circuit, under `jax.jit`."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from benchmarks import circuits
from benchmarks.run import Case, Run, timed

_ROTATIONS = ("rx", "ry", "rz")


def _with_free_angles(qasm: str) -> tuple[Any, np.ndarray]:
    from qiskit import QuantumCircuit
    from qiskit.circuit import ParameterVector

    gates = circuits.gate_list(qasm)
    values = np.array([angles[0] for name, angles, _ in gates if name in _ROTATIONS])
    free, circuit = iter(ParameterVector("angle", len(values))), QuantumCircuit(circuits.parsed(qasm).num_qubits)
    for name, angles, qubits in gates:
        getattr(circuit, name)(*([next(free)] if name in _ROTATIONS else angles), *qubits)
    return circuit, values


def _jitted(function: Callable[..., Any], argument: Any) -> dict[str, Any]:
    import jax

    compiled, compiling = timed(lambda: jax.jit(function).lower(argument).compile())
    result, seconds = timed(lambda: jax.block_until_ready(compiled(argument)), 5)
    result = np.concatenate([np.ravel(part) for part in jax.tree.leaves(result)])
    return {
        "result": result,
        "compile": compiling,
        "s": seconds,
        "bytes": compiled.memory_analysis().temp_size_in_bytes,
    }


def ours(qasm: str, bits: str) -> dict[str, Any]:
    import jax

    import gpurw

    circuit, angles = _with_free_angles(qasm)
    plan, planning = timed(lambda: gpurw.plan(circuit, backend="jax"))
    host = gpurw.plan(circuit, backend="numpy")

    def probability(values: Any) -> Any:
        return plan.probabilities(bits, parameters=values)

    return {
        "vertices": plan.vertices, "width": plan.width, "planning": planning,
        "gradient": _jitted(jax.value_and_grad(probability), angles), "value": _jitted(probability, angles),
        "numpy": timed(lambda: host.probabilities(bits, parameters=angles), 5)[1],
    }  # fmt: skip


def quimb(qasm: str, bits: str) -> dict[str, Any]:
    """The path is found first, as our plan is, and that time is not counted as compiling."""
    import jax
    import quimb.tensor

    gates, (_, angles) = circuits.gate_list(qasm), _with_free_angles(qasm)
    circuit = quimb.tensor.Circuit(len(bits))
    for name, own, qubits in gates:
        circuit.apply_gate(name.upper(), *own, *qubits, **({"parametrize": True} if name in _ROTATIONS else {}))
    keys = sorted(circuit.get_params())

    def network(values: Any) -> Any:
        bound = circuit.copy()
        bound.set_params({key: values[i : i + 1] for i, key in enumerate(keys)})
        return bound.amplitude_tn(bits, simplify_sequence="R", simplify_equalize_norms=False)

    tree, planning = timed(lambda: network(angles).contraction_tree(optimize="auto-hq", output_inds=()))

    def probability(values: Any) -> Any:
        value = network(values).contract(all, optimize=tree, output_inds=(), backend="jax")
        return value.real**2 + value.imag**2

    return {"planning": planning, "gradient": _jitted(jax.value_and_grad(probability), angles)}


def _warm_up() -> None:
    import gpurw

    gpurw.amplitude(circuits.named("gnp_36_50"))


def _own_row(case: Case, figures: dict[str, Any]) -> dict[str, Any]:
    value, gradient = figures["value"], figures["gradient"]
    return {
        "circuit": case.name, "vertices": figures["vertices"], "width": figures["width"],
        "planning s": figures["planning"], "compile s": gradient["compile"], "value s": value["s"],
        "step s": gradient["s"], "step over value, time": gradient["s"] / value["s"],
        "memory": gradient["bytes"] / max(1, value["bytes"]), "value over NumPy's": value["s"] / figures["numpy"],
    }  # fmt: skip


def _quimb_rows(run: Run, measured: list[tuple[Case, Any]]) -> Iterator[dict[str, Any]]:
    for case, figures in measured:
        with run.isolated(times=3) as process:
            outcome = process(quimb, case.qasm, case.bits)
        row: dict[str, Any] = {"circuit": case.name, "planning s": outcome.failure}
        if not outcome.failure:
            own, theirs = figures["gradient"], outcome.value["gradient"]
            scale = abs(own["result"]).max()
            run.agrees(
                f"quimb's gradient on {case.name}", 2 + theirs["result"] / scale, 2 + own["result"] / scale, 1e-8
            )
            row |= {
                "planning s": outcome.value["planning"], "compile s": theirs["compile"], "step s": theirs["s"],
                "compile over ours": theirs["compile"] / own["compile"], "step over ours": theirs["s"] / own["s"],
            }  # fmt: skip
        yield row


def _chain(qubits: int) -> Case:
    qasm = circuits.brickwork(qubits, 8)
    for gate in ("tdg", "t", "s"):
        qasm = qasm.replace(f"\n{gate} q", "\nrz(0.7) q")
    return Case(f"chain of {qubits}", qasm, "0" * qubits)


def benchmark(run: Run) -> None:
    cases = [run.case("qaoa_n40_p2", "qaoa_40_2", "qaoa_4_1")]
    cases += [] if run.quick else [run.case("qaoa_n60_p2", "qaoa_60_2")]
    chains = [] if run.quick else [_chain(qubits) for qubits in (40, 80, 170, 340)]
    with run.isolated(_warm_up, times=math.inf) as process:
        measured = [(case, process(ours, case.qasm, case.bits).value) for case in cases + chains]
    run.table("gpurw: a step is jit(value_and_grad)", (_own_row(*pair) for pair in measured))
    run.table("quimb with JAX", _quimb_rows(run, measured[: len(cases)]))
