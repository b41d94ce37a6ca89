"""Cirq's JSON.

Cirq hands some fields to SymPy, which evaluates a string as Python. So a file may hold strings only where they are
names, and that is checked before Cirq sees it.
"""

import json
from typing import Any

from gpurw.diagram.circuit import Circuit
from gpurw.errors import BackendError, InputError
from gpurw.inputs.common import limits

_NAME_FIELDS = frozenset(
    [
        "name",
        "key",
        "path",
        "tags",
        "prefix",
        "repetition_ids",
        "parent_path",
        "measurement_key_map",
        "pauli_mask",
        "cirq_type",
    ]
)
_MAPS = "measurement_key_map", "error_probabilities"


def from_cirq_json(text: str, name: str) -> Circuit:
    try:
        _check(json.loads(text), "")
    except (ValueError, OverflowError, RecursionError) as error:
        raise InputError(f"{name} is not valid Cirq JSON: {error}") from None
    try:
        import cirq

        from gpurw.inputs.cirq.circuits import from_cirq
    except ImportError:
        raise BackendError(f"{name} is Cirq's JSON, and Cirq is not installed; run: pip install cirq-core") from None
    try:
        circuit = cirq.read_json(json_text=text)
        if isinstance(circuit, cirq.AbstractCircuit):
            return from_cirq(circuit, name)
    except InputError:
        raise
    except Exception as error:  # Cirq's classes raise what they like on bad fields.
        raise InputError(f"{name} is not valid Cirq JSON: {error}") from None
    raise InputError(f"{name} holds a {type(circuit).__name__}, and not a Cirq circuit")


def _check(value: Any, field: str) -> None:
    if isinstance(value, str) and field not in _NAME_FIELDS:
        raise InputError(f"the field '{field}' holds text, where only a name may be text")
    if isinstance(value, list):
        for item in value:
            if field == "param_dict" and isinstance(item, list) and len(item) == 2 and isinstance(item[0], str):
                item = item[1]
            (_check_number if field == "param_dict" else _check)(item, field)
    elif isinstance(value, dict):
        if isinstance(count := value.get("repetitions"), int | float):
            limits.check_gates(int(abs(count)))  # Cirq makes a name for each.
        kind = str(value.get("cirq_type", ""))
        if kind.startswith("sympy."):
            _check_number(value, field)
        elif kind.startswith("pandas.") or (not kind and field not in _MAPS):
            raise InputError(f"the field '{field}' holds something that is no part of a circuit")
        else:
            for key, item in value.items():
                _check(item, key if kind else field)


def _check_number(value: Any, field: str) -> None:
    """Only numbers and SymPy's own objects, all the way down."""
    if isinstance(value, list):
        for item in value:
            _check_number(item, field)
    elif isinstance(value, dict) and str(value.get("cirq_type")).startswith(("sympy.", "complex")):
        for key, item in value.items():
            if key != "cirq_type" and (value["cirq_type"], key) != ("sympy.Symbol", "name"):
                _check_number(item, field)
    elif not isinstance(value, int | float):
        raise InputError(f"the field '{field}' must hold numbers and symbols only")
