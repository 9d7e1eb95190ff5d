"""The route of a named method: condition, iterate, certify, and cross over."""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from jaxlinf.arithmetic import epsilon
from jaxlinf.certificate import Proposal, certify, rounding_allowance
from jaxlinf.control import select, update_if
from jaxlinf.designs.blocks import accurate_rmatvec
from jaxlinf.designs.design import NO_ROW
from jaxlinf.interior.driver import iterate, project
from jaxlinf.problem.conditioning import Frame, condition, orthogonal_frame
from jaxlinf.problem.options import MOST_ITERATIONS, Method, Options
from jaxlinf.problem.problem import Problem
from jaxlinf.solution import Solution
from jaxlinf.sweep import sweep
from jaxlinf.vertex.working_set import find_vertex

DEFAULT_MAX_ITER = 200

# A method aims inside the tolerance and the allowance for rounding, since restoring the user's
# units rounds once more before the certificate looks.
SHARE_OF_TOL = 0.9
SHARE_OF_ALLOWANCE = 0.25


def solve_named(problem: Problem, method: Method, options: Options) -> Solution:
    """Run the method, and move from where it ends to the optimal vertex if asked."""
    frame = orthogonal_frame(problem)
    dtype = problem.b.dtype
    max_iter = DEFAULT_MAX_ITER if options.max_iter is None else options.max_iter
    proposal, near_optimum = run_method(problem, frame, method, options.method_tol(dtype), max_iter)
    tol = options.final_tol(dtype)
    own = certify(problem, frame, proposal, tol)
    if not options.crossover:
        return own

    def cross_over(own: Solution) -> Solution:
        vertex = find_vertex(problem, frame, proposal.point, proposal.support, MOST_ITERATIONS)
        crossed = certify(problem, frame, vertex, tol)
        return select(crossed.success, dataclasses.replace(crossed, iterations=own.iterations), own)

    # From far away, exchange steps would be a second method in the first one's name.
    return update_if(near_optimum, cross_over, own)


def run_method(
    problem: Problem, frame: Frame, method: Method, tol: Array, max_iter: Array | int
) -> tuple[Proposal, Array]:
    """The method's best iterate in the user's units, and whether it ended near the optimum."""
    conditioned = condition(problem, frame)
    start = sweep(problem, conditioned.origin)
    allowance = rounding_allowance(*problem.rows(start.rows), start.x) / conditioned.scale
    best, iterations, cut_short = iterate(
        method,
        conditioned.problem,
        tol=SHARE_OF_TOL * tol,
        rounding=SHARE_OF_ALLOWANCE * allowance,
        max_iter=jnp.where(frame.finite, max_iter, 0),
    )
    design = conditioned.problem.design
    dual = project(design, best.dual, accurate_rmatvec(design, best.dual))
    proposal = Proposal(
        point=sweep(problem, conditioned.restore(best.x)),
        support=_largest_multipliers(dual, count=len(best.x) + 1),
        dual=dual,
        dual_on_support=False,
        iterations=iterations,
        out_of_iterations=cut_short,
    )
    # A method that rounding stops after a quarter of the digits has still found the optimum.
    near = jnp.maximum(tol, epsilon(dual) ** (1 / 4))
    return proposal, ~cut_short & (best.gap <= near * best.upper + allowance)


def _largest_multipliers(dual: Array, count: int) -> Array:
    size, rows = lax.top_k(jnp.pad(jnp.abs(dual), (0, max(count - len(dual), 0))), count)
    return jnp.where(size > 0, rows, NO_ROW)
