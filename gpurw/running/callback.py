"""A function that runs on the host's kernels, as one operation that JAX can trace, batch and differentiate."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from gpurw.errors import InputError

_COTANGENT_ENTRIES = 1 << 22


class OnHost(NamedTuple):
    """Functions of bits (..., outputs) and parameters (..., parameters), both with the same leading shape.

    `value` gives (..., entries). With one entry, `with_gradient` also gives (..., parameters). With more, `pull_back`
    takes cotangents (..., entries) too, and gives their sum with the derivatives by each parameter.
    """

    entries: int
    is_real: bool
    value: Callable[..., Any]
    with_gradient: Callable[..., tuple[Any, Any]]
    pull_back: Callable[..., Any] | None = None

    @property
    def dtype(self) -> Any:
        return jax.dtypes.canonicalize_dtype(float if self.is_real else complex)


def _on_host(function: Callable[..., Any], shapes: Any, *arguments: Any) -> Any:
    def run(*arrays: Any) -> Any:
        if not np.isfinite(arrays[1]).all():
            raise InputError("a parameter value is NaN or infinite; angles must be finite numbers")
        results = function(np.asarray(arrays[0]), np.asarray(arrays[1], float), *map(np.asarray, arrays[2:]))
        return jax.tree.map(lambda result, shape: np.asarray(result, shape.dtype), results, shapes)

    return jax.pure_callback(run, shapes, *arguments, vmap_method="broadcast_all")


def _no_higher_derivative(*_: Any, **__: Any) -> Any:
    raise InputError('gpurw\'s own kernels give first derivatives only; for higher ones, pass backend="jax"')


def traced(function: OnHost, bits: Any, parameters: Any) -> Any:
    batch = jnp.broadcast_shapes(bits.shape[:-1], parameters.shape[:-1])
    bits, parameters = (jnp.broadcast_to(array, (*batch, array.shape[-1])) for array in (bits, parameters))
    values, gradients = (
        jax.ShapeDtypeStruct((*batch, n), function.dtype) for n in (function.entries, parameters.shape[-1])
    )

    @jax.custom_jvp
    def with_gradient(bits: Any, parameters: Any) -> Any:
        return _on_host(function.with_gradient, (values, gradients), bits, parameters)

    @jax.custom_jvp
    def value(bits: Any, parameters: Any) -> Any:
        return _on_host(function.value, values, bits, parameters)

    @value.defjvp
    def _(primals: Any, tangents: Any) -> tuple[Any, Any]:
        if function.entries > 1:
            return value(*primals), _linear.bind(*primals, tangents[1], function=function, transposed=False)
        result, gradient = with_gradient(*primals)
        return result, (gradient * tangents[1]).sum(axis=-1, keepdims=True).astype(result.dtype)

    with_gradient.defjvp(_no_higher_derivative)
    return value(bits, parameters)


# With many entries the Jacobian is large, so it is a linear operation of its own, whose transpose is one reverse pass.
_linear = Primitive("gpurw_linear")


def _linear_shape(bits: Any, parameters: Any, vector: Any, *, function: OnHost, transposed: bool) -> Any:
    if transposed:
        return jax.core.ShapedArray(parameters.shape, parameters.dtype)
    return jax.core.ShapedArray((*parameters.shape[:-1], function.entries), function.dtype)


def _pushed_forward(function: OnHost, bits: Any, parameters: Any, tangents: Any) -> Any:
    """By one reverse pass for each entry."""
    assert function.pull_back is not None
    step, parts = max(1, _COTANGENT_ENTRIES // (function.entries * max(1, parameters[..., 0].size))), []
    for start in range(0, function.entries, step):
        units = np.eye(min(step, function.entries - start), function.entries, start)
        rows = function.pull_back(bits[..., None, :], parameters[..., None, :], units)
        parts.append((rows * tangents[..., None, :]).sum(axis=-1))
    return np.concatenate(parts, axis=-1)


def _run_linear(*arguments: Any, function: OnHost, transposed: bool) -> Any:
    shape, pull_back = _linear_shape(*arguments, function=function, transposed=transposed), function.pull_back
    assert pull_back is not None
    host = (lambda *arrays: pull_back(*arrays).real) if transposed else functools.partial(_pushed_forward, function)
    return _on_host(host, jax.ShapeDtypeStruct(shape.shape, shape.dtype), *arguments)


def _transpose_linear(cotangent: Any, bits: Any, parameters: Any, _: Any, *, function: OnHost, transposed: bool) -> Any:
    cotangent = ad.instantiate_zeros(cotangent)
    return None, None, _linear.bind(bits, parameters, cotangent, function=function, transposed=not transposed)


def _batch_linear(arguments: Any, axes: Any, **settings: Any) -> tuple[Any, int]:
    size = next(array.shape[axis] for array, axis in zip(arguments, axes, strict=True) if axis is not None)
    moved = [
        jnp.broadcast_to(array, (size, *array.shape)) if axis is None else jnp.moveaxis(array, axis, 0)
        for array, axis in zip(arguments, axes, strict=True)
    ]
    return _linear.bind(*moved, **settings), 0


_linear.def_abstract_eval(_linear_shape)
_linear.def_impl(_run_linear)
mlir.register_lowering(_linear, mlir.lower_fun(_run_linear, multiple_results=False))
ad.primitive_transposes[_linear] = _transpose_linear
ad.primitive_jvps[_linear] = _no_higher_derivative
batching.primitive_batchers[_linear] = _batch_linear
