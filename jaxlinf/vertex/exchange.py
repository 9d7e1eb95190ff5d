"""Exchange steps on a working set: the worst row enters the basis, and a ratio test makes room.

This is the dual simplex method. A constraint enters and leaves like any row.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxlinf.numerics.arithmetic import combine, epsilon, matmul
from jaxlinf.numerics.arrays import namespace, replaced
from jaxlinf.numerics.control import loop, possibly, select
from jaxlinf.numerics.packed import largest, largest_magnitude
from jaxlinf.problem.region import Region, leeway
from jaxlinf.vertex.basis import (
    Basis,
    exact_expansion,
    is_equality,
    pivot,
    refreshed,
    settled,
    square,
)

# In units of ε times a row's terms: a smaller violation is rounding.
SMALLEST_EXCESS = 2
SMALLEST_VIOLATION = 8

# In units of ε times the first violation: the rounding that pivots leave in the later ones.
DRIFT = 64


class WorkingSet(NamedTuple):
    """Signed rows, of which the first are the slots of the basis."""

    rows: Array
    signs: Array
    columns: Array  # Their `equations`.


class Exchanged(NamedTuple):
    basis: Basis
    places: Array  # Where each slot's row is in the working set.
    tilt: Array
    steps: Array
    blocks: Array  # How often a violated row has found no slot, up to 2.
    worst: Array  # The place in the working set of the row that would enter next.
    violated: Array  # Whether it should.


class _Step(NamedTuple):
    table: Array
    places: Array  # Where each slot's row is in the working set.
    tilt: Array
    steps: Array
    blocks: Array
    worst: Array
    violated: Array
    going: Array


def exchange(
    basis: Basis,
    tilt: Array,
    working: WorkingSet,
    noise: Array,
    region: Region | None,
    rounding: Array,
    budget: Array,
) -> Exchanged:
    """Step until no row is violated by more than `rounding`, or `budget` steps have been made.

    An entry above `noise` may fill an open slot. Without constraints the table is refreshed once, at the end. With them that is done at each
    step, and each entry is judged by its own rounding: constraints can make a basis well
    conditioned where A is not, and can depend on each other exactly.
    """
    xp, eps, size = namespace(tilt), epsilon(tilt), len(tilt)
    columns, table, against = working.columns, basis.table, -working.columns
    fresh, filling = fresh_tilt(tilt), possibly((basis.signs[:-1] == 0).any())
    stays: Any = region and is_equality(working.rows, region.sides)
    level_row = np.eye(size, dtype=tilt.dtype)[-2]

    def matrix_of(places: Array) -> Array:
        return square(working.columns[:, places], working.signs[places])

    def worst_row(table: Array, blocks: Array) -> tuple[Array, Array]:
        if region is None:
            return largest(combine(against, table[:, -1], axis=0))
        # A row that contradicts the others only by rounding is let off after one block.
        return largest(_excess(columns, table[:, -1], region, lenient=blocks > 0))

    def step(old: _Step) -> _Step:
        equation, table = columns[:, old.worst], old.table
        is_open = working.signs[old.places] == 0 if filling else False
        if region is None:
            expansion, multipliers = combine(table, equation, axis=0), table[-2]
            # The filled slots' entries sum to 1, and the largest has the most rounding.
            scale = largest_magnitude(expansion[:-1]) + 1
            closes = expansion > eps ** (2 / 3) * scale
        else:
            matrix, unit, scale = matrix_of(old.places), region.unit, 0
            expansion = exact_expansion(
                equation, table, matrix, unit, is_open | (equation[-2] == 0)
            )
            multipliers = exact_expansion(level_row, table, matrix, unit, is_open)
            closes = (expansion > 0) & ~stays[old.places]
        # An open slot that the row can fill comes first, else the first whose multiplier reaches 0.
        merit = xp.where(closes, (xp.minimum(-multipliers, 0) - old.tilt) / expansion, -np.inf)
        if filling:
            signal = abs(expansion) / noise
            merit = xp.where(is_open, xp.where(signal > scale, signal, -np.inf), merit)
        slot, best = largest(merit)

        table, places = pivot(table, slot, expansion), replaced(old.places, slot, old.worst)
        tilt, blocks, found = fresh, old.blocks, best > -np.inf
        if possibly(stuck := (multipliers[slot] <= old.tilt[slot]) & (best <= 0)):
            tilt = select(stuck, _tilted(old.tilt, slot, expansion, fresh), fresh)
        if region is not None:
            table, places, tilt = select(found, (table, places, tilt), old[:3])
            table, blocks = refreshed(table, matrix_of(places)), blocks + ~found
            table = replaced(table, size - 1, settled(table[:, -1], columns[:, places], table))
        steps = old.steps + (found if region else 1)
        return state_at(table, places, tilt, steps, blocks, *worst_row(table, blocks))

    def state_at(
        table: Array,
        places: Array,
        tilt: Array,
        steps: Array,
        blocks: Array,
        worst: Array,
        excess: Array,
    ) -> _Step:
        violated = excess > least_excess
        going = violated & (steps < budget)
        return _Step(
            table,
            places,
            tilt,
            steps,
            blocks,
            worst,
            violated,
            going & (blocks < 2) if region else going,
        )

    zero = xp.int32(0)
    worst, excess = worst_row(table, zero)
    least_excess = rounding + DRIFT * eps * excess if region is None else 0
    first = state_at(table, xp.arange(size, dtype=worst.dtype), tilt, zero, zero, worst, excess)
    last = loop(step, first)
    table = last.table if region else refreshed(last.table, matrix_of(last.places))
    basis = Basis(working.rows[last.places], working.signs[last.places], table)
    return Exchanged(
        basis, last.places, last.tilt, last.steps, last.blocks, last.worst, last.violated
    )


def fresh_tilt(like: Array) -> np.ndarray:
    """Near ε, with no two in a simple ratio."""
    return (epsilon(like) * (1 + np.sqrt(np.arange(2.1, len(like) + 2)) % 1)).astype(like.dtype)


def _tilted(tilt: Array, slot: Array, expansion: Array, fresh: np.ndarray) -> Array:
    """The tilt after a step that did not raise the level.

    Among multipliers of 0 the ratio test runs on made-up positive ones, the tilt, which are updated
    like real ones. Their own objective rises at each step, so no basis can return (Wolfe's method).
    """
    length = tilt[slot] / expansion[slot]
    moved = abs(replaced(tilt - length * expansion, slot, length))
    return namespace(tilt).where((moved > 0) & (moved < np.inf), moved, fresh)


def _excess(columns: Array, vertex: Array, region: Region, lenient: Array) -> Array:
    """By how much each row is violated, beyond what the rounding of its own terms explains."""
    xp, eps, x = namespace(vertex), epsilon(vertex), region.zero_if_negligible(vertex[:-2])
    is_data, magnitude = columns[-2] > 0, abs(columns[:-2])
    of_data = xp.where(is_data, matmul(abs(x), magnitude) + abs(columns[-1]), 0).max()
    terms = matmul(region.size_of(x), magnitude)
    of_constraint = xp.where(lenient, leeway(x) / 2 * terms, SMALLEST_VIOLATION * eps * terms)
    excess = -matmul(xp.concatenate([x, vertex[-2:]]), columns)
    return excess - xp.where(is_data, SMALLEST_EXCESS * eps * of_data, of_constraint)
