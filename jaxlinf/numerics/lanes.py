"""Arithmetic on tiny arrays of many fits, with the fits along the last axis.

Under `vmap` the batch is the first axis, and a CPU works through each fit's few numbers one at a
time. On the last axis each fit has a lane of the vector unit, and short sums are written out.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

from jaxlinf.numerics.modes import in_own_modes, varying_alike


def batch_last(function: Callable[..., Array]) -> Callable[..., Array]:
    """Have each `vmap` put its axis last, for a function that broadcasts over trailing axes."""
    mapped = custom_vmap(function)

    @mapped.def_vmap
    @in_own_modes
    @varying_alike
    def batch(size: int, batched: list[bool], *arrays: Array) -> tuple[Array, bool]:
        def in_lanes(array: Array, own: bool) -> Array:
            if own:
                return jnp.moveaxis(array, 0, -1)
            return jnp.broadcast_to(array[..., None], (*array.shape, size))

        return jnp.moveaxis(mapped(*map(in_lanes, arrays, batched)), -1, 0), True

    # `custom_vmap` has no reverse mode of its own.
    differentiable: Any = jax.custom_jvp(lambda *arrays: mapped(*arrays))
    differentiable.defjvp(in_own_modes(functools.partial(jax.jvp, function)))
    return differentiable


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
    terms = (factors[j] * values[j] for j in range(min(len(factors), len(values))))
    return functools.reduce(jnp.add, terms)


def pick(values: Array, places: Array) -> Array:
    """Each lane's own entry along the first axis, without a gather."""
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
