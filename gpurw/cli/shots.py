"""`gpurw detect` and `gpurw sample`. Both write their shots as they come."""

import argparse
import os
import sys
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import Any

import numpy as np

import gpurw
from gpurw.cli.noisy import detector_list
from gpurw.cli.output import Rows
from gpurw.cli.run import Run
from gpurw.errors import InputError
from gpurw.inputs.arguments.bitstrings import step_for, to_strings
from gpurw.inputs.arguments.checks import MOST_SHOTS, require_count
from gpurw.inputs.arguments.parameters import bound
from gpurw.inputs.load import load_circuit
from gpurw.inputs.stim.shot_writer import ShotWriter, names, require_whole_groups
from gpurw.inputs.stim.shots import unpack

_BITS_AT_ONCE, _STRINGS_AT_ONCE, _WIDEST_STATE = 1 << 26, 1 << 14, 30


def settle_files(arguments: argparse.Namespace) -> None:
    """Before anything is read."""
    if arguments.file and arguments.circuit:
        raise InputError("give the circuit once: as FILE, or with --in")
    arguments.file = arguments.file or arguments.circuit or "-"
    if arguments.out and arguments.obs_out and os.path.realpath(arguments.out) == os.path.realpath(arguments.obs_out):
        raise InputError("--out and --obs_out name the same file")
    if arguments.obs_out and (arguments.append_observables or arguments.out_format == "dets"):
        raise InputError("--obs_out goes with neither --append_observables nor format dets, which hold the observables")


def _batches(run: Run, of: Any, forms: list[str], paths: list[str | None], **asked: Any) -> tuple[Any, Any]:
    """The plan, and its shots. All that can be refused is, before any file is opened."""
    shots = require_count("shots", run.arguments.shots, 0)
    run.require_writable(*paths)
    for form in forms:
        require_whole_groups(form, None if asked.get("postselect") else shots)
    circuit = None if run.saved else load_circuit(run.source)
    run.connect()
    options: Any = {**run.given, "seed": None}
    plan = gpurw.plan_samples(circuit, evaluations=max(1, shots), **options) if circuit else run.saved
    asked |= {"seed": run.arguments.seed, "parameters": run.parameters, "client": run.given["client"]}
    return plan, plan.stream(shots, of=of, **asked)


def _output(stack: ExitStack, path: str | None, form: str, columns: list[str]) -> Callable[[Any], Any]:
    file, writer = stack.enter_context(open(path, "wb")) if path else sys.stdout.buffer, ShotWriter(form, columns)  # noqa: SIM115
    return lambda bits: file.write(writer(bits))


def detect(run: Run) -> None:
    arguments = run.arguments
    count = run.saved.detectors if run.saved else len(load_circuit(run.source).detectors)
    quiet = None if arguments.postselect is None else detector_list(arguments.postselect, count)
    plan, batches = _batches(
        run, "detectors", [arguments.out_format, arguments.obs_out_format], [arguments.out, arguments.obs_out],
        postselect=arguments.postselect if arguments.postselect == "all" else quiet, noise_scale=arguments.noise_scale,
    )  # fmt: skip
    columns = [names("D", plan.detectors), names("L", plan.observables)]
    # As in Stim, format dets always has the observables, and has them first unless they are appended.
    parts = (0, 1) if arguments.append_observables else (1, 0) if arguments.out_format == "dets" else (0,)
    with ExitStack() as stack:
        write = _output(stack, arguments.out, arguments.out_format, [name for part in parts for name in columns[part]])
        write_flips = arguments.obs_out and _output(stack, arguments.obs_out, arguments.obs_out_format, columns[1])
        for batch in batches:
            bits = [unpack(packed, len(own)) for packed, own in zip(batch, columns, strict=True)]
            write(np.concatenate([bits[part] for part in parts], axis=1))
            if write_flips:
                write_flips(bits[1])


def sample(run: Run) -> None:
    arguments, form = run.arguments, run.arguments.out_format or "01"
    if arguments.json or arguments.csv or arguments.counts or arguments.probabilities:
        raise InputError("--out and --out_format write shots alone, with no --json, --csv, --counts or --probabilities")
    plan, batches = _batches(run, "record", [form], [arguments.out])
    with ExitStack() as stack:
        write = _output(stack, arguments.out, form, names("M", plan.record_bits))
        for records, _ in batches:
            write(unpack(records, plan.record_bits)[:, :: step_for(arguments.bit_order)])


def _strings(run: Run) -> Iterator[tuple[list[str], list[float]]]:
    """Batches of shots, with their probabilities if those are asked for."""
    arguments, circuit = run.arguments, bound(load_circuit(run.source), run.parameters)
    shots = require_count("shots", arguments.shots, 0, MOST_SHOTS)
    seed = None if arguments.seed is None else require_count("seed", arguments.seed, 0)
    run.connect()
    options: Any = {**run.given, "seed": np.random.default_rng(seed)}
    # Each batch may make the state vector anew, which then takes no longer than printing the batch.
    has_a_state = circuit.qubits <= _WIDEST_STATE and not circuit.not_unitary
    size = max(_BITS_AT_ONCE // (circuit.wires + 64), 1 << circuit.qubits >> 3 if has_a_state else 1)
    for first in range(0, max(1, shots), size):
        drawn = gpurw.sample(
            circuit, min(size, shots - first), of="record" if circuit.measured or circuit.inverted else "qubits",
            return_probabilities=arguments.probabilities, **options,
        )  # fmt: skip
        bits, probabilities = drawn if arguments.probabilities else (drawn, np.zeros(0))
        for own in (slice(start, start + _STRINGS_AT_ONCE) for start in range(0, len(bits), _STRINGS_AT_ONCE)):
            yield to_strings(bits[own], arguments.bit_order), probabilities[own].tolist()


def sample_as_rows(run: Run) -> None:
    arguments, counts, probability = run.arguments, Counter[str](), dict[str, float]()
    columns = ("bits", *["count"] * arguments.counts, *["probability"] * arguments.probabilities)
    output = Rows(arguments, columns, table_header=len(columns) > 1)
    for strings, probabilities in _strings(run):
        if arguments.counts:
            counts.update(strings)
            probability.update(zip(strings, probabilities, strict=False))
        else:
            output.write(zip(strings, *[probabilities] * arguments.probabilities, strict=True))
    output.write((bits, count, probability.get(bits))[: len(columns)] for bits, count in sorted(counts.items()))
    output.close(shots=arguments.shots)
