"""The options that every query takes, checked in one place."""

import math
import numbers
import re
from dataclasses import dataclass, replace
from typing import Any, Literal, TypedDict

import numpy as np

from gpurw import _machine
from gpurw.backends import registry
from gpurw.backends.engine import DTYPES, Setup
from gpurw.backends.interface import Backend, Tracer
from gpurw.decomposition.cost import Costs
from gpurw.decomposition.search import STRATEGIES
from gpurw.errors import InputError
from gpurw.inputs.arguments.checks import require_choice, require_count

_UNITS = {"": 0, "k": 1, "m": 2, "g": 3, "t": 4, "p": 5}


class RunOptions(TypedDict, total=False):
    """How to contract. docs/python.md describes each option."""

    backend: Literal["auto", "numpy", "cupy", "jax"]
    precision: Literal["double", "single"]
    device: int | None
    threads: int | None
    memory: int | str | None
    progress: bool
    client: Any


class _EffortOptions(RunOptions, total=False):
    search_time: float | None
    search_work: float | None
    restarts: int


class SearchOptions(_EffortOptions, total=False):
    """How to search, and the defaults for contracting."""

    strategy: Literal["auto", "rw-flow", "rw-greedy-linear", "rw-greedy-b2t"]


class PlanOptions(SearchOptions, total=False):
    """The options of a search, with its seed. Functions that draw samples have a `seed` of their own."""

    seed: int


class TensorOptions(_EffortOptions, total=False):
    """The options of `tensorfy`, which has a `strategy` of its own."""

    seed: int


@dataclass(frozen=True)
class Options:
    strategy: str = "auto"
    search_time: float | None = None
    by_clock: bool = False  # or else `search_time` is counted in operations, as the option `search_work` asks
    seed: int = 0
    restarts: int = 2
    backend: Backend = registry.AUTO
    precision: str = "double"
    device: int | None = None
    threads: int | None = None
    memory: int | None = None
    progress: bool = False
    client: Any = None
    checkpoint: Any = None  # the `running.checkpoint.Checkpoint` of one call
    stored: tuple[Any, ...] = ()  # contractions from a plan file, which spare a search

    def updated(self, given: Any, allowed: Any = PlanOptions) -> "Options":
        """With the `given` values, which may be those that the TypedDict `allowed` lists. None changes nothing."""
        if unknown := set(given).difference(allowed.__annotations__):
            raise TypeError(
                f"unexpected option '{unknown.pop()}'; the options are {', '.join(allowed.__annotations__)}"
            )
        changes = {name: value for name, value in given.items() if value is not None}
        if "search_time" in changes and "search_work" in changes:
            raise InputError("give a search time or search work, and not both")
        if "search_time" in changes or "search_work" in changes:
            changes["by_clock"] = "search_time" in changes
            changes["search_time"] = changes.pop("search_time" if changes["by_clock"] else "search_work")
        if "memory" in changes:
            changes["memory"] = parse_bytes(changes["memory"])
        if "backend" in changes and not isinstance(changes["backend"], Backend):
            require_choice("backend", changes["backend"], tuple(registry.choices()))
            changes["backend"] = registry.choices()[changes["backend"]]
        return replace(self, **changes)

    def __post_init__(self) -> None:
        for name, choices in (("strategy", STRATEGIES), ("precision", tuple(DTYPES))):
            require_choice(name, getattr(self, name), choices)
        for name, least, most in (
            ("seed", 0, None),
            ("device", 0, 1 << 20),
            ("threads", 1, 4096),
            ("restarts", 1, 4096),
        ):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, require_count(name, getattr(self, name), least, most))
        time = self.search_time
        if time is not None and not (isinstance(time, numbers.Real) and 0 <= time < math.inf):
            name = "search time" if self.by_clock else "search work"
            raise InputError(f"{name} must be a finite number of seconds, at least 0; got {time!r}")
        if self.device is not None:
            self.backend.check_device(self.device)

    @property
    def search_seconds(self) -> float | None:
        """Where the search goes by the clock."""
        return self.search_time if self.by_clock else None

    @property
    def itemsize(self) -> int:
        return DTYPES[self.precision].itemsize

    @property
    def thread_count(self) -> int:
        return self.threads or _machine.usable_cores()

    def costs(self) -> Costs:
        return self.backend.costs(self.precision)

    def setup(self) -> Setup:
        return Setup(self.precision, 1, self.thread_count, self.device)

    def array_module(self) -> Any:
        """Of the arrays that users get."""
        return self.backend.tracer.numpy(self.precision) if self.backend.tracer else np

    @property
    def tracer(self) -> Tracer | None:
        """The backend's, unless the work goes to a cluster or a checkpoint."""
        return self.backend.tracer if self.client is None and self.checkpoint is None else None

    def portable(self) -> "Options":
        """Without what belongs to this process."""
        return replace(self, client=None, progress=False, checkpoint=None, stored=())


def parse_bytes(size: Any) -> int:
    """A number of bytes, or text such as "2GB" (powers of 1000) or "512MiB" (powers of 1024)."""
    number = size
    if isinstance(size, str) and (
        match := re.fullmatch(r"\s*(\d+\.?\d*(?:e\d+)?|\.\d+)\s*([kmgtp]?)(i?)b?\s*", size.lower())
    ):
        number = float(match[1]) * (1024 if match[3] else 1000) ** _UNITS[match[2]]
    if not isinstance(number, numbers.Real) or not 1 <= float(number) < math.inf:
        raise InputError(f"memory must be a size such as '2GB' or '512MiB', or a number of bytes; got {size!r}")
    return int(float(number))
