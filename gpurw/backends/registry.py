"""The backends by name: their cost constants, their memory, and how to start one. Each is imported only when used."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from gpurw.errors import BackendError
from gpurw.program.layout import Layout
from gpurw.program.steps import Program

BACKENDS = ("numpy", "cupy", "jax")
DTYPES: dict[str, np.dtype[Any]] = {"double": np.dtype(np.complex128), "single": np.dtype(np.complex64)}

COST_CONSTANTS = {
    # The fields of `Costs`, in nanoseconds.
    # NumPy's are fitted on two Zen 3 cores, and JAX's are rough. CuPy's are worked out for an H100; see docs/cuda.md.
    ("numpy", "double"): (1.2, 1.2, 4.2, 0.125, 60.0, 3e4, 8.0),
    ("numpy", "single"): (1.1, 0.7, 3.0, 0.062, 60.0, 3e4, 4.0),
    ("cupy", "double"): (0.008, 0.006, 0.02, 0.00016, 20.0, 8e3, 0.0),
    ("cupy", "single"): (0.005, 0.003, 0.01, 0.00016, 20.0, 8e3, 0.0),
    ("jax", "double"): (8.0, 4.0, 25.0, 0.3, 1e4, 1e5, 8.0),
    ("jax", "single"): (6.0, 3.0, 18.0, 0.15, 1e4, 1e5, 4.0),
}


class Runner(Protocol):
    def run(self, weights: NDArray[np.complex128], tick: Callable[[float], None]) -> tuple[Any, NDArray[np.int64]]:
        """Weights (members, leaves, 2) to host tables (members or 1, entries) and powers of two (members,).

        The tables are valid until the next run. Leaves that do not vary must be the same in every run.
        """


def start(
    backend: str, program: Program, layout: Layout, precision: str, batch: int, threads: int, device: int | None
) -> Runner:
    if backend == "cupy":
        from gpurw.backends.cuda.runner import CupyRunner

        return CupyRunner(program, layout, DTYPES[precision], batch, device)
    if backend == "jax":
        require_jax(precision)
        from gpurw.backends.jax.runner import JaxRunner

        return JaxRunner(program, DTYPES[precision], batch, device)
    from gpurw.backends.cpu.runner import NumpyRunner

    return NumpyRunner(program, layout, DTYPES[precision], batch, threads)


def require_jax(precision: str) -> Any:
    try:
        import jax
    except ImportError:
        raise BackendError("backend 'jax' needs JAX, which is not installed; run: pip install jax") from None
    if precision == "double" and jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
        raise BackendError(
            "double precision on JAX needs its x64 mode, which is off, and gpurw does not change JAX's settings. Set "
            "JAX_ENABLE_X64=1, call jax.config.update('jax_enable_x64', True), or ask for precision 'single'."
        )
    return jax
