"""What each command does."""

import argparse
import itertools
import sys
from collections import Counter
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np

from gpurw.cli import decode, noisy
from gpurw.cli.doctor import doctor
from gpurw.cli.output import AMPLITUDE_COLUMNS, Rows, amplitude_rows, to_json, write_gradients
from gpurw.cli.run import Run
from gpurw.diagram.circuit import Parity
from gpurw.errors import InputError
from gpurw.inputs.arguments.bit_files import read_bits_file
from gpurw.inputs.arguments.bitstrings import OPEN, bit_array, to_strings, with_stars_filled
from gpurw.inputs.arguments.observables import read_observable
from gpurw.inputs.arguments.parameters import bound, parameter_array
from gpurw.inputs.load import load_circuit
from gpurw.planning.options import require_count
from gpurw.queries.cross_entropy import cross_entropy
from gpurw.queries.expectation import expectation, plan_expectation
from gpurw.queries.marginals import marginals
from gpurw.queries.plan import EXPECTED_EVALUATIONS, Plan, plan_source, restored
from gpurw.queries.records import probability
from gpurw.queries.sampling import draw, generator


def run(arguments: argparse.Namespace) -> int:
    if arguments.command == "doctor":
        return doctor(arguments)
    if arguments.command == "decode":
        decode.settle_files(arguments)
    with ExitStack() as stack:
        getattr(_Commands(arguments, stack), arguments.command.replace("-", "_"))()
    return 0


class _Commands(Run):
    def _plan(self, bits: np.ndarray) -> Plan:
        """A plan for these bitstrings, after which `parameters` holds what it still needs."""
        if self.saved is not None:
            self.connect()
            return restored(self.saved, self.options)
        source, self.parameters = bound(self.source, self.parameters), {}
        self.connect()
        return plan_source(
            source, self.options, len(bits), bits[0] if len(bits) == 1 else None, self.arguments.bit_order
        )

    def amplitude(self) -> None:
        arguments, order = self.arguments, self.arguments.bit_order
        bits = bit_array(arguments.bits or ([] if arguments.bits_file else ["0" * self.qubits]), self.qubits, order)
        if arguments.bits_file:
            bits = np.concatenate([bits, read_bits_file(arguments.bits_file, self.qubits, order)[0]])
        if arguments.gradient:
            self._amplitude_gradients(bits)
            return
        changes = np.flatnonzero(np.diff(bits == OPEN, axis=0).any(axis=1)) + 1
        if len(changes) and arguments.checkpoint:
            raise InputError("with --checkpoint, all bitstrings must have their * in the same places")
        made, output = self._plan(bits), Rows(arguments, AMPLITUDE_COLUMNS)
        groups = [
            (group, made._stream(group, self.parameters, order, self.options)) for group in np.split(bits, changes)
        ]
        report = made._as_run(bits[:1], order, self.options)
        self.lap("plan")
        for group, stream in groups:
            patterns = iter(to_strings(group, order))
            for scaled in stream:
                for rows in amplitude_rows(list(itertools.islice(patterns, len(scaled.values))), scaled):
                    output.write(rows)
        self.lap("contract")
        figures = report.to_dict() if output.style == "json" else None
        output.close(plan=figures, seconds={**self.seconds, "total": sum(self.seconds.values())})
        if output.style == "table":
            self.summarise(report)

    def _amplitude_gradients(self, bits: np.ndarray) -> None:
        arguments, order = self.arguments, self.arguments.bit_order
        names = (self.saved or self.source).parameters
        if not names:
            raise InputError("--gradient needs a circuit with free angles, and this one has none")
        if (bits == OPEN).any():
            bits = np.concatenate([with_stars_filled(row, order) for row in bits])
        values = parameter_array(np, names, self.parameters)
        self.connect()
        made = (
            restored(self.saved, self.options) if self.saved else plan_source(self.source, self.options, 3 * len(bits))
        )
        self.lap("plan")
        scaled = made._network.derivatives(bits, values, np.ones(1), self.options)
        self.lap("contract")
        output = write_gradients(arguments, to_strings(bits, order), names, scaled)
        output.close(plan=made.to_dict(), seconds={**self.seconds, "total": sum(self.seconds.values())})

    def plan(self) -> None:
        arguments, saved = self.arguments, self.saved
        self.require_writable(arguments.output, arguments.plot)
        if saved and self.parameters:
            raise InputError("a saved plan keeps its parameters free; give --param to 'gpurw amplitude'")
        made: Any
        has_detectors = not saved and any(getattr(self.source, name, None) for name in ("detectors", "observables"))
        if has_detectors or (saved and saved.most_noise_scale is not None):
            made = noisy.planned(self, None, self._evaluations(noisy.SAVED_EVALUATIONS))
        elif arguments.postselect is not None:
            raise InputError("--postselect needs a circuit with detectors")
        else:
            self.connect()
            source = None if saved else bound(self.source, self.parameters) if self.parameters else self.source
            evaluations = self._evaluations(EXPECTED_EVALUATIONS)
            made = restored(saved, self.options) if saved else plan_source(source, self.options, evaluations)
        fits = made._network.fit(self.options)
        if arguments.output:
            made.save(arguments.output)
        if arguments.plot:
            made.plot(arguments.plot)
        print(to_json(made.to_dict()) if arguments.json else made)
        if not fits and not arguments.json:
            print("gpurw: this plan is too large to run on this machine", file=sys.stderr)

    def _evaluations(self, if_saved: int) -> int:
        given = self.arguments.evaluations
        return (if_saved if self.arguments.output else 1) if given is None else require_count("evaluations", given, 1)

    def expect(self) -> None:
        circuit, observable = load_circuit(self.source), self.arguments.observable
        if any(complex(coefficient).imag for coefficient in read_observable(observable, circuit.qubits).values()):
            raise InputError("the observable is not Hermitian: a term multiplies different Paulis on one qubit")
        self.connect()
        if self.arguments.gradient:
            self._expectation_gradient(circuit, observable)
            return
        value = float(expectation(circuit, observable, parameters=self.parameters, **self.given)) + 0.0
        print(to_json({"expectation": value}) if self.arguments.json else f"{value:.15g}")

    def _expectation_gradient(self, circuit: Any, observable: str) -> None:
        if not circuit.parameters:
            raise InputError("--gradient needs a circuit with free angles, and this one has none")
        parameter_array(np, circuit.parameters, self.parameters)  # A missing value is reported before the planning.
        made = plan_expectation(circuit, observable, evaluations=3, **self.given)
        value, slopes = made.value_and_gradient(self.parameters)
        gradient = dict(zip(circuit.parameters, (slopes + 0.0).tolist(), strict=True))
        if self.arguments.json:
            print(to_json({"expectation": float(value) + 0.0, "gradient": gradient}))
        else:
            print(f"{value + 0.0:.15g}", *(f"d/d{name} {slope:.15g}" for name, slope in gradient.items()), sep="\n")

    def logical_error(self) -> None:
        noisy.logical_error(self)

    def decode(self) -> None:
        decode.decode(self)

    def probability(self) -> None:
        arguments, circuit = self.arguments, load_circuit(self.source)
        values = {name: getattr(arguments, name) for name in ("record", "detectors", "observables", "noise_scale")}
        self.connect()
        value = float(probability(circuit, parameters=self.parameters, **values, **self.given))
        print(to_json({"probability": value}) if arguments.json else f"{value:.12g}")

    def marginals(self) -> None:
        words = " ".join(self.arguments.qubits).replace(",", " ").split()
        if not words or not all(word.isdecimal() and len(word) < 20 for word in words):
            raise InputError(f"qubits must be numbers; got '{' '.join(self.arguments.qubits)}'")
        qubits = [int(word) for word in words][:: -1 if self.arguments.bit_order == "qiskit" else 1]
        self.connect()
        values = np.asarray(marginals(load_circuit(self.source), qubits, parameters=self.parameters, **self.given))
        output = Rows(self.arguments, ("bits", "probability"))
        output.write((format(i, f"0{len(qubits)}b"), value) for i, value in enumerate(values.tolist()))
        output.close(qubits=qubits)

    def sample(self) -> None:
        arguments, circuit = self.arguments, bound(load_circuit(self.source), self.parameters)
        outputs = (
            circuit.record() if circuit.measured or circuit.inverted else [Parity((q,)) for q in range(circuit.qubits)]
        )
        self.connect()
        bits, probabilities = draw(
            circuit, outputs, arguments.shots, generator(arguments.seed), replace(self.options, seed=0),
            with_probabilities=arguments.probabilities,
        )  # fmt: skip
        strings = to_strings(bits, arguments.bit_order)
        columns: dict[str, list[Any]] = {"bits": strings, "probability": strings}
        if arguments.probabilities:
            columns["probability"] = probabilities.tolist()
        if arguments.counts:
            counts, probability = dict(sorted(Counter(strings).items())), dict(zip(*columns.values(), strict=True))
            columns = {
                "bits": list(counts),
                "count": list(counts.values()),
                "probability": [probability[s] for s in counts],
            }
        if not arguments.probabilities:
            del columns["probability"]
        output = Rows(arguments, tuple(columns), table_header=len(columns) > 1)
        output.write(zip(*columns.values(), strict=True))
        output.close(shots=arguments.shots)

    def xeb(self) -> None:
        bits, counts = read_bits_file(self.arguments.bits_file, self.qubits, self.arguments.bit_order)
        made = self._plan(bits)
        result = cross_entropy(made, bits, counts, self.parameters, self.options)
        if self.arguments.json:
            print(to_json(result._asdict()))
        else:
            print(f"linear XEB {result.fidelity:.6g} +- {result.standard_error:.2g} from {result.shots:,} shots")
