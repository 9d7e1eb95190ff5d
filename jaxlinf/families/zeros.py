"""Find the zeros of f, at which a relative error is a limit.

Beside a zero z of order k, a function that vanishes with f is sᵏ·q(s), where s = (t − z)/reach.
A polynomial q is fitted to its values for s in (0, 1], which are far enough from z to have digits.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxlinf.families.grid import Grid
from jaxlinf.families.peaks import find_peaks
from jaxlinf.families.target import Samples, between
from jaxlinf.numerics.arithmetic import epsilon, finite_part, matmul, ratio
from jaxlinf.numerics.arrays import namespace, on_host
from jaxlinf.numerics.control import possibly

HIGHEST_ORDER = 4

# By the bytes of a float: the terms of q. More reach further, and magnify rounding more.
TERMS = {8: 12, 4: 5}
NODES_FOR_A_TERM = 3

# The reaches that are tried, as halvings of the room beside a zero. The least suit an f with t^1.5.
HALVINGS = np.array([0, 1, 2, 3, 4, 6, 8, 11, 15, 22, 40, 100])

# An f that changes by its own size within this many floats is 0, as cos is at π/2.
NEAREST_FLOATS = 4


class Zeros(NamedTuple):
    t: Array
    reach: Array  # Negative where the nodes lie to the left.
    order: Array  # 0 in the spare places.

    def nodes(self) -> Array:
        return self.t[..., None] + self.reach[..., None] * model_of(self.t.dtype).nodes


class Model(NamedTuple):
    """Linear maps from the values at the nodes. Their first axis is the order, from 0."""

    nodes: Any
    series: Any  # To the Chebyshev coefficients of q on [0, 1].
    limit: Any  # To q(0).
    misfit: Any  # To what sᵏ·q leaves of them.
    taylor: Any  # To the coefficient of sᵏ, for a function that need not vanish.


@functools.cache
def model_of(dtype: np.dtype) -> Model:
    terms, chebyshev = TERMS[dtype.itemsize], np.polynomial.chebyshev
    s = (1 + chebyshev.chebpts1(NODES_FOR_A_TERM * terms)) / 2
    rows, at_zero = chebyshev.chebvander(2 * s - 1, terms - 1), (-1.0) ** np.arange(terms)
    designs = s[:, None] ** np.arange(HIGHEST_ORDER + 1)[:, None, None] * rows
    series = np.linalg.pinv(designs)
    # A step of refinement makes each exact, to rounding, for the functions that it models.
    series += (np.eye(terms) - series @ designs) @ series
    taylor = [series[0]]
    for order in range(1, HIGHEST_ORDER):
        taylor.append(chebyshev.chebder(taylor[-1], scl=2 / order))
    taylor = [chebyshev.chebval(-1, part) for part in taylor]
    parts = s, series, at_zero @ series, np.eye(len(s)) - designs @ series, np.array(taylor)
    return Model(*(part.astype(dtype) for part in parts))


def find_zeros(sample: Any, grid: Grid, on_grid: Samples, intervals: Array, count: int) -> Zeros:
    """Up to `count` of them. `sample` gives f, the weight and the basis, and `on_grid` is its own."""
    xp, eps = namespace(on_grid.values), epsilon(grid.t)

    def smallness(samples: Samples) -> Array:
        return xp.where(samples.weights > 0, 1 / abs(samples.values), 0)

    lows = find_peaks(lambda t: smallness(sample(t)), grid, smallness(on_grid), count, 0.0)
    z = lows.t
    start, end = intervals[(z[:, None] >= intervals[1:, 0]).sum(1)].T
    steps = xp.stack([NEAREST_FLOATS * eps * abs(z), eps**0.5 * (end - start)])
    around = xp.clip(z + xp.concatenate([0 * steps[:1], steps, -steps]), start, end)
    values = sample(around.ravel()).values.reshape(around.shape)
    is_zero = abs(values[0]) <= abs(values[1::2] - values[0]).max(0)
    is_zero = lows.is_peak & (is_zero | (xp.sign(values[2]) * xp.sign(values[4]) < 0))

    # The spare places lie where nothing is likely to be singular.
    spare = between(start, end, 5**0.5 / 2 - 0.5)
    order, reach = xp.zeros(count, np.int32), 0 * z
    if possibly(is_zero.any()):
        apart = xp.where(is_zero, z - z[:, None], np.nan) / 2
        right = xp.minimum(end - z, xp.where(apart > 0, apart, np.inf).min(1))
        left = xp.maximum(start - z, xp.where(apart < 0, apart, -np.inf).max(1))
        kept = is_zero if on_host(z) else slice(None)
        z, spare, is_zero, room = (
            part[kept] for part in (z, spare, is_zero, xp.where(right >= -left, right, left))
        )
        order, reach = _best_model(sample, on_grid, z, room)
        order = xp.where(is_zero, order, 0)
    return Zeros(xp.where(order > 0, z, spare), xp.where(order > 0, reach, 0), order)


def _best_model(sample: Any, on_grid: Samples, z: Array, room: Array) -> tuple[Array, Array]:
    """The order and the reach that leave the least doubt in the limit. Order 0 if none fits f."""
    xp, model = namespace(z), model_of(z.dtype)
    reach = room[:, None] * (0.5**HALVINGS).astype(z.dtype)
    nodes = Zeros(z[:, None], reach, z).nodes()
    samples = sample(nodes.ravel())
    # Each function of the basis counts as if it made up the whole of f.
    size = abs(finite_part(on_grid.values)).max()
    rows = ratio(samples.rows, abs(finite_part(on_grid.rows)).max(0)) * size
    both = xp.concatenate([samples.values[:, None], rows], 1).reshape(*nodes.shape, -1)
    smooth, limits = abs(products(model.misfit[0], both)), []
    own, joint = [], []
    for misfit, limit in zip(model.misfit[1:], model.limit[1:], strict=True):
        doubt = products(abs(limit), abs(products(misfit, both)))
        of_basis = xp.minimum(doubt, products(abs(limit), smooth))[..., 1:].max(-1)
        limits.append(abs(products(both[..., 0], limit)))
        own.append(doubt[..., 0])
        joint.append(doubt[..., 0] + of_basis)
    divisor = xp.concatenate(limits, 1)
    fits = xp.concatenate(own, 1) < epsilon(z) ** (1 / 3) * divisor
    doubts = xp.concatenate(joint, 1) / divisor
    place = xp.where(fits & (doubts < np.inf), doubts, np.inf).argmin(1)
    order = xp.where(fits.any(1), 1 + place // len(HALVINGS), 0).astype(np.int32)
    return order, reach[np.arange(len(z)), place % len(HALVINGS)]


def products(left: Array, right: Array) -> Array:
    """`matmul` for stacks of matrices."""
    return left @ right if on_host(left) and on_host(right) else matmul(left, right)
