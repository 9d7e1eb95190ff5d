"""Exchange steps for many small fits at once, one in each lane of the vector unit.

Under `vmap` the batch is the first axis, and a CPU works through each fit's tiny table one number
at a time. Here it is the last axis of every array but A and b. There is no working set and no
guard: a fit whose vertex is not plainly unique and well conditioned is left to the general route.
The slots are those of `basis.py`.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlinf.certificate.optimum import DualOn, Proposal
from jaxlinf.numerics.arithmetic import epsilon, fold
from jaxlinf.numerics.control import compiled_for, compiled_while
from jaxlinf.numerics.packed import (
    argmax_of_lanes,
    largest_magnitude,
    largest_signed,
    unpack_signed,
)
from jaxlinf.problem.sweep import Sweep
from jaxlinf.results.status import Status

# Past these sizes a working set does better.
MOST_ENTRIES = 2**13
MOST_COLUMNS = 12

# For each slot. Fits that need more are cycling among ties.
MOST_STEPS = 6

# Corrections of the vertex and its multipliers against the rows themselves.
REFINEMENTS = 2


class _Lanes(NamedTuple):
    """A basis, and a pivot that is yet to be applied to it.

    XLA would compute the pivot again for each entry of the inverse, were it not carried by a loop.
    """

    inverse: Array  # (m + 1, m + 1, lanes)
    point: Array  # (x, h)
    held: Array  # For each slot, its row plus 1, with its sign. 0 if it is open.
    entering: Array  # The same for the row that enters.
    expansion: Array
    excess: Array  # 0 in a lane that has ended.
    slot: Array
    column: Array


def suits_lanes(n: int, m: int) -> bool:
    return m <= MOST_COLUMNS and m < n and n * m <= MOST_ENTRIES


def vertices_in_lanes(columns: Array, b: Array) -> Proposal:
    """A proposal for each row of b, along the first axis. `columns` is Aᵀ: one, or one for each."""
    (lanes, n), m, eps = b.shape, columns.shape[-2], epsilon(b)
    slots, size = np.arange(m + 1)[:, None], largest_magnitude(columns).T.reshape(m, -1)

    def residual(point: Array) -> Array:
        return b - sum(columns[..., j, :] * point[j][:, None] for j in range(m))

    def rows_at(places: Array) -> tuple[Array, Array]:
        """Each lane's own rows of A, with the columns first, and of b."""
        lane = jnp.arange(lanes, dtype=jnp.int32)
        starts = n * jnp.arange(m, dtype=jnp.int32).reshape(m, *[1] * places.ndim)
        own = lane * (m * n) if columns.ndim == 3 else 0
        return _take(columns, own + starts + places), _take(b, lane * n + places)

    def step(old: _Lanes, merit: Callable[[Array, Array, Array], Array]) -> _Lanes:
        inverse, point, held = _pivoted(old)
        key = jax.vmap(largest_signed)(residual(point), point[-1])
        place, sign = unpack_signed(key, n, b.dtype)
        row, value = rows_at(place)
        expansion = inverse[-1] + sign * _dot(row, inverse)
        excess = sign * (value - _dot(row, point)) - point[-1]
        rounding = nearly_exact(b) / 2 * point[-1] + 4 * eps * jnp.abs(value)
        excess = jnp.where(excess > rounding, excess, 0)
        slot = argmax_of_lanes(merit(expansion, inverse[-1], held))
        entering = (place + 1).astype(slot.dtype) * sign.astype(slot.dtype)
        return _planned(_Lanes(inverse, point, held, entering, expansion, excess, slot, point))

    def largest_pivot(expansion: Array, _: Array, held: Array) -> Array:
        pivots = jnp.abs(expansion) / jnp.vstack([size, size[0]])
        return jnp.where((held == 0) & (slots < m), pivots, 0)

    def ratio_test(expansion: Array, multipliers: Array, _: Array) -> Array:
        return expansion / (jnp.maximum(multipliers, 0) + eps)

    def exchange(carry: tuple[_Lanes, Array, Array]) -> tuple[_Lanes, Array, Array]:
        state, steps, trips = carry
        state = step(state, ratio_test)
        return state, steps + (state.excess > 0), trips + 1

    def unfinished(carry: tuple[_Lanes, Array, Array]) -> Array:
        return (carry[0].excess > 0).any() & (carry[2] < MOST_STEPS * (m + 1))

    # Stage 1 interpolates m rows, and its last trip finds the row that takes the last slot.
    state = compiled_for(m + 1, lambda _, state: step(state, largest_pivot), _empty(m, b))
    first = _dual_feasible(state), jnp.zeros(lanes, jnp.int32), jnp.int32(0)
    state, steps, _ = compiled_while(unfinished, exchange, first)

    inverse, places = state.inverse, jnp.abs(state.held) - 1
    signs = jnp.sign(state.held).astype(b.dtype)
    rows, values = rows_at(jnp.maximum(places, 0).astype(jnp.int32))

    def refine(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        point, multipliers = carry
        error = signs * (values - _dot(point, rows)) - point[-1]
        imbalance = _dot(signs * multipliers, rows.swapaxes(0, 1))
        return point + _dot(error, inverse.swapaxes(0, 1)), multipliers - _dot(imbalance, inverse)

    point, multipliers = compiled_for(REFINEMENTS, refine, (state.point, inverse[-1]))
    growth = largest_magnitude((size[:, None] * inverse[:-1]).reshape(-1, lanes).T)
    plain = (fold(jnp.minimum, multipliers) > nearly_exact(b)) & (growth < eps ** (-2 / 3))
    beta = jnp.where(plain, largest_magnitude(residual(point)), jnp.nan)
    return Proposal(
        point=Sweep(point[:-1].T, beta, jnp.zeros((lanes, 0), jnp.int32)),
        support=places.T.astype(jnp.int32),
        dual=(signs * multipliers).T,
        dual_on=DualOn.SUPPORT,
        iterations=steps,
        ending=jnp.full(lanes, Status.STALLED, jnp.int32),
    )


def nearly_exact(like: Array) -> float:
    """The relative gap that a lane closes. Its inverse is never refreshed, so ε is too little."""
    return epsilon(like) ** (3 / 4)


def _empty(m: int, b: Array) -> _Lanes:
    zeros = jnp.zeros((m + 1, len(b)), b.dtype)
    inverse = jnp.broadcast_to(jnp.eye(m + 1, dtype=b.dtype)[..., None], (m + 1, *zeros.shape))
    slot = argmax_of_lanes(zeros)
    return _Lanes(inverse, zeros, zeros.astype(slot.dtype), slot, zeros, zeros[0], slot, zeros)


def _planned(state: _Lanes) -> _Lanes:
    """The state with the column that its pivot will use."""

    def at_slot(values: Array) -> Array:
        return functools.reduce(
            lambda kept, k: jnp.where(state.slot == k, values[k], kept), range(1, size), values[0]
        )

    size, columns = len(state.held), state.inverse.swapaxes(0, 1)
    return state._replace(column=at_slot(columns) / at_slot(state.expansion))


def _pivoted(state: _Lanes) -> tuple[Array, Array, Array]:
    inverse, point, held, entering, expansion, excess, slot, column = state
    taken, moves = np.arange(len(held))[:, None] == slot, excess > 0
    updated = jnp.where(taken, column[:, None], inverse - column[:, None] * expansion)
    return (
        jnp.where(moves, updated, inverse),
        jnp.where(moves, point + column * excess, point),
        jnp.where(taken & moves, entering, held),
    )


def _dual_feasible(state: _Lanes) -> _Lanes:
    """Stage 2. While h = 0 a row holds with either sign, so each takes the one that is needed."""
    m = len(state.held) - 1
    is_last = np.arange(m + 1)[:, None] == m
    turned = (state.expansion > 0) & ~is_last

    def turn(values: Array) -> Array:
        """A turned equation is twice the last, less what it was."""
        moved = fold(jnp.add, jnp.where(turned, values, 0), axis=-2)[..., None, :]
        return jnp.where(turned, -values, jnp.where(is_last, values + 2 * moved, values))

    held, slot = jnp.where(turned, -state.held, state.held), jnp.full_like(state.slot, m)
    inverse, expansion = turn(state.inverse), turn(state.expansion)
    return _planned(state._replace(inverse=inverse, held=held, expansion=expansion, slot=slot))


def _dot(factors: Array, values: Array) -> Array:
    """The sum of products along the first axis, as far as both go."""
    terms = (factors[j] * values[j] for j in range(min(len(factors), len(values))))
    return functools.reduce(jnp.add, terms)


def _take(array: Array, flat_index: Array) -> Array:
    return array.ravel().at[flat_index].get(mode="promise_in_bounds", wrap_negative_indices=False)
