"""Check the arguments of a nonlinear fit."""

import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlinf.inputs.arrays import cast, off_device, read_array
from jaxlinf.inputs.parameters import Layout, joined, read_bounds, read_parameters
from jaxlinf.inputs.system import working_dtype
from jaxlinf.inputs.tracing import identified, trace
from jaxlinf.numerics.arrays import namespace
from jaxlinf.numerics.modes import is_in_shard_map, varying_alike
from jaxlinf.problem.residual import Residual, Task
from jaxlinf.routes.options import Options


def read_task(
    residual: Any, x0: Any, args: Any, weights: Any, bounds: Any, options: Options
) -> tuple[Residual, Task, Layout]:
    if not callable(residual):
        raise TypeError(f"residual must be a function of x, not {type(residual).__name__}.")
    layout, leaves = read_parameters(x0)
    args = tuple(map(_without_pandas, args if isinstance(args, tuple) else (args,)))

    def of_flat(x: Array) -> Any:
        return residual(layout.unflattened(x), *args)

    start = joined([array for _, array in leaves], _dtype_of(leaves, args))
    traced = trace(of_flat, start)
    if traced.is_narrower:  # It cannot be fitted more finely than it rounds.
        start = cast(start, np.dtype(np.float32))
        traced = trace(of_flat, start)
    factors = _read_weights(weights, traced.shape, start.dtype)
    task = Task(start, traced.constants, factors, read_bounds(bounds, layout, start.dtype))
    if is_in_shard_map():  # The search will call it with an x that varies as all the rest do.
        start = varying_alike(lambda task, _: task.start)(task, options)
        traced = trace(of_flat, start)
        task = task._replace(start=start, constants=traced.constants)
    return identified(traced, start), task, layout


def _dtype_of(leaves: list[tuple[Any, Any]], args: Any) -> np.dtype:
    """That of x0. Integers and Python's own floats follow the arrays in `args`."""
    own = [given for given, _ in leaves if _is_typed_float(given)]
    name, typed = (
        ("x0", own) if own else ("args", list(filter(_is_typed_float, jax.tree.leaves(args))))
    )
    widest = max(typed, key=lambda leaf: leaf.dtype.itemsize, default=None)
    return working_dtype({} if widest is None else {name: (widest, widest)})


def _is_typed_float(leaf: Any) -> bool:
    is_typed = hasattr(leaf, "dtype") and not getattr(leaf, "weak_type", False)
    return (
        is_typed and isinstance(leaf.dtype, np.dtype) and jnp.issubdtype(leaf.dtype, jnp.floating)
    )


def _without_pandas(argument: Any) -> Any:
    pandas = sys.modules.get("pandas")
    is_column = pandas is not None and isinstance(argument, pandas.Series | pandas.Index)
    return read_array(argument, "A column in args") if is_column else argument


def _read_weights(weights: Any, shape: tuple[int, ...], dtype: np.dtype) -> Array | None:
    if weights is None:
        return None
    factors = off_device(
        read_array(weights.filled(0) if np.ma.isMaskedArray(weights) else weights, "weights")
    )
    if factors.shape == (int(np.prod(shape)),):
        return cast(factors, dtype)
    if factors.ndim not in (0, len(shape)) or any(
        k not in (1, n) for k, n in zip(factors.shape, shape, strict=False)
    ):
        raise ValueError(
            f"weights must have the shape of the residual, {shape}, not {factors.shape}."
        )
    return namespace(factors).broadcast_to(cast(factors, dtype), shape).ravel()
