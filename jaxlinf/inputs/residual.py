"""Trace a user's residual once, and check it and the arrays that go with it."""

import hashlib
import sys
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlinf.inputs.arrays import cast, off_device, read_array
from jaxlinf.inputs.parameters import Layout, joined, read_bounds, read_parameters
from jaxlinf.inputs.system import check_row_count, working_dtype
from jaxlinf.numerics.arrays import namespace
from jaxlinf.problem.residual import Residual, Task

Function = Callable[[Array, list[Array]], Array]

UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)
REMEDY = (
    "residual must be written in JAX, which traces it for its Jacobian. Use jax.numpy in place of "
    "numpy, math and scipy on anything that depends on x, jnp.where in place of if and of boolean "
    "indexing, and jnp.stack or .at[].set() to fill an array."
)


def read_task(
    residual: Any, x0: Any, args: Any, weights: Any, bounds: Any
) -> tuple[Residual, Task, Layout]:
    if not callable(residual):
        raise TypeError(f"residual must be a function of x, not {type(residual).__name__}.")
    layout, leaves = read_parameters(x0)
    args = tuple(map(_without_pandas, args if isinstance(args, tuple) else (args,)))
    dtype = _dtype_of([pair for pair in leaves if _is_typed_float(pair[0])], args)
    while True:
        start = joined([array for _, array in leaves], dtype)
        function, constants, result = _traced(
            lambda x: residual(layout.unflattened(x), *args), start
        )
        # A residual that rounds to float32 cannot be fitted more finely.
        if dtype == np.float32 or all(part.dtype.itemsize > 4 for part in result):
            break
        dtype = np.dtype(np.float32)
    shape = result[0].shape if len(result) == 1 else (sum(part.size for part in result),)
    task = Task(
        start, constants, _read_weights(weights, shape, dtype), read_bounds(bounds, layout, dtype)
    )
    return _identified(function, start, constants), task, layout


def _dtype_of(typed: list[tuple[Any, Any]], args: Any) -> np.dtype:
    """That of x0. Integers and Python's own floats follow the arrays in `args`."""
    if typed:
        return working_dtype({"x0": max(typed, key=lambda pair: pair[1].dtype.itemsize)})
    widths = [leaf.dtype.itemsize for leaf in filter(_is_typed_float, jax.tree.leaves(args))]
    return np.dtype(
        jax.dtypes.canonicalize_dtype(float if max(widths, default=8) > 4 else np.float32)
    )


def _is_typed_float(leaf: Any) -> bool:
    is_typed = hasattr(leaf, "dtype") and not getattr(leaf, "weak_type", False)
    return (
        is_typed and isinstance(leaf.dtype, np.dtype) and jnp.issubdtype(leaf.dtype, jnp.floating)
    )


def _without_pandas(argument: Any) -> Any:
    pandas = sys.modules.get("pandas")
    is_column = pandas is not None and isinstance(argument, pandas.Series | pandas.Index)
    return read_array(argument, "A column in args") if is_column else argument


def _traced(of_x: Callable[[Array], Any], start: Array) -> tuple[Function, list[Array], list[Any]]:
    """The flat residual, the arrays that it uses, and the shapes and types of what it returned.

    It is traced at each call, so that it sees what its closure and its globals hold now.
    """
    result: list[Any] = []

    def flat(x: Array) -> Array:
        parts = [jnp.asarray(part) for part in jax.tree.leaves(of_x(x))]
        if not all(jnp.issubdtype(part.dtype, jnp.floating) for part in parts):
            raise TypeError(
                f"residual must return real floats, not {[str(part.dtype) for part in parts]}. "
                "For the modulus of complex errors, return their jnp.abs."
            )
        check_row_count("The result of residual", sum(part.size for part in parts))
        result.extend(jax.ShapeDtypeStruct(part.shape, part.dtype) for part in parts)
        return jnp.concatenate([part.ravel().astype(x.dtype) for part in parts])

    try:
        with jax.default_matmul_precision("highest"):
            closed = jax.make_jaxpr(flat)(start)
    except (TypeError, IndexError, ValueError) as error:
        if isinstance(error, UNTRACEABLE) or isinstance(error.__cause__, UNTRACEABLE):
            raise TypeError(REMEDY) from error
        raise
    jaxpr = closed.jaxpr
    constants = [
        c if isinstance(c, Array) else jax.device_put(np.asarray(c)) for c in closed.consts
    ]
    return lambda x, constants: jax.core.eval_jaxpr(jaxpr, constants, x)[0], constants, result


def _identified(function: Function, start: Array, constants: list[Array]) -> Residual:
    """The text of the program for its values and first derivatives says which residual this is."""
    shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), (start, constants))

    def text_of(mode: Callable[..., Any]) -> str:
        def derivative(x: Array, constants: list[Array]) -> Any:
            moving = {j: c for j, c in enumerate(constants) if jnp.issubdtype(c.dtype, jnp.inexact)}

            def moved(x: Array, moving: dict[int, Array]) -> Array:
                return function(x, [moving.get(j, c) for j, c in enumerate(constants)])

            return mode(moved, x, moving)

        return jax.jit(derivative, keep_unused=True).lower(*shapes).as_text()

    try:
        return Residual(function, True, _fingerprint(text_of(_forward)))
    except (TypeError, ValueError, NotImplementedError):
        pass
    try:
        return Residual(function, False, _fingerprint(text_of(_reverse)))
    except (TypeError, ValueError, NotImplementedError) as error:
        raise TypeError(
            f"JAX cannot differentiate residual: {error} Write that part in jax.numpy, or give it "
            "a derivative with jax.custom_jvp."
        ) from error


def _forward(function: Callable[..., Array], *point: Any) -> Any:
    return jax.jvp(function, point, point)


def _reverse(function: Callable[..., Array], *point: Any) -> Any:
    values, pull_back = jax.vjp(function, *point)
    return values, pull_back(values)


def _fingerprint(text: str) -> Hashable:
    # The text does not say which Python function a callback calls.
    return object() if "callback" in text else hashlib.sha256(text.encode()).digest()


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
