"""Exchange steps with constraints: the dual simplex method on a working set.

Constraints can make a basis well conditioned where A is not, and the reverse, so no one set of
coordinates serves. Each step inverts its basis afresh, and judges each entry by its own rounding.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlinf.arithmetic import epsilon, matmul
from jaxlinf.constraints.region import Region, leeway
from jaxlinf.constraints.slots import (
    FIRST_CONSTRAINT,
    OPEN,
    Slots,
    equation_size,
    equations,
    invert,
    solve,
)
from jaxlinf.problem.problem import Problem

# In units of ε times a row's terms: a smaller violation is rounding.
SMALLEST_EXCESS = 2
SMALLEST_VIOLATION = 8

# In units of the change that rounding the rows could make: a smaller entry of an expansion is 0.
# The second holds where the entry decides whether rows, perhaps computed ones, are dependent.
SMALLEST_ENTRY = 1
SMALLEST_INDEPENDENCE = 16


class Entering(NamedTuple):
    held: Array
    sign: Array
    equation: Array
    rhs: Array
    is_equality: Array


class Exchange(NamedTuple):
    """The fields from `point` on describe the basis before the last step, if one was made."""

    slots: Slots
    matrix: Array
    rhs: Array
    is_equality: Array  # Its multiplier may have either sign, so it never leaves.
    tilt: Array
    steps: Array
    blocks: Array  # How often a violated row has found no slot.
    going: Array
    point: Array  # (x, h)
    multipliers: Array
    entering: Entering
    expansion: Array


def begin(slots: Slots, problem: Problem, region: Region) -> Exchange:
    matrix, rhs = equations(slots, problem, region.sides)
    own, zero, no = slots.own(region.sides), jnp.int32(0), jnp.bool_(False)
    is_equality = slots.is_constraint & (own.lower == own.upper)
    blank, tilt = jnp.zeros_like(rhs), _fresh_tilt(matrix, region)
    nothing = Entering(zero, zero, blank, blank[0], no)
    return Exchange(
        slots, matrix, rhs, is_equality, tilt, zero, zero, no, blank, blank, nothing, blank
    )


def exchange(
    state: Exchange, index: Array, problem: Problem, region: Region, limit: Array
) -> Exchange:
    """Step until the listed rows and all constraints hold, one is blocked twice, or the limit."""
    rows, b = problem.rows(index)

    def step(state: Exchange) -> Exchange:
        matrix, inverse = state.matrix, invert(state.matrix, region)
        point = solve(matrix, inverse, state.rhs)
        point = point.at[:-1].set(region.zero_if_negligible(point[:-1]))
        # A row that contradicts the others only by rounding is let off after one block.
        entering, violated = _worst(point, index, rows, b, region, lenient=state.blocks > 0)
        multipliers = multipliers_of(state.slots, matrix, inverse, region)
        doubtful = (state.slots.held == OPEN) | (entering.held <= FIRST_CONSTRAINT)
        expansion = _expand(matrix, inverse, entering.equation, region, doubtful)
        slot, found, tilt = _leaving_slot(state, multipliers, expansion, region)
        moves = violated & found & (state.steps < limit)
        taken = moves & (jnp.arange(len(point)) == slot)
        matrix = jnp.where(taken[:, None], entering.equation, matrix)
        blocks = state.blocks + (violated & ~found)
        return Exchange(
            Slots(
                *(
                    jnp.where(taken, new, old)
                    for new, old in zip(entering[:2], state.slots, strict=True)
                )
            ),
            matrix,
            jnp.where(taken, entering.rhs, state.rhs),
            jnp.where(taken, entering.is_equality, state.is_equality),
            jnp.where(moves & (tilt > 0), tilt, _fresh_tilt(matrix, region)),
            state.steps + moves,
            blocks,
            moves | (violated & ~found & (blocks == 1)),
            point,
            multipliers,
            entering,
            expansion,
        )

    return lax.while_loop(lambda state: state.going, step, state._replace(going=jnp.bool_(True)))


def multipliers_of(slots: Slots, matrix: Array, inverse: Array, region: Region) -> Array:
    level = jnp.zeros_like(matrix[0]).at[-1].set(1)
    return _expand(matrix, inverse, level, region, slots.held == OPEN)


def _expand(
    matrix: Array, inverse: Array, equation: Array, region: Region, doubtful: Array
) -> Array:
    """An equation in terms of the slots', with an exact 0 for each entry that is only rounding."""
    expansion, eps = solve(matrix.T, inverse.T, equation), epsilon(matrix)
    terms = jnp.abs(equation) + matmul(jnp.abs(expansion), jnp.abs(matrix))
    # Where the inverse should hold zeros it holds rounding, which refinement squares.
    unit = jnp.append(region.unit, 1)
    terms += eps**0.5 * (terms / unit).max() * unit
    noise = eps * matmul(terms, jnp.abs(inverse))
    noise *= jnp.where(doubtful, SMALLEST_INDEPENDENCE, SMALLEST_ENTRY)
    return jnp.where(jnp.abs(expansion) > noise, expansion, 0)


def _worst(
    point: Array, index: Array, rows: Array, b: Array, region: Region, lenient: Array
) -> tuple[Entering, Array]:
    """The row or constraint to enter, and whether it is violated at all."""
    x, level, eps, sides = point[:-1], point[-1], epsilon(b), region.sides
    residual = b - matmul(rows, x)
    rounding = eps * (jnp.abs(b) + matmul(jnp.abs(rows), jnp.abs(x))).max()
    excess = jnp.abs(residual) - level - SMALLEST_EXCESS * rounding

    violation, signs, terms = region.violation(x)
    violation -= jnp.where(lenient, leeway(x) / 2, SMALLEST_VIOLATION * eps) * terms
    is_equality = sides.lower == sides.upper
    urgency = jnp.where(
        is_equality & (violation > 0), jnp.inf, violation / region.row_size(sides.matrix)
    )

    i, j = jnp.argmax(excess), jnp.argmax(urgency).astype(jnp.int32)
    is_data = excess[i] > urgency[j]
    sign = jnp.where(is_data, jnp.where(residual[i] < 0, -1, 1), signs[j])
    entering = Entering(
        held=jnp.where(is_data, index[i], FIRST_CONSTRAINT - j),
        sign=sign.astype(jnp.int32),
        equation=jnp.append(sign * jnp.where(is_data, rows[i], sides.matrix[j]), is_data),
        rhs=sign * jnp.where(is_data, b[i], sides.side(signs)[j]),
        is_equality=~is_data & is_equality[j],
    )
    return entering, jnp.maximum(excess[i], urgency[j]) > 0


def _leaving_slot(
    state: Exchange, multipliers: Array, expansion: Array, region: Region
) -> tuple[Array, Array, Array]:
    """The slot, whether there is one, and the next tilt, which is 0 unless the level is stuck.

    An open slot comes first. Among multipliers of 0, the ratio test runs on made-up positive ones,
    the tilt. Their own objective rises at each step, so the steps cannot cycle (Wolfe's method).
    """
    is_open = state.slots.held == OPEN
    fills = is_open & (expansion != 0)
    closes = ~is_open & ~state.is_equality & (expansion > 0)
    tied = closes & (multipliers <= 0)
    stuck = tied.any() & ~fills.any()
    ratios = jnp.where(stuck, state.tilt, multipliers) / expansion
    first_to_zero = jnp.argmin(jnp.where(jnp.where(stuck, tied, closes), ratios, jnp.inf))
    pivots = jnp.where(fills, jnp.abs(expansion) * equation_size(state.matrix, region), 0)
    slot = jnp.where(fills.any(), jnp.argmax(pivots), first_to_zero)
    length = ratios[slot]
    tilt = jnp.where(jnp.arange(len(ratios)) == slot, length, state.tilt - length * expansion)
    return slot, (fills | closes).any(), jnp.where(stuck, tilt, 0)


def _fresh_tilt(matrix: Array, region: Region) -> Array:
    """Near 1 in the units of b, with no two in a simple ratio."""
    spread = 1 + np.sqrt(np.arange(2, len(matrix) + 2) + 0.1) % 1
    return spread.astype(matrix.dtype) / equation_size(matrix, region)
