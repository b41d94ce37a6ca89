"""The backends by name, and the choice among them."""

from collections.abc import Iterator

from gpurw.backends.cpu.backend import CpuBackend
from gpurw.backends.cuda.backend import CudaBackend
from gpurw.backends.interface import Backend, Candidate, Machines
from gpurw.backends.jax.backend import JaxBackend

CPU, GPU = CpuBackend(), CudaBackend()
BACKENDS: dict[str, Backend] = {backend.name: backend for backend in (CPU, GPU, JaxBackend())}


class Auto(CpuBackend):
    """The CPU, unless a device is asked for or the work is long enough for another backend to pay."""

    name = "auto"

    def check_device(self, device: int) -> None:
        GPU.check_device(device)

    def candidates(self, cpu_seconds: float, device: int | None, machines: Machines) -> Iterator[Candidate]:
        if device is not None:
            yield from GPU.candidates(cpu_seconds, device, machines)
            return
        for backend in sorted(BACKENDS.values(), key=lambda backend: backend.seconds_to_pay()):
            if cpu_seconds > backend.seconds_to_pay() and all(machines.on_each(backend.is_usable)):
                yield from backend.candidates(cpu_seconds, device, machines)
        yield Candidate(CPU)


AUTO = Auto()


def choices() -> dict[str, Backend]:
    """What the option `backend` may name."""
    return {AUTO.name: AUTO, **BACKENDS}
