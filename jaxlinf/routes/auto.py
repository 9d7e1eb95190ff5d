"""The default route: up to three attempts, each dearer and more robust than the last.

1. Exchange steps on a working set. A is read a few times and never factored.
2. The same in orthogonal coordinates, once a factorisation of A has revealed its rank.
3. The predictor-corrector method, which degeneracy cannot stall or make cycle, with crossover.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlinf.certificate import Proposal, certify
from jaxlinf.control import branch_if, select, update_if
from jaxlinf.designs.design import NO_ROW
from jaxlinf.interior.predictor_corrector import PredictorCorrector
from jaxlinf.problem.conditioning import orthogonal_frame
from jaxlinf.problem.options import MOST_ITERATIONS, Options
from jaxlinf.problem.problem import Frame, Problem
from jaxlinf.routes.named import DEFAULT_MAX_ITER, run_method
from jaxlinf.solution import Solution
from jaxlinf.status import Status
from jaxlinf.sweep import Sweep, first_rows
from jaxlinf.vertex.lanes import nearly_exact
from jaxlinf.vertex.working_set import find_vertex


class _Retry(NamedTuple):
    attempt: Array
    start: Sweep
    favoured: Array
    best: Solution
    done: Array


def solve_auto(problem: Problem, options: Options) -> Solution:
    """Make attempts until one is certified."""
    tol = options.final_tol(problem.b.dtype)
    max_iter = options.limit(MOST_ITERATIONS)
    favoured = problem.hint and problem.hint.support
    vertex = find_vertex(problem, None, first_rows(problem), favoured, max_iter)
    first = _without_frame(problem, vertex, tol)
    if options.first_attempt_only:
        return first
    return branch_if(first.status != Status.SOLVED, _retry, first, vertex, problem, tol, max_iter)


def judge_lane(problem: Problem, vertex: Proposal, options: Options) -> Solution:
    """The result of a vertex from `vertices_in_lanes`: solved, or else to be fitted afresh."""
    tol = jnp.minimum(options.final_tol(problem.b.dtype), nearly_exact(problem.b))
    return _without_frame(problem, vertex, tol)


def _without_frame(problem: Problem, vertex: Proposal, tol: Array) -> Solution:
    solution = certify(problem, None, vertex, tol)
    # Until the rank is revealed, a large allowance for rounding may hide a dependent column.
    trusted = (solution.rank == len(solution.x)) & (solution.status == Status.SOLVED)
    return dataclasses.replace(solution, status=jnp.where(trusted, solution.status, Status.STALLED))


@jax.jit
def _retry(
    first: Solution, vertex: Proposal, problem: Problem, tol: Array, max_iter: Array | int
) -> Solution:
    """Attempts 2 and 3, as trips of one loop so that their exchange steps are compiled once."""
    frame = orthogonal_frame(problem)
    # Made again here, λ on all rows is never written unless this runs or the user reads it.
    first = dataclasses.replace(first, dual=certify(problem, None, vertex, tol).dual)

    def go_through_interior(retry: _Retry, problem: Problem, frame: Frame) -> _Retry:
        budget = jnp.minimum(max_iter - retry.best.iterations, DEFAULT_MAX_ITER)
        cold = problem._replace(hint=None)
        proposal = run_method(cold, frame, PredictorCorrector(), tol, budget).proposal
        best = _better(retry.best, certify(problem, frame, proposal, tol))
        return retry._replace(start=proposal.point, favoured=proposal.support, best=best)

    def make_attempt(retry: _Retry) -> _Retry:
        attempt, start, favoured, best, _ = update_if(
            retry.attempt == 3, go_through_interior, retry, problem, frame
        )
        vertex = find_vertex(problem, frame, start, favoured, max_iter - best.iterations)
        best = _better(best, certify(problem, frame, vertex, tol))
        done = best.success | ~frame.finite | (attempt == 3)
        return _Retry(attempt + 1, start, favoured, best, done)

    favoured = problem.hint.support if problem.hint else jnp.full_like(first.support, NO_ROW)
    second = _Retry(jnp.int32(2), first_rows(problem), favoured, first, jnp.bool_(False))
    return lax.while_loop(lambda retry: ~retry.done, make_attempt, second).best


def _better(old: Solution, new: Solution) -> Solution:
    """The latest success. Failing that, the better x and the better bound, with the new status."""
    primal = select(~new.success & (old.success | (old.beta < new.beta)), old, new)
    dual = select(~new.success & (old.success | (old.lower_bound > new.lower_bound)), old, new)
    return dataclasses.replace(
        new,
        x=primal.x,
        beta=primal.beta,
        lower_bound=jnp.minimum(dual.lower_bound, primal.beta),
        dual=dual.dual,
        support=dual.support,
        status=jnp.where(old.success & ~new.success, old.status, new.status),
        iterations=old.iterations + new.iterations,
    )
