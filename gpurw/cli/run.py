"""What every command on a file starts with: its options, its input, and its cluster."""

import argparse
import ast
import io
import math
import operator
import os
import sys
import time
from contextlib import ExitStack
from typing import Any

import gpurw
from gpurw._machine import format_bytes
from gpurw.cli.workers import connect, on_all_gpus
from gpurw.errors import InputError, StorageError
from gpurw.inputs.arguments.checks import require_count
from gpurw.inputs.common.text import display_name, read_bytes
from gpurw.inputs.detectors import detectors_from_bytes
from gpurw.inputs.load import PLAN_MAGIC, from_bytes, starting_from

_PLANS_TAKEN = {
    "amplitude": "Plan",
    "xeb": "Plan",
    "logical-error": "LogicalErrorPlan",
    "decode": "DetectorPlan",
    "detect": "SamplePlan",
}
_USES = {
    "Plan": "amplitudes: use 'gpurw amplitude'",
    "LogicalErrorPlan": "a logical error rate: use 'gpurw logical-error'",
    "DetectorPlan": "likelihoods: use 'gpurw decode'",
    "SamplePlan": "shots: use 'gpurw detect', or SamplePlan.load",
    "ExpectationPlan": "an expectation: use ExpectationPlan.load",
}
_ARITHMETIC = {ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv}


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


class Run:
    """One command on one file."""

    def __init__(self, arguments: argparse.Namespace, stack: ExitStack) -> None:
        self.arguments, self.parameters = arguments, _parameters(arguments.param)
        self._stack, self._mark = stack, time.perf_counter()
        self.seconds: dict[str, float] = {}
        self.checkpoint = getattr(arguments, "checkpoint", None)
        self.given: dict[str, Any] = {
            name: getattr(arguments, name, None) for name in gpurw.PlanOptions.__annotations__
        }
        self.given["progress"] = sys.stderr.isatty()
        if arguments.all_gpus:
            self.given["backend"], arguments.workers = on_all_gpus(arguments.backend, arguments.device)
        if arguments.file == "-" == getattr(arguments, "bits_file", None):
            raise InputError("the circuit and the bitstrings cannot both come from standard input")
        data = read_bytes(arguments.file)
        self.saved: Any = None
        if PLAN_MAGIC in data[:16] or arguments.file.endswith(".plan"):
            self._open_plan(data)
        elif arguments.command == "decode":
            self.source: Any = detectors_from_bytes(data, arguments.file)
        else:
            self.source = starting_from(from_bytes(data, arguments.file), arguments.initial_state)
            self.qubits = self.source.qubits

    @property
    def running(self) -> dict[str, Any]:
        """The options that a plan's methods take."""
        return {"checkpoint": self.checkpoint, "client": self.given["client"]}

    def _open_plan(self, data: bytes) -> None:
        name, command = display_name(self.arguments.file), self.arguments.command
        if command not in ("plan", *_PLANS_TAKEN):
            raise InputError(f"{name} is a saved plan, and '{command}' needs the circuit")
        if self.arguments.initial_state is not None:
            raise InputError(
                "a saved plan has its initial state built in; give --initial-state to 'gpurw plan' instead"
            )
        file = io.BytesIO(data)
        file.name = name
        self.saved = gpurw.load_plan(file, **self.given)
        self.qubits, kind = self.saved.qubits, type(self.saved).__name__
        if kind != _PLANS_TAKEN.get(command, kind):
            raise StorageError(f"this plan is of {_USES[kind]}")

    def lap(self, name: str) -> None:
        self.seconds[name], self._mark = time.perf_counter() - self._mark, time.perf_counter()

    def connect(self) -> None:
        """Once the input is known to be good."""
        self.lap("read")
        workers, scheduler, threads = self.arguments.workers, self.arguments.scheduler, self.arguments.threads
        if workers is not None or scheduler is not None:
            workers = None if workers is None else require_count("workers", workers, 1, 1024)
            threads = None if threads is None else require_count("threads", threads, 1, 4096)
            self.given["client"] = self._stack.enter_context(connect(scheduler, workers, threads))

    def require_writable(self, *paths: str | None) -> None:
        """Before the work, so that none is lost."""
        source = self.arguments.file
        for path in filter(None, paths):
            if not os.path.isdir(os.path.dirname(path) or "."):
                raise InputError(f"cannot write {path}: its folder does not exist")
            if self.saved is None and os.path.exists(path) and source != "-" and os.path.samefile(path, source):
                raise InputError(f"writing {path} would overwrite the circuit")

    def summarise(self, figures: dict[str, Any]) -> None:
        slices = f", {figures['slices']:,} slices" if figures["slices"] > 1 else ""
        print(
            f"width {figures['width']}, 2^{figures['log2_multiplications']:.1f} multiplications{slices}, "
            f"{format_bytes(figures['peak_bytes'])}; planned in {self.seconds['plan']:.2f} s, "
            f"contracted in {self.seconds['contract']:.2f} s",
            file=sys.stderr,
        )
