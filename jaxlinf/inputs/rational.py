"""Check a rational function's degrees, and the arguments of `fit_rational`."""

from typing import Any

import numpy as np
from jax import Array

from jaxlinf.families.target import Samples
from jaxlinf.inputs.arrays import cast, off_device, read_array, read_unmasked
from jaxlinf.inputs.options import read_count
from jaxlinf.inputs.polynomials import read_points
from jaxlinf.inputs.stamps import rounded_rows
from jaxlinf.inputs.system import read_observations
from jaxlinf.results.rational import Rational

# A product of p + q + 2 mantissas must fit in a float, and the work grows as the fourth power.
HIGHEST_DEGREE = 100

Rational._read_points = read_points


def read_degrees(degrees: Any, name: str) -> tuple[int, int]:
    if not isinstance(degrees, tuple | list) or len(degrees) != 2:
        error = ValueError if isinstance(degrees, tuple | list) else TypeError
        raise error(f"{name} must be a pair (p, q) for a rational function, not {degrees!r}.")
    p, q = (read_count(degree, f"Each entry of {name}", 0) for degree in degrees)
    if max(p, q) > HIGHEST_DEGREE:
        raise ValueError(f"{name} is {(p, q)}; a rational function's limit is {HIGHEST_DEGREE}.")
    return p, q


def read_data(t: Any, b: Any, weights: Any) -> tuple[Samples, tuple[Array, ...]]:
    """The rows in one dtype, and the marks of those whose integers it could not hold."""
    points = read_array(t, "t")
    if points.ndim != 1:
        raise ValueError(f"t must have shape (n,), not {points.shape}.")
    if (shape := read_array(b, "b").shape) != points.shape:
        raise ValueError(f"b must have t's shape {points.shape}, not {shape}. For many, use vmap.")
    values, factors, rounded = read_observations("t", t, points, b, weights)
    factors = np.ones(shape, values.dtype) if factors is None else factors  # type: ignore[assignment]
    lost: Any = rounded_rows(points, values.dtype)
    data = Samples(*map(off_device, (cast(points, values.dtype), values, factors)))  # type: ignore[arg-type]
    return data, rounded if lost is None else (*rounded, lost)


def read_range(domain: Any, dtype: np.dtype) -> Array:
    """None is an empty one."""
    ends = read_unmasked((np.inf, -np.inf) if domain is None else domain, "domain")
    if ends.shape != (2,):
        raise ValueError(f"domain must be a pair (start, end), not of shape {ends.shape}.")
    if domain is not None and isinstance(ends, np.ndarray) and not ends[0] < ends[1]:
        raise ValueError(f"domain must be ascending, not {ends}.")
    return cast(ends, dtype)
