"""What each command does."""

import argparse
import itertools
import sys
from contextlib import ExitStack
from typing import Any

import numpy as np

import gpurw
from gpurw.cli import decode, noisy, shots
from gpurw.cli.compile import compile_everything
from gpurw.cli.doctor import doctor
from gpurw.cli.output import AMPLITUDE_COLUMNS, Rows, amplitude_rows, to_json, write_gradients
from gpurw.cli.run import Run
from gpurw.errors import InputError, MemoryLimitError
from gpurw.inputs.arguments.bit_files import read_bits_file
from gpurw.inputs.arguments.bitstrings import OPEN, bit_array, step_for, to_strings, with_stars_filled
from gpurw.inputs.arguments.checks import require_count
from gpurw.inputs.arguments.observables import read_observable
from gpurw.inputs.arguments.parameters import bound, parameter_array
from gpurw.inputs.load import load_circuit

_SAVED_EVALUATIONS = 64


def _require_hermitian(name: str, text: str, qubits: int) -> None:
    if any(complex(coefficient).imag for coefficient in read_observable(text, qubits, name).values()):
        raise InputError(f"the {name} is not Hermitian: a term multiplies different Paulis on one qubit")


def run(arguments: argparse.Namespace) -> int:
    if arguments.command == "doctor":
        return doctor(arguments)
    if arguments.command == "compile":
        return compile_everything(progress=sys.stderr.isatty())
    if arguments.command == "decode":
        decode.settle_files(arguments)
    if arguments.command == "detect":
        shots.settle_files(arguments)
    with ExitStack() as stack:
        getattr(_Commands(arguments, stack), arguments.command.replace("-", "_"))()
    return 0


class _Commands(Run):
    def _plan(self, patterns: Any) -> "gpurw.Plan":
        """A plan for these bitstrings, after which `parameters` holds what it still needs."""
        if self.saved is not None:
            self.connect()
            return self.saved
        source, self.parameters = bound(self.source, self.parameters), {}
        self.connect()
        return gpurw.plan(
            source, bits=patterns[0] if len(patterns) == 1 else None, bit_order=self.arguments.bit_order,
            evaluations=max(1, len(patterns)), checkpoint=self.checkpoint, **self.given,
        )  # fmt: skip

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
        groups = [to_strings(group, order) for group in np.split(bits, changes)]
        made, output = (
            self._plan([pattern for group in groups for pattern in group]),
            Rows(arguments, AMPLITUDE_COLUMNS),
        )
        streams = [made.stream(group, parameters=self.parameters, bit_order=order, **self.running) for group in groups]
        figures = {} if arguments.csv else made.figures_for(groups[0][:1], bit_order=order, **self.running)
        self.lap("plan")
        for patterns, stream in zip(map(iter, groups), streams, strict=True):
            for values, exponents in stream:
                for rows in amplitude_rows(list(itertools.islice(patterns, len(values))), values, exponents):
                    output.write(rows)
        self.lap("contract")
        output.close(plan=figures, seconds={**self.seconds, "total": sum(self.seconds.values())})
        if output.style == "table":
            self.summarise(figures)

    def _amplitude_gradients(self, bits: np.ndarray) -> None:
        arguments, order = self.arguments, self.arguments.bit_order
        names = (self.saved or self.source).parameters
        if not names:
            raise InputError("--gradient needs a circuit with free angles, and this one has none")
        if (bits == OPEN).any():
            bits = np.concatenate([with_stars_filled(row, order) for row in bits])
        values = parameter_array(np, names, self.parameters)
        self.connect()
        made = self.saved or gpurw.plan(
            self.source, evaluations=3 * len(bits), checkpoint=self.checkpoint, **self.given
        )
        self.lap("plan")
        found, slopes = made.value_and_gradient(bits, parameters=values, **self.running)
        magnitudes, are_lost = np.zeros(len(bits)), abs(found) < np.finfo(float).tiny
        magnitudes[~are_lost] = np.log2(abs(found[~are_lost]))
        logarithms = made.log_amplitudes(bits[are_lost], parameters=values, client=self.given["client"])
        magnitudes[are_lost] = np.real(logarithms) / np.log(2)
        self.lap("contract")
        output = write_gradients(arguments, to_strings(bits, order), names, found, slopes, magnitudes)
        output.close(plan=made.to_dict(), seconds={**self.seconds, "total": sum(self.seconds.values())})

    def plan(self) -> None:
        arguments, saved = self.arguments, self.saved
        self.require_writable(arguments.output, arguments.plot)
        if saved and self.parameters:
            raise InputError("a saved plan keeps its parameters free; give --param to 'gpurw amplitude'")
        made: Any
        has_detectors = not saved and any(getattr(self.source, name, None) for name in ("detectors", "observables"))
        if has_detectors or isinstance(saved, gpurw.LogicalErrorPlan):
            made = noisy.planned(self, None, self._evaluations(noisy.SAVED_EVALUATIONS))
        elif arguments.postselect is not None:
            raise InputError("--postselect needs a circuit with detectors")
        else:
            source: Any = None if saved else bound(self.source, self.parameters) if self.parameters else self.source
            self.connect()
            made = saved or gpurw.plan(source, evaluations=self._evaluations(_SAVED_EVALUATIONS), **self.given)
        fits = True
        try:
            made = made.fitted(**self.given)
        except MemoryLimitError:
            if arguments.memory is not None:
                raise
            fits = False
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
        circuit, observable, initial = (
            load_circuit(self.source),
            self.arguments.observable,
            self.arguments.initial_operator,
        )
        if initial is not None and self.arguments.initial_state is not None:
            raise InputError("give --initial-state or --initial-operator, and not both")
        _require_hermitian("observable", observable, circuit.qubits)
        _require_hermitian("initial operator", "I" if initial is None else initial, circuit.qubits)
        self.connect()
        options: Any = {**self.given, "initial_operator": initial}
        if self.arguments.gradient:
            self._expectation_gradient(circuit, observable, options)
            return
        value = float(gpurw.expectation(circuit, observable, parameters=self.parameters, **options)) + 0.0
        print(to_json({"expectation": value}) if self.arguments.json else f"{value:.15g}")

    def _expectation_gradient(self, circuit: Any, observable: str, options: Any) -> None:
        if not circuit.parameters:
            raise InputError("--gradient needs a circuit with free angles, and this one has none")
        parameter_array(np, circuit.parameters, self.parameters)  # A missing value is reported before the planning.
        made = gpurw.plan_expectation(circuit, observable, evaluations=3, **options)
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
        value = float(gpurw.probability(circuit, parameters=self.parameters, **values, **self.given))
        print(to_json({"probability": value}) if arguments.json else f"{value:.12g}")

    def marginals(self) -> None:
        words = " ".join(self.arguments.qubits).replace(",", " ").split()
        if not words or not all(word.isdecimal() and len(word) < 20 for word in words):
            raise InputError(f"qubits must be numbers; got '{' '.join(self.arguments.qubits)}'")
        qubits = [int(word) for word in words][:: -1 if self.arguments.bit_order == "qiskit" else 1]
        self.connect()
        values = np.asarray(
            gpurw.marginals(load_circuit(self.source), qubits, parameters=self.parameters, **self.given)
        )
        output = Rows(self.arguments, ("bits", "probability"))
        output.write((format(i, f"0{len(qubits)}b"), value) for i, value in enumerate(values.tolist()))
        output.close(qubits=qubits)

    def detect(self) -> None:
        shots.detect(self)

    def sample(self) -> None:
        (shots.sample if self.arguments.out or self.arguments.out_format else shots.sample_as_rows)(self)

    def xeb(self) -> None:
        bits, counts = read_bits_file(self.arguments.bits_file, self.qubits, self.arguments.bit_order)
        made = self._plan(bits[:, :: step_for(self.arguments.bit_order)])
        result = gpurw.xeb(made, bits, counts=counts.tolist(), parameters=self.parameters, **self.running)
        if self.arguments.json:
            print(to_json(result._asdict()))
        else:
            print(f"linear XEB {result.fidelity:.6g} +- {result.standard_error:.2g} from {result.shots:,} shots")
