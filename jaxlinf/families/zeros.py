"""Find the zeros of f, at which a relative error is a limit."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from jaxlinf.families.grid import Grid, ends_of
from jaxlinf.families.peaks import find_peaks
from jaxlinf.families.target import Samples, between
from jaxlinf.families.zero_model import HIGHEST_ORDER, Zeros, model_of
from jaxlinf.numerics.arithmetic import epsilon, finite_part, matmul, ratio
from jaxlinf.numerics.arrays import namespace, on_host
from jaxlinf.numerics.control import possibly, repeat

Sampler = Callable[[Array], Samples]

# The reaches that are tried, as halvings of the room beside a zero. The least suit an f with t^1.5.
HALVINGS = np.array([0, 1, 2, 3, 4, 6, 8, 11, 15, 22, 40, 100])

# An f that changes by its own size within this many floats is 0, as cos is at π/2.
NEAREST_FLOATS = 4

# Two models disagree if they differ by the longer one's doubt plus this many times the shorter's.
SHORTER_MARGIN = 16

# The spare places lie at this share of an interval, where nothing is likely to be singular.
GOLDEN_SECTION = (5**0.5 - 1) / 2


def find_zeros(
    sample: Sampler, grid: Grid, on_grid: Samples, intervals: Array, count: int
) -> Zeros | None:
    """Up to `count` of them. `sample` gives f, the weight and the basis, as `on_grid` holds."""
    xp, eps = namespace(on_grid.values), epsilon(grid.t)

    def smallness(samples: Samples) -> Array:
        return xp.where(samples.weights > 0, 1 / abs(samples.values), 0)

    lows = find_peaks(lambda t: smallness(sample(t)), grid, smallness(on_grid), count, 0.0)
    z = lows.t
    start, end = ends_of(z, intervals)
    steps = xp.stack([NEAREST_FLOATS * eps * abs(z), eps**0.5 * (end - start)])
    around = xp.clip(z + xp.concatenate([0 * steps[:1], steps, -steps]), start, end)
    values = sample(around.ravel()).values.reshape(around.shape)
    least = abs(values[0])
    is_zero = least <= abs(values[1::2] - values[0]).max(0)
    is_zero = lows.is_peak & (is_zero | (xp.sign(values[2]) * xp.sign(values[4]) < 0))
    if not possibly(is_zero.any()):
        return None

    if on_host(z):
        z, start, end, least, is_zero = (part[is_zero] for part in (z, start, end, least, is_zero))
    apart = xp.where(is_zero, z - z[:, None], np.nan) / 2
    right = xp.minimum(end - z, xp.where(apart > 0, apart, np.inf).min(1))
    left = xp.maximum(start - z, xp.where(apart < 0, apart, -np.inf).max(1))
    room = xp.where(right >= -left, right, left)

    def located(_: Array, old: Zeros) -> Zeros:
        """Where f cancels, it is 0 all round a multiple zero. The model knows the middle."""
        new = _modelled(sample, on_grid, old.t, room - (old.t - z))
        t = xp.clip(new.t + finite_part(new.shift(sample(new.nodes().ravel()).values)), start, end)
        moves = (new.order > 1) & (z != 0) & (z > start) & (z < end)
        return new._replace(t=xp.where(moves & (abs(sample(t).values) <= least), t, new.t))

    zeros = repeat(2, located, Zeros(z, room, xp.zeros(len(z), np.int32), 0 * z), like=z)
    spare = between(start, end, GOLDEN_SECTION), 0, 0, 0
    is_zero &= zeros.order > 0
    return Zeros(*(xp.where(is_zero, *parts) for parts in zip(zeros, spare, strict=True)))


def _modelled(sample: Sampler, on_grid: Samples, z: Array, room: Array) -> Zeros:
    """The order that suits f, and the reach that leaves the least doubt in the limit."""
    xp, model, eps, each = namespace(z), model_of(z.dtype), epsilon(z), np.arange(len(z))
    reach = room[:, None] * (0.5**HALVINGS).astype(z.dtype)
    samples = sample((z[:, None, None] + reach[..., None] * model.nodes).ravel())
    both = xp.column_stack([samples.values, samples.rows * _rough_x(on_grid)])
    both = both.reshape(*reach.shape, len(model.nodes), -1)

    def doubt(order: Any, misfit: Any, values: Array) -> Array:
        """What the misfit of one order can do to the limits of another, as a share of f's."""
        limit = xp.asarray(model.limit)[order][..., None, None, :]
        errors = matmul(xp.asarray(model.misfit)[misfit][..., None, :, :], values)
        of_limit = matmul(abs(limit), abs(errors))[..., 0, :]
        return of_limit / abs(matmul(limit, values))[..., 0, :1]

    orders = np.arange(1, HIGHEST_ORDER + 1)[:, None]
    of_f = doubt(orders, orders, both[..., :1])[..., 0]
    # A model that leaves f under a third of its digits has the wrong order, or too long a reach.
    of_f = xp.where(of_f < eps ** (1 / 3), of_f, np.inf)
    order = 1 + of_f.min(2).argmin(0).astype(np.int32)
    of_f = of_f[order - 1, each]
    # A function of the basis may vanish as f does, or be smooth and cancel against others.
    of_basis = xp.minimum(doubt(order, order, both), doubt(order, 0, both))[..., 1:].sum(2)

    # Where f is not smooth, a model errs by more than its misfit shows. A shorter one reveals it.
    limits = (xp.asarray(model.limit)[order, None] * both[..., 0]).sum(2)
    shortening = (np.log(2) * HALVINGS).astype(z.dtype)
    logs = xp.log(abs(limits)) + order[:, None].astype(z.dtype) * shortening
    excused = of_f[..., None] + SHORTER_MARGIN * of_f[:, None] + eps ** (2 / 3)
    bias = xp.fmax(abs(logs[..., None] - logs[:, None]) - excused, 0)
    bias = xp.where(HALVINGS[:, None] < HALVINGS, bias, 0).max(2)

    doubts = xp.fmin(of_f + of_basis + bias, np.inf)
    best = each, doubts.argmin(1)
    # Rows that are mostly rounding would act as conditions on x, and prove a false bound.
    return Zeros(z, reach[best], xp.where(doubts[best] < eps ** (1 / 6), order, 0), bias[best])


def _rough_x(on_grid: Samples) -> Array:
    """How much of each function f holds, as if they were orthogonal."""
    rows = finite_part(on_grid.rows)
    size = abs(rows).max(0)
    rows = ratio(rows, size)
    return ratio(matmul(finite_part(on_grid.values), rows), (rows**2).sum(0) * size)
