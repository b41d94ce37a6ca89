"""What every command on a file starts with: its options, its input, and its cluster."""

import argparse
import ast
import math
import operator
import os
import sys
import time
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

from gpurw.backends.registry import GPU
from gpurw.errors import InputError
from gpurw.inputs.common.text import display_name, read_bytes
from gpurw.inputs.load import PLAN_MAGIC, from_bytes, starting_from
from gpurw.inputs.stim.error_models import detectors_from_bytes
from gpurw.planning.options import Options, PlanOptions, format_bytes, require_count
from gpurw.queries.figures import Figures
from gpurw.running.cluster import connect
from gpurw.storage.plan_file import SavedPlan, parse_plan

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
        self.given: dict[str, Any] = {name: getattr(arguments, name, None) for name in PlanOptions.__annotations__}
        self.given["progress"] = sys.stderr.isatty()
        if arguments.all_gpus:
            self._take_all_gpus()
        self.options = Options().updated(self.given)
        if arguments.file == "-" == getattr(arguments, "bits_file", None):
            raise InputError("the circuit and the bitstrings cannot both come from standard input")
        data = read_bytes(arguments.file)
        self.saved: SavedPlan | None = None
        if PLAN_MAGIC in data[:16] or arguments.file.endswith(".plan"):
            self._open_plan(data)
        elif arguments.command == "decode":
            self.source: Any = detectors_from_bytes(data, arguments.file)
        else:
            self.source = starting_from(from_bytes(data, arguments.file), arguments.initial_state)
            self.qubits = self.source.qubits

    def _take_all_gpus(self) -> None:
        chosen = Options().updated(self.given).backend
        if self.arguments.device is not None or (chosen.is_definite and chosen is not GPU):
            raise InputError(f"--all-gpus goes with no --device, and with no backend but '{GPU.name}'")
        self.given["backend"], self.arguments.workers = GPU, len(GPU.device_choices(None))

    def _open_plan(self, data: bytes) -> None:
        name = display_name(self.arguments.file)
        if self.arguments.command not in ("amplitude", "plan", "xeb", "logical-error"):
            raise InputError(f"{name} is a saved plan, and '{self.arguments.command}' needs the circuit")
        if self.arguments.initial_state is not None:
            raise InputError(
                "a saved plan has its initial state built in; give --initial-state to 'gpurw plan' instead"
            )
        stored = parse_plan(data, name)
        self.qubits, self.options = stored.qubits, stored.options.updated(self.given)
        self.saved = stored

    def lap(self, name: str) -> None:
        self.seconds[name], self._mark = time.perf_counter() - self._mark, time.perf_counter()

    def connect(self) -> None:
        """Once the input is known to be good."""
        self.lap("read")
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

    def require_writable(self, *paths: str | None) -> None:
        """Before the work, so that none is lost."""
        source = self.arguments.file
        for path in filter(None, paths):
            if not os.path.isdir(os.path.dirname(path) or "."):
                raise InputError(f"cannot write {path}: its folder does not exist")
            if self.saved is None and os.path.exists(path) and source != "-" and os.path.samefile(path, source):
                raise InputError(f"writing {path} would overwrite the circuit")

    def summarise(self, report: Figures) -> None:
        slices = f", {report.slices:,} slices" if report.slices > 1 else ""
        print(
            f"width {report.width}, 2^{report.log2_multiplications:.1f} multiplications{slices}, "
            f"{format_bytes(report.peak_bytes)}; planned in {self.seconds['plan']:.2f} s, "
            f"contracted in {self.seconds['contract']:.2f} s",
            file=sys.stderr,
        )
