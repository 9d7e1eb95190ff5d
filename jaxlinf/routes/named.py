"""The route of a named method: condition, iterate, certify, and cross over."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlinf.arithmetic import epsilon, matmul
from jaxlinf.certificate import DualOn, Proposal, certify, rounding_allowance
from jaxlinf.control import select, update_if
from jaxlinf.designs.blocks import accurate_rmatvec
from jaxlinf.designs.design import NO_ROW
from jaxlinf.history import History
from jaxlinf.interior.driver import iterate, project
from jaxlinf.method_run import Guess, Limits
from jaxlinf.numpy_methods import NumpyMethod, Simplex, call_back
from jaxlinf.paper import paper_rule
from jaxlinf.problem.conditioning import Conditioned, condition, orthogonal_frame
from jaxlinf.problem.options import MOST_ITERATIONS, Method, Options
from jaxlinf.problem.problem import Frame, Problem
from jaxlinf.solution import Solution
from jaxlinf.status import Status
from jaxlinf.sweep import Sweep, first_rows, sweep
from jaxlinf.vertex.working_set import find_vertex

# The simplex method's default limit is this for each row of its basis.
DEFAULT_MAX_ITER = 200

# A method aims inside the tolerance and the allowance for rounding, since restoring the user's
# units rounds once more before the certificate looks.
SHARE_OF_TOL = 0.9
SHARE_OF_ALLOWANCE = 0.25

# A warm start keeps from the boundary by this many times its gap, or it would jam against it.
DOUBT = 0.3


class MethodResult(NamedTuple):
    proposal: Proposal
    near_optimum: Array
    history: History | None


def solve_named(problem: Problem, method: Method, options: Options) -> Solution:
    """Run the method, and move from where it ends to the optimal vertex if asked."""
    (_, m), dtype = problem.design.shape, problem.b.dtype
    frame = orthogonal_frame(problem)
    default_limit = DEFAULT_MAX_ITER * (m + 1 if isinstance(method, Simplex) else 1)
    proposal, near_optimum, history = run_method(
        problem,
        frame,
        method,
        options.method_tol(dtype),
        max_iter=options.limit(default_limit),
        history=options.blank_history(default_limit, dtype),
        stop_as_paper=options.stop_as_paper,
    )
    tol = options.final_tol(dtype)
    solution = certify(problem, frame, proposal, tol)
    if options.crossover:
        solution = crossed_over(solution, problem, frame, proposal.point, near_optimum, tol)
    return dataclasses.replace(solution, history=history)


def crossed_over(
    solution: Solution,
    problem: Problem,
    frame: Frame,
    point: Sweep,
    near_optimum: Array,
    tol: Array,
) -> Solution:
    """The optimal vertex, if the method has ended near it."""

    def cross_over(own: Solution) -> Solution:
        vertex = find_vertex(problem, frame, point, solution.support, MOST_ITERATIONS)
        crossed = certify(problem, frame, vertex, tol)
        return select(crossed.success, dataclasses.replace(crossed, iterations=own.iterations), own)

    # From far away, exchange steps would be a second method in the first one's name.
    return update_if(near_optimum & frame.finite, cross_over, solution)


def run_method(
    problem: Problem,
    frame: Frame,
    method: Method,
    tol: Array,
    max_iter: Array | int,
    history: History | None = None,
    stop_as_paper: bool = False,
) -> MethodResult:
    """The method's best iterate, and its history if one is given to fill, in the user's units."""
    conditioned = condition(problem, frame)
    start = sweep(problem, conditioned.origin)
    allowance = rounding_allowance(*problem.rows(start.rows), start.x) / conditioned.scale
    limits = Limits(
        SHARE_OF_TOL * tol, SHARE_OF_ALLOWANCE * allowance, jnp.where(frame.finite, max_iter, 0)
    )
    guess = guess_from_hint(problem, frame, conditioned)
    if isinstance(method, NumpyMethod):
        run = call_back(method, conditioned.problem, limits, history, guess)
    else:
        rule = functools.partial(paper_rule, frame, conditioned) if stop_as_paper else None
        run = iterate(method, conditioned.problem, limits, history, rule, guess)
    best, design = run.best, conditioned.problem.design
    if not isinstance(method, Simplex):  # Its λ is feasible already, and sparse.
        best = best._replace(dual=project(design, best.dual, accurate_rmatvec(design, best.dual)))
    proposal = Proposal(
        point=sweep(problem, conditioned.restore(best.x)),
        support=largest_multipliers(best.dual, count=len(best.x) + 1),
        dual=best.dual,
        dual_on=DualOn.ALL_ROWS,
        iterations=run.iterations,
        ending=run.ending,
    )
    # A method that rounding stops after a quarter of the digits has still found the optimum.
    near = best.gap <= jnp.maximum(tol, epsilon(tol) ** (1 / 4)) * best.upper + allowance
    return MethodResult(
        proposal,
        near_optimum=near & (run.ending != Status.ITERATION_LIMIT),
        history=jax.tree.map(lambda bound: conditioned.scale * bound, run.history),
    )


def guess_from_hint(
    problem: Problem, frame: Frame, conditioned: Conditioned, margin: Array | float = 0.0
) -> Guess | None:
    """The vertex that the hinted rows have on the new data, in conditioned units."""
    if problem.hint is None:
        return None
    vertex = find_vertex(problem, frame, first_rows(problem), problem.hint.support, 0)
    known = certify(problem, frame, vertex, jnp.zeros((), problem.b.dtype))
    doubt = DOUBT * (known.gap + margin + epsilon(known.x) ** 0.5 * known.beta) / conditioned.scale
    x = matmul(frame.inverse, known.x - conditioned.origin) / conditioned.scale
    usable = (doubt < DOUBT) & (known.lower_bound > 0)
    return Guess(jnp.where(usable, x, 0), known.dual, jnp.where(usable, doubt, 1))


def largest_multipliers(dual: Array, count: int) -> Array:
    """The rows with the largest |λ|. `lax.top_k` would gather rows that lie on several devices."""
    rows = jnp.arange(len(dual), dtype=jnp.int32)

    def take_largest(sizes: Array, _: None) -> tuple[Array, Array]:
        row = jnp.argmax(sizes).astype(jnp.int32)
        return jnp.where(rows == row, 0, sizes), jnp.where(sizes.max() > 0, row, NO_ROW)

    return lax.scan(take_largest, jnp.abs(dual), length=count)[1]
