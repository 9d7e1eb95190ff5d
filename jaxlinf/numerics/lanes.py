"""Arithmetic on tiny arrays of many fits, with the fits along the last axis.

Under `vmap` the batch is the first axis, and a CPU works through each fit's few numbers one at a
time. On the last axis each fit has a lane of the vector unit, and short sums are written out.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxlinf.numerics.rules import Function, with_batch_form

# Longer sums and choices are not written out.
MOST_TERMS = 33


def batch_last(function: Function) -> Function:
    """Have each `vmap` put its axis last, for a function that broadcasts over trailing axes."""

    def batch(itself: Function, size: int, axes: Any, *arrays: Array) -> Array:
        def in_lanes(array: Array, axis: int | None) -> Array:
            if axis is None:
                return jnp.broadcast_to(array[..., None], (*array.shape, size))
            return jnp.moveaxis(array, axis, -1)

        return jnp.moveaxis(itself(*map(in_lanes, arrays, axes)), -1, 0)

    return with_batch_form(function, batch)


def stored(values: Array, over: Array | int = 1) -> Array:
    """`values / over`, computed once. Infinities become NaN, and integers must be small.

    XLA's CPU backend computes a cheap expression again for every entry of every result that uses
    it, and drops barriers too early to stop that. A division of full shape it will not repeat.
    """
    if not jnp.issubdtype(values.dtype, jnp.floating):
        return stored(values.astype(jnp.float32)).astype(values.dtype)
    return values / (over + 0 * values)


def dot(factors: Array, values: Array) -> Array:
    """The sum of products along the first axis, as far as both go."""
    count = min(len(factors), len(values))
    if count > MOST_TERMS:
        return jax.vmap(jnp.multiply)(factors[:count], values[:count]).sum(0)
    return functools.reduce(jnp.add, (factors[j] * values[j] for j in range(count)))


def pick(values: Array, places: Array) -> Array:
    """Each lane's own entry along the first axis."""
    if len(values) > MOST_TERMS:
        return jnp.take_along_axis(values, jnp.broadcast_to(places, (1, *values.shape[1:])), 0)[0]
    return functools.reduce(
        lambda kept, j: jnp.where(places == j, values[j], kept), range(1, len(values)), values[0]
    )


def entries(array: Array, places: Array) -> Array:
    """Each lane's own places along the last axis of an array (lanes, ..., n), as (..., places).

    The first axis of the array has length 1 if the lanes share it.
    """
    lanes, *middle, n = array.shape
    starts = n * jnp.arange(array.size // n, dtype=jnp.int32).reshape(lanes, *middle)
    starts = jnp.moveaxis(starts, 0, -1).reshape(*middle, *[1] * (places.ndim - 1), lanes)
    flat = array.ravel().at[starts + places]
    return flat.get(mode="promise_in_bounds", wrap_negative_indices=False)
