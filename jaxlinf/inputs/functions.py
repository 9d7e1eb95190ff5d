"""Check an interval, and what the user's functions return on it."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxlinf.families.target import Function
from jaxlinf.inputs.arrays import cast, read_unmasked
from jaxlinf.inputs.system import working_dtype
from jaxlinf.numerics.arrays import is_traced, on_host


def read_interval(interval: Any) -> Array:
    """A NumPy array, unless it is traced."""
    ends = read_unmasked(interval, "interval")
    if ends.shape != (2,):
        raise ValueError(f"interval must be a pair (start, end), not of shape {ends.shape}.")
    ends = cast(ends, working_dtype({"interval": (interval, ends)}))
    if is_traced(ends):
        return jax.numpy.where(ends[0] < ends[1], ends, np.nan)
    if not -np.inf < ends[0] < ends[1] < np.inf:
        raise ValueError(f"interval must be finite and ascending, not {ends}.")
    return np.array(ends)  # type: ignore[return-value]


def read_function(function: Callable[[Any], Any], name: str) -> Function:
    """On the host it gets a NumPy array if it takes one, and its result stays there if it can."""

    def checked(t: Any) -> Any:
        try:
            result = function(t.copy())
        except (AttributeError, TypeError, jax.errors.TracerArrayConversionError):
            if not on_host(t):
                raise
            result = function(jax.device_put(t))
        values = read_unmasked(result, f"The result of {name}")
        if values.shape not in ((), t.shape):
            raise ValueError(
                f"{name} must return one value for each point, {t.shape}, not {values.shape}."
            )
        xp: Any = jax.numpy if is_traced(values) or not on_host(t) else np
        return xp.broadcast_to(xp.asarray(values, t.dtype), t.shape)

    return checked
