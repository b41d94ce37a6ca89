"""An NVIDIA GPU, as the layers above see it."""

import copy
import importlib.util
import sys
from typing import Any

from numpy.typing import NDArray

from gpurw.backends.arena import ArenaReverse
from gpurw.backends.cuda import lane_runner
from gpurw.backends.cuda.devices import free_memory, require_cupy
from gpurw.backends.cuda.runner import CupyRunner, DeviceArena
from gpurw.backends.cuda.source import check_libraries, reported
from gpurw.backends.cuda.speeds import Speeds, speeds_of
from gpurw.backends.interface import Backend, Device, ReverseRunner, Runner, Setup
from gpurw.backends.probes import best_time
from gpurw.decomposition.cost import Costs
from gpurw.errors import BackendError, MemoryLimitError
from gpurw.program.layout import Layout
from gpurw.program.reverse import Reverse
from gpurw.program.steps import Program

_FIRST_COSTS = {
    "double": Costs(term=0.008, entry=0.006, frame=0.02, multiplication=0.00016, step=20.0, launch=8e3, fresh=0.0),
    "single": Costs(term=0.005, entry=0.003, frame=0.01, multiplication=0.00016, step=20.0, launch=8e3, fresh=0.0),
}
"""An H100's, roughly. They stand until a device is known, and a checkpoint of format 1 was planned with them."""
H100 = Speeds(3.35e12, 33.4e12, 33.4e12, 16.7e12, 33.4e12)


class _OnGpu(Backend):
    name = "cupy"
    place = "the GPU"
    has_devices = has_own_memory = makes_weights = True
    most_entries_at_once = 1 << 29  # At width 14, the launches of a smaller batch take the host over 1 µs a member.
    speeds: Speeds | None = None
    _runner: Any

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _OnGpu) and (type(other), other.speeds) == (type(self), self.speeds)

    def __hash__(self) -> int:
        return hash(self.speeds)

    def start(self, program: Program, layout: Layout, setup: Setup) -> Runner:
        return CupyRunner(self._runner, program, layout, setup)

    def start_reverse(self, reverse: Reverse, layout: Layout, setup: Setup) -> ReverseRunner:
        return ArenaReverse(reverse, CupyRunner(self._runner, reverse.program, layout, setup))

    def free_memory(self, setup: Setup) -> int:
        return free_memory(setup.device)

    def device_choices(self, device: int | None) -> list[tuple[int, str]]:
        cupy = require_cupy(device)
        with reported():
            first, runtime = cupy.cuda.Device(device).id, cupy.cuda.runtime
            others = [number for number in range(runtime.getDeviceCount()) if device is None and number != first]
            return [(number, runtime.deviceGetPCIBusId(number)) for number in (first, *others)]


class CudaLanes(_OnGpu):
    multiplies_transposed = True
    fewest_members = 4096  # A member is one thread, so fewer would leave most of a device idle.
    widest = widest_positive = 10  # Wider tables fill the blocks of the other kernels.
    _runner = lane_runner.DeviceLanes

    def costs(self, precision: str) -> Costs:
        return (self.speeds or H100).costs(precision, in_lanes=True)

    def table_bytes(self, program: Program, layout: Layout, setup: Setup) -> int:
        return lane_runner.table_bytes(program, layout, setup)


class CudaBackend(_OnGpu):
    pays_after_seconds = 1.0  # About what starting CUDA takes.
    timed_bits = 25
    lanes: CudaLanes = CudaLanes()
    _runner = DeviceArena

    def costs(self, precision: str) -> Costs:
        return self.speeds.costs(precision) if self.speeds else _FIRST_COSTS[precision]

    def for_device(self, device: int | None) -> Backend:
        try:
            with reported():
                speeds = speeds_of(require_cupy(device), device)
        except BackendError:  # A plan's figures can be shown where it cannot run.
            return self
        known = copy.copy(self)
        known.lanes = copy.copy(self.lanes)
        known.speeds = known.lanes.speeds = speeds
        return known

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
