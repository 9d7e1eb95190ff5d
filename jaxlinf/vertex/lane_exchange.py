"""Barrodale and Phillips's third stage, in lanes. A step works in place, in a few kernels."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlinf.numerics.arithmetic import epsilon
from jaxlinf.numerics.control import loop
from jaxlinf.numerics.lanes import dot, entries, pick, stored
from jaxlinf.numerics.packed import argmax_of_lanes, integer_maximum
from jaxlinf.vertex.lane_basis import LaneBasis
from jaxlinf.vertex.lane_rows import LaneWalls, Pricing

# For each slot. Fits that need more are cycling among ties.
MOST_STEPS = 10

# The rows of a record that follow those of `held`.
STEPS, MOVED = -2, -1


class _Lanes(NamedTuple):
    table: Array
    record: Array  # All the integers, for one kernel to update.

    @property
    def going(self) -> Array:
        return integer_maximum(self.record[MOVED]) > 0


def nearly_exact(like: Array) -> float:
    """The relative gap that a lane closes. Its table is never refreshed, so ε is too little."""
    return epsilon(like) ** (3 / 4)


def exchange_in_lanes(walls: LaneWalls, basis: LaneBasis, wanted: Array) -> tuple[LaneBasis, Array]:
    """The optimal basis, and the steps that each lane has made."""

    def settle(old: _Lanes, worst: Pricing) -> _Lanes:
        first = old._replace(record=old.record.at[MOVED].set(1))
        return loop(functools.partial(_step, walls, worst, wanted), first, hot="lanes")

    lanes = _Lanes(basis.table, jnp.pad(basis.held, ((0, 2), (0, 0))))
    # Any violated row will do for a step, so only the last steps need all the digits.
    if basis.table.dtype == np.float64:
        lanes = settle(lanes, walls.roughly_worst(basis.table[:-1, -1]))
    lanes = settle(lanes, walls.worst)
    return LaneBasis(lanes.table, lanes.record[:STEPS]), lanes.record[STEPS]


def _step(walls: LaneWalls, worst: Pricing, wanted: Array, old: _Lanes) -> _Lanes:
    (table, record), size, eps = old, len(old.table), epsilon(old.table)
    slots = np.arange(size + 1, dtype=np.int32)[:, None]
    point, multipliers = table[:, -1], table[-1, :-1]
    place = worst(point)
    row, (lower, upper) = entries(walls.rows.columns, place), walls.sides(place)
    is_below = dot(row, point) < lower
    side = jnp.where(is_below, lower, upper)
    change = dot(row, table) - jnp.where(slots == size, side, 0)
    expansion = stored(walls.share(place) * table[-1] + jnp.where(is_below, change, -change))

    # Among multipliers of 0 the largest pivot wins, and none that may be rounding.
    pivots, least = expansion[:-1], eps ** (2 / 3)
    pairs = zip(pivots, jnp.maximum(multipliers, 0) + eps, strict=True)
    slot = argmax_of_lanes([jnp.where(pivot > least, pivot / room, 0) for pivot, room in pairs])
    terms = dot(abs(row), abs(point)) + abs(side)
    is_violated = -expansion[-1] > nearly_exact(point) / 2 * point[-1] + 2 * eps * terms
    may_move = wanted & (record[STEPS] < MOST_STEPS * size)
    moves = may_move & is_violated & (pick(pivots, slot) > least)
    # The slot plus 1, with the row's sign, or 0 in a lane that has ended.
    choice = stored(jnp.where(moves, jnp.where(is_below, slot + 1, -1 - slot), 0))

    slot, moves = abs(choice) - 1, choice != 0
    column = stored(pick(table.swapaxes(0, 1)[:-1], slot), over=pick(pivots, slot))[:, None]
    # A lane that has ended may have looked at an infinite side.
    table = jnp.where(slots == slot, column, table - jnp.where(moves, column * expansion, 0))
    lines = np.arange(size + 2, dtype=np.int32)[:, None]
    record = jnp.where(lines == slot, jnp.sign(choice) * (place + 1), record)
    record = jnp.where(lines == size + 1, moves, record + ((lines == size) & moves))
    return _Lanes(table, record)
