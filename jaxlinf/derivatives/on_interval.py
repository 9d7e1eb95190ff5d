"""First derivatives of a best approximation on intervals.

At each peak, error = ±β. A smooth peak's own motion changes its height only to second order. A
kink's does to first order, so each equation is a mean of those just left and right of the peak,
with the shares that cancel their slopes. That mean is right for both kinds.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlinf.families.grid import ends_of
from jaxlinf.numerics.arithmetic import epsilon, finite_part, matmul
from jaxlinf.numerics.elimination import left_inverse
from jaxlinf.numerics.modes import in_own_modes


def optimum_change(
    error: Callable[[Array, Array], Array],
    x: Array,
    peaks: Array,
    filled: Array,
    intervals: Array,
    exact: Array | bool = False,
    conditions: Callable[[Array], Array] | None = None,
) -> tuple[Array, Array]:
    """Models of x and β, for `moving_as`.

    Args:
        error: From x and flat points to the weighted error. It closes over what moves.
        x: The optimum, flat.
        peaks: The points that hold it.
        filled: Which of them count.
        intervals: (k, 2). A peak moves with the ends of its own.
        exact: Whether the error is only rounding, whose signs mean nothing.
        conditions: From x to more values that stay as they are.
    """
    x, eps, apart = finite_part(x), epsilon(x), jnp.abs(peaks - peaks[:, None])
    start, end = lax.stop_gradient(ends_of(peaks, intervals))
    scale = jnp.minimum(end - start, jnp.where(filled & (apart > 0), apart, jnp.inf).min(1))
    step = jnp.maximum(eps**0.5 * finite_part(scale), 8 * eps * jnp.abs(peaks))
    beside = jnp.clip(peaks + jnp.stack([-step, step]), start, end)

    def error_at(t: Array, x: Array = x) -> Array:
        return error(x, t.ravel()).reshape(t.shape)

    around = jnp.vstack([beside, peaks])
    errors, slopes = lax.stop_gradient(jax.jvp(error_at, (around,), (jnp.ones_like(around),)))
    errors, (left, right, _) = errors[:2], slopes
    is_peak = (jnp.sign(left) * jnp.sign(right) < 0) & jnp.isfinite(left - right)
    is_peak &= jnp.sign(errors[0]) * jnp.sign(errors[1]) > 0
    share = jnp.where(is_peak, right / (right - left), 0.5)
    shares, t = jnp.stack([share, 1 - share]), jnp.where(is_peak, beside, peaks)
    # The points' motion stays out of f, where an infinite slope times no motion would give NaN.
    slope = jnp.where(is_peak, 0, _finite_slope(slopes))
    carried = slope * motion_of(peaks, intervals)

    def equations(x: Array) -> Array:
        means = jnp.where(filled, (shares * error_at(t, x)).sum(0) + carried, 0)
        return means if conditions is None else jnp.concatenate([means, conditions(x)])

    alternating = 1 - 2 * (jnp.argsort(jnp.argsort(jnp.where(filled, peaks, jnp.inf))) % 2)
    signs = jnp.where(exact, alternating, jnp.sign(errors.sum(0)))
    d_x, d_beta = implied_change(equations, x, jnp.where(filled, signs, 0))
    return d_x, jnp.where(exact, 0, d_beta)


def _finite_slope(slopes: Array) -> Array:
    """The slope at a point, from those to its left, to its right and at itself.

    An infinite one, as of √t at 0, becomes huge. One that a formula cannot give, as for t·√t, is
    that beside it.
    """
    huge = float(jnp.finfo(slopes.dtype).max) ** 0.5
    own = jnp.where(jnp.isnan(slopes[2]), finite_part(slopes[:2]).sum(0), slopes[2])
    return jnp.where(jnp.isinf(own), huge * jnp.sign(own), own)


def motion_of(t: Array, intervals: Array) -> Array:
    """Zeros, with the derivatives of points that move with the ends of their intervals."""
    ends = ends_of(t, intervals)
    start, end = lax.stop_gradient(ends)
    along = jnp.where((start == -jnp.inf) | (t == end), 1, (t - start) / (end - start))
    moved = finite_part(ends) - finite_part(jnp.stack([start, end]))
    return (1 - along) * moved[0] + along * moved[1]


def implied_change(
    equations: Callable[[Array], Array], x: Array, signs: Array
) -> tuple[Array, Array]:
    """Models of x and β, where the first `equations(x)` stay at signs · β, and the rest at 0."""
    values = equations(x)
    column = jnp.pad(signs, (0, len(values) - len(signs)))
    matrix = finite_part(lax.stop_gradient(jnp.column_stack([-jax.jacfwd(equations)(x), column])))
    # So that the units of the unknowns do not decide which rows look dependent.
    unit = jnp.abs(matrix[: len(signs)]).max(0)
    unit += unit == 0
    change = matmul(left_inverse(matrix / unit, len(x) + 1), values) / unit
    return change[:-1], change[-1]


@jax.custom_jvp
def moving_as(values: Any, models: Any) -> Any:
    """The values, with the first derivatives of the models."""
    return values


@moving_as.defjvp
@in_own_modes
def _first_derivative(primals: Any, tangents: Any) -> tuple[Any, Any]:
    values, models = primals
    return values, jax.tree.map(lambda model, tangent: _ones(model) * tangent, models, tangents[1])


@jax.custom_jvp
def _ones(like: Array) -> Array:
    return jnp.ones_like(like)


@_ones.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise NotImplementedError(
        "approximate and fit_rational have first derivatives only. For the second derivatives of "
        "a polynomial on a fixed grid, call polyfit on solution.points."
    )
