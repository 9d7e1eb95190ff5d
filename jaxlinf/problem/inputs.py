"""Turn the arrays that users pass into floating arrays of one dtype, or say what is wrong."""

import inspect
import os
import typing
import warnings
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

AnyArray = Array | np.ndarray

# Rows are indexed in int32, with room for the padding of the last block.
MOST_ROWS = 2**31 - 2**24


def read_system(A: Any, b: Any, weights: Any) -> tuple[Array, Array, Array | None]:
    """A, b and the weights, checked against each other. Masked entries become weights of 0."""
    matrix = read_array(A, "A")
    if matrix.ndim != 2:
        hint = (
            "For one column pass A[:, None]." if matrix.ndim == 1 else "For a batch use fit_batch."
        )
        raise ValueError(f"A must have shape (n, m), not {matrix.shape}. {hint}")
    if matrix.shape[1] == 0:
        raise ValueError(f"A has no columns: its shape is {matrix.shape}.")
    return read_observations("A", A, matrix, b, weights)


def read_observations(
    name: str, given: Any, rows: AnyArray, b: Any, weights: Any
) -> tuple[Array, Array, Array | None]:
    """Check b and the weights against `rows`, read from the argument `given`, and cast all."""
    n, rhs = len(rows), read_array(b, "b")
    check_row_count(name, n)
    if rhs.ndim not in (1, 2) or len(rhs) != n:
        transposed = rows.ndim == 2 and rhs.shape[:1] == rows.shape[1:]
        raise ValueError(
            f"b must have shape ({n},) or ({n}, k) to match {name} of shape {rows.shape}, "
            f"not {rhs.shape}.{f' Is {name} transposed?' if transposed else ''}"
        )
    arguments = {name: (given, rows), "b": (b, rhs)}
    factors = None
    if weights is not None:
        factors = read_array(weights, "weights")
        if factors.shape not in ((n,), rhs.shape):
            shapes = " or ".join(map(str, dict.fromkeys([(n,), rhs.shape])))
            raise ValueError(f"weights must have shape {shapes}, not {factors.shape}.")
        arguments["weights"] = (weights, factors)
    dtype = working_dtype(arguments)
    if any(np.ma.isMaskedArray(value) for value in (given, b, weights)):
        factors = _mask_weights(given, b, weights, factors, rhs.shape)
    return cast(rows, dtype), cast(rhs, dtype), None if factors is None else cast(factors, dtype)


def check_row_count(name: str, n: int) -> None:
    if not 0 < n <= MOST_ROWS:
        raise ValueError(f"{name} has {n or 'no'} rows; a fit needs from 1 to {MOST_ROWS}.")


def read_array(value: Any, name: str) -> AnyArray:
    """A real JAX or NumPy array."""
    if not isinstance(value, Array):
        if hasattr(value, "toarray"):
            raise TypeError(f"{name} is a sparse matrix. Pass {name}.toarray().")
        try:
            value = _from_host(value)
        except (TypeError, ValueError) as error:
            raise TypeError(f"{name} must be a rectangular array of numbers: {error}") from error
    if value.dtype.kind == "c":
        raise TypeError(f"{name} is complex, and only real problems are supported.")
    if value.dtype.kind not in "biuf" and not jnp.issubdtype(value.dtype, jnp.floating):
        raise TypeError(f"{name} must hold real numbers, not {value.dtype}.")
    return value


def cast(array: AnyArray, dtype: np.dtype) -> Array:
    """The array in the given dtype, untouched if it has it already.

    A NumPy array stays one until a jitted program takes it, which is faster than converting it.
    """
    weak = getattr(array, "weak_type", False)
    return typing.cast(Array, array if array.dtype == dtype and not weak else array.astype(dtype))


def _from_host(value: Any) -> AnyArray:
    if value is None:
        raise TypeError("got None")
    try:
        array = np.asarray(value)
    except jax.errors.TracerArrayConversionError:
        return jnp.asarray(value)  # A list that holds tracers.
    return array.astype(np.float64) if array.dtype == object else array


def working_dtype(arguments: dict[str, tuple[Any, AnyArray]]) -> np.dtype:
    """The widest float among the arrays and at least float32, as far as JAX allows."""
    widest = jax.dtypes.canonicalize_dtype(np.float64)
    # As in JAX, integers and Python's own floats follow the typed floats beside them.
    widths = {
        name: array.dtype.itemsize
        for name, (given, array) in arguments.items()
        if array.dtype.kind not in "biu" and not isinstance(given, list | tuple)
    }
    narrowed = [name for name, width in widths.items() if width > 4 and widest == np.float32]
    if widest == np.float32:
        narrowed += [name for name, (_, array) in arguments.items() if _has_long_integers(array)]
    if narrowed:
        _warn_user(
            f"JAX narrows the 64-bit input ({', '.join(narrowed)}) to float32. To fit in float64, "
            "call jax.config.update('jax_enable_x64', True) first; to fit in float32 without this "
            "warning, pass float32 arrays."
        )
    return widest if max(widths.values(), default=8) > 4 else np.dtype(np.float32)


def _has_long_integers(array: AnyArray) -> bool:
    """Whether float32 would round these integers, as it does time stamps."""
    if not (isinstance(array, np.ndarray) and array.dtype.kind in "iu" and array.size):
        return False
    return max(int(array.max()), -int(array.min())) > 2**24


def _mask_weights(
    rows: Any, b: Any, weights: Any, factors: AnyArray | None, shape: tuple[int, ...]
) -> AnyArray:
    """Weights of b's shape that are 0 wherever an entry that the row needs is masked."""
    n = shape[0]
    masked = np.zeros(shape, bool).reshape(n, -1)
    if np.ma.isMaskedArray(rows):
        masked |= np.ma.getmaskarray(rows).reshape(n, -1).any(1, keepdims=True)
    for value in filter(np.ma.isMaskedArray, (b, weights)):
        masked |= np.ma.getmaskarray(value).reshape(n, -1)
    return jnp.where(masked, 0, 1 if factors is None else factors.reshape(n, -1)).reshape(shape)


def _warn_user(message: str) -> None:
    """Warn at the first frame outside the package."""
    package, level, frame = str(Path(__file__).parents[1]), 1, inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(package + os.sep):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, stacklevel=level)
