"""An NVIDIA GPU, as the layers above see it."""

import importlib.util
import sys
from typing import Any

from numpy.typing import NDArray

from gpurw.backends.arena import ArenaReverse
from gpurw.backends.cuda.devices import free_memory, require_cupy
from gpurw.backends.cuda.runner import CupyRunner, check_libraries
from gpurw.backends.interface import Backend, Device, ReverseRunner, Runner, Setup
from gpurw.backends.probes import best_time
from gpurw.decomposition.cost import Costs
from gpurw.errors import BackendError
from gpurw.program.layout import Layout
from gpurw.program.reverse import Reverse
from gpurw.program.steps import Program

_COSTS = {  # Worked out for an H100; see docs/cuda.md.
    "double": Costs(term=0.008, entry=0.006, frame=0.02, multiplication=0.00016, step=20.0, launch=8e3, fresh=0.0),
    "single": Costs(term=0.005, entry=0.003, frame=0.01, multiplication=0.00016, step=20.0, launch=8e3, fresh=0.0),
}


class CudaBackend(Backend):
    name = "cupy"
    place = "the GPU"
    has_devices = has_own_memory = True
    most_entries_at_once = 1 << 27
    pays_after_seconds = 1.0  # About what starting CUDA takes.
    timed_bits = 25

    def costs(self, precision: str) -> Costs:
        return _COSTS[precision]

    def start(self, program: Program, layout: Layout, setup: Setup) -> Runner:
        return CupyRunner(program, layout, setup)

    def start_reverse(self, reverse: Reverse, layout: Layout, setup: Setup) -> ReverseRunner:
        return ArenaReverse(reverse, CupyRunner(reverse.program, layout, setup))

    def free_memory(self, setup: Setup) -> int:
        return free_memory(setup.device)

    def is_usable(self) -> bool:
        """Whether there is a GPU on which the kernels compile and cuBLAS loads."""
        if "cupy" not in sys.modules and importlib.util.find_spec("cupy") is None:
            return False
        try:
            check_libraries(require_cupy())
        except BackendError:
            return False
        return True

    def devices(self, only: int | None) -> list[Device]:
        runtime, found = require_cupy(only).cuda.runtime, []
        for number in range(runtime.getDeviceCount()) if only is None else [only]:
            about = runtime.getDeviceProperties(number)
            description = f"GPU {number}, {about['name'].decode()}, sm_{about['major']}{about['minor']}"
            found.append(Device(number, description, free_memory(number)))
        return found

    def plain_times(self, square: NDArray[Any], table: NDArray[Any], device: int | None) -> tuple[float, float]:
        cupy = require_cupy(device)
        with cupy.cuda.Device(device) as gpu:
            left, right, target = map(cupy.asarray, (square, table, table))
            copy = best_time(lambda: (cupy.copyto(target, right), gpu.synchronize()))
            return copy, best_time(lambda: (cupy.matmul(left, right, out=target), gpu.synchronize()))
