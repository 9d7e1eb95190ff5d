"""Find the peaks of the error between the points of a grid.

The search takes no derivatives and assumes no smoothness, so it finds kinks and cusps too.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxlinf.families.target import Samples
from jaxlinf.numerics.arrays import namespace, replaced, top_places
from jaxlinf.numerics.control import repeat

# A bracket is cut into this many parts, and the two beside the best point are the next bracket.
PARTS = 8


class Peaks(NamedTuple):
    samples: Samples
    largest: Array  # The largest error that was seen anywhere.
    passed_over: Array  # An estimate for the highest peak that there was no room for.


class _Brackets(NamedTuple):
    low: Array
    high: Array
    best: Samples
    height: Array


def first_grid(ends: Array, count: int) -> Array:
    """Chebyshev points, which crowd towards the ends as the peaks do."""
    shares = (1 - np.cos(np.linspace(0, np.pi, count))) / 2
    t = between(ends[0], ends[1], shares.astype(ends.dtype))
    # Floats are so dense round 0 that no search would land on a cusp there.
    nearest = 1 + abs(t[1:-1]).argmin()
    return replaced(t, nearest, t[nearest] * ~((ends[0] < 0) & (ends[1] > 0)))


def find_peaks(
    sample: Callable[[Array], Samples], grid: Samples, coef: Array, ends: Array, count: int
) -> Peaks:
    """The `count` highest peaks, each narrowed down to neighbouring floats."""
    xp, error = namespace(coef), grid.error(coef, ends)
    signs, height = 1 - 2 * (error < 0).astype(error.dtype), abs(error)
    padded = xp.concatenate([error[1:2], error, error[-2:-1]])
    left, right = signs * padded[:-2], signs * padded[2:]
    # A concave peak rises above its best point by no more than that point above its neighbours.
    estimate = xp.where(height >= xp.maximum(left, right), 2 * height - xp.minimum(left, right), 0)
    ranked = top_places(estimate, count + 1)
    places, peak = ranked[:-1], np.arange(count)
    signs, shares = signs[places][:, None], np.linspace(0, 2, PARTS + 1, dtype=error.dtype)

    def narrow(_: Array, old: _Brackets) -> _Brackets:
        # The best point stays among those tried, or they could all fall outside a narrow band.
        low, best, high = old.low[:, None], old.best.t[:, None], old.high[:, None]
        halves = between(low, best, shares % 1), between(best, high, np.maximum(shares - 1, 0))
        tried = sample(xp.where(shares < 1, *halves))
        heights = signs * tried.error(coef, ends)
        heights = xp.where(xp.isfinite(heights), heights, np.inf)
        top = heights.max(1)
        place = xp.where(top > heights[:, PARTS // 2], heights.argmax(1), PARTS // 2)
        low, high = (tried.t[peak, side] for side in _beside(place, PARTS))
        return _Brackets(low, high, tried.at((peak, place)), xp.maximum(old.height, top))

    low, high = (grid.t[side] for side in _beside(places, len(error) - 1))
    levels = np.finfo(error.dtype).nmant // 2  # Each gains two bits.
    last = repeat(levels, narrow, _Brackets(low, high, grid.at(places), height[places]), like=coef)
    return Peaks(last.best, xp.maximum(height.max(), last.height.max()), estimate[ranked[-1]])


def _beside(places: Array, last: int) -> tuple[Array, Array]:
    return places - (places > 0), places + (places < last)


def between(low: Array, high: Array, share: np.ndarray) -> Array:
    """Exact at both ends, and never outside them, where f may be undefined."""
    xp = namespace(low)
    return xp.where(share == 1, high, xp.minimum(low + share * (high - low), high))
