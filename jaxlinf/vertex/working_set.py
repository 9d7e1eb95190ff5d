"""Find the optimal vertex by rounds: solve a few rows exactly, then sweep all rows for more."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlinf.arithmetic import combine, epsilon, matmul
from jaxlinf.certificate import DualOn, Proposal, rounding_allowance
from jaxlinf.control import select
from jaxlinf.designs.design import NO_ROW
from jaxlinf.problem.problem import Frame, Problem
from jaxlinf.status import Status
from jaxlinf.sweep import Sweep, sweep
from jaxlinf.vertex.basis import Basis, refreshed_inverse
from jaxlinf.vertex.exchange import exchange
from jaxlinf.vertex.first_basis import first_basis

# A favoured row gives way only to a pivot this many times larger.
FAVOUR = 1e3

# For each slot of the basis. The first keeps the inverse fresh; the second ends a stall or a cycle.
STEPS_PER_ROUND = 10
STEPS_IN_ALL = 100

# Among ties, steps can go on trading one rounding error for another. They are given up after this
# many rounds that each close two thirds of the gap's digits.
ROUNDS_NEAR_ROUNDING = 3


class _Coordinates(NamedTuple):
    """x = frame.transform · local · x̂, where `local` comes from the first basis.

    The factors stay apart: their product would spread the rounding of the frame's weakest
    direction over all the others.
    """

    frame: Frame | None
    local: Array

    def of_rows(self, rows: Array) -> Array:
        return matmul(_in_frame(rows, self.frame), self.local)

    def to_x(self, change: Array) -> Array:
        change = matmul(self.local, change)
        return change if self.frame is None else matmul(self.frame.transform, change)


class _Round(NamedTuple):
    basis: Basis
    x: Array
    worst_rows: Array
    best_x: Array
    best_beta: Array
    # Steps, rounds, and rounds near rounding. As three arrays they would be three more kernels
    # ready at once, and past nine XLA wakes its CPU thread pool, which doubles a small fit's time.
    tally: Array


def find_vertex(
    problem: Problem,
    frame: Frame | None,
    start: Sweep,
    favoured: Array | None,
    max_steps: Array | int,
) -> Proposal:
    """Propose the optimal vertex. Its support has a `NO_ROW` for each undetermined coordinate.

    Args:
        problem: The user's problem.
        frame: Orthogonal coordinates, if A has been factored.
        start: An x, whose worst rows are the first working set.
        favoured: Rows to build the first basis from, as far as they are independent.
        max_steps: The user's limit on exchange steps.
    """
    n, m = problem.design.shape
    dtype = problem.b.dtype
    budget = jnp.minimum(STEPS_IN_ALL * (m + 1), max_steps)
    max_rounds = 2 * (m + 1) + 4 * n.bit_length()

    index, preference = start.rows, jnp.ones(len(start.rows), dtype)
    if favoured is not None:
        index = _working_set(favoured, start.rows)
        preference = jnp.append(jnp.where(favoured == NO_ROW, 1, dtype.type(FAVOUR)), preference)
    rows, b = problem.rows(index)
    columns = _in_frame(rows, frame).T
    residual = b - combine(rows, start.x)
    basis, local = first_basis(index, columns, residual, preference, _noise(rows, frame))
    coordinates, x = _Coordinates(frame, local), start.x
    if problem.hint is not None:
        # This basis may be optimal, and steps from so far away would only chase its rounding.
        basis, x = _settle(problem, basis, x, coordinates)

    def one_round(state: _Round) -> _Round:
        steps, rounds, near_rounding = state.tally
        index, x = _working_set(state.basis.rows, state.worst_rows), state.x
        rows, b = problem.rows(index)
        basis, more_steps = exchange(
            state.basis,
            index,
            columns=coordinates.of_rows(rows).T,
            residual=b - matmul(rows, x),
            noise=matmul(_noise(rows, frame), jnp.abs(local)),
            slack=rounding_allowance(rows, b, x) / 8,
            budget=jnp.minimum(STEPS_PER_ROUND * (m + 1), budget - steps),
        )
        basis, x = _settle(problem, basis, x, coordinates)
        latest = sweep(problem, x, basis.level)

        gap, allowance = latest.beta - basis.level, rounding_allowance(rows, b, x)
        # Well inside the allowance there is nothing to gain, and after NaN nothing to save.
        final = ~(gap > allowance / 2)
        near = gap <= allowance + epsilon(gap) ** (2 / 3) * latest.beta
        near_rounding += jnp.where(final, ROUNDS_NEAR_ROUNDING, near)
        keep = (rounds > 0) & ~final & (state.best_beta < latest.beta)
        best = select(keep, (state.best_x, state.best_beta), (x, latest.beta))
        tally = jnp.stack([steps + more_steps, rounds + 1, near_rounding], dtype=jnp.int32)
        return _Round(basis, x, latest.rows, *best, tally)

    def unfinished(state: _Round) -> Array:
        steps, rounds, near_rounding = state.tally
        may_go_on = (
            (steps < budget) & (rounds < max_rounds) & (near_rounding < ROUNDS_NEAR_ROUNDING)
        )
        return may_go_on | (rounds == 0)

    first = _Round(basis, x, start.rows, x, basis.level, jnp.zeros(3, jnp.int32))
    last = lax.while_loop(unfinished, one_round, first)
    steps = last.tally[0]
    return Proposal(
        point=Sweep(last.best_x, last.best_beta, last.worst_rows),
        support=last.basis.rows,
        dual=_multipliers(problem, last.basis, coordinates),
        dual_on=DualOn.SUPPORT,
        iterations=steps,
        ending=jnp.where(steps >= max_steps, Status.ITERATION_LIMIT, Status.STALLED),
    )


def _working_set(kept: Array, worst_rows: Array) -> Array:
    """The kept rows, with row 0 for padding, and the sweep's worst."""
    return jnp.concatenate([jnp.maximum(kept, 0), worst_rows])


def _in_frame(rows: Array, frame: Frame | None) -> Array:
    return rows if frame is None else matmul(rows, frame.transform)


def _noise(rows: Array, frame: Frame | None) -> Array:
    """For each column, the size under which an entry is too near rounding to pivot on."""
    eps = epsilon(rows)
    smallest_pivot = eps ** (2 / 3)
    if frame is None:
        return smallest_pivot * jnp.abs(rows).max(0)
    # The frame's columns have size 1, and the rounding of the product that forms them.
    return jnp.maximum(smallest_pivot, eps * matmul(frame.column_size, jnp.abs(frame.transform)))


def _settle(
    problem: Problem, basis: Basis, x: Array, coordinates: _Coordinates
) -> tuple[Basis, Array]:
    """Move x to the basis's vertex, and refine it once against the user's own rows."""
    rows, b = problem.rows(basis.rows)
    inverse = refreshed_inverse(basis, coordinates.of_rows(rows))
    x = x + coordinates.to_x(basis.table[:-1, -1])
    error = jnp.where(basis.is_open, 0, basis.signs * (b - matmul(rows, x)) - basis.level)
    correction = matmul(inverse, error)
    # x has moved, so that Δx starts from 0 again.
    solution = jnp.pad(basis.level + correction[-1:], (len(x), 0))
    table = jnp.column_stack([inverse, solution])
    return basis._replace(table=table), x + coordinates.to_x(correction[:-1])


def _multipliers(problem: Problem, basis: Basis, coordinates: _Coordinates) -> Array:
    """λ on the basis's rows, refined once so that Aᵀλ = 0 holds on the user's own rows."""
    dual = basis.signs * basis.inverse[-1]
    imbalance = coordinates.of_rows(matmul(dual, problem.design.rows(basis.rows)))
    return dual - basis.signs * matmul(imbalance, basis.inverse[:-1])
