"""Find the peaks of the error between the points of a grid.

The search takes no derivatives and assumes no smoothness, so it finds kinks and cusps too.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlinf.continuous.target import Samples, Target, loop
from jaxlinf.polynomial import Polynomial

# A bracket is cut into this many parts, and the two beside the best point are the next bracket.
PARTS = 8


class Peaks(NamedTuple):
    samples: Samples
    largest: Array  # The largest error that was seen anywhere.
    passed_over: Array  # An estimate for the highest peak that there was no room for.


class _Zoom(NamedTuple):
    level: Array
    t: Array  # The points to try next, a row for each peak.
    signs: Array
    best: Samples
    height: Array


@functools.partial(jax.jit, static_argnums=1)
def first_grid(ends: Array, count: int) -> Array:
    """Chebyshev points, which crowd towards the ends as the peaks do."""
    share = ((1 - np.cos(np.linspace(0, np.pi, count))) / 2).astype(ends.dtype)
    t = _between(ends[0], ends[1], jnp.asarray(share))
    # Floats are so dense round 0 that no search would land on a cusp there.
    nearest = 1 + jnp.argmin(jnp.abs(t[1:-1]))
    return t.at[nearest].set(jnp.where((ends[0] < 0) & (ends[1] > 0), 0, t[nearest]))


def find_peaks(target: Target, grid: Samples, polynomial: Polynomial, count: int) -> Peaks:
    """The `count` highest peaks, each narrowed down to neighbouring floats."""
    first, on_grid, passed_over = _brackets(grid, polynomial, count)
    levels = np.finfo(grid.t.dtype).nmant // 2  # Each gains two bits.
    last = loop(
        lambda zoom: zoom.level < levels,
        lambda zoom: _narrow(zoom, target.frozen_sample(zoom.t), polynomial),
        first,
    )
    return Peaks(last.best, jnp.maximum(on_grid, last.height.max()), passed_over)


@functools.partial(jax.jit, static_argnums=2)
def _brackets(grid: Samples, polynomial: Polynomial, count: int) -> tuple[_Zoom, Array, Array]:
    error = grid.error(polynomial)
    signs = jnp.where(error < 0, -1, 1).astype(error.dtype)
    height, padded = jnp.abs(error), jnp.pad(error, 1, mode="reflect")
    left, right = signs * padded[:-2], signs * padded[2:]
    is_peak = (height >= left) & (height >= right)
    # A concave peak rises above its best point by no more than that point above its neighbours.
    estimate = jnp.where(is_peak, 2 * height - jnp.minimum(left, right), 0)
    estimates, places = lax.top_k(estimate, count + 1)
    places = places[:-1]
    low, high = grid.t[jnp.maximum(places - 1, 0)], grid.t[jnp.minimum(places + 1, len(error) - 1)]
    zoom = _Zoom(jnp.int32(0), _cut(low, high), signs[places], grid.at(places), height[places])
    return zoom, height.max(), estimates[-1]


@jax.jit
def _narrow(zoom: _Zoom, tried: Samples, polynomial: Polynomial) -> _Zoom:
    heights = zoom.signs[:, None] * tried.error(polynomial)
    heights = jnp.where(jnp.isfinite(heights), heights, jnp.inf)
    peak, place = jnp.arange(len(heights)), heights.argmax(1)
    higher = heights.max(1) > zoom.height
    best = jax.tree.map(functools.partial(jnp.where, higher), tried.at((peak, place)), zoom.best)
    low, high = (
        tried.t[peak, jnp.maximum(place - 1, 0)],
        tried.t[peak, jnp.minimum(place + 1, PARTS)],
    )
    height = jnp.maximum(zoom.height, heights.max(1))
    return _Zoom(zoom.level + 1, _cut(low, high), zoom.signs, best, height)


def _cut(low: Array, high: Array) -> Array:
    return _between(low[:, None], high[:, None], jnp.arange(PARTS + 1, dtype=low.dtype) / PARTS)


def _between(low: Array, high: Array, share: Array) -> Array:
    """Exact at both ends, and never outside them, where f may be undefined."""
    return jnp.where(share == 1, high, jnp.clip(low + share * (high - low), low, high))
