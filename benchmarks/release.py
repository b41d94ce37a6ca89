"""Every kind of query beside a release: the two take turns in processes of their own, and each gives its best round."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from benchmarks import circuits
from benchmarks.circuits import with_free_angles
from benchmarks.run import Run, geometric_mean, random_bits, timed

_ROUNDS, _LEAST_SECONDS = 5, 0.25
"""Within a round, a short call is repeated for so long."""
_SLOWER = 1.05

Work = Callable[[], Any]


def _amplitude(gpurw: Any, qasm: str, bits: str, memory: str | None = None) -> Work:
    return lambda: gpurw.amplitude(qasm, bits, memory=memory)


def _batch(gpurw: Any, qasm: str, count: int) -> Work:
    plan = gpurw.plan(qasm, evaluations=count)
    return functools.partial(plan.amplitudes, random_bits(count, plan.qubits))


def _open_outputs(gpurw: Any, qasm: str, stars: int) -> Work:
    return lambda: (plan := gpurw.plan(qasm)).amplitudes(("*" * stars).ljust(plan.qubits, "0"))


def _gradient(gpurw: Any, qasm: str) -> Work:
    circuit, angles = with_free_angles(qasm)
    plan = gpurw.plan(circuit)
    return lambda: plan.value_and_gradient("0" * plan.qubits, parameters=angles, of="log_probabilities")[1]


def _energy(qubits: int) -> str:
    return " + ".join(f"Z{a}*Z{b}" for a, b in circuits.cubic_graph(qubits))


def _expectation(gpurw: Any, qubits: int) -> Work:
    return functools.partial(gpurw.expectation, circuits.qaoa(qubits, 2), _energy(qubits))


def _training_step(gpurw: Any, qubits: int) -> Work:
    circuit, angles = with_free_angles(circuits.qaoa(qubits, 2))
    plan = gpurw.plan_expectation(circuit, _energy(qubits))
    return lambda: plan.value_and_gradient(angles)[1]


def _marginals(gpurw: Any, qasm: str) -> Work:
    return functools.partial(gpurw.marginals, qasm, [0, 1, 2])


def _shots(gpurw: Any, qasm: str, count: int) -> Work:
    return lambda: gpurw.sample(qasm, count, seed=0).shape


def _surface_code(rounds: int) -> Any:
    import stim

    noise = {"after_clifford_depolarization": 1e-3, "before_measure_flip_probability": 1e-3}
    return stim.Circuit.generated("surface_code:rotated_memory_x", distance=3, rounds=rounds, **noise)


def _logical_error(gpurw: Any, circuit: Any) -> Work:
    source = _surface_code(circuit) if isinstance(circuit, int) else circuit
    return lambda: gpurw.logical_error(source).acceptance


def _decoding(gpurw: Any, rounds: int, count: int) -> Work:
    circuit = _surface_code(rounds)
    plan, events = gpurw.plan_detectors(circuit), circuit.compile_detector_sampler(seed=0).sample(count)
    return lambda: np.exp(plan.log_probabilities(events)).sum(axis=1)


def _planning_a_decoder(gpurw: Any, rounds: int, count: int) -> Work:
    model = _surface_code(rounds).detector_error_model()
    return lambda: gpurw.plan_detectors(model, evaluations=count).detectors


_prepared: dict[Any, Work] = {}


def best_time(prepare: Callable[..., Work], *arguments: Any) -> tuple[Any, float]:
    import gpurw

    if (key := (prepare, arguments)) not in _prepared:
        _prepared.clear()
        _prepared[key] = prepare(gpurw, *arguments)
    value, first = timed(_prepared[key])
    return value, min(first, timed(_prepared[key], int(_LEAST_SECONDS / first))[1]) if first < _LEAST_SECONDS else first


def default_cost(qasm: str) -> tuple[int, float]:
    import gpurw

    plan = gpurw.plan(qasm, evaluations=1, backend="numpy")
    return plan.width, plan.log2_multiplications


def _works(run: Run) -> Iterator[tuple[Any, ...]]:
    """Each is a name, what prepares the work, and its arguments."""
    if run.quick:
        yield "a gradient", _gradient, circuits.qaoa(8, 1)
        yield "decoding", _decoding, 2, 100
        return
    for names in (("tpar_adder_8", "adder_10"), ("qaoa_n40_p2", "qaoa_40_2"), ("grcs_6x6_d25", "grid_6_25")):
        yield f"an amplitude of {(case := run.case(*names)).name}", _amplitude, case.qasm, case.bits
    small, grid, dense = circuits.qaoa(12, 1), circuits.grid(5, 25), run.case("gnp_n44_p50", "gnp_44_50")
    yield f"an amplitude of {dense.name} in 1 MB", _amplitude, dense.qasm, dense.bits, "1MB"
    yield "one amplitude of a small plan", _batch, small, 1
    yield "10,000 bitstrings of a grid", _batch, grid, 10_000
    yield "10 open outputs of a grid", _open_outputs, grid, 10
    yield "the gradient of a probability", _gradient, circuits.qaoa(40, 2)
    yield "an energy on 60 qubits", _expectation, 60
    yield "a training step on 30 qubits", _training_step, 30
    yield "marginals", _marginals, circuits.qaoa(40, 2)
    yield "1,000 shots of a grid", _shots, circuits.grid(6, 12), 1000
    yield "100 shots of a Clifford+T circuit", _shots, circuits.pauli(50, 40), 100
    for name, count in (("chain_1000_1", 100), ("adder_10", 100), ("qaoa_12_1", 1000), ("qaoa_24_2", 100_000)):
        yield f"{count:,} shots of {name}", _shots, circuits.named(name), count
    for path in filter(None, map(run.file, ("tpar_gf2_6_mult.qasm", "tpar_ham15_low.qasm", "toffoli_c60.qasm"))):
        yield f"100 shots of {path.stem}", _shots, path, 100
    yield "the logical error of 20 rounds", _logical_error, 20
    for path in filter(None, map(run.file, ("cultivation_d3.stim", "coherent_d3_r3.stim"))):
        yield f"the logical error of {path.stem}", _logical_error, path
    yield "likelihoods of 10,000 shots", _decoding, 5, 10_000
    yield "planning for a million such shots", _planning_a_decoder, 5, 1_000_000


def _time_rows(run: Run, ours: Any, theirs: Any) -> Iterator[dict[str, Any]]:
    for name, *work in _works(run):
        rounds = [[each(best_time, *work) for each in (ours, theirs)] for _ in range(1 if run.quick else _ROUNDS)]
        if failed := next((outcome for pair in rounds for outcome in pair if outcome.failure), None):
            raise RuntimeError(f"{name}: {failed}")
        own, other = (np.asarray(outcome.value[0]) for outcome in rounds[0])
        run.agrees(name, abs(own - other).max() <= 1e-9 * abs(other).max(), True, 0)
        now, then = (min(outcome.value[1] for outcome in side) for side in zip(*rounds, strict=True))
        yield {"work": name, "ms": 1e3 * now, f"{run.release}'s ms": 1e3 * then, "time over the release's": now / then}


def capped_seconds(source: Any, memory: str) -> tuple[float, float, int, float]:
    """The seconds of planning and of contracting, the slices, and the magnitude of the result."""
    import gpurw

    if str(source).endswith(".stim"):
        plan, planning = timed(
            lambda: gpurw.plan_logical_error(source, most_noise_scale=1, evaluations=1, memory=memory)
        )
        value, seconds = timed(lambda: plan(1.0).acceptance)
    else:
        plan, planning = timed(lambda: gpurw.plan(source, evaluations=1, memory=memory))
        value, seconds = timed(lambda: plan.amplitudes(random_bits(1, plan.qubits))[0], 2)
    return planning, seconds, plan.slices, float(abs(value))


def _capped_rows(run: Run, ours: Any, theirs: Any) -> Iterator[dict[str, Any]]:
    files = [("cultivation_d5.stim", "1GB"), ("ibm_nq70_fstate.qasm", "64MB")]
    cases = [] if run.quick else [(path.stem, path, memory) for name, memory in files if (path := run.file(name))]
    blocks = ("blocks_26_2", "60kB") if run.quick else ("blocks_56_3", "6MB")
    for name, source, memory in [(blocks[0], circuits.named(blocks[0]), blocks[1]), *cases]:
        now, then = (each(capped_seconds, source, memory).value for each in (ours, theirs))
        run.agrees(f"{name} under {memory}", now[3], then[3], 1e-9)
        yield {
            "circuit": name, "cap": memory, "slices": now[2], "the release's": then[2], "planning s": now[0],
            "the release's planning s": then[0], "contraction s": now[1], "over the release's": now[1] / then[1],
        }  # fmt: skip


def _cost_rows(run: Run, ours: Any, theirs: Any) -> Iterator[dict[str, Any]]:
    for case in run.cases()[: 1 if run.quick else None]:
        (width, now), (old_width, then) = (each(default_cost, case.qasm).value for each in (ours, theirs))
        yield {
            "circuit": case.name, "width": width, "the release's": old_width, "log2 multiplications": now,
            "above the release's": now - then,
        }  # fmt: skip


def benchmark(run: Run) -> None:
    """A quick run has no release at hand, and compares the checkout with itself."""
    with run.isolated(times=10) as ours, run.released() as released:
        ratios = [row["time over the release's"] for row in run.table("Times", _time_rows(run, ours, released or ours))]
        print(f"\nGeometric mean: {geometric_mean(ratios):.3g}. Over {_SLOWER}: {sum(r > _SLOWER for r in ratios)}.")
        run.table("Under a memory cap", _capped_rows(run, ours, released or ours))
        run.table("Default plans", _cost_rows(run, ours, released or ours))
