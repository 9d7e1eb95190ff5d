"""The route of a fit with constraints."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlinf.constraints.certificate import certify_constrained
from jaxlinf.constraints.interior import run_interior
from jaxlinf.constraints.region import Region, region_of
from jaxlinf.constraints.slots import Slots, empty_slots
from jaxlinf.constraints.stated import Constraints, Sides
from jaxlinf.constraints.vertex import find_constrained_vertex, usable
from jaxlinf.control import select
from jaxlinf.interior.predictor_corrector import PredictorCorrector
from jaxlinf.problem.conditioning import orthogonal_frame
from jaxlinf.problem.options import MOST_ITERATIONS, Options
from jaxlinf.problem.problem import Frame, Problem
from jaxlinf.routes.named import DEFAULT_MAX_ITER
from jaxlinf.solution import Solution
from jaxlinf.status import Status, first_that_holds
from jaxlinf.sweep import first_rows

# A solution, and its ν.
_Result = tuple[Solution, Array]


def solve_constrained(
    problem: Problem, constraints: Constraints, sides: Sides, options: Options
) -> Solution:
    frame, dtype = orthogonal_frame(problem), problem.b.dtype
    region = region_of(sides, constraints.bounds, frame.column_size, problem.b)
    matrix, lower, upper = region.sides
    finite = (
        frame.finite & jnp.isfinite(matrix).all() & ~(jnp.isnan(lower) | jnp.isnan(upper)).any()
    )
    empty = ((lower > upper) | (lower == jnp.inf) | (upper == -jnp.inf)).any()
    solvable, tol = finite & ~empty, options.final_tol(dtype)

    if options.method is None:
        basis = None if problem.hint is None else problem.hint.basis
        max_iter = jnp.where(solvable, options.limit(MOST_ITERATIONS), 0)
        slots = None if basis is None else Slots(*basis)
        result = _at_vertex(problem, frame, region, first_rows(problem).rows, slots, tol, max_iter)
    else:
        result = _through_interior(problem, frame, region, options, solvable)
    solution, nu = result
    status = first_that_holds(
        (~finite, Status.NON_FINITE), (empty, Status.INFEASIBLE), otherwise=solution.status
    )
    nu = jnp.where(solvable, nu, 0)
    return dataclasses.replace(
        solution, status=status, multipliers=constraints.multipliers(nu, nu > 0)
    )


def _through_interior(
    problem: Problem, frame: Frame, region: Region, options: Options, solvable: Array
) -> _Result:
    """Even without crossover a vertex is sought, for derivatives or to prove infeasibility."""
    method, dtype = options.method, problem.b.dtype
    assert isinstance(method, PredictorCorrector)
    max_iter, tol = (
        jnp.where(solvable, options.limit(DEFAULT_MAX_ITER), 0),
        options.final_tol(dtype),
    )
    run = run_interior(method, problem, region, options.method_tol(dtype), max_iter)
    own = certify_constrained(problem, frame, region, run.proposal, tol)
    rows, limit = run.proposal.proposal.point.rows, jnp.where(solvable, MOST_ITERATIONS, 0)
    crossed, nu = _at_vertex(problem, frame, region, rows, run.slots, tol, limit)
    crossed = dataclasses.replace(crossed, iterations=own[0].iterations)
    # From far away, exchange steps would be a second method in the first one's name.
    accepted = options.crossover & run.near_optimum & crossed.success
    refuted = (crossed.status == Status.INFEASIBLE) & ~own[0].success
    own = dataclasses.replace(own[0], _basis=crossed._basis), own[1]
    return select(accepted | refuted, (crossed, nu), own)


def _at_vertex(
    problem: Problem,
    frame: Frame,
    region: Region,
    rows: Array,
    slots: Slots | None,
    tol: Array,
    max_steps: Array,
) -> _Result:
    """Exchange steps from the given slots, and from empty ones if those get nowhere."""

    def attempt(start: Slots, steps: Array) -> _Result:
        proposal, last = find_constrained_vertex(problem, region, rows, start, max_steps - steps)
        solution, nu = certify_constrained(problem, frame, region, proposal, tol)
        steps = steps + solution.iterations
        return dataclasses.replace(solution, iterations=steps, _basis=jnp.stack(last)), nu

    empty, zero = empty_slots(problem.design.shape[1]), jnp.int32(0)
    if slots is None:
        return attempt(empty, zero)

    def again(carry: tuple[Array, Slots, _Result]) -> tuple[Array, Slots, _Result]:
        _, start, (before, _) = carry
        solution, nu = attempt(start, before.iterations)
        failed = (solution.status == Status.STALLED) | (solution.status == Status.ILL_CONDITIONED)
        return failed & (start.held != empty.held).any(), empty, (solution, nu)

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, empty, zero))
    first = jnp.bool_(True), usable(slots, problem, region), blank
    return lax.while_loop(lambda carry: carry[0], again, first)[2]
