"""The points that every search of the error starts from."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxlinf.families.bands import grid_on_bands, whole_cells
from jaxlinf.families.target import Function, Samples, between, frozen
from jaxlinf.numerics.arrays import is_traced, namespace, replaced

# However narrow an interval is, it gets this many points, unless fewer are asked for in all.
FEWEST_SAMPLES = 2049

# The points for each peak that a best approximation must have: many, until they are this many in
# all and each costs a long row.
MANY_FOR_A_PEAK, FEW_FOR_A_PEAK, MANY_IN_ALL = 64, 16, 2**13


class Grid(NamedTuple):
    """Ascending points, with the places of their neighbours. An interval's end is its own."""

    t: Array
    before: Any
    after: Any
    unsure: Any = np.False_  # Whether it may have missed a band of the weight.


def samples_for(m: int) -> int:
    """The default for m coefficients."""
    count = max(min(MANY_FOR_A_PEAK * (m + 1), MANY_IN_ALL), FEW_FOR_A_PEAK * (m + 1))
    return max(FEWEST_SAMPLES, count + 1)


def first_grid(weight: Function | None, intervals: Array, count: int) -> Grid:
    """The intervals share the points by their lengths. Traced ones cannot, and each get all."""
    counts = np.full(len(intervals), count)
    if not is_traced(intervals):
        lengths = intervals[:, 1] / 2 - intervals[:, 0] / 2
        counts = np.maximum(count * (lengths / lengths.sum()), min(count, FEWEST_SAMPLES))
    parts: list[Array] = []
    unsure: Any = np.False_
    for ends, own in zip(frozen(intervals), map(int, counts), strict=True):
        t = _chebyshev_points(ends, own if weight is None else whole_cells(own))
        if weight is not None:
            t, missed = grid_on_bands(weight, t)
            unsure = missed | unsure
        parts.append(frozen(t))
    return grid_of(*parts)._replace(unsure=unsure)


def grid_of(*parts: Array) -> Grid:
    """From the ascending points of each interval."""
    ends = np.cumsum([len(t) for t in parts])
    before, after = np.arange(ends[-1]) + np.array([[-1], [1]])
    before[ends[:-1]] += 1
    after[ends - 1] -= 1
    return Grid(namespace(parts[0]).concatenate(parts), before.clip(0), after)


def ends_of(t: Array, intervals: Array) -> Array:
    """The start and the end of each point's interval, along a new first axis."""
    ends = namespace(t).asarray(intervals).T
    return ends[:, (t[..., None] >= ends[0, 1:]).sum(-1)]


def changes_sign(grid: Grid, samples: Samples) -> Array:
    """Whether f has a zero after each point, where a relative error has no value."""
    xp = namespace(samples.values)
    signs = xp.where(samples.weights == 0, 0, xp.sign(samples.values))
    return signs * signs[grid.after] < 0


def _chebyshev_points(ends: Array, count: int) -> Array:
    """They crowd towards the ends, as the peaks do."""
    shares = (1 - np.cos(np.linspace(0, np.pi, count))) / 2
    t = between(ends[0], ends[1], shares.astype(ends.dtype))
    # Floats are so dense round 0 that no search would land on a cusp there.
    nearest = 1 + abs(t[1:-1]).argmin()
    return replaced(t, nearest, t[nearest] * ~((ends[0] < 0) & (ends[1] > 0)))
