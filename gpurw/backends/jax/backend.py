"""JAX, as the layers above see it. The runner imports JAX, and so is imported only once JAX is known to be there."""

from typing import Any

from numpy.typing import NDArray

from gpurw.backends.engine import Engine, Runner, Setup, Workload
from gpurw.backends.interface import Backend, Device
from gpurw.backends.jax.devices import device_memory, find_device, require_jax
from gpurw.backends.probes import best_time
from gpurw.decomposition.cost import Costs
from gpurw.program.layout import Layout
from gpurw.program.programs import Compiled
from gpurw.program.reverse import Reverse
from gpurw.program.steps import Program

_COSTS = {  # Rough figures for XLA on two CPU cores.
    "double": Costs(term=8.0, entry=4.0, frame=25.0, multiplication=0.3, step=1e4, launch=1e5, fresh=8.0),
    "single": Costs(term=6.0, entry=3.0, frame=18.0, multiplication=0.15, step=1e4, launch=1e5, fresh=4.0),
}
_TABLE_COPIES = 3
"""XLA places its own buffers, and needs up to this many times a Program's layout."""


class _Compiling(Engine):
    name = "XLA"

    def forward(self) -> Compiled:
        return self.work.programs.forward(self.costs)  # Each frame change is compiled, however often it runs.

    def _budgets(self, entries: float) -> list[float]:
        return []  # JAX transposes the forward Program itself.

    def _table_bytes(self, program: Program, layout: Layout, setup: Setup) -> int:
        return _TABLE_COPIES * super()._table_bytes(program, layout, setup)

    def _reverse_runner(self, reverse: Reverse, layout: Layout, setup: Setup) -> Any:
        return _runners(setup.precision).JaxReverseRunner(reverse, setup)


def _runners(precision: str = "single") -> Any:
    require_jax(precision)
    from gpurw.backends.jax import runner

    return runner


class _Tracer:
    def numpy(self, precision: str) -> Any:
        return require_jax(precision).numpy

    def contract(self, program: Program, weights: Any) -> tuple[Any, Any]:
        return _runners().contract(program, weights)

    def contract_forest(self, program: Program, weights: Any) -> tuple[Any, Any]:
        return _runners().contract_forest(program, weights)

    def placed(self, arrays: Any, device: int | None) -> Any:
        return arrays if device is None else require_jax().device_put(arrays, find_device(device))


class JaxBackend(Backend):
    name, tracer = "jax", _Tracer()

    def costs(self, precision: str) -> Costs:
        return _COSTS[precision]

    def start(self, program: Program, layout: Layout, setup: Setup) -> Runner:
        return _runners(setup.precision).JaxRunner(program, setup)

    def engine_for(self, work: Workload) -> Engine:
        return _Compiling(self, work)

    def check_device(self, device: int) -> None:
        """Any number may be a device's, on some worker."""

    def free_memory(self, setup: Setup) -> int:
        require_jax(setup.precision)
        return device_memory(setup.device) or super().free_memory(setup)

    def rank_cap(self, precision: str, room: int) -> tuple[int, bool]:
        return super().rank_cap(precision, room // _TABLE_COPIES)

    def timed_bits(self) -> int:
        return 20

    def devices(self, only: int | None) -> list[Device]:
        jax = require_jax("double")
        device = find_device(only if jax.default_backend() != "cpu" else None)
        return [Device(jax.local_devices().index(device), f"version {jax.__version__} on {device.device_kind}", None)]

    def plain_times(self, square: NDArray[Any], table: NDArray[Any], device: int | None) -> tuple[float, float]:
        left, right = require_jax().device_put((square, table), find_device(device))
        copy = best_time(lambda: right.copy().block_until_ready())
        return copy, best_time(lambda: (left @ right).block_until_ready())
