"""Check an interval, and what the user's functions return on it."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxlinf.families.target import Function
from jaxlinf.inputs.arrays import AnyArray, cast, read_unmasked
from jaxlinf.inputs.system import working_dtype
from jaxlinf.numerics.arrays import is_traced, namespace, on_host

# How a function objects to the kind of argument that it is given.
REFUSALS = AttributeError, IndexError, TypeError, ValueError


def read_intervals(interval: Any, half_line: bool = False) -> Array:
    """Ascending pairs, (k, 2). A NumPy array, unless it is traced: bad values are then NaN."""
    ends = read_unmasked(interval, "interval")
    if ends.ndim not in (1, 2) or ends.shape[-1] != 2 or not ends.size:
        raise ValueError(
            f"interval must be a pair (start, end) or a list of pairs, not of shape {ends.shape}."
        )
    dtype = working_dtype({"interval": (interval, ends)})
    ends = cast(_without_subnormals(ends, dtype), dtype).reshape(-1, 2)
    xp, ends = (jax.numpy, ends) if is_traced(ends) else (np, np.array(ends))
    ends = ends[xp.argsort(ends[:, 0])] if len(ends) > 1 else ends
    ascending = (ends[:, 0] < ends[:, 1]).all() & (xp.isinf(ends).sum() <= half_line)
    apart = (ends[:-1, 1] <= ends[1:, 0]).all()
    if is_traced(ends):
        return xp.where(ascending & apart, ends, np.nan)
    if not ascending:
        hint = "but for one end" if half_line else "unless degree is a pair (p, q)"
        raise ValueError(
            f"interval must be finite and ascending, not {ends.squeeze().tolist()}. It may not be "
            f"empty, nor infinite {hint}."
        )
    if not apart:
        raise ValueError(f"interval has pairs that overlap: {ends.tolist()}.")
    return ends  # type: ignore[return-value]


def read_function(function: Callable[[Any], Any], name: str, rows: bool = False) -> Function:
    """On the host it gets a NumPy array if it takes one, and its result stays there if it can.

    With `rows` it returns a row for each point, and never takes one number.
    """

    def on_jax_array(t: Any) -> Any:
        return function(jax.device_put(t))

    def on_each_number(t: np.ndarray) -> Any:
        first = function(t[0])
        if isinstance(first, Array):  # A JAX function would be slow, and may close over a tracer.
            with contextlib.suppress(*(() if is_traced(first) else REFUSALS)):
                return jax.vmap(function)(t)
        return [first, *map(function, t[1:])]

    def checked(t: Any) -> Any:
        ways = (function, on_each_number, on_jax_array) if on_host(t) else (function, mapped)
        result = _first_that_works(ways[::2] if rows else ways, t)
        values = read_unmasked(result, f"The result of {name}")
        if values.shape[:1] != t.shape or values.ndim != 1 + rows or not values.size:
            wanted = f"row for each point, ({len(t)}, m)"
            wanted = wanted if rows else f"value for each point, {t.shape}"
            raise ValueError(f"{name} must return one {wanted}, not {values.shape}.")
        xp: Any = jax.numpy if is_traced(values) or not on_host(t) else np
        return xp.asarray(values, t.dtype)

    def mapped(t: Any) -> Any:
        return jax.vmap(function)(t)

    return checked


def _first_that_works(ways: Sequence[Callable[[Any], Any]], t: Any) -> Any:
    """One number for many points is a constant, or comes from a function that takes one number."""
    errors = []
    for way in ways:
        try:
            result = way(t.copy())
        except REFUSALS as error:
            errors.append(error)
            continue
        if isinstance(result, list) or np.ndim(result):
            return result
    if not errors:
        return result
    # A function of one number has its own reason, such as a point outside its domain.
    raise errors[min(1, len(errors) - 1)]


def _without_subnormals(ends: AnyArray, dtype: np.dtype) -> AnyArray:
    """XLA takes a subnormal number for 0, which may lie outside. Such an end moves inwards."""
    if ends.dtype.kind != "f" or ends.dtype.itemsize not in (4, 8):
        return ends
    xp, integer, tiny = namespace(ends), f"i{ends.dtype.itemsize}", np.finfo(dtype).tiny
    frozen = jax.lax.stop_gradient(ends) if is_traced(ends) else ends
    bits = xp.asarray(frozen, ends.dtype.newbyteorder("=")).view(integer)
    size = bits & np.iinfo(integer).max
    is_subnormal = (size > 0) & (size < np.array(tiny, ends.dtype.type).view(integer))
    inwards = xp.where((bits < 0) == np.array([False, True]), np.array([tiny, -tiny]), 0)
    return xp.where(is_subnormal, inwards, ends)
