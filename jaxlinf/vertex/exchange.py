"""Exchange steps on a working set: the worst row enters the basis, and a ratio test makes room."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlinf.arithmetic import combine, epsilon
from jaxlinf.control import repeat_while
from jaxlinf.packed import largest_signed, quick_argmax, unpack_signed
from jaxlinf.vertex.basis import Basis, expand, pivot

# In units of ε times the terms of a row's residual: a smaller excess over the level is rounding.
SMALLEST_EXCESS = 2

# In units of ε. Added to each multiplier in the ratio test, so that ties go to the largest pivot.
TIE_BREAK = 1

STILL_OPEN, UNCHANGED = -2, -1


class _Loop(NamedTuple):
    table: Array
    entered: Array  # For each slot, the signed place of the row that it took, or one of those.
    worst: Array  # The signed place of the row that enters next.
    steps_left: Array


def exchange(
    basis: Basis,
    index: Array,
    columns: Array,
    residual: Array,
    noise: Array,
    slack: Array,
    budget: Array,
) -> tuple[Basis, Array]:
    """Exchange rows until none exceeds the level by more than `slack`, for `budget` steps at most.

    The other arguments are those of `first_basis`, in its coordinates. Returns the steps made too.
    """
    k, dtype = len(index), residual.dtype
    noise = jnp.append(noise, 0)

    def worst_row(table: Array) -> Array:
        return largest_signed(residual - combine(columns, table[:-1, -1], axis=0), table[-1, -1])

    def unfinished(loop: _Loop) -> Array:
        place, _ = unpack_signed(loop.worst, k, dtype)
        terms = columns[:, place] * loop.table[:-1, -1]
        excess = jnp.abs(residual[place] - terms.sum()) - loop.table[-1, -1]
        rounding = epsilon(terms) * (jnp.abs(residual[place]) + jnp.abs(terms).sum())
        return (excess > slack + SMALLEST_EXCESS * rounding) & (loop.steps_left > 0)

    def step(loop: _Loop) -> _Loop:
        place, sign = unpack_signed(loop.worst, k, dtype)
        expansion = expand(loop.table, columns[:, place], residual[place], sign)
        is_open = loop.entered == STILL_OPEN
        slot = _leaving_slot(loop.table[-1, :-1], expansion[:-1], is_open, noise)
        table = pivot(loop.table, slot, expansion)
        entered = jnp.where(jnp.arange(len(table)) == slot, loop.worst, loop.entered)
        return _Loop(table, entered, worst_row(table), loop.steps_left - 1)

    worst = worst_row(basis.table)
    untouched = jnp.where(basis.is_open, STILL_OPEN, UNCHANGED).astype(worst.dtype)
    last = repeat_while(unfinished, step, _Loop(basis.table, untouched, worst, budget))
    places, signs = unpack_signed(last.entered, k, dtype)
    kept = (last.entered == UNCHANGED) | (last.entered == STILL_OPEN)
    rows = jnp.where(kept, basis.rows, index[places])
    return Basis(rows, jnp.where(kept, basis.signs, signs), last.table), budget - last.steps_left


def _leaving_slot(multipliers: Array, expansion: Array, is_open: Array, noise: Array) -> Array:
    """An open slot that the entering row can fill, else the first whose multiplier reaches 0."""
    eps = epsilon(expansion)
    # The filled slots' entries sum to 1, which gives the smallest pivot its scale.
    closes = ~is_open & (expansion > eps ** (2 / 3))
    fills = is_open & (jnp.abs(expansion) > noise)
    step_length = (jnp.maximum(multipliers, 0) + TIE_BREAK * eps) / expansion
    signal = jnp.abs(expansion) / jnp.maximum(noise, eps * jnp.abs(expansion))
    return quick_argmax(jnp.where(fills, signal, jnp.where(closes, -step_length, -jnp.inf)))
