"""The equations that hold x where fewer than m + 1 peaks do, which a Haar system rules out.

The fit then holds a peak by two points side by side, and they give one equation. Along the
direction that this leaves free, the slope of the Lagrangian Σλ·error stays 0 as the peaks move.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlinf.derivatives.on_interval import motion_of
from jaxlinf.families.grid import ends_of
from jaxlinf.numerics.arithmetic import epsilon, finite_part, matmul, ratio
from jaxlinf.numerics.elimination import left_inverse

Error = Callable[[Array, Array], Array]

# As a share of their interval: points further apart are on peaks of their own.
WIDEST_PAIR = 1e-2


def merged(
    error: Error, x: Array, t: Array, dual: Array, filled: Array, intervals: Array
) -> tuple[Array, Array]:
    """The points, with each pair as one at its peak, and which of them count."""
    order = jnp.argsort(jnp.where(filled, t, jnp.inf))
    t, dual, filled = t[order], dual[order], filled[order]
    start, end = lax.stop_gradient(ends_of(t[:-1], intervals))
    is_close = filled[1:] & (dual[:-1] * dual[1:] > 0) & (t[1:] <= end)
    is_close &= jnp.diff(t) < WIDEST_PAIR * (end - start)
    mean = t[:-1] + jnp.where(is_close, ratio(dual[1:], dual[:-1] + dual[1:]), 0) * jnp.diff(t)
    here, between = jnp.abs(lax.stop_gradient(error(x, jnp.r_[t[:-1], mean]))).reshape(2, -1)
    is_pair = is_close & (between >= (1 - epsilon(x) ** 0.5) * here)
    return jnp.r_[jnp.where(is_pair, mean, t[:-1]), t[-1]], filled & ~jnp.r_[False, is_pair]


def stationary(
    error: Error,
    x: Array,
    t: Array,
    filled: Array,
    intervals: Array,
    conditions: Callable[[Array], Array],
) -> Callable[[Array], Array]:
    """From x to the Lagrangian's slope along each free direction, and 0 for the others."""
    start, end = lax.stop_gradient(ends_of(t, intervals))
    step = epsilon(x) ** 0.25 * (end - start) / len(t)
    is_inside = filled & (t - step > start) & (t + step < end)
    # A float or two inwards, since at an end or a cusp the slope may be infinite.
    nudge = epsilon(x) * jnp.maximum(end - start, 2 * jnp.abs(t))
    nudge = jnp.where(t - start < end - t, 1, -1) * jnp.minimum(nudge, (end - start) / 2)
    step, t = jnp.where(is_inside, step, 0), t + nudge + motion_of(t, intervals)

    def equations(x: Array, t: Array) -> Array:
        return jnp.r_[jnp.where(filled, error(x, t), 0), conditions(x)]

    rows, values = jax.jacfwd(equations)(x, t), equations(x, t)
    signs = jnp.where(jnp.arange(len(values)) < len(t), jnp.sign(values), 0)
    matrix = finite_part(lax.stop_gradient(jnp.column_stack([rows, signs])))
    unit = jnp.abs(matrix[: len(t)]).max(0)
    unit += unit == 0
    inverse = left_inverse(matrix / unit, len(x) + 1)
    free = jnp.eye(len(unit), dtype=x.dtype) - matmul(inverse, matrix / unit)
    # A projection has a diagonal entry this large for each direction. Other rows may be rounding.
    free = jnp.where(free.diagonal()[:, None] > 1 / (2 * len(unit)), free / unit, 0)[:, :-1]

    def slopes(x: Array) -> Array:
        left, here, right = error(x, jnp.r_[t - step, t, t + step]).reshape(3, -1)
        shift = (right - left) * lax.stop_gradient(ratio(step / 2, 2 * here - left - right))
        shift = jnp.where(is_inside, shift - lax.stop_gradient(shift), 0)
        return matmul(free, jax.grad(lambda y: matmul(inverse[-1], equations(y, t + shift)))(x))

    return slopes
