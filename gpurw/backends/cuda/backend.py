"""An NVIDIA GPU, as the layers above see it."""

import importlib.util
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from gpurw.backends.cuda import lane_runner
from gpurw.backends.cuda.devices import free_memory, require_cupy
from gpurw.backends.cuda.runner import CupyRunner, DeviceArena
from gpurw.backends.cuda.shots import SweepOnDevice, TourOnDevice
from gpurw.backends.cuda.source import check_libraries, reported
from gpurw.backends.cuda.speeds import Speeds, speeds_of
from gpurw.backends.engine import Engine, Runner, Setup, Workload
from gpurw.backends.interface import Backend, Candidate, Device, Machines
from gpurw.backends.own_kernels import LaneRange, WeighingEngine, if_it_has_room
from gpurw.backends.probes import best_time
from gpurw.backends.shot_engine import ShotEngine, ShotLoad
from gpurw.decomposition.cost import Costs, seconds
from gpurw.errors import BackendError, MemoryLimitError
from gpurw.program.layout import Layout
from gpurw.program.steps import Program
from gpurw.program.sweep import Sweep

H100 = Speeds(3.35e12, 33.4e12, 33.4e12, 16.7e12, 33.4e12)
"""They stand until a device is known."""
LANES = LaneRange(fewest_members=4096, widest=10, widest_positive=10)
"""A member is one thread, so fewer would leave most of a device idle. Wider tables fill the other kernels' blocks."""
START_UP_SECONDS = 1.0
_MOST_OF_A_DEVICE = 0.97
"""The rest is for a Program's code and the libraries' workspace, which a cap does not count."""


class _Tables(WeighingEngine):
    _most_entries_at_once = 1 << 29  # At width 14, the launches of a smaller batch take the host over 1 µs a member.

    def seconds_a_member(self) -> float:
        return seconds(self._cuts, self.costs._replace(launch=0.0, step=0.0))  # A whole batch shares each launch.

    def _runner_setup(self, batch: int) -> Setup:
        """A kept runner is for one device."""
        return super()._runner_setup(batch)._replace(device=_device_choices(self.work.setup.device)[0][0])


class _Lanes(_Tables):
    name = "lanes"
    _multiplies_transposed, _fewest_members = True, LANES.fewest_members

    def _table_bytes(self, program: Program, layout: Layout, setup: Setup) -> int:
        return lane_runner.table_bytes(program, layout, setup)


@dataclass(frozen=True)
class _LaneKernels:
    speeds: Speeds
    name: str = "cupy"

    def costs(self, precision: str) -> Costs:
        return self.speeds.costs(precision, in_lanes=True)

    def start(self, program: Program, layout: Layout, setup: Setup) -> Runner:
        return CupyRunner(lane_runner.DeviceLanes, program, layout, setup)


def _device_choices(device: int | None) -> list[tuple[int, str]]:
    cupy = require_cupy(device)
    with reported():
        first, runtime = cupy.cuda.Device(device).id, cupy.cuda.runtime
        others = [number for number in range(runtime.getDeviceCount()) if device is None and number != first]
        return [(number, runtime.deviceGetPCIBusId(number)) for number in (first, *others)]


@dataclass(unsafe_hash=True)
class CudaBackend(Backend):
    name, place = "cupy", "the GPU"
    speeds: Speeds = H100

    @property
    def lanes(self) -> Any:
        return _LaneKernels(self.speeds)

    def costs(self, precision: str) -> Costs:
        return self.speeds.costs(precision)

    def start(self, program: Program, layout: Layout, setup: Setup) -> Runner:
        return CupyRunner(DeviceArena, program, layout, setup)

    def engine_for(self, work: Workload) -> Engine:
        tables = _Tables(self, work)
        return if_it_has_room(_Lanes(self.lanes, work), tables) if LANES.suits(tables) else tables

    def shot_engine(self, load: ShotLoad) -> ShotEngine:
        return (SweepOnDevice if isinstance(load.route, Sweep) else TourOnDevice)(load, self.speeds)

    def batch_costs(self, precision: str, evaluations: float, *, is_positive: bool) -> Costs | None:
        return LANES.costs(self.lanes.costs(precision), evaluations, is_positive=is_positive)

    def candidates(self, cpu_seconds: float, device: int | None, machines: Machines) -> Iterator[Candidate]:
        """With the costs of the first worker's device, since this process may have none."""
        yield Candidate(machines.on_first(self.for_device, device), START_UP_SECONDS)

    def for_device(self, device: int | None) -> "CudaBackend":
        try:
            with reported():
                return CudaBackend(speeds_of(require_cupy(device), device))
        except BackendError:  # A plan's figures can be shown where it cannot run.
            return self

    def seconds_to_pay(self) -> float:
        return START_UP_SECONDS

    def check_device(self, device: int) -> None:
        """Any number may be a GPU's, on some worker."""

    def device_choices(self, device: int | None) -> list[tuple[int, str]]:
        return _device_choices(device)

    def free_memory(self, setup: Setup) -> int:
        return free_memory(setup.device)

    def memory_limit(self, cap: int | None, free: int) -> int:
        return super().memory_limit(cap, int(_MOST_OF_A_DEVICE * free) if cap else free)

    def timed_bits(self) -> int:
        return 25

    def is_usable(self) -> bool:
        """Whether there is a GPU on which the kernels compile and cuBLAS loads."""
        if "cupy" not in sys.modules and importlib.util.find_spec("cupy") is None:
            return False
        try:
            check_libraries(require_cupy())
        except (BackendError, MemoryLimitError):
            return False
        return True

    def devices(self, only: int | None) -> list[Device]:
        runtime, found = require_cupy(only).cuda.runtime, []
        for number in range(runtime.getDeviceCount()) if only is None else [only]:
            about = runtime.getDeviceProperties(number)
            description = f"GPU {number}, {about['name'].decode()}, sm_{about['major']}{about['minor']}"
            description += f", driver for CUDA {runtime.driverGetVersion() // 1000}"
            found.append(Device(number, description, free_memory(number)))
        return found

    def plain_times(self, square: NDArray[Any], table: NDArray[Any], device: int | None) -> tuple[float, float]:
        cupy = require_cupy(device)
        with cupy.cuda.Device(device) as gpu:
            left, right, target = map(cupy.asarray, (square, table, table))
            copying = best_time(lambda: (cupy.copyto(target, right), gpu.synchronize()))
            return copying, best_time(lambda: (cupy.matmul(left, right, out=target), gpu.synchronize()))
