"""A first basis for each of many small fits, in the layout of `numerics/lanes.py`."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlinf.numerics.arithmetic import epsilon, fold
from jaxlinf.numerics.control import compiled_for
from jaxlinf.numerics.lanes import dot, entries, stored
from jaxlinf.numerics.packed import largest_magnitude, place_of_positive
from jaxlinf.vertex.first_basis import FAVOUR
from jaxlinf.vertex.lane_rows import LaneRows


class LaneBasis(NamedTuple):
    """The table of `basis.py`, without its last row."""

    table: Array  # (m + 1, m + 2, lanes)
    held: Array  # For each slot, its row plus 1, with its sign.


def first_basis_in_lanes(rows: LaneRows, favoured: Array | None) -> tuple[LaneBasis, Array]:
    """Barrodale and Phillips's first two stages, and whether A plainly has full rank."""
    (_, m, n), (lanes, _), dtype = rows.columns.shape, rows.b.shape, rows.b.dtype
    preference: Array | float = 1.0
    if favoured is not None:
        is_favoured = fold(jnp.logical_or, favoured[..., None] == np.arange(n, dtype=np.int32), 1)
        preference = jnp.where(is_favoured, np.float32(FAVOUR), 1)
    size = largest_magnitude(rows.columns).T[:, None]
    inverse, places = _interpolation(rows, size, preference)
    growth = largest_magnitude((size * inverse).reshape(m * m, -1).T)

    # The row that the interpolant misses most is a combination of the others. That fixes the signs.
    x = dot(entries(rows.b, places), inverse.swapaxes(0, 1))
    last = place_of_positive(abs(rows.b - rows.fitted(x)) * preference)
    row = entries(rows.columns, last)
    miss = entries(rows.b, last) - dot(row, x)
    combination = jnp.vstack([-dot(row, inverse), jnp.ones_like(miss)])
    signs = jnp.where((combination < 0) == (miss < 0), 1, -1).astype(dtype)
    total = fold(jnp.add, abs(combination))
    of_level = jnp.vstack([abs(combination), abs(miss)]) / total
    at_level_0 = jnp.concatenate([inverse * signs[:m], jnp.zeros_like(x)[:, None], x[:, None]], 1)
    of_x = at_level_0 - dot(signs, inverse.swapaxes(0, 1))[:, None] * of_level
    held = (jnp.vstack([jnp.broadcast_to(places, (m, lanes)), last]) + 1) * signs.astype(np.int32)
    basis = LaneBasis(jnp.concatenate([of_x, of_level[None]]), held)
    return basis, growth < epsilon(x) ** (-2 / 3)


def _interpolation(rows: LaneRows, size: Array, preference: Array | float) -> tuple[Array, Array]:
    """The inverse of m rows that Gaussian elimination picks, and their places.

    b has no say, so fits that share A also share this work.
    """
    owners, m, _ = rows.columns.shape
    lanes, slots = max([owners, *np.shape(preference)[:1]]), np.arange(m)[:, None]
    fitted = rows.roughly_fitted()

    def fill(slot: Array, old: tuple[Array, Array]) -> tuple[Array, Array]:
        inverse, places = old
        direction = inverse[:, slot]
        place = place_of_positive(abs(fitted(direction)) * preference)
        expansion = stored(dot(entries(rows.columns, place), inverse))
        column, taken = stored(direction, over=expansion[slot])[:, None], slots == slot
        inverse = jnp.where(taken, column, inverse - column * expansion)
        return inverse, jnp.where(taken, place, places)

    # Without the columns' units, what each direction fits lies in float32's range.
    first = jnp.broadcast_to(jnp.eye(m, dtype=size.dtype)[..., None] / size, (m, m, lanes))
    return compiled_for(jnp.uint32(m), fill, (first, jnp.zeros((m, lanes), np.int32)))
