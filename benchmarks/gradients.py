"""Gradients over every angle: against the value alone, and beside Lightning and quimb."""

import functools
import tracemalloc
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import gpurw
from benchmarks import circuits
from benchmarks.run import Case, Run, timed
from tests.support import engine_of


def _jitted(function: Callable[..., Any], argument: Any) -> dict[str, Any]:
    import jax

    compiled = jax.jit(function)
    first = timed(lambda: jax.block_until_ready(compiled(argument)))[1]
    result, seconds = timed(lambda: jax.block_until_ready(compiled(argument)), 5 if first < 30 else 2)
    return {
        "result": np.concatenate([np.ravel(part) for part in jax.tree.leaves(result)]),
        "first": first,
        "s": seconds,
    }


def _energies(quick: bool) -> Iterator[tuple[str, Any, str]]:
    from qiskit.circuit.library import efficient_su2

    chain, graph = (4, 4) if quick else (50, 100)
    couplings = " + ".join(f"Z{q}*Z{q + 1}" for q in range(chain - 1))
    yield f"efficient_su2({chain}, reps=3), ZZ chain", efficient_su2(chain, reps=1 if quick else 3), couplings
    if not quick:
        edges = " + ".join(f"Z{a}*Z{b}" for a, b in circuits.cubic_graph(graph))
        yield f"depth-2 QAOA on {graph} qubits", circuits.with_free_angles(circuits.qaoa(graph, 2))[0], edges


def _energy_row(run: Run, name: str, circuit: Any, observable: str) -> dict[str, Any]:
    import jax

    angles = np.random.default_rng(0).uniform(-3, 3, circuit.num_parameters)
    energy, planning = timed(lambda: gpurw.plan_expectation(circuit, observable))
    step, value = _jitted(jax.value_and_grad(energy), angles), timed(lambda: energy(angles), 5)[1]
    pure = _jitted(jax.value_and_grad(gpurw.plan_expectation(circuit, observable, backend="jax")), angles)
    run.agrees(f"the two gradients of {name}", 2 + pure["result"], 2 + step["result"], 1e-9)
    return {
        "energy": name, "planning s": planning, "value s": value, "first step s": step["first"], "step s": step["s"],
        "over the value": step["s"] / value, "backend jax: first step s": pure["first"], "its step s": pure["s"],
    }  # fmt: skip


def _probability_row(case: Case) -> dict[str, Any]:
    circuit, angles = circuits.with_free_angles(case.qasm)
    plan = gpurw.plan(circuit, backend="numpy")
    gradient = functools.partial(plan.value_and_gradient, case.bits, parameters=angles, of="probabilities")
    value, free = timed(lambda: plan.probabilities(case.bits, parameters=angles), 5)[1], timed(gradient, 5)[1]
    cap = max(2 * plan.peak_bytes, 1 << 20)
    capped = timed(functools.partial(gradient, memory=cap), 5)[1]
    engine_of(plan, is_reverse=True, memory=cap).work.programs.idle.clear()  # The next call then has to allocate.
    tracemalloc.start()
    gradient(memory=cap)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return {
        "circuit": case.name, "width": plan.width, "value s": value, "gradient over value": free / value,
        "under twice the value's peak": capped / value, "memory used over that cap": peak / cap,
    }  # fmt: skip


def quimb(qasm: str, bits: str) -> dict[str, Any]:
    """The path is found first, as our plan is, and that time is not counted as compiling."""
    import jax
    import quimb.tensor

    gates, (_, angles) = circuits.gate_list(qasm), circuits.with_free_angles(qasm)
    circuit = quimb.tensor.Circuit(len(bits))
    for name, own, qubits in gates:
        circuit.apply_gate(name.upper(), *own, *qubits, **({"parametrize": True} if name in circuits.ROTATIONS else {}))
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


def _quimb_row(run: Run, case: Case) -> dict[str, Any]:
    import jax

    circuit, angles = circuits.with_free_angles(case.qasm)
    plan = gpurw.plan(circuit)
    own = _jitted(jax.value_and_grad(lambda values: plan.probabilities(case.bits, parameters=values)), angles)
    with run.isolated(times=10) as process:
        outcome = process(quimb, case.qasm, case.bits)
    row = {
        "circuit": case.name,
        "first step s": own["first"],
        "step s": own["s"],
        "quimb: first step s": outcome.failure,
    }
    if not outcome.failure:
        theirs, scale = outcome.value["gradient"], abs(own["result"]).max()
        run.agrees(f"quimb's gradient on {case.name}", 2 + theirs["result"] / scale, 2 + own["result"] / scale, 1e-8)
        row |= {"quimb: first step s": theirs["first"], "its step s": theirs["s"], "ratio": theirs["s"] / own["s"]}
    return row


def benchmark(run: Run) -> None:
    gpurw.plan(circuits.with_free_angles(circuits.qaoa(12, 2))[0]).value_and_gradient("0" * 12, parameters=np.ones(60))
    cases = [run.case("qaoa_n40_p2", "qaoa_40_2", "qaoa_4_1")]
    cases += [] if run.quick else [run.case("qaoa_n60_p2", "qaoa_60_2")]
    run.table("One probability, every angle free", map(_probability_row, cases))
    run.table("Energies under jit(value_and_grad)", (_energy_row(run, *each) for each in _energies(run.quick)))
    run.table("Beside quimb with JAX", [_quimb_row(run, cases[0])])
