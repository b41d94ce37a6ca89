"""What each command does."""

import argparse
import ast
import itertools
import math
import operator
import os
import sys
import time
from collections import Counter
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np

from gpurw.cli.doctor import doctor
from gpurw.cli.output import AMPLITUDE_COLUMNS, Rows, amplitude_rows, to_json
from gpurw.errors import InputError
from gpurw.inputs.bit_files import read_bits_file
from gpurw.inputs.bitstrings import OPEN, bit_array, to_strings
from gpurw.inputs.load import PLAN_MAGIC, from_bytes, load_circuit, starting_from
from gpurw.inputs.observables import read_observable
from gpurw.inputs.parameters import bound
from gpurw.inputs.text import display_name, read_bytes
from gpurw.planning.options import Options, PlanOptions, format_bytes, require_count
from gpurw.queries.expectation import expectation, marginals
from gpurw.queries.plan import EXPECTED_EVALUATIONS, Plan, plan_source, restored
from gpurw.queries.sampling import cross_entropy, draw, generator, measured_bits
from gpurw.running.cluster import connect
from gpurw.storage.plan_file import parse_plan

_ARITHMETIC = {ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv}


def run(arguments: argparse.Namespace) -> int:
    if arguments.command == "doctor":
        return doctor(arguments)
    with ExitStack() as stack:
        getattr(_Run(arguments, stack), arguments.command)()
    return 0


def _number(node: ast.expr) -> float:
    """Arithmetic on numbers and pi."""
    match node:
        case ast.Constant(value=int() | float() as value):
            return float(value)
        case ast.Name(id="pi" | "π"):
            return math.pi
        case ast.UnaryOp(op=ast.USub() | ast.UAdd()):
            return _number(node.operand) * (-1 if isinstance(node.op, ast.USub) else 1)
        case ast.BinOp():
            return _ARITHMETIC[type(node.op)](_number(node.left), _number(node.right))
    raise ValueError


def _parameters(assignments: list[str]) -> dict[str, float]:
    values = {}
    for assignment in assignments:
        name, _, text = (part.strip() for part in assignment.rpartition("="))
        if name in values:
            raise InputError(f"--param gives '{name}' twice")
        try:
            values[name] = _number(ast.parse(text if name else "", mode="eval").body)
        except (SyntaxError, ValueError, KeyError, ArithmeticError, RecursionError):
            raise InputError(
                f"--param takes a name and a finite number, as in theta=0.3 or theta=pi/4; got '{assignment}'"
            ) from None
    return values


class _Run:
    """One command on one file."""

    def __init__(self, arguments: argparse.Namespace, stack: ExitStack) -> None:
        self.arguments, self.parameters = arguments, _parameters(arguments.param)
        self._stack, self._mark = stack, time.perf_counter()
        self.seconds: dict[str, float] = {}
        self.given: dict[str, Any] = {name: getattr(arguments, name, None) for name in PlanOptions.__annotations__}
        self.given["progress"] = sys.stderr.isatty()
        self.options = Options().updated(self.given)
        if arguments.file == "-" == getattr(arguments, "bits_file", None):
            raise InputError("the circuit and the bitstrings cannot both come from standard input")
        data = read_bytes(arguments.file)
        self.saved: Plan | None = None
        if PLAN_MAGIC in data[:16] or arguments.file.endswith(".plan"):
            self._open_plan(data)
        else:
            self.source = starting_from(from_bytes(data, arguments.file), arguments.initial_state)
            self.qubits = self.source.qubits

    def _open_plan(self, data: bytes) -> None:
        name = display_name(self.arguments.file)
        if self.arguments.command not in ("amplitude", "plan", "xeb"):
            raise InputError(
                f"{name} is a saved plan, which gives amplitudes; '{self.arguments.command}' needs the circuit"
            )
        if self.arguments.initial_state is not None:
            raise InputError(
                "a saved plan has its initial state built in; give --initial-state to 'gpurw plan' instead"
            )
        stored = parse_plan(data, name)
        self.qubits, self.options = stored.qubits, stored.options.updated(self.given)
        self.saved = restored(stored, self.options)

    def _lap(self, name: str) -> None:
        self.seconds[name], self._mark = time.perf_counter() - self._mark, time.perf_counter()

    def _connect(self) -> None:
        """Once the input is known to be good."""
        self._lap("read")
        if self.arguments.workers is not None or self.arguments.scheduler is not None:
            workers = (
                None if self.arguments.workers is None else require_count("workers", self.arguments.workers, 1, 1024)
            )
            self.given["client"] = self._stack.enter_context(
                connect(self.arguments.scheduler, workers, self.options.threads)
            )
        self.options = replace(
            self.options, client=self.given["client"], checkpoint=getattr(self.arguments, "checkpoint", None)
        )

    def _plan(self, bits: np.ndarray) -> Plan:
        """A plan for these bitstrings, after which `parameters` holds what it still needs."""
        if self.saved is not None:
            self._connect()
            return self.saved
        source, self.parameters = bound(self.source, self.parameters), {}
        self._connect()
        return plan_source(
            source, self.options, len(bits), bits[0] if len(bits) == 1 else None, self.arguments.bit_order
        )

    def amplitude(self) -> None:
        arguments, order = self.arguments, self.arguments.bit_order
        bits = bit_array(arguments.bits or ([] if arguments.bits_file else ["0" * self.qubits]), self.qubits, order)
        if arguments.bits_file:
            bits = np.concatenate([bits, read_bits_file(arguments.bits_file, self.qubits, order)[0]])
        changes = np.flatnonzero(np.diff(bits == OPEN, axis=0).any(axis=1)) + 1
        if len(changes) and arguments.checkpoint:
            raise InputError("with --checkpoint, all bitstrings must have their * in the same places")
        made, output = self._plan(bits), Rows(arguments, AMPLITUDE_COLUMNS)
        groups = [
            (group, made._stream(group, self.parameters, order, self.options)) for group in np.split(bits, changes)
        ]
        report = made._as_run(bits[:1], order, self.options)
        self._lap("plan")
        for group, stream in groups:
            patterns = iter(to_strings(group, order))
            for scaled in stream:
                for rows in amplitude_rows(list(itertools.islice(patterns, len(scaled.values))), scaled):
                    output.write(rows)
        self._lap("contract")
        figures = report.to_dict() if output.style == "json" else None
        output.close(plan=figures, seconds={**self.seconds, "total": sum(self.seconds.values())})
        if output.style == "table":
            slices = f", {report.slices:,} slices" if report.slices > 1 else ""
            print(
                f"width {report.width}, 2^{report.log2_multiplications:.1f} multiplications{slices}, "
                f"{format_bytes(report.peak_bytes)}; planned in {self.seconds['plan']:.2f} s, "
                f"contracted in {self.seconds['contract']:.2f} s",
                file=sys.stderr,
            )

    def plan(self) -> None:
        arguments, made = self.arguments, self.saved
        for path in filter(None, (arguments.output, arguments.plot)):
            if not os.path.isdir(os.path.dirname(path) or "."):
                raise InputError(f"cannot write {path}: its folder does not exist")
            if (
                made is None
                and os.path.exists(path)
                and arguments.file != "-"
                and os.path.samefile(path, arguments.file)
            ):
                raise InputError(f"writing {path} would overwrite the circuit")
        self._connect()
        if made is None:
            evaluations = arguments.evaluations
            if evaluations is None:
                evaluations = EXPECTED_EVALUATIONS if arguments.output else 1
            source = bound(self.source, self.parameters) if self.parameters else self.source
            made = plan_source(source, self.options, require_count("evaluations", evaluations, 1))
        elif self.parameters:
            raise InputError("a saved plan keeps its parameters free; give --param to 'gpurw amplitude'")
        fits = made._network.fit(self.options)
        if arguments.output:
            made.save(arguments.output)
        if arguments.plot:
            made.plot(arguments.plot)
        print(to_json(made.to_dict()) if arguments.json else made)
        if not fits and not arguments.json:
            print("gpurw: this plan is too large to run on this machine", file=sys.stderr)

    def expect(self) -> None:
        circuit, observable = load_circuit(self.source), self.arguments.observable
        if any(complex(coefficient).imag for coefficient in read_observable(observable, circuit.qubits).values()):
            raise InputError("the observable is not Hermitian: a term multiplies different Paulis on one qubit")
        self._connect()
        value = float(expectation(circuit, observable, parameters=self.parameters, **self.given)) + 0.0
        print(to_json({"expectation": value}) if self.arguments.json else f"{value:.15g}")

    def marginals(self) -> None:
        words = " ".join(self.arguments.qubits).replace(",", " ").split()
        if not words or not all(word.isdecimal() and len(word) < 20 for word in words):
            raise InputError(f"qubits must be numbers; got '{' '.join(self.arguments.qubits)}'")
        qubits = [int(word) for word in words][:: -1 if self.arguments.bit_order == "qiskit" else 1]
        self._connect()
        values = np.asarray(marginals(load_circuit(self.source), qubits, parameters=self.parameters, **self.given))
        output = Rows(self.arguments, ("bits", "probability"))
        output.write((format(i, f"0{len(qubits)}b"), value) for i, value in enumerate(values.tolist()))
        output.close(qubits=qubits)

    def sample(self) -> None:
        arguments, circuit = self.arguments, bound(load_circuit(self.source), self.parameters)
        if arguments.probabilities and 0 < len(set(circuit.measured.values())) < circuit.qubits:
            raise InputError(
                "--probabilities gives the probability of a sample of all qubits, and the file measures only some; "
                "'gpurw marginals' gives the probabilities of those"
            )
        self._connect()
        bits, logarithms = draw(circuit, arguments.shots, generator(arguments.seed), replace(self.options, seed=0))
        strings = to_strings(measured_bits(circuit, bits) if circuit.measured else bits, arguments.bit_order)
        columns: dict[str, list[Any]] = {"bits": strings, "probability": np.exp(logarithms).tolist()}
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
