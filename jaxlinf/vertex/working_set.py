"""Find the optimal vertex by rounds: solve a few rows exactly, then sweep all rows for more."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxlinf.certificate.balance import rebalance
from jaxlinf.certificate.optimum import ROUNDING_ALLOWANCE, DualOn, Proposal
from jaxlinf.numerics.arithmetic import combine, epsilon, matmul
from jaxlinf.numerics.arrays import namespace, replaced, scattered
from jaxlinf.numerics.control import loop, select
from jaxlinf.problem.frame import Frame
from jaxlinf.problem.problem import Problem
from jaxlinf.problem.sweep import Sweep, signs_of, sweep
from jaxlinf.results.status import Status, first_that_holds
from jaxlinf.vertex.basis import (
    FIRST_CONSTRAINT,
    FLOOR,
    OPEN,
    Basis,
    Coordinates,
    coordinates_of,
    empty_basis,
    equations,
    exact_expansion,
    is_equality,
    settled,
    square,
)
from jaxlinf.vertex.exchange import WorkingSet, exchange, fresh_tilt
from jaxlinf.vertex.first_basis import basis_from_rows, basis_from_slots

# For each slot of the basis. The first keeps the table fresh, and the second ends a stall.
STEPS_PER_ROUND = 10
STEPS_IN_ALL = 100

# Among ties, steps can go on trading one rounding error for another. They are given up after this
# many rounds that each close two thirds of the gap's digits.
ROUNDS_NEAR_ROUNDING = 3


class _Round(NamedTuple):
    basis: Basis
    vertex: Array  # In the user's coordinates, as are the slots' `equations` in the next.
    columns: Array
    tilt: Array
    best: Sweep  # With the worst rows of the latest x.
    blocked: Array | None  # A violated constraint that found no slot, and its sign. Else `OPEN`.
    steps: Array
    rounds: Array
    near_rounding: Array
    going: Array


def find_vertex(
    problem: Problem, frame: Frame, rows: Array, favoured: Array | None, max_steps: Array | int
) -> Proposal:
    """Propose the optimal vertex, or multipliers that prove the constraints to have none.

    Args:
        problem: The user's problem.
        frame: Coordinates for x. One that no row determines stays 0.
        rows: The first working set, from a sweep.
        favoured: Rows to build the first basis from, as far as they are independent. With
            constraints, a whole basis as in `Proposal.basis`.
        max_steps: The user's limit on exchange steps.
    """
    (n, m), region = problem.design.shape, problem.region
    xp, eps, dtype = namespace(rows), epsilon(problem.b), problem.b.dtype
    budget = xp.minimum(STEPS_IN_ALL * (m + 1), max_steps)
    max_rounds = STEPS_IN_ALL * (m + 1) if region else 2 * (m + 1) + 4 * n.bit_length()
    coordinates, identity = coordinates_of(frame), np.eye(m + 2, dtype=dtype)
    basis, vertex = _first_basis(problem, coordinates, rows, favoured)

    def one_round(old: _Round) -> _Round:
        working, vertex = _working_set(problem, old.basis, old.best.rows), old.vertex
        magnitude = abs(working.columns[:, : m + 2 + len(rows)])

        def allowance_at(vertex: Array) -> Array:
            """The certificate's allowance for rounding, as far as these rows show it."""
            terms = combine(magnitude, abs(replaced(vertex, m, 0)), axis=0)
            return ROUNDING_ALLOWANCE * eps * (terms * magnitude[m] if region else terms).max()

        limit = xp.minimum(STEPS_PER_ROUND * (m + 1), budget - old.steps)
        basis, local, rounding = old.basis, working, allowance_at(vertex) / 8
        if region is None:
            # With the origin at this vertex, rounding is relative to what is left to do.
            directions = replaced(coordinates.directions, m + 1, vertex)
            local = working._replace(columns=matmul(directions.T, working.columns))
            basis = basis._replace(table=replaced(basis.table, m + 1, identity[-1]))
            noise = replaced(combine(abs(basis.table), coordinates.noise, axis=0), m + 1, np.inf)
        else:
            noise = xp.concatenate([region.unit, xp.full(2, np.inf, dtype)])
        new = exchange(basis, old.tilt, local, noise, region, rounding, limit)
        vertex, steps, columns = (
            new.basis.table[:, -1],
            old.steps + new.steps,
            working.columns[:, new.places],
        )
        if region is None:
            vertex = settled(matmul(directions, vertex), columns, new.basis.table, directions)
        x, level = vertex[:m], vertex[m]
        latest = sweep(
            problem, region.within_box(region.zero_if_negligible(x)) if region else x, level
        )

        gap, allowance, blocked = latest.beta - level, allowance_at(vertex), None
        # Well inside the allowance there is nothing to gain, and after NaN nothing to save.
        going, near = gap > allowance / 2, gap <= allowance + eps ** (2 / 3) * level
        if region is None:
            keep = ~(gap <= allowance / 2) & ~(latest.beta <= old.best.beta) & (old.rounds > 0)
            latest = Sweep(*select(keep, old.best[:2], latest[:2]), latest.rows)
        else:
            worst = xp.stack([working.rows[new.worst], working.signs[new.worst]]).astype(np.int32)
            blocked = xp.where(new.blocks > 1, worst, OPEN)
            going = (
                (going | new.violated) & (new.blocks < 2) & ((new.steps > 0) | (old.rounds == 0))
            )
            near &= ~new.violated
        rounds, near_rounding = old.rounds + 1, old.near_rounding + near
        going &= (steps < budget) & (rounds < max_rounds) & (near_rounding < ROUNDS_NEAR_ROUNDING)
        return _Round(
            new.basis,
            vertex,
            columns,
            new.tilt,
            latest,
            blocked,
            steps,
            rounds,
            near_rounding,
            going,
        )

    zero, start = xp.int32(0), Sweep(xp.zeros(m, dtype), xp.asarray(np.inf, dtype), rows)
    blocked, tilt = region and xp.full(2, OPEN, np.int32), xp.asarray(fresh_tilt(basis.signs))
    last = loop(
        one_round,
        _Round(basis, vertex, basis.table, tilt, start, blocked, zero, zero, zero, xp.bool_(True)),
    )

    (held, signs, table), level_row = last.basis, identity[m]
    imbalance = matmul(matmul(last.columns, table[m]) - level_row, coordinates.directions)
    multipliers = table[m] - matmul(imbalance, table)
    ending = first_that_holds(
        (last.steps >= max_steps, Status.ITERATION_LIMIT), otherwise=Status.STALLED
    )
    proposal = Proposal(
        last.best, held[:-1], (signs * multipliers)[:-1], DualOn.SUPPORT, last.steps, ending
    )
    return proposal if region is None else _with_constraints(proposal, problem, last, level_row)


def _first_basis(
    problem: Problem, coordinates: Coordinates, rows: Array, favoured: Array | None
) -> tuple[Basis, Array]:
    """A basis and its vertex."""
    region, directions = problem.region, coordinates.directions
    if region is None:
        basis = basis_from_rows(problem, coordinates, rows, favoured)
    elif favoured is not None:
        basis = basis_from_slots(problem, favoured)
    else:
        # Rows of A alone might put x far outside the region, and cost it all its digits.
        basis = empty_basis(len(region.unit), problem.b)
    vertex = basis.table[:, -1] if region else matmul(directions, basis.table[:, -1])
    if favoured is None:
        return basis, vertex
    # This basis may be optimal, and steps would then only chase its rounding.
    columns = equations(problem, region and region.sides, *basis[:2])
    vertex = settled(vertex, columns, basis.table, None if region else directions)
    table = replaced(basis.table, len(vertex) - 1, vertex) if region else basis.table
    return basis._replace(table=table), vertex


def _working_set(problem: Problem, basis: Basis, worst_rows: Array) -> WorkingSet:
    """The basis, the sweep's rows, and both sides of every constraint."""
    xp, dtype, sides = (
        namespace(worst_rows),
        basis.signs.dtype,
        problem.region and problem.region.sides,
    )
    rows, signs = [basis.rows, worst_rows], [basis.signs, signs_of(worst_rows, dtype)]
    if sides is not None:
        rows.append(np.tile(FIRST_CONSTRAINT - np.arange(len(sides.lower), dtype=np.int32), 2))
        signs.append(signs_of(rows[-1], dtype))
    all_rows, all_signs = xp.concatenate(rows), xp.concatenate(signs)
    return WorkingSet(all_rows, all_signs, equations(problem, sides, all_rows, all_signs))


def _with_constraints(
    proposal: Proposal, problem: Problem, last: _Round, level_row: Array
) -> Proposal:
    """Add ν. A blocked constraint, less its expansion, is a ray along which the bound rises for ever."""
    assert problem.region is not None
    assert last.blocked is not None
    xp, region, (rows, signs, table) = namespace(last.vertex), problem.region, last.basis
    blocked, spare = last.blocked[0] != OPEN, len(rows) - 1
    doubtful = (signs == 0) | blocked
    rows, signs = (
        replaced(rows, spare, last.blocked[0]),
        replaced(signs, spare, last.blocked[1].astype(signs.dtype)),
    )
    columns = equations(problem, region.sides, rows, signs)
    expansion = exact_expansion(
        xp.where(blocked, -columns[:, -1], level_row),
        table,
        square(last.columns, last.basis.signs),
        region.unit,
        doubtful,
    )
    weights, is_data, two_sided = (
        replaced(expansion, spare, blocked),
        rows >= 0,
        is_equality(rows, region.sides),
    )
    kept = xp.where(rows < FLOOR, two_sided | (weights > 0), is_data & ~blocked)
    column_size = xp.where(blocked, 0, region.column_size)
    weights = signs * rebalance(
        columns[:-2].T, xp.where(kept, weights, 0), is_data & ~blocked, column_size
    )
    # An equality's slot takes the side that holds the fit, which its derivative is credited to.
    signs = xp.where(two_sided & (expansion < 0), -signs, signs)
    constraint = xp.maximum(FIRST_CONSTRAINT - rows, 0)
    return proposal._replace(
        support=xp.maximum(proposal.support, OPEN),
        dual=weights[:-1],
        nu=scattered(xp.where(rows < FLOOR, weights, 0), constraint, len(region.row_size)),
        basis=xp.stack([rows, signs.astype(rows.dtype)])[:, :-1],
    )
