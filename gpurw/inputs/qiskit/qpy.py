"""Qiskit's binary format, whose loader has had faults that let a file run code."""

import io
import re

import qiskit
from qiskit import qpy

from gpurw.diagram.circuit import Circuit
from gpurw.errors import InputError
from gpurw.inputs.qiskit.circuits import from_qiskit
from gpurw.inputs.qiskit.noise_models import NoiseModel

_LAST_UNSAFE = (2, 6, 2)


def from_qpy(data: bytes, name: str, noise: NoiseModel | None) -> Circuit:
    release = re.fullmatch(r"(\d+)\.(\d+)\.(\d+)(?:\.post\d+)?(?:\+.*)?", qiskit.__version__)
    if not release or tuple(map(int, release.groups())) <= _LAST_UNSAFE:
        raise InputError(
            f"{name} was not read: up to Qiskit 2.6.2, loading a QPY file could run code (CVE-2025-2000, "
            f"CVE-2026-116499), and this is Qiskit {qiskit.__version__}. Upgrade to a later release, or use OpenQASM."
        )
    try:
        circuits = qpy.load(io.BytesIO(data))
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # A panic in Qiskit's Rust is no Exception.
        raise InputError(f"{name} is not a valid QPY file: {error or type(error).__name__}") from None
    if len(circuits) != 1:
        raise InputError(f"{name} holds {len(circuits)} circuits, and gpurw takes one; pass one from qiskit.qpy.load")
    return from_qiskit(circuits[0], noise, lambda position: f"{name}, instruction {position}")
