"""JAX, as the layers above see it. The runner imports JAX, and so is imported only once JAX is known to be there."""

from typing import Any

from numpy.typing import NDArray

from gpurw.backends.interface import Backend, Device, ReverseRunner, Runner, Setup
from gpurw.backends.jax.devices import device_memory, find_device, require_jax
from gpurw.backends.probes import best_time
from gpurw.decomposition.cost import Costs
from gpurw.program.layout import Layout
from gpurw.program.reverse import Reverse
from gpurw.program.steps import Program

_COSTS = {  # Rough figures for XLA on two CPU cores.
    "double": Costs(term=8.0, entry=4.0, frame=25.0, multiplication=0.3, step=1e4, launch=1e5, fresh=8.0),
    "single": Costs(term=6.0, entry=3.0, frame=18.0, multiplication=0.15, step=1e4, launch=1e5, fresh=4.0),
}


class JaxBackend(Backend):
    name = "jax"
    has_devices = traces = True
    table_copies = 3  # XLA places its own buffers.
    timed_bits = 20

    def costs(self, precision: str) -> Costs:
        return _COSTS[precision]

    def start(self, program: Program, layout: Layout, setup: Setup) -> Runner:
        require_jax(setup.precision)
        from gpurw.backends.jax.runner import JaxRunner

        return JaxRunner(program, setup)

    def start_reverse(self, reverse: Reverse, layout: Layout, setup: Setup) -> ReverseRunner:
        require_jax(setup.precision)
        from gpurw.backends.jax.runner import JaxReverseRunner

        return JaxReverseRunner(reverse, setup)

    def free_memory(self, setup: Setup) -> int:
        require_jax(setup.precision)
        return device_memory(setup.device) or super().free_memory(setup)

    def array_module(self, precision: str) -> Any:
        return require_jax(precision).numpy

    def contract(self, program: Program, weights: Any) -> tuple[Any, Any]:
        from gpurw.backends.jax.runner import contract

        return contract(program, weights)

    def contract_forest(self, program: Program, weights: Any) -> tuple[Any, Any]:
        from gpurw.backends.jax.runner import contract_forest

        return contract_forest(program, weights)

    def placed(self, arrays: Any, device: int | None) -> Any:
        return require_jax().device_put(arrays, find_device(device))

    def devices(self, only: int | None) -> list[Device]:
        jax = require_jax("double")
        device = find_device(only if jax.default_backend() != "cpu" else None)
        return [Device(jax.local_devices().index(device), f"version {jax.__version__} on {device.device_kind}", None)]

    def plain_times(self, square: NDArray[Any], table: NDArray[Any], device: int | None) -> tuple[float, float]:
        left, right = self.placed((square, table), device)
        copy = best_time(lambda: right.copy().block_until_ready())
        return copy, best_time(lambda: (left @ right).block_until_ready())
