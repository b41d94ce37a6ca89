"""The options that every query takes, checked in one place."""

import math
import numbers
import os
import re
from dataclasses import dataclass, fields, replace
from typing import Any, TypedDict

from gpurw import _machine
from gpurw.backends import registry
from gpurw.backends.interface import DTYPES, Backend, Setup
from gpurw.decomposition.cost import Costs
from gpurw.decomposition.search import STRATEGIES
from gpurw.errors import InputError

_UNITS = {"": 0, "k": 1, "m": 2, "g": 3, "t": 4, "p": 5}


class RunOptions(TypedDict, total=False):
    """How to contract. docs/python.md describes each."""

    backend: str
    precision: str
    device: int | None
    threads: int | None
    memory: int | str | None
    progress: bool
    client: Any


class SearchOptions(RunOptions, total=False):
    """How to search, and the defaults for contracting."""

    strategy: str
    search_time: float | None
    search_work: float | None
    restarts: int


class PlanOptions(SearchOptions, total=False):
    """With the search's seed. Where samples are drawn, `seed` is theirs instead."""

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
    checkpoint: str | os.PathLike[str] | None = None
    first_search: bool = False  # search as the first release did, since its checkpoints hold no plan
    rival_seconds: float = math.inf  # of another way to the same result, beyond which a search saves nothing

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
        if self.device is not None and not self.backend.has_devices:
            raise InputError(
                f"a device was given, but backend '{self.backend.name}' runs on the host; use backend 'cupy' or 'jax'"
            )

    @property
    def search_seconds(self) -> float | None:
        """Where the search goes by the clock."""
        return self.search_time if self.by_clock and not self.first_search else None

    @property
    def itemsize(self) -> int:
        return DTYPES[self.precision].itemsize

    @property
    def thread_count(self) -> int:
        return self.threads or _machine.usable_cores()

    @property
    def fuses(self) -> bool:
        """Whether the planner may count on the memory that the backend saves by that."""
        return not self.first_search and self.backend.in_place_from < math.inf

    def costs(self) -> Costs:
        return self.backend.costs(self.precision)

    def setup(self, batch: int = 1, *, real: bool = False) -> Setup:
        return Setup(self.precision, batch, self.thread_count, self.device, real)

    def array_module(self) -> Any:
        return self.backend.array_module(self.precision)

    def portable(self) -> "Options":
        """Without what belongs to this process."""
        local = {
            field.name: field.default for field in fields(self) if field.name in ("client", "progress", "checkpoint")
        }
        return replace(self, **local)  # type: ignore[arg-type]


def require_choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}; got {value!r}")


def require_count(name: str, value: Any, least: int, most: int | None = None) -> int:
    if not isinstance(value, numbers.Integral) or value < least or (most is not None and int(value) > most):
        bounds = f"at least {least}" if most is None else f"from {least} to {most:,}"
        raise InputError(f"{name} must be a whole number, {bounds}; got {value!r}")
    return int(value)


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


def format_bytes(count: float) -> str:
    if count >= 1e18:
        return f"2^{math.log2(count):.1f} bytes"
    power = min(5, int(math.log10(max(count, 1) * 1.0005) // 3))
    return f"{count / 1000**power:.3g} {('bytes', 'kB', 'MB', 'GB', 'TB', 'PB')[power]}"
