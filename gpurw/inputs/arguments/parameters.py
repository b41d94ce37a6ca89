"""The values that a user gives for parameters, as an array of NumPy or of JAX."""

import sys
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gpurw.diagram.circuit import ParameterNames
from gpurw.errors import InputError


def parameter_array(xp: Any, names: Sequence[str], values: Any) -> Any:
    """Shape (..., len(names)), from such an array or from a mapping by name, Parameter or ParameterVector."""
    if values is None:
        values = {}
    if isinstance(names, ParameterNames) and not isinstance(values, Mapping):
        warnings.warn(
            f"an array of values follows the inputs ordered by name ({_listed(names)}), and the file declares them in "
            f"another order ({_listed(names.declared)}); a mapping by name leaves no doubt",
            stacklevel=4,
        )
    if isinstance(values, Mapping):
        by_name: dict[str, Any] = {}
        vectors = {name.rpartition("[")[0] for name in names if name.endswith("]")}.difference(names)
        for key, value in values.items():
            if hasattr(key, "params") or str(key) in vectors:
                vector = _real_array(xp, value)
                members = [name for name in names if name.startswith(f"{getattr(key, 'name', key)}[")]
                length = (
                    len(key) if hasattr(key, "params") else 1 + max(int(m.rpartition("[")[2][:-1]) for m in members)
                )
                if vector.shape[-1:] != (length,):
                    raise InputError(f"'{getattr(key, 'name', key)}' has {length} elements; got shape {vector.shape}")
                by_name |= {name: vector[..., int(name.rpartition("[")[2][:-1])] for name in members}
            else:
                by_name[str(key)] = _real_array(xp, value)
        if unknown := by_name.keys() - set(names):
            raise InputError(f"the circuit has no parameter '{min(unknown)}'; it has {_listed(names) or 'none'}")
        if missing := [name for name in names if name not in by_name]:
            raise InputError(f"no value for the parameters {_listed(missing)}; give parameters=, or --param name=value")
        batch = broadcast_shapes("parameters", *(value.shape for value in by_name.values()))
        values = xp.stack([xp.broadcast_to(by_name[name], batch) for name in names], axis=-1) if names else np.zeros(0)
    array = _real_array(xp, values)
    if array.shape[-1:] != (len(names),):
        raise InputError(
            f"the circuit has {len(names)} parameters ({_listed(names) or 'none'}), so their array must have shape "
            f"(..., {len(names)}); got {array.shape}"
        )
    return array


def bound(circuit: Any, parameters: Any) -> Any:
    """The circuit with one set of values in place of its parameters."""
    values = parameter_array(np, circuit.parameters, parameters)
    if values.ndim != 1:
        raise InputError(f"this takes one set of parameter values, and a Plan takes batches; got shape {values.shape}")
    return circuit.bound(values.tolist()) if len(values) else circuit


def _real_array(xp: Any, values: Any) -> Any:
    try:
        array = xp.asarray(values)
    except (TypeError, ValueError) as error:
        raise InputError(f"parameter values must be an array of real numbers: {str(error).splitlines()[0]}") from None
    if array.dtype.kind not in "fiub":
        raise InputError(f"parameter values must be real numbers; got {array.dtype}")
    if not is_traced(array) and not np.isfinite(array).all():
        raise InputError("a parameter value is NaN or infinite; angles must be finite numbers")
    return array.astype(float)


def is_traced(array: Any) -> bool:
    """Whether JAX is tracing the array, so that its values cannot be looked at."""
    return any(kind.__name__ == "Tracer" for kind in type(array).__mro__)


def broadcast_shapes(what: str, *shapes: tuple[int, ...]) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        raise InputError(
            f"the batch shapes of the {what}, {' and '.join(map(str, dict.fromkeys(shapes)))}, do not broadcast"
        ) from None


def _listed(names: Sequence[str]) -> str:
    return ", ".join(names[:6]) + (", ..." if len(names) > 6 else "")


def array_module(usual: Any, *values: Any) -> Any:
    """`jax.numpy` if JAX is tracing any of the values, or anything in their lists and mappings, and else `usual`."""
    jax = sys.modules.get("jax")
    waiting = list(values) if jax else []
    for value in waiting:
        if jax and is_traced(value):
            return jax.numpy
        if isinstance(value, Mapping | list | tuple):
            inner = value.values() if isinstance(value, Mapping) else value
            waiting += [item for item in inner if not isinstance(item, str | float | int)]
    return usual


def require_untraced(*values: Any) -> None:
    if array_module(np, *values) is not np:
        raise InputError("this takes numbers, and JAX is tracing them; apply jax.value_and_grad to the value instead")


def bound_if_single(circuit: Any, parameters: Any, xp: Any) -> tuple[Any, Any]:
    """Numbers reduce further than free angles, so one set of values is put into the circuit."""
    values = parameter_array(array_module(xp, parameters), circuit.parameters, parameters)
    if isinstance(values, np.ndarray) and values.ndim == 1 and len(values):
        return circuit.bound(values.tolist()), values[:0]
    return circuit, values
