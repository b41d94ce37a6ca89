"""Exact amplitudes of quantum circuits and ZX-diagrams, at a cost set by rank-width.

The names in `__all__` are the public interface. Every submodule is internal, and may change in any release.
"""

import importlib
from typing import TYPE_CHECKING, Any

from gpurw.errors import BackendError, GpurwError, InputError, MemoryLimitError, StorageError

if TYPE_CHECKING:
    from gpurw._expectation import ExpectationPlan, expectation, marginals, plan_expectation
    from gpurw._plan import Plan, amplitude, plan
    from gpurw._primitives import Estimator, Sampler
    from gpurw._sampling import sample, xeb
    from gpurw._zx import tensorfy, to_pyzx

__version__ = "0.1.0"

__all__ = [
    "BackendError",
    "Estimator",
    "ExpectationPlan",
    "GpurwError",
    "InputError",
    "MemoryLimitError",
    "Plan",
    "Sampler",
    "StorageError",
    "amplitude",
    "expectation",
    "marginals",
    "plan",
    "plan_expectation",
    "sample",
    "tensorfy",
    "to_pyzx",
    "xeb",
]

_HOMES = {
    "_expectation": ("ExpectationPlan", "expectation", "marginals", "plan_expectation"),
    "_plan": ("Plan", "amplitude", "plan"),
    "_primitives": ("Estimator", "Sampler"),
    "_sampling": ("sample", "xeb"),
    "_zx": ("tensorfy", "to_pyzx"),
}


def __getattr__(name: str) -> Any:
    """Import on first use, so that `import gpurw` and `gpurw --help` load neither Numba nor Qiskit."""
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"gpurw.{module}"), name)
    raise AttributeError(f"module 'gpurw' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
