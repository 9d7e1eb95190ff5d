"""Check the arguments of `approximate` that say what to approximate with."""

import math
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlinf.families.powers import space_of_powers
from jaxlinf.families.spaces import Chebyshev, OwnBasis, Space
from jaxlinf.families.target import between, frozen
from jaxlinf.inputs.functions import read_function
from jaxlinf.inputs.options import read_count
from jaxlinf.inputs.system import MOST_COLUMNS
from jaxlinf.numerics.arrays import is_traced

# Past this, the powers of any t outside [1/2, 2] leave the range of float64.
HIGHEST_POWER = 1023


def check_one_of(**arguments: Any) -> None:
    given = [name for name, value in arguments.items() if value is not None]
    if not given:
        raise TypeError(f"approximate needs one of {', '.join(arguments)}.")
    if len(given) > 1:
        raise ValueError(f"{' and '.join(given)} cannot be given together. Choose one.")


def read_space(degree: Any, powers: Any, basis: Any, intervals: Array) -> Space:
    """From the one of the three that is not None."""
    if powers is not None:
        return space_of_powers(_read_powers(powers), frozen(intervals))
    if basis is not None:
        return _read_basis(basis, frozen(intervals))
    degree = read_count(degree, "degree", 0)
    if degree >= MOST_COLUMNS:
        raise ValueError(f"degree is {degree}; the limit is {MOST_COLUMNS - 1}.")
    return Chebyshev(degree + 1, intervals.ravel()[np.array([0, -1])])


def read_max_error(max_error: Any) -> float:
    if is_traced(max_error):
        raise TypeError("max_error decides the shape of x, so it cannot be traced.")
    value = np.asarray(max_error)
    if value.ndim or value.dtype.kind not in "iuf":
        raise TypeError(f"max_error must be a number, not {max_error!r}.")
    if not 0 < value < math.inf:
        raise ValueError(f"max_error must be positive and finite, not {max_error}.")
    return float(value)


def read_round_to(round_to: Any) -> np.dtype:
    try:
        dtype = jnp.dtype(round_to)
    except TypeError:
        dtype = np.dtype(object)
    if not jnp.issubdtype(dtype, jnp.floating):
        raise TypeError(f"round_to must be a floating type, such as float32, not {round_to!r}.")
    return dtype


def _read_powers(powers: Any) -> tuple[int, ...]:
    if isinstance(powers, jax.Array | np.ndarray) and not is_traced(powers):
        powers = powers.tolist()
    if not isinstance(powers, Iterable) or isinstance(powers, str | jax.Array):
        raise TypeError(f"powers must be a list of integers, and static under jit, not {powers!r}.")
    read = tuple(read_count(power, "Each of powers", 0) for power in powers)
    if not read or len(set(read)) < len(read):
        raise ValueError(f"powers must be one or more integers without repeats, not {list(read)}.")
    if max(read) > HIGHEST_POWER:
        raise ValueError(f"powers holds {max(read)}; the limit is {HIGHEST_POWER}.")
    return read


def _read_basis(basis: Any, intervals: Array) -> OwnBasis:
    if not callable(basis):
        raise TypeError(
            f"basis must be a function from n points to an (n, m) matrix, not {basis!r}."
        )
    function = read_function(basis, "basis", rows=True)
    start, end = intervals[0]
    m = function(between(start, end, np.linspace(0, 1, 3, dtype=intervals.dtype))).shape[1]
    if m > MOST_COLUMNS:
        raise ValueError(f"basis has {m} columns; the limit is {MOST_COLUMNS}.")

    def rows(t: Array) -> Array:
        matrix = function(t)
        if matrix.shape[1] != m:
            raise ValueError(f"basis must always have {m} columns, not {matrix.shape[1]}.")
        return matrix

    return OwnBasis(m, rows)
