"""The backends by name, and the choice among them."""

from collections.abc import Callable

from gpurw.backends.cpu.backend import CpuBackend
from gpurw.backends.cuda.backend import CudaBackend
from gpurw.backends.interface import Backend, Runner, Setup
from gpurw.backends.jax.backend import JaxBackend
from gpurw.decomposition.cost import Costs
from gpurw.program.layout import Layout
from gpurw.program.steps import Program

CPU, GPU = CpuBackend(), CudaBackend()
BACKENDS: dict[str, Backend] = {backend.name: backend for backend in (CPU, GPU, JaxBackend())}


class Auto(Backend):
    """The CPU, unless a device is asked for or the work is long enough for another backend to pay."""

    name = "auto"
    has_devices = True
    lanes, sharing_lanes = CPU.lanes, CPU.sharing_lanes
    in_place_from = CPU.in_place_from

    @property
    def is_definite(self) -> bool:
        return False

    def costs(self, precision: str) -> Costs:
        return CPU.costs(precision)

    def start(self, program: Program, layout: Layout, setup: Setup) -> Runner:
        return CPU.start(program, layout, setup)

    def table_bytes(self, program: Program, layout: Layout, setup: Setup) -> int:
        return CPU.table_bytes(program, layout, setup)

    def settled(self, cpu_seconds: float, device: int | None, can_use: Callable[[Backend], bool]) -> Backend:
        for backend in sorted(BACKENDS.values(), key=lambda backend: backend.pays_after_seconds):
            if backend.has_devices and device is not None:
                return backend
            if cpu_seconds > backend.pays_after_seconds and can_use(backend):
                return backend
        return CPU


AUTO = Auto()


def choices() -> dict[str, Backend]:
    """What the option `backend` may name."""
    return {AUTO.name: AUTO, **BACKENDS}
