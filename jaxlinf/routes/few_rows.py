"""An interior-point method on a working set: solve a few rows, then sweep all rows for more."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlinf.arithmetic import epsilon, ratio
from jaxlinf.certificate import DualOn, Proposal, certify, rounding_allowance
from jaxlinf.control import select, update_if
from jaxlinf.designs.dense import Dense
from jaxlinf.designs.design import NO_ROW
from jaxlinf.designs.weights import weigh
from jaxlinf.problem.conditioning import orthogonal_frame
from jaxlinf.problem.options import MOST_ITERATIONS, Method, Options
from jaxlinf.problem.problem import Frame, Problem
from jaxlinf.routes.named import DEFAULT_MAX_ITER, crossed_over, run_method, solve_named
from jaxlinf.solution import Solution
from jaxlinf.status import Status
from jaxlinf.sweep import first_rows, sweep

MOST_ROUNDS = 20

# For each slot of a basis: the rows with the largest multipliers that stay in the set.
ROWS_KEPT = 4

# A round aims for this share of the gap that the last left on all rows. More would be wasted.
SHARE_OF_GAP = 1e-3


class _Round(NamedTuple):
    proposal: Proposal  # Its support is the whole set, in falling order of the multipliers.
    frame: Frame  # Of that set.
    gap: Array  # Relative, on all rows.
    rounds: Array
    going: Array


def solve_on_few_rows(problem: Problem, method: Method, options: Options) -> Solution:
    """The same method takes all rows if the set leaves the rank, or the optimum, in doubt."""
    (_, m), dtype = problem.design.shape, problem.b.dtype
    max_iter, tol = options.limit(MOST_ITERATIONS), options.final_tol(dtype)
    proposal, frame, closed = _rounds(problem, method, options.method_tol(dtype), max_iter)
    largest = jnp.where(proposal.dual != 0, proposal.support, NO_ROW)[: m + 1]
    solution = certify(problem, frame, proposal, tol)
    solution = dataclasses.replace(solution, support=largest)
    if options.crossover:
        solution = crossed_over(solution, problem, frame, proposal.point, closed, tol)

    def on_all_rows(before: Solution, problem: Problem) -> Solution:
        limit = None if options.max_iter is None else max_iter - before.iterations
        after = solve_named(problem, method, dataclasses.replace(options, max_iter=limit))
        after = dataclasses.replace(after, iterations=before.iterations + after.iterations)
        return select(
            (after.status == Status.ITERATION_LIMIT) & (before.gap < after.gap),
            dataclasses.replace(
                before, status=after.status, iterations=after.iterations, rank=after.rank
            ),
            after,
        )

    trusted = (solution.status == Status.SOLVED) & (frame.rank == m)
    return update_if(~trusted, on_all_rows, solution, problem)


def _rounds(
    problem: Problem, method: Method, tol: Array, max_iter: Array | int
) -> tuple[Proposal, Frame, Array]:
    """The last round's answer and frame, and whether it closed the gap."""
    kept = ROWS_KEPT * (problem.design.shape[1] + 1)

    def solve(index: Array, aim: Array, steps: Array) -> tuple[Proposal, Frame, Array, Array]:
        # A repeated row would share its multiplier with itself.
        index = jnp.sort(index)
        once = (jnp.diff(index, prepend=NO_ROW) > 0).astype(tol.dtype)
        rows, b = (weigh(part, once) for part in problem.rows(index))
        small = Problem(Dense(rows), b)
        frame = orthogonal_frame(small)
        limit = jnp.minimum(max_iter - steps, DEFAULT_MAX_ITER)
        own = run_method(small, frame, method, aim, limit).proposal
        x, dual = own.point.x, once * own.dual
        bound = ratio((dual * small.residual(x)).sum(), jnp.abs(dual).sum())
        order = jnp.argsort(-jnp.abs(dual))
        whole = Proposal(
            sweep(problem, x, bound),
            index[order],
            dual[order],
            DualOn.SUPPORT,
            steps + own.iterations,
            own.ending,
        )
        return whole, frame, whole.point.beta - bound, rounding_allowance(rows, b, x)

    def one_round(old: _Round) -> _Round:
        index = jnp.concatenate([old.proposal.support[:kept], old.proposal.point.rows])
        # With an eighth of the digits right, this set may be the last, and is solved in full.
        may_be_last = old.gap < epsilon(tol) ** (1 / 8)
        aim = jnp.maximum(tol / 2, jnp.where(may_be_last, 0, SHARE_OF_GAP * old.gap))
        proposal, frame, gap, allowance = solve(index, aim, old.proposal.iterations)
        relative = ratio(jnp.maximum(gap - allowance, 0), proposal.point.beta)
        going = (relative > tol) & (old.rounds + 1 < MOST_ROUNDS) & (proposal.iterations < max_iter)
        return _Round(proposal, frame, relative, old.rounds + 1, going)

    start, zero = first_rows(problem), jnp.int32(0)
    known = problem.hint.support if problem.hint else jnp.zeros(0, jnp.int32)
    index = jnp.concatenate(
        [jnp.pad(known, (0, kept - len(known)), constant_values=NO_ROW), start.rows]
    )
    proposal, frame, *_ = jax.tree.map(jnp.zeros_like, jax.eval_shape(solve, index, tol, zero))
    first = _Round(
        proposal._replace(point=start, support=index),
        frame,
        jnp.ones_like(tol),
        zero,
        jnp.bool_(True),
    )
    last = lax.while_loop(lambda state: state.going, one_round, first)
    return last.proposal, last.frame, last.gap <= tol
