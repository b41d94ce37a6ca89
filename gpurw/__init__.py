"""Exact amplitudes, gradients, shots and logical error rates of quantum circuits, at a cost set by rank-width.

The names in `__all__` are the public interface. Every submodule is internal, and may change in any release.
"""

import importlib
from typing import TYPE_CHECKING, Any

from gpurw.errors import BackendError, GpurwError, InputError, MemoryLimitError, StorageError

if TYPE_CHECKING:
    from gpurw.inputs.arguments.types import CircuitLike
    from gpurw.integrations.pyzx_tensors import tensorfy, to_pyzx
    from gpurw.integrations.qiskit_primitives import Estimator, Sampler
    from gpurw.integrations.sinter_decoder import sinter_decoders, sinter_samplers
    from gpurw.integrations.stim_circuits import twirled, with_tsim_gates
    from gpurw.planning.options import PlanOptions, RunOptions
    from gpurw.queries.cross_entropy import xeb
    from gpurw.queries.detectors import DetectorPlan, plan_detectors
    from gpurw.queries.expectation import ExpectationPlan, expectation, plan_expectation
    from gpurw.queries.loading import load_plan
    from gpurw.queries.logical_error import LogicalErrorPlan, logical_error, plan_logical_error
    from gpurw.queries.marginals import marginals
    from gpurw.queries.plan import Plan, amplitude, plan
    from gpurw.queries.records import probability
    from gpurw.queries.sample_plan import SamplePlan, plan_samples
    from gpurw.queries.sampling import sample

__version__ = "0.2.0"

__all__ = [
    "BackendError",
    "CircuitLike",
    "DetectorPlan",
    "Estimator",
    "ExpectationPlan",
    "GpurwError",
    "InputError",
    "LogicalErrorPlan",
    "MemoryLimitError",
    "Plan",
    "PlanOptions",
    "RunOptions",
    "SamplePlan",
    "Sampler",
    "StorageError",
    "amplitude",
    "expectation",
    "load_plan",
    "logical_error",
    "marginals",
    "plan",
    "plan_detectors",
    "plan_expectation",
    "plan_logical_error",
    "plan_samples",
    "probability",
    "sample",
    "sinter_decoders",
    "sinter_samplers",
    "tensorfy",
    "to_pyzx",
    "twirled",
    "with_tsim_gates",
    "xeb",
]

_HOMES = {
    "inputs.arguments.types": ("CircuitLike",),
    "planning.options": ("PlanOptions", "RunOptions"),
    "queries.loading": ("load_plan",),
    "queries.expectation": ("ExpectationPlan", "expectation", "plan_expectation"),
    "queries.marginals": ("marginals",),
    "queries.cross_entropy": ("xeb",),
    "queries.records": ("probability",),
    "queries.logical_error": ("LogicalErrorPlan", "logical_error", "plan_logical_error"),
    "queries.plan": ("Plan", "amplitude", "plan"),
    "integrations.qiskit_primitives": ("Estimator", "Sampler"),
    "queries.detectors": ("DetectorPlan", "plan_detectors"),
    "integrations.sinter_decoder": ("sinter_decoders", "sinter_samplers"),
    "integrations.stim_circuits": ("twirled", "with_tsim_gates"),
    "queries.sample_plan": ("SamplePlan", "plan_samples"),
    "queries.sampling": ("sample",),
    "integrations.pyzx_tensors": ("tensorfy", "to_pyzx"),
}


def _imported(name: str) -> Any:
    """Import on first use, so that `import gpurw` and `gpurw --help` load neither Numba nor Qiskit."""
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"gpurw.{module}"), name)
    raise AttributeError(f"module 'gpurw' has no attribute '{name}'")


if not TYPE_CHECKING:  # A type checker would take any misspelt name for one of these.
    __getattr__ = _imported


def __dir__() -> list[str]:
    return __all__
