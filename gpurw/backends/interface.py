"""What a backend offers. The layers above hand it work and ask it questions, and never read its name or its kind."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from gpurw import _machine
from gpurw.backends.engine import DTYPES, Engine, Runner, Setup, Workload
from gpurw.backends.probes import best_time
from gpurw.backends.shot_engine import ShotEngine, ShotLoad
from gpurw.decomposition.cost import Costs
from gpurw.errors import InputError
from gpurw.program.layout import Layout
from gpurw.program.steps import Program

_USABLE_SHARE = 0.8


class Machines(Protocol):
    """Where the work will run: in this process, or on the workers of a cluster."""

    def on_first(self, function: Callable[..., Any], *arguments: Any) -> Any: ...

    def on_each(self, function: Callable[..., Any], *arguments: Any) -> list[Any]: ...


class Tracer(Protocol):
    """The contraction as JAX's own operations."""

    def numpy(self, precision: str) -> Any:
        """`jax.numpy`, once it is known that it has the precision."""

    def contract(self, program: Program, weights: Any) -> tuple[Any, Any]:
        """Traced weights (leaves, 2) to the last table and its power of two."""

    def contract_forest(self, program: Program, weights: Any) -> tuple[Any, Any]:
        """Traced weights to the numbers and powers of two of a Program that has several trees."""

    def placed(self, arrays: Any, device: int | None) -> Any:
        """Traced arrays, on the device."""


class Device(NamedTuple):
    """For `gpurw doctor`."""

    number: int | None
    description: str
    free_bytes: int | None


class Candidate(NamedTuple):
    """A backend that could run some work, and the seconds that it takes to start."""

    backend: "Backend"
    start_up: float = 0.0


class Backend(ABC):
    """A device: its memory, and its engines. A new one needs a name, `costs` and `start`, and then works on the host.

    It holds no state of a run, and is pickled to reach the workers of a cluster.
    """

    name: str
    place = "this machine"
    """Where the tables are, as messages say it."""
    tracer: Tracer | None = None

    @abstractmethod
    def costs(self, precision: str) -> Costs: ...

    @abstractmethod
    def start(self, program: Program, layout: Layout, setup: Setup) -> Runner: ...

    def engine_for(self, work: Workload) -> Engine:
        """The quickest of its engines for the work."""
        return Engine(self, work)

    def shot_engine(self, load: ShotLoad) -> ShotEngine | None:
        """The quickest of its engines for the shots. If it has none, the CPU draws them."""
        return None

    def batch_costs(self, precision: str, evaluations: float, *, is_positive: bool) -> Costs | None:
        """Those of an engine that it has for so many evaluations at once, with that engine's cap on ranks."""
        return None

    def candidates(self, cpu_seconds: float, device: int | None, machines: Machines) -> Iterator[Candidate]:
        """Who may run work that would take `cpu_seconds` on the CPU, the likeliest first."""
        yield Candidate(self)

    def seconds_to_pay(self) -> float:
        """Backend "auto" takes this one for work that would last longer on the CPU."""
        return float("inf")

    def is_usable(self) -> bool:
        return True

    def check_device(self, device: int) -> None:
        """Raise unless a device's number means anything to it."""
        raise InputError(f"a device was given, but backend '{self.name}' runs on the host; use backend 'cupy' or 'jax'")

    def device_choices(self, device: int | None) -> list[tuple[int, str]]:
        """The devices with memory of their own that this process may take, the current one first.

        Each has its number here, and a name that every process on this machine gives it.
        """
        return []

    def free_memory(self, setup: Setup) -> int:
        """In bytes. Raises `BackendError` if the backend cannot run."""
        return _machine.free_memory()

    def memory_limit(self, cap: int | None, free: int) -> int:
        """The user's cap, or if that is more or there is none, most of what is free."""
        return min(cap, free) if cap else int(_USABLE_SHARE * free)

    def rank_cap(self, precision: str, room: int) -> tuple[int, bool]:
        """The widest tree that may fit in `room` bytes, and whether that counts on merging in place."""
        return (room // DTYPES[precision].itemsize // 2).bit_length() - 1, False

    def measured_seconds(self, predicted: float, width: int, setup: Setup) -> float:
        """A time by `costs`, corrected for this machine. It is for reports only, so plans are the same everywhere."""
        return predicted

    def devices(self, only: int | None) -> list[Device]:
        return [Device(None, f"{_machine.usable_cores()} CPU threads", _machine.free_memory())]

    def timed_bits(self) -> int:
        """The size of the tables that `gpurw doctor` times: past every cache, and within any device's memory."""
        return 22

    def plain_times(self, square: NDArray[Any], table: NDArray[Any], device: int | None) -> tuple[float, float]:
        """Of the array library's own copy of a table, and of its product with a square matrix."""
        target = np.empty_like(table)
        return best_time(lambda: np.copyto(target, table)), best_time(lambda: np.matmul(square, table, out=target))
