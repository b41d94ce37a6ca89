"""What a backend offers. The layers above ask these questions, and never a backend's name."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from gpurw import _machine
from gpurw.backends.probes import best_time
from gpurw.decomposition.cost import Costs
from gpurw.errors import BackendError
from gpurw.program.layout import Layout
from gpurw.program.recipe import Members
from gpurw.program.reverse import Reverse
from gpurw.program.steps import Program

DTYPES: dict[str, np.dtype[Any]] = {"double": np.dtype(np.complex128), "single": np.dtype(np.complex64)}


class Setup(NamedTuple):
    """How a runner is to work. `batch` is the most members that one run will have."""

    precision: str = "double"
    batch: int = 1
    threads: int = 1
    device: int | None = None
    real: bool = False  # whether every weight, seed and phase is real

    @property
    def dtype(self) -> np.dtype[Any]:
        return DTYPES[self.precision]

    @property
    def table_dtype(self) -> np.dtype[Any]:
        """For a runner that has real tables too."""
        return np.finfo(self.dtype).dtype if self.real else self.dtype


class Runner(Protocol):
    def run(self, weights: NDArray[np.complex128], tick: Callable[[float], None]) -> tuple[Any, NDArray[np.int64]]:
        """Weights (members, leaves, 2) to host tables (members or 1, entries) and powers of two (members,).

        The tables are valid until the next run. Leaves that do not vary must be the same in every run. `tick` is told
        each further fraction of the work.
        """


class MemberRunner(Runner, Protocol):
    def run_members(self, batch: Members, tick: Callable[[float], None]) -> tuple[Any, NDArray[np.int64]]:
        """As `run`, with the weights made by the runner, and each member's table times its factor."""


class ReverseRunner(Protocol):
    def run_reverse(
        self, weights: NDArray[np.complex128], seeds: NDArray[np.complex128], tick: Callable[[float], None]
    ) -> tuple[NDArray[np.complex128], NDArray[np.int64]]:
        """The forward weights, and seeds (members, entries), to what `Reverse` describes: the derivatives (members,
        wanted, 2) and their powers of two (members, wanted).
        """


class Device(NamedTuple):
    """For `gpurw doctor`."""

    number: int | None
    description: str
    free_bytes: int | None


class Backend(ABC):
    """A backend needs a name, `costs` and `start`. The other defaults describe one that works in the host's memory.

    It holds no state of a run, and is pickled to reach the workers of a cluster.
    """

    name: str
    place = "this machine"
    """Where the tables are, as messages say it."""
    has_devices = False
    """Whether the option `device` means anything."""
    has_own_memory = False
    """Whether its tables are in a device's memory, and not in the host's."""
    traces = False
    """Whether JAX can trace its values. It then offers the methods for traced arrays, and gives JAX arrays."""
    multiplies_transposed = False
    """Whether it takes a `Product` with a factor flipped. If not, a reverse Program transposes by a frame change."""
    table_copies = 1
    """The memory that it needs, over that of a Program's layout."""
    in_place_from = math.inf
    """From this many bytes on, it merges a Program's largest tables in their own memory, if the sum is short."""
    most_entries_at_once = 1 << 22
    """A batch larger than this is no faster."""
    pays_after_seconds = math.inf
    """Backend "auto" takes this one for work that would last longer on the CPU."""
    timed_bits = 22
    """The size of the tables that `gpurw doctor` times: past every cache, and within any device's memory."""
    makes_weights = False
    """Whether `start` gives a `MemberRunner`."""
    lanes: "Backend | None" = None
    """The same device with the members of a batch side by side, which is faster for many small tables."""
    sharing_lanes: "Backend | None" = None
    """The same, keeping tables for later members whose given bits agree."""
    takes_any_batch = False
    """Whether its runners have no use for `Setup.batch`."""
    fewest_members, widest, widest_positive = 1, 1 << 30, 1 << 30
    """Of a backend that is another's `lanes`: the batches and trees for which it is the faster."""

    @abstractmethod
    def costs(self, precision: str) -> Costs: ...

    @abstractmethod
    def start(self, program: Program, layout: Layout, setup: Setup) -> Runner: ...

    def start_reverse(self, reverse: Reverse, layout: Layout, setup: Setup) -> ReverseRunner:
        raise BackendError(f"backend '{self.name}' computes no gradients")

    def table_bytes(self, program: Program, layout: Layout, setup: Setup) -> int:
        """What a runner needs. It is a fixed amount, and another for each member."""
        return layout.peak_bytes(setup.dtype.itemsize, setup.batch) * self.table_copies

    def free_memory(self, setup: Setup) -> int:
        """In bytes. Raises `BackendError` if the backend cannot run."""
        return _machine.free_memory()

    def for_device(self, device: int | None) -> "Backend":
        """With the costs of that device, or of the current one."""
        return self

    def device_choices(self, device: int | None) -> list[tuple[int, str]]:
        """With `has_own_memory`: the devices that this process may take, the current one first.

        Each has its number here, and a name that every process on this machine gives it.
        """
        return []

    def is_usable(self) -> bool:
        return True

    @property
    def is_definite(self) -> bool:
        """False for a choice among backends, which `settled` has yet to make."""
        return True

    def settled(self, cpu_seconds: float, device: int | None, can_use: Callable[["Backend"], bool]) -> "Backend":
        """The backend that is to run work which would take `cpu_seconds` on the CPU."""
        return self

    def measured_seconds(self, predicted: float, width: int, setup: Setup) -> float:
        """A time by `costs`, corrected for this machine. It is for reports only, so plans are the same everywhere."""
        return predicted

    def array_module(self, precision: str) -> Any:
        """Of the arrays that users get."""
        return np

    def contract(self, program: Program, weights: Any) -> tuple[Any, Any]:
        """Traced weights (leaves, 2) to the last table and its power of two."""
        raise NotImplementedError

    def contract_forest(self, program: Program, weights: Any) -> tuple[Any, Any]:
        """The same for a Program of several trees, each ending in one number."""
        raise NotImplementedError

    def placed(self, arrays: Any, device: int | None) -> Any:
        """Traced arrays, on the device."""
        raise NotImplementedError

    def devices(self, only: int | None) -> list[Device]:
        return [Device(None, f"{_machine.usable_cores()} CPU threads", _machine.free_memory())]

    def plain_times(self, square: NDArray[Any], table: NDArray[Any], device: int | None) -> tuple[float, float]:
        """Of the array library's own copy of a table, and of its product with a square matrix."""
        target = np.empty_like(table)
        return best_time(lambda: np.copyto(target, table)), best_time(lambda: np.matmul(square, table, out=target))
